"""`action_curve`: S₃(T) between two phases.

Each call of the returned function solves one bounce (`decay.py`), from no earlier solution. The
solver sees `frozen` inputs, which carry no derivatives. `attach` then gives the action those that
follow from its being stationary (`derivatives.py`).
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float

from .._arrays import Array, Flag, Integer, Scalar
from .._compilation.function import Function
from .._compilation.kernels import result_kernel
from .._compilation.tracers import is_concrete
from .._numerics.implicit import attach, frozen
from .._numerics.inputs import as_array
from .._phases.critical import overlap
from .._phases.phase import Phase
from .._potential.model import Model, resolve_params, theory_of
from .._potential.names import Params
from .._reporting.errors import InputError, raise_if_failed
from .._reporting.status import Code, Status, first_failure
from .decay import PRECISE, Decay, Request, Values, blank_decay, decay_at
from .derivatives import smooth_bounce
from .pair import Pair
from .pairs import pair_between, pair_of, places_of
from .same_couplings import check_parameters
from .transition import Stalled, Transition


@result_kernel
def _verdict(found: Decay, pair: Pair, T: Scalar) -> tuple[Scalar, Integer, Flag]:
    """The action, its code, and whether that is ok."""
    low, high = overlap(pair.false, pair.true)
    code = first_failure(
        ((T < low) | (T > high), Code.no_coexistence),
        (found.code != Code.ok, found.code),
        (found.ends_elsewhere, Code.stable_vacuum),
        (~(found.error < 1e-4), Code.inaccurate),
    )
    stable = (code == Code.stable_vacuum) | (code == Code.degenerate_vacua)
    action = jnp.where(code == Code.ok, found.values.action, jnp.where(stable, np.inf, np.nan))
    return action, code, code == Code.ok


def _smooth_action(values: Values, inputs: tuple[Function, Scalar]) -> Scalar:
    return smooth_bounce(*inputs, values).action


def action_curve(
    model: Model,
    params: Params | None,
    between: Transition | Stalled | tuple[Phase, Phase],
    *,
    throw: bool = True,
) -> Callable[[ArrayLike], Float[Array, "..."]]:
    """The function T ↦ S₃(T), which works under `jit`, `vmap` and `grad`, in `params` too.

    It is infinite where the false phase is the deeper, or no bounce leads directly to the true
    one. Where either phase does not exist it is NaN. It takes an array of temperatures as well.

    Args:
        model: The model.
        params: The parameters at which the phases were found.
        between: A first-order `Transition`, an entry of `history.stalled`, or two phases
            `(false, true)`, of which the nearest mirror images are taken.
        throw: Whether a bounce that fails at a concrete temperature raises `CtjaxError`.

    Example:
        >>> model = ctjax.models.high_t
        >>> transition = ctjax.find_transitions(model).transitions[0]
        >>> S3 = ctjax.action_curve(model, None, transition)
        >>> print(f"{S3(transition.T_nuc) / transition.T_nuc:.3f}")
        140.000
    """
    if isinstance(between, tuple | list):
        if len(between) != 2 or not all(isinstance(phase, Phase) for phase in between):
            raise InputError("`between` must be a transition, or two phases `(false, true)`.")
        pair = pair_between(*between)
    else:
        pair = pair_of(between, "action_curve")
    theory = theory_of(model, resolve_params(model, params), places_of(pair))
    check_parameters(theory, pair, between, "action_curve")

    def S3(T: ArrayLike) -> Float[Array, "..."]:
        T = as_array(T, "T")
        if T.ndim:
            return jnp.stack([S3(t) for t in T]) if is_concrete((T, theory)) else jax.vmap(S3)(T)
        valid = jnp.maximum(frozen(T), pair.ground.T)
        request = Request(T=valid, rtol=np.float64(PRECISE), warm=blank_decay(pair.n))
        found = decay_at(frozen(theory), pair, request)
        action, code, ok = _verdict(found, pair, frozen(T))
        if throw:
            answers = ["no_coexistence", "stable_vacuum", "degenerate_vacua"]
            raise_if_failed(Status(code), "The bounce", answers=answers)
        return attach(action, _smooth_action, found.values, (theory.V, T), ok)

    return S3
