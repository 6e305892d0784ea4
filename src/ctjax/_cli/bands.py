"""The theoretical uncertainty of a run's results, for `ctjax run --uncertainty`."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from .._arrays import Scalar
from .._history.history import History
from .._history.uncertainty import Uncertainty
from .._reporting.results import Rows, show, text_story

if TYPE_CHECKING:
    from .report import Signal

_EDGES = ("value", "low", "high", "truncation")


def numbers_of(history: History, signals: Sequence["Signal"]) -> dict[str, Scalar]:
    """The results that get a band, by names such as `transition 0: T_crit`."""
    found: dict[str, Scalar] = {}
    sources = [
        (f"{kind} {k}", source)
        for kind, listed in (("transition", history.transitions), ("stalled", history.stalled))
        for k, source in enumerate(listed)
    ]
    for label, source in sources:
        signal = next((signal for signal in signals if signal.source is source), None)
        own = {
            name: getattr(source, name, np.nan)
            for name in ("T_crit", "T_nuc", "alpha", "beta_over_H")
        }
        if signal is not None and signal.spectrum is not None:
            own |= {
                "T_perc": signal.event.T_perc,
                "f_peak": signal.spectrum.f_peak,
                "peak": signal.spectrum.peak,
            }
            own |= {f"snr {name}": snr for name, snr in signal.snr.items()}
        found |= {f"{label}: {name}": value for name, value in own.items()}
    return {name: value for name, value in found.items() if np.isfinite(value)}


def observable_of(
    names: Sequence[str], signals_of: Callable[[History], Sequence["Signal"]]
) -> Callable[[History], dict[str, Scalar]]:
    """The function that gives these numbers for a history. One that it lacks is NaN."""

    def observable(history: History) -> dict[str, Scalar]:
        found = numbers_of(history, signals_of(history))
        return {name: found.get(name, np.nan) for name in names}

    return observable


def _columns(band: Uncertainty) -> dict[str, dict[str, Scalar]]:
    """Each result's value, edges and truncation. Empty if the first solve has failed."""
    if not isinstance(band.value, dict):
        return {}
    edges = [name for name in _EDGES if getattr(band, name) is not None]
    return {name: {edge: getattr(band, edge)[name] for edge in edges} for name in band.value}


def band_record(band: Uncertainty) -> dict[str, object]:
    """The band as strict JSON."""
    plain = lambda x: float(x) if np.isfinite(x) else None
    results = {name: {k: plain(x) for k, x in own.items()} for name, own in _columns(band).items()}
    return {
        "ok": bool(band.ok),
        "status": band.status.name,
        "results": results,
        "notes": band.notes,
    }


def band_text(band: Uncertainty) -> str:
    """The band as a table."""
    columns = _columns(band)
    rows: Rows = [
        ["uncertainty", *next(iter(columns.values()), ())],
        *([name, *(show(x, 5) for x in own.values())] for name, own in columns.items()),
    ]
    return text_story(
        [rows, *[str(band.status)] * (not band.ok), *(f"Note: {x}" for x in band.notes)]
    )
