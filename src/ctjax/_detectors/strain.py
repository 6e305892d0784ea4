"""The strain noise S_h(f) of each detector in 1/Hz, without foregrounds, and its band.

Each curve takes `xp`, which is NumPy or JAX's, so that known frequencies compile nothing. The
manual's page on gravitational waves lists their sources. To add a detector, write its curve and
list it in `DETECTORS`.
"""

import math
from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple

from .._arrays import Values
from .._reporting.errors import unknown_name

H_100 = 3.241e-18  # 100 km/s/Mpc, in Hz
_LIGHT = 299792458.0  # m/s


def _lisa(f: Values, xp: ModuleType) -> Values:
    acceleration = 5.76e-48 * (1 + (4e-4 / f) ** 2) / (2 * math.pi * f) ** 4
    return (10 / 3) * (acceleration + 3.6e-41) * (1 + (f / 0.025) ** 2)


def _triangle(
    f: Values, xp: ModuleType, arm: float, position: Values, acceleration: Values
) -> Values:
    """One channel of three spacecraft, from the noises of their position and acceleration."""
    x = 2 * math.pi * f * arm / _LIGHT
    total = position + 2 * (1 + xp.cos(x) ** 2) * acceleration / (2 * math.pi * f) ** 4
    return 10 / (3 * arm**2) * total * (1 + 0.6 * x**2)


def _taiji(f: Values, xp: ModuleType) -> Values:
    acceleration = 9e-30 * (1 + (4e-4 / f) ** 2) * (1 + (f / 8e-3) ** 4)
    return _triangle(f, xp, 3e9, 6.4e-23 * (1 + (2e-3 / f) ** 4), acceleration)


def _tianqin(f: Values, xp: ModuleType) -> Values:
    return _triangle(f, xp, math.sqrt(3) * 1e8, 1e-24, 1e-30 * (1 + 1e-4 / f))


def _correlated(power: Values, overlap: Values = 1.0) -> Values:
    """Two L-shaped detectors that each have this noise `power`, with their overlap function."""
    return 5 * power / (math.sqrt(8) * abs(overlap))


def _decigo(f: Values, xp: ModuleType) -> Values:
    q = 1 + (f / 7.36) ** 2
    return _correlated(7.05e-48 * q + (4.8e-51 / q + 5.33e-52) / f**4)


def _bbo(f: Values, xp: ModuleType) -> Values:
    return _correlated(2e-49 * f**2 + 4.58e-49 + 1.26e-51 / f**4)


def _einstein_telescope(f: Values, xp: ModuleType) -> Values:
    x = f / 100
    amplitude = 2.39e-27 * x**-15.64 + 0.349 * x**-2.145 + 1.76 * x**-0.12 + 0.409 * x**1.1
    return _correlated(1e-50 * amplitude**2, 3 * math.sqrt(3) / 8)


def _ligo(f: Values, xp: ModuleType) -> Values:
    """Hanford and Livingston, whose overlap is a sum of spherical Bessel functions."""
    x, y = f / 245.4, xp.maximum(2 * math.pi * f * 0.01001, 1e-2)
    power = 0.0152 / x**4 + 0.2935 * x**2.25 + 2.7951 * x**1.5 - 6.508 * x**0.75 + 17.7622
    j0 = xp.sin(y) / y
    j1 = (j0 - xp.cos(y)) / y
    j2 = 3 * j1 / y - j0
    return _correlated(1e-48 * power, -0.1248 * j0 - 2.9 * j1 / y + 3.008 * j2 / y**2)


class Detector(NamedTuple):
    """A name, S_h, and the band in Hz."""

    name: str
    strain: Callable[[Values, ModuleType], Values]
    band: tuple[float, float]


DETECTORS = (
    Detector("LISA", _lisa, (1e-5, 1.0)),
    Detector("Taiji", _taiji, (1e-5, 1.0)),
    Detector("TianQin", _tianqin, (1e-4, 1.0)),
    Detector("DECIGO", _decigo, (1e-3, 100.0)),
    Detector("BBO", _bbo, (1e-3, 100.0)),
    Detector("ET-B", _einstein_telescope, (1.0, 1e4)),
    Detector("LIGO", _ligo, (10.0, 2000.0)),
)


def detector_named(name: object) -> Detector:
    """A detector, in any case of its letters."""
    for detector in DETECTORS:
        if isinstance(name, str) and name.upper() == detector.name.upper():
            return detector
    raise unknown_name("detector", name, [detector.name for detector in DETECTORS])
