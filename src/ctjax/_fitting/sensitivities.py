"""`sensitivities`: how strongly each result depends on each parameter.

Each parameter θ is multiplied by a factor, and the whole calculation, from the history to the
signal, is differentiated in those factors at 1. That gives θ dX/dθ for each result X.
"""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .. import gw
from .._arrays import Scalar
from .._history.api import find_transitions
from .._nucleation.transition import Transition
from .._percolation.api import Percolation, find_percolation
from .._potential.model import Model, resolve_params
from .._reporting.errors import CtjaxError, InputError
from .._scans.options import Criterion, Detector
from .._scans.rows import strongest

if TYPE_CHECKING:
    import pandas as pd

_OF_TRANSITION = ("action", "T_crit", "T_nuc", "alpha", "beta_over_H")


def _chosen(transitions: list[Transition], index: int | None) -> Transition:
    if index is not None and not -len(transitions) <= index < len(transitions):
        raise InputError(f"There is no transition {index}: the history has {len(transitions)}.")
    chosen = strongest(transitions) if index is None else transitions[index]
    if chosen is None or chosen.bounce is None:
        raise InputError("Sensitivities need a first-order transition that nucleates.")
    return chosen


def _snr(event: Percolation, hydrodynamics: str, detector: Detector) -> Scalar:
    """The signal-to-noise ratio, or NaN if this event has no spectrum."""
    try:
        return gw.snr(gw.spectrum(event, hydrodynamics=hydrodynamics), detector)
    except CtjaxError as error:
        if error.status is None:
            raise
        return np.nan


def sensitivities(
    model: Model,
    params: Mapping[str, Any] | None = None,
    *,
    transition: int | None = None,
    criterion: Criterion = 140.0,
    prefactor: str | None = None,
    v_wall: float | str = 1.0,
    hydrodynamics: str = "template",
    detector: Detector = "LISA",
) -> "pd.DataFrame":
    """d ln X / d ln θ, with a row for each scalar parameter θ and a column for each result X.

    The columns are `action` (S₃ at T_nuc, as that moves), `action_fixed_T` (S₃ with the
    temperature held), `T_crit`, `T_nuc`, `alpha`, `beta_over_H` and `snr` (in four years).
    A result that does not exist, such as the signal without percolation, is NaN.

    Args:
        model: The model.
        params: Values that replace the model's defaults, by name.
        transition: An index into `history.transitions`. By default the strongest is taken.
        criterion: As in `find_transitions`.
        prefactor: As in `find_transitions`.
        v_wall: As in `find_percolation`.
        hydrodynamics: As in `gw.spectrum`.
        detector: As in `gw.snr`.

    Example:
        >>> table = ctjax.sensitivities(ctjax.models.high_t)
        >>> print(f"{table.T_nuc['T0']:.4f}")
        1.0000
    """
    import pandas as pd

    values = resolve_params(model, params)
    names = [name for name, value in values.items() if np.ndim(value) == 0]

    def results_at(factors: Float[Array, " parameters"]) -> tuple[Array, Array]:
        point = values | {name: values[name] * factors[i] for i, name in enumerate(names)}
        history = find_transitions(model, point, criterion=criterion, prefactor=prefactor)
        chosen = _chosen(history.transitions, transition)
        event = find_percolation(model, point, chosen, v_wall, prefactor=prefactor, throw=False)
        snr = _snr(event, hydrodynamics, detector)
        results = jnp.array([*(getattr(chosen, name) for name in _OF_TRANSITION), snr])
        return results, results

    slopes, results = map(np.asarray, jax.jacfwd(results_at, has_aux=True)(np.ones(len(names))))
    table = pd.DataFrame(slopes.T / results, index=names, columns=[*_OF_TRANSITION, "snr"])
    action, _, T, _, beta, _ = results
    # Since β/H = T d(S₃/T)/dT, the action moves with T as d ln S₃/d ln T = 1 + (β/H) T/S₃.
    table.insert(1, "action_fixed_T", table.action - (1 + beta * T / action) * table.T_nuc)
    return table.rename_axis(index="parameter")
