"""NumPy's universal functions on unknowns. A complex number is two real ones."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from .variables import (
    UFUNCS,
    Complex,
    Unknown,
    array_of,
    as_unknowns,
    demoted,
    gather,
    parts,
    promoted,
    recording_of,
    results,
)

# An imaginary part below this only picks the side of a cut, as in `log(m2 + 1e-100j)`.
_INFINITESIMAL = 1e-30
_PLAIN = """
    sign sin cos tan sinh cosh tanh arcsin arccos arctan arcsinh arctan2 maximum minimum less
    less_equal equal isnan erf expm1
""".split()


def record(name: str, *operands: Any, detail: Any = None) -> Any:
    """Write down an operation on real arrays, entry by entry."""
    recording, arrays = recording_of(operands), list(map(as_unknowns, operands))
    assert recording is not None
    shape = np.broadcast_shapes(*(a.shape for a in arrays))
    if 0 in shape:
        return array_of([], shape)
    spread = (a if a.size == 1 else np.broadcast_to(a, shape) for a in arrays)
    places = tuple(gather(recording, list(a.flat)) for a in spread)
    return results(recording, recording.add(name, places, int(np.prod(shape)), detail), shape)


def _is_complex(*operands: Any) -> bool:
    return any(isinstance(x, Complex | complex) for a in operands for x in as_unknowns(a).flat)


def _is_zero(part: Any) -> bool:
    return not recording_of(part) and bool(np.all(np.abs(demoted(part)) < _INFINITESIMAL))


def _joined(re: Any, im: Any) -> Any:
    re, im = np.broadcast_arrays(as_unknowns(re), as_unknowns(im))
    entries = [
        Complex(recording, a, b) if (recording := recording_of((a, b))) else complex(a, b)
        for a, b in zip(re.flat, im.flat)
    ]
    return array_of(entries, re.shape) if re.shape else entries[0]


def _times(a: Any, b: Any) -> Any:
    """A product that keeps a real number on the real axis."""
    return 0.0 if _is_zero(a) or _is_zero(b) else a * b


def _multiply(a: Any, b: Any, c: Any, d: Any) -> Any:
    return _joined(_times(a, c) - _times(b, d), _times(a, d) + _times(b, c))


def _divide(a: Any, b: Any, c: Any, d: Any) -> Any:
    if _is_zero(d):
        return _joined(a / c, 0.0 if _is_zero(b) else b / c)
    return _multiply(a, b, c, -d) / (c * c + d * d)


def _modulus(a: Any, b: Any) -> Any:
    return np.abs(a) if _is_zero(b) else np.sqrt(a * a + b * b)


def _side(b: Any) -> Any:
    return np.where(demoted(b) < 0, -1.0, 1.0)


def _log(a: Any, b: Any) -> Any:
    if _is_zero(b):
        return _joined(np.log(np.abs(a) + np.abs(b)), np.pi * _side(b) * (a < 0))
    return _joined(np.log(a * a + b * b) / 2, np.arctan2(b, a))


def _power(x: Any, y: Any) -> Any:
    fixed = not recording_of(y) and np.size(y) == 1 and not _is_complex(y)
    p = float(np.ravel(demoted(y))[0]) if fixed else np.nan
    if not _is_complex(x, y):  # Only a multiple of one half is part of the formula.
        return record("power", x, detail=p) if (2 * p).is_integer() else record("pow", x, y)
    if p.is_integer():
        product = functools.reduce(np.multiply, [x] * int(abs(p)), 1.0)
        return product if p >= 0 else 1 / product
    a, b = parts(x)
    if not (p > 0 and _is_zero(b)):
        return np.exp(y * np.log(x + 0j))
    above, below = np.maximum(a, 0.0) ** p, np.maximum(-a, 0.0) ** p
    turn = np.round(np.exp(1j * np.pi * p), 15)
    return _joined(above + _times(turn.real, below), _side(b) * turn.imag * below)


def where(condition: Any, yes: Any, no: Any) -> Any:
    """`np.where`."""
    if not recording_of(condition):
        return promoted(np.where(demoted(condition), as_unknowns(yes), as_unknowns(no)))
    if not _is_complex(yes, no):
        return record("where", condition, yes, no)
    (a, b), (c, d) = parts(yes), parts(no)
    im = 0.0 if _is_zero(b) and _is_zero(d) else where(condition, b, d)
    return _joined(where(condition, a, c), im)


def _with_complex(name: str, rule: Callable[..., Any]) -> Callable[..., Any]:
    def function(*operands: Any) -> Any:
        if _is_complex(*operands):
            return rule(*(part for operand in operands for part in parts(operand)))
        return record(name, *operands)

    return function


def _sum_of_parts(sign: Callable[[Any, Any], Any]) -> Callable[..., Any]:
    def rule(a: Any, b: Any, c: Any, d: Any) -> Any:
        return _joined(a if _is_zero(c) and not np.ndim(c) else sign(a, c), sign(b, d))

    return rule


def along_axis(function: Callable[[Any], Any], array: Any, axis: int, keeps: bool) -> Any:
    """`function` of each row along an axis. It gives a row if it `keeps` the axis, or a scalar."""
    rows = np.moveaxis(as_unknowns(array), axis, -1)
    found = as_unknowns([function(rows[i]) for i in np.ndindex(rows.shape[:-1])])
    return (
        np.moveaxis(found.reshape(rows.shape), -1, axis)
        if keeps
        else found.reshape(rows.shape[:-1])
    )


def whole(name: str, array: Any, shape: tuple[int, ...], detail: Any = None) -> Any:
    """Write down an operation that takes all entries of an array at once."""
    recording = recording_of(array)
    assert recording is not None
    place = gather(recording, list(array.flat))
    return results(recording, recording.add(name, (place,), int(np.prod(shape)), detail), shape)


def _reduce(ufunc: Any, array: Any, axis: Any = 0, keepdims: bool = False, **options: Any) -> Any:
    array = as_unknowns(array)
    if options.get("where", True) is not True:
        raise recording_of(array).refuse("sums through a mask")  # type: ignore[union-attr]
    start = [options["initial"]] if isinstance(options.get("initial"), float | int) else []

    def of_row(row: Any) -> Any:
        if ufunc is not np.add or start or len(row) < 2 or not recording_of(row):
            return functools.reduce(ufunc, row, *start)
        if _is_complex(row):
            return _joined(*(part.sum() for part in parts(row)))
        return whole("sum", row, ())

    axes = np.arange(array.ndim) if axis is None or not array.ndim else np.atleast_1d(axis)
    axes = -np.sort(-(axes % max(array.ndim, 1)))
    for one in axes.tolist():
        array = along_axis(of_row, array, one, False)
    array = np.expand_dims(array, tuple(axes)) if keepdims else array
    return array if array.ndim else array[()]


def _sort(array: Any, axis: Any = -1, *_: Any, **__: Any) -> Any:
    if axis is None:
        array, axis = as_unknowns(array).ravel(), 0
    one = lambda row: whole("sort", row, row.shape) if recording_of(row) else sorted(row)
    return along_axis(one, array, axis, True)


def _truth(x: Any) -> Any:
    return np.less(0.0, np.abs(x))


def _matmul(a: Any, b: Any) -> Any:
    found = np.matmul(as_unknowns(a).view(np.ndarray), as_unknowns(b).view(np.ndarray))
    return found if isinstance(found, Unknown) else promoted(found)


UFUNCS.update({name: functools.partial(record, name) for name in _PLAIN})
UFUNCS.update(
    add=_with_complex("add", _sum_of_parts(np.add)),
    subtract=_with_complex("subtract", _sum_of_parts(np.subtract)),
    multiply=_with_complex("multiply", _multiply),
    divide=_with_complex("divide", _divide),
    negative=_with_complex("negative", lambda a, b: _joined(-a, -b)),
    absolute=_with_complex("absolute", _modulus),
    log=_with_complex("log", _log),
    exp=_with_complex("exp", lambda a, b: np.exp(a) * _joined(np.cos(b), np.sin(b))),
    conjugate=lambda x: _joined(parts(x)[0], -parts(x)[1]) if _is_complex(x) else x,
    power=_power,
    float_power=_power,
    sqrt=lambda x: _power(x, 0.5),
    square=lambda x: _power(x, 2),
    cbrt=lambda x: np.sign(x) * np.abs(x) ** (1 / 3),
    reciprocal=lambda x: 1 / x,
    positive=lambda x: 1.0 * x,
    fabs=np.abs,
    fmax=np.maximum,
    fmin=np.minimum,
    hypot=lambda a, b: np.sqrt(a * a + b * b),
    log10=lambda x: np.log(x) / np.log(10),
    log2=lambda x: np.log(x) / np.log(2),
    log1p=lambda x: np.log(1 + x),
    arctanh=lambda x: np.log((1 + x) / (1 - x)) / 2,
    expit=lambda x: (1 + np.tanh(x / 2)) / 2,
    xlogy=lambda x, y: where(x == 0, 0.0, x * np.log(y)),
    copysign=lambda a, b: where(b < 0, -np.abs(a), np.abs(a)),
    heaviside=lambda x, at_zero: where(x == 0, at_zero, x > 0),
    clip=lambda x, low, high: np.minimum(np.maximum(x, low), high),
    greater=lambda a, b: np.less(b, a),
    greater_equal=lambda a, b: np.less_equal(b, a),
    not_equal=lambda a, b: np.equal(np.equal(a, b), 0.0),
    isfinite=lambda x: np.equal(np.isnan(x), 0.0),
    isinf=lambda x: np.equal(np.abs(x), np.inf),
    logical_not=lambda x: np.equal(x, 0.0),
    logical_and=lambda a, b: _truth(np.multiply(a, b)),
    logical_or=lambda a, b: _truth(np.abs(a) + np.abs(b)),
    invert=np.logical_not,
    bitwise_and=np.logical_and,
    bitwise_or=np.logical_or,
    matmul=_matmul,
    where=where,
    reduce=_reduce,
    sort=_sort,
)
