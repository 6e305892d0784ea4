"""Tell whether a scan's `keep` and `columns` are those that its folder began with.

These functions may be any Python, so JAX cannot trace them as it does a model (`identity.py`). And
values at a few points would miss a cut that has moved a little. So each is known by a hash of its
instructions (`bytecode.py`) and of all that it can reach by name: globals, enclosing variables,
default arguments, the user's other functions, classes and modules, and the data in those.

There are two hashes. `own` covers the user's code and plain data, and holds for one version of
Python. `whole` also looks inside the objects of ctjax and of other libraries, such as a Lagrangian
or a spline. Their layout may change in an upgrade, so it holds only for the same software.
"""

import contextlib
import enum
import functools
import hashlib
import importlib
import inspect
import numbers
import os
import pathlib
import sys
import types
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import jax
import numpy as np

from .._foreign.stand_ins import is_users
from .._lagrangian.lagrangian import Lagrangian
from .._potential.model import Model
from .bytecode import enclosing_variables, imports_in, instructions, names_in, variables_read

Functions: TypeAlias = Mapping[str, Callable[..., Any]]  # by what a message calls them

_BITS = 40  # of a float's 53, since a computed number may round otherwise on another machine
_PLAIN = (str, bytes, type(None), range, slice, enum.Enum, pathlib.PurePath, numbers.Rational)
_ARRAYS = (float, complex, np.generic, np.ndarray, jax.Array)
# For each kind of wrapper, the attributes that hold what it wraps.
_WRAPPERS = {
    functools.partial: ("func", "args", "keywords"),
    types.MethodType: ("__func__", "__self__"),
    staticmethod: ("__func__",),
    classmethod: ("__func__",),
    property: ("fget",),
    functools.cached_property: ("func",),
    np.vectorize: ("pyfunc",),
}


def _package(namespace: Mapping[str, Any]) -> str:
    return str(namespace.get("__name__")).split(".")[0]


def _is_library(namespace: Mapping[str, Any]) -> bool:
    """Whether these are the globals of a module of Python, of ctjax or of an installed package."""
    is_installed = f"-packages{os.sep}" in (namespace.get("__file__") or "")
    package = _package(namespace)
    return package != "__main__" and (
        is_installed or package == "ctjax" or package in sys.stdlib_module_names
    )


def _rounded(array: np.ndarray) -> object:
    """An array of numbers, without the last bits of its floats."""
    if array.dtype.kind == "c":
        return _rounded(array.real), _rounded(array.imag)
    if array.dtype.kind == "f":
        mantissa, exponent = np.frexp(np.where(np.isnan(array), np.nan, array).astype(float))
        array = np.ldexp(np.round(mantissa * 2.0**_BITS), exponent - _BITS)
    return array.shape, array.dtype.kind, hashlib.sha256(array.tobytes()).hexdigest()


def _without_caches(item: object, state: object) -> object:
    """The state of an object, less what a `cached_property` has put there."""
    if isinstance(state, tuple) and hasattr(item, "__slots__") and isinstance(state[-1], dict):
        state = (state[0] or {}) | state[-1]  # On a worker, the slots may be plain attributes.
    if not isinstance(state, dict):
        return state
    is_cache = lambda name: isinstance(getattr(type(item), name, None), functools.cached_property)
    entries = sorted(state.items(), key=lambda entry: str(entry[0]))
    return {name: x for name, x in entries if not is_cache(str(name))} or None


class _Walk:
    """One walk through all that a function can reach, which hashes each thing that it meets."""

    def __init__(self, start: Callable[..., Any], model: Model, is_whole: bool) -> None:
        self.start, self.is_whole = start, is_whole
        inner = inspect.unwrap(start)  # Its package counts as the user's, even if it is installed.
        self.home = _package(getattr(inner, "__globals__", {})) if is_users(inner) else None
        self.names: set[str] = set()  # that the functions so far mention
        self.modules: list[types.ModuleType] = []  # of the user's, that they use
        # By address. Each thing is kept beside its hash, so that its address is not used again.
        self.known: dict[int, tuple[object, str]] = {}
        if is_whole:  # The scan's own model is compared in a better way.
            self.known[id(model)] = (model, f"the model, with {self.hash(model.params)}")
            self.known[id(model.potential)] = (model.potential, "its potential")

    def result(self) -> str:
        """The hash of the function, and of each attribute of a module that it may look up."""
        found, count = {"": self.hash(self.start)}, 0
        while count < (count := len(found) + len(self.modules)):  # One may lead to others.
            for place, module in enumerate(list(self.modules)):
                for name in sorted(self.names & vars(module).keys()):
                    if not name.startswith("__"):
                        found[f"{place}.{name}"] = self.hash(vars(module)[name])
        return self.hash(sorted(found.items()))

    def hash(self, item: object) -> str:
        """A name for `item` that changes with anything in it."""
        if id(item) not in self.known:
            self.known[id(item)] = (item, "itself")  # for a way that leads back here
            text = repr(self._contents(item)).encode(errors="backslashreplace")
            self.known[id(item)] = (item, hashlib.sha256(text).hexdigest()[:32])
        return self.known[id(item)][1]

    def _is_users(self, namespace: Mapping[str, Any]) -> bool:
        return not _is_library(namespace) or _package(namespace) == self.home != "ctjax"

    def _is_users_class(self, kind: type) -> bool:
        home = sys.modules.get(kind.__module__)
        return self._is_users(vars(home) if home else {"__name__": kind.__module__})

    def _contents(self, item: Any) -> object:
        if isinstance(item, _PLAIN):
            return repr(item.value) if isinstance(item, enum.Enum) else repr(item)
        if isinstance(item, _ARRAYS):
            array = _as_numpy(item)
            return _rounded(array) if array.dtype.kind in "biufc" else self.hash(array.tolist())
        if isinstance(item, types.FunctionType):
            return self._function(item)
        if isinstance(item, types.ModuleType):
            self.modules += [item] * self._is_users(vars(item))
            return "a module" if self._is_users(vars(item)) else item.__name__
        if isinstance(item, type):
            return self._class(item)
        for kind, parts in _WRAPPERS.items():
            if isinstance(item, kind):
                return [self.hash(getattr(item, part)) for part in parts]
        kind_of_item = self.hash(type(item))
        if isinstance(item, dict | types.MappingProxyType):
            return kind_of_item, [(self.hash(key), self.hash(x)) for key, x in list(item.items())]
        if isinstance(item, list | tuple):
            return kind_of_item, [self.hash(part) for part in item]
        if isinstance(item, set | frozenset):
            return sorted(self.hash(part) for part in item)
        return kind_of_item, self._state(item)

    def _function(self, function: types.FunctionType) -> object:
        code = function.__code__
        if not self._is_users(function.__globals__):
            # A function that a library has made, as `jax.grad` does, may hold one of the user's.
            inside = enclosing_variables(function) if self.is_whole else {}
            return code.co_name, self.hash([getattr(function, "__wrapped__", None), inside])
        self.names |= names_in(code)
        modules = []
        for name in imports_in(code):
            with contextlib.suppress(ImportError):  # The function will report that itself.
                modules.append(importlib.import_module(name))
        attached = [function.__defaults__, function.__kwdefaults__, vars(function)]
        return instructions(code), self.hash([variables_read(function), attached, modules])

    def _class(self, kind: type) -> object:
        if not self._is_users_class(kind):
            return kind.__name__
        if issubclass(kind, enum.Enum):
            return [(name, self.hash(member)) for name, member in kind.__members__.items()]
        own = {
            name: x
            for name, x in sorted(vars(kind).items())
            if isinstance(x, types.FunctionType) or not name.startswith(("__", "_abc_"))
            if not isinstance(x, types.MemberDescriptorType)  # A slot holds nothing in its class.
        }
        return self.hash([kind.__bases__, own])

    def _state(self, item: Any) -> object:
        """What an object holds. That is what `pickle` would keep of it, which leaves out caches."""
        if isinstance(item, types.BuiltinFunctionType | np.ufunc):
            return item.__name__, self.hash(getattr(item, "__self__", None))
        is_users = self._is_users_class(type(item)) or isinstance(item, types.SimpleNamespace)
        if not is_users and callable(item) and (inner := _wrapped_by(item)) is not None:
            return self.hash(inner)
        if not (is_users or self.is_whole):
            return None
        if isinstance(item, Lagrangian):
            parts = (item.gauge, item.scalars, item.fermions, item.potential, item.yukawa)
            return self.hash(parts)
        if type(item).__module__.startswith("pandas") and hasattr(item, "to_csv"):
            return item.to_csv(float_format="%.12g")  # Its layout changes as it is read.
        try:
            recipe = item.__reduce_ex__(4)
        except Exception:  # A file or a lock has no contents to compare.
            return None
        if isinstance(recipe, str):
            return recipe
        arguments, state = recipe[1], recipe[2] if len(recipe) > 2 else None
        entries = [list(part) for part in recipe[3:5] if part is not None]  # of a list or a dict
        return self.hash([arguments, _without_caches(item, state), entries])


def _wrapped_by(item: Any) -> object:
    """The function inside a wrapper, if any. Once unpickled, `jax.jit` has it only in its state."""
    if hasattr(item, "__wrapped__"):
        return item.__wrapped__
    state = item.__getstate__() if type(item).__module__.startswith("jax") else None
    return state.get("fun") if isinstance(state, dict) else None


def _as_numpy(item: object) -> np.ndarray:
    """A number or an array in NumPy, even if it is a key for JAX's random numbers."""
    if isinstance(item, jax.Array) and jax.dtypes.issubdtype(item.dtype, jax.dtypes.prng_key):
        item = jax.random.key_data(item)
    return np.asarray(item)


def hash_functions(functions: Functions, model: Model, is_whole: bool) -> dict[str, str]:
    """A hash of each function, for a scan of `model`: the `whole` one, or else its `own`."""
    return {name: _Walk(f, model, is_whole).result() for name, f in functions.items()}


def describe_functions(functions: Functions, model: Model) -> dict[str, object]:
    """The manifest's entry for the user's functions."""
    return {
        "python": sys.implementation.cache_tag,
        "own": hash_functions(functions, model, is_whole=False),
        "whole": hash_functions(functions, model, is_whole=True),
    }


def compare_functions(
    stored: Mapping[str, Any], wanted: Mapping[str, Any], is_same_software: bool
) -> tuple[list[str], bool]:
    """The functions that differ between two manifests, and whether all could be compared."""
    if stored.get("python") != wanted["python"]:
        return [], False
    differing = lambda kind: [n for n, x in wanted[kind].items() if stored[kind].get(n) != x]
    if is_same_software or differing("own"):
        return differing("own") or differing("whole"), True
    return [], not differing("whole")
