"""Trace phases with ctjax's continuation, in the order in which CosmoTransitions meets them.

`find_phases` searches all of field space, and counts mirror images once. A script expects something
else: the minima at its own starting points, then whatever the field falls into where those end,
each mirror image on its own, and keys that count them in that order.
"""

from typing import NamedTuple

import numpy as np

from .._numerics.minimise import Descent, Outcome
from .._phases.continuation import Trace, trace
from .._phases.frame import find_frame
from .._phases.landscape import CREEPING, REFINING, SEARCHING, Landscape
from .._phases.minima import are_images
from .._phases.phase_ends import End
from .._reporting.errors import InputError, failure
from .._reporting.results import show
from .._reporting.status import Code
from ._phase import Phase, Phases
from ._potentials import read_potential, without_noise
from ._rules import refuse, warn
from ._types import FieldFunction, Forbids, Key, Point, Points

COLD, HOT = 0, 1  # the two ends of a trace

# A field below this share of the smallest scale is rounding. It is set to zero, so that a rule such
# as `X[0] < 0` does not forbid a symmetric phase.
_ROUNDING = 1e-9
# A step of this share of the smallest scale leaves a saddle on a chosen side, even one whose
# curvature has only just turned negative. It is too short to cross a barrier that holds a phase.
_NUDGE = 1e-4
_RESOLUTION = 1e-5  # Two traces of one phase end within this share of T of each other.
# The two phases at a second-order point overlap by rounding, or by up to 0.3% of T if the potential
# goes by differences. A wider overlap is real: the phases cross each other and both go on.
_WIDEST_JUNCTION = 1e-2


class Seed(NamedTuple):
    """A minimum from which to trace."""

    minimum: Descent
    T: float
    parent: Key | None = None  # the phase past whose end it was found


class Tracer:
    """Follows the minima of V(X, T) between two temperatures."""

    def __init__(self, V: FieldFunction, places: Points, T_low: float, T_high: float) -> None:
        if T_low < 0:
            refuse(f"tracing down to the negative temperature {T_low:g}", "a shifted variable")
        if not T_low < T_high < np.inf:
            raise InputError(f"The range of temperatures from {T_low} to {T_high} is not one.")
        potential = read_potential(without_noise(V, places), places, T_low, T_high)
        frame = find_frame(potential, places, T_low or None, T_high)
        self.landscape = Landscape(potential, frame.scales)
        self.T_low, self.T_high = T_low, T_high
        self._limits = np.array([frame.T_cold, T_high], float)  # A tiny T stands for zero.
        self._traces: dict[Key, Trace] = {}

    def _settle(self, X: Point, T: float, radius: float) -> Descent:
        return self.landscape.settle([(X, max(T, self._limits[COLD]))], radius)[0]

    def _cleaned(self, X: Points) -> Points:
        return np.where(np.abs(X) < _ROUNDING * self.landscape.scales.small, 0.0, X)

    def seed_near(self, X: Point, T: float) -> Seed:
        """The minimum below a point. From a saddle it is the one towards positive fields."""
        nudged = X + _NUDGE * self.landscape.scales.small
        plain, aside = (self._settle(start, T, SEARCHING) for start in (X, nudged))
        found = plain if self.landscape.is_at(aside, plain.x[None]) else aside
        if found.outcome != Outcome.minimum:
            code = Code.unbounded if found.outcome == Outcome.runaway else Code.not_finite
            raise failure(code, f"No minimum lies below the point {show(X)} at T = {T:g}.")
        return Seed(minimum=found, T=T)

    def follow(self, seed: Seed, key: Key) -> tuple[Phase, Trace] | None:
        """The phase through a minimum, or None if it exists at that temperature only."""
        T = np.float64(max(seed.T, self._limits[COLD]))
        traced = trace(self.landscape.V, seed.minimum, T, self._limits, self.landscape.scales)
        T_rows, X, slopes = map(np.array, traced.track)
        if T_rows[-1] <= T_rows[0] * (1 + 1e-7):
            return None
        for side, limit in ((COLD, self.T_low), (HOT, self.T_high)):
            if traced.ends[side] == End.limit:
                T_rows[T_rows == T_rows[-side]] = limit
            if traced.ends[side] == End.lost:
                warn(f"The minimum at {show(X[-side])} is lost at T = {T_rows[-side]:.6g}.")
        return Phase(key, self._cleaned(X), T_rows, slopes), traced

    def past_end(self, traced: Trace, side: int, key: Key) -> Seed | None:
        """The minimum that the field falls into where a trace ends, if there is one."""
        if traced.ends[side] not in (End.spinodal, End.second_order):
            return None
        # Where a symmetry lets the field leave on either side, CosmoTransitions takes the positive
        # one. The trace's own landing serves if the nudged field finds no minimum.
        T, nudge = float(traced.T_beyond[side]), _NUDGE * self.landscape.scales.small
        for start in (np.asarray(traced.track.phi[-side]) + nudge, np.asarray(traced.beyond[side])):
            if (found := self._settle(start, T, CREEPING)).outcome == Outcome.minimum:
                return Seed(minimum=found, T=T, parent=key)
        return None

    def minimum_of(self, phase: Phase, T: float) -> Descent:
        """The exact minimum of a phase."""
        return self._settle(phase.valAt(T), T, REFINING)

    def _listed(self, phases: Phases, found: Descent, T: float) -> Phase | None:
        """The phase that passes through a minimum, if any does."""
        for phase in phases.values():
            if phase.T[0] <= T <= phase.T[-1]:
                if self.landscape.is_at(self.minimum_of(phase, T), found.x[None]):
                    return phase
        return None

    def has_image(self, phases: Phases, seed: Seed) -> bool:
        """Whether a minimum, or its image under any symmetry, belongs to one of the phases."""
        present = (phase for phase in phases.values() if phase.T[0] <= seed.T <= phase.T[-1])
        return any(are_images(self.minimum_of(p, seed.T), seed.minimum, np) for p in present)

    def extend(self, phases: Phases, seeds: list[Seed], forbids: Forbids | None) -> None:
        """Add the phases of the seeds, the last first, and all that lie past their ends."""
        is_forbidden = lambda X: forbids is not None and bool(np.any(forbids(self._cleaned(X))))
        while seeds:
            seed = seeds.pop()
            if is_forbidden(seed.minimum.x) or seed.minimum.flat.all():
                continue
            phase = self._listed(phases, seed.minimum, seed.T)
            if phase is None:
                followed = self.follow(seed, len(phases))
                if followed is None or any(map(is_forbidden, followed[0].X[[0, -1]])):
                    continue
                phase = self._enter(phases, *followed)
                if phase is followed[0]:
                    beyond = (self.past_end(followed[1], side, phase.key) for side in (COLD, HOT))
                    seeds += filter(None, beyond)
            if seed.parent not in (None, phase.key):
                self._link(phase, phases[seed.parent])

    def _enter(self, phases: Phases, new: Phase, traced: Trace) -> Phase:
        """List a new trace, unless it repeats a phase. Of two repeats the longer is kept."""
        # Near a small jump of the minimum two minima coexist, and both lead along one phase.
        middle = (new.T[0] + new.T[-1]) / 2
        twin = self._listed(phases, self.minimum_of(new, middle), middle)
        if twin is not None:
            if np.ptp(new.T) <= np.ptp(twin.T) + _RESOLUTION * twin.T[-1]:
                return twin
            new.key, new.low_trans, new.high_trans = twin.key, twin.low_trans, twin.high_trans
        phases[new.key], self._traces[new.key] = new, traced
        return new

    def _link(self, a: Phase, b: Phase) -> None:
        """Link two phases of which one ends in the other, unless they really coexist."""
        cold, hot = sorted((a, b), key=lambda phase: phase.T[0] + phase.T[-1])
        is_continuous = all(
            phase.key in self._traces and self._traces[phase.key].ends[side] == End.second_order
            for phase, side in ((cold, HOT), (hot, COLD))
        )
        junction = hot.T[0]
        widest = (_WIDEST_JUNCTION if is_continuous else _RESOLUTION) * junction
        if cold.T[0] < junction < cold.T[-1] < junction + widest:
            count = np.searchsorted(cold.T, junction)
            cold.T = np.append(cold.T[:count], junction)
            cold.X, cold.dXdT = (np.vstack([x[:count], x[-1]]) for x in (cold.X, cold.dXdT))
        a.addLinkFrom(b)

    def largest_jump(self, key: Key) -> tuple[float, float]:
        """The size and the temperature of the largest jump that a phase was followed through."""
        traced = self._traces[key]
        row = np.argmax(traced.jumps)
        return float(traced.jumps[row]), float(traced.track.T[row])
