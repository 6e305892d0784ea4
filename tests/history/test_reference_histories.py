"""Thermal histories against independent values, at any energy scale."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from marks import slow_where
from scipy.optimize import brentq
from thermal_models import MODELS, TRANSITIONS

import ctjax

ROWS = pytest.mark.parametrize("row", TRANSITIONS, ids=lambda row: row["name"])


def matching(history, row, unit=1.0):
    events = history.transitions if row["T_nuc"] else history.stalled
    (event,) = [e for e in events if abs(e.T_crit / unit / row["T_crit"] - 1) < 1e-3]
    return event


def check(history, row, unit=1.0):
    event = matching(history, row, unit)
    assert event.T_crit / unit == pytest.approx(row["T_crit"], rel=1e-7)
    assert history.ok and history.trapped == (row["T_nuc"] is None) != history.ends_in_deepest
    if row["T_nuc"] is None:
        assert event.least_action_over_T == pytest.approx(row["least_action_over_T"], rel=1e-5)
        assert event.T_of_least / unit == pytest.approx(row["T_of_least"], rel=1e-4)
        assert "trapped" in str(history) and "never met" in event.reason
        return
    assert event.order == 1 and event.T_nuc / unit == pytest.approx(row["T_nuc"], rel=1e-6)
    assert event.beta_over_H == pytest.approx(row["beta_over_H"], rel=1e-4)
    for found, name in ((event.false_vacuum, "false_at_nuc"), (event.true_vacuum, "true_at_nuc")):
        np.testing.assert_allclose(found / unit, row[name], rtol=2e-5, atol=1e-9)


@ROWS
def test_history(row):
    check(ctjax.find_transitions(MODELS[row["family"]], row["params"]), row)


@pytest.mark.parametrize(
    "row",
    slow_where(
        lambda row: row["family"] in ("two_scalar", "gauge_yukawa"),
        [row for row in TRANSITIONS if row["family"] != "two_scalar_2011"],
    ),
    ids=lambda row: row["name"],
)
def test_gradients(row):
    model = MODELS[row["family"]]
    names = ["T_crit", "T_nuc"] if row["T_nuc"] else ["T_crit"]

    def temperatures(params):
        history = ctjax.find_transitions(model, params)
        plain = ctjax.find_transitions(model, row["params"])
        events, known = (h.transitions if row["T_nuc"] else h.stalled for h in (history, plain))
        event = next(e for e, k in zip(events, known) if k is matching(plain, row))
        return jnp.stack([getattr(event, name) for name in names])

    _, pull_back = jax.vjp(temperatures, row["params"])
    for name, unit in zip(names, np.eye(len(names))):
        (gradient,) = pull_back(unit)
        assert gradient == pytest.approx(row[f"{name}_gradient"], rel=1e-4)


def singlet_in_units(phi, T, p):
    return p["unit"] ** 4 * MODELS["singlet_high_t"].potential(phi / p["unit"], T / p["unit"], p)


@pytest.mark.parametrize("unit", [1e-9, 1e14])
@pytest.mark.parametrize("row", TRANSITIONS[4:], ids=lambda row: row["name"])
def test_any_energy_scale(row, unit):
    model = MODELS[row["family"]]
    params = {k: x * unit if k in ("v", "T0") else x for k, x in row["params"].items()}
    if row["family"] == "singlet_high_t":
        params["unit"] = unit
        model = ctjax.Model(singlet_in_units, params=params, vacua=[[246 * unit, 0]])
    check(ctjax.find_transitions(model, params), row, unit)


def test_the_papers_model_has_exactly_two_transitions():
    history = ctjax.find_transitions(ctjax.models.two_scalar)
    assert history.pattern == "(0,0) => (v,v) => (v,v)" and not history.stalled
    hot, middle, cold = history.phases
    assert (hot.hot_end, middle.cold_end, cold.cold_end) == ("T_max", "spinodal", "zero")
    assert (middle.T_min, cold.T_max) == pytest.approx((77.61, 117.20), abs=0.005)
    np.testing.assert_allclose(middle(109.408408), [220.022, -150.015], rtol=1e-5)
    assert [point.order for point in history.critical_points] == [1, 1]
    assert any("crosses zero" in note and "139" in note for note in history.notes)
    with pytest.raises(ctjax.CtjaxError, match="exists from"):
        middle(10.0)


def test_the_papers_printed_figures():
    model = MODELS["two_scalar_2011"]
    history = ctjax.find_transitions(model)
    temperatures = [T for t in history.transitions for T in (t.T_crit, t.T_nuc)]
    assert [round(float(T), 1) for T in temperatures] == [128.2, 128.1, 75.2, 54.4]
    assert any("112.2" in note for note in history.notes)

    # The paper's tracer ends a phase early, once its softest curvature has nearly vanished.
    hessian = jax.jit(lambda T: jax.hessian(model.potential)(jnp.zeros(2), T, model.params))
    ratio = lambda T: np.divide(*np.linalg.eigvalsh(hessian(T)))
    assert history.phases[0].T_min == pytest.approx(brentq(ratio, 120, 130), rel=1e-7)
    assert round(brentq(lambda T: ratio(T) - 0.01 * ratio(1000.0), 120, 130), 1) == 127.6


@pytest.mark.parametrize("n", slow_where(lambda n: n == 4, [3, 4]))
def test_spectators_and_a_rotation_change_nothing(n):
    base, rotation = ctjax.models.two_scalar, np.eye(n)
    for i in range(1, n - 1):
        turn = np.eye(n)
        turn[i : i + 2, i : i + 2] = np.array([[1, -1], [1, 1]]) / np.sqrt(2)
        rotation = turn @ rotation

    def V(phi, T, p):
        s = rotation.T @ phi
        return base.potential(s[:2], T, p) + 246.0**2 * s[2:] @ s[2:]

    vacua = np.array(base.vacua) @ rotation[:, :2].T
    history = ctjax.find_transitions(ctjax.Model(V, params=base.params, vacua=vacua))
    assert len(history.transitions) == 2 and len(history.phases) == 3
    for found, row in zip(history.transitions, TRANSITIONS[1::-1]):
        assert (found.T_crit, found.T_nuc) == pytest.approx((row["T_crit"], row["T_nuc"]), rel=1e-6)
        np.testing.assert_allclose(
            found.true_vacuum, rotation[:, :2] @ row["true_at_nuc"], rtol=2e-5
        )


@pytest.mark.parametrize(
    "row", [row for row in TRANSITIONS if "percolation" in row], ids=lambda row: row["name"]
)
def test_percolation(row):
    model, expected = MODELS[row["family"]], dict(row["percolation"])
    assert model.light_dof == expected.pop("light_dof")
    transition = matching(ctjax.find_transitions(model, row["params"]), row)
    event = ctjax.find_percolation(model, row["params"], transition, v_wall=1.0)
    assert event.ok and event.shrinking
    assert {name: getattr(event, name) for name in expected} == pytest.approx(expected, rel=1e-4)


@pytest.mark.slow
def test_a_least_action_on_a_jump_of_the_phase():
    # S₃/T falls to 341.730 as T drops to 98.004, and rises from 341.727 below 98.000.
    point = {"m1": 106.452417, "m2": 61.457852, "mu": 20.886004, "yA2": 0.13896584}
    for nudge in 1e-8 * np.arange(12):
        history = ctjax.find_transitions(MODELS["two_scalar"], point | {"yB2": 0.09501635 + nudge})
        assert history.stalled[0].least_action_over_T == pytest.approx(341.73, rel=1e-4)
