"""Where to solve next, on the way to the hottest temperature at which a criterion is met.

The search runs in x = ln(T_hot/T) on h = √(needed/actual) − 1, where both are values of S₃/T.
Since S₃ ∝ (T_crit − T)⁻² at first, h starts at −1 and rises almost linearly, so Newton's method
with the exact dS₃/dT needs few bounces. A maximum of h below zero is refined, which both catches
a narrow window of nucleation and gives the least S₃/T. This file knows only of x and h.

T_hot is the hottest temperature at which the decay is possible, usually T_crit. A mark is one
sample of h with its slope, which `search.py` makes from a bounce. The search marches to greater x
until two marks bracket a root or a maximum of h, and then narrows that bracket.
"""

from typing import NamedTuple

import jax.numpy as jnp

from .._arrays import Flag, Integer, Scalar
from .._numerics.loops import choose

MARCHING, CROSSED, PEAKED = range(3)  # Nothing is bracketed yet, or a root of h, or a maximum.
# No bounce is sought within this share of the range from its ends, where a barrier vanishes.
MARGIN = 1e-5
# The lengths of steps only set the cost: any maximum of h that a step passes shows in the slopes.
_FIRST_STEP, _FIRST_SHARE = (
    0.15,
    0.3,
)  # The first is at most this, and this share of the range.
_LONG_STEP, _LONGEST_STEP, _DEEP = 0.7, 1.5, 3.0  # The longest is for x past `_DEEP`.
# The end of a phase is neared in this many steps, each of which covers this share of the rest.
_APPROACHES, _APPROACH = 3, 0.85
_RETREAT = 0.4  # After a failure, the step is shortened to this share.
_MOST_BEND = 0.25  # A cubic may correct Newton's step by at most this share.


class Mark(NamedTuple):
    """One sample of h, and of dh/dx."""

    x: Scalar
    h: Scalar
    slope: Scalar

    def along_tangent(self, x: Scalar) -> "Mark":
        """The mark that its tangent predicts at `x`."""
        return Mark(x=x, h=self.h + self.slope * (x - self.x), slope=self.slope)


class Marks(NamedTuple):
    """The samples that steer the search."""

    x: Scalar  # where to solve next
    x_end: Scalar
    left: Mark  # the coldest mark before which nothing nucleates
    right: Mark  # the other end of a bracket
    farthest: Mark
    previous: Mark
    mode: Integer
    approaches: Integer

    @property
    def is_at_end(self) -> Flag:
        """Whether the march has come as near to the end of its range as it will."""
        is_near = (self.x > self.x_end * (1 - 10 * MARGIN)) & (self.approaches >= _APPROACHES)
        return is_near & (self.mode == MARCHING)

    @property
    def is_tight(self) -> Flag:
        """Whether a bracket has closed. Noise, or a change of channel, can make h jump there."""
        return (self.mode == CROSSED) & (self.right.x - self.left.x < 1e-9 * self.right.x + 1e-13)


def first_marks(length: Scalar, from_critical: Flag, ends_with_phase: Flag) -> Marks:
    """The start of a search over a range of x. Only the end of a phase is neared with care."""
    x_end, zero = length * (1 - MARGIN), jnp.zeros(())
    # Where the phases are not degenerate at T_hot, bubbles may form there at once.
    step = jnp.minimum(_FIRST_SHARE * x_end, _FIRST_STEP)
    origin = Mark(x=zero, h=zero - 1, slope=jnp.where(from_critical, 1.0, zero))
    return Marks(
        x=jnp.where(from_critical, step, MARGIN * jnp.minimum(x_end, 0.01)),
        x_end=x_end,
        left=origin,
        right=origin,
        farthest=origin,
        previous=origin,
        mode=jnp.int32(MARCHING),
        approaches=jnp.where(ends_with_phase, jnp.int32(0), _APPROACHES),
    )


def _inside(x: Scalar, left: Mark, right: Mark) -> Scalar:
    """`x` if it lies between two marks, and else their middle."""
    return jnp.where((x > left.x) & (x < right.x), x, (left.x + right.x) / 2)


def _step_to_root(mark: Mark, before: Mark) -> Scalar:
    """Newton's step, bent by the cubic x(h) through two marks if that is a small correction."""
    newton, span = -mark.h / mark.slope, before.h - mark.h
    secant = (before.x - mark.x) / span
    square = (secant - 1 / mark.slope) / span
    cube = (1 / before.slope + 1 / mark.slope - 2 * secant) / span**2
    bend = mark.h**2 * (square - cube * before.h)
    is_small = (before.x > 0) & (jnp.abs(bend) < _MOST_BEND * jnp.abs(newton))
    return newton + jnp.where(is_small, bend, 0.0)


def _march(now: Marks, mark: Mark) -> tuple[Scalar, Flag]:
    """The next point past `mark`, and whether the end of the range cut the step short."""
    longest = jnp.where(mark.x > _DEEP, _LONGEST_STEP, jnp.minimum(_LONG_STEP, 2 * mark.x + 0.02))
    to_root = jnp.where(mark.slope > 0, _step_to_root(mark, now.previous), jnp.inf)
    step = jnp.minimum(to_root, longest)
    room = (now.x_end - mark.x) * jnp.where(now.approaches < _APPROACHES, _APPROACH, 1.0)
    return mark.x + jnp.minimum(step, room), step > room


def with_mark(now: Marks, mark: Mark, is_peak: Flag) -> tuple[Marks, Flag]:
    """Take in a mark, and aim at the root of h, at its maximum, or onwards.

    The flag says whether the mark is at a maximum. `is_peak` says that this is known already.
    """
    crossed = mark.h > 0
    peaked = (mark.slope < 0) & (now.left.slope > 0) & (now.mode != CROSSED)
    mode = jnp.where(crossed, CROSSED, jnp.where(peaked, PEAKED, now.mode))
    left, right = choose(crossed | peaked, (now.left, mark), (mark, now.right))
    farthest = choose(mark.x > now.farthest.x, mark, now.farthest)

    to_root = _inside(mark.x + _step_to_root(mark, now.previous), left, right)
    bend = (mark.slope - now.previous.slope) / (mark.x - now.previous.x)
    to_peak = _inside(jnp.where(now.previous.x > 0, mark.x - mark.slope / bend, 0.0), left, right)
    is_peak |= (mode == PEAKED) & (jnp.abs(to_peak - mark.x) < MARGIN * jnp.minimum(mark.x, 1.0))
    mode, left = jnp.where(is_peak, MARCHING, mode), choose(is_peak, farthest, left)
    onwards, is_cut = _march(now, left)
    moved = Marks(
        x=jnp.where(mode == CROSSED, to_root, jnp.where(mode == PEAKED, to_peak, onwards)),
        x_end=now.x_end,
        left=left,
        right=right,
        farthest=farthest,
        previous=mark,
        mode=mode.astype(jnp.int32),
        approaches=now.approaches + (is_cut & (mode == MARCHING)),
    )
    return moved, is_peak


def after_failure(now: Marks, from_critical: Flag) -> Marks:
    """Aim nearer to what is known. If nothing is, move away from where the true phase was born."""
    is_untried = (now.left.x == 0) & ~from_critical
    nearer = now.left.x + _RETREAT * (now.x - now.left.x)
    return now._replace(x=jnp.where(is_untried, 10 * now.x, nearer))
