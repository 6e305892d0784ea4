"""Differences of a function's values: between two points, and as stencils for its derivatives.

The stencils are central and of fourth order. With fₖ = f(x + k h),

    h f′  = [8 (f₁ − f₋₁) − (f₂ − f₋₂)] / 12,
    h² f″ = [16 (f₁ + f₋₁) − (f₂ + f₋₂) − 30 f₀] / 12,

and a mixed derivative is a quarter of the difference of f″ along the two diagonals.

A *stencil* is such a fixed pattern of points. The stencils serve NumPy functions, which JAX cannot
differentiate. The second half of the file, from `is_noisy` on, finds V(a) − V(b) where plain
subtraction would lose its digits, as for two nearly degenerate vacua under a large constant.
"""

import functools
import itertools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._arrays import Array, Flag, Potential, Scalar, Values
from .linalg import EPS, matvec
from .loops import when
from .minimise import Descent

OFFSETS = (1, -1, 2, -2)  # the points of a stencil, in steps from its centre


def first_difference(a: Values, b: Values, c: Values, d: Values) -> Values:
    """h f′, from the values at `OFFSETS`."""
    return (8 * (a - b) - (c - d)) / 12


def second_difference(a: Values, b: Values, c: Values, d: Values) -> Values:
    """h² f″, from the values at `OFFSETS` less the value at the centre."""
    return (16 * (a + b) - (c + d)) / 12


@functools.cache
def stencil_lines(n: int) -> Float[np.ndarray, "lines n"]:
    """The directions that a Hessian needs: the n axes, and then both diagonals of each pair."""
    eye = np.eye(n)
    pairs = itertools.combinations(eye, 2)
    return np.array([*eye, *(a + sign * b for a, b in pairs for sign in (1, -1))])


def hessian_from(bends: Float[Array, "... lines"], steps: Float[Array, "... n"]) -> Values:
    """The Hessian, from the second differences along `stencil_lines`."""
    n = steps.shape[-1]
    found, (i, j) = bends[..., :n, None] * np.eye(n), np.nonzero(1 - np.tri(n))
    found[..., i, j] = found[..., j, i] = (bends[..., n::2] - bends[..., n + 1 :: 2]) / 4
    return found / (steps[..., :, None] * steps[..., None, :])


def derivative(f: Callable[[Values], Values], x: Values, step: Values) -> Values:
    """The derivative of a NumPy function in the direction `step`, times the length of that."""
    return first_difference(*(f(x + k * step) for k in OFFSETS))


def gradient(f: Callable[[Values], Values], X: Float[Array, "... n"], step: Values) -> Values:
    """The gradient of a NumPy function that takes a batch of points."""
    X = np.asanyarray(X, dtype=float)
    lines = np.diag(step * np.ones(X.shape[-1]))
    return np.stack([derivative(f, X, line) / np.sum(line) for line in lines], axis=-1)


def hessian(f: Callable[[Values], Values], X: Float[Array, "... n"], step: Values) -> Values:
    """The Hessian of a NumPy function that takes a batch of points."""
    X = np.asanyarray(X, dtype=float)
    centre, steps = f(X), step * np.ones(X.shape[-1])
    bend = lambda line: second_difference(*(f(X + k * line) - centre for k in OFFSETS))
    lines = stencil_lines(len(steps)) * steps
    return hessian_from(np.stack([np.asanyarray(bend(line)) for line in lines], axis=-1), steps)


def is_noisy(level: Scalar, difference: Scalar) -> Flag:
    """Whether a difference of two values near `level` has fewer than ten good digits."""
    return jnp.abs(difference) < 1e10 * EPS * jnp.abs(level)


def chord(a: Float[Array, " n"], b: Float[Array, " n"]) -> Float[Array, " n"]:
    """The vector a − b, with zero for each entry that is only the rounding of its coordinate.

    In a very heavy field, the energy of such an entry would outweigh the rest.
    """
    step = a - b
    return step - jax.lax.stop_gradient(jnp.where(jnp.abs(step) < 16 * EPS * jnp.abs(b), step, 0.0))


def difference(
    function: Potential, a: Float[Array, " n"], b: Float[Array, " n"]
) -> tuple[Scalar, Scalar]:
    """`function(a) − function(b)` and its rounding error.

    Where that is more accurate, the gradient is integrated from `b` to `a`.
    """
    (x1, w1), (x2, w2) = (np.polynomial.legendre.leggauss(k) for k in (9, 12))
    t, step = np.concatenate([(x1 + 1) / 2, (x2 + 1) / 2]), chord(a, b)
    points = jnp.concatenate([jnp.stack([a, b]), b + t[:, None] * step])
    values, slopes = jax.vmap(lambda x: jax.jvp(function, (x,), (step,)))(points)
    direct, rounding = values[0] - values[1], 4 * EPS * jnp.max(jnp.abs(values))
    rough, fine = jnp.sum(w1 * slopes[2:11]) / 2, jnp.sum(w2 * slopes[11:]) / 2
    error = jnp.abs(fine - rough) + 16 * EPS * jnp.max(jnp.abs(slopes))
    integrate = (error < rounding / 100) & (jnp.abs(fine - direct) < 100 * rounding)
    rounding = jnp.where(jnp.isfinite(rounding), rounding, 4 * EPS * jnp.abs(values[0]))
    return jnp.where(integrate, fine, direct), jnp.where(integrate, error, rounding)


def drop_between(
    function: Potential, a: Descent, b: Descent, wanted: Flag = True
) -> tuple[Scalar, Scalar]:
    """V(a) − V(b) for two minima, and its rounding error.

    Their known values are subtracted. Only if that is too noisy, and the result is `wanted`, is the
    costlier `difference` called.
    """
    n, step = len(a.x), a.x - b.x
    level, direct = jnp.maximum(jnp.abs(a.value), jnp.abs(b.value)), a.value - b.value
    barrier = jnp.abs(jnp.sum(step * matvec(b.hessian[:n, :n], step))) / 32  # that of a quartic
    known = (direct, 4 * EPS * (level + barrier))
    unclear = wanted & is_noisy(level + barrier, direct)
    return when(unclear, lambda _: difference(function, a.x, b.x), known)
