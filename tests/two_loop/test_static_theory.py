"""The matching and the two loops: against independent values, and by what must cancel."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reduced_models import CASES, DOUBLET, REAL, ROOT, params_of, potential_of, square
from scipy.linalg import expm

import ctjax
from ctjax._two_loop.matching import _C3
from ctjax._two_loop.reduction import table

slow = lambda *values: pytest.param(*values, marks=pytest.mark.slow)
QUICK = ("yukawa", "singlet_mixed", "two_photons")
# The power of T between our units and the three-dimensional ones, if it is not that of a quartic.
POWERS = {"sigma": -1 / 2, "b1": -1 / 2, "m2": 0, "b2": 0, "gamma": 1 / 2, "b3": 1 / 2, "a1": 1 / 2}
GROUPS = {"g3^2": "C", "g2^2": "L", "g1^2": "Y", "ga^2": "a", "gb^2": "b", "ga gb": "a b"}


@pytest.mark.parametrize("name", [name if name in QUICK else slow(name) for name in CASES])
def test_reference_potential(name):
    V = potential_of(name)
    for row in CASES[name]["matching"]:
        T = float(row["T"])
        params = params_of(name) | {"mu": row["mu"] / T, "mu3": row["mu3"] / T}
        for point in row["points"]:
            loops = point["one_loop"] + point["two_loop"]
            found = V(point["phi"], T, params) - point["tree"]
            assert found == pytest.approx(loops, rel=1e-7, abs=1e-12 * abs(point["tree"]))
        static = V.effective_theory(T, params)
        found = {key: x / T ** POWERS.get(key, 1) for key, x in static.couplings.items()}
        found["constant"] = static.operators["constant"] * T
        gauge = static.gauge_couplings_sq
        found |= {key: gauge[group] / T for key, group in GROUPS.items() if group in gauge}
        found["g^2"] = sum(gauge.values()) / T
        for key, value in row["static"].items():
            assert found.get(key, 0.0) == pytest.approx(value, rel=1e-9), key
        if name not in ("yukawa", "two_photons"):
            origin = row["points"][0]["temporal_masses_sq"]
            assert sorted(static.debye_masses_sq.values()) == pytest.approx(sorted(set(origin)))
        assert f"mu_3 = {row['mu3']:g}" in str(static)


def _with_triplet():
    """A triplet, two U(1) that mix, and fermions with bare masses and complex couplings."""
    pauli = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])

    def potential(f, p):
        H, S, s, c = square(f["H"]), square(f["S"]), f["s"], p["c"]
        aligned = jnp.einsum("i,aij,j,a", f["H"].conj(), pauli, f["H"], f["S"]).real
        terms = [s, s**2, H, S, s**3, s * H, s * S, aligned, s * aligned, H**2, S**2, s**4, H * S]
        return c[: len(terms)] @ jnp.array(terms)

    def yukawa(f, p):
        y, LL = p["y"][:6] + 1j * p["y"][6:], f["Lc"] @ f["L"]
        triplet = jnp.einsum("i,aij,j,a", f["Lc"], pauli, f["L"], f["S"])
        EE, higgs = f["Ec"] * f["E"], f["H"].conj() @ f["L"] * f["Ec"]
        return y @ jnp.array([LL, EE, f["s"] * LL, f["s"] * EE, higgs, triplet])

    theory = ctjax.Lagrangian(
        gauge={
            "L": ("SU(2)", lambda p: p["g"][0]),
            "A": ("U(1)", lambda p: p["g"][1]),
            "B": ("U(1)", lambda p: p["g"][2]),
        },
        scalars={"H": {"L": 2, "A": 0.5, "B": 0.3}, "S": {"L": 3, **REAL}, "s": REAL},
        fermions={
            "L": {"L": 2, "A": -0.5, "B": 1.0},
            "Lc": {"L": -2, "A": 0.5, "B": -1.0},
            "E": {"A": -1.0, "B": 0.7},
            "Ec": {"A": 1.0, "B": -0.7},
        },
        potential=potential,
        yukawa=yukawa,
    )
    return theory, lambda phi: {"H": [0, phi[0] * ROOT], "S": [0, 0, phi[1]], "s": phi[2]}


def _with_quadruplet(turn=np.eye(4)):  # noqa: B008
    """Running generates its second quartic."""
    theory = ctjax.Lagrangian(
        gauge={"L": ("SU(2)", lambda p: p["g"][0]), "Y": ("U(1)", lambda p: p["g"][1])},
        scalars={"X": {"L": 4, "Y": 0.5}},
        potential=lambda f, p: p["c"][0] * square(f["X"]) + p["c"][1] * square(f["X"]) ** 2,
    )
    return theory, lambda phi: {"X": turn[:, 0] * phi[0] * ROOT}


def _with_colour():
    """A triplet of SU(3), which gives a mass to a fermion that has a bare one too."""
    y = lambda p: p["y"][:4] + 1j * p["y"][4:8]
    terms = lambda f: [
        f["qc"] @ f["q"],
        f["n"] ** 2,
        f["X"] @ f["qc"] * f["n"],
        f["X"].conj() @ f["q"] * f["n"],
    ]
    theory = ctjax.Lagrangian(
        gauge={"C": ("SU(3)", lambda p: p["g"][0])},
        scalars={"X": {"C": 3}},
        fermions={"q": {"C": 3}, "qc": {"C": -3}, "n": {}},
        potential=lambda f, p: p["c"][0] * square(f["X"]) + p["c"][1] * square(f["X"]) ** 2,
        yukawa=lambda f, p: y(p) @ jnp.array(terms(f)),
    )
    return theory, lambda phi: {"X": [0, 0, phi[0] * ROOT]}


def random_params(seed, size=1.0, mu=np.pi, mu3=1.0):
    """Couplings that all count as `size` times g, in units of T."""
    rng = np.random.default_rng(seed)
    c, y, g = rng.uniform(0.1, 0.4, 13), rng.uniform(-0.5, 0.5, 12), rng.uniform(0.4, 0.8, 3)
    return {"c": size**2 * c, "y": size * y, "g": size * g, "mu": mu, "mu3": mu3}


@functools.cache
def potential_from(build):
    theory, directions = build()
    return ctjax.two_loop_potential(theory.along(directions, random_params(0)), 2.0, "mu", "mu3")


THEORIES = [_with_triplet, _with_quadruplet, slow(_with_colour)]


@pytest.mark.parametrize("build", THEORIES)
def test_the_matching_scale_cancels(build):
    """What is left of μ is of order g⁶. An error in any term of order g⁴ would outweigh it."""
    V, size = potential_from(build), 0.03

    def static(seed, mu):
        found = V.effective_theory(1.0, random_params(seed, size, mu))
        gauge = {f"g {name}": x for name, x in found.gauge_couplings_sq.items()}
        return {name: x for name, x in (found.operators | gauge).items() if name != "constant"}

    for seed in range(3):
        low, high = static(seed, 1.5), static(seed, 6.0)
        assert max(abs(high[name] - low[name]) for name in low) < 0.3 * size**6
    # For scale: without the running, μ would move them by about this much.
    assert size**6 < 0.2 * size**4 / (16 * np.pi**2)


@pytest.mark.parametrize("build", THEORIES)
def test_the_soft_scale_cancels(build):
    """V₃ and V₂ are each linear in ln μ₃, with opposite slopes where V₃ has no term in it."""
    V = potential_from(build)

    def orders(seed, matched_at, loops_at):
        reduction, couplings, scales = V.inputs(random_params(seed, mu3=matched_at))
        coefficients = table(reduction, couplings, scales)(scales.log_ratio(1.0))
        phi = np.random.default_rng(seed).uniform(-1.5, 1.5, V.background.reader.n)
        return evaluate(reduction, coefficients, phi, 1.0, loops_at)

    evaluate, mu3 = jax.jit(lambda own, *x: own.orders(*x), static_argnums=0), np.exp(_C3)
    for seed in range(3):
        here = orders(seed, mu3, mu3)
        tree = orders(seed, 2 * mu3, mu3).tree - here.tree
        two_loops = orders(seed, mu3, 2 * mu3).two_loop - here.two_loop
        assert two_loops == pytest.approx(-tree, rel=1e-7)


def change_with_field(V, points, params):
    values = np.array([V(phi, 1.0, params) for phi in points])
    return values[1:] - values[0]


def test_a_gauge_transformation_moves_nothing():
    rng = np.random.default_rng(4)
    generators = _with_quadruplet()[0]._content.scalars[0].generators
    turn = expm(1j * np.tensordot(rng.normal(size=4), generators, 1))
    turned = potential_from(functools.partial(_with_quadruplet, turn))
    points, params = [[0.0], [0.02], [0.7], [2.0]], random_params(4)
    expected = change_with_field(potential_from(_with_quadruplet), points, params)
    np.testing.assert_allclose(
        change_with_field(turned, points, params), expected, rtol=1e-7, atol=1e-10
    )


def test_basis_origin_and_units_move_nothing():
    """Two doublets and a singlet. The doublets are rotated into each other, and s is shifted."""

    def potential_for(angle, shift, unit):
        cos, sin = np.cos(angle), np.sin(angle)

        def potential(f, p):
            A, B, s = cos * f["A"] + sin * f["B"], cos * f["B"] - sin * f["A"], f["s"] - shift
            a, b, mixed = square(A), square(B), jnp.vdot(A, B)
            quartics = (
                0.2 * a**2
                + 0.3 * b**2
                + 0.5 * a * b
                - 0.3 * abs(mixed) ** 2
                + 0.1 * (mixed**2).real
            )
            return (
                unit**2 * (0.1 * b - 0.2 * a + 0.3 * s**2)
                + 0.2 * unit * s * a
                + 0.1 * s**4
                + quartics
            )

        scalars = {"A": DOUBLET, "B": DOUBLET, "s": REAL}
        theory = ctjax.Lagrangian(
            {"L": ("SU(2)", 0.65), "Y": ("U(1)", 0.35)}, scalars, potential=potential
        )
        background = theory.along(
            lambda phi: {"A": [0, phi[0] * ROOT], "B": [0, phi[1] * ROOT], "s": phi[2]}
        )
        V = ctjax.two_loop_potential(background, renorm_scale=2 * unit)
        moved = lambda a, b, s: [
            unit * (cos * a - sin * b),
            unit * (cos * b + sin * a),
            unit * s + shift,
        ]
        return lambda phi, T, p: V(moved(*phi), unit * T, p) / unit**4

    points = [[0, 0, 0], [1.2, 0, 0.1], [0.3, 0.9, -0.4]]
    plain, other = potential_for(0.0, 0.0, 1.0), potential_for(0.6, 3e8, 1e9)
    np.testing.assert_allclose(
        *(change_with_field(V, points, {}) for V in (other, plain)), rtol=1e-7
    )


def test_derivatives_where_two_masses_cross():
    """Along h = 0 the singlet's mass passes that of the Higgs boson, with which it could mix."""
    V, params = potential_of("two_photons"), params_of("two_photons") | {"mu": np.pi, "mu3": 1.0}
    params |= {"b2": -900.0}
    static = V.effective_theory(80.0, params).couplings
    m2, b2, b3, b4, a1, a2 = (
        static[k] / 80.0 ** POWERS.get(k, 1) for k in "m2 b2 b3 b4 a1 a2".split()
    )
    s = np.roots([3 * b4 - a2 / 2, 2 * b3 - a1 / 2, b2 - m2]).max()
    assert np.isreal(s)
    along = lambda t: V(jnp.array([0.6 * t, s + 0.8 * t]), 80.0, params)
    slope = jax.jit(lambda t: jax.jvp(along, (t,), (1.0,))[1])
    curvature = jax.jit(lambda t: jax.jvp(slope, (t,), (1.0,))[1])
    assert slope(0.0) == pytest.approx((along(1e-2) - along(-1e-2)) / 2e-2, rel=1e-6)
    assert curvature(0.0) == pytest.approx((slope(1e-2) - slope(-1e-2)) / 2e-2, rel=1e-6)
