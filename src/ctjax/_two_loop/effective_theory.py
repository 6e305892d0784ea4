"""The static theory at one temperature, as papers and lattice codes write it.

Their action is ∫d³r [kinetic terms + V], with fields that are ours over √T. So the coefficient of
an operator of d fields is ours times T^(d/2 − 1), and a squared gauge coupling is ours times T.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._arrays import Array, Scalar
from .._lagrangian.basis import Basis
from .._lagrangian.by_name import linear_parameters
from .._lagrangian.expansion import COUPLINGS
from .._lagrangian.matrices import Matrix
from .._lagrangian.polynomial import Polynomial
from .._lagrangian.term_tables import TermTable
from .._lagrangian.vocabulary import Vocabulary
from .._reporting.results import Rows, html_story, show, text_story
from .._reporting.values import is_readable
from .matching import temporal_fields
from .reduction import Reduction, Scales


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class EffectiveTheory:
    """What `V.effective_theory` gives, in three-dimensional units. Print it for a table.

    Attributes:
        T: The temperature.
        mu: The scale of the matching.
        mu_3: The scale at which the masses below are given, in MS-bar.
        couplings: The value of each parameter that is simply a coefficient of the potential.
        gauge_couplings_sq: g₃² by group. A key such as `"X Y"` has the mixing of two U(1).
        debye_masses_sq: The squared masses of the temporal scalars at the origin, likewise.
        operators: The coefficient of every operator, those with the temporal scalars `A_` too.
    """

    T: Scalar
    mu: Scalar
    mu_3: Scalar
    couplings: dict[str, Scalar]
    gauge_couplings_sq: dict[str, Scalar]
    debye_masses_sq: dict[str, Scalar]
    operators: dict[str, Scalar]
    _remarks: tuple[tuple[str, str], ...] = dataclasses.field(metadata={"static": True})

    def _story(self) -> list[Rows | str]:
        if not is_readable(self) or np.ndim(self.T):
            return ["EffectiveTheory(traced or batched)"]
        groups = [
            [name, show(value), show(self.debye_masses_sq[name])]
            for name, value in self.gauge_couplings_sq.items()
        ]
        operators = [[name, show(self.operators[name]), remark] for name, remark in self._remarks]
        tables = (
            [["parameter", "3d value"], *([name, show(x)] for name, x in self.couplings.items())],
            [["group", "g_3^2", "Debye mass^2"], *groups],
            [["operator", "3d coefficient", "its first term"], *operators],
        )
        T, mu, mu_3 = (show(x, 6) for x in (self.T, self.mu, self.mu_3))
        title = f"The static theory at T = {T}, with mu = {mu} and mu_3 = {mu_3}."
        return [title, *(table for table in tables if len(table) > 1)]

    def __repr__(self) -> str:
        return text_story(self._story())

    def _repr_html_(self) -> str:
        return html_story(self._story())


@functools.partial(jax.jit, static_argnums=(0, 1))
def effective_theory_at(
    reduction: Reduction,
    count: int,
    coefficients: Float[Array, " values"],
    T: Scalar,
    scales: Scales,
) -> EffectiveTheory:
    """The static theory with these `coefficients`, for a Lagrangian of `count` parameters."""
    matching, gauge, expansion = reduction.matching, reduction.running.gauge, reduction.expansion
    static, potential = matching.static, expansion.outputs[0][()]
    variables = [matching.T_sq, *range(COUPLINGS, COUPLINGS + len(coefficients))]

    def evaluated(polynomials: dict[str, Polynomial]) -> dict[str, Scalar]:
        table = TermTable(list(polynomials.values()), variables)
        return dict(zip(polynomials, table(jnp.append(T * T, coefficients))))

    def by_group(matrix: Matrix) -> dict[str, Scalar]:
        entries = zip(gauge.pairs, gauge.entries_of(matrix))
        is_upper = lambda a, b: gauge.groups.index(a) <= gauge.groups.index(b)
        return evaluated(
            {a if a == b else f"{a} {b}": x for (a, b), x in entries if is_upper(a, b)}
        )

    basis = Basis(
        Vocabulary(static.content, temporal_fields(static.content)), [potential, matching.U]
    )
    names = [operator.name for operator in basis.operators]
    ours = evaluated(dict(zip(names, basis.coefficients(matching.U))))
    values = [ours[op.name] * T ** (op.degree / 2 - 1) for op in basis.operators]
    parameters = linear_parameters(basis.coefficients(potential), count)
    at_origin = dict.fromkeys(range(matching.temporal.stop), Polynomial())
    return EffectiveTheory(
        T=T,
        mu=scales.matching_scale * T,
        mu_3=scales.soft_scale * T,
        couplings={
            expansion.names[k]: sum(weight * values[row] for row, weight in weights.items())
            for k, weights in parameters.items()
        },
        gauge_couplings_sq={name: x * T for name, x in by_group(static.G.T @ static.G).items()},
        debye_masses_sq=by_group(
            Matrix.hessian(matching.U, matching.temporal).substituted(at_origin)
        ),
        operators=dict(zip(names, values)),
        _remarks=tuple((op.name, op.remark * bool(op.degree)) for op in basis.operators),
    )
