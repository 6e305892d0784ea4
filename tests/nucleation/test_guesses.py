"""`find_nucleation` from rough guesses, and at the ends of its range."""

import jax
import numpy as np
import pytest

import ctjax

high_t = ctjax.models.high_t


@pytest.mark.parametrize("false", [0.0, -8.0, 20.0])
def test_the_cold_vev_will_do_at_any_temperature(false):
    for T in (30.0, 62.0, 75.0, 79.0, 82.0, 100.0, 400.0):
        guess = {"false_vacuum": [false], "true_vacuum": [226], "T_guess": T}
        found = ctjax.find_nucleation(high_t, {"E": 0.02}, **guess)
        assert found.T_nuc == pytest.approx(81.400805)  # from an independent solver


@pytest.mark.parametrize("criterion", [140.0, "rate", "integral"])
def test_the_end_of_the_range_is_no_T_nuc(criterion):
    # With E² > λD the broken phase is deeper at every T, and S₃/T never exceeds 101.
    guess = {"false_vacuum": [0], "true_vacuum": [226], "T_guess": 100.0}
    found = ctjax.find_nucleation(
        high_t, {"E": 0.1328, "lam": 0.03033}, **guess, criterion=criterion
    )
    assert found.status == "never_metastable" and found.status.is_physics and np.isnan(found.T_nuc)


@pytest.mark.slow
def test_the_birth_of_the_true_phase_has_its_gradient():
    def V(phi, T, p):  # As T falls, a dent opens in a slope that lies far below the origin.
        x = phi[0]
        dent = 6 * (p["a"] - T) * jax.numpy.exp(-4 * (x - 2) ** 2)
        return x**2 - 2 * x**3 - dent * x**4 / 16

    model = ctjax.Model(V, params={"a": 4.0}, vacua=[[2.3]])
    guess = {"false_vacuum": [0], "true_vacuum": [2.3], "T_guess": 0.1}
    solve = lambda a: ctjax.find_nucleation(model, {"a": a}, **guess, criterion=1e6)
    assert solve(4.0).ok and np.isnan(solve(4.0).T_crit)
    assert solve(4.0).T_nuc > 1
    difference = float(solve(4.001).T_nuc - solve(3.999).T_nuc) / 0.002
    assert jax.grad(lambda a: solve(a).T_nuc)(4.0) == pytest.approx(difference, rel=1e-3)
