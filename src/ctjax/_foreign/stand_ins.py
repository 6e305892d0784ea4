"""Copies of the user's functions and objects, which see stand-ins for NumPy, SciPy and `math`.

To be recorded, a potential runs on placeholders for the fields, the unknowns of `variables.py`.
Calls such as `math.exp(x)` or `float(x)` would refuse those. A stand-in is a replacement that takes
them, and records what is done. Patching NumPy itself would affect the whole process, so ctjax runs
a copy of the function, whose every global, closure variable and attribute comes from `Copier`.
Start reading at `Copier._copy`, which says what each kind of object turns into.

A copy shares its original's code, and looks every name up in the original's surroundings. What it
stores stays with the copy. So neither the user's module, nor an instance, nor NumPy is changed.
"""

import builtins
import functools
import inspect
import sys
import types
from collections.abc import Sequence
from typing import Any

import numpy as np

from .branches import both_ways
from .conditionals import STEPS, Steps, rewritten
from .library import call_library, thermal_stand_in
from .recording import Recording
from .variables import (
    Operand,
    StandIn,
    Unknown,
    Unknowns,
    array_of,
    as_unknowns,
    parts,
    promoted,
    recording_of,
)

_LIBRARIES = {"numpy", "scipy", "jax", "jaxlib", "pandas", *sys.stdlib_module_names}
_LARGEST_WRITABLE = 256  # A larger array is a table, and is only made read-only.


def is_users(item: object) -> bool:
    """Whether a function or a class comes from outside Python and its numerical libraries."""
    home = getattr(item, "__module__", None)
    return home is None or home.split(".")[0] not in _LIBRARIES


def _number_type(kind: type, convert: StandIn) -> type:
    """A stand-in for a type of number `kind`, such as `float`.

    Called on an unknown it gives `convert` of that, and otherwise it acts as `kind`. It is a class
    with a metaclass, so that `isinstance(x, float)` and `dtype=float` keep working in the copy.
    """

    class Meta(type):
        def __instancecheck__(cls, item: object) -> bool:
            is_real = not (isinstance(item, Unknown) and hasattr(item, "im"))
            return isinstance(item, kind) or (
                isinstance(item, Unknown) and is_real == issubclass(kind, float)
            )

        def __call__(cls, *args: Operand) -> Operand:
            return convert(*args) if recording_of(args) else call_library(kind, *args)

        def __eq__(cls, other: object) -> bool:
            return other is kind or other is cls

        __hash__ = type.__hash__

    return Meta(kind.__name__, (), {"dtype": np.dtype(kind)})


_real = lambda x: parts(x)[0].reshape(())[()]
_NUMBER_TYPES = {
    float: _number_type(float, _real),
    complex: _number_type(complex, lambda re, im=0.0: re + 1j * im + 0j),
    np.float64: _number_type(np.float64, lambda x: x),
    np.complex128: _number_type(np.complex128, lambda x: x + 0j),
}


def _extreme(builtin: StandIn, ufunc: np.ufunc) -> StandIn:
    """Python's `max` or `min`, without a branch for each comparison."""

    def function(*args: Operand, **options: object) -> Operand:
        items = list(args[0] if len(args) == 1 else args)
        is_plain = options or not recording_of(items)
        return builtin(items, **options) if is_plain else functools.reduce(ufunc, items)

    return function


class _Surroundings(dict):
    """The globals of a copy. A name that it lacks is copied from the original's when looked up."""

    def __init__(self, original: dict[str, Any], copier: "Copier") -> None:
        super().__init__(__builtins__=copier.builtins)
        self.original, self.copier = original, copier

    def __missing__(self, name: str) -> Any:
        return self.copier(self.original[name])


class _View:
    """A module, a class or an instance, whose attributes are copies.

    Its `_state` is the original, the copier, and the attributes that have been set on the view.
    Those hide the original's, which never change. Calling the view of a class makes a view of a new
    instance.
    """

    def __init__(self, original: object, copier: "Copier") -> None:
        object.__setattr__(self, "_state", (original, copier, {}))

    def __getattribute__(self, name: str) -> Any:
        original, copier, own = object.__getattribute__(self, "_state")
        if name in own:
            return own[name]
        if name == "__class__":
            return type(original)
        rule = inspect.getattr_static(type(original), name, None)
        if isinstance(rule, property) and not isinstance(original, type):
            return copier(rule.fget)(self)
        return copier(getattr(original, name))

    def __setattr__(self, name: str, value: object) -> None:
        _, copier, own = object.__getattribute__(self, "_state")
        copier.recording.assignments += 1
        own[name] = value

    def __call__(self, *args: Operand, **options: Operand) -> Operand:
        original, copier, _ = object.__getattribute__(self, "_state")
        if not isinstance(original, type):
            return self.__call__(*args, **options)
        if issubclass(original, tuple | BaseException):
            return original(*args, **options)
        made = copier(object.__new__(original))
        if isinstance(original.__init__, types.FunctionType):  # type: ignore[misc]
            made.__init__(*args, **options)
        return made

    def __getitem__(self, key: object) -> Any:
        # This is no recursion: `__getattribute__` gives the copy of the original's method.
        return self.__getitem__(key)

    def __instancecheck__(self, item: object) -> bool:
        return isinstance(item, _original(self))


def _original(item: Any) -> Any:
    """What a view shows, or the item itself if it is no view."""
    return object.__getattribute__(item, "_state")[0] if type(item) is _View else item


class _Library:
    """A function of a library, whose calls go to its stand-in in `library.py` if they need one."""

    def __init__(self, function: StandIn, copier: "Copier") -> None:
        self._function, self._copier = function, copier

    def __call__(self, *args: Operand, **options: Operand) -> Operand:
        return self._copier.library_result(call_library(self._function, *args, **options))

    def __getattr__(self, name: str) -> Any:
        return self._copier(getattr(self._function, name))


class Copier:
    """Makes the copy of anything that a function looks up, once in each run.

    Calling it on an object gives that object's copy. Two names for one object get the same copy.

    If `rewrites` is true, each function is first passed through `conditionals.py`, which turns an
    `if` that only assigns into a `where`.
    """

    def __init__(self, recording: Recording, rewrites: bool) -> None:
        self.recording, self._rewrites = recording, rewrites
        self._copies: dict[int, tuple[Any, Any]] = {}
        self.builtins = vars(builtins) | {
            "float": _NUMBER_TYPES[float],
            "complex": _NUMBER_TYPES[complex],
            "max": _extreme(max, np.maximum),
            "min": _extreme(min, np.minimum),
            "sorted": lambda x, **o: list(np.sort(as_unknowns(x))) if recording_of(x) and not o
            else sorted(x, **o),
            "super": self._super,
            STEPS: Steps,
            "print": lambda *_, **__: None,
            "__import__": lambda *args: self(__import__(*args)),
        }  # fmt: skip

    def __call__(self, item: Any) -> Any:
        if type(item) is _View or isinstance(item, float | int | str | None | Unknown | Unknowns):
            return item
        if id(item) not in self._copies:  # The original is kept too, so that its id is not reused.
            self._copies[id(item)] = item, self._copy(item)
        return self._copies[id(item)][1]

    def library_result(self, item: Any) -> Any:
        """A spline that is built on the way needs a stand-in as much as one that is looked up."""
        return self(item) if callable(item) and type(item).__module__.startswith("scipy") else item

    def _copy(self, item: Any) -> Any:
        """What the user's code gets in place of `item`.

        A small array of floats becomes one that can store unknowns. Containers are copied entry by
        entry, and caches and Numba's wrappers are taken off. The user's functions are copied,
        modules and the user's classes and instances get a `_View`, and any other function becomes
        a `_Library`.
        """
        if isinstance(item, np.ndarray):
            if item.dtype.kind in "fc" and item.size <= _LARGEST_WRITABLE:
                return promoted(item)
            view = item.view()
            view.flags.writeable = False
            return view
        if type(item) in (list, tuple):
            return type(item)(map(self, item))
        if type(item) is dict:
            return {key: self(value) for key, value in item.items()}
        if isinstance(item, type) and item in _NUMBER_TYPES:
            return _NUMBER_TYPES[item]
        if item is np.vectorize:
            return lambda function, *_, **__: self._vectorized(function)
        if isinstance(item, np.vectorize):
            return self._vectorized(self(item.pyfunc))
        if isinstance(item, functools.partial):
            return functools.partial(self(item.func), *self(item.args), **self(item.keywords))
        if isinstance(item, types.MethodType) and is_users(item.__func__):
            return types.MethodType(self(item.__func__), self(item.__self__))
        if hasattr(item, "cache_info") or hasattr(item, "py_func"):  # `lru_cache`, or Numba's
            return self(getattr(item, "py_func", None) or item.__wrapped__)
        if isinstance(item, types.FunctionType) and is_users(item):
            return thermal_stand_in(item) or self._function(item)
        if isinstance(item, types.ModuleType | types.SimpleNamespace):
            return _View(item, self)
        if isinstance(item, type):
            is_plain = is_users(item) and type(item) is type and not issubclass(item, Exception)
            if item.__module__.startswith("scipy.interpolate"):
                return _Library(item, self)
            return _View(item, self) if is_plain else item
        if is_users(type(item)) and not isinstance(item, tuple | dict | list):
            return _View(item, self)
        return _Library(item, self) if callable(item) else item

    def _function(self, original: types.FunctionType) -> StandIn:
        """The same code as a user's function, with copied globals, closure and defaults.

        The copy is made at its first call, since a function may refer to itself.
        """

        @functools.cache
        def copy() -> types.FunctionType:
            code = rewritten(original.__code__) if self._rewrites else original.__code__
            cells = tuple(
                cell if name == "__class__" else types.CellType(self(cell.cell_contents))
                for name, cell in zip(code.co_freevars, original.__closure__ or ())
            )
            surroundings = _Surroundings(original.__globals__, self)
            made = types.FunctionType(code, surroundings, None, self(original.__defaults__), cells)
            made.__kwdefaults__ = self(original.__kwdefaults__)
            return made

        return lambda *args, **options: self._call(copy(), args, options)

    def _call(
        self, function: StandIn, args: Sequence[object], options: dict[str, object]
    ) -> Operand:
        """Call a copied function. If it takes only scalars, follow its `if`s both ways right here.

        Otherwise each `if` would double the runs of the whole potential, and n calls of a helper
        with one `if` would take 2ⁿ runs. A function that is given an array or a container might
        change it, so it cannot be run twice on its own.
        """
        given = (*args, *options.values())
        is_scalar = lambda x: (
            type(x) is _View or not isinstance(x, np.ndarray | list | dict | tuple)
        )
        if not (all(map(is_scalar, given)) and recording_of(given)):
            return function(*args, **options)
        return both_ways(self.recording, lambda: function(*args, **options), is_fresh=False)

    def _vectorized(self, function: StandIn) -> StandIn:
        """The stand-in for `np.vectorize(function)`, which calls it on each entry in turn."""

        def over_entries(*args: Operand) -> Operand:
            arrays = np.broadcast_arrays(*map(as_unknowns, args))
            found = [self._call(function, row, {}) for row in zip(*(a.flat for a in arrays))]
            return array_of([as_unknowns(x)[()] for x in found], arrays[0].shape)

        return over_entries

    def _super(self, *args: object) -> _View:
        """`super` for a method whose `self` is a view. Without arguments it reads the caller's."""
        if not args:
            frame = sys._getframe(1)
            args = frame.f_locals["__class__"], frame.f_locals[frame.f_code.co_varnames[0]]
        return _View(super(_original(args[0]), _original(args[1])), self)
