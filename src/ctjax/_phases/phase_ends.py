"""Decide why a minimum can be followed no further, by what happens there and not by any size.

The temperature is moved a little past the spot, and then back in two steps. The field settles into
the nearest minimum at each of the three temperatures.

- At a second-order point the softest curvature is zero. Past it, that curvature grows in
  proportion to the distance in T.
- If the field comes back to where it was, nothing has happened.
- If it stays away, two minima coexist, and the phase has ended in a fold: a spinodal.

There is one exception. Where a boson's m² crosses zero, its term −T (m²)^(3/2)/12π puts a spike
−1/√m² into V″, which splits the bottom of a single well in two. The minimum then hops across the
spike. That is an artefact of the one-loop potential, and the phase goes on.

A potential with an `if` can also have a small step. While the minimum is caught on that step, no
descent converges. If the same well is there just past it, the phase goes on too.

`continuation.py`, which follows the minimum and calls the result a trace, asks `look_beyond` for
this verdict. A curvature is an eigenvalue of the Hessian of V, and the softest is the least.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._arrays import Array, Flag, Integer, Scalar
from .._compilation.control_flow import unmerged
from .._compilation.function import Function
from .._numerics.loops import choose, when
from .._numerics.minimise import Descent, Outcome, Scales, blank_descent
from .._reporting.status import first_failure
from .minima import minimum_at, resolved_length, unstacked

# Steps in ln T. The first is a history's resolution. It grows while rounding hides the outcome.
_FIRST_STEP, _LONGEST_STEP, _STEP_RATIO = 1e-7, 2e-3, 30.0
# Over that ratio the softest curvature grows 30 times past a second-order point, and not at all
# past a fold or a spike. This lies between.
_SOFTENING = 4.0
_CAME_BACK = 0.3  # A field that is back within this share of its move has met no second minimum.
# One length of the hop before it and past it, a harmonic well with a spike is at most 2 and 1.3
# times as stiff as at the landing. The weakest fold, a cubic, is 5 and 8 times as stiff.
_STIFFER_BEFORE, _STIFFER_PAST = 3.0, 1.5
# A well is the same if the logarithm of no curvature changes by more than this. Before a fold or a
# second-order point, the softest curvature has fallen by orders of magnitude.
_SAME_WELL = 0.1
_SAMPLES, _ZOOMS = 16, 5


class End:
    """Why a trace ends."""

    names = ("going", "limit", "spinodal", "second_order", "runaway", "lost")
    going, limit, spinodal, second_order, runaway, lost = range(len(names))


class Beyond(NamedTuple):
    """The minimum just past the end of a trace."""

    T: Scalar
    minimum: Descent
    end: Integer
    back: Float[Array, " n"]  # where that minimum lies at the temperature of the end
    has_hopped: Flag


def _softest(found: Descent) -> Scalar:
    """The least curvature that is not that of a flat direction."""
    return jnp.min(jnp.where(found.flat, jnp.inf, found.curvatures))


def _is_spike(V: Function, start: Float[Array, " n"], hop: Float[Array, " n"], T: Scalar) -> Flag:
    """Whether only a spike of V″ parts the minima `start` and `start + hop`, inside one well.

    Both must be minima at `T`. The spike moves with T, and can outrun a small hop.
    """

    def curvature(t: Scalar) -> Scalar:
        slope = lambda phi: jax.jvp(lambda x: V(x, T), (phi,), (hop,))[1]
        return jax.jvp(slope, (start + t * hop,), (hop,))[1]

    def zoom(bracket: Float[Array, "2"], _: None) -> tuple[Array, Array]:
        t = bracket[0] + (bracket[1] - bracket[0]) * np.linspace(0, 1, _SAMPLES)
        values = jax.vmap(curvature)(jnp.concatenate([t, np.array([-1.0, 1.0, 2.0])]))
        deepest = t[jnp.argmin(values[:_SAMPLES])]
        return deepest + (t[1] - t[0]) * np.array([-1.0, 1.0]), values

    values = jax.lax.scan(zoom, jnp.array([0.0, 1.0]), length=_ZOOMS)[1][-1]
    trough, (before, landing, past) = values[:_SAMPLES], values[_SAMPLES:]
    in_one_well = (before < _STIFFER_BEFORE * landing) & (past < _STIFFER_PAST * landing)
    # Seen this closely, the trough of a smooth curve is level to eight digits.
    is_singular = (jnp.min(trough) < 0) & (jnp.ptp(trough) > -0.1 * jnp.min(trough))
    return is_singular & in_one_well & (past > landing / 2)


def look_beyond(
    V: Function,
    phi: Float[Array, " n"],
    T: Scalar,
    curvatures: Float[Array, " n"],
    flat: Integer,
    least_step: Scalar,
    T_limit: Scalar,
    scales: Scales,
) -> Beyond:
    """Step past the minimum `phi`, which has `flat` flat directions, towards `T_limit`.

    Its `curvatures` ascend, and are infinite for those directions.
    """
    room = jnp.log(T_limit / T)

    def settle(start: Float[Array, " n"], T: Scalar) -> tuple[Array, Descent]:
        found = minimum_at(V, start, T, scales, 1e-6 * scales.small)
        return found.x, found

    def there_and_back(last: tuple[Scalar, Beyond, Flag]) -> tuple[Scalar, Beyond, Flag]:
        """Settle far past the end, nearer to it, and back at it, and judge from those three minima.

        The state holds the last step in ln T, the verdict so far, and whether a descent was caught
        on a step of V. Each call takes a longer step.
        """
        step = jnp.minimum(last[0] * _STEP_RATIO, _LONGEST_STEP)
        offsets = step * np.array([_STEP_RATIO, 1.0, 0.0])
        shifted = T * jnp.exp(jnp.sign(room) * offsets)
        temperatures = jnp.where(offsets < jnp.abs(room), shifted, T_limit)
        far, near, back = unstacked(jax.lax.scan(settle, phi, temperatures)[1])
        came_back = resolved_length(back.x - phi, far) <= _CAME_BACK * resolved_length(
            far.x - phi, far
        )
        is_unclear = (near.outcome != Outcome.minimum) | (jnp.sum(near.flat) != jnp.sum(far.flat))
        end = first_failure(
            (far.outcome == Outcome.runaway, End.runaway),
            (jnp.abs(room) <= step, End.limit),
            (is_unclear | (far.outcome != Outcome.minimum), End.lost),
            (_softest(far) > _SOFTENING * _softest(near), End.second_order),
            (~came_back, End.spinodal),
            (jnp.sum(far.flat) != flat, End.lost),
        )
        is_caught = (near.outcome == Outcome.moving) | (far.outcome == Outcome.moving)
        change = jnp.where(jnp.isinf(curvatures), 0.0, jnp.log(far.curvatures / curvatures))
        is_same_well = jnp.all(jnp.abs(change) < _SAME_WELL) & (jnp.sum(far.flat) == flat)
        is_past_step = (is_caught | last[2]) & is_same_well & (far.outcome == Outcome.minimum)
        is_past_step &= (end == End.lost) | (step == _LONGEST_STEP)
        end = jnp.where(is_past_step, jnp.int32(End.going), end)
        found = blank._replace(T=temperatures[0], minimum=far, end=end, back=back.x)
        # The longest step is too long to tell one end from another, and only looks past a step.
        return step, choose(is_past_step | (step < _LONGEST_STEP), found, last[1]), is_caught

    def is_undecided(last: tuple[Scalar, Beyond, Flag]) -> Flag:
        step, beyond, is_caught = last
        longest = jnp.where(is_caught, _LONGEST_STEP, _LONGEST_STEP / _STEP_RATIO)
        return unmerged(beyond.end == End.lost) & (step < longest)

    no = jnp.array(False)
    blank = Beyond(
        T=T, minimum=blank_descent(phi, 1), end=jnp.int32(End.lost), back=phi, has_hopped=no
    )
    first = (jnp.maximum(_FIRST_STEP, least_step) / _STEP_RATIO, blank, no)
    beyond = jax.lax.while_loop(is_undecided, there_and_back, first)[1]
    hopped = when(beyond.end == End.spinodal, lambda _: _is_spike(V, phi, beyond.back - phi, T), no)
    return beyond._replace(
        end=jnp.where(hopped, jnp.int32(End.going), beyond.end), has_hopped=hopped
    )
