"""The thermal history as users see it, and the story that it prints.

`find_transitions` (`api.py`) fills in the `History`. Nothing is solved here.
"""

import dataclasses

from .._nucleation.transition import Stalled, Transition
from .._numerics.implicit import frozen
from .._phases.diagram import phase_table
from .._phases.phase import CriticalPoint, Phase, branch_of, cold_place, survey_of
from .._reporting.field_names import FieldNames
from .._reporting.results import Rows, html_story, show, text_story
from .._reporting.status import Status

_LEAST_VEV = 1e-5  # of the model's smallest scale: far above rounding, and far below any vev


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
        fields: The names of the model's fields, or None.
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
    fields: FieldNames = None

    @property
    def ok(self) -> bool:
        """Whether the history was followed to T = 0, or to the model's `T_min`."""
        return bool(self.status == "ok")

    @property
    def pattern(self) -> str:
        """The phases passed through, by which fields have a vev: `"(0,0) -> (0,v) => (v,0)"`.

        `=>` is a first-order transition and `->` a second-order one. Named fields stand in
        place of `v`, as in `"(0,0) -> (0,s) => (h,0)"`.
        """
        arrows = ["", *(" => " if t.order == 1 else " -> " for t in self.transitions)]
        return "".join(arrow + _vevs(phase) for arrow, phase in zip(arrows, self._visited))

    def _story(self) -> list[Rows | str]:
        story: list[Rows | str] = [phase_table(self.phases)] if self.phases else []
        header = "transition order T_crit T_nuc from to S3/T beta/H alpha dof".split()
        rows = [
            [
                f"{t.false_phase} -> {t.true_phase}",
                str(t.order),
                *(show(T) for T in (t.T_crit, t.T_nuc)),
                *(show(phi, 5, self.fields) for phi in (t.false_vacuum, t.true_vacuum)),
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
    """A label such as `(0,v)`, with `v` or its name for each field that is ever nonzero."""
    branch, least = branch_of(phase), _LEAST_VEV * survey_of(phase).scales.small
    sizes = abs(branch.track.phi[branch.rows]).max(axis=0).tolist()
    names = phase.fields or ["v"] * len(sizes)
    return f"({','.join(name if size > least else '0' for name, size in zip(names, sizes))})"
