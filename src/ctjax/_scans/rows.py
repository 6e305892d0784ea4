"""The row of one point: its history, its strongest first-order transition, and that signal.

This is all the physics of a scan. `Rows` calls the public functions, such as `find_transitions` and
`find_percolation`, at one set of parameters, and flattens their results into a dict with an entry,
or cell, for each column. `Rows.schema` lists those columns. The user's own cut and columns are
called through `own_functions.py`.
"""

import dataclasses
import json
import math
from collections.abc import Callable, Iterable, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from .. import gw
from .._arrays import Array, Scalar
from .._compilation.tracers import concrete
from .._history.api import find_transitions
from .._history.history import History
from .._history.lifetime import vacuum_lifetime
from .._nucleation.api import find_nucleation
from .._nucleation.slopes import QUANTITIES, transition_slopes
from .._nucleation.transition import WITHOUT_NUCLEATION, Stalled, Transition
from .._percolation.api import find_percolation
from .._percolation.false_vacuum_fraction import WITH_VALUES
from .._potential.model import Model
from .one_pair import Guess, has_answer, reach
from .options import Criterion, SignalOptions
from .own_functions import Column, Keep, PairHistory, rejection, with_own_columns
from .points import Params, Point
from .table import Row, Schema, error_row, failed_row, gradient_name

_NUMBERS = (*QUANTITIES, "action")
# The columns of percolation, and the attributes that fill them.
_PERCOLATION = {
    "T_perc": "T_perc",
    "T_complete": "T_complete",
    "T_reheat": "T_reheat",
    "alpha_perc": "alpha",
    "alpha_trace": "alpha_trace",
    "beta_over_H_perc": "beta_over_H",
    "R_star_H": "R_star_H",
}


def _number(value: Scalar) -> float:
    return float(value if isinstance(value, float | int) else concrete(value))


def _jump(transition: Transition) -> float:
    """Δφ/T: how far the field moves, over the temperature."""
    false, true = concrete((transition.false_vacuum, transition.true_vacuum))
    with np.errstate(divide="ignore", invalid="ignore"):
        return float(np.linalg.norm(true - false) / _number(transition.T_nuc))


def strongest(transitions: Sequence[Transition]) -> Transition | None:
    """The first-order transition of largest α, or of largest Δφ/T if any α is unknown."""
    first_order = [t for t in transitions if t.order == 1]
    known = all(math.isfinite(_number(t.alpha)) for t in first_order)
    return max(first_order, key=(lambda t: _number(t.alpha)) if known else _jump, default=None)


def _stalled_cells(stalled: Sequence[Stalled]) -> Row:
    """The columns of the stalled transition that comes nearest to happening."""
    if not stalled:
        return {}
    least = [_number(one.least_action_over_T) for one in stalled]
    i = int(np.argmin(np.nan_to_num(least, nan=math.inf)))
    return {"T_crit_stalled": _number(stalled[i].T_crit), "least_action_over_T": least[i]}


def _as_json(transitions: Iterable[Transition]) -> str:
    """Every transition as strict JSON, in which what is not finite is null.

    A model's `fields` stand beside the vacua, and say what their entries are.
    """

    def plain(value: Array) -> object:
        if getattr(value, "ndim", 0):
            return list(map(plain, concrete(value).tolist()))
        return number if math.isfinite(number := _number(value)) else None

    names = (*_NUMBERS, "false_vacuum", "true_vacuum")
    return json.dumps(
        [
            {"order": t.order}
            | {name: plain(getattr(t, name)) for name in names}
            | ({"fields": t.fields} if t.fields else {})
            for t in transitions
        ]
    )


@dataclasses.dataclass(frozen=True)
class Rows:
    """The physics of a scan. Called on a point, it gives that point's row.

    With a `pair` only that pair of phases is followed, and otherwise the whole history.
    """

    model: Model
    params: Params
    criterion: Criterion
    prefactor: str | None
    pair: Guess | None
    signal: SignalOptions | None
    gradients: bool
    lifetime: bool
    keep: Keep | None = None
    columns: dict[str, Column] = dataclasses.field(default_factory=dict)

    @property
    def own_functions(self) -> dict[str, Keep | Column]:
        """The user's functions, by what a message calls them."""
        columns = {f"the column {name!r}": function for name, function in self.columns.items()}
        return ({} if self.keep is None else {"`keep`": self.keep}) | columns

    def schema(self, scanned: Sequence[str]) -> Schema:
        """The result columns, in order, with their types."""
        schema: dict[str, type] = {"ok": bool, "status": str, "trapped": bool, "pattern": str}
        schema |= dict.fromkeys((*_NUMBERS, "delta_phi_over_T"), float)
        schema |= {"T_crit_stalled": float, "least_action_over_T": float}
        if self.prefactor:
            schema["prefactor_shift"] = float
        if self.lifetime:
            schema |= {"action_4d": float, "log10_years": float, "outlives_universe": bool}
            schema |= {"lifetime_prefactor": str, "lifetime_status": str}
        if self.signal:
            schema |= dict.fromkeys((*_PERCOLATION, "f_peak", "peak", "snr"), float)
            if self.signal.hydrodynamics != "fit":
                schema |= {"v_wall": float, "kappa": float, "regime": str}
            schema["signal_status"] = str
        if self.gradients:
            schema |= {gradient_name(q, name): float for q in QUANTITIES for name in scanned}
        schema |= dict.fromkeys(self.columns, float)
        return schema | {"transitions": str, "message": str}

    def __call__(self, point: Point) -> Row:
        for name, value in point.items():
            if not math.isfinite(value):
                return failed_row("bad_input", f"The parameter {name!r} is {value}.")
        params = {**self.params, **point}
        if self.keep is not None and (row := rejection(self.keep, params)):
            return row
        history: History | PairHistory
        if self.pair is None:
            history = self._history(point)
            row = self._of_history(point, history)
        else:
            found, guess = reach(self._nucleation, self.params, point, self.pair)
            row = self._of_pair(point, found, guess)
            history = PairHistory([found] if found.ok else [], trapped=bool(row.get("trapped")))
        return with_own_columns(row, self.columns, history, params) if row["ok"] else row

    def _history(self, point: Params) -> History:
        params, criterion = {**self.params, **point}, self.criterion
        return find_transitions(
            self.model, params, criterion=criterion, prefactor=self.prefactor, throw=False
        )

    def _nucleation(self, point: Params, guess: Guess) -> Transition:
        params, criterion = {**self.params, **point}, self.criterion
        return find_nucleation(
            self.model, params, **guess, criterion=criterion, prefactor=self.prefactor, throw=False
        )

    def _of_history(self, point: Point, history: History) -> Row:
        """The row of a point from its whole thermal history."""
        kept = ("ok",) if history.final_phase is None else ("ok", "heavy_field")
        for status in (history.status, *(t.status for t in history.transitions)):
            if status.name not in kept:
                return failed_row(status.name, status.message)
        row: Row = {
            "ok": history.ok,
            "status": history.status.name,
            "trapped": bool(history.trapped),
            "pattern": history.pattern,
            "transitions": _as_json(history.transitions),
            "message": " ".join(map(str, history.notes)),
        }
        row |= _stalled_cells(history.stalled)
        if self.lifetime:
            row |= self._lifetime_cells(point, history)
        if (chosen := strongest(history.transitions)) is None:
            return row
        solve = lambda moved: strongest(self._history(moved).transitions)
        return self._with_transition(row, point, chosen, solve)

    def _of_pair(self, point: Point, found: Transition, guess: Guess) -> Row:
        """The row of a point from the one pair of phases that `guess` has led to."""
        if not has_answer(found):
            return failed_row(found.status.name, found.status.message)
        status, message = found.status.name, " ".join(found.notes)
        row: Row = {
            "ok": status != "heavy_field",
            "status": status,
            "transitions": "[]",
            "message": message,
        }
        if status in WITHOUT_NUCLEATION:
            is_trapped = found.status.name == "no_nucleation"
            return row | {"trapped": is_trapped, "T_crit_stalled": _number(found.T_crit)}
        row["transitions"] = _as_json([found])
        return self._with_transition(row, point, found, lambda p: self._nucleation(p, guess))

    def _with_transition(
        self,
        row: Row,
        point: Point,
        transition: Transition,
        solve: Callable[[Params], Transition | None],
    ) -> Row:
        """`row` with all that follows from a transition. `solve` finds that again, under `grad`."""
        cells = {
            name: _number(getattr(transition, name)) for name in (*_NUMBERS, "prefactor_shift")
        }
        row = row | cells | {"delta_phi_over_T": _jump(transition)}
        if self.gradients:
            finite = [quantity for quantity in QUANTITIES if math.isfinite(cells[quantity])]
            row |= self._gradient_cells(point, transition, solve, finite)
        if self.signal is not None:
            signal = self._signal_cells(point, transition, self.signal)
            row |= signal | {"message": f"{row['message']} {signal['message']}".strip()}
        return row

    def _lifetime_cells(self, point: Point, history: History) -> Row:
        params, prefactor = {**self.params, **point}, self.prefactor or "dimensional"
        decay = vacuum_lifetime(
            self.model, params, history=history, prefactor=prefactor, throw=False
        )
        return {
            "action_4d": _number(decay.action),
            "log10_years": _number(decay.log10_years),
            "outlives_universe": decay.outlives_universe,
            "lifetime_prefactor": decay.prefactor,
            "lifetime_status": decay.status.name,
        }

    def _gradient_cells(
        self,
        point: Point,
        transition: Transition,
        solve: Callable[[Params], Transition | None],
        quantities: list[str],
    ) -> Row:
        """Derivatives of `quantities`, which are finite: a NaN among them would spoil the rest."""
        params, names = {**self.params, **point}, list(point)
        slopes = transition_slopes(self.model, params, transition, self.criterion, names)
        if slopes is not None:
            gradients = [dict(zip(names, slopes[:, QUANTITIES.index(q)])) for q in quantities]
        else:  # The shortcut does not apply, so the whole solve is differentiated.

            def outputs(moved: Params) -> jax.Array:
                found = solve(moved)
                return jnp.stack([getattr(found, quantity) for quantity in quantities])

            pull_back = jax.vjp(outputs, point)[1]
            gradients = [pull_back(jnp.asarray(unit))[0] for unit in np.eye(len(quantities))]
        return {
            gradient_name(quantity, name): float(slope)
            for quantity, gradient in zip(quantities, gradients)
            for name, slope in gradient.items()
        }

    def _signal_cells(self, point: Point, transition: Transition, options: SignalOptions) -> Row:
        """The columns of the signal. If it fails, those that were found before that stand."""
        params, cells = {**self.params, **point}, Row()
        try:
            event = find_percolation(
                self.model,
                params,
                transition,
                options.v_wall,
                prefactor=self.prefactor,
                throw=False,
            )
            status, message = event.status.name, "" if event.ok else event.status.message
            if status in WITH_VALUES:
                cells |= {name: float(getattr(event, of)) for name, of in _PERCOLATION.items()}
                cells["v_wall"] = float(event.v_wall)
                spectrum = gw.spectrum(event, hydrodynamics=options.hydrodynamics)
                cells["snr"] = float(gw.snr(spectrum, options.detector, years=options.years))
                cells |= {"f_peak": float(spectrum.f_peak), "peak": float(spectrum.peak)}
                if (wall := spectrum.wall) is not None:
                    cells |= {"kappa": float(wall.kappa), "regime": wall.regime.name}
        except Exception as error:
            failure = error_row(error)
            return cells | {"signal_status": failure["status"], "message": failure["message"]}
        return cells | {"signal_status": status, "message": message}
