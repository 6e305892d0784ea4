"""The noise of the detectors, as h²Ω_n = 4π² f³ S_h / 3H₁₀₀², without foregrounds."""

import math

import jax
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Float

from .._arrays import Array
from .._detectors.strain import H_100, detector_named
from .._numerics.eager import xp_of
from ._inputs import POSITIVE, checked


def noise(detector: str, f: ArrayLike) -> Float[Array, "*batch"]:
    """The noise h²Ω_n = 4π² f³ S_h / 3H₁₀₀² of a detector. It is infinite where that is blind.

    Args:
        detector: `"LISA"`, `"Taiji"`, `"TianQin"`, `"DECIGO"`, `"BBO"`, `"ET-B"` or `"LIGO"`.
        f: The frequencies, in Hz.

    Example:
        >>> print(f"{ctjax.gw.noise('Taiji', 3e-3):.2e}")
        4.70e-12
    """
    strain, f = detector_named(detector).strain, checked("f", f, POSITIVE)
    xp, usable = xp_of(f), POSITIVE.holds(f)
    f = xp.where(usable, f, 1.0)
    with np.errstate(divide="ignore", over="ignore"):
        return xp.where(usable, 4 * math.pi**2 / (3 * H_100**2) * f**3 * strain(f, xp), np.nan)[()]


def lisa_noise(f: ArrayLike) -> Float[Array, "*batch"]:
    """LISA's science-requirements noise as h²Ω_n = 4π² f³ S_h / (3 H₁₀₀²), with f in Hz.

    S_h = (10/3) [5.76e-48 (1 + (4e-4/f)²) / (2πf)⁴ + 3.6e-41] [1 + (f/0.025)²], which holds no
    astrophysical foreground.

    Args:
        f: The frequencies, in Hz.

    Example:
        >>> print(f"{ctjax.gw.lisa_noise(3e-3):.1e}")
        9.4e-12
    """
    return jax.device_put(noise("LISA", f))
