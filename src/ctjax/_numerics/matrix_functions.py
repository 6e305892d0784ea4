"""Functions whose derivatives are known, and their sums over the eigenvalues of matrices.

Autodiff through a series or through `eigvalsh` is slow, and NaN at zero and at equal
eigenvalues. Here `f(x, k)` gives a function's k-th derivative, and each order is the
derivative rule of the one below. For a matrix X in its present eigenbasis,

    tr f(X) = Σ f(X_ii) + a part that is of second order in the off-diagonal entries,

and the derivatives of that part are divided differences of f′.

The one-loop potential is such a sum, tr f(M²), over the eigenvalues of a mass matrix. The *divided
differences* of g are g[a, b] = (g(b) − g(a))/(b − a), g[a, b, c] = (g[b, c] − g[a, b])/(c − a) and
so on, which stay finite as the points meet. `in_eigenbasis` gives the X_ii, and `mixing` the second
part. That part is zero in value, and is there only for its derivatives. A *derivative rule*
(`jax.custom_jvp`) tells JAX a derivative, in place of automatic differentiation.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Inexact

from .linalg import EPS, eigh, matmul

Derivatives = Callable[[Array, int], Array]
Arrays = tuple[Array, ...]
TwoArrays = tuple[Array, Array]
Matrices = Inexact[Array, "k n n"]
# Eigenvalues that are closer than these shares count as equal in the first, second and third
# divided difference. Each balances the rounding of the quotient against the truncation of its
# limit.
_CLOSE = (1e-5, 2e-4, 2e-3)
# A matrix that is skew by this share of its largest eigenvalue is wrong, and not merely rounded.
_SKEW = 1e-6
# The least gap, over the scale of its pair. The sum errs by its square, and its Hessian by the
# rounding over it.
LEAST_GAP = 1e-6


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def nth_derivative(f: Derivatives, k: int, x: Float[Array, "..."]) -> Float[Array, "..."]:
    """The k-th derivative of `f`."""
    return f(x, k)


@nth_derivative.defjvp
def _nth_derivative_jvp(f: Derivatives, k: int, primals: Arrays, tangents: Arrays) -> TwoArrays:
    return nth_derivative(f, k, *primals), nth_derivative(f, k + 1, *primals) * tangents[0]


def _scale_of_pairs(values: Float[Array, " n"]) -> Float[Array, "n n"]:
    """For each pair of eigenvalues, the scale against which their gap counts as small.

    It is ten times the larger of the two, but at most the largest eigenvalue of all. A pair below
    1e-4 of the largest may be zero but for rounding, and takes the scale of the next eigenvalue
    above that.
    """
    sizes = jnp.abs(values)
    top = jnp.max(sizes)
    pairs = jnp.maximum(jnp.maximum(sizes[:, None], sizes), 1e-4 * top)
    return jnp.minimum(top, 10 * jnp.min(jnp.where(sizes >= pairs[..., None], sizes, top), axis=-1))


@jax.custom_jvp
def spread_eigh(
    matrix: Float[Array, "n n"], spread: Float[Array, ""] | float = 1.0
) -> tuple[Array, Array]:
    """`eigh` for a sum over the eigenvalues, with derivatives that survive a degeneracy.

    One eigenvalue has second derivatives that grow as the inverse gap, and cancel in the sum. So
    equal ones are moved a little apart about their mean, which changes the sum in second order.
    `spread` multiplies that move.
    """
    values, vectors = eigh(matrix)
    lack = LEAST_GAP * _scale_of_pairs(values) - jnp.abs(values[:, None] - values)
    order = np.sign(np.subtract.outer(np.arange(len(values)), np.arange(len(values))))
    return values + spread * jnp.sum(order * jnp.maximum(lack, 0.0), axis=1) / 2, vectors


@spread_eigh.defjvp
def _spread_jvp(primals: Arrays, tangents: Arrays) -> tuple[TwoArrays, TwoArrays]:
    """First-order perturbation theory: dλᵢ = dXᵢᵢ, and dvⱼ = Σᵢ vᵢ dXᵢⱼ/(λⱼ − λᵢ)."""
    values, vectors = spread_eigh(*primals)
    change, gaps = matmul(vectors.T, matmul(tangents[0], vectors)), values - values[:, None]
    apart = jnp.abs(gaps) > 1e-100
    turn = jnp.where(apart, 1 / jnp.where(apart, gaps, 1.0), 0.0) * change
    shifts = jnp.sum(change * np.eye(len(values)), axis=1)
    return (values, vectors), (shifts, matmul(vectors, turn))


def _zeros_like(array: Array) -> Array:
    """Zeros that `vmap` maps whenever it maps `array`, as JAX needs of a custom rule's output."""
    return jnp.where(np.zeros((), bool), array, 0)


@jax.custom_jvp
def _rotated(matrices: Matrices, values: Float[Array, "k n"], vectors: Matrices) -> TwoArrays:
    """Return the eigenvalues and a zero matrix, whose derivatives are those of U† X U.

    The eigenvectors U are held fixed, and the eigenvalues follow the diagonal.
    """
    return values, _zeros_like(matrices)


@_rotated.defjvp
def _rotated_jvp(primals: Arrays, tangents: Arrays) -> tuple[TwoArrays, TwoArrays]:
    vectors = primals[2]
    change = matmul(vectors.conj().mT, matmul(tangents[0], vectors))
    return _rotated(*primals), (jnp.sum(change.real * np.eye(change.shape[-1]), axis=-1), change)


def checked_eigh(matrices: Matrices) -> tuple[Float[Array, "k n"], Matrices]:
    """`eigh`, with zero for an eigenvalue that is rounding, and NaN unless X is Hermitian."""
    values, vectors = eigh(matrices)
    size = jnp.maximum(-values[:, :1], values[:, -1:])
    skew = jnp.max(jnp.abs(matrices - matrices.conj().mT), axis=1) > _SKEW * size
    values = jnp.where(skew, np.nan, jnp.where(jnp.abs(values) < 8 * EPS * size, 0.0, values))
    return values, vectors


def in_eigenbasis(matrices: Matrices) -> tuple[Float[Array, "k n"], Matrices]:
    """Return the eigenvalues of Hermitian matrices, and their displacement in that basis.

    With the present eigenvectors U held fixed, the first result is the ascending diagonal of U† X
    U. The second is the change of U† X U from its present value, which is zero but has derivatives.
    A matrix that is not Hermitian gives NaN.
    """
    return _rotated(matrices, *checked_eigh(jax.lax.stop_gradient(matrices)))


class Block(NamedTuple):
    """A function `f`, and the index in `x` at which the diagonals of a stack of matrices start."""

    f: Derivatives
    start: int


def _quotient(level: int, low: Array, high: Array, rise: Array, limit: Array) -> Array:
    """rise/(high − low) for a divided difference of this level, or its limit at close points."""
    close = jnp.abs(high - low) <= _CLOSE[level - 1] * jnp.abs(high + low)
    return jnp.where(close, limit, rise) / jnp.where(close, math.factorial(level + 1), high - low)


def divided_difference(
    points: Float[Array, "k n"], values: Float[Array, "k n"], slopes: Float[Array, "k n"]
) -> Float[Array, "k n n"]:
    """g[xᵢ, xⱼ] for all pairs of points, from the values and the slopes of g."""
    rise, limit = values[:, None] - values[..., None], slopes[:, None] + slopes[..., None]
    return _quotient(1, points[..., None], points[:, None], rise, limit)


def _divided_differences(block: Block, x: Array, shape: tuple[int, ...], order: int) -> Array:
    """f′[x_i, x_j, ...] for each matrix and all `order + 1` indices; zero where all are equal."""
    count, n, _ = shape

    def own(entries: Array) -> Array:
        return entries[block.start : block.start + count * n].reshape(count, n)

    def take(array: Array, indices: ArrayLike | Sequence[tuple[int, ...] | int]) -> Array:
        return array[:, np.array(indices)]

    points, values = own(x), own(block.f(x, 1))
    if order == 1:  # the common case, without index tables
        slopes = divided_difference(points, values, own(block.f(x, 2)))
        return jnp.where(np.eye(n, dtype=bool), 0.0, slopes)
    known: dict[tuple[int, ...], int] = {(i,): i for i in range(n)}
    for level in range(1, order + 1):
        tuples = list(itertools.combinations_with_replacement(range(n), level + 1))
        low, high = (take(points, [t[i] for t in tuples]) for i in (0, -1))
        rise = take(values, [known[t[1:]] for t in tuples])
        rise -= take(values, [known[t[:-1]] for t in tuples])
        limit = jnp.sum(take(own(block.f(x, level + 1)), tuples), axis=-1)
        known = {t: i for i, t in enumerate(tuples)}
        values = _quotient(level, low, high, rise, limit)
    everything = list(itertools.product(range(n), repeat=order + 1))
    mixed = np.reshape([len(set(t)) > 1 for t in everything], (n,) * (order + 1))
    values = take(values, np.reshape([known[tuple(sorted(t))] for t in everything], mixed.shape))
    return jnp.where(mixed, values, 0.0)


def _coupling_series(block: Block, x: Array, X: Matrices) -> Array:
    """The tensor ∂f′(X)_ij / ∂X_kl, to first and second order in the displacement of X."""
    d = X - jax.lax.stop_gradient(X)
    eye = np.eye(d.shape[-1])
    g3, g4 = (_divided_differences(block, x, d.shape, order) for order in (2, 3))
    twice = d[:, :, :, None] * d[:, None, :, :]
    left = d[..., None] * g3 + jnp.sum(g4 * twice[..., None], axis=-3)
    right = g3 * d[:, None, :, :] + jnp.sum(g4 * twice[:, None], axis=-2)
    middle = g4 * d[:, :, None, :, None] * d.mT[:, None, :, None, :]
    left = left.mT[..., None] * eye[:, None, :]
    return left + middle + right.mT[..., None, :] * eye[:, None, :, None]


# The next three are zero in value, so that each order pays only for its own terms.
@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _coupling(block: Block, x: Array, X: Matrices) -> Array:
    """The change of the second derivative of `_mixing` as X leaves its present value."""
    return jnp.broadcast_to(_zeros_like(X)[..., None, None], (*X.shape, *X.shape[-2:]))


@_coupling.defjvp
def _coupling_jvp(block: Block, primals: Arrays, tangents: Arrays) -> TwoArrays:
    series = functools.partial(_coupling_series, block, jax.lax.stop_gradient(primals[0]))
    return _coupling(block, *primals), jax.jvp(series, primals[1:], tangents[1:])[1]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _gradient(block: Block, x: Array, X: Matrices) -> Matrices:
    """The derivative of `_mixing` in the entries of X."""
    return _zeros_like(X)


@_gradient.defjvp
def _gradient_jvp(block: Block, primals: Arrays, tangents: Arrays) -> TwoArrays:
    (x, X), move = primals, tangents[1]
    slopes = _divided_differences(block, jax.lax.stop_gradient(x), X.shape, 1)
    change = jnp.sum(_coupling(block, x, X) * move[:, None, None], axis=(-2, -1))
    return _gradient(block, x, X), slopes * move + change


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _mixing(block: Block, x: Float[Array, " entries"], X: Matrices) -> Float[Array, " k"]:
    """tr f(X) − Σ f(X_ii) for each matrix, at an X that is now diagonal."""
    return _zeros_like(X[:, 0, 0].real)


@_mixing.defjvp
def _mixing_jvp(block: Block, primals: Arrays, tangents: Arrays) -> TwoArrays:
    change = jnp.sum(_gradient(block, *primals).conj() * tangents[1], axis=(-2, -1))
    return _mixing(block, *primals), change.real


def mixing(block: Block, x: Float[Array, " entries"], d: Matrices) -> Float[Array, " k"]:
    """tr f(X) − Σ f(X_ii), for the diagonals in `x` and the off-diagonal entries of `d`.

    Derivatives up to the fourth are exact, at equal eigenvalues too.
    """
    count, n, _ = d.shape
    diagonal = x[block.start : block.start + count * n].reshape(count, n, 1)
    return _mixing(block, x, jnp.where(np.eye(n, dtype=bool), diagonal, d))
