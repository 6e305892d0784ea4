"""A model's own origin, axes and scales, so that nothing depends on those it was written in.

The origin is the minimum at high temperature, and the axes are the directions of its masses.
Every symmetry that heat restores keeps that point and maps those axes onto each other.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._compilation.function import Function
from .._numerics.linalg import FLAT
from .._numerics.minimise import Descent, Outcome, Scales
from .._reporting.errors import InputError
from .landscape import SEARCHING, Landscape, Point
from .minima import COLDEST, are_images, expand_all

_MOST_DOUBLINGS = 14
_TRIAL_TEMPERATURES = 8.0 ** np.arange(-16, 16)  # over the heaviest mass
_ASIDE = 0.01  # a step of the field, over T
# A thermal mass squared grows 4 times when T doubles, give or take its constant part.
_THERMAL_GROWTH = (3.0, 5.5)
# T and the fields have one unit, unless their scales differ by more than couplings can explain.
_SAME_UNIT = 100.0


class Frame(NamedTuple):
    """Where the model's phases are to be expected, in field space and in temperature."""

    centre: Point
    axes: Float[np.ndarray, "n n"]  # as columns
    sizes: Point  # along each axis
    scales: Scales
    T_zero: float  # the temperature that stands for zero
    T_cold: float  # that, or the model's `T_min`
    T_max: float

    def place(self, offsets: Float[np.ndarray, "k n"], around: Point | None = None) -> np.ndarray:
        """The points that lie so many sizes along the axes."""
        return (self.centre if around is None else around) + (offsets * self.sizes) @ self.axes.T


def _least(sizes: np.ndarray, rounding: float) -> float:
    values = sizes.ravel().tolist()
    return min((size for size in values if size > rounding), default=max(values))


def _thermal_scales(
    V: Function, vacua: np.ndarray, T_cold: float, T_max: float | None
) -> tuple[float, bool, np.ndarray]:
    """The heaviest mass at the vacua, whether all are real, and the T at which each doubles."""
    n = vacua.shape[1]

    def hessians(temperatures: list[float], aside: np.ndarray) -> np.ndarray:
        """At each temperature, for each step aside from each vacuum."""
        points = np.empty((len(temperatures), *aside.shape[:-1], n + 1))
        points.T[-1] = temperatures
        points[..., :-1] = vacua + points[..., -1:] * aside
        found = expand_all(V, points.reshape(-1, n + 1))[1][:, :-1, :-1]
        return np.where(np.isfinite(found), found, 0.0).reshape(*points.shape[:-1], n, n)

    curvatures, directions = np.linalg.eigh(hessians([T_cold], 0 * vacua)[0])
    mass = math.sqrt(abs(curvatures).max())
    clipped = np.minimum(np.maximum(mass * _TRIAL_TEMPERATURES, T_cold), T_max or np.inf)
    trials = sorted(set(clipped.tolist()))
    # In the vacuum a Goldstone's m² is zero, and there any T makes the curvature diverge.
    aside = np.array([0 * vacua, _ASIDE * directions[..., -1]])
    warm = np.einsum("tavij,vik,vjk->tavk", hessians(trials, aside), directions, directions)
    before = np.concatenate([warm[:1], warm[:-1]])
    change, size = abs(warm - before), np.maximum(abs(curvatures), abs(before))
    changed = change > size + FLAT * change.max(axis=-1, keepdims=True)
    doubled = np.where(changed.any(axis=0), np.array(trials)[changed.argmax(axis=0)], np.inf)
    doubled = doubled.max(axis=0)
    is_stable = bool(mass and curvatures.min() > -1e3 * FLAT * mass**2)
    return mass, is_stable, doubled[np.isfinite(doubled)]


def _has_settled(before: Descent, now: Descent, earlier_move: float) -> bool:
    """Whether doubling T changed nothing in kind, so that more heat will not either."""
    masses = list(zip(before.curvatures.tolist(), now.curvatures.tolist()))
    slack, (least, most) = 1e4 * FLAT * max(new for _, new in masses), _THERMAL_GROWTH
    if all(least * old - slack <= new <= most * old + slack for old, new in masses):
        return True
    move = math.dist(now.x, before.x)
    at_rest = move <= 1e4 * FLAT * math.hypot(*now.x)
    stiffening = all(new >= old - slack for old, new in masses)
    stiffening &= any(new > 2 * old for old, new in masses)
    return stiffening and (at_rest or move < earlier_move / 2)


def _doublings(landscape: Landscape, starts: np.ndarray, T: float) -> Iterator[list[Descent]]:
    """The minima below the starts at T, 2T, 4T and on. Two temperatures share each call."""
    for cold in (T * 4**i for i in range(_MOST_DOUBLINGS // 2)):
        found = landscape.settle(((x, T) for T in (cold, 2 * cold) for x in starts), SEARCHING)
        for own in (found[: len(starts)], found[len(starts) :]):
            yield [descent for descent in own if descent.outcome == Outcome.minimum]


def _heat(landscape: Landscape, starts: np.ndarray, T: float) -> tuple[float, Descent | None]:
    """Double T until one minimum is left, and has settled. Returns both."""
    previous, move = None, 0.0
    for minima in _doublings(landscape, starts, T):
        if not minima and previous is not None:
            break
        if previous is not None:
            if all(are_images(minima[0], m, np) for m in minima[1:]):
                if _has_settled(previous, minima[0], move):
                    return T, minima[0]
            move = math.dist(minima[0].x, previous.x)
        previous, T = (minima[0] if minima else None), 2 * T
    return T / 2, previous


def _axes(V: Function, hot: Descent, T_cold: float, offset: Point) -> np.ndarray:
    """The directions of the masses. The cold ones decide where the hot ones are equal."""
    cold = expand_all(V, np.array([[*hot.x, T_cold]]))[1][0, :-1, :-1]
    masses = (hot.hessian[:-1, :-1], np.where(np.isfinite(cold), cold, 0.0))
    both = [M / (math.hypot(*M.flat) or 1.0) for M in masses]
    axes = np.linalg.eigh(both[0] + both[1] / math.e)[1]
    return axes * np.where(offset @ axes < 0, -1.0, 1.0)


def find_frame(V: Function, vacua: np.ndarray, T_min: float | None, T_max: float | None) -> Frame:
    """The frame of a potential, from rough guesses of its cold minima."""
    # The coordinates only start the search: they bound the distances from above.
    reach = float(abs(vacua).max())
    shortest = _least(np.abs(vacua), 100 * FLAT * reach)
    T_cold = T_min or COLDEST * min(shortest or 1.0, T_max or np.inf)
    mass, is_stable, thermal = _thermal_scales(V, vacua, T_cold, T_max)
    T_thermal = float(thermal.max()) if len(thermal) else T_max or mass or reach
    if not (reach or T_max or is_stable):
        raise InputError(
            "`vacua` holds only the origin, which is no minimum, so it sets no scale. Add a "
            "point of the size of the expected vev, or give `T_max`."
        )
    fallback = mass or reach or T_thermal
    rough = Landscape(
        V, Scales(np.float64(reach or fallback), np.float64(shortest or fallback) / 100)
    )
    if T_max is None and not len(thermal):  # Heat changes no mass, so any temperature will do.
        T_max = 2 * max(T_thermal, T_cold)
    if T_max is None:
        hot = _heat(rough, vacua, max(T_thermal, T_cold))[1]
    else:
        found = rough.settle(((phi, T_max) for phi in vacua), SEARCHING)
        hot = next((f for f in found if f.outcome == Outcome.minimum), None)

    centre = np.zeros(vacua.shape[1]) if hot is None else hot.x
    axes = np.eye(len(centre)) if hot is None else _axes(V, hot, T_cold, vacua[0] - centre)
    sizes = abs((vacua - centre) @ axes).max(axis=0)
    if sizes.max() < 1e-3 * min(fallback, T_thermal):  # Heat does not move the vacuum.
        sizes = np.full_like(sizes, min(fallback, T_thermal))
    large = float(sizes.max())
    # A short side is a scale of its own only if some mass feels a temperature that low.
    felt = large * thermal.min(initial=T_thermal) / T_thermal
    small = max(_least(sizes, 100 * FLAT * max(reach, large)), felt)
    scales = Scales(np.float64(large), np.float64(small))

    T_unit = large if 1 / _SAME_UNIT < large / T_thermal < _SAME_UNIT else T_thermal
    T_zero = COLDEST * min(T_unit * min(1.0, 1e4 * small / large), T_max or np.inf)
    T_cold = T_min or T_zero
    if T_max is None:
        T_max = _heat(Landscape(V, scales), np.array([centre, *vacua]), max(T_unit, T_cold))[0]
    return Frame(centre, axes, np.maximum(sizes, small), scales, T_zero, T_cold, float(T_max))
