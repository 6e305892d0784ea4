"""The stand-ins for NumPy's arithmetic, which record an operation instead of computing it.

When the user's code applies a universal function (ufunc), such as `np.log` or `*`, to an *unknown*,
a placeholder for a field or for T, `variables.py` looks its name up in `UFUNCS`. This file fills
that table. Each entry, a *stand-in*, writes the operation into the recording (`recording.py`) and
returns new unknowns for the result. A complex number is followed as two real ones, and a truth
value as 0 or 1.

Each stand-in keeps NumPy's precision over the whole range of floats. So a function is built from
others only where that loses nothing: `log1p` and `hypot`, for example, are operations of their own.
"""

import functools
import math
from collections.abc import Callable, Hashable

import numpy as np

from .variables import (
    UFUNCS,
    Complex,
    Operand,
    StandIn,
    Unknown,
    Unknowns,
    array_of,
    as_unknowns,
    demoted,
    gather,
    parts,
    promoted,
    recording_in,
    recording_of,
    results,
)

# Added to an unknown, an imaginary part below this only picks the side of a cut, as in
# `log(m2 + 1e-100j)`.
_INFINITESIMAL = 1e-30
_HIGHEST_FIXED_POWER = 64  # Repeated products lose a rounding for each unit of the exponent.
_REAL_ONLY = """
    sign sin cos tan sinh cosh tanh arcsin arccos arctan arcsinh arccosh arctanh arctan2 expm1 log1p
    cbrt hypot copysign logaddexp maximum minimum less less_equal equal isnan erf erfc expit
""".split()


def record(name: str, *operands: Operand, detail: Hashable = None) -> Operand:
    """Write down an operation on real arrays, entry by entry."""
    recording, arrays = recording_in(operands), list(map(as_unknowns, operands))
    shape = np.broadcast_shapes(*(a.shape for a in arrays))
    if 0 in shape:
        return array_of([], shape)
    spread = (a if a.size == 1 else np.broadcast_to(a, shape) for a in arrays)
    places = tuple(gather(recording, list(a.flat)) for a in spread)
    return results(recording, recording.add(name, places, math.prod(shape), detail), shape)


def record_whole(name: str, array: Unknowns, shape: tuple[int, ...]) -> Operand:
    """Write down an operation that takes all entries of an array at once."""
    recording = recording_in(array)
    place = gather(recording, list(array.flat))
    return results(recording, recording.add(name, (place,), math.prod(shape)), shape)


def _is_complex(*operands: Operand) -> bool:
    return any(isinstance(x, Complex | complex) for a in operands for x in as_unknowns(a).flat)


def _is_zero(part: Operand) -> bool:
    """Whether a real or imaginary part is known to be zero, whatever the fields are."""
    return not recording_of(part) and not np.any(demoted(part))


def _is_on_axis(re: Operand, im: Operand) -> bool:
    """Whether re + i im is real, or lies beside the real axis only to pick the side of a cut."""
    if recording_of(im):
        return False
    return bool(np.all(np.abs(demoted(im)) <= (_INFINITESIMAL if recording_of(re) else 0.0)))


def _complex(re: Operand, im: Operand) -> Operand:
    """Join real and imaginary parts, which may hold unknowns, into complex entries."""
    re, im = np.broadcast_arrays(as_unknowns(re), as_unknowns(im))
    entries = [
        Complex(recording, a, b) if (recording := recording_of((a, b))) else complex(a, b)
        for a, b in zip(re.flat, im.flat)
    ]
    return array_of(entries, re.shape) if re.shape else entries[0]


def _times(a: Operand, b: Operand) -> Operand:
    """A product in which a known zero stays known, so that a real number stays on the axis."""
    return 0.0 if _is_zero(a) or _is_zero(b) else a * b


# The next rules take a + ib, and then c + id.
def _multiply(a: Operand, b: Operand, c: Operand, d: Operand) -> Operand:
    b, d = (0.0 if _is_on_axis(re, im) else im for re, im in ((a, b), (c, d)))
    return _complex(_times(a, c) - _times(b, d), _times(a, d) + _times(b, c))


def _divide(a: Operand, b: Operand, c: Operand, d: Operand) -> Operand:
    if _is_on_axis(c, d):
        return _complex(a / c, 0.0 if _is_on_axis(a, b) else b / c)
    modulus = np.hypot(c, d)
    return _multiply(a, b, c / modulus, -d / modulus) / modulus


def _sum_of_parts(sign: np.ufunc, a: Operand, b: Operand, c: Operand, d: Operand) -> Operand:
    """(a + ib) ± (c + id), where `sign` is `np.add` or `np.subtract`."""
    return _complex(a if _is_zero(c) and not np.ndim(c) else sign(a, c), sign(b, d))


def _side_of_cut(b: Operand) -> np.ndarray:
    """−1 if the known imaginary part b lies below the real axis, and otherwise +1."""
    return np.where(demoted(b) < 0, -1.0, 1.0)


def _log(a: Operand, b: Operand) -> Operand:
    """ln(a + ib) = ln |a + ib| + i arg(a + ib)."""
    if _is_on_axis(a, b):
        return _complex(np.log(np.abs(a) + np.abs(b)), np.pi * _side_of_cut(b) * (a < 0))
    return _complex(np.log(np.hypot(a, b)), np.arctan2(b, a))


def _power(x: Operand, y: Operand) -> Operand:
    """x ** y. A small multiple of one half is part of the formula, and any other y is a number."""
    is_fixed = not recording_of(y) and np.size(y) == 1 and not _is_complex(y)
    p = float(np.ravel(demoted(y))[0]) if is_fixed else np.nan
    is_small = abs(p) <= _HIGHEST_FIXED_POWER
    if not _is_complex(x, y):
        is_simple = is_small and (2 * p).is_integer()
        return record("power", x, detail=p) if is_simple else record("pow", x, y)
    if is_small and p.is_integer():
        product = functools.reduce(np.multiply, [x] * int(abs(p)), 1.0)
        return product if p >= 0 else 1 / product
    a, b = parts(x)
    if not (p > 0 and _is_on_axis(a, b)):
        return np.exp(y * np.log(x + 0j))
    # On the negative axis, xᵖ = |x|ᵖ exp(±iπp).
    above, below = np.maximum(a, 0.0) ** p, np.maximum(-a, 0.0) ** p
    turn = np.round(np.exp(1j * np.pi * p), 15)
    return _complex(above + _times(turn.real, below), _side_of_cut(b) * turn.imag * below)


def where(condition: Operand, yes: Operand, no: Operand) -> Operand:
    """`np.where`."""
    if not recording_of(condition):
        return promoted(np.where(demoted(condition), as_unknowns(yes), as_unknowns(no)))
    if not _is_complex(yes, no):
        return record("where", condition, yes, no)
    (a, b), (c, d) = parts(yes), parts(no)
    im = 0.0 if _is_on_axis(a, b) and _is_on_axis(c, d) else where(condition, b, d)
    return _complex(where(condition, a, c), im)


def select(conditions: Operand, choices: Operand, default: Operand = 0.0) -> Operand:
    """`np.select`."""
    pairs = reversed(list(zip(conditions, choices)))
    return functools.reduce(lambda rest, pair: where(pair[0], pair[1], rest), pairs, default)


def _real_or_complex(name: str, complex_rule: StandIn) -> StandIn:
    """Make a stand-in that records `name` for real operands, and uses `complex_rule` otherwise."""

    def function(*operands: Operand) -> Operand:
        if _is_complex(*operands):
            return complex_rule(*(part for operand in operands for part in parts(operand)))
        return record(name, *operands)

    return function


def _along_axis(function: Callable[[Unknowns], Operand], array: Operand, axis: int) -> Unknowns:
    """`function` of each row along an axis. A row that it returns lies along the last axis."""
    rows = np.moveaxis(as_unknowns(array), axis, -1)
    found = as_unknowns([function(rows[i]) for i in np.ndindex(rows.shape[:-1])])
    return found.reshape(rows.shape[:-1] + found.shape[1:])


def _reduce(
    ufunc: np.ufunc,
    array: Operand,
    axis: int | tuple[int, ...] | None = 0,
    keepdims: bool = False,
    **options: object,
) -> Operand:
    """`ufunc.reduce`, which is behind `sum`, `prod`, `max`, `any` and their like."""
    array = as_unknowns(array)
    if options.get("where", True) is not True:
        raise recording_in(array).refuse("sums through a mask")
    start = [options["initial"]] if isinstance(options.get("initial"), float | int) else []

    def of_row(row: Unknowns) -> Operand:
        if ufunc is not np.add or start or len(row) < 2 or not recording_of(row):
            return functools.reduce(ufunc, row, *start)
        if _is_complex(row):
            return _complex(*(part.sum() for part in parts(row)))
        return record_whole("sum", row, ())

    given = range(array.ndim) if axis is None or not array.ndim else np.atleast_1d(axis)
    axes = sorted((int(one) % array.ndim for one in given), reverse=True)
    for one in axes:
        array = _along_axis(of_row, array, one)
    array = np.expand_dims(array, axes) if keepdims else array
    return array if array.ndim else array[()]


def _sort(array: Operand, axis: int | None = -1, *_: object, **__: object) -> Operand:
    if axis is None:
        array, axis = as_unknowns(array).ravel(), 0
    of_row = lambda row: record_whole("sort", row, row.shape) if recording_of(row) else sorted(row)
    return np.moveaxis(_along_axis(of_row, array, axis), -1, axis)


def _matmul(a: Operand, b: Operand) -> Operand:
    found = np.matmul(as_unknowns(a).view(np.ndarray), as_unknowns(b).view(np.ndarray))
    return found if isinstance(found, Unknown) else promoted(found)


def _ignoring_nan(ufunc: np.ufunc, a: Operand, b: Operand) -> Operand:
    return where(np.isnan(a), b, where(np.isnan(b), a, ufunc(a, b)))


def _is_false(x: Operand) -> Operand:
    """1 where x is zero and 0 elsewhere, as a number that can be added and multiplied."""
    return 1.0 * np.equal(x, 0.0)


UFUNCS.update({name: functools.partial(record, name) for name in _REAL_ONLY})
UFUNCS.update(
    add=_real_or_complex("add", functools.partial(_sum_of_parts, np.add)),
    subtract=_real_or_complex("subtract", functools.partial(_sum_of_parts, np.subtract)),
    multiply=_real_or_complex("multiply", _multiply),
    divide=_real_or_complex("divide", _divide),
    negative=_real_or_complex("negative", lambda a, b: _complex(-a, -b)),
    absolute=_real_or_complex(
        "absolute", lambda a, b: np.abs(a) if _is_on_axis(a, b) else np.hypot(a, b)
    ),
    log=_real_or_complex("log", _log),
    exp=_real_or_complex("exp", lambda a, b: np.exp(a) * _complex(np.cos(b), np.sin(b))),
    conjugate=lambda x: _complex(parts(x)[0], -parts(x)[1]) if _is_complex(x) else x,
    power=_power,
    float_power=_power,
    exp2=lambda x: _power(2.0, x),
    sqrt=lambda x: _power(x, 0.5),
    square=lambda x: _power(x, 2),
    reciprocal=lambda x: 1 / x,
    positive=lambda x: 1.0 * x,
    fabs=np.abs,
    fmax=functools.partial(_ignoring_nan, np.maximum),
    fmin=functools.partial(_ignoring_nan, np.minimum),
    log10=lambda x: np.log(x) / np.log(10),
    log2=lambda x: np.log(x) / np.log(2),
    xlogy=lambda x, y: where(np.equal(x, 0.0) & ~np.isnan(y), 0.0, x * np.log(y)),
    heaviside=lambda x, at_zero: where(np.equal(x, 0.0), at_zero, np.maximum(np.sign(x), 0.0)),
    clip=lambda x, low, high: np.minimum(np.maximum(x, low), high),
    greater=lambda a, b: np.less(b, a),
    greater_equal=lambda a, b: np.less_equal(b, a),
    not_equal=lambda a, b: np.equal(np.equal(a, b), 0.0),
    isfinite=lambda x: np.less(np.abs(x), np.inf),
    isinf=lambda x: np.equal(np.abs(x), np.inf),
    logical_not=lambda x: np.equal(x, 0.0),
    logical_and=lambda a, b: np.equal(_is_false(a) + _is_false(b), 0.0),
    logical_or=lambda a, b: np.equal(_is_false(a) * _is_false(b), 0.0),
    invert=np.logical_not,
    bitwise_and=np.logical_and,
    bitwise_or=np.logical_or,
    matmul=_matmul,
    where=where,
    reduce=_reduce,
    sort=_sort,
)
