"""The signal-to-noise ratio of a spectrum, and the least power law that reaches one."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from .._arrays import Values
from .._compilation.kernels import result_kernel
from .._compilation.tracers import concrete, is_concrete
from .._detectors.strain import detector_named
from .._reporting.errors import InputError
from . import _sources
from ._inputs import POSITIVE, Range, as_floats, checked, or_nan
from ._noise import noise
from ._spectrum import Spectrum, over_frequencies

_YEAR = 365.25 * 86400
_ALL_BANDS = (1e-10, 1e5)
_PANELS = 512
_NOISE = Range("positive (infinite where the detector is blind)", lambda x: x > 0)


# A name, a function from frequencies to the noise, or a table of the two.
Instrument = str | Callable[[np.ndarray], ArrayLike] | Sequence[ArrayLike] | np.ndarray
Band = tuple[float, float]


class Sampled(NamedTuple):
    """A detector's noise at the nodes of a quadrature in ln f."""

    log_f: Values
    weights: Values
    noise: Values


def snr(
    spectrum: Spectrum,
    detector: Instrument = "LISA",
    years: ArrayLike = 4,
    *,
    f_range: Band | None = None,
) -> Float[Array, "*batch"]:
    """The signal-to-noise ratio, SNR² = t_obs ∫ df (Ω / Ω_n)². NaN for a failed spectrum.

    Args:
        spectrum: The result of `spectrum`.
        detector: A name that `noise` knows; a function from an array of frequencies in Hz to the
            noise h²Ω_n; or a pair of arrays `(f, noise)`, with f increasing, which is
            interpolated in logarithms.
        years: The time of observation, t_obs.
        f_range: The lowest and highest frequency, as fixed numbers. The default is a named
            detector's band, and 1e-10 to 1e5 Hz for a function. A table counts only in its range.

    Example:
        >>> signal = ctjax.gw.spectrum(alpha=0.5, R_star_H=0.03, T=100.0, v_wall=1.0)
        >>> round(float(ctjax.gw.snr(signal, "LISA", years=4)))
        215
    """
    if not isinstance(spectrum, Spectrum):
        raise InputError(
            f"`snr` takes the result of `ctjax.gw.spectrum`, not {type(spectrum).__name__}."
        )
    years = checked("years", years, POSITIVE)
    return _snr(spectrum, _sampled(detector, f_range), years)


def _sampled(detector: Instrument, f_range: Band | None) -> Sampled:
    """A detector in any of its three forms, sampled over its band or over `f_range`."""
    band = None if f_range is None else _read_band(f_range)
    if isinstance(detector, str):
        band, detector = band or detector_named(detector).band, functools.partial(noise, detector)
    if not callable(detector):
        return _sample_table(*_read_table(detector, band))
    low, high = band or _ALL_BANDS
    log_f, weights = _quadrature(np.linspace(math.log(low), math.log(high), _PANELS + 1))
    level = checked("detector(f)", detector(np.exp(log_f)), _NOISE)
    if level.shape not in ((), log_f.shape):
        raise InputError(f"`detector(f)` has shape {level.shape}, but f has shape {log_f.shape}.")
    return Sampled(log_f=log_f, weights=weights, noise=level)


def sensitivity(
    detector: Instrument,
    f: ArrayLike,
    years: float = 4,
    snr: float = 10,
) -> Float[np.ndarray, "*batch"]:
    """The power-law-integrated curve h²Ω(f), to draw (arXiv:1310.5300).

    A power law that touches it has the signal-to-noise ratio `snr`. Slopes run from −12 to 12.
    The curve is the greatest of A_β f^β, with A_β = snr / [t_obs ∫ df (f^β/h²Ω_n)²]^(1/2).

    Args:
        detector: As in `snr`.
        f: The frequencies, in Hz.
        years: The time of observation.
        snr: The ratio that counts as seen.

    Example:
        >>> print(f"{ctjax.gw.sensitivity('LISA', 3e-3):.1e}")
        1.6e-13
    """
    from scipy.special import logsumexp

    log_f, weights, level = map(np.asarray, _sampled(detector, None))
    f, years, snr = (
        checked(*named, POSITIVE) for named in (("f", f), ("years", years), ("snr", snr))
    )
    slopes = np.linspace(-12, 12, 481)
    terms = (2 * slopes[:, None] + 1) * log_f - 2 * np.log(level)
    log_amplitudes = -logsumexp(terms, axis=1, b=weights * years * _YEAR) / 2
    return snr * np.exp(np.max(log_amplitudes + slopes * np.log(f)[..., None], axis=-1))


def _read_band(f_range: Band) -> Band:
    band = checked("f_range", f_range, POSITIVE)
    if not isinstance(band, np.ndarray):
        raise InputError("`f_range` must be fixed numbers, which `jit` or `grad` do not trace.")
    if band.shape != (2,) or band[0] >= band[1]:
        raise InputError(f"`f_range` must be (lowest, highest) in Hz, not {f_range!r}.")
    return float(band[0]), float(band[1])


def _read_table(
    table: Sequence[ArrayLike] | np.ndarray, band: Band | None
) -> tuple[Values, Values, Values]:
    """A detector's frequencies and noise, and the band to integrate over."""
    try:
        f, noise = table
    except (TypeError, ValueError):
        raise InputError(
            "`detector` must be a name, a function of frequency or a pair of arrays (f, noise). "
            "Transpose a table that has two columns."
        ) from None
    f, noise = as_floats("detector frequencies", f), as_floats("detector noise", noise)
    if f.ndim != 1 or f.shape != noise.shape or f.size < 2:
        raise InputError(
            "A detector table needs two 1-D arrays of the same length, 2 or more, "
            f"not the shapes {f.shape} and {noise.shape}."
        )
    checked("detector frequencies", f, POSITIVE)
    checked("detector noise", noise, POSITIVE)
    if is_concrete(f):
        known = concrete(f)
        for row in np.flatnonzero(np.diff(known) <= 0)[:1]:
            raise InputError(
                "The detector's frequencies must be sorted, increasing and without repeats, but "
                f"{known[row + 1]:g} at index {row + 1} follows {known[row]:g}."
            )
        if band and (band[0] >= known[-1] or band[1] <= known[0]):
            raise InputError(
                f"`f_range` {band} lies outside the table's {known[0]:g} to {known[-1]:g} Hz."
            )
    return f, noise, np.array(band or (0.0, math.inf))


def _quadrature(edges: Values) -> tuple[Values, Values]:
    """Three Gauss-Legendre nodes and weights on each interval, in NumPy or JAX as `edges` is."""
    nodes, weights = np.array([-1, 0, 1]) * math.sqrt(0.6), np.array([5, 8, 5]) / 9
    half = (edges[1:] - edges[:-1])[:, None] / 2
    return (edges[:-1, None] + half * (1 + nodes)).ravel(), (half * weights).ravel()


@result_kernel
def _sample_table(f: Array, noise: Array, band: Array) -> Sampled:
    """Nodes, weights and noise. Each row is an edge, so that no narrow line is stepped over."""
    usable = jnp.all(POSITIVE.holds(f) & POSITIVE.holds(noise)) & jnp.all(jnp.diff(f) > 0)
    usable &= (band[0] < f[-1]) & (band[1] > f[0])
    f = jnp.where(usable, f, 1.0 + jnp.arange(f.size))
    rows, log_noise = jnp.log(f), jnp.log(jnp.where(usable, noise, 1.0))
    low, high = jnp.log(jnp.clip(band, f[0], f[-1]))
    edges = jnp.concatenate([jnp.clip(rows, low, high), jnp.linspace(low, high, _PANELS + 1)])
    log_f, weights = _quadrature(jnp.sort(edges))
    level = or_nan(usable, jnp.exp(jnp.interp(log_f, rows, log_noise)))
    return Sampled(log_f=log_f, weights=weights, noise=level)


@result_kernel
def _snr(signal: Spectrum, detector: Sampled, years: Array) -> Array:
    log_f, weights, noise = detector
    valid = jnp.all(_NOISE.holds(noise)) & POSITIVE.holds(years)
    ratio = _sources.total(over_frequencies(signal._source, 1), log_f)
    ratio /= jnp.where(_NOISE.holds(noise), noise, 1.0)
    rate = jnp.sum(weights * jnp.exp(log_f) * ratio**2, axis=-1)
    squared = jnp.where(valid, years, 1.0) * _YEAR * rate
    root = jnp.where(squared == 0, 0.0, jnp.sqrt(jnp.where(squared == 0, 1.0, squared)))
    return or_nan(signal._usable & valid, root)
