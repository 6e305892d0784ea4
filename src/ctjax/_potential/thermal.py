"""The thermal functions, and the two non-analytic functions that they share with the loop sum.

Each derivative of J is a table of polynomials, plus the exact non-analytic terms near x = 0.
At x = 0 itself a divergent derivative is given its finite part: it multiplies a zero there.

The thermal functions are J(x) = ±∫₀^∞ y² ln(1 ∓ exp(−√(y² + x))) dy with x = m²/T², where the upper
sign is for bosons. The non-analytic terms are x^(3/2) and x² ln|x|. The x axis is cut into cells,
and the polynomial of each is fitted on first use: to the high-temperature series below x = 6, and
to the series of Bessel functions above. `k` is always the order of a derivative.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from numpy.polynomial import chebyshev

from .._compilation.reach import declare_pure
from .._numerics.inputs import real
from .._numerics.interpolation import rows
from .._numerics.matrix_functions import Derivatives, nth_derivative

# Below its first minimum the real part of J oscillates; it is held constant from there.
_LOWEST = {True: -3.724026366, False: -6.822001397}
_OFFSET, _CELLS_PER_UNIT, _DEGREE = 10.0, 8, 8  # cells are even in sqrt(x + _OFFSET)
_FIRST_CELL, _SERIES_CELL, _LAST_CELL = 14, 32, 400  # x = −6.9, 6 and 2490, where J is 1e-19
_ZERO = 1e-60
COLDEST_SQ = 1e-140  # A smaller T² counts as zero, since T⁴ would soon underflow.


def power_three_halves(x: Float[Array, "..."], k: int) -> Float[Array, "..."]:
    """The k-th derivative of the real part of x^(3/2)."""
    positive = x > _ZERO
    safe = jnp.where(positive, x, 1.0)
    factor = math.prod(1.5 - j for j in range(k))
    return jnp.where(positive, factor * jnp.sqrt(safe) * safe ** (1 - k), 0.0)


@functools.partial(jax.jit, static_argnums=1)
def square_log(x: Float[Array, "..."], k: int) -> Float[Array, "..."]:
    """The k-th derivative of x² ln|x|."""
    zero = jnp.abs(x) <= _ZERO
    safe = jnp.where(zero, 1.0, x)
    if k > 2:
        return jnp.where(zero, 0.0, 2 * (-1) ** (k - 1) * math.factorial(k - 3) * safe ** (2 - k))
    log = jnp.log(jnp.abs(safe))
    return (x * x * log, x * (2 * log + 1), 2 * log + 3)[k]


# SciPy has the next two functions, but takes a tenth of a first answer's time to import.
def _zeta(s: np.ndarray, N: float = 50.0) -> np.ndarray:
    """Riemann's ζ(s) for s ≥ 3, by Euler and Maclaurin."""
    higher = 1 - (s + 1) * (s + 2) / (60 * N**2) * (1 - (s + 3) * (s + 4) / (42 * N**2))
    tail = N**-s * (N / (s - 1) + 0.5 + s / (12 * N) * higher)
    return tail + np.sum(np.arange(N - 1, 0, -1) ** -s[:, None], axis=1)


def _bessel_K(order: int, z: np.ndarray) -> np.ndarray:
    """∫₀^∞ exp(−z cosh t) cosh(order t) dt for z > 2, where the trapezoid rule has all digits."""
    step = 0.35 / np.sqrt(z)
    t = np.arange(1, 28)[:, None] * step
    terms = np.exp(-2 * z * np.sinh(t / 2) ** 2) * np.cosh(order * t)
    return np.exp(-z) * step * (0.5 + terms.sum(axis=0))


def _analytic_part(x: np.ndarray, k: int, boson: bool) -> np.ndarray:
    """The high-temperature series without x^(3/2) and x² ln|x|."""
    pi, l = np.pi, np.arange(1, 160)
    log_a = 1.5 - 2 * np.euler_gamma + 2 * np.log(4 * pi if boson else pi)
    gammas = np.sqrt(pi) / 2 * np.cumprod((l - 0.5) / (l + 2))  # Γ(l + ½)/Γ(l + 3)
    higher = (-1.0) ** l * _zeta(2 * l + 1) * gammas
    if boson:
        first, radius, higher = [-(pi**4) / 45, pi**2 / 12, log_a / 32], 4 * pi**2, -2 * higher
    else:
        first, radius = [-7 * pi**4 / 360, pi**2 / 24, -log_a / 32], pi**2
        higher = higher * (1 - 0.5 ** (2 * l + 1)) / 4
    series = np.concatenate([first * radius ** np.arange(3), pi**3.5 * higher])
    return np.polynomial.Polynomial(series).deriv(k)(x / radius) / radius**k


def _bessel_sum(x: np.ndarray, k: int, boson: bool) -> np.ndarray:
    """The low-temperature series, −Σ (±1)^(n+1) x K₂(n√x)/n²."""
    y, total = np.sqrt(x), np.zeros_like(x)
    for n in range(1, 22):
        matters = (n - 1) * y < 44
        term = (-n / 2) ** k * y[matters] ** (2 - k) * _bessel_K(2 - k, n * y[matters]) / n**2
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


def _polynomials(
    x: Float[Array, "..."], k: int, boson: Bool[np.ndarray, "..."]
) -> tuple[Array, Array]:
    """The tables' part of the k-th derivative, and whether that is all of it."""
    position = jax.lax.min(_CELLS_PER_UNIT * jax.lax.sqrt(x + _OFFSET), _LAST_CELL + 0.5)
    cell = jax.lax.floor(position)
    kinds = np.unique(boson)
    table = np.vstack([_table(k, bool(kind)) for kind in kinds])
    start = np.searchsorted(kinds, boson) * (len(table) / len(kinds)) - _FIRST_CELL
    index = ((cell + start) * (_DEGREE + 1)).astype(jnp.uint32)
    t = 2 * (position - cell) - 1

    # A loop, since XLA would copy an unrolled polynomial into every operation that uses it.
    def horner(carry: tuple) -> tuple:
        value, power = carry
        return value * t + rows(table.ravel(), index + power), power + 1

    first = (jnp.zeros_like(x), np.uint32(0))
    return jax.lax.while_loop(lambda c: c[1] <= _DEGREE, horner, first)[0], cell >= _SERIES_CELL


def _thermal(x: Float[Array, "..."], k: int, boson: Bool[np.ndarray, "..."]) -> Float[Array, "..."]:
    """The k-th derivative of J: the tables, plus the non-analytic terms where they lack those."""
    lowest = np.where(boson, _LOWEST[True], _LOWEST[False])
    held = jnp.maximum(x, lowest)
    value, complete = _polynomials(held, k, boson)
    singular = square_log(held, k) * np.where(boson, -1 / 32, 1 / 32)
    if np.any(boson):
        singular -= power_three_halves(held, k) * np.where(boson, np.pi / 6, 0.0)
    value += jnp.where(complete, 0.0, singular)
    return value if k == 0 else jnp.where(x < lowest, 0.0, value)


def thermal_on_host(x: np.ndarray | float, k: int, boson: bool) -> np.ndarray:
    """The k-th derivative of J in NumPy alone, for code that JAX calls back."""
    x = np.asarray(x, float)
    held = np.maximum(x, _LOWEST[boson])
    position = np.fmin(_CELLS_PER_UNIT * np.sqrt(held + _OFFSET), _LAST_CELL + 0.5)
    cell = position.astype(int)
    t, powers = 2 * (position - cell) - 1, _table(k, boson).T[:, cell - _FIRST_CELL]
    value = functools.reduce(lambda total, power: total * t + power, powers)
    near = np.where((cell < _SERIES_CELL) & (np.abs(held) > _ZERO), held, 0.0)
    size = np.abs(near) + (near == 0)
    log = np.log(size)
    logarithmic = (log, 2 * log + 1, 2 * log + 3, 2.0)[k] * np.where(near, near, 1.0) ** (2 - k)
    singular = logarithmic * (-1 if boson else 1) / 32
    if boson:
        singular -= (
            np.pi / 6 * math.prod(1.5 - j for j in range(k)) * (near > 0) * size ** (1.5 - k)
        )
    value = value + np.where(near, singular, 0 * held.clip(max=0))
    return value if k == 0 else np.where(x < held, 0.0, value)


@functools.cache
def _joint_table(order: int) -> Float[np.ndarray, "rows order+1 5 2"]:
    """The polynomials of J and its derivatives up to `order`, in pairs of powers.

    The fermions' cells come first, and then the bosons'. Before each stands a row for the constant
    at which J is held.
    """
    parts = []
    for boson in (False, True):
        held = np.zeros((1, order + 1, _DEGREE + 1))
        held[0, 0, -1] = thermal_on_host(_LOWEST[boson], 0, boson)
        parts += [held, np.stack([_table(k, boson) for k in range(order + 1)], axis=1)]
    return np.pad(np.concatenate(parts), ((0, 0), (0, 0), (1, 0))).reshape(-1, order + 1, 5, 2)


def _tabulated(x: Array, boson: np.ndarray, order: int) -> tuple[Float[Array, "k order+1"], Array]:
    """The tables' part of J and its derivatives, and whether it lacks the non-analytic terms."""
    table, is_held = _joint_table(order), x < np.where(boson, _LOWEST[True], _LOWEST[False])
    position = jax.lax.min(_CELLS_PER_UNIT * jax.lax.sqrt(abs(x + _OFFSET)), _LAST_CELL + 0.5)
    position = jax.lax.select(is_held, np.full(len(x), _FIRST_CELL - 1.0), position)
    cell = jax.lax.floor(position)
    index = (cell + (boson * len(table) / 2 + 1 - _FIRST_CELL)).astype(jnp.uint32)
    t = (2 * (position - cell) - 1)[:, None, None, None]
    # The odd and the even powers are summed apart. XLA keeps the result of the final sum, whereas
    # it would copy one long polynomial into every operation that uses it.
    pairs, square = jax.lax.split(rows(table, index), [1] * 5, axis=2), t * t
    halves = functools.reduce(lambda total, pair: total * square + pair, pairs)
    both = halves * (t * np.array([1.0, 0.0]) + np.array([0.0, 1.0]))
    return jnp.sum(both, axis=(2, 3)), (cell < _SERIES_CELL) & ~is_held


class State(NamedTuple):
    """What one degree of freedom adds to V, and the derivatives of that in m² and in T."""

    value: Float[Array, " masses"]
    m: Float[Array, " masses"]
    T: Float[Array, " masses"]
    mm: Float[Array, " masses"]
    mT: Float[Array, " masses"]
    TT: Float[Array, " masses"]


def one_state(
    mass_sq: Float[Array, " masses"],
    T: Float[Array, ""],
    c: Float[Array, " masses"],
    scale_sq: Float[Array, ""],
    boson: tuple[bool, ...],
    rings: tuple[float, ...],
    order: int,
) -> State:
    """F = ±m⁴ [ln(|m²|/Q²) − c]/64π² + T⁴ J(m²/T²)/2π² − rings T (m²)^(3/2)/12π, in one pass.

    The masses past `boson` have only the last term. Derivatives beyond `order` are not valid.
    Where J is given by its series, its x² ln|x| turns ln|m²| into ln T², and its x^(3/2) joins the
    ring's term.
    """
    kinds, s = np.array(boson), T * T
    is_warm, m = s > COLDEST_SQ, mass_sq[: len(kinds)]
    unit = jax.lax.select(is_warm, s, scale_sq)
    inverse, beyond = 1 / unit, np.full(len(m), (_LAST_CELL + 1.0) ** 2)
    x = jax.lax.select(is_warm, jax.lax.clamp(-beyond, m * inverse, beyond), beyond)
    tables, is_near = _tabulated(x, kinds, order)
    J0, J1, J2 = (tables[:, min(k, order)] * (1 / (2 * np.pi**2)) for k in range(3))

    size, sign = jnp.abs(m), np.where(kinds, 1.0, -1.0) / (64 * np.pi**2)
    argument = jnp.where(size > _ZERO * unit, jnp.where(is_near, s, size), scale_sq)
    log = sign * (jnp.log(argument * (1 / scale_sq)) - c[: len(m)])
    near = jax.lax.select(is_near, sign, 0 * sign)
    far, over_T, square = sign - near, T * inverse, m * m
    loop = State(
        value=s * s * J0 + square * log,
        m=s * J1 + m * (2 * log + far),
        T=s * T * (4 * J0 - 2 * x * J1) + 2 * near * square * over_T,
        mm=J2 + 2 * log + 3 * far,
        mT=2 * T * (J1 - x * J2) + 4 * near * m * over_T,
        TT=s * (12 * J0 - x * (10 * J1 - 4 * x * J2)) - 2 * near * square * inverse,
    )

    padded = lambda part: jax.lax.pad(part, 0.0, [(0, len(mass_sq) - len(m), 0)])
    loop, count = jax.tree.map(padded, loop), padded(1.0 * (is_near & kinds)) + np.array(rings)
    has_root = is_warm & (mass_sq > _ZERO * unit)
    root = count * (-1 / (12 * np.pi)) * jnp.sqrt(s / jnp.where(has_root, mass_sq, np.inf))
    slope = root * mass_sq
    return State(
        value=loop.value + slope * mass_sq,
        m=loop.m + 1.5 * slope,
        T=loop.T + slope * mass_sq * over_T,
        mm=loop.mm + 0.75 * root,
        mT=loop.mT + 1.5 * slope * over_T,
        TT=loop.TT,
    )


@functools.cache
def thermal_derivatives(
    boson: bool | tuple[bool, ...], rings: tuple[float, ...] = ()
) -> Derivatives:
    """J and its derivatives, for bosons or fermions, or entry by entry for a mixture.

    With `rings`, entry i gains −rings[i] (π/6) x^(3/2); those past `boson` have only that.
    """

    def f(x: Float[Array, "..."], k: int) -> Float[Array, "..."]:
        kinds = np.array(boson)
        if not rings:
            return _thermal(x, k, kinds)
        value = jnp.pad(_thermal(x[: len(kinds)], k, kinds), (0, len(rings) - len(kinds)))
        return value - power_three_halves(x, k) * (np.pi / 6 * np.array(rings))

    return jax.jit(f, static_argnums=1)


def J_boson(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """∫₀^∞ y² ln(1 − exp(−√(y² + x))) dy, for x = m²/T².

    Each bosonic degree of freedom adds T⁴ J/2π² to the potential. For x < 0 this is the real
    part, held constant below its first minimum at x = −3.724.

    Example:
        >>> print(f"{ctjax.J_boson(0.0):.8f}, {jax.grad(ctjax.J_boson)(0.0):.8f}")
        -2.16464647, 0.82246703
    """
    return nth_derivative(thermal_derivatives(True), 0, jnp.asarray(real(x, "x"), float))


def J_fermion(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """−∫₀^∞ y² ln(1 + exp(−√(y² + x))) dy, for x = m²/T².

    Each fermionic degree of freedom adds T⁴ J/2π² to the potential. For x < 0 this is the real
    part, held constant below its first minimum at x = −6.822.

    Example:
        >>> print(f"{ctjax.J_fermion(0.0) / ctjax.J_boson(0.0):.8f}")
        0.87500000
    """
    return nth_derivative(thermal_derivatives(False), 0, jnp.asarray(real(x, "x"), float))


declare_pure(J_boson, J_fermion)
