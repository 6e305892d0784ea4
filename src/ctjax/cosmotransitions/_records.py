"""Phases and transitions in the shapes of the old results."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._foreign.numpy_function import from_numpy
from .._history.api import History
from .._phases.phase import branch_of
from ._instantons import instanton
from ._missing import NotOffered

Record = dict[str, Any]


class Phase:
    """A minimum `X` at ascending `T`. `low_trans` and `high_trans` hold the keys that it joins."""

    def __init__(self, key: Any, X: Any, T: Any, dXdT: Any) -> None:
        self.T, order = np.unique(T, return_index=True)
        self.key, self.X, self.dXdT = key, np.asarray(X)[order], np.asarray(dXdT)[order]
        self.low_trans: set[Any] = set()
        self.high_trans: set[Any] = set()

    def valAt(self, T: Any, deriv: int = 0) -> np.ndarray:
        """The minimum or a derivative of it. Past the ends of the phase, that at the end."""
        from scipy.interpolate import CubicHermiteSpline

        return CubicHermiteSpline(self.T, self.X, self.dXdT)(np.clip(T, *self.T[[0, -1]]), deriv)

    def addLinkFrom(self, other_phase: "Phase") -> None:
        """Note that the colder of two phases continues the hotter."""
        cold, hot = sorted((self, other_phase), key=lambda phase: phase.T[0] + phase.T[-1])
        hot.low_trans.add(cold.key)
        cold.high_trans.add(hot.key)

    def __repr__(self) -> str:
        X, T = (
            np.array2string(x[[0, -1]], precision=4).replace("\n", "") for x in (self.X, self.T)
        )
        return f"Phase(key={self.key}, X={X}, T={T})"


def phases_of(found: Any) -> dict[int, Phase]:
    """The phases of a diagram or a history, by their indices."""
    phases = {}
    for phase in found.phases:
        T, X, slope = branch_of(phase).track
        T = np.where((T == T[0]) & (phase.cold_end == "zero"), 0.0, T)
        phases[phase.index] = Phase(phase.index, X, T, slope)
    for point in (point for point in found.critical_points if point.order == 2):
        phases[point.false_phase].low_trans.add(point.true_phase)
        phases[point.true_phase].high_trans.add(point.false_phase)
    return phases


def _record(step: Any, order: int, **entries: Any) -> Record:
    ends = {"low_vev": np.array(step.true_vacuum), "high_vev": np.array(step.false_vacuum)}
    keys = {"low_phase": step.true_phase, "high_phase": step.false_phase}
    empty = {"action": 0.0, "instanton": None} if order == 2 else {}
    return entries | ends | keys | empty | {"trantype": order}


def critical_records(found: Any) -> list[Record]:
    """The critical points of a diagram or a history, hottest first."""
    return [
        _record(point, point.order, Tcrit=float(point.T_crit)) for point in found.critical_points
    ]


def transition_record(step: Any) -> Record:
    """A step without bubbles counts as one of second order, as it always has."""
    if step.bounce is None:
        return _record(step, 2, Tnuc=float(step.T_nuc))
    bubble = {"action": float(step.action), "instanton": instanton(step.bounce)}
    return _record(step, 1, Tnuc=float(step.T_nuc), **bubble)


def transition_records(history: History) -> list[Record]:
    """The transitions of a history, hottest first."""
    return list(map(transition_record, history.transitions))


def add_critical(critical: Sequence[Record], transitions: Sequence[Record]) -> None:
    """Give each transition its `crit_trans`: the nearest critical point of its phases above it."""
    pair = lambda record: (record["high_phase"], record["low_phase"])
    for step in transitions:
        own = [
            c for c in critical if pair(c) == pair(step) and c["Tcrit"] >= step["Tnuc"] * (1 - 1e-6)
        ]
        step["crit_trans"] = min(own, key=lambda c: c["Tcrit"], default=None)


def criterion_of(options: Mapping[str, Any] | None) -> Any:
    """The criterion among the arguments of `tunnelFromPhase`."""
    tunnelling = (options or {}).get("fullTunneling_params") or {}
    if (tunnelling.get("tunneling_init_params") or {}).get("alpha", 2) != 2:
        raise NotOffered(
            "A thermal history has `alpha` = 2. Use `ctjax.vacuum_lifetime` for T = 0."
        )
    rule = (options or {}).get("nuclCriterion")
    return 140.0 if rule is None else from_numpy(rule)
