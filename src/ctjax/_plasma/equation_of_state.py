"""The equation of state of a phase, the strength of a transition, and the expansion rate.

All of ctjax uses one pressure, p = −V + (π²/90) g T⁴, in which g counts the light states that the
potential leaves out. From it follow s = dp/dT, w = T s, e = w − p and c² = s/(T ds/dT). Units are
GeV.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays import Flag, Scalar, Values
from .._compilation.function import Function
from .._numerics.linalg import with_slope
from .._phases.minima import drift

PLANCK_MASS = 2.435e18  # reduced
# One massless state has s/T³ = 0.44, so a plasma below this has none, and its entropy is rounding.
_LEAST_ENTROPY = 1e-12
_SWAMPED = 1e20  # Past this ΔV/w, the true phase's plasma is lost in the rounding of V.


def light_pressure(light_dof: Function, T: Values) -> tuple[Values, Values]:
    """The pressure of what the potential leaves out, and its entropy."""
    return with_slope(lambda t: np.pi**2 / 90 * light_dof(t) * t**4, T)


class Plasma(NamedTuple):
    """One phase at one temperature."""

    T: Scalar
    pressure: Scalar
    entropy: Scalar
    heat_capacity: Scalar  # T ds/dT along the phase, which is de/dT

    @property
    def enthalpy(self) -> Scalar:
        return self.T * self.entropy

    @property
    def energy(self) -> Scalar:
        return self.enthalpy - self.pressure

    @property
    def dof(self) -> Scalar:
        """The effective number of degrees of freedom in the entropy."""
        return 45 / (2 * np.pi**2) * self.entropy / self.T**3


def plasma(
    light_dof: Function, T: Values, value: Scalar, gradient: Float[Array, " n+1"], hessian: Array
) -> Plasma:
    """The plasma in a minimum, from V and its derivatives in the fields and T.

    The minimum moves with T, so along the phase d²V/dT² = ∂²V/∂T² + (∂∇V/∂T) · dφ/dT.
    """
    (p, s), (_, ds) = with_slope(lambda t: light_pressure(light_dof, t), T)
    along_phase = hessian[-1, -1] + jnp.sum(hessian[-1, :-1] * drift(hessian))
    heat_capacity = T * (ds - along_phase)
    return Plasma(T=T, pressure=p - value, entropy=s - gradient[-1], heat_capacity=heat_capacity)


def hubble(energy: Values, ground: Values) -> Float[Array, "..."]:
    """H = √((e − V₀)/3)/M_Pl, where e includes V, and V₀ is the least V at T = 0."""
    return jnp.sqrt((energy - ground) / 3) / PLANCK_MASS


def is_counted(*phases: Plasma) -> Flag:
    """Whether every plasma has a positive enthalpy. If not, `light_dof` is missing."""
    return jnp.all(jnp.stack([phase.entropy > _LEAST_ENTROPY * phase.T**3 for phase in phases]))


def is_swamped(false: Plasma, drop: Values) -> Flag:
    """Whether the transition is so strong that the true phase's plasma cannot be resolved."""
    return (false.entropy > 0) & (drop > _SWAMPED * false.enthalpy)


def strengths(false: Plasma, true: Plasma, drop: Values) -> tuple[Values, Values]:
    """α from the pseudotrace and from the trace, with Δ for the false phase less the true one:

        α = (Δe − Δp/c_true²)/3w_false,    α_trace = (Δe − 3Δp)/3w_false.

    `drop` is V_false − V_true, which is −Δp.
    """
    counted = is_counted(false, true) & ~is_swamped(false, drop)
    latent = drop + false.enthalpy - true.enthalpy
    inverse_sound_sq = true.heat_capacity / jnp.where(counted, true.entropy, 1.0)
    scale = 1 / (3 * jnp.where(counted, false.enthalpy, 1.0))
    alphas = (latent + drop * inverse_sound_sq) * scale, (latent + 3 * drop) * scale
    return jnp.where(counted, alphas[0], np.nan), jnp.where(counted, alphas[1], np.nan)


def jouguet(alpha: Values) -> Float[Array, "..."]:
    """The speed of the slowest detonation in the bag model, [1/√3 + √(α² + 2α/3)]/(1 + α)."""
    return (np.sqrt(1 / 3) + jnp.sqrt(alpha * (alpha + 2 / 3))) / (1 + alpha)
