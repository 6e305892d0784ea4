"""Pairs of phases: from a survey, or from what a user hands back."""

from typing import Any

import numpy as np

from .._numerics.implicit import frozen
from .._phases.continuation import Track
from .._phases.critical import overlap
from .._phases.images import images
from .._phases.landscape import guess_at
from .._phases.phase import Phase, branch_of, survey_of
from .._phases.survey import Survey
from .._phases.windows import Window
from .._reporting.errors import CtjaxError, InputError
from .._reporting.status import Code, code_of, status_of
from .decay import Pair, vacuum_energy
from .transition import Stalled, Transition


def surveyed_pair(survey: Survey, false: Track, true: Track, window: Window, T_hot: float) -> Pair:
    """Two tracks of a survey, from `T_hot` to the cold end of `window`."""
    crossing, T_ground = window.crossing, np.float64(survey.T_cold)
    at_crit = np.zeros((2, survey.n)) if crossing is None else crossing.minima
    T_crit = np.nan if crossing is None else crossing.T
    ground, energy = np.zeros(survey.n), np.nan
    if survey.ground is not None:
        deepest = survey.ground[1]
        ground, energy = deepest.x, vacuum_energy(deepest.value, deepest.gradient[-1], T_ground)
    return Pair(
        false, true, np.float64(T_hot), np.float64(window.cold), np.float64(T_crit), at_crit,
        ground, np.float64(energy), T_ground, np.float64(survey.frame.T_zero), survey.scales,
    )  # fmt: skip


def pair_between(false: Phase, true: Phase) -> Pair:
    """Two phases, with the image of the second that is nearest to the first."""
    survey, track, target = survey_of(false), branch_of(false).track, branch_of(true)
    cold, hot = map(float, overlap(track, target.track, np))
    middle = (cold + hot) / 2
    image = images(survey, target, guess_at(track, middle), middle)[0]
    return surveyed_pair(survey, track, image.track, Window(hot, cold, None), hot)


def places_of(pair: Pair) -> Any:
    """A point that gives the number and the size of a pair's fields."""
    return pair.scales.small * np.ones((1, len(pair.ground)))


def has_bubbles(transition: Transition | Stalled) -> bool:
    """Whether a transition comes with two phases to tunnel between."""
    return transition._pair is not None


def pair_of(transition: Transition | Stalled, caller: str) -> Pair:
    """The two phases of a first-order transition."""
    if not isinstance(transition, Transition | Stalled):
        raise InputError(
            f"`{caller}` takes a `Transition` or a `Stalled`, not {type(transition).__name__}."
        )
    return _checked(transition._pair, caller)


def _checked(pair: Pair | None, caller: str) -> Pair:
    if pair is None:
        status = status_of(Code.not_first_order)
        raise CtjaxError(f"`{caller}` failed ({status.name}). {status.message}", status)
    if np.ndim(pair.T_hot):
        raise InputError(f"`{caller}` takes one transition. For a batch, call it inside `vmap`.")
    return frozen(pair)


def pair_and_moment(source: Any, caller: str) -> tuple[Pair, Any, Any]:
    """The two phases of a transition or of its percolation, its temperature, and its code."""
    if isinstance(source, Stalled):
        return pair_of(source, caller), source.T_of_least, np.int32(Code.ok)
    if not hasattr(source, "T_perc"):
        return pair_of(source, caller), source.T_nuc, code_of(source.status)
    return _checked(source._pair, caller), source.T_perc, code_of(source.status)
