"""A kernel as steps that Python carries out, on one vector that holds all its values.

An array is known by the places of its entries in that vector. So slicing, reshaping and stacking
cost nothing when the plan runs, and many arrays go to compiled code in one copy.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

from .._arrays import Array
from .evaluator import Evaluate
from .executable import Executable
from .packing import Unpacker

Memory: TypeAlias = np.ndarray
Places: TypeAlias = int | slice | np.ndarray  # whatever indexes the memory
Evaluators: TypeAlias = Sequence[Evaluate]  # one for each potential
Steps: TypeAlias = Sequence[Callable[[Memory, Evaluators], None]]  # those below, partly applied
Operation: TypeAlias = Callable[..., np.ndarray]


def _run(steps: Steps, memory: Memory, evaluate: Evaluators) -> None:
    for step in steps:
        step(memory, evaluate)


def copy(target: Places, source: Places, memory: Memory, _: Evaluators) -> None:
    memory[target] = memory[source]


def compute(
    function: Operation, target: Places, sources: list[Places], memory: Memory, _: Evaluators
) -> None:
    memory[target] = function(*map(memory.__getitem__, sources))


def reduce(
    function: Operation, target: Places, rows: Places, memory: Memory, _: Evaluators
) -> None:
    memory[target] = function(memory[rows], axis=1)


def call(
    compiled: Executable, target: Places, source: Places, memory: Memory, _: Evaluators
) -> None:
    memory[target] = compiled.on_vector(memory[source])


def ask(
    operation: str, which: int, target: Places, sources: list[Places], memory: Memory,
    evaluate: Evaluators,
) -> None:  # fmt: skip
    memory[target] = evaluate[which](operation, [memory[source] for source in sources])


def repeat(test: Steps, flag: int, body: Steps, memory: Memory, evaluate: Evaluators) -> None:
    while True:
        _run(test, memory, evaluate)
        if not memory[flag]:
            return
        _run(body, memory, evaluate)


def scan(
    row: Places, inputs: list[Places], body: Steps, result: Places, outputs: list[Places],
    memory: Memory, evaluate: Evaluators,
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
    operations: int  # in the whole kernel
    calls: int  # the places at which it calls a potential

    def __call__(self, evaluate: Evaluators, args: Sequence[Array]) -> list[Array]:
        memory = np.zeros(self.size)
        given = np.concatenate(args or [()], axis=None, dtype=float)
        memory[: len(given)], memory[self.constants[0]] = given, self.constants[1]
        with np.errstate(all="ignore"):
            _run(self.steps, memory, evaluate)
            return self.unpack(memory[self.results])
