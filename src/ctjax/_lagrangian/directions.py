"""The directions of a background: a straight line, or a plane, through the real scalars.

The user says which scalars get a vev by a function such as `lambda phi: {"H": [0, phi[0] /
2**0.5]}`. This file turns it into a `Line`, a matrix for which the vector of all real scalars is x
= line[0] + φ · line[1:]. It checks that the function is linear, and that the rows line[1:] are
orthonormal, so that φ has a canonical kinetic term.
"""

from collections.abc import Callable, Mapping
from typing import TypeAlias

import numpy as np
from jaxtyping import Float

from .._arrays import Array
from .._compilation.tracers import now
from .._reporting.errors import InputError
from .expansion import COUPLINGS
from .fields import Content
from .polynomial import Polynomial

Directions: TypeAlias = Callable[[Array], Mapping[str, Array]]  # from φ to the scalars, by name
Line: TypeAlias = Float[np.ndarray, "n+1 scalars"]  # The real scalars are line[0] + φ · line[1:].

BACKGROUND = COUPLINGS // 2  # the number of phi[0] as a variable
ORTHONORMAL = 1e-9  # Directions must be so to this share, which lets 1/√2 be typed to ten digits.
_MOST_DIRECTIONS = 32


def scalars_along(line: Line) -> dict[int, Polynomial]:
    """Each real scalar as a polynomial in the background."""
    powers = [(), *((BACKGROUND + i,) for i in range(len(line) - 1))]
    return {i: Polynomial(zip(powers, column)) for i, column in enumerate(line.T)}


def _count_fields(at: Callable[[np.ndarray], np.ndarray]) -> int:
    """The fewest entries of φ that the directions accept."""
    cause: Exception | None = None
    for count in range(1, _MOST_DIRECTIONS + 1):
        try:
            at(np.zeros(count))
            return count
        except (IndexError, ValueError, TypeError) as error:
            cause = cause if isinstance(cause, InputError) else error
    if isinstance(cause, InputError):
        raise cause
    raise InputError(f"The directions raised {type(cause).__name__}: {cause}")


def read_line(content: Content, directions: Directions, n: int | None = None) -> Line:
    """The real scalars at φ = 0, and then their change with each of the n entries of φ."""

    def at(phi: np.ndarray) -> np.ndarray:
        with now():
            values = directions(phi) if callable(directions) else None
            if isinstance(values, Mapping):
                return content.real_components(values)
        raise InputError("`along` takes a function from `phi` to a dict of scalars' values.")

    n = n or _count_fields(at)
    origin, trial = at(np.zeros(n)), np.cos(np.arange(n) + 1.0)
    size = 2.0 ** np.ceil(np.log2(np.max(np.abs(origin), initial=1.0)))  # It divides exactly.
    axes = np.array([at(size * step) - origin for step in np.eye(n)]) / size
    is_straight = np.all(abs((at(size * trial) - origin) / size - trial @ axes) <= ORTHONORMAL)
    if not is_straight or not np.all(abs(axes @ axes.T - np.eye(n)) <= ORTHONORMAL):
        metric = np.round(axes @ axes.T, 6).tolist() if is_straight else "not constant"
        raise InputError(
            f"The directions are not canonically normalised: their kinetic matrix is {metric}, and "
            "must be the identity. A complex scalar is (phi[0] + 1j * phi[1]) / 2**0.5."
        )
    axes[np.abs(axes) < 1e-14] = 0.0
    return np.vstack([origin, axes])
