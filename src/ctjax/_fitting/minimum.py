"""Check that a descent has ended at a minimum.

A descent measures its steps against the size of its start. If the answer has quite another size,
the steps look small too early. The checks here need no scale: they move each parameter downhill,
by a distance that grows until the loss turns upwards.

`here.u` holds each parameter over its scale, or its logarithm, and a `Trial` is one evaluation of
the loss with its gradient (`search_space.py`).
"""

import numpy as np

from .search_space import Objective, Trial

_SHRUNK = 0.01  # Below this share of its scale, a parameter is not resolved to 100 `tol`.
_GROWTH = 1e3  # of the distance, from one trial to the next
_BESIDE_ZERO = 1e-60  # less than any coupling, while its fifth power is still a float
_BISECTIONS = 12  # These narrow a factor of `_GROWTH` to 0.2%.
_ROUNDING = 1e-12  # A loss that falls by less than this share of itself has not fallen.


def has_shrunk(objective: Objective, here: Trial) -> np.ndarray:
    """Which parameters have become far smaller than their scale, without being zero."""
    return ~objective.space.is_log & (here.u != 0) & (np.abs(here.u) < _SHRUNK)


def at_zero(objective: Objective, here: Trial) -> Trial | None:
    """The point with zero for each parameter that has shrunk, if the loss is no higher there.

    A parameter whose answer is zero shrinks for ever, so no finer scale would settle it.
    """
    shrunk = has_shrunk(objective, here) & (objective.space.low <= 0) & (objective.space.high >= 0)
    trial = objective.at(np.where(shrunk, 0.0, here.u)) if shrunk.any() else None
    return trial if trial is not None and trial.loss <= here.loss else None


def lower_point(objective: Objective, here: Trial, tol: float) -> Trial | None:
    """A point of lower loss along the axis of one parameter. A minimum has none."""
    space = objective.space
    for axis, slope in enumerate(here.gradient):
        is_zero = here.u[axis] == 0 and not space.is_log[axis]
        first = _BESIDE_ZERO / space.scale[axis] if is_zero else np.sqrt(tol)
        # Where the slope vanishes, this may be a maximum, so both sides are tried.
        for sign in (-np.sign(slope),) if slope else (1.0, -1.0):
            if (found := _downhill(objective, here, axis, sign * first)) is not None:
                return found
    return None


def _downhill(objective: Objective, here: Trial, axis: int, first: float) -> Trial | None:
    """A lower point on one side of `here`, at the distance `first` or beyond it."""
    space, best = objective.space, here
    rounding = _ROUNDING * abs(here.loss)
    room = (space.high if first > 0 else space.low)[axis] - here.u[axis]

    def still_falls(distance: float) -> bool:
        nonlocal best
        u = here.u.copy()
        u[axis] += distance
        if (trial := objective.at(u)) is None or trial.loss > best.loss + rounding:
            return False
        if trial.loss < best.loss - rounding:
            best = trial
        return bool(np.sign(first) * trial.gradient[axis] < 0)

    near, far = 0.0, first
    while abs(near) < abs(room) and still_falls(far):
        near, far = far, float(far) * _GROWTH
    # The last distance may have jumped over the whole valley.
    for _ in range(_BISECTIONS if 0 < abs(near) < abs(room) else 0):
        if best is not here:
            break
        middle = near * np.sqrt(far / near)
        near, far = (middle, far) if still_falls(middle) else (near, middle)
    return None if best is here else best
