"""Check a history by means that share nothing with the tracer.

A ball is let roll in the potential, by an integrator of its own in NumPy. Put into the universe's
phase just above a transition, it must stay. Put just below the end of a phase, it must arrive
where the story says.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._numerics.linalg import EPS, eigenvalue_rounding
from .._numerics.minimise import Outcome
from .._phases.branch import Branch
from .._phases.continuation import Trace
from .._phases.landscape import CREEPING, Point, guess_at
from .._phases.minima import expand_all
from .._phases.phase_ends import End
from .._phases.survey import Survey
from .._reporting.errors import failure
from .._reporting.results import show
from .._reporting.status import Code

_MOST_STEPS = 60
_ASIDE = 1e-3  # how far in ln T a check keeps from a transition, if its neighbours leave room
_STRIDE = 0.15  # the longest step, over the distance between the phases


class MissedPhase(Exception):
    """A minimum turned up that the survey had not found. It is there now: start again."""


class Stay(NamedTuple):
    """The time that the universe spends in one phase."""

    branch: Branch
    image: Trace
    hot: float
    cold: float
    rolls_out: bool  # whether it stays until the phase ends


class _Claim(NamedTuple):
    start: Point
    T: float
    stride: float
    ends_in: Branch


def _roll(survey: Survey, claims: Sequence[_Claim]) -> Float[np.ndarray, "k n"]:
    """Follow dφ/dt = −∇V by implicit Euler steps, which lengthen as the force dies down."""
    phi, T, stride = (np.array([claim[i] for claim in claims]) for i in range(3))
    for _ in range(_MOST_STEPS):
        points = np.column_stack([phi, T])
        gradients, hessians = map(np.nan_to_num, expand_all(survey.V, points))
        curvatures, axes = np.linalg.eigh(hessians[:, :-1, :-1])
        force = -np.einsum("ki,kij->kj", gradients[:, :-1], axes)
        noise = np.einsum("kil,kl,kij->kj", abs(hessians[:, :-1]), abs(points), abs(axes))
        force[abs(force) < 200 * EPS * noise] = 0.0
        drag = np.linalg.norm(force, axis=1) / stride - np.minimum(curvatures[:, 0], 0.0)
        stiffness = curvatures + drag[:, None] + eigenvalue_rounding(hessians[:, :-1, :-1], axes)
        step = np.einsum("kij,kj->ki", axes, force / stiffness)
        phi = phi + step
        if np.all(np.linalg.norm(step, axis=1) < 1e-2 * stride):
            break
    return phi


def _claims(survey: Survey, stays: Sequence[Stay]) -> Iterator[_Claim]:
    for stay, after in zip(stays, [*stays[1:], None]):
        hot, cold = min(stay.hot, stay.branch.hot), max(stay.cold, stay.branch.cold)
        for T in {min(cold * (1 + _ASIDE), (cold + hot) / 2), (cold + hot) / 2}:
            yield _Claim(guess_at(stay.image.track, T), T, 1e-2 * survey.scales.small, stay.branch)
        if after is not None and stay.rolls_out:
            end = min(cold, after.branch.hot)
            T = max(end * (1 - _ASIDE), (end + max(after.cold, after.branch.cold)) / 2)
            old, new = stay.image.track.phi[0], guess_at(after.image.track, T)
            # Exactly on a maximum the ball would stay, and beside a fold it would crawl.
            stride = _STRIDE * float(np.linalg.norm(new - old)) + CREEPING * survey.scales.small
            yield _Claim(old + _STRIDE * (new - old), T, stride, after.branch)


def _check_lost_phases(survey: Survey, stays: Sequence[Stay]) -> None:
    """A phase that was lost while it lay below the universe might have been the way out."""
    for branch in survey.branches:
        for side in (side for side in (0, 1) if branch.end(side) == End.lost):
            T, phi = float(branch.track.T[-side]), branch.track.phi[-side]
            for stay in (s for s in stays if s.cold <= T <= s.hot and s.branch is not branch):
                if survey.landscape.is_above(guess_at(stay.image.track, T), phi, T):
                    raise failure(Code.phase_lost, f"A deeper phase was lost at T = {T:.6g}.")


def check_history(survey: Survey, stays: Sequence[Stay]) -> None:
    """Raise unless the story holds."""
    _check_lost_phases(survey, stays)
    claims = list(_claims(survey, stays))
    ends = zip(_roll(survey, claims), (claim.T for claim in claims))
    for claim, found in zip(claims, survey.landscape.settle(ends, CREEPING)):
        is_minimum = found.outcome == Outcome.minimum
        reached = survey.identify(found, claim.T) if is_minimum else None
        if is_minimum and reached is None:
            if survey.discover(found, claim.T):
                raise MissedPhase
        elif reached is not claim.ends_in:
            context = f"At T = {claim.T:.6g}, from {show(claim.start)} it rolls to {show(found.x)}."
            raise failure(Code.inconsistent, context)
