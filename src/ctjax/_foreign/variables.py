"""Numbers that write down what is done to them, and NumPy arrays that hold them.

To learn the formula of a NumPy function, ctjax calls it with *unknowns* in place of the fields and
the temperature. An unknown has no value. If x is one, then `2 * x` adds a multiplication to its
`Recording` (`recording.py`), and returns a new unknown for the product. An unknown knows its
*place*, the index in the recording of the operation that made it.

The arrays are NumPy's own, with the dtype `object`. So a slice shares its entries with the whole,
and every change of shape works just as in NumPy. Arithmetic goes through the table `UFUNCS`, which
`arithmetic.py` fills with *stand-ins*: versions of NumPy's functions that record.
"""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import DTypeLike

from .recording import COMPARISONS, Recording

# What the user's code hands to NumPy. NumPy's own annotations would admit no unknown in it.
if TYPE_CHECKING:
    Operand: TypeAlias = Any
else:
    Operand: TypeAlias = "Unknown | np.ndarray | complex | Sequence[Operand]"
StandIn: TypeAlias = Callable[..., Operand]  # a function that takes unknowns in place of numbers

UFUNCS: dict[str, StandIn] = {}


class Unknown(np.lib.mixins.NDArrayOperatorsMixin):
    """A scalar that is not known yet. It acts as NumPy's scalars do."""

    recording: Recording
    shape, ndim, size = (), 0, 1

    def __array_ufunc__(self, *args: Any, **options: Any) -> Operand:
        return _dispatch(*args, **options)

    def __getattr__(self, name: str) -> Operand:
        if name.startswith("_") or name in ("dtype", "recording"):
            raise AttributeError(name)
        return getattr(as_unknowns(self), name)

    def __getitem__(self, index: Operand) -> Operand:
        return as_unknowns(self)[index]

    def __bool__(self) -> bool:
        is_condition = isinstance(self, Real) and self.is_condition
        condition = self if is_condition else self != 0
        return self.recording.decide((condition.place, condition.index))

    def __float__(self) -> float:
        raise self.recording.refuse("hands a field or the temperature to code that needs a number")

    def __hash__(self) -> int:
        return int(self.__float__())

    __int__ = __index__ = __complex__ = __round__ = __float__  # type: ignore[assignment]


# A scalar is never changed in place.
for _name in ("add", "sub", "mul", "truediv", "pow", "and", "or"):
    setattr(Unknown, f"__i{_name}__", getattr(Unknown, f"__{_name}__"))
setattr(Unknown, "__iter__", None)  # noqa: B010


class Real(Unknown):
    """A real unknown: entry `index` of the result of the operation at `place`."""

    def __init__(self, recording: Recording, place: int, index: int) -> None:
        self.recording, self.place, self.index = recording, place, index

    @property
    def is_condition(self) -> bool:
        """Whether it is the result of a comparison, and so 0 or 1."""
        return self.recording.operations[self.place].name in COMPARISONS


class Complex(Unknown):
    """A complex unknown, held as real and imaginary parts. At least one of them is a `Real`."""

    def __init__(self, recording: Recording, re: Operand, im: Operand) -> None:
        self.recording, self.re, self.im = recording, re, im


class Unknowns(np.ndarray):
    """An array whose entries may be numbers or `Unknown`."""

    def __array_ufunc__(self, *args: Any, **options: Any) -> Operand:
        return _dispatch(*args, **options)

    def __getitem__(self, index: Operand) -> Operand:
        if recording := recording_of(index):
            raise recording.refuse("reads an array through a mask")
        found = super().__getitem__(index)
        return np.float64(found) if type(found) is float else found

    def __setitem__(self, index: Operand, value: Operand) -> None:
        if recording_of(index):
            mask = as_unknowns(index)
            mask = as_unknowns(mask.reshape(mask.shape + (1,) * (self.ndim - mask.ndim)))
            index, value = ..., UFUNCS["where"](mask, value, self)
        super().__setitem__(index, as_unknowns(value) if isinstance(value, list) else value)

    @property  # type: ignore[misc]
    def real(self) -> Operand:
        return parts(self)[0]

    @property  # type: ignore[misc]
    def imag(self) -> Operand:
        return parts(self)[1]

    def astype(self, dtype: DTypeLike, *_: object, **__: object) -> Operand:  # type: ignore[override]
        if not (recording := recording_of(self)):
            return promoted(demoted(self).astype(dtype))
        kind = np.dtype(dtype).kind
        if kind not in "fcO":
            raise recording.refuse("rounds a field or the temperature")
        return self + 0j if kind == "c" else self.real.copy() if kind == "f" else self.copy()

    def sort(self, axis: int = -1, *_: object, **__: object) -> None:  # type: ignore[override]
        self[...] = UFUNCS["sort"](self, axis)


def recording_of(item: object) -> Recording | None:
    """The recording of any unknown in a number, an array or a container."""
    if isinstance(item, Unknown):
        return item.recording
    if isinstance(item, np.ndarray) and item.dtype == object:
        return next((x.recording for x in item.flat if isinstance(x, Unknown)), None)
    if isinstance(item, list | tuple | dict):
        entries = item.values() if isinstance(item, dict) else item
        return next(filter(None, map(recording_of, entries)), None)
    return None


def recording_in(item: object) -> Recording:
    """The recording of something that is known to hold an unknown."""
    recording = recording_of(item)
    assert recording is not None
    return recording


def array_of(entries: Sequence[Operand], shape: tuple[int, ...]) -> Operand:
    """Make an `Unknowns` array of this shape from a flat list of entries."""
    return np.fromiter(entries, object, len(entries)).reshape(shape).view(Unknowns)


def as_unknowns(item: Operand) -> Operand:
    """`np.asarray`, for anything that may hold unknowns."""
    if isinstance(item, Unknown):
        return array_of([item], ())
    if isinstance(item, list | tuple) and len(item):
        rows = [as_unknowns(row) for row in item]
        if len({row.shape for row in rows}) > 1:
            raise ValueError("The rows of an array differ in shape.")
        return array_of([x for row in rows for x in row.flat], (len(rows), *rows[0].shape))
    return item if isinstance(item, Unknowns) else np.asarray(item, object).view(Unknowns)


def _mapped(change: StandIn, item: Operand) -> Operand:
    """Apply `change` to the entries of a container. Anything else is returned as it is."""
    if type(item) is dict:
        return {key: change(value) for key, value in item.items()}
    return type(item)(map(change, item)) if type(item) in (list, tuple) else item


def demoted(item: Operand) -> Operand:
    """Turn arrays that hold no unknown back into NumPy's plain ones."""
    if isinstance(item, Unknowns):
        return np.array(item.tolist()).reshape(item.shape)
    return _mapped(demoted, item)


def promoted(item: Operand) -> Operand:
    """Turn arrays of floats into arrays that can take in unknowns. Integers stay as they are."""
    if isinstance(item, np.ndarray) and item.dtype.kind in "fcO":
        return as_unknowns(item)
    return _mapped(promoted, item)


def parts(item: Operand) -> tuple[Operand, Operand]:
    """The real and the imaginary parts, as arrays."""
    array = as_unknowns(item)
    pairs = [
        (x.re, x.im) if isinstance(x, Complex) else (x, 0.0) if isinstance(x, Real) else
        (x.real, x.imag)
        for x in array.flat
    ]  # fmt: skip
    re, im = (array_of([pair[i] for pair in pairs], array.shape) for i in (0, 1))
    return re, im


def gather(recording: Recording, entries: Sequence[Operand]) -> int:
    """Record the vector that has these real entries, and return its place.

    Neighbouring entries of one earlier result become a slice of it, plain numbers become constants,
    and the pieces are joined.
    """
    runs: list[list[Operand]] = []
    for x in entries:
        if isinstance(x, Complex | complex):
            raise recording.refuse("uses a complex number where ctjax can follow only a real one")
        last = runs[-1][-1] if runs else None
        if isinstance(x, Real):
            joins = isinstance(last, Real) and (last.place, last.index + 1) == (x.place, x.index)
        else:
            joins = last is not None and not isinstance(last, Real)
        runs[-1].append(x) if joins else runs.append([x])

    def place_of(run: list[Operand]) -> int:
        if not isinstance(first := run[0], Real):
            return recording.constant(run)
        if len(run) == recording.operations[first.place].size:
            return first.place
        return recording.add("slice", (first.place,), len(run), first.index)

    places = tuple(map(place_of, runs))
    return places[0] if len(places) == 1 else recording.add("join", places, len(entries))


def results(recording: Recording, place: int, shape: tuple[int, ...]) -> Operand:
    """Return unknowns for the result of the operation at `place`: a scalar if `shape` is ()."""
    entries = [Real(recording, place, i) for i in range(recording.operations[place].size)]
    return array_of(entries, shape) if shape else entries[0]


def _dispatch(
    ufunc: np.ufunc, method: str, *inputs: Operand, out: Operand = None, **options: Any
) -> Operand:
    """Carry out a universal function: by NumPy if all is known, and otherwise by its stand-in."""
    recording, name = recording_of(inputs), ufunc.__name__
    if recording is None:
        found = promoted(getattr(ufunc, method)(*demoted(inputs), **options))
    elif method == "reduce":
        found = UFUNCS["reduce"](ufunc, *inputs, **options)
    elif method == "__call__" and name in UFUNCS and options.get("where", True) is True:
        found = UFUNCS[name](*inputs)
    else:
        raise recording.refuse(f"calls `{name}`, which ctjax cannot follow")
    if out is None or not isinstance(out[0], Unknowns):  # `+=` then rebinds its variable.
        return found
    out[0][...] = found
    return out[0]
