"""A kernel as steps that Python carries out, on one vector that holds all its values.

An array is known by the places of its entries in that vector. So slicing, reshaping and stacking
cost nothing when the plan runs, and many arrays go to compiled code in one copy.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .executable import Executable
from .packing import Unpacker

Memory = np.ndarray
Places = Any  # whatever indexes the memory: a number, a slice or an array
Evaluate = Sequence[Callable[[str, Sequence[Any]], np.ndarray]]  # one for each potential
Steps = Sequence[Callable[[Memory, Evaluate], None]]  # the functions below, partly applied


def _run(steps: Steps, memory: Memory, evaluate: Evaluate) -> None:
    for step in steps:
        step(memory, evaluate)


def copy(target: Places, source: Places, memory: Memory, _: Evaluate) -> None:
    memory[target] = memory[source]


def compute(function: Any, target: Places, sources: list[Places], memory: Memory, _: Any) -> None:
    memory[target] = function(*map(memory.__getitem__, sources))


def reduce(function: Any, target: Places, rows: Places, memory: Memory, _: Evaluate) -> None:
    memory[target] = function(memory[rows], axis=1)


def call(compiled: Executable, target: Places, source: Places, memory: Memory, _: Any) -> None:
    memory[target] = compiled.on_vector(memory[source])


def ask(
    operation: str, which: int, target: Places, sources: list[Places], memory: Memory,
    evaluate: Evaluate,
) -> None:  # fmt: skip
    memory[target] = evaluate[which](operation, [memory[source] for source in sources])


def repeat(test: Steps, flag: int, body: Steps, memory: Memory, evaluate: Evaluate) -> None:
    while True:
        _run(test, memory, evaluate)
        if not memory[flag]:
            return
        _run(body, memory, evaluate)


def scan(
    row: Places, inputs: list[Places], body: Steps, result: Places, outputs: list[Places],
    memory: Memory, evaluate: Evaluate,
) -> None:  # fmt: skip
    for source, target in zip(inputs, outputs):
        memory[row] = memory[source]
        _run(body, memory, evaluate)
        memory[target] = memory[result]


@dataclasses.dataclass
class Plan:
    """The steps of a kernel. Its arguments come first in the memory."""

    size: int
    constants: tuple[Places, np.ndarray]
    steps: Steps
    results: Places
    unpack: Unpacker

    def __call__(self, evaluate: Evaluate, args: Sequence[Any]) -> list[Any]:
        memory = np.zeros(self.size)
        given = np.concatenate(args or [()], axis=None, dtype=float)
        memory[: len(given)], memory[self.constants[0]] = given, self.constants[1]
        with np.errstate(all="ignore"):
            _run(self.steps, memory, evaluate)
            return self.unpack(memory[self.results])
