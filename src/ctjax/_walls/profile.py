"""The fluid's speed and temperature at any ξ = r/t.

The flow is known at steps in u = ln(γv), so each ξ is found by bisection on a cubic between two.

This is what calling a `Wall` evaluates. There are two flows (`flow.py`): the shocked plasma from
the wall out to the shock, and the rarefaction wave behind the wall, which a deflagration lacks.
Everywhere else the fluid is at rest.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._arrays import Array, Integer, Scalar
from .._numerics.linalg import with_slope
from .flow import State, slopes
from .fluids import Fluid, Fluids
from .measures import flows
from .solver import Kind, Solution, Unknowns

_PARTS = 6  # Cubics through this many points in each of the solver's steps keep seven digits.


def _along_one(
    fluid: Fluid, mesh: Array, states: Array, sign: float, xi: Scalar
) -> tuple[Scalar, Scalar]:
    """v and ln T on one flow, along which `sign` ξ rises. Past its end, those at the end."""
    rates = jax.vmap(lambda u, state: slopes(u, state, fluid))(mesh, states)
    reach = lambda lag: sign * (1 - lag - xi)
    cell = jnp.clip(jnp.sum(reach(states[:, 0]) <= 0) - 1, 0, len(mesh) - 2)
    du, left, rise = mesh[cell + 1] - mesh[cell], states[cell], states[cell + 1] - states[cell]

    def cubic(t: Scalar) -> State:
        bend = (1 - t) * (du * rates[cell] - rise) + t * (rise - du * rates[cell + 1])
        return left + t * rise + t * (1 - t) * bend

    def halve(i: Integer, t: Scalar) -> Scalar:
        trial = t + 0.5 ** (i + 1)
        return jnp.where(reach(cubic(trial)[0]) <= 0, trial, t)

    t = jax.lax.stop_gradient(jax.lax.fori_loop(0, 50, halve, 0.0 * xi))
    # A Newton step that is zero in value gives t its derivative.
    miss, slope = with_slope(lambda t: reach(cubic(t)[0]), t)
    moves = (jnp.abs(miss) < 1e-9 * slope) & (slope > 0)
    t -= jnp.where(moves, (miss - jax.lax.stop_gradient(miss)) / jnp.where(moves, slope, 1.0), 0.0)
    momentum = jnp.exp(mesh[cell] + t * du)
    return momentum / jnp.sqrt(1 + momentum**2), cubic(t)[1]


def profile(
    fluids: Fluids, solved: Solution, unknowns: Unknowns, xi: Float[Array, " points"]
) -> tuple[Float[Array, " points"], Float[Array, " points"]]:
    """v, and T over its value far away."""
    meshes, states = flows(fluids, solved, unknowns, _PARTS)
    (v_ahead, y_ahead), (v_behind, y_behind) = (
        jax.vmap(lambda x, i=i: _along_one(fluids[i], meshes[i], states[i], 1 - 2 * i, x))(xi)
        for i in range(2)
    )
    is_inside = xi <= 1 - unknowns[3]
    is_shocked = ~is_inside & (xi < 1 - states[0, -1, 0])
    is_rarefied = is_inside & (solved.kind != Kind.deflagration) & (xi > 1 - states[1, -1, 0])
    v = jnp.where(is_shocked, v_ahead, jnp.where(is_rarefied, v_behind, 0.0))
    y = jnp.where(is_rarefied, y_behind, jnp.where(is_inside, states[1, -1, 1], 0.0))
    ok = solved.kind != Kind.none
    T = jnp.exp(jnp.where(is_shocked, y_ahead, y))
    return jnp.where(ok, v, np.nan), jnp.where(ok, T, np.nan)
