"""Why a minimum can be followed no further, told by what happens there and not by any size.

The field is cooled (or heated) a little past the spot, and then led back in two steps.

- At a second-order point the softest curvature is zero, so past it that curvature grows in
  proportion to the distance in T.
- If the field comes back to where it was, nothing has happened.
- If it stays away, two minima coexist. Where the barrier between them is only the spike that the
  curvature has at a boson's m² = 0, in the bottom of one well, that is an artefact of the one-loop
  potential, and the phase goes on. Otherwise the phase has ended in a fold: a spinodal.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from .._arrays import Array
from .._compilation.control_flow import unmerged
from .._compilation.function import Function
from .._numerics.linalg import norm
from .._numerics.loops import when
from .._numerics.minimise import Descent, Outcome, Scales, blank_descent
from .._reporting.status import first_failure
from .minima import blur, minimum_at

# In ln T. The first hop is the resolution of a history. It grows while rounding hides the outcome.
_FIRST_HOP, _LONGEST_HOP, _HOP_RATIO = 1e-7, 2e-3, 30.0
# Over that ratio the softest curvature grows 30 times past a second-order point, and not at all
# past a fold or a spike. This lies between.
_SOFTENING = 4.0
# One length of the jump before it and past it, a harmonic well with a spike is at most 2 and 1.3
# times as stiff as at the landing. The weakest fold, a cubic, is 5 and 8 times as stiff.
_ONE_WELL = np.array([3.0, 1.5])
_SAMPLES, _ZOOMS = 16, 5


class End:
    """Why a trace ends."""

    names = ("going", "limit", "spinodal", "second_order", "runaway", "lost")
    going, limit, spinodal, second_order, runaway, lost = range(len(names))


class Beyond(NamedTuple):
    """The minimum just past the end of a trace."""

    T: Float[Array, ""]
    minimum: Descent
    end: Int[Array, ""]


def softest(found: Descent) -> Float[Array, ""]:
    """The least curvature that is not that of a flat direction."""
    return jnp.min(jnp.where(found.flat, jnp.inf, found.curvatures))


def _is_spike(V: Function, start: Array, jump: Array, T: Any) -> Bool[Array, ""]:
    """Whether the barrier along a jump is a singularity of the curvature, inside a single well."""

    def curvature(t: Any) -> Any:
        slope = lambda phi: jax.jvp(lambda x: V(x, T), (phi,), (jump,))[1]
        return jax.jvp(slope, (start + t * jump,), (jump,))[1]

    def zoom(bracket: Any, _: Any) -> Any:
        t = bracket[0] + (bracket[1] - bracket[0]) * np.linspace(0, 1, _SAMPLES)
        values = jax.vmap(curvature)(jnp.concatenate([t, np.array([-1.0, 1.0, 2.0])]))
        inside, width = values[:_SAMPLES], t[1] - t[0]
        deepest = t[jnp.argmin(inside)]
        seen = (jnp.min(inside), jnp.max(inside), values[_SAMPLES:])
        return (deepest - width, deepest + width), seen

    first = (jnp.zeros(()), jnp.ones(()))
    low, high, around = (x[-1] for x in jax.lax.scan(zoom, first, length=_ZOOMS)[1])
    in_one_well = jnp.all(around[::2] < _ONE_WELL * around[1]) & (around[2] > around[1] / 2)
    # Seen this closely, the trough of a smooth curve is level to eight digits.
    return (low < 0) & (high - low > -0.1 * low) & in_one_well


def look_beyond(
    V: Function, phi: Float[Array, " n"], T: Any, flat: Any, step: Any, T_limit: Any, scales: Scales
) -> Beyond:
    """Hop by at least `step` towards `T_limit`, from a minimum with `flat` flat directions."""
    room = jnp.log(T_limit / T)

    def there_and_back(carry: Any) -> Any:
        hop = carry[0] * _HOP_RATIO
        offsets = jnp.minimum(hop * np.array([_HOP_RATIO, 1.0, 0.0]), jnp.abs(room))
        temperatures = jnp.where(
            offsets < jnp.abs(room), T * jnp.exp(jnp.sign(room) * offsets), T_limit
        )

        def settle(start: Array, T: Any) -> Any:
            found = minimum_at(V, start, T, scales, 1e-6 * scales.small)
            return found.x, found

        found = jax.lax.scan(settle, phi, temperatures)[1]
        far, near, back = (jax.tree.map(lambda x, i=i: x[i], found) for i in range(3))
        returned = norm(back.x - phi) <= 0.3 * norm(far.x - phi) + 10 * norm(blur(far))
        unclear = (near.outcome != Outcome.minimum) | (jnp.sum(near.flat) != jnp.sum(far.flat))
        end = first_failure(
            (far.outcome == Outcome.runaway, End.runaway),
            (jnp.abs(room) <= hop, End.limit),
            (unclear | (far.outcome != Outcome.minimum), End.lost),
            (softest(far) > _SOFTENING * softest(near), End.second_order),
            (~returned, End.spinodal),
            (jnp.sum(far.flat) != flat, End.lost),
        )
        return hop, Beyond(temperatures[0], far, end)

    blank = Beyond(T, blank_descent(phi, 1), jnp.int32(End.lost))
    _, beyond = jax.lax.while_loop(
        lambda carry: unmerged(carry[1].end == End.lost) & (carry[0] * _HOP_RATIO < _LONGEST_HOP),
        there_and_back,
        (jnp.maximum(_FIRST_HOP, step) / _HOP_RATIO, blank),
    )
    is_spike = when(
        beyond.end == End.spinodal,
        lambda _: _is_spike(V, phi, beyond.minimum.x - phi, beyond.T),
        jnp.array(False),
    )
    return beyond._replace(end=jnp.where(is_spike, jnp.int32(End.going), beyond.end))
