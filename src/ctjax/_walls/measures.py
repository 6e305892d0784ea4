"""What is reported of a solved flow, and its derivatives, which are those of its equations."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from .._arrays import Array
from .._numerics.implicit import Along, only_if, smooth_root, with_tangent
from .._numerics.linalg import matvec
from .._numerics.loops import choose
from .._numerics.roots import small_inverse
from .flow import replay, shock_flux, shock_position
from .fluids import Fluids
from .fronts import burnt, inflow, past_sonic, rapidity
from .solver import Kind, Rule, Solution, entropy_made, jouguet_speed, rarefaction_start

# A shock with γv below e to this moves at the speed of sound, and its place need not follow.
_FAINT = -14.0

FluidsOf = Callable[[PyTree, Any], tuple[Fluids, Any]]  # of inputs and v_wall; also the given speed


class Measures(NamedTuple):
    """The numbers of a `Wall`."""

    v_wall: Float[Array, ""]
    v_plus: Float[Array, ""]
    v_minus: Float[Array, ""]
    T_plus: Float[Array, ""]
    T_minus: Float[Array, ""]
    T_centre: Float[Array, ""]
    v_shock: Float[Array, ""]
    thickness: Float[Array, ""]
    kappa: Float[Array, ""]
    K: Float[Array, ""]


def _subsonic_side(kind: Any, unknowns: Array) -> tuple[Any, Any, Any]:
    """ln T₋, ln T₊ and the lag; harmless ones for a detonation."""
    return choose(kind == Kind.detonation, (0.0, 0.0, 0.9), (unknowns[0], unknowns[1], unknowns[3]))


def measure(fluids: Fluids, kind: Any, unknowns: Array, ends: Float[Array, "2 3"]) -> Measures:
    """From the unknowns, and the states at the shock and at the centre."""
    (y_minus, y_plus, _, lag), (shock, centre) = unknowns, ends
    detonates, v_wall, slow = kind == Kind.detonation, 1 - lag, _subsonic_side(kind, unknowns)
    behind = inflow(fluids, slow[2], slow[0])
    fast = burnt(fluids, y_minus)
    fast = choose(detonates, fast, fast._replace(energy=1.0, pressure=1.0))
    back = jnp.where(kind == Kind.deflagration, v_wall, jnp.sqrt(fluids.true.state(centre[1])[1]))
    kinetic = 4 * (shock[2] - centre[2]) / v_wall**3
    return Measures(
        v_wall,
        jnp.where(detonates, v_wall, jnp.tanh(behind.rapidity_before(fluids, slow[1]))),
        jnp.where(detonates, jnp.sqrt(fast.v_minus_sq), behind.v_minus),
        jnp.exp(y_plus),
        jnp.exp(y_minus),
        jnp.exp(centre[1]),
        jnp.where(detonates, np.nan, 1 - shock[0]),
        1 - shock[0] - back,
        kinetic / fluids.alpha,
        3 * kinetic / (4 * fluids.energy),
    )


def flows(fluids: Fluids, solved: Solution, unknowns: Array, parts: int = 1) -> tuple[Array, Array]:
    """u and the state along both flows, with each of the solver's steps in so many `parts`."""
    (y_minus, y_plus, u_shock, lag), kind = unknowns, solved.kind
    slow = _subsonic_side(kind, unknowns)
    push = rapidity(slow[2]) - inflow(fluids, slow[2], slow[0]).rapidity_before(fluids, slow[1])
    u_wall = jnp.log(jnp.sinh(jnp.where(kind == Kind.detonation, 1.0, push)))
    before, behind = jax.lax.stop_gradient(solved.meshes)
    has_length = before[0] > before[-1]
    share = jnp.where(has_length, (before[0] - before) / (before[0] - before[-1]), 1.0)
    share = jnp.where(kind == Kind.detonation, 0.0, share * (np.arange(len(share)) > 0))
    u_behind = rarefaction_start(fluids, kind, y_minus, lag)
    meshes = jnp.stack([u_wall + share * (u_shock - u_wall), u_behind + behind - behind[0]])
    finer = meshes[:, :-1, None] + jnp.diff(meshes)[..., None] * np.arange(parts) / parts
    meshes = jnp.concatenate([finer.reshape(2, -1), meshes[:, -1:]], axis=1)
    starts = jnp.array([[lag, y_plus, 0.0], [lag, y_minus, 0.0]])
    both = jax.tree.map(lambda *sides: jnp.stack(sides), fluids.false, fluids.true)
    states = jax.vmap(replay)(both, meshes, starts)
    return meshes, jnp.concatenate([starts[:, None], states], axis=1)


def _equations(fluids_of: FluidsOf, solved: Solution, unknowns: Array, inputs: PyTree) -> Any:
    """The four residuals, and the measures."""
    (y_minus, y_plus, u_shock, lag), kind, rule = unknowns, solved.kind, solved.rule
    fluids, v_given = fluids_of(inputs, 1 - lag)
    ends = flows(fluids, solved, unknowns)[1][:, -1]
    detonates, slow = kind == Kind.detonation, _subsonic_side(kind, unknowns)
    u, shock = choose(detonates, (-3.0, jnp.array([0.3, 0.1, 0.0])), (u_shock, ends[0]))
    y_fast = jnp.where(detonates, y_minus, jnp.nan_to_num(solved.y_jouguet, nan=0.1))
    excess = burnt(fluids, y_fast).excess(lag)
    is_held = detonates | (solved.unknowns[2] < _FAINT)
    subsonic = (
        shock_flux(fluids.false, u, shock),
        inflow(fluids, slow[2], slow[0]).imbalance(fluids, slow[1]),
        jnp.where(rule == Rule.lte, entropy_made(fluids, slow[2], *slow[:2]), lag + v_given),
    )
    fast = choose(
        rule == Rule.jouguet,
        (past_sonic(fluids, y_fast), y_plus, excess),
        (excess, y_plus, lag + v_given),
    )
    first, second, last = choose(detonates, fast, subsonic)
    third = jnp.where(is_held, u_shock, shock_position(fluids.false, u, shock))
    return jnp.stack([first, second, third, last]), measure(fluids, kind, unknowns, ends)


@functools.cache
def _rule(fluids_of: FluidsOf) -> Any:
    def rule(value: Any, solved: Solution, inputs: PyTree, along: Along) -> Any:
        equations = functools.partial(_equations, fluids_of, solved)
        matrix, slopes = jax.jacfwd(equations)(value[0], inputs)
        push, direct = along(lambda moved: equations(value[0], moved))
        move = -matvec(small_inverse(matrix), push)
        return move, jax.tree.map(lambda d, slope: d + jnp.sum(slope * move), direct, slopes)

    return rule


def smooth_flow(
    fluids_of: FluidsOf, solved: Solution, measures: Measures, inputs: PyTree
) -> tuple[Array, Measures]:
    """The unknowns and the measures, moving with `inputs`."""
    return with_tangent(_rule(fluids_of), (solved.unknowns, measures), solved, inputs)


def _past_sonic(y: Any, _: Any, fluids: Fluids) -> Any:
    return past_sonic(fluids, y)


def smooth_jouguet(y_jouguet: Any, fluids: Fluids) -> Float[Array, ""]:
    """v_J, moving with the fluids."""
    fluids = only_if(jnp.isfinite(y_jouguet), fluids)
    return jouguet_speed(fluids, smooth_root(_past_sonic, y_jouguet, (), fluids))
