"""A model from a Lagrangian knows its doublets and its gauge coupling."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from lagrangians import SM, square
from sphalerons import CASES, by_collocation, singlet

import ctjax
from ctjax.models import _standard_model as sm

ROOT2, CASE = 2**0.5, CASES[2]
PAULI = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])


def at_tree_level(theory, directions, params, vacuum, **options):
    """A model whose potential is the tree alone, and carries the background as any may."""
    background = theory.along(directions)

    def V(phi, T, p):
        return background[0](phi, p)

    V.background = background
    return ctjax.Model(V, params=params, vacua=[vacuum], **options)


def singlet_terms(f, p):
    higgs, s = 2 * square(f["H"]) - p["v"] ** 2, f["s"]
    own = p["m"] ** 2 * s**2 / 2 + p["b4"] * s**4 / 4
    return (p["lam"] * higgs + p["a1"] * s + p["a2"] * s**2) * higgs / 4 + own


def singlet_theory(group="W", **more):
    scalars = {"H": {group: 2}, "s": {"real": True}}
    return ctjax.Lagrangian({**more, group: ("SU(2)", "g")}, scalars, potential=singlet_terms)


def test_any_basis_and_origin_of_the_directions():
    def directions(phi):
        h, s = 0.6 * phi[0] + 0.8 * phi[1] + 246.0, 0.6 * phi[1] - 0.8 * phi[0] - 50.0
        return {"H": [0.28 * h / ROOT2, 0.96j * h / ROOT2], "s": s}

    model = at_tree_level(singlet_theory(), directions, CASE["params"] | {"g": 0.65}, [-40, 30])
    found = ctjax.sphaleron(model, None, [-35, 33], T=0)
    assert found.energy == pytest.approx(CASE["energy"], rel=1e-8)
    assert found.v == pytest.approx(246) and found.g == 0.65
    assert found(0.0) @ np.array([0.6, 0.8]) == pytest.approx(-246)
    energy = lambda g: ctjax.sphaleron(model, {"g": g}, [-35, 33], T=0).energy
    assert jax.grad(energy)(0.65) == pytest.approx((energy(0.65001) - energy(0.64999)) / 2e-5)
    assert ctjax.sphaleron(model, None, [-35, 33], T=0, g=0.5).energy == energy(0.5)
    with pytest.raises(ctjax.CtjaxError, match=r"phi\[0\], but .* no part of a doublet"):
        ctjax.sphaleron(model, None, [-35, 33], T=0, doublets=[0])


@pytest.mark.slow
def test_which_su2_is_the_weak_one():
    along, params = (
        lambda phi: {"H": [0, phi[0] / ROOT2], "s": phi[1]},
        CASE["params"] | {"g": 0.65},
    )
    solve = lambda theory, **options: ctjax.sphaleron(
        at_tree_level(theory, along, params, [246, 0]), None, [246, 0], T=0, **options
    )
    dark = {"D": ("SU(2)", 2.0)}
    assert solve(singlet_theory("L", **dark)).energy == pytest.approx(CASE["energy"])
    assert solve(singlet_theory(**dark), doublets=[0]).energy == pytest.approx(CASE["energy"])
    with pytest.raises(ctjax.CtjaxError, match=r"several SU\(2\) groups: D, W"):
        solve(singlet_theory(**dark))
    ungauged = {"H": {"copies": 2}, "s": {"real": True}}
    with pytest.raises(ctjax.CtjaxError, match=r"no SU\(2\)"):
        solve(ctjax.Lagrangian(scalars=ungauged, potential=singlet_terms))
    held = at_tree_level(singlet_theory(), lambda phi: {"s": phi[0]}, params, [0.0])
    with pytest.raises(ctjax.CtjaxError, match="No doublet has a vev"):
        ctjax.sphaleron(held, None, [0.0], T=0)


def test_a_triplet_may_be_a_direction_but_may_have_no_vev():
    def potential(f, p):
        size, higgs = f["D"] @ f["D"], square(f["H"]) - sm.v**2 / 2
        cubic = p["a"] * (f["H"].conj() @ PAULI @ f["H"]).real @ f["D"]
        return (p["m"] ** 2 + p["k"] * higgs) * size / 2 + p["b"] * size**2 / 4 + cubic

    theory = SM.extended(scalars={"D": {"L": 3, "real": True}}, potential=potential)
    along = lambda phi: {"H": [0, phi[0] / ROOT2], "D": [0, 0, phi[1]]}
    params = {"m": 150.0, "k": 1.0, "b": 1.0, "a": 0.0}
    model = at_tree_level(theory, along, params, [247, 0], fields=["h", "x"])
    higgs = {"lam": sm.m_h**2 / (2 * sm.v**2), "v": sm.v, "a1": 0, "a2": 0, "m": 1, "b4": 0}
    alone = by_collocation(lambda h: singlet([h[0], 0], 0, higgs), [sm.v], [0], sm.g)[0]
    assert ctjax.sphaleron(model, None, [247, 0], T=0).energy == pytest.approx(alone, rel=1e-7)
    # The triplet gets a vev in the vacuum, in the core alone, and in a phase of its own.
    for changes, where in (
        ({"a": 1.0}, [247, 0]),
        ({"k": 20.0, "b": 900.0}, [247, 0]),
        ({}, [0, 88]),
    ):
        with pytest.raises(
            ctjax.CtjaxError, match="field x, a part of the scalar 'D', is not zero"
        ):
            ctjax.sphaleron(model, changes, where, T=0)


@pytest.mark.slow
def test_three_doublets_that_violate_cp():
    vevs = np.array([180.0, 120.0 * np.exp(0.7j), 110.0 * np.exp(-1.9j)]) / ROOT2

    def potential(f, p):
        products = f["H"].conj() @ f["H"].T - np.outer(vevs.conj(), vevs)
        return jnp.sum(p["lam"] * jnp.abs(products) ** 2) + (products[0, 1] ** 2).imag / 10

    def along(phi):
        neutral = [phi[0], phi[1] + 1j * phi[2], phi[3] + 1j * phi[4]]
        return {"H": [[0, z / ROOT2] for z in neutral]}

    theory = ctjax.Lagrangian({"L": ("SU(2)", 0.65)}, {"H": {"L": 2, "copies": 3}}, None, potential)
    vacuum = ROOT2 * np.delete(vevs.view(float), 1)
    params = {"lam": np.array([[0.2, 0.3, 0.1], [0.3, 0.9, 0.2], [0.1, 0.2, 0.05]])}
    model = at_tree_level(theory, along, params, vacuum)
    V = lambda phi: model.potential(phi, 0.0, params)
    expected = by_collocation(V, vacuum, list(range(5)), 0.65, reach=60.0)[0]
    found = ctjax.sphaleron(model, None, vacuum, T=0)
    assert found.energy == pytest.approx(expected, rel=1e-7)
    assert found.v == pytest.approx(np.linalg.norm(vacuum))
    with pytest.raises(ctjax.CtjaxError, match="must list every doublet"):
        ctjax.sphaleron(model, None, vacuum, T=0, doublets=[0, 1, 2])


@pytest.mark.slow
def test_a_thermal_potential_at_one_loop():
    model = ctjax.models.inert_doublet
    found = ctjax.sphaleron(model, None, [200, 0], T=100.0)
    V = lambda phi: model.potential(phi, 100.0, model.params)
    expected = by_collocation(V, found.vacuum, [0, 1], sm.g, tol=1e-5)[0]
    assert found.energy == pytest.approx(expected, rel=2e-7) and found.g == sm.g
    energy = lambda x: ctjax.sphaleron(model, {"m_A": 3 * x}, [200, 0], T=x).energy
    assert jax.grad(energy)(100.0) == pytest.approx((energy(100.1) - energy(99.9)) / 0.2, rel=1e-4)
