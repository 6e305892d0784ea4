"""Phases and transitions of a bare function `V(X, T)`."""

from collections import namedtuple
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from .._foreign.potential_class import from_cosmotransitions
from .._history.api import find_transitions
from .._nucleation.api import find_nucleation
from .._phases.diagram import find_phases
from .._potential.model import Model
from .._reporting.errors import InputError
from . import _records
from ._missing import NotOffered
from ._records import Phase, Record

__all__ = """
    Phase addCritTempsForFullTransitions findAllTransitions findApproxLocalMin
    findCriticalTemperatures getStartPhase removeRedundantPhases secondOrderTrans traceMinimum
    traceMultiMin tunnelFromPhase
""".split()

Phases = Mapping[Any, Phase]
Trace = namedtuple("Trace", "X T dXdT overX overT")


class _Bare:
    """A function with the few attributes that make it a `generic_potential`."""

    def __init__(self, V: Callable[..., Any], vacua: Any, T_max: float, forbids: Any) -> None:
        self.V, self.vacua, self.Tmax, self.forbidPhaseCrit = V, vacua, T_max, forbids
        self.Ndim = np.size(vacua[0])

    def Vtot(self, X: Any, T: Any) -> Any:
        return self.V(X, T)

    def approxZeroTMin(self) -> Any:
        return self.vacua


def _model(V: Any, vacua: Any, T_min: float, T_max: float, forbids: Any = None) -> Model:
    own = from_cosmotransitions(_Bare(V, vacua, T_max, forbids))
    return Model(own.potential, params={}, vacua=own.vacua, T_min=T_min, T_max=T_max)


def _model_of(phases: Phases, V: Any) -> Model:
    low, high = min(p.T[0] for p in phases.values()), max(p.T[-1] for p in phases.values())
    forbids = getattr(next(iter(phases.values())), "_forbids", None)
    return _model(V, [p.X[0] for p in phases.values() if p.T[0] == low], low, high, forbids)


def _with_keys(records: list[Record], found: Any, phases: Phases) -> list[Record]:
    """The records with the keys of the caller's phases, without those of any other phase."""
    keys = {}
    for index, own in _records.phases_of(found).items():
        T, size = (own.T[0] + own.T[-1]) / 2, max(np.max(np.abs(p.X)) for p in phases.values())
        misses = {
            key: np.linalg.norm(np.abs(phase.valAt(T)) - np.abs(own.valAt(T)))
            for key, phase in phases.items()
            if phase.T[0] <= T <= phase.T[-1]
        }
        if min(misses.values(), default=np.inf) < 0.02 * size:
            keys[index] = min(misses, key=misses.__getitem__)
    ends = ("low_phase", "high_phase")
    known = [record for record in records if all(record[end] in keys for end in ends)]
    return [record | {end: keys[record[end]] for end in ends} for record in known]


def traceMultiMin(
    f: Callable[..., Any], d2f_dxdt: Any, d2f_dx2: Any, points: Sequence[Any], tLow: float,
    tHigh: float, deltaX_target: Any = None, dtstart: Any = None, tjump: Any = None,
    forbidCrit: Any = None, single_trace_args: Any = None, local_min_args: Any = None,
) -> dict[int, Phase]:  # fmt: skip
    """Every phase between two temperatures. `points` are pairs (X, T). Mirror images count once."""
    model = _model(f, [np.atleast_1d(X) for X, _ in points], tLow, tHigh, forbidCrit)
    phases = _records.phases_of(find_phases(model))
    for phase in phases.values():
        vars(phase)["_forbids"] = forbidCrit
    return phases


def traceMinimum(
    f: Callable[..., Any], d2f_dxdt: Any, d2f_dx2: Any, x0: Any, t0: float, tstop: float,
    *steps: Any, **tolerances: Any,
) -> Trace:  # fmt: skip
    """The minimum by `x0`, from `t0` to `tstop` or to its end."""
    phases = traceMultiMin(f, None, None, [(x0, t0)], min(t0, tstop), max(t0, tstop)).values()
    there = [phase for phase in phases if phase.T[0] <= t0 <= phase.T[-1]]
    phase = min(there, key=lambda phase: np.linalg.norm(np.abs(phase.valAt(t0)) - np.abs(x0)))
    start, order = phase.valAt(t0), slice(None, None, 1 if tstop > t0 else -1)
    signs = np.where(start * np.asarray(x0) < 0, -1.0, 1.0)
    if not np.isclose(f(signs * start, t0), f(start, t0), rtol=1e-9, atol=0):
        raise InputError(f"No minimum lies near x0 = {x0} at t0 = {t0}.")
    X, T = signs * phase.X[order], phase.T[order]
    return Trace(X, T, signs * phase.dXdT[order], X[-1], T[-1])


def removeRedundantPhases(f: Any, phases: Phases, xeps: Any = None, diftol: Any = None) -> None:
    """Nothing: `traceMultiMin` lists no phase twice."""


def findApproxLocalMin(
    f: Callable[..., Any], x1: Any, x2: Any, args: Any = (), n: int = 100, edge: float = 0.05
) -> np.ndarray:
    """Those of n points between two others at which `f` is lower than on either side."""
    share = np.linspace(edge, 1 - edge, n)[:, None]
    line = (1 - share) * np.asarray(x1) + share * np.asarray(x2)
    rises = np.diff(f(line, *args))
    return line[1:-1][(rises[:-1] < 0) & (rises[1:] > 0)]


def getStartPhase(phases: Phases, V: Callable[..., Any] | None = None) -> Any:
    """The key of the deepest of the hottest phases."""
    depth = lambda phase: 0.0 if V is None else V(phase.X[-1], phase.T[-1])
    return min(phases, key=lambda key: (-phases[key].T[-1], depth(phases[key])))


def secondOrderTrans(high_phase: Phase, low_phase: Phase, Tstr: str = "Tnuc") -> Record:
    """The record of a continuous step."""
    T, X = (high_phase.T[0] + low_phase.T[-1]) / 2, high_phase.X[0]
    ends = {"low_vev": X, "high_vev": X, "low_phase": low_phase.key, "high_phase": high_phase.key}
    return {Tstr: T, **ends, "action": 0.0, "instanton": None, "trantype": 2}


def findCriticalTemperatures(phases: Phases, V: Any, start_high: bool = False) -> list[Record]:
    """Where two phases are degenerate or join, hottest first."""
    if start_high:
        raise NotOffered("`start_high` is not offered. Use `findAllTransitions` for the history.")
    diagram = find_phases(_model_of(phases, V))
    return _with_keys(_records.critical_records(diagram), diagram, phases)


def findAllTransitions(
    phases: Phases, V: Any, dV: Any, tunnelFromPhase_args: Any = None
) -> list[Record]:
    """The thermal history."""
    criterion = _records.criterion_of(tunnelFromPhase_args)
    history = find_transitions(_model_of(phases, V), criterion=criterion)
    records = _with_keys(_records.transition_records(history), history, phases)
    if len(records) < len(history.transitions):
        raise InputError("The history leaves `phases`. Take them all from `traceMultiMin`.")
    return records


def tunnelFromPhase(
    phases: Phases, start_phase: Phase, V: Any, dV: Any, Tmax: float, Ttol: Any = None,
    maxiter: Any = None, phitol: Any = None, overlapAngle: Any = None, nuclCriterion: Any = None,
    verbose: Any = None, fullTunneling_params: Any = None,
) -> Record | None:  # fmt: skip
    """The hottest nucleation below `Tmax` out of one phase, or None."""
    options = {"nuclCriterion": nuclCriterion, "fullTunneling_params": fullTunneling_params}
    model, records = _model_of({**phases, start_phase.key: start_phase}, V), []
    for target in (phase for phase in phases.values() if phase.key != start_phase.key):
        cold, hot = max(target.T[0], start_phase.T[0]), min(target.T[-1], start_phase.T[-1], Tmax)
        T = np.linspace(cold, hot, 40)[1:-1]
        deeper = [t for t in T if V(target.valAt(t), t) < V(start_phase.valAt(t), t)]
        if hot <= cold * (1 + 1e-4) or not deeper:
            continue
        T = deeper[-1]
        guess = {"false_vacuum": start_phase.valAt(T), "true_vacuum": target.valAt(T), "T_guess": T}
        found = find_nucleation(model, **guess, criterion=_records.criterion_of(options))
        if found.ok and found.T_nuc <= Tmax:
            keys = {"low_phase": target.key, "high_phase": start_phase.key}
            records.append(_records.transition_record(found) | keys)
    return max(records, key=lambda record: record["Tnuc"], default=None)


def addCritTempsForFullTransitions(phases: Phases, crit_trans: Any, full_trans: Any) -> None:
    """Give each of `full_trans` its `crit_trans`."""
    _records.add_critical(crit_trans, full_trans)
