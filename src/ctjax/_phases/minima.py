"""Minima of a thermal potential at one temperature.

A descent is one numerical minimisation in φ. Its result, a `Descent`, holds the point, V with its
derivatives in φ and T, the eigenvalues (`curvatures`) and eigenvectors (`directions`) of the
Hessian M in the fields, and how it ended. To settle a point is to descend from it.

Descents are run in pairs, because callers often need the drop V(first) − V(second) between two
minima, with its rounding error, the noise. A task is a row (φ, T, radius): the start, the
temperature, and the longest first step. JAX compiles anew for each shape of array, so lists of
tasks are padded to blocks of one size.
"""

import functools
import itertools
import math
from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._arrays import Array, Flag, Integer, Scalar
from .._compilation.function import Function
from .._compilation.kernels import kernel
from .._compilation.tracers import is_staging, is_traced, is_transforming
from .._numerics.differences import drop_between
from .._numerics.linalg import FLAT, matvec, norm, second_order, solve_curved
from .._numerics.loops import put
from .._numerics.minimise import Descent, Scales, blank_descent, descend

COLDEST = 1e-10  # This share of the field scale stands for T = 0, where m²/T² cannot be formed.
PAIRS_AT_ONCE = 24
_POINTS_AT_ONCE, _BLOCKS_AT_ONCE = 32, 4
# Images agree to rounding, amplified where a mass is about to vanish. Unrelated minima would have
# to agree this well in every mass and in entropy by chance.
_SAME_MASS, _SAME_ENTROPY = 1e-5, 1e-8


def jointly(V: Function) -> Callable[[Float[Array, " n+1"]], Scalar]:
    """V as a function of one vector, with T as its last entry."""
    return lambda x: V(x[:-1], x[-1])


def expand(V: Function, phi: Float[Array, " n"], T: Scalar) -> tuple[Scalar, Array, Array]:
    """V, its gradient and its Hessian, with T as the last variable."""
    return second_order(jointly(V), jnp.append(phi, T))


@kernel
def _expand_all(
    V: Function, blocks: Float[Array, "blocks k n+1"], count: Integer
) -> Float[Array, "blocks k n+2 n+1"]:
    """The gradient above the Hessian, at each point of the first `count` blocks."""

    def one(i: Integer, found: Array) -> Array:
        _, gradients, hessians = jax.vmap(lambda x: second_order(jointly(V), x))(blocks[i])
        return put(found, i, jnp.concatenate([gradients[:, None], hessians], axis=1))

    m = blocks.shape[-1]
    return jax.lax.fori_loop(0, count, one, jnp.zeros((*blocks.shape[:2], m + 1, m)))


def in_blocks(rows: np.ndarray, size: int) -> np.ndarray:
    """Rows in blocks of the one size that a kernel is compiled for. Repeats fill the last."""
    count = -(-len(rows) // size)
    return rows.take(np.arange(count * size).reshape(count, size), axis=0, mode="wrap")


def expand_all(V: Function, points: Float[np.ndarray, "k n+1"]) -> tuple[np.ndarray, np.ndarray]:
    """The gradients and Hessians at concrete rows (φ, T)."""
    blocks, m = in_blocks(points, _POINTS_AT_ONCE), points.shape[1]
    counts = (min(left, _BLOCKS_AT_ONCE) for left in range(len(blocks), 0, -_BLOCKS_AT_ONCE))
    calls = zip(in_blocks(blocks, _BLOCKS_AT_ONCE), counts)
    found = np.concatenate([_expand_all(V, own, np.int32(count)) for own, count in calls])
    found = found.reshape(-1, m + 1, m)[: len(points)]
    return found[:, 0], found[:, 1:]


def unstacked(stack: Descent) -> list[Descent]:
    """Descents that share a leading axis, one by one."""
    return list(map(Descent, *stack))


def warmed(scales: Scales, T: Scalar) -> Scales:
    """The scales at a temperature. A vev may grow with T, so the large one is at least T."""
    return Scales(large=jnp.maximum(scales.large, T), small=scales.small)


def minimum_at(
    V: Function, start: Float[Array, " n"], T: Scalar, scales: Scales, radius: Scalar
) -> Descent:
    """The minimum below `start` at temperature `T`. The first step is at most `radius`."""
    return descend(jointly(V), start, warmed(scales, T), radius, fixed=T[None])


def drift(hessian: Float[Array, "n+1 n+1"]) -> Float[Array, " n"]:
    """How a minimum moves with T: dφ/dT = −M⁻¹ ∂(∇V)/∂T, from the Hessian of V in (φ, T)."""
    M = hessian[:-1, :-1]
    return jax.lax.custom_linear_solve(
        lambda x: matvec(M, x),
        -hessian[:-1, -1],
        lambda _, right: solve_curved(jax.lax.stop_gradient(M), right),
        symmetric=True,
    )


@functools.cache
def _columns(width: int) -> list[tuple[slice | int, tuple[int, ...]]]:
    """The place and the shape of each field of a `Descent` in a row of `Minima`.

    For n fields the row has 2n² + 7n + 6 numbers. The last two are the drop and its noise.
    """
    n = round((math.sqrt(8 * width + 1) - 7) / 4)
    shapes = ((n,), (), (n + 1,), (n + 1, n + 1), (n,), (n, n), (n,), (n,), ())
    ends = [0, *itertools.accumulate(map(math.prod, shapes))]
    return [(slice(a, b) if s else a, s) for a, b, s in zip(ends, ends[1:], shapes)]


def _unpack(rows: Float[Array, "*batch columns"]) -> Descent:
    """Turn the flat rows of `Minima` back into a `Descent`."""
    *parts, flat, outcome = [
        rows[..., place].reshape(*rows.shape[:-1], *shape) if len(shape) > 1 else rows[..., place]
        for place, shape in _columns(rows.shape[-1])
    ]
    return Descent._make([*parts, flat > 0, outcome.astype(np.int32)])


class Minima(NamedTuple):
    """Pairs of descents, with V of the first minus V of the second and its rounding error.

    They share one array, since each array that leaves a kernel costs more than a simple descent.
    """

    rows: Float[Array, "*batch 2 columns"]

    @property
    def both(self) -> Descent:
        return _unpack(self.rows)

    @property
    def first(self) -> Descent:
        return _unpack(self.rows[..., 0, :])

    @property
    def second(self) -> Descent:
        return _unpack(self.rows[..., 1, :])

    @property
    def drop(self) -> Float[Array, "*batch"]:
        return self.rows[..., 0, -2]

    @property
    def noise(self) -> Float[Array, "*batch"]:
        return self.rows[..., 0, -1]


def blank_minima(n: int) -> Minima:
    """A placeholder for one pair of descents, to start a loop."""
    return Minima(np.zeros((2, 2 * n**2 + 7 * n + 6)))


def _settle_pair(V: Function, tasks: Float[Array, "2 n+2"], scales: Scales, compare: Flag) -> Array:
    """Descend from two rows (φ, T, radius). With `compare`, their drop gets all its digits."""
    both = jax.lax.map(lambda row: minimum_at(V, row[:-2], row[-2], scales, row[-1]), tasks)
    first, second = unstacked(both)
    gap = jnp.stack(drop_between(lambda phi: V(phi, tasks[0, -2]), first, second, compare))
    return jnp.concatenate([*(x.reshape(2, -1) for x in both), jnp.stack([gap, gap])], axis=1)


@kernel
def settle_pairs(
    V: Function, tasks: Float[Array, "pairs 2 n+2"], scales: Scales, compare: Flag
) -> Minima:
    """Descend from pairs of rows (φ, T, radius), as far as the last whose T is not NaN.

    Every search calls this, so the model compiles into it once.
    """
    if len(tasks) == 1:
        return Minima(_settle_pair(V, tasks[0], scales, compare)[None])
    count = jnp.max(jnp.where(jnp.isnan(tasks[:, 0, -2]), 0, np.arange(len(tasks)))) + 1
    width = sum(x.size for x in blank_descent(tasks[0, 0, :-2], 1)) + 2

    def one(i: Integer, rows: Array) -> Array:
        return jax.lax.dynamic_update_index_in_dim(
            rows, _settle_pair(V, tasks[i], scales, compare), i, 0
        )

    return Minima(jax.lax.fori_loop(0, count, one, jnp.zeros((len(tasks), 2, width))))


def settle_all(
    V: Function, tasks: Float[Array, "pairs 2 n+2"], scales: Scales, compare: bool = True
) -> Minima:
    """`settle_pairs` for any number of pairs. Concrete ones share one compiled shape."""
    if is_transforming() and (is_staging() or is_traced((V, tasks, scales))):
        return settle_pairs(V, tasks, scales, np.bool_(compare))
    count = len(tasks)
    padded = np.empty((-(-count // PAIRS_AT_ONCE), PAIRS_AT_ONCE, *tasks.shape[1:]))
    rows = padded.reshape(-1, *tasks.shape[1:])
    rows[:count], rows[count:] = tasks, np.nan
    blocks = [settle_pairs(V, block, scales, np.bool_(compare)).rows for block in padded]
    return Minima((np.concatenate(blocks) if len(blocks) > 1 else blocks[0])[:count])


def settle_two(
    V: Function, starts: Float[Array, "2 n"], T: Scalar, radius: Scalar, scales: Scales
) -> Minima:
    """The `Minima` below two points, at one temperature."""
    is_held = is_transforming() and (is_staging() or is_traced((V, starts, T, radius, scales)))
    xp: ModuleType = jnp if is_held else np
    ones = np.ones((2, 1))
    tasks = xp.concatenate([starts, xp.asarray(T) * ones, xp.asarray(radius) * ones], 1)
    return Minima(settle_all(V, tasks[None], scales).rows[0])


def blur(found: Descent, xp: ModuleType = jnp) -> Float[Array, "... n"]:
    """How far rounding may have left a minimum from its place: δφ = δF/m² along each direction."""
    return found.noise / xp.where(found.flat, np.inf, abs(found.curvatures))


def resolved_length(move: Float[Array, " n"], found: Descent) -> Scalar:
    """The length of a move near a minimum, without the parts that may be its rounding.

    Each direction is judged by itself, so that a heavy field's rounding hides no light field.
    """
    return norm(jnp.maximum(abs(matvec(found.directions.T, move)) - 10 * blur(found), 0.0))


def are_images(a: Descent, b: Descent, xp: ModuleType = jnp) -> Flag:
    """Whether two minima at one temperature are the same, or related by some symmetry.

    No symmetry has to be known: images agree in depth, in entropy and in all their masses.
    """
    step, stiff = a.x - b.x, abs(a.curvatures)
    is_same = (abs(step @ a.directions) <= 100 * blur(a, xp)).all()
    if xp is np and is_same:
        return True
    masses = (abs(a.curvatures - b.curvatures) <= _SAME_MASS * stiff) | (a.flat & b.flat)
    terms = abs(a.value) + abs(step) @ abs(a.hessian[:-1, :-1]) @ abs(step)
    depth = abs(a.value - b.value) <= 1e3 * FLAT * terms
    pull = abs(a.hessian[-1, :-1])  # how the entropy changes with the field
    slack = _SAME_ENTROPY * (abs(a.gradient[-1]) + pull @ abs(step))
    slack += 30 * pull @ abs(a.directions) @ blur(a, xp)
    return is_same | (xp.all(masses) & depth & (abs(a.gradient[-1] - b.gradient[-1]) <= slack))
