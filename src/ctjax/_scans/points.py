"""The points of a scan: grids, Sobol samples, and the checks that any set of points passes.

A point is one set of values of the scanned parameters. Inside a scan the points are `Columns`, a
dict with one array for each name. A label is a column of text that is only carried along.
"""

import math
import operator
import os
import warnings
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from jaxtyping import ArrayLike

from .._reporting.errors import InputError, unknown_name

if TYPE_CHECKING:
    import pandas as pd

Columns: TypeAlias = dict[str, np.ndarray]  # floats for a parameter, and objects for a label
Point: TypeAlias = dict[str, float]  # the scanned parameters of one row
Params: TypeAlias = Mapping[str, Any]  # numbers or arrays by name
FilePath: TypeAlias = str | os.PathLike[str]

# The finished table is held in memory, at about a kilobyte a row.
MAX_POINTS = 10_000_000


def check_size(*lengths: int) -> None:
    """Refuse a product of axes that is too large, before any of it is allocated."""
    size = math.prod(lengths)
    if size > MAX_POINTS:
        shape = " x ".join(f"{n:,}" for n in lengths) + " = " if len(lengths) > 1 else ""
        raise InputError(
            f"{shape}{size:,} points are too many: one scan takes at most {MAX_POINTS:,}. "
            "Use fewer values, a Sobol sample, or several scans."
        )


def take(columns: Columns, index: np.ndarray | slice) -> Columns:
    """Some of the points."""
    return {name: column[index] for name, column in columns.items()}


def split_points(columns: Columns) -> list[Point]:
    """A dict for each point."""
    return [dict(zip(columns, map(float, values))) for values in zip(*columns.values())]


def as_names(names: str | Iterable[str]) -> list[str]:
    """A list of names, where a lone string is one name."""
    return [names] if isinstance(names, str) else list(names)


def unknown_column(name: object, known: Iterable[str], where: str = "") -> InputError:
    """The error for a column that is neither a parameter nor a declared label."""
    return InputError(
        f"{where}{unknown_name('parameter', name, known)} To carry the column along as text, "
        "name it in `labels` (--label on the command line)."
    )


def _length(name: str, values: Any) -> int:
    if isinstance(values, str | bytes | Mapping | set) or getattr(values, "ndim", 1) != 1:
        raise InputError(f"{name!r} must be a one-dimensional sequence of values.")
    try:
        return len(values)
    except TypeError:
        raise InputError(f"{name!r} must be a sequence of values, not {values!r}.") from None


def _numbers(name: str, values: object) -> np.ndarray:
    try:
        given = np.asarray(values)
        if np.iscomplexobj(given.tolist() if given.dtype == object else given):
            raise TypeError("they are complex")
        column = np.array(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"The values of {name!r} must be real numbers: {error}.") from None
    if column.ndim != 1:
        raise InputError(f"{name!r} must be one-dimensional, but has shape {column.shape}.")
    return column


def _text(values: Iterable[object]) -> np.ndarray:
    import pandas as pd

    return np.array(["" if pd.isna(v) is True else str(v) for v in values], dtype=object)


def as_columns(
    points: "Mapping[str, Any] | pd.DataFrame", parameters: Iterable[str], labels: Iterable[str]
) -> Columns:
    """Check `points`, and return float columns for parameters and text columns for labels."""
    if not hasattr(points, "keys"):
        raise InputError(
            "`points` must be a dict of columns, a DataFrame or the path of a file, "
            f"not a {type(points).__name__}."
        )
    names, parameters, labels = list(points.keys()), list(parameters), list(labels)
    for label in labels:
        if label not in names:
            raise unknown_name("label column", label, names)
        if label in parameters:
            raise InputError(f"{label!r} is a parameter of the model, so it cannot be a label.")
    for name in names:
        if names.count(name) > 1:
            raise InputError(f"The column {name!r} appears twice.")
        if name not in parameters and name not in labels:
            raise unknown_column(name, parameters)
    if len(names) == len(labels):
        raise InputError(f"The points set no parameter. The model has: {', '.join(parameters)}.")
    lengths = {name: _length(name, points[name]) for name in names}
    if len(set(lengths.values())) > 1:
        raise InputError(
            f"The columns differ in length: {lengths}. For every combination, use `ctjax.grid`."
        )
    if not lengths[names[0]]:
        raise InputError("There are no points to scan: the columns are empty.")
    check_size(lengths[names[0]])
    return {n: _text(points[n]) if n in labels else _numbers(n, points[n]) for n in names}


def grid(axes: Mapping[str, ArrayLike | Iterable[float]]) -> "pd.DataFrame":
    """Every combination of the values in `axes`, a row each. The last axis varies fastest.

    A grid of more than ten million points raises `CtjaxError`, with its size.

    Example:
        >>> ctjax.grid({"m_s": [90, 100], "lam_hs": [0.7, 0.8]})
             m_s  lam_hs
        0   90.0     0.7
        1   90.0     0.8
        2  100.0     0.7
        3  100.0     0.8
    """
    import pandas as pd

    if not isinstance(axes, Mapping) or not axes:
        raise InputError("`grid` takes a dict of axes, such as {'m_s': [90, 100]}.")
    lengths = {name: _length(name, values) for name, values in axes.items()}
    for name, length in lengths.items():
        if not length:
            raise InputError(f"The axis {name!r} has no values.")
    check_size(*lengths.values())
    mesh = np.meshgrid(*(_numbers(name, values) for name, values in axes.items()), indexing="ij")
    return pd.DataFrame({name: values.ravel() for name, values in zip(axes, mesh)})


def sobol(
    bounds: Mapping[str, tuple[float, float]],
    n: int,
    *,
    log: str | Iterable[str] = (),
    seed: int = 0,
) -> "pd.DataFrame":
    """`n` points of a scrambled Sobol sequence inside `bounds`, a `(low, high)` for each name.

    Names in `log` are spread evenly in their logarithm. The same `seed` gives the same points,
    and a longer sample starts with the shorter one. A power of two covers the box most evenly.

    Example:
        >>> points = ctjax.sobol({"m_s": (60, 140), "lam_s": (0.01, 1)}, 64, log="lam_s")
        >>> int((points.m_s < 100).sum()), int((points.lam_s < 0.1).sum())
        (32, 32)
    """
    import pandas as pd
    from scipy.stats import qmc

    if not isinstance(bounds, Mapping) or not bounds:
        raise InputError("`sobol` takes a dict of bounds, such as {'m_s': (60, 140)}.")
    for what, value, least in (("number of points", n, 1), ("seed", seed, 0)):
        if not hasattr(value, "__index__") or value < least:
            raise InputError(f"The {what} must be an integer of at least {least}, not {value!r}.")
    check_size(operator.index(n))
    log = as_names(log)
    for name in log:
        if name not in bounds:
            raise unknown_name("name in `log`", name, bounds)
    ends = {name: _numbers(name, pair) for name, pair in bounds.items()}
    for name, pair in ends.items():
        if len(pair) != 2 or not np.isfinite(pair).all() or pair[0] >= pair[1]:
            raise InputError(f"The bounds of {name!r} must be finite (low, high), not {pair}.")
        if name in log and pair[0] <= 0:
            raise InputError(f"{name!r} is logarithmic, so its bounds must be positive: {pair}.")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="The balance properties")
        unit = qmc.Sobol(len(ends), seed=seed).random(n)
    return pd.DataFrame(
        {
            name: low * (high / low) ** u if name in log else low + (high - low) * u
            for (name, (low, high)), u in zip(ends.items(), unit.T)
        }
    )
