"""The form in which kernels take a user's function: a formula, and the numbers in it.

For V = λ φ⁴, the `Program` is the formula "coupling × φ⁴", and the couplings are an array that
holds λ. A `Function` is the two together, and is called as `V(phi, T)`. Programs are equal if they
compute the same, and code is compiled for each program, not for each `Function`. So a new value of
λ compiles nothing. `staging.py` makes these objects.
"""

import dataclasses
import hashlib
from collections.abc import Callable, Sequence
from typing import Any, Protocol, TypeAlias

import jax
from jaxtyping import PyTree

from .._arrays import Array
from .._reporting.errors import InputError

Shapes: TypeAlias = tuple[tuple[int, ...], ...]  # one for each variable of a function
_LAPACK = {"cholesky", "eig", "lu", "qr", "geqrf", "svd", "triangular_solve"}
_UNSHARED = "<unshared "
SEALED, COSTLY = "ctjax_sealed_", "costly_"  # how `tape.sealed` starts the name of a function


class Unshared(str):
    """The description of something that could not be read in full. It equals only itself.

    So does every digest of a description that holds one, and nothing is stored under such a name.
    """

    __hash__ = object.__hash__

    def __eq__(self, other: object) -> bool:
        return self is other

    def __ne__(self, other: object) -> bool:
        return self is not other

    def __repr__(self) -> str:
        return f"{_UNSHARED}{self!s}>"


def digest(description: object) -> str:
    """A short name for anything whose `repr` says all about it; `Unshared` if that does not."""
    text = repr(description)
    name = hashlib.sha256(text.encode()).hexdigest()
    return Unshared(name) if _UNSHARED in text or " at 0x" in text else name


class Runnable(Protocol):
    """A `Program`, or the `UnknownPotential` that stands in for one."""

    @property
    def run(self) -> Callable[..., PyTree]: ...


class Program:
    """A function of couplings and variables, equal to any other with the same `name`.

    Args:
        function: It takes the couplings, and then the variables.
        name: A digest of all that it computes.
        shapes: Those of the variables of a potential, and None for any other function.
        operations: The names of its operations, as far as they are known.
    """

    # For a potential that only calls Python: its `Differences`, and the number of its couplings.
    on_host: Any = None
    # For a recorded function of φ and T: the terms in each of its results, as in `degrees.py`.
    degrees: Sequence[frozenset[tuple[int, int]] | None] | None = None

    def __init__(
        self,
        function: Callable[..., PyTree],
        name: str,
        shapes: Shapes | None = None,
        operations: Sequence[str] = (),
    ) -> None:
        self._name, self.key = name, str(name)
        self.shapes, self.run, self.size = shapes, jax.jit(function), len(operations)
        self.calls_python = any("callback" in own or "debug" in own for own in set(operations))
        self.calls_lapack = not _LAPACK.isdisjoint(operations)
        self._sealed = {own for own in operations if own.startswith(SEALED)}
        self.is_costly = self.calls(SEALED + COSTLY)

    def calls(self, name: str) -> bool:
        """Whether it calls a sealed function (`tape.py`) whose name holds `name`."""
        return any(name in own for own in self._sealed)

    def __deepcopy__(self, _: object) -> "Program":
        return self

    def __reduce__(self) -> tuple[type, tuple[()]]:
        """A result that is pickled leaves its model's program behind."""
        return type(None), ()

    def __hash__(self) -> int:
        return hash(self._name)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Program):
            return False
        # Python asks the operand of the subclass first, so `Unshared` always decides.
        return self._name == other._name

    def __repr__(self) -> str:
        """Its name on the disk, where a program that calls Python has none."""
        return repr(Unshared(self.key) if self.calls_python else self._name)


def _present(program: Any) -> Any:
    """Return the program, or explain that it was lost when its result was pickled."""
    if program is None:
        raise InputError(
            "This result has been pickled, as by `multiprocessing`, and so has left its model "
            "behind. It keeps its numbers, but cannot solve for more, as `phase(T)` does. Ask for "
            "those before pickling it, or solve the model again in this process."
        )
    return program


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Function:
    """A program with values for its couplings, to be called with the variables alone.

    JAX sees the couplings as its arrays, and so can differentiate in them.
    """

    program: Any = dataclasses.field(metadata={"static": True})  # a `Runnable`; None once pickled
    couplings: PyTree

    def __call__(self, *variables: Array) -> PyTree:
        return _present(self.program).run(self.couplings, *variables)


def _is_function(node: object) -> bool:
    return isinstance(node, Function)


def programs_in(tree: PyTree) -> list[Program]:
    """The programs of the `Function`s in a pytree."""
    nodes = jax.tree.leaves(tree, is_leaf=_is_function)
    return [_present(node.program) for node in nodes if _is_function(node)]


def with_programs(tree: PyTree, change: Callable[[Program], Runnable]) -> PyTree:
    """A pytree in which `change` has replaced each program."""
    swap = lambda f: Function(change(f.program), f.couplings) if _is_function(f) else f
    return jax.tree.map(swap, tree, is_leaf=_is_function)
