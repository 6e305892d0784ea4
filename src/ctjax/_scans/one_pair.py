"""Find one pair of phases at a point for which the user's guess may be too poor.

The guess holds at the default couplings. From there the couplings move along a straight line to the
point, and each solved transition is the guess for the next. No other point of the scan plays a
part, so a row does not depend on its neighbours.
"""

from collections.abc import Callable
from typing import TypedDict

import numpy as np

from .._nucleation.transition import WITHOUT_NUCLEATION, Transition
from .points import Params, Point

# A point is given up after so many steps, or once a step is so small a share of the line.
_MOST_STEPS, _SHORTEST_STEP = 32, 1 / 64


class Guess(TypedDict):
    """The arguments of `find_nucleation` that choose a pair of phases."""

    false_vacuum: list[float]
    true_vacuum: list[float]
    T_guess: float


def has_answer(transition: Transition) -> bool:
    """Whether the pair was found, be it that nothing nucleates."""
    return transition.status.name in ("ok", "heavy_field", *WITHOUT_NUCLEATION)


def reach(
    solve: Callable[[Point, Guess], Transition], defaults: Params, point: Point, guess: Guess
) -> tuple[Transition, Guess]:
    """The transition at `point`, and the guess that has led to it."""
    found, reached, step, has_moved = solve(point, guess), 0.0, 0.5, False
    for _ in range(_MOST_STEPS):
        if has_answer(found) or step < _SHORTEST_STEP:
            break
        if (share := reached + step) >= 1:
            found, step, has_moved = solve(point, guess), step / 2, False
            continue
        between = solve(
            {n: defaults[n] + share * (x - defaults[n]) for n, x in point.items()}, guess
        )
        if not between.ok:
            step /= 2
            continue
        reached, has_moved = share, True
        guess = Guess(
            false_vacuum=np.asarray(between.false_vacuum).tolist(),
            true_vacuum=np.asarray(between.true_vacuum).tolist(),
            T_guess=float(between.T_nuc),
        )
    # Where nucleation ends on the way, the last guess may still find the phases of a trapped point.
    return (solve(point, guess) if has_moved else found), guess
