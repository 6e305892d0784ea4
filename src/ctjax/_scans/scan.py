"""The entry point of a scan."""

import functools
import os
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from .._compilation.staging import Snapshot
from .._compilation.tracers import is_traced
from .._nucleation.one_loop_rate import is_one_loop
from .._nucleation.slopes import QUANTITIES
from .._potential.model import Model, fingerprint, resolve_params, snapshot
from .._reporting.errors import InputError
from . import options
from .adaptive import refine_scan
from .batched import BLOCK, BatchedRows
from .cluster import check_client
from .points import as_columns, as_names
from .points_file import read_points
from .provenance import probe, software
from .rows import Rows, columns
from .runner import run_scan
from .store import stored_settings

if TYPE_CHECKING:
    import pandas as pd

# The fewest points that a worker gets: enough to hide its messages.
_CHUNK = 16


def scan(
    model: Model,
    points: "Mapping[str, Any] | pd.DataFrame | str | os.PathLike[str]",
    *,
    params: Mapping[str, Any] | None = None,
    labels: str | Iterable[str] = (),
    criterion: float | str | Callable[..., Any] = 140.0,
    signal: bool | Mapping[str, Any] = False,
    gradients: bool = False,
    pair: Mapping[str, Any] | None = None,
    out: str | os.PathLike[str] | None = None,
    workers: int | None = None,
    client: Any = None,
    progress: bool | None = None,
    prefactor: str | None = None,
    lifetime: bool = False,
    refine: str | Mapping[str, Any] | None = None,
    time_limit: float | None = 600.0,
    retry: bool | str | Iterable[str] = False,
) -> "pd.DataFrame":
    """Solve `model` at many points, and return a table with a row for each, in order.

    A row has the point's columns, then `ok`, `status`, `trapped` and `pattern`, then `T_crit`,
    `T_nuc`, `alpha`, `beta_over_H`, `action` and `delta_phi_over_T` of its strongest first-order
    transition, NaN where there is none, `T_crit_stalled` and `least_action_over_T` of one that
    never happens, all its `transitions` as JSON, and a `message`. A trapped point is `ok`. A point
    that fails is a row with `ok=False` and the reason. Bad arguments raise `CtjaxError` before any
    work.

    Args:
        model: The `Model`.
        points: A dict of equally long columns, a DataFrame, or the path of a file for
            `read_points`. `grid` and `sobol` make such tables.
        params: Values, the same at every point, to use in place of the model's defaults.
        labels: Columns of `points` that are not parameters, and are carried along as text.
        criterion: The nucleation criterion, as in `find_transitions`.
        signal: True to add the columns of percolation and gravitational waves; or a dict that
            changes any of `v_wall=1.0`, `detector="LISA"`, `years=4` and
            `hydrodynamics="template"`.
        gradients: Add columns such as `"dT_nuc/dlam"`: the derivatives of `T_crit`, `T_nuc`,
            `alpha` and `beta_over_H` in each scanned parameter.
        pair: A dict of `false_vacuum`, `true_vacuum` and `T_guess`, as for `find_nucleation`.
            It follows that pair of phases alone, in batches over all of JAX's devices.
        out: A folder to keep results in as they come. The same call then resumes a scan that
            was stopped; a folder with another model, other settings or other points is refused.
        workers: The number of processes; 1 stays in this one. By default, all cores are used if
            the scan is long enough to repay starting them, and with `pair`, this process.
        client: A Dask client, to run on its cluster.
        progress: Whether to show a bar. By default, in a terminal or a notebook.
        prefactor: As in `find_transitions`. It adds the column `prefactor_shift`.
        lifetime: Add the columns of `vacuum_lifetime`.
        refine: Add points around an edge: `"nucleation"`, or a dict of a `column` and a `level`.
            The dict may set `tolerance=1e-3`, a share of each range, and name axes in `log`.
        time_limit: The seconds after which a point is given up as `timed_out`, or None.
            Compilation does not count.
        retry: True to solve the failed rows in `out` again, or the statuses of those to take.

    Example:
        >>> table = ctjax.scan(ctjax.models.high_t, {"E": [0.04, np.nan]})
        >>> table[["E", "ok", "status", "T_nuc"]].round(2)
              E     ok     status  T_nuc
        0  0.04   True         ok  85.46
        1   NaN  False  bad_input    NaN
    """
    if not isinstance(model, Model):
        raise InputError(f"`scan` takes a ctjax.Model, not a {type(model).__name__}.")
    options.check_workers(workers, client)
    time_limit, retry = options.read_time_limit(time_limit), options.read_retry(retry, out)
    if client is not None:
        check_client(client)
    if is_traced((points, params)):
        raise InputError("`scan` cannot run under jit, vmap or grad. Use `gradients=True`.")
    labels = as_names(labels)
    if isinstance(points, str | os.PathLike):
        points = read_points(points, model, labels=labels)
    table = as_columns(points, model.params, labels)
    scanned = [name for name in table if name not in labels]
    fixed = jax.device_get(dict(resolve_params(model, params or {})))
    for name in scanned:
        if name in (params or {}):
            raise InputError(f"{name!r} is both scanned and given a fixed value. Remove one.")
        if np.ndim(fixed[name]):
            raise InputError(f"{name!r} is an array, and only single numbers can be scanned.")

    criterion, criterion_entry = options.read_criterion(criterion)
    signal_settings, signal_entry = options.read_signal(signal, stored_settings(out).get("signal"))
    rule = Snapshot(criterion) if callable(criterion) else criterion
    is_one_loop(prefactor, criterion)
    if pair is not None and lifetime:
        raise InputError("`lifetime` needs whole histories, so it cannot go with `pair`.")
    total, gradients, lifetime = len(table[scanned[0]]), bool(gradients), bool(lifetime)
    schema = functools.partial(
        columns, scanned, signal=signal_settings, prefactor=prefactor, lifetime=lifetime
    )
    if refine is not None:
        axes = {name: table[name] for name in scanned}
        refine = options.read_refine(refine, axes, schema(gradients=gradients))
        gradients |= refine["column"] in (None, *QUANTITIES)
        total *= 10 if len(scanned) > 1 else 1  # about as many as it will come to
    shared = (snapshot(model), fixed, rule, signal_settings, gradients, prefactor, lifetime)
    rows, chunk_size = Rows(*shared, total=total), _CHUNK
    if pair is not None:
        vacua = model.vacua(fixed) if callable(model.vacua) else model.vacua
        pair = options.read_pair(pair, fields=np.size(vacua[0]))
        if client is None and workers is None:
            workers = 1
        rows = BatchedRows(*shared, pair)
        chunk_size = BLOCK * (jax.local_device_count() if workers == 1 else 1)

    settings = {"criterion": criterion_entry, "signal": signal_entry, "gradients": gradients}
    newer = {"prefactor": prefactor, "lifetime": lifetime, "refine": refine}
    description: dict[str, Any] = {
        "settings": settings | {"pair": pair} | {name: x for name, x in newer.items() if x}
    }
    if out is not None:
        unscanned = {n: np.asarray(v, float).tolist() for n, v in fixed.items() if n not in scanned}
        description |= {
            "software": software(),
            "model_name": model.name,
            "model": {"fingerprint": fingerprint(model), "params": unscanned},
            "probes": probe(model, fixed, {name: table[name] for name in scanned}, criterion),
        }
    run = functools.partial(
        run_scan,
        rows,
        schema=schema(gradients=gradients),
        chunk_size=chunk_size,
        workers=workers,
        client=client,
        progress=progress,
        time_limit=time_limit,
        retry=retry,
    )
    if refine is not None:
        return refine_scan(run, table, description, out)
    return run(table, description=description, out=out)
