"""`from_cosmotransitions`, against twins of the same models in JAX."""

import copy
import functools
import logging

import classes
import jax
import numpy as np
import pytest
from classes import GAUGED, Gauged, TwoScalars, untraceable
from scipy import optimize

import ctjax
from ctjax._cli.main import main
from ctjax.cosmotransitions import generic_potential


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


class Habits(generic_potential.generic_potential):
    """The habits of large classes: long expressions, `eigvalsh`, an `if` on each eigenvalue,
    counterterms that the first call stores, a long search for the vacua, and a `getPhases`."""

    searches = 0

    def init(self, g=0.9):
        self.Ndim, self.Tmax, self.g, self.cut, self.renormScaleSq = 1, 150.0, g, 50.0, 1e4

    def V0(self, X):
        h = np.asanyarray(X)[..., 0]
        return sum((0.02 * h**4 / 4 - 0.02 * 1e4 * h**2 / 2) * k / 20100 for k in range(201))

    def boson_massSq(self, X, T):
        h = np.asanyarray(X)[..., 0]
        masses = []
        for k in (1.0, 1.1, 1.2, 1.3):
            light, heavy = (self.g * h) ** 2 + 0.02 * k * T**2, k * 4e4 + h**2 / 10 + 0 * T
            matrix = np.array([[light, 20 * h + 0 * T], [20 * h + 0 * T, heavy]])
            values = np.linalg.eigvalsh(np.moveaxis(matrix, (0, 1), (-2, -1)))
            for index, value in np.ndenumerate(values):
                if value < self.cut:
                    values[index] += (self.cut - value) ** 4 / self.cut**3
            masses.append(values)
        return np.concatenate(masses, axis=-1), np.ones(8), 1.5

    def loop(self, X):
        return self.V1(self.boson_massSq(X, 0.0), self.fermion_massSq(X))

    def Vtot(self, X, T, include_radiation=True):
        try:
            counterterm = self.counterterm
        except AttributeError:
            counterterm = self.counterterm = -(self.loop([101.0]) - self.loop([99.0])) / 400
        return super().Vtot(X, T, include_radiation) + counterterm * np.asanyarray(X)[..., 0] ** 2

    def approxZeroTMin(self):
        Habits.searches += 1
        return [min(np.linspace(50, 150, 41)[:, None], key=lambda X: self.Vtot(X, 0.0))]

    def getPhases(self, tracingArgs=None):
        return super().getPhases(tracingArgs)


def test_a_large_class_is_traced_and_searches_once(monkeypatch, caplog):
    monkeypatch.setattr("ctjax._foreign.potential_class._LONG_SEARCH", 40)
    monkeypatch.setattr(Habits, "searches", 0)
    with pytest.warns(UserWarning, match="overrides `getPhases`"):
        model = ctjax.from_cosmotransitions(Habits)
    critical = ctjax.find_phases(model).critical_points[0]
    assert "differences" not in caplog.text and Habits.searches == 1

    V, T = Habits().Vtot, np.float64(critical.T_crit)
    broken = optimize.minimize_scalar(lambda h: V([h], T), bounds=(30, 100), method="bounded")
    assert abs(critical.true_vacuum[0]) == pytest.approx(broken.x, rel=1e-4)
    assert broken.fun == pytest.approx(V([0.0], T), abs=1.0)

    monkeypatch.setattr(Habits, "V0", lambda self, X, V0=Habits.V0: 1.1 * V0(self, X))
    model.potential.refresh()
    model.vacua({})
    assert Habits.searches == 2


@pytest.mark.parametrize("height", [1e-3, -1e-4])
def test_a_phase_goes_on_across_a_small_step_in_the_potential(height):
    class Stepped(Gauged):
        def Vtot(self, X, T, include_radiation=True):
            inside = 99.99**2 - np.asanyarray(X)[..., 0] ** 2
            return Gauged.Vtot(self, X, T) + np.where(inside > 0, height + 1e-3 * inside, 0.0)

    found, right = map(ctjax.find_phases, (ctjax.from_cosmotransitions(Stepped), GAUGED))
    assert len(found.phases) == 2 and "could not be followed" not in str(found)
    T_crit = [diagram.critical_points[0].T_crit for diagram in (found, right)]
    assert T_crit[0] == pytest.approx(T_crit[1], rel=1e-4)


def test_the_gradient_at_a_coupling_that_is_zero_but_for_rounding():
    class Shifted(Gauged):
        def init(self, k=0.0):
            Gauged.init(self, lam=0.02 + k)

    V = ctjax.from_cosmotransitions(Shifted).potential
    slope = jax.grad(lambda k: V(np.array([50.0]), 60.0, {"k": k}))
    found = [slope(k) for k in (0.0, -8.7e-18, 1e-14)]
    np.testing.assert_allclose(found, (50.0**2 - 100.0**2) ** 2 / 4, rtol=1e-7)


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
