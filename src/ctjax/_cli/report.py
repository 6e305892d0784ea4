"""The results of `ctjax run`, as text, as JSON and as figures."""

import dataclasses
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from .. import gw, plot
from .._arrays import Scalar
from .._bounce.api import find_bounce
from .._history.history import History
from .._history.lifetime import Lifetime
from .._history.uncertainty import Uncertainty
from .._nucleation.transition import Stalled, Transition
from .._percolation.api import Percolation
from .._potential.model import Model
from .._reporting.results import show, shown_names, text_table, with_changes
from .._reporting.status import Status
from .._scans.points import Params
from .._walls.wall import Regime, Wall
from .bands import band_record, band_text

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The attributes that go into the JSON, for each kind of result.
_PHASE = ("index", "T_min", "T_max", "cold_end", "hot_end")
_CRITICAL = ("order", "T_crit", "false_phase", "true_phase", "false_vacuum", "true_vacuum")
_TRANSITION = (
    *shown_names(Transition),
    "alpha_trace",
    "prefactor_shift",
    "false_phase",
    "true_phase",
    "turns_on",
    "ok",
    "status",
)
_BOUNCE = ("action", "error", "radius", "wall_thickness", "ok", "status")
_LIFETIME = ("action", "log_rate", "log10_years", "outlives_universe", "prefactor", "ok", "status")
_STALLED = ("T_crit", "least_action_over_T", "T_of_least", "reason", "false_phase", "true_phase")


@dataclasses.dataclass
class Signal:
    """What follows from one first-order transition."""

    source: Transition | Stalled
    event: Percolation
    spectrum: gw.Spectrum | None = None
    wall: Wall | None = None
    snr: dict[str, Scalar] = dataclasses.field(default_factory=dict)  # by detector
    problem: str | None = None  # why there is no spectrum, though there is an event
    sensitivities: "pd.DataFrame | None" = None


@dataclasses.dataclass(frozen=True)
class Results:
    """All that one run has found."""

    model: Model
    params: Params
    history: History
    signals: list[Signal]
    lifetime: Lifetime | None
    band: Uncertainty | None = None


def _plain(value: object) -> Any:
    """A value as strict JSON, in which what is not finite is null."""
    if isinstance(value, Status | Regime):
        return value.name
    if value is None or isinstance(value, str):
        return value
    array = np.asarray(value)
    if array.dtype.kind == "f":
        array = np.where(np.isfinite(array), array.astype(object), np.array(None))
    return array.tolist()


def _record(item: object, names: tuple[str, ...]) -> Any:
    """Some attributes of a result, and the names of its fields if it has any."""
    if item is None:
        return None
    names += ("fields",) if getattr(item, "fields", None) else ()
    return {name: _plain(getattr(item, name)) for name in names}


def _signal_record(source: Transition | Stalled, signals: list[Signal]) -> dict[str, Any]:
    signal = next((signal for signal in signals if signal.source is source), None)
    if signal is None:
        return {}
    record = {
        "percolation": _record(
            signal.event,
            (*shown_names(Percolation), "dof_reheat", "alpha_total", "delta_N_eff", "ok", "status"),
        ),
        "spectrum": _record(signal.spectrum, ("f_peak", "peak")),
        "wall": _record(signal.wall, (*shown_names(Wall), "runaway_margin", "ok", "status")),
        "snr": _plain(next(iter(signal.snr.values()), None)),
        "snr_by_detector": {name: _plain(snr) for name, snr in signal.snr.items()},
    }
    if signal.sensitivities is not None:
        columns = signal.sensitivities.items()
        record["sensitivities"] = {x: dict(zip(c.index, _plain(c))) for x, c in columns}
    return record


def as_json(results: Results) -> dict[str, object]:
    """One object, with the attributes' names as keys."""
    history, signals = results.history, results.signals
    final = history.final_phase
    return {
        "params": {key: _plain(value) for key, value in results.params.items()},
        **_record(history, ("ok", "status", "pattern", "trapped", "ends_in_deepest")),
        "phases": [_record(phase, _PHASE) for phase in history.phases],
        "critical_points": [_record(point, _CRITICAL) for point in history.critical_points],
        "transitions": [
            _record(t, _TRANSITION)
            | {"bounce": _record(t.bounce, _BOUNCE)}
            | _signal_record(t, signals)
            for t in history.transitions
        ],
        "stalled": [_record(s, _STALLED) | _signal_record(s, signals) for s in history.stalled],
        "final_phase": final and _record(final, _PHASE) | {"vacuum": _plain(final(final.T_min))},
        "lifetime": _record(results.lifetime, _LIFETIME),
        "notes": history.notes + [signal.problem for signal in signals if signal.problem],
    } | ({} if results.band is None else {"uncertainty": band_record(results.band)})


def _name(source: Transition | Stalled) -> str:
    stalled = " (stalled)" if isinstance(source, Stalled) else ""
    return f"{source.false_phase} -> {source.true_phase}{stalled}"


def _signal_table(signals: list[Signal]) -> str:
    """A column for each transition that percolates."""

    def row(label: str, part: str, name: str, digits: int = 8) -> list[str]:
        return [label, *(show(getattr(getattr(s, part), name, np.nan), digits) for s in signals)]

    rows = [["percolation (GeV)", *(_name(signal.source) for signal in signals)]]
    rows += [row(name, "event", name) for name in shown_names(Percolation)]
    if any(signal.event.alpha_total != signal.event.alpha for signal in signals):
        rows += [row(name, "event", name) for name in ("alpha_total", "delta_N_eff")]
    if any(signal.wall for signal in signals):
        rows += [row(name, "wall", name, 6) for name in ("regime", "kappa", "v_jouguet")]
    rows.append(row("peak frequency (Hz)", "spectrum", "f_peak", 4))
    rows.append(row("peak h^2 Omega", "spectrum", "peak", 4))
    for name in max((signal.snr for signal in signals), key=len):
        rows.append([f"{name} SNR, 4 years", *(show(s.snr.get(name, np.nan), 4) for s in signals)])
    return text_table(rows)


def as_text(results: Results) -> Iterator[str]:
    """The paragraphs of the printed report."""
    yield str(results.history)
    signals = results.signals
    if percolating := [signal for signal in signals if np.isfinite(signal.event.T_perc)]:
        yield _signal_table(percolating)
    for signal in signals:
        event, name = signal.event, _name(signal.source)
        if not event.ok or signal.problem:
            yield f"Transition {name}: {signal.problem or event.status}"
        if signal.wall is not None and not signal.wall.ok:
            margin = float(signal.wall.runaway_margin)
            can = "can" if margin > 0 else "cannot"
            verdict = f" The wall {can} run away: the margin is {margin:.3g}."
            speed = f"v_jouguet = {show(signal.wall.v_jouguet, 6)}."
            yield speed + verdict * (not np.isnan(margin))
        if np.isfinite(event.T_perc) and not event.shrinking:
            yield f"Transition {name}: the false vacuum's physical volume still grows at T_perc."
        if signal.sensitivities is not None:
            table = signal.sensitivities.round(6).to_string(
                float_format="{:.4g}".format, index_names=False
            )
            yield f"d ln X / d ln parameter, for transition {name}\n{table}"
    if results.lifetime is not None:
        yield str(results.lifetime)
    if results.band is not None:
        yield band_text(results.band)


def _figures(results: Results) -> Iterator[tuple[str, "Axes"]]:
    model, params = results.model, results.params
    yield "phases", plot.phases(results.history)
    for signal in results.signals:
        source = signal.source
        tag = f"{source.false_phase}_to_{source.true_phase}"
        yield f"action_{tag}", plot.action(model, params, source)
        if isinstance(source, Transition) and (bounce := source.bounce) is not None:
            V, args = model.potential, (source.T_nuc, params)
            yield f"profile_{tag}", plot.profile(bounce)
            yield f"potential_{tag}", plot.potential(V, bounce, args)
            if len(bounce.false_vacuum) > 1:
                rough = find_bounce(
                    V, false_vacuum=bounce.false_vacuum, true_vacuum=bounce.true_vacuum, dim=3,
                    args=args, rtol=1e-4, keep_paths=True, throw=False,
                )  # fmt: skip
                if rough.ok:
                    named = with_changes(rough, fields=model.fields)
                    yield f"deformation_{tag}", plot.deformation(V, named, args)
        if np.isfinite(signal.event.T_perc):
            yield f"false_fraction_{tag}", plot.false_fraction(signal.event)
        if signal.spectrum is not None:
            yield f"spectrum_{tag}", plot.spectrum(signal.spectrum, detectors=list(signal.snr))
        if signal.wall is not None and signal.wall.ok:
            yield f"flow_{tag}", plot.flow(signal.wall)
        if signal.sensitivities is not None:
            yield f"sensitivities_{tag}", plot.sensitivities(signal.sensitivities)


def save_figures(folder: Path, results: Results) -> None:
    """Write every figure as a PNG file."""
    from matplotlib import pyplot

    pyplot.switch_backend("agg")
    for name, ax in _figures(results):
        figure = cast("Figure", ax.figure)
        figure.savefig(folder / f"{name}.png", dpi=130)
        pyplot.close(figure)
