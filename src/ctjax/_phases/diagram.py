"""`find_phases`: the phases of a model, where they cross, and what is worth a note.

The `Survey` (`survey.py`) finds the minima and follows them in T. It keeps each phase as a
`Branch`, whose `track` is the table of φ against T. This file turns those into a `PhaseDiagram`.
First-order critical points come from `windows.py`, which compares the depths of each pair of
phases. Second-order ones are junctions, where one track joins another continuously.

`side` is 0 for the cold end of a track and 1 for the hot end, so `track.T[-side]` is that end.
"""

import dataclasses
import itertools
import math
from collections.abc import Iterator, Mapping

import numpy as np
from jaxtyping import Float

from .._arrays import Array, Scalar
from .._compilation.tracers import is_concrete, is_staging, now
from .._numerics.implicit import attach, frozen
from .._potential.model import (
    Model,
    Theory,
    explained,
    resolve_params,
    settings_of,
    theory_of,
    vacua_of,
)
from .._potential.names import Params
from .._reporting.errors import InputError
from .._reporting.field_names import FieldNames
from .._reporting.progress import report
from .._reporting.results import html_story, show, text_story
from .._two_loop.limits import Limits, limits_of
from .branch import Branch
from .continuation import Track
from .critical import smooth_crossing
from .landscape import Point, guess_at
from .model_notes import model_notes
from .phase import CriticalPoint, Phase, end_temperature, moving_vacuum
from .phase_ends import End
from .survey import Survey
from .two_loop_range import check_heating, critical_notes, pole_note, within_range
from .windows import Window, windows

# Near a junction, a field that moves by less than the first share of the fastest one stands still.
# One that starts within the second share of its own motion starts from zero. A symmetry makes both
# exact, so the shares only have to exceed the rounding of a very soft minimum.
_STILL, _AT_ZERO = 1e-6, 1e-2


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class PhaseDiagram:
    """The phases of a model. Print it for a table; index or iterate it for the phases.

    Attributes:
        phases: Every `Phase`, hottest first.
        critical_points: Every `CriticalPoint`, hottest first.
        notes: Sentences on whatever the tables do not show.
        fields: The names of the model's fields, or None.
    """

    phases: list[Phase]
    critical_points: list[CriticalPoint]
    notes: list[str]
    fields: FieldNames = None

    def __len__(self) -> int:
        return len(self.phases)

    def __iter__(self) -> Iterator[Phase]:
        return iter(self.phases)

    def __getitem__(self, index: int) -> Phase:
        return self.phases[index]

    def _story(self) -> list[str | list[list[str]]]:
        header = ["phases", "order", "T_crit", "false vacuum", "true vacuum"]
        rows = [
            [f"{c.false_phase} -> {c.true_phase}", str(c.order)]
            + [show(x, fields=c.fields) for x in (c.T_crit, c.false_vacuum, c.true_vacuum)]
            for c in self.critical_points
        ]
        return [phase_table(self.phases), *([[header, *rows]] if rows else []), *self.notes]

    def __repr__(self) -> str:
        return text_story(self._story())

    def _repr_html_(self) -> str:
        return html_story(self._story())


def phase_table(phases: list[Phase]) -> list[list[str]]:
    """A row for each phase, under a header."""
    return [["phase", "T_max", "hot end", "at", "T_min", "cold end", "at"]] + [
        p._row() for p in phases
    ]


def start_survey(
    model: Model, params: Params | None, caller: str
) -> tuple[dict[str, Array], Theory, Survey, Limits | None]:
    """Check the input and find the phases. The parameters and the theory keep their derivatives.

    The last result holds the limits of a two-loop potential, if the model has one.
    """
    if is_staging() or not is_concrete(dict(params) if isinstance(params, Mapping) else None):
        raise InputError(
            f"`{caller}` cannot run under `jit` or `vmap`, because the number of phases depends on "
            "the couplings. It does work under `grad`. To follow one pair of phases under `jit` "
            "and `vmap`, use `find_nucleation`; for many points, `scan`."
        )
    params = resolve_params(model, params)
    vacua = np.asarray(frozen(vacua_of(model, frozen(params))))
    theory = theory_of(model, params, vacua)
    report("Tracing the phases")
    V, limits = frozen(theory.V), limits_of(model, params, theory)
    with explained(model, params):
        settings = settings_of(model, params)
        with now(), within_range(limits, settings, vacua):
            survey = Survey(V, vacua, settings, model.symmetries, model.fields)
    check_heating(limits, settings, survey.T_max)
    return params, theory, survey, limits


def motion_near(track: Track, side: int) -> np.ndarray:
    """How far each field moves within a thousandth of the temperature of a track's end."""
    T = track.T[-side] * (1 + (1e-3, -1e-3)[side])
    return np.abs(guess_at(track, T) - track.phi[-side])


def is_regular(cold: Track, hot: Track) -> bool:
    """Whether the colder of two tracks is the one that passes smoothly through their junction.

    The other one arrives as a square root of the distance in T, so it moves more near the junction.
    """
    return math.hypot(*motion_near(cold, 1)) < math.hypot(*motion_near(hot, 0))


def _fields_leaving_zero(regular: Point, leaving: Track, side: int) -> tuple[int, ...]:
    """The fields that are zero at a junction, `regular`, and not on the track that ends there."""
    motion = motion_near(leaving, side)
    is_moving = motion > _STILL * motion.max()
    return tuple(np.flatnonzero(is_moving & (abs(regular) < _AT_ZERO * motion)).tolist())


def turning_on(hot: Track, cold: Track) -> tuple[int, ...]:
    """The fields that leave zero where two tracks join continuously."""
    return () if is_regular(cold, hot) else _fields_leaving_zero(hot.phi[0], cold, 1)


def turning_off(hot: Track, cold: Track) -> tuple[int, ...]:
    """The fields that fall to zero where two tracks join continuously."""
    return _fields_leaving_zero(cold.phi[-1], hot, 0) if is_regular(cold, hot) else ()


def junction(
    survey: Survey, theory: Theory, hot: Track, cold: Track
) -> tuple[Scalar, Float[Array, " n"]]:
    """The temperature and the field point at which two tracks join continuously."""
    # The more symmetric branch is the regular one: the other leaves it as a square root.
    joins = abs(cold.T[-1] / hot.T[0] - 1) < 1e-3
    use_cold = joins and is_regular(cold, hot)
    track, side = (cold, 1) if use_cold else (hot, 0)
    T = end_temperature(survey, theory.V, track, side)
    return T, moving_vacuum(theory.V, np.asarray(track.phi[-side]), T)


def _notes(survey: Survey, branches: list[Branch]) -> Iterator[str]:
    """Sentences on what the survey saw beside the phases."""
    for index, branch in enumerate(branches):
        trace = branch.trace
        jumps = trace.track.T[trace.jumps > 0]
        if len(jumps):
            places = ", ".join(dict.fromkeys(f"{T:.4g}" for T in jumps[::-1]))
            yield (
                f"Phase {index} jumps slightly near T = {places}, as where a boson's m^2 "
                "crosses zero. That is an artefact of the one-loop potential, not a transition."
            )
        for side in (0, 1):
            if branch.end(side) == End.lost:
                T = trace.track.T[-side]
                yield f"Phase {index} could not be followed past T = {T:.6g}."
    if left_out := survey.left_out():
        T, place = min(left_out, key=lambda minimum: minimum[0])
        yield (
            "Phases of which `forbidPhaseCrit` allows no image are left out, such as that at "
            f"{show(place, 5, survey.fields)} and T = {T * (T > survey.frame.T_zero):.5g}."
        )
    if survey.runaway is not None:
        T, direction = survey.runaway
        yield (
            f"The potential is unbounded below towards {show(direction, 3, survey.fields)} at "
            f"T = {T * (T > survey.frame.T_zero):.4g}. Decay in that direction is not computed."
        )
    ground = survey.ground
    listed = [survey.identify(found, survey.T_cold) for found in survey.listed]
    if ground is not None and ground[0] not in listed:
        if survey.landscape.is_above(survey.listed[0].x, ground[1].x, survey.T_cold):
            T = survey.T_cold if survey.has_T_min else 0
            deepest = show(ground[1].x, fields=survey.fields)
            yield f"The deepest minimum at T = {T:g}, {deepest}, is not among `vacua`."


def diagram_of(
    theory: Theory, survey: Survey
) -> tuple[PhaseDiagram, dict[tuple[int, int], list[Window]]]:
    """The diagram, and for each pair (i, j) the windows in which phase j lies below phase i."""
    report("Finding the critical temperatures")
    branches = sorted(survey.branches, key=lambda b: (-round(math.log(b.hot), 9), -b.cold))
    phases = [Phase(i, branch, survey, theory.V) for i, branch in enumerate(branches)]
    below: dict[tuple[int, int], list[Window]] = {}
    for i, j in itertools.combinations(range(len(branches)), 2):
        below[i, j], below[j, i] = windows(survey, branches[i], branches[j])
    points = []
    for (i, j), found in below.items():
        for k, window in enumerate(found):
            if window.crossing is not None:
                solved = (np.float64(window.crossing.T), *window.crossing.minima)
                T, false, true = attach(solved, smooth_crossing, solved, theory.V, np.True_)
                found[k] = window._replace(T_crit=T)
                points.append(
                    CriticalPoint(
                        order=1,
                        T_crit=T,
                        false_phase=i,
                        true_phase=j,
                        false_vacuum=false,
                        true_vacuum=true,
                        fields=survey.fields,
                    )
                )
    for i, branch in enumerate(branches):
        new = survey.successor(branch.trace) if branch.end(0) == End.second_order else None
        if new is not None:
            (T, phi), j = junction(survey, theory, branch.track, new.track), branches.index(new)
            points.append(
                CriticalPoint(
                    order=2,
                    T_crit=T,
                    false_phase=i,
                    true_phase=j,
                    false_vacuum=phi,
                    true_vacuum=phi,
                    fields=survey.fields,
                )
            )
    points.sort(key=lambda point: -float(frozen(point.T_crit)))
    notes = list(_notes(survey, branches))
    diagram = PhaseDiagram(phases=phases, critical_points=points, notes=notes, fields=survey.fields)
    return diagram, below


def find_phases(model: Model, params: Params | None = None) -> PhaseDiagram:
    """Trace every minimum in temperature and find the critical temperatures, with no bounce.

    A phase is a minimum φ(T) with ∇V = 0. Two phases are critical where V(φ₁, T) = V(φ₂, T).
    It works under `grad`, but not under `jit` or `vmap`.

    Args:
        model: The model.
        params: Values that replace the model's defaults, by name.

    Example:
        >>> diagram = ctjax.find_phases(ctjax.models.high_t)
        >>> print(f"{diagram.critical_points[0].T_crit:.4f}")
        87.2872
    """
    values, theory, survey, limits = start_survey(model, params, "find_phases")
    diagram = diagram_of(theory, survey)[0]
    notes = diagram.notes + model_notes(model, values, survey)
    if limits is not None:
        notes += critical_notes(limits, diagram.critical_points, heavy=True)
        notes += pole_note(limits, survey.T_max)
    return dataclasses.replace(diagram, notes=notes)
