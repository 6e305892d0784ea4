"""`find_nucleation`: one pair of phases, from two guesses to T_nuc, as a pure function."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from jaxtyping import ArrayLike

from .._compilation.kernels import kernel
from .._compilation.tracers import concrete, is_concrete
from .._numerics.implicit import attach, frozen
from .._numerics.inputs import as_array, as_vacua
from .._phases.critical import smooth_birth_temperature, smooth_critical_temperature
from .._potential.model import Model, Theory, resolve_params, settings_of, theory_of, vacua_of
from .._reporting.errors import InputError, raise_if_failed
from .._reporting.status import Code, first_failure
from .decay import PRECISE, Decay, Pair, decay_at
from .guessed_pair import trace_pair
from .one_loop_rate import is_one_loop, shift_at, with_determinant
from .rate import Criterion, as_criterion
from .rate_integrals import Table, position_of, tabulate
from .search import Search
from .shifted_search import cool
from .transition import WITHOUT_NUCLEATION, Nucleation, Transition, first_order


@kernel
def _one_bubble(table: Table) -> Any:
    """Where ∫ dt Γ/H³ reaches 1."""
    curves = table.curves
    code = first_failure(
        (table.window.code != Code.ok, table.window.code),
        (~(curves.log_count[-1] >= 0), Code.no_nucleation),
        (table.window.opens_late, Code.never_metastable),
        (~(table.error < 1e-2), Code.inaccurate),
    )
    return curves.temperature(position_of(curves.log_count, 0.0)), code


def _first_of(code: Any, later: Any) -> Any:
    return code + later * (code == int(Code.ok))


def _has_failed(code: Any) -> Any:
    return code != int(Code.ok)


@kernel
def _at_the_limits(outcome: Nucleation, pair: Pair, is_born: Any) -> Any:
    """An end of the range that was searched is no answer, unless a phase is born there."""
    code = outcome.code
    return first_failure(
        ((code == Code.ok) & outcome.at_once & ~is_born, Code.never_metastable),
        ((code == Code.no_nucleation) & pair.stops_at_T_min, Code.out_of_range),
        (True, code),
    )


def nucleate(
    theory: Theory, pair: Pair, criterion: Criterion | None, code: Any, T_stop: Any = np.float64(0)
) -> tuple[Nucleation, Search | None]:
    """Cool a pair, unless `code` has failed. A criterion of None is the integral."""
    if criterion is not None:
        found, shift = cool(theory, pair, criterion, T_stop, skip=_has_failed(code))
        return Nucleation(
            found.found, _first_of(code, found.code), found.at_once, None, shift
        ), found
    table = tabulate(theory, pair, np.float64(0), np.True_, code)
    T, code = _one_bubble(table)
    last: Decay = decay_at(theory, pair, T, table.window.warm, np.float64(PRECISE))
    code, nodes = _first_of(code, last.code), (table.window.nodes.values, table.window.shifts)
    if (
        shift := theory.fluctuating and shift_at(theory, pair, last, _has_failed(code))
    ) is not None:
        code = _first_of(code, shift.code)
    return Nucleation(last, code, np.False_, nodes, shift), None


def find_nucleation(
    model: Model,
    params: Mapping[str, Any] | None = None,
    *,
    false_vacuum: ArrayLike | list[float],
    true_vacuum: ArrayLike | list[float],
    T_guess: ArrayLike,
    criterion: float | str | Callable[..., Any] = 140.0,
    prefactor: str | None = None,
    throw: bool = True,
) -> Transition:
    """Follow one pair of phases to its critical and nucleation temperatures.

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
            f"{vacua.shape[1]} field(s)."
        )
    if is_concrete(T) and not concrete(T) > 0:
        raise InputError(f"`T_guess` must be positive, not {T_guess}.")
    theory, rule = theory_of(model, params, (true - false)[None]), as_criterion(criterion)

    T_min = np.float64(settings_of(model, params).T_min or 0)
    pair, code, is_born, birth = trace_pair(*frozen((theory.V, false, true, vacua, T, T_min)))
    if is_one_loop(prefactor, criterion):
        theory = with_determinant(theory, model, params, pair)
    outcome, _ = nucleate(frozen(theory), pair, frozen(rule), code)
    solved = (pair.T_crit, pair.at_crit)
    T_crit = attach(
        pair.T_crit, smooth_critical_temperature, solved, theory.V, pair.T_hot == pair.T_crit
    )
    T_hot = attach(pair.T_hot, smooth_birth_temperature, birth, theory.V, is_born)
    outcome = outcome._replace(code=_at_the_limits(outcome, pair, is_born))
    transition = first_order(theory, pair, rule, isinstance(criterion, str), outcome, T_crit, T_hot)
    if throw:
        raise_if_failed(transition.status, "`find_nucleation`", answers=WITHOUT_NUCLEATION)
    return transition
