"""The command `ctjax run`."""

import argparse
import contextlib
import json
import logging
import sys
import time
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from .. import gw
from .._fitting.sensitivities import sensitivities
from .._history.api import find_transitions
from .._history.lifetime import vacuum_lifetime
from .._percolation.api import find_percolation
from .._potential.model import Model, resolve_params
from .._reporting.errors import CtjaxError
from .._reporting.progress import LOGGER, report
from .._walls.api import find_wall
from .._walls.wall import read_speed
from ..gw._motion import HYDRODYNAMICS
from ..gw._noise import detector_named
from .loading import chosen_criterion, number_or_name
from .report import Signal, as_json, as_text, save_figures


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the options of `ctjax run`, besides the model and `--set`."""
    add = parser.add_argument
    add("--criterion", help="a value of S3/T (default 140), 'rate' or 'integral'")
    add("--prefactor", choices=["one-loop"], help="put the determinant into the rate")
    add("--v-wall", default="1", metavar="V", help="the wall speed (default 1), 'jouguet' or 'lte'")
    add("--hydrodynamics", default="template", choices=HYDRODYNAMICS, help="how the flow is found")
    add(
        "--detector",
        nargs="+",
        default=["LISA"],
        metavar="NAME",
        help="the detectors (default LISA)",
    )
    add("--sensitivities", action="store_true", help="add d ln X / d ln parameter")
    add("--json", action="store_true", help="print one JSON object instead of tables")
    add("--plot", metavar="DIR", help="save the figures in this folder")


@contextlib.contextmanager
def _progress(start: float) -> Iterator[None]:
    """Show each step on standard error, where anything that the model prints goes too."""

    class Printer(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            print(f"[{time.monotonic() - start:5.1f} s] {record.getMessage()}", file=sys.stderr)

    printer, level = Printer(), LOGGER.level
    LOGGER.addHandler(printer)
    LOGGER.setLevel(logging.INFO)
    try:
        with contextlib.redirect_stdout(sys.stderr):
            yield
    finally:
        LOGGER.removeHandler(printer)
        LOGGER.setLevel(level)


def _signal(
    model: Model, params: Any, source: Any, v_wall: Any, args: argparse.Namespace
) -> Signal:
    report(f"Growing bubbles from phase {source.false_phase} to phase {source.true_phase}")
    signal = Signal(
        source,
        find_percolation(model, params, source, v_wall, prefactor=args.prefactor, throw=False),
    )
    if signal.event.status == "passes_jouguet":  # The wall is fast, and may run away.
        event = find_percolation(model, params, source, prefactor=args.prefactor, throw=False)
        signal.wall = find_wall(model, params, event, throw=False)
    if np.isfinite(signal.event.T_perc):
        try:
            signal.spectrum = gw.spectrum(signal.event, hydrodynamics=args.hydrodynamics)
        except CtjaxError as error:
            signal.problem = f"There is no spectrum. {error}"
            return signal
        signal.wall = signal.spectrum.wall
        signal.snr = {name: gw.snr(signal.spectrum, name) for name in args.detector}
    return signal


def run(args: argparse.Namespace, model: Model, overrides: Mapping[str, Any]) -> int:
    """Print the thermal history. The exit code is 0 unless a solve failed."""
    params = resolve_params(model, overrides)
    criterion, v_wall = chosen_criterion(args), number_or_name(args.v_wall)
    read_speed(v_wall)
    args.detector = [detector_named(name).name for name in args.detector]
    if args.plot:
        Path(args.plot).mkdir(parents=True, exist_ok=True)
    start = time.monotonic()
    with _progress(start):
        report("Reading the model")
        history = find_transitions(
            model, params, criterion=criterion, prefactor=args.prefactor, throw=False
        )
        decay = None
        if history.ok and not history.ends_in_deepest and not model.T_min:
            report("Tunnelling at T = 0")
            decay = vacuum_lifetime(
                model,
                params,
                history=history,
                prefactor=args.prefactor or "dimensional",
                throw=False,
            )
        sources = [t for t in history.transitions if t.bounce is not None] + history.stalled
        signals = [_signal(model, params, source, v_wall, args) for source in sources]
        for index, transition in enumerate(history.transitions):
            if args.sensitivities and history.ok and transition.bounce is not None:
                report(f"Differentiating transition {index}")
                next(s for s in signals if s.source is transition).sensitivities = sensitivities(
                    model, params, transition=index, criterion=criterion, v_wall=v_wall,
                    prefactor=args.prefactor,
                    hydrodynamics=args.hydrodynamics, detector=args.detector[0],
                )  # fmt: skip
    if args.json:
        print(
            json.dumps(
                as_json(args.model, params, history, signals, decay), indent=1, allow_nan=False
            )
        )
    elif history.phases:
        print(*as_text(history, signals), *filter(None, [decay]), sep="\n\n", flush=True)
    if args.plot and history.phases:
        with _progress(start):
            report(f"Drawing the figures in {args.plot}")
            save_figures(Path(args.plot), model, params, history, signals)
    if not history.ok:
        print(f"ctjax: error: {history.notes[0]}", file=sys.stderr)
    return 0 if history.ok else 1
