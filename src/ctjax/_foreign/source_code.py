"""A description of the user's code, by which a scan's folder notices an edit.

Values alone would miss a term that vanishes wherever they are taken. The description holds the
instructions of every function that the potential can reach by name. So it stays the same when a
comment, a docstring, the layout or an unrelated function changes.

The *instructions* are Python's bytecode, as the `dis` module lists it. A scan that is resumed uses
the description to check that its stored points belong to the same potential.
"""

import dis
import functools
import types
from collections.abc import Iterator

from .stand_ins import is_users


def _steps(code: types.CodeType) -> Iterator[dis.Instruction]:
    """The instructions of a function and of those inside it, without what only the layout adds."""
    for step in dis.get_instructions(code):
        if isinstance(step.argval, types.CodeType):
            yield from _steps(step.argval)
        elif step.opname not in ("NOP", "EXTENDED_ARG"):
            yield step


def _text(step: dis.Instruction) -> str:
    """One instruction as text that is the same in every process. A jump loses its distance."""
    is_set = isinstance(step.argval, frozenset)  # Its order differs between processes.
    value = sorted(map(repr, step.argval)) if is_set else step.argval
    return step.opname if step.opcode in dis.hasjrel else f"{step.opname} {value!r}"


def _surroundings(function: types.FunctionType) -> Iterator[object]:
    """The globals and the variables of enclosing functions that a function reads but never sets."""
    code, cells = function.__code__, function.__closure__ or ()
    named = lambda *kinds: [step.argval for step in _steps(code) if step.opname in kinds]
    stored = named("STORE_GLOBAL", "STORE_DEREF")
    yield from (function.__globals__.get(x) for x in named("LOAD_GLOBAL") if x not in stored)
    for name, cell in zip(code.co_freevars, cells):
        if name not in stored and cell != types.CellType():  # An empty cell has no contents.
            yield cell.cell_contents


def _is_users_own(item: object) -> bool:
    """A scan knows the version of ctjax, so our own code needs no description."""
    return is_users(item) and (getattr(item, "__module__", None) or "").split(".")[0] != "ctjax"


def describe_code(start: object, names: tuple[str, ...] = ()) -> list[str]:
    """The instructions of a function, or of the methods of a class with the given `names`."""
    found: list[str] = []
    wanted = dict.fromkeys(("__init__", "__call__", *names))  # the attributes that are looked up
    holders: list[dict[str, object]] = []  # the namespaces of the classes and modules that are met
    seen: dict[int, object] = {}

    def visit(item: object) -> None:
        if id(item) in seen:
            return
        seen[id(item)] = item
        if isinstance(item, types.FunctionType) and is_users(item):
            steps = list(_steps(item.__code__))
            wanted.update(dict.fromkeys(s.argval for s in steps if s.opcode in dis.hasname))
            if _is_users_own(item):
                found.extend(map(_text, steps))
                for other in _surroundings(item):
                    # A computed number may round differently on another machine.
                    found.extend([f"{other:.9e}"] if isinstance(other, float | int) else ())
                    visit(other)
        elif isinstance(item, types.ModuleType):
            if _is_users_own(types.SimpleNamespace(__module__=item.__name__)):
                holders.append(vars(item))
        elif isinstance(item, type):
            holders.extend(dict(vars(base)) for base in item.__mro__ if is_users(base))
        elif isinstance(item, functools.partial | types.MethodType | property | staticmethod):
            for part in ("func", "__func__", "__self__", "fget"):
                visit(getattr(item, part, None))
        elif is_users(type(item)):
            visit(type(item))
        elif callable(item):
            visit(getattr(item, "pyfunc", None) or getattr(item, "__wrapped__", None))

    visit(start)
    count = 0
    while count < (count := len(seen)):  # A method may name another, in any of the namespaces.
        for holder in list(holders):
            for name in list(wanted):
                visit(holder.get(name))
    return found
