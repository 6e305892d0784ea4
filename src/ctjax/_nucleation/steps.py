"""Steps: the places where one branch of a phase continues as another.

When the Higgs field condenses, the minimum that was traced ends and a new one begins. The matter
is still in the same state, so nucleation, percolation and reheating must carry on. For them the
tracks of the branches are spliced into one, and the temperatures of the seams are kept, since no
quantity is analytic there.

A branch is one minimum, followed (or traced) in T from end to end. Its track is the table of φ
against T (`_phases/continuation.py`).
"""

from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from .._arrays import Array, Integer, Scalar
from .._phases.continuation import Track

# Two branches are one phase if they coexist over less than this range of ln T. At a second-order
# point the range is zero. The one-loop Standard Model turns its crossover into a jump with a range
# of 1.3e-3. Across a wider range it matters at which temperature the step nucleates.
SLIGHT = 0.01
MOST_STEPS = 4  # for each phase
COLD, HOT = 0, 1  # the two sides of a track
# Nothing is solved closer to a second-order point than this in ln T, as a mass vanishes there.
_NARROWEST = 1e-5
_SEAM = 1e-10  # the distance in ln T from the last row of one branch to the first of the next


class Steps(NamedTuple):
    """The steps of the false and of the true phase. Unused entries are zero."""

    T: Float[Array, "2 steps"]
    half_width: Float[Array, "2 steps"]  # the range of ln T on either side that the step takes up


def no_steps() -> Steps:
    """The steps of two phases that are one branch each."""
    return Steps(T=np.zeros((2, MOST_STEPS)), half_width=np.zeros((2, MOST_STEPS)))


def with_step(
    steps: Steps, phase: Integer, T: Scalar, coexistence: Scalar, xp: ModuleType = jnp
) -> Steps:
    """Add a step to the false (0) or true (1) phase. `coexistence` is its range of ln T."""
    is_free = np.arange(MOST_STEPS) == xp.sum(steps.T > 0, axis=1, keepdims=True)
    is_new = is_free & (np.arange(2)[:, None] == phase)
    return Steps(
        T=xp.where(is_new, T, steps.T),
        half_width=xp.where(is_new, xp.maximum(coexistence, _NARROWEST), steps.half_width),
    )


def next_end(
    ranges: Float[Array, "2 2"], is_open: Bool[Array, "2 2"], xp: ModuleType = jnp
) -> tuple[Integer, Integer]:
    """The phase and the side to continue next, given the coldest and hottest T of both phases.

    The end that limits their coexistence comes first. A branch that both phases lead to then
    goes to the one that reaches it first, and the other is seen to merge into that.
    """
    index = xp.argmin(xp.where(is_open, ranges * np.array([-1.0, 1.0]), np.inf))
    return index // 2, index % 2


def splice(track: Track, onward: Track, side: Integer, xp: ModuleType = jnp) -> Track:
    """All of `track`, and the part of `onward` that lies past its end on `side`."""
    is_hot = side == HOT
    T_seam = xp.where(is_hot, track.T[-1] * (1 + _SEAM), track.T[0] * (1 - _SEAM))
    own, other = xp.column_stack(track), xp.column_stack(onward)
    seam = xp.stack([T_seam, *(xp.interp(T_seam, onward.T, column) for column in other.T[1:])])
    other = xp.where(((onward.T > T_seam) == is_hot)[:, None], other, seam)
    table = xp.where(is_hot, xp.vstack([own, other]), xp.vstack([other, own]))
    # Repeated rows make room for the new ones. If there are still too many, they are thinned.
    rank = xp.cumsum(xp.diff(table[:, 0], prepend=0.0) > 0) - 1
    wanted, last = np.arange(len(own)), len(own) - 1
    wanted = xp.minimum(wanted * xp.maximum(rank[-1], last) // last, rank[-1])
    table, n = table[xp.searchsorted(rank, wanted)], track.phi.shape[1]
    return Track(T=table[:, 0], phi=table[:, 1 : n + 1], slope=table[:, n + 1 :])
