"""From two guessed vacua to a traced pair of phases, as a pure function."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from .._arrays import Array
from .._compilation.kernels import kernel
from .._compilation.staging import Function
from .._numerics.linalg import norm
from .._numerics.loops import choose, iterate, repeat
from .._numerics.minimise import Outcome
from .._phases.continuation import End, Trace, trace
from .._phases.critical import cross, gaps, overlap
from .._phases.minima import COLDEST, Minima, Scales, are_images, scales_of, settle_two
from .._reporting.status import Code, first_failure
from .decay import Pair

_HOTTEST = 1e3  # phases are followed up to this multiple of the scale
_MOST_TRIES = 60


class _Hunt(NamedTuple):
    """The hunt for a temperature at which the guesses lead to different phases.

    Where both fall into one phase, it is the hot or the cold one, and the other lies on the
    far side. So the temperature moves towards the missing phase and then bisects.
    """

    T: Float[Array, ""]
    both_T: Float[Array, "2"]
    too_cold: Float[Array, ""]
    too_hot: Float[Array, ""]
    minima: Float[Array, "2 n"]
    iterations: Int[Array, ""]
    code: Int[Array, ""]
    done: Bool[Array, ""]


@kernel
def _prepare(false: Array, true: Array, vacua: Array, T: Any) -> Any:
    starts = jnp.stack([false, true])
    scales = Scales(jnp.max(jnp.abs(jnp.concatenate([starts, vacua]))), scales_of(starts).small)
    valid = jnp.isfinite(T + jnp.sum(starts)) & (T > 0)
    code = jnp.where(valid, int(Code.no_coexistence), int(Code.bad_input)).astype(jnp.int32)
    hunt = _Hunt(T, jnp.stack([T, T]), 0 * T, jnp.inf + 0 * T, starts, jnp.int32(0), code, ~valid)
    limits = jnp.stack(
        [COLDEST * jnp.minimum(scales.large, T), _HOTTEST * jnp.maximum(scales.large, T)]
    )
    return starts, scales, 0.02 * norm(true - false), limits, hunt


@kernel
def _judge(now: _Hunt, found: Minima, starts: Float[Array, "2 n"]) -> _Hunt:
    false, true = found.first, found.second
    settled = (false.outcome == Outcome.minimum) & (true.outcome == Outcome.minimum)
    minima = jnp.stack([false.x, true.x])
    # Distances ignore signs, since a guess that rolls off a saddle may reach a mirror image.
    distance = norm(jnp.abs(minima)[:, None] - jnp.abs(starts))
    apart = (norm(false.x - true.x) > 1e-6 * norm(starts[0] - starts[1])) & ~are_images(false, true)
    signed = norm(minima[:, None] - starts)
    ordered = jnp.trace(signed) <= signed[0, 1] + signed[1, 0]
    good = settled & apart & ordered
    only_false = distance[0, 0] < distance[0, 1]
    too_cold, too_hot = choose(only_false, (now.too_cold, now.T), (now.T, now.too_hot))
    stride = 1 + 0.02 * 2.0**now.iterations
    T = jnp.where(only_false, now.T / jnp.minimum(stride, 1.5), now.T * jnp.minimum(stride, 1.5))
    T = jnp.where((too_cold > 0) & jnp.isfinite(too_hot), jnp.sqrt(too_cold * too_hot), T)
    T = jnp.where(good, now.T, T)
    broken = (false.outcome == Outcome.not_finite) | (true.outcome == Outcome.not_finite)
    code = first_failure(
        (broken, Code.not_finite),
        ((false.outcome == Outcome.runaway) | (true.outcome == Outcome.runaway), Code.unbounded),
        (~good, Code.no_coexistence),
    )
    done = (code != Code.no_coexistence) | (now.iterations >= _MOST_TRIES)
    return _Hunt(T, jnp.stack([T, T]), too_cold, too_hot, minima, now.iterations + 1, code, done)


@kernel
def _hottest_window(T: Array, gap: Array, noise: Array, code: Any) -> Any:
    """The bracket of the hottest crossing below which the true phase is deeper."""
    deeper = gap > 10 * noise
    top = jnp.max(jnp.where(deeper, np.arange(len(T)), -1))
    code = first_failure((code != Code.ok, code), (top < 0, Code.stable_vacuum))
    crosses = (top < len(T) - 1) & (code == Code.ok)
    return T[top], T[jnp.minimum(top + 1, len(T) - 1)], ~crosses, code


@kernel
def _ground_starts(traces: Trace, vacua: Array, T_zero: Any) -> Any:
    points = jnp.concatenate([traces.track.phi[:, 0], vacua])
    return jnp.resize(points, (-(-len(points) // 2), 2, points.shape[1])), jnp.stack(
        [T_zero, T_zero]
    )


@kernel
def _assemble(
    traces: Trace, crossing: Any, cold: Minima, code: Any, limits: Any, scales: Any
) -> Any:
    false, true = _both(traces)
    low, high = overlap(false, true)
    T_crit = jnp.where(crossing.found, crossing.T, np.nan)
    ends = jax.tree.map(lambda a, b: jnp.concatenate([a, b]), cold.first, cold.second)
    lowest = jnp.argmin(jnp.where(ends.outcome == Outcome.minimum, ends.value, jnp.inf))
    pair = Pair(
        false, true, jnp.where(crossing.found, T_crit, high), low, T_crit, crossing.minima,
        ends.x[lowest], ends.value[lowest], limits[0], scales,
    )  # fmt: skip
    lost = (crossing.iterations > 0) & ~crossing.found
    lost |= jnp.any((traces.ends[:, 1] == End.lost) & (traces.track.T[:, -1] <= pair.T_hot))
    return pair, first_failure((code != Code.ok, code), (lost, Code.phase_lost))


@kernel
def _both(traces: Trace) -> list[Any]:
    return [jax.tree.map(lambda x, i=i: x[i], traces.track) for i in range(2)]


def trace_pair(
    V: Function, false: Array, true: Array, vacua: Array, T_guess: Any
) -> tuple[Pair, Int[Array, ""]]:
    """The pair of phases nearest to two guesses, and a code that says if there is none."""
    starts, scales, radius, limits, hunt = _prepare(false, true, vacua, T_guess)
    hunt = iterate(
        lambda now: _judge(now, settle_two(V, starts, now.both_T, radius, scales), starts), hunt, V
    )
    traces = repeat(lambda seed: trace(V, seed, hunt.T, limits, scales), hunt.minima, V)
    tracks = _both(traces)
    cold, hot, skip, code = _hottest_window(*gaps(V, *tracks), hunt.code)
    crossing = cross(V, tracks[0], tracks[1], cold, hot, scales, skip)
    points, T_zero = _ground_starts(traces, vacua, limits[0])
    grounds = repeat(lambda two: settle_two(V, two, T_zero, radius, scales), points, V)
    return _assemble(traces, crossing, grounds, code, limits, scales)
