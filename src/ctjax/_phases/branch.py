"""`Branch`: the record that the search for phases (`survey.py`) keeps of one phase.

A track is the table of a minimum's position φ against T. A trace is a track together with how it
ends on its cold and its hot side; `continuation.py` makes both. A branch holds the trace of one
phase, and what has been learnt about that phase since. Users see it through `Phase`.
"""

import dataclasses
import functools

import numpy as np

from .._numerics.minimise import Descent
from .continuation import Trace, Track
from .landscape import Point, interpolate


def mirrored(trace: Trace, centre: Point, matrix: np.ndarray) -> Trace:
    """The image of a trace under the symmetry φ → centre + matrix (φ − centre)."""
    if matrix.diagonal().tolist() == [1] * len(matrix):
        return trace
    track = trace.track
    phi, beyond = (centre + (x - centre).dot(matrix.T) + 0.0 for x in (track.phi, trace.beyond))
    return trace._replace(
        track=Track(T=track.T, phi=phi, slope=track.slope.dot(matrix.T)), beyond=beyond
    )


@dataclasses.dataclass(eq=False)
class Branch:
    """A phase's trace, and its copies under symmetries that were neither found nor declared.

    `copies` have been followed in temperature. `untraced` holds further copies, each as one minimum
    with its T. `minima` stores the exact minimum at each temperature at which it has been needed.
    """

    trace: Trace
    copies: list[Trace] = dataclasses.field(default_factory=list)
    untraced: list[tuple[Descent, float]] = dataclasses.field(default_factory=list)  # more copies
    minima: dict[float, Descent] = dataclasses.field(default_factory=dict)  # as they are refined

    @property
    def track(self) -> Track:
        return self.trace.track

    @functools.cached_property
    def cold(self) -> float:
        """The lowest temperature at which it exists."""
        return float(self.track.T[0])

    @functools.cached_property
    def hot(self) -> float:
        """The highest temperature at which it exists."""
        return float(self.track.T[-1])

    @functools.cached_property
    def rows(self) -> slice:
        """The rows of the track that are not padding."""
        T = self.track.T
        return slice(T.searchsorted(self.cold, "right") - 1, T.searchsorted(self.hot) + 1)

    @functools.cached_property
    def _table(self) -> tuple[list[float], list[list[float]]]:
        return self.track.T[self.rows].tolist(), self.track.phi[self.rows].tolist()

    def row_at(self, T: float) -> list[float]:
        """The row (φ, T) of its minimum, roughly. Beyond an end, φ is that of the end."""
        return interpolate(*self._table, T)

    def end(self, side: int) -> int:
        """Why the phase ends on the cold (0) or the hot (1) side, as an `End` of
        `phase_ends.py`.
        """
        return int(self.trace.ends[side])

    def holds(self, T: float) -> bool:
        """Whether it exists at `T`, to rounding."""
        return self.cold * (1 - 1e-11) <= T <= self.hot * (1 + 1e-11)

    def covers(self, other: "Branch") -> bool:
        """Whether it exists wherever `other` does, to the resolution of a history."""
        return self.cold <= other.cold * (1 + 1e-5) and self.hot >= other.hot * (1 - 1e-5)
