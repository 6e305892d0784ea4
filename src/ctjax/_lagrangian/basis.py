"""Write polynomials as Σ c_k O_k(x): fixed operators of the fields, with couplings as coefficients.

A user may write λ(|H|² − v²/2)², or give λ as a number. What runs with the scale is neither λ nor
v, but the coefficients of |H|⁴ and |H|². `Basis` finds the fewest operators in which some
polynomials can be written for all values of their couplings, and reads off the coefficients.

The work is done in each sector apart (`vocabulary.py`), where an operator is a short vector:
the real and imaginary parts of the coefficients of its monomials.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .matrices import sum_of_products
from .polynomial import Monomial, Polynomial, variable
from .vocabulary import Sector, Vocabulary, in_reading_order

# A unit vector that leaves a span by less than this lies in it. It is the root of the rounding, so
# that the error of a direction which barely passes is itself too small to pass.
_INDEPENDENT = 3e-8
# Operators are rounded to these digits, so that they do not depend on the numbers in the theory,
# and a new number compiles nothing.
_DIGITS = 13

Column = tuple[Monomial, bool]  # a monomial, and whether its imaginary part is meant
Vector = dict[Column, float]
Rows = Float[np.ndarray, "operators columns"]


class Term(NamedTuple):
    """An operator of a basis. One without a familiar name has a `remark` that defines it."""

    name: str
    polynomial: Polynomial
    remark: str = ""

    @property
    def degree(self) -> int:
        """The number of fields in each term."""
        return len(next(iter(self.polynomial.terms)))

    @property
    def has_fermions(self) -> bool:
        """Whether it is a Yukawa term or a fermion's mass."""
        return min(next(iter(self.polynomial.terms)), default=0) < 0

    @property
    def is_dimensionless(self) -> bool:
        """Whether its coupling is a pure number."""
        return self.degree == (3 if self.has_fermions else 4)


def _vectors(vocabulary: Vocabulary, polynomial: Polynomial) -> dict[Monomial, Vector]:
    """For each product of couplings, the operator that it multiplies."""
    found: dict[Monomial, Vector] = {}
    for monomial, value in polynomial.terms.items():
        fields = tuple(filter(vocabulary.holds, monomial))
        vector = found.setdefault(tuple(v for v in monomial if not vocabulary.holds(v)), {})
        parts = ((False, value.real), (True, value.imag))
        vector.update(((fields, is_imaginary), part) for is_imaginary, part in parts if part)
    return found


def _orthonormal(rows: Rows) -> Rows:
    """Orthonormal rows that span the same space."""
    unit = rows / np.max(np.abs(rows), axis=1, keepdims=True)
    _, sizes, axes = np.linalg.svd(unit, full_matrices=False)
    return axes[sizes > _INDEPENDENT * sizes[0]]


def _pivots(axes: Rows) -> list[int]:
    """Columns whose entries fix a vector of the space. They depend on the space alone."""
    found, rest = [], axes
    for _ in axes:
        sizes = np.linalg.norm(rest, axis=0)
        found.append(int(np.argmax(sizes > np.max(sizes) / np.e)))  # the first of the large ones
        unit = rest[:, found[-1]] / sizes[found[-1]]
        rest = rest - np.outer(unit, unit @ rest)
    return found


def _operators_of(
    vocabulary: Vocabulary, sector: Sector, vectors: list[Vector]
) -> tuple[list[Term], dict[Column, Float[np.ndarray, " operators"]]]:
    """The operators that span `vectors`, and what each pivot adds to their coefficients."""
    by_field = lambda column: (in_reading_order(column[0]), column[1])
    columns = sorted({column for vector in vectors for column in vector}, key=by_field)
    as_row = lambda vector: np.array([vector.get(column, 0.0) for column in columns])
    axes = _orthonormal(np.array(list(map(as_row, vectors))))
    pivots, operators, rows = _pivots(axes), list[Term](), list[np.ndarray]()

    def take_if_new(operator: Term, row: np.ndarray) -> None:
        if len(_orthonormal(np.array([*rows, row]))) > len(rows):
            operators.append(operator)
            rows.append(row)

    for name, terms in vocabulary.familiar(sector):
        vector = _vectors(vocabulary, terms).get((), {})
        if vector and vector.keys() <= set(columns):
            row = as_row(vector)
            if np.linalg.norm(row - axes @ row @ axes) < _INDEPENDENT * np.linalg.norm(row):
                take_if_new(Term(name, terms), row)
    familiar, size = len(operators), vocabulary.usual_size(sector)
    for pivot, row in zip(pivots, size * np.linalg.solve(axes[:, pivots], axes).round(_DIGITS)):
        row = np.where(np.abs(row) < _INDEPENDENT * size, 0.0, row)
        terms = Polynomial((m, x * 1j**is_imaginary) for (m, is_imaginary), x in zip(columns, row))
        number = f" #{len(operators) - familiar + 1}" * (len(axes) - familiar > 1)
        name, (monomial, is_imaginary) = vocabulary.sector_name(sector) + number, columns[pivot]
        first = f"{size:.6g}{' i' * is_imaginary} {vocabulary.monomial_name(monomial)}"
        take_if_new(Term(name, terms, f"{first} + ..."), row)
    inverse = np.linalg.inv(np.array(rows)[:, pivots])
    inverse[np.abs(inverse) < 10.0**-_DIGITS * np.max(np.abs(inverse))] = 0.0
    return operators, {columns[pivot]: weights for pivot, weights in zip(pivots, inverse)}


class Basis:
    """The fewest operators in which `polynomials` can be written, whatever their couplings."""

    def __init__(self, vocabulary: Vocabulary, polynomials: Iterable[Polynomial]) -> None:
        self.vocabulary, self.operators = vocabulary, list[Term]()
        sectors: dict[Sector, list[Vector]] = {}
        for polynomial in polynomials:
            for vector in _vectors(vocabulary, polynomial).values():
                parts: dict[Sector, Vector] = {}
                for column, value in vector.items():
                    parts.setdefault(vocabulary.sector_of(column[0]), {})[column] = value
                for sector, part in parts.items():
                    sectors.setdefault(sector, []).append(part)
        self._readers: dict[Column, list[tuple[int, float]]] = {}
        has_fermions = lambda sector: any(vocabulary.fields[i].is_fermion for i in sector)
        for sector in sorted(sectors, key=lambda own: (has_fermions(own), len(own), own)):
            operators, pivots = _operators_of(vocabulary, sector, sectors[sector])
            for column, weights in pivots.items():
                self._readers[column] = list(enumerate(weights.tolist(), len(self.operators)))
            self.operators += operators

    def __len__(self) -> int:
        return len(self.operators)

    def combination(self, first: int) -> Polynomial:
        """Σ c_k O_k, in which c_k is the variable with the number `first` + k."""
        return sum_of_products(
            (variable(k), operator.polynomial) for k, operator in enumerate(self.operators, first)
        )

    def coefficients(self, polynomial: Polynomial) -> list[Polynomial]:
        """The c_k of a polynomial that lies in the span, each as a polynomial in its couplings."""
        parts: list[list[tuple[Monomial, complex]]] = [[] for _ in self.operators]
        for couplings, vector in _vectors(self.vocabulary, polynomial).items():
            for column in vector.keys() & self._readers.keys():
                for k, weight in self._readers[column]:
                    parts[k].append((couplings, weight * vector[column]))
        return [Polynomial(sorted(terms, key=lambda t: (t[0], t[1].real))) for terms in parts]
