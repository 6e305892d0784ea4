"""The steps of `transitionFinder` that find and trace one minimum, and the checks on its traces.

The continuation itself is in `_tracing.py`.
"""

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from .._numerics import differences as stencils
from .._phases.phase_ends import End
from ._phase import Phase, Phases, end_points, overlap
from ._potentials import are_of_one_model, check_derivative, without_noise
from ._rules import refuse, warn
from ._tracing import COLD, HOT, Tracer
from ._types import FieldFunction, Point, Points


class Trace(NamedTuple):
    """A minimum along a range of temperatures, and a point just past its end."""

    X: Float[np.ndarray, "points n"]
    T: Float[np.ndarray, " points"]
    dXdT: Float[np.ndarray, "points n"]
    overX: Point
    overT: float


def check_hessian(f: FieldFunction, given: FieldFunction | None, phases: list[Phase]) -> None:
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
    check_hessian(f, d2f_dx2, [phase])
    side, order = (HOT, 1) if tstop > t0 else (COLD, -1)
    X, T, slopes = phase.X[::order], phase.T[::order], phase.dXdT[::order]
    if traced.ends[side] == End.limit:
        return Trace(X=X, T=T, dXdT=slopes, overX=X[-1], overT=T[-1])
    past_X, past_T = np.array(traced.beyond[side]), float(traced.T_beyond[side])
    return Trace(X=X, T=T, dXdT=slopes, overX=past_X, overT=past_T)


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


def warn_of_fine_structure(tracer: Tracer, phases: Phases, X_step: float, T_step: float) -> None:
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
