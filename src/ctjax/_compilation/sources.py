"""Which of ctjax's own source a compiled program depends on.

A kernel can run only the code that its module imports, directly or not, and the code that its
arguments bring along. A stored program is named by that source, and outlives any other edit.
"""

import dataclasses
import functools
import hashlib
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

import jax

ROOT = Path(__file__).parents[1]
_IMPORT = re.compile(rb"^[ \t]*from (\.+)([\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


def module_of(file: str | Path) -> str:
    """The name of the module in one of our files. A package's ends in `__init__`."""
    return ".".join(("ctjax", *Path(file).relative_to(ROOT).with_suffix("").parts))


# They are read on import, since a file that is edited later no longer holds the code that runs.
_SOURCES = {module_of(path): path.read_bytes() for path in sorted(ROOT.rglob("*.py"))}


def modules_under(*packages: str) -> frozenset[str]:
    """The modules of some of our packages."""
    return frozenset(name for name in _SOURCES if name.split(".")[1] in packages)


@functools.cache
def _imported_by(module: str) -> set[str]:
    """Our modules that one of them imports. All such imports are relative, which a test checks."""
    found = set()
    for dots, path, names in _IMPORT.findall(_SOURCES[module]):
        source = ".".join([*module.split(".")[: -len(dots)], *filter(None, [path.decode()])])
        for name in re.findall(r"\w+", re.sub(r"\bas \w+|#.*", "", names.decode())):
            places = (f"{source}.{name}", f"{source}.{name}.__init__", source, f"{source}.__init__")
            found.update([place for place in places if place in _SOURCES][:1])
    return found


def reached_from(modules: Iterable[str]) -> set[str]:
    """Those of `modules` that are ours, and all that they import."""
    reached, waiting = set[str](), set(modules) & _SOURCES.keys()
    while waiting:
        reached.add(module := waiting.pop())
        waiting |= _imported_by(module) - reached
    return reached


def modules_in(item: object) -> Iterator[str]:
    """The modules that the name of a program mentions, or that define a part of it."""
    yield item if isinstance(item, str) else getattr(item, "__module__", None) or ""
    parts: Iterable[object] = ()
    if isinstance(item, jax.tree_util.PyTreeDef):
        parts = (item.node_data(), *item.children())
    elif isinstance(item, tuple | list):
        parts = item
    elif dataclasses.is_dataclass(item) and not isinstance(item, type):
        parts = [getattr(item, field.name) for field in dataclasses.fields(item)]
    for part in parts:
        yield from modules_in(part)


@functools.cache
def fingerprint_modules(modules: frozenset[str]) -> str:
    """A hash of the source that `modules` can reach."""
    sources = [_SOURCES[name] for name in sorted(reached_from(modules))]
    return hashlib.sha256(b"".join(sources)).hexdigest()


def fingerprint_source() -> str:
    """A hash of all of ctjax's source."""
    return fingerprint_modules(frozenset(_SOURCES))
