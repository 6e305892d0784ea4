"""Where, and at which temperatures, a survey descends to look for phases.

The survey (`survey.py`) finds phases by minimising V from many starting points. `Starts` scatters
those around the hot minimum, in the axes and sizes of the model's `Frame` (`frame.py`), and adds
points suggested by the phases known so far, each a `Branch`. `between_events` picks the
temperatures. Every start is a row (φ, T).
"""

import functools
import itertools
import math
from collections.abc import Sequence

import numpy as np

from .branch import Branch
from .frame import Frame
from .landscape import Rows
from .phase_ends import End
from .symmetries import Group, sign_flips

_JUST_ABOVE = 1e-4


@functools.cache
def _spread(n: int) -> np.ndarray:
    """Where descents start, in a frame's units: along its axes and between them.

    A last entry of 1 marks the starts for the lowest temperature, which reach farther.
    """
    rng = np.random.default_rng(1)
    axes = np.vstack([np.zeros(n), np.eye(n), -np.eye(n), np.ones(n), -np.ones(n)])
    warm = np.vstack([axes, rng.uniform(-1.5, 1.5, (2 * n, n))])
    cold = [warm, 0.3 * axes, 3 * axes, 2 * rng.normal(size=(3 * n, n)), 10 * axes, 40 * axes]
    offsets = np.vstack([warm, *cold])
    return np.column_stack([offsets, np.arange(len(offsets)) >= len(warm)])


def between_events(branches: Sequence[Branch], frame: Frame) -> list[float]:
    """A temperature between each two ends of phases, one above each end, and a few more."""
    ends = {T for b in branches for T in (b.cold, b.hot) if T > 2 * frame.T_zero}
    marks = sorted(ends | {frame.T_max})
    between = [math.sqrt(a * b) for a, b in itertools.pairwise(marks) if b > 1.02 * a]
    top = marks[-2] if len(marks) > 1 else frame.T_max / 2
    spread = [share * top for share in (0.25, 0.5, 0.75, 1.2)]
    # A rival that is born close to a phase often lives only until shortly after that ends.
    last = [b.cold * (1 + _JUST_ABOVE) for b in branches if b.end(0) != End.limit]
    return [T for T in (*between, *spread, *last) if frame.T_cold < T < frame.T_max]


class Starts:
    """Points all over field space, without those that a symmetry makes needless."""

    def __init__(self, frame: Frame, group: Group) -> None:
        self._frame, self._group, self._n = frame, group, len(frame.centre)
        rows = _spread(self._n)
        places = self._one_of_each(np.concatenate([frame.place(rows[:, :-1]), rows[:, -1:]], 1))
        is_cold = places[:, -1] > 0
        self._warm, self._cold = places[~is_cold, :-1], places[is_cold, :-1]

    def at(self, temperatures: Sequence[float], known: Sequence[Branch]) -> Rows:
        """The starts for these temperatures, given the phases that are known."""
        blocks = [self._cold if T == self._frame.T_cold else self._warm for T in temperatures]
        column = np.array(temperatures).repeat(list(map(len, blocks)))[:, None]
        spread = np.concatenate([np.concatenate(blocks), column], axis=1)
        return np.concatenate([spread, self._near(known, temperatures)])

    def _one_of_each(self, rows: Rows) -> Rows:
        """Drop rows that repeat another, up to a symmetry and a hundredth of the frame's sizes."""
        frame, points = self._frame, self._group.canonical(rows[:, :-1])
        keys = np.rint((points - frame.centre) @ (100 * frame.axes / frame.sizes))
        kept = dict(zip(zip(rows[:, -1].tolist(), *keys.T.tolist()), itertools.count()))
        return np.concatenate([points, rows[:, -1:]], axis=1)[list(kept.values())]

    def _near(self, known: Sequence[Branch], temperatures: Sequence[float]) -> Rows:
        """Starts at the ends of the known phases, and at the mirror images of those phases.

        A slightly broken symmetry leaves minima near those images.
        """
        frame, n, pairs = self._frame, self._n, list(itertools.product(known, temperatures))
        rows = np.array([b.row_at(T) for b, T in pairs if not b.holds(T)]).reshape(-1, n + 1)
        if pairs and len(self._group.matrices) < 2**n:
            every, flips = np.array([b.row_at(T) for b, T in pairs]), sign_flips(n, 4)
            own = (every[:, :-1] - frame.centre) @ frame.axes / frame.sizes
            images = frame.place((flips[:, None] * own).reshape(-1, n))
            rows = np.vstack([rows, np.column_stack([images, np.tile(every[:, -1], len(flips))])])
        return self._one_of_each(rows) if len(rows) else rows
