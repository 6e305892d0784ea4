"""Minima of a thermal potential at one temperature."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._arrays import Array
from .._compilation.kernels import kernel
from .._compilation.staging import Function
from .._compilation.tracers import is_staging
from .._numerics.linalg import matvec, second_order, solve_curved
from .._numerics.minimise import Descent, descend, difference

COLDEST = 1e-10  # This share of the field scale stands for T = 0, where m²/T² cannot be formed.
_AT_ONCE = 32  # descents in one call


class Scales(NamedTuple):
    """The largest and the smallest vev that the model is known to have."""

    large: Float[Array, ""]
    small: Float[Array, ""]


def scales_of(points: Float[Array, "k n"], xp: Any = jnp) -> Scales:
    """The scales of some field points. `xp` is `numpy` for concrete ones."""
    sizes = xp.abs(points)
    large = xp.max(sizes)
    return Scales(large, xp.min(xp.where(sizes > 1e-7 * large, sizes, large)))


def expand(V: Function, phi: Float[Array, " n"], T: Any) -> tuple[Any, Any, Any]:
    """V, its gradient and its Hessian, with T as the last variable."""
    return second_order(lambda x: V(x[:-1], x[-1]), jnp.append(phi, T))


def minimum_at(
    V: Function, start: Float[Array, " n"], T: Any, scales: Scales, radius: Any, **options: Any
) -> Descent:
    """Descend at temperature `T`. Vevs may grow with T, so that counts towards the scale."""
    scale = jnp.maximum(scales.large, T)
    return descend(lambda x: expand(V, x, T), start, scale, radius, extra=1, **options)


def drift(hessian: Float[Array, "n+1 n+1"]) -> Float[Array, " n"]:
    """dφ/dT = −M⁻¹ ∂(∇V)/∂T."""
    M = hessian[:-1, :-1]
    return jax.lax.custom_linear_solve(
        lambda x: matvec(M, x),
        -hessian[:-1, -1],
        lambda _, right: solve_curved(jax.lax.stop_gradient(M), right),
        symmetric=True,
    )


def _unpack(rows: Float[Array, "*batch columns"]) -> Descent:
    """The descents in rows of 2n² + 5n + 6 numbers, of which the last two are not theirs."""
    batch, n = rows.shape[:-1], round((math.sqrt(8 * rows.shape[-1] - 23) - 5) / 4)
    parts, start = [], 0
    for shape in ((n,), (), (n + 1,), (n + 1, n + 1), (n,), (n, n), ()):
        parts.append(rows[..., start : start + math.prod(shape)].reshape((*batch, *shape)))
        start += math.prod(shape)
    return Descent._make([*parts[:-1], parts[-1].astype(np.int32)])


class Minima(NamedTuple):
    """Descents, with V of the first minus V of the second and its rounding error.

    They share one array, since each array that leaves a kernel costs more than a simple descent.
    """

    rows: Float[Array, "*batch rows columns"]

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


@kernel
def _settle(
    V: Function,
    starts: Float[Array, "2 n"],
    T: Float[Array, "2"],
    more: Float[Array, "spare n+1"],
    radius: Any,
    scales: Scales,
) -> Minima:
    """Descend from two points, and from those rows (φ, T) of `more` whose T is not NaN.

    Every search calls this, so the model compiles into it once.
    """
    tasks = jnp.concatenate([jnp.concatenate([starts, T[:, None]], axis=1), more])
    n, count = starts.shape[1], 2 + (jnp.sum(~jnp.isnan(more[:, -1])) if len(more) else 0)

    def one(i: Any, rows: Array) -> Array:
        found = minimum_at(V, tasks[i, :-1], tasks[i, -1], scales, radius)
        row = jnp.concatenate([*map(jnp.ravel, found), jnp.zeros(2)])
        return jax.lax.dynamic_update_index_in_dim(rows, row, i, 0)

    rows = jax.lax.fori_loop(0, count, one, jnp.zeros((len(tasks), 2 * n * n + 5 * n + 6)))
    gap = jnp.stack(difference(lambda x: V(x, T[0]), rows[0, :n], rows[1, :n]))
    return Minima(jax.lax.dynamic_update_slice(rows, gap[None], (0, rows.shape[1] - 2)))


def settle_two(
    V: Function, starts: Float[Array, "2 n"], T: Float[Array, "2"], radius: Any, scales: Scales
) -> Minima:
    """Descend from two points."""
    spare = 0 if is_staging() else _AT_ONCE - 2
    return _settle(V, starts, T, np.full((spare, starts.shape[1] + 1), np.nan), radius, scales)


def settle_all(
    V: Function, tasks: Float[np.ndarray, "k n+1"], radius: Any, scales: Scales
) -> list[Descent]:
    """Descend from concrete rows (φ, T)."""
    found: list[Descent] = []
    for start in range(0, len(tasks), _AT_ONCE):
        own, padded = tasks[start : start + _AT_ONCE], np.full((_AT_ONCE, tasks.shape[1]), np.nan)
        padded[:2], padded[: len(own)] = own[0], own
        rows = _settle(V, padded[:2, :-1], padded[:2, -1], padded[2:], radius, scales).rows
        found += map(Descent, *_unpack(np.asarray(rows)[: len(own)]))
    return found


def are_images(a: Descent, b: Descent, xp: Any = jnp) -> Any:
    """Whether two minima at one temperature are the same, or related by some symmetry.

    No symmetry has to be known: images agree in depth, in entropy and in all their masses.
    """
    stiff = xp.abs(a.curvatures)
    masses = xp.abs(a.curvatures - b.curvatures) <= 1e-5 * stiff + 1e-12 * xp.max(stiff)
    energy = xp.max(stiff) * xp.sum(a.x**2 + b.x**2)
    depth = xp.abs(a.value - b.value) <= 1e-13 * (xp.abs(a.value) + energy)
    s_a, s_b = a.gradient[-1], b.gradient[-1]
    slack = 1e-8 * xp.abs(s_a) + 1e-9 * xp.sum(xp.abs(a.hessian[-1, :-1]) * xp.max(xp.abs(a.x)))
    return xp.all(masses) & depth & (xp.abs(s_a - s_b) <= slack)
