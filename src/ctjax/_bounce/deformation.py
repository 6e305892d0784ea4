"""Push a path along the normal force N = (dφ/dr)² d²φ/ds² − ∇⊥V until that is small."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._numerics.linalg import TINY, matmul, norm
from .mesh import path_length

POINTS = 32


def _waves() -> tuple[np.ndarray, np.ndarray]:
    """Orthonormal waves that are fixed at the false vacuum and free at the release point, with
    the eigenvalues of the second difference."""
    k = np.pi * (2 * np.arange(POINTS) + 1) / (2 * POINTS + 1)
    waves = np.sin(np.arange(1, POINTS + 1)[:, None] * k)
    return waves / np.linalg.norm(waves, axis=0), 4 * np.sin(k / 2) ** 2


def deform(
    V: Callable[[Float[Array, " n"]], Any],
    points: Float[Array, "points+1 n"],
    speed_sq: Float[Array, " points"],
    target: Float[Array, " n"],
    tolerance: float,
    max_steps: int,
) -> tuple[Float[Array, "points+1 n"], Float[Array, ""]]:
    """Deform evenly spaced points at fixed speeds; the first point stays.

    Returns them with the normal force before the first step, relative to the largest force.
    """
    waves, wiggle = _waves()
    length = path_length(points)[-1]
    tension = jnp.max(speed_sq) / length**2

    def normal_force(before: Any, here: Any, after: Any, v_sq: Any) -> Any:
        back, ahead = norm(here - before), norm(after - here)
        tangent = (after - before) / norm(after - before)
        bend = 2 * ((after - here) / ahead - (here - before) / back) / (ahead + back)
        gradient = jax.grad(V)(here)
        force = v_sq * bend - gradient
        return force - jnp.sum(force * tangent) * tangent, tangent, norm(gradient), ahead - back

    def step(carry: Any) -> Any:
        points, previous, inertia, first, _, count = carry
        ahead = jnp.concatenate([points[2:], 2 * points[-1:] - points[-2:-1]])
        force, tangent, pull, uneven = jax.vmap(normal_force)(
            points[:-1], points[1:], ahead, speed_sq
        )
        size = jnp.sqrt(jnp.sum(force**2) / (jnp.sum(pull**2) + TINY))
        # A force that reverses shows that the last step was too long.
        reversed_ = jnp.sum(force * previous) < 0
        inertia = inertia * jnp.where(reversed_, 3.0, 0.8)
        # Short waves are stiff, so they take short steps. That lets the long ones take long steps.
        response = 1 / (inertia + tension * POINTS**2 * wiggle)
        move = matmul(waves, response[:, None] * matmul(waves.T, force))
        move = move - jnp.sum(move * tangent, axis=1, keepdims=True) * tangent
        move = move * jnp.minimum(1.0, 0.05 * length / (jnp.max(norm(move)) + TINY))
        room = 0.2 * norm(points[1:] - target)  # The path must still end in the true vacuum.
        move = move * jnp.minimum(1.0, room / (norm(move) + TINY))[:, None]
        move = move + 0.3 * uneven[:, None] * tangent
        move = jnp.where(jnp.isfinite(jnp.sum(move)), move, 0.0)
        moved = jnp.concatenate([points[:1], points[1:] + move])
        return moved, force, inertia, jnp.where(count == 0, size, first), size, count + 1

    start: Any = (points, jnp.zeros_like(points[1:]), 20 * tension, jnp.inf, jnp.inf, 0)
    points, _, _, first, _, _ = jax.lax.while_loop(
        lambda carry: (carry[4] > tolerance) & (carry[5] < max_steps), step, start
    )
    return points, first
