"""The Standard Model with a real Z₂ singlet, at one loop with Arnold-Espinosa resummation.

The Lagrangian and the thermal masses are those of Athron et al., arXiv:2208.01319, in Landau
gauge. Counterterms hold v, m_h and m_s; `lam_hs` and `lam_s` are MS-bar couplings at 173 GeV.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ctjax import Bosons, Counterterms, Model, one_loop_potential

from . import _standard_model as sm

lam_h = sm.m_h**2 / (2 * sm.v**2)


def tree(phi: Float[Array, "2"], p: dict) -> Float[Array, ""]:
    h, s = phi
    higgs = h**2 - sm.v**2
    singlet = p["m_s"] ** 2 + p["lam_hs"] * higgs / 2 + p["lam_s"] * s**2 / 2
    return lam_h * higgs**2 / 4 + singlet * s**2 / 2


def goldstone(phi: Float[Array, "2"], p: dict) -> Float[Array, ""]:
    return lam_h * (phi[0] ** 2 - sm.v**2) + p["lam_hs"] * phi[1] ** 2 / 2


def debye(phi: Float[Array, "2"], T: Float[Array, ""], p: dict) -> Float[Array, "2 2"]:
    higgs = sm.gauge_debye + sm.yukawa_debye + lam_h / 2 + p["lam_hs"] / 24
    return jnp.diag(jnp.array([higgs, p["lam_hs"] / 6 + p["lam_s"] / 4])) * T**2


V = one_loop_potential(
    tree,
    [
        Bosons(jax.hessian(tree), thermal_mass_sq=debye),
        Bosons(goldstone, dof=3, thermal_mass_sq=lambda phi, T, p: debye(phi, T, p)[0, 0]),
        *sm.gauge_bosons(lambda phi: phi[0] ** 2, doublets=1),
        sm.heavy_fermions(lambda phi, p: phi[0] ** 2),
    ],
    renorm_scale=173.0,
    daisy="arnold-espinosa",
    counterterms=Counterterms(
        [sm.v, 0.0], lambda phi: [phi[0] ** 2, phi[0] ** 4, phi[1] ** 2], sm.m_h**2
    ),
)

model = Model(
    V,
    params={"m_s": 65.0, "lam_hs": 0.3, "lam_s": 0.1},
    vacua=[[sm.v, 0.0]],
    light_dof=sm.light_dof,
    name="singlet",
)
