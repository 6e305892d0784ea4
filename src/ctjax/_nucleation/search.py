"""Cool until a criterion is met, and take the hottest temperature at which it is.

The search runs in x = ln(T_hot/T) on h = √(needed/actual) − 1, where both are values of S₃/T.
Since S₃ ∝ (T_crit − T)⁻² at first, h starts at −1 and rises almost linearly, so Newton's method
with the exact dS₃/dT needs few bounces. A maximum of h below zero is refined, which both catches
a narrow window of nucleation and gives the least S₃/T.

Each round solves one bounce, reads it (`_read`), moves the bracket (`_bracket`) and picks the next
temperature (`_advance`), or after a failure tries nearer to what is known (`_retreat`).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from .._arrays import Array
from .._compilation.kernels import kernel, loop_kernel
from .._numerics.loops import choose, iterate
from .._plasma.equation_of_state import hubble, is_counted
from .._plasma.visible_sector import visible_energy
from .._potential.model import Theory
from .._reporting.status import Code, first_failure
from .decay import LOOSE, PRECISE, Decay, Pair, anchored, blank_decay, decay_at
from .rate import Criterion, needed_exponent

_MOST_SAMPLES = 90
_MOST_FAILURES = 4
_MARCHING, _CROSSED, _PEAKED = range(3)
# Steps in x. They only set the cost: any maximum of h that a step passes shows in the slopes.
_FIRST_STEP, _FIRST_SHARE = 0.15, 0.3  # at most, and at most this share of the range
_LONG_STEP, _LONGEST_STEP, _DEEP = 0.7, 1.5, 3.0  # The longest is for x past `_DEEP`.
_APPROACH, _APPROACHES = 0.85, 3  # The end of the range is neared in so many shares of the rest.
_RETREAT, _MOST_BEND = 0.4, 0.25
# No bounce is sought within this share of the range from its ends, where a barrier vanishes.
_MARGIN = 1e-5
# Within this of zero, the next step comes so near the root that it needs the precise action.
_ONE_STEP_AWAY = 0.15
_NEARLY_MET = 0.03  # An h beyond this is not the loose action's error, which is 200 times less.
# A least S₃/T is known to four digits, unless it misses the criterion by less than twice this.
_PEAK_DIGITS, _CLEAR_MISS = 1e-4, 0.01
# S₃ is frozen once d ln S₃/d ln T is below the first. A further e-fold of T then raises S₃/T far
# more than it can lower it, so a miss of h by the second is final.
_FROZEN_SLOPE, _FINAL_MISS = 0.05, 0.2


class _Mark(NamedTuple):
    x: Float[Array, ""]
    h: Float[Array, ""]
    slope: Float[Array, ""]


class Search(NamedTuple):
    """The state of a search. When it is done, `found` is the crossing or else the nearest miss."""

    x: Float[Array, ""]  # where to solve next
    T: Float[Array, ""]
    rtol: Float[Array, ""]
    x_end: Float[Array, ""]
    tolerance: Float[Array, ""]
    left: _Mark  # the coldest mark before which nothing nucleates
    right: _Mark  # the other end of a bracket
    farthest: _Mark
    previous: _Mark
    mode: Int[Array, ""]
    warm: Decay
    found: Decay
    best: Float[Array, ""]  # the nearness of `found`
    at_once: Bool[Array, ""]  # whether the criterion is already met at T_hot
    is_peak: Bool[Array, ""]  # whether a nearest miss is a stationary point
    detour: Decay  # the last bounce that ended in another phase
    approaches: Int[Array, ""]
    failures: Int[Array, ""]
    iterations: Int[Array, ""]
    code: Int[Array, ""]
    done: Bool[Array, ""]


@kernel
def begin(pair: Pair, T_stop: Any, tolerance: Any, warm: Decay, skip: Any) -> Search:
    """The state before the first bounce."""
    x_end = jnp.log(pair.T_hot / jnp.maximum(pair.T_cold, T_stop)) * (1 - _MARGIN)
    # Where the phases are not degenerate at T_hot, bubbles may form there at once.
    from_critical = pair.T_hot == pair.T_crit
    x = jnp.minimum(_FIRST_SHARE * x_end, _FIRST_STEP)
    x = jnp.where(from_critical, x, _MARGIN * jnp.minimum(x_end, 0.01))
    zero, none, no = jnp.zeros(()), jnp.int32(0), jnp.array(False)
    # Only the end of a phase has to be neared with care.
    approaches = jnp.where(T_stop > pair.T_cold, jnp.int32(_APPROACHES), none)
    origin = _Mark(zero, zero - 1, jnp.where(from_critical, 1.0, zero))
    blank = jax.tree.map(jnp.asarray, blank_decay(len(pair.ground)))
    return Search(
        x, pair.T_hot * jnp.exp(-x), zero + LOOSE, x_end, tolerance, origin, origin, origin, origin,
        none, warm, blank, zero - np.inf, no, no, blank, approaches, none, none,
        jnp.int32(Code.no_nucleation), skip | ~(x_end > 0),
    )  # fmt: skip


def _mark(x: Any, found: Decay, pair: Pair, criterion: Criterion, bath: Any) -> tuple[_Mark, Any]:
    """A sample's mark, and its nearness ln(1 + h), which keeps its digits where h is almost −1."""
    T, beta = found.values.T, found.values.beta_over_H
    exponent = found.values.action / T

    def root(dx: Any) -> Any:
        energy = found.plasma.energy - dx * T * found.plasma.heat_capacity
        energy += visible_energy(bath, found.plasma.entropy - dx * found.plasma.heat_capacity)
        H = hubble(energy, pair.ground_value)
        needed = needed_exponent(criterion, T * (1 - dx), H, beta, exponent)
        return jnp.sqrt(needed / (exponent - dx * beta))

    value, slope = jax.jvp(root, (0.0,), (1.0,))
    return _Mark(x, value - 1, slope), jnp.log(value)


def _along(mark: _Mark, x: Any) -> _Mark:
    return _Mark(x, mark.h + mark.slope * (x - mark.x), mark.slope)


def _is_spurious(now: Search, mark: _Mark, error: Any) -> Bool[Array, ""]:
    """Whether an inaccurate miss stands higher than the tangents at the bracket's ends allow.

    Just before a phase jumps, a bubble's tail settles in the slightly deeper minimum next door.
    The action then falls as the mesh grows, by far more than its estimated error.
    """
    highest = jnp.maximum(_along(now.left, mark.x).h, _along(now.right, mark.x).h)
    return (now.mode == _PEAKED) & (error > now.rtol) & (highest < mark.h) & (mark.h < 0)


def _is_peak_known(now: Search) -> Bool[Array, ""]:
    """Whether a bracketed maximum of h is a clear miss, and pinned to four digits of S₃/T."""
    known = now.warm.values
    change = jnp.abs(known.beta_over_H) * (now.right.x - now.left.x) / (known.action / known.T)
    return (now.mode == _PEAKED) & (change < _PEAK_DIGITS) & (now.best < -_CLEAR_MISS)


def _inside(x: Any, left: _Mark, right: _Mark) -> Any:
    return jnp.where((x > left.x) & (x < right.x), x, (left.x + right.x) / 2)


def _step_to_root(mark: _Mark, before: _Mark) -> Any:
    """Newton's step, bent by the cubic x(h) through two marks if that is a small correction."""
    newton, span = -mark.h / mark.slope, before.h - mark.h
    secant = (before.x - mark.x) / span
    square = (secant - 1 / mark.slope) / span
    cube = (1 / before.slope + 1 / mark.slope - 2 * secant) / span**2
    bend = mark.h**2 * (square - cube * before.h)
    is_small = (before.x > 0) & (jnp.abs(bend) < _MOST_BEND * jnp.abs(newton))
    return newton + jnp.where(is_small, bend, 0.0)


def _march(mark: _Mark, before: _Mark, x_end: Any, approaches: Any) -> tuple[Any, Any]:
    """The next point of the cooling, and whether the end of the range cut the step short."""
    longest = jnp.where(mark.x > _DEEP, _LONGEST_STEP, jnp.minimum(_LONG_STEP, 2 * mark.x + 0.02))
    step = jnp.minimum(jnp.where(mark.slope > 0, _step_to_root(mark, before), jnp.inf), longest)
    room = (x_end - mark.x) * jnp.where(approaches < _APPROACHES, _APPROACH, 1.0)
    return mark.x + jnp.minimum(step, room), step > room


class _Reading(NamedTuple):
    """What one bounce says."""

    mark: _Mark
    nearness: Float[Array, ""]
    solved: Bool[Array, ""]
    failed: Bool[Array, ""]  # Neither is true where the channel is closed, and h = −1.
    on_jump: Bool[Array, ""]
    uncounted: Bool[Array, ""]  # whether H has no meaning
    overran: Bool[Array, ""]  # whether it had one at higher T


def _read(now: Search, new: Decay, pair: Pair, criterion: Criterion, bath: Any) -> _Reading:
    solved = (new.code == Code.ok) & ~new.ends_elsewhere
    # In a high-temperature expansion the entropy runs out before T = 0, and H loses its meaning.
    uncounted = solved & criterion.by_rate & ~is_counted(new.plasma)
    overran = uncounted & jnp.isfinite(now.best)
    solved &= ~overran
    is_stable = (new.code == Code.stable_vacuum) | (new.code == Code.degenerate_vacua)
    failed = ~solved & ~is_stable & ~new.ends_elsewhere
    mark, nearness = _mark(now.x, new, pair, criterion, bath)
    # A maximum often sits on a jump of a phase, where bounces fail. It is then left as it is.
    on_jump = failed & _is_peak_known(now)
    mark = choose(solved, mark, choose(on_jump, now.previous, _Mark(now.x, -1.0, 0.0)))
    spurious = solved & _is_spurious(now, mark, new.error)
    mark = choose(spurious, _along(choose(mark.slope < 0, now.right, now.left), now.x), mark)
    return _Reading(
        mark, nearness, solved & ~spurious, failed & ~on_jump, on_jump, uncounted, overran
    )


def _bracket(now: Search, reading: _Reading) -> tuple[Search, Bool[Array, ""]]:
    """Take in a mark and aim at the root of h, at its maximum, or onwards. True at a maximum."""
    mark = reading.mark
    crossed = mark.h > 0
    peaked = (mark.slope < 0) & (now.left.slope > 0) & (now.mode != _CROSSED)
    mode = jnp.where(crossed, _CROSSED, jnp.where(peaked, _PEAKED, now.mode))
    left, right = choose(crossed | peaked, (now.left, mark), (mark, now.right))
    farthest = choose(mark.x > now.farthest.x, mark, now.farthest)

    to_root = _inside(mark.x + _step_to_root(mark, now.previous), left, right)
    bend = (mark.slope - now.previous.slope) / (mark.x - now.previous.x)
    to_peak = _inside(jnp.where(now.previous.x > 0, mark.x - mark.slope / bend, 0.0), left, right)
    at_peak = (mode == _PEAKED) & (jnp.abs(to_peak - mark.x) < _MARGIN * jnp.minimum(mark.x, 1.0))
    at_peak |= reading.on_jump
    mode, left = jnp.where(at_peak, _MARCHING, mode), choose(at_peak, farthest, left)
    onwards, cut = _march(left, now.previous, now.x_end, now.approaches)
    moved = now._replace(
        x=jnp.where(mode == _CROSSED, to_root, jnp.where(mode == _PEAKED, to_peak, onwards)),
        left=left,
        right=right,
        farthest=farthest,
        previous=mark,
        mode=mode.astype(jnp.int32),
        approaches=now.approaches + (cut & (mode == _MARCHING)),
    )
    return moved, at_peak


def _is_exhausted(moved: Search, new: Decay, pair: Pair) -> Bool[Array, ""]:
    """Whether the march has reached the end of the range, or S₃/T can only grow from here."""
    values, mark = new.values, moved.previous
    frozen = values.beta_over_H < (_FROZEN_SLOPE - 1) * values.action / values.T
    frozen &= (mark.h < -_FINAL_MISS) & (pair.T_cold < 2 * pair.T_zero) & (mark.x > 1)
    return (moved.mode == _MARCHING) & (frozen | (moved.left.x >= moved.x_end * (1 - 1e-12)))


def _advance(now: Search, new: Decay, reading: _Reading, pair: Pair) -> Search:
    """Stop if the criterion is met, with one more solve if the last was loose."""
    (moved, at_peak), mark, solved = _bracket(now, reading), reading.mark, reading.solved
    at_once = (mark.h > 0) & (now.farthest.x == 0) & (pair.T_hot != pair.T_crit)
    # A bracket closes without a root where noise, or a change of channel, makes h jump.
    tight = (moved.mode == _CROSSED) & (moved.right.x - moved.left.x < 1e-9 * moved.right.x + 1e-13)
    was_precise, wants_precise = now.rtol <= PRECISE, now.tolerance < LOOSE
    noise = jnp.where(was_precise, jnp.minimum(new.error, PRECISE) / 4, 0.0)
    met = solved & ((jnp.abs(mark.h) < now.tolerance + noise) | at_once | (tight & (mark.h > 0)))
    again = (met & ~was_precise & wants_precise) | (tight & ~met)
    x = jnp.where(again, jnp.where(met, mark.x, moved.right.x), moved.x)
    met &= ~again

    careful = again | (moved.mode == _PEAKED) | ((jnp.abs(mark.h) < _ONE_STEP_AWAY) & wants_precise)
    better = solved & (met | (reading.nearness > now.best - _PEAK_DIGITS * at_peak))
    beside = jnp.abs(now.found.values.T / now.T - 1) < 10 * _PEAK_DIGITS
    code = first_failure(
        (reading.uncounted & ~reading.overran, Code.missing_light_dof),
        (solved & ~jnp.isfinite(mark.h + mark.slope), Code.bad_input),
        (~met & (now.iterations >= _MOST_SAMPLES), Code.not_converged),
        (~met, Code.no_nucleation),
    )
    return moved._replace(
        x=x,
        rtol=jnp.where(careful, PRECISE, LOOSE),
        farthest=choose(at_once, now.farthest, moved.farthest),
        warm=choose(solved, new, now.warm),
        found=choose(better, new, now.found),
        best=jnp.where(better, reading.nearness, now.best),
        at_once=at_once,
        is_peak=jnp.where(better, at_peak, now.is_peak | (at_peak & beside)),
        detour=choose(new.ends_elsewhere, new, now.detour),
        failures=jnp.where(reading.on_jump, 0, now.failures),
        code=code,
        done=(code != Code.no_nucleation) | (_is_exhausted(moved, new, pair) & ~again),
    )


def _retreat(now: Search, new: Decay, reading: _Reading, pair: Pair) -> Search:
    """After a failure, try nearer to what is known. Next to the end of a phase, stop."""
    lost = (new.code == Code.no_barrier) | (new.code == Code.same_minimum)
    at_end = (now.x > now.x_end * (1 - 10 * _MARGIN)) & (now.approaches >= _APPROACHES)
    at_end &= now.mode == _MARCHING
    cause = jnp.where(lost, int(Code.phase_lost), new.code)
    untried = (now.left.x == 0) & (pair.T_hot != pair.T_crit)
    return now._replace(
        x=jnp.where(untried, 10 * now.x, now.left.x + _RETREAT * (now.x - now.left.x)),
        failures=now.failures + 1,
        code=jnp.where(at_end | reading.overran, int(Code.no_nucleation), cause),
        done=at_end | (now.failures >= _MOST_FAILURES) | (now.iterations >= _MOST_SAMPLES),
    )


@kernel
def _update(now: Search, new: Decay, pair: Pair, criterion: Criterion, bath: Any) -> Search:
    reading = _read(now, new, pair, criterion, bath)
    after = choose(
        reading.failed, _retreat(now, new, reading, pair), _advance(now, new, reading, pair)
    )
    return after._replace(T=pair.T_hot * jnp.exp(-after.x), iterations=now.iterations + 1)


def is_overdue(done: Search) -> Bool[Array, ""]:
    """Whether the criterion was long passed when bounces stopped ending in another minimum."""
    return done.detour.ends_elsewhere & ~done.at_once & (done.previous.h > _NEARLY_MET)


@loop_kernel
def _search(
    theory: Theory, pair: Pair, criterion: Criterion, T_stop: Any, tolerance: Any, warm: Decay,
    skip: Any,
) -> Search:  # fmt: skip
    limits = pair._replace(false=None, true=None)

    def step(now: Search) -> Search:
        new = decay_at(theory, pair, now.T, now.warm, now.rtol)
        return _update(now, new, limits, criterion, theory.bath)

    return iterate(step, begin(limits, T_stop, tolerance, warm, skip), theory, criterion)


def search(
    theory: Theory,
    pair: Pair,
    criterion: Criterion,
    *,
    T_stop: Any = np.float64(0),
    tolerance: Any = np.float64(1e-8),
    warm: Decay | None = None,
    skip: Any = np.False_,
) -> Search:
    """Cool from the pair's `T_hot`, no further than `T_stop`, until |h| < `tolerance`."""
    warm = blank_decay(len(pair.ground)) if warm is None else warm
    return _search(anchored(theory, pair), pair, criterion, T_stop, tolerance, warm, skip)
