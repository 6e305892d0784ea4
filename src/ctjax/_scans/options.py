"""Check the options of a scan before any work, and describe them for its manifest."""

import hashlib
import math
import numbers
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from .. import gw
from .._compilation.fingerprint import fingerprint_function
from .._reporting.errors import InputError, unknown_name
from .._walls.wall import read_speed
from ..gw._motion import HYDRODYNAMICS

_SIGNAL = {"v_wall": 1.0, "detector": "LISA", "years": 4.0, "hydrodynamics": "template"}
_PAIR = ("false_vacuum", "true_vacuum", "T_guess")
_CRITERIA = ("rate", "integral")


def _check_keys(option: str, given: Any, known: Iterable[str]) -> None:
    if not isinstance(given, Mapping):
        raise InputError(f"`{option}` must be a dict of {', '.join(known)}, not {given!r}.")
    for key in given:
        if key not in known:
            raise unknown_name(f"key of `{option}`", key, known)


def _positive(name: str, value: Any) -> float:
    try:
        if not isinstance(value, bool | str) and 0 < float(value) < math.inf:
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
            vacuum = np.atleast_1d(np.asarray(pair[key], dtype=float))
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

    A scan that was `stored` goes on with its own hydrodynamics. An entry that names none has the fit.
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
