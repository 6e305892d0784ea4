"""Derivatives of a converged bounce in whatever its potential depends on."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._numerics.implicit import Along, Rule, symmetric_root_tangent, with_tangent
from .._numerics.linalg import second_order
from .action import (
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


def _potential_part(V: PyTree, false: Array, profile: Profile, ops: Operators) -> tuple[Any, Any]:
    """U and its gradient in the nodal values."""
    points = jnp.concatenate([false + profile.u, false[None]])
    values, gradients = jax.vmap(jax.value_and_grad(V))(points)
    U = potential_energy(profile, ops, values[:-1], gradients[:-1], values[-1], 1e-5)
    return U, ops.weights[:, None] * gradients[:-1]


@functools.cache
def _profile_rule(dim: int) -> Rule:
    """One solve with Newton's matrix, for the nodal values, ln λ and the pin's multiplier."""

    def rule(root: Any, solved: Profile, inputs: Any, along: Along) -> Any:
        ops, pinned = operators(solved.edges, dim), pin(solved)

        def residual(unknowns: Any, inputs: Any) -> Any:
            u, (log_stretch, multiplier) = unknowns
            K, dK = kinetic(ops, u)
            U, dU = _potential_part(inputs[0], inputs[1], Profile(solved.edges, u), ops)
            a, b = jnp.exp((dim - 2) * log_stretch), jnp.exp(dim * log_stretch)
            rows = [(dim - 2) * a * K + dim * b * U, jnp.sum(pinned * (u - solved.u))]
            return a * dK + b * dU + multiplier * pinned, jnp.stack(rows)

        def solve(right: Any) -> Any:
            V, false = jax.lax.stop_gradient(inputs)
            _, gradients, hessians = jax.vmap(lambda x: second_order(V, x))(false + solved.u)
            hessians = jnp.where(jnp.isfinite(hessians), hessians, 0.0)
            K, dK = kinetic(ops, solved.u)
            # A tiny shift keeps the zero modes of a continuous symmetry from diverging.
            hessians += (
                1e-11 * K / jnp.sum(ops.weights[:, None] * solved.u**2) * jnp.eye(len(false))
            )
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


def potential_action(V: PyTree, false: Float[Array, " n"], profile: Profile, dim: int) -> Any:
    """∫ dᵈx [V(φ) − V(φ_false)]. The action is stationary, so it changes only through this."""
    return solid_angle(dim) * _potential_part(V, false, profile, operators(profile.edges, dim))[0]


@functools.cache
def _action_rule(dim: int) -> Rule:
    return lambda _, profile, inputs, along: along(
        lambda moved: potential_action(moved[0], moved[1], profile, dim)
    )


def smooth_action(V: PyTree, false: Array, profile: Profile, action: Any, dim: int) -> Any:
    """`action`, with dS/dθ = ∫ dᵈx [∂V/∂θ(φ) − ∂V/∂θ(φ_false)].

    The profile is carried along with `false`. That adds nothing to the exact integral, but makes
    the integrand quadratic in the tail, so that the end of the mesh hardly matters.
    """
    return with_tangent(_action_rule(dim), action, profile, (V, false))
