"""Functions of one variable whose derivatives are known, and their sums over eigenvalues.

Autodiff through a series or through `eigvalsh` is slow, and NaN at zero and at equal
eigenvalues. Here a function is a ladder `f(x, k)` of its k-th derivatives, and each rung is
the derivative rule of the one below.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from .linalg import EPS, eigh, matmul

Ladder = Callable[[Array, int], Array]
Matrix = Inexact[Array, "... n n"]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def rung(f: Ladder, k: int, x: Float[Array, "..."]) -> Float[Array, "..."]:
    """The k-th derivative of `f`."""
    return f(x, k)


@rung.defjvp
def _rung_jvp(f: Ladder, k: int, primals: Any, tangents: Any) -> Any:
    return rung(f, k, *primals), rung(f, k + 1, *primals) * tangents[0]


def _diagonal(x: Matrix) -> Float[Array, "... n"]:
    return jnp.stack([x[..., i, i].real for i in range(x.shape[-1])], axis=-1)


@jax.custom_jvp
def _rotated(matrix: Matrix, values: Float[Array, "... n"], vectors: Matrix) -> Matrix:
    return (values[..., None] * np.eye(values.shape[-1])).astype(matrix.dtype)


@_rotated.defjvp
def _rotated_jvp(primals: Any, tangents: Any) -> Any:
    vectors = primals[2]
    return _rotated(*primals), matmul(vectors.conj().mT, matmul(tangents[0], vectors))


def in_eigenbasis(matrix: Matrix) -> Matrix:
    """A Hermitian matrix in its present eigenbasis: diagonal in value, but not in derivative."""
    values, vectors = eigh(jax.lax.stop_gradient(matrix))
    rounding = 8 * EPS * jnp.max(jnp.abs(values), axis=-1, keepdims=True)
    return _rotated(matrix, jnp.where(jnp.abs(values) < rounding, 0.0, values), vectors)


def _divided_differences(f: Ladder, x: Float[Array, "... n"], order: int) -> Array:
    """f′[x_i, x_j, ...] for all tuples of `order + 1` indices into the ascending `x`."""
    n = x.shape[-1]
    table = {(i,): i for i in range(n)}
    values = f(x, 1)

    def take(array: Array, indices: Any) -> Array:
        return jnp.stack([array[..., i] for i in indices], -1) if n == 2 else array[..., indices]

    for level in range(1, order + 1):
        tuples = list(itertools.combinations_with_replacement(range(n), level + 1))
        low, high = take(x, [t[0] for t in tuples]), take(x, [t[-1] for t in tuples])
        rise = take(values, [table[t[1:]] for t in tuples])
        rise -= take(values, [table[t[:-1]] for t in tuples])
        close = high - low <= (1e-5, 2e-4, 2e-3)[level - 1] * (jnp.abs(low) + jnp.abs(high))
        slopes = f(x, level + 1)
        limit = sum(take(slopes, list(column)) for column in zip(*tuples))
        values = jnp.where(
            close, limit / math.factorial(level + 1), rise / jnp.where(close, 1.0, high - low)
        )
        table = {t: i for i, t in enumerate(tuples)}
    everything = [table[tuple(sorted(t))] for t in itertools.product(range(n), repeat=order + 1)]
    return take(values, everything).reshape(*x.shape[:-1], *(n,) * (order + 1))


def _coupling_series(f: Ladder, x: Matrix) -> Array:
    """The tensor ∂f′(x)_ij / ∂x_kl, to first and second order in the displacement of `x`."""
    fixed, eye = jax.lax.stop_gradient(x), np.eye(x.shape[-1])
    d = x - fixed
    g3, g4 = (_divided_differences(f, _diagonal(fixed), order) for order in (2, 3))
    twice = d[..., :, :, None] * d[..., None, :, :]
    left = d[..., None] * g3 + jnp.sum(g4 * twice[..., None], axis=-3)
    right = g3 * d[..., None, :, :] + jnp.sum(g4 * twice[..., None, :, :, :], axis=-2)
    middle = g4 * d[..., :, None, :, None] * d.mT[..., None, :, None, :]
    left = left.mT[..., None] * eye[:, None, :]
    return left + middle + right.mT[..., None, :] * eye[:, None, :, None]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _coupling(f: Ladder, x: Matrix) -> Array:
    """The change of ∂f′(x)/∂x since `x` was diagonal: zero, so only higher orders pay for it."""
    return jnp.zeros((*x.shape, *x.shape[-2:]), x.dtype)


@_coupling.defjvp
def _coupling_jvp(f: Ladder, primals: Any, tangents: Any) -> Any:
    return _coupling(f, *primals), jax.jvp(lambda x: _coupling_series(f, x), primals, tangents)[1]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _gradient(f: Ladder, x: Matrix) -> Matrix:
    return (f(_diagonal(x), 1)[..., None] * np.eye(x.shape[-1])).astype(x.dtype)


@_gradient.defjvp
def _gradient_jvp(f: Ladder, primals: Any, tangents: Any) -> Any:
    (x,), (dx,) = primals, tangents
    slopes = _divided_differences(f, _diagonal(jax.lax.stop_gradient(x)), 1)
    change = jnp.sum(_coupling(f, x) * dx[..., None, None, :, :], axis=(-2, -1))
    return _gradient(f, x), slopes * dx + change


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def trace(f: Ladder, x: Matrix) -> Float[Array, "..."]:
    """tr f(x) for a positive multiple of the result of `in_eigenbasis`.

    Derivatives up to the fourth are exact, at equal eigenvalues too.
    """
    return jnp.sum(f(_diagonal(x), 0), axis=-1)


@trace.defjvp
def _trace_jvp(f: Ladder, primals: Any, tangents: Any) -> Any:
    return trace(f, *primals), jnp.sum(_gradient(f, *primals).conj() * tangents[0], (-2, -1)).real
