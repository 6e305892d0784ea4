"""The array types of code that runs both inside `jit` and driven from Python."""

from collections.abc import Callable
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

Values: TypeAlias = Float[Array, "..."]  # of a function that acts on each entry alone
FieldPoint: TypeAlias = Float[Array, " n"]
Potential: TypeAlias = Callable[[FieldPoint], Scalar]  # at fixed temperature and couplings

__all__ = ["Array", "FieldPoint", "Flag", "Integer", "Potential", "Scalar", "Values"]
