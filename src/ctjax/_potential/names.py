"""Names for the types of what a user hands in."""

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

from .._arrays import Array, Scalar

Params: TypeAlias = Mapping[str, Array]  # the couplings by name: numbers, or arrays of them
# The same, as the user's own functions take them. They may declare any kind of dict.
OwnParams: TypeAlias = Any
OfParams: TypeAlias = Array | Callable[[OwnParams], Array]  # a value, or a function that gives it
Dof: TypeAlias = float | Callable[[Scalar], Scalar]  # degrees of freedom, or a function of T
Tree: TypeAlias = Callable[[Array, OwnParams], Scalar]  # of φ
Potential: TypeAlias = Callable[[Array, Scalar, OwnParams], Scalar]  # of φ and T
