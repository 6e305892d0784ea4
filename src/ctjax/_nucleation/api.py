"""`find_nucleation`: one pair of phases, from two guesses to T_nuc, as a pure function.

`guessed_pair.py` follows the two guessed minima in T and finds T_crit. `nucleation.py` then cools
until the criterion is met, and builds the `Transition` with its derivatives. Nothing here branches
in Python on a computed value, so the whole of it can run under `jax.jit` and `jax.vmap`.
"""

import numpy as np
from jaxtyping import ArrayLike

from .._arrays import Flag, Integer, Scalar
from .._compilation.kernels import kernel
from .._compilation.tracers import concrete, is_concrete
from .._numerics.eager import xp_of
from .._numerics.implicit import attach, frozen
from .._numerics.inputs import as_array, as_vacua
from .._phases.critical import smooth_birth_temperature, smooth_critical_temperature
from .._potential.model import Model, resolve_params, settings_of, theory_of, vacua_of
from .._potential.names import Params
from .._reporting.errors import InputError, raise_if_failed
from .._reporting.field_names import count_fields
from .._reporting.results import with_changes
from .._reporting.status import Code, code_of, first_failure, status_of
from .._two_loop.limits import Limits, judged, limits_of
from .guessed_pair import trace_pair
from .nucleation import first_order, nucleate
from .one_loop_rate import is_one_loop, with_determinant
from .pair import Pair
from .rate import GivenCriterion, as_criterion
from .transition import WITHOUT_NUCLEATION, Transition, with_field_names


@kernel
def _at_the_limits(code: Integer, at_once: Flag, pair: Pair, is_born: Flag) -> Integer:
    """An end of the range that was searched is no answer, unless a phase is born there."""
    return first_failure(
        ((code == Code.ok) & at_once & ~is_born, Code.never_metastable),
        ((code == Code.no_nucleation) & pair.stops_at_T_min, Code.out_of_range),
        (True, code),
    )


def _within_limits(transition: Transition, limits: Limits, T_guess: Scalar) -> Transition:
    """A transition judged by the limits of its two-loop potential, which is NaN past a pole."""
    code = code_of(transition.status)
    code = xp_of((code, limits.temperatures, T_guess)).where(
        limits.holds_at(T_guess), code, np.int32(Code.landau_pole)
    )
    doubts = limits.doubts(transition.T_nuc, transition.false_vacuum, transition.true_vacuum)
    return judged(with_changes(transition, status=status_of(code[()])), doubts)


def find_nucleation(
    model: Model,
    params: Params | None = None,
    *,
    false_vacuum: ArrayLike | list[float],
    true_vacuum: ArrayLike | list[float],
    T_guess: ArrayLike,
    criterion: GivenCriterion = 140.0,
    prefactor: str | None = None,
    throw: bool = True,
) -> Transition:
    """Follow one pair of phases to its critical and nucleation temperatures.

    T_crit is where the two minima are degenerate, and T_nuc the hottest temperature below it at
    which the criterion is met, by default S₃/T = 140. A phase is followed through any step at which
    it changes continuously, as when a spectator field condenses.

    It works under `jit`, `vmap` and `grad`. If nothing nucleates, the result has the status
    `no_nucleation` and keeps its `T_crit`; that is an answer, and raises nothing. Nor do
    `never_metastable` and `out_of_range`.

    Args:
        model: The model.
        params: Values that replace the model's defaults, by name.
        false_vacuum: A guess of the old phase's minimum.
        true_vacuum: A guess of the new phase's minimum. This image of it is the one aimed at.
        T_guess: A temperature near which both phases exist. Only one has to exist at it.
        criterion: As in `find_transitions`.
        prefactor: As in `find_transitions`.
        throw: Whether a failed solve raises `CtjaxError`. Under `jit` and `vmap` it never does.

    Example:
        >>> guess = {"false_vacuum": [0], "true_vacuum": [160], "T_guess": 85.0}
        >>> print(f"{ctjax.find_nucleation(ctjax.models.high_t, **guess).T_nuc:.4f}")
        85.4558
    """
    params = resolve_params(model, params)
    false, true = as_vacua(false_vacuum, true_vacuum)
    vacua, T = vacua_of(model, frozen(params)), as_array(T_guess, "T_guess", 0)
    if len(false) != vacua.shape[1]:
        raise InputError(
            f"`false_vacuum` and `true_vacuum` have length {len(false)}, but the model has "
            f"{count_fields(vacua.shape[1], model.fields)}."
        )
    if is_concrete(T) and not concrete(T) > 0:
        raise InputError(f"`T_guess` must be positive, not {T_guess}.")
    theory, rule = theory_of(model, params, (true - false)[None]), as_criterion(criterion)

    T_min = np.float64(settings_of(model, params).T_min or 0)
    traced = trace_pair(*frozen((theory.V, (false, true), vacua, T, T_min)))
    pair = traced.pair
    if is_one_loop(prefactor, criterion):
        theory = with_determinant(theory, model, params, pair)
    outcome, _ = nucleate(frozen(theory), pair, frozen(rule), traced.code)
    code = _at_the_limits(outcome.code, outcome.at_once, pair.without_tracks(), traced.is_born)
    crossing, crosses = (pair.T_crit, pair.at_crit), pair.T_hot == pair.T_crit
    transition = first_order(
        theory,
        pair,
        rule,
        outcome._replace(code=code),
        by_rate=isinstance(criterion, str),
        T_crit=attach(pair.T_crit, smooth_critical_temperature, crossing, theory.V, crosses),
        T_hot=attach(pair.T_hot, smooth_birth_temperature, traced.birth, theory.V, traced.is_born),
    )
    if (limits := limits_of(model, params, theory)) is not None:
        transition = _within_limits(transition, limits, T)
    if throw:
        answers = (*WITHOUT_NUCLEATION, "heavy_field")
        raise_if_failed(transition.status, "`find_nucleation`", answers=answers)
    return with_field_names(transition, model.fields)
