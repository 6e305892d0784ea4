"""Judge the history of a two-loop potential by the limits of that method (`_two_loop/limits.py`).

A history is `heavy_field` if a field is too heavy at any moment that decides it: at a transition,
or where a deeper phase comes nearest to nucleating. After the last transition the universe only
cools on to `T_min`, so a field that gets too heavy there earns a note.
"""

import dataclasses
from collections.abc import Iterator

import numpy as np

from .._numerics.implicit import frozen
from .._phases.landscape import guess_at
from .._phases.phase import Phase, branch_of, survey_of
from .._phases.two_loop_range import critical_notes, pole_note
from .._reporting.errors import CtjaxError
from .._reporting.status import Code, status_of
from .._two_loop.limits import Doubts, Limits, judged
from .history import History


def _in_phase(limits: Limits, phase: Phase, T: float) -> Doubts:
    return limits.doubts(np.float64(T), guess_at(branch_of(phase).track, T))


def _where_stalled(history: History, limits: Limits) -> Iterator[Doubts]:
    for stalled in history.stalled:
        moments = (float(frozen(T)) for T in (stalled.T_of_least, stalled.T_crit))
        if (T := next(filter(np.isfinite, moments), None)) is not None:
            yield _in_phase(limits, history.phases[stalled.true_phase], T)


def blame_heavy_field(error: CtjaxError, phase: Phase, limits: Limits) -> CtjaxError:
    """The error of a history that stopped in `phase`, given how heavy the fields get in that."""
    track = branch_of(phase).track
    return limits.blame(error, track.phi[0], float(track.T[0]))


def within_limits(history: History, limits: Limits | None) -> History:
    """A finished history with the notes and the status that its limits call for."""
    if limits is None or history.final_phase is None:
        return history
    survey = survey_of(history.final_phase)
    doubts = [limits.doubts(t.T_nuc, t.false_vacuum, t.true_vacuum) for t in history.transitions]
    stalled = list(_where_stalled(history, limits))
    end = _in_phase(limits, history.final_phase, survey.T_cold)
    deciding = [*doubts, *stalled] if doubts else [*stalled, end]
    taken = {(t.false_phase, t.true_phase) for t in history.transitions}
    others = (c for c in history.critical_points if (c.false_phase, c.true_phase) not in taken)
    notes = [
        *(note for own in deciding for note in own.notes()),
        *(end.heavy_note() if doubts and end.is_beyond else ()),
        *critical_notes(limits, others, heavy=False),
        *pole_note(limits, survey.T_max),
    ]
    is_beyond = any(own.is_beyond for own in deciding)
    return dataclasses.replace(
        history,
        transitions=list(map(judged, history.transitions, doubts)),
        notes=[*history.notes, *notes],
        status=status_of(Code.heavy_field) if is_beyond else history.status,
    )
