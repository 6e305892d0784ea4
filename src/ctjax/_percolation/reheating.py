"""How far the latent heat warms the true phase: e_true(T_reheat) = e_false(T_perc).

The heating carries on through the steps of the true phase. It cannot pass the temperature at which
that phase stops being the deeper, or ends. There the walls stall, and the two phases coexist until
the expansion has taken the heat away.

e is the energy density, and a step is a point at which a phase changes continuously
(`_nucleation/steps.py`). Each round of the search minimises V in the true phase at a trial
temperature. `smooth_reheating` gives the result its derivatives in the couplings.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._arrays import Array, Flag, Scalar
from .._compilation.function import Function
from .._compilation.kernels import kernel
from .._nucleation.decay import plasmas_at
from .._nucleation.derivatives import smooth_plasmas
from .._nucleation.pair import Pair
from .._numerics.implicit import only_if, smooth_root
from .._numerics.linalg import EPS
from .._numerics.loops import choose, iterate
from .._numerics.minimise import Outcome
from .._numerics.roots import Bracket, first_bracket, narrow
from .._phases.critical import smooth_birth_temperature, smooth_critical_temperature, tasks_on
from .._phases.minima import Minima, blank_minima, settle_all
from .._potential.model import Theory

_SHORT_OF_END = 1e-8  # At the very end of a phase, its heat capacity diverges.
_PRECISION = 4e-10  # of T⁴, unless the rounding of V is greater


class Reheated(NamedTuple):
    """The true phase after reheating."""

    T: Scalar
    dof: Scalar
    true: Float[Array, " n"]
    drift: Float[Array, " n"]  # the direction in which the true phase moves at its hot end
    found: Flag
    coexists: Flag


class Reheating(NamedTuple):
    """Newton's method in (T/T_perc)⁴, in which the energy of radiation is linear."""

    before: Minima  # both vacua at T_perc, which the first round finds
    after: Reheated
    bracket: Bracket
    tasks: Float[Array, "1 2 n+2"]  # the descents of the next round
    done: Flag


def _ceiling(pair: Pair) -> Scalar:
    """The hottest that the true phase can get: T_crit or, without one, just short of its end."""
    return jnp.where(jnp.isnan(pair.T_crit), pair.true.T[-1] * (1 - _SHORT_OF_END), pair.T_crit)


@kernel
def _begin(pair: Pair, T_perc: Scalar, skip: Flag) -> Reheating:
    """The state before the first round, which finds both minima at `T_perc`."""
    no, limits = jnp.array(False), ((pair.true.T[0] / T_perc) ** 4, (_ceiling(pair) / T_perc) ** 4)
    return Reheating(
        before=Minima(jnp.asarray(blank_minima(pair.n).rows)),
        after=Reheated(
            T=T_perc,
            dof=T_perc * np.nan,
            true=pair.ground.phi,
            drift=pair.true.slope[-1],
            found=no,
            coexists=no,
        ),
        bracket=first_bracket(limits, 1.0, 1.0),
        tasks=tasks_on(pair.false, pair.true, T_perc, pair.scales.small),
        done=skip,
    )


@kernel
def _improve(
    now: Reheating, minima: Minima, light_dof: Function, pair: Pair, T_perc: Scalar
) -> Reheating:
    """Compare the energies at one trial temperature, and choose the next by Newton's method."""
    before, x = choose(now.bracket.trials == 0, minima, now.before), now.bracket.x
    T = now.tasks[0, 1, -2]
    true = plasmas_at(light_dof, T, minima)[1]
    excess = true.energy - plasmas_at(light_dof, T_perc, before)[0].energy
    rounding = jnp.minimum(40 * EPS * jnp.abs(true.pressure / true.enthalpy), 4e-5)
    slope = T * true.heat_capacity / (4 * x)
    bracket = narrow(now.bracket, excess, (_PRECISION + rounding) * x, slope)
    # A bracket that closes on the small latent heat of a step has found the answer too.
    coexists = bracket.done & ~bracket.is_tried[1] & ~bracket.last.found & (excess < 0)
    after = now.after._replace(
        T=jnp.where(coexists, _ceiling(pair), T),
        dof=true.dof,
        true=minima.second.x,
        found=(bracket.last.found | coexists) & (minima.second.outcome == Outcome.minimum),
        coexists=coexists,
    )
    tasks = tasks_on(pair.true, pair.true, T_perc * bracket.x**0.25, pair.scales.small)
    return Reheating(before=before, after=after, bracket=bracket, tasks=tasks, done=bracket.done)


def reheat(theory: Theory, pair: Pair, T_perc: Scalar, skip: Flag) -> tuple[Minima, Reheated]:
    """Both vacua at `T_perc`, and the true phase once it is warmed."""

    def step(now: Reheating) -> Reheating:
        minima = Minima(settle_all(theory.V, now.tasks, pair.scales).rows[0])
        return _improve(now, minima, theory.light_dof, pair, T_perc)

    last = iterate(step, _begin(pair, T_perc, skip), theory)
    return last.before, last.after


def _energy_miss(T: Scalar, true: Float[Array, " n"], inputs: tuple[Theory, Scalar]) -> Scalar:
    theory, energy = inputs
    return smooth_plasmas(theory, T, true[None])[1].energy[0] - energy


def smooth_reheating(theory: Theory, known: Reheated, pair: Pair, energy: Scalar) -> Reheated:
    """`known`, with T and the degrees of freedom moving with the couplings and with `energy`."""
    crosses, coexists = jnp.isfinite(pair.T_crit), known.coexists
    T_crit = smooth_critical_temperature(
        (known.T, pair.at_crit), only_if(coexists & crosses, theory.V)
    )
    T_end = smooth_birth_temperature(
        (known.T, known.true, known.drift), only_if(coexists & ~crosses, theory.V)
    )
    T = smooth_root(_energy_miss, known.T, known.true, only_if(~coexists, (theory, energy)))
    T = jnp.where(coexists, jnp.where(crosses, T_crit, T_end), T)
    return known._replace(T=T, dof=smooth_plasmas(theory, T, known.true[None])[1].dof[0])
