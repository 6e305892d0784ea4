"""Two Higgs doublets of type I with CP violation, at one loop with Arnold-Espinosa daisies.

The potential and the counterterms are those of the C2HDM of BSMPT (arXiv:2404.19037): λ5 and the
soft term m12² are complex. The four fields reach every configuration up to a gauge transformation.
They are the charge-breaking one, the two CP-even ones and the CP-breaking one.

The inputs are those of `two_doublets`, with `m12_sq` the real part, and `alpha_cp`, the angle by
which the heavy scalar and the pseudoscalar mix. All masses are eigenvalues.

Sensible inputs are `m_H` from 150 to 300 GeV, `m_A` and `m_Hpm` up to 250 GeV above it, `tan_beta`
from 2 to 5, |`cos_beta_alpha`| < 0.05, |`alpha_cp`| < 0.3, and `m12_sq` from 0.7 to 1 times
m_H² sin β cos β. Near `tan_beta` = 1 no couplings give such a mixing, and the potential is NaN.

The history starts at 300 GeV, as BSMPT's does. Far above that, large quartics make the resummed
potential break the symmetry again, with many shallow minima that take minutes to trace.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ctjax import Counterterms, Model, one_loop_potential

from ._electroweak import square, standard_model
from ._standard_model import m_h, v


def vacuum(p: dict) -> list:
    v1 = v / (1 + p["tan_beta"] ** 2) ** 0.5
    return [0.0, v1, v1 * p["tan_beta"], 0.0]


def neutral_masses(p: dict) -> Float[Array, "3 3"]:
    """The mass matrix of the two CP-even fields and the pseudoscalar."""
    beta = jnp.arctan(p["tan_beta"])
    alpha = beta - jnp.arccos(p["cos_beta_alpha"])
    light = jnp.array([-jnp.sin(alpha), jnp.cos(alpha), 0.0])
    heavy = jnp.array([jnp.cos(alpha), jnp.sin(alpha), 0.0])
    odd = jnp.array([0.0, 0.0, 1.0])
    c, s, H, A = jnp.cos(p["alpha_cp"]), jnp.sin(p["alpha_cp"]), p["m_H"] ** 2, p["m_A"] ** 2
    # Im λ5 alone mixes even with odd, so M₁₃ = M₂₃ tan β. That fixes the Higgs boson's odd part.
    share = (H - A) * s * c / ((m_h**2 - H * s**2 - A * c**2) * jnp.tan(alpha + beta))
    rest = jnp.sqrt(1 - share**2)
    light, odd = rest * light + share * odd, rest * odd - share * light
    states = jnp.array([light, c * heavy + s * odd, c * odd - s * heavy])
    return states.T @ (jnp.array([[m_h**2], [H], [A]]) * states)


def couplings(p: dict) -> tuple:
    """λ1 to λ4, and the complex λ5."""
    (_, v1, v2, _), M = vacuum(p), neutral_masses(p)
    soft, odd, charged = p["m12_sq"] / (v1 * v2), M[2, 2] / v**2, p["m_Hpm"] ** 2 / v**2
    l1, l2 = (M[0, 0] - soft * v2**2) / v1**2, (M[1, 1] - soft * v1**2) / v2**2
    l3, l4 = M[0, 1] / (v1 * v2) + 2 * charged - soft, soft + odd - 2 * charged
    return l1, l2, l3, l4, soft - odd - 2j * M[0, 2] / (v * v2)


def potential_of(f: dict, vevs: list, m12_sq: float, lambdas: tuple) -> Float[Array, ""]:
    """The usual potential. The vevs fix m11², m22² and the imaginary part of m12²."""
    (_, v1, v2, _), (l1, l2, l3, l4, l5) = vevs, lambdas
    m11 = m12_sq * v2 / v1 - (l1 * v1**2 + (l3 + l4 + l5.real) * v2**2) / 2
    m22 = m12_sq * v1 / v2 - (l2 * v2**2 + (l3 + l4 + l5.real) * v1**2) / 2
    m12 = m12_sq + 0.5j * l5.imag * v1 * v2
    A, B, C = square(f["H1"]), square(f["H"]), jnp.vdot(f["H1"], f["H"])
    quartic = l1 * A**2 / 2 + l2 * B**2 / 2 + l3 * A * B + l4 * abs(C) ** 2 + (l5 * C**2).real
    return m11 * A + m22 * B - 2 * (m12 * C).real + quartic


def directions(phi: Float[Array, " n"]) -> dict:
    """The gauge makes H real and neutral, and so keeps the fermions' masses diagonal."""
    charged, h1, h2, odd = phi / 2**0.5
    return {"H1": [charged, h1 + 1j * odd], "H": [0, h2]}


def terms(phi: Float[Array, "4"]) -> list:
    """Ten operators for ten conditions: those of the potential, without λ4 and with Im λ6."""
    charged, h1, h2, odd = phi
    A, B, real, imag = charged**2 + h1**2 + odd**2, h2**2, h1 * h2, -odd * h2
    return [A, B, real, imag, A * A, B * B, A * B, real**2 - imag**2, real * imag, A * imag]


theory = standard_model.extended(
    scalars={"H1": {"L": 2, "Y": 1 / 2}},
    potential=lambda f, p: potential_of(f, vacuum(p), p["m12_sq"], couplings(p)),
    yukawa=lambda f, p: standard_model.yukawa(f, p) * (v / vacuum(p)[2]),
    replace=["potential", "yukawa"],
)
on_shell = Counterterms(vacuum, terms, m_h**2)

model = Model(
    one_loop_potential(
        *theory.along(directions), renorm_scale=v, daisy="arnold-espinosa", counterterms=on_shell
    ),
    params={
        "m_H": 200.0,
        "m_A": 420.0,
        "m_Hpm": 420.0,
        "tan_beta": 2.0,
        "cos_beta_alpha": 0.0,
        "alpha_cp": 0.1,
        "m12_sq": 12000.0,
    },
    vacua=lambda p: [vacuum(p)],
    T_max=300.0,
    name="cp_two_doublets",
)
