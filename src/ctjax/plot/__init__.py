"""Figures. Each function draws on `ax`, or on a new figure, and returns the axes."""

from ._bands import band
from ._bounces import deformation, potential, profile
from ._histories import action, phases
from ._map import scan_map
from ._signals import false_fraction, flow, sensitivities, spectrum

__all__ = [
    "action",
    "band",
    "deformation",
    "false_fraction",
    "flow",
    "phases",
    "potential",
    "profile",
    "scan_map",
    "sensitivities",
    "spectrum",
]
