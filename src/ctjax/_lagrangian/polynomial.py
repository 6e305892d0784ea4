"""Polynomials with complex coefficients, in variables that are numbered.

This is the small computer algebra with which masses are derived from a Lagrangian. A polynomial
maps each monomial to its coefficient: 3 x₀² x₅ is `{(0, 0, 5): 3}`. The number of a variable says
what it is. Fermions are negative, the real scalars count from 0, the model's fields φ from
`directions.BACKGROUND`, and the couplings from `expansion.COUPLINGS`.
"""

from collections.abc import Callable, Container, Iterable, Mapping

Monomial = tuple[int, ...]  # its variables in ascending order, each as often as its power
# A sum this far below its terms is their rounding. Each coefficient is judged by itself, so no
# hierarchy of couplings matters.
_CANCELLED = 1e-12


def _cleaned(value: complex, size: float) -> complex:
    """Zero a real or imaginary part that is only the rounding of terms of this total `size`."""
    least = _CANCELLED * size
    return complex(value.real * (abs(value.real) > least), value.imag * (abs(value.imag) > least))


class Polynomial:
    """A sum of terms, none of which is zero. It is never changed."""

    def __init__(self, terms: Iterable[tuple[Monomial, complex]] = ()) -> None:
        sums: dict[Monomial, complex] = {}
        sizes: dict[Monomial, float] = {}
        for monomial, value in terms:
            sums[monomial] = sums.get(monomial, 0) + value
            sizes[monomial] = sizes.get(monomial, 0) + abs(value)
        self.terms = {
            m: c for m, total in sums.items() if (c := _cleaned(complex(total), sizes[m]))
        }

    def __bool__(self) -> bool:
        return bool(self.terms)

    def __add__(self, other: "Polynomial | complex") -> "Polynomial":
        return total((self, other))

    def __mul__(self, other: "Polynomial | complex") -> "Polynomial":
        theirs = as_polynomial(other).terms.items()
        return Polynomial(
            (tuple(sorted(m + n)), a * b) for m, a in self.terms.items() for n, b in theirs
        )

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> "Polynomial":
        return self * -1

    def __sub__(self, other: "Polynomial | complex") -> "Polynomial":
        return self + other * -1

    def __pow__(self, power: int) -> "Polynomial":
        return as_polynomial(1) if power == 0 else self * self ** (power - 1)

    def conjugate(self) -> "Polynomial":
        """The complex conjugate.

        Variables are real, except for the fermions: there the numbers −2k and −2k + 1 are
        conjugates.
        """
        flipped = lambda m: tuple(sorted(v if v >= 0 else v ^ 1 for v in m))
        return Polynomial((flipped(m), c.conjugate()) for m, c in self.terms.items())

    def gradient(self, among: Container[int] | None = None) -> dict[int, "Polynomial"]:
        """The derivative in each variable that occurs, or in those that are `among` some."""
        parts: dict[int, list[tuple[Monomial, complex]]] = {}
        for monomial, value in self.terms.items():
            for i, variable in enumerate(monomial):
                if among is None or variable in among:
                    rest = monomial[:i] + monomial[i + 1 :]
                    parts.setdefault(variable, []).append((rest, value))
        return {variable: Polynomial(terms) for variable, terms in parts.items()}

    def substituted(self, values: Mapping[int, "Polynomial"]) -> "Polynomial":
        """Return this polynomial with other polynomials in place of some variables."""
        parts = []
        for monomial, value in self.terms.items():
            if all(values.get(v, True) for v in monomial):
                part = Polynomial([(tuple(v for v in monomial if v not in values), value)])
                for variable in filter(values.__contains__, monomial):
                    part = part * values[variable]
                parts.append(part)
        return total(parts)

    def text(self, name: Callable[[int], str]) -> str:
        """Write it as a person would. `name` gives the name of a variable from its number."""
        words = []
        for monomial, value in sorted(self.terms.items(), key=lambda term: term[0][::-1]):
            powers = [_power(name(v), monomial.count(v)) for v in dict.fromkeys(monomial[::-1])]
            is_negative = not value.imag and value.real < 0
            number = f"({value:.6g})" if value.imag else f"{abs(value.real):.6g}"
            words += [
                "-" if is_negative else "+",
                *[number] * (number != "1" or not powers),
                *powers,
            ]
        return " ".join(words).removeprefix("+ ") or "0"


def _power(name: str, power: int) -> str:
    return name if power == 1 else f"{name}^{power}"


def as_polynomial(item: Polynomial | complex) -> Polynomial:
    """A number as a constant polynomial."""
    return item if isinstance(item, Polynomial) else Polynomial([((), item)])


def variable(number: int) -> Polynomial:
    """One variable."""
    return Polynomial([((number,), 1)])


def total(items: Iterable[Polynomial | complex]) -> Polynomial:
    """The sum, in one pass."""
    return Polynomial(term for item in items for term in as_polynomial(item).terms.items())
