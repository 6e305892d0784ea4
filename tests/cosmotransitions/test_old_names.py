"""The old interface: its keys, its shapes, its exceptions and its physics."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from classes import Gauged, TwoScalars
from scipy.integrate import quad

import ctjax
from ctjax.cosmotransitions import finiteT, pathDeformation, transitionFinder, tunneling1D


def quartic(x):
    return 0.25 * x**4 - 0.4 * x**3 + 0.1 * x**2


def valley(X):
    return quartic(X[..., 0]) + (X[..., 1] - 0.3 * X[..., 0] * (1 - X[..., 0])) ** 2


def test_a_history_has_the_old_keys(capsys):
    m = TwoScalars()
    steps = m.findAllTransitions(tunnelFromPhase_args={"Ttol": 1e-3, "verbose": False})
    np.testing.assert_allclose([s["Tnuc"] for s in steps], [223.0643, 84.2428], rtol=1e-6)
    cold = steps[-1]
    assert cold["trantype"] == 1 and cold["action"] == pytest.approx(140 * cold["Tnuc"])
    assert cold["crit_trans"]["Tcrit"] == pytest.approx(109.408, rel=1e-5)
    assert cold["instanton"].Phi.shape == (500, 2) and cold["Delta_p"] > 0
    for side in ("low", "high"):
        vev = cold[f"{side}_vev"]
        np.testing.assert_allclose(m.findMinimum(vev + 1, cold["Tnuc"]), vev, atol=1e-3)
        there = m.phases[cold[f"{side}_phase"]].valAt(cold["Tnuc"])
        np.testing.assert_allclose(np.abs(there), np.abs(vev), rtol=1e-3)
    m.prettyPrintTnTrans()
    assert "Tnuc = 84.24" in capsys.readouterr().out
    m.plotPhasesPhi(), m.plotPhasesV(), m.plot1d([0, 0], [246, 246], 80.0)
    m.plot2d((-300, 300, -300, 300), 80.0)
    assert len(plt.gca().lines) == 2 * len(m.phases) + 1
    plt.close("all")


def test_derivatives_take_batches():
    m, twin = TwoScalars(), ctjax.models.two_scalar
    X, T = np.random.default_rng(0).uniform(150, 250, (3, 4, 2)), 90.0
    assert (m.Vtot(X, T).shape, m.gradV(X, T).shape) == ((3, 4), (3, 4, 2))
    assert m.d2V(X, T).shape == (3, 4, 2, 2) and m.energyDensity(X, T).shape == (3, 4)
    assert m.Vtot(X, T)[1, 2] == pytest.approx(twin.potential(X[1, 2], T, twin.params), rel=1e-9)


def test_the_functions_of_the_transition_finder():
    m = Gauged()
    (right,) = m.findAllTransitions()
    phases = transitionFinder.traceMultiMin(m.Vtot, None, None, [([100.0], 0.0)], 0.0, 150.0, 1.0)
    (critical,) = transitionFinder.findCriticalTemperatures(phases, m.Vtot)
    assert critical["Tcrit"] == pytest.approx(right["crit_trans"]["Tcrit"], rel=1e-6)
    hot = phases[transitionFinder.getStartPhase(phases, m.Vtot)]
    rule = {"nuclCriterion": lambda S, T: S / (T + 1e-100) - 140.0}
    alone = transitionFinder.tunnelFromPhase(phases, hot, m.Vtot, m.gradV, 150.0, **rule)
    (whole,) = transitionFinder.findAllTransitions(phases, m.Vtot, m.gradV)
    assert [alone["Tnuc"], whole["Tnuc"]] == pytest.approx([right["Tnuc"]] * 2, rel=1e-6)


@pytest.mark.parametrize("alpha", [2, 3])
def test_instantons(alpha):
    options = {"false_vacuum": [0.0], "true_vacuum": [1.0], "dim": alpha + 1}
    right = ctjax.find_bounce(lambda phi: quartic(phi[0]), **options).action
    instanton = tunneling1D.SingleFieldInstanton(1.0, 0.0, quartic, alpha=alpha)
    profile = instanton.findProfile(xtol=1e-4, phitol=1e-4)
    assert instanton.findAction(profile) == pytest.approx(right, rel=1e-6)
    coarse = profile._make([*(x[::2] for x in profile[:3]), None])
    assert instanton.findAction(coarse) == pytest.approx(right, rel=1e-4)


def test_full_tunneling():
    found = pathDeformation.fullTunneling([[1.0, 0.0], [0.0, 0.0]], valley, None, maxiter=20)
    right = ctjax.find_bounce(valley, false_vacuum=[0, 0], true_vacuum=[1, 0], dim=3)
    assert found.action == pytest.approx(right.action, rel=1e-6)
    assert found.Phi.shape == (len(found.profile1D.R), 2)


def test_the_exceptions_that_scripts_catch():
    with pytest.raises(tunneling1D.PotentialError) as caught:
        tunneling1D.SingleFieldInstanton(0.0, 1.0, quartic)
    assert caught.value.args[1] == "stable, not metastable"
    with pytest.raises(tunneling1D.PotentialError) as caught:
        pathDeformation.fullTunneling([[0.0, 0.0], [1.0, 0.0]], valley, None)
    assert caught.value.args[1] == "stable, not metastable"
    with pytest.raises(NotImplementedError, match="find_wall"):
        tunneling1D.WallWithConstFriction(1.0, 0.0, quartic)


@pytest.mark.parametrize(("J", "sign"), [(finiteT.Jb, 1), (finiteT.Jf, -1)])
def test_thermal_functions(J, sign):
    integrand = lambda y, x: sign * y * y * np.log(1 - sign * np.exp(-np.hypot(x, y)))
    for approx, x in (("exact", 1.3), ("low", 0.7), ("high", 4.0)):
        assert J(x, approx) == pytest.approx(quad(integrand, 0, 80, (x,))[0], rel=1e-7)
    assert J(1.3**2, "spline") == pytest.approx(J(1.3, "exact"))
    assert J(4.0, "high", deriv=1) == pytest.approx(J(4.0, "exact", deriv=1), rel=1e-6)
