"""The two-field model of C. L. Wainwright, arXiv:1109.4189, section 5.2."""

import jax
from jaxtyping import Array, Float

from ctjax import Bosons, Model, one_loop_potential

v = 246.0


def tree(phi: Float[Array, "2"], p: dict) -> Float[Array, ""]:
    s1, s2 = phi
    wells = p["m1"] ** 2 * (s1**2 - v**2) ** 2 + p["m2"] ** 2 * (s2**2 - v**2) ** 2
    return wells / (8 * v**2) - p["mu"] ** 2 * s1 * s2


def extra_boson(phi: Float[Array, "2"], p: dict) -> Float[Array, ""]:
    s1, s2 = phi
    return p["yA2"] * (s1**2 + s2**2) + p["yB2"] * s1 * s2


model = Model(
    one_loop_potential(
        tree, [Bosons(jax.hessian(tree)), Bosons(extra_boson, dof=30)], renorm_scale=v
    ),
    params={"m1": 120.0, "m2": 50.0, "mu": 25.0, "yA2": 0.1, "yB2": 0.15},
    vacua=[[v, v], [v, -v]],
    light_dof=106.75,  # a Standard Model plasma besides the model's own particles
    name="two_scalar",
)
