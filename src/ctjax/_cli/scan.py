"""The command `ctjax scan`."""

import argparse
import contextlib
import math
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .._potential.model import Model, resolve_params
from .._reporting.errors import InputError, unknown_name
from .._scans.cluster import connect
from .._scans.export import export_csv
from .._scans.options import check_workers
from .._scans.points import check_size, grid, sobol
from .._scans.points_file import read_points
from .._scans.scan import scan
from .._scans.table import EXCLUDED
from .._walls.api import HYDRODYNAMICS
from .criteria import CUTS, cut_of, sphaleron_columns
from .loading import add_rate_arguments, chosen_criterion, number_or_name

if TYPE_CHECKING:
    import pandas as pd


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the options of `ctjax scan`, besides the model and `--set`."""
    add = parser.add_argument_group("points").add_argument
    add(
        "--range",
        action="append",
        default=[],
        metavar="NAME=LOW:HIGH:N[:log]",
        help="an axis of a grid, ends included; repeat for more axes",
    )
    add("--sobol", type=int, metavar="N", help="N Sobol points in the ranges, which then omit N")
    add("--seed", type=int, help="the seed of --sobol (default 0)")
    add("--points", metavar="FILE", help="a CSV file with a header and a point on each line")
    add("--label", action="append", metavar="NAME", help="a column of the file to keep as text")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the file's decimal mark, . or ,")
    add("--encoding", help="the file's code page, if it is not Unicode")
    add("--refine", metavar="EDGE", help="add points around 'nucleation', or COLUMN=LEVEL")
    add("--tolerance", type=float, help="that of --refine, as a share of each range (0.001)")
    add(
        "--keep", action="extend", nargs="+", choices=CUTS, metavar="CUT",
        help="solve only points that are 'bounded', 'unitary' or both (needs a Lagrangian)",
    )  # fmt: skip

    add = parser.add_argument_group("results").add_argument
    add("--out", required=True, metavar="DIR", help="the folder for results; repeat to resume")
    add("--csv", metavar="FILE", help="also write the finished table as CSV")
    add_rate_arguments(add)
    add("--lifetime", action="store_true", help="add the decay of the last vacuum at T = 0")
    add("--signal", action="store_true", help="add percolation and gravitational-wave columns")
    add("--v-wall", metavar="V", help="the wall speed of --signal (default 1), 'jouguet' or 'lte'")
    add("--hydrodynamics", choices=HYDRODYNAMICS, help="how --signal finds the flow")
    add("--detector", metavar="NAME", help="the detector of --signal (default LISA)")
    add("--years", type=float, help="the time of observation for --signal (default 4)")
    add("--gradients", action="store_true", help="add derivatives in the scanned parameters")
    add("--sphaleron", action="store_true", help="add v_over_T and E_sph_over_T at T_nuc")
    add("--doublets", nargs="+", metavar="FIELD", help="those of --sphaleron, by name or index")
    add("--g", help="the SU(2) coupling of --sphaleron: a number or a parameter's name")

    add = parser.add_argument_group("one pair of phases (give all three)").add_argument
    add("--false-vacuum", type=float, nargs="+", metavar="PHI", help="a guess, field by field")
    add("--true-vacuum", type=float, nargs="+", metavar="PHI", help="a guess, field by field")
    add("--T-guess", type=float, metavar="T", help="a temperature at which both phases exist")

    add = parser.add_argument_group("running").add_argument
    add("--workers", type=int, metavar="N", help="processes (default: all cores, for long scans)")
    add("--device", choices=["cpu", "gpu"], help="where the points are solved (default: cpu)")
    add("--scheduler", metavar="ADDRESS", help="run on the Dask cluster at this address")
    add("--time-limit", type=float, default=600.0, metavar="S", help="for each point (default 600)")
    add("--retry", nargs="*", metavar="STATUS", help="solve failed rows again, or those named")
    add("--no-progress", action="store_true", help="show no progress bar")


class _Range(NamedTuple):
    low: float
    high: float
    size: int
    log: bool


def _read_range(text: str, sampled: bool) -> tuple[str, _Range]:
    name, _, rest = text.partition("=")
    fields = [field.strip() for field in rest.split(":")]
    log = fields[-1] == "log"
    try:
        low, high, *count = map(float, fields[:-1] if log else fields)
        (size,) = [1.0, *count] if sampled else count
        if not (math.isfinite(low) and math.isfinite(high) and size.is_integer() and size > 0):
            raise ValueError
    except ValueError:
        form = "LOW:HIGH with --sobol" if sampled else "LOW:HIGH:N, as in m_s=60:140:21"
        raise InputError(f"Cannot read --range {text!r}. Write NAME={form}.") from None
    if log and min(low, high) <= 0:
        raise InputError(f"--range {text!r} is logarithmic, so its ends must be positive.")
    if not sampled and size == 1 and low != high:
        raise InputError(f"--range {text!r} has two ends but one point. Use --set for one value.")
    return name.strip(), _Range(low=low, high=high, size=int(size), log=log)


def _only_with(args: argparse.Namespace, needed: str, *names: str) -> None:
    """Refuse any of the options `names` that is given without the option `needed`."""
    for name in names:
        if getattr(args, name) is not None and not getattr(args, needed):
            raise InputError(f"--{name.replace('_', '-')} has no effect without --{needed}.")


def read_point_arguments(args: argparse.Namespace, model: Model) -> "pd.DataFrame":
    """The points that the arguments ask for."""
    if bool(args.range) == bool(args.points):
        raise InputError("Give the points with either --range NAME=LOW:HIGH:N or --points FILE.")
    _only_with(args, "points", "label", "decimal", "encoding")
    _only_with(args, "range", "sobol")
    _only_with(args, "sobol", "seed")
    if args.points:
        form = {"decimal": args.decimal, "encoding": args.encoding}
        return read_points(args.points, model, labels=args.label or (), **form)
    ranges: dict[str, _Range] = {}
    for name, axis in (_read_range(text, args.sobol is not None) for text in args.range):
        if name not in model.params:
            raise unknown_name("parameter", name, model.params)
        if name in ranges:
            raise InputError(f"{name!r} has two ranges. Give it one.")
        ranges[name] = axis
    if args.sobol is not None:
        bounds = {name: (axis.low, axis.high) for name, axis in ranges.items()}
        log = [name for name, axis in ranges.items() if axis.log]
        return sobol(bounds, args.sobol, log=log, seed=args.seed or 0)
    check_size(*(axis.size for axis in ranges.values()))
    return grid(
        {
            name: np.geomspace(low, high, size) if log else np.linspace(low, high, size)
            for name, (low, high, size, log) in ranges.items()
        }
    )


def _given(**values: object) -> dict[str, object]:
    return {name: value for name, value in values.items() if value is not None}


def _read_refine(args: argparse.Namespace) -> dict[str, object] | None:
    _only_with(args, "refine", "tolerance")
    if args.refine is None:
        return None
    log = [text.partition("=")[0].strip() for text in args.range if text.endswith("log")]
    refine = _given(tolerance=args.tolerance, log=log)
    if args.refine == "nucleation":
        return refine
    column, _, level = args.refine.partition("=")
    if not isinstance(value := number_or_name(level), float):
        raise InputError(f"Cannot read --refine {args.refine!r}. Write nucleation or COLUMN=LEVEL.")
    return refine | {"column": column.strip(), "level": value}


def _check_csv(args: argparse.Namespace) -> None:
    """Refuse now a path that would fail, or destroy the input, after hours of work."""
    path = Path(args.csv).resolve()
    out = Path(args.out).expanduser().resolve()
    if (
        path.is_dir()
        or path == out
        or not (path.parent.is_dir() or out.is_relative_to(path.parent))
    ):
        raise InputError(f"--csv must name a file in a folder that exists, not {args.csv}.")
    if args.points and path == Path(args.points).resolve():
        raise InputError("--csv would overwrite the points file. Choose another name.")
    if path in (out / "manifest.json", out / "points.parquet"):
        raise InputError("--csv would overwrite a file of the scan. Choose another name.")


def _summary(table: "pd.DataFrame") -> str:
    excluded = table["status"] == EXCLUDED
    failed = table["status"][~table["ok"] & ~excluded].value_counts()
    causes = ", ".join(f"{count:,} {status}" for status, count in failed.items())
    return (
        f"{len(table):,} points: {table['T_nuc'].notna().sum():,} with a first-order transition, "
        f"{table['trapped'].sum():,} trapped, "
        + (f"{excluded.sum():,} excluded, " if excluded.any() else "")
        + f"{failed.sum():,} failed"
        + (f" ({causes})." if causes else ".")
    )


def run(args: argparse.Namespace, model: Model, overrides: Mapping[str, float]) -> int:
    """Run or resume the scan. The exit code is 0 once every point has a row, failed or not."""
    _only_with(args, "signal", "v_wall", "years", "detector", "hydrodynamics")
    _only_with(args, "sphaleron", "doublets", "g")
    check_workers(args.workers, args.scheduler, args.device)
    points = read_point_arguments(args, model)
    if args.csv:
        _check_csv(args)
    pair = _given(
        false_vacuum=args.false_vacuum, true_vacuum=args.true_vacuum, T_guess=args.T_guess
    )
    if 0 < len(pair) < 3:
        raise InputError("Give --false-vacuum, --true-vacuum and --T-guess together.")
    signal = _given(v_wall=args.v_wall and number_or_name(args.v_wall), years=args.years)
    signal |= _given(detector=args.detector, hydrodynamics=args.hydrodynamics)
    keep = cut_of(model, args.keep) if args.keep else None
    columns = None
    if args.sphaleron:
        g = None if args.g is None else number_or_name(args.g)
        columns = sphaleron_columns(model, resolve_params(model, overrides), args.doublets, g)
    cluster = connect(args.scheduler) if args.scheduler else contextlib.nullcontext()
    try:
        with cluster as client:
            table = scan(
                model,
                points,
                params=overrides,
                labels=args.label or (),
                criterion=chosen_criterion(args),
                prefactor=args.prefactor,
                lifetime=args.lifetime,
                signal=signal if args.signal else False,
                gradients=args.gradients,
                pair=pair or None,
                keep=keep,
                columns=columns,
                refine=_read_refine(args),
                time_limit=args.time_limit,
                retry=args.retry is not None and (args.retry or True),
                out=args.out,
                workers=args.workers,
                client=client,
                device=args.device,
                progress=False if args.no_progress else None,
            )
    except (KeyboardInterrupt, OSError):
        if (Path(args.out) / "parts").is_dir():
            print(f"Finished points are in {args.out}. The same command resumes.", file=sys.stderr)
        raise
    if args.csv:
        export_csv(table, args.csv)
    print(_summary(table))
    print(f"Results are in {args.out}" + (f" and {args.csv}." if args.csv else "."))
    return 0
