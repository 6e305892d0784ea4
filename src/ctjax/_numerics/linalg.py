"""Linear algebra on tiny matrices, such as the Hessian of a potential in a few fields.

`jnp.linalg` calls the library LAPACK. Such a call stops XLA, JAX's compiler, from merging the loop
around it into one fast function. So small cases are written here in plain arithmetic, which XLA can
*fuse* with the operations around it. A direction is *flat* if its eigenvalue cannot be told from
rounding error, as along a symmetry.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Inexact, PyTree

from .._arrays import Array, FieldPoint, Flag, Integer, Potential, Scalar, Values
from .._compilation.lapack import one_at_a_time

EPS = float(np.finfo(float).eps)
TINY = 1e-290
# An eigenvalue below this share of the entries that it is summed from is their rounding: some
# hundred times EPS, for the roundings that went into those entries.
FLAT = 1e-13
_LARGEST_FOR_JACOBI = 5  # Past this size LAPACK is faster.
_MOST_SWEEPS = 12


def norm(x: Float[Array, "... n"]) -> Float[Array, "..."]:
    """The length along the last axis."""
    return jnp.sqrt(jnp.sum(x * x, axis=-1))


def finite_or_zero(x: Values) -> Values:
    """`x`, with zero in place of NaN and infinity."""
    return jnp.where(jnp.isfinite(x), x, 0.0)


def matmul(a: Inexact[Array, "... i j"], b: Inexact[Array, "... j k"]) -> Inexact[Array, "... i k"]:
    """`a @ b` as a fusable product and sum."""
    return jnp.sum(a[..., :, :, None] * b[..., None, :, :], axis=-2)


def matvec(a: Inexact[Array, "... i j"], x: Inexact[Array, "... j"]) -> Inexact[Array, "... i"]:
    """`a @ x` as a fusable product and sum."""
    return jnp.sum(a * x[..., None, :], axis=-1)


def gauss_jordan_step(table: Float[Array, "rows columns ..."], k: Integer) -> tuple[Array, Array]:
    """Eliminate unknown `k` from all other rows, without pivoting, and return the pivot too.

    Further axes hold independent systems. The pivot keeps its first two axes, of length one.
    """
    rows = np.arange(len(table)).reshape(-1, *(1,) * (table.ndim - 1))
    row = jax.lax.dynamic_slice_in_dim(table, k, 1, 0)
    column = jax.lax.dynamic_slice_in_dim(table, k, 1, 1)
    pivot = jax.lax.dynamic_slice_in_dim(row, k, 1, 1)
    # The barrier keeps XLA from fusing the division into every entry of the update.
    row, column = jax.lax.optimization_barrier((row * (1 / pivot), column))
    return jnp.where(rows == k, row, table - column * row), pivot


def small_inverse(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The inverse of a matrix up to 4 × 4, by cofactors, which need no pivot and no LAPACK."""
    n = len(matrix)
    orders = np.array(list(itertools.permutations(range(n))))
    picks = np.eye(n)[orders]
    entries = jnp.sum(matrix * picks, axis=-1)
    others = jnp.where(np.eye(n, dtype=bool), 1.0, entries[:, None, :])
    products = np.linalg.det(picks).round()[:, None] * jnp.prod(others, axis=-1)
    cofactors = jnp.sum(products[..., None] * picks, axis=0)
    return cofactors.T / jnp.sum(cofactors[0] * matrix[0])


def _rotation(a: Values, b: Values, c: Values) -> tuple[Array, Array]:
    """tan and cos of the least angle that makes [[a, b], [b, c]] diagonal, for a ≥ c."""
    gap = jnp.abs(a - c) / 2
    tan = b / jnp.maximum(gap + jnp.sqrt(gap * gap + b * b), TINY)
    return tan, 1 / jnp.sqrt(1 + tan * tan)


class _Rotated(NamedTuple):
    A: Float[Array, "... n n"]
    vectors: Float[Array, "... n n"]  # the product of the rotations so far
    rounds: Integer


def _jacobi(matrix: Float[Array, "... n n"]) -> tuple[Array, Array]:
    """The eigenvalues and eigenvectors by Jacobi's method of repeated plane rotations.

    Unlike LAPACK's method, it keeps the small eigenvalues of a hierarchy. Each round rotates
    several disjoint pairs of axes at once, and n rounds, a sweep, cover all pairs.
    """
    n = matrix.shape[-1]
    eye, (i, j) = np.eye(n), np.indices((n, n))
    rounds = jnp.asarray([((i + j) % n == k) & (i != j) for k in range(n)])  # disjoint pairs

    def diagonal(A: Array) -> Array:
        return jnp.sum(A * eye, axis=-1)

    def rotate(now: _Rotated) -> _Rotated:
        A, vectors, count = now
        paired, own = rounds[count % n], diagonal(A)
        a, c = own[..., None, :], own[..., :, None]
        tan, cos = _rotation(a, jnp.where(paired, A, 0.0), c)
        sin = jnp.where((a > c) | ((a == c) & (j < i)), tan, -tan) * cos
        turn = sin + eye * jnp.min(cos, axis=-2, keepdims=True)
        A = jnp.where(paired, 0.0, matmul(turn.mT, matmul(A, turn)))
        return _Rotated(A=(A + A.mT) / 2, vectors=matmul(vectors, turn), rounds=count + 1)

    def is_mixed(now: _Rotated) -> Flag:
        A, _, count = now
        size = jnp.abs(diagonal(A))
        size += EPS**2 * jnp.max(size, axis=-1, keepdims=True)
        large = (A * (1 - eye)) ** 2 > EPS**2 * size[..., None] * size[..., None, :]
        return jnp.any(large) & (count < _MOST_SWEEPS * n)

    first = _Rotated(
        A=(matrix + matrix.mT) / 2, vectors=jnp.broadcast_to(eye, matrix.shape), rounds=0
    )
    A, vectors, _ = jax.lax.while_loop(is_mixed, rotate, first)
    values = diagonal(A)
    order = ranks(values)[..., None] == np.arange(n)
    return jnp.sum(values[..., None] * order, axis=-2), matmul(vectors, order)


def ranks(values: Float[Array, "... n"]) -> Array:
    """The place of each value in ascending order. A sort would keep loops from merging."""
    own, other = values[..., :, None], values[..., None, :]
    earlier = np.tri(values.shape[-1], k=-1, dtype=bool)
    return jnp.sum((other < own) | ((other == own) & earlier), axis=-1)


def eigh(
    matrix: Inexact[Array, "... n n"],
) -> tuple[Float[Array, "... n"], Inexact[Array, "... n n"]]:
    """Ascending eigenvalues, and eigenvectors as columns. Not to be differentiated."""
    n = matrix.shape[-1]
    if n == 1:
        return matrix[..., 0].real, jnp.ones_like(matrix)
    if n > _LARGEST_FOR_JACOBI or jnp.iscomplexobj(matrix):
        return one_at_a_time(lambda one: tuple(jnp.linalg.eigh(one)), matrix)
    if n > 2:
        return _jacobi(matrix)
    a, b, c = matrix[..., 0, 0], matrix[..., 0, 1], matrix[..., 1, 1]
    tan, cos = _rotation(a, b, c)
    x, y = jnp.where(a > c, cos, tan * cos), jnp.where(a > c, tan * cos, cos)
    values = jnp.stack([jnp.minimum(a, c) - tan * b, jnp.maximum(a, c) + tan * b], -1)
    return values, jnp.stack([jnp.stack([y, x], -1), jnp.stack([-x, y], -1)], -2)


def spectral_radius(matrix: Float[Array, "n n"], squarings: int) -> Scalar:
    """The largest modulus of an eigenvalue of any matrix A, as |Aᵏ|^(1/k) for k = 2^squarings."""

    def square(k: Integer, now: tuple[Array, Scalar]) -> tuple[Array, Scalar]:
        size = jnp.sqrt(jnp.sum(now[0] ** 2)) + TINY
        return matmul(now[0] / size, now[0] / size), now[1] + jnp.log(size) * 0.5**k

    return jnp.exp(jax.lax.fori_loop(0, squarings + 1, square, (matrix, np.float64(0)))[1])


def eigenvalue_rounding(
    matrix: Float[Array, "... n n"], vectors: Float[Array, "... n n"]
) -> Float[Array, "... n"]:
    """The size below which each eigenvalue is rounding. It takes NumPy arrays too."""
    spread = abs(vectors)
    terms = spread[..., :, None, :] * abs(matrix)[..., None] * spread[..., None, :, :]
    return FLAT * terms.sum(axis=(-3, -2)) + TINY


def solve_curved(hessian: Float[Array, "n n"], right: Float[Array, " n"]) -> Float[Array, " n"]:
    """Solve H x = `right`, with no part of x along the flat directions of the Hessian H.

    A very light field is not flat: a small eigenvalue that is above its own rounding is dropped
    only if the part of `right` along it is rounding too, as for a symmetry. Do not differentiate
    this.
    """
    hessian = finite_or_zero(hessian)
    values, vectors = eigh(hessian)
    push, size = matvec(vectors.T, right), jnp.abs(values)
    unpushed = jnp.abs(push) <= 100 * FLAT * matvec(jnp.abs(vectors.T), jnp.abs(right))
    flat = size <= eigenvalue_rounding(hessian, vectors)
    flat |= unpushed & (size <= np.sqrt(EPS) * jnp.max(size))
    return matvec(vectors, jnp.where(flat, 0.0, push / values))


@jax.custom_jvp
def pseudo_inverse(matrix: Float[Array, "m n"]) -> Float[Array, "n m"]:
    """Moore and Penrose's inverse, with singular values below 1e-11 of the largest as zero."""
    return one_at_a_time(lambda one: jnp.linalg.pinv(one, rtol=1e-11), matrix)


@pseudo_inverse.defjvp
def _pseudo_inverse_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """Golub and Pereyra's formula, for a constant rank."""
    (A,), (dA,), P = primals, tangents, pseudo_inverse(*primals)
    left, right = np.eye(A.shape[1]) - P @ A, np.eye(len(A)) - A @ P
    return P, -P @ dA @ P + P @ P.T @ dA.T @ right + left @ dA.T @ P.T @ P


def second_order(
    function: Potential, x: FieldPoint
) -> tuple[Scalar, FieldPoint, Float[Array, "n n"]]:
    """The value, gradient and Hessian, in one pass."""

    def gradient(point: FieldPoint) -> tuple[FieldPoint, tuple[Scalar, FieldPoint]]:
        value, slope = jax.value_and_grad(function)(point)
        return slope, (value, slope)

    hessian, (value, slope) = jax.jacfwd(gradient, has_aux=True)(x)
    return value, slope, hessian


def with_slope(function: Callable[[Values], PyTree], x: Values) -> tuple[PyTree, PyTree]:
    """f(x) and f′(x), for a function that acts on each entry of `x` alone."""
    return jax.jvp(function, (x,), (jnp.ones_like(x),))
