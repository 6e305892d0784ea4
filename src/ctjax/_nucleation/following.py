"""Trace two phases from two guesses, each through its steps, as a pure function.

Every round settles one point and traces the minimum that it reaches. The first two rounds start
from the guesses. Each later one starts just past an end of a track. If the branch there continues
the phase, it is spliced on. One loop does all this, so that the tracer is compiled once.

To settle a point is to minimise V from it. To trace a minimum is to follow it in T, which gives one
branch, with its table of φ against T as a track (`_phases/continuation.py`). A step is where one
branch continues as another (`steps.py`). `phase` is 0 for the false and 1 for the true phase, and
`side` is 0 for the cold and 1 for the hot end.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from .._arrays import Array, Flag, Integer, Scalar
from .._compilation.function import Function
from .._compilation.kernels import kernel
from .._numerics.linalg import norm
from .._numerics.loops import choose, iterate, pick, put, when
from .._numerics.minimise import Descent, Outcome, Scales
from .._phases.continuation import Trace, Track, blank_trace, on_track, trace
from .._phases.landscape import CREEPING
from .._phases.minima import Minima, are_images, settle_all
from .._phases.phase_ends import End
from .steps import HOT, MOST_STEPS, SLIGHT, Steps, next_end, no_steps, splice, with_step

_FIRST_RADIUS = 0.02  # the first step from a guess, over the distance between the guesses
_MERGED = 0.05  # A field that rolls to within this share of the way to the other phase is in it.


class Ends(NamedTuple):
    """Why the false and the true phase end, on the cold and the hot side, and what lies past."""

    kind: Int[Array, "2 2"]  # an `End`
    T_beyond: Float[Array, "2 2"]
    beyond: Float[Array, "2 2 n"]


class Followed(NamedTuple):
    """The false and the true phase. Their tracks are stacked along a first axis."""

    tracks: Track
    ends: Ends
    steps: Steps


class Guesses(NamedTuple):
    """Where the search for the two phases starts, and how far it may go."""

    phi: Float[Array, "2 n"]
    T: Float[Array, "2"]
    T_range: Float[Array, "2"]
    scales: Scales


class Following(NamedTuple):
    """The state of the loop."""

    phases: Followed
    T_past: Float[Array, "2 2"]  # just past the ends of the two branches that were guessed
    outcomes: Int[Array, "2"]  # those of the descents from the guesses
    is_open: Bool[Array, "2 2"]  # the ends that may be steps and were not looked at yet
    phase: Integer  # the phase and the side that the next round works on
    side: Integer
    tasks: Float[Array, "2 2 n+2"]  # the descents of the next round
    rounds: Integer
    done: Flag


def blank_phases(n: int) -> Followed:
    """A placeholder, to start a loop."""
    both = jax.tree.map(lambda x: jnp.stack([x, x]), blank_trace(n))
    ends = Ends(kind=both.ends, T_beyond=both.T_beyond, beyond=both.beyond)
    return Followed(tracks=both.track, ends=ends, steps=jax.tree.map(jnp.asarray, no_steps()))


def _from_guess(guesses: Guesses, phase: Integer) -> Float[Array, "2 2 n+2"]:
    """The one descent from a guess. A pair of NaN rows is not settled."""
    radius = _FIRST_RADIUS * norm(guesses.phi[0] - guesses.phi[1])
    row = jnp.hstack([guesses.phi[phase], guesses.T[phase], radius])
    return row * np.array([1.0, np.nan])[:, None, None] * np.ones((2, 1))


def _from_end(
    phases: Followed, phase: Integer, side: Integer, small: Scalar
) -> Float[Array, "2 2 n+2"]:
    """Descents just past an end: on both sides of it, and then twice in the other phase."""
    T, beyond = phases.ends.T_beyond[phase, side], phases.ends.beyond[phase, side]
    other = on_track(pick(phases.tracks, 1 - phase), T)
    starts = jnp.stack([beyond, 2 * phases.tracks.phi[phase, -side] - beyond, other, other])
    rest = jnp.stack([T, CREEPING * small]) * np.ones((4, 1))
    return jnp.hstack([starts, rest]).reshape(2, 2, -1)


def _holds(track: Track, T: Scalar) -> Flag:
    return (track.T[0] <= T) & (T <= track.T[-1])


def _falls_into_other(phases: Followed) -> Bool[Array, "2 2"]:
    """The ends from which the field plainly rolls into the other phase. This saves a round."""

    def of_phase(ends: Ends, own: Track, other: Track) -> Bool[Array, "2"]:
        there, here = on_track(other, ends.T_beyond), own.phi[np.array([0, -1])]
        is_near = norm(ends.beyond - there) < _MERGED * norm(here - there)
        return is_near & _holds(other, ends.T_beyond)

    others = jax.tree.map(lambda x: x[::-1], phases.tracks)
    return jax.vmap(of_phase)(phases.ends, phases.tracks, others)


@kernel
def _begin(guesses: Guesses) -> Following:
    phases, none = blank_phases(guesses.phi.shape[1]), jnp.int32(0)
    return Following(
        phases=phases,
        T_past=phases.ends.T_beyond,
        outcomes=jnp.zeros(2, jnp.int32),
        is_open=jnp.ones((2, 2), bool),
        phase=none,
        side=none,
        tasks=_from_guess(guesses, none),
        rounds=none,
        done=jnp.array(False),
    )


@kernel
def _seed(
    now: Following, found: Minima, guesses: Guesses
) -> tuple[Descent, Scalar, Float[Array, "2"]]:
    """The minimum to trace, its temperature, and the range in which to trace it."""
    T, other = now.tasks[0, 0, -2], pick(now.phases.tracks, 1 - now.phase)
    first, mirror = pick(found.first, 0), pick(found.second, 0)
    # A field may condense with either sign. The guess decides, or else the other phase.
    target = (4 * guesses.phi[now.phase] + on_track(other, T) + other.phi[-now.side]) / 6
    is_nearer = norm(mirror.x - target) < norm(first.x - target)
    seed = choose(is_nearer & are_images(first, mirror), mirror, first)

    is_end = now.rounds >= 2
    merges = is_end & _holds(other, T) & are_images(seed, pick(found.first, 1))
    seed = seed._replace(outcome=jnp.where(merges, jnp.int32(Outcome.moving), seed.outcome))
    # Backwards, a branch need only be traced far enough to tell whether its step is slight.
    near = jnp.clip(T * np.exp(2 * SLIGHT * np.array([-1.0, 1.0])), *guesses.T_range)
    return seed, T, jnp.where(is_end & (np.arange(2) != now.side), near, guesses.T_range)


def _with_guess(now: Following, traced: Trace, outcome: Integer) -> Following:
    """Take in the branch through one of the guesses."""
    ends = Ends(kind=traced.ends, T_beyond=traced.T_beyond, beyond=traced.beyond)
    T_past = jnp.where(traced.ends == End.limit, np.nan, traced.T_beyond)
    phases = now.phases._replace(
        tracks=put(now.phases.tracks, now.phase, traced.track),
        ends=put(now.phases.ends, now.phase, ends),
    )
    return now._replace(
        phases=phases,
        T_past=put(now.T_past, now.phase, T_past),
        outcomes=put(now.outcomes, now.phase, outcome),
    )


def _with_onward(now: Following, onward: Trace) -> Following:
    """Splice on the branch past an end if the step is slight, and else close that end."""
    phase, side, own = now.phase, now.side, pick(now.phases.tracks, now.phase)
    T_end, T_far, T_back = own.T[-side], onward.track.T[-side], onward.track.T[side - 1]
    coexistence = jnp.abs(jnp.log(T_back / T_end))
    leads_on = (T_far != T_back) & ((T_far > T_end) == (side == HOT))
    is_step = (
        leads_on & (coexistence < SLIGHT) & (jnp.sum(now.phases.steps.T[phase] > 0) < MOST_STEPS)
    )

    def spliced(phases: Followed) -> Followed:
        end = pick(Ends(kind=onward.ends, T_beyond=onward.T_beyond, beyond=onward.beyond), side)
        return Followed(
            tracks=put(phases.tracks, phase, splice(own, onward.track, side)),
            ends=put(phases.ends, phase, put(pick(phases.ends, phase), side, end)),
            steps=with_step(phases.steps, phase, T_end, coexistence),
        )

    is_this_end = (np.arange(2)[:, None] == phase) & (np.arange(2) == side)
    return now._replace(
        phases=when(is_step & (now.rounds >= 2), spliced, now.phases),
        is_open=now.is_open & (is_step | ~is_this_end),
    )


@kernel
def _absorb(now: Following, traced: Trace, outcome: Integer, guesses: Guesses) -> Following:
    """Take in a traced branch, and plan the next round."""
    is_first = now.rounds == 0
    now = choose(now.rounds < 2, _with_guess(now, traced, outcome), _with_onward(now, traced))
    phases = now.phases
    may_be_step = (phases.ends.kind == End.spinodal) | (phases.ends.kind == End.second_order)
    is_open = now.is_open & (is_first | (may_be_step & ~_falls_into_other(phases)))
    phase, side = next_end(phases.tracks.T[:, np.array([0, -1])], is_open)
    phase = jnp.where(is_first, 1, phase)
    past_end = _from_end(phases, phase, side, guesses.scales.small)
    return now._replace(
        is_open=is_open,
        phase=phase.astype(jnp.int32),
        side=side.astype(jnp.int32),
        tasks=jnp.where(is_first, _from_guess(guesses, phase), past_end),
        rounds=now.rounds + 1,
        done=~jnp.any(is_open),
    )


def follow_both(V: Function, guesses: Guesses) -> Following:
    """The two phases that the guesses lead to."""

    def step(now: Following) -> Following:
        found = settle_all(V, now.tasks, guesses.scales, compare=False)
        seed, T, T_range = _seed(now, found, guesses)
        return _absorb(now, trace(V, seed, T, T_range, guesses.scales), seed.outcome, guesses)

    return iterate(step, _begin(guesses), V, guesses)
