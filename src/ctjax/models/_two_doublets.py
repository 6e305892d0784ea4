"""The CP-conserving two-Higgs-doublet model of type I, at one loop with Arnold-Espinosa daisies.

The potential and its inputs follow Branco et al., arXiv:1106.0034. The fields are the neutral
CP-even parts of the doublets; `m12_sq` breaks their Z₂ softly.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ctjax import Bosons, Counterterms, Model, one_loop_potential

from . import _standard_model as sm


def vacuum(p: dict) -> Float[Array, "2"]:
    return sm.v * jnp.array([1.0, p["tan_beta"]]) / jnp.sqrt(1 + p["tan_beta"] ** 2)


def couplings(p: dict) -> tuple:
    """m11², m22² and λ1 to λ5, from the masses and angles."""
    v1, v2 = vacuum(p)
    alpha = jnp.arctan(p["tan_beta"]) - jnp.arccos(p["cos_beta_alpha"])
    c, s, h, H = jnp.cos(alpha), jnp.sin(alpha), sm.m_h**2, p["m_H"] ** 2
    soft, A, charged = p["m12_sq"] / (v1 * v2), p["m_A"] ** 2 / sm.v**2, p["m_Hpm"] ** 2 / sm.v**2
    l1 = (H * c**2 + h * s**2 - soft * v2**2) / v1**2
    l2 = (H * s**2 + h * c**2 - soft * v1**2) / v2**2
    l3 = (H - h) * s * c / (v1 * v2) + 2 * charged - soft
    l4, l5 = soft + A - 2 * charged, soft - A
    m11 = soft * v2**2 - (l1 * v1**2 + (l3 + l4 + l5) * v2**2) / 2
    m22 = soft * v1**2 - (l2 * v2**2 + (l3 + l4 + l5) * v1**2) / 2
    return m11, m22, l1, l2, l3, l4, l5


def tree(phi: Float[Array, "2"], p: dict) -> Float[Array, ""]:
    (a, b), (m11, m22, l1, l2, l3, l4, l5) = phi, couplings(p)
    quartic = (l1 * a**4 + l2 * b**4) / 8 + (l3 + l4 + l5) * a**2 * b**2 / 4
    return (m11 * a**2 + m22 * b**2) / 2 - p["m12_sq"] * a * b + quartic


def scalars(phi: Float[Array, "2"], p: dict) -> Float[Array, "3 2 2"]:
    """The 8 × 8 mass matrix in blocks: CP-even, CP-odd, and the charged one, which comes twice."""
    (a, b), (m11, m22, l1, l2, l3, l4, l5) = phi, couplings(p)
    own = jnp.array([1.5, 0.5, 0.5])
    other = jnp.array([l3 + l4 + l5, l3 + l4 - l5, l3]) / 2
    mixed = jnp.array([l3 + l4 + l5, l5, (l4 + l5) / 2]) * a * b - p["m12_sq"]
    first, second = m11 + own * l1 * a**2 + other * b**2, m22 + own * l2 * b**2 + other * a**2
    return jnp.stack([first, mixed, mixed, second], axis=1).reshape(3, 2, 2)


def debye(phi: Float[Array, "2"], T: Float[Array, ""], p: dict) -> Float[Array, "3 2 2"]:
    _, _, l1, l2, l3, l4, _ = couplings(p)
    shared = sm.gauge_debye + (2 * l3 + l4) / 12
    yukawa = sm.yukawa_debye * (sm.v / vacuum(p)[1]) ** 2
    return jnp.stack([jnp.diag(jnp.array([l1 / 4, l2 / 4 + yukawa]) + shared)] * 3) * T**2


def terms(phi: Float[Array, "2"]) -> list:
    a, b = phi
    return [a**2, b**2, a * b, a**4, b**4, a**2 * b**2]


V = one_loop_potential(
    tree,
    [
        Bosons(scalars, dof=[1, 1, 2], thermal_mass_sq=debye),
        *sm.gauge_bosons(lambda phi: phi @ phi, doublets=2),
        sm.heavy_fermions(lambda phi, p: (phi[1] * sm.v / vacuum(p)[1]) ** 2),
    ],
    renorm_scale=sm.v,
    daisy="arnold-espinosa",
    counterterms=Counterterms(vacuum, terms, sm.m_h**2),
)

model = Model(
    V,
    params={
        "m_H": 200.0,
        "m_A": 420.0,
        "m_Hpm": 420.0,
        "tan_beta": 2.0,
        "cos_beta_alpha": 0.0,
        "m12_sq": 12000.0,
    },
    vacua=lambda p: [vacuum(p)],
    light_dof=sm.light_dof,
    name="two_doublets",
)
