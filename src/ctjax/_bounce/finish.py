"""From a rough profile to the bounce: Newton's method, with the mesh moved until it fits."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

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


class Finished(NamedTuple):
    """A profile with its action, its relative error and how the search for it ended."""

    profile: Profile
    action: Float[Array, ""]
    error: Float[Array, ""]
    code: Int[Array, ""]
    steps: Int[Array, ""]


class _Pass(NamedTuple):
    result: Finished
    upcoming: Profile
    reach: Float[Array, ""]
    refinements: Int[Array, ""]
    inflations: Int[Array, ""]
    done: Bool[Array, ""]


def decay_lengths(rtol: Any) -> Float[Array, ""]:
    """How far past the wall the mesh first extends."""
    return 3.0 - jnp.log(rtol) / 2


def _drift(rise: Any, bend: Any, dim: int) -> Float[Array, ""]:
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
    V: Callable[[Float[Array, " n"]], Any],
    false: Float[Array, " n"],
    floor: Float[Array, ""],
    mass: Float[Array, ""],
    profile: Profile,
    dim: int,
    rtol: Any,
    skip: Any = False,
) -> Finished:
    """Converge to `rtol`. `floor` is V and `mass` the lightest mass at the false vacuum."""
    elements = len(profile.edges) - 1

    def one_pass(now: _Pass) -> _Pass:
        profile, last = newton(V, false, floor, now.upcoming, dim, rtol, _MOST_STEPS_ON_A_MESH)
        found = estimate(V, false, floor, profile, dim, rtol)
        error = found.error + last.decrement * jnp.sqrt(last.decrement)
        drift = _drift(found.rise, last.bend, dim)
        settled = jnp.abs(drift) < jnp.clip(jnp.sqrt(rtol), 0.01, 0.1)
        steps = now.result.steps + last.iterations
        # A start with U ≥ 0 is a bubble too small to be rescaled: move its wall outwards.
        too_small = ~jnp.isfinite(last.merit)
        hopeless = jnp.isnan(found.tail) | (too_small & (now.inflations >= _MOST_INFLATIONS))
        code = first_failure(
            (~jnp.isfinite(found.tail + found.action), Code.not_converged),
            (
                ~last.converged & (last.decrement < 1e-8) & (last.shift > 1e-4),
                Code.extra_negative_mode,
            ),
            (~last.converged, Code.not_converged),
            (~((error <= rtol) & (found.action > 0)), Code.inaccurate),
            (~settled, Code.not_converged),
        )
        # Derivatives are less accurate than the action, so a first result near `rtol` is refined.
        good = (code == Code.ok) & ((error < rtol / 10) | (now.refinements > 0))
        done = good | hopeless | (steps >= _MOST_STEPS) | (now.refinements >= _MOST_REFINEMENTS)
        short = last.converged & (found.tail > rtol / 30) & (found.tail > found.error / 10)
        reach = jnp.where(short, 1.7 * now.reach, now.reach)

        def remesh(old: Profile) -> Profile:
            r = by_node(radii(old.edges))
            shift = jnp.where(too_small, r[len(r) // 2], 0.0)
            arc = path_length(old.u)
            fresh = follow_wall(r + shift, arc, mass, reach, elements, winding_share(arc, old.u))
            tuned = share_out_error(old.edges, found.by_element)
            edges = jnp.where(last.converged & ~short & (error < 1e-3), tuned, fresh)
            return Profile(edges, evaluate(old, jnp.maximum(by_node(radii(edges)) - shift, 0.0)))

        result = Finished(profile, found.action, error, code, steps)
        worse = (now.result.code == Code.ok) & (code != Code.ok)
        return _Pass(
            choose(worse, now.result, result),
            when(~done, remesh, profile),
            reach,
            now.refinements + last.converged,
            now.inflations + too_small,
            unmerged(done | worse),
        )

    nan, zero = jnp.array(jnp.nan, float), jnp.int32(0)
    blank = Finished(profile, nan, nan, jnp.int32(Code.not_converged), zero)
    first = _Pass(blank, profile, decay_lengths(rtol), zero, zero, jnp.asarray(skip))
    return jax.lax.while_loop(lambda now: ~now.done, one_pass, first).result
