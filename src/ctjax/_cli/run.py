"""The command `ctjax run`."""

import argparse
import contextlib
import dataclasses
import functools
import json
import logging
import sys
import time
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np

from .. import gw
from .._detectors.strain import detector_named
from .._fitting.sensitivities import sensitivities
from .._history.api import find_transitions
from .._history.history import History
from .._history.lifetime import vacuum_lifetime
from .._history.uncertainty import uncertainty, variations_of
from .._nucleation.transition import Stalled, Transition
from .._percolation.api import find_percolation
from .._potential.model import Model, resolve_params
from .._reporting.errors import CtjaxError
from .._reporting.progress import LOGGER, report
from .._scans.points import Params
from .._walls.api import HYDRODYNAMICS, find_wall
from .._walls.wall import read_speed
from .bands import numbers_of, observable_of
from .loading import add_rate_arguments, chosen_criterion, number_or_name
from .report import Results, Signal, as_json, as_text, save_figures


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the options of `ctjax run`, besides the model and `--set`."""
    add = parser.add_argument
    add_rate_arguments(add)
    add("--v-wall", default="1", metavar="V", help="the wall speed (default 1), 'jouguet' or 'lte'")
    add("--hydrodynamics", default="template", choices=HYDRODYNAMICS, help="how the flow is found")
    add("--detector", nargs="+", default=["LISA"], metavar="NAME", help="detectors (default LISA)")
    add("--sensitivities", action="store_true", help="add d ln X / d ln parameter")
    add("--uncertainty", action="store_true", help="add the band from varying the scales")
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
    model: Model, params: Params, source: Transition | Stalled, args: argparse.Namespace
) -> Signal:
    """Percolation, the wall and the spectrum of one transition, as far as they exist."""
    report(f"Growing bubbles from phase {source.false_phase} to phase {source.true_phase}")
    grow = functools.partial(
        find_percolation, model, params, source, prefactor=args.prefactor, throw=False
    )
    signal = Signal(source=source, event=grow(args.v_wall))
    if signal.event.status == "passes_jouguet":  # The wall is fast, and may run away.
        signal.wall = find_wall(model, params, grow(), throw=False)
    if np.isfinite(signal.event.T_perc):
        try:
            signal.spectrum = gw.spectrum(signal.event, hydrodynamics=args.hydrodynamics)
        except CtjaxError as error:
            signal.problem = f"There is no spectrum. {error}"
            return signal
        signal.wall = signal.spectrum.wall
        signal.snr = {name: gw.snr(signal.spectrum, name) for name in args.detector}
    return signal


def _solve(model: Model, params: Params, args: argparse.Namespace) -> Results:
    """The history, and all that follows from it."""
    report("Reading the model")
    criterion, prefactor = chosen_criterion(args), args.prefactor
    history = find_transitions(model, params, criterion=criterion, prefactor=prefactor, throw=False)
    decay = None
    if history.ok and not history.ends_in_deepest and not model.T_min:
        report("Tunnelling at T = 0")
        decay = vacuum_lifetime(
            model, params, history=history, prefactor=prefactor or "dimensional", throw=False
        )
    signals = []
    for index, transition in enumerate(history.transitions):
        if transition.bounce is None:
            continue
        signals.append(signal := _signal(model, params, transition, args))
        if args.sensitivities and history.ok:
            report(f"Differentiating transition {index}")
            signal.sensitivities = sensitivities(
                model, params, transition=index, criterion=criterion, prefactor=prefactor,
                v_wall=args.v_wall, hydrodynamics=args.hydrodynamics, detector=args.detector[0],
            )  # fmt: skip
    signals += [_signal(model, params, stalled, args) for stalled in history.stalled]
    found = Results(model=model, params=params, history=history, signals=signals, lifetime=decay)
    return _with_band(found, args) if args.uncertainty else found


def _with_band(results: Results, args: argparse.Namespace) -> Results:
    """The results with their band, if they have any number that could have one."""
    model, params = results.model, results.params
    if not (names := list(numbers_of(results.history, results.signals))):
        return results

    def signals_of(history: History) -> list[Signal]:
        sources: list[Transition | Stalled] = [
            t for t in history.transitions if t.bounce is not None
        ]
        return [_signal(model, params, own, args) for own in [*sources, *history.stalled]]

    report("Varying the scales")
    observable, criterion = observable_of(names, signals_of), chosen_criterion(args)
    band = uncertainty(
        model, params, observable, criterion=criterion, prefactor=args.prefactor, throw=False
    )
    return dataclasses.replace(results, band=band)


def run(args: argparse.Namespace, model: Model, overrides: Mapping[str, float]) -> int:
    """Print the thermal history. The exit code is 0 unless a solve failed."""
    params = resolve_params(model, overrides)
    args.v_wall = number_or_name(args.v_wall)
    read_speed(args.v_wall)
    args.detector = [detector_named(name).name for name in args.detector]
    if args.uncertainty:
        variations_of(model, params)  # It refuses a model that has no band, before any solve.
    if args.plot:
        Path(args.plot).mkdir(parents=True, exist_ok=True)
    start = time.monotonic()
    with _progress(start):
        results = _solve(model, params, args)
    history = results.history
    if args.json:
        print(json.dumps({"model": args.model} | as_json(results), indent=1, allow_nan=False))
    elif history.phases:
        print(*as_text(results), sep="\n\n", flush=True)
    if args.plot and history.phases:
        with _progress(start):
            report(f"Drawing the figures in {args.plot}")
            save_figures(Path(args.plot), results)
    if not history.ok:  # With a field that is too heavy it has its numbers, which are not valid.
        cause = history.notes[0] if history.final_phase is None else history.status
        print(f"ctjax: error: {cause}", file=sys.stderr)
    return 0 if history.ok else 1
