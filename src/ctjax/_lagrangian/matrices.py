"""Sparse matrices of polynomials, so that a formula in matrices can be typed as it is printed.

With them `(S @ C).trace()` is tr(SC), multiplied out once as a `Polynomial` in the fields and the
couplings. A matrix does not know its shape: it holds only the entries that are not zero.
"""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from .polynomial import Polynomial, as_polynomial, total

Place = tuple[int, int]
Entry = Polynomial | complex


def sum_of_products(pairs: Iterable[tuple[Polynomial, Polynomial]]) -> Polynomial:
    """Σ a b, in one pass."""
    return Polynomial(
        (tuple(sorted(m + n)), x * y)
        for a, b in pairs
        for m, x in a.terms.items()
        for n, y in b.terms.items()
    )


def real_part(polynomial: Polynomial) -> Polynomial:
    """The real part of a polynomial whose variables are all real."""
    return Polynomial((monomial, value.real) for monomial, value in polynomial.terms.items())


class Matrix:
    """A matrix with a `Polynomial` in each entry. A vector is a matrix of one column."""

    def __init__(self, entries: Iterable[tuple[Place, Entry]] = ()) -> None:
        """Entries that are given for the same place are added."""
        parts: dict[Place, list[Entry]] = {}
        for place, entry in entries:
            parts.setdefault(place, []).append(entry)
        sums = ((p, total(x) if len(x) > 1 else as_polynomial(x[0])) for p, x in parts.items())
        self.entries = {place: entry for place, entry in sums if entry}

    @staticmethod
    def of_numbers(array: np.ndarray) -> "Matrix":
        """The matrix with these constant entries."""
        return Matrix(((i, j), complex(array[i, j])) for i, j in np.argwhere(array).tolist())

    @staticmethod
    def column(entries: Iterable[Entry]) -> "Matrix":
        """The vector with these entries."""
        return Matrix(((i, 0), entry) for i, entry in enumerate(entries))

    @staticmethod
    def hessian(polynomial: Polynomial, numbers: Sequence[int]) -> "Matrix":
        """The second derivatives of a polynomial in the variables with these `numbers`."""
        index = {number: i for i, number in enumerate(numbers)}
        return Matrix(
            ((index[a], index[b]), entry)
            for a, slope in polynomial.gradient(index).items()
            for b, entry in slope.gradient(index).items()
        )

    def __getitem__(self, place: Place) -> Polynomial:
        return self.entries.get(place) or Polynomial()

    def __add__(self, other: "Matrix") -> "Matrix":
        return matrix_sum((self, other))

    def __sub__(self, other: "Matrix") -> "Matrix":
        return self + other * -1

    def __mul__(self, factor: Entry) -> "Matrix":
        return Matrix((place, entry * factor) for place, entry in self.entries.items())

    def __matmul__(self, other: "Matrix") -> "Matrix":
        rows: dict[int, list[tuple[int, Polynomial]]] = {}
        for (k, j), entry in other.entries.items():
            rows.setdefault(k, []).append((j, entry))
        pairs: dict[Place, list[tuple[Polynomial, Polynomial]]] = {}
        for (i, k), left in self.entries.items():
            for j, right in rows.get(k, ()):
                pairs.setdefault((i, j), []).append((left, right))
        return Matrix((place, sum_of_products(own)) for place, own in pairs.items())

    @property
    def T(self) -> "Matrix":
        """The transpose."""
        return Matrix(((j, i), entry) for (i, j), entry in self.entries.items())

    def conjugate(self) -> "Matrix":
        """The complex conjugate of each entry."""
        return Matrix((place, entry.conjugate()) for place, entry in self.entries.items())

    def trace(self) -> Polynomial:
        """The real part of the trace."""
        return real_part(total(entry for (i, j), entry in self.entries.items() if i == j))

    def derivatives(self, numbers: Iterable[int]) -> dict[int, "Matrix"]:
        """The derivative in each of the variables with these `numbers` that occurs."""
        wanted, parts = set(numbers), dict[int, list[tuple[Place, Entry]]]()
        for place, entry in self.entries.items():
            for number, slope in entry.gradient(wanted).items():
                parts.setdefault(number, []).append((place, slope))
        return {number: Matrix(parts[number]) for number in sorted(parts)}

    def substituted(self, values: Mapping[int, Polynomial]) -> "Matrix":
        """This matrix with other polynomials in place of some variables."""
        return Matrix((place, entry.substituted(values)) for place, entry in self.entries.items())


def matrix_sum(matrices: Iterable[Matrix]) -> Matrix:
    """The sum of matrices, in one pass."""
    return Matrix(item for matrix in matrices for item in matrix.entries.items())


def trace_of(a: Matrix, b: Matrix) -> Polynomial:
    """The real part of tr(ab), without the entries of the product that it does not need."""
    pairs = ((entry, b.entries[j, i]) for (i, j), entry in a.entries.items() if (j, i) in b.entries)
    return real_part(sum_of_products(pairs))


def overlaps(matrices: Mapping[int, Matrix]) -> Matrix:
    """The matrix whose entry i, j is the real part of tr(aᵢ† aⱼ)."""
    adjoints = {i: matrix.T.conjugate() for i, matrix in matrices.items()}
    return Matrix(
        ((i, j), trace_of(a, b)) for i, a in adjoints.items() for j, b in matrices.items()
    )
