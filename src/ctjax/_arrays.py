"""The array types of code that runs both inside `jit` and driven from Python."""

from typing import TYPE_CHECKING, Any, TypeAlias

from jaxtyping import Bool, Float, Int

# There the same value is a NumPy array, a NumPy scalar or a JAX array, by who made it last.
if TYPE_CHECKING:
    Array: TypeAlias = Any
else:
    from jaxtyping import ArrayLike as Array

Scalar: TypeAlias = Float[Array, ""]
Flag: TypeAlias = Bool[Array, ""]
Integer: TypeAlias = Int[Array, ""]  # a count, or the code of a status

__all__ = ["Array", "Flag", "Integer", "Scalar"]
