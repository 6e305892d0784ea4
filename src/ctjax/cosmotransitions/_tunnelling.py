"""The hottest temperature at which a given phase decays into one of some others.

It is the hottest root of `nuclCriterion(S(T), T)`, where S is the least action into any deeper
phase. `find_nucleation` cannot serve here: it traces its own two phases over all temperatures, and
needs a smooth criterion that JAX can trace. A script prescribes the phases and their ranges, and
its criterion may be any function with the right sign. So the criterion is sampled from the hot
side, and SciPy finds the root in the first interval in which it changes sign.
"""

import dataclasses
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._bounce.api import bounce_in
from .._bounce.kernel import Settings
from .._bounce.result import Bounce
from .._potential.model import at_temperature
from .._reporting.errors import CtjaxError, InputError
from .._reporting.progress import report
from .._reporting.results import show
from ._crossings import Window, windows
from ._instantons import REASONS, Request, old_error
from ._phase import Phase, end_points
from ._potentials import read_potential, without_noise
from ._rules import warn
from ._types import Criterion, FieldFunction, Point

# At the very end of a phase its minimum is a saddle, so bounces stay this share of T inside.
_INSIDE = 1e-6
# Relative errors. That of the action moves T_nuc by about that of the root.
_ACTION_TOLERANCE, _T_TOLERANCE = 1e-6, 1e-8
# Where each range is sampled, as shares of its width above its cold edge. S/T falls from the hot
# edge and has at most a broad minimum, so even steps serve. The last ones follow supercooling.
_EVEN_SHARES, _FALLING_SHARES = np.arange(7, 0, -1) / 8, 8.0 ** -np.arange(2, 7)
_NEAREST_SAMPLE = 1e-4  # Within this share of T, the edge itself is the next sample.
# A bounce has reached a phase if it misses the table's minimum by less than this share of the way.
_ARRIVED = 0.05
# A solve that fails with an error below this share still tells on which side of the root it is.
_USABLE_ERROR = 1e-2
# If the depth is below this share of the barrier, S is a million times that of a thick wall.
_THINNEST = 1e-3
# Below this share of the critical temperature, CosmoTransitions may take a root for T = 0.
_DEEP_SUPERCOOLING = 1e-2
_CLEARLY_DEEPER = 1.01  # a ratio of depths that the error of a minimiser does not explain


class Channel(NamedTuple):
    """A phase, and a range of temperature in which the false one can decay into it."""

    target: Phase
    window: Window

    def is_open(self, T: float) -> bool:
        """Whether the target is the deeper at `T`."""
        cold, hot, crosses_at_cold, crosses_at_hot = self.window
        return cold <= T <= hot and (T, True) not in (
            (cold, crosses_at_cold),
            (hot, crosses_at_hot),
        )


class Decay(NamedTuple):
    """The way out of the false phase that has the least action at one temperature."""

    T: float
    action: float  # infinite if there is no way out, and zero if there is no barrier
    target: Phase | None = None
    bounce: Bounce | None = None


def _channels(V: FieldFunction, start: Phase, target: Phase, T_max: float) -> Iterator[Channel]:
    for window in windows(V, start, target):
        cold, hot = window.cold, window.hot
        if not window.crosses_at_hot and T_max >= hot:
            hot *= 1 - _INSIDE
        if not window.crosses_at_cold:
            cold = cold * (1 + _INSIDE) or _INSIDE * hot
        if hot > T_max:
            hot, window = T_max, window._replace(crosses_at_hot=False)
        if cold <= hot:
            yield Channel(target=target, window=window._replace(cold=cold, hot=hot))


@dataclasses.dataclass
class Search:
    """The search for the nucleation out of the phase `start`, below `T_max`."""

    V: FieldFunction
    start: Phase
    targets: list[Phase]
    T_max: float
    criterion: Criterion
    overlap_angle: float  # in degrees
    request: Request

    def __post_init__(self) -> None:
        places = end_points(self.start, *self.targets)
        self.V = without_noise(self.V, places)
        self.channels = [
            channel
            for target in self.targets
            for channel in _channels(self.V, self.start, target, self.T_max)
        ]
        self._decays: dict[float, Decay] = {}
        self._stray = ""  # a warning of the first bubble that would end in an unlisted minimum
        if self.channels:
            T = np.concatenate([phase.T for phase in (self.start, *self.targets)])
            self._potential = read_potential(self.V, places, T.min(), T.max())

    def _unhidden(self, T: float) -> list[Phase]:
        """The deeper phases, without any that has a nearer one within the overlap angle."""
        targets = [channel.target for channel in self.channels if channel.is_open(T)]
        ways = [target.valAt(T) - self.start.valAt(T) for target in targets]
        cosine, length = np.cos(np.radians(self.overlap_angle)), np.linalg.norm
        hides = lambda a, b: length(a) < length(b) and a @ b >= cosine * length(a) * length(b)
        return [
            target
            for target, way in zip(targets, ways)
            if self.overlap_angle <= 0 or not any(hides(other, way) for other in ways)
        ]

    def _height(self, X: Point, base: Point, T: float) -> float:
        return np.real(self.V(X, T) - self.V(base, T)).item()

    def _solve(self, false: Point, true: Point, T: float) -> Bounce:
        """The bounce. If it fails, that of the nearest temperature is tried as a start."""
        dim, _, keeps_paths = self.request
        settings = Settings(dim=dim, rtol=_ACTION_TOLERANCE, finish=True, keep_paths=keeps_paths)
        potential = at_temperature(self._potential, np.float64(T))
        bounce = bounce_in(potential, settings, false, true, throw=False)
        solved = [decay for decay in self._decays.values() if decay.bounce is not None]
        if not bounce.ok and bounce.status.name not in REASONS and solved:
            guess = min(solved, key=lambda decay: abs(decay.T - T)).bounce
            again = bounce_in(potential, settings, false, true, guess=guess, throw=False)
            return again if again.ok else bounce
        return bounce

    def _decay_into(self, target: Phase, T: float) -> Decay:
        report(f"Solving the bounce from phase {self.start.key} to {target.key} at T = {T:.7g}")
        false, true = self.start.valAt(T), target.valAt(T)
        bounce, closed = self._solve(false, true, T), Decay(T=T, action=np.inf)
        if (reason := REASONS.get(bounce.status.name)) is not None:
            return Decay(T=T, action=0.0) if reason == "no barrier" else closed
        if not (bounce.ok or bounce.status == "inaccurate" and bounce.error < _USABLE_ERROR):
            barrier = self._height((false + true) / 2, false, T)
            if self._height(false, true, T) < _THINNEST * barrier:
                return closed
            where = f"The bounce from phase {self.start.key} to phase {target.key} at T = {T:.7g}"
            raise old_error(bounce, where)
        end, action = np.asarray(bounce.true_vacuum), float(bounce.action)
        for reached in (target, *(c.target for c in self.channels if c.is_open(T))):
            if np.linalg.norm(reached.valAt(T) - end) < _ARRIVED * np.linalg.norm(end - false):
                return Decay(T=T, action=action, target=reached, bounce=bounce)
        if self._excess(Decay(T=T, action=action)) <= 0:
            self._stray = self._stray or (
                f"At T = {T:.6g}, bubbles aimed at phase {target.key} end at {show(end, 5)}, in a "
                "minimum that is not among `phases`. They are not counted, but CosmoTransitions "
                f"may count them for phase {target.key}. Trace that minimum too to include them."
            )
        return closed

    def decay_at(self, T: float) -> Decay:
        """The decay of least action at `T`."""
        if T not in self._decays:
            decays = [self._decay_into(target, T) for target in self._unhidden(T)]
            closed = Decay(T=T, action=np.inf)
            self._decays[T] = min(decays, key=lambda decay: decay.action, default=closed)
        return self._decays[T]

    def _excess(self, decay: Decay) -> float:
        """The criterion on a logarithmic scale, so that it is finite and closer to a line in T."""
        if decay.action in (0.0, np.inf):
            value = np.inf if decay.action else -np.inf
        else:
            value = np.asarray(self.criterion(np.float64(decay.action), np.float64(decay.T))).item()
        if np.isnan(value):
            raise InputError(
                f"`nuclCriterion` is NaN at S = {decay.action:.6g}, T = {decay.T:.6g}."
            )
        return float(np.arcsinh(np.clip(value, -1e300, 1e300)))

    def excess_at(self, T: float) -> float:
        """Positive while too few bubbles form at `T`, and negative once enough do."""
        return self._excess(self.decay_at(T))

    def _remoteness(self, T: float) -> float:
        """The excess, with S/T to break the ties of a criterion that gives only a sign."""
        return self.excess_at(T) + 1e-9 * np.arcsinh(min(self.decay_at(T).action / T, 1e300))

    def _temperatures(self) -> Iterator[float]:
        """Falling temperatures that sample each range between the edges of the channels."""
        edges = sorted({T for channel in self.channels for T in channel.window[:2]}, reverse=True)
        for hot, cold in itertools.pairwise(edges):
            yield hot
            yield from cold + (hot - cold) * _EVEN_SHARES
            above = (hot - cold) * _FALLING_SHARES
            yield from cold + above[above > _NEAREST_SAMPLE * cold]
        yield from edges[-1:]

    def _hottest_met(self) -> Decay | None:
        met = (decay for decay in self._decays.values() if self._excess(decay) <= 0)
        return max(met, key=lambda decay: decay.T, default=None)

    def nucleation(self) -> Decay | None:
        """The decay at the hottest temperature at which the criterion is met, if it ever is."""
        from scipy.optimize import brentq, minimize_scalar

        seen: list[float] = []
        for T in self._temperatures():
            seen.append(T)
            if self.excess_at(T) > 0 and len(seen) > 2:
                before, middle, now = map(self._remoteness, seen[-3:])
                if middle < min(before, now):  # The criterion may be met between the samples.
                    options = {"xatol": 1e-3 * (seen[-3] - T)}
                    minimize_scalar(self._remoteness, bounds=(T, seen[-3]), options=options)
            if (met := self._hottest_met()) is not None:
                if hotter := [known for known in self._decays if known > met.T]:
                    brentq(self.excess_at, met.T, min(hotter), xtol=_T_TOLERANCE * met.T)
                break
        if self._stray:
            warn(self._stray)
        return self._hottest_met()

    def _action_at_cold_end(self) -> float:
        """The action that CosmoTransitions finds at the lowest temperature of the false phase."""
        from scipy.optimize import fmin

        T = min(channel.window.cold for channel in self.channels)
        if T > self.start.T[0] + 2 * _INSIDE * self.start.T[-1]:
            return np.inf
        # Its minimiser may slip out of a phase that ends, into one below all that are listed.
        false, true = self.start.X[0], [target.valAt(T) for target in self._unhidden(T)]
        slipped = fmin(self.V, false, (T * (1 - _NEAREST_SAMPLE),), disp=False)
        depth = lambda X: self._height(false, X, T)
        if all(depth(slipped) > _CLEARLY_DEEPER * depth(X) for X in true):
            return np.inf
        return self.decay_at(T).action

    def warn_if_missed(self, found: Decay) -> None:
        """Warn if CosmoTransitions, which judges by the two ends of the range, would not agree."""
        try:
            action, T_end = np.float64(self._action_at_cold_end()), self.start.T[0]
        except CtjaxError:
            return
        is_met = lambda T: action < np.inf and bool(self.criterion(action, np.float64(T)) < 0)
        with np.errstate(all="ignore"):
            is_seen = action == 0 or is_met(T_end) or (found.T < self.T_max and is_met(self.T_max))
        hottest = max(channel.window.hot for channel in self.channels)
        if not is_seen or found.T < _DEEP_SUPERCOOLING * hottest:
            warn(
                f"Phase {self.start.key} first meets `nuclCriterion` at T = {found.T:.6g}. "
                f"CosmoTransitions judges by the phase's cold end, T = {T_end:.6g}, and may give a "
                "colder temperature or none."
            )
