"""The matrices from which beta functions and thermal matching are built, for any gauge theory.

x are the real scalars, V(x) the potential and M(x) the mass matrix of the Weyl fermions. The
generators T_A of the scalars, t_A of the fermions and f_A of the vectors hold their couplings: each
is G_AB times the one without. G is diagonal unless two U(1) mix. Repeated indices are summed.

    S = ∂²V              W_AB = (T_A x)·(T_B x)     F = M†M                Yᵢ = ∂ᵢM
    C = T_AᵀT_A          C_F = t_A t_A              X_ij = Re tr(Yᵢ†Yⱼ)    K = Yᵢ†Yᵢ
    N_S = tr(T_AᵀT_B)    N_F = tr(t_A t_B)          N_V = tr(f_Aᵀf_B)      Λ = ∂² tr S

S, W and F are the squared masses of the scalars, the vectors and the fermions. Every entry is a
polynomial in x and in the couplings, and is multiplied out when it is first asked for.
"""

import math
from functools import cached_property

import numpy as np

from .fields import Content, fermion_number
from .groups import adjoint
from .matrices import Matrix, matrix_sum, overlaps
from .polynomial import Polynomial, variable

KAPPA = 1 / (16 * math.pi**2)  # the factor of each loop


def structure_constants(content: Content) -> np.ndarray:
    """f_ABC of all gauge groups together, without couplings."""
    found = np.zeros((len(content.group_of),) * 3)
    for name, N in content.ranks.items():
        own = slice(start := content.group_of.index(name), start + N * N - 1)
        if N > 1:
            found[own, own, own] = (1j * adjoint(N)).real
    return found


class Tensors:
    """The matrices of the module's table.

    Args:
        content: The groups and the fields.
        terms: The potential plus the Yukawa terms.
        G: The gauge couplings, with a row and a column for each generator.
    """

    def __init__(self, content: Content, terms: Polynomial, G: Matrix) -> None:
        self.content, self.G, self.scalars = content, G, range(len(content.scalar_labels))
        fermions = list(map(fermion_number, range(len(content.fermion_labels))))
        self.x = Matrix.column(map(variable, self.scalars))
        self.psi = Matrix.column(map(variable, fermions))
        self.V = Polynomial((m, c) for m, c in terms.terms.items() if min(m, default=0) >= 0)
        self.S, self.M = Matrix.hessian(self.V, self.scalars), Matrix.hessian(terms, fermions)
        self.Y = self.M.derivatives(self.scalars)

    def _with_couplings(self, generators: np.ndarray) -> dict[int, Matrix]:
        rows: dict[int, list[Matrix]] = {A: [] for A in range(len(generators))}
        for (A, B), coupling in self.G.entries.items():
            rows[A].append(Matrix.of_numbers(generators[B]) * coupling)
        return {A: matrix_sum(row) for A, row in rows.items()}

    @cached_property
    def T(self) -> dict[int, Matrix]:
        return self._with_couplings(self.content.scalar_turns)

    @cached_property
    def t(self) -> dict[int, Matrix]:
        return self._with_couplings(self.content.fermion_charges)

    @cached_property
    def f(self) -> dict[int, Matrix]:
        return self._with_couplings(structure_constants(self.content))

    @cached_property
    def W(self) -> Matrix:
        return overlaps({A: turn @ self.x for A, turn in self.T.items()})

    @cached_property
    def F(self) -> Matrix:
        return self.M.conjugate() @ self.M

    @cached_property
    def C(self) -> Matrix:
        return matrix_sum(turn.T @ turn for turn in self.T.values())

    @cached_property
    def C_F(self) -> Matrix:
        return matrix_sum(charge @ charge for charge in self.t.values())

    @cached_property
    def X(self) -> Matrix:
        return overlaps(self.Y)

    @cached_property
    def K(self) -> Matrix:
        return matrix_sum(Y.conjugate() @ Y for Y in self.Y.values())

    @cached_property
    def N_S(self) -> Matrix:
        return overlaps(self.T)

    @cached_property
    def N_F(self) -> Matrix:
        return overlaps(self.t)

    @cached_property
    def N_V(self) -> Matrix:
        return overlaps(self.f)

    @cached_property
    def Lambda(self) -> Matrix:
        return Matrix.hessian(self.S.trace(), self.scalars)

    @cached_property
    def heat(self) -> Polynomial:
        """The thermal loop's term in T², over T²: (tr S + 3 tr W + tr F)/24."""
        return (self.S.trace() + 3 * self.W.trace() + self.F.trace()) * (1 / 24)

    @cached_property
    def debye(self) -> Matrix:
        """The vectors' thermal masses over T²: N_V/3 + N_S/6 + N_F/6."""
        return (self.N_V * 2 + self.N_S + self.N_F) * (1 / 6)

    @cached_property
    def dressed_mass(self) -> Matrix:
        """Yᵢ M* Yᵢ: the fermions' mass with a scalar exchanged across it."""
        return matrix_sum(Y @ self.M.conjugate() @ Y for Y in self.Y.values())

    def along_flow(self, matrix: Matrix, polynomial: Polynomial) -> Polynomial:
        """(matrix x)·∇ of a polynomial: its change as the scalars are rescaled by `matrix`."""
        slopes = polynomial.gradient(self.scalars)
        gradient = Matrix(((0, i), slope) for i, slope in slopes.items())
        return (gradient @ matrix @ self.x)[0, 0]
