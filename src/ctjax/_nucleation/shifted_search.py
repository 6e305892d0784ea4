"""A search for nucleation, with the one-loop prefactor if the theory's rate has it.

The prefactor shifts ln Γ, and the shift changes slowly beside S₃/T. So the search is repeated with
the criterion moved by an assumed shift, until the shift at its result is the one assumed.

Each repeat is a round. `search.py` does the search itself and defines its miss h, and
`one_loop_rate.py` computes the shift. `cool` is the entry point, with or without a prefactor.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from .._arrays import Flag, Integer, Scalar
from .._compilation.kernels import kernel, loop_kernel
from .._numerics.loops import choose, provided
from .._potential.model import Theory
from .._reporting.status import Code, first_failure
from .anchoring import anchored
from .decay import Decay, Request, blank_decay, sample
from .one_loop_rate import Shift, no_shift, shift_at
from .pair import Pair
from .search import Goal, Search, begin, update

_MOST_ROUNDS = 14
_SETTLED = 2e-4  # in ln Γ, which moves T by this over β/H
_EXPONENT = 150.0  # a typical S₃/T, which turns a tolerance of h into half that of ln Γ
_HOPELESS = -np.log(2) / 2  # No prefactor makes up for an S₃/T that is twice too large.


class Shifting(NamedTuple):
    """The secant method on the miss, which is the shift found less the shift assumed.

    The miss is known only as well as the search has converged, so a bracket would trap noise.
    """

    shift: Shift
    assumed: Scalar
    assumed_before: Scalar
    miss_before: Scalar
    rounds: Integer


class ShiftedSearch(NamedTuple):
    """A search and its goal. Without a prefactor `shifting` is None, and there is one round."""

    search: Search
    goal: Goal
    shifting: Shifting | None

    @property
    def request(self) -> Request:
        return self.search.request

    @property
    def done(self) -> Flag:
        return self.search.done


def first_search(
    pair: Pair, goal: Goal, warm: Decay, skip: Flag, is_shifted: bool
) -> ShiftedSearch:
    """The state before the first bounce."""
    shifting, nan = None, np.float64(np.nan)
    if is_shifted:
        shifting = Shifting(
            shift=no_shift(pair.n),
            assumed=np.float64(0),
            assumed_before=nan,
            miss_before=nan,
            rounds=np.int32(0),
        )
    search = begin(pair.without_tracks(), goal, warm, skip)
    return ShiftedSearch(search=search, goal=goal, shifting=shifting)


@kernel
def _needs_no_shift(search: Search) -> Flag:
    """Whether the search failed, or missed nucleation by more than any prefactor could make up."""
    is_near = (search.code == Code.no_nucleation) & (search.nearest.nearness > _HOPELESS)
    return (search.code != Code.ok) & ~is_near


@kernel
def _next_round(now: ShiftedSearch, shift: Shift, pair: Pair) -> ShiftedSearch:
    """Stop if the shift is the one assumed, and else search again with a better assumption."""
    search, goal, before = now
    assert before is not None
    miss = shift.value - before.assumed
    slope = (miss - before.miss_before) / (before.assumed - before.assumed_before)
    step = -miss / jnp.where((slope < -0.2) & (slope > -5), slope, -1.0)
    # If nothing nucleated, a shift that is smaller than assumed cannot change that.
    size = jnp.where(search.code == Code.ok, jnp.abs(miss), miss)
    is_settled = size < _SETTLED + 2 * _EXPONENT * goal.tolerance
    is_moot, has_failed = _needs_no_shift(search), shift.code != Code.ok
    code = first_failure(
        (is_moot, search.code),
        (has_failed, shift.code),
        (~is_settled, Code.not_converged),
        (True, search.code),
    )
    done = is_moot | has_failed | is_settled | (before.rounds >= _MOST_ROUNDS)
    goal = goal._replace(criterion=goal.criterion._replace(level=goal.criterion.level - step))
    shifting = Shifting(
        shift=shift,
        assumed=before.assumed + step,
        assumed_before=before.assumed,
        miss_before=miss,
        rounds=before.rounds + 1,
    )
    again = begin(pair, goal, search.request.warm, False)
    search = choose(done, search._replace(code=code), again)
    return ShiftedSearch(search=search, goal=goal, shifting=shifting)


def advance(theory: Theory, pair: Pair, now: ShiftedSearch, new: Decay) -> ShiftedSearch:
    """Take in one solve. At the end of a round, find the shift."""
    limits = pair.without_tracks()
    now = now._replace(search=update(now.search, new, limits, now.goal, theory.bath))
    if now.shifting is None:
        return now

    def end_round(now: ShiftedSearch) -> ShiftedSearch:
        shift = shift_at(theory, pair, now.search.nearest.decay, _needs_no_shift(now.search))
        return _next_round(now, shift, limits)

    return provided(now.done, end_round, now)


def _search(theory: Theory, pair: Pair, goal: Goal, skip: Flag) -> ShiftedSearch:
    first = first_search(pair, goal, blank_decay(pair.n), skip, theory.fluctuating is not None)
    return sample(theory, pair, first, lambda now, new: advance(theory, pair, now, new))


# A scan compiles the whole loop as one kernel. With a determinant that would take too long.
_search_as_one = loop_kernel(_search)


def cool(theory: Theory, pair: Pair, goal: Goal, skip: Flag = np.False_) -> ShiftedSearch:
    """Cool from the pair's `T_hot` until the goal is met or cannot be."""
    run = _search_as_one if theory.fluctuating is None else _search
    return run(anchored(theory, pair), pair, goal, skip)
