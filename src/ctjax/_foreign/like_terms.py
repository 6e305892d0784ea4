"""Shorten a long formula by collecting like terms.

Masses that computer algebra has written hold thousands of operations, but each is a short sum
Σ cᵢ pᵢ of products pᵢ of fields. Numbers are multiplied out into the cᵢ. A product of two sums is
never expanded, since (φ² − v²)² would lose its digits near φ = v.

The old operations are read in order, and a new recording is written. A place is an index into
either list (`recording.py`). A scalar polynomial is not written at once. It is held as its `Terms`,
on which sums and numerical factors are worked out here, until another operation needs its value.
"""

import functools

import numpy as np

from .formula import Formula
from .recording import Operation, Recording

Terms = dict[int, float]  # the coefficient of each product, by the product's place
_CONSTANT = -1  # the key of the term that has no field


def _scaled(terms: Terms, factor: float) -> Terms:
    return {place: factor * c for place, c in terms.items()}


def collect_like_terms(formula: Formula, numbers: np.ndarray) -> tuple[Formula, np.ndarray]:
    """The same function and its new numbers. The new formula does not depend on their values."""
    new = Recording()
    sums: dict[int, Terms] = {}  # the scalars that are polynomials, by their old place
    places: dict[int, int] = {}  # the new place of everything else

    @functools.cache
    def place_of(old: int) -> int:
        """The new place of an old result. A polynomial is now written down, as c₀ + Σ cᵢ pᵢ."""
        if old in places:
            return places[old]
        products = tuple(sorted(sums[old].keys() - {_CONSTANT}))
        parts = [new.constant([sums[old][_CONSTANT]])] if _CONSTANT in sums[old] else []
        if size := len(products):
            vector = new.add("join", products, size) if size > 1 else products[0]
            coefficients = new.constant([sums[old][place] for place in products])
            terms = new.add("multiply", (coefficients, vector), size)
            parts.append(new.add("sum", (terms,), 1) if size > 1 else terms)
        return parts[0] if len(parts) == 1 else new.add("add", tuple(parts), 1)

    def as_factor(old: int) -> tuple[int, float]:
        """A polynomial as a new place and a coefficient. A sum of several terms stays whole."""
        return next(iter(sums[old].items())) if len(sums[old]) == 1 else (place_of(old), 1.0)

    def collected(step: Operation) -> Terms | None:
        """The terms of an operation on polynomials, or None if it gives no polynomial."""
        a, b = sums[step.inputs[0]], sums[step.inputs[-1]]
        is_number = lambda terms: terms.keys() == {_CONSTANT}
        match step.name:
            case "negative":
                return _scaled(a, -1.0)
            case "add" | "subtract":
                b = _scaled(b, 1.0 if step.name == "add" else -1.0)
                return {place: a.get(place, 0.0) + b.get(place, 0.0) for place in a | b}
            case "divide" if is_number(b):
                return _scaled(a, 1 / b[_CONSTANT])
            case "multiply" if is_number(a) or is_number(b):
                return _scaled(b, a[_CONSTANT]) if is_number(a) else _scaled(a, b[_CONSTANT])
            case "multiply":
                (p, c), (q, d) = sorted(map(as_factor, step.inputs))
                return {new.add("multiply", (p, q), 1): c * d}
            case "power" if step.detail.is_integer() and step.detail > 0:
                p, c = as_factor(step.inputs[0])
                return {new.add("power", (p,), 1, step.detail): np.float64(c) ** step.detail}
        return None

    for old in formula.needed():
        step = formula.operations[old]
        is_polynomial = step.inputs and all(i in sums for i in step.inputs)
        if step.name == "numbers" and step.size == 1:
            sums[old] = {_CONSTANT: numbers[step.detail]}
        elif step.name == "numbers":
            places[old] = new.constant(numbers[step.detail : step.detail + step.size])
        elif is_polynomial and (terms := collected(step)) is not None:
            sums[old] = terms
        else:
            inputs = tuple(map(place_of, step.inputs))
            places[old] = new.add(step.name, inputs, step.size, step.detail)
            # A single field, or the temperature, is the simplest polynomial: all start from these.
            source = formula.operations[step.inputs[0]] if step.name == "slice" else step
            if source.name == "input" and step.size == 1:
                sums[old] = {places[old]: 1.0}
    last = place_of(len(formula.operations) - 1)
    return Formula(tuple(new.operations[: last + 1])), np.array(new.numbers)
