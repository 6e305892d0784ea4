"""What ctjax cannot honour is refused by name, and where it knowingly differs it warns."""

import warnings

import numpy as np
import pytest
from scripts import (
    crossed,
    cubic,
    full,
    higgs,
    history,
    level,
    model,
    quartic,
    quartic_slope,
    traced,
    tunnel,
    two_sided,
    valley,
    wells,
)

import ctjax
from ctjax import cosmotransitions as ct
from ctjax.cosmotransitions import helper_functions, pathDeformation, transitionFinder, tunneling1D

Bubble = tunneling1D.SingleFieldInstanton


def with_method(instance, **methods):
    return type("Own", (type(instance),), methods)()


def two_barriers(x):
    return np.sin(2 * np.pi * x) ** 2 - x


class Damped(Bubble):
    def equationOfMotion(self, y, r):
        return np.array([y[1], self.dV(y[0]) - (self.alpha / r + 0.1) * y[1]])


REFUSED = {
    "equationOfMotion": lambda: Damped(1.0, 0.0, quartic).findProfile(),
    "dV": lambda: Bubble(1.0, 0.0, quartic, lambda x: 1.1 * quartic_slope(x)).findProfile(),
    "d2V": lambda: Bubble(1.0, 0.0, quartic, None, lambda x: 0.2).findProfile(),
    "alpha": lambda: Bubble(1.0, 0.0, quartic, alpha=2.5).findProfile(),
    "xguess": lambda: Bubble(1.0, 0.0, two_barriers).findProfile(xguess=3.0),
    "tunneling_class": lambda: full(ct, tunneling_class=Damped),
    "deformation_class": lambda: full(ct, deformation_class=object),
    "callback": lambda: full(ct, deformation_deform_params={"callback": print}),
    "maxiter": lambda: full(ct, maxiter=1),
    "fix_start": lambda: full(ct, deformation_init_params={"fix_start": True}),
    "`dV` is not": lambda: pathDeformation.fullTunneling([[1, 0], [0, 0]], valley, lambda X: X),
    "Deformation_Spline": lambda: pathDeformation.Deformation_Spline(None, None, None),
    "gradV": lambda: history(with_method(cubic(ct), gradV=lambda self, X, T: 0 * X)),
    "model's `d2V`": lambda: with_method(cubic(ct), d2V=lambda self, X, T: np.eye(1)).getPhases(),
    "negative": lambda: traced(ct, cubic(ct), [([226], 0.0)], -10.0, 50.0),
    "complex": lambda: ct.finiteT.Jb_spline(np.array([1 + 1j])),
}


@pytest.mark.parametrize("name", REFUSED)
def test_refusals_name_their_cause(name):
    with pytest.raises(NotImplementedError, match=name) as caught:
        REFUSED[name]()
    assert isinstance(caught.value, ctjax.CtjaxError)


def test_patched_functions_are_called_or_refused(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(transitionFinder, "tunnelFromPhase", lambda *_, **__: None)
        assert history(cubic(ct)) == []
    for module, name in ((pathDeformation, "fullTunneling"), (transitionFinder, "traceMinimum")):
        with monkeypatch.context() as patch, pytest.raises(NotImplementedError, match=name):
            patch.setattr(module, name, lambda *_, **__: None)
            history(cubic(ct))


def test_new_defaults_reach_the_history(monkeypatch):
    deform, profile = pathDeformation.Deformation_Spline.deformPath, Bubble.findProfile
    for function in (transitionFinder.tunnelFromPhase, deform, profile):
        monkeypatch.setattr(function, "__defaults__", function.__defaults__)
    helper_functions.setDefaultArgs(transitionFinder.tunnelFromPhase, nuclCriterion=level(100))
    helper_functions.setDefaultArgs(deform, verbose=False)
    helper_functions.setDefaultArgs(profile, npoints=40)
    (step,) = cubic(ct).findAllTransitions()
    assert step["action"] == pytest.approx(100 * step["Tnuc"]) and len(step["instanton"].Phi) == 40
    with pytest.raises(ValueError, match="Did you mean 'npoints'"):
        helper_functions.setDefaultArgs(profile, points=40)


def test_a_plain_script_gets_no_warning_and_the_answer_of_find_transitions():
    exact_slope = lambda self, X, T: 0.4 * (T**2 - 80**2) * X - 0.12 * T * X**2 + 0.05 * X**3
    for m in (with_method(cubic(ct), gradV=exact_slope), crossed(ct)):
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            first = m.findAllTransitions({"overlapAngle": 0})[0]
        right = ctjax.find_transitions(ctjax.from_cosmotransitions(m)).transitions[0]
        assert first["Tnuc"] == pytest.approx(right.T_nuc, rel=1e-7)


def test_a_criterion_needs_only_its_sign():
    (step,) = history(cubic(ct), nuclCriterion=lambda S, T: 1 if S > 140 * T else -1)
    assert step["action"] == pytest.approx(140 * step["Tnuc"], rel=1e-5)


def test_a_far_minimum_is_added_with_advice_that_works():
    def V(h, T):
        return higgs(h, T) - 3e10 * np.exp(-(((h + 500) / 60) ** 2))

    m = model(ct, V, [[226]])
    with pytest.warns(UserWarning, match=r"forbidPhaseCrit.*del model.phases\[2\]") as caught:
        assert history(m) == []
    assert caught[0].filename.endswith("scripts.py")
    del m.phases[2]
    for near in (m, model(ct, V, [[226]], lambda X: X[0] < -300)):
        assert history(near)[0]["Tnuc"] == pytest.approx(85.4558, abs=1e-4)


def test_a_root_that_cosmotransitions_misses():
    m = model(ct, two_sided, [[260], [-260]], lambda X: X[0] > 5)
    with pytest.warns(UserWarning, match="judges by the phase's cold end"):
        (step,) = history(m)
    assert step["low_vev"][0] < 0 and step["action"] == pytest.approx(140 * step["Tnuc"], rel=1e-5)


def test_a_narrow_dip_of_the_criterion_is_found_between_the_samples():
    rule = lambda S, T: (T - 83.1) ** 2 - 0.05**2
    with pytest.warns(UserWarning, match="judges by"):
        assert tunnel(ct, cubic(ct), 200.0, nuclCriterion=rule)["Tnuc"] == pytest.approx(83.15)


def test_two_crossings_of_one_pair():
    m = model(ct, lambda h, T: wells(h, 100 + ((T - 100) ** 2 - 25) / 10), [[100]])
    phases = traced(ct, m, [([100], 100.0), ([200], 100.0)], 90.0, 110.0)
    with pytest.warns(UserWarning, match="again at"):
        points = transitionFinder.findCriticalTemperatures(phases, m.Vtot)
    found = [(point["Tcrit"], point["low_phase"]) for point in points]
    np.testing.assert_allclose(found, [(105, 0), (95, 1)], rtol=1e-7)


def test_a_continuous_step():
    m = model(ct, lambda h, T: 0.2 * (T**2 - 80**2) * h**2 + h**4, [[-25]])
    with pytest.warns(UserWarning, match="join at T = 80"):
        (step,) = history(m)
    assert (step["trantype"], step["Tnuc"]) == (2, pytest.approx(80, rel=1e-6))
    assert [np.sign(phase.X[0, 0]) for phase in m.phases.values()] == [-1, 0, 1]
    assert [point["trantype"] for point in m.TcTrans] == [2, 2]


def test_the_energy_density_follows_the_whole_potential_unless_told_otherwise():
    X, T, inherited = np.array([100.0]), 50.0, ct.generic_potential.generic_potential.V1T_from_X
    with pytest.warns(UserWarning, match="follow `Vtot`"):
        energy = with_method(cubic(ct), V1T_from_X=inherited).energyDensity(X, T)
    assert energy == pytest.approx(higgs(100, T) - T * (0.4 * T * 100**2 - 0.04 * 100**3))
    with pytest.warns(UserWarning, match="all the same"):
        energy = with_method(cubic(ct), V1T_from_X=lambda self, X, T: 0 * T).energyDensity(X, T)
    assert energy == higgs(100, T)


def test_the_table_of_a_phase():
    phase, T = cubic(ct).getPhases()[0], 50.0
    vev = lambda T: (0.12 * T + np.sqrt((0.12 * T) ** 2 - 0.08 * (T**2 - 80**2))) / 0.1
    assert phase.valAt(T) == pytest.approx([vev(T)], rel=1e-5)
    with pytest.warns(UserWarning, match="deriv"):
        assert phase.valAt(T, 1) == pytest.approx(
            [(vev(T + 0.01) - vev(T - 0.01)) / 0.02], rel=1e-3
        )
    with pytest.warns(UserWarning, match="extrapolates"):
        assert phase.valAt(150.0) == pytest.approx(phase.X[-1])


def test_a_model_names_the_steps_of_the_solution_that_it_does_not_call():
    with pytest.warns(UserWarning, match="`getPhases`"):
        ctjax.from_cosmotransitions(with_method(cubic(ct), getPhases=lambda self: {}))
