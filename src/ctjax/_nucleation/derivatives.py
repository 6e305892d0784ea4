"""The quantities of a solved decay as differentiable functions of the couplings and of T.

Each `smooth_` function returns values that are known already. It is traced only for its
derivatives, which come from the equations that define those values.

To trace is JAX's word for running a function with placeholders, to record its operations. A decay
is the bounce between two phases at one temperature, and `Values` are its numbers (`decay.py`).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float

from .._arrays import Array, Scalar
from .._bounce.derivatives import smooth_action, smooth_profile
from .._bounce.mesh import Profile
from .._compilation.function import Function
from .._numerics.differences import difference
from .._numerics.loops import pick
from .._phases.critical import smooth_vacuum
from .._phases.minima import expand
from .._plasma.equation_of_state import Plasma, plasma, strengths
from .._potential.model import Theory, at_temperature
from .decay import Values, beta_over_H


class SmoothBounce(NamedTuple):
    """A bounce that moves with the couplings and with T."""

    action: Scalar
    false: Float[Array, " n"]
    profile: Profile


class BothPhases(NamedTuple):
    """The two plasmas at one temperature, and the strength of the transition between them."""

    false: Plasma
    true: Plasma
    true_vacuum: Float[Array, " n"]
    alpha: Scalar
    alpha_trace: Scalar


def smooth_bounce(V: Function, T: Scalar, solved: Values) -> SmoothBounce:
    """The action, false vacuum and profile of `solved`, with derivatives in V's couplings and T."""
    false, here = smooth_vacuum(V, solved.false, T), at_temperature(V, T)
    profile = smooth_profile(here, false, solved.profile, 3)
    action = smooth_action(here, false, profile, solved.action, 3)
    return SmoothBounce(action=action, false=false, profile=profile)


def smooth_plasmas(
    theory: Theory, T: Float[Array, "#k"], minima: Float[Array, "k n"]
) -> tuple[Float[Array, "k n"], Plasma]:
    """Known minima and the thermodynamics in each, with their derivatives, along a first axis."""

    def one(phi: Float[Array, " n"], T: Scalar) -> tuple[Float[Array, " n"], Plasma]:
        phi = smooth_vacuum(theory.V, phi, T)
        return phi, plasma(theory.light_dof, T, *expand(theory.V, phi, T))

    return jax.vmap(one)(minima, T * jnp.ones(len(minima)))


def smooth_phases(theory: Theory, T: Scalar, minima: Float[Array, "2 n"]) -> BothPhases:
    """The two plasmas and α, with their derivatives, from the false and the true minimum."""
    minima, plasmas = smooth_plasmas(theory, T, minima)
    false, true = pick(plasmas, 0), pick(plasmas, 1)
    drop = difference(lambda phi: theory.V(phi, T), *minima)[0]
    alpha, alpha_trace = strengths(false, true, drop)
    return BothPhases(
        false=false, true=true, true_vacuum=minima[1], alpha=alpha, alpha_trace=alpha_trace
    )


def smooth_values(theory: Theory, T: Scalar, solved: Values) -> Values:
    """Every number of `solved`, with its derivatives in the couplings and in T."""
    action, false, profile = smooth_bounce(theory.V, T, solved)
    phases = smooth_phases(theory, T, jnp.stack([solved.false, solved.true]))
    return Values(
        T=T,
        action=action,
        beta_over_H=beta_over_H(theory.V, T, false, solved.drift, profile, action),
        alpha=phases.alpha,
        alpha_trace=phases.alpha_trace,
        dof=phases.false.dof,
        false=false,
        true=phases.true_vacuum,
        profile=profile,
        drift=solved.drift,
    )
