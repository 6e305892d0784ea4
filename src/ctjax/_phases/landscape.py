"""A potential with concrete couplings, as Python explores it."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import numpy as np
from jaxtyping import Float

from .._compilation.function import Function
from .._numerics.minimise import Descent, Scales
from .continuation import Track
from .minima import Minima, blur, settle_all, settle_two

Point = Float[np.ndarray, " n"]

# The first step of a descent, in units of the small scale: for a point anywhere, for a guess at
# a known minimum, and for a point that must not leave its basin. Later steps double.
SEARCHING, REFINING, CREEPING = 0.1, 1e-3, 1e-6
# Two descents into one minimum agree far better than this share of the small scale, and the
# weakest transition that a history resolves jumps by far more.
_SAME_PLACE = 1e-6
ON_TRACK = 0.02  # Straight lines between the points of a track miss it by less than this share.


def guess_at(track: Track, T: float) -> Point:
    """A track's minimum at `T`, roughly and without a kernel."""
    i = min(max(int(track.T.searchsorted(T)), 1), len(track.T) - 1)
    cold, hot = track.T[i - 1 : i + 1].tolist()
    share = min(max((float(T) - cold) / (hot - cold), 0.0), 1.0) if hot > cold else 0.0
    before = track.phi[i - 1]
    return before + share * (track.phi[i] - before)


@dataclasses.dataclass(frozen=True)
class Landscape:
    """V(φ, T), with the distances that matter in it."""

    V: Function
    scales: Scales

    def settle_rows(self, starts: Float[np.ndarray, "k n+1"], radius: float) -> Descent:
        """Descend from rows (φ, T). The results have a leading axis."""
        count = len(starts)
        tasks = np.full((count + count % 2, starts.shape[1] + 1), radius * self.scales.small)
        tasks[:count, :-1], tasks[count:, :-1] = starts, starts[-1]
        rows = settle_all(self.V, tasks.reshape(-1, 2, tasks.shape[1]), self.scales, False).rows
        return Minima(rows.reshape(len(tasks), -1)[:count]).both

    def settle(self, starts: Iterable[tuple[Point, float]], radius: float) -> list[Descent]:
        """Descend from each point at its temperature."""
        rows = [(*phi.tolist(), T) for phi, T in starts]
        return list(map(Descent, *self.settle_rows(np.array(rows, float), radius))) if rows else []

    def refine(self, points: Iterable[tuple[Track, float]]) -> list[Descent]:
        """The exact minimum of each track at its temperature."""
        return self.settle(((guess_at(track, T), T) for track, T in points), REFINING)

    def is_above(self, a: Point, b: Point, T: float) -> bool:
        """Whether the minimum `a` lies above the minimum `b` by more than rounding."""
        radius = CREEPING * self.scales.small
        found = settle_two(self.V, np.array([a, b]), T, radius, self.scales)
        return bool(found.drop > 10 * found.noise)

    def is_at(self, found: Descent, places: Float[np.ndarray, "k ... n"]) -> Any:
        """Whether a minimum lies at one of `k` places, to rounding."""
        miss = abs(((places - found.x)[..., None] * found.directions).sum(axis=-2))
        slack = _SAME_PLACE * self.scales.small + 100 * blur(found, np)
        return (miss <= slack).all(axis=-1).any(axis=0)
