"""Follow a minimum in temperature, by dφ/dT = −M⁻¹ ∂b/∂T and a Newton corrector.

Where the steps collapse, the tracer hops past the spot and probes the place where it lands:

- At a second-order point the softest curvature is zero, so it grows with the distance in T.
- At a spinodal the field falls through a cubic potential, whose curvature grows along the fall.
- Where a boson's m² crosses zero neither holds, and the jump is small. That is an artefact of
  the one-loop potential, and the trace goes on.
"""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from .._arrays import Array
from .._compilation.kernels import kernel
from .._compilation.staging import Function
from .._numerics.interpolation import hermite
from .._numerics.linalg import FLAT, TINY, is_flat, matvec, norm
from .._numerics.loops import choose
from .._numerics.minimise import Descent, Outcome
from .minima import Scales, drift, minimum_at

_MOST_POINTS = 512  # in each direction
_MOST_TRIES = 4000
_SHORTEST_STEP = 3e-9  # in ln T, as are the hops
_SHORTEST_HOP, _LONGEST_HOP, _FAR = 1e-7, 2e-3, 30.0
_SEED, _STEP, _HOP, _PROBE_FAR, _PROBE_ALONG = range(5)


class End(enum.IntEnum):
    """Why a trace ends."""

    limit = 0
    spinodal = 1
    second_order = 2
    runaway = 3
    lost = 4
    going = 5


class Track(NamedTuple):
    """A minimum against ascending temperature. The first and last rows repeat as padding."""

    T: Float[Array, " points"]
    phi: Float[Array, "points n"]
    slope: Float[Array, "points n"]


def on_track(track: Track, T: Any) -> Float[Array, "... n"]:
    """The minimum by interpolation: a guess good to about four digits."""
    return hermite(T, *track)


class Trace(NamedTuple):
    """A track with what was seen on the way. Ends are ordered cold, hot."""

    track: Track
    softest: Float[Array, " points"]  # the least curvature that is not a flat direction
    jumps: Float[Array, " points"]  # the size of the hop that led to each point
    ends: Int[Array, "2"]
    T_beyond: Float[Array, "2"]
    beyond: Float[Array, "2 n"]  # the minimum that lies past each end
    flat: Int[Array, ""]


class _Point(NamedTuple):
    T: Float[Array, ""]
    phi: Float[Array, " n"]
    slope: Float[Array, " n"]
    softest: Float[Array, ""]
    jump: Float[Array, ""]


class _State(NamedTuple):
    here: _Point
    landing: _Point
    landing_curvature: Float[Array, ""]  # along the hop
    mode: Int[Array, ""]
    step: Float[Array, ""]
    flat: Int[Array, ""]
    end: Int[Array, ""]
    rows: Float[Array, "points columns"]
    iterations: Int[Array, ""]
    tries: Int[Array, ""]


def _softest(found: Descent, flat: Any) -> Float[Array, ""]:
    """The least curvature, once the `flat` smallest in size are set aside."""
    size, n = jnp.abs(found.curvatures), len(found.curvatures)
    earlier = np.tri(n, k=-1, dtype=bool)
    rank = jnp.sum((size < size[:, None]) | ((size == size[:, None]) & earlier), axis=1)
    return jnp.min(jnp.where(rank >= jnp.minimum(flat, n - 1), found.curvatures, jnp.inf))


def _judge_step(
    now: _State, new: _Point, is_minimum: Any, scales: Scales
) -> tuple[Bool[Array, ""], Any]:
    """Whether a step stayed on the branch, and the size of the next."""
    here, dT = now.here, new.T - now.here.T
    moved = new.phi - here.phi
    size = jnp.abs(moved) + 3e-3 * jnp.abs(new.phi) + 1e-5 * scales.small
    bend = jnp.max(jnp.abs(dT * (new.slope - here.slope)) / size) / 0.6
    wobble = jnp.max(jnp.abs(moved - dT * (new.slope + here.slope) / 2) / size) / 0.01
    change = new.softest / here.softest
    strain = jnp.maximum(jnp.maximum(bend, jnp.sqrt(wobble)), jnp.abs(jnp.log(change)) / 2)
    good = is_minimum & (change > 0) & (strain <= 1)
    taken = jnp.abs(jnp.log(new.T / here.T))
    step = taken * jnp.where(good, jnp.minimum(0.8 / strain, 4.0), 0.3)
    to_zero = jnp.where(good & (change < 1), taken * change / (1 - change), jnp.inf)
    longest = jnp.where(new.T**2 < 1e-3 * new.softest, 1.0, 0.15)
    return good, jnp.minimum(jnp.minimum(step, 0.8 * to_zero), longest)


def _one_way(V: Function, seed: Array, T_seed: Any, T_limit: Any, scales: Scales) -> _State:
    sign = jnp.where(T_limit > T_seed, 1.0, -1.0)

    def advance(now: _State) -> _State:
        here, landing, mode = now.here, now.landing, now.mode
        seeding, stepping, hopping, far, along = (mode == k for k in range(5))
        T = here.T * jnp.exp(sign * now.step * jnp.where(far, _FAR, 1.0))
        at_limit = sign * (T - T_limit) >= 0
        T = jnp.where(seeding, T_seed, jnp.where(at_limit & ~far, T_limit, T))
        fall = landing.phi - here.phi
        start = here.phi + jnp.where(stepping, (T - here.T) * here.slope, 0.0)
        start = jnp.where(far, landing.phi, jnp.where(along, landing.phi + fall, start))
        radius = 1e-5 * scales.small + 1e-8 * scales.large + norm(start - here.phi)
        found = minimum_at(
            V, start, T, scales, radius,
            leave_saddles=~stepping, max_steps=jnp.where(stepping, 8, jnp.where(along, 1, 150)),
        )  # fmt: skip
        is_minimum, own_flat = found.outcome == Outcome.minimum, jnp.sum(is_flat(found.curvatures))
        flat = jnp.where(seeding, own_flat, now.flat)
        soft, own_soft = _softest(found, flat), _softest(found, own_flat)
        new = _Point(T, found.x, drift(found.hessian), jnp.where(stepping, soft, own_soft), 0 * T)
        fall = jnp.where(hopping, found.x - here.phi, fall)
        curvature = jnp.sum(fall * matvec(found.hessian[:-1, :-1], fall))

        stepped, next_step = _judge_step(now, new, is_minimum, scales)
        collapsed = stepping & (next_step < _SHORTEST_STEP) & ~(stepped & at_limit)
        clear = own_soft > 1e3 * FLAT * jnp.max(jnp.abs(found.curvatures))
        clear &= is_minimum & ((soft > 0) | (norm(fall) > radius))
        hop_again = (
            hopping & ~clear & (now.step < _LONGEST_HOP) & (found.outcome != Outcome.runaway)
        )
        small = norm(fall) <= 0.1 * jnp.maximum(norm(here.phi), norm(landing.phi))
        even = jnp.abs(jnp.log((curvature + TINY) / (now.landing_curvature + TINY))) < np.log(2)
        through = along & small & even
        keep = seeding | (stepping & stepped) | through

        end = jnp.where(stepping & stepped & at_limit, int(End.limit), int(End.going))
        end = jnp.where((seeding | (hopping & ~hop_again)) & ~is_minimum, int(End.lost), end)
        end = jnp.where(hopping & (found.outcome == Outcome.runaway), int(End.runaway), end)
        end = jnp.where(far & (own_soft > 4 * landing.softest), int(End.second_order), end)
        end = jnp.where(along & ~through, int(End.spinodal), end)

        kept = choose(through, landing._replace(jump=norm(fall)), new)
        here = choose(keep, kept, here)
        count = now.iterations + (keep & ~seeding)
        row = jnp.concatenate([jnp.ravel(entry) for entry in here])
        step = jnp.where(stepping, jnp.where(collapsed, _SHORTEST_HOP, next_step), now.step)
        step = jnp.where(hop_again, _FAR * step, jnp.where(through, 1e-4, step))
        return _State(
            here=here,
            landing=choose(hopping, new, landing),
            landing_curvature=jnp.where(hopping, curvature, now.landing_curvature),
            mode=jnp.where(through, _STEP, mode + ~((stepping & ~collapsed) | hop_again)),
            step=step,
            flat=flat,
            end=end.astype(jnp.int32),
            rows=jax.lax.dynamic_update_index_in_dim(now.rows, row, count, 0),
            iterations=count,
            tries=now.tries + 1,
        )

    zero, none = jnp.zeros(()), jnp.zeros((), int)
    point = _Point(T_seed, seed, jnp.zeros_like(seed), zero, zero)
    rows = jnp.zeros((_MOST_POINTS, 2 * len(seed) + 3))
    first = _State(
        point, point, zero, none, zero + 0.01, none, jnp.int32(End.going), rows, none, none
    )
    last = jax.lax.while_loop(
        lambda s: (
            (s.end == End.going) & (s.iterations < _MOST_POINTS - 1) & (s.tries < _MOST_TRIES)
        ),
        advance,
        first,
    )
    filled = np.arange(_MOST_POINTS)[:, None] <= last.iterations
    return last._replace(
        rows=jnp.where(filled, last.rows, last.rows[last.iterations]),
        end=jnp.minimum(last.end, int(End.lost)),
    )


@kernel
def trace(
    V: Function, seed: Float[Array, " n"], T: Any, T_range: Float[Array, "2"], scales: Scales
) -> Trace:
    """Follow the minimum nearest to `seed` at `T` both ways, until it ends or leaves `T_range`."""
    n, T = len(seed), jnp.clip(T, T_range[0] * (1 + 1e-12), T_range[1] * (1 - 1e-12))
    both = jax.lax.map(lambda limit: _one_way(V, seed, T, limit, scales), T_range)
    rows = jnp.concatenate([both.rows[0, ::-1], both.rows[1, 1:]])
    track = Track(rows[:, 0], rows[:, 1 : n + 1], rows[:, n + 1 : -2])
    return Trace(
        track, rows[:, -2], rows[:, -1], both.end, both.landing.T, both.landing.phi, both.flat[0]
    )
