"""Walls at the edges of their range: each is right, or says which fact stands in its way."""

import jax
import numpy as np
import pytest

import ctjax

high_t = ctjax.models.high_t


def fluxes(v, T, w, cs2, pressure_at_1):
    """Those of energy, momentum and entropy, in a fluid with w = `w` T^(1 + 1/c²)."""
    power = 1 + 1 / cs2
    enthalpy, pressure = w * T**power, pressure_at_1 + w * (T**power - 1) / power
    energy = enthalpy * v / (1 - v**2)
    return np.array([energy, energy * v + pressure, enthalpy / T * v / np.sqrt(1 - v**2)])


@pytest.mark.parametrize("rule", ["lte", "given", "below_jouguet"])
def test_random_walls_keep_their_fluxes_or_state_a_fact(rule):
    rng, solved = np.random.default_rng(7), 0
    for _ in range(150):
        alpha, (cs2_false, cs2_true) = 10 ** rng.uniform(-4, 0.5), rng.uniform(0.2, 0.36, 2)
        psi = 1 - min(3 * alpha, 0.6) * rng.uniform(0.3, 1.0)
        solve = lambda v: ctjax.template_wall(alpha, v, cs2_false, cs2_true, psi, throw=False)  # noqa: B023
        speed = "lte" if rule == "lte" else rng.uniform(0.05, 0.95)
        if rule == "below_jouguet":
            speed = float(solve("jouguet").v_wall) * (1 - 10 ** rng.uniform(-5, -1))
        wall = jax.device_get(solve(speed))
        assert wall.status.is_physics, (alpha, speed, cs2_false, cs2_true, psi)
        if wall.ok:
            before = fluxes(wall.v_plus, wall.T_plus, 1.0, cs2_false, 0.0)
            level = (3 * alpha + psi - 1) / (1 + 1 / cs2_true)
            behind = fluxes(wall.v_minus, wall.T_minus, psi, cs2_true, level)
            kept = 3 if rule == "lte" else 2
            np.testing.assert_allclose(before[:kept], behind[:kept], rtol=1e-7)
            solved += 1
    assert solved > 30


def test_a_hybrid_below_a_jouguet_speed_that_is_slower_than_the_sound_ahead():
    wall = ctjax.template_wall(0.005, 0.55, 1 / 3, 0.25)
    assert wall.regime == "hybrid"
    np.testing.assert_allclose([wall.v_plus, wall.T_plus], [0.5475479, 1.0019764], rtol=1e-6)


def test_no_wall_in_equilibrium_makes_entropy():
    assert ctjax.template_wall(1e-3, "lte", 1 / 3, 0.3, 0.999).status == "passes_jouguet"


def test_no_wall_moves_above_the_critical_temperature():
    transition = ctjax.find_transitions(high_t).transitions[0]
    wall = ctjax.find_wall(high_t, None, transition, v_wall=0.4, T=transition.T_crit + 0.3)
    assert wall.status == "stable_vacuum" and np.isnan(wall.kappa)


def test_a_negative_strength_is_a_fact_about_the_model():
    def V(phi, T, p):
        u, drop = phi[0] / 100, 0.03 * (100**2 - T**2) * (T**2 - 60**2)
        return 2e6 * u**2 * (u - 1) ** 2 - drop * u**2 * (3 - 2 * u)

    model = ctjax.Model(V, params={}, vacua=[[0], [100]], light_dof=106.75, T_max=110.0)
    transition = ctjax.find_transitions(model).transitions[0]
    wall = ctjax.find_wall(model, None, transition, v_wall=0.4, T=62.0)
    assert wall.status == "inverse_transition" and wall.status.is_physics


def test_bubbles_that_are_born_as_large_as_their_spacing_are_not_ok():
    def event(T0):
        history = ctjax.find_transitions(high_t, {"T0": T0}, criterion="rate")
        return ctjax.find_percolation(high_t, {"T0": T0}, history.transitions[0])

    large = event(8e14)
    assert event(8e8).ok and large.status == "large_bubbles"
    assert ctjax.gw.spectrum(large).status == "large_bubbles" and large.T_perc > 0
