"""`find_percolation`: when the bubbles meet, and what the signal needs to know of that moment.

This file checks the input and builds the result, which is called an event. `grow`, in
`false_vacuum_fraction.py`, does the calculation without derivatives, and `attach` adds those. A
`Moment` holds the numbers that have derivatives, and a `Course` the rest.
"""

from typing import ClassVar, NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Bool, Float, Int

from .._arrays import Array, Integer
from .._compilation.deferred import Named
from .._nucleation.anchoring import anchored
from .._nucleation.one_loop_rate import is_one_loop, with_determinant
from .._nucleation.pair import Pair
from .._nucleation.pairs import has_bubbles, pair_of, places_of, within_limits
from .._nucleation.same_couplings import check_parameters
from .._nucleation.transition import Stalled, Transition
from .._numerics.implicit import attach, frozen
from .._numerics.inputs import as_array
from .._potential.model import Model, Theory, resolve_params, theory_of
from .._potential.names import Params
from .._reporting.errors import raise_if_failed
from .._reporting.results import Result
from .._reporting.status import Code, Status
from .._two_loop.limits import Doubts
from .._walls.solver import Rule
from .._walls.wall import WITHOUT_FLOW, read_speed
from .false_vacuum_fraction import WITH_VALUES, Course, grow, smooth_event
from .moment import Expansion, Moment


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
        cs2_false: The squared speed of sound of the false phase.
        cs2_true: That of the true phase.
        psi: The enthalpy of the true phase over that of the false one.
        alpha_total: `alpha` against the enthalpy of the model's `Bath` too.
        delta_N_eff: What a dark sector that stays apart as radiation adds to N_eff; else 0.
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
    cs2_false: Float[Array, "*batch"] = 1 / 3
    cs2_true: Float[Array, "*batch"] = 1 / 3
    psi: Float[Array, "*batch"] = 1.0
    alpha_total: Float[Array, "*batch"] = None
    delta_N_eff: Float[Array, "*batch"] = 0.0
    _expansion: Expansion | None = None
    _pair: Pair | None = None
    _theory: Theory | None = None
    _rule: Int[Array, "*batch"] = 0
    _doubts: Doubts | None = None
    _shown: ClassVar = (
        "T_perc", "T_complete", "T_reheat", "alpha", "alpha_trace", "dof", "beta_over_H",
        "R_star_H", "v_wall", "shrinking",
    )  # fmt: skip

    @property
    def notes(self) -> list[str]:
        """Sentences on the limits of a two-loop potential that this moment comes near."""
        return [] if self._doubts is None else self._doubts.notes()


class Setting(NamedTuple):
    """What a signal needs beyond an event's numbers."""

    expansion: Expansion | None = None
    pair: Pair | None = None
    theory: Theory | None = None
    rule: Integer = Rule.given


def setting_of(event: object) -> Setting:
    """The setting of a `Percolation`. Anything else has an empty one."""
    if not isinstance(event, Percolation):
        return Setting()
    return Setting(
        expansion=event._expansion, pair=event._pair, theory=event._theory, rule=event._rule
    )


def _event(moment: Moment, course: Course, setting: Setting) -> Percolation:
    numbers = moment._asdict()
    del numbers["expansion"]
    return Percolation(
        **numbers,
        shrinking=course.shrinking,
        T=course.T,
        false_fraction=course.false_fraction,
        status=Status(course.code),
        _expansion=setting.expansion,
        _pair=setting.pair,
        _theory=setting.theory,
        _rule=setting.rule,
    )


def _without_bubbles() -> Percolation:
    """The event of a transition that is not of first order."""
    nan = np.full(1, np.nan)
    course = Course(
        shrinking=np.False_,
        T=nan,
        false_fraction=nan,
        code=np.int32(Code.not_first_order),
        has_values=np.False_,
    )
    return _event(Moment._make(nan[0] for _ in Moment._fields), course, Setting())


def find_percolation(
    model: Model,
    params: Params | None,
    transition: Transition | Stalled,
    v_wall: ArrayLike | str = 1.0,
    *,
    prefactor: str | None = None,
    throw: bool = True,
) -> Percolation:
    """Grow the bubbles of a first-order transition until they meet. Units must be GeV.

    The false vacuum's share of space is exp(−I), with I = (4π/3) v³ ∫ dt′ Γ a³ (η − η′)³.
    It works under `jit`, `vmap` and `grad`. The statuses `no_percolation`, `no_completion`,
    `reheats_to_coexistence`, `large_bubbles` and `out_of_range` are answers, and raise nothing. Nor
    do those of a wall that local equilibrium does not stop, such as `passes_jouguet`.

    Both phases are followed through any step at which they change continuously, such as the
    condensation of the Higgs field.

    Args:
        model: The model.
        params: The parameters at which `transition` was found.
        transition: From `find_transitions` or `find_nucleation`. One that never met the
            nucleation criterion will do, as will an entry of `history.stalled`.
        v_wall: The speed of the walls, in (0, 1]; `"jouguet"`; or `"lte"`, their speed in local
            equilibrium at `T_perc`, which is an upper bound.
        prefactor: As in `find_transitions`.
        throw: Whether a failed solve raises `CtjaxError`. Under `jit` and `vmap` it never does.

    Example:
        >>> model = ctjax.models.high_t
        >>> transition = ctjax.find_transitions(model).transitions[0]
        >>> print(f"{ctjax.find_percolation(model, None, transition).T_perc:.2f}")
        85.27
    """
    speed, rule = read_speed(v_wall)
    speed = as_array(speed, "v_wall", 0)
    if not throw and isinstance(transition, Transition) and not has_bubbles(transition):
        return _without_bubbles()
    pair = pair_of(transition, "find_percolation")
    if throw and isinstance(transition, Transition):
        what = "The transition given to `find_percolation` has"
        raise_if_failed(
            transition.status, what, answers=["no_nucleation", "out_of_range", "heavy_field"]
        )
    params = resolve_params(model, params)
    theory = theory_of(model, params, places_of(pair))
    check_parameters(theory, pair, transition, "find_percolation")
    theory = plain = anchored(theory, pair)
    if is_one_loop(prefactor):
        theory = with_determinant(theory, model, params, pair)
    moment, course, grown = grow(frozen(theory), pair, frozen(speed), rule)
    if throw:
        answers = ["no_percolation", "out_of_range", *WITH_VALUES, *WITHOUT_FLOW]
        raise_if_failed(Status(course.code), "`find_percolation`", answers=answers)
    moment = attach(moment, Named(smooth_event, (rule,)), grown, (theory, speed), course.has_values)
    setting = Setting(expansion=moment.expansion, pair=pair, theory=plain, rule=np.int32(rule))
    return within_limits(_event(moment, course, setting), model, params, plain, pair, moment.T_perc)
