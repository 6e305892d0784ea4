"""`from_table`: a potential on a grid, as a tensor product of quintic splines.

The error of the interpolation is estimated by splines of two other degrees. One would not do: the
distance between two degrees is a single derivative of V, which may vanish by chance.

A tensor product is a spline along each axis in turn. SciPy finds its coefficients once, in the
basis of B-splines, of which only degree + 1 are not zero in any *cell*, the interval between two
knots. JAX then evaluates it, so that the solvers get its exact derivatives.
"""

import functools
import hashlib
import math
from collections.abc import Callable, Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float, PyTree

from .._arrays import Array, Scalar
from .._compilation.staging import Snapshot
from .._compilation.tape import sealed
from .._numerics.interpolation import cell_of, rows
from .._potential.model import Adapter, Settings
from .._reporting.errors import InputError

# By the points on an axis: the degree of its spline, and the two that estimate the error. Quintics
# have the four derivatives that the gradient of β/H needs.
_DEGREES = {4: (3, 2, 1), 5: (3, 4, 2), 6: (5, 4, 3)}
_MOST_AXES = 4
# A solve holds about ten copies of the values, and a hundred numbers for each point of an axis.
_MOST_VALUES, _LONGEST_AXIS = 30_000_000, 1_000_000
# The spline holds this share of a cell past each end, since a vacuum may lie on the very edge.
_MARGIN = 0.5


def _knots(axis: np.ndarray, degree: int) -> np.ndarray:
    """The knots of a spline through the points of an axis, with "not-a-knot" ends.

    They are the points for an odd degree and their midpoints for an even one, without those nearest
    to each end. So no derivative has to be given at the ends.
    """
    inner = axis if degree % 2 else (axis[1:] + axis[:-1]) / 2
    left_out = (degree + 1) // 2
    return np.r_[[axis[0]] * (degree + 1), inner[left_out:-left_out], [axis[-1]] * (degree + 1)]


def _pieces(knots: np.ndarray, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the edges of the cells, and the B-splines in each cell as polynomials.

    Their coefficients have the axes (cell, power, B-spline). The highest power comes first, and the
    variable runs from 0 to 1 across the cell.
    """
    from scipy.interpolate import BSpline

    edges, size = knots[degree : len(knots) - degree], degree + 1
    t = (np.arange(size) + 0.5) / size
    x = edges[:-1, None] + np.diff(edges)[:, None] * t
    values = BSpline.design_matrix(x.ravel(), knots, degree).data.reshape(-1, size, size)
    return edges, np.linalg.solve(np.vander(t), values)


def _interpolant(axes: Sequence[np.ndarray], values: np.ndarray, choice: int) -> Snapshot:
    """Build the spline as a JAX function, which is NaN beyond the grid and its margin.

    `choice` is 0 for the spline that is used, and 1 or 2 for those that estimate its error.
    """
    from scipy.interpolate import make_interp_spline

    level, pieces = float(np.median(values)), []
    coefficients = values - level
    for i, axis in enumerate(axes):
        degree = _DEGREES[min(len(axis), max(_DEGREES))][choice]
        spline = make_interp_spline(
            axis, np.moveaxis(coefficients, i, 0), degree, _knots(axis, degree)
        )
        coefficients = np.moveaxis(spline.c, 0, i)
        pieces.append(_pieces(spline.t, degree))
    sizes = tuple(powers.shape[-1] for _, powers in pieces)
    low, high = (
        np.array([a[i] + _MARGIN * (a[i] - a[j]) for a in axes]) for i, j in ((0, 1), (-1, -2))
    )

    @sealed
    def table(x: Float[Array, " axes"]) -> Scalar:
        cells = [cell_of(jax.lax.stop_gradient(x[i]), pieces[i][0]) for i in range(len(axes))]
        block = jax.lax.dynamic_slice(coefficients, cells, sizes)
        centre = block[tuple(size // 2 for size in sizes)]
        block = block - centre  # The weights add up to one only to rounding.
        for i, (cell, (edges, powers)) in enumerate(zip(cells, pieces)):
            t = (x[i] - rows(edges, cell)) / rows(np.diff(edges), cell)
            weights = functools.reduce(lambda w, row, t=t: w * t + row, rows(powers, cell))  # type: ignore[misc]
            block = jnp.sum(block * weights.reshape(-1, *(1,) * (block.ndim - 1)), axis=0)
        return (block + centre + level) * jnp.where(jnp.all((x >= low) & (x <= high)), 1.0, np.nan)

    def V(phi: Float[Array, " n"], *rest: PyTree) -> Scalar:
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
        self._smooth = _interpolant(axes, values, 0)

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return Table, (self.axes, self.values)

    @functools.cached_property
    def rough(self) -> tuple[Snapshot, ...]:  # type: ignore[override]
        return tuple(_interpolant(self.axes, self.values, choice) for choice in (1, 2))

    def source_code(self) -> list[str]:
        return [hashlib.sha256(array.tobytes()).hexdigest() for array in (*self.axes, self.values)]

    def settings(self, params: Mapping[str, Scalar]) -> Settings:
        return Settings(
            T_min=max(float(self.axes[-1][0]), 0.0), T_max=float(self.axes[-1][-1]), allows=None
        )

    def prepared(
        self, shapes: Sequence[tuple[int, ...]], args: PyTree, length: Scalar
    ) -> tuple[Snapshot, PyTree]:
        if len(shapes) > 1 and shapes[0] == (len(self.axes),):
            raise InputError("A table in a `Model` needs T as its last axis, after the fields.")
        return self._smooth, args

    def __call__(self, phi: Float[Array, " n"], *args: PyTree) -> Scalar:
        return self._smooth(phi, *args)


def _count(given: object) -> int:
    """The entries of an array or of nested lists, found without copying them."""
    if isinstance(given, list | tuple | range) and len(given):
        return len(given) * _count(given[0])
    return math.prod(getattr(given, "shape", ()))


def _as_floats(given: object, name: str, most: int) -> np.ndarray:
    if (count := _count(given)) > most:
        raise InputError(
            f"{name} has {count:,} entries, and a table takes at most {most:,}. Use a coarser "
            "grid: the `error` of a bounce shows whether it is fine enough."
        )
    try:
        if np.iscomplexobj(np.asarray(given)):
            raise TypeError("it is complex")
        array = np.array(given, float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of real numbers: {error}.") from None
    for place in np.argwhere(~np.isfinite(array))[:1]:
        index = ", ".join(map(str, place))
        raise InputError(f"{name}[{index}] is {array[tuple(place)]}: a table must be finite.")
    return array


def from_table(axes: Sequence[ArrayLike], values: ArrayLike) -> Callable[..., Scalar]:
    """A smooth potential from its values on a grid: `V(phi)`, or `V(phi, T, params)`.

    A solve that needs it past the grid has the status `outside_table`. The `error` of a bounce
    includes that of the interpolation. In a `Model`, the range of T gives `T_min` and `T_max`.

    Args:
        axes: The grid's points along each of one to three fields, and then along T if `values`
            depend on it. They may be uneven and in any order, and need four points each.
        values: V, with an axis for each of `axes`, as from `np.meshgrid(..., indexing="ij")`.
            It may have 30 million entries, and an axis one million points.

    Example:
        >>> x = np.linspace(-0.3, 1.3, 40)
        >>> V = ctjax.from_table([x], 0.3 * x**2 - x**3 + 0.6 * x**4)
        >>> print(f"{ctjax.find_bounce(V, false_vacuum=[0], true_vacuum=[1], dim=3).action:.4f}")
        7.4869
    """
    values = _as_floats(values, "values", _MOST_VALUES)
    if not isinstance(axes, Sequence | np.ndarray) or not len(axes):
        raise InputError("`axes` must list the grid's points along each field, and then along T.")
    given = axes if isinstance(axes[0], Sequence) or np.ndim(axes[0]) else [axes]
    lines = [_as_floats(axis, f"axes[{i}]", _LONGEST_AXIS) for i, axis in enumerate(given)]
    if len(lines) > _MOST_AXES or any(line.ndim != 1 for line in lines):
        raise InputError("`axes` must be one to four flat arrays: up to three fields, and T.")
    if values.shape != (shape := tuple(map(len, lines))):
        raise InputError(
            f"`values` has shape {values.shape}, but the axes have the lengths {shape}. Give "
            '`np.meshgrid` the option `indexing="ij"`.'
        )
    for i, line in enumerate(lines):
        lines[i], first, back = np.unique(line, return_index=True, return_inverse=True)
        if len(first) < min(_DEGREES):
            raise InputError(f"axes[{i}] has {len(first)} distinct points, and needs four or more.")
        ordered = np.take(values, first, i)
        differs = np.moveaxis(np.take(ordered, back, i) != values, i, 0).reshape(len(line), -1)
        for repeat in line[np.any(differs, axis=1)][:1]:
            raise InputError(f"axes[{i}] has the point {repeat:.8g} twice, with different values.")
        values = ordered
    return Table(lines, values)
