"""Which results of a tape are polynomials of second degree in the fields and the temperature.

The masses of a renormalisable theory are, and `_potential/quadratic.py` evaluates those far faster
from their coefficients. The answer is read from the operations (`tape.py`), never from samples, so
it holds for all values of the couplings. Any operation that is not known here counts as no
polynomial. This file assumes the names of JAX's operations.

A product of two sums counts as none either. Multiplied out, (φ − v)² would lose the digits that its
author has kept by writing it so.
"""

from typing import NamedTuple

import numpy as np

from .tape import Step, Tape

Degrees = frozenset[tuple[int, int]]  # the powers of φ and of T in the terms that may occur

_SUMS = {"add", "add_any", "sub", "reduce_sum"}
_PRODUCTS = {"mul", "dot_general"}
# These only move or copy entries, or change each by a factor.
_LINEAR = {
    "broadcast_in_dim", "concatenate", "stack", "unstack", "split", "slice", "squeeze", "reshape",
    "transpose", "pad", "rev", "tile", "copy", "copy_p", "neg", "complex", "conj", "real", "imag",
}  # fmt: skip
# These are linear as well, if the operands at the given positions do not depend on the variables.
_LINEAR_IF_FIXED = {
    "div": slice(1, None),
    "select_n": slice(0, 1),
    "dynamic_slice": slice(1, None),
    "gather": slice(1, None),
}


class _Terms(NamedTuple):
    """What is known of every entry of an array."""

    degrees: Degrees
    is_sum: bool  # whether it may have several terms


_FIXED = _Terms(degrees=frozenset({(0, 0)}), is_sum=False)


def _product(a: _Terms, b: _Terms) -> _Terms | None:
    degrees = frozenset((i + k, j + l) for i, j in a.degrees for k, l in b.degrees)
    if (a.is_sum and b.is_sum) or max(map(sum, degrees)) > 2:
        return None
    return _Terms(degrees=degrees, is_sum=a.is_sum or b.is_sum)


def _result(step: Step, operands: list[_Terms]) -> _Terms | None:
    """The terms that an operation makes of its operands', or None if it gives no such
    polynomial.
    """
    name, params = step.equation.primitive.name, step.equation.params
    if all(terms == _FIXED for terms in operands):
        return _FIXED
    if name == "square" or (name == "integer_pow" and params["y"] == 2):
        return _product(operands[0], operands[0])
    if name in _PRODUCTS:
        found = _product(*operands)
        return found._replace(is_sum=True) if found and name == "dot_general" else found
    is_linear = name in _SUMS or name in _LINEAR or (name == "integer_pow" and params["y"] == 1)
    if name == "convert_element_type":
        is_linear = params["new_dtype"] in (np.float64, np.complex128)
    if name in _LINEAR_IF_FIXED:
        is_linear = all(terms == _FIXED for terms in operands[_LINEAR_IF_FIXED[name]])
        operands = operands[1:] if name == "select_n" else operands[:1]
    if not is_linear:
        return None
    return _Terms(
        degrees=frozenset().union(*(terms.degrees for terms in operands)),
        is_sum=name in _SUMS or name == "complex" or any(terms.is_sum for terms in operands),
    )


def quadratic_terms(tape: Tape) -> list[Degrees | None]:
    """For each result of a function of φ and T, the degrees of its terms, or None."""
    known: dict[int, _Terms | None] = {
        slot: _Terms(degrees=frozenset({degree}), is_sum=False)
        for slot, degree in zip(tape.inputs, [(1, 0), (0, 1)], strict=True)
    }
    of = lambda slot: known.get(slot, _FIXED) if isinstance(slot, int) else _FIXED
    for step in tape.steps:
        operands = [terms for terms in map(of, step.inputs) if terms is not None]
        found = _result(step, operands) if len(operands) == len(step.inputs) else None
        known.update(dict.fromkeys(step.outputs, found))
    return [terms and terms.degrees for terms in map(of, tape.outputs)]
