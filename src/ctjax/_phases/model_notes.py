"""Notes on how a model was written, which hold whatever its history is.

There is one such note. Counterterms are fixed by conditions at the vacuum
(`_potential/conditions.py`). If some sum of their operators changes no condition, its coefficient
is arbitrary and yet changes the potential. This file finds those sums, and tells the user.
"""

import functools

import numpy as np
from jaxtyping import Float

from .._arrays import Array, Scalar
from .._compilation.function import Function
from .._compilation.kernels import kernel
from .._compilation.staging import record_once, shortest_length, with_limits
from .._compilation.tracers import now
from .._numerics.implicit import frozen
from .._potential.conditions import System, free_combinations, system_of
from .._potential.counterterms import (
    Counterterms,
    DerivedCounterterms,
    freedom_note,
    operator_names,
    operators,
)
from .._potential.model import Model
from .._potential.names import Params
from .._potential.one_loop import carried_by, loop_of
from .._reporting.field_names import field_name
from .landscape import CREEPING, Point
from .survey import Survey

_ROUNDED = 0.1  # `Counterterms` refuses a vacuum that is off by more than about this share.


def _system(terms: Function, vacuum: Float[Array, " n"], unit: Scalar, hold_masses: bool) -> System:
    """The linear conditions on the counterterms, with limits taken where an operator is
    singular.
    """
    at_limits = lambda phi: with_limits(terms, phi, shortest_length(vacuum))
    return system_of(at_limits, vacuum, unit, hold_masses)


@kernel
def _system_with_masses(terms: Function, vacuum: Float[Array, " n"], unit: Scalar) -> System:
    return _system(terms, vacuum, unit, hold_masses=True)


@kernel
def _system_of_tadpoles(terms: Function, vacuum: Float[Array, " n"], unit: Scalar) -> System:
    return _system(terms, vacuum, unit, hold_masses=False)


def _held_vacuum(counterterms: Counterterms, params: Params, survey: Survey) -> Point:
    """The vacuum of the counterterms, with all its digits if it is a minimum of the survey."""
    given = counterterms.vacuum(params) if callable(counterterms.vacuum) else counterterms.vacuum
    guess = np.atleast_1d(np.asarray(frozen(given), float))
    if survey.has_T_min:
        return guess
    exact = survey.landscape.settle([(guess, survey.T_cold)], CREEPING)[0].x
    return exact if np.linalg.norm(exact - guess) < _ROUNDED * np.linalg.norm(guess) else guess


def model_notes(model: Model, params: Params, survey: Survey) -> list[str]:
    """A sentence on the freedom that the conditions on the counterterms leave, if there is any."""
    if (notes := carried_by(model.potential, "model_notes")) is not None:  # at two loops
        with now():
            return notes(frozen(params))
    loop = loop_of(model.potential)
    if loop is None or (counterterms := loop.counterterms) is None:
        return []
    with now():
        if isinstance(counterterms, DerivedCounterterms):
            return counterterms.notes(frozen(params), loop.scale(frozen(params)))
        vacuum = _held_vacuum(counterterms, frozen(params), survey)
        terms = frozen(
            record_once(functools.partial(operators, counterterms), vacuum, counterterms.terms)
        )
        system = _system_with_masses if counterterms.hold_masses else _system_of_tadpoles
        unit = np.float64(np.linalg.norm(vacuum) or survey.scales.large)
        free = list(free_combinations(system(terms, vacuum, unit)))
    if not free:
        return []
    fields = [field_name(i, model.fields) for i in range(len(vacuum))]
    names = operator_names(counterterms, fields, len(free[0]))
    return freedom_note(
        free,
        names,
        "The smallest coefficients were taken. To choose the scheme yourself, list fewer `terms`, "
        "or keep more fields so that their masses are held too.",
    )
