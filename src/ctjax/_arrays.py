"""The array type of code that runs both inside `jit` and driven from Python."""

from typing import TYPE_CHECKING, Any, TypeAlias

# There the same value is a NumPy array, a NumPy scalar or a JAX array, by who made it last.
if TYPE_CHECKING:
    Array: TypeAlias = Any
else:
    from jaxtyping import ArrayLike as Array

__all__ = ["Array"]
