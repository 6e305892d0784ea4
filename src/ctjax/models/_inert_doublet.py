"""The inert doublet model, at one loop with Arnold-Espinosa resummation.

It is the potential of Branco et al., arXiv:1106.0034, with an exact Z₂ and no vev for the second
doublet. The fields are the neutral CP-even parts of both, and `lam_L` is (λ3 + λ4 + λ5)/2.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ctjax import Counterterms, Model, one_loop_potential

from ._electroweak import square, standard_model
from ._standard_model import m_h, v


def potential(f: dict, p: dict) -> Float[Array, ""]:
    H, D, mixed = square(f["H"]), square(f["D"]), jnp.vdot(f["H"], f["D"])
    scalar, pseudoscalar, charged = p["m_H"] ** 2, p["m_A"] ** 2, p["m_Hpm"] ** 2
    lam_3 = 2 * p["lam_L"] + 2 * (charged - scalar) / v**2
    lam_4, lam_5 = (scalar + pseudoscalar - 2 * charged) / v**2, (scalar - pseudoscalar) / v**2
    own = (scalar - p["lam_L"] * v**2) * D + p["lam_2"] * D**2
    return own + lam_3 * H * D + lam_4 * abs(mixed) ** 2 + lam_5 * (mixed**2).real


theory = standard_model.extended(scalars={"D": {"L": 2, "Y": 1 / 2}}, potential=potential)
tree, species = theory.along(lambda phi: {"H": [0, phi[0] / 2**0.5], "D": [0, phi[1] / 2**0.5]})
on_shell = Counterterms([v, 0.0], lambda phi: [phi[0] ** 2, phi[0] ** 4, phi[1] ** 2], m_h**2)

model = Model(
    one_loop_potential(
        tree, species, renorm_scale=v, daisy="arnold-espinosa", counterterms=on_shell
    ),
    params={"m_H": 66.0, "m_A": 300.0, "m_Hpm": 300.0, "lam_L": 0.01, "lam_2": 0.1},
    vacua=[[v, 0.0]],
    name="inert_doublet",
)
