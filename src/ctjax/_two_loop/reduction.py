"""A Lagrangian's whole reduction along its directions: from its couplings to V(φ, T).

`Reduction` joins the running, the matching and the loops. It is derived once for each formula of a
Lagrangian. Its two halves are `table`, which a solve computes once, and `static_potential`.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._arrays import Array, FieldPoint, Scalar
from .._compilation.tape import sealed
from .._lagrangian.beta import Running
from .._lagrangian.derivation import Derivation
from .._lagrangian.directions import BACKGROUND, scalars_along
from .._lagrangian.expansion import COUPLINGS
from .._lagrangian.fields import Content
from .._lagrangian.flow import State
from .._lagrangian.matrices import Matrix, real_part, trace_of
from .._lagrangian.polynomial import Monomial, Polynomial, as_polynomial, total
from .._lagrangian.tensors import KAPPA
from .._lagrangian.term_tables import Distinct, TermTable
from .._numerics.linalg import TINY
from .cooling_table import CoolingTable, tabulate
from .loops import static_loops
from .matching import Matching
from .vertices import Vertices

_ZETA_3 = 1.2020569031595942


class Scales(NamedTuple):
    """The choices on which the exact potential would not depend."""

    renorm_scale: Scalar  # μ₀, at which the couplings are given
    matching_scale: Scalar  # μ/T
    soft_scale: Scalar  # μ₃/T
    sextic_share: Scalar  # of V₆, which is added only to estimate the error

    def log_ratio(self, T: Scalar) -> Scalar:
        """t = ln(μ/μ₀) at a temperature."""
        return jnp.log(T * (self.matching_scale / self.renorm_scale))

    def temperature(self, t: Float[Array, "..."]) -> Float[Array, "..."]:
        """The inverse of `log_ratio`."""
        return jnp.exp(t) * (self.renorm_scale / self.matching_scale)


class Orders(NamedTuple):
    """The terms of the potential."""

    tree: Scalar  # V₃
    one_loop: Scalar
    two_loop: Scalar
    sextic: Scalar  # V₆, the first term of the series in m/T that the others lack


def _as_real_table(matrix: Matrix, variables: Sequence[int]) -> TermTable:
    """The entries of a Hermitian A + iB without its empty rows: of A, or of [[A, −B], [B, A]]."""
    rows = sorted({i for i, _ in matrix.entries}) or [0]
    is_complex = any(entry - entry.conjugate() for entry in matrix.entries.values())
    lines = [(i, phase) for phase in (1, 1j)[: 1 + is_complex] for i in rows]
    return TermTable(
        [real_part(matrix[i, j] * (b / a)) for i, a in lines for j, b in lines], variables
    )


class Reduction:
    """All that follows from a Lagrangian's formulas and directions, with any `counterterms`."""

    def __init__(
        self, content: Content, derivation: Derivation, counterterms: Sequence[Polynomial]
    ) -> None:
        self.running = running = Running(content, derivation.expansion, counterterms)
        self.expansion = derivation.expansion
        self.matching = matching = Matching(running)
        along, th = scalars_along(derivation.line), running.theory
        masses = [matrix.substituted(along) for matrix in (th.S, th.W, th.F)]
        generic = matching.coefficients(running.generic_states[-1], math.pi, 1.0, np)
        at_unit_T = matching.static.V.substituted({matching.T_sq: as_polynomial(1)})
        running.check_directions(at_unit_T, generic, derivation.line)

        # V₆ = ζ(3) (tr S³ + 3 tr W³ − 14 tr F³)/768π⁴T². Its coefficients follow the matching's.
        cubes = total(n * trace_of(M, M @ M) for n, M in zip((1, 3, -14), masses))
        parts: dict[Monomial, list[tuple[Monomial, complex]]] = {}
        for monomial, value in (cubes * (_ZETA_3 / (768 * math.pi**4))).terms.items():
            fields = tuple(number for number in monomial if number < COUPLINGS)
            parts.setdefault(fields, []).append((monomial[len(fields) :], value))
        factors = Distinct(COUPLINGS + matching.count)
        sextic = total(
            Polynomial([(fields, 1)]) * factors.stand_for(Polynomial(parts[fields]))
            for fields in sorted(parts)
        )
        self._sextic_factors = TermTable(factors.polynomials, running.variables)

        phi = range(BACKGROUND, BACKGROUND + len(derivation.line) - 1)
        variables = [*phi, matching.T_sq, *range(COUPLINGS, factors.variables.stop)]
        self._polynomials = TermTable([matching.static.V.substituted(along), sextic], variables)
        self._vertices = Vertices(matching, derivation.line, variables)
        self._masses = [_as_real_table(M, [*phi, *running.variables]) for M in masses]

    def coefficients(self, state: State, scales: Scales) -> Float[Array, " coefficients"]:
        """The static theory's coefficients and then those of V₆, from the state at μ."""
        static = self.matching.coefficients(state, scales.matching_scale, scales.soft_scale)
        return jnp.concatenate([static, self._sextic_factors(state)])

    def tabulate(
        self,
        couplings: Float[Array, " couplings"],
        scales: Scales,
        function: Callable[[State], Array],
    ) -> CoolingTable:
        """A function of the state at every temperature, from the user's couplings at μ₀."""
        holds = lambda state: self.matching.is_perturbative(state, scales.matching_scale)
        return tabulate(self.running, self.running.state_of(couplings), function, holds)

    def squared_masses(self, state: State, phi: FieldPoint) -> list[Float[Array, "n n"]]:
        """Real matrices with the eigenvalues of S, of W and of F, apart from some that are zero."""
        entries = [table(jnp.concatenate([phi, state])) for table in self._masses]
        return [x.reshape(math.isqrt(len(x)), -1) for x in entries]

    def orders(
        self, coefficients: Float[Array, " coefficients"], phi: FieldPoint, T: Scalar, soft: Scalar
    ) -> Orders:
        """The terms of the potential, for the coefficients at T and the ratio `soft` = μ₃/T."""
        variables = jnp.concatenate([phi, (T * T)[None], coefficients])
        traces = coefficients[self.matching.count - 4 : self.matching.count]
        # Without any quartic or gauge coupling there is no regulator, but a root must not see zero.
        delta_sq = KAPPA * T * T * (traces[::2] / (traces[1::2] + TINY) + 1e-30)
        tree, sextic = self._polynomials(variables)
        loops = static_loops(self._vertices, variables, delta_sq, T, soft * T)
        return Orders(tree, *loops, sextic=sextic / (T * T))


@functools.partial(sealed, static_argnums=0)
def table(
    reduction: Reduction, couplings: Float[Array, " couplings"], scales: Scales
) -> CoolingTable:
    """The coefficients at every temperature."""
    return reduction.tabulate(couplings, scales, lambda u: reduction.coefficients(u, scales))


@functools.partial(sealed, static_argnums=0, is_costly=True)
def static_potential(
    reduction: Reduction, coefficients: CoolingTable, scales: Scales, phi: FieldPoint, T: Scalar
) -> Scalar:
    """V = V₃ + V₁ + V₂."""
    terms = reduction.orders(coefficients(scales.log_ratio(T)), phi, T, scales.soft_scale)
    return terms.tree + terms.one_loop + terms.two_loop + scales.sextic_share * terms.sextic
