"""Gauge-invariant operators of the scalars: those of a potential, and the names that they print by.

A potential is known only as one polynomial in the real scalars x, in which λ₃ |H₁|² |H₂|² and
λ₄ |H₁†H₂|² may long have been added up. This file takes it apart again.

A *unit* is one copy of one scalar multiplet. The *basic* invariants are the singlets and the
invariant products of two units, such as H₁†H₂. The gauge group does not mix units, so the part of
the potential that holds given units to given powers is invariant by itself. It is expanded in the
products of basic invariants that hold the same units. What they cannot give, such as H†ΔH for a
triplet Δ, is an operator in its own right.
"""

import functools
import itertools
import operator
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from .expansion import COUPLINGS
from .fields import Content
from .polynomial import Monomial, Polynomial, total, variable

Units = tuple[int, ...]  # the number of each unit that an operator holds, as often as its power

# The polynomials are exact but for rounding. One that differs from a sum of others by less than
# this share is that sum.
_ROUNDING = 1e-10


class Operator(NamedTuple):
    """A real, gauge-invariant polynomial in the real scalars, whose coefficients are numbers."""

    name: str
    polynomial: Polynomial


class _Unit(NamedTuple):
    name: str
    components: list[Polynomial]
    generators: Complex[np.ndarray, "generators size size"]
    variables: range  # its real scalars

    @property
    def is_real(self) -> bool:
        return len(self.variables) == len(self.components)

    def conjugate(self) -> "_Unit":
        return self._replace(
            name=self.name + "*",
            components=[z.conjugate() for z in self.components],
            generators=-self.generators.conj(),
        )


class _Basic(NamedTuple):
    """A singlet, or an invariant product of two units."""

    name: str
    units: Units
    polynomial: Polynomial
    exponent: int = 1  # The name of H†H is |H|, with the exponent 2.
    is_conjugated: bool = False

    @property
    def is_real(self) -> bool:
        return not self.polynomial - self.polynomial.conjugate()


def _units(content: Content) -> Iterator[_Unit]:
    fields, start = content.polynomials(), 0
    for field in content.scalars:
        for copy, components in enumerate(fields[field.name].reshape(field.copies, -1)):
            size = len(components)
            variables = range(start, start := start + size * (2 - field.is_real))
            yield _Unit(
                name=field.name + f"[{copy}]" * (field.copies > 1),
                components=list(components),
                generators=field.generators[:, :size, :size],
                variables=variables,
            )


def _contracted(a: _Unit, b: _Unit) -> Polynomial:
    """The invariant product of two units, or zero. Its tensor has no total charge."""
    sizes = len(a.components), len(b.components)
    if sizes[0] != sizes[1]:
        return Polynomial()
    eye = np.eye(sizes[0])
    charges = [np.kron(s.T, eye) + np.kron(eye, t.T) for s, t in zip(a.generators, b.generators)]
    values, vectors = np.linalg.eigh(sum((q.conj().T @ q for q in charges), np.kron(eye, 0 * eye)))
    if values[0] > _ROUNDING:
        return Polynomial()
    tensor = vectors[:, 0]
    used = np.flatnonzero(abs(tensor) > _ROUNDING)
    pairs = list(itertools.product(a.components, b.components))
    return total(pairs[k][0] * pairs[k][1] * (tensor[k] / tensor[used[0]]) for k in used)


def _basics(units: Sequence[_Unit]) -> Iterator[_Basic]:
    """The basic invariants, of which each complex one stands for its conjugate too."""
    charged = [i for i, unit in enumerate(units) if np.any(unit.generators)]
    for i, unit in enumerate(units):
        if i not in charged:
            yield _Basic(name=unit.name, units=(i,), polynomial=unit.components[0])
    for i, j in itertools.combinations_with_replacement(charged, 2):
        a, b = units[i], units[j]
        if i == j:
            square = total(z * z.conjugate() for z in a.components)
            yield _Basic(name=f"|{a.name}|", units=(i, i), polynomial=square, exponent=2)
        sides = [a] * (i != j or not a.is_real) + [a.conjugate()] * (i != j and not a.is_real)
        for side in sides[: 1 if b.is_real else 2]:
            if product := _contracted(side, b):
                yield _Basic(name=f"({side.name} {b.name})", units=(i, j), polynomial=product)


def _power(name: str, power: int) -> list[str]:
    return [] if power == 0 else [name if power == 1 else f"{name}^{power}"]


def _bare(name: str) -> str:
    return (
        name[1:-1] if name.startswith("(") and name.endswith(")") and name.count("(") == 1 else name
    )


def _real_parts(factors: Sequence[_Basic]) -> list[Operator]:
    """A product of basic invariants if it is real, and else its real and its imaginary part."""
    moduli, phases = [], []
    for name, basic in {basic.name: basic for basic in factors}.items():
        counts = Counter(factor.is_conjugated for factor in factors if factor.name == name)
        if basic.is_real:
            moduli += _power(name, basic.exponent * counts[False])
            continue
        excess = counts[False] - counts[True]
        moduli += _power(f"|{_bare(name)}|", 2 * min(counts[False], counts[True]))
        phases += _power(name + "*" * (excess < 0), abs(excess))
    product = functools.reduce(operator.mul, (factor.polynomial for factor in factors))
    if not phases:
        return [Operator(" ".join(moduli), product)]
    parts = {"Re": product + product.conjugate(), "Im": (product - product.conjugate()) * -1j}
    inside = _bare(" ".join(phases))
    return [Operator(" ".join([*moduli, f"{k}({inside})"]), x * 0.5) for k, x in parts.items()]


def _columns(polynomials: Sequence[Polynomial]) -> Float[np.ndarray, "monomials polynomials"]:
    """The coefficients of real polynomials, side by side."""
    monomials = list(dict.fromkeys(m for p in polynomials for m in p.terms))
    table = [[p.terms.get(m, 0j).real for p in polynomials] for m in monomials]
    return np.reshape(table, (len(monomials), len(polynomials)))


def _weights(others: np.ndarray, column: np.ndarray) -> np.ndarray | None:
    """The weights that make a column out of the others, or None if there are none."""
    weights, least = np.linalg.lstsq(others, column)[0], _ROUNDING * np.linalg.norm(column)
    if np.linalg.norm(others @ weights - column) > least:
        return None
    return np.where(abs(weights) * np.linalg.norm(others, axis=0) > least, weights, 0.0)


def _relations(columns: np.ndarray) -> tuple[list[int], list[np.ndarray]]:
    """The columns that are independent of earlier ones, and a basis of the sums that vanish."""
    kept: list[int] = []
    vanishing = []
    for k, column in enumerate(columns.T):
        if (weights := _weights(columns[:, kept], column)) is None:
            kept.append(k)
        else:
            vanishing.append(np.eye(columns.shape[1])[k])
            vanishing[-1][kept] = -weights
    return kept, vanishing


def _independent(operators: Sequence[Operator]) -> list[Operator]:
    return [operators[k] for k in _relations(_columns([op.polynomial for op in operators]))[0]]


def _sum_of(weights: np.ndarray, operators: Sequence[Operator]) -> Operator:
    """A weighted sum of operators, named as one."""
    terms = [(w, op) for w, op in zip(weights, operators) if w]
    factor = lambda w: f"{abs(w):.6g} " if f"{abs(w):.6g}" != "1" else ""
    name = " ".join(f"{'-' if w < 0 else '+'} {factor(w)}{op.name}" for w, op in terms)
    return Operator(name.removeprefix("+ "), total(op.polynomial * w for w, op in terms))


class Invariants:
    """The gauge-invariant operators that can be made of a theory's scalars."""

    def __init__(self, content: Content) -> None:
        self._units = list(_units(content))
        self._unit_of = {v: i for i, unit in enumerate(self._units) for v in unit.variables}
        self._basics: list[_Basic] = []
        for basic in sorted(_basics(self._units), key=lambda basic: basic.units):
            conjugate = basic._replace(polynomial=basic.polynomial.conjugate(), is_conjugated=True)
            self._basics += [basic] if basic.is_real else [basic, conjugate]

    def _factorings(self, units: Counter[int], first: int = 0) -> Iterator[list[_Basic]]:
        """Each way to share the units out among the basic invariants from `first` on."""
        if not units:
            yield []
        for k, basic in enumerate(self._basics[first:], first):
            if (own := Counter(basic.units)) <= units:
                yield from ([basic, *rest] for rest in self._factorings(units - own, k))

    def products(self, units: Units) -> list[Operator]:
        """The independent real products of basic invariants that hold these units."""
        factorings = self._factorings(Counter(units))
        return _independent([op for factors in factorings for op in _real_parts(factors)])

    def renormalisable(self) -> list[Operator]:
        """All products of up to four units, those of lower degree first."""
        choices = functools.partial(
            itertools.combinations_with_replacement, range(len(self._units))
        )
        return [op for n in range(1, 5) for units in choices(n) for op in self.products(units)]

    def _pieces(self, polynomial: Polynomial) -> dict[tuple[Units, Monomial], Polynomial]:
        """The parts of a polynomial by their units and their couplings, without the constant."""
        terms: dict[tuple[Units, Monomial], list[tuple[Monomial, complex]]] = {}
        for monomial, value in polynomial.terms.items():
            if fields := tuple(v for v in monomial if v < COUPLINGS):
                key = (tuple(self._unit_of[v] for v in fields), monomial[len(fields) :])
                terms.setdefault(key, []).append((fields, value))
        order = sorted(terms, key=lambda key: (len(key[0]), len(set(key[0])), key))
        return {key: Polynomial(terms[key]) for key in order}

    def _expand(self, units: Units, piece: Polynomial) -> tuple[list[Operator], np.ndarray | None]:
        """The products that hold these units, and the weights that make `piece` of them, if any."""
        products = self.products(units)
        columns = _columns([piece, *(op.polynomial for op in products)])
        return products, _weights(columns[:, 1:], columns[:, 0])

    def name_of(self, polynomial: Polynomial) -> str | None:
        """An operator written as a sum of products, up to a constant; None if it is not one."""
        parts = [self._expand(units, x) for (units, _), x in self._pieces(polynomial).items()]
        weights = [own for _, own in parts if own is not None]
        if not parts or len(weights) < len(parts):
            return None
        return _sum_of(np.concatenate(weights), [op for own, _ in parts for op in own]).name

    def of_potential(
        self, potential: Polynomial, heat: Polynomial, couplings: Sequence[str]
    ) -> list[Operator]:
        """The operators that occur in a potential, joined where a global symmetry relates them.

        `heat` is its T² term, through which the fermions may break such a symmetry, and
        `couplings` has the names of the variables in both.
        """
        found: dict[Units, list[Operator]] = {}
        used: set[str] = set()
        for (units, factor), piece in self._pieces(potential).items():
            products, weights = self._expand(units, piece)
            own = found.setdefault(units, products)
            if weights is None:
                fields = " ".join(self._units[i].name for i in units)
                times = Polynomial([(factor, 1)]).text(lambda v: couplings[v - COUPLINGS])
                own.append(Operator(f"[{fields} in V]" + f"/({times})" * bool(factor), piece))
            used |= {
                op.name for k, op in enumerate(own) if weights is None or k in weights.nonzero()[0]
            }
        kept = [op for own in found.values() for op in _independent(own) if op.name in used]
        joined = np.eye(len(kept))  # Each row is a sum of operators that has the symmetries so far.
        for change in self._global_changes():
            if not change(potential) and not change(heat):
                changes = [change(_sum_of(weights, kept).polynomial) for weights in joined]
                sums = _relations(_columns(changes))[1]
                joined = np.reshape(sums, (-1, len(joined))) @ joined
        return [_sum_of(weights / weights[weights != 0][0], kept) for weights in joined]

    def _global_changes(self) -> Iterator[functools.partial[Polynomial]]:
        """How a polynomial changes when two like units are exchanged, or turned into each other."""
        for a, b in itertools.combinations(self._units, 2):
            if a.is_real == b.is_real and np.array_equal(a.generators, b.generators):
                pairs = list(zip(a.variables, b.variables))
                yield functools.partial(_exchanged, pairs)
                yield functools.partial(_turned, pairs)


def _exchanged(pairs: Sequence[tuple[int, int]], polynomial: Polynomial) -> Polynomial:
    images = {i: variable(j) for pair in pairs for i, j in (pair, pair[::-1])}
    return polynomial.substituted(images) - polynomial


def _turned(pairs: Sequence[tuple[int, int]], polynomial: Polynomial) -> Polynomial:
    slopes = polynomial.gradient()
    along = lambda i, j: slopes.get(i, Polynomial()) * variable(j)
    return total(along(i, j) - along(j, i) for i, j in pairs)
