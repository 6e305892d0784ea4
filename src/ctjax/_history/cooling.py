"""Cool the universe from its hot phase, one transition after another."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._compilation.tracers import now, on_host
from .._nucleation.api import nucleate
from .._nucleation.decay import Pair
from .._nucleation.pairs import surveyed_pair
from .._nucleation.rate import Criterion
from .._nucleation.search import Search, is_overdue, search
from .._nucleation.transition import (
    Nucleation,
    Stalled,
    Transition,
    first_order,
    least_exponent,
    without_bubbles,
)
from .._numerics.implicit import frozen
from .._phases.branch import Branch
from .._phases.diagram import PhaseDiagram, junction, turning_on
from .._phases.images import image_through, images, preferred_image
from .._phases.landscape import CREEPING, guess_at
from .._phases.phase import Phase, branch_of, end_temperature, moving_vacuum, survey_of
from .._phases.phase_ends import End
from .._phases.windows import Window
from .._potential.model import Theory
from .._reporting.errors import failure
from .._reporting.progress import report
from .._reporting.results import show
from .._reporting.status import Code, code_of
from .checks import MissedPhase, Stay, check_history

_MOST_TRANSITIONS = 40


class _Attempt(NamedTuple):
    """One channel of decay, cooled until it nucleated or could no longer win."""

    target: Phase
    window: Window
    pair: Pair
    outcome: Nucleation
    search: Search | None
    T_stop: float


class Cooling:
    """The state of the universe as it cools, and what has happened to it."""

    def __init__(
        self,
        theory: Theory,
        diagram: PhaseDiagram,
        below: dict[tuple[int, int], list[Window]],
        criterion: Criterion | None,
        by_rate: bool,
        for_pair: Callable[[Pair], Theory] | None = None,
    ) -> None:
        """`for_pair` gives the theory with its one-loop prefactor, if that is asked for."""
        self.for_pair = for_pair
        self.theory, self.fixed, self.phases, self.below = (
            theory,
            frozen(theory),
            diagram.phases,
            below,
        )
        self.criterion, self.by_rate = criterion, by_rate
        self.survey = survey_of(diagram.phases[0])
        start = self.survey.deepest_at(self.survey.T_max)
        assert start is not None
        self.phase = self._phase_of(start[0])
        self.image = start[0].trace  # the mirror image that the universe is in
        self.T: Any = np.float64(self.survey.T_max)  # with its derivatives
        self.visited = [self.phase]
        self.stays: list[Stay] = []
        self.transitions: list[Transition] = []
        self.missed: list[Stalled] = []
        self.notes: list[str] = []

    def _phase_of(self, branch: Branch) -> Phase:
        return next(phase for phase in self.phases if branch_of(phase) is branch)

    def run(self) -> None:
        """Cool to zero temperature. A failure raises, and leaves what was found before it."""
        for _ in range(_MOST_TRANSITIONS):
            attempts = self._try_channels()
            won = [a for a in attempts if a.outcome.code == Code.ok]
            best = max(won, key=lambda a: float(a.outcome.found.values.T), default=None)
            self._record_misses(attempts, best)
            if best is not None:
                self._nucleate(best)
            elif branch_of(self.phase).end(0) == End.limit:
                self._leave(self.survey.T_cold, False)
                return check_history(self.survey, self.stays)
            else:
                self._roll()
        raise failure(Code.not_converged, f"There are more than {_MOST_TRANSITIONS} transitions.")

    def _leave(self, T: float, rolls_out: bool) -> None:
        hot = float(frozen(self.T))
        self.stays.append(Stay(branch_of(self.phase), self.image, hot, T, rolls_out))

    def _try_channels(self) -> list[_Attempt]:
        T_now, survey = float(frozen(self.T)), self.survey
        channels = [
            (min(window.hot, T_now), target, window)
            for target in self.phases
            for window in self.below.get((self.phase.index, target.index), [])
            if window.cold < T_now * (1 - 1e-7)
        ]
        attempts, failures, T_stop = [], [], 0.0
        for T_hot, target, window in sorted(channels, key=lambda channel: -channel[0]):
            T = (T_hot + window.cold) / 2
            here = guess_at(self.image.track, T)
            for image in images(survey, branch_of(target), here, T) if T_hot > T_stop else ():
                if T_hot <= T_stop:
                    break
                report(f"Solving bounces from phase {self.phase.index} to phase {target.index}")
                pair = surveyed_pair(survey, self.image.track, image.track, window, T_hot)
                outcome, found = self._cool(pair, T_stop)
                attempt = _Attempt(target, window, pair, outcome, found, T_stop)
                if outcome.code == Code.ok:
                    T_stop = max(T_stop, float(outcome.found.values.T))
                if outcome.code in (Code.ok, Code.no_nucleation):
                    attempts.append(attempt)
                else:
                    failures.append(attempt)
        # A channel that failed does not matter if it did so only after another had won.
        for attempt in failures:
            code = attempt.outcome.code
            if T_stop > attempt.T_stop:
                code = self._cool(attempt.pair, T_stop)[0].code
            if code != Code.no_nucleation:
                where = f"from phase {self.phase.index} to phase {attempt.target.index}"
                raise failure(attempt.outcome.code, f"The search for nucleation {where} failed.")
        return attempts

    def _cool(self, pair: Pair, T_stop: float) -> tuple[Nucleation, Search | None]:
        theory = self.fixed if self.for_pair is None else frozen(self.for_pair(pair))
        criterion = frozen(self.criterion)
        with now():
            outcome, found = nucleate(
                theory, pair, criterion, np.int32(Code.ok), np.float64(T_stop)
            )
        if found is not None and found.detour.ends_elsewhere:
            T, survey = float(found.detour.values.T), self.survey
            centre = np.asarray(found.detour.values.true)
            (reached,) = survey.landscape.settle([(centre, T)], CREEPING)
            if survey.discover(reached, T):
                raise MissedPhase
        return outcome._replace(code=np.asarray(outcome.code)), found

    def _T_hot(self, attempt: _Attempt) -> Any:
        """Where a channel opens, with its derivatives."""
        if attempt.pair.T_hot == frozen(self.T):
            return self.T
        if attempt.window.crossing is not None:
            return attempt.window.T_crit
        return attempt.target.T_max

    def _record_misses(self, attempts: list[_Attempt], best: _Attempt | None) -> None:
        T_left = 0.0 if best is None else float(best.outcome.found.values.T)
        for target in {a.target.index: a.target for a in attempts}.values():
            own = [a for a in attempts if a.target is target and a.pair.T_cold >= T_left]
            if own and (best is None or target is not best.target):
                entries = [self._stalled(attempt) for attempt in own]
                self.missed.append(min(entries, key=lambda s: float(frozen(s.least_action_over_T))))

    def _stalled(self, attempt: _Attempt) -> Stalled:
        pair, found, target = attempt.pair, attempt.search, attempt.target
        if found is None or self.by_rate or getattr(self.criterion, "function", None):
            found = search(self.fixed, pair, Criterion(np.float64(1e-30)))
        nearest = on_host(found.found)
        if pair.T_cold <= 2 * pair.T_zero:
            reason, T_cold = "the nucleation criterion is never met", pair.T_cold
        elif pair.T_cold <= pair.T_ground:
            reason, T_cold = "it does not nucleate above the model's `T_min`", pair.T_cold
        elif pair.T_cold == branch_of(self.phase).cold:
            reason, T_cold = f"phase {self.phase.index} ends first", self.phase.T_min
        elif pair.T_cold == branch_of(target).cold:
            reason, T_cold = "it ends before it nucleates", target.T_min
        else:
            reason, T_cold = "it stops being deeper before it nucleates", pair.T_cold
        if not np.isfinite(nearest.error):
            reason = "no bounce leads there directly"
        edge = self._T_hot(attempt) if nearest.values.T**2 > pair.T_hot * pair.T_cold else T_cold
        least, T = least_exponent(self.theory, nearest, found.is_peak, edge)
        return Stalled(
            attempt.window.T_crit, least, T, reason, self.phase.index, target.index, pair
        )

    def _enter(self, transition: Transition, phase: Phase, phi: np.ndarray, T: float) -> None:
        """Move to the image of `phase` that passes through `phi`."""
        self.transitions.append(transition)
        self._leave(float(frozen(transition.T_nuc)), transition.bounce is None)
        self.image = image_through(self.survey, branch_of(phase), phi, T)
        self.phase, self.T = phase, transition.T_nuc
        self.visited.append(phase)

    def _nucleate(self, attempt: _Attempt) -> None:
        outcome, index = attempt.outcome, attempt.target.index
        if attempt.search is not None and is_overdue(attempt.search):
            T_last = show(attempt.search.detour.values.T, 6)
            raise failure(Code.inconsistent, f"Above T = {T_last}, bubbles end in no listed phase.")
        T_crit = attempt.window.T_crit
        T_hot = self._T_hot(attempt) if outcome.at_once else attempt.pair.T_hot
        theory = self.theory if self.for_pair is None else self.for_pair(attempt.pair)
        transition = first_order(
            theory, attempt.pair, self.criterion, self.by_rate, outcome, T_crit, T_hot,
            false_phase=self.phase.index, true_phase=index,
        )  # fmt: skip
        if not transition.ok:
            raise failure(code_of(transition.status), f"The bounce into phase {index} failed.")
        T, phi = float(outcome.found.values.T), np.asarray(outcome.found.values.true)
        if attempt.window.crossing is None:
            self.notes.append(
                f"Phase {index} lies below phase {self.phase.index} as soon as both exist, so the "
                "two have no critical temperature."
            )
        if outcome.at_once:
            self.notes.append(f"Phase {index} nucleates as soon as it can, at T = {show(T, 6)}.")
        self._enter(transition, attempt.target, phi, T)

    def _roll(self) -> None:
        """The phase ends under the universe: a second-order step, or a fall from a spinodal."""
        survey, branch = self.survey, branch_of(self.phase)
        where = f"Phase {self.phase.index} ends at T = {branch.cold:.6g}, with no minimum beyond."
        new = survey.successor(self.image)
        if new is None or new is branch:
            raise failure(
                Code.unbounded if branch.end(0) == End.runaway else Code.phase_lost, where
            )
        target, T_beyond = self._phase_of(new), float(self.image.T_beyond[0])
        landing = preferred_image(survey, self.image.beyond[0], self.image.track.phi[0])
        track = image_through(survey, new, landing, T_beyond).track
        phases = (self.phase.index, target.index)
        if branch.end(0) == End.second_order:
            T, phi = junction(survey, self.theory, self.image.track, track)
            step = without_bubbles(2, T, T, (phi, phi), phases, turning_on(self.image.track, track))
        else:
            T = end_temperature(survey, self.theory.V, self.image.track, 0)
            true = survey.landscape.refine([(track, branch.cold)])[0].x
            vacua = [moving_vacuum(self.theory.V, x, T) for x in (self.image.track.phi[0], true)]
            windows = self.below[phases]
            T_crit = windows[-1].T_crit if windows else np.float64(np.nan)
            step = without_bubbles(1, T_crit, T, vacua, phases)
            self.notes.append(
                f"Phase {self.phase.index} ends at T = {branch.cold:.6g} before it nucleates: the "
                f"field rolls into phase {target.index} without bubbles."
            )
        self._enter(step, target, landing, T_beyond)
