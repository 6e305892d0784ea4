"""The thermal functions, and the two non-analytic functions that they share with the loop sum.

Each derivative of J is a table of polynomials, plus the exact non-analytic terms near x = 0.
At x = 0 itself a divergent derivative is given its finite part: it multiplies a zero there.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float
from numpy.polynomial import chebyshev

from .._numerics.ladder import rung

# Below its first minimum the real part of J oscillates; it is held constant from there.
_LOWEST = {True: -3.724026366, False: -6.822002034}
_OFFSET, _CELLS_PER_UNIT, _DEGREE = 10.0, 8, 8  # cells are even in sqrt(x + _OFFSET)
_FIRST_CELL, _SERIES_CELL, _LAST_CELL = 14, 32, 400  # x = −6.9, 6 and 2490, where J is 1e-19
_ZERO = 1e-60


def power_three_halves(x: Float[Array, "..."], k: int) -> Float[Array, "..."]:
    """The k-th derivative of the real part of x^(3/2)."""
    positive = x > _ZERO
    safe = jnp.where(positive, x, 1.0)
    factor = math.prod(1.5 - j for j in range(k))
    return jnp.where(positive, factor * jnp.sqrt(safe) * safe ** (1 - k), 0.0)


def square_log(x: Float[Array, "..."], k: int) -> Float[Array, "..."]:
    """The k-th derivative of x² ln|x|."""
    zero = jnp.abs(x) <= _ZERO
    safe = jnp.where(zero, 1.0, x)
    if k > 2:
        return jnp.where(zero, 0.0, 2 * (-1) ** (k - 1) * math.factorial(k - 3) * safe ** (2 - k))
    log = jnp.log(jnp.abs(safe))
    return (x * x * log, x * (2 * log + 1), 2 * log + 3)[k]


def _analytic_part(x: np.ndarray, k: int, boson: bool) -> np.ndarray:
    """The high-temperature series without x^(3/2) and x² ln|x|."""
    from scipy.special import gammaln, zeta

    pi, l = np.pi, np.arange(1, 160)
    log_a = 1.5 - 2 * np.euler_gamma + 2 * np.log(4 * pi if boson else pi)
    higher = (-1.0) ** l * zeta(2 * l + 1) * np.exp(gammaln(l + 0.5) - gammaln(l + 3))
    if boson:
        first, radius, higher = [-(pi**4) / 45, pi**2 / 12, log_a / 32], 4 * pi**2, -2 * higher
    else:
        first, radius = [-7 * pi**4 / 360, pi**2 / 24, -log_a / 32], pi**2
        higher = higher * (1 - 0.5 ** (2 * l + 1)) / 4
    series = np.concatenate([first * radius ** np.arange(3), pi**3.5 * higher])
    return np.polynomial.Polynomial(series).deriv(k)(x / radius) / radius**k


def _bessel_sum(x: np.ndarray, k: int, boson: bool) -> np.ndarray:
    """The low-temperature series, −Σ (±1)^(n+1) x K₂(n√x)/n²."""
    from scipy.special import kn

    y, total = np.sqrt(x), np.zeros_like(x)
    for n in range(1, 22):
        matters = (n - 1) * y < 44
        term = (-n / 2) ** k * y[matters] ** (2 - k) * kn(abs(2 - k), n * y[matters]) / n**2
        total[matters] -= term if boson or n % 2 else -term
    return total


@functools.cache
def _table(k: int, boson: bool) -> np.ndarray:
    """For each cell, a polynomial on [−1, 1], highest power first. The last cell is zero."""
    nodes, cells = chebyshev.chebpts1(_DEGREE + 1), np.arange(_FIRST_CELL, _LAST_CELL)
    x = ((cells[:, None] + (nodes + 1) / 2) / _CELLS_PER_UNIT) ** 2 - _OFFSET
    split = _SERIES_CELL - _FIRST_CELL
    values = np.concatenate([_analytic_part(x[:split], k, boson), _bessel_sum(x[split:], k, boson)])
    return np.vstack([np.linalg.solve(np.vander(nodes), values.T).T, np.zeros(_DEGREE + 1)])


def _thermal(x: Float[Array, "..."], k: int, boson: bool) -> Float[Array, "..."]:
    held = jnp.maximum(x, _LOWEST[boson])
    position = jnp.minimum(_CELLS_PER_UNIT * jnp.sqrt(held + _OFFSET), _LAST_CELL + 0.5)
    cell = jnp.floor(position)
    index = (cell - _FIRST_CELL).astype(jnp.uint32)
    row = jnp.asarray(_table(k, boson)).at[index].get(mode="clip")
    t, value = 2 * (position - cell) - 1, row[..., 0]
    for power in range(1, _DEGREE + 1):
        value = value * t + row[..., power]
    singular = square_log(held, k) / 32
    if boson:
        singular = -singular - np.pi / 6 * power_three_halves(held, k)
    value += jnp.where(cell < _SERIES_CELL, singular, 0.0)
    return value if k == 0 else jnp.where(x < _LOWEST[boson], 0.0, value)


@functools.partial(jax.jit, static_argnums=1)
def boson_ladder(x: Float[Array, "..."], k: int) -> Float[Array, "..."]:
    """The k-th derivative of `J_boson`."""
    return _thermal(x, k, True)


@functools.partial(jax.jit, static_argnums=1)
def fermion_ladder(x: Float[Array, "..."], k: int) -> Float[Array, "..."]:
    """The k-th derivative of `J_fermion`."""
    return _thermal(x, k, False)


def J_boson(x: Float[ArrayLike, "..."] | Any) -> Float[Array, "..."]:
    """∫₀^∞ y² ln(1 − exp(−√(y² + x))) dy, for x = m²/T².

    Each bosonic degree of freedom adds T⁴ J/2π² to the potential. For x < 0 this is the real
    part, held constant below its first minimum at x = −3.724.

    Example:
        >>> print(f"{ctjax.J_boson(0.0):.8f}, {jax.grad(ctjax.J_boson)(0.0):.8f}")
        -2.16464647, 0.82246703
    """
    return rung(boson_ladder, 0, jnp.asarray(x, float))


def J_fermion(x: Float[ArrayLike, "..."] | Any) -> Float[Array, "..."]:
    """−∫₀^∞ y² ln(1 + exp(−√(y² + x))) dy, for x = m²/T².

    Each fermionic degree of freedom adds T⁴ J/2π² to the potential. For x < 0 this is the real
    part, held constant below its first minimum at x = −6.822.

    Example:
        >>> print(f"{ctjax.J_fermion(0.0) / ctjax.J_boson(0.0):.8f}")
        0.87500000
    """
    return rung(fermion_ladder, 0, jnp.asarray(x, float))
