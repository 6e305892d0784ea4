"""A classically conformal dark U(1), broken by its own loops: Coleman and Weinberg (1973).

The scalar has charge 1, and two Weyl fermions of charge ±1/2 get their mass from it. Masses and
the quartic are those of TransitionListener's conformal model. The dark sector shares the
Standard Model's temperature. `v` is in GeV.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ctjax import Bosons, Fermions, Model, one_loop_potential, standard_model_dof


def boson_couplings(p: dict) -> Float[Array, "4"]:
    """m²/φ² of the scalar, its Goldstone, and the transverse and longitudinal photon."""
    # The quartic that puts the minimum at v solves λ = 11 Σ ± n (m/φ)⁴ / 48π².
    rest = 3 * p["g"] ** 4 - p["y"] ** 4
    lam = 11 * rest / (24 * jnp.pi**2 + jnp.sqrt(576 * jnp.pi**4 - 1210 * rest))
    return jnp.array([3 * lam, lam, p["g"] ** 2, p["g"] ** 2])


def debye(phi: Float[Array, "1"], T: Float[Array, ""], p: dict) -> Float[Array, "4"]:
    scalar = boson_couplings(p)[1] / 3 + p["g"] ** 2 / 4 + p["y"] ** 2 / 12
    return jnp.array([scalar, scalar, 0.0, 5 / 12 * p["g"] ** 2]) * T**2


def constant(coupling: Float[Array, "..."]) -> Float[Array, "..."]:
    """The c that makes each logarithm ln(φ²/v²) − 1/2, which absorbs the tree-level quartic."""
    return 0.5 + jnp.log(jnp.abs(coupling) + 1e-100)


V = one_loop_potential(
    lambda phi, p: 0.0,
    [
        Bosons(
            lambda phi, p: boson_couplings(p) * phi[0] ** 2,
            dof=[1, 1, 2, 1],
            c=lambda p: constant(boson_couplings(p)),
            thermal_mass_sq=debye,
        ),
        Fermions(
            lambda phi, p: (p["y"] * phi[0]) ** 2 / 2, dof=4, c=lambda p: constant(p["y"] ** 2 / 2)
        ),
    ],
    renorm_scale=lambda p: p["v"],
    daisy="arnold-espinosa",
)

model = Model(
    V,
    params={"g": 0.7, "y": 0.01, "v": 0.1},
    vacua=lambda p: [[p["v"]]],
    # In Landau gauge V counts the Goldstone beside three polarisations; a ghost takes one away.
    light_dof=lambda T: standard_model_dof(T) - 1,
    name="dark_u1",
)
