"""The models whose right answers are in tests/data/transitions.json."""

import json
from pathlib import Path

import jax.numpy as jnp

import ctjax

TRANSITIONS = json.loads((Path(__file__).parents[1] / "data" / "transitions.json").read_text())
two_scalar = ctjax.models.two_scalar


def as_printed(phi, T, p):
    """The paper's figures follow from its model with the thermal part multiplied by π."""
    cold = two_scalar.potential(phi, 0.0, p)
    return cold + jnp.pi * (two_scalar.potential(phi, T, p) - cold)


gauge_yukawa = ctjax.one_loop_potential(
    lambda phi, p: p["lam"] * (phi[0] ** 2 - p["v"] ** 2) ** 2 / 4,
    [
        ctjax.Bosons(lambda phi, p: (p["g"] * phi[0]) ** 2, dof=3, c=5 / 6),
        ctjax.Fermions(lambda phi, p: (p["y"] * phi[0]) ** 2 / 2, dof=4),
    ],
    renorm_scale=lambda p: p["v"],
)

conformal_u1 = ctjax.one_loop_potential(
    lambda phi, p: 0.0,
    [
        ctjax.Bosons(
            lambda phi, p: (p["g"] * phi[0]) ** 2 * jnp.ones(2),
            dof=[2, 1],
            c=0.5,
            thermal_mass_sq=lambda phi, T, p: jnp.array([0.0, (p["g"] * T) ** 2 / 3]),
        )
    ],
    renorm_scale=lambda p: p["g"] * p["v"],
    daisy="arnold-espinosa",
)


def _one_field(V, params):
    return ctjax.Model(V, params=params, vacua=lambda p: [[p["v"]]], light_dof=106.75)


MODELS = {
    "two_scalar": two_scalar,
    "two_scalar_2011": ctjax.Model(as_printed, params=two_scalar.params, vacua=two_scalar.vacua),
    "high_t": ctjax.models.high_t,
    "singlet_high_t": ctjax.models.singlet_high_t,
    "gauge_yukawa": _one_field(gauge_yukawa, {"lam": 0.03, "g": 0.9, "y": 0.6, "v": 100.0}),
    "conformal_u1": _one_field(conformal_u1, {"g": 0.9, "v": 1000.0}),
}
