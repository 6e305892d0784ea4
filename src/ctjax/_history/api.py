"""`find_transitions`: the thermal history of a model.

The survey finds every phase (`_phases/survey.py`), and the diagram says at which temperatures each
lies below another. `Cooling` (`cooling.py`) then takes the universe from its hot phase through one
transition after another. If it comes upon a minimum that the survey missed, that is added and the
cooling starts again. The result is gathered into a `History`, with notes.
"""

import dataclasses
import functools

from .._bounce.prefactor import refuse_on_two_loops
from .._nucleation.one_loop_rate import is_one_loop, with_determinant
from .._nucleation.rate import GivenCriterion, as_criterion
from .._nucleation.transition import Stalled
from .._phases.diagram import PhaseDiagram, diagram_of, start_survey
from .._phases.model_notes import model_notes
from .._phases.phase import Phase, branch_of
from .._potential.model import Model, explained
from .._potential.names import Params
from .._reporting.errors import CtjaxError, InputError
from .._reporting.field_names import FieldNames
from .._reporting.status import Code, Status, status_of
from .checks import MissedPhase
from .cooling import Cooling
from .history import History
from .notes import deeper_elsewhere, history_notes, omitted_scalars
from .two_loops import blame_heavy_field, within_limits


def _summarise(cooling: Cooling, diagram: PhaseDiagram, failure: CtjaxError | None) -> History:
    """Gather the `History` from a cooling that has finished, or has stopped with `failure`."""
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
        phases=diagram.phases,
        critical_points=diagram.critical_points,
        transitions=cooling.transitions,
        stalled=[s for s in cooling.missed if _never_reached(s, cooling.visited)],
        final_phase=final,
        ends_in_deepest=final is not None and not trapped and survey.runaway is None,
        trapped=trapped,
        notes=notes,
        status=failure.status if failure and failure.status else status_of(Code.ok),
        _visited=cooling.visited,
        fields=survey.fields,
    )


def _without_phases(cause: str, status: Status, fields: FieldNames) -> History:
    """The history of a model whose survey failed."""
    return History(
        phases=[],
        critical_points=[],
        transitions=[],
        stalled=[],
        final_phase=None,
        ends_in_deepest=False,
        trapped=False,
        notes=[cause],
        status=status,
        _visited=[],
        fields=fields,
    )


def _never_reached(stalled: Stalled, visited: list[Phase]) -> bool:
    """Whether the universe does not get to this deeper phase later either, by another way."""
    order = [phase.index for phase in visited]
    return stalled.true_phase not in order[order.index(stalled.false_phase) :]


def find_transitions(
    model: Model,
    params: Params | None = None,
    *,
    criterion: GivenCriterion = 140.0,
    prefactor: str | None = None,
    throw: bool = True,
) -> History:
    """Cool from the hot phase to T = 0, and find each transition on the way.

    The universe leaves its phase at the hottest temperature at which the criterion, by default
    S₃/T = 140, is met for any deeper phase. It works under `grad`. Under `jit` and `vmap`, use
    `find_nucleation` for one pair of phases, or wrap your function in `jittable`.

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
    cooling = diagram = survey = limits = None
    try:
        values, theory, survey, limits = start_survey(model, params, "find_transitions")
        if has_determinant:
            refuse_on_two_loops(theory.V)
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
                found = within_limits(_summarise(cooling, diagram, None), limits)
                return dataclasses.replace(found, ends_in_deepest=False) if deeper else found
            except MissedPhase:
                continue
    except CtjaxError as error:
        failure = error if survey is None or isinstance(error, InputError) else survey.blame(error)
        if limits is not None and cooling is not None:
            failure = blame_heavy_field(failure, cooling.phase, limits)
        if throw or failure.status is None:
            raise failure from failure.__cause__
        if cooling is None or diagram is None:
            return _without_phases(str(failure), failure.status, model.fields)
        return _summarise(cooling, diagram, failure)
