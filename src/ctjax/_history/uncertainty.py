"""`uncertainty`: an error bar on the theory, from the scales that should not matter.

The exact result depends on no renormalisation scale. So the history is solved again with each scale
halved and doubled, and the spread of an observable estimates the orders that are left out.

Scales cannot see the error of the series in m/T at two loops. That is estimated from its next term,
V₆, to first order. V₆ itself is unbounded below if fermions dominate it, so a small share of it is
added, and the change is scaled up.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from .._arrays import Array
from .._compilation.staging import Snapshot
from .._compilation.tracers import concrete, is_concrete, is_staging
from .._lagrangian.moved_scale import MovedScale
from .._lagrangian.reading import Memory
from .._nucleation.rate import GivenCriterion
from .._numerics.eager import xp_of
from .._numerics.implicit import frozen
from .._potential.model import Model, has_two_loops, resolve_params, theory_of, vacua_of
from .._potential.names import Params, Potential
from .._potential.one_loop import carried_by, loop_of
from .._potential.stand_ins import standing_in
from .._reporting.errors import CtjaxError, InputError
from .._reporting.results import Result, show, with_changes
from .._reporting.status import Code, Status, status_of
from .._reporting.values import is_readable
from .._two_loop.calls import Variation, Varied
from .api import find_transitions
from .history import History

_FACTORS = (0.5, 2.0)
_SEXTIC = "V6"
# The second order then errs by a hundredth of the shift's own second order, and a solver's 1e-9
# becomes 1e-7.
_SEXTIC_SHARE = 0.01


class _Combined(eqx.Module):
    """A function that is combined point by point from several, such as their least."""

    curves: tuple[Callable[..., Array], ...]
    combine: Callable[..., Array] = eqx.field(static=True)

    def __call__(self, *args: Array) -> Array:
        return self.combine(*(curve(*args) for curve in self.curves))


class Uncertainty(Result):
    """An observable with its band. If the observable is a function, so are the band's edges.

    If it has several entries, `band[key]` is the band of one.

    Attributes:
        value: The observable at the model's own scales.
        low: Its least value among those and all variations.
        high: Its greatest value.
        truncation: At two loops, its change when the next term of the series in m/T is added, to
            first order in that term. It is not part of the band. At one loop it is None.
        variations: The observable for each variation, such as `"mu x 2"`.
        status: How the solves ended; `ok` is true if all gave the same history.
        notes: Sentences on the variations that did not, and on the limits of the potential.
    """

    value: PyTree
    low: PyTree
    high: PyTree
    truncation: PyTree | None
    variations: dict[str, PyTree]
    status: Status
    notes: tuple[str, ...] = eqx.field(static=True)
    _shown: ClassVar = ("value", "low", "high", "truncation")

    def __getitem__(self, key: object) -> "Uncertainty":
        """The band of one entry, for an observable that gives a dict, a list or an array."""
        edges = {name: getattr(self, name) for name in self._shown}
        return with_changes(
            self,
            **{name: None if edge is None else edge[key] for name, edge in edges.items()},
            variations={name: value[key] for name, value in self.variations.items()},
        )

    def _rows(self) -> list[list[str]] | None:
        named = {name: getattr(self, name) for name in self._shown} | self.variations
        rows = [[name, _shown(x)] for name, x in named.items() if x is not None]
        return [["Uncertainty", "ok" if self.ok else str(self.status)], *rows]


def _shown(value: PyTree) -> str:
    if callable(value):
        return "a function"
    if isinstance(value, dict):
        return ", ".join(f"{name}: {_shown(entry)}" for name, entry in value.items())
    if isinstance(value, list | tuple):
        return ", ".join(map(_shown, value))
    return show(value, 6) if is_readable(value) else "traced"


def _pointwise(combine: Callable[..., Array], values: Sequence[PyTree]) -> PyTree:
    """`combine` of the same entry of several values of the observable."""
    each = lambda *own: _Combined(own, combine) if callable(own[0]) else combine(*own)
    return jax.tree.map(each, *values, is_leaf=callable)


def _least(*values: Array) -> Array:
    return functools.reduce(xp_of(values).minimum, values)


def _greatest(*values: Array) -> Array:
    return functools.reduce(xp_of(values).maximum, values)


def _first_order(central: Array, shifted: Array) -> Array:
    return (shifted - central) / _SEXTIC_SHARE


def _missing(value: Array) -> Array:
    return np.full(np.shape(value), np.nan)[()]


@functools.lru_cache(maxsize=8)
def _memory_of(V: Potential) -> Memory:
    """Where the derivations for the moved scales of a potential are kept between calls."""
    return Memory()


def variations_of(model: Model, params: Params) -> dict[str, Potential]:
    """The potential for each variation, by its name."""
    V = model.potential.function if isinstance(model.potential, Snapshot) else model.potential
    if has_two_loops(theory_of(model, params, vacua_of(model, params)).V):
        variations = {f"mu x {x:g}": Variation(matching=x) for x in _FACTORS}
        variations |= {f"mu_3 x {x:g}": Variation(soft=x) for x in _FACTORS}
        variations[_SEXTIC] = Variation(sextic_share=_SEXTIC_SHARE)
        return {name: Varied(V, variation) for name, variation in variations.items()}
    loop, background = loop_of(V), carried_by(V, "background")
    if loop is None or background is None or not background.is_all_of(loop.tree, loop.species):
        raise InputError(
            "`uncertainty` must run the couplings, so it needs them all from a `Lagrangian`. The "
            "model's potential must be `two_loop_potential(background, ...)`, or "
            "`one_loop_potential(*background, ...)` itself, with no other terms or species."
        )
    memory = _memory_of(V)
    return {f"Q x {x:g}": MovedScale(background, loop, x, memory) for x in _FACTORS}


def _checked(value: PyTree) -> PyTree:
    """The observable's value, if it is made of real numbers or of functions."""
    leaves = jax.tree.leaves(value, is_leaf=lambda x: callable(x) or isinstance(x, Result))
    is_real = lambda x: callable(x) or np.dtype(getattr(x, "dtype", type(x))).kind in "fiu"
    if not leaves or not all(map(is_real, leaves)):
        raise InputError(
            "`observable` must return numbers, arrays or a function such as a spectrum, not "
            f"{type(value).__name__}. Pick one attribute, as in `history.transitions[0].T_crit`."
        )
    return value


def _has_no_number(value: PyTree) -> bool:
    """Whether any part of a value is NaN throughout, or is a result that has failed."""
    parts = jax.tree.leaves(value, is_leaf=callable)
    numbers = (part.peak if hasattr(part, "peak") else part for part in parts)
    return any(np.all(np.isnan(concrete(x))) for x in numbers if not callable(x))


class _Solved(NamedTuple):
    history: History
    value: PyTree | None  # None if the history has failed, or is not the central one's kind


@contextlib.contextmanager
def _naming(name: str | None) -> Iterator[None]:
    """A context in which an error says which variation it belongs to."""
    try:
        yield
    except CtjaxError as error:
        if name is None:
            raise
        raise type(error)(f"With the variation {name}: {error}", error.status) from error


def uncertainty(
    model: Model,
    params: Params | None,
    observable: Callable[[History], PyTree],
    *,
    criterion: GivenCriterion = 140.0,
    prefactor: str | None = None,
    throw: bool = True,
) -> Uncertainty:
    """The band of an observable, from solving again with each scale halved and doubled.

    At two loops the scales are μ and μ₃, and `truncation` is δO = dO/dε for V + ε V₆. At one loop
    the scale is Q, and the couplings run there. The band holds the central value too. It works
    under `grad`.

    A variation that changes the history's `pattern` gives the status `pattern_changes` and no
    band. That is an answer, and raises nothing. Nor does `heavy_field`.

    Args:
        model: A model whose potential comes from a `Lagrangian`, at one loop or at two.
        params: Values that replace the model's defaults, by name.
        observable: A function of the `History`. It returns numbers, arrays or a function such as a
            spectrum, or a dict of those. It may solve on with `model`, as `find_percolation` does:
            while it runs, that model has the varied scales.
        criterion: As in `find_transitions`.
        prefactor: As in `find_transitions`.
        throw: Whether a failed solve raises `CtjaxError`.

    Example:
        >>> T_crit = lambda history: history.transitions[0].T_crit
        >>> band = ctjax.uncertainty(ctjax.models.b_minus_l, None, T_crit)
        >>> print(band.ok, band.low < band.high)
        True True
    """
    params = resolve_params(model, params)
    if is_staging() or not is_concrete(params):
        raise InputError(
            "`uncertainty` solves whole histories, so it cannot run under `jit` or `vmap`. It does "
            "work under `grad`, and inside `jittable`."
        )
    if not callable(observable):
        raise InputError("`observable` must be a function of the history.")
    potentials = variations_of(model, frozen(params))

    def solve(name: str | None, pattern: str | None) -> _Solved:
        with _naming(name), standing_in(model.potential, potentials.get(name or "")):
            history = find_transitions(
                model, params, criterion=criterion, prefactor=prefactor, throw=throw
            )
            is_usable = history.final_phase is not None and pattern in (None, history.pattern)
            return _Solved(history, _checked(observable(history)) if is_usable else None)

    central = solve(None, None)
    if central.value is not None and _has_no_number(central.value):
        raise InputError("`observable` is NaN for this model, so it has no band.")
    names = potentials if central.value is not None else ()
    return _gathered(central, {name: solve(name, central.history.pattern) for name in names})


def _gathered(central: _Solved, varied: dict[str, _Solved]) -> Uncertainty:
    """The band, with the status of the first solve that spoils it."""
    histories = [central.history, *(own.history for own in varied.values())]
    statuses = [history.status for history in histories if history.final_phase is None]
    notes = [] if central.history.ok else [central.history.status.message]
    for name, (history, value) in varied.items():
        if history.final_phase is None:
            notes.append(f"With {name} the solve failed: {history.notes[0]}")
        elif value is None or _has_no_number(value):
            statuses.append(status_of(Code.pattern_changes))
            change = f"the history is {history.pattern}, not {central.history.pattern}"
            notes.append(f"With {name} {change if value is None else 'the observable is NaN'}.")
    value = np.float64(np.nan) if central.value is None else central.value
    missing = _pointwise(_missing, [value])
    values = {name: missing if own.value is None else own.value for name, own in varied.items()}
    sextic = values.pop(_SEXTIC, None)
    edges = [missing] if statuses else [value, *values.values()]
    statuses += [history.status for history in histories if not history.ok]
    limits = (note for t in central.history.transitions for note in t.notes)
    return Uncertainty(
        value=value,
        low=_pointwise(_least, edges),
        high=_pointwise(_greatest, edges),
        truncation=None if sextic is None else _pointwise(_first_order, [value, sextic]),
        variations=values,
        status=statuses[0] if statuses else status_of(Code.ok),
        notes=(*notes, *limits),
    )
