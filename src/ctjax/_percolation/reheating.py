"""How far the latent heat warms the true phase: e_true(T_reheat) = e_false(T_perc).

It cannot pass the temperature at which the true phase stops being the deeper, or ends. There the
walls stall, and the two phases coexist until the expansion has taken the heat away.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from .._arrays import Array
from .._compilation.kernels import kernel
from .._nucleation.decay import Pair, plasmas_at, smooth_plasmas
from .._numerics.implicit import only_if, smooth_root
from .._numerics.linalg import EPS
from .._numerics.loops import iterate
from .._numerics.minimise import Outcome
from .._phases.critical import minima_on, smooth_birth_temperature, smooth_critical_temperature
from .._phases.minima import Minima
from .._potential.model import Theory

_MOST_STEPS = 60
_SHORT_OF_END = 1e-8  # At the very end of a phase, its heat capacity diverges.


class Reheating(NamedTuple):
    """Newton's method in T⁴, inside a bracket."""

    T: Float[Array, ""]
    cold: Float[Array, ""]
    hot: Float[Array, ""]
    ceiling: Float[Array, ""]
    true: Float[Array, " n"]
    drift: Float[Array, " n"]  # the direction in which the true phase moves at its end
    dof: Float[Array, ""]
    iterations: Int[Array, ""]
    found: Bool[Array, ""]
    coexists: Bool[Array, ""]
    done: Bool[Array, ""]


@kernel
def _begin(pair: Pair, T_perc: Any, skip: Any) -> Reheating:
    ceiling = jnp.where(jnp.isnan(pair.T_crit), pair.true.T[-1] * (1 - _SHORT_OF_END), pair.T_crit)
    no, none = jnp.array(False), jnp.int32(0)
    return Reheating(
        T_perc, 0 * T_perc, T_perc + np.inf, ceiling, pair.ground, pair.true.slope[-1], 0 * T_perc,
        none, no, no, skip,
    )  # fmt: skip


@kernel
def _improve(now: Reheating, minima: Minima, light_dof: Any, before: Minima, T_perc: Any) -> Any:
    true = plasmas_at(light_dof, now.T, minima)[1]
    missing = plasmas_at(light_dof, T_perc, before)[0].energy - true.energy
    cold, hot = jnp.where(missing > 0, now.T, now.cold), jnp.where(missing > 0, now.hot, now.T)
    growth = jnp.clip(1 + 4 * missing / (now.T * true.heat_capacity), 0.1, 1e4) ** 0.25
    T = jnp.minimum(now.T * growth, now.ceiling)
    noise = jnp.minimum(10 * EPS * jnp.abs(true.pressure / true.enthalpy), 1e-5)
    coexists = (now.T == now.ceiling) & (missing > 0)
    found = coexists | (jnp.abs(growth - 1) < 1e-10 + noise)
    T = jnp.where(found | ((T > cold) & (T < hot)), T, (cold + hot) / 2)
    found &= minima.second.outcome == Outcome.minimum
    return now._replace(
        T=T,
        cold=cold,
        hot=hot,
        true=minima.second.x,
        dof=true.dof,
        iterations=now.iterations + 1,
        found=found,
        coexists=coexists,
        done=found | (now.iterations >= _MOST_STEPS) | ~jnp.isfinite(T),
    )


def reheat(theory: Theory, pair: Pair, T_perc: Any, before: Minima, skip: Any) -> Reheating:
    """Warm the true phase, given both minima at `T_perc`."""

    def step(now: Reheating) -> Reheating:
        minima = minima_on(theory.V, pair.true, pair.true, now.T, pair.scales)
        return _improve(now, minima, theory.light_dof, before, T_perc)

    return iterate(step, _begin(pair, T_perc, skip), theory)


def _energy_miss(T: Any, true: Array, inputs: tuple[Theory, Any]) -> Any:
    return smooth_plasmas(inputs[0], T, true[None])[1].energy[0] - inputs[1]


def smooth_reheating(theory: Theory, heat: Reheating, pair: Pair, energy: Any) -> tuple[Any, Any]:
    """T_reheat and the degrees of freedom there, moving with the couplings and with `energy`."""
    crosses = jnp.isfinite(pair.T_crit)
    at_crit, at_end = (
        only_if(heat.coexists & crosses, theory.V),
        only_if(heat.coexists & ~crosses, theory.V),
    )
    T_crit = smooth_critical_temperature((heat.T, pair.at_crit), at_crit)
    T_end = smooth_birth_temperature((heat.T, heat.true, heat.drift), at_end)
    T = smooth_root(_energy_miss, heat.T, heat.true, only_if(~heat.coexists, (theory, energy)))
    T = jnp.where(heat.coexists, jnp.where(crosses, T_crit, T_end), T)
    return T, smooth_plasmas(theory, T, heat.true[None])[1].dof[0]
