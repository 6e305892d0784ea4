"""Build a `Pair` of phases from a survey, which has found and followed every minimum already.

The survey (`_phases/survey.py`) lists a `Branch` for each minimum, with its table of φ against T as
a track. A step is where one branch continues as another (`steps.py`), and the branches that steps
join form a chain. A window is a range of T in which one branch lies below another
(`_phases/windows.py`). `channel_through` starts from one window, extends both phases into chains,
and joins the windows that touch into one range of decay.

`side` is 0 for the cold end of a track and 1 for the hot end.
"""

import dataclasses
import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from .._phases.branch import Branch, mirrored
from .._phases.continuation import Trace, Track
from .._phases.images import image_through
from .._phases.landscape import CREEPING, guess_at
from .._phases.phase_ends import End
from .._phases.survey import Survey
from .._phases.windows import Window
from .pair import Ground, Pair, vacuum_energy
from .steps import COLD, HOT, MOST_STEPS, SLIGHT, Steps, next_end, no_steps, splice, with_step

# Windows on the two sides of a step are this close in ln T. A trace stops within 3e-6 of a
# second-order point, and both phases may have a step at once.
_TOUCHING = 1e-4
_SAME_PLACE = 1e-5  # of the small scale: far above rounding, and far below any vev


@dataclasses.dataclass
class Chain:
    """The branches that make up one phase, and their spliced track."""

    branches: list[Branch]
    track: Track
    outermost: list[Trace]  # the traces at the cold and at the hot end


class Channel(NamedTuple):
    """One way to decay, followed through the steps of both phases."""

    pair: Pair
    opening: Window  # its hottest window, which holds T_crit if there is one
    false_branches: list[Branch]


def pair_in(survey: Survey, false: Track, true: Track, steps: Steps, window: Window) -> Pair:
    """Two tracks of a survey, across one window."""
    crossing, T_ground = window.crossing, np.float64(survey.T_cold)
    phi, energy = np.zeros(survey.n), np.nan
    if survey.ground is not None:
        deepest = survey.ground[1]
        phi, energy = deepest.x, vacuum_energy(deepest.value, deepest.gradient[-1], T_ground)
    # The survey stops at `T_ground`. That is the model's `T_min`, or without one `T_zero`, the tiny
    # temperature that stands for zero.
    T_zero = np.float64(survey.frame.T_zero)
    return Pair(
        false=false,
        true=true,
        steps=steps,
        T_hot=np.float64(window.hot),
        T_cold=np.float64(window.cold),
        T_crit=np.float64(np.nan if crossing is None else crossing.T),
        at_crit=np.zeros((2, survey.n)) if crossing is None else crossing.minima,
        ground=Ground(phi=phi, energy=np.float64(energy), T=T_ground, T_zero=T_zero),
        scales=survey.scales,
        is_found=np.True_,
    )


def _coexistence(traced: Trace, side: int, branch: Branch) -> float:
    """The range of ln T over which `branch` reaches back past the end of `traced`."""
    return abs(math.log(traced.track.T[-side] / (branch.hot, branch.cold)[side]))


def _onward(
    survey: Survey, traced: Trace, side: int, taken: Sequence[Branch]
) -> tuple[Branch, Trace] | None:
    """The branch that continues a trace through a step, unless it is `taken`, and its image."""
    if traced.ends[side] not in (End.spinodal, End.second_order):
        return None
    T = float(traced.T_beyond[side])
    candidates = [
        branch
        for branch in survey.branches
        if branch not in taken and branch.holds(T) and _coexistence(traced, side, branch) < SLIGHT
    ]
    if not candidates:
        return None
    (landing,) = survey.landscape.settle([(traced.beyond[side], T)], CREEPING)
    branch = survey.identify(landing, T)
    if branch is None or branch not in candidates:
        return None
    return branch, image_through(survey, branch, landing.x, T)


def _leaning_towards(survey: Survey, onward: Trace, own: Track, other: Track, side: int) -> Trace:
    """Of the images of `onward` that continue `own`, the one nearest to the other phase.

    A field may condense with either sign. The bubble of least action does not change that sign.
    """
    group, end, T = survey.group, own.phi[-side], own.T[-side]
    keeps_end = np.linalg.norm(group.orbit(end) - end, axis=1) <= _SAME_PLACE * survey.scales.small
    # The other phase may give that field a sign only later, so its far end counts too.
    target = (guess_at(other, T) + other.phi[-side]) / 2
    distances = np.linalg.norm(group.orbit(onward.track.phi[-side]) - target, axis=1)
    nearest = np.argmin(np.where(keeps_end, distances, np.inf))
    return mirrored(onward, group.centre, group.matrices[nearest])


def _follow_steps(survey: Survey, chains: Sequence[Chain]) -> Steps:
    """Extend both chains through their steps, until they end or would merge."""
    steps, is_open = no_steps(), np.ones((2, 2), bool)
    while is_open.any():
        ranges = np.array([(chain.track.T[0], chain.track.T[-1]) for chain in chains])
        phase, side = map(int, next_end(ranges, is_open, np))
        own, other = chains[phase], chains[1 - phase]
        found = _onward(survey, own.outermost[side], side, own.branches + other.branches)
        if found is None or len(own.branches) > MOST_STEPS:
            is_open[phase, side] = False
            continue
        branch, onward = found
        coexistence = _coexistence(own.outermost[side], side, branch)
        steps = with_step(steps, phase, ranges[phase, side], coexistence, np)
        own.outermost[side] = _leaning_towards(survey, onward, own.track, other.track, side)
        own.track = splice(own.track, own.outermost[side].track, side, np)
        own.branches.append(branch)
    return steps


def _outermost(window: Window, others: Sequence[Window], side: int) -> Window:
    """The last of the windows that follow on from `window`, on one side, without a break."""
    while side == COLD or window.crossing is None:
        if side == HOT:
            onward = [w for w in others if w.cold / (1 + _TOUCHING) <= window.hot < w.hot]
        else:
            onward = [w for w in others if w.cold < window.cold <= w.hot * (1 + _TOUCHING)]
        if not onward:
            break
        window = max(onward, key=lambda w: w.hot if side == HOT else -w.cold)
    return window


def channel_through(
    survey: Survey,
    false: tuple[Branch, Trace],
    true: tuple[Branch, Trace],
    window: Window,
    windows_of: Callable[[Branch, Branch], list[Window]],
) -> Channel:
    """The whole channel of which one window between the images of two branches is a part."""
    chains = [
        Chain(branches=[branch], track=image.track, outermost=[image, image])
        for branch, image in (false, true)
    ]
    steps = _follow_steps(survey, chains)
    combinations = list(itertools.product(chains[0].branches, chains[1].branches))
    others = [w for branches in combinations[1:] for w in windows_of(*branches)]
    opening = _outermost(window, others, HOT)
    whole = opening._replace(cold=_outermost(window, others, COLD).cold)
    pair = pair_in(survey, chains[0].track, chains[1].track, steps, whole)
    return Channel(pair=pair, opening=opening, false_branches=chains[0].branches)
