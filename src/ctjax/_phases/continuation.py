"""Follow one minimum of V(φ, T) as the temperature changes, until it ceases to exist.

Each step predicts the new position from dφ/dT = −M⁻¹ ∂(∇V)/∂T, where M is the Hessian of V in the
fields, and corrects it by Newton's method. The table of points is a `Track`. Together with how it
ends on both sides, it is a `Trace`. (That word has nothing to do with JAX's tracing.)

The curvatures are the eigenvalues of M. A flat direction is one whose curvature vanishes, as a
Goldstone boson's does. No step may pass a zero of any other curvature. So the steps shrink to
nothing at a fold, where the minimum meets a saddle and vanishes, and at a bifurcation, where it
splits or merges. `phase_ends.py` then says which it is, and whether the phase goes on.

The small scale is the shortest distance that matters in field space, which `frame.py` finds.
Compiled code needs arrays of fixed size, so a track is padded with repeats of its end points.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from .._arrays import Array, Flag, Integer, Scalar
from .._compilation.control_flow import unmerged
from .._compilation.function import Function
from .._compilation.kernels import kernel
from .._numerics.interpolation import hermite
from .._numerics.linalg import matvec, norm, ranks
from .._numerics.loops import choose, when
from .._numerics.minimise import Descent, Outcome, Scales, stationary_point
from .minima import blur, jointly, warmed
from .phase_ends import End, look_beyond

_MOST_POINTS = 512  # in each direction
_MOST_TRIES = 4000
_CORRECTOR_STEPS = 8
# The corrector's last step is below this share of the move. That leaves its square as the error of
# a point, far below that of the cubics between points. Results refine the points that they use.
_CORRECTED = 3e-4
# Steps in ln T. The shortest sets how well the end of a phase is known. The longest holds while
# T is far below every mass, where nothing can happen.
_SHORTEST_STEP, _FIRST_STEP, _LONG_STEP, _LONGEST_STEP = 3e-9, 0.01, 0.15, 1.5
_FROZEN = 1e-3  # T² over the lightest m², below which e^(−m/T) is under 1e-13
_NO_MOVE = 1e-4  # Moves below this share of the small scale need no accuracy of their own.
# Rounding breaks a symmetry a little, and turns its bifurcation into a sharp dip of a curvature.
# A dip that takes steps shorter than this is one: it is 30 times the widest seen, 30 vevs from the
# origin, and a true crossover that narrow needs a tadpole below 1e-8 of the other terms.
_SHARPEST_CROSSOVER = 3e-6
# Beside a far heavier field the dip is wider. It is then known by the minimum's rounding, which
# exceeds this share of a step's move.
_WIDEST_BLURRED, _BLURRED = 1e-3, 1e-3
# What a step may do, so that it cannot hide a jump and cubics through the points keep four digits:
_MOST_BEND = 0.6  # the change of slope, against the move
_MOST_MISS = 0.003  # the miss of the trapezoidal rule, against the move
_MOST_STIFFENING = 2.0  # the change of the logarithm of a curvature


class Track(NamedTuple):
    """A minimum against ascending temperature. The first and last rows repeat as padding."""

    T: Float[Array, " points"]
    phi: Float[Array, "points n"]
    slope: Float[Array, "points n"]


def on_track(track: Track, T: Float[Array, "..."]) -> Float[Array, "... n"]:
    """The minimum by interpolation: a guess good to about four digits."""
    return hermite(T, *track)


class Trace(NamedTuple):
    """A track with what was seen on the way. Ends are ordered cold, hot."""

    track: Track
    softest: Float[Array, " points"]  # the least curvature that is not a flat direction
    jumps: Float[Array, " points"]  # the size of the jump that led to each point
    ends: Int[Array, "2"]
    T_beyond: Float[Array, "2"]
    beyond: Float[Array, "2 n"]  # the minimum that lies past each end
    flat: Integer  # the number of flat directions


def blank_trace(n: int) -> Trace:
    """A placeholder, to start a loop."""
    column, rows = jnp.ones(2 * _MOST_POINTS - 1), jnp.zeros((2 * _MOST_POINTS - 1, n))
    return Trace(
        track=Track(T=column, phi=rows, slope=rows),
        softest=column,
        jumps=column,
        ends=jnp.full(2, End.lost, jnp.int32),
        T_beyond=column[:2],
        beyond=rows[:2],
        flat=jnp.zeros((), int),
    )


class _Point(NamedTuple):
    """One point of a track."""

    T: Scalar
    phi: Float[Array, " n"]
    slope: Float[Array, " n"]  # dφ/dT
    curvatures: Float[Array, " n"]  # ascending; infinite for flat directions
    jump: Scalar  # the length of the hop that led here, or zero


class _Walk(NamedTuple):
    """The state of the tracer on its way in one direction of T."""

    here: _Point
    step: Scalar  # the next, in ln T
    softening: Bool[Array, " n"]  # which curvatures have fallen sharply
    is_stuck: Flag
    rows: Float[Array, "points columns"]  # T, φ, dφ/dT, the least curvature and the jump
    points: Integer
    tries: Integer
    end: Integer
    T_beyond: Scalar
    beyond: Float[Array, " n"]


def _point(found: Descent, T: Scalar, flat: Integer) -> _Point:
    """A minimum with its slope dφ/dT = −M⁻¹ ∂(∇V)/∂T.

    Its `flat` least curvatures are those of symmetries, and it stays put along them.
    """
    curvatures = jnp.where(ranks(jnp.abs(found.curvatures)) < flat, jnp.inf, found.curvatures)
    push = matvec(found.directions.T, -found.hessian[:-1, -1])
    slope = matvec(found.directions, push / curvatures)
    return _Point(T=T, phi=found.x, slope=slope, curvatures=curvatures, jump=0 * T)


def _record(walk: _Walk, point: _Point, is_kept: Flag) -> _Walk:
    """Count a try, and move on to its point if that is kept."""
    here, count = choose(is_kept, point, walk.here), walk.points + is_kept
    row = jnp.hstack([here.T, here.phi, here.slope, jnp.min(here.curvatures), here.jump])
    rows = jax.lax.dynamic_update_index_in_dim(walk.rows, row, count, 0)
    return walk._replace(here=here, rows=rows, points=count, tries=walk.tries + 1)


def _strain(old: _Point, new: _Point, found: Descent, small: Scalar) -> tuple[Scalar, Array]:
    """How large a step was against the limits, and the ratio of each new curvature to the old.

    The first result is the largest of three measures: the change of slope, the miss of the
    trapezoidal rule, and the change of ln(curvature). Each is 1 at its limit.
    """
    dT, move = new.T - old.T, new.phi - old.phi
    along = lambda vector: jnp.abs(matvec(found.directions.T, vector))
    size = along(move) + 0.1 * norm(move) + _NO_MOVE * small + 1e3 * blur(found)
    bend = jnp.max(along(dT * (new.slope - old.slope)) / size) / _MOST_BEND
    miss = jnp.max(along(move - dT * (new.slope + old.slope) / 2) / size) / _MOST_MISS
    is_flat = jnp.isinf(new.curvatures) | jnp.isinf(old.curvatures)
    change = jnp.where(is_flat, 1.0, new.curvatures / old.curvatures)
    stiffening = jnp.max(jnp.abs(jnp.log(change))) / _MOST_STIFFENING
    return jnp.maximum(jnp.maximum(bend, jnp.sqrt(miss)), stiffening), change


def _judge_step(old: _Point, new: _Point, found: Descent, small: Scalar) -> tuple[Flag, Scalar]:
    """Whether a step stayed on the branch, and the size of the next.

    The next aims at 80% of the allowed strain, and of the way to where a curvature would vanish.
    """
    strain, change = _strain(old, new, found, small)
    good = (found.outcome <= Outcome.saddle) & (jnp.min(new.curvatures) > 0) & (strain <= 1)
    taken = jnp.abs(jnp.log(new.T / old.T))
    step = taken * jnp.where(good, jnp.minimum(0.8 / strain, 4.0), 0.3)
    to_zero = jnp.min(jnp.where(good & (change < 1), taken * change / (1 - change), jnp.inf))
    is_frozen = new.T**2 < _FROZEN * jnp.min(new.curvatures)
    longest = jnp.where(is_frozen, _LONGEST_STEP, _LONG_STEP)
    return good, jnp.minimum(jnp.minimum(step, 0.8 * to_zero), longest)


def _watch_dip(walk: _Walk, new: _Point, found: Descent, small: Scalar) -> tuple[Flag, Array]:
    """Whether a step has passed a dip of a curvature that is too sharp for a crossover.

    It also gives the curvatures that are now falling into such a dip.
    """
    growth, is_short = new.curvatures / walk.here.curvatures, walk.step < _WIDEST_BLURRED
    move = jnp.abs(matvec(found.directions.T, found.x - walk.here.phi))
    is_blurred = blur(found) > _BLURRED * (move + _NO_MOVE * small)
    is_sharp = (walk.step < _SHARPEST_CROSSOVER) | is_blurred
    has_passed = jnp.any(is_sharp & walk.softening & (growth > 1)) & is_short
    return has_passed, is_short & jnp.where(walk.softening, growth <= 1, growth < 0.9)


def _one_way(V: Function, seed: Descent, T_seed: Scalar, T_limit: Scalar, scales: Scales) -> _Walk:
    """Follow a minimum towards `T_limit`. Wherever the steps get stuck, look beyond the spot."""
    sign, flat = jnp.where(T_limit > T_seed, 1.0, -1.0), jnp.sum(seed.flat)
    calm = jnp.zeros(len(seed.x), bool)

    def take_step(walk: _Walk) -> _Walk:
        here = walk.here
        T = here.T * jnp.exp(sign * walk.step)
        at_limit = sign * (T - T_limit) >= 0
        T = jnp.where(at_limit, T_limit, T)
        guess = here.phi + (T - here.T) * here.slope
        radius = _NO_MOVE * scales.small + norm(guess - here.phi)
        share = jnp.where(at_limit, 0.0, _CORRECTED)
        suffices = lambda now: share * jnp.abs(matvec(now.directions.T, now.x - here.phi))
        found = stationary_point(
            jointly(V), guess, T[None], warmed(scales, T), radius, _CORRECTOR_STEPS, suffices
        )
        point = _point(found, T, flat)
        good, step = _judge_step(here, point, found, scales.small)
        past_dip, softening = _watch_dip(walk, point, found, scales.small)
        past_dip &= good
        return _record(walk, point, good & ~past_dip)._replace(
            step=jnp.where(past_dip, walk.step, step),
            softening=jnp.where(good, softening, walk.softening),
            is_stuck=past_dip | (step < _SHORTEST_STEP),
            end=jnp.where(good & at_limit, jnp.int32(End.limit), walk.end),
        )

    def step_beyond(walk: _Walk) -> _Walk:
        """Look just past the point at which the steps got stuck, and carry on if the phase does."""
        here = walk.here
        beyond = look_beyond(V, here.phi, here.T, here.curvatures, flat, walk.step, T_limit, scales)
        T, found, goes_on = beyond.T, beyond.minimum, beyond.end == End.going
        landing, move = _point(found, T, flat), norm(found.x - here.phi)
        outran_slope = move > 2 * norm((T - here.T) * landing.slope) + 10 * norm(blur(found))
        landing = landing._replace(jump=(outran_slope | beyond.has_hopped) * move)
        return _record(walk, landing, goes_on)._replace(
            step=0 * T + 10 * _SHARPEST_CROSSOVER,
            softening=calm,
            is_stuck=calm[0],
            end=jnp.where(goes_on & (T == T_limit), jnp.int32(End.limit), beyond.end),
            T_beyond=T,
            beyond=found.x,
        )

    def is_going(walk: _Walk) -> Flag:
        has_room = (walk.points < _MOST_POINTS - 1) & (walk.tries < _MOST_TRIES)
        return (walk.end == End.going) & has_room

    def walk_until_stuck(walk: _Walk) -> _Walk:
        walk = jax.lax.while_loop(lambda w: is_going(w) & ~w.is_stuck, take_step, walk)
        return when(is_going(walk), step_beyond, walk)

    start = _point(seed, T_seed, flat)
    end = jnp.where(T_seed == T_limit, End.limit, End.going)
    first = _Walk(
        here=start,
        step=0 * T_seed + _FIRST_STEP,
        softening=calm,
        is_stuck=calm[0],
        rows=jnp.zeros((_MOST_POINTS, 2 * len(seed.x) + 3)),
        points=jnp.zeros((), int),
        tries=jnp.zeros((), int),
        end=jnp.int32(jnp.where(seed.outcome == Outcome.minimum, end, End.lost)),
        T_beyond=T_seed,
        beyond=seed.x,
    )
    last = jax.lax.while_loop(
        lambda w: unmerged(is_going(w)), walk_until_stuck, _record(first, start, False)
    )
    is_filled = np.arange(_MOST_POINTS)[:, None] <= last.points
    return last._replace(
        rows=jnp.where(is_filled, last.rows, last.rows[last.points]),
        end=jnp.where(last.end == End.going, jnp.int32(End.lost), last.end),
    )


@kernel
def trace(
    V: Function, seed: Descent, T: Scalar, T_range: Float[Array, "2"], scales: Scales
) -> Trace:
    """Follow the minimum `seed` at `T` both ways, until it ends or leaves `T_range`."""
    n = len(seed.x)
    both = jax.lax.map(lambda limit: _one_way(V, seed, T, limit, scales), T_range)
    rows = jnp.concatenate([both.rows[0, ::-1], both.rows[1, 1:]])
    return Trace(
        track=Track(T=rows[:, 0], phi=rows[:, 1 : n + 1], slope=rows[:, n + 1 : -2]),
        softest=rows[:, -2],
        jumps=rows[:, -1],
        ends=both.end,
        T_beyond=both.T_beyond,
        beyond=both.beyond,
        flat=jnp.sum(seed.flat),
    )
