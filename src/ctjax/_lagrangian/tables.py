"""Arrays of polynomials as tables of numbers, which evaluate as a hand-written model does.

The derivation gives each mass as a `Polynomial` in the model's fields φ and the couplings, such as
−λ v² + 3 λ φ². `Evaluable` stores an array of these as one table of coefficients. A call first sums
over the couplings, which gives the factor of each power of φ, and then over those powers.
`SparseTable` does the same term by term, for polynomials in many fields.
"""

import functools
import operator
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Inexact

from .._arrays import Array
from .directions import BACKGROUND
from .expansion import COUPLINGS


class Evaluable:
    """An array of polynomials that can be called with values of the fields and the couplings.

    `table[entry, i, j]` is the coefficient of the monomial `powers[i]` of the fields, times the
    product of the couplings `factors[j]`. There the index −1 stands for a factor of one.
    """

    def __init__(self, polynomials: np.ndarray) -> None:
        self.shape = polynomials.shape
        terms: list[tuple[int, tuple[int, ...], tuple[int, ...], complex]] = []
        for entry, polynomial in enumerate(polynomials.flat):
            for monomial, value in polynomial.terms.items():
                own = tuple(v - BACKGROUND for v in monomial if v < COUPLINGS)
                terms.append(
                    (entry, own, tuple(v - COUPLINGS for v in monomial[len(own) :]), value)
                )
        self.powers = sorted({own for _, own, _, _ in terms} or {()})
        products = sorted({product for _, _, product, _ in terms} or {()})
        table = np.zeros((polynomials.size, len(self.powers), len(products)), complex)
        for entry, own, product, value in terms:
            table[entry, self.powers.index(own), products.index(product)] = value
        self.table = table if np.any(table.imag) else table.real
        width = max(map(len, products)) or 1
        self.factors = np.array(
            [(*product, *[-1] * (width - len(product))) for product in products]
        )

    def __call__(
        self, phi: Float[Array, " n"], couplings: Float[Array, " couplings"], xp: ModuleType
    ) -> Inexact[Array, "..."]:
        """The entries, computed with `xp`, which is NumPy or JAX's.

        The first sum holds no field, so a solve computes it once and not at every point.
        """
        coefficients = self._coefficients(couplings, xp)
        terms = (
            functools.reduce(operator.mul, (phi[i] for i in own), coefficients[:, k])
            for k, own in enumerate(self.powers)
        )
        return functools.reduce(operator.add, terms).reshape(self.shape)

    def _coefficients(self, couplings: Array, xp: ModuleType) -> Inexact[Array, "entries powers"]:
        products = functools.reduce(operator.mul, xp.append(couplings, 1.0)[self.factors.T])
        return xp.sum(self.table * products, axis=-1)

    def at_points(self, phi: Float[np.ndarray, "k n"], couplings: np.ndarray) -> np.ndarray:
        """The entries at many points at once, in NumPy."""
        monomials = np.stack([phi[:, list(own)].prod(axis=1) for own in self.powers], axis=1)
        return (monomials @ self._coefficients(couplings, np).T).reshape(len(phi), *self.shape)


class SparseTable:
    """An array of polynomials, evaluated as one list of terms.

    It traces to a few operations however many monomials there are, where `Evaluable` writes each
    one out. So it compiles faster and runs slower, which suits what is computed once in a solve.
    """

    def __init__(self, polynomials: np.ndarray) -> None:
        self.shape = polynomials.shape
        terms = [(k, m, c) for k, p in enumerate(polynomials.flat) for m, c in p.terms.items()]
        self._entries = np.array([entry for entry, _, _ in terms], int)
        values = np.array([value for _, _, value in terms], complex)
        self._values = values if np.any(values.imag) else values.real
        width = max((len(monomial) for _, monomial, _ in terms), default=0)
        padded = [(*monomial, *[-1] * (width - len(monomial))) for _, monomial, _ in terms]
        self._factors = np.array(padded, int).reshape(len(terms), width).T

    def __call__(
        self, phi: Float[Array, " n"], couplings: Float[Array, " couplings"]
    ) -> Inexact[Array, "..."]:
        variables, numbers = jnp.concatenate([phi, couplings, np.ones(1)]), self._factors
        places = np.where(
            numbers >= COUPLINGS, numbers - COUPLINGS + len(phi), numbers - BACKGROUND
        )
        factors = variables[np.where(numbers < 0, len(variables) - 1, places)]
        terms = functools.reduce(operator.mul, factors, jnp.asarray(self._values))
        size = int(np.prod(self.shape))
        return jax.ops.segment_sum(terms, self._entries, size).reshape(self.shape)
