"""Critical temperatures, the ends of phases, and their derivatives in the couplings.

A track (`continuation.py`) is the table of one minimum against T. The gap V_a − V_b between two
tracks is sampled where both exist, and a zero of it, a crossing, is refined by Newton's method
inside a bracket. The tracks give only guesses: each value comes from a descent, which is a
numerical minimisation of V at that temperature (`minima.py`).

JAX does not differentiate these searches. Each `smooth_*` function takes a finished solution and
returns the same value, with the derivatives that follow from the equation which it solves. θ stands
for any coupling.
"""

from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from .._arrays import Array, Flag, Scalar
from .._compilation.function import Function
from .._compilation.kernels import kernel, loop_kernel
from .._numerics.differences import difference
from .._numerics.implicit import smooth_root
from .._numerics.linalg import TINY, norm
from .._numerics.loops import iterate
from .._numerics.minimise import Outcome, Scales, smooth_minimum
from .._numerics.roots import Bracket, first_bracket, narrow
from .._potential.model import at_temperature
from .continuation import Track, on_track
from .minima import PAIRS_AT_ONCE, Minima, settle_all

_CONVERGED = 1e-11  # of T_crit: ten thousand roundings, and Newton's next step would be its square


def overlap(a: Track, b: Track, xp: ModuleType = jnp) -> tuple[Scalar, Scalar]:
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
def tasks_on(
    a: Track, b: Track, T: Float[Array, "..."], small: Scalar
) -> Float[Array, "rows 2 n+2"]:
    """The rows (φ, T, radius) from which descents refine two tracks.

    No row lies below the coldest temperature at which both tracks exist.
    """
    T = jnp.maximum(T, overlap(a, b)[0])
    starts = jnp.stack([on_track(a, T), on_track(b, T)], axis=-2)
    radius = 1e-3 * norm(starts[..., 0, :] - starts[..., 1, :]) + 1e-6 * small
    rest = jnp.stack([T, radius], axis=-1)[..., None, :] * np.ones((2, 1))
    return jnp.concatenate([starts, rest], axis=-1).reshape(-1, 2, starts.shape[-1] + 2)


def minima_on(V: Function, a: Track, b: Track, T: Scalar, scales: Scales) -> Minima:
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
    return Gaps(T=tasks[:, 0, -2], gap=found.drop, slope=slope, is_clear=is_clear)


def gaps(V: Function, a: Track, b: Track, T: Float[Array, " rows"], scales: Scales) -> Gaps:
    """V_a − V_b at each temperature, from the exact minima of the two tracks."""
    tasks = tasks_on(a, b, T, scales.small)
    return gaps_of(tasks, settle_all(V, tasks, scales))


class Crossing(NamedTuple):
    """The search for a temperature at which two minima are degenerate, and its result."""

    T: Scalar
    minima: Float[Array, "2 n"]
    bracket: Bracket
    found: Flag

    @property
    def done(self) -> Flag:
        return self.bracket.done


@kernel
def narrow_crossing(now: Crossing, both: Minima) -> Crossing:
    """One step T → T − ΔV/(∂ΔV/∂T) from the two minima at `now.T`, kept inside the bracket."""
    rise, slope = -both.drop, both.second.gradient[-1] - both.first.gradient[-1]
    is_rounding = jnp.abs(rise) <= both.noise
    bracket = narrow(now.bracket, jnp.where(is_rounding, 0.0, rise), _CONVERGED * now.T, slope)
    # At the end one more step is taken for free, unless it would leave the bracket.
    last = now.T - rise / slope
    last = jnp.where((last >= now.bracket.ends[0]) & (last <= now.bracket.ends[1]), last, now.T)
    return Crossing(
        T=jnp.where(bracket.done, last, bracket.x),
        minima=both.both.x,
        bracket=bracket,
        found=bracket.last.found & jnp.all(both.both.outcome == Outcome.minimum),
    )


@kernel
def first_crossing(false: Track, cold: Scalar, hot: Scalar, skip: Flag) -> Crossing:
    """The search for a crossing between two temperatures, before its first step."""
    bracket = first_bracket((cold, hot), (cold + hot) / 2, 1.0, skip)
    return Crossing(
        T=bracket.x,
        minima=jnp.zeros((2, false.phi.shape[1])),
        bracket=bracket._replace(is_tried=jnp.ones(2, bool)),
        found=jnp.array(False),
    )


@loop_kernel
def cross(
    V: Function, false: Track, true: Track, cold: Scalar, hot: Scalar, scales: Scales, skip: Flag
) -> Crossing:
    """The critical temperature between `hot`, where `false` is deeper, and `cold`."""

    def step(now: Crossing) -> Crossing:
        return narrow_crossing(now, minima_on(V, false, true, now.T, scales))

    return iterate(step, first_crossing(false, cold, hot, skip), V)


def smooth_vacuum(V: Function, phi: Float[Array, " n"], T: Scalar) -> Float[Array, " n"]:
    """The minimum `phi`, with the derivatives dφ/dθ = −M⁻¹ ∂(∇V)/∂θ in the couplings and in T."""
    return smooth_minimum(at_temperature(V, T), phi)


def _gap(T: Scalar, minima: Float[Array, "2 n"], V: Function) -> Scalar:
    false, true = jax.vmap(lambda phi: smooth_vacuum(V, phi, T))(minima)
    return difference(lambda phi: V(phi, T), false, true)[0]


def smooth_critical_temperature(solved: tuple[Scalar, Float[Array, "2 n"]], V: Function) -> Scalar:
    """T_crit, from `(T, minima)`, with the derivatives dT/dθ = −(∂ΔV/∂θ)/(∂ΔV/∂T)."""
    return smooth_root(_gap, *solved, V)


def smooth_crossing(
    solved: tuple[Scalar, Array, Array], V: Function
) -> tuple[Scalar, Array, Array]:
    """T_crit and the two minima there, with their derivatives in the couplings."""
    minima = jnp.stack(solved[1:])
    T = smooth_critical_temperature((solved[0], minima), V)
    false, true = jax.vmap(lambda phi: smooth_vacuum(V, phi, T))(minima)
    return T, false, true


def _soft_force(T: Scalar, held: tuple[Array, Array], V: Function) -> Scalar:
    """The slope of V at a fixed point and along a fixed direction, both given in `held`."""
    return jax.jvp(lambda phi: V(phi, T), held[:1], held[1:])[1]


def smooth_birth_temperature(solved: tuple[Scalar, Array, Array], V: Function) -> Scalar:
    """The temperature of a fold, from `(T, phi, dphi/dT)`, with its derivatives in the couplings.

    No shift of the field changes the force along the soft direction, so T must keep it zero.
    """
    T, phi, slope = solved
    return smooth_root(_soft_force, T, (phi, slope / (norm(slope) + TINY)), V)


def _soft_curvature(T: Scalar, held: tuple[Array, Array], V: Function) -> Scalar:
    """The second derivative of V along a fixed direction, at the minimum as it moves with T."""
    phi, direction = held
    slope = lambda x: jax.jvp(lambda y: V(y, T), (x,), (direction,))[1]
    return jax.jvp(slope, (smooth_vacuum(V, phi, T),), (direction,))[1]


def smooth_end_temperature(solved: tuple[Scalar, tuple[Array, Array]], V: Function) -> Scalar:
    """The temperature at which a minimum loses its curvature, given as `(T, (phi, direction))`."""
    return smooth_root(_soft_curvature, *solved, V)
