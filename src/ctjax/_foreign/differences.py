"""Derivatives of a potential that JAX cannot see into, by central differences of fourth order."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Float

from .._arrays import Array
from .._compilation.tracers import concrete, is_concrete, is_staging
from .._numerics.linalg import EPS

# A step, over the scale of its variable. Truncation leaves its fourth power in a derivative, and
# rounding EPS over it in a gradient and EPS over its square in a Hessian: 1e-13 to 1e-10 of V.
_STEP = 1e-3
# A gradient below so many roundings of V over the step is noise, and is taken for zero.
_NOISE = 4.0
_AS_ZERO = 1e-7  # Below this share of the field scale, T changes V by less than its rounding.
_OFFSETS = np.array([1.0, -1.0, 2.0, -2.0])

Table = Callable[[np.ndarray, np.ndarray], np.ndarray]  # of rows (φ, T), at one set of couplings


def slope(function: Callable[[np.ndarray], Any], x: np.ndarray, i: int, step: Any) -> np.ndarray:
    """∂function/∂xᵢ, from one side if the other is not finite."""

    def at(offset: float) -> np.ndarray:
        moved = x.copy()
        moved[..., i] += offset * step
        return np.asarray(function(moved))

    a, b, c, d = map(at, _OFFSETS)
    size = np.reshape(step, np.shape(step) + (1,) * (a.ndim - np.ndim(step)))
    found = (8 * (a - b) - (c - d)) / (12 * size)
    if not np.all(np.isfinite(found)):
        for near, far, sign in ((a, c, 1), (b, d, -1)):
            one_sided = sign * (4 * near - far - 3 * at(0.0)) / (2 * size)
            found = np.where(np.isfinite(found), found, one_sided)
    return found


def coupling_step(value: float) -> float:
    """A step for a number whose only known scale is its own size."""
    return _STEP * (abs(value) or _STEP)


@functools.cache
def _stencil(m: int) -> np.ndarray:
    """The centre, four points along each axis, and four along both diagonals of each pair."""
    eye = np.eye(m)
    pairs = [a + sign * b for a, b in itertools.combinations(eye, 2) for sign in (1, -1)]
    return np.vstack([np.zeros(m), *(_OFFSETS[:, None] * line for line in (*eye, *pairs))])


class Differences:
    """V with its gradient and Hessian in n fields and, if `is_thermal`, the temperature."""

    def __init__(self, table: Table, n: int, is_thermal: bool) -> None:
        self.table, self.n, self.m = table, n, n + is_thermal
        self.width = 1 + self.m + self.m**2
        self._upper = np.triu_indices(self.m, 1)

    def _steps(self, x: np.ndarray, length: Any) -> np.ndarray:
        """Far from the origin the field's own rounding counts. Powers of two add none to it."""
        sizes = np.abs(x)
        sizes[:, : self.n] = np.maximum(length, 0.03 * sizes[:, : self.n].max(1, keepdims=True))
        return 2.0 ** np.round(np.log2(_STEP * np.where(sizes > 0, sizes, _STEP)))

    def _values(self, points: np.ndarray, length: Any, couplings: Any) -> np.ndarray:
        """Library functions of m/T give up at the temperature that stands for zero: take zero."""
        values = self.table(points, couplings)
        if self.m > self.n and not np.isfinite(values.sum()):
            if np.any(frozen := ~np.isfinite(values) & (points[:, -1] < _AS_ZERO * length)):
                values[frozen] = self.table(
                    points[frozen] * (np.arange(self.m) < self.n), couplings
                )
        return values

    def expand(self, x: Float[np.ndarray, "k m"], length: Any, couplings: Any) -> np.ndarray:
        """For each point a row of V, its gradient and its Hessian."""
        k, m, steps = len(x), self.m, self._steps(x, length)
        points = x[:, None] + _stencil(m) * steps[:, None]
        values = self._values(points.reshape(-1, m), length, couplings).reshape(k, -1)
        a, b, c, d = (values[:, 1:] - values[:, :1]).reshape(k, -1, 4).transpose(2, 0, 1)
        rise, bend = (8 * (a - b) - (c - d))[:, :m] / 12, (16 * (a + b) - (c + d)) / 12
        rise[np.abs(rise) < _NOISE * EPS * np.abs(values[:, :1])] = 0.0
        hessian = bend[:, :m, None] * np.eye(m)
        i, j = self._upper
        hessian[:, i, j] = hessian[:, j, i] = (bend[:, m::2] - bend[:, m + 1 :: 2]) / 4
        hessian /= steps[:, :, None] * steps[:, None]
        return np.concatenate([values[:, :1], rise / steps, hessian.reshape(k, -1)], axis=1)

    def along_variables(self, x: np.ndarray, length: Any, couplings: Any) -> np.ndarray:
        """The derivatives of those rows in the fields and T, as a last axis."""
        moved, steps = lambda y: self.expand(y, length, couplings), self._steps(x, length)
        return np.stack([slope(moved, x, i, steps[:, i]) for i in range(self.m)], axis=-1)

    def along_couplings(
        self, moving: Sequence[int], x: np.ndarray, length: Any, couplings: Any
    ) -> np.ndarray:
        """Their derivatives in some of the couplings, as a last axis."""
        moved = lambda values: self.expand(x, length, values)
        columns = [slope(moved, couplings, i, coupling_step(couplings[i])) for i in moving]
        return np.stack(columns, axis=-1) if columns else np.zeros((len(x), self.width, 0))

    def _ask(self, method: Any, shape: tuple[int, ...], *inputs: Array) -> Array:
        """A method's result for one point, from inside a compiled program."""

        def on_host(x: Any, length: Any, couplings: Any) -> np.ndarray:
            batch = np.broadcast_shapes(x.shape[:-1], length.shape, couplings.shape[:-1])
            flat = lambda a: np.broadcast_to(a, (*batch, a.shape[-1])).reshape(
                int(np.prod(batch)), -1
            )
            x, rest = flat(np.asarray(x)), [np.asarray(length)[..., None], np.asarray(couplings)]
            settings, group = np.unique(
                np.hstack(list(map(flat, rest))), axis=0, return_inverse=True
            )
            found = np.full((len(x), *shape), np.nan)
            with np.errstate(all="ignore"):
                for i, row in enumerate(settings):
                    found[group == i] = method(x[group == i], row[0], row[1:].copy())
            return found.reshape(*batch, *shape)

        blank = jax.ShapeDtypeStruct(shape, np.float64)
        return jax.pure_callback(
            on_host, blank, *map(jax.lax.stop_gradient, inputs), vmap_method="expand_dims"
        )

    @functools.cached_property
    def _expansion(self) -> Any:
        m = self.m
        split = lambda row: (row[0], row[1 : m + 1], row[m + 1 :].reshape(m, m, *row.shape[1:]))

        def packed(variables: Any, length: Any, couplings: Any) -> tuple[Array, ...]:
            return jnp.hstack(variables), length, jnp.asarray(couplings, float)

        @jax.custom_jvp
        def expansion(*inputs: Any) -> Any:
            return split(self._ask(self.expand, (self.width,), *packed(*inputs)))

        def rule(primals: Any, tangents: Any) -> Any:
            found, inputs = expansion(*primals), packed(*primals)
            change = [jnp.zeros_like(part) for part in found]
            is_still = lambda move: isinstance(move, SymbolicZero)
            places = [np.arange(self.n), np.arange(self.n, m)]
            if own := [(i, jnp.ravel(v)) for i, v in zip(places, tangents[0]) if not is_still(v)]:
                index, move = np.hstack([i for i, _ in own]), jnp.hstack([v for _, v in own])
                third = split(self._ask(self.along_variables, (self.width, m), *inputs))[2]
                change = [higher[..., index] @ move for higher in (*found[1:], third)]
            if moving := tuple(i for i, v in enumerate(tangents[2]) if not is_still(v)):
                method = functools.partial(self.along_couplings, moving)
                slopes = split(self._ask(method, (self.width, len(moving)), *inputs))
                move = jnp.stack([tangents[2][i] for i in moving])
                change = [part + higher @ move for part, higher in zip(change, slopes)]
            return found, tuple(change)

        expansion.defjvp(rule, symbolic_zeros=True)
        return expansion

    def __call__(self, variables: Sequence[Any], length: Any, couplings: Sequence[Any]) -> Array:
        """V in JAX, at `variables` (φ) or (φ, T). It calls back into Python."""
        floats = lambda items: tuple(jnp.asarray(x, float) for x in items)
        return self._expansion(floats(variables), jnp.asarray(length, float), floats(couplings))[0]


def by_differences(
    function: Callable[[np.ndarray], np.ndarray], size: int, couplings: Sequence[Any]
) -> Float[Array, " size"]:
    """A vector that Python computes from a few scalars, with its derivatives in them."""

    def ask(method: Any, shape: tuple[int, ...], values: Any) -> Any:
        if is_concrete(values) and not is_staging():
            return method(np.array(concrete(values), float))
        on_host = lambda x: method(np.array(x, float))
        blank, x = jax.ShapeDtypeStruct(shape, np.float64), jnp.asarray(values, float)
        return jax.pure_callback(on_host, blank, jax.lax.stop_gradient(x), vmap_method="sequential")

    @jax.custom_jvp
    def vector(*values: Any) -> Any:
        return ask(function, (size,), values)

    def rule(primals: Any, tangents: Any) -> Any:
        moving = [i for i, move in enumerate(tangents) if not isinstance(move, SymbolicZero)]
        jacobian = lambda x: np.stack([slope(function, x, i, coupling_step(x[i])) for i in moving])
        move = jnp.stack([tangents[i] for i in moving])
        return vector(*primals), move @ ask(jacobian, (len(moving), size), primals)

    vector.defjvp(rule, symbolic_zeros=True)
    return vector(*couplings)
