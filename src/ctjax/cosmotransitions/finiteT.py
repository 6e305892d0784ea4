"""The thermal functions, J(x²) = ± ∫ dy y² ln(1 ∓ exp(−√(y² + x²))) for bosons and fermions.

The splines and the functions that end in `exact2` take m²/T². All others take x = m/T.
"""

import functools

import numpy as np
from numpy.typing import ArrayLike

from .._potential.thermal import thermal_on_host
from .._reporting.errors import InputError
from ._rules import refusals, refuse
from ._types import Values

__all__ = [
    "Jb",
    "Jb_exact",
    "Jb_exact2",
    "Jb_high",
    "Jb_low",
    "Jb_spline",
    "Jf",
    "Jf_exact",
    "Jf_exact2",
    "Jf_high",
    "Jf_low",
    "Jf_spline",
    "dJb_exact",
    "dJf_exact",
]
__getattr__ = refusals(
    {"x2K2 dx2K2 d2x2K2 d3x2K2": "`Jb_high` with `n=1`", "arrayFunc": "`numpy.vectorize`"}
)

_BOSON, _FERMION = 1, -1  # the upper and the lower sign in the integral
# Below these values of m²/T², their first minima, the splines are held constant.
_FIRST_MINIMUM = {_BOSON: -3.72, _FERMION: -6.82}
_MOST_TERMS = 100  # of the series in small m/T


def _real(mass_sq: ArrayLike) -> Values:
    """m²/T² as real numbers. An imaginary part is refused, unless it is rounding."""
    if np.iscomplexobj(mass_sq) and np.any(np.abs(np.imag(mass_sq)) > 1e-12 * np.abs(mass_sq)):
        refuse("the thermal functions of a complex m^2", "its real part, if that is what you mean")
    return np.real(np.asanyarray(mass_sq)) * 1.0


def Jb_spline(X: ArrayLike, n: int = 0) -> Values:
    """The n-th derivative of `ctjax.J_boson` at X = m²/T²."""
    return np.asarray(thermal_on_host(_real(X), n, True))


def Jf_spline(X: ArrayLike, n: int = 0) -> Values:
    """The n-th derivative of `ctjax.J_fermion` at X = m²/T²."""
    return np.asarray(thermal_on_host(_real(X), n, False))


def _tachyonic(theta: float, sign: int) -> float:
    """The real part of the integral for θ = m²/T² < 0, where modes below √−θ do not oscillate."""
    from scipy.integrate import quad

    edge = np.sqrt(-theta)
    integrand = lambda y: y * y * np.log(np.abs(1 - sign * np.exp(-np.emath.sqrt(y * y + theta))))
    return sign * sum(quad(integrand, *ends, limit=200)[0] for ends in ((0, edge), (edge, np.inf)))


def _exact(theta: ArrayLike, sign: int) -> Values:
    """The integral. It is the spline, except where that is held constant."""
    values, spline = _real(theta), Jb_spline if sign == _BOSON else Jf_spline
    if np.all(values > _FIRST_MINIMUM[sign]):
        return spline(values)[()]
    one = lambda x: _tachyonic(x, sign) if x < 0 else float(spline(x))
    with np.errstate(all="ignore"):
        return np.vectorize(one)(values)[()]


def Jb_exact2(theta: ArrayLike) -> Values:
    """The real part of the bosonic integral at θ = m²/T²."""
    return _exact(theta, _BOSON)


def Jf_exact2(theta: ArrayLike) -> Values:
    """The real part of the fermionic integral at θ = m²/T²."""
    return _exact(theta, _FERMION)


def Jb_exact(x: ArrayLike) -> Values:
    """`Jb_exact2` of x², for real or imaginary x."""
    return Jb_exact2(np.square(x))


def Jf_exact(x: ArrayLike) -> Values:
    """`Jf_exact2` of x², for real or imaginary x."""
    return Jf_exact2(np.square(x))


def dJb_exact(x: ArrayLike) -> Values:
    """The derivative of `Jb_exact` in x."""
    return 2 * np.asanyarray(x) * Jb_spline(np.square(x), 1)


def dJf_exact(x: ArrayLike) -> Values:
    """The derivative of `Jf_exact` in x."""
    return 2 * np.asanyarray(x) * Jf_spline(np.square(x), 1)


def _small_mass_series(x: Values, n: int, sign: int) -> Values:
    """The expansion in small x, with n terms past the logarithm.

    J_B = −π⁴/45 + π²x²/12 − πx³/6 − (x⁴/32) ln(x²/a_B) − 2 Σ c_l (x/2π)^(2l+4),
    J_F = −7π⁴/360 + π²x²/24 + (x⁴/32) ln(x²/a_F) + Σ c_l (1 − 2^(−2l−1)) (x/π)^(2l+4) / 4,

    where c_l = (−1)^l π^(7/2) ζ(2l+1) Γ(l+1/2) / (l+2)! and a_B = 16 a_F = 16π² exp(3/2 − 2γ).
    """
    from scipy.special import gamma, zeta

    square, pi, l = x**2, np.pi, np.arange(1, n + 1)
    log_a = 1.5 - 2 * np.euler_gamma + 2 * np.log(4 * pi if sign == _BOSON else pi)
    logarithmic = square**2 * (np.log(square + 1e-100) - log_a) / 32
    c = pi**3.5 * (-1.0) ** l * zeta(2 * l + 1) * gamma(l + 0.5) / gamma(l + 3)
    if sign == _BOSON:
        first = -(pi**4) / 45 + pi**2 / 12 * square - pi / 6 * square * x - logarithmic
        terms, u = -2 * c, square / (4 * pi**2)
    else:
        first = -7 * pi**4 / 360 + pi**2 / 24 * square + logarithmic
        terms, u = c * (1 - 0.5 ** (2 * l + 1)) / 4, square / pi**2
    return first + u**3 * functools.reduce(lambda total, term: total * u + term, terms[::-1], 0.0)


def Jb_low(x: ArrayLike, n: int = 20) -> Values:
    """The bosonic series in small m/T, with n terms past the logarithm."""
    return _small_mass_series(np.asanyarray(x), n, _BOSON)


def Jf_low(x: ArrayLike, n: int = 20) -> Values:
    """The fermionic series in small m/T, with n terms past the logarithm."""
    return _small_mass_series(np.asanyarray(x), n, _FERMION)


def _large_mass_series(x: Values, deriv: int, n: int, sign: int) -> Values:
    """J = −Σ (±1)^(k+1) x² K₂(kx)/k² up to k = n, or a derivative, by (zᵛ K_v)′ = −zᵛ K_(v−1)."""
    from scipy.special import k0, k1

    if deriv not in range(4):
        raise InputError(f"`deriv` must be 0, 1, 2 or 3, not {deriv!r}.")
    total = 0.0 * x
    for k in range(1, n + 1):
        z = k * np.abs(x) + 1e-100
        K0, K1 = k0(z), k1(z)
        term = (z * z * K0 + 2 * z * K1, -z * z * K1, z * z * K0 - z * K1, 3 * z * K0 - z * z * K1)
        total = total - sign ** (k + 1) * k ** (deriv - 4.0) * term[deriv]
    return total * np.sign(x) if deriv % 2 else total


def Jb_high(x: ArrayLike, deriv: int = 0, n: int = 8) -> Values:
    """The first n terms of the bosonic series in large m/T, or their derivative."""
    return _large_mass_series(np.asanyarray(x, dtype=float), deriv, n, _BOSON)


def Jf_high(x: ArrayLike, deriv: int = 0, n: int = 8) -> Values:
    """The first n terms of the fermionic series in large m/T, or their derivative."""
    return _large_mass_series(np.asanyarray(x, dtype=float), deriv, n, _FERMION)


def _chosen(x: ArrayLike, approx: str, deriv: int, n: int, sign: int) -> Values:
    is_boson = sign == _BOSON
    if approx == "high":
        return (Jb_high if is_boson else Jf_high)(x, deriv, n)
    if approx == "spline":
        return (Jb_spline if is_boson else Jf_spline)(x, deriv)
    if approx == "exact" and deriv == 0:
        return (Jb_exact if is_boson else Jf_exact)(x)
    if approx == "exact" and deriv == 1:
        return (dJb_exact if is_boson else dJf_exact)(x)
    if approx == "low" and deriv == 0 and n <= _MOST_TERMS:
        return (Jb_low if is_boson else Jf_low)(x, n)
    raise InputError(f"There is no approx={approx!r} with deriv={deriv} and n={n}.")


def Jb(x: ArrayLike, approx: str = "high", deriv: int = 0, n: int = 8) -> Values:
    """The bosonic function, by `approx`: "exact", "low", "high", or "spline" for x = m²/T²."""
    return _chosen(x, approx, deriv, n, _BOSON)


def Jf(x: ArrayLike, approx: str = "high", deriv: int = 0, n: int = 8) -> Values:
    """The fermionic function, by `approx`: "exact", "low", "high", or "spline" for x = m²/T²."""
    return _chosen(x, approx, deriv, n, _FERMION)
