"""A model's own origin, axes and scales, so that nothing depends on those it was written in.

The origin is the minimum at high temperature, and the axes are the directions of its masses.
Every symmetry that heat restores keeps that point and maps those axes onto each other. The scales
are the distances from there to the vacua, and the temperatures at which their masses change.

`find_frame` returns these as a `Frame`, with the range of temperature to search. Its `Scales` are
two lengths in field space. The large one is the farthest that a vacuum lies from the origin along
an axis. The small one is the shortest distance that has to be resolved. Steps and tolerances
throughout the search for phases are multiples of them.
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
from .landscape import SEARCHING, Landscape, Point, Points
from .minima import COLDEST, are_images, expand_all

_MOST_DOUBLINGS = 14
_TRIAL_RATIO = 8.0  # of neighbouring temperatures at which the masses are read
_TRIAL_TEMPERATURES = _TRIAL_RATIO ** np.arange(-56, 16)  # over the heaviest mass
_ASIDE = 0.01  # a step of the field, over T
_ROUNDING = 100 * FLAT  # A coordinate this far below the largest may be its rounding.
# A thermal mass squared grows 4 times when T doubles, give or take its constant part.
_THERMAL_GROWTH = (3.0, 5.5)
# T and the fields have one unit, unless their scales differ by more than couplings can explain.
_SAME_UNIT = 100.0
# Minima this close, in units of the small scale, count as one. A sector that light therefore sets
# the small scale, even if `vacua` does not show it.
_UNRESOLVED = 1e-6
_FAR_COLDER = 1e-40  # Fifty decades in all reach from the Planck mass to far below any neutrino's.


class Frame(NamedTuple):
    """Where the model's phases are to be expected, in field space and in temperature."""

    centre: Point
    axes: Float[np.ndarray, "n n"]  # as columns
    sizes: Point  # along each axis
    scales: Scales
    T_zero: float  # the temperature that stands for zero
    T_cold: float  # that, or the model's `T_min`
    T_max: float

    def place(self, offsets: Points, around: Point | None = None) -> Points:
        """The field points at `offsets` from the centre, or from `around`, in units of `sizes`."""
        return (self.centre if around is None else around) + (offsets * self.sizes) @ self.axes.T


class _Masses(NamedTuple):
    """How the masses at the vacua respond to heat."""

    heaviest: float
    are_real: bool
    doubling: Float[np.ndarray, " k"]  # the T at which heat doubles each m², if it ever does
    T_lightest: float  # the least of those for a field that is no Goldstone boson


def _least(sizes: np.ndarray, rounding: float) -> float:
    """The least of some sizes that is more than rounding."""
    values = sizes.ravel().tolist()
    return min((size for size in values if size > rounding), default=max(values))


def _hessians(
    V: Function, vacua: Points, temperatures: list[float], aside: np.ndarray
) -> np.ndarray:
    """The mass matrix at each temperature, for each step `T * aside` from each vacuum."""
    n = vacua.shape[1]
    points = np.empty((len(temperatures), *aside.shape[:-1], n + 1))
    points.T[-1] = temperatures
    points[..., :-1] = vacua + points[..., -1:] * aside
    found = expand_all(V, points.reshape(-1, n + 1))[1][:, :-1, :-1]
    return np.where(np.isfinite(found), found, 0.0).reshape(*points.shape[:-1], n, n)


def _masses_at(V: Function, vacua: Points, T_cold: float, T_max: float | None) -> _Masses:
    """Heat the vacua from `T_cold`, and watch the curvature along each direction of a mass."""
    cold = _hessians(V, vacua, [T_cold], 0 * vacua)[0]
    directions = np.linalg.eigh(cold)[1]
    along = lambda hessians: np.einsum("...vij,vik,vjk->...vk", hessians, directions, directions)
    curvatures = along(cold)  # LAPACK's own eigenvalues would lose a light mass.
    mass = math.sqrt(abs(curvatures).max())
    trials = np.unique(np.clip(mass * _TRIAL_TEMPERATURES, T_cold, T_max or np.inf))
    # In the vacuum a Goldstone's m² is zero, and there any T makes the curvature diverge. So the
    # masses are also read a little aside, along the stiffest direction.
    aside = np.array([0 * vacua, _ASIDE * directions[..., -1]])
    warm = along(_hessians(V, vacua, trials.tolist(), aside))
    before = np.concatenate([warm[:1], warm[:-1]])
    change, size = abs(warm - before), np.maximum(abs(curvatures), abs(before))
    has_doubled = change > size + FLAT * change.max(axis=-1, keepdims=True)
    both = np.where(has_doubled.any(axis=0), trials[has_doubled.argmax(axis=0)], np.inf)
    doubling = both.max(axis=0)
    is_ordinary = doubling <= 1.01 * _TRIAL_RATIO * both.min(axis=0)
    return _Masses(
        heaviest=mass,
        are_real=bool(mass and curvatures.min() > -1e3 * FLAT * mass**2),
        doubling=doubling[np.isfinite(doubling)],
        T_lightest=float(doubling[is_ordinary].min(initial=np.inf)),
    )


def _lightest_sector(V: Function, vacua: Points, masses: _Masses, T_cold: float) -> float:
    """The lowest temperature that a massive field feels, which may lie far below `T_cold`.

    A mass that doubles at once is thermal already. If that holds however cold, it is zero.
    """
    at_once = _TRIAL_RATIO**2
    if masses.doubling.min(initial=np.inf) > at_once * T_cold:
        return masses.T_lightest
    colder = (_masses_at(V, vacuum[None], _FAR_COLDER * T_cold, None) for vacuum in vacua)
    lowest = at_once * max(_FAR_COLDER * T_cold, masses.heaviest * _TRIAL_TEMPERATURES[0])
    return min((own.T_lightest for own in colder if own.T_lightest > lowest), default=np.inf)


def _has_settled(before: Descent, now: Descent, earlier_move: float) -> bool:
    """Whether the minimum `now`, at twice the T of `before`, is at high temperature already.

    That is so if every m² has grown about fourfold, as a thermal mass does. It is also so if no m²
    has fallen, one has doubled, and the minimum is at rest or has more than halved its last move.
    """
    masses = list(zip(before.curvatures.tolist(), now.curvatures.tolist()))
    slack, (least, most) = 1e4 * FLAT * max(new for _, new in masses), _THERMAL_GROWTH
    if all(least * old - slack <= new <= most * old + slack for old, new in masses):
        return True
    move = math.dist(now.x, before.x)
    at_rest = move <= 1e4 * FLAT * math.hypot(*now.x)
    stiffening = all(new >= old - slack for old, new in masses)
    stiffening &= any(new > 2 * old for old, new in masses)
    return stiffening and (at_rest or move < earlier_move / 2)


def _doublings(landscape: Landscape, starts: Points, T: float) -> Iterator[list[Descent]]:
    """The minima below the starts at T, 2T, 4T and on. Two temperatures share each call."""
    for cold in (T * 4**i for i in range(_MOST_DOUBLINGS // 2)):
        found = landscape.settle(((x, T) for T in (cold, 2 * cold) for x in starts), SEARCHING)
        for own in (found[: len(starts)], found[len(starts) :]):
            yield [descent for descent in own if descent.outcome == Outcome.minimum]


def _heat(landscape: Landscape, starts: Points, T: float) -> tuple[float, Descent | None]:
    """Double T until one minimum is left and has settled. Return that T and the minimum."""
    previous, move = None, 0.0
    for minima in _doublings(landscape, starts, T):
        if not minima and previous is not None:
            break
        if previous is not None:
            is_alone = all(are_images(minima[0], other, np) for other in minima[1:])
            if is_alone and _has_settled(previous, minima[0], move):
                return T, minima[0]
            move = math.dist(minima[0].x, previous.x)
        previous, T = (minima[0] if minima else None), 2 * T
    return T / 2, previous


def _axes(V: Function, hot: Descent, T_cold: float, offset: Point) -> Float[np.ndarray, "n n"]:
    """The directions of the masses. The cold ones decide where the hot ones are equal."""
    cold = _hessians(V, hot.x[None], [T_cold], 0 * hot.x[None])[0, 0]
    hot_part, cold_part = (M / (math.hypot(*M.flat) or 1.0) for M in (hot.hessian[:-1, :-1], cold))
    axes = np.linalg.eigh(hot_part + cold_part / math.e)[1]
    return axes * np.where(offset @ axes < 0, -1.0, 1.0)


def find_frame(V: Function, vacua: Points, T_min: float | None, T_max: float | None) -> Frame:
    """The frame of a potential, from rough guesses of its cold minima."""
    # The coordinates only start the search: they bound the distances from above.
    reach = float(abs(vacua).max())
    shortest = _least(np.abs(vacua), _ROUNDING * reach)
    T_cold = T_min or COLDEST * min(shortest or 1.0, T_max or np.inf)
    masses = _masses_at(V, vacua, T_cold, T_max)
    T_thermal = float(masses.doubling.max(initial=0.0)) or T_max or masses.heaviest or reach
    if not (reach or T_max or masses.are_real):
        raise InputError(
            "`vacua` holds only the origin, which is no minimum, so it sets no scale. Add a "
            "point of the size of the expected vev, or give `T_max`."
        )
    length = masses.heaviest or reach or T_thermal
    rough = Landscape(V, Scales(np.float64(reach or length), np.float64(shortest or length) / 100))
    if T_max is None and not len(masses.doubling):  # Heat changes no mass, so any T will do.
        T_max = 2 * max(T_thermal, T_cold)
    if T_max is None:
        hot = _heat(rough, vacua, max(T_thermal, T_cold))[1]
    else:
        found = rough.settle(((phi, T_max) for phi in vacua), SEARCHING)
        hot = next((f for f in found if f.outcome == Outcome.minimum), None)

    centre = np.zeros(vacua.shape[1]) if hot is None else hot.x
    axes = np.eye(len(centre)) if hot is None else _axes(V, hot, T_cold, vacua[0] - centre)
    sizes = abs((vacua - centre) @ axes).max(axis=0)
    if sizes.max() < 1e-3 * min(length, T_thermal):  # Heat does not move the vacuum.
        sizes = np.full_like(sizes, min(length, T_thermal))
    large = float(sizes.max())
    # A short side is a scale of its own only if some mass feels a temperature that low.
    felt = large * masses.doubling.min(initial=T_thermal) / T_thermal
    small = max(_least(sizes, _ROUNDING * max(reach, large)), felt)
    T_lightest = masses.T_lightest if T_min else _lightest_sector(V, vacua, masses, T_cold)
    if (lightest := large * T_lightest / T_thermal) < _UNRESOLVED * small:
        small = lightest
    scales = Scales(large=np.float64(large), small=np.float64(small))

    T_unit = large if 1 / _SAME_UNIT < large / T_thermal < _SAME_UNIT else T_thermal
    T_zero = COLDEST * min(T_unit * min(1.0, 1e4 * small / large), T_max or np.inf)
    T_cold = T_min or T_zero
    if T_max is None:
        T_max = _heat(Landscape(V, scales), np.array([centre, *vacua]), max(T_unit, T_cold))[0]
    return Frame(
        centre=centre,
        axes=axes,
        sizes=np.maximum(sizes, small),
        scales=scales,
        T_zero=T_zero,
        T_cold=T_cold,
        T_max=float(T_max),
    )
