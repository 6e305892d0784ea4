"""Pass many arrays to and from compiled code as one vector of floats.

Each array in a call of compiled code costs microseconds. So `pack` lays them end to end: a 2 × 2
matrix and an integer become five floats. Their `Types`, the shape and dtype of each, are all that
is needed to take the vector apart again.
"""

import itertools
import math
from collections.abc import Sequence
from typing import Any, TypeAlias

import jax
import numpy as np
from jaxtyping import Float

from .._arrays import Array
from .tracers import is_traced

Structure: TypeAlias = Any  # that of a pytree: a `PyTreeDef`, whose methods mypy cannot see
Types: TypeAlias = tuple[tuple[tuple[int, ...], np.dtype], ...]  # the shape and dtype of each array


def types_of(arrays: Sequence[Array]) -> Types:
    """The shapes and dtypes of arrays, or of their abstract values."""
    return tuple([(x.shape, x.dtype) for x in arrays])


def pack(arrays: Sequence[Array]) -> Float[Array, " size"]:
    """Arrays of any type, end to end."""
    parts = [p for x in arrays for p in ((x.real, x.imag) if x.dtype.kind == "c" else (x,))]
    if not is_traced(arrays):
        return np.concatenate([(), *parts], axis=None, dtype=float)
    flat = [jax.lax.reshape(jax.lax.convert_element_type(x, float), (x.size,)) for x in parts]
    return jax.lax.concatenate(flat, 0)


def size_of(types: Types) -> int:
    """The length of the vector that holds real arrays of these types."""
    return sum(math.prod(shape) for shape, _ in types)


def unpack(vector: Float[Array, " size"], types: Types, start: int = 0) -> list[Array]:
    """The inverse of `pack`, inside a compiled function."""
    arrays = []
    for shape, dtype in types:
        parts = []
        for _ in range(1 + (dtype.kind == "c")):
            start += (size := math.prod(shape))
            parts.append(jax.lax.slice(vector, (start - size,), (start,)).reshape(shape))
        arrays.append((jax.lax.complex(*parts) if len(parts) > 1 else parts[0]).astype(dtype))
    return arrays


def _places(types: Types) -> list[slice | int]:
    """Where each array lies in the vector."""
    ends = [0, *itertools.accumulate(math.prod(shape) for shape, _ in types)]
    return [slice(a, b) if shape else a for a, b, (shape, _) in zip(ends, ends[1:], types)]


class Packer:
    """`pack` on the host, for real types. It is four times quicker than `np.concatenate`."""

    def __init__(self, types: Types) -> None:
        self.size = size_of(types)
        self._parts = [(place, len(shape) > 1) for place, (shape, _) in zip(_places(types), types)]

    def __call__(self, arrays: Sequence[Array], vector: np.ndarray) -> np.ndarray:
        """Write the arrays into `vector`, and return it."""
        for (place, is_nested), array in zip(self._parts, arrays):
            vector[place] = np.asarray(array).ravel() if is_nested else array
        return vector


class Unpacker:
    """The inverse of `pack` on the host, for real types."""

    def __init__(self, types: Types) -> None:
        self._parts = [
            (place, shape if len(shape) > 1 else None, None if dtype == np.float64 else dtype.type)
            for place, (shape, dtype) in zip(_places(types), types)
        ]

    def __call__(self, vector: np.ndarray) -> list[Array]:
        arrays = []
        for place, shape, dtype in self._parts:
            array = vector[place] if shape is None else vector[place].reshape(shape)
            arrays.append(array if dtype is None else dtype(array))
        return arrays
