"""Cool until a criterion is met, and take the hottest temperature at which it is.

Each round solves one bounce. `_read` turns it into a mark of h = √(needed/actual) − 1, and
`marks.py` picks the next temperature. `_advance` decides whether the search is over, and
`_retreat` deals with a bounce that failed.

"Needed" is the S₃/T that would meet the criterion (`rate.py`) and "actual" is that of the bounce,
so nucleation is at h = 0. A mark is one sample of h and of its slope in x = ln(T_hot/T). Bounces
far from the answer are solved loosely, and those near it precisely (`decay.py`).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._arrays import Flag, Integer, Scalar
from .._compilation.kernels import kernel
from .._numerics.loops import choose
from .._plasma.equation_of_state import hubble, is_counted
from .._plasma.visible_sector import visible_energy
from .._potential.bath import Visible
from .._reporting.status import Code, first_failure
from .decay import LOOSE, PRECISE, Decay, Request, blank_decay
from .marks import MARCHING, PEAKED, Mark, Marks, after_failure, first_marks, with_mark
from .pair import Pair
from .rate import Criterion, needed_exponent

_MOST_SAMPLES = 90
_MOST_FAILURES = 4
# Within this of zero, the next step comes so near the root that it needs the precise action.
_ONE_STEP_AWAY = 0.15
_NEARLY_MET = 0.03  # An h beyond this is not the loose action's error, which is 200 times less.
# A least S₃/T is known to four digits, unless it misses the criterion by less than twice this.
_PEAK_DIGITS, _CLEAR_MISS = 1e-4, 0.01
# S₃ is frozen once d ln S₃/d ln T is below the first. A further e-fold of T then raises S₃/T far
# more than it can lower it, so a miss of h by the second is final.
_FROZEN_SLOPE, _FINAL_MISS = 0.05, 0.2


class Goal(NamedTuple):
    """What a search looks for: |h| < `tolerance` under a criterion, no colder than `T_stop`."""

    criterion: Criterion
    T_stop: Scalar = np.float64(0)
    tolerance: Scalar = np.float64(1e-8)


class Nearest(NamedTuple):
    """The solve that meets the criterion, or else the one that comes nearest."""

    decay: Decay
    nearness: Scalar  # ln(1 + h), which keeps its digits where h is almost −1
    is_peak: Flag  # whether a miss is a stationary point of h


class Search(NamedTuple):
    """The state of a search."""

    request: Request
    marks: Marks
    nearest: Nearest
    at_once: Flag  # whether the criterion is already met at T_hot
    detour: Decay  # the last bounce that ended in a third phase
    failures: Integer
    samples: Integer
    code: Integer
    done: Flag

    @property
    def is_overdue(self) -> Flag:
        """Whether the criterion was long passed when bounces stopped ending in a third phase."""
        return self.detour.ends_elsewhere & ~self.at_once & (self.marks.previous.h > _NEARLY_MET)


@kernel
def begin(pair: Pair, goal: Goal, warm: Decay, skip: Flag) -> Search:
    """The state before the first bounce."""
    length = jnp.log(pair.T_hot / jnp.maximum(pair.T_cold, goal.T_stop))
    marks = first_marks(length, pair.T_hot == pair.T_crit, ~(goal.T_stop > pair.T_cold))
    zero, no = jnp.zeros(()), jnp.array(False)
    blank = jax.tree.map(jnp.asarray, blank_decay(pair.n))
    return Search(
        request=Request(T=pair.T_hot * jnp.exp(-marks.x), rtol=zero + LOOSE, warm=warm),
        marks=marks,
        nearest=Nearest(decay=blank, nearness=zero - np.inf, is_peak=no),
        at_once=no,
        detour=blank,
        failures=jnp.int32(0),
        samples=jnp.int32(0),
        code=jnp.int32(Code.no_nucleation),
        done=skip | ~(length > 0),
    )


def _mark(
    x: Scalar, new: Decay, pair: Pair, criterion: Criterion, bath: Visible | None
) -> tuple[Mark, Scalar]:
    """A solve's mark, and its nearness. The slope follows from β/H and the heat capacity."""
    T, beta, plasma = new.values.T, new.values.beta_over_H, new.plasma

    def root(dx: Scalar) -> Scalar:
        energy = plasma.energy - dx * T * plasma.heat_capacity
        energy += visible_energy(bath, plasma.entropy - dx * plasma.heat_capacity)
        needed = needed_exponent(criterion, T * (1 - dx), hubble(energy, pair.ground.energy), beta)
        return jnp.sqrt(needed / (new.values.action / T - dx * beta))

    value, slope = jax.jvp(root, (0.0,), (1.0,))
    return Mark(x=x, h=value - 1, slope=slope), jnp.log(value)


def _is_spurious(now: Search, mark: Mark, error: Scalar) -> Flag:
    """Whether an inaccurate miss stands higher than the tangents at the bracket's ends allow.

    Just before a phase jumps, a bubble's tail settles in the slightly deeper minimum next door.
    The action then falls as the mesh grows, by far more than its estimated error.
    """
    left, right = (end.along_tangent(mark.x).h for end in (now.marks.left, now.marks.right))
    is_too_high = (jnp.maximum(left, right) < mark.h) & (mark.h < 0)
    return (now.marks.mode == PEAKED) & (error > now.request.rtol) & is_too_high


def _is_peak_known(now: Search) -> Flag:
    """Whether a bracketed maximum of h is a clear miss, and pinned to four digits of S₃/T."""
    known, marks = now.request.warm.values, now.marks
    change = jnp.abs(known.beta_over_H) * (marks.right.x - marks.left.x) / (known.action / known.T)
    return (marks.mode == PEAKED) & (change < _PEAK_DIGITS) & (now.nearest.nearness < -_CLEAR_MISS)


class _Reading(NamedTuple):
    """What one bounce says. Where the channel is closed it is neither solved nor failed."""

    mark: Mark
    nearness: Scalar
    solved: Flag
    failed: Flag
    on_jump: Flag  # whether it failed at a maximum of h that is known well enough
    uncounted: Flag  # whether H has no meaning
    overran: Flag  # whether H had a meaning at higher T


def _read(
    now: Search, new: Decay, pair: Pair, criterion: Criterion, bath: Visible | None
) -> _Reading:
    """Turn a solve into a mark, and say whether it counts as solved, as failed or as neither."""
    solved, marks = (new.code == Code.ok) & ~new.ends_elsewhere, now.marks
    # In a high-temperature expansion the entropy runs out before T = 0, and H loses its meaning.
    uncounted = solved & criterion.by_rate & ~is_counted(new.plasma)
    overran = uncounted & jnp.isfinite(now.nearest.nearness)
    solved &= ~overran
    is_stable = (new.code == Code.stable_vacuum) | (new.code == Code.degenerate_vacua)
    failed = ~solved & ~is_stable & ~new.ends_elsewhere
    mark, nearness = _mark(marks.x, new, pair, criterion, bath)
    # A maximum often sits on a jump of a phase, where bounces fail. It is then left as it is.
    on_jump = failed & _is_peak_known(now)
    closed = Mark(x=marks.x, h=-1.0, slope=0.0)
    mark = choose(solved, mark, choose(on_jump, marks.previous, closed))
    spurious = solved & _is_spurious(now, mark, new.error)
    tangent = choose(mark.slope < 0, marks.right, marks.left).along_tangent(marks.x)
    return _Reading(
        mark=choose(spurious, tangent, mark),
        nearness=nearness,
        solved=solved & ~spurious,
        failed=failed & ~on_jump,
        on_jump=on_jump,
        uncounted=uncounted,
        overran=overran,
    )


def _is_exhausted(marks: Marks, new: Decay, pair: Pair) -> Flag:
    """Whether the march has reached the end of the range, or S₃/T can only grow from here."""
    values, mark = new.values, marks.previous
    is_frozen = values.beta_over_H < (_FROZEN_SLOPE - 1) * values.action / values.T
    is_frozen &= (mark.h < -_FINAL_MISS) & pair.reaches_zero & (mark.x > 1)
    return (marks.mode == MARCHING) & (is_frozen | (marks.left.x >= marks.x_end * (1 - 1e-12)))


def _nearer(now: Search, new: Decay, reading: _Reading, is_met: Flag, is_peak: Flag) -> Nearest:
    """The nearer of the new solve and the best before. A maximum wins within its precision."""
    known = now.nearest
    is_better = is_met | (reading.nearness > known.nearness - _PEAK_DIGITS * is_peak)
    is_beside = jnp.abs(known.decay.values.T / now.request.T - 1) < 10 * _PEAK_DIGITS
    return choose(
        reading.solved & is_better,
        Nearest(decay=new, nearness=reading.nearness, is_peak=is_peak),
        known._replace(is_peak=known.is_peak | (is_peak & is_beside)),
    )


def _advance(now: Search, new: Decay, reading: _Reading, pair: Pair, tolerance: Scalar) -> Search:
    """Stop if the criterion is met, with one more solve if the last was loose."""
    mark, solved = reading.mark, reading.solved
    marks, is_peak = with_mark(now.marks, mark, reading.on_jump)
    at_once = (mark.h > 0) & (now.marks.farthest.x == 0) & (pair.T_hot != pair.T_crit)
    was_precise, wants_precise = now.request.rtol <= PRECISE, tolerance < LOOSE
    noise = jnp.where(was_precise, jnp.minimum(new.error, PRECISE) / 4, 0.0)
    is_met = (jnp.abs(mark.h) < tolerance + noise) | at_once | (marks.is_tight & (mark.h > 0))
    is_met &= solved
    again = (is_met & ~was_precise & wants_precise) | (marks.is_tight & ~is_met)
    marks = marks._replace(
        x=jnp.where(again, jnp.where(is_met, mark.x, marks.right.x), marks.x),
        farthest=choose(at_once, now.marks.farthest, marks.farthest),
    )
    is_met &= ~again

    is_close = (jnp.abs(mark.h) < _ONE_STEP_AWAY) & wants_precise
    rtol = jnp.where(again | (marks.mode == PEAKED) | is_close, PRECISE, LOOSE)
    code = first_failure(
        (reading.uncounted & ~reading.overran, Code.missing_light_dof),
        (solved & ~jnp.isfinite(mark.h + mark.slope), Code.bad_criterion),
        (~is_met & (now.samples >= _MOST_SAMPLES), Code.not_converged),
        (~is_met, Code.no_nucleation),
    )
    return now._replace(
        request=now.request._replace(rtol=rtol, warm=choose(solved, new, now.request.warm)),
        marks=marks,
        nearest=_nearer(now, new, reading, is_met, is_peak),
        at_once=at_once,
        detour=choose(new.ends_elsewhere, new, now.detour),
        failures=jnp.where(reading.on_jump, 0, now.failures),
        code=code,
        done=(code != Code.no_nucleation) | (_is_exhausted(marks, new, pair) & ~again),
    )


def _retreat(now: Search, new: Decay, reading: _Reading, pair: Pair) -> Search:
    """After a failure, try nearer to what is known. Next to the end of a phase, stop."""
    is_lost = (new.code == Code.no_barrier) | (new.code == Code.same_minimum)
    code = first_failure(
        (now.marks.is_at_end | reading.overran, Code.no_nucleation),
        (is_lost, Code.phase_lost),
        (True, new.code),
    )
    return now._replace(
        marks=after_failure(now.marks, pair.T_hot == pair.T_crit),
        failures=now.failures + 1,
        code=code,
        done=now.marks.is_at_end
        | (now.failures >= _MOST_FAILURES)
        | (now.samples >= _MOST_SAMPLES),
    )


@kernel
def update(now: Search, new: Decay, pair: Pair, goal: Goal, bath: Visible | None) -> Search:
    """Take in one solve, and ask for the next."""
    reading = _read(now, new, pair, goal.criterion, bath)
    onwards = _advance(now, new, reading, pair, goal.tolerance)
    after = choose(reading.failed, _retreat(now, new, reading, pair), onwards)
    request = after.request._replace(T=pair.T_hot * jnp.exp(-after.marks.x))
    return after._replace(request=request, samples=now.samples + 1)
