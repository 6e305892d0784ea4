"""A traced function as a pytree: a program that compares by content, and its couplings."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax

from .fingerprint import digest, fingerprint_jaxpr, primitives_in

_LAPACK = {"cholesky", "eig", "lu", "qr", "geqrf", "svd", "triangular_solve"}


class Program:
    """A function of couplings and variables, equal to any that computes the same.

    `shapes` are those of the variables of a potential, and None for any other function.
    """

    on_host: Any = None  # what evaluates it without JAX, if it only calls back into Python

    def __init__(self, function: Callable[..., Any], *jaxprs: Any, shapes: Any = None) -> None:
        self.key = digest([function.__name__, *map(fingerprint_jaxpr, jaxprs)])
        self.shapes, self.run = shapes, jax.jit(function)
        used = primitives_in(jaxprs[0])
        self.calls_python = any("callback" in name or "debug" in name for name in used)
        self.calls_lapack = not _LAPACK.isdisjoint(used)

    def __deepcopy__(self, _: Any) -> "Program":
        return self

    def __reduce__(self) -> Any:
        """A result that is pickled leaves its model's program behind."""
        return type(None), ()

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self.key == other.key

    def __repr__(self) -> str:
        return self.key


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Function:
    """A function of its variables, with its couplings as leaves."""

    program: Any = dataclasses.field(metadata={"static": True})
    couplings: Any

    def __call__(self, *variables: Any) -> Any:
        return self.program.run(self.couplings, *variables)


def _is_function(node: Any) -> bool:
    return isinstance(node, Function)


def programs_in(tree: Any) -> list[Any]:
    """The programs of the `Function`s in a pytree."""
    return [f.program for f in jax.tree.leaves(tree, is_leaf=_is_function) if _is_function(f)]


def with_programs(tree: Any, change: Callable[[Any], Any]) -> Any:
    """A pytree in which `change` has replaced each program."""
    swap = lambda f: Function(change(f.program), f.couplings) if _is_function(f) else f
    return jax.tree.map(swap, tree, is_leaf=_is_function)
