"""Solve du/dt = β(u) for the state of a theory, where t = ln(μ/μ₀).

The range of t is cut into *panels*. On each the solution is a polynomial through Chebyshev points,
found by Picard's iteration u ← u(0) + ∫ β(u) dt. It is right to rounding, and so is as smooth in t
and in the couplings as the exact one. An adaptive integrator such as diffrax's would have to run
again inside every evaluation of a potential, whereas these panels are computed once for each solve.

A panel's width follows from the *rate* ρ: the largest eigenvalue of ∂β/∂u among the dimensionless
couplings. A coupling with a Landau pole at the distance d in t has ρ between 1.5/d and 2/d.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from numpy.polynomial import chebyshev

from .._arrays import Array, Scalar
from .._numerics.linalg import matmul, spectral_radius
from .beta import Running

State = Float[Array, " state"]

NODES = -np.cos(np.pi * np.arange(16) / 15)  # of a panel, which is mapped to [−1, 1]
_REACH = 0.75  # The width times ρ. The panel ends halfway to a pole, and the series errs by 1e-12.
_WIDEST = 16.0  # for a theory that hardly runs
_ITERATIONS = 24  # Picard's error falls as about 1/n!.
_MOST_PANELS = 24  # of `run_to`. They reach within 1e-5 of the distance to a pole.
_SQUARINGS = (
    6  # The 64th root of the norm of J⁶⁴ is within a few percent of its largest eigenvalue.
)


@functools.cache
def _integrals() -> Float[np.ndarray, "nodes nodes"]:
    """The matrix that takes values at the nodes to their integral from the first node to each."""
    series = np.linalg.inv(chebyshev.chebvander(NODES, len(NODES) - 1))
    return chebyshev.chebvander(NODES, len(NODES)) @ chebyshev.chebint(series, lbnd=-1)


def rate_of(running: Running, state: State) -> Scalar:
    """The rate ρ, without a derivative."""
    own = np.ix_(running.dimensionless, running.dimensionless)
    slopes = jax.jacfwd(running.beta_of)(jax.lax.stop_gradient(state))
    return spectral_radius(slopes[own], _SQUARINGS)


class Panels(NamedTuple):
    """The solution on panels that follow each other from t = 0, upwards or downwards."""

    widths: Float[Array, " panels"]  # negative if t falls
    rates: Float[Array, " panels"]  # at the start of each
    states: Float[Array, "panels nodes state"]


def solve(running: Running, start: State, goal: Scalar, count: int) -> Panels:
    """Run from t = 0 towards `goal` in `count` panels. Those past the goal have no width."""

    def one_panel(now: tuple[State, Scalar], _: None) -> tuple[tuple[State, Scalar], Panels]:
        first, remaining = now
        rate = rate_of(running, first)
        longest = jnp.minimum(_REACH / rate, _WIDEST)
        width = jnp.where(jnp.abs(remaining) <= longest, remaining, jnp.sign(remaining) * longest)

        def improve(_: int, states: Array) -> Array:
            return first + width / 2 * matmul(_integrals(), jax.vmap(running.beta_of)(states))

        states = jax.lax.fori_loop(0, _ITERATIONS, improve, jnp.tile(first, (len(NODES), 1)))
        return (states[-1], remaining - width), Panels(widths=width, rates=rate, states=states)

    return jax.lax.scan(one_panel, (start, jnp.asarray(goal, float)), length=count)[1]


def run_to(running: Running, start: State, t: Scalar) -> tuple[State, Scalar]:
    """The state at t, and the t that was reached. Beyond a Landau pole the state is NaN."""
    panels = solve(running, start, t, _MOST_PANELS)
    has_arrived = panels.widths[-1] == 0
    return jnp.where(has_arrived, panels.states[-1, -1], np.nan), jnp.nansum(panels.widths)
