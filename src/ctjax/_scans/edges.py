"""Where an adaptive scan adds points: around the edge at which an answer changes.

The points are triangulated in a unit box. A side whose ends disagree holds a crossing, and gets a
point where Newton's method expects that, until two points bracket it within the tolerance.
Crossings are kept as far apart as the edge's curvature allows.

The edge is the curve or surface on which a column equals a level, or on which nucleation ends. The
unit box is the range of the scanned parameters, each scaled to [0, 1]. A side joins two
neighbouring points, and a crossing is where the edge cuts it. `adaptive.py` scans the new points,
and each such round is a generation.
"""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float, Int

from .points import Columns
from .table import gradient_name, input_names

if TYPE_CHECKING:
    import pandas as pd

MOST_AXES = 4  # Beyond them, a triangulation takes longer than the physics.
_WIDEST = 0.05  # the spacing of crossings on a straight edge, as a share of the box
_BISECT_EVERY = 3  # generations, so that a jump in the answer cannot hold Newton's method


@dataclasses.dataclass(frozen=True)
class Refinement:
    """The edge that is wanted: where `column` equals `level`, or for None where nucleation ends."""

    column: str | None
    level: float | None
    tolerance: float  # as a share of each range
    log: list[str]
    axes: list[str]  # the scanned parameters


class Edge:
    """The edge as far as a table shows it.

    The table's first `given` rows span the box, and its first columns are the user's `inputs`.

    Attributes:
        rows: The rows of the table that have a place in the box. Other indices count these.
        x: Their places in the unit box.
        miss, slopes: There, a function that vanishes on the edge, and its gradient.
        sides: The pairs of neighbours between which the edge passes.
        tight: Those of them that are within the tolerance of each other.
    """

    def __init__(
        self, table: "pd.DataFrame", inputs: Sequence[str], given: int, refine: Refinement
    ) -> None:
        self.tolerance, self.names = refine.tolerance, refine.axes
        self.is_log = np.isin(self.names, refine.log)
        values = table.iloc[:, [inputs.index(name) for name in self.names]].to_numpy(float)
        with np.errstate(all="ignore"):
            places = np.where(self.is_log, np.log(values), values)
        self.rows = np.flatnonzero(np.isfinite(places).all(axis=1))
        box = places[self.rows[self.rows < given]]
        self.low, self.span = box.min(axis=0), np.ptp(box, axis=0)
        self.axes = self.span > 0
        self.x = ((places - self.low)[:, self.axes] / self.span[self.axes])[self.rows]
        side, miss, slopes = _level_set(table, refine)
        slopes = (slopes * np.where(self.is_log, values, 1.0) * self.span)[:, self.axes]
        self.miss, self.slopes = miss[self.rows], slopes[self.rows]
        sides = _neighbours(self.x)
        self.sides = sides[np.prod(side[self.rows][sides], axis=1) < 0]
        self.lengths = np.linalg.norm(np.diff(self.x[self.sides], axis=1)[:, 0], axis=1)
        self.tight = self.sides[self.lengths <= self.tolerance]

    def _spacings(self, crossings: Float[np.ndarray, "k axes"]) -> Float[np.ndarray, " k"]:
        """How far to keep from each crossing, for straight lines to follow the edge.

        A chord of length L misses an arc of radius R by L²/8R, so L = √(tolerance R) is safe.
        """
        from scipy.spatial import KDTree

        unknown = np.sqrt(self.tolerance) / 2  # enough for a radius of an eighth of the box
        if len(crossings) < 2 or self.x.shape[1] == 1:
            return np.full(len(crossings), unknown if self.x.shape[1] > 1 else self.tolerance)
        distances, nearest = KDTree(crossings).query(crossings, k=min(3, len(crossings)))
        with np.errstate(all="ignore"):
            ends = self.slopes[self.tight]
            normals = np.where(np.isfinite(ends[:, 0]), ends[:, 0], ends[:, 1])
            normals /= np.linalg.norm(normals, axis=1, keepdims=True)
            turns = np.linalg.norm(normals[nearest[:, 1:]] - normals[:, None], axis=-1)
            spacings = np.sqrt(self.tolerance * np.min(distances[:, 1:] / turns, axis=1))
        return np.clip(np.where(np.isnan(spacings), unknown, spacings), 4 * self.tolerance, _WIDEST)

    def _guesses(self, bisect: bool) -> Float[np.ndarray, "sides axes"]:
        """A point on each side: a little past where the nearer end's tangent finds the level."""
        starts, ends = self.x[self.sides], self.x[self.sides[:, ::-1]]
        miss, other = self.miss[self.sides], self.miss[self.sides[:, ::-1]]
        with np.errstate(all="ignore"):
            slope = np.sum(self.slopes[self.sides] * (ends - starts), axis=-1)
            shares = -miss / np.where(np.isfinite(slope), slope, other - miss)
        shares = np.where((shares >= 0) & (shares < 1) & (not bisect), shares, np.inf)
        end, index = np.argmin(shares, axis=1), np.arange(len(shares))
        share, step = shares[index, end], self.tolerance / self.lengths
        # Aim just past the level, so that the new point and the nearer end bracket it tightly.
        share = np.where(share < 0.8 * step, 0.95 * step, share + 0.3 * step)
        share = np.where((share < 1 - 0.3 * step) & (step < 0.5), share, 0.5)
        return starts[index, end] + share[:, None] * (ends - starts)[index, end]

    def next_points(self, generation: int) -> Columns:
        """The points to add. There are none once the edge is known."""
        taken = self.x[self.tight].mean(axis=1)
        spacings, guesses = self._spacings(taken), self._guesses(generation % _BISECT_EVERY == 0)
        known = len(taken)
        for i in np.argsort(self.lengths, kind="stable"):
            distances = np.linalg.norm(taken - guesses[i], axis=1)
            if self.lengths[i] > self.tolerance and np.all(distances > spacings):
                spacing = spacings[np.argmin(distances)] if len(taken) else _WIDEST
                taken, spacings = np.vstack([taken, guesses[i]]), np.append(spacings, spacing)
        places = np.tile(self.low, (len(taken) - known, 1))
        places[:, self.axes] += taken[known:] * self.span[self.axes]
        places[:, self.is_log] = np.exp(places[:, self.is_log])
        return dict(zip(self.names, places.T.copy()))


def _level_set(
    table: "pd.DataFrame", refine: Refinement
) -> tuple[Int[np.ndarray, " rows"], Float[np.ndarray, " rows"], Float[np.ndarray, "rows axes"]]:
    """For each row: its side of the edge, a function that is zero on the edge, and its gradient.

    The side is ±1, or 0 for a row that has no answer.
    """
    column = refine.column or "beta_over_H"
    values, unknown = table[column].to_numpy(float), np.full(len(table), np.nan)
    slopes = np.column_stack([table.get(gradient_name(column, n), unknown) for n in refine.axes])
    if refine.column is None:
        # Nucleation ends where the least S₃/T meets the criterion, and β/H falls as a square root.
        side, values = np.where(table["trapped"], -1, 1), np.where(table["trapped"], np.nan, values)
        return side * table["ok"].to_numpy(), values**2, 2 * values[:, None] * slopes
    miss = np.where(table["ok"], values - refine.level, np.nan)
    return np.where(miss > 0, 1, -1) * np.isfinite(miss), miss, slopes


def _neighbours(x: Float[np.ndarray, "rows axes"]) -> Int[np.ndarray, "sides 2"]:
    """The pairs of points that a side of the triangulation joins."""
    from scipy.spatial import Delaunay

    if x.shape[1] == 1:
        order = np.argsort(x[:, 0], kind="stable")
        return np.column_stack([order[:-1], order[1:]])
    cells = np.sort(Delaunay(x, qhull_options="QJ").simplices, axis=1)
    # Points in a line, as on the box's faces, leave flat cells, whose sides skip points.
    spokes = x[cells[:, 1:]] - x[cells[:, :1]]
    cells = cells[abs(np.linalg.det(spokes)) > 1e-9 * np.linalg.norm(spokes, axis=2).prod(axis=1)]
    sides = cells[:, list(itertools.combinations(range(cells.shape[1]), 2))]
    return np.unique(sides.reshape(-1, 2), axis=0)


def join_generations(
    tables: Sequence["pd.DataFrame"], inputs: Sequence[str], refine: Refinement
) -> "pd.DataFrame":
    """One table, with the `generation` of each point and whether it is `on_edge`."""
    import pandas as pd

    table = pd.concat(tables, ignore_index=True)
    on_edge = np.zeros(len(table), bool)
    if len(tables[0]) >= 2 ** len(refine.axes):
        edge = Edge(table, inputs, len(tables[0]), refine)
        on_edge[edge.rows[edge.tight]] = True
    results = list(table.columns[len(inputs) :])
    table.columns = [*input_names(inputs, [*results, "generation", "on_edge"]), *results]
    generation = np.repeat(np.arange(len(tables)), [len(one) for one in tables])
    return table.assign(generation=generation, on_edge=on_edge)
