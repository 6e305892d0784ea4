"""Push a path along the normal force N = (dφ/dr)² d²φ/ds² − ∇⊥V until that is small.

On the true path of the bounce N vanishes (arXiv:1109.4189). The result only starts Newton's method,
so the constants here set the cost, and not the accuracy of the action.

The path is a chain of points in field space, and s is the distance along it. It runs from the false
vacuum to the release point, which is the field at the bubble's centre. The speed dφ/dr at each
point comes from shooting along the path (`shooting.py`), and ∇⊥V is the gradient across it.
`start.py` alternates the two.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays import FieldPoint, Integer, Potential, Scalar
from .._numerics.linalg import TINY, matmul, norm
from .mesh import path_length

POINTS = 32
# A step is the force over an inertia. That grows when the force reverses, which shows that the last
# step was too long, and else it shrinks.
_FIRST_INERTIA, _HEAVIER, _LIGHTER = 20, 3.0, 0.8
_LONGEST_MOVE = 0.05  # of the path's length
_ROOM = 0.2  # No point moves by more of its distance from the true vacuum, where the path must end.
_EVENING = 0.3  # Each step slides a point by this share of the difference of its two gaps.


class _Deforming(NamedTuple):
    """The state of the path between two steps of its deformation."""

    points: Float[Array, "points+1 n"]
    force: Float[Array, "points n"]  # N in the last step
    inertia: Scalar
    first_size: Scalar  # |N| over |∇V| before the first step
    size: Scalar
    steps: Integer


def _waves() -> tuple[np.ndarray, np.ndarray]:
    """Orthonormal waves along the path, and their eigenvalues of the second difference.

    They are fixed at the false vacuum and free at the release point.
    """
    k = np.pi * (2 * np.arange(POINTS) + 1) / (2 * POINTS + 1)
    waves = np.sin(np.arange(1, POINTS + 1)[:, None] * k)
    return waves / np.linalg.norm(waves, axis=0), 4 * np.sin(k / 2) ** 2


def deform(
    V: Potential,
    points: Float[Array, "points+1 n"],
    speed_sq: Float[Array, " points"],
    target: Float[Array, " n"],
    tolerance: float,
    max_steps: int,
) -> tuple[Float[Array, "points+1 n"], Scalar]:
    """Deform evenly spaced points at fixed speeds; the first point stays.

    Returns them with the normal force before the first step, relative to the largest force.
    """
    waves, wiggle = _waves()
    length = path_length(points)[-1]
    tension = jnp.max(speed_sq) / length**2

    def normal_force(
        before: FieldPoint, here: FieldPoint, after: FieldPoint, v_sq: Scalar
    ) -> tuple[Array, ...]:
        back, ahead = norm(here - before), norm(after - here)
        tangent = (after - before) / norm(after - before)
        bend = 2 * ((after - here) / ahead - (here - before) / back) / (ahead + back)
        gradient = jax.grad(V)(here)
        force = v_sq * bend - gradient
        return force - jnp.sum(force * tangent) * tangent, tangent, norm(gradient), ahead - back

    def step(now: _Deforming) -> _Deforming:
        points = now.points
        ahead = jnp.concatenate([points[2:], 2 * points[-1:] - points[-2:-1]])
        force, tangent, pull, uneven = jax.vmap(normal_force)(
            points[:-1], points[1:], ahead, speed_sq
        )
        size = jnp.sqrt(jnp.sum(force**2) / (jnp.sum(pull**2) + TINY))
        inertia = now.inertia * jnp.where(jnp.sum(force * now.force) < 0, _HEAVIER, _LIGHTER)
        # Short waves are stiff, so they take short steps. That lets the long ones take long steps.
        response = 1 / (inertia + tension * POINTS**2 * wiggle)
        move = matmul(waves, response[:, None] * matmul(waves.T, force))
        move = move - jnp.sum(move * tangent, axis=1, keepdims=True) * tangent
        move = move * jnp.minimum(1.0, _LONGEST_MOVE * length / (jnp.max(norm(move)) + TINY))
        room = _ROOM * norm(points[1:] - target)
        move = move * jnp.minimum(1.0, room / (norm(move) + TINY))[:, None]
        move = move + _EVENING * uneven[:, None] * tangent
        move = jnp.where(jnp.isfinite(jnp.sum(move)), move, 0.0)
        return _Deforming(
            points=jnp.concatenate([points[:1], points[1:] + move]),
            force=force,
            inertia=inertia,
            first_size=jnp.where(now.steps == 0, size, now.first_size),
            size=size,
            steps=now.steps + 1,
        )

    still, inertia = jnp.zeros_like(points[1:]), _FIRST_INERTIA * tension
    first = _Deforming(
        points=points, force=still, inertia=inertia, first_size=jnp.inf, size=jnp.inf, steps=0
    )
    last = jax.lax.while_loop(lambda s: (s.size > tolerance) & (s.steps < max_steps), step, first)
    return last.points, last.first_size
