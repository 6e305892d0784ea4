"""From a rough profile to the bounce: Newton's method, with the mesh moved until it fits.

One pass runs Newton's method on a fixed mesh (`newton.py`), and estimates the error of the action
(`estimate.py`). If that is too large, the edges of the elements (`mesh.py`) are placed anew for the
next pass. A refinement is a pass in which Newton's method converged. An inflation moves the wall of
too small a bubble outwards. u is φ − φ_false, and U = ∫ r^(d−1) (V − V_false) dr.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arrays import Flag, Integer, Potential, Scalar
from .._compilation.control_flow import unmerged
from .._numerics.linalg import EPS
from .._numerics.loops import choose, when
from .._reporting.status import Code, first_failure
from .estimate import estimate
from .mesh import (
    Profile,
    by_node,
    evaluate,
    follow_wall,
    path_length,
    radii,
    share_out_error,
    winding_share,
)
from .newton import newton

_MOST_STEPS = 240
_MOST_STEPS_ON_A_MESH = 25
_MOST_REFINEMENTS = 8
_MOST_INFLATIONS = 10
# Newton's method has stopped at a saddle with an extra negative mode if it predicts less gain than
# the first, while its matrix still needs a shift past the second. That is ten times the shift that
# may lift a soft mode.
_STATIONARY, _CLEAR_SHIFT = 1e-8, 1e-4
# The bubble's amplitude must have settled to √rtol, like the profile, but within these limits.
_LEAST_DRIFT, _MOST_DRIFT = 0.01, 0.1
_LONGER_TAIL = 1.7  # The mesh grows by this factor when its tail dominates the error.
_TUNABLE = 1e-3  # Only below this error do the elements' own errors show where edges are needed.


class Finished(NamedTuple):
    """A profile with its action, its relative error and how the search for it ended."""

    profile: Profile
    action: Scalar
    error: Scalar
    code: Integer
    steps: Integer


class _Pass(NamedTuple):
    """The state between two passes: the result so far, and the start of the next."""

    result: Finished
    upcoming: Profile  # the start of the next pass, on its new mesh
    reach: Scalar  # the decay lengths between the wall and the last edge
    refinements: Integer
    inflations: Integer
    done: Flag


def unfinished(profile: Profile) -> Finished:
    """The result before the first attempt."""
    nan, code = jnp.array(jnp.nan, float), jnp.int32(Code.not_converged)
    return Finished(profile=profile, action=nan, error=nan, code=code, steps=jnp.int32(0))


def decay_lengths(rtol: Scalar) -> Scalar:
    """How far past the wall the mesh first extends. The action beyond n decay lengths is ∝ e⁻²ⁿ."""
    return 3.0 - jnp.log(rtol) / 2


def _drift(rise: Scalar, bend: Scalar, dim: int) -> Scalar:
    """How far, in a, the action's least value among the bubbles eᵃ u lies from this one.

    At its best stretch such a bubble has ln S = d a − (d/2 − 1) ln |U| plus a constant. In a nearly
    scale-invariant potential that hardly depends on a. The action then converges long before the
    radius does, and even where it falls for ever and no bounce exists.
    """
    if dim <= 2:
        return jnp.zeros(())
    slope = 2 * dim / (dim - 2) - rise
    return jnp.where(-bend > 1e4 * EPS, slope / bend, jnp.inf)


def finish(
    V: Potential,
    false: Float[Array, " n"],
    floor: Scalar,
    mass: Scalar,
    profile: Profile,
    dim: int,
    rtol: Scalar,
    skip: Flag = False,
) -> Finished:
    """Converge to `rtol`. `floor` is V and `mass` the lightest mass at the false vacuum."""
    elements = len(profile.edges) - 1

    def one_pass(now: _Pass) -> _Pass:
        profile, last = newton(V, false, floor, now.upcoming, dim, rtol, _MOST_STEPS_ON_A_MESH)
        found = estimate(V, false, floor, profile, dim, rtol)
        error = found.error + last.decrement * jnp.sqrt(last.decrement)
        drift = _drift(found.rise, last.bend, dim)
        settled = jnp.abs(drift) < jnp.clip(jnp.sqrt(rtol), _LEAST_DRIFT, _MOST_DRIFT)
        steps = now.result.steps + last.iterations
        # A start with U ≥ 0 is a bubble too small to be rescaled: move its wall outwards.
        too_small = ~jnp.isfinite(last.merit)
        hopeless = jnp.isnan(found.tail) | (too_small & (now.inflations >= _MOST_INFLATIONS))
        on_saddle = ~last.converged & (last.decrement < _STATIONARY) & (last.shift > _CLEAR_SHIFT)
        code = first_failure(
            (~jnp.isfinite(found.tail + found.action), Code.not_converged),
            (on_saddle, Code.extra_negative_mode),
            (~last.converged, Code.not_converged),
            (~((error <= rtol) & (found.action > 0)), Code.inaccurate),
            (~settled, Code.not_converged),
        )
        # Derivatives are less accurate than the action, so a first result near `rtol` is refined.
        good = (code == Code.ok) & ((error < rtol / 10) | (now.refinements > 0))
        done = good | hopeless | (steps >= _MOST_STEPS) | (now.refinements >= _MOST_REFINEMENTS)
        short = last.converged & (found.tail > rtol / 30) & (found.tail > found.error / 10)
        reach = jnp.where(short, _LONGER_TAIL * now.reach, now.reach)

        def remesh(old: Profile) -> Profile:
            """Move the profile to a new mesh: one that evens out the errors, or one that follows
            the wall.
            """
            r = by_node(radii(old.edges))
            shift = jnp.where(too_small, r[len(r) // 2], 0.0)
            arc = path_length(old.u)
            fresh = follow_wall(r + shift, arc, mass, reach, elements, winding_share(arc, old.u))
            tuned = share_out_error(old.edges, found.by_element)
            edges = jnp.where(last.converged & ~short & (error < _TUNABLE), tuned, fresh)
            return Profile(edges, evaluate(old, jnp.maximum(by_node(radii(edges)) - shift, 0.0)))

        result = Finished(profile=profile, action=found.action, error=error, code=code, steps=steps)
        worse = (now.result.code == Code.ok) & (code != Code.ok)
        return _Pass(
            result=choose(worse, now.result, result),
            upcoming=when(~done, remesh, profile),
            reach=reach,
            refinements=now.refinements + last.converged,
            inflations=now.inflations + too_small,
            done=unmerged(done | worse),
        )

    first = _Pass(
        result=unfinished(profile),
        upcoming=profile,
        reach=decay_lengths(rtol),
        refinements=jnp.int32(0),
        inflations=jnp.int32(0),
        done=jnp.asarray(skip),
    )
    return jax.lax.while_loop(lambda now: ~now.done, one_pass, first).result
