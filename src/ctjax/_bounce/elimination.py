"""Solve with Newton's matrix and count its negative eigenvalues.

Each element's interior is eliminated first, all elements at once. That leaves a block
tridiagonal chain of vertices, so the cost is linear in the number of elements. By Sylvester's
law, the negative pivots on the way are as many as the negative eigenvalues.

Newton's matrix is the Hessian of the action in the field values at the nodes (`action.py`). The
radius is cut into elements (`mesh.py`). The two end nodes of an element, which it shares with its
neighbours, are vertices, and its other nodes are its interior. The count is needed because a true
bounce has exactly one negative mode.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._arrays import Integer
from .._compilation.lapack import one_at_a_time
from .._numerics.linalg import gauss_jordan_step, matmul
from .mesh import DEGREE, by_element, by_node

_MOST_FIELDS_WITHOUT_LAPACK = 3
_triangular_solve = functools.partial(jax.lax.linalg.triangular_solve, left_side=True, lower=True)


def _sweep(table: Float[Array, "rows columns ..."], pivots: int) -> tuple[Array, Integer]:
    """Gauss-Jordan elimination of the leading unknowns, and the number of negative pivots."""

    def eliminate(k: Integer, carry: tuple[Array, Integer]) -> tuple[Array, Integer]:
        table, pivot = gauss_jordan_step(carry[0], k)
        return table, carry[1] + jnp.sum(~(pivot > 0))

    return jax.lax.fori_loop(np.uint32(0), np.uint32(pivots), eliminate, (table, 0))


def _condense(
    inner: Float[Array, "e i i"], outer: Float[Array, "e i columns"], vertices: int
) -> tuple[Float[Array, "e v columns"], Callable[[Array], Array], Integer]:
    """Eliminate the interiors, which couple to vertices and right-hand sides through `outer`.

    Returns their effect on the vertices' rows, the map from a combination of `outer`'s columns
    to the interior's solution, and the count of negative pivots.
    """
    size = inner.shape[1]
    if vertices <= 2 * _MOST_FIELDS_WITHOUT_LAPACK:
        table, negative = _sweep(jnp.moveaxis(jnp.concatenate([inner, outer], 2), 0, -1), size)
        solved = jnp.moveaxis(table[:, size:], -1, 0)
        effect = matmul(outer[..., :vertices].mT, solved)
        return effect, lambda weights: matmul(solved, weights), negative

    def factorise(matrix: Array, right: Array) -> tuple[Array, Array]:
        lower = jax.lax.linalg.cholesky(matrix, symmetrize_input=False)
        return lower, _triangular_solve(lower, right)

    lower, half = one_at_a_time(factorise, inner, outer)

    def interior(weights: Array) -> Array:
        solve_upper = functools.partial(_triangular_solve, transpose_a=True)
        return one_at_a_time(solve_upper, lower, half @ weights)

    # An indefinite interior gives NaN, which the chain counts as negative pivots.
    return half[..., :vertices].mT @ half, interior, 0


def _solve_chain(
    links: Float[Array, "e 2n 2n+k"], first: Float[Array, "n n+k"]
) -> tuple[Float[Array, "e+1 n k"], Integer]:
    """Solve for the vertices, given each element's share of their equations."""
    n, k = len(first), first.shape[1] - len(first)
    closing = np.zeros((1, 2 * n, 2 * n + k))

    def forward(carried: Array, link: Array) -> tuple[Array, PyTree]:
        widened = jnp.concatenate([carried[:, :n], jnp.zeros((n, n)), carried[:, n:]], axis=1)
        table, negative = _sweep(link + jnp.pad(widened, ((0, n), (0, 0))), n)
        return table[n:, n:], (table[:n, n:], negative)

    def backward(following: Array, row: Array) -> tuple[Array, Array]:
        x = row[:, n:] - matmul(row[:, :n], following)
        return x, x

    _, (rows, negative) = jax.lax.scan(forward, first, jnp.concatenate([links, closing]))
    return jax.lax.scan(backward, jnp.zeros((n, k)), rows, reverse=True)[1], jnp.sum(negative)


def solve(
    stiffness: Float[Array, "e degree+1 degree+1"],
    blocks: Float[Array, "nodes n n"],
    right: Float[Array, "nodes n k"],
) -> tuple[Float[Array, "nodes n k"], Integer]:
    """Solve (stiffness ⊗ 1 + diag(blocks)) x = right, and count the negative eigenvalues."""
    elements, (_, n, k) = len(stiffness), right.shape
    inside, ends = slice(1, DEGREE), slice(0, None, DEGREE)
    blocks_e, right_e = by_element(blocks), by_element(right)

    def expand(matrix: Array, diagonal: Array | None = None) -> Array:
        """Each element's `matrix` ⊗ 1, with the given blocks added on its diagonal."""
        full = matrix[:, :, None, :, None] * np.eye(n)[:, None, :]
        if diagonal is not None:
            full = full + diagonal[:, :, :, None, :] * np.eye(matrix.shape[1])[:, None, :, None]
        return full.reshape(elements, matrix.shape[1] * n, -1)

    inner = expand(stiffness[:, inside, inside], blocks_e[:, inside])
    outer = [expand(stiffness[:, inside, ends]), right_e[:, inside].reshape(elements, -1, k)]
    effect, interior, negative = _condense(inner, jnp.concatenate(outer, axis=2), 2 * n)

    own = np.array([0.0, 1.0])[:, None, None]  # an element brings the terms of its outer vertex
    links = [
        expand(stiffness[:, ends, ends], own * blocks_e[:, ends]),
        (own * right_e[:, ends]).reshape(elements, -1, k),
    ]
    first = jnp.concatenate([blocks[0], right[0]], axis=1)
    x, more = _solve_chain(jnp.concatenate(links, axis=2) - effect, first)

    identity = jnp.broadcast_to(np.eye(k), (elements, k, k))
    x_inner = interior(jnp.concatenate([-x[:-1], -x[1:], identity], axis=1))
    local = [x[:-1, None], x_inner.reshape(elements, -1, n, k), x[1:, None]]
    return by_node(jnp.concatenate(local, axis=1)), negative + more
