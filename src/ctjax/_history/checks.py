"""Check a history by means that share nothing with the tracer.

A ball is let roll in the potential, by an integrator of its own. Put into the universe's
phase just above a transition, it must stay. Put just below the end of a phase, it must arrive
where the story says.

The tracer is the code that follows each minimum in T (`_phases/continuation.py`). The story is a
list of `Stay`s, one for each phase that the universe passes through. A ball that ends in another
known phase is the failure `inconsistent`. One that ends in a new minimum raises `MissedPhase`.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._arrays import Array, Flag, Integer, Scalar
from .._compilation.function import Function
from .._compilation.kernels import kernel
from .._numerics.linalg import EPS, eigenvalue_rounding, eigh, matvec, norm
from .._numerics.minimise import Descent, Outcome
from .._phases.branch import Branch
from .._phases.continuation import Trace
from .._phases.landscape import CREEPING, Point, guess_at
from .._phases.minima import expand, in_blocks
from .._phases.phase_ends import End
from .._phases.survey import Survey
from .._reporting.errors import failure
from .._reporting.results import show
from .._reporting.status import Code

_MOST_STEPS, _BALLS_AT_ONCE = 60, 8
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
    """That a ball, put at `start` at temperature `T`, rolls into the phase `ends_in`."""

    start: Point
    T: float
    stride: float
    ends_in: Branch
    stays: bool  # whether it starts in that phase


@kernel
def _roll_all(V: Function, balls: Float[Array, "k n+2"]) -> Float[Array, "k n"]:
    """Follow dφ/dt = −∇V from rows (φ, T, stride).

    Each step is implicit Euler's, δφ = −(M + drag)⁻¹ ∇V. The drag keeps it below the stride, and
    dies down with the force.
    """
    T, stride = balls[:, -2], balls[:, -1]

    def move(phi: Array, T: Scalar, stride: Scalar) -> Array:
        gradient, hessian = map(jnp.nan_to_num, expand(V, phi, T)[1:])
        curvatures, axes = eigh(hessian[:-1, :-1])
        force = -matvec(axes.T, gradient[:-1])
        noise = matvec(abs(axes.T), matvec(abs(hessian[:-1]), abs(jnp.append(phi, T))))
        force = jnp.where(abs(force) < 200 * EPS * noise, 0.0, force)
        drag = norm(force) / stride - jnp.minimum(jnp.min(curvatures), 0.0)
        stiffness = curvatures + drag + eigenvalue_rounding(hessian[:-1, :-1], axes)
        return matvec(axes, force / stiffness)

    def step(carry: tuple[Array, Integer, Flag]) -> tuple[Array, Integer, Flag]:
        moves = jax.vmap(move)(carry[0], T, stride)
        return carry[0] + moves, carry[1] + 1, jnp.all(norm(moves) < 1e-2 * stride)

    goes_on = lambda carry: (carry[1] < _MOST_STEPS) & ~carry[2]
    return jax.lax.while_loop(goes_on, step, (balls[:, :-2], 0, False))[0]


def _roll(survey: Survey, claims: Sequence[_Claim]) -> Float[np.ndarray, "k n"]:
    """The point at which the ball of each claim stops."""
    rows = np.array([(*claim.start, claim.T, claim.stride) for claim in claims])
    blocks = in_blocks(rows, _BALLS_AT_ONCE)
    return np.concatenate([_roll_all(survey.V, block) for block in blocks])[: len(rows)]


def _claims(survey: Survey, stays: Sequence[Stay]) -> Iterator[_Claim]:
    """The tests of a story: up to two within each stay, and one past each end that it rolls out
    of.
    """
    for stay, after in zip(stays, [*stays[1:], None]):
        hot, cold = min(stay.hot, stay.branch.hot), max(stay.cold, stay.branch.cold)
        for T in {min(cold * (1 + _ASIDE), (cold + hot) / 2), (cold + hot) / 2}:
            yield _Claim(
                start=guess_at(stay.image.track, T),
                T=T,
                stride=1e-2 * survey.scales.small,
                ends_in=stay.branch,
                stays=True,
            )
        if after is not None and stay.rolls_out:
            end = min(cold, after.branch.hot)
            T = max(end * (1 - _ASIDE), (end + max(after.cold, after.branch.cold)) / 2)
            old, new = stay.image.track.phi[0], guess_at(after.image.track, T)
            # Exactly on a maximum the ball would stay, and beside a fold it would crawl.
            stride = _STRIDE * math.dist(new, old) + CREEPING * survey.scales.small
            yield _Claim(
                start=old + _STRIDE * (new - old),
                T=T,
                stride=stride,
                ends_in=after.branch,
                stays=False,
            )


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
    ends = np.concatenate([_roll(survey, claims), [[claim.T] for claim in claims]], axis=1)
    descents, phases = survey.settle(ends, CREEPING)
    for i, claim in enumerate(claims):
        has_left = claim.stays and survey.has_rolled_away(descents.x[i], claim.start)
        if phases[i] is claim.ends_in and not has_left:
            continue
        found = Descent._make(part[i] for part in descents)
        is_minimum = found.outcome == Outcome.minimum
        reached = survey.identify(found, claim.T) if is_minimum else None
        if is_minimum and reached is None:
            if survey.discover(found, claim.T):
                raise MissedPhase
        elif has_left or reached is not claim.ends_in:
            start, end = (show(x, fields=survey.fields) for x in (claim.start, found.x))
            context = f"At T = {claim.T:.6g}, from {start} it rolls to {end}."
            raise failure(Code.inconsistent, context)
