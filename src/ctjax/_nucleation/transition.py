"""Transitions as users see them.

A `Transition` is one that happens, and a `Stalled` one that never does. Each keeps its two phases
as a hidden `Pair` (`pair.py`), so that `find_percolation` and `find_wall` can carry on from it. A
transition without bubbles has none.
"""

import dataclasses
from collections.abc import Sequence
from typing import ClassVar

import equinox as eqx
import numpy as np
from jaxtyping import Float

from .._arrays import Array, Scalar
from .._bounce.result import Bounce
from .._reporting.field_names import FieldNames
from .._reporting.results import Result, assemble, with_changes
from .._reporting.status import Code, Status, status_of
from .._two_loop.limits import Doubts
from .pair import Pair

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
        fields: The names of the model's fields, or None.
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
    fields: FieldNames = eqx.field(static=True, default=None)
    _doubts: Doubts | None = None
    _shown: ClassVar = (
        "order", "T_crit", "T_nuc", "false_vacuum", "true_vacuum", "action", "beta_over_H", "alpha",
        "dof",
    )  # fmt: skip

    @property
    def notes(self) -> list[str]:
        """Sentences on the limits of a two-loop potential that this transition comes near."""
        return [] if self._doubts is None else self._doubts.notes()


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

    T_crit: Scalar
    least_action_over_T: Scalar
    T_of_least: Scalar
    reason: str
    false_phase: int
    true_phase: int
    _pair: Pair = dataclasses.field(repr=False)


def with_field_names(transition: Transition, fields: FieldNames) -> Transition:
    """The transition and its bounce, with the names of their model's fields."""
    if fields is None:
        return transition
    bounce = None if transition.bounce is None else with_changes(transition.bounce, fields=fields)
    return with_changes(transition, bounce=bounce, fields=fields)


def without_bubbles(
    order: int,
    T_crit: Scalar,
    T: Scalar,
    vacua: Sequence[Float[Array, " n"]],
    phases: tuple[int, int],
    turns_on: tuple[int, ...] = (),
) -> Transition:
    """A second-order step, or the fall from a spinodal, where the action has gone to zero."""
    nan = np.float64(np.nan)
    return assemble(
        Transition,
        order=order,
        T_crit=T_crit,
        T_nuc=T,
        false_vacuum=vacua[0],
        true_vacuum=vacua[1],
        action=np.float64(0) if order == 1 else nan,
        beta_over_H=nan,
        alpha=nan,
        alpha_trace=nan,
        dof=nan,
        bounce=None,
        status=status_of(Code.ok),
        _pair=None,
        false_phase=phases[0],
        true_phase=phases[1],
        turns_on=turns_on,
    )
