"""The range of each input: an error where its value is known, a mask where it is not."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool

from .._arrays import Array, Values
from .._compilation.tracers import concrete, is_concrete, is_traced
from .._numerics.inputs import real
from .._reporting.errors import InputError


class Range(NamedTuple):
    """The values an input may take. `holds` works on NumPy and JAX arrays, and refuses NaN."""

    words: str
    holds: Callable[[Values], Bool[Array, "..."]]


POSITIVE = Range("positive and finite", lambda x: (x > 0) & (x < math.inf))
NOT_NEGATIVE = Range("finite and not negative", lambda x: (x >= 0) & (x < math.inf))
FRACTION = Range("in [0, 1]", lambda x: (x >= 0) & (x <= 1))
SPEED = Range("in (0, 1], in units of the speed of light", lambda x: (x > 0) & (x <= 1))


def as_floats(name: str, value: object) -> Values:
    """`value` as a float64 array. What Python can read stays readable, even under `jit`."""
    try:
        if is_traced(value):
            return jnp.asarray(real(value, name), jnp.float64)
        array = np.asarray(value)
        if array.dtype.kind in "iuf":
            return array.astype(np.float64)
    except (TypeError, ValueError):
        pass
    raise InputError(f"`{name}` must be a real number or an array of them, not {value!r}.")


def checked(name: str, value: object, allowed: Range, where: Bool[Array, "..."] = True) -> Values:
    """`value` as floats. Raises if it is known to be out of range anywhere in the mask `where`."""
    array = as_floats(name, value)
    if is_concrete((array, where)):
        known, mask = np.broadcast_arrays(*concrete((array, where)))
        bad = known[mask & ~allowed.holds(known)]
        if bad.size:
            raise InputError(f"`{name}` must be {allowed.words}, but is {bad[0]:.8g}.")
    return array


def or_nan(usable: Bool[Array, "..."], value: Values) -> jax.Array:
    """`value`, or NaN where it is not `usable`; no gradient flows back from a NaN."""
    return jnp.where(usable, value, jnp.nan)
