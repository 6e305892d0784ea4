"""The phases that a model's own starting points do not lead to, but that change its history."""

import numpy as np

from .._foreign.potential_class import from_cosmotransitions
from .._phases.diagram import find_phases
from .._reporting.errors import CtjaxError
from .._reporting.results import show
from ._crossings import windows
from ._phase import Phase, Phases, end_points
from ._potentials import Potential, without_noise
from ._rules import warn
from ._tracing import Tracer
from ._types import FieldFunction, Forbids, Points

_SAME_PHASE = (
    1e-5  # of the largest vev. A minimum that misses a table by more is looked at closely.
)


def _matters(V: FieldFunction, phase: Phase, phases: Phases) -> bool:
    """Whether a phase is hotter than all that are listed, or somewhere lies below one of them."""
    is_hottest = all(phase.T[-1] > other.T[-1] for other in phases.values())
    return is_hottest or any(windows(V, other, phase) for other in phases.values())


def add_further_phases(
    phases: Phases, V: FieldFunction, vacua: Points, T_max: float, forbids: Forbids | None
) -> None:
    """Add what `find_phases` finds beyond `phases`, under the next keys and with a warning."""
    V = without_noise(V, end_points(*phases.values()) if phases else vacua)
    potential = Potential(V, vacua, 0.0, T_max)
    vars(potential)["forbidPhaseCrit"] = forbids
    try:
        diagram = find_phases(from_cosmotransitions(potential, light_dof=0.0))
        middles = [(float(phase.T_min) + float(phase.T_max)) / 2 for phase in diagram]
        points = [(np.array(phase(T)), T) for phase, T in zip(diagram, middles)]
    except CtjaxError as error:
        warn(
            f"Only the phases that `approxZeroTMin` leads to are listed. The search for others "
            f"failed: {error}"
        )
        return
    near = _SAME_PHASE * max(np.max(np.abs(X)) for X, _ in points)
    is_listed = lambda X, T: any(
        p.T[0] <= T <= p.T[-1] and np.linalg.norm(p.valAt(T) - X) <= near for p in phases.values()
    )
    if not (unlisted := [point for point in points if not is_listed(*point)]):
        return
    tracer, known = Tracer(V, vacua, 0.0, T_max), len(phases)
    for X, T in unlisted:
        seed = tracer.seed_near(X, T)
        followed = None if tracer.has_image(phases, seed) else tracer.follow(seed, None)
        if followed is not None and _matters(V, followed[0], phases):
            tracer.extend(phases, [seed], forbids)
    for phase in list(phases.values())[known:]:
        warn(
            f"Phase {phase.key}, at {show(phase.X[-1], 5)} for T = {phase.T[-1]:.6g}, is a minimum "
            "that `approxZeroTMin` does not lead to, so CosmoTransitions would not see it. The "
            "history may start in it or enter it. To keep to the near minima, rule it out in "
            f"`forbidPhaseCrit`, or run `getPhases()` and then `del model.phases[{phase.key}]`."
        )
