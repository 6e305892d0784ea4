"""What stands in for the functions of NumPy, SciPy and `math` when they meet an unknown.

A function that only moves entries about needs nothing here: it works on arrays of objects.

An *unknown* is the placeholder for a field or for T on which a user's function is recorded
(`variables.py`). `np.linalg.eigvalsh` or `math.log` would fail on one. So the copy of the user's
function sends each call of a library to `call_library`, which picks a *stand-in*: a replacement
with the same arguments that records what is done. Plain arithmetic is in `arithmetic.py`. J is the
thermal function J_b or J_f of the one-loop potential.
"""

import cmath
import functools
import itertools
import math
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from .._potential.thermal import thermal_on_host
from .arithmetic import record, record_whole, select, where
from .splines import fitted_spline, interpolated, spline_object
from .variables import (
    UFUNCS,
    Operand,
    StandIn,
    as_unknowns,
    demoted,
    parts,
    promoted,
    recording_in,
    recording_of,
)

_LARGEST_DETERMINANT = 4  # It is written as a sum over all permutations.
_HUGE = float(np.finfo(float).max)
_SAME_J = 1e-4  # CosmoTransitions' splines are good to 2e-6. Anything further off is another J.
_MATH_NAMES = {
    "pow": "power", "asin": "arcsin", "acos": "arccos", "atan": "arctan", "atan2": "arctan2",
    "asinh": "arcsinh", "acosh": "arccosh", "atanh": "arctanh",
}  # fmt: skip


def _scalar_if_empty_shape(array: Operand) -> Operand:
    return array if array.ndim else array[()]


def _array(
    item: Operand,
    dtype: DTypeLike | None = None,
    *,
    copy: bool | None = True,
    ndmin: int = 0,
    **_: object,
) -> Operand:
    """The stand-in for `np.array` and its kin."""
    array = as_unknowns(item)
    if dtype is not None and np.dtype(dtype).kind != "f":
        return as_unknowns(array.astype(dtype))
    array = array.reshape((1,) * (ndmin - array.ndim) + array.shape)
    return array.copy() if copy else array


def _filled(value: float) -> StandIn:
    """Make the stand-in for `np.zeros_like` or `np.ones_like`, which fills with `value`."""

    def like(
        array: Operand,
        dtype: DTypeLike | None = None,
        *_: object,
        shape: tuple[int, ...] | None = None,
        **__: object,
    ) -> Operand:
        return promoted(np.full(np.shape(array) if shape is None else shape, value))

    return like


def _eigenvalues(matrices: Operand, UPLO: str = "L") -> Operand:
    """The stand-in for `eigvalsh`, which gives the eigenvalues in ascending order.

    A Hermitian matrix A + iB has the eigenvalues of the real [[A, −B], [B, A]], which has each
    twice.
    """
    matrices = as_unknowns(matrices)
    if matrices.ndim > 2:
        return as_unknowns([_eigenvalues(matrix, UPLO) for matrix in matrices])
    if not recording_of(matrices):
        return promoted(np.linalg.eigvalsh(demoted(matrices), UPLO))  # type: ignore[call-overload]
    re, im = parts(matrices if UPLO == "L" else matrices.T)
    if not recording_of(im) and not np.any(demoted(im)):
        return record_whole("eigenvalues", re, (len(re),))
    im = as_unknowns(np.tril(im, -1))
    im = im - im.T
    twice = _eigenvalues(np.block([[re, -im], [im, re]]))
    return (twice[::2] + twice[1::2]) / 2


def _with_unknown_vectors(matrices: Operand, *args: str, **options: object) -> Operand:
    """The stand-in for `eigh` and `eig`, which gives None in place of the eigenvectors.

    Code that goes on to use them fails, and is then not traced.
    """
    values = _eigenvalues(matrices, *args)
    return values if options.get("eigvals_only") else (values, None)


def _determinant(matrix: Operand) -> Operand:
    matrix = as_unknowns(matrix)
    if (n := matrix.shape[-1]) > _LARGEST_DETERMINANT:
        raise recording_in(matrix).refuse("takes a large determinant")
    return sum(
        round(np.linalg.det(np.eye(n)[list(order)]))
        * math.prod(matrix[..., i, j] for i, j in enumerate(order))
        for order in itertools.permutations(range(n))
    )


def _norm(
    x: Operand, ord: float | None = None, axis: int | None = None, keepdims: bool = False
) -> Operand:
    x = as_unknowns(x)
    if ord is not None and (x.ndim if axis is None else np.size(axis)) > 1:
        raise recording_in(x).refuse("takes a norm of a matrix")
    if ord in (np.inf, -np.inf):
        return (np.max if ord > 0 else np.min)(np.abs(x), axis, keepdims=keepdims)
    p = 2 if ord is None else ord
    return np.sum(np.abs(x) ** p, axis, keepdims=keepdims) ** (1 / p)


def _piecewise(x: Operand, conditions: Operand, functions: Operand, *args: Any) -> Operand:
    if not isinstance(conditions, list | tuple):
        conditions = [conditions]
    values = [f(x, *args) if callable(f) else f for f in functions]
    count = len(conditions)
    return select(conditions[::-1], values[:count][::-1], *values[count:])


def _nan_to_num(
    x: Operand, copy: bool = True, nan: float = 0.0, posinf: float = _HUGE, neginf: float = -_HUGE
) -> Operand:
    found = select([np.isnan(x), x == np.inf, x == -np.inf], [nan, posinf, neginf], x)
    if not copy and isinstance(x, np.ndarray):
        x[...] = found
    return found


def _is_close(a: Operand, b: Operand, rtol: float = 1e-5, atol: float = 1e-8) -> Operand:
    return np.abs(np.subtract(a, b)) <= atol + rtol * np.abs(b)


@functools.lru_cache(maxsize=64)
def _is_our_J(function: StandIn, is_boson: bool) -> bool:
    """Whether a function agrees with ctjax's J_b or J_f at a few values of m²/T²."""
    x = np.array([-8.0, -2.0, 0.3, 5.0, 40.0, 3000.0])
    return np.allclose(function(x), thermal_on_host(x, 0, is_boson), rtol=0, atol=_SAME_J)


def thermal_stand_in(function: StandIn) -> StandIn | None:
    """Our J in place of CosmoTransitions' spline of it, or None for any other function."""
    name = getattr(function, "__name__", None)
    if name not in ("Jb_spline", "Jf_spline") or not function.__module__.endswith("finiteT"):
        return None
    if not _is_our_J(function, name == "Jb_spline"):
        return None

    def J(X: Operand, n: int = 0) -> Operand:
        if not (recording := recording_of(X)):
            return promoted(function(np.asarray(demoted(X)), n))
        if function not in recording.users_J:
            recording.users_J.append(function)
        detail = name == "Jb_spline", n, recording.users_J.index(function)
        return as_unknowns(record("thermal", X, detail=detail))

    return J


_STAND_INS: dict[object, StandIn] = {
    np.array: _array,
    np.copy: _array,
    np.asarray: functools.partial(_array, copy=False),
    np.asanyarray: functools.partial(_array, copy=False),
    np.ascontiguousarray: functools.partial(_array, ndmin=1),
    np.float64: lambda x: _scalar_if_empty_shape(parts(x)[0]),
    np.complex128: lambda x: x + 0j,
    np.zeros_like: _filled(0.0),
    np.empty_like: _filled(0.0),
    np.ones_like: _filled(1.0),
    np.full: lambda shape, value, *_, **__: np.zeros(shape) + value,
    np.full_like: lambda array, value, *_, **__: np.zeros(np.shape(array)) + value,
    np.isscalar: lambda x: not isinstance(x, np.ndarray | list | tuple),
    np.real: lambda x: _scalar_if_empty_shape(parts(x)[0]),
    np.imag: lambda x: _scalar_if_empty_shape(parts(x)[1]),
    np.where: where,
    math.fsum: sum,
    np.select: select,
    np.piecewise: _piecewise,
    np.sort: UFUNCS["sort"],
    np.nan_to_num: _nan_to_num,
    np.isclose: _is_close,
    np.allclose: lambda *args, **options: np.all(_is_close(*args, **options)),
    np.interp: interpolated,
    np.linalg.eigvalsh: _eigenvalues,
    np.linalg.eigvals: _eigenvalues,
    np.linalg.eigh: _with_unknown_vectors,
    np.linalg.eig: _with_unknown_vectors,
    np.linalg.det: _determinant,
    np.linalg.norm: _norm,
    np.emath.sqrt: lambda x: np.sqrt(x + 0j),
    np.emath.log: lambda x: np.log(x + 0j),
    np.emath.power: lambda x, p: (x + 0j) ** p,
    math.log: lambda x, base=None: np.log(x) if base is None else np.log(x) / np.log(base),
}
_OF_SCIPY: dict[str, StandIn] = {
    "splev": fitted_spline,
    "eigvalsh": _eigenvalues,
    "eigvals": _eigenvalues,
    "eigh": _with_unknown_vectors,
    "det": _determinant,
    "norm": _norm,
}


def call_library(function: StandIn, *args: Any, **options: Any) -> Operand:
    """Call a function of NumPy, SciPy or Python with arguments that may hold unknowns."""
    if not recording_of((args, options)):
        function = _WITHOUT_GARBAGE.get(function, function)
        if not (args and isinstance(args[0], np.ndarray) and function in _IN_PLACE):
            return promoted(function(*demoted(args), **demoted(options)))
    name, home = getattr(function, "__name__", ""), getattr(function, "__module__", None) or ""
    if function in _STAND_INS:
        return _STAND_INS[function](*args, **options)
    if home in (math.__name__, cmath.__name__) and (name := _MATH_NAMES.get(name, name)) in UFUNCS:
        return UFUNCS[name](*(x + 0j if home == cmath.__name__ else x for x in args))
    if home.startswith("scipy") and name in _OF_SCIPY:
        return _OF_SCIPY[name](*args, **options)
    if home.startswith("scipy.interpolate"):
        if (found := spline_object(function, *args, **options)) is not None:
            return found
    if not home.startswith("numpy"):
        return function(*args, **options)
    options.pop("dtype", None)
    if function not in _OF_SEQUENCES:
        args = tuple(as_unknowns(x) if recording_of(x) else x for x in args)
    elif isinstance(args[0], list | tuple):
        args = (_rows(args[0], function is np.block), *args[1:])
    return promoted(function(*args, **options))


def _rows(items: Operand, nested: bool) -> list[Operand]:
    """Turn each item of a list into an array, but keep inner lists if `nested`, for `np.block`."""
    return [_rows(x, True) if nested and isinstance(x, list) else as_unknowns(x) for x in items]


# What `np.empty` leaves in an array would change the numbers of a trace from one run to the next.
_WITHOUT_GARBAGE: dict[object, StandIn] = {np.empty: np.zeros, np.empty_like: np.zeros_like}
_OF_SEQUENCES = (np.concatenate, np.stack, np.hstack, np.vstack, np.column_stack, np.block)
# These give views or write in place, so their array must stay the one that it is.
_IN_PLACE = (
    np.asarray, np.asanyarray, np.rollaxis, np.moveaxis, np.swapaxes, np.transpose, np.reshape,
    np.ravel, np.fill_diagonal,
)  # fmt: skip
