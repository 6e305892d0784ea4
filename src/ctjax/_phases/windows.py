"""The ranges of temperature in which one phase lies below another.

The gap V_a − V_b between two phases is sampled over the temperatures at which both exist. Each
change of its sign is refined to a critical temperature, and these cut that range into windows.

A `Branch` is one phase, and its `Track` is the table of its minimum against T. The `Survey` holds
the potential and its typical scales.
"""

from typing import NamedTuple

import numpy as np

from .._arrays import Scalar
from .._reporting.errors import failure
from .._reporting.status import Code
from .branch import Branch
from .continuation import Track
from .critical import Crossing, Gaps, cross, gaps, overlap, overlap_grid
from .phase_ends import End
from .survey import Survey

# Two phases must coexist over more than these shares of T to have a window. The first holds if both
# have a second-order end: where they join, rounding makes them seem to overlap. The second holds
# for any others, which can overlap by the shortest step with which a phase is followed.
_JOINED_OVERLAP, _LEAST_OVERLAP = 1e-4, 1e-8
_MOST_REFINEMENTS = 16  # A dip takes two or three divisions, so this serves five of them.


class Window(NamedTuple):
    """Temperatures at which one phase lies below another.

    `crossing` is the critical point at the hot end. It is None if the phase is already the deeper
    at the hottest temperature at which both exist.
    """

    hot: float
    cold: float
    crossing: Crossing | None
    T_crit: Scalar = np.float64(np.nan)  # of the crossing, with its derivatives


def _clear_gaps(survey: Survey, a: Track, b: Track) -> Gaps:
    """The gaps V_a − V_b that exceed their rounding, at ascending temperatures.

    Two crossings can hide in a cell, which is the range between neighbouring temperatures. A cell
    is therefore divided if |gap| falls at its cold end and rises at its hot end, and the tangent at
    the cold end would reach zero inside it. Each round divides the coldest such cell.
    """
    T, rows = np.asarray(overlap_grid(a, b)), np.zeros((0, 4))
    for _ in range(_MOST_REFINEMENTS):
        new = gaps(survey.V, a, b, T, survey.scales)
        rows = np.concatenate([rows, np.array(new).T[new.is_clear]])
        rows = rows[np.unique(rows[:, 0], return_index=True)[1]]
        T, gap, slope, _ = rows.T
        towards = np.sign(gap) * slope  # d|gap|/dT, which is negative on the way to zero
        turns = (towards[:-1] < 0) & (towards[1:] > 0) & (gap[:-1] * gap[1:] > 0)
        turns &= np.abs(gap[:-1]) + towards[:-1] * (T[1:] - T[:-1]) < 0
        if not turns.any():
            break
        cell = np.argmax(turns)
        T = np.linspace(T[cell], T[cell + 1], len(new.T) + 2)[1:-1]
    return Gaps._make(rows.T)


def _cross(survey: Survey, false: Track, true: Track, cold: float, hot: float) -> Crossing:
    """The critical point between `hot`, where `false` is deeper, and `cold`, where `true` is."""
    crossing = cross(survey.V, false, true, cold, hot, survey.scales, np.False_)
    if not crossing.found:
        raise failure(Code.phase_lost, f"No critical temperature converged near {hot:.6g}.")
    return crossing


def windows(survey: Survey, a: Branch, b: Branch) -> tuple[list[Window], list[Window]]:
    """Where `b` lies below `a`, and where `a` lies below `b`; each hottest first."""
    low, high = map(float, overlap(a.track, b.track, np))
    found: tuple[list[Window], list[Window]] = ([], [])
    joined = End.second_order in (a.end(0), a.end(1)) and End.second_order in (b.end(0), b.end(1))
    if high <= low * (1 + (_JOINED_OVERLAP if joined else _LEAST_OVERLAP)):
        return found
    clear = _clear_gaps(survey, a.track, b.track)
    T, b_deeper = clear.T[::-1], clear.gap[::-1] > 0
    crossing = None
    # Go from hot to cold. Each change of sign closes one window, and opens one for the other phase.
    for i, deeper in enumerate(b_deeper):
        last = i + 1 == len(T)
        if last or b_deeper[i + 1] != deeper:
            # The phase that is deeper now is the false one of the crossing that lies ahead.
            false, true = (b, a) if deeper else (a, b)
            ahead = None if last else _cross(survey, false.track, true.track, T[i + 1], T[i])
            cold = low if ahead is None else float(ahead.T)
            found[0 if deeper else 1].append(Window(hot=high, cold=cold, crossing=crossing))
            high, crossing = cold, ahead
    return found
