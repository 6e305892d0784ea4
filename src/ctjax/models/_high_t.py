"""One field in the high-temperature expansion: Dine et al., arXiv:hep-ph/9203203."""

from jaxtyping import Array, Float

from ctjax import Model


def V(phi: Float[Array, "1"], T: Float[Array, ""], p: dict) -> Float[Array, ""]:
    h = phi[0]
    return p["D"] * (T**2 - p["T0"] ** 2) * h**2 - p["E"] * T * h**3 + p["lam"] * h**4 / 4


model = Model(
    V,
    params={"D": 0.2, "E": 0.04, "lam": 0.05, "T0": 80.0},
    vacua=lambda p: [[p["T0"] * abs(2 * p["D"] / p["lam"]) ** 0.5]],
    light_dof=106.75,  # V has no T⁴ term, so this is the whole plasma
    name="high_t",
)
