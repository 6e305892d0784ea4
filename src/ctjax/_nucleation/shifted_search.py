"""The search for a rate that has the one-loop prefactor.

The shift of ln Γ changes slowly beside S₃/T. So the search is repeated with the criterion moved by
the shift that the last one found, and the secant method makes the two agree.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from .._arrays import Array
from .._compilation.kernels import kernel
from .._numerics.loops import iterate
from .._potential.model import Theory
from .._reporting.status import Code, first_failure
from .decay import Decay, Pair, blank_decay
from .one_loop_rate import Shift, no_shift, shift_at
from .rate import Criterion
from .search import Search, begin, search

_MOST_ROUNDS = 14
_SETTLED = 2e-4  # in ln Γ, which moves T by this over β/H
_HOPELESS = -np.log(2) / 2  # No prefactor makes up for an S₃/T that is twice too large.


class _Round(NamedTuple):
    criterion: Criterion
    assumed: Float[Array, ""]
    last: Float[Array, "2"]  # the shift that was assumed before, and its miss
    found: Search
    shift: Shift
    rounds: Int[Array, ""]
    done: Bool[Array, ""]


@kernel
def _needs_none(found: Search) -> Bool[Array, ""]:
    return (found.code != Code.ok) & (
        (found.code != Code.no_nucleation) | ~(found.best > _HOPELESS)
    )


@kernel
def _improve(now: _Round, found: Search, shift: Shift, tolerance: Any) -> _Round:
    miss, is_met = shift.value - now.assumed, found.code == Code.ok
    slope = (miss - now.last[1]) / (now.assumed - now.last[0])
    step = -miss / jnp.where((slope < -0.2) & (slope > -5), slope, -1.0)
    settled = jnp.where(is_met, jnp.abs(miss), miss) < _SETTLED + 300 * tolerance
    code = first_failure(
        (_needs_none(found), found.code),
        (shift.code != Code.ok, shift.code),
        (~settled, Code.not_converged),
        (True, found.code),
    )
    done = _needs_none(found) | (shift.code != Code.ok) | settled | (now.rounds >= _MOST_ROUNDS)
    criterion = now.criterion._replace(level=now.criterion.level - step)
    last = jnp.stack([now.assumed, miss])
    return _Round(
        criterion, now.assumed + step, last, found._replace(code=code), shift, now.rounds + 1, done
    )


def cool(
    theory: Theory,
    pair: Pair,
    criterion: Criterion,
    T_stop: Any = np.float64(0),
    tolerance: Any = np.float64(1e-8),
    warm: Decay | None = None,
    skip: Any = np.False_,
) -> tuple[Search, Shift | None]:
    """`search`, and the shift at its result if the theory's rate has one."""
    options = {"T_stop": T_stop, "tolerance": tolerance}
    if theory.fluctuating is None:
        return search(theory, pair, criterion, **options, warm=warm, skip=skip), None

    def step(now: _Round) -> _Round:
        found = search(theory, pair, now.criterion, **options, warm=now.found.warm)
        return _improve(
            now, found, shift_at(theory, pair, found.found, _needs_none(found)), tolerance
        )

    n = len(pair.ground)
    blank = begin(
        pair._replace(false=None, true=None), T_stop, tolerance, warm or blank_decay(n), skip
    )
    first = _Round(
        criterion, np.float64(0), np.full(2, np.nan), blank, no_shift(n), np.int32(0), skip
    )
    last = iterate(step, first, theory)
    return last.found, last.shift
