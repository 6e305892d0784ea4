"""Walls against an independent solver's table, and against the energy that they must keep."""

import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from marks import slow_where

import ctjax

CASES = json.loads((Path(__file__).parents[1] / "data" / "walls.json").read_text())
TEMPLATE = {"alpha_n": "alpha", "psi_n": "psi"}


def solver_of(case):
    """A function from the case's parameters and a speed to a wall, and its tolerance."""
    if case["family"] in ("bag", "template"):
        keywords = lambda p: {TEMPLATE.get(name, name): x for name, x in p.items()}
        return lambda p, v: ctjax.template_wall(v_wall=v, **keywords(p)), 1e-6
    model = getattr(ctjax.models, case["family"])
    own = lambda p: {name: x for name, x in p.items() if name != "T_n"}
    transition = ctjax.find_transitions(model, own(case["params"])).transitions[-1]
    return lambda p, v: ctjax.find_wall(model, own(p), transition, v, T=p["T_n"]), 1e-5


@pytest.mark.parametrize(
    "case",
    slow_where(lambda case: case["name"] == "two-step singlet", CASES),
    ids=lambda case: case["name"],
)
def test_reference_flows(case):
    (solve, rtol), params = solver_of(case), case["params"]
    for row in case["walls"]:
        wall = solve(params, row["v_wall"])
        assert (wall.status.name, wall.regime.name) == (
            row.get("reason", "ok"),
            row["regime"] or "none",
        )
        for name in row.keys() - {"regime", "reason"} if wall.ok else ():
            right = np.nan if row[name] is None else row[name]
            np.testing.assert_allclose(getattr(wall, name), right, rtol=rtol, err_msg=name)
    wall = solve(params, "lte")
    assert wall.status == (case["v_LTE_reason"] or "ok")
    right = np.array([case["v_J"], case["v_LTE"]], float)
    np.testing.assert_allclose([wall.v_jouguet, wall.v_wall], right, rtol=rtol)
    if case["v_min"]:
        assert wall.v_min == pytest.approx(case["v_min"], rel=rtol)
    if right := case["v_LTE_gradient"]:
        found = jax.grad(lambda p: solve(p, "lte").v_wall)(params)
        assert {name: float(found[name]) for name in right} == pytest.approx(right, rel=1e-3)


def test_a_bubble_holds_the_energy_of_the_plasma_it_replaced():
    rng, (nodes, weights) = np.random.default_rng(0), np.polynomial.legendre.leggauss(200)
    regimes = set()
    for _ in range(60):
        alpha, v_wall = 10 ** rng.uniform(-4, 3), rng.choice([rng.uniform(0.02, 1), 0.999, 1.0])
        mu, nu = 1 + 1 / rng.uniform(0.25, 1 / 3, 2)
        wall = ctjax.template_wall(alpha, v_wall, 1 / (mu - 1), 1 / (nu - 1), psi=0.8)
        regimes.add(wall.regime.name)
        if not wall.ok:
            assert wall.status == "too_slow" and v_wall < wall.v_min
            continue
        front = float(np.fmax(wall.v_shock, v_wall))
        edges, excess = np.unique([0, min(front - float(wall.thickness), v_wall), v_wall, front]), 0
        for low, high in zip(edges, edges[1:]):
            # The nodes crowd towards both ends, where a strong flow is steep.
            t = (1 + nodes) / 2
            share = t**4 / (t**4 + (1 - t) ** 4)
            density = 4 * (t * (1 - t)) ** 3 / (t**4 + (1 - t) ** 4) ** 2
            xi = low + (high - low) * share
            v, T = wall(xi)
            vacuum = (3 * alpha - 1) / nu + 1 / mu
            w, p = (
                (0.8 * T**nu, 0.8 * T**nu / nu) if high <= v_wall else (T**mu, T**mu / mu - vacuum)
            )
            change = w / (1 - v**2) - p - (1 - 1 / mu + vacuum)
            excess += (high - low) / 2 * np.sum(weights * density * xi**2 * change)
        assert abs(excess) < 1e-5 * alpha * v_wall**3, (alpha, v_wall)
    assert regimes == {"none", "deflagration", "hybrid", "detonation"}


@pytest.mark.parametrize("v_wall", [0.4, 0.65, 0.9])
def test_gradients_match_differences(v_wall):
    def outputs(x):
        wall = ctjax.template_wall(*x)
        return jnp.stack([wall.kappa, wall.K, wall.thickness, wall.T_minus, wall.v_jouguet])

    x = np.array([0.1, v_wall, 0.32, 0.3, 0.8])
    differences = [(outputs(x + h) - outputs(x - h)) / 2e-5 for h in np.diag(1e-5 * x)]
    np.testing.assert_allclose(jax.jacrev(outputs)(x) * x, np.transpose(differences), 1e-4, 1e-6)


@pytest.mark.parametrize("is_jitted", slow_where(bool, [False, True]))
def test_a_wall_without_a_flow_spares_its_neighbours(is_jitted):
    def total(alpha):
        wall = ctjax.template_wall(alpha, jnp.array([0.4, 0.99]))
        return jnp.sum(jnp.where(wall.ok, wall.kappa, 0.0)), wall

    both = jax.grad(total, has_aux=True)
    slope, wall = (jax.jit(both) if is_jitted else both)(10.0)
    assert list(wall.status.name) == ["too_slow", "ok"]
    assert slope == pytest.approx(jax.grad(lambda a: ctjax.template_wall(a, 0.99).kappa)(10.0))


def test_the_runaway_margin_of_one_heavy_vector():
    tree = lambda phi, p: p["lam"] * (phi[0] ** 2 - 1) ** 2 / 4
    vector = ctjax.Bosons(lambda phi, p: (p["g"] * phi[0]) ** 2, dof=3, c=5 / 6)
    V = ctjax.one_loop_potential(tree, [vector], renorm_scale=1.0)
    model = ctjax.Model(V, params={"lam": 0.01, "g": 0.9}, vacua=[[1.0]], light_dof=300)
    (t,) = ctjax.find_transitions(model).transitions
    wall, cold = ctjax.find_wall(model, None, t), lambda phi: V(phi, 0.0, model.params)
    assert wall.status == "passes_jouguet" and np.isnan(wall.v_wall)
    pressure = 3 * (0.9 * t.true_vacuum[0] * t.T_nuc) ** 2 / 24
    right = (cold(t.false_vacuum) - cold(t.true_vacuum)) / pressure - 1
    assert wall.runaway_margin == pytest.approx(right, rel=1e-6)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((0.1, "lte"), "needs `psi`"),
        ((0.1, "LTE "), "Did you mean 'lte'"),
        ((0.1, 1.2), r"\(0, 1\]"),
        ((-0.1, 0.5), "`alpha` must lie"),
        ((0.1, 0.5, 1.5), "`cs2_false` must lie"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(ctjax.CtjaxError, match=message):
        ctjax.template_wall(*arguments)
