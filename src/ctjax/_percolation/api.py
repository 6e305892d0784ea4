"""`find_percolation`: when the bubbles meet, and what the signal needs to know of that moment."""

from collections.abc import Mapping
from typing import Any, ClassVar, cast

import numpy as np
from jaxtyping import ArrayLike, Bool, Float

from .._arrays import Array
from .._compilation.deferred import Named
from .._compilation.tracers import concrete, is_concrete
from .._nucleation.pairs import check_parameters, has_bubbles, pair_of, places_of
from .._nucleation.transition import Stalled, Transition
from .._numerics.implicit import attach, frozen
from .._numerics.inputs import as_array
from .._potential.model import Model, resolve_params, theory_of
from .._reporting.errors import InputError, raise_if_failed, unknown_name
from .._reporting.results import Result
from .._reporting.status import Code, Status, code_of, status_of
from .false_vacuum_fraction import WITH_VALUES, grow, smooth_event


class Percolation(Result):
    """The moment when the bubbles meet. Values are at `T_perc`, in GeV.

    Attributes:
        T_perc: Where 71% of space is still in the false vacuum.
        T_complete: Where 1% is; NaN under `no_completion` and `reheats_to_coexistence`.
        T_reheat: The temperature of the true phase at the false phase's energy density, but
            no more than that at which the true phase stops being the deeper.
        alpha: The strength, from the pseudotrace.
        alpha_trace: The strength, from the trace of the energy-momentum tensor.
        beta_over_H: T d(S₃/T)/dT. It is negative once the rate has passed its peak.
        R_star_H: The mean separation of the bubbles, times H.
        v_wall: The speed of the walls.
        dof: The total degrees of freedom of the false phase's plasma.
        dof_reheat: The total degrees of freedom at `T_reheat`.
        shrinking: Whether the false vacuum's physical volume is shrinking.
        T: Temperatures across the transition, without derivatives.
        false_fraction: The share of space in the false vacuum at `T`, without derivatives.
        status: How the solve ended; `ok` is true if it succeeded.
    """

    T_perc: Float[Array, "*batch"]
    T_complete: Float[Array, "*batch"]
    T_reheat: Float[Array, "*batch"]
    alpha: Float[Array, "*batch"]
    alpha_trace: Float[Array, "*batch"]
    beta_over_H: Float[Array, "*batch"]
    R_star_H: Float[Array, "*batch"]
    v_wall: Float[Array, "*batch"]
    dof: Float[Array, "*batch"]
    dof_reheat: Float[Array, "*batch"]
    shrinking: Bool[Array, "*batch"]
    T: Float[Array, "*batch points"]
    false_fraction: Float[Array, "*batch points"]
    status: Status
    _shown: ClassVar = (
        "T_perc", "T_complete", "T_reheat", "alpha", "alpha_trace", "dof", "beta_over_H",
        "R_star_H", "v_wall", "shrinking",
    )  # fmt: skip


def wall_speed(v_wall: ArrayLike | str) -> tuple[Any, bool]:
    """A checked speed, and whether it is only the first guess of the Jouguet speed."""
    jouguet_wall = isinstance(v_wall, str)
    if jouguet_wall and v_wall != "jouguet":
        raise unknown_name("wall speed", v_wall, ["jouguet"])
    speed = as_array(1.0 if jouguet_wall else v_wall, "v_wall", 0)
    if is_concrete(speed) and not 0 < concrete(speed) <= 1:
        raise InputError(f"`v_wall` must lie in (0, 1], in units of c, not {concrete(speed)}.")
    return speed, jouguet_wall


def find_percolation(
    model: Model,
    params: Mapping[str, Any] | None,
    transition: Transition | Stalled,
    v_wall: ArrayLike | str = 1.0,
    *,
    throw: bool = True,
) -> Percolation:
    """Grow the bubbles of a first-order transition until they meet. Units must be GeV.

    The false vacuum's share of space is exp(−I), with I = (4π/3) v³ ∫ dt′ Γ a³ (η − η′)³.
    It works under `jit`, `vmap` and `grad`. The statuses `no_percolation`, `no_completion`,
    `reheats_to_coexistence` and `out_of_range` are answers, and raise nothing.

    Args:
        model: The model.
        params: The parameters at which `transition` was found.
        transition: From `find_transitions` or `find_nucleation`. One that never met the
            nucleation criterion will do, as will an entry of `history.stalled`.
        v_wall: The speed of the walls, in (0, 1], or `"jouguet"`.
        throw: Whether a failed solve raises `CtjaxError`. Under `jit` and `vmap` it never does.

    Example:
        >>> model = ctjax.models.high_t
        >>> transition = ctjax.find_transitions(model).transitions[0]
        >>> print(f"{ctjax.find_percolation(model, None, transition).T_perc:.2f}")
        85.27
    """
    speed, jouguet_wall = wall_speed(v_wall)
    if not throw and isinstance(transition, Transition) and not has_bubbles(transition):
        nan = np.full(1, np.nan)
        blank = (*[nan[0]] * 10, np.False_, nan, nan, status_of(Code.not_first_order))
        return Percolation(*cast(Any, blank))
    pair = pair_of(transition, "find_percolation")
    code = code_of(transition.status) if isinstance(transition, Transition) else np.int32(Code.ok)
    if throw:
        raise_if_failed(
            Status(code),
            "The transition given to `find_percolation` has",
            answers=["no_nucleation", "out_of_range"],
        )
    theory = theory_of(model, resolve_params(model, params), places_of(pair))
    check_parameters(theory, pair, "find_percolation")
    values, shown, ok, solved = grow(frozen(theory), pair, frozen(speed), jouguet_wall, code)
    if throw:
        raise_if_failed(
            shown[-1],
            "`find_percolation`",
            answers=["no_percolation", "out_of_range", *WITH_VALUES],
        )
    return Percolation(
        *attach(values, Named(smooth_event, (jouguet_wall,)), solved, (theory, speed), ok), *shown
    )
