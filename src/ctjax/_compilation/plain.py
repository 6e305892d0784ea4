"""Read a function for the plain driver, through JAX's public interface alone.

This is the reference for `splitting.py`, and offers the same three functions. The function is
traced at every call and its numbers stay in it, so each new number compiles every kernel again.

To *read* a function is to trace it and turn it into a `Program` and its couplings (`function.py`).
The *limits* are those that `singularities.py` takes where automatic differentiation gives 0 × ∞.
"""

import contextlib
import re
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from .._arrays import Array, Flag, Scalar
from .._reporting.errors import InputError
from .function import SEALED, Function, Program, Shapes, Unshared, digest
from .packing import pack, types_of, unpack
from .singularities import at_the_limit
from .tracers import concrete, is_concrete, is_staging
from .tracing import refuse_open_loops, trace_scalar


def _name_of(function: Callable[..., Scalar], couplings: Array, shapes: Shapes) -> str:
    """A digest of the program that gives a function's value and its first three derivatives."""

    def with_slope(inner: Callable[..., Scalar]) -> Callable[..., Scalar]:
        return lambda c, *x: sum(jax.jvp(lambda *moved: inner(c, *moved), x, x))

    everything = tuple(range(len(shapes) + 1))
    derivatives = jax.jit(jax.value_and_grad(with_slope(with_slope(function)), everything))
    with contextlib.suppress(Exception):
        text = derivatives.lower(np.zeros(couplings.shape), *map(np.zeros, shapes)).as_text()
        if "callback" not in text:
            return digest(text)
    return Unshared("plain")


def _is_smooth(function: Callable[[Array], PyTree], phi: Array) -> Flag:
    """Whether autodiff gives a finite second derivative."""
    curvatures = jax.tree.leaves(jax.hessian(function)(jax.lax.stop_gradient(phi)))
    return jnp.all(jnp.hstack([jnp.isfinite(x).ravel() for x in curvatures]))


def with_limits(function: Callable[[Array], PyTree], phi: Array, length: Scalar) -> PyTree:
    """`function(phi)`, or its limit where autodiff fails."""
    return at_the_limit(function, phi, length, ~_is_smooth(function, phi))


@jax.jit
def _probe_origin(V: Function, phi: Array, *rest: Array) -> tuple[Flag, Flag]:
    """Whether V is smooth at `phi`, and whether it is finite but not smooth nearby as well."""
    at = lambda x: V(x, *rest)
    both = jnp.stack([phi, phi + np.cbrt(np.arange(1, len(phi) + 1) * np.pi) * 1e-3])
    is_finite, is_smooth = jax.lax.map(lambda x: (jnp.isfinite(at(x)), _is_smooth(at, x)), both)
    return is_smooth[0], is_finite[1] & ~is_smooth[1]


def _needs_limits(V: Function, shapes: Shapes, what: str) -> bool:
    """Whether V is singular at the origin, where masses vanish, or cannot be asked now."""
    if is_staging() or not is_concrete(V):
        return True
    is_smooth, is_hopeless = _probe_origin(
        concrete(V), np.zeros(shapes[0]), *map(np.ones, shapes[1:])
    )
    if is_hopeless:
        raise InputError(
            f"{what} takes a root or a logarithm of something that is zero in a whole region, as "
            "`jnp.maximum(m2, 0)**1.5` does. The plain driver cannot differentiate that. Use "
            "another driver, or write `jnp.where(m2 > 0, jnp.where(m2 > 0, m2, 1)**1.5, 0)`."
        )
    return not is_smooth


def _join(closed_over: Sequence[Array], *numbers: Array) -> Float[Array, " couplings"]:
    return pack([*numbers, *closed_over])


_JOIN = Program(_join, "join")


def read(
    function: Callable[..., Scalar], shapes: Shapes, numbers: Sequence[Array], what: str
) -> tuple[Function, Program]:
    """Read `function(*variables, *numbers)`, with the same two results as `splitting.read`.

    Here the couplings are just the numbers and any traced values that the function closes over.
    """
    traced = trace_scalar(function, shapes, numbers, what)  # for its clear errors
    sealed = re.findall(rf"{SEALED}\w+", str(traced))
    variables = [np.zeros(shape) for shape in shapes]
    as_float = lambda *inputs: jnp.asarray(function(*inputs), float)
    converted, closed_over = jax.closure_convert(as_float, *variables, *numbers)
    types, couplings = types_of([*numbers, *closed_over]), _join(closed_over, *numbers)

    def as_written(couplings: Float[Array, " couplings"], *variables: Array) -> Scalar:
        return converted(*variables, *unpack(couplings, types))

    def with_its_limits(couplings: Float[Array, " couplings"], phi: Array, *rest: Array) -> Scalar:
        return with_limits(lambda x: as_written(couplings, x, *rest), phi, couplings[0])

    name = _name_of(as_written, couplings, shapes)
    program = Program(as_written, name, shapes if shapes[0] else None, sealed)
    if shapes[0] and isinstance(name, Unshared):
        refuse_open_loops(as_written, np.zeros(couplings.shape), shapes)
    if shapes[0] and _needs_limits(Function(program, couplings), shapes, what):
        program = Program(with_its_limits, digest((name, "with limits")), shapes, sealed)
    return Function(_JOIN, closed_over), program


def record(function: Callable[..., PyTree], *variables: Array) -> tuple[Function, PyTree]:
    """Return a function with any results as a `Function`, unchanged, and its results' shapes."""
    converted, closed_over = jax.closure_convert(lambda *x: function(*x), *variables)
    program = Program(lambda couplings, *x: converted(*x, *couplings), Unshared("plain"))
    return Function(program, tuple(closed_over)), jax.eval_shape(
        converted, *variables, *closed_over
    )
