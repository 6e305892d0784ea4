"""The derivatives of a solved transition in a few parameters, by one call of one kernel.

`grad` gives the same, but it has to follow the whole history, which doubles the cost of a scan.

Here the finished solution is put back into the equations that define T_crit, T_nuc, α and β/H
(`smooth_nucleation`), and only those are differentiated. A scan uses this for its columns of
gradients, and falls back on `grad` where it does not apply.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._arrays import Array
from .._bounce.result import profile_of
from .._compilation.control_flow import unmerged
from .._compilation.function import Function
from .._compilation.kernels import kernel
from .._compilation.staging import Foreign, coupling_slopes, shortest_length
from .._phases.critical import smooth_critical_temperature
from .._phases.minima import drift, expand
from .._potential.model import Model, Theory, theory_of, vacua_of
from .._potential.names import Params
from .decay import Values
from .nucleation import Moving, Solved, smooth_nucleation
from .pair import Pair
from .pairs import has_bubbles, pair_of
from .rate import Criterion, GivenCriterion, as_criterion
from .transition import Transition

QUANTITIES = ("T_crit", "T_nuc", "alpha", "beta_over_H")


@kernel
def _slopes(
    theory: Theory,
    moves: Float[Array, "parameters couplings"],
    values: Values,
    pair: Pair,
    criterion: Criterion,
) -> Float[Array, "parameters 4"]:
    """The derivatives of `QUANTITIES`. Each row of `moves` is d(V's couplings)/d(one parameter)."""
    values = values._replace(drift=drift(expand(theory.V, values.false, values.T)[2]))
    solved = Solved(values=values, ground=pair.ground, at_once=False, samples=None, shift=None)

    def outputs(couplings: Float[Array, " couplings"]) -> Float[Array, "4"]:
        moved = theory._replace(V=Function(theory.V.program, couplings))
        found = smooth_nucleation(
            solved, Moving(theory=moved, criterion=criterion, T_hot=pair.T_hot)
        )
        T_crit = smooth_critical_temperature((pair.T_crit, pair.at_crit), moved.V)
        return jnp.stack([T_crit, found.T, found.alpha, found.beta_over_H])

    def along(move: Float[Array, " couplings"]) -> Float[Array, "4"]:
        move = jnp.where(unmerged(~jnp.isnan(move[0])), move, np.nan)
        return jax.jvp(outputs, (theory.V.couplings,), (move,))[1]

    return jax.lax.map(along, moves)


def transition_slopes(
    model: Model,
    params: Params,
    t: Transition,
    criterion: GivenCriterion,
    names: Sequence[str],
) -> Float[np.ndarray, "parameters 4"] | None:
    """The derivatives of `QUANTITIES` in the parameters `names`, with a row for each of those.

    It gives None if more than V and the pair of phases decide them, or if V is not written in JAX.
    """
    by_rate = isinstance(criterion, str)
    is_local = criterion != "integral" and not (by_rate and model.bath is not None)
    if not (is_local and has_bubbles(t)) or isinstance(model.potential, Foreign):
        return None
    pair = pair_of(t, "scan").without_tracks()
    if t.bounce is None or pair.T_hot != pair.T_crit or np.isfinite(t.prefactor_shift):
        return None
    vacua, rule = vacua_of(model, params), as_criterion(criterion)
    assert rule is not None
    shapes, length = (vacua.shape[1:], ()), shortest_length(vacua)
    values = Values(
        T=t.T_nuc,
        action=t.action,
        beta_over_H=t.beta_over_H,
        alpha=t.alpha,
        alpha_trace=t.alpha_trace,
        dof=t.dof,
        false=t.false_vacuum,
        true=t.true_vacuum,
        profile=profile_of(t.bounce),
        drift=t.false_vacuum,  # Only its shape counts: the kernel computes it.
    )
    return _slopes(
        theory_of(model, params, vacua)._replace(bath=None),
        coupling_slopes(model.potential, shapes, dict(params), length, names),
        values,
        pair,
        rule._replace(by_rate=np.True_ if by_rate else None),
    )
