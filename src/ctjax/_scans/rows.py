"""The row of one point: its history, its strongest first-order transition, and that signal."""

import dataclasses
import json
import math
from collections.abc import Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .. import gw
from .._compilation.kernels import WARM_UP_SOLVES
from .._compilation.staging import Foreign, read
from .._compilation.tracers import concrete
from .._history.api import find_transitions
from .._history.lifetime import vacuum_lifetime
from .._nucleation.slopes import QUANTITIES, transition_slopes
from .._percolation.api import find_percolation
from .._percolation.false_vacuum_fraction import WITH_VALUES
from .._potential.model import bath_numbers, sample, vacua_of
from .points import Columns
from .table import Row, error_row, failed_row, gradient_name

_NUMBERS = (*QUANTITIES, "action")
_EVENT = {
    "T_perc": "T_perc",
    "T_complete": "T_complete",
    "T_reheat": "T_reheat",
    "alpha_perc": "alpha",
    "alpha_trace": "alpha_trace",
    "beta_over_H_perc": "beta_over_H",
    "R_star_H": "R_star_H",
}


def columns(
    scanned: Iterable[str], *, signal: Any, gradients: bool, prefactor: Any, lifetime: bool
) -> dict[str, type]:
    """The result columns, in order, with their types."""
    schema: dict[str, type] = {"ok": bool, "status": str, "trapped": bool, "pattern": str}
    schema |= dict.fromkeys((*_NUMBERS, "delta_phi_over_T"), float)
    schema |= {"T_crit_stalled": float, "least_action_over_T": float}
    if prefactor:
        schema["prefactor_shift"] = float
    if lifetime:
        schema |= {"action_4d": float, "log10_years": float, "outlives_universe": bool}
        schema |= {"lifetime_prefactor": str, "lifetime_status": str}
    if signal:
        schema |= dict.fromkeys((*_EVENT, "f_peak", "peak", "snr"), float)
        if signal["hydrodynamics"] != "fit":
            schema |= {"v_wall": float, "kappa": float, "regime": str}
        schema["signal_status"] = str
    if gradients:
        schema |= {gradient_name(q, name): float for q in QUANTITIES for name in scanned}
    return schema | {"transitions": str, "message": str}


def _number(value: Any) -> float:
    return float(value if isinstance(value, float | int) else concrete(value))


def _jump(transition: Any) -> float:
    """How far the field moves, over the temperature."""
    false, true = concrete((transition.false_vacuum, transition.true_vacuum))
    with np.errstate(divide="ignore", invalid="ignore"):
        return float(np.linalg.norm(true - false) / _number(transition.T_nuc))


def strongest(transitions: Sequence[Any]) -> Any:
    """The first-order transition of largest alpha; of largest jump, if any alpha is unknown."""
    first_order = [t for t in transitions if _number(t.order) == 1]
    known = all(math.isfinite(_number(t.alpha)) for t in first_order)
    return max(first_order, key=(lambda t: _number(t.alpha)) if known else _jump, default=None)


def transition_cells(transition: Any) -> Row:
    """The main columns."""
    cells = {name: _number(getattr(transition, name)) for name in (*_NUMBERS, "prefactor_shift")}
    return cells | {"delta_phi_over_T": _jump(transition)}


def _stalled_cells(stalled: Iterable[Any]) -> Row:
    """The columns of the stalled transition that comes nearest to happening."""
    cells = [
        {"T_crit_stalled": _number(s.T_crit), "least_action_over_T": _number(s.least_action_over_T)}
        for s in stalled
    ]
    cells.sort(key=lambda cell: np.nan_to_num(cell["least_action_over_T"], nan=math.inf))
    return cells[0] if cells else {}


def transitions_json(transitions: Iterable[Any]) -> str:
    """Every transition as strict JSON, in which what is not finite is null."""

    def plain(value: Any) -> Any:
        if getattr(value, "ndim", 0):
            return list(map(plain, concrete(value).tolist()))
        return number if math.isfinite(number := _number(value)) else None

    names = (*_NUMBERS, "false_vacuum", "true_vacuum")
    return json.dumps(
        [
            {"order": int(_number(t.order))} | {name: plain(getattr(t, name)) for name in names}
            for t in transitions
        ]
    )


def split_points(chunk: Columns) -> list[dict[str, float]]:
    """A dict for each point of `chunk`."""
    return [dict(zip(chunk, map(float, values))) for values in zip(*chunk.values())]


def refuse(point: dict[str, float]) -> Row | None:
    """The row of a point that is not finite, else None."""
    for name, value in point.items():
        if not math.isfinite(value):
            return failed_row("bad_input", f"The parameter {name!r} is {value}.")
    return None


@dataclasses.dataclass
class Rows:
    """What the rows of a scan share. Called on a chunk, it finds each point's whole history."""

    model: Any
    params: dict[str, Any]
    criterion: Any
    signal: dict[str, Any] | None
    gradients: bool
    prefactor: str | None
    lifetime: bool
    total: int = dataclasses.field(default=0, kw_only=True)  # the points of the whole scan
    is_pointwise = True

    @property
    def is_batched(self) -> bool:
        """Whether so many solves are to come that the warm-up would end anyway."""
        return self.is_pointwise and self.total > 2 * WARM_UP_SOLVES

    def __call__(self, chunk: Columns) -> list[Row]:
        return [refuse(point) or self._row(point) for point in split_points(chunk)]

    def identity(self) -> Any:
        """What the model computes in this process: its programs, and its numbers."""
        model, params = self.model, self.params
        try:
            vacua = vacua_of(model, params)
            known = [vacua.ravel(), bath_numbers(model, params)]
            if isinstance(model.potential, Foreign):
                return [], np.hstack([*known, sample(model, params)])
            readings = [read(model.potential, (vacua.shape[1:], ()), (params,), "V")]
            for function, shapes in ((model.light_dof, ((),)), (self.criterion, ((), ()))):
                readings += [read(function, shapes, (), "V")] if callable(function) else []
        except Exception:  # Each row will say why.
            return None
        programs = [
            None if program.calls_python else (prepare.program.key, program.key)
            for prepare, program in readings
        ]
        return programs, np.hstack([*known, *(prepare.couplings for prepare, _ in readings)])

    def _history(self, point: dict[str, Any]) -> Any:
        options = {"criterion": self.criterion, "prefactor": self.prefactor, "throw": False}
        return find_transitions(self.model, self.params | point, **options)

    def _row(self, point: dict[str, float]) -> Row:
        try:
            history = self._history(point)
            failed = [part for part in (history, *history.transitions) if not part.ok]
            if failed:
                return failed_row(failed[0].status.name, failed[0].status.message)
            row = {
                "ok": True,
                "status": history.status.name,
                "trapped": bool(history.trapped),
                "pattern": history.pattern,
                "transitions": transitions_json(history.transitions),
                "message": " ".join(map(str, history.notes)),
            }
            row |= _stalled_cells(history.stalled)
            if self.lifetime:
                row |= self._lifetime(point, history)
            chosen = strongest(history.transitions)
            if chosen is None:
                return row
            row |= transition_cells(chosen)
            if self.gradients:
                finite = [q for q in QUANTITIES if math.isfinite(row[q])]
                row |= self._gradients(point, chosen, finite)
            return self.with_signal(row, point, chosen)
        except Exception as error:
            return error_row(error)

    def _lifetime(self, point: dict[str, float], history: Any) -> Row:
        decay = vacuum_lifetime(
            self.model,
            self.params | point,
            history=history,
            prefactor=self.prefactor or "dimensional",
            throw=False,
        )
        return {
            "action_4d": _number(decay.action),
            "log10_years": _number(decay.log10_years),
            "outlives_universe": decay.outlives_universe,
            "lifetime_prefactor": decay.prefactor,
            "lifetime_status": decay.status.name,
        }

    def _gradients(self, point: dict[str, float], transition: Any, quantities: list[str]) -> Row:
        """Derivatives of `quantities`, which are finite: a NaN among them would spoil the rest."""
        params, names = self.params | point, list(point)
        slopes = transition_slopes(self.model, params, transition, self.criterion, names)
        if slopes is not None:
            return {
                gradient_name(quantity, name): float(row[QUANTITIES.index(quantity)])
                for name, row in zip(names, slopes)
                for quantity in quantities
            }

        def outputs(point: dict[str, Any]) -> jax.Array:
            chosen = strongest(self._history(point).transitions)
            return jnp.stack([getattr(chosen, quantity) for quantity in quantities])

        _, pull_back = jax.vjp(outputs, point)
        return {
            gradient_name(quantity, name): float(slope)
            for quantity, unit in zip(quantities, np.eye(len(quantities)))
            for name, slope in pull_back(jnp.asarray(unit))[0].items()
        }

    def with_signal(self, row: Row, point: dict[str, float], transition: Any) -> Row:
        """`row` with the signal columns, if asked for. Their failure leaves the others standing."""
        if self.signal is None:
            return row
        try:
            event = find_percolation(
                self.model,
                self.params | point,
                transition,
                v_wall=self.signal["v_wall"],
                prefactor=self.prefactor,
                throw=False,
            )
            status, message = event.status.name, "" if event.ok else event.status.message
            if status in WITH_VALUES:
                row = row | {name: getattr(event, source) for name, source in _EVENT.items()}
                row["v_wall"] = event.v_wall
                spectrum = gw.spectrum(event, hydrodynamics=self.signal["hydrodynamics"])
                snr = gw.snr(spectrum, self.signal["detector"], years=self.signal["years"])
                row |= {"f_peak": spectrum.f_peak, "peak": spectrum.peak, "snr": snr}
                if spectrum.wall is not None:
                    row |= {"kappa": spectrum.wall.kappa, "regime": spectrum.wall.regime.name}
        except Exception as error:
            failure = error_row(error)
            status, message = failure["status"], failure["message"]
        row = {k: float(v) if isinstance(v, jax.Array) else v for k, v in row.items()}
        return row | {"signal_status": status, "message": f"{row['message']} {message}".strip()}
