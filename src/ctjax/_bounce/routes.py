"""Other first paths than the straight one, and the sign that they are worth trying.

Deformation cannot leave a ridge that symmetry holds it on, nor cross a hill. So a path is bowed to
one side, and each of its points slides across the chord to the floor of the nearest valley.
The chord is the straight line between the two vacua.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays import Flag, Integer, Potential, Scalar
from .._numerics.linalg import eigh, finite_or_zero, matmul, matvec, norm, second_order

_RELAXATIONS = 12
# The height of the bow and a point's longest step, over the distance between the vacua.
_BOW, _STRIDE = 0.35, 0.08
# The straight path is a ridge if a curvature across it is below minus this share of the largest
# along it. A weaker one cannot outweigh the wall's tension, which pulls the path straight.
_RIDGE = 0.1


def _across(
    V: Potential, points: Float[Array, "k n"], chord: Array
) -> tuple[Array, Array, Array, Scalar]:
    """The force, curvatures and directions across a chord, and the largest curvature along it."""
    along = chord / norm(chord)
    project = np.eye(len(chord)) - along[:, None] * along
    _, gradients, hessians = jax.vmap(lambda x: second_order(V, x))(points)
    hessians = finite_or_zero(hessians)
    stiffness = jnp.max(jnp.abs(matvec(matvec(hessians, along), along)))
    # The direction of the chord is made stiff, so that it is never the softest.
    held = (np.eye(len(chord)) - project) * 1e3 * stiffness
    across = matmul(project, matmul(hessians, project)) + held
    return matvec(project, -gradients), *eigh(across), stiffness


def ridge(V: Potential, false: Array, true: Array) -> tuple[Flag, Array]:
    """Whether the straight path runs along a ridge, and the direction in which it is softest."""
    points = false + np.linspace(0.1, 0.9, 7)[:, None] * (true - false)
    _, curvatures, directions, stiffness = _across(V, points, true - false)
    worst = jnp.argmin(curvatures[:, 0])
    return curvatures[worst, 0] < -_RIDGE * stiffness, directions[worst, :, 0]


def valley(
    V: Potential, false: Array, true: Array, side: Array, points: int
) -> Float[Array, "points n"]:
    """The floor of the valley that a path falls into when it is bowed towards `side`."""
    t, chord = np.linspace(0, 1, points)[1:-1, None], true - false
    length = norm(chord)

    def relax(_: Integer, path: Array) -> Array:
        """One damped Newton step across the chord. With |curvature| it always goes downhill."""
        force, curvatures, directions, stiffness = _across(V, path, chord)
        step = matvec(directions.mT, force) / (jnp.abs(curvatures) + _RIDGE * stiffness)
        step = matvec(directions, step)
        step *= jnp.minimum(1.0, _STRIDE * length / norm(step))[:, None]
        return path + finite_or_zero(step)

    bowed = false + t * chord + _BOW * length * np.sin(np.pi * t) * side
    floor = jax.lax.fori_loop(0, _RELAXATIONS, relax, bowed)
    return jnp.concatenate([false[None], floor, true[None]])
