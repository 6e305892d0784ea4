"""The electroweak gauge bosons and heavy fermions, for models with Higgs doublets."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ctjax import Bosons, Fermions

v: float = 247.45442
m_h: float = 125.25
g, g_prime = 0.6477096, 0.3585645
y_t, y_b, y_tau = 0.9341361, 0.0154737, 0.0100142

# What is massless in every phase: gluons and the 62 light fermion states. The photon is counted
# here too, and the ghosts of Landau gauge cancel the four longitudinal modes of the loop.
light_dof = 16 + 7 / 8 * (90 - 28) + 2 - 4


def gauge_bosons(h_sq: Callable[..., Array], doublets: int) -> list[Bosons]:
    """W, Z and photon, given `h_sq(phi)`, the sum of the doublets' squared vevs."""
    debye = (10 + doublets) / 6
    mixing = np.array([[g**2, -g * g_prime], [-g * g_prime, g_prime**2]]) / 4
    return [
        Bosons(
            lambda phi, p: np.array([g**2, g**2, g**2 + g_prime**2]) / 4 * h_sq(phi),
            dof=[2, 4, 2],
            c=[1.5, 0.5, 0.5],
            thermal_mass_sq=lambda phi, T, p: np.array([debye * g**2, 0, 0]) * T**2,
        ),
        Bosons(  # the longitudinal Z and photon, which mix at finite temperature
            lambda phi, p: mixing * h_sq(phi),
            thermal_mass_sq=lambda phi, T, p: np.diag([g**2, g_prime**2]) * debye * T**2,
        ),
    ]


def heavy_fermions(h_sq: Callable[..., Array]) -> Fermions:
    """Top, bottom and tau, given the `h_sq(phi, params)` that they see: v² in the vacuum."""
    yukawas = np.array([y_t, y_b, y_tau])
    return Fermions(lambda phi, p: jnp.asarray(yukawas**2 / 2 * h_sq(phi, p)), dof=[12, 12, 4])


gauge_debye = (3 * g**2 + g_prime**2) / 16
yukawa_debye = (3 * y_t**2 + 3 * y_b**2 + y_tau**2) / 12
