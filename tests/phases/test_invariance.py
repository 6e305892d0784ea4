"""No phase and no transition depends on the origin, the basis or the units of the fields."""

import jax.numpy as jnp
import numpy as np
import pytest
import random_models
from marks import slow_where

import ctjax

D, LAM, T0 = 0.2, 0.05, 80.0


def exact_T_crit(E):
    return T0 / np.sqrt(1 - E**2 / (LAM * D))


def first_order(model, params=None):
    return [
        float(c.T_crit) for c in ctjax.find_phases(model, params).critical_points if c.order == 1
    ]


def turn(angle):
    return np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])


@pytest.mark.parametrize(
    "family",
    slow_where(
        lambda family: family[1] > (2 if family[0] == "polynomial" else 1),
        [(name, n) for name in ("polynomial", "one_loop") for n in (1, 2, 3, 4)],
    ),
    ids=str,
)
def test_random_models_tell_one_story_in_two_bases(family):
    V = getattr(random_models, family[0])
    assert [random_models.judge(seed, family[1], V)[0] for seed in range(30, 42)] == ["ok"] * 12


@pytest.mark.parametrize("seed", [450, 812], ids=["a faint cubic term", "a short-lived rival"])
def test_what_happens_next_to_a_second_order_point(seed):
    assert random_models.judge(seed, 2, random_models.polynomial)[0] == "ok"


def test_bubbles_of_a_minimum_inside_a_jump_are_not_passed_over():
    assert random_models.judge(246, 2, random_models.one_loop)[0] in ("ok", "inconsistent")


def with_follower(phi, T, p):
    """A quartic, and a second field that adds nothing along its valley."""
    h, s = (phi - p["origin"]) @ p["turn"]
    quartic = D * (T**2 - T0**2) * h**2 - p["E"] * T * h**3 + LAM * h**4 / 4
    return quartic + p["mass"] ** 2 * (s - p["tilt"] * h - p["bend"] * h**2) ** 2 / 2


def follower(E=0.04, mass=50.0, tilt=0.0, bend=0.0, origin=(0, 0), angle=0.0):
    params = {
        "E": E,
        "mass": mass,
        "tilt": tilt,
        "bend": bend,
        "origin": origin,
        "turn": turn(angle),
    }
    vacuum = origin + turn(angle) @ [226, 226 * tilt + 226**2 * bend]
    return ctjax.Model(with_follower, params=params, vacua=[vacuum], light_dof=100)


@pytest.mark.parametrize(
    "shape",
    [
        {"E": 0.02, "bend": 1e-3, "origin": (0, 500)},
        {"E": 0.02, "bend": 1e-3, "origin": (-4000, 5000), "angle": 1.0},
        {"E": 0.005, "mass": 300.0, "tilt": 1.0, "origin": (0, 1000)},
        {"E": 0.001, "mass": 300.0, "tilt": 1.0, "origin": (700, 1000), "angle": 2.0},
        {"origin": (-226, 0)},
        {"mass": 1e-3, "tilt": 0.1},
        {"mass": 1e-5, "tilt": 0.1},
        {"mass": 1e-9, "tilt": 0.1},
        {"mass": 1e-2, "tilt": 0.1, "angle": 0.7},
    ],
    ids=str,
)
def test_a_step_beside_a_large_vev_or_a_very_light_field(shape):
    assert first_order(follower(**shape)) == pytest.approx([exact_T_crit(shape.get("E", 0.04))])


@pytest.mark.parametrize("unit", [1e-5, 1e5])
def test_fields_in_other_units_than_the_temperature(unit):
    V = lambda phi, T, p: ctjax.models.high_t.potential(phi / unit, T, p)
    model = ctjax.Model(V, params=ctjax.models.high_t.params, vacua=[[226 * unit]])
    assert first_order(model) == pytest.approx([exact_T_crit(0.04)])


def test_a_singlet_whose_vev_is_far_above_the_jump():
    def V(phi, T, p):
        h, s = phi
        tree = -9225 * h**2 + 0.1501 / 4 * h**4 - 125.8 / 4 * h**2 * s + 0.03737 / 4 * h**2 * s**2
        tree += -10265 * s**2 - 21.17 / 3 * s**3 + 0.1271 / 4 * s**4 + 18450 * h**2
        heat = (0.335 + 0.1501 / 2 + 0.03737 / 24) * h**2 + (0.03737 / 6 + 0.1271 / 4) * s**2
        return tree + T**2 * (heat / 2 - 146.97 / 12 * s) - 0.0096 * T * jnp.abs(h) ** 3

    # The value is from minimising over s at each h, with SciPy.
    found = first_order(ctjax.Model(V, params={}, vacua=[[246, 517]]))
    assert pytest.approx(139.146594, rel=1e-6) in found


def test_second_order_steps_in_every_basis():
    m, c, own, portal = (
        np.array([-5556.68, -20186.06]),
        np.array([0.3177, 0.4492]),
        0.45155,
        0.11172,
    )

    def V(phi, T, p):
        sq = ((phi - p["origin"]) @ p["turn"]) ** 2
        quartic = 0.07174 * sq[0] ** 2 + own * sq[1] ** 2 + 2 * portal * sq[0] * sq[1]
        return (m + c * T**2) @ sq / 2 + quartic / 4

    second = np.array([1, -portal / own])
    exact = np.sqrt([-m[1] / c[1], -(second @ m) / (second @ c)])
    for i, angle in enumerate(np.linspace(0.1, 3, 8)):
        params = {"turn": turn(angle), "origin": np.array([900.0, -300.0]) * i}
        vacua = params["origin"] + np.diag([278, 211]) @ turn(angle).T
        history = ctjax.find_transitions(ctjax.Model(V, params=params, vacua=vacua))
        assert [t.order for t in history.transitions] == [2, 2]
        assert [t.T_crit for t in history.transitions] == pytest.approx(exact, rel=1e-6)


def test_the_vacuum_holds_still_along_a_flat_direction():
    masses = ctjax.Bosons(lambda phi, p: 0.4 * phi[0] ** 2 + 0.4 * phi[1] ** 2, dof=6, c=5 / 6)
    tree = lambda phi, p: 0.02 * (phi[0] ** 2 + phi[1] ** 2 - 100.0**2) ** 2
    V = ctjax.one_loop_potential(tree, [masses], renorm_scale=100.0)
    history = ctjax.find_transitions(ctjax.Model(V, params={}, vacua=[[60, 80]]))
    (step,), cold = history.transitions, history.final_phase
    places = np.vstack([cold(np.linspace(0, 0.9999 * cold.T_max, 9)), step.true_vacuum])
    np.testing.assert_allclose(places[:, 0] / places[:, 1], 0.75, rtol=1e-7)
