"""The discrete symmetries of a potential: sign flips, which are found, and declared ones."""

import itertools
from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import Float

from .._reporting.errors import InputError

_MOST_ELEMENTS = 1024
Group = Float[np.ndarray, "elements n n"]


def _flips(n: int) -> list[np.ndarray]:
    """Every sign flip of up to ten fields; of more, those of one, two, or nearly all fields."""
    counts = range(1, n + 1) if n <= 10 else (1, 2, n - 1, n)
    subsets = (s for k in counts for s in itertools.combinations(range(n), k))
    return [np.diag([-1.0 if i in subset else 1.0 for i in range(n)]) for subset in subsets]


def _closure(generators: Sequence[np.ndarray], n: int) -> Group:
    def key(matrix: np.ndarray) -> bytes:
        return (np.round(matrix, 6) + 0.0).tobytes()

    group = {key(np.eye(n)): np.eye(n)}
    used: list[np.ndarray] = []
    for generator in generators:
        if key(generator) in group:
            continue
        used.append(generator)
        fresh = list(group.values())
        while fresh and len(group) < _MOST_ELEMENTS:
            products = {key(g @ m): g @ m for g in used for m in fresh}
            fresh = [m for k, m in products.items() if k not in group]
            group.update(products)
    return np.array(list(group.values()))


def reflections(group: Group) -> Group:
    """The elements that reverse one direction and keep the others."""
    symmetric = np.all(np.abs(group - group.mT) < 1e-6, axis=(1, 2))
    return group[symmetric & (np.abs(np.trace(group, axis1=1, axis2=2) + 2 - len(group[0])) < 1e-6)]


def find_group(
    rise: Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]],
    sizes: Float[np.ndarray, " n"],
    declared: Sequence[np.ndarray],
) -> Group:
    """The symmetry group, the identity first.

    `rise(a, b)` gives V(a) − V(b) for rows of points, with its rounding error.
    """
    n = len(sizes)
    for i, matrix in enumerate(declared):
        if matrix.shape != (n, n) or not np.allclose(matrix @ matrix.T, np.eye(n), atol=1e-9):
            raise InputError(f"`symmetries[{i}]` must be an orthogonal {n} by {n} matrix.")
    candidates = np.array([*declared, *_flips(n)])
    points = np.random.default_rng(0).uniform(0.2, 1.1, (3, n)) * sizes * [[1.0], [-0.5], [0.1]]
    images = np.einsum("gij,pj->gpi", candidates, points).reshape(-1, n)
    gap, noise = rise(np.tile(points, (len(candidates), 1)), images)
    gap, noise = np.abs(gap).reshape(len(candidates), -1), noise.reshape(len(candidates), -1)
    holds = ~np.any(gap > 1e3 * noise, axis=1) & np.any(np.isfinite(gap), axis=1)
    for i in range(len(declared)):
        if np.any(gap[i] > 1e7 * noise[i]):
            raise InputError(f"`symmetries[{i}]` does not leave the potential unchanged.")
        holds[i] = True
    return _closure(list(candidates[holds]), n)
