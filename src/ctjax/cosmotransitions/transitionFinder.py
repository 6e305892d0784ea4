"""The phases of a function `V(X, T)`, their critical temperatures, and the transitions between.

Each function works from what it is given. It traces no phase again, and adds none.
"""

import itertools
import sys
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from .._numerics import differences as stencils
from .._phases.phase_ends import End
from . import pathDeformation, tunneling1D
from ._crossings import windows
from ._instantons import instanton, old_error
from ._phase import Phase, Phases, end_points, overlap
from ._potentials import are_of_one_model, check_derivative, check_gradient, without_noise
from ._rules import FailedAssertion, NotOffered, options_of, refuse, refuse_replaced, warn
from ._tracing import COLD, HOT, Tracer
from ._tunnelling import Search
from ._types import Criterion, FieldFunction, Forbids, Key, Options, Point, Points, Record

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


class Trace(NamedTuple):
    """A minimum along a range of temperatures, and a point just past its end."""

    X: Float[np.ndarray, "points n"]
    T: Float[np.ndarray, " points"]
    dXdT: Float[np.ndarray, "points n"]
    overX: Point
    overT: float


def _check_hessian(f: FieldFunction, given: FieldFunction | None, phases: list[Phase]) -> None:
    """Refuse a Hessian that is not that of `f`. In CosmoTransitions it decides where phases end."""
    if given is None or are_of_one_model(f, given) or not phases:
        return
    places = end_points(*phases)
    V, scale = without_noise(f, places), np.max(np.abs(places)) or phases[0].T[-1]
    hessian = lambda X, T, step: stencils.hessian(lambda Y: V(Y, T), X, step)

    def check(phase: Phase) -> None:
        points = [(phase.valAt(T), T) for T in np.linspace(phase.T[0], phase.T[-1], 5)[1:-1]]
        differences = lambda step: [hessian(X, T, step) for X, T in points]
        name = "`d2f_dx2`, or the model's `d2V`,"
        check_derivative(name, [given(X, T) for X, T in points], differences, scale)

    for phase in phases:
        check(phase)


def traceMinimum(
    f: FieldFunction,
    d2f_dxdt: FieldFunction | None,
    d2f_dx2: FieldFunction | None,
    x0: ArrayLike,
    t0: float,
    tstop: float,
    dtstart: float | None = None,
    deltaX_target: float | None = None,
    dtabsMax: float = 20.0,
    dtfracMax: float = 0.25,
    dtmin: float = 1e-3,
    deltaX_tol: float = 1.2,
    minratio: float = 1e-2,
) -> Trace:
    """Follow the minimum of `f(X, T)` near `x0` from `t0` to `tstop`, or until it ends.

    The sign of `dtstart` must point towards `tstop`. Its size, the arguments after it and
    `d2f_dxdt` only choose steps, and are ignored. `d2f_dx2` must be the Hessian of `f`, or None.
    """
    if dtstart is not None and dtstart * (tstop - t0) < 0:
        refuse(f"`dtstart` = {dtstart:g}, which leads away from `tstop`", "the other sign")
    start = np.array(x0, float, ndmin=1)
    tracer = Tracer(f, start[None], min(t0, tstop), max(t0, tstop))
    seed = tracer.seed_near(start, t0)
    if (followed := tracer.follow(seed, 0)) is None:
        X = seed.minimum.x
        return Trace(X=X[None], T=np.array([t0]), dXdT=np.nan * X[None], overX=X, overT=t0)
    phase, traced = followed
    _check_hessian(f, d2f_dx2, [phase])
    side, order = (HOT, 1) if tstop > t0 else (COLD, -1)
    X, T, slopes = phase.X[::order], phase.T[::order], phase.dXdT[::order]
    if traced.ends[side] == End.limit:
        return Trace(X=X, T=T, dXdT=slopes, overX=X[-1], overT=T[-1])
    past_X, past_T = np.array(traced.beyond[side]), float(traced.T_beyond[side])
    return Trace(X=X, T=T, dXdT=slopes, overX=past_X, overT=past_T)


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
        _check_hessian(f, d2f_dx2, list(phases.values()))
        _warn_of_fine_structure(tracer, phases, deltaX_target or np.inf, tjump * (tHigh - tLow))
    return phases


def _warn_of_fine_structure(tracer: Tracer, phases: Phases, X_step: float, T_step: float) -> None:
    """Warn of what CosmoTransitions would read in another way, with the steps of the script."""
    for key in phases:
        size, T = tracer.largest_jump(key)
        if size > X_step:
            warn(
                f"Phase {key} jumps by {size:.2g} at T = {T:.6g}, as where a boson's m^2 crosses "
                "zero. That is no transition, but CosmoTransitions may split the phase there."
            )
    for a, b in itertools.combinations(phases.values(), 2):
        cold, hot = overlap(a, b)
        if b.key in a.low_trans | a.high_trans:
            warn(
                f"Phases {a.key} and {b.key} join at T = {cold:.6g}. CosmoTransitions may step "
                "across such a point or trace a phase twice there, and then has other keys."
            )
        if 0 < hot - cold < T_step and (a.T[0] - b.T[0]) * (a.T[-1] - b.T[-1]) > 0:
            warn(
                f"Phases {a.key} and {b.key} coexist only from T = {cold:.6g} to {hot:.6g}, which "
                "is less than `tjump`. CosmoTransitions may see a second-order transition."
            )


def findApproxLocalMin(
    f: FieldFunction,
    x1: ArrayLike,
    x2: ArrayLike,
    args: tuple[object, ...] = (),
    n: int = 100,
    edge: float = 0.05,
) -> Points:
    """Those of `n` points on a line at which `f(X, *args)` is lower than on either side.

    The line runs from `x1` to `x2`, without the share `edge` at each end.
    """
    share = np.linspace(edge, 1 - edge, n)[:, None]
    line = (1 - share) * np.asarray(x1) + share * np.asarray(x2)
    rises = np.diff(f(line, *args))
    return line[1:-1][(rises[:-1] < 0) & (rises[1:] > 0)]


_STEPS_OF_TRACING = {"traceMinimum": traceMinimum, "findApproxLocalMin": findApproxLocalMin}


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
            _warn_if_cut_short(V, phase, T, [p for k, p in phases.items() if k not in unvisited])
            return transitions
        transitions.append(step)
        phase = unvisited.pop(step["low_phase"])


def _warn_if_cut_short(V: FieldFunction, last: Phase, T: float, visited: list[Phase]) -> None:
    """Warn if the last phase, entered at `T`, could still return to an earlier one."""
    V = without_noise(V, end_points(*visited))
    for earlier in (phase for phase in visited if phase is not last):
        if earlier.key in last.low_trans or any(w.cold < T for w in windows(V, last, earlier)):
            warn(
                f"Phase {earlier.key} becomes deeper than phase {last.key} again. As in "
                "CosmoTransitions, no phase is entered twice. `ctjax.find_transitions` goes on."
            )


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


def _ancestors(key: Key, critical: Sequence[Record]) -> list[Key]:
    """A phase, and then those from which critical points lead to it, the coldest first."""
    line = [key]
    for point in reversed(critical):
        if point["low_phase"] in line and point["high_phase"] not in line:
            line.append(point["high_phase"])
    return line


def _first_shared(line: list[Key], other: list[Key]) -> int:
    """The place in one line of ancestors at which it joins another, or else its length."""
    return next((index for index, key in enumerate(line) if key in other), len(line))


def addCritTempsForFullTransitions(
    phases: Phases, crit_trans: Sequence[Record], full_trans: Sequence[Record]
) -> None:
    """Give each of `full_trans` the key `crit_trans`: its critical point, or None.

    While a phase supercools it may turn into another, so the critical point may belong to
    ancestors of the two phases. It is the coldest one above `Tnuc` that leads from the old phase's
    line into the new phase's, after the two lines have parted.
    """
    for step in full_trans:
        old, new = (_ancestors(step[end], crit_trans) for end in ("high_phase", "low_phase"))
        old_part, new_part = old[: _first_shared(old, new) + 1], new[: _first_shared(new, old)]
        fitting = (
            point
            for point in reversed(crit_trans)
            if point["Tcrit"] >= step["Tnuc"]
            and point["high_phase"] in old_part
            and point["low_phase"] in new_part
        )
        step["crit_trans"] = next(fitting, None)
