"""Trace a NumPy function, and use the trace only if it gives the function's values.

To *trace* is to run a copy of the function (`stand_ins.py`) on placeholders that record each
operation (`variables.py`). The result is a formula that JAX can run and differentiate, and the
constants, or *numbers*, that go into it. The copy might behave differently from the original, so
`verify` compares the two at scattered points. `Tracer.read` does both. It returns None if either
fails, and its caller then takes finite differences.
"""

import functools
import traceback
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._numerics.matrix_functions import LEAST_GAP
from .._reporting.progress import LOGGER
from .branches import both_ways
from .formula import Formula
from .like_terms import collect_like_terms
from .recording import Recording, Untraceable, is_users_file
from .stand_ins import Copier
from .variables import Operand, as_unknowns, gather, parts, results

Call = Callable[..., Operand]  # `call(copy, *arrays)`, which calls `copy(f)` in place of `f`
Shapes = Sequence[tuple[int, ...]]
Arguments = Sequence[np.ndarray | float]

# A trace does the original's operations, at most in another order, so the two differ by rounding.
# This allows for a million roundings of the largest term.
_AGREEMENT = 1e-10
_FIRST_CHECKS, _LATER_CHECKS = 48, 4  # points, for a new formula and for new numbers in it
# Two eigenvalues differ if their gap exceeds these shares of the largest one and of themselves.
_ROUNDED_GAP, _DISTINCT = 1e-14, 1e-3
_LONG = 1000  # Like terms are collected in a formula with more operations than this.
_MOST_COMPILED = 3000  # A longer formula compiles for longer than differences take.


class Traced(NamedTuple):
    """The result of tracing: the formula, its numbers, and the user's thermal functions J in it."""

    formula: Formula
    numbers: Float[np.ndarray, " numbers"]
    users_J: Sequence[Callable[..., np.ndarray]]


def _write_down(call: Call, shapes: Shapes, rewrites: bool) -> Traced:
    """Trace `call` once. `rewrites` says whether `conditionals.py` may rewrite its `if`s."""
    recording = Recording()

    def run() -> Operand:
        places = [recording.add("input", (), int(np.prod(s)), i) for i, s in enumerate(shapes)]
        arrays = [results(recording, place, shape) for place, shape in zip(places, shapes)]
        value = as_unknowns(call(Copier(recording, rewrites), *arrays))
        return parts(value)[0].reshape(())[()]

    try:
        place = gather(recording, [both_ways(recording, run, is_fresh=True)])
    except Exception as error:
        frames = [f for f in traceback.extract_tb(error.__traceback__) if is_users_file(f.filename)]
        line = f"{Path(frames[-1].filename).name}, line {frames[-1].lineno}" if frames else "it"
        reason = f"{line} raised {type(error).__name__} when it was traced ({error})"
        raise recording.refusal or Untraceable(reason) from None
    if recording.refusal is not None:
        raise recording.refusal
    formula = Formula(tuple(recording.operations[: place + 1]))
    numbers = np.array(recording.numbers)
    if len(formula.operations) > _LONG:
        formula, numbers = collect_like_terms(formula, numbers)
    if sum(step.name != "numbers" for step in formula.operations) > _MOST_COMPILED:
        raise Untraceable(f"it takes more than {_MOST_COMPILED} operations")
    return Traced(formula=formula, numbers=numbers, users_J=recording.users_J)


def trace(call: Call, shapes: Shapes) -> Traced:
    """Write down `call` for arrays with the given shapes, or raise `Untraceable`."""
    with np.errstate(all="ignore"):
        try:
            return _write_down(call, shapes, rewrites=True)
        except Untraceable:  # A rewritten `if` runs both branches at once, which may be the cause.
            return _write_down(call, shapes, rewrites=False)


def _is_hierarchical(spectrum: Float[np.ndarray, "n points"]) -> bool:
    """Whether at most points a matrix has distinct light eigenvalues that JAX would take as equal.

    Equal ones are moved apart by up to `LEAST_GAP` of the largest, so that they have derivatives.
    """
    sizes = np.abs(spectrum) / np.max(np.abs(spectrum), axis=0)
    gaps = np.diff(spectrum, axis=0) / np.max(np.abs(spectrum), axis=0)
    are_distinct = gaps > np.maximum(_ROUNDED_GAP, _DISTINCT * sizes[1:])
    return bool(np.mean(np.any(are_distinct & (gaps < LEAST_GAP), axis=0)) > 0.5)


def verify(traced: Traced, original: Callable[..., Operand], points: Sequence[Arguments]) -> None:
    """Raise `Untraceable` unless the formula gives the original's values. Both use the same J.

    Terms may cancel, so the rounding is measured: it is what a nudge of every number changes.
    """

    def value_at(point: Arguments) -> float:
        try:
            return float(np.real(np.asarray(original(*(np.copy(x)[()] for x in point)))).item())
        except Exception:
            return np.nan

    columns = [np.reshape(column, (len(points), -1)).T for column in zip(*points)]
    numbers = traced.numbers[:, None] * np.ones(len(points))
    with np.errstate(all="ignore"):
        right = np.array([value_at(point) for point in points])
        (ours, spectra), (nudged, _) = (
            traced.formula.in_numpy(columns, numbers * factor, traced.users_J)
            for factor in (1.0, 1 + _AGREEMENT * np.cos(np.arange(len(numbers)))[:, None])
        )
        allowed = _AGREEMENT * np.abs(right) + np.nan_to_num(np.abs(nudged - ours))
        differs = np.isfinite(right) & ~(np.abs(ours - right) <= allowed)
        if any(map(_is_hierarchical, spectra)):
            raise Untraceable("it has a matrix with two eigenvalues below 1e-6 of its largest")
    if np.any(differs) or not np.any(np.isfinite(right)):
        raise Untraceable("its traced copy does not give its values")


class Tracer:
    """Traces one function whenever it is read, and says once whether that succeeds."""

    def __init__(self, name: str) -> None:
        self.name = name
        self._said: set[str] = set()
        self._verified: set[int] = set()
        self._has_differed = False  # A function whose trace was wrong once is never traced again.

    def _say(self, log: Callable[[str], None], sentence: str) -> None:
        if sentence not in self._said:
            self._said.add(sentence)
            log(f"`{self.name}` {sentence}")

    def read(
        self, call: Call, shapes: Shapes, points: Callable[[int], Sequence[Arguments]]
    ) -> Traced | None:
        """The verified trace of `call`, or None. `points(count)` are where to check it."""
        if self._has_differed:
            return None
        traced = None
        try:
            traced = trace(call, shapes)
            count = _LATER_CHECKS if hash(traced.formula) in self._verified else _FIRST_CHECKS
            verify(traced, functools.partial(call, lambda f: f), points(count))
        except Untraceable as cause:
            self._has_differed = traced is not None
            sentence = f"is differentiated by differences, which is slower: {cause}."
            self._say(LOGGER.warning, sentence)
            return None
        self._verified.add(hash(traced.formula))
        self._say(LOGGER.info, "was traced, and its copy gives its values.")
        return traced
