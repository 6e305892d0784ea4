"""Derivatives of a converged bounce in whatever its potential depends on.

The action is stationary, so its first derivative needs only the known profile. The profile moves by
δu = −H⁻¹ δ(∂S/∂u), where H is Newton's matrix. No iteration of the solver is differentiated.

Here u = φ − φ_false at the nodes of the mesh, and θ is any coupling. `action.py` defines K, U, the
stretch λ, the pin and Newton's matrix. Each `smooth_*` function returns the value that it is given,
with a rule that tells JAX its derivative. V is a callable pytree: a function that carries its
couplings as arrays, so that JAX can differentiate in them.
"""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._arrays import FieldPoint, Scalar
from .._numerics.implicit import Along, TangentRule, symmetric_root_tangent, with_tangent
from .._numerics.linalg import finite_or_zero, second_order
from .action import (
    Nodal,
    Operators,
    border,
    kinetic,
    operators,
    pin,
    potential_energy,
    solid_angle,
    solve_bordered,
)
from .mesh import Profile

_Unknowns = tuple[Nodal, Float[Array, "2"]]  # u, and ln λ with the pin's multiplier
_Inputs = tuple[PyTree, FieldPoint]  # the callable pytree V, and its false vacuum
# If subtracting V_false would leave fewer digits of U than this, U is integrated from ∇V.
_RTOL = 1e-5
# This share of a typical curvature is added to V″. It keeps the zero modes of a continuous symmetry
# from diverging, and moves other derivatives by about as much.
_LIFT = 1e-11


def _potential_part(
    V: PyTree, false: Array, profile: Profile, ops: Operators
) -> tuple[Scalar, Nodal]:
    """U and its gradient in the nodal values."""
    points = jnp.concatenate([false + profile.u, false[None]])
    values, gradients = jax.vmap(jax.value_and_grad(V))(points)
    U = potential_energy(profile, ops, values[:-1], gradients[:-1], values[-1], _RTOL)
    return U, ops.weights[:, None] * gradients[:-1]


@functools.cache
def _profile_rule(dim: int) -> TangentRule:
    """The rule for JAX by which the nodal values, ln λ and the pin's multiplier change.

    It takes one solve with Newton's matrix.
    """

    def rule(root: _Unknowns, solved: Profile, inputs: _Inputs, along: Along) -> _Unknowns:
        ops, pinned = operators(solved.edges, dim), pin(solved)

        def residual(unknowns: _Unknowns, inputs: _Inputs) -> _Unknowns:
            u, (log_stretch, multiplier) = unknowns
            K, dK = kinetic(ops, u)
            U, dU = _potential_part(inputs[0], inputs[1], Profile(solved.edges, u), ops)
            a, b = jnp.exp((dim - 2) * log_stretch), jnp.exp(dim * log_stretch)
            rows = [(dim - 2) * a * K + dim * b * U, jnp.sum(pinned * (u - solved.u))]
            return a * dK + b * dU + multiplier * pinned, jnp.stack(rows)

        def solve(right: _Unknowns) -> _Unknowns:
            V, false = jax.lax.stop_gradient(inputs)
            _, gradients, hessians = jax.vmap(lambda x: second_order(V, x))(false + solved.u)
            K, dK = kinetic(ops, solved.u)
            lift = _LIFT * K / jnp.sum(ops.weights[:, None] * solved.u**2)
            hessians = finite_or_zero(hessians) + lift * jnp.eye(len(false))
            rows = border(dim, K, dK, (2 - dim) / dim * K, ops.weights[:, None] * gradients, pinned)
            x, y, _ = solve_bordered(ops, hessians, rows, right[0][..., None], right[1][:, None])
            return x[..., 0], y[:, 0]

        return symmetric_root_tangent(residual, solve, root, inputs, along)

    return rule


def smooth_profile(V: PyTree, false: Float[Array, " n"], solved: Profile, dim: int) -> Profile:
    """The converged profile `solved`, moving with the callable pytree `V` and with `false`."""
    root = (solved.u, 0 * solved.edges[:2])  # zeros, mapped by `vmap` whenever the profile is
    u, (log_stretch, _) = with_tangent(_profile_rule(dim), root, solved, (V, false))
    return Profile(solved.edges * jnp.exp(log_stretch), u)


def potential_action(V: PyTree, false: Float[Array, " n"], profile: Profile, dim: int) -> Scalar:
    """∫ dᵈx [V(φ) − V(φ_false)]. The action is stationary, so it changes only through this."""
    return solid_angle(dim) * _potential_part(V, false, profile, operators(profile.edges, dim))[0]


@functools.cache
def _action_rule(dim: int) -> TangentRule:
    """The rule for JAX that the action changes as ∫ dᵈx (V − V_false) does at a fixed profile."""
    return lambda _, profile, inputs, along: along(
        lambda moved: potential_action(moved[0], moved[1], profile, dim)
    )


def smooth_action(V: PyTree, false: Array, profile: Profile, action: Scalar, dim: int) -> Scalar:
    """`action`, with dS/dθ = ∫ dᵈx [∂V/∂θ(φ) − ∂V/∂θ(φ_false)].

    The profile is carried along with `false`. That adds nothing to the exact integral, but makes
    the integrand quadratic in the tail, so that the end of the mesh hardly matters.
    """
    return with_tangent(_action_rule(dim), action, profile, (V, false))
