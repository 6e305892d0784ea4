"""What fits and contours share: scaled coordinates, and trials that are allowed to fail.

`Space` maps the user's parameters to coordinates u of order one, so that one step length suits them
all. `Objective` evaluates the user's function and its derivatives at u, and returns them as a
`Trial`. Where the function fails, as where there is no transition, it returns None and keeps the
cause, so that the search can step back.
"""

import copy
import dataclasses
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from .._compilation.tracers import is_traced
from .._numerics.inputs import real
from .._reporting.errors import CtjaxError, InputError, unknown_name
from .._reporting.status import Code, Status

Bounds: TypeAlias = Mapping[str, tuple[float | None, float | None]]
Loss: TypeAlias = Callable[[dict[str, Any]], PyTree]  # from parameters to a number or a vector
Vector: TypeAlias = Float[np.ndarray, " parameters"]


class SearchStatus(Status):
    """A `Status` whose message says why a search stopped."""

    reason: str = eqx.field(static=True)

    @property
    def message(self) -> str:
        """The cause and a remedy."""
        return self.reason


def search_status(code: Code, reason: str) -> SearchStatus:
    """Pair a `Code` with its reason."""
    return SearchStatus(np.int32(code), reason=reason)  # type: ignore[arg-type]


def number(name: str, value: object, *, positive: bool = False) -> float:
    """`value` as a finite float."""
    if is_traced(value):
        raise InputError(f"{name} is traced, but a search cannot run under jit, vmap or grad.")
    array = np.asarray(value)
    if array.shape or array.dtype.kind not in "iuf" or not np.isfinite(array):
        raise InputError(f"{name} must be one finite number, not {value!r}.")
    if positive and array <= 0:
        raise InputError(f"{name} must be positive, not {value!r}.")
    return float(array)


def read_start(start: object) -> dict[str, float]:
    """A starting point as floats."""
    if not isinstance(start, Mapping) or not start:
        raise InputError(f"`start` must be a dict from names to numbers, not {start!r}.")
    return {name: number(f"start[{name!r}]", value) for name, value in start.items()}


class Space:
    """Coordinates u of order one: each parameter, or its logarithm, over a scale.

    The scale is the size of the start, or with `unit_box` the distance between the bounds. `low`,
    `high` and `start` are in these coordinates, and `limits` are the bounds as the user gave them.
    """

    def __init__(
        self,
        start: dict[str, float],
        bounds: Bounds | None,
        log: Iterable[str],
        *,
        unit_box: bool = False,
    ) -> None:
        bounds = {} if bounds is None else bounds
        if not isinstance(bounds, Mapping):
            raise InputError(f"`bounds` must be a dict from names to (low, high), not {bounds!r}.")
        log = [log] if isinstance(log, str) else list(log)
        for name in (*bounds, *log):
            if name not in start:
                raise unknown_name("parameter", name, start)
        self.names = tuple(start)
        self.is_log = np.array([name in log for name in start])
        self.limits = np.array(
            [_limits(name, x, bounds.get(name), name in log) for name, x in start.items()]
        ).T
        low, high, here = (self._warp(x) for x in (*self.limits, np.array([*start.values()])))
        width = high - low
        if unit_box:
            if not np.all(np.isfinite(width)):
                raise InputError("Both ends of each bound must be finite, and positive for `log`.")
            self.scale = width
        else:
            size = np.where(self.is_log, 1.0, np.abs(here))
            least = np.where(np.isfinite(width) & ~self.is_log, 1e-3 * width, 0.0)
            unknown = np.where(np.isfinite(width), width, 1.0)
            self.scale = np.where(size > 0, np.clip(size, least, width), unknown)
        self.low, self.high, self.start = low / self.scale, high / self.scale, here / self.scale

    def about(self, u: Vector) -> "Space":
        """The space that starts at u, with the sizes of the parameters there as its scale."""
        factor = np.where(self.is_log | (u == 0), 1.0, np.abs(u))
        space = copy.copy(self)
        space.scale, space.start = self.scale * factor, u / factor
        space.low, space.high = self.low / factor, self.high / factor
        return space

    def _warp(self, x: Vector) -> Vector:
        with np.errstate(divide="ignore"):
            return np.where(self.is_log, np.log(np.maximum(x, 0.0)), x)

    def clip(self, u: Vector) -> Vector:
        """The nearest point inside the bounds. A point within rounding of one is put on it."""
        return np.where(
            u < self.low + 1e-14, self.low, np.where(u > self.high - 1e-14, self.high, u)
        )

    def values(self, u: Vector) -> Vector:
        """The parameters at u; on a bound, exactly the number the user gave."""
        with np.errstate(over="ignore"):
            x = np.where(self.is_log, np.exp(u * self.scale), u * self.scale)
        low, high = self.limits
        return np.where(u <= self.low, low, np.where(u >= self.high, high, np.clip(x, low, high)))

    def columns(self, trials: Iterable["Trial"]) -> dict[str, Float[np.ndarray, " trials"]]:
        """The parameters of many trials, as one array for each name."""
        table = np.reshape([trial.params for trial in trials], (-1, len(self.names)))
        return dict(zip(self.names, table.T))


def _limits(
    name: str, start: float, bound: Sequence[float | None] | None, is_log: bool
) -> tuple[float, float]:
    bound = real(bound, f"bounds[{name!r}]")
    try:
        low, high = (None, None) if bound is None else bound
        low = -math.inf if low is None else float(low)
        high = math.inf if high is None else float(high)
    except (TypeError, ValueError):
        raise InputError(f"bounds[{name!r}] must be (low, high), not {bound!r}.") from None
    if not low < high:
        raise InputError(f"bounds[{name!r}] must have low < high, not {bound!r}.")
    if not low <= start <= high:
        raise InputError(f"The start {name} = {start:g} lies outside its bounds {bound!r}.")
    if is_log and start <= 0:
        raise InputError(f"{name} is in `log`, so it must start positive, not at {start:g}.")
    return max(low, 0.0) if is_log else low, high


@dataclasses.dataclass(frozen=True)
class Trial:
    """A function's value at u, a number or a vector, and its derivative in u."""

    u: Vector
    params: Vector  # the same point in the user's units
    value: Float[np.ndarray, "*residuals"]
    derivative: Float[np.ndarray, "*residuals parameters"]

    @property
    def loss(self) -> float:
        """The value, or for residuals the sum of their squares."""
        return float(self.value @ self.value if self.value.ndim else self.value)

    @property
    def gradient(self) -> Vector:
        """The gradient of `loss`."""
        return 2 * self.value @ self.derivative if self.value.ndim else self.derivative


class Objective:
    """A user's function of a dict, called eagerly, since it may not work under `jit`."""

    def __init__(self, function: Loss, space: Space) -> None:
        self.function, self.space = function, space
        self.evaluations = 0
        self.failures = 0
        self.error: Exception | None = None
        self.cause = ""

    def __call__(self, u: Vector) -> Trial | None:
        return self.at(self.space.clip(u))

    def rescale(self, here: Trial) -> Trial:
        """Take the sizes of the parameters at `here` as the scale, and express `here` in it."""
        old, self.space = self.space, self.space.about(here.u)
        derivative = here.derivative * (self.space.scale / old.scale)
        return dataclasses.replace(here, u=self.space.start, derivative=derivative)

    def at(self, u: Vector) -> Trial | None:
        """The trial at u, or None where there is no transition, or no finite value or gradient."""
        space, u = self.space, np.clip(u, self.space.low, self.space.high)
        x = space.values(u)
        if not np.all(np.isfinite(x)):
            self._fail("a parameter has grown beyond every number")
            return None
        self.evaluations += 1
        try:
            result, pull_back = jax.vjp(self._as_array, *(jnp.asarray(one) for one in x))
        except (CtjaxError, IndexError) as error:
            self._fail(f"it raised {type(error).__name__}: {error}", error)
            return None
        value = np.asarray(result)
        if value.ndim > 1 or not value.size:
            raise InputError(f"Expected a number or a vector, but got the shape {value.shape}.")
        if not np.all(np.isfinite(value)):
            self._fail(f"its value is {value}")
            return None
        rows = np.array([pull_back(row.reshape(value.shape)) for row in np.eye(value.size)])
        if not np.all(np.isfinite(rows)):
            self._fail("its gradient is not finite")
            return None
        rows *= space.scale * np.where(space.is_log, x, 1.0)
        return Trial(u=u, params=x, value=value, derivative=rows.reshape(*value.shape, -1))

    def _as_array(self, *x: jax.Array) -> jax.Array:
        value = self.function(dict(zip(self.space.names, x)))
        if any(map(np.iscomplexobj, jax.tree.leaves(value))):
            raise InputError("The function's value must be real, not complex. Take its `abs`.")
        try:
            return jnp.asarray(value, jnp.float64)
        except (TypeError, ValueError):
            raise TypeError(f"Expected a number or a vector, but got {value!r}.") from None

    def _fail(self, cause: str, error: Exception | None = None) -> None:
        self.failures += 1
        self.cause, self.error = cause.rstrip("."), error
