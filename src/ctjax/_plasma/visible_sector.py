"""The visible sector beside a dark one. Each keeps its own entropy (arXiv:2109.06208)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._arrays import Integer, Scalar
from .._compilation.function import Function
from .._numerics.implicit import smooth_root
from .._potential.bath import Visible
from .equation_of_state import light_pressure

_G_TODAY = 3.93  # in the entropy, once electrons and positrons have gone


def _entropy_miss(T: Scalar, _: tuple[()], inputs: tuple[Function, Scalar]) -> Scalar:
    """ln of the entropy density at `T` over the one that is wanted."""
    dof, entropy = inputs
    return jnp.log(light_pressure(dof, T)[1] / entropy)


class Radiation(NamedTuple):
    """The visible sector at one moment."""

    T: Scalar
    entropy: Scalar
    energy: Scalar


def radiation(bath: Visible, dark_entropy: Scalar) -> Radiation:
    """The visible sector when the false phase has this entropy density.

    The ratio of the two entropies is fixed, so Newton's method in ln T solves s(T) = ratio ×
    s_dark.
    """
    entropy = bath.entropy_ratio * dark_entropy
    inputs = (bath.dof, entropy)
    fixed = jax.lax.stop_gradient(inputs)

    def improve(_: Integer, T: Scalar) -> Scalar:  # d ln s/d ln T lies between 3 and 7.
        miss, slope = jax.jvp(lambda t: _entropy_miss(t, (), fixed), (T,), (T,))
        return T * jnp.exp(-miss / slope)

    T = jax.lax.fori_loop(0, 12, improve, jnp.cbrt(fixed[1] / 10))
    T = smooth_root(_entropy_miss, T, (), inputs)
    return Radiation(T=T, entropy=entropy, energy=T * entropy - light_pressure(bath.dof, T)[0])


def visible_energy(bath: Visible | None, dark_entropy: Scalar) -> Scalar:
    """What a bath, if there is one, adds to the energy density."""
    return 0.0 if bath is None else radiation(bath, dark_entropy).energy


def redshift(
    bath: Visible, visible: Radiation, energy: Scalar, dark_entropy: Scalar
) -> tuple[Scalar, Scalar]:
    """The T and g of the single plasma that would redshift a signal as these two do.

    They are T g_e/g_s and g_s⁴/g_e³, where g_e and g_s count the energy and the entropy in units of
    the visible T. `energy` is that of both sectors, and `dark_entropy` that of the dark one after
    reheating.
    """
    entropy = visible.entropy
    if bath.dilution is not None:  # The dark sector decays into the visible one.
        entropy = (entropy + dark_entropy) * bath.dilution
    g_e, g_s = 30 / np.pi**2 * energy / visible.T**4, 45 / (2 * np.pi**2) * entropy / visible.T**3
    return visible.T * g_e / g_s, g_s**4 / g_e**3


def extra_neutrinos(
    bath: Visible, visible: Radiation, dark_entropy: Scalar, dark_dof: Scalar
) -> Scalar:
    """ΔN_eff = (4/7) (11/4)^(4/3) g ξ⁴, if `dark_dof` massless states keep the dark entropy."""
    if bath.dilution is not None:
        return 0 * dark_entropy
    g = jnp.where(dark_dof > 0, dark_dof, 1.0)
    share = g * (_G_TODAY * dark_entropy / (g * visible.entropy)) ** (4 / 3)
    return jnp.where(dark_dof > 0, 4 / 7 * (11 / 4) ** (4 / 3) * share, np.nan)
