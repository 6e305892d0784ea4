"""Where one phase lies below another, from the tables of the two as a script gives them."""

import itertools
from typing import NamedTuple

import numpy as np

from ._phase import Phase, overlap
from ._types import FieldFunction

# The table of a phase holds four digits, so V on it holds eight digits of the barrier between two
# phases. A difference below this share of the barrier is none, as between mirror images.
_DEGENERATE = 1e-6
_ROUNDING = 1e-14  # of V itself
# Where the free energies are compared, as shares of the common range. Both ends are refined.
_SHARES = np.unique([*np.linspace(0, 1, 25), 1e-3, 1e-2, 1 - 1e-2, 1 - 1e-3])


class Window(NamedTuple):
    """A range of temperature in which one phase is the deeper of two.

    Each edge is either a crossing of the free energies, or the end of one of the phases.
    """

    cold: float
    hot: float
    crosses_at_cold: bool
    crosses_at_hot: bool


def windows(V: FieldFunction, upper: Phase, lower: Phase) -> list[Window]:
    """The ranges in which V(lower) < V(upper), hottest first."""
    from scipy.optimize import brentq

    cold, hot = overlap(upper, lower)
    if cold >= hot:
        return []
    value = lambda X, T: np.real(V(X, T)).item()
    gap = lambda T: value(upper.valAt(T), T) - value(lower.valAt(T), T)

    def sign(T: float) -> float:
        a, b = upper.valAt(T), lower.valAt(T)
        first, second, between = (value(X, T) for X in (a, b, (a + b) / 2))
        noise = _DEGENERATE * abs(between - first) + _ROUNDING * abs(first)
        return np.sign(first - second) if abs(first - second) > noise else 0.0

    grid = np.clip(cold + (hot - cold) * _SHARES, cold, hot)
    clear = [(T, side) for T in grid if (side := sign(T))]
    if not clear:
        return []
    crossings = [
        brentq(gap, T_a, T_b, xtol=1e-14 * hot)
        for (T_a, a), (T_b, b) in itertools.pairwise(clear)
        if a != b
    ]
    ranges = [
        Window(cold=a, hot=b, crosses_at_cold=i > 0, crosses_at_hot=i < len(crossings))
        for i, (a, b) in enumerate(itertools.pairwise([cold, *crossings, hot]))
    ]
    return ranges[int(clear[0][1] < 0) :: 2][::-1]
