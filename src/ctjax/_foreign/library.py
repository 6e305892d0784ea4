"""What stands in for the functions of NumPy, SciPy and `math` when they meet an unknown.

A function that only moves entries about needs nothing here: it works on arrays of objects.
"""

import cmath
import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._potential.thermal import thermal_on_host
from .arithmetic import record, where, whole
from .variables import (
    UFUNCS,
    Real,
    as_unknowns,
    demoted,
    gather,
    parts,
    promoted,
    recording_of,
    results,
)

_LARGEST_DETERMINANT = 4
_LARGEST_COUPLED_TABLE = 2000  # numbers. A larger spline is compiled in, as part of the formula.
_SAME_J = 1e-4  # CosmoTransitions' splines are good to 2e-6. Anything further off is another J.
_MATH_NAMES = {
    "pow": "power", "asin": "arcsin", "acos": "arccos", "atan": "arctan", "atan2": "arctan2",
    "asinh": "arcsinh", "atanh": "arctanh",
}  # fmt: skip


def _scalar_if_empty_shape(array: Any) -> Any:
    return array if array.ndim else array[()]


def _array(item: Any, dtype: Any = None, *, copy: Any = True, ndmin: int = 0, **_: Any) -> Any:
    array = as_unknowns(item)
    if dtype is not None and np.dtype(dtype).kind != "f":
        return as_unknowns(array.astype(dtype))
    array = array.reshape((1,) * (ndmin - array.ndim) + array.shape)
    return array.copy() if copy else array


def _filled(value: Any) -> Callable[..., Any]:
    def like(array: Any, dtype: Any = None, *_: Any, shape: Any = None, **__: Any) -> Any:
        return promoted(np.full(np.shape(array) if shape is None else shape, value))

    return like


def _eigenvalues(matrices: Any, UPLO: str = "L") -> Any:
    """Ascending. A Hermitian matrix has those of a real one of twice its size, each twice."""
    matrices = as_unknowns(matrices)
    if matrices.ndim > 2:
        return as_unknowns([_eigenvalues(matrix, UPLO) for matrix in matrices])
    if not recording_of(matrices):
        return promoted(np.linalg.eigvalsh(demoted(matrices), UPLO))  # type: ignore[call-overload]
    re, im = parts(matrices if UPLO == "L" else matrices.T)
    if not recording_of(im) and not np.any(demoted(im)):
        return whole("eigenvalues", re, (len(re),))
    im = as_unknowns(np.tril(im, -1))
    im = im - im.T
    twice = _eigenvalues(np.block([[re, -im], [im, re]]))
    return (twice[::2] + twice[1::2]) / 2


def _with_unknown_vectors(matrices: Any, *args: Any, **options: Any) -> Any:
    values = _eigenvalues(matrices, *args)
    return values if options.get("eigvals_only") else (values, None)


def _determinant(matrix: Any) -> Any:
    matrix = as_unknowns(matrix)
    if (n := matrix.shape[-1]) > _LARGEST_DETERMINANT:
        raise recording_of(matrix).refuse("takes a large determinant")  # type: ignore[union-attr]
    return sum(
        round(np.linalg.det(np.eye(n)[list(order)]))
        * math.prod(matrix[..., i, j] for i, j in enumerate(order))
        for order in itertools.permutations(range(n))
    )


def _norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    p = 2 if ord is None else ord
    return np.sum(np.abs(as_unknowns(x)) ** p, axis, keepdims=keepdims) ** (1 / p)


def _select(conditions: Any, choices: Any, default: Any = 0.0) -> Any:
    pairs = reversed(list(zip(conditions, choices)))
    return functools.reduce(lambda rest, pair: where(pair[0], pair[1], rest), pairs, default)


def _piecewise(x: Any, conditions: Any, functions: Any, *args: Any) -> Any:
    if not isinstance(conditions, list | tuple):
        conditions = [conditions]
    values = [f(x, *args) if callable(f) else f for f in functions]
    count = len(conditions)
    return _select(conditions[::-1], values[:count][::-1], *values[count:])


def _nan_to_num(x: Any, copy: bool = True, nan: float = 0.0, **_: Any) -> Any:
    return where(np.isnan(x), nan, x)


def _is_close(a: Any, b: Any, rtol: float = 1e-5, atol: float = 1e-8) -> Any:
    return np.abs(np.subtract(a, b)) <= atol + rtol * np.abs(b)


def _polynomial_pieces(polynomial: Any, x: Any, order: int = 0) -> Any:
    """A SciPy `PPoly`, continued past its ends."""
    polynomial = polynomial.derivative(order) if order else polynomial
    kept = np.diff(polynomial.x) > 0
    if polynomial.c.ndim != 2 or not np.any(kept) or polynomial.extrapolate == "periodic":
        raise recording_of(x).refuse("calls a spline that ctjax cannot follow")  # type: ignore[union-attr]
    table = np.vstack([polynomial.x[:-1], polynomial.c])[:, kept]
    recording, x = recording_of(x), as_unknowns(x)
    assert recording is not None
    if table.size > _LARGEST_COUPLED_TABLE:
        found = record("spline", x, detail=Pieces(table))
    else:
        places = gather(recording, list(x.flat)), recording.constant(table.ravel())
        found = results(recording, recording.add("spline", places, x.size, table.shape), x.shape)
    inside = (x >= polynomial.x[0]) & (x <= polynomial.x[-1])
    return as_unknowns(found if polynomial.extrapolate else where(inside, found, np.nan))


class Pieces:
    """The left ends of a spline's pieces over their coefficients, which compare by content."""

    def __init__(self, table: np.ndarray) -> None:
        self.table, self._content = table, (table.shape, table.tobytes())

    def __hash__(self) -> int:
        return hash(self._content)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Pieces) and self._content == other._content


def _fitted_spline(x: Any, tck: Any, der: int = 0, ext: Any = 0) -> Any:
    from scipy.interpolate import PPoly

    pieces = PPoly.from_spline(demoted(tck))
    low, high, x = pieces.x[0], pieces.x[-1], as_unknowns(x)
    found = _polynomial_pieces(pieces, np.clip(x, low, high) if ext == 3 else x, der)
    return (
        where((x >= low) & (x <= high), found, (0.0, np.nan)[ext - 1]) if ext in (1, 2) else found
    )


def _interpolated(x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None) -> Any:
    from scipy.interpolate import make_interp_spline

    (xp, fp), x = demoted((xp, fp)), as_unknowns(x)
    inside = _fitted_spline(x, make_interp_spline(xp, fp, 1).tck)
    ends = [fp[0] if left is None else left, fp[-1] if right is None else right]
    return _select([x < xp[0], x > xp[-1]], ends, inside)


def _spline_object(spline: Any, x: Any, nu: int = 0) -> Any:
    """None unless it is one of SciPy's interpolants in one variable."""
    from scipy import interpolate

    if isinstance(spline, interpolate.PPoly):
        return _polynomial_pieces(spline, x, nu)
    if isinstance(spline, interpolate.BSpline):
        return _polynomial_pieces(interpolate.PPoly.from_spline(spline, spline.extrapolate), x, nu)
    if isinstance(spline, interpolate.UnivariateSpline):
        knots, coefficients = spline.get_knots(), spline.get_coeffs()
        k = len(coefficients) - len(knots) + 1
        tck = np.pad(knots, k, "edge"), np.pad(coefficients, (0, k + 1)), k
        return _fitted_spline(x, tck, nu, spline.ext)
    if not isinstance(spline, interpolate.interp1d) or spline.y.ndim > 1:
        return None
    # Its degree is private, so it is found by trial.
    middles = (spline.x[1:] + spline.x[:-1]) / 2
    for degree in (1, 3, 2):
        trial = interpolate.make_interp_spline(spline.x, spline.y, degree)
        if np.allclose(trial(middles), spline(middles), rtol=1e-11, atol=0):
            found, x = _fitted_spline(x, trial.tck, nu), as_unknowns(x)
            if isinstance(spline.fill_value, str):
                return found
            ends = np.broadcast_to(np.nan if spline.bounds_error else spline.fill_value, 2)
            return _select([x < spline.x[0], x > spline.x[-1]], ends, found)
    return None


@functools.lru_cache(maxsize=64)
def _is_our_J(function: Callable[..., Any], is_boson: bool) -> bool:
    x = np.array([-8.0, -2.0, 0.3, 5.0, 40.0, 3000.0])
    return np.allclose(function(x), thermal_on_host(x, 0, is_boson), rtol=0, atol=_SAME_J)


def thermal_stand_in(function: Any) -> Callable[..., Any] | None:
    """Our J in place of CosmoTransitions' spline of it, or None for any other function."""
    name = getattr(function, "__name__", None)
    if name not in ("Jb_spline", "Jf_spline") or not function.__module__.endswith("finiteT"):
        return None
    if not _is_our_J(function, name == "Jb_spline"):
        return None

    def J(X: Any, n: int = 0) -> Any:
        if not (recording := recording_of(X)):
            return promoted(function(np.asarray(demoted(X)), n))
        found = as_unknowns(record("thermal", X, detail=(name == "Jb_spline", n)))
        for entry in (x for x in found.flat if isinstance(x, Real)):
            recording.originals[entry.place] = function
        return found

    return J


_STAND_INS: dict[Any, Callable[..., Any]] = {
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
    np.select: _select,
    np.piecewise: _piecewise,
    np.sort: UFUNCS["sort"],
    np.nan_to_num: _nan_to_num,
    np.isclose: _is_close,
    np.allclose: lambda *args, **options: np.all(_is_close(*args, **options)),
    np.interp: _interpolated,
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
    math.fsum: sum,
}
_OF_SCIPY: dict[str, Callable[..., Any]] = {
    "splev": _fitted_spline,
    "eigvalsh": _eigenvalues,
    "eigvals": _eigenvalues,
    "eigh": _with_unknown_vectors,
    "det": _determinant,
    "norm": _norm,
}


def call_library(function: Any, *args: Any, **options: Any) -> Any:
    """Call a function of NumPy, SciPy or Python with arguments that may hold unknowns."""
    if not recording_of((args, options)):
        function = {np.empty: np.zeros, np.empty_like: np.zeros_like}.get(function, function)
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
        if (found := _spline_object(function, *args, **options)) is not None:
            return found
    if not home.startswith("numpy"):
        return function(*args, **options)
    options.pop("dtype", None)
    if function not in _OF_SEQUENCES:
        args = tuple(as_unknowns(x) if recording_of(x) else x for x in args)
    elif isinstance(args[0], list | tuple):
        args = (_rows(args[0], function is np.block), *args[1:])
    return promoted(function(*args, **options))


def _rows(items: Any, nested: bool) -> list[Any]:
    return [_rows(x, True) if nested and isinstance(x, list) else as_unknowns(x) for x in items]


_OF_SEQUENCES = (np.concatenate, np.stack, np.hstack, np.vstack, np.column_stack, np.block)
# These give views or write in place, so their array must stay the one that it is.
_IN_PLACE = (
    np.asarray, np.asanyarray, np.rollaxis, np.moveaxis, np.swapaxes, np.transpose, np.reshape,
    np.ravel, np.fill_diagonal,
)  # fmt: skip
