"""Spectra from solved flows, the named detectors, and pulsar timing."""

import pickle

import jax
import numpy as np
import pytest

from ctjax import CtjaxError, gw, template_wall

POINT = {"alpha": 0.1, "R_star_H": 0.03, "T": 100.0}
F, GRID = np.arange(1, 6) * 2e-9, np.linspace(-10, -4, 3001)


def test_the_shell_is_that_of_the_flow():
    assert gw.snr(gw.spectrum(**POINT, v_wall=0.577, hydrodynamics="fit")) < 3
    near = gw.snr(gw.spectrum(**POINT, v_wall=np.array([0.577, 3**-0.5, 0.578])))
    assert np.all(near > 100) and np.ptp(near) < 2
    signal, wall = gw.spectrum(**POINT, v_wall=0.5, turbulence=0), template_wall(0.1, 0.5)
    K, log_f = 0.6 * wall.K, np.linspace(-25, 10, 2000)
    right = 0.11 * 1.64e-5 * (100 / 106.75) ** (1 / 3) * K**2 * 0.03**2 / np.sqrt(0.75 * K)
    assert np.trapezoid(signal(np.exp(log_f)), log_f) == pytest.approx(right, rel=1e-8)
    assert signal.delta_N_eff == pytest.approx(right / 5.6e-6, rel=1e-6)


def test_a_wall_that_cannot_exist_gives_no_spectrum():
    strong = POINT | {"alpha": 10.0}
    with pytest.raises(CtjaxError, match="v_min = 0.93"):
        gw.spectrum(**strong, v_wall=0.4)
    assert gw.spectrum(**strong, v_wall=0.4, throw=False).status == "too_slow"
    batch = gw.spectrum(**strong, v_wall=np.array([0.4, 0.99]))
    assert list(batch.status.name) == ["too_slow", "ok"] and np.isnan(batch.peak[0])


@pytest.mark.parametrize(
    ("name", "f", "noise"),
    [
        ("Taiji", 3e-3, 4.70e-12),
        ("TianQin", 0.01, 1.75e-10),
        ("DECIGO", 0.1, 1.34e-13),
        ("BBO", 0.1, 2.89e-14),
        ("ET-B", 10, 8.90e-8),
        ("ligo", 25, 8.28e-6),
    ],
)
def test_detectors(name, f, noise):
    assert gw.noise(name, f) == pytest.approx(noise, rel=4e-3, abs=0)
    signal = gw.spectrum(**POINT | {"T": 2e5 * f}, v_wall=1.0)
    band = {"f_range": (f / 2, 2 * f)}
    by_function = gw.snr(signal, lambda x: gw.noise(name, x), **band)
    assert gw.snr(signal, name) > gw.snr(signal, name, **band) == pytest.approx(by_function)


def test_a_power_law_that_touches_the_curve_has_its_ratio():
    f = np.geomspace(1e-5, 1, 4001)
    for slope in (-2, 0, 3):
        law = np.min(gw.sensitivity("LISA", f, years=3, snr=7) / f**slope) * f**slope
        squared = 3 * 365.25 * 86400 * np.trapezoid((law / gw.noise("LISA", f)) ** 2, f)
        assert np.sqrt(squared) == pytest.approx(7, rel=1e-3)


@pytest.fixture
def folder(tmp_path):
    """Each frequency's log₁₀ ρ is normal about −7, with unit width."""
    np.save(tmp_path / "freqs.npy", F)
    np.save(tmp_path / "log10rhogrid.npy", GRID)
    np.save(tmp_path / "density.npy", np.tile(-((GRID + 7) ** 2) / 2, (1, len(F), 1)))
    return tmp_path


def test_the_likelihood_and_its_gradient(folder):
    first = gw.pulsar_timing(folder, frequencies=1)
    assert first(lambda f: 1e-9 + 0 * f) == pytest.approx(-((7 - 6.037) ** 2) / 2, abs=1e-3)
    year = 365.25 * 86400
    rho_sq = 1e-29 * year**3 * (F * year) ** (-13 / 3) * F[0] / (12 * np.pi**2)
    right = -np.sum((np.log10(rho_sq) / 2 + 7) ** 2) / 2
    assert gw.pulsar_timing(folder)(None, log10_A=-14.5) == pytest.approx(right, abs=1e-5)
    log_L = gw.pulsar_timing(str(folder))
    of_alpha = lambda alpha: log_L(gw.spectrum(alpha=alpha, R_star_H=0.3, T=0.01, v_wall=0.8), -15)
    difference = (of_alpha(0.505) - of_alpha(0.495)) / 0.01
    assert jax.grad(of_alpha)(0.5) == pytest.approx(difference, rel=0.02)
    assert jax.value_and_grad(lambda A: log_L(None, A))(-9.0) == (-np.inf, 0)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda path: path.unlink(), "density.npy does not exist"),
        (lambda path: np.save(path, np.zeros((1, 4, 3001))), r"must have \(1, 5, 3001\)"),
        (lambda path: np.save(path, np.zeros((3, 5, 3001))), "single pulsars"),
        (lambda path: path.write_bytes(pickle.dumps([1.0])), "pickle"),
        (lambda path: np.save(path, np.array([{}]), allow_pickle=True), "pickle"),
        (lambda path: path.write_bytes(path.read_bytes()[:500]), "cannot be read"),
    ],
)
def test_bad_folders(folder, spoil, message):
    spoil(folder / "density.npy")
    with pytest.raises(CtjaxError, match=message):
        gw.pulsar_timing(folder)
