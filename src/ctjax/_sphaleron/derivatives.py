"""Derivatives of a sphaleron in the couplings, in the temperature and in g.

The energy is stationary, so its first derivative is that of `energy.py`'s integrand at a fixed
profile. For a coupling θ of the potential,

    dE/dθ = 4π ∫ r² dr [∂V/∂θ(φ) − ∂V/∂θ(φ_vacuum)].

The profile is carried along with the vacuum. That adds nothing to the exact integral, but makes the
integrand quadratic in the tail. The profile itself moves by δu = −H⁻¹ δ(∂E/∂u), where H is the
Hessian of the energy. The mesh and f₀ stay fixed, and no iteration is differentiated.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._arrays import Array, Scalar
from .._bounce.mesh import Profile, lobatto
from .._compilation.function import Function
from .._numerics.implicit import Along, symmetric_root_tangent, with_tangent
from .._phases.critical import smooth_vacuum
from .energy import FINE, Problem, Unknowns, expand, operators, sample, solve_linear, vev
from .relaxation import LEAST_DAMPING

Inputs = tuple[Function, Scalar, Scalar]  # V, T and g
_Moving = tuple[Function, Scalar, Scalar, Float[Array, " n"]]  # and the vacuum
_Held = tuple[Problem, Profile]


class Smooth(NamedTuple):
    """The parts of a solution that have derivatives."""

    energy: Scalar
    energy_over_T: Scalar
    v: Scalar
    v_over_T: Scalar
    T: Scalar
    g: Scalar
    vacuum: Float[Array, " n"]
    profile: Profile


def smooth_parts(problem: Problem, profile: Profile, energy: Scalar) -> Smooth:
    """Gather them. The ratios are infinite at T = 0, and then have no derivatives."""
    v, T = vev(problem.isospin, problem.vacuum), problem.T
    over_T = lambda x: jnp.where(T > 0, x / jnp.where(T > 0, T, 1.0), jnp.inf)
    return Smooth(
        energy=energy,
        energy_over_T=over_T(energy),
        v=v,
        v_over_T=over_T(v),
        T=T,
        g=problem.g,
        vacuum=problem.vacuum,
        profile=profile,
    )


def _moved(problem: Problem, moving: _Moving) -> Problem:
    V, T, g, vacuum = moving
    return problem._replace(V=V, T=T, g=g, vacuum=vacuum)


def _profile_rule(root: Unknowns, held: _Held, moving: _Moving, along: Along) -> Unknowns:
    """δu = −H⁻¹ δ(∂E/∂u)."""
    problem, profile = held
    ops = operators(profile.edges)
    at = lambda u, moving: expand(_moved(problem, moving), profile._replace(u=u), ops)

    def solve(right: Unknowns) -> Unknowns:
        blocks = at(*jax.lax.stop_gradient((root, moving))).blocks
        return solve_linear(ops, blocks, LEAST_DAMPING, right)[0]

    return symmetric_root_tangent(lambda *args: at(*args).gradient, solve, root, moving, along)


def _energy_rule(_: Scalar, held: _Held, moving: _Moving, along: Along) -> Scalar:
    """The change of the energy at a fixed u, which leaves its kinetic term alone."""

    def energy(moving: _Moving) -> Scalar:
        problem = _moved(held[0], moving)
        (fine,) = sample(problem, held[1], lobatto(FINE))
        return 4 * np.pi * (problem.mu / problem.g**2 + jnp.sum(fine.energy_by_element()))

    return along(energy)


def smooth_solution(solved: tuple[Smooth, Problem], inputs: Inputs) -> Smooth:
    """The same values, with their derivatives in V's couplings, in T and in g."""
    (values, problem), (V, T, g) = solved, inputs
    moving = (V, T, g, smooth_vacuum(V, values.vacuum, T))
    u = with_tangent(_profile_rule, values.profile.u, (problem, values.profile), moving)
    profile = values.profile._replace(u=u)
    energy = with_tangent(_energy_rule, values.energy, (problem, profile), moving)
    return smooth_parts(_moved(problem, moving), profile, energy)
