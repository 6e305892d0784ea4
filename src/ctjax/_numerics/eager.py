"""Shortcuts that Python can take when it can read a value, which under `jit` or `vmap` it cannot.

The physics calls these, so that it need not ask how it is being run.

Under `jit` or `vmap`, JAX passes placeholders in place of arrays. A value is *traced* if it is one,
and *concrete* if its numbers can be read (`_compilation/tracers.py`). For example,
`is_known_that(lambda T: T < 0, T)` lets a plain call refuse a negative T, and is false under `jit`.
"""

from collections.abc import Callable
from types import ModuleType
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, PyTree

from .._arrays import Array, Values
from .._compilation.tracers import concrete, is_concrete, is_traced

Output = TypeVar("Output")


def is_known_that(test: Callable[..., Bool[Array, "..."]], *values: PyTree) -> bool:
    """Whether Python can read `values`, and `test(*values)` holds for any of their entries."""
    return all(map(is_concrete, values)) and bool(np.any(test(*map(concrete, values))))


def xp_of(values: PyTree) -> ModuleType:
    """The library to compute with: `jax.numpy` if any value is traced, and otherwise NumPy.

    NumPy compiles nothing.
    """
    return jnp if is_traced(values) else np


def over_axes(function: Callable[..., Output], count: int) -> Callable[..., Output]:
    """`function`, mapped over the first `count` axes of all its arguments."""
    return over_axes(jax.vmap(function), count - 1) if count else function


def over_batch(function: Callable[..., Output], *arrays: Values) -> Output:
    """Apply a function of scalars to each entry of arrays that broadcast together.

    Plain values are taken one by one, so that no new shape of array compiles anything.
    """
    shape = np.broadcast_shapes(*map(np.shape, arrays))
    if not shape:
        return function(*arrays)
    if is_traced(arrays) or not np.prod(shape):
        flat = jax.vmap(function)(*(jnp.broadcast_to(x, shape).ravel() for x in arrays))
    else:
        rows = [function(*row) for row in zip(*(np.broadcast_to(x, shape).flat for x in arrays))]
        flat = jax.tree.map(lambda *x: xp_of(x).stack(x), *rows)
    return jax.tree.map(lambda x: x.reshape(shape + x.shape[1:]), flat)
