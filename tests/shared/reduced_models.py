"""The Lagrangians of `data/two_loops.json`, whose values come from an independent evaluation.

That evaluation agrees with DRalgo, SingletEWPT, Bloop and PyR@TE wherever they overlap.
"""

import functools
import json
from pathlib import Path

import jax.numpy as jnp

import ctjax

CASES = {
    case["name"]: case
    for case in json.loads((Path(__file__).parents[1] / "data" / "two_loops.json").read_text())
}
GAUGE = {"C": ("SU(3)", "g3"), "L": ("SU(2)", "g2"), "Y": ("U(1)", "g1")}
DOUBLET, REAL = {"L": 2, "Y": 1 / 2}, {"real": True}
ROOT = 2**-0.5


def square(field):
    return jnp.sum(jnp.abs(field) ** 2)


def higgs(f, p):
    return p["m2"] * square(f["H"]) + p["lam"] * square(f["H"]) ** 2


def with_singlet(f, p):
    s = f["s"]
    own = p["b1"] * s + p["b2"] * s**2 / 2 + p["b3"] * s**3 / 3 + p["b4"] * s**4 / 4
    return higgs(f, p) + own + (p["a1"] * s + p["a2"] * s**2) * square(f["H"]) / 2


def with_even(name):
    def potential(f, p):
        SS = square(f[name])
        return (
            higgs(f, p) + p["b2"] * SS / 2 + p["b4"] * SS**2 / 4 + p["a2"] * SS * square(f["H"]) / 2
        )

    return potential


def top(f, p, name="H"):
    H, Q = f[name], f["Q"][2]
    return p["y_t"] * (Q[:, 0] * H[1] - Q[:, 1] * H[0]) @ f["u"][2]


def third_generation(f, p):
    down = p["y_b"] * f["d"][2] @ f["Q"][2] + p["y_tau"] * f["e"][2] * f["l"][2]
    return top(f, p) + down @ f["H"].conj()


def electroweak(potential, yukawa=top, **scalars):
    fermions = ctjax.models.standard_model.fermions
    return ctjax.Lagrangian(GAUGE, {"H": DOUBLET, **scalars}, fermions, potential, yukawa)


def _neutrinos(f, p):
    y = lambda name: p[name] + 1j * p[name + "_im"]
    n, m, H = f["n"], f["m"], f["H"]
    return (y("yn") * H * n * n + y("ym") * H.conj() * m * m) / 2 + (
        y("ys") * f["s"] + y("mass")
    ) * n * m


def _yukawa_model():
    def potential(f, p):
        s = f["s"]
        return p["sigma"] * s + p["m2"] * s**2 / 2 + p["gamma"] * s**3 / 6 + p["lam"] * s**4 / 24

    yukawa = lambda f, p: (p["m_psi"] + p["y"] * f["s"]) * f["L"] * f["R"]
    return ctjax.Lagrangian({}, {"s": REAL}, {"L": {}, "R": {}}, potential, yukawa)


def _two_photons():
    charges = {"n": (-0.5, -0.3), "m": (0.5, 0.3), "p": (0.4, -1), "q": (-0.4, 1)}
    return ctjax.Lagrangian(
        gauge={"a": ("U(1)", "ga"), "b": ("U(1)", "gb")},
        scalars={"H": {"a": 1, "b": 0.6}, "s": REAL},
        fermions={name: dict(zip("ab", own)) for name, own in charges.items()},
        potential=with_singlet,
        yukawa=_neutrinos,
    )


def _doublet(phi):
    return {"H": [0, phi[0] * ROOT]}


_MODELS = {
    "yukawa": (_yukawa_model, lambda phi: {"s": phi[0]}),
    "abelian_higgs": (
        lambda: ctjax.Lagrangian({"X": ("U(1)", "g")}, {"H": {"X": 1}}, potential=higgs),
        lambda phi: {"H": phi[0] * ROOT},
    ),
    "su2_doublet": (
        lambda: ctjax.Lagrangian({"L": ("SU(2)", "g")}, {"H": {"L": 2}}, potential=higgs),
        _doublet,
    ),
    "standard_model": (lambda: electroweak(higgs, third_generation), _doublet),
    "singlet_z2": (
        lambda: electroweak(with_even("s"), s=REAL),
        lambda phi: _doublet(phi) | {"s": phi[1]},
    ),
    "singlet_mixed": (
        lambda: electroweak(with_singlet, s=REAL),
        lambda phi: _doublet(phi) | {"s": phi[1]},
    ),
    "triplet": (
        lambda: electroweak(with_even("S"), S={"L": 3, **REAL}),
        lambda phi: _doublet(phi) | {"S": [0, 0, phi[1]]},
    ),
    "two_photons": (_two_photons, lambda phi: {"H": phi[0] * ROOT, "s": phi[1]}),
}
_OMITTED = {"yukawa": {"sigma": 0.0}, "singlet_mixed": {"b1": 0.0}}


@functools.cache
def theory_of(name):
    return _MODELS[name][0]()


@functools.cache
def background_of(name):
    return theory_of(name).along(_MODELS[name][1])


def params_of(name):
    return {key: float(x) for key, x in CASES[name]["params"].items()} | _OMITTED.get(name, {})


@functools.cache
def potential_of(name):
    """The two-loop potential, with μ/T and μ₃/T as the parameters `mu` and `mu3`."""
    return ctjax.two_loop_potential(background_of(name), CASES[name]["mu0"], "mu", "mu3")
