"""JAX's simplest operations in NumPy, for stretches too short to repay compiling and loading.

This file assumes the names of those operations and of their parameters.

The stepped driver cuts a kernel into *stretches*, runs of operations between two calls of the
potential (`stepping.py`). For one operation of a jaxpr, which JAX calls an equation, this file
finds the NumPy function that does the same: `np.multiply` for `mul`, say. It returns None if it
knows none, and the stretch is then compiled.
"""

import functools
from collections.abc import Callable
from operator import itemgetter, methodcaller
from typing import TypeAlias

import numpy as np

from .._arrays import Array
from .internals import JaxprEqn

Operation: TypeAlias = Callable[..., Array]

_ON_NUMBERS: dict[str, np.ufunc] = {
    "abs": np.abs, "add": np.add, "add_any": np.add, "eq": np.equal, "ge": np.greater_equal,
    "gt": np.greater, "le": np.less_equal, "lt": np.less, "max": np.maximum, "min": np.minimum,
    "mul": np.multiply, "ne": np.not_equal, "neg": np.negative, "sign": np.sign,
    "square": np.square, "sub": np.subtract, "is_finite": np.isfinite,
    "reduce_sum": np.add, "reduce_max": np.maximum, "reduce_min": np.minimum,
}  # fmt: skip
_BY_KIND: dict[str, dict[str, np.ufunc]] = {
    "f": {
        "cbrt": np.cbrt, "cos": np.cos, "div": np.divide, "exp": np.exp, "expm1": np.expm1,
        "log": np.log, "log1p": np.log1p, "pow": np.power, "sin": np.sin, "sqrt": np.sqrt,
        "tanh": np.tanh,
    },
    "b": {
        "and": np.logical_and, "or": np.logical_or, "not": np.logical_not,
        "reduce_and": np.logical_and, "reduce_or": np.logical_or,
    },
}  # fmt: skip
_KINDS = "bif"  # Each holds the values of those before it.


def _spread(aligned: list[int], shape: tuple[int, ...], x: Array) -> Array:
    return np.broadcast_to(np.reshape(x, aligned), shape)


def _select(which: Array, no: Array, yes: Array) -> Array:
    return np.where(which, yes, no)


def _power(exponent: int, x: Array) -> Array:
    return x**exponent


def fits_float64(dtype: np.dtype) -> bool:
    """Whether arithmetic in float64 is that of `dtype`, short of overflow."""
    return dtype in (np.float64, np.int64, np.int32, np.bool_)


def rearrangement(equation: JaxprEqn) -> list[Operation] | None:
    """For an operation that only moves entries about, the function that gives each result."""
    name, p, out = equation.primitive.name, equation.params, equation.outvars[0].aval
    if name == "convert_element_type":
        old, new = equation.invars[0].aval.dtype, out.dtype
        widens = (
            fits_float64(old)
            and fits_float64(new)
            and _KINDS.find(old.kind) <= _KINDS.find(new.kind)
        )
        return [np.asarray] if widens else None
    if name in ("squeeze", "copy", "stop_gradient") or (name == "reshape" and not p["dimensions"]):
        return [methodcaller("reshape", out.shape)]
    if name == "transpose":
        return [methodcaller("transpose", p["permutation"])]
    if name == "rev":
        return [functools.partial(np.flip, axis=p["dimensions"])]
    if name == "broadcast_in_dim":
        sizes = dict(zip(p["broadcast_dimensions"], equation.invars[0].aval.shape))
        return [functools.partial(_spread, [sizes.get(i, 1) for i in range(out.ndim)], out.shape)]
    if name == "slice":
        strides = p["strides"] or [1] * out.ndim
        return [itemgetter(tuple(map(slice, p["start_indices"], p["limit_indices"], strides)))]
    if name == "split":
        ends, before = np.cumsum([0, *p["sizes"]]).tolist(), (slice(None),) * p["axis"]
        return [itemgetter((*before, slice(a, b))) for a, b in zip(ends, ends[1:])]
    if name == "concatenate":
        return [lambda *arrays: np.concatenate(arrays, p["dimension"])]
    if name == "stack":
        return [lambda *arrays: np.stack(arrays, p["axis"])]
    return None


def arithmetic(equation: JaxprEqn) -> Operation | None:
    """The function for an operation entry by entry, or for a reduction over one `axis`."""
    name, p, kind = equation.primitive.name, equation.params, equation.outvars[0].aval.dtype.kind
    if name == "select_n" and len(equation.invars) == 3:
        return _select
    if name == "integer_pow":
        return functools.partial(_power, p["y"])
    if name == "convert_element_type":
        casts: dict[str, Operation] = {"b": functools.partial(np.not_equal, 0), "i": np.trunc}
        return casts.get(kind)
    found = _ON_NUMBERS.get(name) or _BY_KIND.get(kind, {}).get(name)
    return found.reduce if found and name.startswith("reduce_") else found


def in_numpy(equation: JaxprEqn, args: list[Array]) -> list[np.ndarray] | None:
    """The results of an operation; None if it is not one of these."""
    if (moves := rearrangement(equation)) is not None:
        found = [move(*map(np.asarray, args)) for move in moves]
    elif (function := arithmetic(equation)) is not None:
        axes = equation.params.get("axes")
        found = [function(*args) if axes is None else function(*args, axis=axes)]
    else:
        return None
    return [np.asarray(x).astype(var.aval.dtype) for x, var in zip(found, equation.outvars)]
