"""The Standard Model's degrees of freedom, from the fits of Saikawa and Shirai.

The coefficients are those of arXiv:1803.01038, appendix C.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from .._numerics.inputs import real

# fmt: off
# Polynomials in ln(T / GeV), lowest power first: g_rho = a / b and g_rho / g_s = 1 + c / d.
_A = (1.0, 1.11724, 3.12672e-1, -4.68049e-2, -2.65004e-2, -1.19760e-3,
      1.82812e-4, 1.36436e-4, 8.55051e-5, 1.22840e-5, 3.82259e-7, -6.87035e-9)
_B = (1.43382e-2, 1.37559e-2, 2.92108e-3, -5.38533e-4, -1.62496e-4, -2.87906e-5,
      -3.84278e-6, 2.78776e-6, 7.40342e-7, 1.17210e-7, 3.72499e-9, -6.74107e-11)
_C = (1.0, 6.07869e-1, -1.54485e-1, -2.24034e-1, -2.82147e-2, 2.90620e-2,
      6.86778e-3, -1.00005e-3, -1.69104e-4, 1.06301e-5, 1.69528e-6, -9.33311e-8)
_D = (7.07388e1, 9.18011e1, 3.31892e1, -1.39779, -1.52558, -1.97857e-2,
      -1.60146e-1, 8.22615e-5, 2.02651e-2, -1.82134e-5, 7.83943e-5, 7.13518e-5)
# Below the seam: (weight in g_s, mass in GeV). The electron's weight includes the neutrinos' fall
# behind the photon temperature.
_FERMIONS = ((3.442 + 1.923 * 7 / 4, 511e-6), (3.468, 0.1056))
_BOSONS = ((1.034, 0.135), (2.068, 0.140), (4.16, 0.5), (30.55, 0.77), (90.0, 1.2), (6209.0, 2.0))
# fmt: on
_G_TODAY = 2.008 + 1.923
_T_SEAM = 0.12
_T_HIGHEST = 1e16
_T_FLOOR = 1e-8


def standard_model_dof(T: ArrayLike) -> Float[Array, "*batch"]:
    """The Standard Model's g(T), with T in GeV, such that its pressure is (π²/90) g T⁴.

    Pass it to `Model` as `light_dof`, less whatever the potential already counts. It is the smooth
    function whose entropy, g_s = g + (T/4) dg/dT, follows the fit of Saikawa and Shirai
    (arXiv:1803.01038) to 0.1%, and it levels off above their 1e16 GeV. The energy density that
    follows differs from their separate fit by up to 1.7% in the QCD crossover.

    One pressure describes one temperature. Below 0.5 MeV the neutrinos are colder than the photons:
    the entropy stays right, but the energy density tends to g = 3.93 instead of 3.38.

    Args:
        T: The temperature in GeV, as a number or an array.

    Example:
        >>> [round(float(ctjax.standard_model_dof(T)), 1) for T in (0.0, 5e-3, 1e3)]
        [3.9, 10.7, 104.1]
    """
    return _sum_of_steps(jnp.asarray(real(T, "T"), jnp.float64))


@jax.jit
def _sum_of_steps(T: Array) -> Array:
    centres, widths, heights = _steps()
    log_T = jnp.log(T**2 + _T_FLOOR**2) / 2
    return _G_TODAY + jax.nn.sigmoid((log_T[..., None] - centres) / widths) @ heights


def published_entropy_dof(T: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
    """The published g_s(T): two fits, which meet at 120 MeV with a small jump."""
    polyval = np.polynomial.polynomial.polyval
    t = np.log(np.clip(T, _T_SEAM, _T_HIGHEST))
    hot = polyval(t, _A) / polyval(t, _B) / (1 + polyval(t, _C) / polyval(t, _D))
    cold = np.full_like(T, _G_TODAY)
    for species, decay, cubic in (
        (_FERMIONS, 1.04190, (1.0, 1.03400, 0.456426, 0.0595249)),
        (_BOSONS, 1.03365, (1.0, 1.03397, 0.342548, 0.0506182)),
    ):
        for weight, mass in species:
            cold += weight * np.exp(-decay * mass / T) * polyval(mass / T, cubic)
    return np.where(T < _T_SEAM, cold, hot)


@functools.cache
def _steps() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Logistic steps in ln T whose sum g has g + g′/4 = g_s, in the least-squares sense.

    That solves dp/dT = s with no quadrature, and smooths the seam, where the published fit has no
    sound speed.
    """
    # The steps are closest at the QCD crossover.
    knots = np.log([1.5e-5, 0.04, 0.1, 0.22, 0.6, 500.0, 1e5, _T_HIGHEST])
    counts = np.cumsum([0, 17, 4, 8, 5, 15, 5, 6])
    centres = np.interp(np.arange(counts[-1] + 1), counts, knots)
    widths = 0.8 * np.gradient(centres)
    log_T = np.concatenate(
        [
            np.linspace(np.log(_T_FLOOR), knots[0], 60),
            np.interp(np.linspace(0, counts[-1], 1500), counts, knots),
            np.linspace(knots[-1], np.log(1e20), 30),
        ]
    )
    g_s = published_entropy_dof(np.exp(log_T))
    step = (1 + np.tanh((log_T[:, None] - centres) / (2 * widths))) / 2
    entropy = step + step * (1 - step) / (4 * widths)
    heights = np.linalg.lstsq(entropy / g_s[:, None], 1 - _G_TODAY / g_s, rcond=None)[0]
    return centres, widths, heights
