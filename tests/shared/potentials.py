"""The families of potentials whose right answers are in tests/data/bounces.json."""

import json
from pathlib import Path

import jax.numpy as jnp
import numpy as np

BOUNCES = json.loads((Path(__file__).parents[1] / "data" / "bounces.json").read_text())


def q(x, a):
    return (3 - 4 * a) * x**2 / 2 - x**3 + a * x**4


def polynomial(phi, p):
    return sum(c * phi[0] ** (k + 2) for k, c in enumerate(p["coefficients"]))


def quartic(phi, p):
    return q(phi[0], p["a"])


def bowl(phi, p):
    return jnp.sum(phi**2) * (jnp.sum(p["c"] * (phi - 1) ** 2) - p["delta"])


def elbow(phi, p):
    (x, y), c = phi, p["c"]
    return (x**2 + c * y**2) * (c * (x - 1) ** 2 + (y - 1) ** 2) + p["f"] * (y**4 / 4 - y**3 / 3)


def valley(phi, p):
    x, y = phi
    return q(x, p["a"]) + p["k"] / 2 * (y - p["h"] * jnp.sin(p["n"] * jnp.pi * x)) ** 2


def hill(phi, p):
    x, y = phi
    bump = p["h"] * x**2 * (1 - x) ** 2 * jnp.exp(-(y**2) / p["w"] ** 2)
    return q(x, p["a"]) + p["k"] * y**2 / 2 + bump


FAMILIES = {f.__name__: f for f in (polynomial, quartic, bowl, elbow, valley, hill)}


def unpack(case):
    """The potential, its couplings and the other arguments of `find_bounce`."""
    params = {name: np.asarray(value) for name, value in case["params"].items()}
    where = {"false_vacuum": case["false_vacuum"], "true_vacuum": case["true_vacuum_guess"]}
    return FAMILIES[case["family"]], params, {**where, "dim": case["dim"]}
