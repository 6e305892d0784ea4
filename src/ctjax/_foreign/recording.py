"""The list of operations that a NumPy function carries out. Each makes a vector of real numbers.

The user's function is run on placeholders for the fields and the temperature (`variables.py`), and
each piece of arithmetic on them adds an operation to a `Recording`. An operation's index in that
list is its place, by which later ones refer to its result. `formula.py` runs the finished list.

Every other number that the function uses, such as a coupling or a factor 1/2, is one of its own
numbers. These are kept apart from the operations, so that new ones compile nothing.

A Python `if` on a placeholder has no answer yet. So `branches.py` runs the function once for each
way through its `if`s, and all those runs write into the same recording.
"""

import collections
import dataclasses
import sys
from collections.abc import Callable, Hashable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

_MOST_OPERATIONS = 50_000  # Writing down so many takes seconds, and is done for every solve.
_MOST_DECISIONS = 32  # This many in one run end a `while` on a field.
_HERE = str(Path(__file__).parent)
COMPARISONS = ("less", "less_equal", "equal")  # The result of each is 0 or 1.


class Operation(NamedTuple):
    """One step, with `size` results. Its `inputs` are the places of earlier steps in the list."""

    name: str
    inputs: tuple[int, ...]
    size: int
    detail: Any = None  # whatever else the step needs, such as an exponent


class Untraceable(Exception):
    """The function does something that cannot be written down."""


@dataclasses.dataclass
class Run:
    """One way through a function: the conditions of the Python `if`s that it met, and the answers.

    A condition is known by its operation's place, and by its index among that operation's results.
    """

    answers: list[bool]
    conditions: list[tuple[int, int]] = dataclasses.field(default_factory=list)
    # How long `Recording.log` was at each condition, which marks how much a later run repeats.
    log_lengths: list[int] = dataclasses.field(default_factory=list)


class Recording:
    """What has been written down so far.

    A run that takes the other branch of an `if` first repeats all that led up to it. `branches.py`
    copies that stretch of `log` into `replay`. While `replay` lasts, `add` hands out those places
    again and writes nothing new, so that both branches share the operations before the `if`.
    """

    def __init__(self) -> None:
        self.operations: list[Operation] = []
        self.numbers: list[float] = []
        # The user's splines of the thermal functions J_b and J_f. JAX runs ctjax's in their place.
        self.users_J: list[Callable[..., np.ndarray]] = []
        self.runs: list[Run] = []  # one for each function that is now following its branches
        self.log: list[int] = []  # the place that each call of `add` has returned
        self.replay: collections.deque[int] = collections.deque()  # what the next run will repeat
        self.assignments = 0  # how often the user's code has set an attribute
        self.refusal: Untraceable | None = None  # It is kept, since a bare `except` would hide it.
        self._places: dict[Operation, int] = {}

    def add(self, name: str, inputs: tuple[int, ...], size: int, detail: Hashable = None) -> int:
        """The place of an operation, which is written down unless it already is."""
        if self.replay:
            place = self.replay.popleft()
        else:
            operation = Operation(name=name, inputs=inputs, size=size, detail=detail)
            place = self._places.setdefault(operation, len(self.operations))
            if place == len(self.operations):
                self.operations.append(operation)
            if place > _MOST_OPERATIONS:
                raise self.refuse(f"takes more than {_MOST_OPERATIONS} operations")
        self.log.append(place)
        return place

    def constant(self, values: Sequence[float] | np.ndarray) -> int:
        """Store some of the function's own numbers, and give the place of the step that reads them.

        That step holds only where they start in `numbers`, and not their values.
        """
        start = len(self.numbers)
        if not self.replay:
            self.numbers.extend(map(float, values))
        return self.add("numbers", (), len(values), start)

    def decide(self, condition: tuple[int, int]) -> bool:
        """Answer a Python `if` as the present run has planned, or with True if it has no plan left.

        A condition that comes up again gets the same answer. Another run will give the other one.
        """
        run = self.runs[-1]
        if condition not in run.conditions:
            if len(run.conditions) >= _MOST_DECISIONS:
                raise self.refuse("loops or branches too often on a field or the temperature")
            run.conditions.append(condition)
            run.log_lengths.append(len(self.log))
            if len(run.answers) < len(run.conditions):
                run.answers.append(True)
        return run.answers[run.conditions.index(condition)]

    def refuse(self, reason: str) -> Untraceable:
        """The error to raise, which names the user's present line. The first refusal is kept."""
        frame = sys._getframe()
        while frame.f_back and not is_users_file(frame.f_code.co_filename):
            frame = frame.f_back
        place = f"{Path(frame.f_code.co_filename).name}, line {frame.f_lineno}"
        self.refusal = self.refusal or Untraceable(f"{place} {reason}")
        return self.refusal


def is_users_file(name: str) -> bool:
    """Whether a file is neither this folder's, nor NumPy's or SciPy's."""
    return not name.startswith(_HERE) and {"numpy", "scipy"}.isdisjoint(Path(name).parts)
