"""Read the values that a message or a table shows."""

import jax
import numpy as np
from jaxtyping import PyTree

from .._arrays import Array


def readable(leaf: Array) -> np.ndarray | None:
    """The value of an array, also under `grad`. None where `jit` or `vmap` holds it back."""
    if isinstance(leaf, jax.core.Tracer):
        leaf = jax.lax.stop_gradient(leaf)
    return None if isinstance(leaf, jax.core.Tracer) else np.asarray(leaf)


def is_readable(tree: PyTree) -> bool:
    """Whether every leaf of `tree` can be shown."""
    return all(readable(leaf) is not None for leaf in jax.tree.leaves(tree))
