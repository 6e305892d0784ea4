"""The self-similar flow on either side of the wall (arXiv:1004.4187), in u = ln(γv).

With ξ = r/t and m = (ξ − v)/(1 − ξv), neither equation has a pole:

    dξ/du = ξ (1 − ξv) (m²/c² − 1)/2        d ln T/du = m v

The state is 1 − ξ, ln T, and the integral of ξ² w γ²v² dξ that gives κ.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from .._arrays import Array
from .._numerics.loops import choose

STEPS = 112
FADED = 25.0  # The flow has ended once γv has fallen by e to this, and to as far below 1.
_TOLERANCE = 1e-9
_MOST_TRIES = 200


class _Motion(NamedTuple):
    v: Any
    xi: Any
    ahead: Any  # ξ − v
    squeeze: Any  # 1 − ξv
    gamma_sq: Any


def _motion(u: Any, lag: Any) -> _Motion:
    momentum = jnp.exp(u)
    gamma = jnp.sqrt(1 + momentum**2)
    own = 1 / (gamma * (gamma + momentum))  # 1 − v
    return _Motion(momentum / gamma, 1 - lag, own - lag, lag + own - lag * own, gamma**2)


def slopes(u: Any, state: Float[Array, "3"], fluid: Any) -> Float[Array, "3"]:
    """The derivative of the state in u."""
    at, (w, cs2) = _motion(u, state[0]), fluid.state(state[1])
    m = at.ahead / at.squeeze
    spread = at.xi * at.squeeze * (m * m / cs2 - 1) / 2
    return jnp.stack([-spread, m * at.v, (at.xi * at.v) ** 2 * at.gamma_sq * w * spread])


def shock_position(fluid: Any, u: Any, state: Array) -> Any:
    """m ξ − Δp/Δe, which rises through zero at the shock."""
    at, y = _motion(u, state[0]), state[1]
    is_weak = jnp.abs(y) < 3e-5  # The ratio is then c² half way, to the square of this.
    w, cs2 = fluid.state(jnp.where(is_weak, y / 2, y))
    p = fluid.pressure(y)
    ratio = jnp.where(is_weak, cs2, p / jnp.where(is_weak, 1.0, w - 1 - p))
    return at.ahead / at.squeeze * at.xi - ratio


def shock_flux(fluid: Any, u: Any, state: Array) -> Any:
    """ln of the flux that leaves a shock here over that which enters it."""
    at = _motion(u, state[0])
    return jnp.log(fluid.state(state[1])[0] * at.gamma_sq * at.ahead * at.squeeze / at.xi)


def _step(fluid: Any, u: Any, du: Any, state: Array, is_smooth: bool) -> tuple[Array, Array]:
    """One step and its error. It is taken by hand, since `diffeqsolve` compiles far slower."""
    import diffrax  # It is slow to import, and a kernel from the disk does not need it.

    term = diffrax.ODETerm(lambda t, y, _: du * slopes(u + t * du, y, fluid))
    solver = diffrax.Dopri8(scan_kind="bounded" if is_smooth else "lax")
    return solver.step(term, 0.0, 1.0, state, None, (jnp.array(True), 0 * state), False)[:2]  # type: ignore[return-value]


class Passage(NamedTuple):
    """A flow from the wall to its end, and where its steps ended."""

    u: Float[Array, ""]
    state: Float[Array, "3"]
    mesh: Float[Array, " steps"]
    is_sound: Bool[Array, ""]  # whether the steps sufficed


def follow(fluid: Any, u: Any, state: Array, to_shock: bool, skip: Any) -> Passage:
    """Integrate with adaptive steps until the flow has faded, or else to its shock."""
    start, end = u, jnp.minimum(u, 0.0) - FADED
    # A flow with γ² past 1e3 is long and nearly a power law, where the estimate is far too high.
    tolerance = _TOLERANCE * jnp.clip(jnp.exp(2 * u) / 1e3, 1.0, 1e3)
    position = (lambda *at: shock_position(fluid, *at)) if to_shock else (lambda u, _: 0 * u - 1)

    def advance(carry: Any) -> Any:
        (u, state, mesh, _), here, du, bracket, (last_du, last), count, tries, _ = carry
        new, error = _step(fluid, u, du, state, False)
        size = jnp.minimum(1 - new[0], new[0] + _motion(u, 0.0).ahead)
        sizes = jnp.stack([size, jnp.minimum(jnp.exp(start), 1.0), jnp.abs(new[2]) + 1e-300])
        ratio = jnp.nan_to_num(jnp.max(jnp.abs(error) / sizes) / tolerance, nan=1e8)
        there = position(u + du, new)
        is_homing = jnp.isfinite(bracket[1]) | ((ratio <= 1) & (there > 0))
        keep = (ratio <= 1) & ~is_homing
        # Once a step has passed the shock, its length is found by the secant method.
        bracket = choose(is_homing, choose(there > 0, (bracket[0], du), (du, bracket[1])), bracket)
        secant = du - there * (du - last_du) / (there - last)
        is_inside = (secant < bracket[0]) & (secant > bracket[1])
        homing = jnp.where(is_inside, secant, sum(bracket) / 2)
        arrived = is_homing & (
            (jnp.abs(there) < 1e-13 + 1e-11 * jnp.abs(here)) | (jnp.abs(homing - du) < 1e-12)
        )
        keep |= arrived
        u, state, here = choose(keep, (u + du, new, there), (u, state, here))
        grown = du * jnp.clip(0.8 * ratio ** (-1 / 8), 0.2, 4.0)
        mesh = jnp.where(np.arange(STEPS) >= count, u, mesh)
        done = arrived | (u <= end + 1e-9)
        stop = done | (count + keep >= STEPS) | (tries >= _MOST_TRIES)
        secant_point = choose(is_homing, (du, there), (0 * du, here))
        du = jnp.where(is_homing, homing, jnp.maximum(grown, end - u))
        return (
            Passage(u, state, mesh, done),
            here,
            du,
            bracket,
            secant_point,
            count + keep,
            tries + 1,
            stop,
        )

    here, zero = position(u, state), 0 * u
    stop = skip | ~(here < 0)
    passage = Passage(u, state, u + np.zeros(STEPS), stop)
    first = (passage, here, zero - 0.1, (zero, zero - np.inf), (zero, here), 0, 0, stop)
    return jax.lax.while_loop(lambda carry: ~carry[-1], advance, first)[0]


def replay(fluid: Any, mesh: Float[Array, " points"], state: Array) -> Float[Array, "points-1 3"]:
    """The states after given steps. Unlike `follow`, it can be differentiated."""

    def advance(state: Array, step: Any) -> Any:
        new = _step(fluid, step[0], step[1], state, True)[0]
        return new, new

    return jax.lax.scan(advance, state, (mesh[:-1], jnp.diff(mesh)))[1]
