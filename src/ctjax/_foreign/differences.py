"""Derivatives of a potential that JAX cannot see into, by central differences of fourth order.

This is the fallback for a NumPy function that cannot be traced (`tracing.py`). The function is
called, as it is, on a *stencil*: a fixed pattern of points around the one that is wanted. The
stepped driver asks `expand`, `along_variables` and `along_couplings` directly. Compiled code
reaches them by calling back into Python, through `Differences.__call__`.
"""

import functools
import math
import time
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Float, PyTree

from .._arrays import Array, Scalar
from .._numerics.differences import (
    OFFSETS,
    first_difference,
    hessian_from,
    second_difference,
    stencil_lines,
)
from .._numerics.linalg import EPS
from .._reporting.progress import LOGGER
from .batches import Batches, Function, Points
from .coupling_steps import STEP, Couplings, coupling_step, slope

_NOISE = 4.0  # A gradient below so many roundings of V over the step is taken for zero.
_AS_ZERO = 1e-7  # Below this share of the field scale, T changes V by less than its rounding.
_FAR_SHARE = 0.03  # Far from the origin, the field's scale is this share of the field.
_PROBES = 8  # the points at which the step in a coupling is judged
_QUIET_SECONDS = 15.0  # A solve says how far it has come whenever it has spent so long in V.


@functools.cache
def _stencil(m: int) -> Float[np.ndarray, "points m"]:
    """The centre, and then four points along each line."""
    return np.array([np.zeros(m), *(k * line for line in stencil_lines(m) for k in OFFSETS)])


class Differences:
    """V with its gradient and Hessian in m variables: n fields and, if `is_thermal`, T.

    `potential(couplings)` gives the user's function, and `shape` is that of its φ. In each method,
    `length` is the scale of the fields.
    """

    def __init__(
        self,
        name: str,
        potential: Callable[[Couplings], Function],
        shape: tuple[int, ...],
        is_thermal: bool,
    ) -> None:
        self.name, self._potential, self._batches = name, potential, Batches(shape, is_thermal)
        self.n = math.prod(shape)
        self.m = self.n + is_thermal
        self.width = 1 + self.m + self.m**2
        self._coupling_step = functools.lru_cache(maxsize=256)(self._find_coupling_step)
        self.start_afresh()

    def start_afresh(self) -> None:
        """Forget what was learnt of the function. It may have been edited since the last solve."""
        self._batches.forget()
        self._coupling_step.cache_clear()
        self._count, self._seconds = 0, 0.0

    def _show_progress(self, points: Points, seconds: float) -> None:
        self._count, self._seconds = self._count + len(points), self._seconds + seconds
        if self._seconds > _QUIET_SECONDS:
            self._seconds = 0.0
            place = f", and is now at T = {points[0, -1]:.5g}" if self.m > self.n else ""
            LOGGER.warning(
                f"By differences, `{self.name}` has given {self._count:,} values{place}."
            )

    def _values(self, points: Points, length: float, couplings: Couplings) -> np.ndarray:
        """V at the points. Where it fails at a temperature that stands for zero, zero is used."""
        start, V = time.perf_counter(), self._potential(couplings)
        values = self._batches(V, points)
        if self.m > self.n and not np.isfinite(values.sum()):
            if np.any(cold := ~np.isfinite(values) & (points[:, -1] < _AS_ZERO * length)):
                values[cold] = self._batches(V, points[cold] * (np.arange(self.m) < self.n))
        self._show_progress(points, time.perf_counter() - start)
        return values

    def _steps(self, x: Points, length: float) -> Points:
        """The step in each variable. It is a power of two, so that adding it does not round."""
        sizes = np.abs(x)
        farthest = sizes[:, : self.n].max(1, keepdims=True)
        sizes[:, : self.n] = np.maximum(length, _FAR_SHARE * farthest)
        return 2.0 ** np.round(np.log2(STEP * np.where(sizes > 0, sizes, STEP)))

    def _find_coupling_step(self, i: int, length: float, *couplings: float) -> float:
        """Choose the step in coupling `i`, from its effect on V at a few scattered points."""
        spread = np.sin(np.arange(1, 1 + _PROBES * self.m) ** 2.0).reshape(_PROBES, -1)
        probes = length * (0.6 + 0.5 * spread)
        with np.errstate(all="ignore"):
            V = lambda values: self._values(probes, length, values)
            return coupling_step(V, np.array(couplings), i, length)

    def coupling_step(self, length: float, couplings: Couplings, i: int) -> float:
        """The step for a derivative in coupling `i`."""
        return self._coupling_step(int(i), float(length), *couplings.tolist())

    def expand(self, x: Points, length: float, couplings: Couplings) -> np.ndarray:
        """For each point, a row that holds V, its gradient and its Hessian."""
        k, m, steps = len(x), self.m, self._steps(x, length)
        points = x[:, None] + _stencil(m) * steps[:, None]
        values = self._values(points.reshape(-1, m), length, couplings).reshape(k, -1)
        centre = values[:, :1]
        around = (values[:, 1:] - centre).reshape(k, -1, len(OFFSETS)).transpose(2, 0, 1)
        rise = first_difference(*around[..., :m])
        rise[np.abs(rise) < _NOISE * EPS * np.abs(centre)] = 0.0
        hessian = hessian_from(second_difference(*around), steps)
        return np.concatenate([centre, rise / steps, hessian.reshape(k, -1)], axis=1)

    def along_variables(self, x: Points, length: float, couplings: Couplings) -> np.ndarray:
        """The derivatives of those rows in the fields and T, as a last axis."""
        moved, steps = lambda y: self.expand(y, length, couplings), self._steps(x, length)
        return np.stack([slope(moved, x, i, steps[:, i]) for i in range(self.m)], axis=-1)

    def along_couplings(
        self, moving: Sequence[int], x: Points, length: float, couplings: Couplings
    ) -> np.ndarray:
        """The derivatives of those rows in the couplings that are `moving`, as a last axis."""
        moved = lambda values: self.expand(x, length, values)
        step = functools.partial(self.coupling_step, length, couplings)
        columns = [slope(moved, couplings, i, step(i)) for i in moving]
        return np.stack(columns, axis=-1) if columns else np.zeros((len(x), self.width, 0))

    def _ask(self, method: Callable[..., np.ndarray], shape: tuple[int, ...], *at: Array) -> Array:
        """A method's result for one point, from inside a compiled program."""

        def on_host(x: Array, length: Array, couplings: Array) -> np.ndarray:
            inputs = np.asarray(x), np.asarray(length)[..., None], np.asarray(couplings)
            batch = np.broadcast_shapes(*(a.shape[:-1] for a in inputs))
            x, *rest = (
                np.broadcast_to(a, (*batch, a.shape[-1])).reshape(math.prod(batch), -1)
                for a in inputs
            )
            # Under `vmap`, the points that share their couplings are asked for together.
            settings, group = np.unique(np.hstack(rest), axis=0, return_inverse=True)
            found = np.full((len(x), *shape), np.nan)
            with np.errstate(all="ignore"):
                for i, row in enumerate(settings):
                    found[group == i] = method(x[group == i], row[0], row[1:].copy())
            return found.reshape(*batch, *shape)

        blank, fixed = jax.ShapeDtypeStruct(shape, np.float64), jax.lax.stop_gradient(at)
        return jax.pure_callback(on_host, blank, *fixed, vmap_method="expand_dims")

    @functools.cached_property
    def _expansion(self) -> Callable[..., tuple[Scalar, Array, Array]]:
        """A JAX function that gives V, ∇V and the Hessian, with a rule for their derivatives.

        In the variables, the rule takes the derivative of V from ∇V, and that of ∇V from the
        Hessian. Only the Hessian's, and those in the couplings, need further differences.
        """
        m = self.m
        split = lambda row: (row[0], row[1 : m + 1], row[m + 1 :].reshape(m, m, *row.shape[1:]))

        def packed(variables: PyTree, length: Scalar, couplings: PyTree) -> tuple[Array, ...]:
            return jnp.hstack(variables), length, jnp.asarray(couplings, float)

        @jax.custom_jvp
        def expansion(*inputs: PyTree) -> tuple[Scalar, Array, Array]:
            return split(self._ask(self.expand, (self.width,), *packed(*inputs)))

        def rule(primals: PyTree, tangents: PyTree) -> tuple[PyTree, PyTree]:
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

    def __call__(
        self, variables: Sequence[Array], length: Scalar, couplings: Sequence[Scalar]
    ) -> Scalar:
        """V in JAX, at `variables` (φ) or (φ, T). It calls back into Python."""
        floats = lambda items: tuple(jnp.asarray(x, float) for x in items)
        return self._expansion(floats(variables), jnp.asarray(length, float), floats(couplings))[0]
