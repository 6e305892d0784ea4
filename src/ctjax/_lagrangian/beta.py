"""The one-loop beta functions of any gauge theory, as polynomials in its couplings.

In MS-bar, with β = d/d ln μ at fixed fields, κ = 1/16π² and the matrices of `tensors.py`:

    γ   = κ (X − 3C)                                  d ln x/d ln μ = −γ, in Landau gauge
    β_V = κ [tr S²/2 + 3 tr W²/2 − tr F²] + (γx)·∇V
    β_M = κ [2 Yᵢ M* Yᵢ + (K/2 − 3C_F)ᵀ M + M (K/2 − 3C_F) + (Xx)ᵢ Yᵢ]
    β_G = κ [−11 N_V/3 + 2 N_F/3 + N_S/6] G

β_V holds the quartics, cubics, masses and tadpoles, and β_M the Yukawa couplings and the fermions'
masses. What runs is the *state*: the entries of G, and then the coefficient of each operator
(`basis.py`). The operators are the user's, and all that the running generates from those.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from jaxtyping import Float

from .._potential.blocks import connected
from .._reporting.errors import InputError
from .basis import Basis
from .directions import Line
from .expansion import COUPLINGS, Expansion
from .fields import Content
from .matrices import Matrix, trace_of
from .polynomial import Polynomial, as_polynomial, total, variable
from .tadpoles import check_tadpoles
from .tensors import KAPPA, Tensors
from .term_tables import TermTable
from .vocabulary import Vocabulary

# A sum this far below its terms is their rounding, after the few steps of `Running.generic_states`.
_CANCELLED = 1e-11


def anomalous_dimensions(theory: Tensors) -> Matrix:
    """γ of the scalars."""
    return (theory.X - theory.C * 3) * KAPPA


def _beta_of_terms(theory: Tensors) -> Polynomial:
    """β_V + ψ β_M ψ/2: how the potential and the Yukawa terms change with ln μ."""
    S, W, F, M, psi = theory.S, theory.W, theory.F, theory.M, theory.psi
    loop = trace_of(S, S) * (1 / 2) + trace_of(W, W) * (3 / 2) - trace_of(F, F)
    beta_V = loop * KAPPA + theory.along_flow(anomalous_dimensions(theory), theory.V)
    legs = theory.K * (1 / 2) - theory.C_F * 3
    bilinear = lambda matrix: (psi.T @ matrix @ psi)[0, 0] * (1 / 2)
    beta_M = bilinear(theory.dressed_mass * 2 + legs.T @ M + M @ legs)
    return beta_V + (beta_M + theory.along_flow(theory.X, bilinear(M))) * KAPPA


def _beta_of_gauge(theory: Tensors) -> Matrix:
    """β_G."""
    screening = theory.N_V * (-11 / 3) + theory.N_F * (2 / 3) + theory.N_S * (1 / 6)
    return screening @ theory.G * KAPPA


class GaugeMatrix:
    """The entries of G that can differ from zero, as pairs of the groups' names.

    Each group has its own coupling. Two U(1) mix if a loop of scalars or of fermions joins them.
    """

    def __init__(self, content: Content) -> None:
        self.groups, self._group_of = list(content.ranks), content.group_of
        self.first_generator = {name: content.group_of.index(name) for name in self.groups}
        mixes = np.zeros((len(self.groups),) * 2, bool)
        for generators in (content.scalar_turns, content.fermion_charges):
            own = generators[list(self.first_generator.values())]
            loop = np.einsum("aij,bij->ab", own, own.conj()).real
            mixes |= np.abs(loop) > _CANCELLED * np.sqrt(np.outer(*[np.diag(loop)] * 2))
        sets = [[self.groups[i] for i in own] for own in connected(mixes)]
        self.pairs = [(name, name) for name in self.groups]
        self.pairs += [(a, b) for own in sets for a in own for b in own if a != b]

    def symbols(self, first: int) -> Matrix:
        """G on all generators, with the variables from `first` on as its entries."""
        entries = []
        for number, (a, b) in enumerate(self.pairs, first):
            count = self._group_of.count(a) if a == b else 1
            row, column = self.first_generator[a], self.first_generator[b]
            entries += [((row + k, column + k), variable(number)) for k in range(count)]
        return Matrix(entries)

    def entries_of(self, matrix: Matrix) -> list[Polynomial]:
        """One entry for each pair, from a matrix on all generators."""
        return [matrix[self.first_generator[a], self.first_generator[b]] for a, b in self.pairs]


def check_dimensions(
    content: Content, expansion: Expansion, more: Sequence[Polynomial] = ()
) -> None:
    """Refuse a term whose coupling has a negative dimension, since it generates ever more."""
    vocabulary, (potential, yukawas, *_) = Vocabulary(content), expansion.outputs
    for monomial in (m for terms in (potential[()], *yukawas.flat, *more) for m in terms.terms):
        fields = tuple(filter(vocabulary.holds, monomial))
        if (dimension := sum(1 if number >= 0 else 1.5 for number in fields)) > 4:
            term = vocabulary.sector_name(vocabulary.sector_of(fields))
            raise InputError(
                f"The Lagrangian has a term in {term}, of dimension {dimension:g}. Running "
                "couplings and two loops need a renormalisable one: at most four scalars in a "
                "term, or one beside two fermions."
            )


class Running:
    """A theory's state, and its beta functions.

    Args:
        content: The groups and the fields.
        expansion: The potential, the Yukawa terms and the gauge couplings, multiplied out.
        counterterms: Further operators of the potential. Their coefficients count as couplings of
            the user, and follow those of `expansion`.

    Attributes:
        theory: The `Tensors`, with the entries of the state as their couplings.
        initial: Each entry of the state, as a polynomial in the user's couplings.
        betas: The beta function of each entry, as a polynomial in the state.
        state_of: `initial` as a function of those couplings.
        beta_of: `betas` as a function of the state.
    """

    def __init__(
        self, content: Content, expansion: Expansion, counterterms: Sequence[Polynomial] = ()
    ) -> None:
        potential, yukawas, *couplings = expansion.outputs
        gauge = {name: g[()] for name, g in zip(content.ranks, couplings)}
        numbered = enumerate(counterterms, COUPLINGS + len(expansion.names))
        terms = total([potential[()], *yukawas.flat, *(variable(k) * own for k, own in numbered)])
        count = len(expansion.names) + len(counterterms)
        vocabulary, self.gauge = Vocabulary(content), GaugeMatrix(content)
        check_dimensions(content, expansion, counterterms)
        self.first_operator = len(self.gauge.pairs)  # its place in the state
        G, self.basis = self.gauge.symbols(COUPLINGS), Basis(vocabulary, [terms])
        while (
            True
        ):  # Each round adds an operator, and those of dimension four are finite in number.
            general = self.basis.combination(COUPLINGS + self.first_operator)
            self.theory = Tensors(content, general, G)
            beta = _beta_of_terms(self.theory)
            if len(larger := Basis(vocabulary, [general, beta])) <= len(self.basis):
                break
            self.basis = larger
        self.initial = [gauge[a] if a == b else Polynomial() for a, b in self.gauge.pairs]
        self.initial += self.basis.coefficients(terms)
        self.betas = self.gauge.entries_of(_beta_of_gauge(self.theory))
        self.betas += self.basis.coefficients(beta)
        self.variables, self._count = range(COUPLINGS, COUPLINGS + len(self.betas)), count
        self.state_of = TermTable(self.initial, range(COUPLINGS, COUPLINGS + count))
        self.beta_of = TermTable(self.betas, self.variables)
        is_pure = [True] * self.first_operator + [o.is_dimensionless for o in self.basis.operators]
        self.dimensionless = np.flatnonzero(is_pure)

    @cached_property
    def names(self) -> list[str]:
        """A name for each entry of the state."""
        gauge = [f"g_{a}" if a == b else f"g_{a},{b}" for a, b in self.gauge.pairs]
        return gauge + [operator.name for operator in self.basis.operators]

    @cached_property
    def generic_states(self) -> Float[np.ndarray, "steps state"]:
        """The state at random values of the user's couplings, and after each of some Euler steps.

        A relation that a symmetry protects holds after every step, and no other does. So these
        show what the running generates, whatever the values at which it is asked for.
        """
        couplings = np.random.default_rng(0).uniform(0.5, 1.0, self._count)
        states = [_summed(self.state_of.terms(couplings, np))]
        while len(states) < 3 or np.any((states[-1] != 0) & (states[-2] == 0)):
            size = np.max(np.abs(states[-1][self.dimensionless]), initial=1.0)
            change = self.beta_of.terms(states[-1], np) / size**2
            states.append(_summed(np.vstack([states[-1], change])))
        return np.array(states)

    @cached_property
    def generated(self) -> list[int]:
        """The entries of the state that the Lagrangian omits and the running does not keep zero."""
        moved = np.flatnonzero(self.generic_states[-1]).tolist()
        return [k for k in moved if not self.initial[k] and self.names[k] != "constant"]

    def check_directions(
        self, V: Polynomial, couplings: Float[np.ndarray, " k"], line: Line
    ) -> None:
        """Refuse directions that a potential would leave, with `couplings` from a generic state."""
        numbers = dict(enumerate(map(as_polynomial, couplings.tolist()), COUPLINGS))
        generated = ", ".join(self.generated_terms())
        cause = f"Running generates {generated}, so the potential" if generated else "The loops"
        check_tadpoles(self.theory.content, {cause: V.substituted(numbers)}, line)

    def describe(self, k: int) -> str:
        """An entry of the state in the words of a message."""
        if k >= self.first_operator:
            return self.names[k]
        a, b = sorted(self.gauge.pairs[k], key=self.gauge.groups.index)
        return f"the gauge coupling of {a!r}" if a == b else f"kinetic mixing of {a!r} and {b!r}"

    def generated_terms(self) -> tuple[str, ...]:
        """The name of each term that is generated."""
        return tuple(dict.fromkeys(map(self.describe, self.generated)))


def _summed(terms: Float[np.ndarray, "terms entries"]) -> Float[np.ndarray, " entries"]:
    """The sums of the terms, with exactly zero where they cancel."""
    sums = terms.sum(axis=0)
    return np.where(np.abs(sums) > _CANCELLED * np.abs(terms).sum(axis=0), sums, 0.0)
