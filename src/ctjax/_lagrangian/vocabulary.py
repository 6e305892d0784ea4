"""Sort the terms of a Lagrangian by the fields that they hold, and name them.

A *sector* is the sorted list of the fields in a term, such as (H, H, s, s). The gauge group does
not mix fields, so a gauge-invariant polynomial is a sum of invariant parts, one for each sector.
The copies of a scalar count as one field, which keeps any symmetry between them. Each generation of
a fermion is a field of its own, which keeps their very different Yukawa couplings apart.
"""

import itertools
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .fields import Content, fermion_number
from .operators import Invariants, Operator
from .polynomial import Monomial

Sector = tuple[int, ...]  # indices into the list of fields


class Field(NamedTuple):
    """A multiplet, with the name of each of its variables by their numbers."""

    name: str
    labels: dict[int, str]
    is_complex_scalar: bool = False
    is_fermion: bool = False
    units: range = range(0)  # the numbers by which `Invariants` knows its copies


def _fields_of(content: Content) -> Iterator[Field]:
    scalars, unit = enumerate(content.scalar_labels), 0
    for field in content.scalars:
        labels = dict(itertools.islice(scalars, len(field.labels()) * (2 - field.is_real)))
        units = range(unit, unit := unit + field.copies)
        yield Field(field.name, labels, is_complex_scalar=not field.is_real, units=units)
    fermions = ((fermion_number(i), label) for i, label in enumerate(content.fermion_labels))
    for field in content.fermions:
        for copy in range(field.copies):
            labels = dict(itertools.islice(fermions, len(field.labels()) // field.copies))
            yield Field(field.name + f"[{copy}]" * (field.copies > 1), labels, is_fermion=True)


def _product(names: Iterator[str]) -> str:
    powers = (name if n == 1 else f"{name}^{n}" for name, n in Counter(names).items())
    return " ".join(powers) or "constant"


def in_reading_order(monomial: Monomial) -> list[int]:
    """The variables of a monomial with the scalars first, and each kind in its own order."""
    return sorted(monomial, key=lambda number: (number < 0, abs(number)))


class Vocabulary:
    """The fields of a theory, followed by any `more` that are not in its Lagrangian."""

    def __init__(self, content: Content, more: Sequence[Field] = ()) -> None:
        self.fields, self._invariants = [*_fields_of(content), *more], Invariants(content)
        self._owner = {number: i for i, field in enumerate(self.fields) for number in field.labels}

    def holds(self, number: int) -> bool:
        """Whether the variable with this number belongs to a field, and is no coupling."""
        return number in self._owner

    def sector_of(self, monomial: Monomial) -> Sector:
        """The fields that the variables of a monomial belong to."""
        return tuple(sorted(self._owner[number] for number in monomial))

    def sector_name(self, sector: Sector) -> str:
        """The fields of a sector as a product, such as `H^2 S`."""
        return _product(self.fields[i].name for i in sector)

    def monomial_name(self, monomial: Monomial) -> str:
        """A product of components, such as `(Re H[0])^2 S[2]`."""
        labels = (self.fields[self._owner[v]].labels[v] for v in in_reading_order(monomial))
        return _product(f"({label})" if " " in label else label for label in labels)

    def usual_size(self, sector: Sector) -> float:
        """The coefficient of the real parts in a product of components, each (a + ib)/√2."""
        return float(np.sqrt(0.5 ** sum(self.fields[i].is_complex_scalar for i in sector)))

    def familiar(self, sector: Sector) -> Iterator[Operator]:
        """Yield the operators of a sector that have a name of their own, such as |H|^2 s^2."""
        choices = [
            itertools.combinations_with_replacement(self.fields[i].units, count)
            for i, count in Counter(sector).items()
        ]
        for units in itertools.product(*choices) if sector else ():
            yield from self._invariants.products(sum(units, ()))
