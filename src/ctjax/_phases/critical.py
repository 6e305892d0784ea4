"""Critical temperatures, the ends of phases, and their derivatives in the couplings."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from .._arrays import Array
from .._compilation.function import Function
from .._compilation.kernels import kernel, loop_kernel
from .._numerics.differences import difference
from .._numerics.implicit import smooth_root
from .._numerics.linalg import TINY, norm
from .._numerics.loops import iterate
from .._numerics.minimise import Outcome, Scales, smooth_minimum
from .._potential.model import at_temperature
from .continuation import Track, on_track
from .minima import PAIRS_AT_ONCE, Minima, settle_all


def overlap(a: Track, b: Track, xp: Any = jnp) -> tuple[Any, Any]:
    """The coldest and the hottest temperature at which both minima exist."""
    return xp.maximum(a.T[0], b.T[0]), xp.minimum(a.T[-1], b.T[-1])


@kernel
def overlap_grid(a: Track, b: Track) -> Float[Array, " rows"]:
    """Temperatures that crowd towards both ends of the overlap, and span decades if it does."""
    low, high = overlap(a, b)
    inner = (1 - np.cos(np.pi * np.linspace(0, 1, PAIRS_AT_ONCE - 2)[1:-1])) / 2
    fraction = np.concatenate([[1e-6, 2e-4], inner, [1 - 2e-4, 1 - 1e-6]])
    mixed = 1e-4 * high  # even in T below this, more nearly even in ln T above
    start, stop = (jnp.cbrt(T + mixed) for T in (low, high))
    return jnp.clip((start + (stop - start) * fraction) ** 3 - mixed, low, high)


@kernel
def tasks_on(a: Track, b: Track, T: Any, small: Any) -> Float[Array, "rows 2 n+2"]:
    """The descents that refine two tracks. None is below the coldest T at which both exist."""
    T = jnp.maximum(T, overlap(a, b)[0])
    starts = jnp.stack([on_track(a, T), on_track(b, T)], axis=-2)
    radius = 1e-3 * norm(starts[..., 0, :] - starts[..., 1, :]) + 1e-6 * small
    rest = jnp.stack([T, radius], axis=-1)[..., None, :] * np.ones((2, 1))
    return jnp.concatenate([starts, rest], axis=-1).reshape(-1, 2, starts.shape[-1] + 2)


def minima_on(V: Function, a: Track, b: Track, T: Any, scales: Scales) -> Minima:
    """The exact minima of two tracks at `T`."""
    return Minima(settle_all(V, tasks_on(a, b, T, scales.small), scales).rows[0])


class Gaps(NamedTuple):
    """V_a − V_b between two phases, and its slope, at ascending temperatures."""

    T: Float[Array, " rows"]
    gap: Float[Array, " rows"]
    slope: Float[Array, " rows"]
    is_clear: Bool[Array, " rows"]  # whether both minima were found, and differ in depth


@kernel
def gaps_of(tasks: Float[Array, "rows 2 n+2"], found: Minima) -> Gaps:
    """The gaps between the minima that `tasks_on` has led to."""
    both, starts = found.both, tasks[..., :-2]
    near = norm(both.x - starts) < norm(starts[:, :1] - starts[:, 1:]) / 4
    is_clear = jnp.all(near & (both.outcome == Outcome.minimum), axis=1)
    is_clear &= jnp.abs(found.drop) > 10 * found.noise
    slope = both.gradient[:, 0, -1] - both.gradient[:, 1, -1]
    return Gaps(tasks[:, 0, -2], found.drop, slope, is_clear)


def gaps(V: Function, a: Track, b: Track, T: Float[Array, " rows"], scales: Scales) -> Gaps:
    """Compare two phases."""
    tasks = tasks_on(a, b, T, scales.small)
    return gaps_of(tasks, settle_all(V, tasks, scales))


class Crossing(NamedTuple):
    """The search for a temperature at which two minima are degenerate, and its result."""

    T: Float[Array, ""]
    cold: Float[Array, ""]
    hot: Float[Array, ""]
    minima: Float[Array, "2 n"]
    iterations: Int[Array, ""]
    found: Bool[Array, ""]
    done: Bool[Array, ""]


@kernel
def narrow_crossing(now: Crossing, both: Minima) -> Crossing:
    """One step of Newton's method inside the bracket, from the two minima at `now.T`."""
    cold, hot = jnp.where(both.drop > 0, now.T, now.cold), jnp.where(both.drop > 0, now.hot, now.T)
    step = -both.drop / (both.first.gradient[-1] - both.second.gradient[-1])
    close = (jnp.abs(step) < 1e-11 * now.T) | (jnp.abs(both.drop) <= both.noise)
    close |= hot - cold < 1e-11 * now.T
    inside = (now.T + step > cold) & (now.T + step < hot)
    T = jnp.where(inside, now.T + step, jnp.where(close, now.T, (cold + hot) / 2))
    found = (
        close & (both.first.outcome == Outcome.minimum) & (both.second.outcome == Outcome.minimum)
    )
    minima = jnp.stack([both.first.x, both.second.x])
    return Crossing(T, cold, hot, minima, now.iterations + 1, found, close | (now.iterations >= 60))


@kernel
def first_crossing(false: Track, cold: Any, hot: Any, skip: Any) -> Crossing:
    """The search for a crossing between two temperatures, before its first step."""
    blank = jnp.zeros((2, false.phi.shape[1]))
    return Crossing((cold + hot) / 2, cold, hot, blank, jnp.int32(0), jnp.array(False), skip)


@loop_kernel
def cross(
    V: Function, false: Track, true: Track, cold: Any, hot: Any, scales: Scales, skip: Any
) -> Crossing:
    """The critical temperature between `hot`, where `false` is deeper, and `cold`."""

    def step(now: Crossing) -> Crossing:
        return narrow_crossing(now, minima_on(V, false, true, now.T, scales))

    return iterate(step, first_crossing(false, cold, hot, skip), V)


def smooth_vacuum(V: Function, phi: Float[Array, " n"], T: Any) -> Float[Array, " n"]:
    """The minimum `phi`, moving with the couplings and with `T`."""
    return smooth_minimum(at_temperature(V, T), phi)


def _gap(T: Any, minima: Float[Array, "2 n"], V: Function) -> Float[Array, ""]:
    false, true = jax.vmap(lambda phi: smooth_vacuum(V, phi, T))(minima)
    return difference(lambda phi: V(phi, T), false, true)[0]


def smooth_critical_temperature(solved: tuple[Any, Float[Array, "2 n"]], V: Function) -> Any:
    """T_crit, given as `(T, minima)`, moving with the couplings."""
    return smooth_root(_gap, *solved, V)


def smooth_crossing(solved: tuple[Any, Array, Array], V: Function) -> tuple[Any, Array, Array]:
    """T_crit and the two minima there, moving with the couplings."""
    minima = jnp.stack(solved[1:])
    T = smooth_critical_temperature((solved[0], minima), V)
    false, true = jax.vmap(lambda phi: smooth_vacuum(V, phi, T))(minima)
    return T, false, true


def _soft_force(T: Any, held: tuple[Array, Array], V: Function) -> Float[Array, ""]:
    return jax.jvp(lambda phi: V(phi, T), held[:1], held[1:])[1]


def smooth_birth_temperature(solved: tuple[Any, Array, Array], V: Function) -> Any:
    """The temperature of a fold, given as `(T, phi, dphi/dT)`, moving with the couplings.

    No shift of the field changes the force along the soft direction, so T must keep it zero.
    """
    T, phi, slope = solved
    return smooth_root(_soft_force, T, (phi, slope / (norm(slope) + TINY)), V)


def _soft_curvature(T: Any, held: tuple[Array, Array], V: Function) -> Float[Array, ""]:
    phi, direction = held
    slope = lambda x: jax.jvp(lambda y: V(y, T), (x,), (direction,))[1]
    return jax.jvp(slope, (smooth_vacuum(V, phi, T),), (direction,))[1]


def smooth_end_temperature(solved: tuple[Any, tuple[Array, Array]], V: Function) -> Any:
    """The temperature at which a minimum loses its curvature, given as `(T, (phi, direction))`."""
    return smooth_root(_soft_curvature, *solved, V)
