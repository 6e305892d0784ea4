"""The steps of `transitionFinder.findAllTransitions`: where it starts, and how a phase is left.

The search for the temperature of nucleation is in `_tunnelling.py`.
"""

import numpy as np

from . import pathDeformation
from ._crossings import windows
from ._instantons import instanton, old_error
from ._phase import Phase, Phases, end_points
from ._potentials import are_of_one_model, check_gradient, without_noise
from ._rules import FailedAssertion, warn
from ._tunnelling import Search
from ._types import Criterion, FieldFunction, Key, Options, Record


def getStartPhase(phases: Phases, V: FieldFunction | None = None) -> Key:
    """The key of the phase that reaches the highest temperature. `V` picks the deepest of those."""
    if not phases:
        raise FailedAssertion("There is no phase to start from: `phases` is empty.")
    depth = lambda phase: 0.0 if V is None else V(phase.X[-1], phase.T[-1])
    return min(phases, key=lambda key: (-phases[key].T[-1], depth(phases[key])))


def tunnelFromPhase(
    phases: Phases,
    start_phase: Phase,
    V: FieldFunction,
    dV: FieldFunction | None,
    Tmax: float,
    Ttol: float = 1e-3,
    maxiter: int = 100,
    phitol: float = 1e-8,
    overlapAngle: float = 45.0,
    nuclCriterion: Criterion = lambda S, T: S / (T + 1e-100) - 140.0,
    verbose: bool = True,
    fullTunneling_params: Options | None = None,
) -> Record | None:
    """The hottest nucleation out of one phase, or None if it never decays by bubbles.

    Args:
        phases: The phases that it may decay into.
        start_phase: The phase that decays.
        V: The potential `V(X, T)`.
        dV: Its gradient, or None.
        Tmax: The highest temperature to try. If the criterion is met there, that is `Tnuc`.
        Ttol: Ignored, as are `maxiter`, `phitol` and `verbose`.
        overlapAngle: Of two deeper phases whose directions differ by less than this many degrees,
            only the nearer is tried.
        nuclCriterion: A function of S and T that is negative once enough bubbles form.
        fullTunneling_params: Arguments of `pathDeformation.fullTunneling`.

    Returns:
        A dictionary with `Tnuc`, `high_vev`, `low_vev`, `high_phase`, `low_phase`, `action`,
        `instanton` and `trantype`.
    """
    request = pathDeformation.request_of(fullTunneling_params, start_phase.X.shape[1])
    if Tmax < start_phase.T[0]:
        raise FailedAssertion(f"Phase {start_phase.key} does not exist below `Tmax` = {Tmax:g}.")
    search = Search(
        V=V,
        start=start_phase,
        targets=[phase for key, phase in phases.items() if key != start_phase.key],
        T_max=float(Tmax),
        criterion=nuclCriterion,
        overlap_angle=overlapAngle,
        request=request,
    )
    if dV is not None and not are_of_one_model(V, dV):
        for target, window in search.channels:
            T = (window.cold + window.hot) / 2
            potential, gradient = (lambda X, f=f, T=T: f(X, T) for f in (search.V, dV))
            ends = start_phase.valAt(T), target.valAt(T)
            check_gradient(potential, gradient, "`dV`, or the model's `gradV`,", *ends)
    found = search.nucleation()
    if found is None or found.bounce is None or found.target is None:
        return None
    if not found.bounce.ok:
        raise old_error(found.bounce, f"The bounce at T = {found.T:.7g}")
    search.warn_if_missed(found)
    return {
        "low_vev": np.array(found.bounce.true_vacuum),
        "high_vev": np.array(found.bounce.false_vacuum),
        "Tnuc": float(found.T),
        "low_phase": found.target.key,
        "high_phase": start_phase.key,
        "instanton": instanton(found.bounce, request.points),
        "action": found.action,
        "trantype": 1,
    }


def secondOrderTrans(high_phase: Phase, low_phase: Phase, Tstr: str = "Tnuc") -> Record:
    """The dictionary of a continuous step, with its temperature under the key `Tstr`."""
    return {
        Tstr: (high_phase.T[0] + low_phase.T[-1]) / 2,
        "low_vev": high_phase.X[0],
        "high_vev": high_phase.X[0],
        "low_phase": low_phase.key,
        "high_phase": high_phase.key,
        "action": 0.0,
        "instanton": None,
        "trantype": 2,
    }


def warn_if_cut_short(V: FieldFunction, last: Phase, T: float, visited: list[Phase]) -> None:
    """Warn if the last phase, entered at `T`, could still return to an earlier one."""
    V = without_noise(V, end_points(*visited))
    for earlier in (phase for phase in visited if phase is not last):
        if earlier.key in last.low_trans or any(w.cold < T for w in windows(V, last, earlier)):
            warn(
                f"Phase {earlier.key} becomes deeper than phase {last.key} again. As in "
                "CosmoTransitions, no phase is entered twice. `ctjax.find_transitions` goes on."
            )
