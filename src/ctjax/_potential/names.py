"""Names for the types of what a user hands in."""

from collections.abc import Callable, Mapping
from typing import TypeAlias

from .._arrays import Array, Scalar

Params: TypeAlias = Mapping[str, Array]  # the couplings by name: numbers, or arrays of them
OfParams: TypeAlias = Array | Callable[[Params], Array]  # a value, or a function that gives it
Dof: TypeAlias = float | Callable[[Scalar], Scalar]  # degrees of freedom, or a function of T
Tree: TypeAlias = Callable[[Array, Params], Scalar]  # of φ
Potential: TypeAlias = Callable[[Array, Scalar, Params], Scalar]  # of φ and T
