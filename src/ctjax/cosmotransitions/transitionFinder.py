"""The phases of a function `V(X, T)`, their critical temperatures, and the transitions between.

Each function works from what it is given. It traces no phase again, and adds none.

A script may replace a step, as by `transitionFinder.tunnelFromPhase = mine`. The three functions
that must notice this are defined here, where they look their steps up. The steps are imported.
"""

import itertools
import sys
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from . import pathDeformation, tunneling1D
from ._ancestry import addCritTempsForFullTransitions
from ._cooling_steps import getStartPhase, secondOrderTrans, tunnelFromPhase, warn_if_cut_short
from ._crossings import windows
from ._phase import Phase, Phases, end_points, overlap
from ._potentials import without_noise
from ._redundant_phases import removeRedundantPhases
from ._rules import options_of, refuse, refuse_replaced, warn
from ._single_phases import Trace as Trace
from ._single_phases import check_hessian, findApproxLocalMin, traceMinimum, warn_of_fine_structure
from ._tracing import Tracer
from ._types import FieldFunction, Forbids, Options, Record

__all__ = [
    "Phase",
    "addCritTempsForFullTransitions",
    "findAllTransitions",
    "findApproxLocalMin",
    "findCriticalTemperatures",
    "getStartPhase",
    "pathDeformation",
    "removeRedundantPhases",
    "secondOrderTrans",
    "traceMinimum",
    "traceMultiMin",
    "tunnelFromPhase",
    "tunneling1D",
]


_STEPS_OF_TRACING = {"traceMinimum": traceMinimum, "findApproxLocalMin": findApproxLocalMin}


def traceMultiMin(
    f: FieldFunction,
    d2f_dxdt: FieldFunction | None,
    d2f_dx2: FieldFunction | None,
    points: Sequence[tuple[ArrayLike, float]],
    tLow: float,
    tHigh: float,
    deltaX_target: float | None = None,
    dtstart: float = 1e-3,
    tjump: float = 1e-3,
    forbidCrit: Forbids | None = None,
    single_trace_args: Options | None = None,
    local_min_args: Options | None = None,
) -> Phases:
    """Trace the minima of `f(X, T)` near some points, and those that lie past their ends.

    Args:
        f: The potential.
        d2f_dxdt: Ignored. It only predicts the next step.
        d2f_dx2: The Hessian of `f`, or None.
        points: Pairs (X, T) from which to start. The last one gives the phase with the key 0.
        tLow: The lowest temperature.
        tHigh: The highest temperature.
        deltaX_target: Ignored, as are `dtstart` and `tjump`. The steps adapt.
        forbidCrit: A phase is left out if this is true where it is found, or at one of its ends.
        single_trace_args: Step sizes of `traceMinimum`. Only their names are checked.
        local_min_args: The same, for `findApproxLocalMin`.

    Returns:
        A dictionary of `Phase`, whose keys count them in the order in which they were found.
    """
    refuse_replaced(sys.modules[__name__], _STEPS_OF_TRACING, "traceMultiMin")
    options_of(traceMinimum, single_trace_args, "single_trace_args")
    options_of(findApproxLocalMin, local_min_args, "local_min_args")
    starts = [(np.array(X, float, ndmin=1), T) for X, T in points]
    for X, T in starts:
        if not tLow <= T <= tHigh:
            warn(f"The point {X} at T = {T:g} lies outside `tLow` and `tHigh`, and is not traced.")
        elif T == tHigh:
            warn(f"The point {X} at `tHigh` is traced. CosmoTransitions passes it over.")
    starts = [(X, T) for X, T in starts if tLow <= T <= tHigh]
    phases: Phases = {}
    if starts:
        tracer = Tracer(f, np.array([X for X, _ in starts]), tLow, tHigh)
        tracer.extend(phases, [tracer.seed_near(X, T) for X, T in starts], forbidCrit)
        check_hessian(f, d2f_dx2, list(phases.values()))
        warn_of_fine_structure(tracer, phases, deltaX_target or np.inf, tjump * (tHigh - tLow))
    return phases


def findAllTransitions(
    phases: Phases,
    V: FieldFunction,
    dV: FieldFunction | None,
    tunnelFromPhase_args: Options | None = None,
) -> list[Record]:
    """The transitions that happen as the universe cools through `phases`, hottest first.

    Each phase decays by `tunnelFromPhase`, with the arguments `tunnelFromPhase_args`. If it does
    not, a phase in its `low_trans` continues it. No phase is entered twice.
    """
    unvisited = dict(phases)
    transitions: list[Record] = []
    phase = unvisited.pop(getStartPhase(phases, V))
    T = phase.T[-1]
    while True:
        step = tunnelFromPhase(unvisited, phase, V, dV, T, **(tunnelFromPhase_args or {}))
        if step is not None:
            T = step["Tnuc"]
        elif below := [unvisited[key] for key in phase.low_trans if key in unvisited]:
            step, T = secondOrderTrans(phase, below[0]), below[0].T[-1]
        else:
            warn_if_cut_short(V, phase, T, [p for k, p in phases.items() if k not in unvisited])
            return transitions
        transitions.append(step)
        phase = unvisited.pop(step["low_phase"])


def findCriticalTemperatures(
    phases: Phases, V: FieldFunction, start_high: bool = False
) -> list[Record]:
    """The temperatures at which two of `phases` are equally deep, or join, hottest first.

    Each is a dictionary with `Tcrit`, `high_vev`, `low_vev`, `high_phase`, `low_phase` and
    `trantype`. The low phase is the one that is deeper below `Tcrit`.
    """
    if start_high:
        refuse("`start_high` or `startHigh`", "`findAllTransitions` for the history")
    V = without_noise(V, end_points(*phases.values())) if phases else V
    points: list[Record] = []
    for high, low in itertools.permutations(phases.values(), 2):
        cold, hot = overlap(high, low)
        if cold >= hot and low.key in high.low_trans:
            points.append(secondOrderTrans(high, low, "Tcrit"))
        for window in (window for window in windows(V, high, low) if window.crosses_at_hot):
            points.append(
                {
                    "Tcrit": window.hot,
                    "high_vev": high.valAt(window.hot),
                    "high_phase": high.key,
                    "low_vev": low.valAt(window.hot),
                    "low_phase": low.key,
                    "trantype": 1,
                }
            )
            if window.crosses_at_cold:
                warn(
                    f"Phases {high.key} and {low.key} are equally deep at T = {window.hot:.6g} and "
                    f"again at {window.cold:.6g}. CosmoTransitions misses such a pair."
                )
    return sorted(points, key=lambda point: point["Tcrit"])[::-1]
