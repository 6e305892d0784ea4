"""The root of a rising function of one variable, by Newton or the secant inside a bracket.

`narrow` takes one value and picks the next trial, so a search whose function is costly can drive
it from its own loop. `rising_root` is that loop for a function that fits inside one kernel.
The solvers of optimistix would call the function at two or three places of the program, each
compiled anew, and none takes an infinite value as a bare sign.

A *bracket* is the interval that must hold the root. Each value moves one of its ends, since the
function is negative below the root and positive above. A *kernel* is a solver that is compiled as a
unit, and optimistix is a library of solvers for JAX.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, PyTree

from .._arrays import Array, Flag, Integer, Scalar

_MOST_STEPS = 80


class Root(NamedTuple):
    """The last trial. Without a root it lies at an end of the range, or at a jump."""

    x: Scalar
    value: Scalar
    slope: Scalar
    extra: PyTree
    found: Flag


class Bracket(NamedTuple):
    """The state of a search for a root."""

    x: Scalar  # where to evaluate next
    last: Root
    ends: Float[Array, "2"]  # the root lies between these, if there is one
    is_tried: Bool[Array, "2"]  # whether the function was evaluated at each of them
    moves: Float[Array, "2"]  # the lengths of the last two steps
    trials: Integer
    done: Flag


def first_bracket(
    limits: tuple[Scalar, Scalar], start: Scalar, slope: Scalar, skip: Flag = False
) -> Bracket:
    """The search before its first trial. `slope` is a guess, for the first step of the secant."""
    low, high, start, slope = (jnp.asarray(x, float) for x in (*limits, start, slope))
    start = jnp.clip(start, low, high)
    return Bracket(
        x=start,
        last=Root(x=start, value=start * np.nan, slope=slope, extra=(), found=jnp.array(False)),
        ends=jnp.stack([low, high]),
        is_tried=jnp.zeros(2, bool),
        moves=jnp.full(2, np.inf),
        trials=jnp.int32(0),
        done=jnp.asarray(skip),
    )


def narrow(
    now: Bracket,
    value: Scalar,
    tolerance: Scalar,
    slope: Scalar | None = None,
    longest: Scalar = np.inf,
) -> Bracket:
    """Take in the function's `value` at `now.x`, and its `slope` if that is known.

    An infinite value only gives a sign. No step exceeds `longest`, and an end of the range is tried
    only when a step would pass it. Steps that shrink too slowly give way to bisection.
    """
    x, last, is_exact = now.x, now.last, slope is not None
    if slope is None:
        secant = (value - last.value) / (x - last.x)
        slope = jnp.where(jnp.isfinite(secant), secant, last.slope)
    is_above = ~(value < 0)
    is_moved = np.arange(2) == is_above
    ends, is_tried = jnp.where(is_moved, x, now.ends), now.is_tried | is_moved
    low, high = ends

    move = jnp.where(slope > 0, -value / slope, jnp.where(is_above, -np.inf, np.inf))
    aim = x + jnp.clip(move, -longest, longest)
    is_slow = jnp.all(is_tried) & (jnp.abs(move) > now.moves[0] / 2)
    fallback = jnp.where(jnp.all(is_tried), (low + high) / 2, jnp.where(is_above, low, high))
    # A step that all but reaches an untried end goes to that end, which callers test for.
    margins = jnp.where(is_tried, 0.0, tolerance)
    is_inside = (aim > low + margins[0]) & (aim < high - margins[1])
    aim = jnp.where(is_inside & ~is_slow, aim, fallback)

    is_closed = high - low <= tolerance
    found = (jnp.abs(move) <= tolerance) & ((now.trials > 0) | is_exact) | (value == 0)
    found |= is_closed & jnp.all(is_tried) & jnp.isfinite(value + last.value)
    return Bracket(
        x=aim,
        last=last._replace(x=x, value=value, slope=slope, found=found),
        ends=ends,
        is_tried=is_tried,
        moves=jnp.stack([now.moves[1], jnp.abs(aim - x)]),
        trials=now.trials + 1,
        done=found | is_closed | jnp.isnan(value) | (now.trials >= _MOST_STEPS),
    )


def rising_root(
    function: Callable[[Scalar, PyTree], tuple[Scalar, PyTree]],
    limits: tuple[Scalar, Scalar],
    start: Scalar,
    slope: Scalar,
    tolerance: Scalar,
    extra: PyTree = (),
    skip: Flag = False,
    longest: Scalar = np.inf,
) -> Root:
    """Find the root of a rising function within `limits`, by the secant method from `start`.

    `function(x, extra)` returns its value and a new `extra`: any data that one trial hands to the
    next, and that the result keeps. `slope` is a guess for the first step. `tolerance` is in x, and
    no secant step exceeds `longest`. If `skip` is true, the function is not evaluated at all.
    """

    def step(now: Bracket) -> Bracket:
        value, extra = function(now.x, now.last.extra)
        now = narrow(now, value, tolerance, longest=longest)
        return now._replace(last=now.last._replace(extra=extra))

    first = first_bracket(limits, start, slope, skip)
    first = first._replace(last=first.last._replace(extra=extra))
    return jax.lax.while_loop(lambda now: ~now.done, step, first).last
