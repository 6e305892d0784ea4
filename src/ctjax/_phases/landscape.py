"""`Landscape`: find and compare the minima of V(φ, T) from ordinary Python.

It wraps the compiled functions of `minima.py` for couplings that are plain numbers. A descent is a
numerical minimisation at fixed T, and its result is a `Descent`. To settle is to descend from any
point. To refine is to descend from a point of a track, the table of a known minimum against T, to
the exact minimum. The small scale is the shortest distance that matters (`frame.py`).
"""

import bisect
import dataclasses
from collections.abc import Iterable, Sequence

import numpy as np
from jaxtyping import Float

from .._compilation.function import Function
from .._numerics.minimise import Descent, Scales
from .continuation import Track
from .minima import Minima, blur, settle_all, settle_two, unstacked

Point = Float[np.ndarray, " n"]
Points = Float[np.ndarray, "k n"]
Rows = Float[np.ndarray, "k n+1"]  # Each is a point, followed by its temperature.

# The first step of a descent, in units of the small scale: for a point anywhere, for a guess at
# a known minimum, and for a point that must not leave its basin. Later steps double.
SEARCHING, REFINING, CREEPING = 0.1, 1e-3, 1e-6
# Two descents into one minimum agree far better than this share of the small scale, and the
# weakest transition that a history resolves jumps by far more.
_SAME_PLACE = 1e-6
ON_TRACK = 0.02  # Straight lines between the points of a track miss it by less than this share.


def interpolate(temperatures: list[float], places: list[list[float]], T: float) -> list[float]:
    """The row (φ, T) on straight lines between some points, or at the nearer of their ends."""
    i = bisect.bisect_left(temperatures, T)
    if i in (0, len(places)):
        return [*places[-bool(i)], T]
    share = (T - temperatures[i - 1]) / (temperatures[i] - temperatures[i - 1])
    return [a + share * (b - a) for a, b in zip(places[i - 1], places[i])] + [T]


def _row_on(track: Track, T: float) -> list[float]:
    """The row (φ, T) of a track at `T`, on a straight line between its two nearest points."""
    i = int(track.T.searchsorted(T))
    near = slice(max(i - 1, 0), i + 1)
    return interpolate(track.T[near].tolist(), track.phi[near].tolist(), float(T))


def guess_at(track: Track, T: float) -> Point:
    """A track's minimum at `T`, roughly and without a kernel."""
    return np.array(_row_on(track, T)[:-1])


@dataclasses.dataclass(frozen=True)
class Landscape:
    """V(φ, T), with the distances that matter in it."""

    V: Function
    scales: Scales

    def settle_beside(
        self, starts: Rows | Sequence, radius: float, guesses: Sequence
    ) -> tuple[Descent, Descent]:
        """Descend from the rows (φ, T) in `starts`, and refine those in `guesses`, in one call.

        Each of the two results has a leading axis over its rows.
        """
        count, total = len(starts), len(starts) + len(guesses)
        width = len(starts[0] if count else guesses[0])
        tasks = np.empty((total + total % 2, width + 1))
        if count:
            tasks[:count, :-1], tasks[:count, -1] = starts, radius * self.scales.small
        if guesses:
            tasks[count:total, :-1], tasks[count:total, -1] = guesses, REFINING * self.scales.small
        tasks[total:] = tasks[total - 1]
        rows = settle_all(self.V, tasks.reshape(-1, 2, width + 1), self.scales, False).rows
        both = Minima(rows.reshape(len(tasks), -1)[:total]).both
        if not (count and guesses):
            return both, both
        return Descent(*[x[:count] for x in both]), Descent(*[x[count:] for x in both])

    def settle(self, starts: Iterable[tuple[Point, float]], radius: float) -> list[Descent]:
        """Descend from each point at its temperature."""
        rows = [(*phi.tolist(), T) for phi, T in starts]
        return unstacked(self.settle_beside(rows, radius, ())[0]) if rows else []

    def refine(self, points: Sequence[tuple[Track, float]]) -> list[Descent]:
        """The exact minimum of each track at its temperature."""
        rows = [_row_on(*point) for point in points]
        return unstacked(self.settle_beside((), REFINING, rows)[1]) if rows else []

    def is_above(self, a: Point, b: Point, T: float) -> bool:
        """Whether the minimum `a` lies above the minimum `b` by more than rounding."""
        radius = CREEPING * self.scales.small
        found = settle_two(self.V, np.array([a, b]), T, radius, self.scales)
        return bool(found.drop > 10 * found.noise)

    def is_at(self, found: Descent, places: Points) -> bool:
        """Whether a minimum lies at one of some places, to rounding."""
        slack = _SAME_PLACE * self.scales.small + 100 * blur(found, np)
        return bool((abs((places - found.x) @ found.directions) <= slack).all(axis=1).any())

    def are_at(self, found: Descent, which: np.ndarray, places: np.ndarray) -> np.ndarray:
        """Whether each of the minima numbered `which` lies at one of its own `places`, to rounding.

        `places` has the shape (places, len(which), n).
        """
        slack = _SAME_PLACE * self.scales.small + 100 * blur(found, np)
        steps = (places - found.x[which]).swapaxes(0, 1)
        excess = abs(steps @ found.directions[which]) - slack[which, None]
        return np.fmin.reduce(np.maximum.reduce(excess.T.copy())) <= 0
