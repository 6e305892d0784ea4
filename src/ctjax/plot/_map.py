"""A map of one column of a scan over two of its parameters."""

from typing import TYPE_CHECKING, Any

import numpy as np

from .._reporting.errors import InputError, unknown_name
from .._scans.table import EXCLUDED
from ._style import COLOURS

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.collections import Collection

# The mark of an excluded point is a slanted stroke on white, so that a region of them is hatched.
_MARKS = {
    "trapped": ("#444444", "+"),
    "failed": ("#D55E00", "x"),
    "excluded": ("#888888", (2, 0, -45)),
}
_NO_VALUE = "#DDDDDD"


def _numeric(table: "pd.DataFrame", name: str) -> np.ndarray:
    if table[name].dtype.kind not in "biuf":
        raise InputError(f"An axis must be a column of numbers, and {name!r} is text.")
    return table[name].to_numpy(dtype=float)


def _is_logarithmic(values: np.ndarray) -> bool:
    """Whether sorted, distinct `values` span decades, and are more even in their logarithm."""
    if len(values) < 3 or values[0] <= 0 or values[-1] < 30 * values[0]:
        return False
    even = np.linspace(0, 1, len(values))
    linear, log = (np.abs((v - v[0]) / np.ptp(v) - even).max() for v in (values, np.log(values)))
    return bool(log < linear)


def _edges(centres: np.ndarray, log: bool) -> np.ndarray:
    if log:
        return np.exp(_edges(np.log(centres), False))
    middle = (centres[1:] + centres[:-1]) / 2
    return np.concatenate([[2 * centres[0] - middle[0]], middle, [2 * centres[-1] - middle[-1]]])


def _colours(
    column: "pd.Series", ok: np.ndarray, excluded: np.ndarray, log: bool
) -> tuple[np.ndarray, dict[str, Any], list[str]]:
    """The number to colour each row by or NaN, the colour scale, and its categories if any."""
    from matplotlib import colormaps, colors

    if column.dtype.kind in "iuf":
        values = column.to_numpy(dtype=float)
        shown = ok & np.isfinite(values) & ((values > 0) | (not log))
        ends = (values[shown].min(), values[shown].max()) if shown.any() else (1, 10)
        norm = colors.LogNorm(*ends) if log else colors.Normalize(*ends)
        return np.where(shown, values, np.nan), {"cmap": "viridis", "norm": norm}, []
    if log:
        raise InputError(f"{column.name!r} is not a column of numbers, so it has no logarithm.")
    shown, codes = ~excluded | (column.name == "status"), np.full(len(column), np.nan)
    text = column.astype(str).to_numpy(dtype=str)
    names, codes[shown] = np.unique(text[shown], return_inverse=True)
    count = max(len(names), 1)
    few = count <= len(COLOURS)
    palette = COLOURS[:count] if few else colormaps["viridis"](np.linspace(0, 1, count))
    scale = {"cmap": colors.ListedColormap(palette), "norm": colors.Normalize(-0.5, count - 0.5)}
    return codes, scale, [name or "none" for name in names]


def scan_map(
    table: "pd.DataFrame",
    x: str,
    y: str,
    column: str,
    ax: "Axes | None" = None,
    log: bool = False,
) -> "Axes":
    """Draw `column` of a scan over the plane of `x` and `y`, and return the axes.

    A grid is drawn as cells and any other sample as dots. Trapped and failed points are marked,
    those that `keep` has excluded are hatched on white, and others with no value are grey. A column
    of text, such as `"pattern"`, gets a colour for each value. An axis is logarithmic if its points
    are. Rows that share a place raise `CtjaxError`, since one would hide the others.

    Args:
        table: The result of `scan` or `load_scan`.
        x: The column on the horizontal axis.
        y: The column on the vertical axis.
        column: The column that gives the colour.
        ax: The axes to draw on. By default, those of a new figure.
        log: Whether the colours are logarithmic.

    Example:
        >>> table = ctjax.grid({"m_s": [90, 100], "lam_hs": [0.7, 0.8]})
        >>> table["T_nuc"] = [80.0, 60.0, 90.0, 75.0]
        >>> ctjax.plot.scan_map(table, "m_s", "lam_hs", "T_nuc").get_xlabel()
        'm_s'
    """
    import matplotlib.pyplot as plt

    for name in (x, y, column):
        if name not in table:
            raise unknown_name("column", name, table.columns)
    table = table[np.isfinite(_numeric(table, x)) & np.isfinite(_numeric(table, y))]
    if table.empty:
        raise InputError(f"No row has a finite {x!r} and {y!r}, so there is nothing to draw.")
    if table.duplicated([x, y]).any():
        raise InputError(
            f"Several rows have the same {x!r} and {y!r}. Select one slice of the other "
            "parameters first, as in table[table.lam_s == 1.0]."
        )
    xs, ys = _numeric(table, x), _numeric(table, y)
    ok = np.asarray(table.get("ok", np.ones(len(table))), dtype=bool)
    trapped = np.asarray(table.get("trapped", np.zeros(len(table))), dtype=bool)
    excluded = np.asarray(table.get("status", np.full(len(table), "")) == EXCLUDED, dtype=bool)
    values, scale, categories = _colours(table[column], ok, excluded, log)

    if ax is None:
        _, ax = plt.subplots(layout="constrained")
    (grid_x, i), (grid_y, j) = (np.unique(v, return_inverse=True) for v in (xs, ys))
    log_x, log_y = _is_logarithmic(grid_x), _is_logarithmic(grid_y)
    size = float(np.clip(20_000 / len(table), 1, 36))
    coloured = ~np.isnan(values)
    blank = ~coloured & ~excluded
    drawn: Collection
    # An unfinished grid is still a grid.
    if min(len(grid_x), len(grid_y)) > 1 and len(grid_x) * len(grid_y) < 2 * len(table):
        cells, backdrop = np.full((2, len(grid_y), len(grid_x)), np.nan)
        cells[j, i], backdrop[j[blank], i[blank]] = values, 0.0
        edges = _edges(grid_x, log_x), _edges(grid_y, log_y)
        grey = plt.matplotlib.colors.ListedColormap([_NO_VALUE])
        ax.pcolormesh(*edges, backdrop, cmap=grey, vmin=0, vmax=1, rasterized=True)
        drawn = ax.pcolormesh(*edges, cells, rasterized=True, **scale)
    else:
        ax.scatter(xs[blank], ys[blank], s=size, color=_NO_VALUE, linewidths=0)
        drawn = ax.scatter(
            xs[coloured], ys[coloured], size, values[coloured], linewidths=0, **scale
        )

    handles = []
    marked = {"trapped": trapped & ok, "failed": ~ok & ~excluded, "excluded": excluded}
    for label, (colour, marker) in _MARKS.items():
        if (where := marked[label]).any():
            style: dict[str, Any] = {"color": colour, "marker": marker, "label": label}
            ax.scatter(xs[where], ys[where], s=size, linewidths=0.8, **style)
            handles.append(plt.Line2D([], [], linestyle="", **style))
    if (blank & ok & ~trapped).any():
        label = "no positive value" if log else "no value"
        handles += ax.plot([], [], linestyle="", marker="s", color=_NO_VALUE, label=label)
    if handles:
        ax.legend(
            handles=handles, loc="lower left", bbox_to_anchor=(0, 1), ncols=4, frameon=False,
            handlelength=1, handletextpad=0.4, columnspacing=1, borderpad=0.2,
        )  # fmt: skip
    if coloured.any():
        bar = ax.figure.colorbar(drawn, ax=ax, label=column)
        if categories:
            bar.set_ticks(range(len(categories)), labels=categories)
    ax.set(xlabel=x, ylabel=y)
    if log_x:
        ax.set_xscale("log")
    if log_y:
        ax.set_yscale("log")
    return ax
