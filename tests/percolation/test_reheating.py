"""Reheating stops where the true phase stops being the deeper."""

import jax
import numpy as np
import pytest

import ctjax

high_t = ctjax.models.high_t


def event(E, lam):
    params = {"E": E, "lam": lam}
    return ctjax.find_percolation(
        high_t, params, ctjax.find_transitions(high_t, params).transitions[0]
    )


def T_crit(E, lam):
    return 80 / (1 - E**2 / (0.2 * lam)) ** 0.5


def test_too_much_latent_heat_ends_in_coexistence():
    found = event(0.005, 0.002)
    assert found.status == "reheats_to_coexistence" and found.status.is_physics and not found.ok
    assert found.T_perc < found.T_reheat == pytest.approx(T_crit(0.005, 0.002))
    assert np.isnan(found.T_complete) and ctjax.gw.spectrum(found).peak > 0
    slope = jax.grad(lambda E: event(E, 0.002).T_reheat)(0.005)
    assert slope == pytest.approx(float(jax.grad(T_crit)(0.005, 0.002)), rel=1e-5)


def test_an_event_that_is_ok_stays_below_T_crit():
    events = {lam: event(0.8 * lam, lam) for lam in (0.01, 0.02, 0.03, 0.05)}
    assert {bool(found.ok) for found in events.values()} == {True, False}
    for lam, found in events.items():
        assert bool(found.ok) == (found.T_reheat < T_crit(0.8 * lam, lam) * (1 - 1e-9))
