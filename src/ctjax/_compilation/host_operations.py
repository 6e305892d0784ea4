"""JAX's simplest operations in NumPy, for stretches too short to repay compiling and loading."""

from operator import itemgetter, methodcaller
from typing import Any

import numpy as np

_ELEMENTWISE: dict[str, Any] = {
    "abs": np.abs, "add": np.add, "add_any": np.add, "and": np.bitwise_and, "eq": np.equal,
    "exp": np.exp, "ge": np.greater_equal, "gt": np.greater, "le": np.less_equal, "log": np.log,
    "lt": np.less, "max": np.maximum, "min": np.minimum, "mul": np.multiply, "ne": np.not_equal,
    "neg": np.negative, "not": np.invert, "or": np.bitwise_or, "sign": np.sign, "sqrt": np.sqrt,
    "stop_gradient": np.asarray, "sub": np.subtract, "div": np.divide,
}  # fmt: skip
_REDUCTIONS: dict[str, Any] = {
    "reduce_sum": np.add, "reduce_max": np.maximum, "reduce_min": np.minimum,
    "reduce_and": np.bitwise_and, "reduce_or": np.bitwise_or,
}  # fmt: skip


def _spread(aligned: Any, shape: Any, dtype: Any, x: Any) -> Any:
    return np.full(shape, np.reshape(x, aligned), dtype)


def _select(which: Any, no: Any, yes: Any) -> Any:
    return np.where(which, yes, no)


def _join(function: Any, axis: int, *arrays: Any) -> Any:
    return function(arrays, axis)


def _reduce(function: Any, axes: Any, x: Any) -> Any:
    return function.reduce(x, axes)


def in_numpy(equation: Any) -> list[tuple[Any, ...]] | None:
    """For each result of an operation, a function and its first arguments; None if unknown."""
    if equation.effects:
        return None
    name, p, out = equation.primitive.name, equation.params, equation.outvars[0].aval
    found: Any = None
    if name in _ELEMENTWISE and (name != "div" or out.dtype.kind == "f"):
        found = [(_ELEMENTWISE[name],)]
    elif name in _REDUCTIONS:
        found = [(_reduce, _REDUCTIONS[name], p["axes"])]
    elif name == "squeeze" or (name == "reshape" and p["dimensions"] is None):
        found = [(methodcaller("reshape", out.shape),)]
    elif name == "broadcast_in_dim" and equation.invars[0].aval.size == out.size:
        found = [(methodcaller("reshape", out.shape),)]
    elif name == "convert_element_type":
        found = [(methodcaller("astype", out.dtype),)]
    elif name == "transpose":
        found = [(methodcaller("transpose", p["permutation"]),)]
    elif name == "broadcast_in_dim":
        sizes = dict(zip(p["broadcast_dimensions"], equation.invars[0].aval.shape))
        found = [(_spread, [sizes.get(i, 1) for i in range(out.ndim)], out.shape, out.dtype)]
    elif name == "iota":
        found = [(np.asarray, np.indices(out.shape, out.dtype)[p["dimension"]])]
    elif name == "slice":
        strides = p["strides"] or [1] * out.ndim
        found = [(itemgetter(tuple(map(slice, p["start_indices"], p["limit_indices"], strides))),)]
    elif name == "split":
        ends, before = np.cumsum([0, *p["sizes"]]).tolist(), (slice(None),) * p["axis"]
        found = [(itemgetter((*before, slice(a, b))),) for a, b in zip(ends, ends[1:])]
    elif name == "concatenate":
        found = [(_join, np.concatenate, p["dimension"])]
    elif name == "stack":
        found = [(_join, np.stack, p["axis"])]
    elif name == "select_n" and len(equation.invars) == 3:
        found = [(_select,)]
    return found
