"""From two guessed vacua to a traced pair of phases, as a pure function.

Each guess is settled at some temperature, and the two minima are traced. At `T_guess` one phase
may not exist. It then does just past the end of the other, so the next attempts settle its guess
there. The first pair that crosses and passes near its guesses is taken, or else the best.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from .._arrays import Array
from .._compilation.function import Function
from .._compilation.kernels import kernel
from .._numerics.linalg import FLAT, norm
from .._numerics.loops import choose, iterate, repeat
from .._numerics.minimise import Outcome, Scales
from .._phases.continuation import Trace, blank_trace, trace
from .._phases.critical import Gaps, cross, gaps, overlap, overlap_grid
from .._phases.minima import COLDEST, Minima, settle_all
from .._phases.phase_ends import End
from .._reporting.status import Code, first_failure
from .decay import Pair, vacuum_energy

_HOTTEST = 1e3  # phases are followed up to this multiple of the scale
# The last attempts, for guesses of which neither exists at `T_guess`: factors on it for each.
_WIDER = np.array([[1.3, 1 / 1.3], [2.0, 0.5], [0.5, 0.5], [2.0, 2.0], [0.2, 0.2], [5.0, 0.2]])
_ATTEMPTS = 3 + len(_WIDER)
# A pair's misfit is how far its tracks pass from the guesses, over the distance between those.
# Swapped phases have 2. Of two pairs that fit alike, one that crosses is meant.
_GOOD_FIT, _WORST_FIT, _WITHOUT_CROSSING = 0.7, 1.5, 0.75


class _Bracket(NamedTuple):
    """Temperatures around the hottest crossing below which the true phase is deeper."""

    cold: Float[Array, ""]
    hot: Float[Array, ""]
    crosses: Bool[Array, ""]
    code: Int[Array, ""]


class _Hunt(NamedTuple):
    plan: Float[Array, "attempts 2"]  # the temperatures at which to settle the two guesses
    tasks: Float[Array, "1 2 n+2"]
    traces: Trace
    bracket: _Bracket
    misfit: Float[Array, ""]
    attempts: Int[Array, ""]
    done: Bool[Array, ""]


def _tasks(starts: Float[Array, "2 n"], T: Float[Array, "2"]) -> Float[Array, "1 2 n+2"]:
    radius = jnp.full(2, 0.02 * norm(starts[0] - starts[1]))
    return jnp.concatenate([starts, T[:, None], radius[:, None]], axis=1)[None]


@kernel
def _prepare(false: Array, true: Array, T: Any, T_min: Any) -> Any:
    starts, size = jnp.stack([false, true]), norm(true - false)
    valid = jnp.isfinite(T + jnp.sum(starts)) & (T > 0)
    code = jnp.where(valid, int(Code.no_coexistence), int(Code.bad_input)).astype(jnp.int32)
    size = jnp.where(size > FLAT * norm(false), size, T)
    T_zero = COLDEST * jnp.minimum(size, T)
    limits = jnp.stack([jnp.maximum(T_zero, T_min), _HOTTEST * jnp.maximum(size, T)])
    plan = jnp.clip(T * np.vstack([np.ones((3, 2)), _WIDER]), *limits)
    blank = jax.tree.map(lambda x: jnp.stack([x, x]), blank_trace(len(false)))
    bracket = _Bracket(T, T, jnp.array(False), code)
    hunt = _Hunt(plan, _tasks(starts, plan[0]), blank, bracket, T + np.inf, jnp.int32(0), ~valid)
    return starts, Scales(size, size), limits, T_zero, hunt


def _hottest_crossing(found: Gaps) -> _Bracket:
    T, rows = found.T, np.arange(len(found.T))
    top = jnp.max(jnp.where(found.is_clear & (found.gap > 0), rows, -1))
    above = jnp.min(jnp.where(found.is_clear & (rows > top), rows, len(T)))
    code = first_failure(
        (~jnp.any(found.is_clear), Code.no_coexistence), (top < 0, Code.stable_vacuum)
    )
    return _Bracket(T[top], T[above], (above < len(T)) & (code == Code.ok), code)


@kernel
def _judge(now: _Hunt, seeds: Minima, traces: Trace, found: Gaps, starts: Array) -> _Hunt:
    bracket, outcome = _hottest_crossing(found), seeds.both.outcome[0]
    low, high = overlap(*_tracks(traces))
    nearest = jnp.min(norm(traces.track.phi - starts[:, None]), axis=1)
    misfit = jnp.sum(nearest) / norm(starts[0] - starts[1])
    coexist = (bracket.code != Code.no_coexistence) & (low < high) & (misfit < _WORST_FIT)
    misfit = jnp.where(coexist, misfit + _WITHOUT_CROSSING * ~bracket.crosses, jnp.inf)

    is_first = now.attempts == 0
    trouble = first_failure(
        (jnp.any(outcome == Outcome.not_finite), Code.not_finite),
        (jnp.any(outcome == Outcome.runaway), Code.unbounded),
    )
    hopeless = is_first & (trouble != Code.ok)
    known = now.bracket._replace(code=jnp.where(hopeless, trouble, now.bracket.code))
    # Where a phase has no end, the trace's own limit is the place to look for the other.
    ends = jnp.where(
        traces.ends == End.limit, traces.track.T[:, np.array([0, -1])], traces.T_beyond
    )
    hot_end = jnp.where(traces.ends[1, 1] == End.limit, now.plan[0, 0], ends[1, 1])
    past_ends = jnp.array([[hot_end, now.plan[0, 1]], [now.plan[0, 0], ends[0, 0]]])
    plan = jnp.concatenate([now.plan[:1], past_ends, now.plan[3:]])
    plan, attempts = jnp.where(is_first, plan, now.plan), now.attempts + 1
    best = choose(misfit < now.misfit, (traces, bracket, misfit), (now.traces, known, now.misfit))
    done = hopeless | (best[2] < _GOOD_FIT) | (attempts >= _ATTEMPTS)
    return _Hunt(plan, _tasks(starts, plan[attempts % _ATTEMPTS]), *best, attempts, done)


@kernel
def _tracks(traces: Trace) -> list[Any]:
    return [jax.tree.map(lambda x, i=i: x[i], traces.track) for i in range(2)]


@kernel
def _seeds(found: Minima, tasks: Array) -> Any:
    return Minima(found.rows[0]).both, tasks[0, :, -2]


@kernel
def _ground_tasks(hunt: _Hunt, vacua: Array, limits: Array) -> Any:
    points = jnp.concatenate([hunt.traces.track.phi[:, 0], vacua])
    rest = jnp.stack([limits[0], hunt.tasks[0, 0, -1]]) * np.ones((len(points), 1))
    tasks = jnp.concatenate([points, rest], axis=1)
    return jnp.resize(tasks, (-(-len(points) // 2), 2, tasks.shape[1])), ~hunt.bracket.crosses


@kernel
def _assemble(
    hunt: _Hunt, crossing: Any, cold: Minima, T_ground: Any, T_zero: Any, scales: Any
) -> Any:
    traces, code = hunt.traces, hunt.bracket.code
    false, true = _tracks(traces)
    low, high = overlap(false, true)
    T_crit = jnp.where(crossing.found, crossing.T, np.nan)
    ends = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), cold.both)
    lowest = jnp.argmin(jnp.where(ends.outcome == Outcome.minimum, ends.value, jnp.inf))
    energy = vacuum_energy(ends.value[lowest], ends.gradient[lowest, -1], T_ground)
    pair = Pair(
        false, true, jnp.where(crossing.found, T_crit, high), low, T_crit, crossing.minima,
        ends.x[lowest], energy, T_ground, T_zero, scales,
    )  # fmt: skip
    lost = (crossing.iterations > 0) & ~crossing.found
    lost |= jnp.any((traces.ends[:, 1] == End.lost) & (traces.track.T[:, -1] <= pair.T_hot))
    is_born = ((traces.ends[1, 1] == End.spinodal) | (traces.ends[1, 1] == End.runaway)) & (
        true.T[-1] == pair.T_hot
    )
    birth = (true.T[-1], true.phi[-1], true.slope[-1])
    return pair, first_failure((code != Code.ok, code), (lost, Code.phase_lost)), is_born, birth


def trace_pair(
    V: Function, false: Array, true: Array, vacua: Array, T_guess: Any, T_min: Any
) -> Any:
    """The `Pair` nearest to two guesses, and a code that says if there is none.

    Then whether its `T_hot` is where the true phase is born, and (T, φ, dφ/dT) there.
    """
    starts, scales, limits, T_zero, hunt = _prepare(false, true, T_guess, T_min)

    def attempt(now: _Hunt) -> _Hunt:
        found = settle_all(V, now.tasks, scales, compare=False)
        traces = repeat(
            lambda seed: trace(V, seed[0], seed[1], limits, scales), _seeds(found, now.tasks), V
        )
        a, b = _tracks(traces)
        return _judge(now, found, traces, gaps(V, a, b, overlap_grid(a, b), scales), starts)

    hunt = iterate(attempt, hunt, V)
    tasks, skip = _ground_tasks(hunt, vacua, limits)
    tracks = _tracks(hunt.traces)
    crossing = cross(V, tracks[0], tracks[1], hunt.bracket.cold, hunt.bracket.hot, scales, skip)
    grounds = settle_all(V, tasks, scales, compare=False)
    return _assemble(hunt, crossing, grounds, limits[0], T_zero, scales)
