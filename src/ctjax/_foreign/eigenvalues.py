"""Eigenvalues that a foreign potential sums over, with derivatives that survive a degeneracy.

One eigenvalue has second derivatives that grow as the inverse gap, and cancel in the sum. So equal
ones are moved a little apart about their mean, which changes the sum only in second order.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._compilation.tape import sealed
from .._numerics.linalg import eigh, matmul

# The least gap, over the largest eigenvalue. The sum errs by its square, and its Hessian by the
# rounding over it.
_LEAST_GAP = 1e-6


@jax.custom_jvp
def _spread(matrix: Float[Array, "n n"]) -> tuple[Array, Array]:
    values, vectors = eigh(matrix)
    lack = _LEAST_GAP * jnp.max(jnp.abs(values)) - jnp.abs(values[:, None] - values)
    order = np.sign(np.subtract.outer(np.arange(len(values)), np.arange(len(values))))
    return values + jnp.sum(order * jnp.maximum(lack, 0.0), axis=1) / 2, vectors


@_spread.defjvp
def _spread_jvp(primals: Any, tangents: Any) -> Any:
    """First-order perturbation theory."""
    values, vectors = _spread(*primals)
    change, gaps = matmul(vectors.T, matmul(tangents[0], vectors)), values - values[:, None]
    apart = jnp.abs(gaps) > 1e-100
    turn = jnp.where(apart, 1 / jnp.where(apart, gaps, 1.0), 0.0) * change
    shifts = jnp.sum(change * np.eye(len(values)), axis=1)
    return (values, vectors), (shifts, matmul(vectors, turn))


@sealed
def eigenvalues(matrix: Float[Array, "n n"]) -> Float[Array, " n"]:
    """`np.linalg.eigvalsh`, which reads the lower triangle."""
    return _spread(jnp.where(np.tri(len(matrix), dtype=bool), matrix, matrix.T))[0]
