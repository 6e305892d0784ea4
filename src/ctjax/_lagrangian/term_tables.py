"""Lists of polynomials in many variables, as tables that JAX evaluates in a few operations.

Beta functions and matching relations have hundreds of terms. Written out one by one they would take
minutes to compile. A `TermTable` holds, for each term, its weight and the indices of its factors,
so that the number of operations does not grow with the number of terms.
"""

import functools
import operator
from collections.abc import Hashable, Sequence
from types import ModuleType

import jax.numpy as jnp
import numpy as np
from jaxtyping import Inexact

from .._arrays import Array
from .polynomial import Polynomial, variable

_DIGITS = 11  # Two polynomials whose coefficients agree to these digits differ only by rounding.


class TermTable:
    """Polynomials with real coefficients, called with the vector of their variables.

    Polynomial `e` is Σₖ weights[k, e] Π_d values[factors[d, k, e]]. The index −1 stands for a
    factor of one, and short polynomials are filled up with terms of weight zero.

    Args:
        polynomials: What to evaluate.
        variables: The number of the variable that each entry of the vector stands for.
    """

    def __init__(self, polynomials: Sequence[Polynomial], variables: Sequence[int]) -> None:
        index = {number: i for i, number in enumerate(variables)}
        length = max((len(p.terms) for p in polynomials), default=0) or 1
        depth = max((len(m) for p in polynomials for m in p.terms), default=0) or 1
        self.weights = np.zeros((length, len(polynomials)))
        self.factors = np.zeros((depth, length, len(polynomials)), np.int32)
        for e, polynomial in enumerate(polynomials):
            for k, monomial in enumerate(sorted(polynomial.terms)):
                self.weights[k, e] = polynomial.terms[monomial].real
                self.factors[:, k, e] = [index[v] for v in monomial] + [-1] * (
                    depth - len(monomial)
                )
        self._needs_one = not variables or bool(np.any(self.factors < 0))
        self.factors[self.factors < 0] = len(variables)

    def terms(self, values: Inexact[Array, " variables"], xp: ModuleType = jnp) -> Array:
        """Each term of each polynomial, computed with `xp`, which is NumPy or JAX's."""
        values = xp.append(values, 1.0) if self._needs_one else xp.asarray(values)
        return functools.reduce(operator.mul, (values[own] for own in self.factors)) * self.weights

    def __call__(self, values: Inexact[Array, " variables"], xp: ModuleType = jnp) -> Array:
        return xp.sum(self.terms(values, xp), axis=0)


def rounded(polynomial: Polynomial) -> Hashable:
    """A key that is equal for real polynomials which differ only by rounding."""
    return tuple((m, f"{polynomial.terms[m].real:.{_DIGITS}e}") for m in sorted(polynomial.terms))


class Distinct:
    """Collects polynomials, and keeps only those that are no multiple of an earlier one.

    Each one that is kept becomes a new variable, numbered from `first`. So the results of one table
    can be the variables of the next, and nothing is computed twice.
    """

    def __init__(self, first: int) -> None:
        self.first, self.polynomials = first, list[Polynomial]()
        self._known: dict[Hashable, int] = {}

    @property
    def variables(self) -> range:
        """The numbers of the new variables."""
        return range(self.first, self.first + len(self.polynomials))

    def stand_for(self, polynomial: Polynomial) -> Polynomial:
        """Return a multiple of one new variable that equals `polynomial`, or zero if that is."""
        if not polynomial:
            return polynomial
        weight = polynomial.terms[min(polynomial.terms)].real
        if (key := rounded(unit := polynomial * (1 / weight))) not in self._known:
            self._known[key] = len(self.polynomials)
            self.polynomials.append(unit)
        return variable(self.first + self._known[key]) * weight
