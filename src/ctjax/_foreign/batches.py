"""Call a NumPy function at many points, in as few calls as it allows.

Finite differences need V at many points, and one call for all of them is much faster than a loop.
But a user's function may want the fields as `phi[..., 0]` or as `phi[0]`, or may take only one
point. `Batches` tries each *way* of calling it on a few points, and keeps the first that gives the
same values as single calls. A point is a row of m numbers: the n fields, and then T if there is
one.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

Points = Float[np.ndarray, "k m"]
Function = Callable[..., np.ndarray | float]  # the user's `f(phi)` or `f(phi, T)`
Way = Callable[[Function, Points], np.ndarray]  # one way to call it at many points
Layout = Callable[[Points], np.ndarray]  # how the fields of those points are handed over
_TRIAL_POINTS = 11  # It is a prime, so that no other axis has this length by chance.
_SAME = 1e-11  # Vectorised code may round differently, but a wrong layout is off by far more.


def _real(values: np.ndarray | float) -> np.ndarray:
    return np.asarray(np.real(values), float)


class Batches:
    """Finds by trial how `f(phi)` or `f(phi, T)` takes many points. `shape` is that of `phi`."""

    def __init__(self, shape: tuple[int, ...], is_thermal: bool) -> None:
        self._shape, self._n, self._is_thermal = shape, int(np.prod(shape)), is_thermal
        self._way: Way | None = None

    def forget(self) -> None:
        """Try again at the next call: the function may have been edited."""
        self._way = None

    def _one_by_one(self, f: Function, x: Points) -> np.ndarray:
        """Call `f` once for each point. An arithmetic error or a `ValueError` gives NaN."""

        def at(row: np.ndarray) -> float:
            try:
                phi = row[: self._n].reshape(self._shape).copy()[()]
                return _real(f(phi, *row[self._n :])).item()
            except (ArithmeticError, ValueError):  # as from `math.log` of a negative number
                return np.nan

        return np.array([at(row) for row in x])

    def _ways(self) -> list[Way]:
        """List the ways to pass many points, fastest first.

        The fields may lie along the last axis or the first, and T may have to be a scalar.
        """
        n, shape = self._n, self._shape
        layouts = (lambda x: x[:, :n].reshape(-1, *shape).copy(), lambda x: x[:, :n].T.copy())

        def at_once(layout: Layout) -> Way:
            return lambda f, x: _real(f(layout(x), *x[:, n:].T.copy())).reshape(len(x))

        def for_each_temperature(layout: Layout) -> Way:
            def way(f: Function, x: Points) -> np.ndarray:
                found = np.empty(len(x))
                for T in np.unique(x[:, n]):
                    own = x[:, n] == T
                    found[own] = _real(f(layout(x[own]), T)).ravel()
                return found

            return way

        makers = (at_once, for_each_temperature)[: 1 + self._is_thermal]
        return [make(layout) for make in makers for layout in layouts]

    def _choose(self, f: Function, x: Points) -> Way:
        """The fastest way that gives the values of single calls, at points like `x`."""
        spread = 1 + 0.3 * np.cos(np.arange(_TRIAL_POINTS * x.shape[1]) ** 2)
        trial = np.max(np.abs(x), axis=0) * spread.reshape(_TRIAL_POINTS, -1)
        trial[:-1, self._n :] = trial[1, self._n :]
        right = self._one_by_one(f, trial)
        for way in self._ways() if np.any(np.isfinite(right)) else ():
            try:
                if np.allclose(way(f, trial), right, rtol=_SAME, atol=0, equal_nan=True):
                    return way
            except Exception:
                continue
        return self._one_by_one

    def __call__(self, f: Function, x: Points) -> Float[np.ndarray, " k"]:
        finite = np.isfinite(x).all(axis=1)
        if not finite.all():
            found = np.full(len(x), np.nan)
            found[finite] = self(f, x[finite]) if finite.any() else ()
            return found
        self._way = self._way or self._choose(f, x)
        try:
            return self._way(f, x)
        except (ArithmeticError, ValueError):
            return self._one_by_one(f, x)
