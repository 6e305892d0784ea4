"""Trace a user's function, and explain the ways in which that commonly fails.

To *trace* is to run the function once on placeholders, so that JAX can record its operations as a
jaxpr (`internals.py`). That fails if it calls `np.log` or asks `if phi[0] > 0`, for example. JAX's
error is then replaced by an `InputError` that says what to write instead.
"""

from collections.abc import Callable, Sequence

import jax
import numpy as np

from .._arrays import Array, Scalar
from .._reporting.errors import InputError
from .drivers import broken_assumptions
from .function import Shapes
from .internals import ClosedJaxpr, Jaxpr, Literal

_TRACING_ADVICE: dict[type, str] = {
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


def trace_scalar(
    function: Callable[..., Scalar], shapes: Shapes, numbers: Sequence[Array], what: str
) -> ClosedJaxpr:
    """The jaxpr of a scalar function of variables with `shapes`, and of `numbers`."""
    variables = [jax.ShapeDtypeStruct(shape, np.float64) for shape in shapes]
    fields = f"{shapes[0][0]} field(s)" if shapes[0] else "its arguments"

    def scalar(*inputs: Array) -> Scalar:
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
    if not broken_assumptions:
        _check_indices(traced.jaxpr, what)
    return traced


def refuse_open_loops(potential: Callable[..., Scalar], couplings: Array, shapes: Shapes) -> None:
    """Refuse a `while_loop` through which the potential would have to be differentiated."""
    in_variables = jax.grad(potential, tuple(range(1, len(shapes) + 1)))
    try:
        jax.eval_shape(in_variables, couplings, *map(np.zeros, shapes))
    except Exception as error:
        raise InputError(
            "The potential has a `jax.lax.while_loop` on the field or the temperature, or a "
            "`fori_loop` whose count is not a plain integer. JAX cannot take the gradient of that. "
            "Give `fori_loop` a fixed count, or solve the equation with `jax.lax.custom_root`, "
            "inside which a `while_loop` is allowed."
        ) from error


def _check_indices(jaxpr: Jaxpr, what: str) -> None:
    """Refuse `phi[2]` of two fields, which JAX would silently read as `phi[1]`."""
    phi = jaxpr.invars[0]
    literals = {}  # JAX first wraps a negative index around, by a `select_n`.
    for eqn in jaxpr.eqns:
        if eqn.primitive.name == "select_n" and isinstance(eqn.invars[1], Literal):
            literals[eqn.outvars[0]] = eqn.invars[1]
        if eqn.primitive.name == "dynamic_slice" and eqn.invars[0] is phi:
            index, n = eqn.invars[1], phi.aval.shape[0]
            known = index if isinstance(index, Literal) else literals.get(index)
            if known is not None and not -n <= int(known.val) < n:
                raise InputError(
                    f"{what} reads phi[{int(known.val)}], but the vacua have length {n}."
                )
