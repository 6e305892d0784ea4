"""`sphaleron`: check the input, call the kernel, attach the derivatives.

The kernel, in `solver.py`, is given `frozen` inputs, which carry no derivatives. `attach` then
gives the result those of `derivatives.py`. A result that is not accurate enough is solved once
more, on a mesh with four times the elements.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Float

from .._arrays import Array, Integer, Scalar
from .._compilation.kernels import kernel
from .._compilation.tracers import concrete
from .._nucleation.pair import Pair
from .._nucleation.pairs import Event, has_bubbles, pair_and_moment, places_of
from .._nucleation.same_couplings import check_parameters
from .._nucleation.transition import Transition
from .._numerics.eager import is_known_that, xp_of
from .._numerics.implicit import attach, frozen
from .._numerics.inputs import as_array
from .._phases.continuation import on_track
from .._potential.model import Model, resolve_params, settings_of, theory_of, vacua_of
from .._potential.names import OfParams, Params
from .._reporting.errors import CtjaxError, InputError, raise_if_failed
from .._reporting.field_names import count_fields
from .._reporting.results import show
from .._reporting.status import Code, Status, code_of
from .._two_loop.limits import judged, limits_of
from .derivatives import smooth_solution
from .isospin import Doublets, describe_barred, weak_sector
from .result import Sphaleron
from .solver import Solution, solve

_ELEMENTS = 16
_on_track = kernel(on_track)
# What the messages of these statuses, which are written for bounces, mean for a sphaleron.
_REMEDIES = {
    "not_finite": (
        "The potential or its derivatives are NaN or infinite, at the minimum or on the way from "
        "there to where the doublets vanish. Look for the root or logarithm of a negative number."
    ),
    "not_converged": "The solver did not converge. Check that the potential is smooth.",
    "inaccurate": "The estimated error stays too large. Check that the potential is smooth.",
}


class _Place(NamedTuple):
    """The rough minimum and the temperature at which the sphaleron is sought."""

    guess: Float[Array, " n"]
    T: Scalar
    code: Integer = np.int32(Code.ok)
    pair: Pair | None = None


def _within(place: _Place, low: Scalar, high: Scalar, what: str) -> _Place:
    """Refuse a temperature outside a range. If that is not known yet, the solve is to fail."""
    T = frozen(place.T)
    is_outside = (T < low) | (T > high)
    if is_known_that(bool, is_outside):
        raise InputError(f"`T` is {show(T, 6)}, but {what} from {show(low, 6)} to {show(high, 6)}.")
    code = xp_of((is_outside, place.code)).where(is_outside, np.int32(Code.bad_input), place.code)
    return place._replace(code=code)


def _after(source: Transition | Event, T: Scalar | None) -> _Place:
    """The true phase of a transition or of its percolation, at its own temperature or at `T`."""
    if isinstance(source, Transition) and not has_bubbles(source):
        if T is not None:
            raise InputError(
                "A transition without bubbles knows its true phase only at T_nuc. For another `T`, "
                "pass `history.phases[transition.true_phase](T)` as the minimum."
            )
        return _Place(source.true_vacuum, source.T_nuc, code=code_of(source.status))
    pair, own_T, code = pair_and_moment(source, "sphaleron")
    # A percolation that never completes, say, still has its temperature.
    xp, moment = xp_of((own_T, T, code)), own_T if T is None else T
    code = xp.where(xp.isfinite(frozen(moment)), np.int32(Code.ok), code)
    if isinstance(source, Transition) and T is None:
        return _Place(source.true_vacuum, own_T, code=code, pair=pair)
    place = _Place(_on_track(pair.true, frozen(moment)), moment, code=code, pair=pair)
    if T is None:
        return place
    return _within(place, pair.true.T[0], pair.true.T[-1], "the true phase is known only")


def _place(model: Model, params: Params, where: object, T: ArrayLike | None) -> _Place:
    T = None if T is None else as_array(T, "T", 0)
    if isinstance(where, Transition | Event):
        return _after(where, T)
    if not isinstance(where, list | tuple | int | float) and not hasattr(where, "shape"):
        raise InputError(
            "`where` must be a `Transition`, a `Percolation` or a rough minimum, not "
            f"{type(where).__name__}. A phase gives its minimum as `phase(T)`."
        )
    if T is None:
        raise InputError("With a rough minimum as `where`, `sphaleron` needs the temperature `T`.")
    T_min = settings_of(model, frozen(params)).T_min or 0.0
    return _within(_Place(as_array(where, "where", 1), T), T_min, np.inf, "the potential holds")


def _raise_if_failed(found: Solution, model: Model, place: _Place) -> None:
    """Raise the error of a failed solve, if Python can read its status."""
    if not is_known_that(lambda code: code not in (Code.ok, Code.seeds_decay), found.code):
        return
    status = Status(concrete(found.code))
    raise_if_failed(Status(place.code), "The transition given to `sphaleron` has")
    where = f"{show(place.guess, fields=model.fields)} at T = {show(place.T, 6)}"
    message = _REMEDIES.get(status.name, status.message)
    if status == "other_representation":
        message = (
            f"The field {describe_barred(model, concrete(found.stray))} is not zero. {message}"
        )
    kind = InputError if status.name in ("no_vev", "other_representation") else CtjaxError
    raise kind(f"The sphaleron near {where} failed ({status.name}). {message}", status)


def sphaleron(
    model: Model,
    params: Params | None,
    where: Transition | Event | ArrayLike | list[float],
    T: ArrayLike | None = None,
    doublets: Doublets | None = None,
    g: OfParams | str | None = None,
    *,
    throw: bool = True,
) -> Sphaleron:
    """The electroweak sphaleron in the model's own potential: the least, over f(r) and φ(r), of

        E = 4π ∫ dr { [4f′² + 8f²(1 − f)²/r²]/g² + r² [φ′²/2 + V − V_vacuum] + (1 − f)² Σ φᵢ² }.

    The sum runs over the doublets, each of which is [0, φᵢ/√2]. They and f vanish at r = 0, and far
    away f = 1 and φ is the vacuum. Hypercharge is left out.

    It works under `jit`, `vmap` and `grad`. The status `seeds_decay` is an answer, and raises
    nothing.

    Args:
        model: The model.
        params: Its parameters; for a transition, those at which it was found.
        where: A `Transition` or a `Percolation`, whose true vacuum is taken, or a rough minimum.
        T: The temperature, which a rough minimum needs. Otherwise it is `T_nuc` or `T_perc` by
            default, and the true phase is followed to any other, such as `T_crit` or `T_reheat`.
        doublets: The fields that are neutral parts of SU(2) doublets, by index or by name. All
            others are singlets. A model from a Lagrangian knows them.
        g: The gauge coupling of SU(2): a number, a name in `params` or a function of `params`. A
            model from a Lagrangian knows it.
        throw: Whether a failed solve raises `CtjaxError`. Under `jit` and `vmap` it never does.

    Example:
        >>> V = lambda phi, T, p: p["lam"] * (phi[0] ** 2 - 246.22**2) ** 2 / 4
        >>> model = ctjax.Model(V, params={"lam": 0.129}, vacua=[[246]], fields=["h"])
        >>> found = ctjax.sphaleron(model, None, [246], T=0, doublets=["h"], g=0.65)
        >>> print(f"{found.energy:.2f}")
        9125.52
    """
    params = resolve_params(model, params)
    place, vacua = _place(model, params, where, T), vacua_of(model, frozen(params))
    if place.guess.shape != vacua.shape[1:]:
        raise InputError(
            f"`where` has a minimum of shape {place.guess.shape}, but the model has "
            f"{count_fields(vacua.shape[1], model.fields)}. For a batch, call inside `vmap`."
        )
    isospin, coupling = weak_sector(model, params, vacua.shape[1], doublets, g)
    theory = theory_of(model, params, vacua if place.pair is None else places_of(place.pair))
    if place.pair is not None:
        check_parameters(theory, place.pair, where, "sphaleron")

    # With concrete values, too coarse a mesh is replaced. Under `jit` its size is fixed.
    inputs = (theory.V, place.T, coupling)
    V, guess, own_T, own_g = frozen((theory.V, place.guess, place.T, coupling))
    for elements in (_ELEMENTS, 4 * _ELEMENTS):
        found = solve(elements, V, guess, own_T, own_g, isospin, place.code)
        if not is_known_that(lambda code: code == Code.inaccurate, found.code):
            break
    if throw:
        _raise_if_failed(found, model, place)
    solved, status = (found.values, found.problem), Status(found.code)
    values = attach(found.values, smooth_solution, solved, inputs, status == "ok")._asdict()
    result = Sphaleron(
        _profile=values.pop("profile"),
        _mu=found.problem.mu,
        error=found.error,
        status=status,
        fields=model.fields,
        **values,
    )
    limits = limits_of(model, params, theory)
    return result if limits is None else judged(result, limits.doubts(place.T, result.vacuum))
