"""Gauged B − L with three right-handed neutrinos, at one loop with Arnold-Espinosa resummation.

The fields and charges are those of PhaseTracer's B − L model (arXiv:2511.10288). Here the scalar
has a mass term, and counterterms hold `m_Zp` and `m_phi`. There is no portal, so the Higgs stays at
zero down to `T_min`.
"""

from jaxtyping import Array, Float

from ctjax import Counterterms, Model, one_loop_potential

from ._electroweak import standard_model


def vev(p: dict) -> Float[Array, ""]:
    return p["m_Zp"] / (2 * p["g"])


theory = standard_model.extended(
    gauge={"B-L": ("U(1)", "g")},
    scalars={"S": {"B-L": -2}},
    fermions={
        **{name: {"B-L": q} for name, q in zip("Qudle", (1 / 3, -1 / 3, -1 / 3, -1, 1))},
        "N": {"copies": 3, "B-L": 1},
    },
    potential=lambda f, p: (
        (p["m_phi"] / vev(p)) ** 2 / 2 * (abs(f["S"]) ** 2 - vev(p) ** 2 / 2) ** 2
    ),
    yukawa=lambda f, p: p["m_N"] / (2**0.5 * vev(p)) * f["S"] * f["N"] @ f["N"],
)
tree, species = theory.along(lambda phi: {"S": phi[0] / 2**0.5})
on_shell = Counterterms(lambda p: [vev(p)], goldstone_mass_sq=lambda p: p["m_phi"] ** 2)

model = Model(
    one_loop_potential(
        tree, species, renorm_scale=vev, daisy="arnold-espinosa", counterterms=on_shell
    ),
    params={"m_Zp": 1e4, "g": 0.4, "m_phi": 2500.0, "m_N": 1000.0},
    vacua=lambda p: [[vev(p)]],
    T_min=200.0,
    name="b_minus_l",
)
