"""The thermal functions. The splines and `exact2` take m²/T², and all others m/T."""

import functools
from typing import Any

import numpy as np

from .._potential.thermal import thermal_on_host

__all__ = """
    Jb Jb_exact Jb_exact2 Jb_high Jb_low Jb_spline Jf Jf_exact Jf_exact2 Jf_high Jf_low Jf_spline
    dJb_exact dJf_exact
""".split()


def Jb_spline(X: Any, n: int = 0) -> Any:
    """The n-th derivative of `ctjax.J_boson`."""
    return np.asarray(thermal_on_host(np.real(X), n, True))


def Jf_spline(X: Any, n: int = 0) -> Any:
    """The n-th derivative of `ctjax.J_fermion`."""
    return np.asarray(thermal_on_host(np.real(X), n, False))


def _real_part(theta: float, sign: int) -> float:
    """The integral for a negative m², whose lowest modes have imaginary energies."""
    from scipy.integrate import quad

    edge = np.sqrt(-theta)
    logarithm = lambda y: np.log(np.abs(1 - sign * np.exp(-np.emath.sqrt(y * y + theta))))
    parts = (
        quad(lambda y: y * y * logarithm(y), *ends, limit=200)[0]
        for ends in ((0, edge), (edge, np.inf))
    )
    return sign * sum(parts)


def _exact(theta: Any, sign: int) -> Any:
    """Below their first minima the splines are held constant, and the integrals are not."""
    theta = np.real(np.asanyarray(theta)) * 1.0
    spline = Jb_spline if sign > 0 else Jf_spline
    if np.all(theta > (-3.72 if sign > 0 else -6.82)):
        return spline(theta)[()]
    with np.errstate(all="ignore"):
        return np.vectorize(lambda x: _real_part(x, sign) if x < 0 else float(spline(x)))(theta)[()]


def Jb_exact2(theta: Any) -> Any:
    """The real part of the bosonic integral."""
    return _exact(theta, 1)


def Jf_exact2(theta: Any) -> Any:
    """The real part of the fermionic integral."""
    return _exact(theta, -1)


def Jb_exact(x: Any) -> Any:
    """`Jb_exact2` of x²."""
    return Jb_exact2(np.square(x))


def Jf_exact(x: Any) -> Any:
    """`Jf_exact2` of x²."""
    return Jf_exact2(np.square(x))


def dJb_exact(x: Any) -> Any:
    """The derivative of `Jb_exact`."""
    return 2 * np.asanyarray(x) * Jb_spline(np.square(x), 1)


def dJf_exact(x: Any) -> Any:
    """The derivative of `Jf_exact`."""
    return 2 * np.asanyarray(x) * Jf_spline(np.square(x), 1)


def _high_temperature(x: Any, n: int, is_boson: bool) -> Any:
    from scipy.special import gamma, zeta

    square, pi, l = np.asanyarray(x) ** 2, np.pi, np.arange(1, n + 1)
    log_a = 1.5 - 2 * np.euler_gamma + 2 * np.log(4 * pi if is_boson else pi)
    logarithmic = square**2 * (np.log(square + 1e-100) - log_a) / 32
    terms = pi**3.5 * (-1.0) ** l * zeta(2 * l + 1) * gamma(l + 0.5) / gamma(l + 3)
    if is_boson:
        first = -(pi**4) / 45 + pi**2 / 12 * square - pi / 6 * square * x - logarithmic
        terms, u = -2 * terms, square / (4 * pi**2)
    else:
        first = -7 * pi**4 / 360 + pi**2 / 24 * square + logarithmic
        terms, u = terms * (1 - 0.5 ** (2 * l + 1)) / 4, square / pi**2
    return first + u**3 * functools.reduce(lambda total, c: total * u + c, terms[::-1], 0.0)


def Jb_low(x: Any, n: int = 20) -> Any:
    """The series in small m/T, with n terms past the logarithm."""
    return _high_temperature(x, n, True)


def Jf_low(x: Any, n: int = 20) -> Any:
    """The series in small m/T, with n terms past the logarithm."""
    return _high_temperature(x, n, False)


def _low_temperature(x: Any, deriv: int, n: int, sign: int) -> Any:
    """−Σ (±1)^(k+1) x² K₂(kx)/k², by (zᵛ K_v)′ = −zᵛ K_(v−1)."""
    from scipy.special import k0, k1

    if deriv not in range(4):
        raise ValueError("`deriv` must be 0, 1, 2 or 3.")
    x, total = np.asanyarray(x, dtype=float), 0.0
    for k in range(1, n + 1):
        z = k * np.abs(x) + 1e-100
        K0, K1 = k0(z), k1(z)
        term = (z * z * K0 + 2 * z * K1, -z * z * K1, z * z * K0 - z * K1, 3 * z * K0 - z * z * K1)
        total = total - sign ** (k + 1) * k ** (deriv - 4.0) * term[deriv]
    return total * np.sign(x) if deriv % 2 else total


def Jb_high(x: Any, deriv: int = 0, n: int = 8) -> Any:
    """The first n Bessel functions of the series in large m/T, or their derivative."""
    return _low_temperature(x, deriv, n, 1)


def Jf_high(x: Any, deriv: int = 0, n: int = 8) -> Any:
    """The first n Bessel functions of the series in large m/T, or their derivative."""
    return _low_temperature(x, deriv, n, -1)


def _chosen(
    x: Any, approx: str, deriv: int, n: int, exact: Any, spline: Any, low: Any, high: Any
) -> Any:
    if approx == "high":
        return high(x, deriv, n)
    if approx == "spline":
        return spline(x, deriv)
    if approx == "exact" and deriv in (0, 1):
        return exact[deriv](x)
    if approx == "low" and deriv == 0:
        return low(x, n)
    raise ValueError(f"There is no approx={approx!r} with deriv={deriv}.")


def Jb(x: Any, approx: str = "high", deriv: int = 0, n: int = 8) -> Any:
    """One of `"exact"`, `"spline"` (of m²/T²), `"low"` and `"high"`."""
    return _chosen(x, approx, deriv, n, (Jb_exact, dJb_exact), Jb_spline, Jb_low, Jb_high)


def Jf(x: Any, approx: str = "high", deriv: int = 0, n: int = 8) -> Any:
    """One of `"exact"`, `"spline"` (of m²/T²), `"low"` and `"high"`."""
    return _chosen(x, approx, deriv, n, (Jf_exact, dJf_exact), Jf_spline, Jf_low, Jf_high)
