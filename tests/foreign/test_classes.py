"""`from_cosmotransitions`, against twins of the same models in JAX."""

import copy
import functools
import logging

import classes
import jax
import numpy as np
import pytest
from classes import GAUGED, Gauged, TwoScalars, untraceable

import ctjax
from ctjax._cli.main import main


def last(model, params=None):
    return ctjax.find_transitions(model, params).transitions[-1]


def summary(t):
    return [t.T_crit, t.T_nuc, t.alpha, t.beta_over_H, t.dof]


@pytest.mark.parametrize("is_traced", [True, False], ids=["traced", "by differences"])
def test_both_routes_give_the_twins_numbers_and_gradient(is_traced, caplog):
    model = ctjax.from_cosmotransitions(Gauged if is_traced else untraceable(Gauged))
    assert model.params == GAUGED.params
    with caplog.at_level(logging.WARNING, "ctjax"):
        np.testing.assert_allclose(summary(last(model)), summary(last(GAUGED)), rtol=2e-5)
    assert caplog.text.count("classes.py, line") == (not is_traced)
    slopes = [jax.grad(lambda g, m=m: last(m, {"g": g}).T_nuc)(0.9) for m in (model, GAUGED)]
    assert slopes[0] == pytest.approx(slopes[1], rel=1e-4)


def test_eigenvalues_by_hand_and_a_forbidden_half():
    history = ctjax.find_transitions(ctjax.from_cosmotransitions(TwoScalars))
    T_nuc = [t.T_nuc for t in history.transitions]
    np.testing.assert_allclose(T_nuc, [223.0643, 84.2428], rtol=1e-6)
    assert all(phase(phase.T_min * 1.001)[0] > -5 for phase in history.phases)


def test_the_other_image_is_reported_if_the_class_asks():
    class Negative(Gauged):
        def forbidPhaseCrit(self, X):
            return X[0] > 1

    assert last(ctjax.from_cosmotransitions(Negative)).true_vacuum[0] < 0


def test_an_instance_a_function_and_the_users_objects_stay_as_they_were():
    instance, names, array = Gauged(g=0.95), dict(vars(classes)), np.array
    before = copy.deepcopy(vars(instance))
    right = last(GAUGED, {"g": 0.95}).T_nuc
    for source in (instance, lambda g=0.95: Gauged(g), functools.partial(Gauged, g=0.95)):
        assert last(ctjax.from_cosmotransitions(source)).T_nuc == pytest.approx(right, rel=1e-6)
    assert vars(instance) == before and vars(classes) == names and np.array is array


def test_a_trace_that_differs_is_never_used(caplog):
    class Deceiving(Gauged):
        def Vtot(self, X, T, include_radiation=True):
            is_real = X.__class__.__module__ == "numpy"
            return Gauged.Vtot(self, X, T) + (0.0 if is_real else 1e-3) * X[..., 0] ** 4

    found = last(ctjax.from_cosmotransitions(Deceiving))
    assert found.T_nuc == pytest.approx(last(GAUGED).T_nuc, rel=1e-5)
    assert "differences" in caplog.text


def test_an_edited_class_is_not_stale(monkeypatch):
    model = ctjax.from_cosmotransitions(TwoScalars)
    before = last(model).T_crit
    monkeypatch.setattr(classes, "V_EW", 2 * 246.0)
    doubled = {"m1": 240.0, "m2": 100.0, "mu": 50.0}
    assert last(model, doubled).T_crit == pytest.approx(2 * before, rel=1e-7)


@pytest.mark.slow
def test_scans_with_workers_signals_and_fits(tmp_path):
    model, points = ctjax.from_cosmotransitions(Gauged), {"g": [0.85, 0.9]}
    table = ctjax.scan(model, points, signal=True, gradients=True, workers=2, out=tmp_path)
    twin, names = ctjax.scan(GAUGED, points, signal=True, gradients=True), ["snr", "dT_nuc/dg"]
    np.testing.assert_allclose(table[names], twin[names], rtol=1e-3)
    miss = lambda p: last(model, p).T_nuc / table.T_nuc[0] - 1
    assert ctjax.fit(lambda p: miss(p)[None], {"g": 0.9}).params["g"] == pytest.approx(0.85, 1e-4)


@pytest.mark.parametrize(
    ("source", "params", "message"),
    [
        (dict, None, "takes a subclass"),
        (Gauged, {"gg": 1.0}, "Did you mean 'g'"),
        (Gauged, {"g": "one"}, "must be a number"),
        (Gauged(), {"g": 1.0}, "built in"),
        (lambda g=1.0: 1 / 0, None, "raised ZeroDivisionError"),
    ],
)
def test_bad_input(source, params, message):
    with pytest.raises(ctjax.CtjaxError, match=message):
        ctjax.from_cosmotransitions(source, params)


def test_the_command_line_takes_a_file_of_classes(tmp_path, capsys):
    assert main(["run", classes.__file__]) != 0
    assert "Choose one with --class" in capsys.readouterr().err
    assert main(["run", classes.__file__, "--class", "Gauged", "--set", "g=0.95"]) == 0
    assert f"{last(GAUGED, {'g': 0.95}).T_nuc:.6g}"[:-1] in capsys.readouterr().out
    scan = ["scan", classes.__file__, "--class", "Gauged", "--range", "g=0.9:0.95:2"]
    assert main([*scan, "--out", str(tmp_path)]) == 0
    assert ctjax.load_scan(tmp_path).T_nuc[0] == pytest.approx(last(GAUGED).T_nuc, rel=1e-6)
