"""The tree potential in all of a theory's real scalars, and its lowest points.

A polynomial is so cheap that NumPy descends from dozens of starts in milliseconds. Compiling the
solver of the phases for it would take seconds.

`constraints.py` and `omitted.py` use this to ask whether V is bounded below (`escape`), and where
its deepest minimum lies (`deepest`). V = Σ c_m x^m is a sum over monomials x^m, such as x₀² x₃².
The methods take the vector c of their coefficients, which the couplings fix. Both searches are
numerical, by Newton's method from many starting points.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._numerics.linalg import FLAT
from .expansion import COUPLINGS
from .polynomial import Monomial, Polynomial
from .tables import Evaluable

Coefficients = Float[np.ndarray, " monomials"]
Points = Float[np.ndarray, "k n"]

MOST_SCALARS = 48  # The search takes seconds here, and grows as the fifth power of their number.
_MOST_STEPS = 120  # Newton's method gains only a third of the way per step on a flat bottom x⁴.
_STARTS_PER_FIELD, _LEAST_STARTS = 3, 16
# Where the highest terms vanish, V is read on two spheres of so many times its largest scale. Lower
# terms have settled by then, and even a linear one still exceeds the rounding of a quartic.
_FAR_RADII = (1e2, 1e3)


class Lowest(NamedTuple):
    """The lowest point that a search found, V there, and the rounding error of that value."""

    x: Float[np.ndarray, " n"]
    value: float
    rounding: float


def _padded(monomials: Sequence[Monomial], n: int) -> np.ndarray:
    """The factors of each monomial, filled up with the index `n`, which stands for one."""
    width = max(map(len, monomials), default=0)
    return np.array([(*m, *[n] * (width - len(m))) for m in monomials], int)


def _products(x: Points, factors: np.ndarray) -> Float[np.ndarray, "k monomials"]:
    """The value of each monomial at each point, from the factors that `_padded` lists."""
    variables = np.ones((x.shape[1] + 1, len(x)))
    variables[:-1] = x.T
    return np.multiply.reduce(variables.take(factors.T, axis=0)).T


def _lengths(x: Points) -> Float[np.ndarray, "k 1"]:
    return np.sqrt((x * x).sum(axis=1, keepdims=True))


def _spread(n: int) -> Points:
    """Unit vectors along each axis, and in directions that no symmetry singles out."""
    count = max(_LEAST_STARTS, _STARTS_PER_FIELD * n)
    found = np.vstack([np.eye(n), np.random.default_rng(0).normal(size=(count, n))])
    return found / np.linalg.norm(found, axis=1, keepdims=True)


class _Derivative(NamedTuple):
    """The derivatives of one order of a polynomial, as a table over lower monomials."""

    lower: list[Monomial]
    entries: int  # the number of derivatives
    sources: np.ndarray  # for each contribution, the monomial that it comes from
    places: np.ndarray  # and its place in the flattened table

    @staticmethod
    def of(monomials: Sequence[Monomial], n: int, order: int) -> "_Derivative":
        """Each way to strike `order` factors from a monomial contributes to one derivative."""
        lower: dict[Monomial, int] = {(): 0}
        sources, places = [], []
        for source, m in enumerate(monomials):
            for struck in itertools.permutations(range(len(m)), order):
                place = lower.setdefault(
                    tuple(v for i, v in enumerate(m) if i not in struck), len(lower)
                )
                for i in struck:
                    place = place * n + m[i]
                sources.append(source)
                places.append(place)
        return _Derivative(
            lower=list(lower),
            entries=n**order,
            sources=np.array(sources, int),
            places=np.array(places, int),
        )

    def table(self, c: Coefficients) -> Float[np.ndarray, "lower entries"]:
        """The table for given coefficients."""
        size = len(self.lower) * self.entries
        return np.bincount(self.places, c[self.sources], size).reshape(-1, self.entries)


class ScalarPotential:
    """V = Σ c_m x^m, for coefficients c that depend on the couplings.

    Several polynomials, such as the tree and the thermal masses, may share the monomials. The
    variables from `first` to `first + n` are the fields.
    """

    def __init__(self, parts: Sequence[Polynomial], n: int, first: int = 0) -> None:
        by_monomial: dict[Monomial, list[list[tuple[Monomial, complex]]]] = {
            (): [[] for _ in parts]
        }
        for k, part in enumerate(parts):
            for variables, value in part.terms.items():
                fields = tuple(v - first for v in variables if v < COUPLINGS)
                own = by_monomial.setdefault(fields, [[] for _ in parts])[k]
                own.append((variables[len(fields) :], value.real))
        self.n, self.monomials = n, list(by_monomial)
        self.degrees = np.array([len(m) for m in self.monomials])
        self._factors, self._starts = _padded(self.monomials, n), _spread(n)
        columns = [list(map(Polynomial, terms)) for terms in by_monomial.values()]
        self.coefficients = Evaluable(np.array(columns, object).T)

        self._derivatives = [_Derivative.of(self.monomials, n, order) for order in range(3)]
        self._all_factors = _padded([m for own in self._derivatives for m in own.lower], n)

    def terms_at(self, x: Float[np.ndarray, " n"]) -> Coefficients:
        """The value of each monomial."""
        return _products(x[None], self._factors)[0]

    def _expansion(self, c: Coefficients) -> Callable[[Points], np.ndarray]:
        """A function that gives for each point a row: V, the sum of its terms' sizes, ∇V, and H."""
        tables = [own.table(c) for own in self._derivatives]
        ends = np.cumsum([len(table) for table in tables])

        def expanded(x: Points) -> np.ndarray:
            lower = _products(x, self._all_factors)
            terms, slopes, bends = (
                lower[:, : ends[0]],
                lower[:, ends[0] : ends[1]],
                lower[:, ends[1] :],
            )
            sizes = abs(terms) @ abs(tables[0])
            parts = [terms @ tables[0], sizes, slopes @ tables[1], bends @ tables[2]]
            return np.concatenate(parts, axis=1)

        return expanded

    def _descend(self, c: Coefficients, x: Points, on_sphere: bool) -> Lowest:
        """Go downhill from each of the points `x`, and return the lowest point reached.

        It is Newton's method in a trust region, with the modulus of each curvature, so that it
        descends beside a saddle too. If `on_sphere`, each point keeps its distance from the origin.
        """
        n, expanded = self.n, self._expansion(c)
        radius = _lengths(x)
        here, trust, finished = expanded(x), radius / 2, []
        largest = 0.0  # of |V| at the points that have finished
        for _ in range(_MOST_STEPS):
            gradient, hessian = here[:, 2 : n + 2], here[:, n + 2 :].reshape(-1, n, n)
            if on_sphere:  # Project on the tangent space, and add the curvature of the sphere.
                normal, eye = x / radius, np.eye(n)
                outward = (gradient * normal).sum(axis=1, keepdims=True)
                tangent = eye - normal[:, :, None] * normal[:, None, :]
                hessian = tangent @ (hessian - (outward / radius)[..., None] * eye) @ tangent
                gradient = gradient - outward * normal
            curvatures, axes = np.linalg.eigh(hessian)
            force, stiffness = -(gradient[:, None] @ axes)[:, 0], abs(curvatures)
            stiffness += FLAT * stiffness.max(axis=1, keepdims=True) + 1e-300
            step = force / (stiffness + _lengths(force) / trust)
            new = x + (axes @ step[..., None])[..., 0]
            if on_sphere:
                new *= radius / _lengths(new)
            there, rounding = expanded(new), FLAT / 100 * here[:, 1]
            is_lower = there[:, :1] < here[:, :1]
            x, here = np.where(is_lower, new, x), np.where(is_lower, there, here)
            trust *= np.where(is_lower, 2.0, 0.2)
            floor = FLAT**2 * max(largest, abs(here[:, 0]).max())
            if not (going := (force * step).sum(axis=1) > rounding + floor).all():
                finished.append((x[~going], here[~going, 0]))
                largest = max(largest, abs(finished[-1][1]).max())
                x, here, trust, radius = x[going], here[going], trust[going], radius[going]
                if not len(x):
                    break
        ends, values = map(np.concatenate, zip(*finished, (x, here[:, 0])))
        best = ends[np.argmin(values)]
        terms = c * self.terms_at(best)
        return Lowest(x=best, value=float(terms.sum()), rounding=FLAT * float(abs(terms).sum()))

    def least_on_sphere(self, c: Coefficients, degree: int) -> Lowest:
        """The least value of the terms of one degree on the unit sphere."""
        return self._descend(c * (self.degrees == degree), self._starts, on_sphere=True)

    def _scales(self, c: Coefficients) -> Float[np.ndarray, " scales"]:
        """The sizes of the field at which one term overtakes another, to a factor of ten."""
        is_there = (c != 0) & (self.degrees > 0)
        logs, degrees = np.log10(abs(c[is_there])), self.degrees[is_there]
        low, high = np.nonzero(degrees[:, None] < degrees)
        found = (logs[low] - logs[high]) / (degrees[high] - degrees[low])
        return 10 ** np.unique(np.round(found)) if len(found) else np.ones(1)

    def highest_degree(self, c: Coefficients) -> int:
        """The highest degree that has a coefficient other than zero."""
        return int(self.degrees[c != 0].max(initial=0))

    def escape(self, c: Coefficients, highest: Lowest | None = None) -> Lowest | None:
        """A direction in which V falls without bound, or None if there is none.

        `highest` is `least_on_sphere` for the highest degree, if that is known.
        """
        degree = self.highest_degree(c)
        if degree == 0:
            return None
        highest = highest or self.least_on_sphere(c, degree)
        if highest.value < -highest.rounding:
            return highest
        if highest.value > max(highest.rounding, FLAT * abs(c[self.degrees == degree]).max()):
            return None
        starts, scale = np.vstack([highest.x, -highest.x, self._starts]), self._scales(c).max()
        near, far = (self._descend(c, scale * r * starts, on_sphere=True) for r in _FAR_RADII)
        is_falling = far.value < near.value - near.rounding - far.rounding / 10
        return highest._replace(x=far.x / np.linalg.norm(far.x)) if is_falling else None

    def deepest(self, c: Coefficients) -> Lowest:
        """The global minimum of a potential that is bounded below."""
        scales = self._scales(c)
        # Every scale gets both ends of each axis. The other starts take the scales in turn.
        axes, others = self._starts[: self.n], self._starts[self.n :]
        starts = [sign * scale * axes for scale in scales for sign in (1, -1)]
        starts.append(others * np.resize(scales, len(others))[:, None])
        return self._descend(c, np.vstack(starts), on_sphere=False)
