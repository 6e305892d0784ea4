"""Read what a Python function does from its instructions, for `function_identity.py`.

The *instructions* are Python's bytecode, as the `dis` module lists it. They hold no comment,
docstring or layout. An *outside variable* is a global, or a variable of an enclosing function.
"""

import dis
import itertools
import types
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

_LOADS = ("LOAD_GLOBAL", "LOAD_DEREF", "LOAD_NAME")
_ATTRIBUTES = ("LOAD_ATTR", "LOAD_METHOD", "STORE_ATTR")
# The methods by which a list, a dict, a set or a queue is added to.
_ADDING = ("append", "extend", "insert", "add", "update", "setdefault", "put")


def _steps(code: types.CodeType) -> list[dis.Instruction]:
    return [s for s in dis.get_instructions(code) if s.opname not in ("NOP", "EXTENDED_ARG")]


def _with_inner(code: types.CodeType) -> Iterator[types.CodeType]:
    """The code of a function, and that of each function and comprehension inside it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _with_inner(constant)


def instructions(code: types.CodeType) -> list[object]:
    """The arguments and the steps of a function, the same in every process of one Python."""
    steps = _steps(code)
    found: list[object] = [code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]]
    for step in steps:
        value = code.co_consts[step.arg or 0] if step.opcode in dis.hasconst else step.argval
        if isinstance(value, types.CodeType):
            value = instructions(value)
        elif isinstance(value, frozenset):  # Its order differs between processes.
            value = sorted(map(repr, value))
        elif step.opcode in dis.hasjrel:  # A jump goes to a step, whatever padding lies between.
            value = sum(other.offset < value for other in steps)
        found.append((step.opname, repr(value)))
    return found


def names_in(code: types.CodeType) -> set[str]:
    """Every name and text in a function. It can look up no other attribute of a module."""
    words = (word for part in _with_inner(code) for word in (*part.co_names, *part.co_consts))
    return {word for word in words if isinstance(word, str)}


def imports_in(code: types.CodeType) -> list[str]:
    """The modules that a function imports when it runs."""
    steps = (step for part in _with_inner(code) for step in _steps(part))
    return [step.argval for step in steps if step.opname == "IMPORT_NAME" and step.argval]


class _Variable(NamedTuple):
    name: str
    is_global: bool


class _Use(NamedTuple):
    """One mention of an outside variable, as `name`, `name.part` or `name["part"]`."""

    variable: _Variable
    part: str | None
    writes: bool


def _uses(code: types.CodeType) -> Iterator[_Use]:
    """Each mention of an outside variable. An assignment to `x[i]` starts where its `x` does."""
    start = lambda step: (step.positions.lineno, step.positions.col_offset)
    steps = _steps(code)
    targets = {start(s) for s in steps if s.opname in ("STORE_SUBSCR", "STORE_ATTR")}
    for step, following in itertools.pairwise(steps):
        variable = _Variable(name=step.argval, is_global="DEREF" not in step.opname)
        if step.opname in ("STORE_GLOBAL", "STORE_DEREF"):
            yield _Use(variable=variable, part=None, writes=True)
        elif step.opname in _LOADS:
            has_part = following.opname in (*_ATTRIBUTES, "LOAD_CONST")
            part = following.argval if has_part and isinstance(following.argval, str) else None
            is_added_to = following.opname in _ATTRIBUTES and part in _ADDING
            is_target = start(step)[1] is not None and start(step) in targets
            yield _Use(variable=variable, part=part, writes=is_added_to or is_target)


def enclosing_variables(function: types.FunctionType) -> dict[str, Any]:
    """The variables of enclosing functions that a function holds. One may not be set yet."""
    cells = zip(function.__code__.co_freevars, function.__closure__ or ())
    return {name: cell.cell_contents for name, cell in cells if cell != types.CellType()}


def variables_read(function: types.FunctionType) -> dict[str, Any]:
    """The outside variables that a function reads, by name.

    What it writes to, such as a counter or a cache, changes as a scan runs and is left out. Of such
    a variable, only the entries that are read by name and never written are given.
    """
    enclosing = enclosing_variables(function)
    uses = [use for part in _with_inner(function.__code__) for use in _uses(part)]
    written = {(use.variable, use.part) for use in uses if use.writes}
    changing = {variable for variable, _ in written}
    found = {}
    for variable, part, _ in uses:
        name, scope = variable.name, function.__globals__ if variable.is_global else enclosing
        if name not in scope:  # It is built into Python, or is one of the function's own.
            continue
        if variable not in changing:
            found[name] = scope[name]
        elif part is not None and (variable, part) not in written:
            holder = scope[name]
            entries = holder if isinstance(holder, Mapping) else getattr(holder, "__dict__", {})
            if part in entries:
                found[f"{name}.{part}"] = entries[part]
    return found
