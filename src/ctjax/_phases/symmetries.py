"""The discrete symmetries of a potential: sign flips, which are found, and declared ones.

Knowing them lets the search for phases treat the equally deep images of a minimum as one phase. A
symmetry is an orthogonal matrix R that acts about a centre c, as φ → c + R (φ − c). A candidate is
accepted if ∇V at the image equals R ∇V at the point, for three trial points and temperatures. All
products of the accepted matrices form the `Group`.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float

from .._compilation.function import Function
from .._numerics.linalg import FLAT
from .._reporting.errors import InputError
from .frame import Frame
from .landscape import Point
from .minima import expand_all

_MOST_ELEMENTS = 1024
# Forces at mirror points agree to this share of their terms: rounding, with a margin for that of
# the axes. A symmetry that is missed only costs time. A declared one may be typed to 8 digits.
_FOUND, _DECLARED = 30 * FLAT, 1e-7
Matrices = Float[np.ndarray, "elements n n"]


@dataclasses.dataclass(frozen=True)
class Group:
    """Orthogonal maps about a centre, the identity first."""

    centre: Point
    matrices: Matrices

    @functools.cached_property
    def _side_by_side(self) -> tuple[np.ndarray, np.ndarray]:
        """A matrix and a vector such that `points @ matrix + vector` lists the images under all
        maps.
        """
        turns = self.matrices.reshape(-1, len(self.centre)).T.copy()
        return turns, (self.centre - self.matrices @ self.centre).ravel()

    def _by_element(self, rows: np.ndarray) -> Float[np.ndarray, "... elements n"]:
        return rows.reshape(*rows.shape[:-1], *self.matrices.shape[:2])

    def orbit(self, points: Float[np.ndarray, "*k n"]) -> Float[np.ndarray, "elements *k n"]:
        """Every image of a point, or of a list of them."""
        turns, shifts = self._side_by_side
        return self._by_element(points.dot(turns) + shifts).swapaxes(0, -2)

    def to_canonical(self, points: Float[np.ndarray, "k n"]) -> np.ndarray:
        """For each point, the element that makes its earliest fields positive."""
        offsets = points - self.centre
        sizes = abs(offsets).max(axis=1, keepdims=True) + 1e-290
        keys = self._by_element(np.rint((offsets * (-1e7 / sizes)).dot(self._side_by_side[0])))
        return np.lexsort(keys.transpose(2, 0, 1)[::-1])[:, 0]

    def canonical(self, points: Float[np.ndarray, "k n"]) -> Float[np.ndarray, "k n"]:
        """The image of each point that is reported."""
        matrices = self.matrices[self.to_canonical(points)]
        return self.centre + (matrices @ (points - self.centre)[..., None])[..., 0] + 0.0

    @functools.cached_property
    def is_reflection(self) -> Bool[np.ndarray, " elements"]:
        """Which elements reverse one direction and keep the others."""
        M = self.matrices
        symmetric = np.all(np.abs(M - M.mT) < 1e-6, axis=(1, 2))
        return symmetric & (np.abs(np.trace(M, axis1=1, axis2=2) + 2 - len(self.centre)) < 1e-6)


@functools.cache
def sign_flips(n: int, all_up_to: int) -> Float[np.ndarray, "flips n"]:
    """Every sign flip of a few fields; of more, those of one, two, or nearly all fields."""
    counts = range(1, n + 1) if n <= all_up_to else (1, 2, n - 1, n)
    subsets = (s for k in counts for s in itertools.combinations(range(n), k))
    return np.array([[-1.0 if i in subset else 1.0 for i in range(n)] for subset in subsets])


@functools.lru_cache(maxsize=8)
def _closure(generators: bytes, n: int) -> Matrices:
    """All products of some matrices. The points of a scan mostly have the same."""

    def key(matrix: np.ndarray) -> bytes:
        return (np.round(matrix, 6) + 0.0).tobytes()

    group = {key(np.eye(n)): np.eye(n)}
    used: list[np.ndarray] = []
    for generator in np.frombuffer(generators).reshape(-1, n, n):
        if key(generator) in group:
            continue
        used.append(generator)
        fresh = list(group.values())
        while fresh and len(group) < _MOST_ELEMENTS:
            products = {key(g @ m): g @ m for g in used for m in fresh}
            fresh = [m for k, m in products.items() if k not in group]
            group.update(products)
    return np.array(list(group.values()))


@functools.cache
def _trial_offsets(n: int) -> Float[np.ndarray, "3 n"]:
    return np.random.default_rng(0).uniform(0.2, 1.1, (3, n)) * [[1.0], [-0.5], [0.1]]


def _mismatch(V: Function, frame: Frame, candidates: Group) -> Float[np.ndarray, " elements"]:
    """For each candidate R, the largest relative difference between ∇V(Rφ) and R ∇V(φ).

    Unlike V, the force on a light field is not drowned by a heavy one.
    """
    n, count = len(frame.centre), len(candidates.matrices)
    ratio, rows = float(frame.scales.small / frame.scales.large), np.empty((count, 3, n + 1))
    rows[..., :n] = candidates.orbit(frame.place(_trial_offsets(n)))
    rows[..., n] = [max(frame.T_max / math.e * ratio**power, frame.T_cold) for power in (0, 0.5, 1)]
    points = rows.reshape(-1, n + 1)
    gradients, hessians = expand_all(V, points)
    forces = gradients[:, :n].reshape(count, 3, n)
    terms = (np.abs(hessians[:, :n]) @ np.abs(points)[..., None]).reshape(count, 3, n)
    with np.errstate(all="ignore"):
        miss = np.abs(forces - forces[0] @ candidates.matrices.mT)
        miss /= terms + np.abs(forces) + terms[0] @ np.abs(candidates.matrices.mT) + 1e-300
    return np.fmax.reduce(miss.reshape(count, -1), axis=1)


def find_group(V: Function, frame: Frame, declared: Sequence[np.ndarray]) -> Group:
    """The group that the `declared` matrices and the potential's sign flips generate.

    Flips are tried along the user's fields. If nothing is declared, they are also tried along the
    axes of the `frame`, about its centre, and the larger of the two groups is taken.
    """
    n = len(frame.centre)
    for i, matrix in enumerate(declared):
        if matrix.shape != (n, n) or not np.allclose(matrix @ matrix.T, np.eye(n), atol=1e-9):
            raise InputError(f"`symmetries[{i}]` must be an orthogonal {n} by {n} matrix.")

    def group_about(centre: Point, axes: np.ndarray, known: Sequence[np.ndarray]) -> Group:
        flips = (axes * sign_flips(n, 10)[:, None]) @ axes.T
        candidates = np.array([np.eye(n), *known, *flips])
        miss = _mismatch(V, frame, Group(centre, candidates))
        for i in np.flatnonzero(miss[1 : len(known) + 1] > _DECLARED):
            raise InputError(f"`symmetries[{i}]` does not leave the potential unchanged.")
        holds = (miss < _FOUND) | (np.arange(len(miss)) <= len(known))
        return Group(centre, _closure(candidates[holds].tobytes(), n))

    given = group_about(np.zeros(n), np.eye(n), declared)
    if declared or len(given.matrices) == 2**n:
        return given
    return max(given, group_about(frame.centre, frame.axes, ()), key=lambda g: len(g.matrices))
