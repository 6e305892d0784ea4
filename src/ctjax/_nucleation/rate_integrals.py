"""How bubbles fill space: S₃/T across the temperatures that matter, and its integrals.

ln(S₃/T) is solved at Chebyshev points in ln T, across a window that opens before the first
bubble and closes after the last. The integrals run on a fine grid over that polynomial, so they
are smooth in the couplings and cheap to differentiate.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.polynomial import chebyshev

from .._arrays import Array
from .._bounce.derivatives import potential_action
from .._compilation.kernels import kernel
from .._numerics.interpolation import cell_integrals, hermite, running_sum
from .._numerics.loops import choose, iterate
from .._plasma.equation_of_state import hubble, is_counted, light_pressure
from .._plasma.visible_sector import visible_energy
from .._potential.model import Theory, at_temperature
from .._reporting.status import Code, first_failure
from .decay import (
    PRECISE,
    Decay,
    Pair,
    Values,
    anchored,
    blank_decay,
    decay_at,
    smooth_bounce,
)
from .one_loop_rate import Shift, no_shift, shift_at, smooth_shift
from .rate import log_rate, rate_criterion
from .shifted_search import cool

_NODES, _POINTS = 16, 320
_NODE_POSITIONS = (1 + chebyshev.chebpts2(_NODES)) / 2
GRID = np.linspace(0.0, 1.0, _POINTS)
_FIRST_BUBBLES = -11.0  # ln(Γ/H⁴) below which bubbles do not count
_MOST_WIDENINGS = 6


def across(values: Float[Array, "nodes ..."], position: Any) -> Float[Array, "..."]:
    """The polynomial through values at the nodes, at a position from 0 (hot) to 1 (cold)."""
    series = jnp.tensordot(
        np.linalg.inv(chebyshev.chebvander(2 * _NODE_POSITIONS - 1, _NODES - 1)), values, 1
    )
    x = jnp.reshape(2 * position - 1, jnp.shape(position) + (1,) * (values.ndim - 1))
    clenshaw = lambda b, c: ((c + 2 * x * b[0] - b[1], b[0]), None)
    zero = jnp.zeros(jnp.broadcast_shapes(x.shape, values.shape[1:]))
    (first, second), _ = jax.lax.scan(clenshaw, (zero, zero), series[::-1])
    return first - x * second


class Curves(NamedTuple):
    """Functions of the position in the window, on `GRID`."""

    log_volume: Float[Array, " points"]  # ln I, for walls at the speed of light
    log_count: Float[Array, " points"]  # ln ∫ dt Γ/H³
    births: Float[
        Array, " points"
    ]  # Γ a³ dt for each step of the grid, in units of H³ at the start
    log_a: Float[Array, " points"]
    log_H: Float[Array, " points"]  # relative to the start
    exponents: Float[Array, " nodes"]  # ln(S₃/T)
    T_hot: Float[Array, ""]
    width: Float[Array, ""]  # in ln T

    def temperature(self, position: Any) -> Any:
        return self.T_hot * jnp.exp(-self.width * position)

    def beta_over_H(self, position: Any) -> Any:
        exponent = lambda x: jnp.exp(across(self.exponents, x))
        return -jax.jvp(exponent, (position,), (jnp.ones_like(position),))[1] / self.width


def derivative(curve: Float[Array, " points"]) -> Float[Array, " points"]:
    """d/d(position) of a curve on the grid."""
    first, last = 4 * curve[1] - 3 * curve[0] - curve[2], 3 * curve[-1] - 4 * curve[-2] + curve[-3]
    return jnp.concatenate([first[None], curve[2:] - curve[:-2], last[None]]) * ((_POINTS - 1) / 2)


def value_at(curve: Float[Array, " points"], position: Any) -> Float[Array, ""]:
    """A curve between the points of the grid."""
    return hermite(position, GRID, curve, derivative(curve))


def position_of(curve: Float[Array, " points"], level: Any) -> Float[Array, ""]:
    """Where a rising curve reaches `level`."""
    return hermite(level, curve, GRID, 1 / jnp.maximum(derivative(curve), 1e-6))


def log_integral(steps: Float[Array, " points"]) -> Float[Array, " points"]:
    """ln of the running integral of values that already hold the grid's spacing."""
    return jnp.log(jnp.maximum(running_sum(cell_integrals(steps)), 1e-100))


def integrate(
    theory: Theory, T: Array, actions: Array, false: Array, ground: Any, shifts: Any
) -> Curves:
    """The curves, from the action, the false vacuum and any shift of ln Γ at the nodes' `T`."""
    width, exponents = jnp.log(T[0] / T[-1]), jnp.log(actions / T)
    T_grid = T[0] * jnp.exp(-width * GRID)

    def state(phi: Array, T: Any) -> tuple[Any, Any]:
        value, slope = jax.jvp(lambda t: theory.V(phi, t), (T,), (jnp.ones_like(T),))
        pressure, entropy = light_pressure(theory.light_dof, T)
        entropy -= slope
        return entropy, T * entropy - pressure + value + visible_energy(theory.bath, entropy)

    entropy, energy = jax.vmap(state)(across(false, GRID), T_grid)
    H, log_a = hubble(energy, ground), jnp.log(entropy[0] / entropy) / 3
    shift = 0.0 if shifts is None else across(shifts, GRID)
    rate = jnp.exp(log_rate(jnp.exp(across(exponents, GRID)), T_grid, H[0]) + shift)
    H, a = H / H[0], jnp.exp(log_a)
    dt = derivative(log_a) / H / (_POINTS - 1)
    births, conformal = rate * a**3 * dt, running_sum(cell_integrals(dt / a))
    # The integrand vanishes as a cube at its upper end, so this plain sum is of fourth order.
    volume = jnp.sum(births * jnp.maximum(conformal[:, None] - conformal, 0.0) ** 3, axis=1)
    log_volume = jnp.log(jnp.maximum(4 * np.pi / 3 * volume, 1e-100))
    return Curves(
        log_volume,
        log_integral(rate / H**3 * dt),
        births,
        log_a,
        jnp.log(H),
        exponents,
        T[0],
        width,
    )


def moving_temperatures(theory: Theory, nodes: Values, T_event: Any) -> Float[Array, " nodes"]:
    """The nodes' temperatures, moving with the couplings so that S₃/T near `T_event` stays put.

    Any motion gives the same derivatives. With none, they would be differences of terms as
    large as β/H, and would lose that many digits.
    """
    near = jax.tree.map(lambda x: x[jnp.argmin(jnp.abs(nodes.T - T_event))], nodes)
    action = potential_action(at_temperature(theory.V, near.T), near.false, near.profile, 3)
    change, beta = (action - jax.lax.stop_gradient(action)) / near.T, near.beta_over_H
    return nodes.T * jnp.exp(-change * beta / (beta**2 + 30.0**2))


def smooth_curves(
    theory: Theory, T: Float[Array, " nodes"], nodes: Values, ground: Any, shifts: Shift | None
) -> Curves:
    """The curves, moving with the couplings and with the nodes' temperatures `T`."""
    actions, false, _ = jax.vmap(lambda t, node: smooth_bounce(theory.V, t, node))(T, nodes)
    moving = shifts and jax.lax.map(lambda own: smooth_shift(theory, *own), (T, actions, shifts))
    return integrate(theory, T, actions, false, ground, moving)


class Window(NamedTuple):
    """The samples across a window, as they are being taken."""

    hot: Float[Array, ""]
    cold: Float[Array, ""]
    coldest: Float[Array, ""]
    T: Float[Array, ""]  # where to solve next
    nodes: Decay
    shifts: Shift | None  # with the one-loop prefactor
    warm: Decay
    opens_late: Bool[Array, ""]  # whether bubbles form already where the range was cut off
    iterations: Int[Array, ""]
    code: Int[Array, ""]
    done: Bool[Array, ""]


class _Edges(NamedTuple):
    """The searches for the hot edge of the window, and then for the cold one."""

    level: Float[Array, ""]
    power: Float[Array, ""]
    warm: Decay
    hot: Float[Array, ""]
    window: Window
    done: Bool[Array, ""]


@kernel
def _first_edges(pair: Pair, code: Any, shift: Shift | None) -> _Edges:
    blank = jax.tree.map(jnp.asarray, blank_decay(len(pair.ground)))
    nodes, shifts = jax.tree.map(lambda x: jnp.stack([x] * _NODES), (blank, shift))
    nan, stop = blank.error, code != Code.ok
    window = Window(
        nan, nan, nan, nan, nodes, shifts, blank, jnp.array(False), jnp.int32(0), code, stop
    )
    return _Edges(jnp.asarray(_FIRST_BUBBLES, float), jnp.zeros(()), blank, nan, window, stop)


@kernel
def _next_edge(now: _Edges, found: Any, pair: Pair, level: Any, power: Any) -> _Edges:
    first, met, T = jnp.isnan(now.hot), found.code == Code.ok, found.found.values.T
    hot = jnp.where(first, T, now.hot)
    T = jnp.minimum(T, hot)
    code = jnp.where(~first & (found.code == Code.no_nucleation), int(Code.ok), found.code)
    # A few e-folds after the rate has peaked, expansion has frozen the bubbles' share of space.
    coldest = jnp.maximum(pair.T_cold * (pair.T_hot / pair.T_cold) ** 1e-4, T * np.exp(-5.0))
    cold = jnp.where(met & (T < hot), T, jnp.maximum(T * jnp.minimum(T / hot, 0.5), coldest))
    stop = code != Code.ok
    # Both tracks end at one temperature only if that is the limit to which they were followed.
    late = first & found.at_once & (pair.false.T[-1] == pair.true.T[-1])
    window = now.window._replace(
        opens_late=now.window.opens_late | late,
        hot=hot,
        cold=cold,
        coldest=coldest,
        T=hot,
        warm=now.warm,
        code=code,
        done=stop,
    )
    return _Edges(level, power, found.found, hot, window, stop | ~first)


@kernel
def _record(now: Window, new: Decay, shift: Shift | None) -> Window:
    nodes, shifts = jax.tree.map(
        lambda rows, row: jax.lax.dynamic_update_index_in_dim(rows, row, now.iterations, 0),
        (now.nodes, now.shifts),
        (new, shift),
    )
    count = now.iterations + 1
    T = now.hot * (now.cold / now.hot) ** jnp.asarray(_NODE_POSITIONS)[count % _NODES]
    code = first_failure(
        (new.code != Code.ok, new.code),
        (new.ends_elsewhere, Code.phase_lost),
        (~is_counted(new.plasma), Code.missing_light_dof),
        (True, Code.ok if shift is None else shift.code),
    )
    done = (count == _NODES) | (code != Code.ok)
    return now._replace(
        T=T, nodes=nodes, shifts=shifts, warm=new, iterations=count, code=code, done=done
    )


class Table(NamedTuple):
    """A filled window and its curves. `error` is that of the polynomial's slope, relative."""

    window: Window
    curves: Curves
    error: Float[Array, ""]
    widenings: Int[Array, ""]
    done: Bool[Array, ""]


@kernel
def _assess(
    theory: Theory, window: Window, pair: Pair, widenings: Any, goal: Any, by_count: Any
) -> Table:
    nodes = window.nodes.values
    curves = integrate(
        theory,
        nodes.T,
        nodes.action,
        nodes.false,
        pair.ground_value,
        window.shifts and window.shifts.value,
    )
    # The exact slopes were not used in the polynomial, so they test it.
    miss = jnp.abs(curves.beta_over_H(jnp.asarray(_NODE_POSITIONS)) - nodes.beta_over_H)
    size = jnp.abs(nodes.beta_over_H) + nodes.action / nodes.T
    reached = jnp.where(by_count, curves.log_count[-1], curves.log_volume[-1]) >= goal
    done = reached | (window.code != Code.ok) | (window.cold <= window.coldest)
    done |= widenings >= _MOST_WIDENINGS
    cold = jnp.maximum(window.cold * (window.cold / window.hot) ** 1.5, window.coldest)
    # In a high-temperature expansion the entropy runs out before T = 0. The window stops short.
    overran = (window.code == Code.missing_light_dof) & (window.iterations > 2)
    overran &= widenings <= _MOST_WIDENINGS
    done &= ~overran
    cold = jnp.where(overran, nodes.T[window.iterations - 2], cold)
    wider = window._replace(
        cold=cold,
        coldest=jnp.where(overran, cold, window.coldest),
        code=jnp.int32(Code.ok),
        T=window.hot,
        warm=jax.tree.map(lambda x: x[0], window.nodes),
        iterations=jnp.int32(0),
        done=jnp.array(False),
    )
    error = jnp.max((miss / size)[2:-2])
    return Table(choose(done, window, wider), curves, error, widenings + 1, done)


@kernel
def _blank_table(window: Window) -> Table:
    nan = jnp.full(_POINTS, jnp.nan, float)
    curves = Curves(nan, nan, nan, nan, nan, nan[:_NODES], nan[0], nan[0])
    return Table(window, curves, nan[0], jnp.int32(0), window.done)


@kernel
def _cold_edge(goal: Any, by_count: Any) -> tuple[Any, Any]:
    """The rate at which the goal is passed with room to spare, if the rate grows exponentially:
    then I = 8π Γ/β⁴ and ∫ dt Γ/H³ = Γ/(βH³)."""
    return goal + jnp.where(by_count, 3.0, -1.0), jnp.where(by_count, 1.0, 4.0) + 0 * goal


def tabulate(theory: Theory, pair: Pair, goal: Any, by_count: Any, code: Any) -> Table:
    """Fill a window in which ln I, or if `by_count` ln ∫ dt Γ/H³, reaches `goal` if it ever does.

    Nothing is done unless `code` is ok. If no bubble ever forms, the code is `no_nucleation`.
    """
    theory, (level, power) = anchored(theory, pair), _cold_edge(goal, by_count)

    def find_edge(now: _Edges) -> _Edges:
        criterion = rate_criterion()._replace(level=now.level, power=now.power)
        found = cool(theory, pair, criterion, tolerance=np.float64(2e-3), warm=now.warm)[0]
        return _next_edge(now, found, pair, level, power)

    def take(now: Window) -> Window:
        new = decay_at(theory, pair, now.T, now.warm, np.float64(PRECISE))
        return _record(now, new, theory.fluctuating and shift_at(theory, pair, new))

    def fill(now: Table) -> Table:
        window = iterate(take, now.window, theory)
        return _assess(
            theory._replace(fluctuating=None, rough=None),
            window,
            pair,
            now.widenings,
            goal,
            by_count,
        )

    first = _first_edges(pair, code, theory.fluctuating and no_shift(len(pair.ground)))
    edges = iterate(find_edge, first, theory, goal)
    return iterate(fill, _blank_table(edges.window), theory, goal)
