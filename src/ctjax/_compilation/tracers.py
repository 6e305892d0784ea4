"""Tell values that are known now from those that `jit` or `vmap` hold back."""

from typing import Any

import jax
import numpy as np
from jax.extend.core import find_top_trace
from jaxtyping import PyTree

PLAIN = frozenset((np.ndarray, np.float64, np.int32, np.int64, np.bool_))
_zero = jax.jit(lambda: 0)
_IMMEDIATE = ("JVPTrace", "LinearizeTrace", "BatchTrace")


def _value(leaf: Any) -> Any:
    """The value of a leaf: known under `grad`, None under `jit` and `vmap`."""
    while isinstance(leaf, jax.core.Tracer):
        if hasattr(leaf, "primal"):
            leaf = leaf.primal
        elif getattr(leaf, "batch_dim", 0) is None:  # as in `jacfwd`, which maps only tangents
            leaf = leaf.val
        else:
            return leaf.to_concrete_value()
    return leaf


def is_traced(tree: PyTree) -> bool:
    """Whether any transformation, `grad` included, is following a leaf of `tree`."""
    if type(tree) in PLAIN:
        return False
    kinds = set(map(type, jax.tree.leaves(tree))) - PLAIN
    return bool(kinds) and any(issubclass(kind, jax.core.Tracer) for kind in kinds)


def is_transforming() -> bool:
    """Whether this code runs inside any of JAX's transformations."""
    return type(find_top_trace(())).__name__ != "EvalTrace"


def is_staging() -> bool:
    """Whether operations are being recorded for `jit` or a loop, even those on constants."""
    trace: Any = find_top_trace(())
    while type(trace).__name__ in _IMMEDIATE:
        trace = getattr(trace, "parent_trace", None)
    # The names only spare us the test, which is slow under `grad`.
    return type(trace).__name__ != "EvalTrace" and is_traced(_zero())


def now() -> Any:
    """A context in which operations on concrete values run at once, even inside `jit`."""
    return jax.core.eval_context()


def is_concrete(tree: PyTree) -> bool:
    """Whether Python can read every leaf of `tree`."""
    return type(tree) in PLAIN or all(_value(leaf) is not None for leaf in jax.tree.leaves(tree))


def concrete(tree: PyTree) -> PyTree:
    """The values of a concrete `tree` as NumPy arrays, without their derivatives."""
    if type(tree) in PLAIN:
        return np.asarray(tree)
    return jax.tree.map(lambda leaf: np.asarray(_value(leaf)), tree)


def on_host(tree: PyTree) -> PyTree:
    """A kernel's result as NumPy arrays."""
    return jax.tree.map(np.asarray, tree)
