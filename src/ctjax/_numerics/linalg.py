"""Linear algebra on tiny matrices. A LAPACK call would stop XLA from merging the loop around it."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

EPS = float(np.finfo(float).eps)
TINY = 1e-290


def norm(x: Float[Array, "... n"]) -> Float[Array, "..."]:
    """The length along the last axis."""
    return jnp.sqrt(jnp.sum(x * x, axis=-1))


def matmul(a: Any, b: Any) -> Inexact[Array, "... i k"]:
    """`a @ b` as a fusable product and sum."""
    return jnp.sum(a[..., :, :, None] * b[..., None, :, :], axis=-2)


def matvec(a: Any, x: Any) -> Inexact[Array, "... i"]:
    """`a @ x` as a fusable product and sum."""
    return jnp.sum(a * x[..., None, :], axis=-1)


def eigh(
    matrix: Inexact[Array, "... n n"],
) -> tuple[Float[Array, "... n"], Inexact[Array, "... n n"]]:
    """Ascending eigenvalues, and eigenvectors as columns. Not to be differentiated."""
    n = matrix.shape[-1]
    if n == 1:
        return matrix[..., 0].real, jnp.ones_like(matrix)
    if n > 2 or jnp.iscomplexobj(matrix):
        values, vectors = jnp.linalg.eigh(matrix)
        return values, vectors
    # One Jacobi rotation, which keeps the small eigenvalue of a hierarchy accurate.
    a, b, c = matrix[..., 0, 0], matrix[..., 0, 1], matrix[..., 1, 1]
    gap = jnp.abs(a - c) / 2
    tan = b / jnp.maximum(gap + jnp.sqrt(gap * gap + b * b), TINY)
    cos = 1 / jnp.sqrt(1 + tan * tan)
    x, y = jnp.where(a > c, cos, tan * cos), jnp.where(a > c, tan * cos, cos)
    values = jnp.stack([jnp.minimum(a, c) - tan * b, jnp.maximum(a, c) + tan * b], -1)
    return values, jnp.stack([jnp.stack([y, x], -1), jnp.stack([-x, y], -1)], -2)


FLAT = 1e-13  # Curvatures below this share of the largest are those of a continuous symmetry.


def is_flat(eigenvalues: Float[Array, " n"]) -> Any:
    """Which eigenvalues of a Hessian are zero to rounding."""
    return jnp.abs(eigenvalues) <= FLAT * jnp.max(jnp.abs(eigenvalues))


def solve_curved(hessian: Float[Array, "n n"], right: Float[Array, " n"]) -> Float[Array, " n"]:
    """Solve with a Hessian, leaving its flat directions alone. Not to be differentiated."""
    values, vectors = eigh(jnp.where(jnp.isfinite(hessian), hessian, 0.0))
    inverse = jnp.where(is_flat(values), 0.0, 1 / values)
    return matvec(vectors, inverse * matvec(vectors.T, right))


def second_order(
    function: Callable[[Float[Array, " n"]], Float[Array, ""]], x: Float[Array, " n"]
) -> tuple[Float[Array, ""], Float[Array, " n"], Float[Array, "n n"]]:
    """The value, gradient and Hessian, in one pass."""

    def gradient(point: Float[Array, " n"]) -> Any:
        value, slope = jax.value_and_grad(function)(point)
        return slope, (value, slope)

    hessian, (value, slope) = jax.jacfwd(gradient, has_aux=True)(x)
    return value, slope, hessian
