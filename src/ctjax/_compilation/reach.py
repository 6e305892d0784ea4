"""Describe a function by everything that it can reach, so that it need not be traced again.

Tracing a potential that calls `jnp` takes about as long as a solve. But what a Python function does
follows from its code, its arguments, and the present values of the names that the code mentions. If
all of those are as they were, so is its trace. `reach_of` writes them down, and does the same for
each function among them. For `lambda x: jnp.sin(sm.v * x)` that is the code, JAX's `sin`, and the
number `sm.v`.

Only what is known to hide no state is accepted: numbers, strings, arrays, Python's own containers,
plain functions, and the mathematical functions listed below. At anything else, such as an object
with attributes, an `import` or a random number, there is no description, and JAX must trace.
"""

import builtins
import dis
import functools
import math
import types
from collections.abc import Callable, Hashable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

_BUILTINS = """
    abs all any complex dict enumerate float int len list map max min pow range reversed round slice
    sorted sum tuple zip
"""
_NUMPY = "arange array asarray concatenate diag dot eye float64 linspace ones outer stack sum zeros"
_JAX = "grad hessian jacfwd jacrev jvp value_and_grad vmap"
# The functions of `jnp` whose names hold one of these read or write a file or a setting.
_IMPURE = ("load", "save", "from", "print")
# The attributes that may be asked of anything but a module. Those of arrays and containers are
# fixed by their contents.
_ATTRIBUTES = frozenset(
    """
    T mT add append astype at conj conjugate diagonal dot dtype extend flatten get imag items keys
    max mean min multiply ndim prod ravel real reshape set shape size squeeze sum trace transpose
    values
    """.split()  # noqa: SIM905
)
_DERIVATIVES = ("jacfun", "grad_f")  # what `jax.hessian`, `jacfwd`, `jacrev` and `grad` return
_ATOMS = (bool, int, str, type(None), type(...))


def _mathematics() -> Iterator[object]:
    """The functions of libraries whose results depend on their arguments alone."""
    for module, names in ((builtins, _BUILTINS), (np, _NUMPY), (jax, _JAX)):
        yield from (getattr(module, name) for name in names.split())
    yield from (item for item in vars(np).values() if isinstance(item, np.ufunc))
    for module in (math, jnp, jnp.linalg, jax.lax):
        for name, item in vars(module).items():
            is_own = str(getattr(item, "__module__", "")).partition(".")[0] in ("math", "jax")
            if callable(item) and is_own and not any(part in name for part in _IMPURE):
                yield item


_pure = {id(item): item for item in _mathematics()}  # This also keeps each address in use.


def declare_pure(*functions: object) -> None:
    """Accept functions of ctjax's own whose results depend on their arguments alone."""
    _pure.update({id(function): function for function in functions})


def is_derivative(function: object) -> bool:
    """Whether a function was returned by `jax.grad`, `jax.hessian` or their kin."""
    code = getattr(function, "__code__", None)
    if code is None or code.co_name not in _DERIVATIVES:
        return False
    return Path(code.co_filename).is_relative_to(Path(jax.__file__).parent)


class _Opaque(Exception):
    """Something within reach may hide a state."""


class _Mention(NamedTuple):
    """A name in a function's code with the attributes that follow it, as in `jnp.linalg.norm`."""

    name: str | None  # None for a value that the function computes itself
    is_global: bool
    attributes: tuple[str, ...]


def _mentions_in(code: types.CodeType, outer: frozenset[str]) -> Iterator[_Mention]:
    """What `code` and the functions inside it mention. `outer` are the closure's variables."""
    last = nothing = _Mention(name=None, is_global=False, attributes=())
    for step in dis.get_instructions(code):
        operation, name = step.opname, step.argval
        if operation in ("LOAD_ATTR", "LOAD_METHOD"):
            last = last._replace(attributes=(*last.attributes, name))
        elif operation != "EXTENDED_ARG":
            yield last
            last, is_global = nothing, operation == "LOAD_GLOBAL"
            if is_global or (operation == "LOAD_DEREF" and name in outer):
                last = _Mention(name=name, is_global=is_global, attributes=())
            elif step.opcode in dis.hasname or "CLASS" in operation:
                raise _Opaque  # an import, a class, or an assignment to a global or an attribute
    yield last
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            yield from _mentions_in(inner, outer.intersection(inner.co_freevars))


@functools.lru_cache(maxsize=1024)
def _mentions(code: types.CodeType) -> tuple[_Mention, ...] | None:
    """The names from outside that a function's code uses, or None if it may do more than that."""
    try:
        found = dict.fromkeys(_mentions_in(code, frozenset(code.co_freevars)))
    except _Opaque:
        return None
    if not all(own.name or _ATTRIBUTES.issuperset(own.attributes) for own in found):
        return None
    return tuple(own for own in found if own.name)


def _value_of(mention: _Mention, function: Any) -> object:
    """The present value of a name, followed through the attributes of modules."""
    name, attributes = mention.name, list(mention.attributes)
    if not mention.is_global:
        value = function.__closure__[function.__code__.co_freevars.index(name)].cell_contents
    else:
        own = function.__globals__
        value = own[name] if name in own else function.__builtins__[name]
    while attributes and type(value) is types.ModuleType:
        value = vars(value)[attributes.pop(0)]
    if not _ATTRIBUTES.issuperset(attributes):
        raise _Opaque
    return value


def _describe_function(function: Any, seen: dict[int, int]) -> Hashable:
    """A function's code, its defaults, and all that its names stand for."""
    if id(function) in seen:
        return "function", seen[id(function)]
    seen[id(function)] = len(seen)
    if not _ATTRIBUTES.isdisjoint(vars(function)):
        raise _Opaque
    if type(function) is functools.partial:
        return "partial", _describe((function.func, function.args, function.keywords), seen)
    if is_derivative(function):
        return function, _describe(function.__wrapped__, seen)
    if (mentions := _mentions(function.__code__)) is None or type(function.__globals__) is not dict:
        raise _Opaque
    values = [_value_of(mention, function) for mention in mentions]
    defaults = function.__defaults__, function.__kwdefaults__
    return function.__code__, _describe((*values, *defaults), seen)


def _describe(item: Any, seen: dict[int, int]) -> Hashable:
    """A value that is equal for equal items. Subclasses are refused: they may do anything."""
    kind: Any = type(item)
    if kind in (float, complex):
        return kind, repr(item)  # 0.0 and -0.0 are equal, but not the same.
    if kind in _ATOMS:
        return kind, item
    if id(item) in _pure:
        return id(item)
    if kind in (tuple, list, dict):
        return kind, *[_describe(part, seen) for part in (item.items() if kind is dict else item)]
    if kind in (types.FunctionType, functools.partial):
        return _describe_function(item, seen)
    is_numpy = kind is np.ndarray or (isinstance(item, np.generic) and kind is item.dtype.type)
    is_jax = isinstance(item, jax.Array) and not isinstance(item, jax.core.Tracer)
    if (is_numpy or is_jax) and item.dtype.kind in "biufc":
        is_weak = is_jax and item.weak_type
        return kind, item.shape, item.dtype.str, is_weak, np.asarray(item).tobytes()
    raise _Opaque


def with_leaves(change: Callable[[Any], object], item: Any) -> object:
    """`item`, with `change` applied to all that lies in its tuples, lists and dictionaries."""
    if type(item) in (tuple, list):
        return type(item)(with_leaves(change, part) for part in item)
    if type(item) is dict:
        return {key: with_leaves(change, value) for key, value in item.items()}
    return change(item)


def reach_of(item: object) -> Hashable:
    """A description of a function or a value, and of all that it reaches; None if there is none."""
    try:
        return _describe(item, {})
    except Exception:  # `_Opaque`, a name that is not defined, or a list that holds itself
        return None
