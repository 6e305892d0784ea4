"""The self-similar flow on either side of the wall (arXiv:1004.4187), in u = ln(γv).

With ξ = r/t and m = (ξ − v)/(1 − ξv), neither equation has a pole:

    dξ/du = ξ (1 − ξv) (m²/c² − 1)/2        d ln T/du = m v

The state is 1 − ξ, ln T, and the integral of ξ² w γ²v² dξ that gives κ.

v is the fluid's speed in the frame of the bubble's centre, and m is its speed as seen from a point
that moves at ξ. c is the speed of sound, w the enthalpy, and κ the share of the released energy
that becomes motion. `lag` is 1 − ξ. Both flows start at the wall, and u falls along them: outwards
to the shock, or inwards until the fluid is at rest. The values of u at the steps form the mesh.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._arrays import Array, Flag, Integer, Scalar
from .._numerics.loops import choose
from .fluids import Fluid

State = Float[Array, "3"]  # 1 − ξ, ln T and the integral for κ

STEPS = 112
FADED = 25.0  # The flow has ended once γv has fallen by e to this, and to as far below 1.
_TOLERANCE = 1e-9
_MOST_TRIES = 200
# Below this |ln T| a shock's Δp/Δe is lost in rounding. It is then c² half way across, with an
# error of the square of this.
_WEAK = 3e-5


class _Motion(NamedTuple):
    """The fluid's speed v and its γ² at one ξ, with the two combinations whose ratio is m."""

    v: Scalar
    xi: Scalar
    ahead: Scalar  # ξ − v
    squeeze: Scalar  # 1 − ξv
    gamma_sq: Scalar


def _motion(u: Scalar, lag: Scalar) -> _Motion:
    """The speeds at u and ξ = 1 − `lag`, in forms that keep their digits near that of light."""
    momentum = jnp.exp(u)
    gamma = jnp.sqrt(1 + momentum**2)
    own = 1 / (gamma * (gamma + momentum))  # 1 − v
    v, squeeze = momentum / gamma, lag + own - lag * own
    return _Motion(v=v, xi=1 - lag, ahead=own - lag, squeeze=squeeze, gamma_sq=gamma**2)


def slopes(u: Scalar, state: State, fluid: Fluid) -> State:
    """The derivative of the state in u."""
    at, (w, cs2) = _motion(u, state[0]), fluid.state(state[1])
    m = at.ahead / at.squeeze
    spread = at.xi * at.squeeze * (m * m / cs2 - 1) / 2
    return jnp.stack([-spread, m * at.v, (at.xi * at.v) ** 2 * at.gamma_sq * w * spread])


def shock_position(fluid: Fluid, u: Scalar, state: State) -> Scalar:
    """m ξ − Δp/Δe, which rises through zero at the shock.

    Across a shock, the product of the two fluid speeds in its frame equals Δp/Δe. The plasma ahead
    is at rest, so those speeds are ξ and m.
    """
    at, y = _motion(u, state[0]), state[1]
    is_weak = jnp.abs(y) < _WEAK
    w, cs2 = fluid.state(jnp.where(is_weak, y / 2, y))
    p = fluid.pressure(y)
    ratio = jnp.where(is_weak, cs2, p / jnp.where(is_weak, 1.0, w - 1 - p))
    return at.ahead / at.squeeze * at.xi - ratio


def shock_flux(fluid: Fluid, u: Scalar, state: State) -> Scalar:
    """ln of the flux that leaves a shock here over that which enters it."""
    at = _motion(u, state[0])
    return jnp.log(fluid.state(state[1])[0] * at.gamma_sq * at.ahead * at.squeeze / at.xi)


def _step(
    fluid: Fluid, u: Scalar, du: Scalar, state: State, is_smooth: bool
) -> tuple[State, State]:
    """One step and its error. It is taken by hand, since `diffeqsolve` compiles far slower."""
    import diffrax  # It is slow to import, and a kernel from the disk does not need it.

    term = diffrax.ODETerm(lambda t, y, _: du * slopes(u + t * du, y, fluid))
    solver = diffrax.Dopri8(scan_kind="bounded" if is_smooth else "lax")
    return solver.step(term, 0.0, 1.0, state, None, (jnp.array(True), 0 * state), False)[:2]  # type: ignore[return-value]


class Passage(NamedTuple):
    """A flow from the wall to its end, and where its steps ended."""

    u: Scalar
    state: State
    mesh: Float[Array, " steps"]
    has_ended: Flag  # whether the steps sufficed


class _Following(NamedTuple):
    """The state of the integrator. Steps are negative, since the flow slows away from the wall."""

    passage: Passage
    position: Scalar  # `shock_position` at the passage's end
    du: Scalar
    bracket: tuple[Scalar, Scalar]  # a step that stops short of the shock, and one that passes it
    last_trial: tuple[Scalar, Scalar]  # a step and its `shock_position`, for the secant
    steps: Integer
    tries: Integer
    stop: Flag


def follow(fluid: Fluid, u: Scalar, state: State, to_shock: bool, skip: Flag) -> Passage:
    """Integrate with adaptive steps until the flow has faded, or else to its shock."""
    start, end = u, jnp.minimum(u, 0.0) - FADED
    # A flow with γ² past 1e3 is long and nearly a power law, where the estimate is far too high.
    tolerance = _TOLERANCE * jnp.clip(jnp.exp(2 * u) / 1e3, 1.0, 1e3)
    position = (lambda *at: shock_position(fluid, *at)) if to_shock else (lambda u, _: 0 * u - 1)

    def advance(now: _Following) -> _Following:
        """Try one step. Adapt its length to the error or, once past the shock, to land on it."""
        u, state, here = now.passage.u, now.passage.state, now.position
        du, bracket, (last_du, last) = now.du, now.bracket, now.last_trial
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
        is_there = jnp.abs(there) < 1e-13 + 1e-11 * jnp.abs(here)
        arrived = is_homing & (is_there | (jnp.abs(homing - du) < 1e-12))
        keep |= arrived
        u, state, here = choose(keep, (u + du, new, there), (u, state, here))
        grown = du * jnp.clip(0.8 * ratio ** (-1 / 8), 0.2, 4.0)
        mesh = jnp.where(np.arange(STEPS) >= now.steps, u, now.passage.mesh)
        done = arrived | (u <= end + 1e-9)
        return _Following(
            passage=Passage(u=u, state=state, mesh=mesh, has_ended=done),
            position=here,
            du=jnp.where(is_homing, homing, jnp.maximum(grown, end - u)),
            bracket=bracket,
            last_trial=choose(is_homing, (du, there), (0 * du, here)),
            steps=now.steps + keep,
            tries=now.tries + 1,
            stop=done | (now.steps + keep >= STEPS) | (now.tries >= _MOST_TRIES),
        )

    here, zero = position(u, state), 0 * u
    stop = skip | ~(here < 0)
    first = _Following(
        passage=Passage(u=u, state=state, mesh=u + np.zeros(STEPS), has_ended=stop),
        position=here,
        du=zero - 0.1,
        bracket=(zero, zero - np.inf),
        last_trial=(zero, here),
        steps=0,
        tries=0,
        stop=stop,
    )
    return jax.lax.while_loop(lambda now: ~now.stop, advance, first).passage


def replay(fluid: Fluid, mesh: Float[Array, " points"], state: State) -> Float[Array, "points-1 3"]:
    """The states after given steps. Unlike `follow`, it can be differentiated."""

    def advance(state: State, step: tuple[Scalar, Scalar]) -> tuple[State, State]:
        new = _step(fluid, step[0], step[1], state, True)[0]
        return new, new

    return jax.lax.scan(advance, state, (mesh[:-1], jnp.diff(mesh)))[1]
