"""Critical temperatures, the ends of phases, and their derivatives in the couplings."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from .._arrays import Array
from .._compilation.kernels import kernel
from .._compilation.staging import Function
from .._numerics.implicit import smooth_root
from .._numerics.linalg import norm
from .._numerics.loops import iterate
from .._numerics.minimise import Outcome, difference, smooth_minimum
from .._potential.model import at_temperature
from .continuation import Track, on_track
from .minima import Minima, Scales, settle_two

ROWS = 48


@kernel
def differences(
    V: Function, a: Float[Array, "rows n"], b: Float[Array, "rows n"], T: Float[Array, " rows"]
) -> tuple[Float[Array, " rows"], Float[Array, " rows"]]:
    """V(a) − V(b) and its rounding error, row by row."""
    return jax.lax.map(lambda r: difference(lambda x: V(x, r[2]), r[0], r[1]), (a, b, T))


def overlap(a: Track, b: Track, xp: Any = jnp) -> tuple[Any, Any]:
    """The coldest and the hottest temperature at which both minima exist."""
    return xp.maximum(a.T[0], b.T[0]), xp.minimum(a.T[-1], b.T[-1])


@kernel
def _overlap_grid(a: Track, b: Track) -> tuple[Array, Array, Array]:
    """Temperatures that crowd towards both ends of the overlap, and span decades if it does."""
    low, high = overlap(a, b)
    fraction = (1 - np.cos(np.pi * np.linspace(0.005, 0.995, ROWS))) / 2
    mixed = 1e-4 * high  # even in T above this, more nearly even in ln T below
    start, stop = (jnp.cbrt(T + mixed) for T in (low, high))
    T = jnp.clip((start + (stop - start) * fraction) ** 3 - mixed, low, high)
    return on_track(a, T), on_track(b, T), T


def gaps(V: Function, a: Track, b: Track) -> tuple[Array, Array, Array]:
    """Ascending temperatures across the overlap, V_a − V_b there, and its rounding error."""
    grid = _overlap_grid(a, b)
    return grid[2], *differences(V, *grid)


@kernel
def guesses(a: Track, b: Track, T: Any) -> tuple[Float[Array, "2 n"], Float[Array, "2"], Any]:
    """The arguments of `settle_two` that refine two tracks at `T`."""
    starts = jnp.stack([on_track(a, T), on_track(b, T)])
    return starts, jnp.stack([T, T]), 1e-3 * norm(starts[0] - starts[1])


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
def _narrow(now: Crossing, both: Minima) -> Crossing:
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
def _first_crossing(false: Track, cold: Any, hot: Any, skip: Any) -> Crossing:
    blank = jnp.zeros((2, false.phi.shape[1]))
    return Crossing((cold + hot) / 2, cold, hot, blank, jnp.int32(0), jnp.array(False), skip)


def cross(
    V: Function,
    false: Track,
    true: Track,
    cold: Any,
    hot: Any,
    scales: Scales,
    skip: Any = np.False_,
) -> Crossing:
    """The critical temperature between `hot`, where `false` is deeper, and `cold`."""

    def step(now: Crossing) -> Crossing:
        return _narrow(now, settle_two(V, *guesses(false, true, now.T), scales))

    return iterate(step, _first_crossing(false, cold, hot, skip), V)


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


def _soft_curvature(T: Any, held: tuple[Array, Array], V: Function) -> Float[Array, ""]:
    phi, direction = held
    slope = lambda x: jax.jvp(lambda y: V(y, T), (x,), (direction,))[1]
    return jax.jvp(slope, (smooth_vacuum(V, phi, T),), (direction,))[1]


def smooth_end_temperature(solved: tuple[Any, tuple[Array, Array]], V: Function) -> Any:
    """The temperature at which a minimum loses its curvature, given as `(T, (phi, direction))`."""
    return smooth_root(_soft_curvature, *solved, V)
