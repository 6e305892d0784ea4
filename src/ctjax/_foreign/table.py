"""`from_table`: a potential on a grid, as a tensor product of quintic splines."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float

from .._arrays import Array
from .._compilation.staging import Snapshot
from .._compilation.tape import sealed
from .._numerics.interpolation import cell_of, rows
from .._potential.model import Adapter, Settings
from .._reporting.errors import InputError

# Quintics have the four derivatives that the gradient of β/H needs. Cubics estimate their error.
_DEGREE, _ROUGH_DEGREE = 5, 3
_MOST_AXES = 4
# The spline holds this share of a cell past each end, since a vacuum may lie on the very edge.
_MARGIN = 0.5


def _pieces(knots: np.ndarray, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """The edges of the cells, and in each the powers of the B-splines that are not zero there."""
    from scipy.interpolate import BSpline

    edges, size = knots[degree : len(knots) - degree], degree + 1
    t = (np.arange(size) + 0.5) / size
    x = edges[:-1, None] + np.diff(edges)[:, None] * t
    values = BSpline.design_matrix(x.ravel(), knots, degree).data.reshape(-1, size, size)
    return edges, np.linalg.solve(np.vander(t), values)


def _interpolant(axes: Sequence[np.ndarray], values: np.ndarray, highest: int) -> Any:
    from scipy.interpolate import make_interp_spline

    level, pieces = float(np.median(values)), []
    coefficients = values - level
    for i, axis in enumerate(axes):
        degree = highest if len(axis) > highest else min(len(axis) - 1, highest - 2)
        spline = make_interp_spline(axis, np.moveaxis(coefficients, i, 0), degree)
        coefficients = np.moveaxis(spline.c, 0, i)
        pieces.append(_pieces(spline.t, degree))
    sizes = tuple(powers.shape[-1] for _, powers in pieces)
    low, high = (
        np.array([a[i] + _MARGIN * (a[i] - a[j]) for a in axes]) for i, j in ((0, 1), (-1, -2))
    )

    @sealed
    def table(x: Float[Array, " axes"]) -> Float[Array, ""]:
        cells = [cell_of(jax.lax.stop_gradient(x[i]), pieces[i][0]) for i in range(len(axes))]
        block = jax.lax.dynamic_slice(coefficients, cells, sizes)
        centre = block[tuple(size // 2 for size in sizes)]
        block = block - centre  # The weights add up to one only to rounding.
        for i, (cell, (edges, powers)) in enumerate(zip(cells, pieces)):
            t = (x[i] - rows(edges, cell)) / rows(np.diff(edges), cell)
            weights = functools.reduce(lambda w, row, t=t: w * t + row, rows(powers, cell))  # type: ignore[misc]
            block = jnp.sum(block * weights.reshape(-1, *(1,) * (block.ndim - 1)), axis=0)
        return (block + centre + level) * jnp.where(jnp.all((x >= low) & (x <= high)), 1.0, np.nan)

    def V(phi: Any, *rest: Any) -> Float[Array, ""]:
        phi = jnp.atleast_1d(jnp.asarray(phi, float))
        if len(phi) == len(axes):
            return table(phi)
        if len(phi) + 1 != len(axes) or not rest or np.shape(rest[0]):
            raise InputError(
                f"The table has {len(axes)} axes, but is called with {len(phi)} field(s). It needs "
                "an axis for each field, and may have one more for T, the next argument."
            )
        return table(jnp.append(phi, rest[0]))

    return Snapshot(V)


class Table(Adapter):
    """The result of `from_table`."""

    __name__ = "table"

    def __init__(self, axes: Sequence[np.ndarray], values: np.ndarray) -> None:
        self.axes, self.values = axes, values
        self._smooth = _interpolant(axes, values, _DEGREE)

    def __reduce__(self) -> Any:
        return Table, (self.axes, self.values)

    @functools.cached_property
    def rough(self) -> Callable[..., Any]:  # type: ignore[override]
        return _interpolant(self.axes, self.values, _ROUGH_DEGREE)

    def settings(self, params: Mapping[str, Any]) -> Settings:
        return Settings(max(float(self.axes[-1][0]), 0.0), float(self.axes[-1][-1]), None)

    def prepared(self, shapes: Any, args: Any, length: Any) -> tuple[Any, Any]:
        if len(shapes) > 1 and shapes[0] == (len(self.axes),):
            raise InputError("A table in a `Model` needs T as its last axis, after the fields.")
        return self._smooth, args

    def __call__(self, phi: Any, *args: Any) -> Float[Array, ""]:
        return self._smooth(phi, *args)


def _as_floats(given: Any, name: str) -> np.ndarray:
    try:
        if np.iscomplexobj(given):
            raise TypeError("it is complex")
        array = np.array(given, float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of real numbers: {error}.") from None
    for place in np.argwhere(~np.isfinite(array))[:1]:
        index = ", ".join(map(str, place))
        raise InputError(f"{name}[{index}] is {array[tuple(place)]}: a table must be finite.")
    return array


def from_table(axes: Sequence[ArrayLike], values: ArrayLike) -> Callable[..., Any]:
    """A smooth potential from its values on a grid: `V(phi)`, or `V(phi, T, params)`.

    A solve that needs it past the grid has the status `outside_table`. The `error` of a bounce
    includes that of the interpolation. In a `Model`, the range of T gives `T_min` and `T_max`.

    Args:
        axes: The grid's points along each of one to three fields, and then along T if `values`
            depend on it. They may be uneven and in any order, and need four points each.
        values: V, with an axis for each of `axes`, as from `np.meshgrid(..., indexing="ij")`.

    Example:
        >>> x = np.linspace(-0.3, 1.3, 40)
        >>> V = ctjax.from_table([x], 0.3 * x**2 - x**3 + 0.6 * x**4)
        >>> print(f"{ctjax.find_bounce(V, false_vacuum=[0], true_vacuum=[1], dim=3).action:.4f}")
        7.4869
    """
    values = _as_floats(values, "values")
    if not isinstance(axes, Sequence | np.ndarray) or not len(axes):
        raise InputError("`axes` must list the grid's points along each field, and then along T.")
    given = [axes] if np.ndim(axes[0]) == 0 else axes
    lines = [_as_floats(axis, f"axes[{i}]") for i, axis in enumerate(given)]
    if len(lines) > _MOST_AXES or any(line.ndim != 1 for line in lines):
        raise InputError("`axes` must be one to four flat arrays: up to three fields, and T.")
    if values.shape != (shape := tuple(map(len, lines))):
        raise InputError(
            f"`values` has shape {values.shape}, but the axes have the lengths {shape}. Give "
            '`np.meshgrid` the option `indexing="ij"`.'
        )
    for i, line in enumerate(lines):
        lines[i], first, back = np.unique(line, return_index=True, return_inverse=True)
        if len(first) <= _ROUGH_DEGREE:
            raise InputError(f"axes[{i}] has {len(first)} distinct points, and needs four or more.")
        ordered = np.take(values, first, i)
        differs = np.moveaxis(np.take(ordered, back, i) != values, i, 0).reshape(len(line), -1)
        for repeat in line[np.any(differs, axis=1)][:1]:
            raise InputError(f"axes[{i}] has the point {repeat:.8g} twice, with different values.")
        values = ordered
    return Table(lines, values)
