"""Gravitational waves from a first-order transition. Frequencies are in Hz, temperatures in GeV."""

from ._detectors import lisa_noise, snr
from ._efficiency import efficiency, jouguet_speed
from ._spectrum import Spectrum, spectrum

__all__ = ["Spectrum", "efficiency", "jouguet_speed", "lisa_noise", "snr", "spectrum"]
