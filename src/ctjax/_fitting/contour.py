"""Follow a level set f(u) = level through a plane of two couplings.

Each step predicts along the tangent, which is perpendicular to ∇f, and corrects by Newton's method.

u is the pair of couplings, scaled so that the bounds form a unit box. A `Trial` is one evaluation
of f with its gradient, and the `Objective` gives None where f fails (`search_space.py`).
"""

import dataclasses
from collections.abc import Iterable, Mapping

import numpy as np

from .._reporting.errors import CtjaxError, InputError, unknown_name
from .._reporting.status import Code, Status
from .search_space import (
    Bounds,
    Loss,
    Objective,
    Space,
    Trial,
    Vector,
    number,
    read_start,
    search_status,
)

_MAX_TURN = 0.35  # radians in one step. A sharper turn may have jumped to another strand.
_SHORTEST_STEP = 1 / 256  # as a share of `step`. It says how closely an end is located.
_MOST_APPROACHES, _MOST_CORRECTIONS = 60, 6  # Newton steps from the start, and from a prediction
_ENDINGS = {
    "bounds": "meets the bounds",
    "closed": "closes",
    "function_failed": "reaches a region where the function fails",
    "stalled": "cannot be continued (look for a kink, a jump or noise, or lower `step`)",
    "max_points": "is cut short (raise `max_points` or `step`)",
}


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Contour:
    """The result of `follow_contour`.

    Attributes:
        points: The two couplings along the curve, as arrays, with higher values of the function on
            the left. A closed curve ends on its first point.
        level: The function's value on the curve.
        ends: Why the curve stops at its first and at its last point: `"bounds"`, `"closed"`,
            `"function_failed"`, `"stalled"` or `"max_points"`.
        evaluations: The calls of the function.
        ok: False if an end is `"stalled"` or `"max_points"`. The points are right either way.
        status: The same, with a message.

    Example:
        >>> box = {"x": (0, 2), "y": (0, 2)}
        >>> f = lambda p: p["x"] * p["y"]
        >>> ctjax.follow_contour(f, {"x": 1, "y": 1}, level=1, bounds=box).ends
        ('bounds', 'bounds')
    """

    points: dict[str, np.ndarray]
    level: float
    ends: tuple[str, str]
    evaluations: int
    ok: bool
    status: Status

    def __repr__(self) -> str:
        spans = ", ".join(f"{n} in [{x.min():.5g}, {x.max():.5g}]" for n, x in self.points.items())
        count = len(next(iter(self.points.values())))
        return (
            f"Contour(level={self.level:g}, {spans})\n"
            f"  {count} points from {self.evaluations} evaluations\n  {self.status}"
        )


def follow_contour(
    function: Loss,
    start: Mapping[str, object],
    *,
    level: float,
    bounds: Bounds,
    log: Iterable[str] = (),
    step: float = 0.05,
    tol: float = 1e-6,
    max_points: int = 500,
) -> Contour:
    """Follow the curve `function(params) == level` both ways, by predictor and corrector.

    It traces the one connected piece that is reached from `start` along the gradient, and raises
    `CtjaxError` if there is none. As in `fit`, the function is differentiated but never jitted, and
    it may fail: the curve ends there.

    Args:
        function: From a dict of parameters to a number.
        start: A point near the curve. Parameters that have no bounds are passed on unchanged.
        level: The value to hold.
        bounds: `(low, high)` for exactly two parameters, which span the plane.
        log: Which of the two are spaced in logarithm.
        step: The longest step, as a fraction of the box. Steps shorten where the curve bends.
        tol: How far a point may lie from the curve, as a fraction of the box.
        max_points: The most points in each direction.

    Example:
        >>> box = {"x": (-2, 2), "y": (-2, 2)}
        >>> f = lambda p: p["x"] ** 2 + p["y"] ** 2
        >>> circle = ctjax.follow_contour(f, {"x": 0.5, "y": 0.0}, level=1, bounds=box)
        >>> circle.ends, np.allclose(np.hypot(*circle.points.values()), 1)
        (('closed', 'closed'), True)
    """
    if not callable(function):
        raise InputError(f"`function` must be a function of a dict, not {function!r}.")
    if not isinstance(bounds, Mapping) or len(bounds) != 2:
        raise InputError(f"`bounds` must give (low, high) for two parameters, not {bounds!r}.")
    if not isinstance(start, Mapping):
        raise InputError(f"`start` must be a dict from names to numbers, not {start!r}.")
    for name in bounds:
        if name not in start:
            raise unknown_name("parameter", name, start)
    level = number("`level`", level)
    step, tol = number("`step`", step, positive=True), number("`tol`", tol, positive=True)
    max_points = int(number("`max_points`", max_points, positive=True))
    if not tol < step <= 1:
        raise InputError(f"`step` is a fraction of the box, above `tol` and at most 1, not {step}.")
    space = Space(read_start({name: start[name] for name in bounds}), bounds, log, unit_box=True)
    objective = Objective(lambda plane: function({**start, **plane}), space)

    walker = _Walker(objective=objective, level=level, step=step, tol=tol)
    first = walker.reach(space.start)
    ahead, last_end = walker.walk(first, 1, max_points)
    behind, first_end = (
        ([], "closed") if last_end == "closed" else walker.walk(first, -1, max_points)
    )
    if first_end == "closed" and behind:
        ahead, last_end = [], "closed"
    ends = (first_end, last_end)
    ok = not {"stalled", "max_points"} & set(ends)
    reason = f"The curve {' and '.join(_ENDINGS[end] for end in dict.fromkeys(ends))}."
    if "function_failed" in ends:
        reason += f" There, {objective.cause}."
    return Contour(
        points=space.columns([*behind[::-1], first, *ahead]),
        level=level,
        ends=ends,
        evaluations=objective.evaluations,
        ok=ok,
        status=search_status(Code.ok if ok else Code.not_converged, reason),
    )


def _tangent(trial: Trial) -> Vector:
    """The unit vector along the curve that has higher values on its left."""
    x, y = trial.derivative / np.hypot(*trial.derivative)
    return np.array([y, -x])


@dataclasses.dataclass
class _Walker:
    """Steps onto and along the curve, in the unit box."""

    objective: Objective
    level: float
    step: float
    tol: float

    def _correction(self, trial: Trial, held: np.ndarray | bool = False) -> Vector:
        """Newton's shortest step to the curve, sliding along any bound in its way. NaN if none."""
        space, miss = self.objective.space, self.level - float(trial.value)
        uphill = miss * trial.derivative
        held = held | (trial.u <= space.low) & (uphill < 0) | (trial.u >= space.high) & (uphill > 0)
        slope = np.where(held, 0.0, trial.derivative)
        size = np.hypot(*slope)
        return (miss / size) * (slope / size) if size else np.full(2, np.nan)

    def _is_on_curve(self, trial: Trial) -> bool:
        return abs(float(trial.value) - self.level) < self.tol * np.hypot(*trial.derivative)

    def reach(self, u: Vector) -> Trial:
        """The first point of the curve, by damped Newton steps from u."""
        objective = self.objective
        here = objective(u)
        if here is None:
            status = search_status(
                Code.not_finite, f"The function fails at the start: {objective.cause}."
            )
            raise CtjaxError(status.message, status) from objective.error
        if here.value.ndim:
            raise InputError(f"`function` must return one number, not shape {here.value.shape}.")
        reach = 0.25
        for _ in range(_MOST_APPROACHES):
            if self._is_on_curve(here):
                return here
            move = self._correction(here)
            length = np.hypot(*move)
            if not np.isfinite(length) or reach < self.tol:
                break
            trial = objective(here.u + move * min(1.0, reach / length))
            if trial is not None and abs(trial.loss - self.level) < abs(here.loss - self.level):
                here = trial
            else:
                reach = min(reach, length) / 3
        where = ", ".join(f"{n}={x:.6g}" for n, x in zip(objective.space.names, here.params))
        status = search_status(
            Code.not_converged,
            f"Found no smooth curve at the level {self.level:g}: the nearest value is "
            f"{here.loss:.6g}, at {where}. Try another start or wider bounds.",
        )
        raise CtjaxError(status.message, status)

    def _correct(self, u: Vector, length: float) -> Trial | None:
        """The point of the curve beside a predicted one, or None if it is not close."""
        space = self.objective.space
        u = predicted = space.clip(u)
        on_bound = (u <= space.low) | (u >= space.high)
        for _ in range(_MOST_CORRECTIONS):
            trial = self.objective(u)
            if trial is None or self._is_on_curve(trial):
                return trial
            u = trial.u + self._correction(trial, on_bound & ~on_bound.all())
            if not np.hypot(*(u - predicted)) <= 0.3 * length:
                break
        return None

    def walk(self, first: Trial, sign: int, max_points: int) -> tuple[list[Trial], str]:
        """The points to one side of `first`, and why they end."""
        objective, space = self.objective, self.objective.space
        here, length, bend = first, self.step, np.zeros(2)
        points: list[Trial] = []
        while len(points) < max_points:
            tangent = sign * _tangent(here)
            gap = first.u - here.u
            distance = np.hypot(*gap)
            if len(points) > 2 and distance <= length:
                aligned = _tangent(here) @ _tangent(first) > np.cos(2 * _MAX_TURN)
                # On one smooth arc the chord bisects the tangents; to a nearby strand it does not.
                mean = tangent + sign * _tangent(first)
                aside = abs(gap[0] * mean[1] - gap[1] * mean[0]) / 2
                if aligned and gap @ tangent > -self.tol and aside < 0.05 * distance + 4 * self.tol:
                    return [*points, first], "closed"

            wall = np.where(tangent > 0, space.high, space.low)
            moving = np.abs(tangent) > 1e-12
            room = np.min((wall - here.u)[moving] / tangent[moving])
            if room <= self.tol:
                return points, "bounds"
            move = room * tangent if room <= length else length * tangent + bend * length**2 / 2
            failures = objective.failures
            trial = self._correct(here.u + move, length)
            if trial is not None and trial.derivative.any():
                turn, chord = sign * _tangent(trial) - tangent, trial.u - here.u
                if np.hypot(*turn) <= _MAX_TURN and chord @ tangent > 0:
                    points.append(trial)
                    here, bend = trial, turn / np.hypot(*chord)
                    if np.hypot(*turn) < _MAX_TURN / 2:
                        length = min(self.step, 1.5 * length)
                    continue
            length = min(length, room) / 2
            if length < _SHORTEST_STEP * self.step:
                return points, "function_failed" if objective.failures > failures else "stalled"
        return points, "max_points"
