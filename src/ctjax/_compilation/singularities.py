"""Limits of a potential where autodiff gives 0 × ∞: (m²)^(3/2), a norm, or m⁴ ln m² at m² = 0.

Where the argument of a root, a logarithm or a division is exactly zero, V is replaced by its mean
at two points on either side, and so are its derivatives. An argument that is zero there too, such
as max(m², 0) or the mass of a photon, is a constant. This file assumes the names of JAX's
operations.

For example, (φ²)^(3/2) has the second derivative 0 at φ = 0, but the chain rule that automatic
differentiation (autodiff) applies gives NaN there. A *singular argument* is the value under such a
root, here φ². A *stand-in* is a safe version of an operation, which `tape.py` puts in its place.
`internals.py` describes jaxprs and their equations.
"""

import functools
from collections.abc import Callable, Hashable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from .._arrays import Array, Flag, Scalar
from . import lapack
from .internals import ClosedJaxpr, JaxprEqn, Primitive
from .packing import Types, types_of

# The distance to the two points, over the field's scale. A cubic term errs by this much, and the
# split eigenvalues of a mass matrix lose its inverse in digits.
_ASIDE = 3e-9
_ZERO = 1e-100  # The inverse cube of a smaller argument, as in a Hessian, would overflow.
_CANCELLED = 16 * np.finfo(float).eps
# The operations that keep a zero a zero on its way from a sum to a root.
KEEPING_ZEROS = {
    "mul", "div", "neg", "broadcast_in_dim", "concatenate", "stack", "slice", "squeeze", "reshape",
    "select_n", "convert_element_type",
}  # fmt: skip
_ROOTS = ("sqrt", "cbrt", "pow", "log")


def singular_argument(equation: JaxprEqn) -> int | None:
    """Which input of an operation is singular at zero, if any."""
    name = equation.primitive.name
    if name == "pow" and (power := float(getattr(equation.invars[1], "val", 0.5))).is_integer():
        return 0 if power < 0 else None
    if name in (*_ROOTS, "rsqrt") or (name == "integer_pow" and equation.params["y"] < 0):
        return 0
    return 1 if name in ("div", "atan2") else None


@functools.cache
def _constant_at_zero(
    primitive: Primitive, params: tuple[tuple[str, Hashable], ...], types: Types
) -> ClosedJaxpr:
    """A root or a logarithm that is finite where its argument is zero, and has no slope there."""

    def operation(x: Array, *rest: Array) -> Array:
        zero = x == 0
        value = primitive.bind(jnp.where(zero, jnp.ones_like(x), x), *rest, **dict(params))
        if primitive.name == "pow":
            return jnp.where(zero, jax.lax.stop_gradient(jnp.zeros_like(value) ** rest[0]), value)
        return jnp.where(zero, np.log(np.finfo(float).tiny) * (primitive.name == "log"), value)

    return jax.make_jaxpr(operation)(*(jax.ShapeDtypeStruct(*entry) for entry in types))


@functools.cache
def _unbatched_eigh(lower: bool, shape: tuple[int, ...], dtype: np.dtype) -> ClosedJaxpr:
    """The stand-in for `eigh`, which gives LAPACK one matrix at a time (see `lapack.py`)."""

    def operation(matrix: Array) -> tuple[Array, ...]:
        half = jnp.tril(matrix if lower else matrix.conj().mT)
        return lapack.eigh(half + jnp.tril(half, -1).conj().mT)[::-1]

    return jax.make_jaxpr(operation)(jax.ShapeDtypeStruct(shape, dtype))


@functools.cache
def _cancelling(primitive: Primitive, types: Types) -> JaxprEqn:
    """The operation a ± b, made to give exactly zero if the result is only rounding error."""

    @jax.jit
    def cancelling(a: Array, b: Array) -> Array:
        value = primitive.bind(a, b)
        is_rounding = jnp.abs(value) < _CANCELLED * jnp.abs(a)
        return value - jax.lax.stop_gradient(jnp.where(is_rounding, value, 0))

    return jax.make_jaxpr(cancelling)(*(jax.ShapeDtypeStruct(*entry) for entry in types)).eqns[0]


def exactly_cancelling(equation: JaxprEqn) -> JaxprEqn:
    """A sum or difference that is zero where it cancels to rounding, and so never just below.

    The photon's mass, as the smaller eigenvalue of a 2 × 2 matrix, is one.
    """
    return _cancelling(equation.primitive, types_of([atom.aval for atom in equation.invars]))


def stand_in(equation: JaxprEqn) -> ClosedJaxpr | None:
    """A safe jaxpr to use for an operation on the field, or None if it needs none."""
    name, types = equation.primitive.name, types_of([atom.aval for atom in equation.invars])
    if name == "eigh":
        return _unbatched_eigh(equation.params["lower"], *types[0])
    if name not in _ROOTS or singular_argument(equation) is None:
        return None
    return _constant_at_zero(equation.primitive, tuple(equation.params.items()), types)


def least(arguments: Sequence[Array]) -> Scalar:
    """The smallest modulus among singular arguments, NaN apart; infinite if there are none."""
    sizes = [jnp.abs(jax.lax.stop_gradient(x)).astype(float).ravel() for x in arguments]
    flat = jnp.hstack([*sizes, np.inf])
    return jnp.min(jnp.where(jnp.isnan(flat), np.inf, flat))


def any_vanishes(arguments: Sequence[Array]) -> Flag:
    """Whether any of the singular arguments is zero."""
    return jnp.any(jnp.hstack([jnp.ravel(jnp.abs(x) < _ZERO) for x in arguments]))


def at_the_limit(
    function: Callable[[Array], PyTree], phi: Float[Array, " n"], length: Scalar, is_singular: Flag
) -> PyTree:
    """`function(phi)`, or its mean at two points beside `phi` if that `is_singular`."""
    # Irrational ratios keep the two points off every symmetry plane.
    aside = _ASIDE * length * np.cbrt(np.arange(1, len(phi) + 1) * np.pi / len(phi) / 3)
    aside = jnp.where(is_singular, jax.lax.stop_gradient(aside), 0.0)
    both = jax.vmap(function)(phi + np.array([[1.0], [-1.0]]) * aside)
    return jax.tree.map(lambda pair: (pair[0] + pair[1]) / 2, both)
