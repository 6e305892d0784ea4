"""Gravitational waves from a first-order transition. Frequencies are in Hz, temperatures in GeV."""

from ._detectors import sensitivity, snr
from ._efficiency import efficiency, jouguet_speed
from ._noise import lisa_noise, noise
from ._pulsar_timing import pulsar_timing
from ._spectrum import Spectrum, spectrum

__all__ = [
    "Spectrum",
    "efficiency",
    "jouguet_speed",
    "lisa_noise",
    "noise",
    "pulsar_timing",
    "sensitivity",
    "snr",
    "spectrum",
]
