"""Notice when something that a function reads has changed: a global, a closure, an attribute.

A function is traced once. Without this, a loop over a global coupling would get the first
coupling's answer every time, with no sign that anything was wrong.
"""

import functools
import operator
import sys
import types
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

Read = Callable[[], Any]

_LIBRARIES = {*sys.stdlib_module_names, "jax", "jaxlib", "numpy", "scipy", "matplotlib", "ctjax"}
_MOST_OBJECTS = 2000


def _is_library(module: str | None) -> bool:
    return (module or "").partition(".")[0] in _LIBRARIES


def _names(code: types.CodeType) -> Iterator[str]:
    """The globals and attributes that some code mentions."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names(constant)


def _entries(space: Mapping[Any, Any], names: Any) -> Iterator[Read]:
    return (functools.partial(space.get, name) for name in names if name in space)


def _content(cell: types.CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # not yet assigned
        return None


def _reads(thing: Any) -> Iterator[Read]:
    """A reader for each part of `thing`."""
    if isinstance(thing, types.FunctionType):
        yield from (functools.partial(_content, cell) for cell in thing.__closure__ or ())
        if not _is_library(thing.__globals__.get("__name__")):
            names = set(_names(thing.__code__))
            yield from (lambda: thing.__defaults__, lambda: thing.__kwdefaults__)
            yield from _entries(thing.__globals__, names)
            for module in map(thing.__globals__.get, names):
                if isinstance(module, types.ModuleType) and not _is_library(module.__name__):
                    yield from _entries(vars(module), names)
    elif isinstance(thing, types.MethodType):
        yield from (lambda: thing.__self__, lambda: thing.__func__)
    elif isinstance(thing, functools.partial):
        yield from (lambda: thing.func, lambda: thing.args, lambda: thing.keywords)
    elif isinstance(thing, np.ndarray):
        yield thing.tobytes
    elif isinstance(thing, dict):
        yield from (thing.__len__, *_entries(thing, list(thing)))
    elif isinstance(thing, list | tuple):
        yield lambda: _Items(thing)
    elif isinstance(thing, type):
        for base in thing.__mro__:
            if not _is_library(base.__module__):
                yield from _entries(vars(base), list(vars(base)))
    elif hasattr(thing, "__dict__") and not isinstance(thing, types.ModuleType):
        module = type(thing).__module__
        if not _is_library(module) or module.startswith(("ctjax", "types", "argparse")):
            yield from (lambda: vars(thing), lambda: type(thing))


class _Items(tuple[Any, ...]):
    """What a sequence held at one moment."""


def _same(a: Any, b: Any) -> bool:
    if isinstance(a, _Items):
        return len(a) == len(b) and all(map(operator.is_, a, b))
    return a is b or (type(a) is type(b) and type(a) in (bytes, int, float) and a == b)


class Surroundings:
    """All that can be reached from `start`, as it is now."""

    def __init__(self, start: Any) -> None:
        self._seen: list[tuple[Read, Any]] = []
        queue, visited = [start], {id(start)}
        for thing in queue:
            for read in _reads(thing):
                value = read()
                self._seen.append((read, value))
                for part in value if isinstance(value, _Items) else (value,):
                    is_plain = isinstance(part, int | float | str | bytes | None)
                    if not is_plain and id(part) not in visited and len(queue) < _MOST_OBJECTS:
                        visited.add(id(part))
                        queue.append(part)

    def ignore_changes(self) -> None:
        """Stop watching what has changed so far, such as the function's own count of its calls."""
        self._seen = [(read, value) for read, value in self._seen if _same(value, read())]

    def have_changed(self) -> bool:
        return not all(_same(value, read()) for read, value in self._seen)
