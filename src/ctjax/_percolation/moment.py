"""The numbers of a percolation, from the curves of its window and its two plasmas.

The window is the range of T in which bubbles form, and a position runs across it from 0 (hot) to 1
(cold). `Curves` (`_nucleation/rate_integrals.py`) holds the scale factor a, the Hubble rate H, the
births of bubbles and ln I along it. The false vacuum's share of space is exp(−v³ I), for walls of
speed v. A bath is a second sector at its own temperature (`_potential/bath.py`).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._arrays import Array, Scalar
from .._nucleation.derivatives import BothPhases
from .._nucleation.rate_integrals import Curves, log_integral, position_of, value_at
from .._plasma.equation_of_state import jouguet
from .._plasma.visible_sector import extra_neutrinos, radiation, redshift
from .._potential.model import Theory
from .reheating import Reheated

# These are the values of ln I at which 71% and 1% of space are left in the false vacuum.
PERCOLATED, COMPLETE = np.log(-np.log(0.71)), np.log(-np.log(0.01))


class Meeting(NamedTuple):
    """When and how far apart the bubbles meet."""

    position: Scalar  # in the window
    T_perc: Scalar
    T_complete: Scalar
    R_star_H: Scalar
    v_wall: Scalar


class Expansion(NamedTuple):
    """What the signal needs to know of the universe at T_perc."""

    enthalpy_share: Scalar  # w of the false phase over the universe's energy density
    T: Scalar  # with `dof`, the one plasma that redshifts as all sectors together do
    dof: Scalar


class Moment(NamedTuple):
    """The attributes of a `Percolation` that have derivatives."""

    T_perc: Scalar
    T_complete: Scalar
    T_reheat: Scalar
    alpha: Scalar
    alpha_trace: Scalar
    beta_over_H: Scalar
    R_star_H: Scalar
    v_wall: Scalar
    dof: Scalar
    dof_reheat: Scalar
    cs2_false: Scalar
    cs2_true: Scalar
    psi: Scalar
    alpha_total: Scalar
    delta_N_eff: Scalar
    expansion: Expansion


def position_at(curves: Curves, level: float, v_wall: Scalar) -> Scalar:
    """Where ln I reaches `level`. I grows as the cube of the walls' speed."""
    return position_of(curves.log_volume, level - 3 * jnp.log(v_wall))


def jouguet_wall(curves: Curves, alphas: Float[Array, " nodes"]) -> Scalar:
    """The Jouguet speed of α at percolation, which itself depends on that speed.

    α T⁴ is interpolated: that is about the energy released, which varies slowly.
    """
    fourth = lambda position: jnp.exp(-4 * curves.width * position)
    released = alphas * fourth(curves.panels.nodes)

    def improve(_: int, v_wall: Scalar) -> Scalar:
        at = position_at(curves, PERCOLATED, v_wall)
        return jouguet(jnp.maximum(curves.panels.across(released, at) / fourth(at), 1e-30))

    return jax.lax.fori_loop(0, 6, improve, jnp.ones(()))


def meeting(curves: Curves, v_wall: Scalar) -> Meeting:
    """Find T_perc, T_complete and the bubbles' mean separation R*, for walls of speed `v_wall`.

    R* = n^(−1/3), with n a³ = ∫ dt Γ a³ exp(−v³ I).
    """
    at = position_at(curves, PERCOLATED, v_wall)
    survivors = curves.births * jnp.exp(-(v_wall**3) * jnp.exp(curves.log_volume))
    log_size = curves.log_H + curves.log_a - log_integral(survivors) / 3
    return Meeting(
        position=at,
        T_perc=curves.temperature(at),
        T_complete=curves.temperature(position_at(curves, COMPLETE, v_wall)),
        R_star_H=jnp.exp(value_at(log_size, at)),
        v_wall=v_wall,
    )


def moment_of(
    theory: Theory,
    met: Meeting,
    beta_over_H: Scalar,
    phases: BothPhases,
    reheated: Reheated,
    ground_energy: Scalar,
) -> Moment:
    """Gather the numbers, and add the share of a bath if there is one."""
    false, true, alpha_total = phases.false, phases.true, phases.alpha
    energy, T, dof, extra = false.energy - ground_energy, reheated.T, reheated.dof, 0 * alpha_total
    if (bath := theory.bath) is not None:
        visible, dark_entropy = radiation(bath, false.entropy), 2 * np.pi**2 / 45 * dof * T**3
        energy += visible.energy
        alpha_total *= false.enthalpy / (false.enthalpy + visible.T * visible.entropy)
        extra = extra_neutrinos(bath, visible, dark_entropy, theory.light_dof(0 * T))
        T, dof = redshift(bath, visible, energy, dark_entropy)
    return Moment(
        T_perc=met.T_perc,
        T_complete=met.T_complete,
        T_reheat=reheated.T,
        alpha=phases.alpha,
        alpha_trace=phases.alpha_trace,
        beta_over_H=beta_over_H,
        R_star_H=met.R_star_H,
        v_wall=met.v_wall,
        dof=false.dof,
        dof_reheat=reheated.dof,
        cs2_false=false.entropy / false.heat_capacity,
        cs2_true=true.entropy / true.heat_capacity,
        psi=true.enthalpy / false.enthalpy,
        alpha_total=alpha_total,
        delta_N_eff=extra,
        expansion=Expansion(enthalpy_share=false.enthalpy / energy, T=T, dof=dof),
    )
