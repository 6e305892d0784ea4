"""The determinant in the criteria, in percolation, and in the lifetime of a vacuum."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ctjax
from ctjax._cli.main import main

MODEL, ONE_LOOP = ctjax.models.high_t, {"criterion": "rate", "prefactor": "one-loop"}


def log_rate(V, t, params):
    bounce = ctjax.find_bounce(
        V, false_vacuum=t.false_vacuum, true_vacuum=t.true_vacuum, dim=3, args=(t.T_nuc, params)
    )
    return ctjax.prefactor(V, bounce, (t.T_nuc, params), T=t.T_nuc).log_rate


def usual_log_rate(t):
    exponent = t.action / t.T_nuc
    return 4 * np.log(t.T_nuc) + 1.5 * np.log(exponent / (2 * np.pi)) - exponent


def test_the_rate_with_its_determinant_meets_hubbles():
    history = ctjax.find_transitions(MODEL, **ONE_LOOP)
    (t,), (usual,) = (
        history.transitions,
        ctjax.find_transitions(MODEL, criterion="rate").transitions,
    )
    found = log_rate(MODEL.potential, t, MODEL.params)
    assert found == pytest.approx(
        usual_log_rate(usual) + 8 * np.log(t.T_nuc / usual.T_nuc), abs=0.01
    )
    shift = (found - usual_log_rate(t)) / (t.action / t.T_nuc)
    assert t.prefactor_shift == pytest.approx(shift, rel=1e-4) and "prefactor" in history.notes[0]
    events = [ctjax.find_percolation(MODEL, None, t, prefactor=p) for p in ("one-loop", None)]
    assert events[0].T_perc < t.T_nuc < events[1].T_perc


@pytest.mark.parametrize("criterion", ["rate", pytest.param("integral", marks=pytest.mark.slow)])
def test_gradients_match_differences(criterion):
    options = ONE_LOOP | {"criterion": criterion}
    T_nuc = lambda E: ctjax.find_transitions(MODEL, {"E": E}, **options).transitions[0].T_nuc
    difference = (T_nuc(0.0401) - T_nuc(0.0399)) / 2e-4
    assert jax.grad(T_nuc)(0.04) == pytest.approx(difference, rel=1e-3)


def test_a_fields_own_loop_is_counted_once():
    def tree(phi, p):
        return 0.3 * phi[0] ** 2 - phi[0] ** 3 + 0.6 * phi[0] ** 4

    small = lambda phi, p: tree(phi / 4, p) * 4**4 / 400
    # Only the heater's thermal loop counts, and it holds the field at the origin.
    heater = ctjax.Bosons(lambda phi, p: 1e-12 * phi[0] ** 2, dof=1e13)
    species = [ctjax.Bosons(jax.hessian(small)), heater]
    V = ctjax.one_loop_potential(small, species, renorm_scale=0.1)
    bare = lambda phi, T, p: small(phi, p) + T**2 * phi[0] ** 2
    found = ctjax.vacuum_lifetime(ctjax.Model(bare, params={}, vacua=[[4.0]]), renorm_scale=0.1)
    looped = ctjax.vacuum_lifetime(ctjax.Model(V, params={}, vacua=[[0.0], [4.0]]))
    assert found.prefactor == looped.prefactor == "one-loop"
    assert looped.log_rate == pytest.approx(found.log_rate, abs=0.05)
    assert abs(looped.action - found.action) > 5


def trapped(phi, T, p):
    return (2500 + 0.1 * T**2) * phi[0] ** 2 / 2 - p["A"] * phi[0] ** 3 + phi[0] ** 4 / 8


def test_a_lifetime_its_gradient_and_its_columns():
    model, cold = ctjax.Model(trapped, params={"A": 27.0}, vacua=[[130]]), (0.0, {"A": 27.0})
    bounce = ctjax.find_bounce(trapped, false_vacuum=[0], true_vacuum=[130], dim=4, args=cold)
    decay = ctjax.vacuum_lifetime(model, renorm_scale=100.0)
    right = ctjax.prefactor(trapped, bounce, cold, renorm_scale=100.0).log_rate
    assert [decay.action, decay.log_rate] == pytest.approx([float(bounce.action), float(right)])
    assert decay.outlives_universe and "gravity is left out" in repr(decay)
    years = lambda A: ctjax.vacuum_lifetime(model, {"A": A}).log10_years
    assert jax.grad(years)(27.0) == pytest.approx((years(27.001) - years(26.999)) / 2e-3, rel=1e-3)
    table = ctjax.scan(model, {"A": [27.0, 20.0]}, lifetime=True)
    assert table.log10_years.tolist() == pytest.approx([float(years(27.0)), np.inf])
    assert table.lifetime_prefactor.tolist() == ["dimensional", "none"]


def test_a_runaway_direction():
    V = lambda phi, T, p: (1 + T**2) * phi[0] ** 2 / 2 - p["A"] * phi[0] ** 3
    model = ctjax.Model(V, params={"A": 0.05}, vacua=[[0.0]], T_max=10.0, light_dof=10)
    decay = ctjax.vacuum_lifetime(model)
    ends = {"false_vacuum": [0], "true_vacuum": [100], "dim": 4, "args": (0.0, model.params)}
    assert decay.action == pytest.approx(ctjax.find_bounce(V, **ends).action, rel=1e-6)
    assert decay.channels[0].phase is None and jnp.isfinite(decay.log_rate)


def test_a_scale_invariant_runaway_has_fubinis_action():
    V = lambda phi, T, p: (1 + T**2) * phi[0] ** 2 / 2 - p["lam"] * phi[0] ** 4 / 4
    model = ctjax.Model(V, params={"lam": 0.01}, vacua=[[0.0]], T_max=10.0, light_dof=10)
    action = lambda lam: ctjax.vacuum_lifetime(model, {"lam": lam}).action
    right = 8 * np.pi**2 / 0.03
    assert jax.value_and_grad(action)(0.01) == pytest.approx((right, -right / 0.01), rel=1e-4)


def test_the_command_line(capsys):
    assert main(["run", "singlet_high_t", "--set", "lam_hs=0.92"]) == 0
    assert "outlives the universe" in capsys.readouterr().out
    assert main(["run", "high_t", "--prefactor", "one-loop"]) == 0
    assert "85.244" in capsys.readouterr().out


def test_a_number_as_criterion_takes_no_prefactor():
    with pytest.raises(ctjax.CtjaxError, match='needs the criterion "rate"'):
        ctjax.find_transitions(MODEL, prefactor="one-loop")
