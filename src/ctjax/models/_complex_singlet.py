"""The Standard Model with a complex singlet and no Z₂, at one loop with Arnold-Espinosa daisies.

The potential is the CxSM of BSMPT (arXiv:2404.19037), with real b1 and a1. The fields are h and
s = √2 Re S. `m_s` and `m_a` are the masses of the second scalar and of Im S; `v_s` fixes a1.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ctjax import Counterterms, Model, one_loop_potential

from ._electroweak import square, standard_model
from ._standard_model import m_h, v


def potential(f: dict, p: dict, v: float = v, m_h: float = m_h) -> Float[Array, ""]:
    S, v_s, delta2, d2 = f["S"], p["v_s"], p["delta2"], p["d2"]
    gap = m_h**2 - p["m_s"] ** 2
    split = gap * jnp.sqrt(1 - (delta2 * v * v_s / gap) ** 2)
    hh, ss = (m_h**2 + p["m_s"] ** 2 + split) / 2, (m_h**2 + p["m_s"] ** 2 - split) / 2
    # The quartics are written about the vacuum, and these cancel what is left of the tadpole of s.
    mass_sq = ss - d2 * v_s**2 / 2
    soft = mass_sq * (S.real - v_s / 2**0.5) ** 2 + p["m_a"] ** 2 * S.imag**2
    H, singlet = square(f["H"]) - v**2 / 2, abs(S) ** 2 - v_s**2 / 2
    return hh / (2 * v**2) * H**2 + delta2 / 2 * H * singlet + d2 / 4 * singlet**2 + soft


def terms(phi: Float[Array, " n"]) -> list:
    h, s = phi
    return [h**2, h**4, s, s**2, h**2 * s]


theory = standard_model.extended(scalars={"S": {}}, potential=potential, replace="potential")
tree, species = theory.along(lambda phi: {"H": [0, phi[0] / 2**0.5], "S": phi[1] / 2**0.5})
on_shell = Counterterms(lambda p: [v, p["v_s"]], terms, m_h**2)

model = Model(
    one_loop_potential(
        tree, species, renorm_scale=v, daisy="arnold-espinosa", counterterms=on_shell
    ),
    params={"m_s": 65.0, "m_a": 65.0, "v_s": 2.0, "delta2": 0.55, "d2": 0.5},
    vacua=lambda p: [[v, p["v_s"]]],
    name="complex_singlet",
)
