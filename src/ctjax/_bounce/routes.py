"""Other first paths than the straight one, and the sign that they are worth trying."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._numerics.linalg import eigh, matmul, matvec, norm, second_order

_RELAXATIONS = 12
_BOW, _STRIDE = 0.35, 0.08  # over the distance between the vacua
# The straight path is a ridge if a curvature across it is below minus this share of the largest
# along it. A weaker one cannot outweigh the wall's tension, which pulls the path straight.
_RIDGE = 0.1


def _across(V: Callable[[Array], Any], points: Float[Array, "k n"], chord: Array) -> Any:
    """The force, curvatures and directions across a chord, and the largest curvature along it."""
    along = chord / norm(chord)
    project = np.eye(len(chord)) - along[:, None] * along
    _, gradients, hessians = jax.vmap(lambda x: second_order(V, x))(points)
    hessians = jnp.where(jnp.isfinite(hessians), hessians, 0.0)
    stiffness = jnp.max(jnp.abs(matvec(matvec(hessians, along), along)))
    across = (
        matmul(project, matmul(hessians, project))
        + (np.eye(len(chord)) - project) * 1e3 * stiffness
    )
    return matvec(project, -gradients), *eigh(across), stiffness


def ridge(V: Callable[[Array], Any], false: Array, true: Array) -> tuple[Bool[Array, ""], Array]:
    """Whether the straight path runs along a ridge, and the direction in which it is softest."""
    points = false + np.linspace(0.1, 0.9, 7)[:, None] * (true - false)
    _, curvatures, directions, stiffness = _across(V, points, true - false)
    worst = jnp.argmin(curvatures[:, 0])
    return curvatures[worst, 0] < -_RIDGE * stiffness, directions[worst, :, 0]


def valley(
    V: Callable[[Array], Any], false: Array, true: Array, side: Array, points: int
) -> Float[Array, "points n"]:
    """The floor of the valley that a path falls into when it is bowed towards `side`."""
    t, chord = np.linspace(0, 1, points)[1:-1, None], true - false
    length = norm(chord)

    def relax(_: Any, path: Array) -> Array:
        force, curvatures, directions, stiffness = _across(V, path, chord)
        step = matvec(directions.mT, force) / (jnp.abs(curvatures) + _RIDGE * stiffness)
        step = matvec(directions, step)
        step *= jnp.minimum(1.0, _STRIDE * length / norm(step))[:, None]
        return path + jnp.where(jnp.isfinite(step), step, 0.0)

    bowed = false + t * chord + _BOW * length * np.sin(np.pi * t) * side
    return jnp.concatenate(
        [false[None], jax.lax.fori_loop(0, _RELAXATIONS, relax, bowed), true[None]]
    )
