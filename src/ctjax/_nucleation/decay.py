"""The bounce between two traced phases at one temperature, and the loop that samples it.

A `Pair` (`pair.py`) holds both phases as tables of their minima against T. For a `Request`,
`decay_at` finds the exact minima, solves the bounce, and lets the bubble's centre descend to see
which minimum it reaches. The resulting `Decay` holds S₃, β/H and α. It is the warm start of the
next solve, which begins from its profile.

Rivals are other bounces between the same vacua (`_bounce/solver.py`). A warm start would not notice
one that has become the lesser, so they are sought again once T has moved far enough.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from .._arrays import Array, Flag, Integer, Scalar
from .._bounce.action import is_drowned, solid_angle
from .._bounce.kernel import action_or_blank, check_vacua
from .._bounce.mesh import DEGREE, Profile, by_element, lobatto, measure, radii, slopes
from .._bounce.solver import Guess, Rivals, solve_between
from .._compilation.function import Function
from .._compilation.kernels import group_kernel, kernel
from .._numerics.differences import chord
from .._numerics.linalg import norm
from .._numerics.loops import Stoppable, iterate, pick, provided
from .._numerics.minimise import Outcome, Scales
from .._phases.continuation import Track
from .._phases.critical import tasks_on
from .._phases.minima import Minima, are_images, blank_minima, drift, settle_all
from .._plasma.equation_of_state import Plasma, plasma, strengths
from .._potential.model import Theory, at_temperature
from .._reporting.status import Code
from .pair import Pair
from .steps import Steps

ELEMENTS = 20
PRECISE, LOOSE = 1e-6, 3e-4  # tolerances of the action: for results, and for finding the way
# How far in ln T a warm start is trusted to be the least bounce, for each of `Rivals`.
_SEARCH_AGAIN = (0.7, 0.05, 0.0)
# A bubble has arrived if its centre rolls to within this share of the way to the true vacuum. At a
# step of the true phase it may roll into the other branch, which lies a small jump away.
_ARRIVED, _ARRIVED_AT_STEP = 0.03, 0.3


class Values(NamedTuple):
    """What is known of a decay at one temperature."""

    T: Scalar
    action: Scalar
    beta_over_H: Scalar
    alpha: Scalar
    alpha_trace: Scalar
    dof: Scalar
    false: Float[Array, " n"]
    true: Float[Array, " n"]
    profile: Profile
    drift: Float[Array, " n"]  # dφ/dT of the false vacuum, which needs no derivatives


class Decay(NamedTuple):
    """One solve, with what the next needs to start from it."""

    values: Values
    error: Scalar
    code: Integer
    ends_elsewhere: Flag  # whether the bubble's centre rolls into some third phase
    chord: Float[Array, " n"]  # from the false to the true vacuum
    plasma: Plasma  # of the false phase
    rivals: Integer
    T_searched: Scalar  # where other bounces were last looked for


class Request(NamedTuple):
    """Where to solve next, how precisely, and the solve to start from if that succeeded."""

    T: Scalar
    rtol: Scalar
    warm: Decay


class Bubble(NamedTuple):
    """A bounce, before it is known in which minimum it ends."""

    profile: Profile
    action: Scalar
    error: Scalar
    code: Integer
    beta_over_H: Scalar
    rivals: Integer
    T_searched: Scalar
    tasks: Float[Array, "1 2 n+2"]  # the descents from its outside and from its centre


def blank_decay(n: int) -> Decay:
    """A failed solve, from which the next starts cold."""
    nan, point = np.float64(np.nan), np.full(n, np.nan)
    profile = Profile(np.full(ELEMENTS + 1, np.nan), np.full((ELEMENTS * DEGREE + 1, n), np.nan))
    values = Values(
        T=nan,
        action=nan,
        beta_over_H=nan,
        alpha=nan,
        alpha_trace=nan,
        dof=nan,
        false=point,
        true=point,
        profile=profile,
        drift=point,
    )
    return Decay(
        values=values,
        error=nan,
        code=np.int32(Code.not_converged),
        ends_elsewhere=np.False_,
        chord=point,
        plasma=Plasma(T=nan, pressure=nan, entropy=nan, heat_capacity=nan),
        rivals=np.int32(Rivals.none),
        T_searched=nan,
    )


def beta_over_H(
    V: Function,
    T: Scalar,
    false: Float[Array, " n"],
    moves: Float[Array, " n"],
    profile: Profile,
    action: Scalar,
) -> Scalar:
    """β/H = T d(S₃/T)/dT = ∫ d³x [∂V/∂T(φ) − ∂V/∂T(φ_false)] − S₃/T.

    The action is stationary, so only V's own dependence on T counts. The profile is carried along
    as the false vacuum `moves` with T. That changes nothing in exact arithmetic, and keeps the
    rounding of a much heavier field out of the result. Where a large constant drowns the
    difference, it is integrated by parts.
    """

    def heating(phi: Float[Array, " n"]) -> Scalar:
        return jax.jvp(V, (phi, T), (moves, jnp.ones_like(T)))[1]

    def and_outside(nodal: Float[Array, "elements points n"]) -> Float[Array, "nodes+1 n"]:
        return jnp.pad(nodal.reshape(-1, len(false)), ((0, 1), (0, 0)))

    points = false + and_outside(by_element(profile.u))
    speeds = and_outside(slopes(profile, lobatto()))
    values, changes = jax.vmap(lambda x, v: jax.jvp(heating, (x,), (v,)))(points, speeds)
    weights = solid_angle(3) * measure(profile.edges, 3, lobatto()).ravel()
    direct = jnp.sum(weights * (values[:-1] - values[-1]))
    by_parts = -jnp.sum(weights * radii(profile.edges).ravel() * changes[:-1]) / 3
    drowned = is_drowned(weights, values[:-1], values[-1], 1e-5)
    return jnp.where(drowned, by_parts, direct) - action / T


@kernel
def bounce_between(V: Function, vacua: Minima, request: Request, small: Scalar) -> Bubble:
    """The bounce of least action between two minima."""
    (T, rtol, warm), false, true = request, vacua.first, vacua.second
    code = check_vacua(false, true, vacua.drop, vacua.noise, 1e-3 * small)
    path = jnp.stack([false.x, false.x + chord(true.x, false.x)])
    suffices = jnp.abs(jnp.log(T / warm.T_searched)) < jnp.asarray(_SEARCH_AGAIN)[warm.rivals]
    guess = Guess(
        profile=warm.values.profile,
        chord=warm.chord,
        usable=jnp.isfinite(warm.error),
        suffices=suffices,
    )
    result, _, rivals = solve_between(
        at_temperature(V, T), false, path, vacua.drop, guess, 3, rtol, code != Code.ok
    )
    code = jnp.where(code == Code.ok, result.code, code)
    # A kink in the potential can keep the error above `rtol`. Callers judge what they can use.
    code = jnp.where((code == Code.inaccurate) & (result.error < 1e-2), int(Code.ok), code)
    centre = jnp.where(code == Code.ok, false.x + result.profile.u[0], true.x)
    rest = jnp.stack([T, 0.1 * norm(centre - false.x)]) * np.ones((2, 1))
    return Bubble(
        profile=result.profile,
        action=result.action,
        error=result.error,
        code=code,
        beta_over_H=beta_over_H(V, T, false.x, drift(false.hessian), result.profile, result.action),
        rivals=jnp.maximum(rivals, warm.rivals),
        T_searched=jnp.where(suffices, warm.T_searched, T),
        tasks=jnp.hstack([jnp.stack([false.x, centre]), rest])[None],
    )


def plasmas_at(light_dof: Function, T: Scalar, minima: Minima) -> tuple[Plasma, Plasma]:
    """The plasmas in a pair of minima."""
    both = minima.both
    plasmas = jax.vmap(lambda *own: plasma(light_dof, T, *own))(
        both.value, both.gradient, both.hessian
    )
    return pick(plasmas, 0), pick(plasmas, 1)


@kernel
def _collect(
    light_dof: Function, T: Scalar, aimed: Minima, reached: Minima, bubble: Bubble, steps: Steps
) -> Decay:
    """Gather a `Decay` from a bounce, the minima that it `aimed` at, and those that it
    `reached`.
    """
    ok = bubble.code == Code.ok
    false, true = plasmas_at(light_dof, T, reached)
    alpha, alpha_trace = strengths(false, true, reached.drop)
    step = chord(aimed.second.x, aimed.first.x)
    at_step = jnp.any(jnp.abs(steps.T[1] / T - 1) < 2 * steps.half_width[1])
    allowed = jnp.where(at_step, _ARRIVED_AT_STEP, _ARRIVED) * norm(step)
    arrived = norm(reached.second.x - aimed.second.x) < allowed
    arrived |= are_images(aimed.second, reached.second)
    values = Values(
        T=T,
        action=action_or_blank(bubble.action, bubble.code),
        beta_over_H=jnp.where(ok, bubble.beta_over_H, np.nan),
        alpha=alpha,
        alpha_trace=alpha_trace,
        dof=false.dof,
        false=aimed.first.x,
        # Along a flat direction the bubble may have turned, at no cost. The vacuum holds still.
        true=jnp.where(arrived & jnp.any(aimed.second.flat), aimed.second.x, reached.second.x),
        profile=bubble.profile,
        drift=drift(aimed.first.hessian),
    )
    return Decay(
        values=values,
        error=jnp.where(ok, bubble.error, np.nan),
        code=bubble.code,
        ends_elsewhere=ok & ~(arrived & (reached.second.outcome == Outcome.minimum)),
        chord=step,
        plasma=false,
        rivals=bubble.rivals,
        T_searched=bubble.T_searched,
    )


class _Passes(NamedTuple):
    """The minima before and after a bounce."""

    aimed: Minima
    reached: Minima
    bubble: Bubble
    is_first: Flag
    done: Flag


@group_kernel
def _bounce_and_minima(
    V: Function, false: Track, true: Track, scales: Scales, request: Request
) -> tuple[Minima, Minima, Bubble]:
    """Find the two vacua, the minima that the bounce between them reaches, and that bounce.

    One loop of two passes makes both descents, since `jit` compiles the model anew at each place.
    """
    warm = request.warm

    def step(now: _Passes) -> _Passes:
        found = Minima(settle_all(V, now.bubble.tasks, scales).rows[0])

        def solve(_: tuple[Minima, Bubble]) -> tuple[Minima, Bubble]:
            return found, bounce_between(V, found, request, scales.small)

        aimed, bubble = provided(now.is_first, solve, (now.aimed, now.bubble))
        return _Passes(aimed, found, bubble, is_first=np.False_, done=~now.is_first)

    unsolved = Bubble(
        profile=warm.values.profile,
        action=warm.error,
        error=warm.error,
        code=warm.code,
        beta_over_H=warm.error,
        rivals=warm.rivals,
        T_searched=warm.T_searched,
        tasks=tasks_on(false, true, request.T, scales.small),
    )
    blank = blank_minima(len(warm.chord))
    last = iterate(step, _Passes(blank, blank, unsolved, is_first=np.True_, done=np.False_), V)
    return last.aimed, last.reached, last.bubble


def decay_at(theory: Theory, pair: Pair, request: Request) -> Decay:
    """Solve the bounce between a pair of phases at one temperature."""
    found = _bounce_and_minima(theory.V, pair.false, pair.true, pair.scales, request)
    return _collect(theory.light_dof, request.T, *found, pair.steps)


class Sampling(Stoppable, Protocol):
    """The state of a loop that asks for one bounce after another."""

    @property
    def request(self) -> Request: ...


State = TypeVar("State", bound=Sampling)


def sample(
    theory: Theory,
    pair: Pair,
    state: State,
    rule: Callable[[State, Decay], State],
    *context: PyTree,
) -> State:
    """Sample S₃(T) until `state.done`. `rule` takes in each solve, and asks for the next."""
    return iterate(
        lambda now: rule(now, decay_at(theory, pair, now.request)), state, theory, context
    )
