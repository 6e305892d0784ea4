"""Transitions as users see them, with their derivatives."""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from .._arrays import Array
from .._bounce.result import Bounce
from .._bounce.tabulated import with_table_error
from .._compilation.kernels import result_kernel
from .._numerics.implicit import attach, blank_unless, frozen, smooth_root
from .._plasma.equation_of_state import hubble
from .._plasma.visible_sector import visible_energy
from .._potential.model import Theory, at_temperature
from .._reporting.results import Result, assemble
from .._reporting.status import Code, Status, status_of
from .decay import (
    Decay,
    Pair,
    Values,
    anchored,
    smooth_beta,
    smooth_bounce,
    smooth_ground,
    smooth_plasmas,
    smooth_values,
)
from .one_loop_rate import Shift, smooth_shift
from .rate import Criterion, needed_exponent
from .rate_integrals import moving_temperatures, position_of, smooth_curves

# The statuses of a pair of phases that has no T_nuc, as a fact about the model.
WITHOUT_NUCLEATION = ("no_nucleation", "never_metastable", "out_of_range")


class Transition(Result):
    """A change of phase. What a second-order one lacks is NaN, or None for `bounce`.

    Attributes:
        order: 1 or 2.
        T_crit: Where the two phases are degenerate; NaN if the true one is deeper from the start.
        T_nuc: Where the nucleation criterion is met. For order 2 it equals `T_crit`.
        false_vacuum: The old minimum, at `T_nuc`.
        true_vacuum: The new minimum, at `T_nuc`.
        action: S₃ at `T_nuc`.
        beta_over_H: T d(S₃/T)/dT.
        alpha: The strength, from the pseudotrace; NaN if the model's `light_dof` is missing.
        alpha_trace: The strength, from the trace of the energy-momentum tensor.
        dof: The total degrees of freedom of the plasma in the false phase.
        bounce: The critical bubble.
        status: How the solve ended; `ok` is true if it succeeded.
        false_phase: In a `History`, the index of the old phase.
        true_phase: In a `History`, the index of the new phase.
        turns_on: For order 2, the indices of the fields that leave zero.
        prefactor_shift: With `prefactor="one-loop"`, its change of ln Γ over S₃/T, without a
            gradient. The loop expansion fails as this nears ±1.
    """

    order: int = eqx.field(static=True)
    T_crit: Float[Array, "*batch"]
    T_nuc: Float[Array, "*batch"]
    false_vacuum: Float[Array, "*batch n"]
    true_vacuum: Float[Array, "*batch n"]
    action: Float[Array, "*batch"]
    beta_over_H: Float[Array, "*batch"]
    alpha: Float[Array, "*batch"]
    alpha_trace: Float[Array, "*batch"]
    dof: Float[Array, "*batch"]
    bounce: Bounce | None
    status: Status
    _pair: Pair | None
    false_phase: int | None = eqx.field(static=True, default=None)
    true_phase: int | None = eqx.field(static=True, default=None)
    turns_on: tuple[int, ...] = eqx.field(static=True, default=())
    prefactor_shift: Float[Array, "*batch"] = np.float64(np.nan)
    _shown: ClassVar = (
        "order", "T_crit", "T_nuc", "false_vacuum", "true_vacuum", "action", "beta_over_H", "alpha",
        "dof",
    )  # fmt: skip


@dataclasses.dataclass(frozen=True, eq=False)
class Stalled:
    """A deeper phase that is never reached. `find_percolation` accepts one.

    Attributes:
        T_crit: Where it becomes deeper; NaN if it is deeper from the start.
        least_action_over_T: The least S₃/T; infinite if no bounce leads there directly.
        T_of_least: The temperature of that least value.
        reason: Why the universe does not get there.
        false_phase: The index of the phase that the universe is in.
        true_phase: The index of the deeper phase.
    """

    T_crit: Any
    least_action_over_T: Any
    T_of_least: Any
    reason: str
    false_phase: int
    true_phase: int
    _pair: Pair = dataclasses.field(repr=False)


class Nucleation(NamedTuple):
    """The outcome of cooling one pair of phases."""

    found: Decay
    code: Int[Array, ""]
    at_once: Bool[Array, ""]  # The criterion was met already at the pair's `T_hot`.
    nodes: tuple[Values, Shift | None] | None  # the table behind the criterion "integral"
    shift: Shift | None  # with the one-loop prefactor


def _miss(T: Any, solved: tuple[Values, Pair, Any], inputs: tuple[Theory, Criterion]) -> Any:
    """ln of the needed over the actual S₃/T."""
    (values, pair, shift), (theory, criterion) = solved, inputs
    exponent, H = smooth_bounce(theory.V, T, values)[0] / T, T
    if criterion.by_rate is not None:
        false = smooth_plasmas(theory, T, values.false[None])[1]
        energy = false.energy[0] + visible_energy(theory.bath, false.entropy[0])
        H = hubble(energy, smooth_ground(theory.V, pair))
    moved = 0.0 if shift is None else smooth_shift(theory, T, exponent * T, shift)
    criterion = criterion._replace(
        level=criterion.level - moved, by_rate=criterion.by_rate is not None
    )
    return jnp.log(needed_exponent(criterion, T, H, 1.0, exponent) / exponent)


def smooth_nucleation(solved: Any, inputs: tuple[Theory, Criterion | None, Any]) -> Values:
    (values, pair, at_once, nodes, shift), (theory, criterion, T_hot) = solved, inputs
    if criterion is None:
        T = moving_temperatures(theory, nodes[0], values.T)
        curves = smooth_curves(theory, T, nodes[0], smooth_ground(theory.V, pair), nodes[1])
        T = curves.temperature(position_of(curves.log_count, 0.0))
        T = T + jax.lax.stop_gradient(values.T - T)
    else:
        T = smooth_root(_miss, values.T, (values, pair, shift), (theory, criterion))
    return smooth_values(
        theory, jnp.where(at_once, values.T + T_hot - jax.lax.stop_gradient(T_hot), T), values
    )


@result_kernel
def _verdict(outcome: Nucleation) -> tuple[Values, Any, Any, Any]:
    """A rough action still fixes T_nuc to six digits if the transition is fast enough."""
    values, error = outcome.found.values, outcome.found.error
    leverage = jnp.minimum(values.action / values.T / jnp.abs(values.beta_over_H), 1.0)
    rough = ~((error < 1e-4) & (error * leverage < 3e-6))
    code = jnp.where((outcome.code == Code.ok) & rough, int(Code.inaccurate), outcome.code)
    ok = code == Code.ok
    values = blank_unless(ok, values)
    stable = jnp.where(code == Code.stable_vacuum, np.inf, values.action)
    return values._replace(action=stable), blank_unless(ok, error), code, ok


def first_order(
    theory: Theory, pair: Pair, criterion: Criterion | None, by_rate: bool, outcome: Nucleation,
    T_crit: Any, T_hot: Any, **phases: Any,
) -> Transition:  # fmt: skip
    """The transition at the end of a search. `T_crit` and `T_hot` bring their own derivatives."""
    values, error, code, ok = _verdict(outcome)
    theory = anchored(theory, pair) if by_rate else theory._replace(bath=None)
    if theory.rough is not None:
        fine, *rough = (at_temperature(frozen(V), values.T) for V in (theory.V, *theory.rough))
        error, code = with_table_error(
            3, fine, rough, values.false, values.profile, values.action, error, code
        )
    if criterion is not None:  # None marks a criterion that needs no H, at no cost to compile.
        criterion = criterion._replace(by_rate=np.True_ if by_rate else None)
    solved = (
        values,
        pair._replace(false=None, true=None),
        outcome.at_once,
        outcome.nodes,
        outcome.shift,
    )
    v = attach(values, smooth_nucleation, solved, (theory, criterion, T_hot), ok)
    status = assemble(Status, code)
    bounce = assemble(Bounce, v.action, error, status, v.false, v.true, v.profile)
    if outcome.shift is not None:
        phases["prefactor_shift"] = outcome.shift.value * values.T / values.action
    return assemble(
        Transition, 1, T_crit, v.T, v.false, v.true, v.action, v.beta_over_H, v.alpha,
        v.alpha_trace, v.dof, bounce, status, pair, **phases,
    )  # fmt: skip


def without_bubbles(
    order: int, T_crit: Any, T: Any, vacua: Any, phases: tuple[int, int], turns_on: Any = ()
) -> Transition:
    """A second-order step, or the fall from a spinodal, where the action has gone to zero."""
    nan = np.float64(np.nan)
    action = np.float64(0) if order == 1 else nan
    return assemble(
        Transition, order, T_crit, T, vacua[0], vacua[1], action, nan, nan, nan, nan,
        None, status_of(Code.ok), None, phases[0], phases[1], turns_on,
    )  # fmt: skip


def _slope(T: Any, values: Values, theory: Theory) -> Any:
    return smooth_beta(theory.V, T, values)


def _smooth_least(solved: tuple[Values, Any], inputs: tuple[Theory, Any]) -> tuple[Any, Any]:
    (values, is_peak), (theory, T_edge) = solved, inputs
    edge = values.T + T_edge - jax.lax.stop_gradient(T_edge)
    T = jnp.where(is_peak, smooth_root(_slope, values.T, values, theory), edge)
    return smooth_bounce(theory.V, T, values)[0] / T, T


def least_exponent(theory: Theory, nearest: Decay, is_peak: Any, T_edge: Any) -> tuple[Any, Any]:
    """The least S₃/T and its temperature, which is `T_edge` unless it is a stationary point."""
    values = nearest.values
    if not np.isfinite(nearest.error):
        return np.float64(np.inf), np.float64(np.nan)
    T = np.float64(values.T)
    least = (np.float64(values.action) / T, T)
    return attach(least, _smooth_least, (values, is_peak), (theory, T_edge), np.True_)
