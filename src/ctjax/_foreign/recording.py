"""The list of operations that a NumPy function carries out. Each makes a vector of real numbers.

The function's own numbers are kept apart from the operations, so that new ones compile nothing.
"""

import collections
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

_MOST_OPERATIONS = 3000  # A longer program compiles for longer than differences take.
_MOST_DECISIONS = 32  # in one run, which ends a `while` on a field
_HERE = str(Path(__file__).parent)


class Operation(NamedTuple):
    """One step. Its `inputs` are the places of earlier ones."""

    name: str
    inputs: tuple[int, ...]
    size: int
    detail: Any = None


class Untraceable(Exception):
    """The function does something that cannot be written down."""


class Branching:
    """The answers that one run gives to its Python `if`s."""

    def __init__(self, planned: list[bool]) -> None:
        self.answers = planned
        self.conditions: list[Any] = []
        self.marks: list[int] = []  # the length of the recording's log at each


class Recording:
    """What has been written down so far."""

    def __init__(self) -> None:
        self.operations: list[Operation] = []
        self.numbers: list[float] = []
        self.originals: dict[int, Callable[..., Any]] = {}  # the user's own J for each of ours
        self.branchings: list[Branching] = []
        self.log: list[int] = []
        self.replay: collections.deque[int] = collections.deque()  # what a second run repeats
        self.assignments = 0  # to attributes
        self.refusal: Untraceable | None = None  # kept, since a bare `except` would hide it
        self._places: dict[Operation, int] = {}

    def add(self, name: str, inputs: tuple[int, ...], size: int, detail: Any = None) -> int:
        """The place of an operation, which is written down unless it already is."""
        if self.replay:
            place = self.replay.popleft()
        else:
            operation = Operation(name, inputs, size, detail)
            place = self._places.setdefault(operation, len(self.operations))
            if place == len(self.operations):
                self.operations.append(operation)
            if place > _MOST_OPERATIONS:
                raise self.refuse(f"takes more than {_MOST_OPERATIONS} operations")
        self.log.append(place)
        return place

    def constant(self, values: Any) -> int:
        """The place of some of the function's own numbers."""
        start = len(self.numbers)
        if not self.replay:
            self.numbers.extend(map(float, values))
        return self.add("numbers", (), len(values), start)

    def decide(self, condition: Any) -> bool:
        """Answer a Python `if`. Another run will give the other answer."""
        run = self.branchings[-1]
        for earlier, answer in zip(run.conditions, run.answers):
            if (earlier.place, earlier.index) == (condition.place, condition.index):
                return answer
        if len(run.conditions) >= _MOST_DECISIONS:
            raise self.refuse("loops or branches too often on a field or the temperature")
        run.conditions.append(condition)
        run.marks.append(len(self.log))
        if len(run.answers) < len(run.conditions):
            run.answers.append(True)
        return run.answers[len(run.conditions) - 1]

    def refuse(self, reason: str) -> Untraceable:
        """The error for what the user's present line does."""
        frame: Any = sys._getframe()
        while frame.f_back and not is_users_file(frame.f_code.co_filename):
            frame = frame.f_back
        place = f"{Path(frame.f_code.co_filename).name}, line {frame.f_lineno}"
        self.refusal = self.refusal or Untraceable(f"{place} {reason}")
        return self.refusal


def is_users_file(name: str) -> bool:
    """Whether a file is neither this folder's, nor NumPy's or SciPy's."""
    return not name.startswith(_HERE) and {"numpy", "scipy"}.isdisjoint(Path(name).parts)
