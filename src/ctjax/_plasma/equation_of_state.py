"""The one equation of state, p = −V + (π²/90) g T⁴, and the expansion rate. Units are GeV."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._compilation.function import Function
from .._phases.minima import drift

PLANCK_MASS = 2.435e18  # reduced


def light_pressure(light_dof: Function, T: Any) -> tuple[Any, Any]:
    """The pressure of what the potential leaves out, and its entropy."""
    return jax.jvp(lambda t: np.pi**2 / 90 * light_dof(t) * t**4, (T,), (jnp.ones_like(T),))


class Plasma(NamedTuple):
    """One phase at one temperature."""

    T: Float[Array, ""]
    pressure: Float[Array, ""]
    entropy: Float[Array, ""]
    heat_capacity: Float[Array, ""]  # T ds/dT along the phase, which is de/dT

    @property
    def enthalpy(self) -> Float[Array, ""]:
        return self.T * self.entropy

    @property
    def energy(self) -> Float[Array, ""]:
        return self.enthalpy - self.pressure

    @property
    def dof(self) -> Float[Array, ""]:
        """The effective number of degrees of freedom in the entropy."""
        return 45 / (2 * np.pi**2) * self.entropy / self.T**3


def plasma(
    light_dof: Function, T: Any, value: Any, gradient: Float[Array, " n+1"], hessian: Array
) -> Plasma:
    """The plasma in a minimum, from V and its derivatives in the fields and T."""
    (p, s), (_, ds) = jax.jvp(lambda t: light_pressure(light_dof, t), (T,), (jnp.ones_like(T),))
    along_phase = hessian[-1, -1] + jnp.sum(hessian[-1, :-1] * drift(hessian))
    return Plasma(T, p - value, s - gradient[-1], T * (ds - along_phase))


def hubble(energy: Any, ground: Any) -> Float[Array, "..."]:
    """H, for an energy density that includes V, and V of the deepest minimum at T = 0."""
    return jnp.sqrt((energy - ground) / 3) / PLANCK_MASS


def is_counted(*phases: Plasma) -> Any:
    """Whether every plasma has a positive enthalpy. If not, `light_dof` is missing."""
    return jnp.all(jnp.stack([phase.entropy > 1e-12 * phase.T**3 for phase in phases]))


def is_swamped(false: Plasma, drop: Any) -> Any:
    """Whether α exceeds 1e20, where the true phase's plasma is lost in the rounding of V."""
    return (false.entropy > 0) & (drop > 1e20 * false.enthalpy)


def strengths(false: Plasma, true: Plasma, drop: Any) -> tuple[Any, Any]:
    """α from the pseudotrace and from the trace. `drop` is V_false − V_true, which is −Δp."""
    counted = is_counted(false, true) & ~is_swamped(false, drop)
    latent = drop + false.enthalpy - true.enthalpy
    inverse_sound_sq = true.heat_capacity / jnp.where(counted, true.entropy, 1.0)
    scale = 1 / (3 * jnp.where(counted, false.enthalpy, 1.0))
    alphas = (latent + drop * inverse_sound_sq) * scale, (latent + 3 * drop) * scale
    return jnp.where(counted, alphas[0], np.nan), jnp.where(counted, alphas[1], np.nan)


def jouguet(alpha: Any) -> Float[Array, "..."]:
    """The speed of the slowest detonation."""
    return (np.sqrt(1 / 3) + jnp.sqrt(alpha * (alpha + 2 / 3))) / (1 + alpha)
