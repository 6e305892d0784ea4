"""The root of a rising function inside `jit`, with one call of the function in the program."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, PyTree

from .._arrays import Array

_MOST_STEPS = 80


class Root(NamedTuple):
    """The last trial. Without a root it lies at an end of the range, or at a jump."""

    x: Float[Array, ""]
    value: Float[Array, ""]
    slope: Float[Array, ""]
    extra: PyTree
    found: Bool[Array, ""]


def rising_root(
    function: Callable[[Any, PyTree], tuple[Any, PyTree]],
    limits: tuple[Any, Any],
    start: Any,
    slope: Any,
    tolerance: Any,
    extra: PyTree = (),
    skip: Any = False,
    longest: Any = np.inf,
) -> Root:
    """The secant method inside a bracket, from a first `slope`, in steps of at most `longest`.

    `function(x, extra)` gives its value and the next `extra`. An infinite value only gives a sign.
    An end of the range is tried only when a step would pass it.
    """

    def step(carry: Any) -> Any:
        last, x, low, high, tried, width, count, _ = carry
        value, extra = function(x, last.extra)
        secant = (value - last.value) / (x - last.x)
        slope = jnp.where(jnp.isfinite(secant), secant, last.slope)
        above = ~(value < 0)
        low, high = jnp.where(above, low, x), jnp.where(above, x, high)
        tried = tried | (np.arange(2) == above)
        move = jnp.where(slope > 0, -value / slope, jnp.where(above, -np.inf, np.inf))
        aim = x + jnp.clip(move, -longest, longest)
        is_slow = jnp.all(tried) & (jnp.abs(move) > width[0] / 2)
        is_inside = (aim > low) & (aim < high) & ~is_slow
        end, is_tried = jnp.where(above, low, high), jnp.where(above, tried[0], tried[1])
        aim = jnp.where(is_inside, aim, jnp.where(is_tried, (low + high) / 2, end))
        found = (jnp.abs(move) <= tolerance) & (count > 0) | (value == 0)
        is_closed = high - low <= tolerance
        found |= is_closed & jnp.all(tried) & jnp.isfinite(value + last.value)
        done = found | is_closed | jnp.isnan(value) | (count >= _MOST_STEPS)
        width = jnp.stack([width[1], jnp.abs(aim - x)])
        return Root(x, value, slope, extra, found), aim, low, high, tried, width, count + 1, done

    low, high, start, slope = (jnp.asarray(x, float) for x in (*limits, start, slope))
    start = jnp.clip(start, low, high)
    blank = Root(start, start * np.nan, slope, extra, jnp.array(False))
    first = (blank, start, low, high, jnp.zeros(2, bool), jnp.full(2, np.inf), 0, jnp.asarray(skip))
    return jax.lax.while_loop(lambda carry: ~carry[-1], step, first)[0]


def small_inverse(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """By cofactors, which needs no pivot and no LAPACK. For n up to 4."""
    n = len(matrix)
    orders = np.array(list(itertools.permutations(range(n))))
    picks = np.eye(n)[orders]
    entries = jnp.sum(matrix * picks, axis=-1)
    others = jnp.where(np.eye(n, dtype=bool), 1.0, entries[:, None, :])
    products = np.linalg.det(picks).round()[:, None] * jnp.prod(others, axis=-1)
    cofactors = jnp.sum(products[..., None] * picks, axis=0)
    return cofactors.T / jnp.sum(cofactors[0] * matrix[0])
