"""The entry point of a scan. It checks the options, and hands the points to `runner`.

`Rows` (`rows.py`) turns one point into a row of results. A `Task` (`task.py`) wraps it for other
processes, and `runner.py` shares out the points. With `refine`, `adaptive.py` repeats that with
added points. The manifest is the file that describes a stored scan (`store.py`).
"""

import dataclasses
import functools
import os
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from .._compilation.rounds import is_worth_batching
from .._compilation.staging import Snapshot
from .._compilation.tracers import is_traced
from .._nucleation.one_loop_rate import is_one_loop
from .._nucleation.slopes import QUANTITIES
from .._potential.model import Model, resolve_params, snapshot, vacua_of
from .._reporting.errors import InputError
from . import options
from .adaptive import refine_scan
from .cluster import check_client
from .function_identity import describe_functions
from .identity import Identity
from .own_functions import Column, Keep, check_column_names, read_columns, read_keep
from .points import Columns, FilePath, Params, as_columns, as_names
from .points_file import read_points
from .resources import check_device, usual_device
from .rows import Rows
from .runner import run_scan
from .store import stored_settings
from .task import Task

if TYPE_CHECKING:
    import pandas as pd
    from distributed import Client


def _fixed_params(model: Model, params: Params | None, scanned: Columns) -> Params:
    """All parameters on the host, with the defaults for those that are scanned."""
    fixed = jax.device_get(resolve_params(model, params or {}))
    for name in scanned:
        if name in (params or {}):
            raise InputError(f"{name!r} is both scanned and given a fixed value. Remove one.")
        if np.ndim(fixed[name]):
            raise InputError(f"{name!r} is an array, and only single numbers can be scanned.")
    return fixed


def _describe(rows: Rows, scanned: Columns) -> dict[str, Any]:
    """The entries of the manifest that say what is computed."""
    settings: dict[str, object] = {
        "criterion": {"function": True} if callable(rows.criterion) else rows.criterion,
        "signal": rows.signal and rows.signal.described(),
        "gradients": rows.gradients,
        "pair": rows.pair,
        "prefactor": rows.prefactor,
        "lifetime": rows.lifetime or None,
    }
    settings |= {} if rows.keep is None else {"keep": True}
    settings |= {"columns": list(rows.columns)} if rows.columns else {}
    fixed = {n: np.asarray(x, float).tolist() for n, x in rows.params.items() if n not in scanned}
    # The names are in the rows' text, so one folder cannot mix two sets of them.
    model = {"params": fixed} | ({"fields": rows.model.fields} if rows.model.fields else {})
    return {"model_name": rows.model.name, "model": model, "settings": settings}


def scan(
    model: Model,
    points: "Mapping[str, Any] | pd.DataFrame | FilePath",
    *,
    params: Params | None = None,
    labels: str | Iterable[str] = (),
    criterion: options.Criterion = 140.0,
    signal: bool | Mapping[str, Any] = False,
    gradients: bool = False,
    pair: Mapping[str, Any] | None = None,
    out: FilePath | None = None,
    workers: int | None = None,
    client: "Client | None" = None,
    progress: bool | None = None,
    prefactor: str | None = None,
    lifetime: bool = False,
    refine: str | Mapping[str, Any] | None = None,
    time_limit: float | None = 600.0,
    retry: bool | str | Iterable[str] = False,
    device: str | None = None,
    keep: Keep | None = None,
    columns: Mapping[str, Column] | None = None,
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
            The scan then follows that pair of phases alone, and not the whole history.
        out: A folder to keep results in as they come. The same call then resumes a scan that
            was stopped; a folder with another model, other settings or other points is refused.
        workers: The number of processes; 1 stays in this one. By default, all cores are used if
            the scan is long enough to repay starting them.
        client: A Dask client, to run on its cluster.
        progress: Whether to show a bar. By default, in a terminal or a notebook.
        prefactor: As in `find_transitions`. It adds the column `prefactor_shift`.
        lifetime: Add the columns of `vacuum_lifetime`.
        refine: Add points around an edge: `"nucleation"`, or a dict of a `column` and a `level`.
            The dict may set `tolerance=1e-3`, a share of each range, and name axes in `log`.
        time_limit: The seconds after which a point is given up as `timed_out`, or None.
            Compilation does not count.
        retry: True to solve the failed rows in `out` again, or the statuses of those to take.
        device: `"cpu"`, the default, uses the cores even where JAX sees a GPU. `"gpu"` solves the
            points in batches on the GPUs of this machine, or on those of the `client`.
        keep: A function of all parameters that returns True or False. A point that it rejects is
            not solved, and its row has `ok=False` and the status `excluded`.
        columns: More columns by name, each a function `f(history, params)` that returns a real
            number, or None for NaN. Where one fails, its cell is NaN and `message` says why.

    Example:
        >>> table = ctjax.scan(ctjax.models.high_t, {"E": [0.04, np.nan]})
        >>> table[["E", "ok", "status", "T_nuc"]].round(2)
              E     ok     status  T_nuc
        0  0.04   True         ok  85.46
        1   NaN  False  bad_input    NaN
        >>> cut = lambda p: p["E"] > 0.035
        >>> vev = {"vev": lambda history, p: history.transitions[-1].true_vacuum[0]}
        >>> table = ctjax.scan(ctjax.models.high_t, {"E": [0.03, 0.04]}, keep=cut, columns=vev)
        >>> table[["E", "status", "vev"]].round(2)
              E    status     vev
        0  0.03  excluded     NaN
        1  0.04        ok  159.94
    """
    if not isinstance(model, Model):
        raise InputError(f"`scan` takes a ctjax.Model, not a {type(model).__name__}.")
    options.check_workers(workers, client, device)
    is_here = client is None and workers in (None, 1)
    device = device or (usual_device() if is_here else "cpu")
    if client is not None:
        check_client(client, device)
    elif is_here:
        check_device(device)
    if is_traced((points, params)):
        raise InputError("`scan` cannot run under jit, vmap or grad. Use `gradients=True`.")
    if pair is not None and lifetime:
        raise InputError("`lifetime` needs whole histories, so it cannot go with `pair`.")
    labels = as_names(labels)
    if isinstance(points, str | os.PathLike):
        points = read_points(points, model, labels=labels)
    table = as_columns(points, model.params, labels)
    scanned = {name: column for name, column in table.items() if name not in labels}
    fixed, criterion = _fixed_params(model, params, scanned), options.read_criterion(criterion)
    is_one_loop(prefactor, criterion)
    rows = Rows(
        model=snapshot(model),
        params=fixed,
        criterion=Snapshot(criterion) if callable(criterion) else criterion,
        prefactor=prefactor,
        pair=None
        if pair is None
        else options.read_pair(pair, vacua_of(model, fixed).shape[1], model.fields),
        signal=options.read_signal(signal, stored_settings(out).get("signal")),
        gradients=bool(gradients),
        lifetime=bool(lifetime),
        keep=read_keep(keep),
        columns=read_columns(columns),
    )

    edge, count = None, len(next(iter(table.values())))
    if refine is not None:
        edge = options.read_refine(refine, scanned, rows.schema(list(scanned)))
        if edge.column in (None, *QUANTITIES):  # Its gradients say where to add points.
            rows = dataclasses.replace(rows, gradients=True)
        count *= 10 if len(scanned) > 1 else 1  # It will come to about so many points.
    built_in = dataclasses.replace(rows, columns={}).schema(list(scanned))
    added = ["row", *(("generation", "on_edge") if edge else ())]  # by the store and by `refine`
    check_column_names(rows.columns, [*built_in, *added], table)
    task = Task(
        solve=rows,
        identity=Identity.of(rows.model, criterion, fixed, scanned),
        is_batched=is_worth_batching(count) or device == "gpu",
        device=device,
        own_functions=rows.own_functions,
    )
    run = functools.partial(
        run_scan,
        task,
        schema=rows.schema(list(scanned)),
        workers=workers,
        client=client,
        progress=progress,
        time_limit=options.read_time_limit(time_limit),
        retry=options.read_retry(retry, has_folder=out is not None),
    )
    description = _describe(rows, scanned)
    if rows.own_functions and out is not None:
        description["functions"] = describe_functions(rows.own_functions, model)
    if edge is None:
        return run(table, description=description, out=out)
    return refine_scan(run, table, description, edge, out)
