"""Match a theory to its static one, through O(g⁴) with masses of order gT and fields of order T.

The static theory has the gauge couplings G̃ and the potential

    U(x, a) = V₃(x) + a·D(x)a/2 + Q(a)

for the scalars x and the temporal scalars a. The latter are not integrated out, since that would
expand in the vectors' masses over their Debye masses, which is not small in a strong transition.

The matrices are those of `_lagrangian/tensors.py`, with their couplings at the scale μ, and
L_b = 2 ln(μ/4πT) + 2γ_E and L_f = L_b + 4 ln 2. A tilde marks what is built from G̃. The equations
stand in the functions that multiply them out. In the polynomials, a and T² are variables like x.
"""

import math
from functools import cached_property
from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._arrays import Array, Flag, Scalar
from .._lagrangian.basis import Basis
from .._lagrangian.beta import Running
from .._lagrangian.expansion import COUPLINGS
from .._lagrangian.fields import Content
from .._lagrangian.flow import State
from .._lagrangian.matrices import Matrix, matrix_sum, overlaps, trace_of
from .._lagrangian.polynomial import Polynomial, total, variable
from .._lagrangian.tensors import KAPPA, Tensors
from .._lagrangian.term_tables import TermTable
from .._lagrangian.vocabulary import Field, Vocabulary

_GLAISHER = 1.2824271291006226
_C3 = math.log(4 * math.pi) - np.euler_gamma / 2 - 6 * math.log(_GLAISHER)
_LARGEST_KINETIC_LOOP = 0.75  # At −1 the static gauge coupling would vanish.


class _Symbols(NamedTuple):
    """The variables of the matching beside the scalars and the state."""

    a: Matrix
    T_sq: Polynomial
    L_b: Polynomial
    L_f: Polynomial


def _scalar_potential(th: Tensors, symbols: _Symbols) -> Polynomial:
    """V_h, the potential of x with the loops of all modes that are not static.

    V_T = V + (T²/24) (tr S + 3 tr W + tr F)
    V_h = V_T − (κ/2) [(L_f X − 3 L_b C) x]·∇V_T
              − (κ/4) [L_b tr S² + (3L_b − 2) tr W² − 2 L_f tr F²] + κT² B
    """
    _, T_sq, L_b, L_f = symbols
    S, W, F = th.S, th.W, th.F
    V_T = th.V + T_sq * th.heat
    rescaling = th.along_flow(th.X * L_f - th.C * (3 * L_b), V_T)
    one_loop = L_b * trace_of(S, S) + (3 * L_b - 2) * trace_of(W, W) - 2 * L_f * trace_of(F, F)
    two_loops = T_sq * _two_loop_masses(th, L_b, L_f)
    return V_T + KAPPA * (two_loops - rescaling * (1 / 2) - one_loop * (1 / 4))


def _two_loop_masses(th: Tensors, L_b: Polynomial, L_f: Polynomial) -> Polynomial:
    """B, the two-loop term in T². V_ijk are the third derivatives of V.

    B = − L_b (V_ijk V_ijk + tr SΛ)/48 + (2 + 3L_b) tr(SC)/24 + (L_f − 3L_b) tr(SX)/48
        + tr{W [(10 − 21L_b) N_S + (4 − 18L_b + 6L_f) N_F + (92 + 75L_b) N_V]}/144
        − (2 + 5L_b) x·C²x/8 + (4 + 3L_b − 3L_f) x·CXx/48
        + (4L_f − L_b − 3) tr(F C_F)/12 + (L_b + 2L_f) tr(FK)/24 + (L_b − L_f) tr(Yᵢ M* Yᵢ M*)/24
    """
    S, W, F, C, X, x = th.S, th.W, th.F, th.C, th.X, th.x
    fractions = [
        (-L_b * (_slopes_squared(S, th.scalars) + trace_of(S, th.Lambda)), 48),
        ((2 + 3 * L_b) * trace_of(S, C), 24),
        ((L_f - 3 * L_b) * trace_of(S, X), 48),
        ((10 + -21 * L_b) * trace_of(W, th.N_S), 144),
        ((4 + -18 * L_b + 6 * L_f) * trace_of(W, th.N_F), 144),
        ((92 + 75 * L_b) * trace_of(W, th.N_V), 144),
        (-(2 + 5 * L_b) * trace_of(x.T @ C, C @ x), 8),
        ((4 + 3 * L_b - 3 * L_f) * trace_of(x.T @ C, X @ x), 48),
        ((4 * L_f - L_b - 3) * trace_of(F, th.C_F), 12),
        ((L_b + 2 * L_f) * trace_of(F, th.K), 24),
        ((L_b - L_f) * trace_of(th.dressed_mass, th.M.conjugate()), 24),
    ]
    return total(top * (1 / bottom) for top, bottom in fractions)


def _slopes_squared(matrix: Matrix, numbers: range) -> Polynomial:
    """Σ (∂ᵢ A_jk)² for a symmetric matrix A."""
    return total(trace_of(slope, slope) for slope in matrix.derivatives(numbers).values())


def _temporal_potential(th: Tensors, symbols: _Symbols) -> Polynomial:
    """a·D(x)a/2 + Q(a). Below, 𝐓 = a_A T_A, and 𝐭 and 𝐟 likewise.

    Π = T² (N_V/3 + N_S/6 + N_F/6)     Π_S = T² (Λ/24 + C/4 + X/12)     Π_F = T² (C_F/4 + K/8)
    R = (11L_b − 7) N_V/3 − (L_b + 2) N_S/6 − 2 (L_f − 1) N_F/3

    a·Da = a·(W + Π)a + κ { a·[R (W + Π) + 4 N_V Π]a + 2 𝐓x·C𝐓x + 6 tr(W 𝐟ᵀ𝐟)
                            + 2 tr[(S + Π_S) 𝐓ᵀ𝐓] − 4 tr[(F + Π_F) 𝐭²] }
    Q = (κ/3) [tr 𝐓⁴ + 2 tr 𝐟⁴ − 2 tr 𝐭⁴]
    """
    a, T_sq, L_b, L_f = symbols
    T, t, f = (matrix_sum(x * a[A, 0] for A, x in own.items()) for own in (th.T, th.t, th.f))
    TT, tt, ff, Tx = T.T @ T, t @ t, f.T @ f, T @ th.x
    Pi = th.debye * T_sq
    Pi_S = (th.Lambda + th.C * 6 + th.X * 2) * (T_sq * (1 / 24))
    Pi_F = (th.C_F * 2 + th.K) * (T_sq * (1 / 8))
    R = (th.N_V * (22 * L_b - 14) - th.N_S * (L_b + 2) - th.N_F * (4 * L_f - 4)) * (1 / 6)
    between = lambda matrix: trace_of(a.T, matrix @ a)
    correction = [
        between(R @ (th.W + Pi) + th.N_V @ Pi * 4),
        2 * trace_of(Tx.T, th.C @ Tx),
        6 * trace_of(th.W, ff),
        2 * trace_of(th.S + Pi_S, TT),
        -4 * trace_of(th.F + Pi_F, tt),
    ]
    Q = (trace_of(TT, TT) + 2 * trace_of(ff, ff) - 2 * trace_of(tt, tt)) * (KAPPA / 3)
    return (between(th.W + Pi) + KAPPA * total(correction)) * (1 / 2) + Q


def _plasma(th: Tensors, T_sq: Polynomial) -> Polynomial:
    """The free energy of the massless plasma, for n_S real scalars, n_V vectors, n_F Weyl fields.

    V/T⁴ = −π² (n_S + 2n_V + 7n_F/4)/90 + [tr Λ + 5 tr X + 10 tr N_S + 10 tr N_F + 8 tr N_V]/1152
    """
    states = len(th.scalars) + 2 * len(th.content.group_of) + 7 / 4 * len(th.content.fermion_labels)
    weighted = ((1, th.Lambda), (5, th.X), (10, th.N_S), (10, th.N_F), (8, th.N_V))
    interactions = total(weight * matrix.trace() for weight, matrix in weighted)
    return T_sq**2 * (interactions * (1 / 1152) - math.pi**2 * states / 90)


def _kinetic_loop(th: Tensors, symbols: _Symbols) -> Matrix:
    """κ [(11L_b + 1) N_V/3 − L_b N_S/6 − 2 L_f N_F/3]. With LLᵀ one more than this, G̃ = LᵀG."""
    _, _, L_b, L_f = symbols
    return (th.N_V * (22 * L_b + 2) - th.N_S * L_b - th.N_F * (4 * L_f)) * (KAPPA / 6)


def _soft_running(static: Tensors, D: Matrix) -> Polynomial:
    """P, through which the static theory's own scale μ₃ enters: V₃ = V_h + κT² [c₃ + ln(T/μ₃)] P.

    P = − (∂ᵢ∂ⱼ∂ₖV_h)²/12 − (∂ᵢD_AB)²/4 − 3 (∂ᵢW̃_AB)²/8
        + tr(S̃C̃) + tr(D Ñ_V) + tr[W̃ (9Ñ_V/8 − Ñ_S/4)]
    """
    squares = ((-1 / 12, static.S), (-1 / 4, D), (-3 / 8, static.W))
    sunsets = total(weight * _slopes_squared(matrix, static.scalars) for weight, matrix in squares)
    gauge = trace_of(static.W, static.N_V * (9 / 8) - static.N_S * (1 / 4))
    return sunsets + trace_of(static.S, static.C) + trace_of(D, static.N_V) + gauge


def _regulators(static: Tensors) -> tuple[Matrix, Matrix]:
    """J of the scalars, V_iklm V_jklm/12 + C̃², and J of the vectors: C̃², if that is not zero."""
    cubics, gauge = static.S.derivatives(static.scalars), static.C @ static.C
    quartics = {i: matrix.derivatives(static.scalars) for i, matrix in cubics.items()}
    with_last = lambda m: {i: own[m] for i, own in quartics.items() if m in own}
    J = gauge + matrix_sum(overlaps(with_last(m)) for m in static.scalars) * (1 / 12)
    return J, gauge if gauge.entries else J


class _Traces:
    """tr J² and tr J of a symmetric matrix, as a function of its couplings."""

    def __init__(self, J: Matrix, couplings: range) -> None:
        self._entries = TermTable(list(J.entries.values()), couplings)
        self._on_diagonal = np.array([i == j for i, j in J.entries], float)

    def __call__(self, couplings: Array, xp: ModuleType) -> Float[Array, "2"]:
        entries = self._entries(couplings, xp)
        return xp.stack([entries @ entries, entries @ self._on_diagonal])


def _logarithm(matching_scale: Scalar, xp: ModuleType) -> Scalar:
    """L_b, from μ/T."""
    return 2 * (xp.log(matching_scale / (4 * math.pi)) + np.euler_gamma)


def _cholesky(matrix: Float[Array, "n n"], xp: ModuleType) -> Float[Array, "n n"]:
    """The lower factor L of LLᵀ, in plain arithmetic: LAPACK must not be batched."""
    columns = []
    for k in range(len(matrix)):
        pivot = xp.maximum(matrix[k, k], 1 - _LARGEST_KINETIC_LOOP)  # A NaN would spoil gradients.
        columns.append(matrix[:, k] / xp.sqrt(pivot) * (np.arange(len(matrix)) >= k))
        matrix = matrix - xp.outer(columns[-1], columns[-1])
    return xp.stack(columns, axis=1)


def temporal_fields(content: Content) -> list[Field]:
    """The temporal scalars of each group. Their variables follow those of the scalars."""
    numbered = list(
        enumerate(zip(content.group_of, content.vector_labels), len(content.scalar_labels))
    )
    return [
        Field(f"A_{name}", {k: f"A_{label}" for k, (group, label) in numbered if group == name})
        for name in content.ranks
    ]


class Matching:
    """The static theory of a running one.

    Its *coefficients* are the entries of G̃, then those of the operators of U, and then the four
    traces of the regulator (`mass_basis.py`). None depends on T but through ln μ.

    Attributes:
        temporal: The numbers of the variables a.
        T_sq: The number of the variable T².
        U: The static potential, with the coefficients as its couplings.
        static: The `Tensors` of V₃ and G̃, with the same couplings.
        count: The number of coefficients.
    """

    def __init__(self, running: Running) -> None:
        self.running, th, gauge = running, running.theory, running.gauge
        self.temporal = range(len(th.scalars), len(th.scalars) + len(th.content.group_of))
        self.T_sq, first = self.temporal.stop, COUPLINGS + len(gauge.pairs)
        L_b, a = variable(running.variables.stop), Matrix.column(map(variable, self.temporal))
        symbols = _Symbols(a=a, T_sq=variable(self.T_sq), L_b=L_b, L_f=L_b + 4 * math.log(2))
        more = [*temporal_fields(th.content), Field("T^2", {self.T_sq: "T^2"})]
        vocabulary, G = Vocabulary(th.content, more), gauge.symbols(COUPLINGS)

        # First the modes that are not static. Their results are the couplings of the second step.
        hard = _scalar_potential(th, symbols) + _temporal_potential(th, symbols)
        basis = Basis(vocabulary, [hard := hard + _plasma(th, symbols.T_sq)])
        self._kinetic, self._hard = (
            TermTable(polynomials, [*running.variables, running.variables.stop])
            for polynomials in (
                gauge.entries_of(_kinetic_loop(th, symbols)),
                basis.coefficients(hard),
            )
        )

        # Then the term in ln μ₃, and the regulators. Their couplings are G̃ and those results.
        couplings = range(COUPLINGS, first + len(basis))
        U_h, logarithm = basis.combination(first), variable(couplings.stop)
        static = Tensors(th.content, U_h.substituted(self.no_temporal), G)
        D = Matrix.hessian(U_h, self.temporal).substituted(self.no_temporal)
        U = U_h + KAPPA * symbols.T_sq * logarithm * _soft_running(static, D)
        basis = Basis(vocabulary, [U])
        self._soft = TermTable(basis.coefficients(U), [*couplings, couplings.stop])
        self._traces = [_Traces(J, couplings) for J in _regulators(static)]

        self.U = basis.combination(first)
        self.static = Tensors(th.content, self.U.substituted(self.no_temporal), G)
        self.count = len(gauge.pairs) + len(basis) + 4

    @cached_property
    def no_temporal(self) -> dict[int, Polynomial]:
        """The substitution a = 0."""
        return dict.fromkeys(self.temporal, Polynomial())

    def _static_gauge(self, state: State, loop: Array, xp: ModuleType) -> Float[Array, " pairs"]:
        """The entries of G̃ = LᵀG, from those of the kinetic `loop`."""
        gauge = self.running.gauge
        if not gauge.pairs:
            return loop
        places = np.array(
            [[(a, b) == pair for pair in gauge.pairs] for a in gauge.groups for b in gauge.groups],
            float,
        )
        G, change = (
            (places @ x[: len(loop)]).reshape(len(gauge.groups), -1) for x in (state, loop)
        )
        return (_cholesky(np.eye(len(G)) + change, xp).T @ G).ravel() @ places

    def is_perturbative(self, state: State, matching_scale: Scalar) -> Flag:
        """Whether the loop is a correction to the vectors' kinetic term, and does not cancel it."""
        loop = self._kinetic(jnp.append(state, _logarithm(matching_scale, jnp)))
        return jnp.sum(loop**2) < _LARGEST_KINETIC_LOOP**2

    def coefficients(
        self, state: State, matching_scale: Scalar, soft_scale: Scalar, xp: ModuleType = jnp
    ) -> Float[Array, " count"]:
        """The coefficients, from the state at μ and the ratios μ/T and μ₃/T."""
        inputs = xp.append(state, _logarithm(matching_scale, xp))
        G = self._static_gauge(state, self._kinetic(inputs, xp), xp)
        couplings = xp.concatenate([G, self._hard(inputs, xp)])
        soft = self._soft(xp.append(couplings, _C3 - xp.log(soft_scale)), xp)
        return xp.concatenate([G, soft, *(traces(couplings, xp) for traces in self._traces)])
