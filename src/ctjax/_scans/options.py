"""Check the options of a scan before any work, and describe them for its manifest.

Each `read_*` function takes one argument of `scan` as the user gave it. It returns that in a
standard form, or raises an `InputError` that names it. The manifest is the file in which a stored
scan records its settings (`store.py`).
"""

import dataclasses
import hashlib
import math
import numbers
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any, TypeAlias

import numpy as np
from jaxtyping import ArrayLike

from .. import gw
from .._arrays import Scalar
from .._numerics.inputs import real
from .._reporting.errors import InputError, unknown_name
from .._reporting.field_names import FieldNames
from .._reporting.status import Status
from .._walls.api import HYDRODYNAMICS
from .._walls.wall import read_speed
from .edges import MOST_AXES, Refinement
from .one_pair import Guess
from .points import Columns, as_names
from .table import EXCLUDED, Schema

Criterion: TypeAlias = float | str | Callable[[Scalar, Scalar], Scalar]
Detector: TypeAlias = str | Callable[..., ArrayLike] | tuple[ArrayLike, ArrayLike]

_OWN_STATUSES = ("error", "timed_out", "worker_died", EXCLUDED)
_CRITERIA = ("rate", "integral")


def _check_keys(option: str, given: object, known: Collection[str]) -> Mapping[str, Any]:
    if not isinstance(given, Mapping):
        raise InputError(f"`{option}` must be a dict of {', '.join(known)}, not {given!r}.")
    for key in given:
        if key not in known:
            raise unknown_name(f"key of `{option}`", key, known)
    return given


def _positive(name: str, value: Any) -> float:
    try:
        is_real = not (isinstance(value, bool | str) or np.iscomplexobj(value))
        if is_real and 0 < float(value) < math.inf:
            return float(value)
    except (TypeError, ValueError):
        pass
    raise InputError(f"`{name}` must be a positive number, not {value!r}.")


def check_workers(workers: int | None, client: object, device: str | None) -> None:
    """Refuse a choice of processes and devices that contradicts itself."""
    if workers is not None and client is not None:
        raise InputError("Give `workers` for this machine or `client` for a cluster, not both.")
    if workers is not None and (not isinstance(workers, numbers.Integral) or workers < 1):
        raise InputError(f"`workers` must be an integer of at least 1, not {workers!r}.")
    if device is not None and not (isinstance(device, str) and device in ("cpu", "gpu")):
        raise unknown_name("device", device, ("cpu", "gpu"))
    if device == "gpu" and workers not in (None, 1):
        raise InputError("One process drives all of a machine's GPUs, so leave out `workers`.")


def read_time_limit(seconds: float | None) -> float:
    """The limit in seconds, which is infinite for None."""
    return math.inf if seconds in (None, math.inf) else _positive("time_limit", seconds)


def read_retry(retry: bool | str | Iterable[str], has_folder: bool) -> bool | list[str]:
    """Whether to solve failed rows again, or the statuses of those to take."""
    if retry and not has_folder:
        raise InputError("`retry` solves the failed rows of a stored scan again. Give its `out`.")
    if isinstance(retry, bool):
        return retry
    for name in (names := as_names(retry or ())):
        if name not in (known := (*Status.names, *_OWN_STATUSES)):
            raise unknown_name("status in `retry`", name, known)
    return names


def read_criterion(criterion: Criterion) -> Criterion:
    """A positive float, a known name or a function."""
    if isinstance(criterion, str) and criterion not in _CRITERIA:
        raise unknown_name("criterion", criterion, _CRITERIA)
    is_number = not (callable(criterion) or isinstance(criterion, str))
    return _positive("criterion", criterion) if is_number else criterion


def read_refine(refine: str | Mapping[str, Any], scanned: Columns, schema: Schema) -> Refinement:
    """The edge that an adaptive scan follows."""
    if isinstance(refine, str) and refine != "nucleation":
        raise InputError(
            f'`refine` is "nucleation" or a dict with a column and a level: {refine!r}'
        )
    keys = ("column", "level", "tolerance", "log")
    given = {} if isinstance(refine, str) else _check_keys("refine", refine, keys)
    column, level, log = given.get("column"), given.get("level"), as_names(given.get("log", ()))
    if column is not None and schema.get(column) is not float:
        raise unknown_name("numerical column", column, [n for n in schema if schema[n] is float])
    if (isinstance(level, numbers.Real) and math.isfinite(level)) != (column is not None):
        raise InputError("`refine` needs a `column` together with a finite `level`.")
    tolerance = _positive("tolerance", given.get("tolerance", 1e-3))
    if not 1e-6 <= tolerance <= 0.01:
        raise InputError("The `tolerance` is a share of each range, from 1e-6 to 0.01.")
    for name in log:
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
    level = level and float(level)  # A level of 0 is stored as it was given.
    return Refinement(column=column, level=level, tolerance=tolerance, log=log, axes=list(scanned))


def read_pair(pair: Mapping[str, Any], n: int, fields: FieldNames = None) -> Guess:
    """The guesses of a pair of phases, as lists and floats."""
    _check_keys("pair", pair, keys := list(Guess.__annotations__))
    if missing := [key for key in keys if key not in pair]:
        raise InputError(f"`pair` lacks {' and '.join(missing)}. Take them from one solved point.")

    def vacuum(key: str) -> list[float]:
        try:
            values = np.atleast_1d(np.asarray(real(pair[key], key), dtype=float))
        except (TypeError, ValueError):
            values = np.empty(0)
        if values.shape != (n,) or not np.isfinite(values).all():
            count = f"{n}" if fields is None else f"{n} ({', '.join(fields)})"
            raise InputError(
                f"`{key}` needs a finite real number for each field, and the model has {count}: "
                f"{pair[key]!r}."
            )
        return values.tolist()

    return Guess(
        false_vacuum=vacuum("false_vacuum"),
        true_vacuum=vacuum("true_vacuum"),
        T_guess=_positive("T_guess", pair["T_guess"]),
    )


@dataclasses.dataclass(frozen=True)
class SignalOptions:
    """How the columns of gravitational waves are computed."""

    v_wall: float | str = 1.0
    detector: Detector = "LISA"
    years: float = 4.0
    hydrodynamics: str = "template"

    def described(self) -> dict[str, object]:
        """The entry in a manifest. One that names no `hydrodynamics` means the fit."""
        entry, detector = dict(vars(self)), self.detector
        if self.hydrodynamics == "fit":
            del entry["hydrodynamics"]
        if isinstance(detector, str):
            return entry | {"detector": detector.upper()}
        curve = detector(np.geomspace(1e-10, 1e5, 1501)) if callable(detector) else detector
        digits = " ".join(f"{value:.8e}" for value in np.ravel(np.asarray(curve)))
        return entry | {"detector": {"fingerprint": hashlib.sha256(digits.encode()).hexdigest()}}


def read_signal(
    signal: bool | Mapping[str, Any] | None, stored: Mapping[str, Any] | None
) -> SignalOptions | None:
    """The options of the signal. A `stored` scan goes on with its own hydrodynamics."""
    if signal is False or signal is None:
        return None
    given = {} if signal is True else dict(_check_keys("signal", signal, vars(SignalOptions())))
    if stored is not None:
        given.setdefault("hydrodynamics", stored.get("hydrodynamics", "fit"))
    if "years" in given:
        given["years"] = _positive("years", given["years"])
    if not isinstance(given.get("v_wall", ""), str):
        given["v_wall"] = _positive("v_wall", given["v_wall"])
    options = SignalOptions(**given)
    speed = read_speed(options.v_wall)[0]
    if options.hydrodynamics not in HYDRODYNAMICS:
        raise unknown_name("hydrodynamics", options.hydrodynamics, HYDRODYNAMICS)
    # A trial signal refuses a bad wall speed or detector here, and not once on every row.
    speed = speed if options.hydrodynamics == "fit" else 1.0
    trial = gw.spectrum(alpha=0.1, R_star_H=0.01, T=100.0, v_wall=speed, hydrodynamics="fit")
    gw.snr(trial, options.detector)
    return options
