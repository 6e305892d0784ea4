"""Recognise a scan's model after ctjax or JAX has been upgraded.

A fingerprint hashes a traced program, so it notices any edit of the model, but it also changes with
the software that traces. Across such a change, a model is known by its values at fixed points.
"""

import copy
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np

from .._compilation.sources import fingerprint_source
from .._potential.model import Model, bath_numbers, theory_of, vacua_of
from .points import Columns

# These numbers and the order of the probes belong to the stored format.
_ROWS, _PLACES = 4, 12
_AGREEMENT = 1e-9


def software() -> dict[str, str]:
    """What fingerprints depend on, besides the model."""
    return {"jax": jax.__version__, "ctjax_source": fingerprint_source()[:16]}


@jax.jit
def _evaluate(theory: Any, phi: Any, T: Any) -> Any:
    return jax.vmap(theory.V)(phi, T), jax.vmap(theory.light_dof)(T)


def _values(model: Model, params: Mapping[str, Any], criterion: Any) -> Iterator[Any]:
    vacua = np.asarray(vacua_of(model, params))
    scale, n = np.abs(vacua).max() or 1.0, vacua.shape[1]
    unit = np.sin(np.arange(_PLACES * (n + 1)) ** 2.0).reshape(_PLACES, n + 1)
    T = (model.T_min or 0.0) + scale * unit[:, 0] ** 2
    yield vacua
    yield bath_numbers(model, params)
    yield from _evaluate(theory_of(model, params, vacua), 1.5 * scale * unit[:, 1:], T)
    if callable(criterion):
        yield [criterion(100 * t, t) for t in T[1:]]


def probe(
    model: Model, fixed: Mapping[str, Any], scanned: Columns, criterion: Any
) -> list[float | None]:
    """The values of the model and the criterion at a few of the scan's points; None for NaN."""
    usable = np.flatnonzero(np.isfinite(list(scanned.values())).all(axis=0))
    parts: list[Any] = [
        model.T_max or 0.0,
        *([model.T_min] if model.T_min else []),
        *model.symmetries,
    ]
    for row in usable[:: max(1, -(-len(usable) // _ROWS))]:
        params = {**fixed, **{name: float(column[row]) for name, column in scanned.items()}}
        try:
            with np.errstate(all="ignore"):
                parts.extend(_values(model, params, criterion))
        except Exception:  # The scan reports such a point in its row.
            parts.append(np.nan)
    values = np.concatenate([np.ravel(part) for part in parts])
    return [float(value) if np.isfinite(value) else None for value in values]


def reconcile(stored: Mapping[str, Any], wanted: Mapping[str, Any]) -> dict[str, Any]:
    """`wanted` with the fingerprints of `stored`, if only an upgrade can have changed them."""
    wanted = copy.deepcopy(dict(wanted))
    if stored.get("software") == wanted.get("software"):
        return wanted
    then, now = (np.array(manifest.get("probes", ()), float) for manifest in (stored, wanted))
    if then.shape != now.shape or np.isfinite(now).sum() < _PLACES:
        return wanted
    if np.allclose(then, now, rtol=_AGREEMENT, atol=0, equal_nan=True):
        wanted["model"]["fingerprint"] = stored["model"]["fingerprint"]
        if all(isinstance(m["settings"]["criterion"], dict) for m in (stored, wanted)):
            wanted["settings"]["criterion"] = stored["settings"]["criterion"]
    return wanted
