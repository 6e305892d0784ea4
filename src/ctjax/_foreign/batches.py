"""Call a NumPy function at many points, in as few calls as it allows."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float

Points = Float[np.ndarray, "k m"]
_TRIAL_POINTS = 11  # a prime, so that no other axis has this length by chance
_SAME = 1e-11


def _real(values: Any) -> np.ndarray:
    return np.asarray(np.real(values), float)


class Batches:
    """Finds by trial how `f(phi)` or `f(phi, T)` takes many points. `shape` is that of `phi`."""

    def __init__(self, shape: tuple[int, ...], is_thermal: bool) -> None:
        self._shape, self._n, self._is_thermal = shape, int(np.prod(shape)), is_thermal
        self._way: Callable[[Any, Points], np.ndarray] | None = None

    def forget(self) -> None:
        """Try again at the next call: the function may have been edited."""
        self._way = None

    def _one_by_one(self, f: Any, x: Points) -> np.ndarray:
        def at(row: np.ndarray) -> float:
            try:
                return _real(
                    f(row[: self._n].reshape(self._shape).copy()[()], *row[self._n :])
                ).item()
            except (ArithmeticError, ValueError):  # as from `math.log` of a negative number
                return np.nan

        return np.array([at(row) for row in x])

    def _ways(self) -> list[Callable[[Any, Points], np.ndarray]]:
        n, shape = self._n, self._shape
        layouts = (lambda x: x[:, :n].reshape(-1, *shape).copy(), lambda x: x[:, :n].T.copy())

        def at_once(layout: Any) -> Any:
            return lambda f, x: _real(f(layout(x), *x[:, n:].T.copy())).reshape(len(x))

        def for_each_temperature(layout: Any) -> Any:
            def way(f: Any, x: Points) -> np.ndarray:
                found = np.empty(len(x))
                for T in np.unique(x[:, n]):
                    own = x[:, n] == T
                    found[own] = _real(f(layout(x[own]), T)).ravel()
                return found

            return way

        makers = (at_once, for_each_temperature)[: 1 + self._is_thermal]
        return [make(layout) for make in makers for layout in layouts]

    def _choose(self, f: Any, x: Points) -> Callable[[Any, Points], np.ndarray]:
        spread = 1 + 0.3 * np.cos(np.arange(_TRIAL_POINTS * x.shape[1]) ** 2).reshape(
            _TRIAL_POINTS, -1
        )
        trial = np.max(np.abs(x), axis=0) * spread
        trial[:-1, self._n :] = trial[1, self._n :]
        right = self._one_by_one(f, trial)
        for way in self._ways() if np.any(np.isfinite(right)) else ():
            try:
                if np.allclose(way(f, trial), right, rtol=_SAME, atol=0, equal_nan=True):
                    return way
            except Exception:
                continue
        return self._one_by_one

    def __call__(self, f: Callable[..., Any], x: Points) -> Float[np.ndarray, " k"]:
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
