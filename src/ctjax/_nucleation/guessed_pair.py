"""From two guessed vacua to a traced pair of phases, as a pure function.

Each guess is settled at some temperature, and the two phases are traced. At `T_guess` one phase
may not exist. It then does just past the end of the other, so the next attempts settle its guess
there. The first pair that crosses and passes near its guesses is taken, or else the best.

To settle a guess is to minimise V from it, which is also called a descent. To trace a phase is to
follow its minimum in T (`following.py`), and the resulting table is its track. Two phases cross
where they are equally deep, at T_crit. The ground is the deepest cold minimum (`pair.py`).
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._arrays import Array, Flag, Integer, Scalar
from .._compilation.function import Function
from .._compilation.kernels import kernel
from .._numerics.linalg import FLAT, norm
from .._numerics.loops import choose, iterate, pick
from .._numerics.minimise import Outcome, Scales
from .._phases.continuation import Track
from .._phases.critical import (
    Crossing,
    Gaps,
    first_crossing,
    gaps_of,
    narrow_crossing,
    overlap,
    overlap_grid,
    tasks_on,
)
from .._phases.minima import COLDEST, Minima, settle_all
from .._phases.phase_ends import End
from .._reporting.status import Code, first_failure
from .following import Followed, Following, Guesses, blank_phases, follow_both
from .pair import Ground, Pair, vacuum_energy
from .steps import COLD, HOT

_HOTTEST = 1e3  # Phases are followed up to this multiple of the scale.
# The last attempts are for guesses of which neither exists at `T_guess`. These are factors on it.
_WIDER = np.array([[1.3, 1 / 1.3], [2.0, 0.5], [0.5, 0.5], [2.0, 2.0], [0.2, 0.2], [5.0, 0.2]])
_ATTEMPTS = 3 + len(_WIDER)
# A pair's misfit is how far its tracks pass from the guesses, over the distance between those.
# Swapped phases have 2. Of two pairs that fit alike, one that crosses is meant.
_GOOD_FIT, _WORST_FIT, _WITHOUT_CROSSING = 0.7, 1.5, 0.75


class Comparison(NamedTuple):
    """What the depths of two phases say, as it is found out.

    The first round compares them across their overlap. The later ones narrow down the crossing,
    and the first of those also looks for the deepest cold minimum.
    """

    tasks: Float[Array, "rows 2 n+2"]  # the descents of the next round
    crossing: Crossing
    crosses: Flag
    ground: Ground
    code: Integer
    rounds: Integer
    done: Flag


class _Attempts(NamedTuple):
    """The best pair so far, and the temperatures at which to settle the guesses next."""

    guesses: Guesses
    plan: Float[Array, "attempts 2"]
    phases: Followed
    comparison: Comparison
    misfit: Scalar
    tried: Integer
    done: Flag


class TracedPair(NamedTuple):
    """A pair, or the code that says why there is none."""

    pair: Pair
    code: Integer
    is_born: Flag  # whether the true phase appears at `T_hot`, and is the deeper from the start
    birth: tuple[Scalar, Float[Array, " n"], Float[Array, " n"]]  # T, φ and dφ/dT there


def _both(phases: Followed) -> tuple[Track, Track]:
    return pick(phases.tracks, 0), pick(phases.tracks, 1)


def _hottest_crossing(found: Gaps) -> tuple[Scalar, Scalar, Flag, Integer]:
    """Two temperatures around the hottest crossing below which the true phase is the deeper,
    whether there is one, and a code."""
    T, rows = found.T, np.arange(len(found.T))
    top = jnp.max(jnp.where(found.is_clear & (found.gap > 0), rows, -1))
    above = jnp.min(jnp.where(found.is_clear & (rows > top), rows, len(T)))
    code = first_failure(
        (~jnp.any(found.is_clear), Code.no_coexistence), (top < 0, Code.stable_vacuum)
    )
    return T[top], T[above], (above < len(T)) & (code == Code.ok), code


def _cold_tasks(
    phases: Followed, vacua: Float[Array, "k n"], ground: Ground, small: Scalar
) -> Float[Array, "pairs 2 n+2"]:
    """Descents at the lowest temperature, from both phases and from the model's `vacua`."""
    points = jnp.concatenate([phases.tracks.phi[:, 0], vacua])
    tasks = jnp.hstack([points, jnp.stack([ground.T, 0.02 * small]) * np.ones((len(points), 1))])
    return jnp.resize(tasks, (-(-len(points) // 2), 2, tasks.shape[1]))


def _padded(tasks: Float[Array, "few 2 n+2"], rows: int) -> Float[Array, "rows 2 n+2"]:
    return jnp.pad(tasks, ((0, max(rows - len(tasks), 0)), (0, 0), (0, 0)), constant_values=np.nan)


@kernel
def _first_comparison(
    phases: Followed, vacua: Float[Array, "k n"], ground: Ground, small: Scalar
) -> Comparison:
    """The state before the first round, which will compare the depths across the whole overlap."""
    false, true = _both(phases)
    tasks = tasks_on(false, true, overlap_grid(false, true), small)
    no = jnp.array(False)
    return Comparison(
        tasks=_padded(tasks, 1 + len(_cold_tasks(phases, vacua, ground, small))),
        crossing=first_crossing(false, ground.T, ground.T, no),
        crosses=no,
        ground=ground,
        code=jnp.int32(Code.no_coexistence),
        rounds=jnp.int32(0),
        done=no,
    )


def _deepest(found: Minima, ground: Ground) -> Ground:
    """`ground`, moved to the deepest of the cold minima that were found."""
    ends = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), found.both)
    lowest = pick(ends, jnp.argmin(jnp.where(ends.outcome == Outcome.minimum, ends.value, np.inf)))
    energy = vacuum_energy(lowest.value, lowest.gradient[-1], ground.T)
    return ground._replace(phi=lowest.x, energy=energy)


@kernel
def _compare(
    now: Comparison, found: Minima, phases: Followed, vacua: Float[Array, "k n"], small: Scalar
) -> Comparison:
    """Read the descents of one round, and plan those of the next."""
    (false, true), is_first = _both(phases), now.rounds == 0
    cold, hot, crosses, code = _hottest_crossing(gaps_of(now.tasks, found))
    narrowed = narrow_crossing(now.crossing, Minima(found.rows[0]))
    crossing, crosses, code = choose(
        is_first,
        (first_crossing(false, cold, hot, ~crosses), crosses, code),
        (choose(now.crosses, narrowed, now.crossing), now.crosses, now.code),
    )
    colder = _cold_tasks(phases, vacua, now.ground, small)
    ground = _deepest(Minima(found.rows[1 : 1 + len(colder)]), now.ground)
    tasks = [tasks_on(false, true, crossing.T, small), jnp.where(is_first, colder, np.nan)]
    return Comparison(
        tasks=_padded(jnp.concatenate(tasks), len(now.tasks)),
        crossing=crossing,
        crosses=crosses,
        ground=choose(now.rounds == 1, ground, now.ground),
        code=code,
        rounds=now.rounds + 1,
        done=jnp.where(is_first, code == Code.no_coexistence, crossing.done),
    )


@kernel
def _prepare(
    guessed: Sequence[Float[Array, " n"]], vacua: Float[Array, "k n"], T: Scalar, T_min: Scalar
) -> _Attempts:
    """The state before the first attempt: the scale, the range of T, and the temperatures to
    try.
    """
    starts = jnp.stack(guessed)
    size, is_valid = norm(starts[1] - starts[0]), jnp.isfinite(T + jnp.sum(starts)) & (T > 0)
    size = jnp.where(size > FLAT * norm(starts[0]), size, T)
    T_zero = COLDEST * jnp.minimum(size, T)
    T_range = jnp.stack([jnp.maximum(T_zero, T_min), _HOTTEST * jnp.maximum(size, T)])
    plan = jnp.clip(T * np.vstack([np.ones((3, 2)), _WIDER]), *T_range)
    phases = blank_phases(starts.shape[1])
    ground = Ground(phi=starts[1], energy=T * np.nan, T=T_range[0], T_zero=T_zero)
    code = first_failure((~is_valid, Code.bad_input), (True, Code.no_coexistence))
    return _Attempts(
        guesses=Guesses(phi=starts, T=plan[0], T_range=T_range, scales=Scales(size, size)),
        plan=plan,
        phases=phases,
        comparison=_first_comparison(phases, vacua, ground, size)._replace(code=code),
        misfit=T + np.inf,
        tried=jnp.int32(0),
        done=~is_valid,
    )


def _misfit(phases: Followed, comparison: Comparison, starts: Float[Array, "2 n"]) -> Scalar:
    """How far the tracks pass from the guesses, with a penalty if they do not cross.

    It is infinite if the two phases never coexist, or lie too far from the guesses.
    """
    low, high = overlap(*_both(phases))
    nearest = jnp.min(norm(phases.tracks.phi - starts[:, None]), axis=1)
    misfit = jnp.sum(nearest) / norm(starts[0] - starts[1])
    coexist = (comparison.code != Code.no_coexistence) & (low < high) & (misfit < _WORST_FIT)
    return jnp.where(coexist, misfit + _WITHOUT_CROSSING * ~comparison.crosses, np.inf)


def _past_the_ends(now: _Attempts, followed: Following) -> Float[Array, "attempts 2"]:
    """The plan in which each guess in turn is settled past the end of the other's branch."""
    T, past = now.plan[0, 0], followed.T_past
    hot = jnp.where(jnp.isnan(past[1, HOT]), T, past[1, HOT])
    cold = jnp.where(jnp.isnan(past[0, COLD]), now.guesses.T_range[0], past[0, COLD])
    return jnp.concatenate([now.plan[:1], jnp.array([[hot, T], [T, cold]]), now.plan[3:]])


@kernel
def _judge(now: _Attempts, followed: Following, comparison: Comparison) -> _Attempts:
    """Keep the better pair, and stop if it is good or the potential is at fault."""
    is_first, count = now.tried == 0, now.tried + 1
    trouble = first_failure(
        (jnp.any(followed.outcomes == Outcome.not_finite), Code.not_finite),
        (jnp.any(followed.outcomes == Outcome.runaway), Code.unbounded),
    )
    is_hopeless = is_first & (trouble != Code.ok)
    known = now.comparison._replace(code=jnp.where(is_hopeless, trouble, now.comparison.code))
    misfit = _misfit(followed.phases, comparison, now.guesses.phi)
    phases, comparison, misfit = choose(
        misfit < now.misfit, (followed.phases, comparison, misfit), (now.phases, known, now.misfit)
    )
    plan = jnp.where(is_first, _past_the_ends(now, followed), now.plan)
    return _Attempts(
        guesses=now.guesses._replace(T=plan[count % _ATTEMPTS]),
        plan=plan,
        phases=phases,
        comparison=comparison,
        misfit=misfit,
        tried=count,
        done=is_hopeless | (misfit < _GOOD_FIT) | (count >= _ATTEMPTS),
    )


@kernel
def _assemble(last: _Attempts) -> TracedPair:
    """The `Pair` of the best attempt, with its range of decay and its status code."""
    (false, true), comparison, ends = _both(last.phases), last.comparison, last.phases.ends.kind
    (low, high), crossing = overlap(false, true), comparison.crossing
    T_hot = jnp.where(crossing.found, crossing.T, high)
    is_lost = comparison.crosses & ~crossing.found
    is_lost |= jnp.any((ends[:, HOT] == End.lost) & (last.phases.tracks.T[:, -1] <= T_hot))
    code = first_failure((comparison.code != Code.ok, comparison.code), (is_lost, Code.phase_lost))
    pair = Pair(
        false=false,
        true=true,
        steps=last.phases.steps,
        T_hot=T_hot,
        T_cold=low,
        T_crit=jnp.where(crossing.found, crossing.T, np.nan),
        at_crit=crossing.minima,
        ground=comparison.ground,
        scales=last.guesses.scales,
        is_found=code == Code.ok,
    )
    appears = (ends[1, HOT] == End.spinodal) | (ends[1, HOT] == End.runaway)
    birth = (true.T[-1], true.phi[-1], true.slope[-1])
    return TracedPair(pair=pair, code=code, is_born=appears & (true.T[-1] == T_hot), birth=birth)


def trace_pair(
    V: Function,
    guessed: Sequence[Float[Array, " n"]],
    vacua: Float[Array, "k n"],
    T_guess: Scalar,
    T_min: Scalar,
) -> TracedPair:
    """The pair nearest to the guesses of the false and the true vacuum."""

    def attempt(now: _Attempts) -> _Attempts:
        followed, scales = follow_both(V, now.guesses), now.guesses.scales

        def compare(known: Comparison) -> Comparison:
            found = settle_all(V, known.tasks, scales)
            return _compare(known, found, followed.phases, vacua, scales.small)

        first = _first_comparison(followed.phases, vacua, now.comparison.ground, scales.small)
        return _judge(now, followed, iterate(compare, first, V))

    return _assemble(iterate(attempt, _prepare(guessed, vacua, T_guess, T_min), V, vacua))
