"""Percolation with walls in local equilibrium, and beside a second plasma."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ctjax

MODEL = ctjax.models.high_t
GUESS = {"false_vacuum": [0], "true_vacuum": [160], "T_guess": 85.0}


def event_of(model, params=None, v_wall=1.0, **options):
    transition = ctjax.find_nucleation(model, params, **GUESS, **options)
    return ctjax.find_percolation(model, params, transition, v_wall)


def log_snr(E):
    return jnp.log(ctjax.gw.snr(ctjax.gw.spectrum(event_of(MODEL, {"E": E}, "lte"))))


def test_the_speed_is_that_of_equilibrium_at_percolation():
    event = event_of(MODEL, v_wall="lte")
    assert event.v_wall == pytest.approx(ctjax.find_wall(MODEL, None, event).v_wall, rel=1e-6)
    assert event.T_perc == pytest.approx(event_of(MODEL, v_wall=event.v_wall).T_perc, rel=1e-8)


@pytest.mark.slow
def test_the_gradient_of_the_signal_follows_the_speed():
    difference = (log_snr(0.04001) - log_snr(0.03999)) / 2e-5
    assert jax.grad(log_snr)(0.04) == pytest.approx(difference, rel=1e-3)


@pytest.mark.slow
def test_couplings_to_signal_under_jit_vmap_and_grad():
    E = np.array([0.035, 0.04])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(log_snr)))(E)
    np.testing.assert_allclose(values, list(map(log_snr, E)), atol=1e-4)
    differences = [(log_snr(x + 1e-5) - log_snr(x - 1e-5)) / 2e-5 for x in E]
    np.testing.assert_allclose(slopes, differences, rtol=1e-3)


def test_a_wall_that_equilibrium_does_not_stop_is_an_answer():
    model = ctjax.models.singlet_high_t
    transition = ctjax.find_transitions(model).transitions[-1]
    event = ctjax.find_percolation(model, None, transition, "lte")
    assert event.status == "passes_jouguet" and event.status.is_physics and np.isnan(event.v_wall)


def test_the_full_equation_of_state_is_near_the_template():
    event = event_of(MODEL, v_wall=0.9)
    full, template = (ctjax.gw.spectrum(event, hydrodynamics=h) for h in ("full", "template"))
    assert full.wall.kappa == pytest.approx(ctjax.find_wall(MODEL, None, event, 0.9).kappa)
    assert full.wall.kappa == pytest.approx(template.wall.kappa, rel=0.02)


def with_bath(light_dof, **bath):
    options = {"params": MODEL.params, "vacua": MODEL.vacua, "light_dof": light_dof}
    return ctjax.Model(MODEL.potential, **options, bath=ctjax.Bath(**bath))


def test_a_bath_at_the_same_temperature_expands_as_one_plasma_does():
    one, two = event_of(MODEL), event_of(with_bath(50.0, dof=56.75, ratio=1.0, dilution=1.0))
    for name in ("T_perc", "R_star_H", "beta_over_H"):
        assert getattr(two, name) == pytest.approx(getattr(one, name), rel=1e-6)
    assert two.alpha_trace == pytest.approx(one.alpha_trace * 106.75 / 50, rel=1e-6)
    assert two.alpha_total == pytest.approx(two.alpha * 50 / 106.75, rel=1e-6)
    f_peaks = [ctjax.gw.spectrum(e, hydrodynamics="fit").f_peak for e in (one, two)]
    assert f_peaks[0] == pytest.approx(f_peaks[1], rel=0.01) and two.delta_N_eff == 0


def test_a_cold_dark_sector():
    model = lambda ratio, **bath: with_bath(50.0, dof=100.0, ratio=ratio, **bath)
    event, share = event_of(model(0.5)), 50 / (50 + 100 * 2**4)
    assert event.alpha_total == pytest.approx(event.alpha * share, rel=1e-6)
    today = 0.5 * (3.93 / 100) ** (1 / 3)  # ξ once the visible sector has shed its states
    assert event.delta_N_eff == pytest.approx(2.2018 * 50 * today**4, rel=0.01)
    quick, slow = (ctjax.gw.spectrum(event_of(model(0.5, dilution=D))) for D in (1.0, 8.0))
    assert [slow.f_peak / quick.f_peak, slow.peak / quick.peak] == pytest.approx([1 / 2, 1 / 16])
    with pytest.raises(ctjax.CtjaxError, match="`ratio` of a `Bath` must be positive"):
        model(-1.0)
