"""The visible sector beside a dark one. Each keeps its own entropy (arXiv:2109.06208)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._arrays import Array
from .._numerics.implicit import smooth_root
from .._potential.bath import Visible
from .equation_of_state import light_pressure

_G_TODAY = 3.93  # in the entropy, once electrons and positrons have gone


def _entropy_miss(T: Any, _: Any, inputs: Any) -> Any:
    return jnp.log(light_pressure(inputs[0], T)[1] / inputs[1])


class Radiation(NamedTuple):
    """The visible sector at one moment."""

    T: Float[Array, ""]
    entropy: Float[Array, ""]
    energy: Float[Array, ""]


def radiation(bath: Visible, dark_entropy: Any) -> Radiation:
    """The visible sector when the false phase has this entropy density."""
    inputs = (bath.dof, bath.entropy_ratio * dark_entropy)
    fixed = jax.lax.stop_gradient(inputs)

    def improve(_: Any, T: Any) -> Any:  # d ln s/d ln T lies between 3 and 7.
        miss, slope = jax.jvp(lambda t: _entropy_miss(t, (), fixed), (T,), (T,))
        return T * jnp.exp(-miss / slope)

    T = smooth_root(
        _entropy_miss, jax.lax.fori_loop(0, 12, improve, jnp.cbrt(fixed[1] / 10)), (), inputs
    )
    return Radiation(T, inputs[1], T * inputs[1] - light_pressure(bath.dof, T)[0])


def visible_energy(bath: Visible | None, dark_entropy: Any) -> Any:
    """What a bath, if there is one, adds to the energy density."""
    return 0.0 if bath is None else radiation(bath, dark_entropy).energy


def redshift(bath: Visible, visible: Radiation, energy: Any, dark_entropy: Any) -> tuple[Any, Any]:
    """The T and g of the single plasma that would redshift a signal as these two do.

    `energy` is that of both, and `dark_entropy` that of the dark sector after reheating.
    """
    entropy = (
        visible.entropy
        if bath.dilution is None
        else (visible.entropy + dark_entropy) * bath.dilution
    )
    g_e, g_s = 30 / np.pi**2 * energy / visible.T**4, 45 / (2 * np.pi**2) * entropy / visible.T**3
    return visible.T * g_e / g_s, g_s**4 / g_e**3


def extra_neutrinos(bath: Visible, visible: Radiation, dark_entropy: Any, dark_dof: Any) -> Any:
    """ΔN_eff = (4/7) (11/4)^(4/3) g ξ⁴, if `dark_dof` massless states keep the dark entropy."""
    if bath.dilution is not None:
        return 0 * dark_entropy
    g = jnp.where(dark_dof > 0, dark_dof, 1.0)
    share = g * (_G_TODAY * dark_entropy / (g * visible.entropy)) ** (4 / 3)
    return jnp.where(dark_dof > 0, 4 / 7 * (11 / 4) ** (4 / 3) * share, np.nan)
