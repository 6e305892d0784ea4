"""What is reported of a solved flow, and its derivatives, which are those of its equations.

A flow has four unknowns x, which solve four equations F(x, θ) = 0: the flux at the shock, the
momentum at the wall, the place of the shock, and the rule for the wall's speed. So they move by dx
= −(∂F/∂x)⁻¹ dF, where F is evaluated along the steps that the solver took.

The unknowns are ln T₋ behind the wall, ln T₊ before it, u = ln(γv) at the shock, and the lag 1 −
v_wall (`solver.py`). θ stands for any input. The measures are the speeds, temperatures and kinetic
energy that a `Wall` reports. `flow.py` defines the state along a flow.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from .._arrays import Array, Integer, Scalar
from .._numerics.implicit import Along, TangentRule, only_if, smooth_root, with_tangent
from .._numerics.linalg import matvec, small_inverse
from .._numerics.loops import choose
from .flow import replay, shock_flux, shock_position
from .fluids import Fluids
from .fronts import burnt, inflow, past_sonic, rapidity
from .solver import Kind, Rule, Solution, Unknowns, entropy_made, jouguet_speed, rarefaction_start

# A shock with γv below e to this moves at the speed of sound, and its place need not follow.
_FAINT = -14.0

# From the inputs and the wall's speed to the fluids and the speed that was given.
FluidsOf = Callable[[PyTree, Scalar], tuple[Fluids, Scalar]]


class Measures(NamedTuple):
    """The numbers of a `Wall`."""

    v_wall: Scalar
    v_plus: Scalar
    v_minus: Scalar
    T_plus: Scalar
    T_minus: Scalar
    T_centre: Scalar
    v_shock: Scalar
    thickness: Scalar
    kappa: Scalar
    K: Scalar


class _Subsonic(NamedTuple):
    lag: Scalar
    y_minus: Scalar
    y_plus: Scalar


def _subsonic_side(kind: Integer, unknowns: Unknowns) -> _Subsonic:
    """The unknowns of a subsonic wall. A detonation gets harmless ones, which make no NaN."""
    own = _Subsonic(lag=unknowns[3], y_minus=unknowns[0], y_plus=unknowns[1])
    return choose(kind == Kind.detonation, _Subsonic(lag=0.9, y_minus=0.0, y_plus=0.0), own)


def measure(
    fluids: Fluids, kind: Integer, unknowns: Unknowns, ends: Float[Array, "2 3"]
) -> Measures:
    """The measures, from the unknowns and the states at the shock and at the centre.

    κ = (4/αv_wall³) ∫ ξ² w γ²v² dξ, and K = 3κα/4e.
    """
    (y_minus, y_plus, _, lag), (shock, centre) = unknowns, ends
    detonates, v_wall, slow = kind == Kind.detonation, 1 - lag, _subsonic_side(kind, unknowns)
    behind = inflow(fluids, slow.lag, slow.y_minus)
    fast = burnt(fluids, y_minus)
    fast = choose(detonates, fast, fast._replace(energy=1.0, pressure=1.0))
    back = jnp.where(kind == Kind.deflagration, v_wall, jnp.sqrt(fluids.true.state(centre[1])[1]))
    kinetic = 4 * (shock[2] - centre[2]) / v_wall**3
    return Measures(
        v_wall=v_wall,
        v_plus=jnp.where(detonates, v_wall, jnp.tanh(behind.rapidity_before(fluids, slow.y_plus))),
        v_minus=jnp.where(detonates, jnp.sqrt(fast.v_minus_sq), behind.v_minus),
        T_plus=jnp.exp(y_plus),
        T_minus=jnp.exp(y_minus),
        T_centre=jnp.exp(centre[1]),
        v_shock=jnp.where(detonates, np.nan, 1 - shock[0]),
        thickness=1 - shock[0] - back,
        kappa=kinetic / fluids.alpha,
        K=3 * kinetic / (4 * fluids.energy),
    )


def flows(
    fluids: Fluids, solved: Solution, unknowns: Unknowns, parts: int = 1
) -> tuple[Array, Array]:
    """u and the state along both flows, with each of the solver's steps in so many `parts`."""
    (y_minus, y_plus, u_shock, lag), kind = unknowns, solved.kind
    slow = _subsonic_side(kind, unknowns)
    inside = inflow(fluids, slow.lag, slow.y_minus)
    push = rapidity(slow.lag) - inside.rapidity_before(fluids, slow.y_plus)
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


def _equations(
    fluids_of: FluidsOf, solved: Solution, unknowns: Unknowns, inputs: PyTree
) -> tuple[Float[Array, "4"], Measures]:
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
        inflow(fluids, slow.lag, slow.y_minus).imbalance(fluids, slow.y_plus),
        jnp.where(rule == Rule.lte, entropy_made(fluids, *slow), lag + v_given),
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
def _rule(fluids_of: FluidsOf) -> TangentRule:
    """The rule by which JAX differentiates the unknowns and measures: dx = −(∂F/∂x)⁻¹ dF."""

    def rule(
        value: tuple[Unknowns, Measures], solved: Solution, inputs: PyTree, along: Along
    ) -> PyTree:
        equations = functools.partial(_equations, fluids_of, solved)
        matrix, slopes = jax.jacfwd(equations)(value[0], inputs)
        push, direct = along(lambda moved: equations(value[0], moved))
        move = -matvec(small_inverse(matrix), push)
        return move, jax.tree.map(lambda d, slope: d + jnp.sum(slope * move), direct, slopes)

    return rule


def smooth_flow(
    fluids_of: FluidsOf, solved: Solution, measures: Measures, inputs: PyTree
) -> tuple[Unknowns, Measures]:
    """The unknowns and the measures, moving with `inputs`."""
    return with_tangent(_rule(fluids_of), (solved.unknowns, measures), solved, inputs)


def _past_sonic(y: Scalar, _: tuple[()], fluids: Fluids) -> Scalar:
    return past_sonic(fluids, y)


def smooth_jouguet(y_jouguet: Scalar, fluids: Fluids) -> Scalar:
    """v_J, moving with the fluids."""
    fluids = only_if(jnp.isfinite(y_jouguet), fluids)
    return jouguet_speed(fluids, smooth_root(_past_sonic, y_jouguet, (), fluids))
