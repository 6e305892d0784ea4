"""The band of a one-loop model, whose scale Q moves while its couplings run."""

import numpy as np
import pytest
from reduced_models import background_of, params_of, theory_of

import ctjax
from ctjax._history.uncertainty import variations_of


def one_loop(name, Q, **options):
    V = ctjax.one_loop_potential(*background_of(name), renorm_scale=Q, daisy="parwani", **options)
    return ctjax.Model(V, params=params_of(name), vacua=[[200] * background_of(name).reader.n])


def test_the_band_is_that_of_running_by_hand():
    T_crit = lambda history: history.transitions[0].T_crit
    band = ctjax.uncertainty(one_loop("abelian_higgs", 250.0), None, T_crit)
    for name, Q in (("Q x 0.5", 125.0), ("Q x 2", 500.0)):
        params = theory_of("abelian_higgs").run(params_of("abelian_higgs"), 250.0, Q)
        by_hand = T_crit(ctjax.find_transitions(one_loop("abelian_higgs", Q), params))
        assert band.variations[name] == pytest.approx(by_hand, rel=1e-9)
    assert band.ok and band.low < band.value < band.high and band.truncation is None


def test_a_change_of_pattern_is_a_status():
    """With `T_min` inside the band of T_nuc, the transition happens in some variations only."""
    T_nuc, model = lambda history: history.transitions[0].T_nuc, one_loop("abelian_higgs", 250.0)
    band = ctjax.uncertainty(model, None, T_nuc)
    T_min = float(band.low + band.value) / 2
    cut_off = ctjax.Model(model.potential, params=model.params, vacua=model.vacua, T_min=T_min)
    found = ctjax.uncertainty(cut_off, None, T_nuc)
    assert found.status == "pattern_changes" and np.isnan(found.low) and np.isnan(found.high)
    assert found.value == pytest.approx(band.value) and "is (0), not (0) => (v)" in found.notes[0]
    assert len(ctjax.plot.band([1, 2], [band, found]).lines) == 2  # the curve, and a cross


@pytest.mark.slow
def test_counterterms_keep_their_values_and_mixing_runs():
    """At T = 0, Q moves V only by the fields' rescaling and by two-loop terms."""
    name, size = "two_photons", 0.1
    params = {
        k: x * size ** (1 + (k[0] in "lb" or k in ("m2", "a1", "a2")))
        for k, x in params_of(name).items()
    }
    params |= {"b1": 0.0, "a1": 0.0, "b3": 0.0}
    model = one_loop(name, 100.0, counterterms=background_of(name).counterterms([95.0, 0.0]))
    moved = variations_of(model, params)["Q x 2"]
    gamma = np.array(list(theory_of(name).beta_functions(params).anomalous_dimensions.values()))
    phi = np.array([130.0, 40.0])
    depth = lambda V, phi: V(phi, 0.0, params) - V(0 * phi, 0.0, params)
    change = depth(moved, phi * 2.0**-gamma) - depth(model.potential, phi)
    frozen = ctjax.one_loop_potential(*background_of(name), renorm_scale=200.0, daisy="parwani")
    without_running = depth(frozen, phi) - depth(one_loop(name, 100.0).potential, phi)
    assert abs(change) < 1e-2 * abs(without_running)
