"""Check the options of a scan before any work, and describe them for its manifest."""

import hashlib
import math
import numbers
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeAlias

import numpy as np

from .. import gw
from .._compilation.fingerprint import fingerprint_function
from .._numerics.inputs import real
from .._reporting.errors import InputError, unknown_name
from .._reporting.status import Status
from .._walls.wall import read_speed
from ..gw._motion import HYDRODYNAMICS
from .edges import MOST_AXES
from .points import Columns, as_names

Criterion: TypeAlias = float | str | Callable[..., Any]
Detector: TypeAlias = Any

_SIGNAL = {"v_wall": 1.0, "detector": "LISA", "years": 4.0, "hydrodynamics": "template"}
_PAIR = ("false_vacuum", "true_vacuum", "T_guess")
_REFINE = {"column": None, "level": None, "tolerance": 1e-3, "log": ()}
_OWN_STATUSES = ("error", "timed_out", "worker_died")
_CRITERIA = ("rate", "integral")


def _check_keys(option: str, given: Any, known: Iterable[str]) -> None:
    if not isinstance(given, Mapping):
        raise InputError(f"`{option}` must be a dict of {', '.join(known)}, not {given!r}.")
    for key in given:
        if key not in known:
            raise unknown_name(f"key of `{option}`", key, known)


def _positive(name: str, value: Any) -> float:
    try:
        if (
            not (isinstance(value, bool | str) or np.iscomplexobj(value))
            and 0 < float(value) < math.inf
        ):
            return float(value)
    except (TypeError, ValueError):
        pass
    raise InputError(f"`{name}` must be a positive number, not {value!r}.")


def check_workers(workers: Any, client: Any) -> None:
    """Refuse a count of workers that is no count, or that a client would make pointless."""
    if workers is not None and client is not None:
        raise InputError("Give `workers` for this machine or `client` for a cluster, not both.")
    if workers is not None and (not isinstance(workers, numbers.Integral) or workers < 1):
        raise InputError(f"`workers` must be an integer of at least 1, not {workers!r}.")


def read_time_limit(seconds: Any) -> float:
    """Seconds; infinite for None."""
    return math.inf if seconds in (None, math.inf) else _positive("time_limit", seconds)


def read_retry(retry: Any, out: Any) -> bool | list[str]:
    """Whether to solve failed rows again, or their statuses."""
    if retry and out is None:
        raise InputError("`retry` solves the failed rows of a stored scan again. Give its `out`.")
    if isinstance(retry, bool):
        return retry
    for name in (names := as_names(retry or ())):
        if name not in (known := (*Status.names, *_OWN_STATUSES)):
            raise unknown_name("status in `retry`", name, known)
    return names


def read_refine(refine: Any, scanned: Columns, columns: Mapping[str, type]) -> dict[str, Any]:
    """The edge that an adaptive scan follows. A `column` of None is the edge of nucleation."""
    if isinstance(refine, str) and refine != "nucleation":
        raise InputError(
            f'`refine` is "nucleation" or a dict with a column and a level: {refine!r}'
        )
    refine = {} if isinstance(refine, str) else refine
    _check_keys("refine", refine, _REFINE)
    settings: dict[str, Any] = {**_REFINE, **refine, "axes": list(scanned)}
    column, level = settings["column"], settings["level"]
    if column is not None and columns.get(column) is not float:
        raise unknown_name("numerical column", column, [n for n in columns if columns[n] is float])
    is_number = isinstance(level, numbers.Real) and math.isfinite(level)
    if is_number != (column is not None):
        raise InputError("`refine` needs a `column` together with a finite `level`.")
    settings["level"], settings["log"] = level and float(level), as_names(settings["log"])
    settings["tolerance"] = _positive("tolerance", settings["tolerance"])
    if not 1e-6 <= settings["tolerance"] <= 0.01:
        raise InputError("The `tolerance` is a share of each range, from 1e-6 to 0.01.")
    for name in settings["log"]:
        if name not in scanned:
            raise unknown_name("name in `log`", name, scanned)
        if np.any(scanned[name] <= 0):
            raise InputError(f"{name!r} is logarithmic, so its values must be positive.")
    places = np.column_stack(list(scanned.values()))
    places = places[np.isfinite(places).all(axis=1)]
    axes = np.sum(np.ptp(places, axis=0) > 0) if len(places) else 0
    if not 0 < axes <= MOST_AXES or len(places) < 2 ** len(scanned):
        raise InputError(
            f"`refine` needs points that fill a box in 1 to {MOST_AXES} parameters, as `grid` and "
            f"`sobol` do. These are {len(places)} in {axes}."
        )
    return settings


def read_criterion(criterion: Any) -> tuple[Any, Any]:
    """The criterion, and its entry in the manifest."""
    if callable(criterion):
        return criterion, {"fingerprint": fingerprint_function(criterion, 1.0, 1.0)}
    if not isinstance(criterion, str):
        criterion = _positive("criterion", criterion)
    elif criterion not in _CRITERIA:
        raise unknown_name("criterion", criterion, _CRITERIA)
    return criterion, criterion


def read_pair(pair: Any, fields: int) -> dict[str, Any]:
    """The guesses of the batched mode, as lists and floats."""
    _check_keys("pair", pair, _PAIR)
    if missing := [key for key in _PAIR if key not in pair]:
        raise InputError(f"`pair` lacks {' and '.join(missing)}. Take them from one solved point.")
    guesses: dict[str, Any] = {}
    for key in _PAIR[:2]:
        try:
            vacuum = np.atleast_1d(np.asarray(real(pair[key], key), dtype=float))
        except (TypeError, ValueError):
            vacuum = np.empty(0)
        if vacuum.shape != (fields,) or not np.isfinite(vacuum).all():
            raise InputError(
                f"`{key}` needs a finite number for each field, and the model has {fields}: "
                f"{pair[key]!r}."
            )
        guesses[key] = vacuum.tolist()
    return guesses | {"T_guess": _positive("T_guess", pair["T_guess"])}


def read_signal(signal: Any, stored: Any) -> tuple[dict[str, Any] | None, dict[str, Any] | None]:
    """The settings of the signal columns, and their entry in the manifest.

    A `stored` scan goes on with its own hydrodynamics. An entry that names none has the fit.
    """
    if signal is False or signal is None:
        return None, None
    signal = {} if signal is True else signal
    _check_keys("signal", signal, _SIGNAL)
    begun = (
        {"hydrodynamics": stored.get("hydrodynamics", "fit")} if isinstance(stored, dict) else {}
    )
    settings: dict[str, Any] = {**_SIGNAL, **begun, **signal}
    settings["years"] = _positive("years", settings["years"])
    if not isinstance(settings["v_wall"], str):
        settings["v_wall"] = _positive("v_wall", settings["v_wall"])
    speed, detector, entry = read_speed(settings["v_wall"])[0], settings["detector"], dict(settings)
    if settings["hydrodynamics"] not in HYDRODYNAMICS:
        raise unknown_name("hydrodynamics", settings["hydrodynamics"], HYDRODYNAMICS)
    if settings["hydrodynamics"] == "fit":
        del entry["hydrodynamics"]
    else:
        speed = 1.0
    # A trial signal refuses a bad wall speed or detector here, and not once on every row.
    gw.snr(
        gw.spectrum(alpha=0.1, R_star_H=0.01, T=100.0, v_wall=speed, hydrodynamics="fit"), detector
    )
    if isinstance(detector, str):
        return settings, entry | {"detector": detector.upper()}
    curve = detector(np.geomspace(1e-10, 1e5, 1501)) if callable(detector) else detector
    digits = " ".join(f"{value:.8e}" for value in np.ravel(curve))
    return settings, entry | {
        "detector": {"fingerprint": hashlib.sha256(digits.encode()).hexdigest()}
    }
