"""`template_wall` and `find_wall`: the flow about a wall, for two speeds of sound or for a model.

Both check their input, describe the two phases as `Fluids`, and hand those to `wall_in`.

The template is a model plasma in which each phase has a constant speed of sound. `fluids.py` holds
it and the tabulated plasma of a real model, and `solver.py` finds the flow. A `rule` says what sets
the wall's speed: the user, the Jouguet condition, or local thermal equilibrium (`"lte"`). A `code`
is a status as an integer, and one that has failed is passed on without a solve.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from .._arrays import Integer, Scalar, Values
from .._compilation.kernels import kernel
from .._compilation.staging import stage
from .._compilation.tracers import concrete
from .._nucleation.pair import Pair
from .._nucleation.pairs import Event, pair_and_moment, places_of, within_limits
from .._nucleation.same_couplings import check_parameters
from .._nucleation.transition import Stalled, Transition
from .._numerics.eager import is_known_that, over_batch, xp_of
from .._numerics.implicit import attach, frozen, only_if
from .._numerics.inputs import as_array
from .._phases.critical import minima_on
from .._phases.phase import moving_vacuum
from .._potential.model import Model, Theory, resolve_params, theory_of
from .._potential.names import Params
from .._potential.one_loop import loop_of
from .._reporting.errors import InputError, raise_if_failed
from .._reporting.status import Code, Status
from .fluids import EquationOfState, Fluids, template
from .phases_as_fluids import Knots, smooth_table, tabulate_phases
from .solver import Rule
from .wall import WITHOUT_FLOW, Wall, read_speed, wall_in

# The ways in which a spectrum may find the flow: by this module's two, or by a fit to the bag
# model.
HYDRODYNAMICS = ("template", "full", "fit")


class Medium(NamedTuple):
    """What the template's flow needs besides α and the wall's speed. The default is the bag's."""

    cs2_false: Values = 1 / 3
    cs2_true: Values = 1 / 3
    psi: Values = 1.0


def template_flow(
    alpha: Values, medium: Medium, v_wall: Values, rule: Integer, code: Integer
) -> Wall:
    """The walls for arguments that broadcast, unless `code` has failed."""

    def one(v_wall: Scalar, rule: Integer, code: Integer, *plasma: Scalar) -> Wall:
        return wall_in(template(*plasma), v_wall, rule, code)

    return over_batch(one, v_wall, rule, code, alpha, *medium)


def _checked(wall: Wall, throw: bool, caller: str) -> Wall:
    if throw and not np.ndim(wall.v_wall):
        raise_if_failed(wall.status, caller, answers=WITHOUT_FLOW)
    return wall


def _below(most: float, value: object, name: str) -> Values:
    """`value` as an array, which must be positive and below `most`."""
    array = as_array(value, name)
    if is_known_that(lambda x: (x <= 0) | (x >= most), array):
        raise InputError(f"`{name}` must lie in (0, {most}), not at {concrete(array)}.")
    return array


def template_wall(
    alpha: ArrayLike,
    v_wall: ArrayLike | str,
    cs2_false: ArrayLike = 1 / 3,
    cs2_true: ArrayLike = 1 / 3,
    psi: ArrayLike | None = None,
    *,
    throw: bool = True,
) -> Wall:
    """The flow about a wall in a plasma with two constant speeds of sound. Arrays broadcast.

    Each phase has w ∝ T^(1 + 1/c²) (arXiv:2010.09744). The fluxes wγ²v and wγ²v² + p are
    continuous at the wall and at the shock, and the flow depends only on ξ = r/t.

    It works under `jit`, `vmap` and `grad`. A wall that has no flow is an answer, and raises
    nothing: its status is `too_slow` or, in local equilibrium, `passes_jouguet`.

    Args:
        alpha: The strength, from the pseudotrace.
        v_wall: The wall's speed in (0, 1], `"jouguet"`, or `"lte"` for local equilibrium, which
            gives an upper bound.
        cs2_false: The squared speed of sound before the wall.
        cs2_true: That behind it.
        psi: The enthalpy of the true phase over that of the false one, at one temperature. It sets
            only `T_minus`, `T_centre` and the speed in local equilibrium, which needs it.
        throw: Whether a failed solve raises `CtjaxError`. Under `jit` and `vmap` it never does.

    Example:
        >>> wall = ctjax.template_wall(alpha=0.1, v_wall="lte", psi=0.75)
        >>> print(wall.regime, f"{wall.v_wall:.6f}")
        deflagration 0.405185
    """
    speed, rule = read_speed(v_wall)
    if psi is None and rule == Rule.lte:
        raise InputError('`v_wall="lte"` needs `psi`, the ratio of the two phases\' enthalpies.')
    strength = _below(np.inf, alpha, "alpha")
    medium = Medium(
        cs2_false=_below(1, cs2_false, "cs2_false"),
        cs2_true=_below(1, cs2_true, "cs2_true"),
        psi=_below(np.inf, 1.0 if psi is None else psi, "psi"),
    )
    wall = template_flow(strength, medium, speed, np.int32(rule), np.int32(Code.ok))
    return _checked(wall, throw, "`template_wall`")


def _smooth_fluids(solved: Knots, inputs: tuple[Theory, Scalar]) -> Fluids:
    """The two fluids at T again, with their derivatives in the couplings and in T."""
    return smooth_table(solved, inputs[0]).at(inputs[1])


@kernel
def _fluids(
    table: EquationOfState, T: Scalar, code: Integer, own_code: Integer
) -> tuple[Fluids, Integer]:
    return table.at(T), jnp.where(code == Code.ok, own_code, code)


def full_flow(
    theory: Theory, pair: Pair, T: Scalar, speed: Scalar, rule: Integer, code: Integer
) -> Wall:
    """The wall between two phases of a model, which moves into plasma at `T`."""
    fixed = frozen(T)
    table, own_code, knots = tabulate_phases(frozen(theory), pair, fixed, fixed, fixed)
    fluids, code = _fluids(table, fixed, code, own_code)
    fluids = attach(fluids, _smooth_fluids, knots, (theory, T), own_code == int(Code.ok))
    return wall_in(fluids, speed, rule, code)


def _with_margin(
    wall: Wall, model: Model, params: Params, theory: Theory, pair: Pair, T: Scalar
) -> Wall:
    """Add `runaway_margin` where local equilibrium does not stop the wall (arXiv:0903.4099)."""
    loop, passes = loop_of(model.potential), wall.status == "passes_jouguet"
    if loop is None or is_known_that(np.logical_not, passes):
        return wall
    both = minima_on(frozen(theory.V), pair.false, pair.true, frozen(T), pair.scales).both.x
    false, true = (moving_vacuum(theory.V, both[i], T, passes) for i in range(2))
    inputs = only_if(passes, (false, true, T, dict(params)))
    margin = stage(lambda _, *args: loop.runaway_margin(*args), ((),), inputs, "The potential")(0.0)
    return dataclasses.replace(wall, runaway_margin=jnp.where(passes, margin, np.nan))


def find_wall(
    model: Model,
    params: Params | None,
    transition: Transition | Stalled | Event,
    v_wall: ArrayLike | str = "lte",
    T: ArrayLike | None = None,
    *,
    throw: bool = True,
) -> Wall:
    """The flow about a wall, with the model's own equation of state.

    The fluxes wγ²v and wγ²v² + p are continuous at the wall and at the shock, with p(T) taken along
    each phase. In local equilibrium the wall makes no entropy, so γ₊T₊ = γ₋T₋ fixes its speed.

    It works under `jit`, `vmap` and `grad`. A wall that has no flow is an answer, and raises
    nothing: its status is `too_slow`, `phase_ends` or `passes_jouguet`.

    Args:
        model: The model.
        params: The parameters at which `transition` was found.
        transition: A first-order `Transition`, an entry of `history.stalled` or a `Percolation`.
        v_wall: The wall's speed in (0, 1], `"jouguet"`, or `"lte"` for local equilibrium, which
            gives an upper bound.
        T: The temperature far from the bubble. By default `T_nuc`, `T_of_least` or `T_perc`.
        throw: Whether a failed solve raises `CtjaxError`. Under `jit` and `vmap` it never does.

    Example:
        >>> transition = ctjax.find_transitions(ctjax.models.high_t).transitions[0]
        >>> wall = ctjax.find_wall(ctjax.models.high_t, None, transition)
        >>> print(wall.regime, f"{wall.v_wall:.4f}")
        deflagration 0.5346
    """
    speed, rule = read_speed(v_wall)
    pair, own_T, code = pair_and_moment(transition, "find_wall")
    params = resolve_params(model, params)
    T = own_T if T is None else as_array(T, "T", 0)
    xp = xp_of((T, code))
    failed = xp.where(code == Code.ok, np.int32(Code.bad_input), code)
    code = xp.where(xp.isfinite(frozen(T)), np.int32(Code.ok), failed)
    if throw:
        raise_if_failed(
            Status(code), "The transition given to `find_wall` has", answers=WITHOUT_FLOW
        )
    theory = theory_of(model, params, places_of(pair))
    check_parameters(theory, pair, transition, "find_wall")
    wall = over_batch(lambda v: full_flow(theory, pair, T, v, np.int32(rule), code), speed)
    if rule == Rule.lte:
        wall = _with_margin(wall, model, params, theory, pair, T)
    return within_limits(_checked(wall, throw, "`find_wall`"), model, params, theory, pair, T)
