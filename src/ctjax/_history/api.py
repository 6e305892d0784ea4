"""`find_transitions`: the thermal history of a model."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any

from .._nucleation.one_loop_rate import is_one_loop, with_determinant
from .._nucleation.rate import as_criterion
from .._nucleation.transition import Stalled, Transition
from .._numerics.implicit import frozen
from .._phases.diagram import diagram_of, phase_table, start_survey
from .._phases.model_notes import model_notes
from .._phases.phase import CriticalPoint, Phase, branch_of, cold_place, survey_of
from .._potential.model import Model, explained
from .._reporting.errors import CtjaxError, InputError
from .._reporting.results import html_story, show, text_story
from .._reporting.status import Code, Status, status_of
from .checks import MissedPhase
from .cooling import Cooling
from .notes import deeper_elsewhere, history_notes, omitted_scalars


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class History:
    """What happens as the universe cools. Print it for the story.

    Attributes:
        phases: Every `Phase`, hottest first.
        critical_points: Every `CriticalPoint`, hottest first.
        transitions: Each `Transition` that happens, hottest first.
        stalled: A `Stalled` for each deeper phase that is never reached.
        final_phase: The `Phase` at T = 0, or at `T_min`; None if the history failed before that.
        ends_in_deepest: Whether that is the deepest vacuum.
        trapped: Whether a deeper minimum exists at T = 0. That is an answer, and `ok`.
        notes: Sentences on whatever the tables do not show.
        status: How the solve ended; `ok` is true if it succeeded.
    """

    phases: list[Phase]
    critical_points: list[CriticalPoint]
    transitions: list[Transition]
    stalled: list[Stalled]
    final_phase: Phase | None
    ends_in_deepest: bool
    trapped: bool
    notes: list[str]
    status: Status
    _visited: list[Phase]

    @property
    def ok(self) -> bool:
        """Whether the history was followed to T = 0, or to the model's `T_min`."""
        return bool(self.status == "ok")

    @property
    def pattern(self) -> str:
        """The phases passed through, by which fields have a vev: `"(0,0) -> (0,v) => (v,0)"`.

        `=>` is a first-order transition and `->` a second-order one.
        """
        arrows = ["", *(" => " if t.order == 1 else " -> " for t in self.transitions)]
        return "".join(arrow + _vevs(phase) for arrow, phase in zip(arrows, self._visited))

    def _story(self) -> list[Any]:
        story: list[Any] = [phase_table(self.phases)] if self.phases else []
        header = [
            "transition",
            "order",
            "T_crit",
            "T_nuc",
            "from",
            "to",
            "S3/T",
            "beta/H",
            "alpha",
            "dof",
        ]
        rows = [
            [
                f"{t.false_phase} -> {t.true_phase}",
                str(t.order),
                *(show(T) for T in (t.T_crit, t.T_nuc)),
                *(show(phi, 5) for phi in (t.false_vacuum, t.true_vacuum)),
                *(show(x, 6) for x in (frozen(t.action) / frozen(t.T_nuc), t.beta_over_H)),
                *(show(x, 4) for x in (t.alpha, t.dof)),
            ]
            for t in self.transitions
        ]
        story += [[header, *rows]] if rows else ["There is no transition."] if self.ok else []
        story += [
            f"Phase {s.true_phase} is deeper than phase {s.false_phase} but is never reached: "
            f"{s.reason}. T_crit = {show(s.T_crit)}; the least S3/T is "
            f"{show(s.least_action_over_T, 6)}, at T = {show(s.T_of_least, 6)}."
            for s in self.stalled
        ]
        if self.final_phase is not None:
            verdict = "the deepest vacuum" if self.ends_in_deepest else "not the deepest vacuum"
            place = cold_place(self.final_phase)
            story.append(
                f"The universe ends in phase {self.final_phase.index}, at {place}, which is "
                f"{verdict}{': it is trapped' if self.trapped else ''}."
            )
        return story + [f"Note: {note}" for note in self.notes]

    def __repr__(self) -> str:
        return text_story(self._story())

    def _repr_html_(self) -> str:
        return html_story(self._story())


def _vevs(phase: Phase) -> str:
    branch, least = branch_of(phase), 1e-5 * survey_of(phase).scales.small
    sizes = abs(branch.track.phi[branch.rows]).max(axis=0).tolist()
    return f"({','.join('v' if size > least else '0' for size in sizes)})"


def _summarise(cooling: Cooling, diagram: Any, failure: CtjaxError | None) -> History:
    survey, final = cooling.survey, None if failure else cooling.phase
    trapped = False
    if final is not None and survey.ground is not None and survey.ground[0] is not branch_of(final):
        places = (branch_of(final).track.phi[0], survey.ground[1].x)
        trapped = survey.landscape.is_above(*places, survey.T_cold)
    notes = [
        *([str(failure)] if failure else []),
        *history_notes(cooling),
        *cooling.notes,
        *diagram.notes,
    ]
    return History(
        diagram.phases,
        diagram.critical_points,
        cooling.transitions,
        [s for s in cooling.missed if _never_reached(s, cooling.visited)],
        final,
        final is not None and not trapped and survey.runaway is None,
        trapped,
        notes,
        failure.status if failure and failure.status else status_of(Code.ok),
        cooling.visited,
    )


def _never_reached(stalled: Stalled, visited: list[Phase]) -> bool:
    order = [phase.index for phase in visited]
    return stalled.true_phase not in order[order.index(stalled.false_phase) :]


def find_transitions(
    model: Model,
    params: Mapping[str, Any] | None = None,
    *,
    criterion: float | str | Callable[..., Any] = 140.0,
    prefactor: str | None = None,
    throw: bool = True,
) -> History:
    """Cool from the hot phase to T = 0, and find each transition on the way.

    It works under `grad`, but not under `jit` or `vmap`: see `find_nucleation` for those.

    Args:
        model: The model.
        params: Values that replace the model's defaults, by name.
        criterion: When bubbles nucleate. A number is the value of S₃/T. `"rate"` is Γ = H⁴ and
            `"integral"` is ∫ dt Γ/H³ = 1, both for units of GeV. A function `f(S3, T)` is zero
            at nucleation, as `lambda S3, T: S3 / T - 140` is.
        prefactor: `"one-loop"` puts the determinant of the fields' fluctuations into Γ, in place of
            T⁴ (S₃/2πT)^(3/2). It needs the criterion `"rate"` or `"integral"`.
        throw: Whether a numerical failure raises `CtjaxError`. If not, the history holds what
            was found before it. A trapped universe is an answer, and raises nothing.

    Example:
        >>> history = ctjax.find_transitions(ctjax.models.high_t)
        >>> print(history.pattern, f"at T = {history.transitions[0].T_nuc:.4f}")
        (0) => (v) at T = 85.4558
    """
    rule, has_determinant = as_criterion(criterion), is_one_loop(prefactor, criterion)
    cooling = diagram = survey = None
    try:
        values, theory, survey = start_survey(model, params, "find_transitions")
        for_pair = (
            functools.partial(with_determinant, theory, model, values) if has_determinant else None
        )
        while True:  # Each repeat has found a new phase, and their number is bounded.
            diagram, below = diagram_of(theory, survey)
            cooling = Cooling(theory, diagram, below, rule, isinstance(criterion, str), for_pair)
            try:
                with explained(model, values):
                    cooling.run()
                cooling.notes += omitted_scalars(cooling, model, values)
                cooling.notes += model_notes(model, values, survey)
                cooling.notes += (deeper := deeper_elsewhere(cooling, model, values))
                found = _summarise(cooling, diagram, None)
                return dataclasses.replace(found, ends_in_deepest=False) if deeper else found
            except MissedPhase:
                continue
    except CtjaxError as error:
        failure = error if survey is None or isinstance(error, InputError) else survey.blame(error)
        if throw or failure.status is None:
            raise failure from failure.__cause__
        if cooling is None:
            return History([], [], [], [], None, False, False, [str(failure)], failure.status, [])
        return _summarise(cooling, diagram, failure)
