"""Refuse directions that the fields would leave.

The force F = −∇V of a gauge-invariant potential is orthogonal to the gauge orbit, F · T_A x = 0.
If F lies in the span of the directions and of the orbit's tangents T_A x, it therefore vanishes as
soon as its part along the directions does: the directions fix a gauge, and nothing is lost. Any
other force on an omitted field is a tadpole.

Here x is the vector of all real scalars, T_A are the gauge generators, and the *orbit* of x is the
set of its gauge images. The *line* is the set of x that the directions span (`directions.py`). For
example, a term s |H|² pushes a singlet s away from zero as soon as H has a vev, so directions that
hold H but omit s are refused.
"""

from collections.abc import Iterator, Mapping

import numpy as np
from jaxtyping import Float

from .._reporting.errors import InputError
from .directions import BACKGROUND, ORTHONORMAL, Line, scalars_along
from .expansion import COUPLINGS
from .fields import Content
from .polynomial import Monomial, Polynomial, total

_TRIAL_POINTS = 3


def _trial_points(line: Line) -> Float[np.ndarray, "points n"]:
    """Values of the background on no plane of symmetry."""
    size = np.max(np.abs(line[0])) or 1.0
    return size * np.random.default_rng(0).uniform(0.5, 1.5, (_TRIAL_POINTS, len(line) - 1))


def _unreached(content: Content, line: Line, phi: np.ndarray) -> Float[np.ndarray, "x x"]:
    """The projector on what neither the directions nor a gauge transformation reach from `phi`."""
    x = line[0] + phi @ line[1:]
    reached = np.vstack([line[1:], content.scalar_turns @ x / np.linalg.norm(x)])
    return np.eye(len(x)) - np.linalg.pinv(reached, ORTHONORMAL) @ reached


def meets_every_orbit(content: Content, line: Line) -> bool:
    """Whether every configuration is certainly a gauge image of one along the directions.

    That is a theorem if the directions are the whole normal space of an orbit: any other orbit
    has a point nearest to this one, and the step to it is normal.
    """
    phi = _trial_points(line)[0]
    x = line[0] + phi @ line[1:]
    is_normal = np.all(np.abs(content.scalar_turns @ x @ line[1:].T) < ORTHONORMAL * np.max(abs(x)))
    return bool(is_normal and np.trace(_unreached(content, line, phi)) < 0.5)


def _parts_of(
    forces: list[Polynomial], phi: np.ndarray, by_degree: bool
) -> Iterator[Float[np.ndarray, " scalars"]]:
    """Yield the force at `phi` in parts, one for each product of couplings.

    So no term can hide another. If `by_degree`, each degree in the fields is a part of its own too.
    """
    parts: dict[tuple[Monomial, int], np.ndarray] = {}
    for i, force in enumerate(forces):
        for monomial, value in force.terms.items():
            fields = [v - BACKGROUND for v in monomial if v < COUPLINGS]
            key = (monomial[len(fields) :], len(fields) * by_degree)
            parts.setdefault(key, np.zeros(len(forces)))[i] += value.real * np.prod(phi[fields])
    yield from parts.values()


def check_tadpoles(content: Content, terms: Mapping[str, Polynomial], line: Line) -> None:
    """Raise if any of the named `terms` pushes the fields off the line, at any couplings."""
    x, axes = scalars_along(line), line[1:]
    across = np.eye(len(x)) - axes.T @ axes
    across[np.abs(across) < 1e-12] = 0.0
    for what, polynomial in terms.items():
        slopes = {i: slope.substituted(x) for i, slope in polynomial.gradient().items() if i in x}
        omitted = [total(slope * row[i] for i, slope in slopes.items()) for row in across]
        for phi in _trial_points(line) if any(omitted) else ():
            unreached = _unreached(content, line, phi)
            for force in _parts_of(omitted, phi, by_degree=not np.any(line[0])):
                tadpole = np.abs(unreached @ force)
                if np.max(tadpole) > ORTHONORMAL * np.max(np.abs(force)):
                    label = content.scalar_labels[np.argmax(tadpole)]
                    raise InputError(
                        f"{what} would leave these directions: the omitted field {label} has a "
                        "tadpole along them. Give it a direction of its own."
                    )
