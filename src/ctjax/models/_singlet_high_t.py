"""The Higgs and a Z₂ singlet with thermal masses only: Espinosa et al., arXiv:1107.5441."""

from jaxtyping import Array, Float

from ctjax import Model

v, m_h, g, g_prime, y_t = 246.0, 125.0, 0.65, 0.35, 0.99
lam_h = m_h**2 / (2 * v**2)


def V(phi: Float[Array, "2"], T: Float[Array, ""], p: dict) -> Float[Array, ""]:
    h, s = phi
    lam_hs, lam_s = p["lam_hs"], p["lam_s"]
    c_h = (3 * g**2 + g_prime**2) / 16 + y_t**2 / 4 + lam_h / 2 + lam_hs / 24
    c_s = lam_hs / 6 + lam_s / 4
    mass_sq_h = c_h * T**2 - m_h**2 / 2
    mass_sq_s = c_s * T**2 + p["m_s"] ** 2 - lam_hs * v**2 / 2
    quartic = lam_h * h**4 + lam_s * s**4 + lam_hs * h**2 * s**2
    return (mass_sq_h * h**2 + mass_sq_s * s**2) / 2 + quartic / 4


model = Model(
    V,
    params={"m_s": 100.0, "lam_hs": 0.88, "lam_s": 1.0},
    vacua=[[v, 0.0]],
    light_dof=106.75,  # V has no T⁴ term, so this is the whole plasma
    name="singlet_high_t",
)
