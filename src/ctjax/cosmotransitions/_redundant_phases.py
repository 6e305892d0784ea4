"""Merge the traces of one phase that a script's dictionary of phases lists twice."""

import itertools

import numpy as np

from ._phase import Phase, Phases, end_points, overlap
from ._rules import NotOffered
from ._tracing import Tracer
from ._types import FieldFunction


def removeRedundantPhases(
    f: FieldFunction, phases: Phases, xeps: float = 1e-5, diftol: float = 1e-2
) -> None:
    """Merge, in place, any two phases whose minima lie within `diftol` wherever both exist.

    If one covers the other it is kept. Otherwise the merged phase has the key "cold_hot", made of
    the two old ones. `traceMultiMin` lists no phase twice, so this serves dictionaries that a
    script has put together. The tolerance `xeps` is ignored.
    """
    if len(phases) < 2:
        return
    T_low, T_high = min(p.T[0] for p in phases.values()), max(p.T[-1] for p in phases.values())
    tracer = Tracer(f, end_points(*phases.values()), T_low, T_high)

    def coincide(a: Phase, b: Phase) -> bool:
        cold, hot = overlap(a, b)
        if cold >= hot:
            return False
        # At the very ends two mirror images may meet, so the comparison stays a little inside.
        are_near = [
            np.linalg.norm(tracer.minimum_of(a, T).x - tracer.minimum_of(b, T).x) < diftol
            for T in cold + (hot - cold) * np.array([0.02, 0.98])
        ]
        if any(are_near) and not all(are_near):
            raise NotOffered(
                f"Phases {a.key} and {b.key} coincide at one end but not at the other."
            )
        return all(are_near)

    pairs = lambda: itertools.combinations(phases.values(), 2)
    while twins := next((pair for pair in pairs() if coincide(*pair)), None):
        _merge(phases, *twins)


def _merge(phases: Phases, a: Phase, b: Phase) -> None:
    """Replace two traces of one phase by a single one, which takes over their links."""
    cold, hot = min(b, a, key=lambda p: p.T[0]), max(b, a, key=lambda p: p.T[-1])
    merged = cold
    if cold is not hot:
        above = hot.T > cold.T[-1]
        merged = Phase(
            key=f"{cold.key}_{hot.key}",
            X=np.vstack([cold.X, hot.X[above]]),
            T=np.hstack([cold.T, hot.T[above]]),
            dXdT=np.vstack([cold.dXdT, hot.dXdT[above]]),
        )
        phases[merged.key] = merged
    for old in (phase for phase in (a, b) if phase is not merged):
        del phases[old.key]
        for key in (old.low_trans | old.high_trans) & (set(phases) - {merged.key}):
            phases[key].low_trans.discard(old.key)
            phases[key].high_trans.discard(old.key)
            merged.addLinkFrom(phases[key])
