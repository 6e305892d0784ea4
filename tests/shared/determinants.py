"""The potentials of the reference prefactors."""

import json
from pathlib import Path

import jax.numpy as jnp
import numpy as np

import ctjax

CASES = json.loads((Path(__file__).parents[1] / "data" / "prefactors.json").read_text())


def quartic(phi, p):
    x = phi[0]
    return (3 - 4 * p["a"]) * x**2 / 2 - x**3 + p["a"] * x**4


def polynomial(phi, p):
    return sum(c * phi[0] ** k for k, c in enumerate(p["coefficients"], 2))


def high_t(phi, p):
    return ctjax.models.high_t.potential(phi, p["T"], p)


def rotated(phi, p):
    cos, sin = jnp.cos(p["angle"]), jnp.sin(p["angle"])
    x, y = phi[0] * cos + phi[1] * sin, phi[1] * cos - phi[0] * sin
    return quartic([x], p) + (p["M2"] + p["g"] * x**2) * y**2 / 2


def bowl(phi, p):
    return (phi @ phi) * (jnp.asarray(p["c"]) @ (phi - 1) ** 2 - p["delta"])


def bounce_of(case, params):
    true = np.array(case["true_vacuum_guess"])
    V = globals()[case["family"]]
    return ctjax.find_bounce(
        V, false_vacuum=0 * true, true_vacuum=true, dim=case["dim"], args=(params,)
    )


def prefactor_of(case, params=None, bounce=None, **options):
    params = case["params"] | (params or {})
    species = [
        ctjax.Bosons(lambda phi, p, s=s: s["M2"] + s["g"] * phi[0] ** 2, dof=s["dof"])
        for s in case["species"]
    ]
    bounce = bounce_of(case, params) if bounce is None else bounce
    V = globals()[case["family"]]
    return ctjax.prefactor(V, bounce, (params,), params.get("T"), case["mu"], species, **options)
