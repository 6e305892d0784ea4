"""Cool the universe from its hot phase, one transition after another.

A window is a range of T in which another phase, the target, lies below the universe's own
(`_phases/windows.py`). A channel is the decay into one image of a target. It can span several
windows, if either phase goes through a second-order step on the way (`_nucleation/steps.py`).

In each phase, every window is searched for a nucleation temperature, and the hottest wins. If none
nucleates, the universe stays until its phase ends and then rolls into the next, or it stays to the
lowest temperature. A window that closes without a transition is a miss, and is recorded as
`Stalled`. `checks.py` tests the finished story.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._arrays import Scalar
from .._compilation.tracers import now, on_host
from .._nucleation.nucleation import Nucleation, first_order, least_exponent, nucleate
from .._nucleation.pair import Pair
from .._nucleation.rate import NEVER, Criterion
from .._nucleation.search import Goal, Search
from .._nucleation.shifted_search import cool
from .._nucleation.surveyed_pair import Channel, channel_through
from .._nucleation.transition import Stalled, Transition, with_field_names, without_bubbles
from .._numerics.implicit import frozen
from .._phases.branch import Branch
from .._phases.continuation import Trace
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
    """One window of a channel of decay, cooled until it nucleated or could no longer win."""

    target: Phase
    window: Window
    channel: Channel
    pair: Pair  # that of the channel, but only across the window
    outcome: Nucleation
    search: Search | None
    T_stop: float


class _Miss(NamedTuple):
    """A window that was left without a transition, and the first window of its channel."""

    stalled: Stalled
    opening: Window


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
        self.theory, self.fixed, self.for_pair = theory, frozen(theory), for_pair
        self.phases, self.below = diagram.phases, below
        self.criterion, self.by_rate = criterion, by_rate
        self.survey = survey_of(diagram.phases[0])
        start = self.survey.deepest_at(self.survey.T_max)
        assert start is not None
        self.phase = self._phase_of(start[0])
        self.image = start[0].trace  # the mirror image that the universe is in
        self.T: Scalar = np.float64(self.survey.T_max)  # with its derivatives
        self.visited = [self.phase]
        self.stays: list[Stay] = []
        self.transitions: list[Transition] = []
        self._misses: list[_Miss] = []
        self.notes: list[str] = []

    def _phase_of(self, branch: Branch) -> Phase:
        return next(phase for phase in self.phases if branch_of(phase) is branch)

    def _windows_of(self, false: Branch, true: Branch) -> list[Window]:
        return self.below[self._phase_of(false).index, self._phase_of(true).index]

    @property
    def missed(self) -> list[Stalled]:
        """The channels that the universe did not take."""
        return [miss.stalled for miss in self._misses]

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
        """Record the stay in the present phase, which ends at `T`."""
        hot = float(frozen(self.T))
        self.stays.append(Stay(branch_of(self.phase), self.image, hot, T, rolls_out))

    def _try_channels(self) -> list[_Attempt]:
        """Search each window and image for nucleation, the hottest window first.

        `T_stop` is the hottest nucleation temperature so far. No later search needs to go below it.
        """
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
                channel = self._channel(target, image, window)
                pair = channel.pair._replace(
                    T_hot=np.float64(T_hot), T_cold=np.float64(window.cold)
                )
                outcome, search = self._cool(pair, T_stop)
                attempt = _Attempt(
                    target=target,
                    window=window,
                    channel=channel,
                    pair=pair,
                    outcome=outcome,
                    search=search,
                    T_stop=T_stop,
                )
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

    def _channel(self, target: Phase, image: Trace, window: Window) -> Channel:
        """The whole channel, from the moment at which the universe entered its false phase."""
        false, true = (branch_of(self.phase), self.image), (branch_of(target), image)
        channel = channel_through(self.survey, false, true, window, self._windows_of)
        T_entered = float(frozen(self.T))
        for stay in reversed(self.stays):
            if stay.branch not in channel.false_branches:
                break
            T_entered = stay.hot
        T_hot = np.float64(min(channel.pair.T_hot, T_entered))
        return channel._replace(pair=channel.pair._replace(T_hot=T_hot))

    def _cool(self, pair: Pair, T_stop: float) -> tuple[Nucleation, Search | None]:
        """Search one pair for nucleation above `T_stop`. A new minimum raises `MissedPhase`."""
        theory = self.fixed if self.for_pair is None else frozen(self.for_pair(pair))
        criterion = frozen(self.criterion)
        with now():  # The search needs no derivatives, so it runs at once even inside `grad`.
            outcome, found = nucleate(
                theory, pair, criterion, np.int32(Code.ok), np.float64(T_stop)
            )
        # A detour is a bounce whose centre rolled into a third minimum, which may be a new phase.
        if found is not None and found.detour.ends_elsewhere:
            T, survey = float(found.detour.values.T), self.survey
            centre = np.asarray(found.detour.values.true)
            (reached,) = survey.landscape.settle([(centre, T)], CREEPING)
            if survey.discover(reached, T):
                raise MissedPhase
        return outcome._replace(code=np.asarray(outcome.code)), found

    def _T_hot(self, attempt: _Attempt) -> Scalar:
        """Where a channel opens, with its derivatives."""
        if attempt.pair.T_hot == frozen(self.T):
            return self.T
        if attempt.window.crossing is not None:
            return attempt.window.T_crit
        return attempt.target.T_max

    def _record_misses(self, attempts: list[_Attempt], best: _Attempt | None) -> None:
        """Note each target whose window closed before the universe left, with its least S₃/T."""
        T_left = 0.0 if best is None else float(best.outcome.found.values.T)
        for target in {a.target.index: a.target for a in attempts}.values():
            own = [a for a in attempts if a.target is target and a.pair.T_cold >= T_left]
            if own and (best is None or target is not best.target):
                misses = [_Miss(self._stalled(a), a.channel.opening) for a in own]
                self._add_miss(min(misses, key=lambda miss: _least(miss.stalled)))
        if best is not None:
            self._misses = [m for m in self._misses if m.opening is not best.channel.opening]

    def _add_miss(self, new: _Miss) -> None:
        """A channel that goes on past a step is one entry, with the least S₃/T of its windows."""
        stalled = new.stalled
        for earlier in (miss.stalled for miss in self._misses if miss.opening is new.opening):
            if _least(earlier) < _least(stalled):
                stalled = dataclasses.replace(
                    stalled,
                    least_action_over_T=earlier.least_action_over_T,
                    T_of_least=earlier.T_of_least,
                    reason=stalled.reason if np.isfinite(_least(stalled)) else earlier.reason,
                )
        others = [miss for miss in self._misses if miss.opening is not new.opening]
        self._misses = [*others, new._replace(stalled=stalled)]

    def _stalled(self, attempt: _Attempt) -> Stalled:
        """Describe an attempt that did not nucleate: why not, and the least S₃/T that it
        reached.
        """
        pair, search, target = attempt.pair, attempt.search, attempt.target
        # A search ends nearest to its own criterion, which is at the least S₃/T only if that is a
        # number. Otherwise search again, for a number that cannot be reached.
        if search is None or self.by_rate or getattr(self.criterion, "function", None):
            search = cool(self.fixed, pair, Goal(Criterion(level=np.float64(NEVER)))).search
        nearest = on_host(search.nearest)
        if pair.reaches_zero:
            reason, T_cold = "the nucleation criterion is never met", pair.T_cold
        elif pair.T_cold <= pair.ground.T:
            reason, T_cold = "it does not nucleate above the model's `T_min`", pair.T_cold
        elif pair.T_cold == branch_of(self.phase).cold:
            reason, T_cold = f"phase {self.phase.index} ends first", self.phase.T_min
        elif pair.T_cold == branch_of(target).cold:
            reason, T_cold = "it ends before it nucleates", target.T_min
        else:
            reason, T_cold = "it stops being deeper before it nucleates", pair.T_cold
        if not np.isfinite(nearest.decay.error):
            reason = "no bounce leads there directly"
        # A least value at an end of the window moves with that end when the couplings change.
        is_at_hot_end = nearest.decay.values.T**2 > pair.T_hot * pair.T_cold
        least, T = least_exponent(
            self.theory, nearest, self._T_hot(attempt) if is_at_hot_end else T_cold
        )
        return Stalled(
            T_crit=attempt.channel.opening.T_crit,
            least_action_over_T=least,
            T_of_least=T,
            reason=reason,
            false_phase=self.phase.index,
            true_phase=target.index,
            _pair=attempt.channel.pair,
        )

    def _enter(self, transition: Transition, phase: Phase, phi: np.ndarray, T: float) -> None:
        """Move to the image of `phase` that passes through `phi`."""
        self.transitions.append(with_field_names(transition, self.survey.fields))
        self._leave(float(frozen(transition.T_nuc)), transition.bounce is None)
        self.image = image_through(self.survey, branch_of(phase), phi, T)
        self.phase, self.T = phase, transition.T_nuc
        self.visited.append(phase)

    def _nucleate(self, attempt: _Attempt) -> None:
        """Make the winning attempt a first-order `Transition`, and enter its true phase."""
        outcome, index = attempt.outcome, attempt.target.index
        # If the criterion was long passed by the first bounce that reached the target, then
        # bubbles of some third minimum would have formed before.
        if attempt.search is not None and attempt.search.is_overdue:
            T_last = show(attempt.search.detour.values.T, 6)
            raise failure(Code.inconsistent, f"Above T = {T_last}, bubbles end in no listed phase.")
        pair, opening = attempt.channel.pair, attempt.channel.opening
        transition = first_order(
            self.theory if self.for_pair is None else self.for_pair(pair),
            pair,
            self.criterion,
            outcome,
            by_rate=self.by_rate,
            T_crit=opening.T_crit,
            T_hot=self._T_hot(attempt) if outcome.at_once else attempt.pair.T_hot,
            phases=(self.phase.index, index),
        )
        if not transition.ok:
            raise failure(code_of(transition.status), f"The bounce into phase {index} failed.")
        T, phi = float(outcome.found.values.T), np.asarray(outcome.found.values.true)
        if opening.crossing is None:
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


def _least(stalled: Stalled) -> float:
    return float(frozen(stalled.least_action_over_T))
