"""Look for wells along straight lines through field space.

Descents from scattered points find the minima that have wide basins. One that lies between others
can slip through. So the force is also read at close points from the hot minimum to each vacuum, and
a descent starts wherever it turns from pushing on to pushing back.

This is one source of starting points for the search in `survey.py`. A descent is a numerical
minimisation. The `Frame` (`frame.py`) gives the hot minimum as its `centre`, with axes and a
typical size along each. The `Group` (`symmetries.py`) holds the symmetries.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._compilation.function import Function
from .frame import Frame
from .landscape import Point, Points, Rows
from .minima import expand_all
from .symmetries import Group

_SHARES = np.arange(1, 17) / 12.5  # of the way to a vacuum; none is a simple fraction
_RUNG, _MOST_RUNGS = 1.25, 64  # the ratio of neighbouring distances on a line with no known end
_LEAST_REACH = 40.0  # in the frame's sizes, which is as far as the scattered points go


class Lines(NamedTuple):
    """The points of some lines, one line after another."""

    points: Points
    steps: Points  # to each point from the one before it
    follows: np.ndarray  # whether a point is on the same line as the one before it


def _segment(start: Point, vacuum: Point) -> Points:
    return start + _SHARES[:, None] * (vacuum - start)


def _is_pinned(frame: Frame, group: Group) -> bool:
    """Whether the hot minimum is the one point that all the symmetries keep."""
    is_central = math.dist(frame.centre, group.centre) < 1e-3 * frame.scales.large
    return bool(is_central and abs(group.matrices.sum(axis=0)).max() < 1e-6)


def lines_through(frame: Frame, group: Group, vacua: Points, is_cut_off: bool) -> Lines:
    """The lines to search. `is_cut_off` says that the user stopped the heating at some `T_max`.

    The frame then knows only how far the vacuum has moved by that temperature, which may be a
    small part of its vev. Unless symmetries pin the hot minimum down, the search therefore also
    runs far out along each axis, and from the origin of the coordinates to each vacuum.
    """
    starts, ladders = [frame.centre], []
    if is_cut_off and not _is_pinned(frame, group):
        starts.append(0 * frame.centre)
        for axis, size in zip(frame.axes.T, frame.sizes):
            reach = max(_LEAST_REACH, 3 * float(abs(vacua @ axis).max()) / size)
            count = min(math.ceil(math.log(reach, _RUNG)), _MOST_RUNGS)
            steps = np.geomspace(1, reach, count)[:, None] * size * axis
            ladders += [frame.centre + steps, frame.centre - steps]
    segments = [_segment(start, end) for start in starts for end in vacua if any(end != start)]
    points = np.concatenate([np.zeros((0, len(frame.centre))), *segments, *ladders])
    follows = np.array([i > 0 for line in segments + ladders for i in range(len(line))], bool)
    steps, firsts = np.diff(points, axis=0, prepend=points[:1]), np.flatnonzero(~follows)
    steps[firsts] = steps[firsts + 1]
    return Lines(points=points, steps=steps, follows=follows)


def wells_on(V: Function, lines: Lines, temperatures: Sequence[float]) -> tuple[Rows, np.ndarray]:
    """Rows (φ, T) near the minima of V along the lines, and how far each may be from its own."""
    points, steps = lines.points, lines.steps
    if not len(points):
        return np.zeros((0, points.shape[1] + 1)), np.zeros(0)
    rows = np.empty((len(temperatures), len(points), points.shape[1] + 1))
    rows[..., :-1], rows[..., -1] = points, np.array(temperatures)[:, None]
    gradients, hessians = expand_all(V, rows.reshape(-1, rows.shape[-1]))
    gradients, hessians = gradients.reshape(rows.shape), hessians.reshape(*rows.shape, -1)
    with np.errstate(all="ignore"):
        slopes = np.einsum("tki,ki->tk", gradients[..., :-1], steps)
        curvatures = np.einsum("tkij,ki,kj->tk", hessians[..., :-1, :-1], steps, steps)
    has_turned = lines.follows & (np.roll(slopes, 1, axis=1) < 0) & (slopes >= 0)
    # A narrow well can lie between two points with forces of one sign. Newton's step finds it.
    is_close = abs(slopes) < curvatures / 2
    found = has_turned | is_close
    return rows[found], np.broadcast_to(np.linalg.norm(steps, axis=1), found.shape)[found]
