"""A phase as scripts know it: a table of one minimum against temperature."""

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from .._reporting.errors import InputError
from ._rules import warn
from ._types import Key, Points, Temperatures, Values

# A B-spline as SciPy's `splev` takes it: the knots, the coefficients of each field, the degree.
Spline = tuple[Values, list[Values], int]

# The slopes of a traced phase predict its steps to 0.3%. Placeholders, such as zeros, miss wholly.
_SLOPES_FIT = 0.05


def _slopes_fit(T: Values, X: Points, slopes: Points) -> bool:
    """Whether the trapezoidal rule on `slopes` gives the steps of `X`, taken together."""
    steps = np.diff(X, axis=0)
    predicted = np.diff(T)[:, None] * (slopes[1:] + slopes[:-1]) / 2
    return bool(np.sum(np.abs(steps - predicted)) <= _SLOPES_FIT * np.sum(np.abs(steps)))


def _spline(T: Values, X: Points, slopes: Points) -> Spline:
    """Cubics through the points with their slopes, or a plain spline if those do not fit.

    The cubics are local, so they do not ring where the points crowd towards the end of a phase.
    As a B-spline they have double knots, and the coefficients X ± (ΔT/3) dX/dT.
    """
    from scipy.interpolate import make_interp_spline

    if not _slopes_fit(T, X, slopes):
        plain = make_interp_spline(T, X, 3 if len(T) > 3 else 1)
        return plain.t, list(plain.c.T), plain.k
    third = np.diff(T)[:, None] / 3
    inner = np.stack([X[:-1] + third * slopes[:-1], X[1:] - third * slopes[1:]], axis=1)
    coefficients = np.vstack([X[0], inner.reshape(-1, X.shape[1]), X[-1]])
    return np.pad(np.repeat(T, 2), 2, "edge"), list(coefficients.T), 3


class Phase:
    """A minimum that moves with the temperature.

    Attributes:
        key: Its key in the dictionary of phases.
        T: Ascending temperatures. The phase exists from the first to the last.
        X: The minimum at each of them.
        dXdT: Its derivative at each of them.
        tck: The spline that `valAt` evaluates.
        low_trans: The keys of the phases that continue it at lower temperatures.
        high_trans: The keys of those that continue it at higher ones.
    """

    def __init__(self, key: Key, X: ArrayLike, T: ArrayLike, dXdT: ArrayLike) -> None:
        self.key = key
        self.T, rows = np.unique(np.asarray(T, float), return_index=True)
        if len(rows) < 2:
            raise InputError("A `Phase` needs its minimum at two temperatures or more.")
        self.X: Float[np.ndarray, "points n"] = np.asarray(X, float)[rows]
        self.dXdT: Float[np.ndarray, "points n"] = np.asarray(dXdT, float)[rows]
        self.tck = _spline(self.T, self.X, self.dXdT)
        self.low_trans: set[Key] = set()
        self.high_trans: set[Key] = set()

    def valAt(self, T: Temperatures, deriv: int = 0) -> Points:
        """The minimum at `T`, or its derivative of order `deriv` in T."""
        from scipy.interpolate import splev

        held = np.clip(T, self.tck[0][0], self.tck[0][-1])
        if np.any(np.abs(held - T) > 1e-9 * self.T[-1]):
            warn(
                f"Phase {self.key} exists only from T = {self.T[0]:.6g} to {self.T[-1]:.6g}. Past "
                "its ends `valAt` gives the last minimum, where CosmoTransitions extrapolates."
            )
        if deriv:
            warn("`valAt` honours `deriv`. CosmoTransitions returns the minimum whatever it is.")
        return np.stack(splev(held, self.tck, deriv), axis=-1)

    def addLinkFrom(self, other_phase: "Phase") -> None:
        """Note that one of two phases continues the other, unless they coexist."""
        for hot, cold in ((self, other_phase), (other_phase, self)):
            if cold.T[-1] <= hot.T[0]:
                hot.low_trans.add(cold.key)
                cold.high_trans.add(hot.key)

    def __repr__(self) -> str:
        X, T = (
            np.array2string(x[[0, -1]], precision=4).replace("\n", "") for x in (self.X, self.T)
        )
        return f"Phase(key={self.key}, X={X}, T={T})"


Phases = dict[Key, Phase]


def overlap(a: Phase, b: Phase) -> tuple[float, float]:
    """The coldest and the hottest temperature of both phases. They are reversed if none is."""
    return max(a.T[0], b.T[0]), min(a.T[-1], b.T[-1])


def end_points(*phases: Phase) -> Float[np.ndarray, "points n"]:
    """Where some phases begin and end, which sets the scale of the fields."""
    return np.vstack([phase.X[[0, -1]] for phase in phases])
