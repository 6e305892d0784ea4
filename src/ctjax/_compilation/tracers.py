"""Tell values that are known now from those that `jit` or `vmap` hold back.

Each question has a quick answer from `internals.py`, and a public one for the plain driver.

A *tracer* is the placeholder that JAX passes to a function in place of an array, and a value is
*traced* if it is one. It is *concrete* if Python can read its numbers. A NumPy array is concrete
and not traced. The argument of a function under `grad` is both, and under `jit` it is only traced.
A `tree` is any nest of containers, and its *leaves* are the arrays in it.
"""

import contextlib

import jax
import numpy as np
from jaxtyping import PyTree

from .._arrays import Array
from .._reporting.values import readable
from . import internals
from .drivers import is_plain

NUMPY_TYPES = frozenset((np.ndarray, np.float64, np.int32, np.int64, np.bool_))
_zero = jax.jit(lambda: 0)


def _value(leaf: Array) -> Array | None:
    if not isinstance(leaf, jax.core.Tracer):
        return leaf
    return readable(leaf) if is_plain() else internals.value_of(leaf)


def is_traced(tree: PyTree) -> bool:
    """Whether any transformation, `grad` included, is following a leaf of `tree`."""
    if type(tree) in NUMPY_TYPES:
        return False
    kinds = set(map(type, jax.tree.leaves(tree))) - NUMPY_TYPES
    return bool(kinds) and any(issubclass(kind, jax.core.Tracer) for kind in kinds)


def is_transforming() -> bool:
    """Whether this code may be running inside any of JAX's transformations."""
    return is_plain() or not internals.is_outside_transformations()


def is_staging() -> bool:
    """Whether operations are being recorded for `jit` or a loop, even those on constants."""
    if not is_plain() and internals.is_surely_immediate():
        return False
    with jax.disable_jit(False):
        return is_traced(_zero())


def now() -> contextlib.AbstractContextManager[object]:
    """A context in which operations on concrete values run at once, even inside `jit`."""
    if not is_plain():
        return internals.eval_context()
    return jax.ensure_compile_time_eval() if is_staging() else contextlib.nullcontext()


def is_concrete(tree: PyTree) -> bool:
    """Whether Python can read every leaf of `tree`."""
    if type(tree) in NUMPY_TYPES:
        return True
    return all(_value(leaf) is not None for leaf in jax.tree.leaves(tree))


def concrete(tree: PyTree) -> PyTree:
    """The values of a concrete `tree` as NumPy arrays, without their derivatives."""
    if type(tree) in NUMPY_TYPES:
        return np.asarray(tree)
    return jax.tree.map(lambda leaf: np.asarray(_value(leaf)), tree)


def on_host(tree: PyTree) -> PyTree:
    """A kernel's result as NumPy arrays."""
    return jax.tree.map(np.asarray, tree)
