"""Trace a user's function, and explain the ways in which that commonly fails."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend import core

from .._reporting.errors import InputError

_TRACING_ADVICE: dict[Any, str] = {
    jax.errors.TracerArrayConversionError: (
        "calls NumPy, which JAX cannot differentiate. Write `jnp.log(x)` for `np.log(x)`, and so "
        "on, after `import jax.numpy as jnp`."
    ),
    jax.errors.TracerBoolConversionError: (
        "uses a Python `if`, `max` or `min` on a field, the temperature or a coupling. Write "
        "`jnp.where(condition, a, b)`, `jnp.maximum` or `jnp.minimum` instead."
    ),
    jax.errors.ConcretizationTypeError: (
        "turns a field or a coupling into a Python number, as `float` and the `math` module do. "
        "Write `jnp.log(x)` for `math.log(x)`, and so on, after `import jax.numpy as jnp`."
    ),
    jax.errors.TracerIntegerConversionError: (
        "uses an argument as a count or an index. Close over it instead of passing it."
    ),
}
_FROM_NUMPY = "`ctjax.from_numpy(f)` takes any function in NumPy, SciPy or `math`."


def trace_scalar(function: Callable[..., Any], shapes: Any, numbers: list[Any], what: str) -> Any:
    """The jaxpr of a scalar function of variables with `shapes`, and of `numbers`."""
    variables = [jax.ShapeDtypeStruct(shape, np.float64) for shape in shapes]
    fields = f"{shapes[0][0]} field(s)" if shapes[0] else "its arguments"

    def scalar(*inputs: Any) -> Any:
        result = function(*inputs)
        if not isinstance(result, jax.Array | np.ndarray | np.number | float | int):
            raise InputError(f"{what} must return a scalar, not {type(result).__name__}.")
        if np.shape(result) != () or np.iscomplexobj(result):
            raise InputError(
                f"{what} must return a real scalar, but returned {jax.typeof(result).str_short()}. "
                "It takes one field point `phi` of shape (n,): write `phi[0]` for a single field."
            )
        return jax.numpy.asarray(result, np.float64)

    try:
        traced = jax.make_jaxpr(scalar)(*variables, *numbers)
    except InputError:
        raise
    except Exception as error:
        for cause in (error, error.__cause__):
            if type(cause) in _TRACING_ADVICE:
                advice = _TRACING_ADVICE[type(cause)]
                raise InputError(f"{what} {advice} Or keep it as it is: {_FROM_NUMPY}") from error
        raise InputError(
            f"{what} raised {type(error).__name__}: {error}. It was called with {fields}: check "
            "the length of the vacua, its arguments and the names of its parameters."
        ) from error
    _check_indices(traced.jaxpr, what)
    return traced


def _check_indices(jaxpr: Any, what: str) -> None:
    """Refuse `phi[2]` of two fields, which JAX would silently read as `phi[1]`."""
    phi = jaxpr.invars[0]
    literals = {}  # JAX first wraps a negative index around, by a `select_n`.
    for eqn in jaxpr.eqns:
        if eqn.primitive.name == "select_n" and isinstance(eqn.invars[1], core.Literal):
            literals[eqn.outvars[0]] = eqn.invars[1]
        if eqn.primitive.name == "dynamic_slice" and eqn.invars[0] is phi:
            index, n = eqn.invars[1], phi.aval.shape[0]
            index = index if isinstance(index, core.Literal) else literals.get(index)
            if index is not None and not -n <= int(index.val) < n:
                raise InputError(
                    f"{what} reads phi[{int(index.val)}], but the vacua have length {n}."
                )
