"""A plan: a kernel as a list of steps that Python carries out. `stepping.py` writes it.

All values of the kernel live in one NumPy vector of floats, the *memory*. An array is known by its
*places*, the indices of its entries in that vector. If x has the places [0, 1] and y has [2, 3],
then z = x * y is the step `memory[4:6] = memory[0:2] * memory[2:4]`. Slicing, reshaping and
stacking only rearrange places, so they cost nothing when the plan runs, and many arrays go to
compiled code in one copy.

Each function from `copy` to `scan` is one kind of step. The plan fixes all its arguments but the
last two: the memory, and the evaluators that compute the potentials (`evaluator.py`).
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
    """Apply a NumPy function entry by entry."""
    memory[target] = function(*map(memory.__getitem__, sources))


def reduce(
    function: Operation, target: Places, rows: Places, memory: Memory, _: Evaluators
) -> None:
    """Reduce each row of a matrix of places to one number, as by a sum or a maximum."""
    memory[target] = function(memory[rows], axis=1)


def call(
    compiled: Executable, target: Places, source: Places, memory: Memory, _: Evaluators
) -> None:
    """Run a compiled piece of the kernel."""
    memory[target] = compiled.on_vector(memory[source])


def ask(
    operation: str, which: int, target: Places, sources: list[Places], memory: Memory,
    evaluate: Evaluators,
) -> None:  # fmt: skip
    """Ask the evaluator of potential number `which` for one of its operations."""
    memory[target] = evaluate[which](operation, [memory[source] for source in sources])


def repeat(test: Steps, flag: int, body: Steps, memory: Memory, evaluate: Evaluators) -> None:
    """Run a `while` loop. The steps of `test` leave its condition at the place `flag`."""
    while True:
        _run(test, memory, evaluate)
        if not memory[flag]:
            return
        _run(body, memory, evaluate)


def scan(
    row: Places, inputs: list[Places], body: Steps, result: Places, outputs: list[Places],
    memory: Memory, evaluate: Evaluators,
) -> None:  # fmt: skip
    """Run a loop of fixed length, as `jax.lax.scan` does.

    Each pass copies one of `inputs` to `row`, where the body reads it, and then copies the body's
    `result` to one of `outputs`.
    """
    for source, target in zip(inputs, outputs):
        memory[row] = memory[source]
        _run(body, memory, evaluate)
        memory[target] = memory[result]


@dataclasses.dataclass
class Plan:
    """A kernel that is ready to be stepped. Its arguments come first in the memory.

    Attributes:
        size: The length of the memory.
        constants: The places of the constants, and their values.
        steps: What to do, in order.
        results: The places of all results, end to end.
        unpack: Turns the numbers at those places into arrays.
    """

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
