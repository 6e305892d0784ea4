"""Efficiencies, spectra and detectors against their formulas, written out directly."""

import functools
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad

from ctjax import CtjaxError, gw
from ctjax._reporting.status import Code, status_of

C = 3**-0.5
POINT = {"alpha": 0.5, "R_star_H": 0.03, "T": 100.0, "v_wall": 0.9, "dof": 100.0}
HUBBLE, DILUTION = 1.65e-5, 1.64e-5
fitted = functools.partial(gw.spectrum, hydrodynamics="fit")


def event(code=Code.ok, **changes):
    values = dict(alpha=0.5, R_star_H=0.03, T_reheat=100.0, v_wall=0.9, dof_reheat=100.0)
    return SimpleNamespace(**values | changes, beta_over_H=80.0, status=status_of(code))


def plain_efficiency(a, v):
    v_J = (C + np.sqrt(a**2 + 2 * a / 3)) / (1 + a)
    A = 6.9 * a * v**1.2 / (1.36 - 0.037 * a**0.5 + a)
    B = a**0.4 / (0.017 + (0.997 + a) ** 0.4)
    J = a**0.5 / (0.135 + (0.98 + a) ** 0.5)
    D = a / (0.73 + 0.083 * a**0.5 + a)
    slope = -0.9 * np.log(a**0.5 / (1 + a**0.5))
    if v <= C:
        return C**2.2 * A * B / ((C**2.2 - v**2.2) * B + v * C**1.2 * A)
    if v < v_J:
        return B + (v - C) * slope + ((v - C) / (v_J - C)) ** 3 * (J - B - (v_J - C) * slope)
    gap, rest = (v_J - 1) ** 3, (v - 1) ** 3
    return gap * (v_J / v) ** 2.5 * J * D / ((gap - rest) * v_J**2.5 * J + rest * D)


@pytest.mark.parametrize("alpha", [1e-4, 0.1, 3.0, 1e6])
def test_efficiency(alpha):
    v_J = float(gw.jouguet_speed(alpha))
    assert v_J == pytest.approx((C + np.sqrt(alpha**2 + 2 * alpha / 3)) / (1 + alpha), rel=1e-14)
    v = np.array([0.01, 0.3, C, (C + v_J) / 2, v_J, (1 + v_J) / 2, 1.0])
    expected = [plain_efficiency(alpha, one) for one in v]
    np.testing.assert_allclose(gw.efficiency(alpha, v), expected, rtol=1e-9)
    assert np.all(np.isfinite(jax.vmap(jax.grad(gw.efficiency, (0, 1)), (None, 0))(alpha, v)))


@pytest.mark.parametrize(("r", "v"), [(0.03, 0.9), (0.9, 0.9), (0.03, 0.3)])
def test_sound_integrates_to_its_amplitude(r, v):
    signal = fitted(**POINT | {"R_star_H": r, "v_wall": v})
    K = 0.6 * plain_efficiency(0.5, v) / 3
    log_f = np.linspace(-25, 10, 2000)
    expected = 0.11 * DILUTION * K**2 * r * min(1, r / np.sqrt(0.75 * K))
    assert np.trapezoid(signal.sound(np.exp(log_f)), log_f) / expected == pytest.approx(1, rel=1e-9)


def test_sources_follow_their_templates():
    signal, r = fitted(event(), turbulence=0.2, kappa_collision=0.25), 0.03
    f, K = np.geomspace(1e-6, 1, 30), 0.6 * 0.75 * plain_efficiency(0.5, 0.9) / 3

    def shape(f1, f2, n1, n2, n3, a1, a2):
        def S(f):
            low = (f / f1) ** n1 * (1 + (f / f1) ** a1) ** ((n2 - n1) / a1)
            return low * (1 + (f / f2) ** a2) ** ((n3 - n2) / a2)

        return S(f) / S(f2)

    f1, f2 = 0.2 * HUBBLE / r, 0.5 * HUBBLE / (r * (0.9 - C) / 0.9)
    sound = 0.11 * DILUTION * K**2 * r**2 / np.sqrt(0.75 * K) * shape(f1, f2, 3, 1, -3, 2, 4)
    sound *= (np.sqrt(2) + 2 * f1 * f2 / (f1**2 + f2**2)) / np.pi
    f1, f2 = np.sqrt(0.6 * K) / 4 * HUBBLE / r, 2.2 * HUBBLE / r
    eddies = 4.37e-3 * DILUTION * (0.2 * K * r) ** 2 * shape(f1, f2, 3, 1, -8 / 3, 4, 2.15)
    x = f / (0.11 * HUBBLE * 80)
    walls = 0.05 * DILUTION * (0.25 / 3 / 80) ** 2 * x**2.4 * ((1 + x**1.2) / 2) ** -4
    np.testing.assert_allclose(signal.sound(f), sound, rtol=1e-11)
    np.testing.assert_allclose(signal.turbulence(f), eddies, rtol=1e-11)
    np.testing.assert_allclose(signal.collisions(f), walls, rtol=1e-11)
    np.testing.assert_allclose(signal(f), sound + eddies + walls, rtol=1e-11)
    assert signal(0) == 0


def test_peak_of_a_batch():
    v, share = np.array([0.1, 0.578, 0.9, 1, 1]), np.array([0, 0, 0.5, 0.9, 1])
    signal = fitted(**POINT | {"v_wall": v}, kappa_collision=share)
    f = np.geomspace(1e-6, 10, 100_000)
    values = signal(f)
    np.testing.assert_allclose(signal.f_peak, f[np.argmax(values, axis=1)], rtol=2e-4)
    np.testing.assert_allclose(signal.peak, values.max(axis=1), rtol=1e-7)
    assert signal.f_peak[-1] == pytest.approx(0.11 * HUBBLE * (8 * np.pi) ** (1 / 3) / 0.03)


def test_lisa_and_other_detectors():
    noise = gw.lisa_noise([1e-3, 3e-3, 1e-2])
    assert [f"{x:.1e}" for x in noise] == ["1.8e-11", "9.4e-12", "1.8e-10"]
    signal = fitted(**POINT)
    integrand = lambda x: np.exp(x) * float(signal(np.exp(x)) / gw.lisa_noise(np.exp(x))) ** 2
    expected = np.sqrt(4 * 365.25 * 86400 * quad(integrand, np.log(1e-5), 0, epsabs=0)[0])
    assert gw.snr(signal) == pytest.approx(expected, rel=1e-8)
    f = np.geomspace(1e-5, 1, 2000)
    table = (f, gw.lisa_noise(f))
    assert gw.snr(signal, table, years=1) == pytest.approx(expected / 2, rel=1e-4)
    assert jax.jit(gw.snr)(signal, table) == pytest.approx(expected, rel=1e-4)
    assert np.isnan(jax.jit(gw.snr)(signal, (f[::-1], table[1])))
    band = (1e-3, 2e-3)
    assert gw.snr(signal, signal, f_range=band) == pytest.approx(np.sqrt(4 * 365.25 * 86.4))
    part = gw.snr(signal, table, f_range=band)
    assert part == pytest.approx(float(gw.snr(signal, f_range=band)), rel=1e-4)


@jax.jit
def outputs(x):
    names = [*POINT, "turbulence", "kappa_collision"]
    signal = fitted(**dict(zip(names, x)))
    return jnp.log(jnp.array([gw.snr(signal), signal.peak, signal.f_peak]))


jacobian = jax.jit(jax.jacrev(outputs))


@pytest.mark.parametrize("v_wall", [0.3, 0.7, 0.95])
def test_gradients_match_differences(v_wall):
    x = np.array([0.5, 0.03, 100, v_wall, 100, 0.1, 0.3])
    differences = [(outputs(x + h) - outputs(x - h)) / 2e-6 for h in np.diag(1e-6 * x)]
    np.testing.assert_allclose(jacobian(x) * x, np.transpose(differences), rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("alpha", [1e-6, 1e6])
@pytest.mark.parametrize("shares", [(0, 0), (1, 0), (0.1, 1)])
def test_gradients_are_finite_at_the_edges(alpha, shares):
    for v_wall in (1.0, gw.jouguet_speed(alpha)):
        assert np.all(np.isfinite(jacobian(np.array([alpha, 0.03, 100, v_wall, 100, *shares]))))


def test_failed_elements_spare_their_neighbours():
    def ratio(T, v_wall, code):
        alpha = jnp.where(code == Code.no_percolation, jnp.nan, 0.5)
        signal = fitted(event(code, T_reheat=T, v_wall=v_wall, alpha=alpha))
        return gw.snr(signal), signal

    v = jnp.array([0.9, 1.5, C, jnp.nan, 0.9, 0.9])
    codes = jnp.array([0, 0, 0, 0, Code.no_percolation, Code.no_completion])
    batch = lambda T: jax.vmap(ratio, (None, 0, 0))(T, v, codes)
    values, signal = batch(100.0)
    assert list(signal.status.name) == ["ok", *["bad_input"] * 3, "no_percolation", "no_completion"]
    assert signal.ok.tolist() == [True] + [False] * 5
    assert np.isnan(values).tolist() == [False, True, True, True, True, False]
    alone = jax.grad(lambda T: gw.snr(fitted(event(T_reheat=T))))(100.0)
    assert jax.grad(lambda T: jnp.nansum(batch(T)[0]))(100.0) == pytest.approx(2 * float(alone))


def test_new_numbers_do_not_recompile():
    ratio = lambda alpha: gw.snr(gw.spectrum(**POINT | {"alpha": alpha}), years=alpha)
    weak = ratio(0.2)
    with jax.no_tracing():
        assert float(ratio(3)) > float(weak)


def test_an_event_that_does_not_complete_keeps_its_values():
    signal = gw.spectrum(event(Code.no_completion))
    assert signal(1e-3) == gw.spectrum(event())(1e-3)
    assert not signal.ok and "no_completion" in repr(signal)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fitted(**POINT | {"v_wall": C}), "diverges"),
        (lambda: gw.spectrum(**POINT | {"v_wall": 1.1}), r"v_wall.*\(0, 1\]"),
        (lambda: gw.efficiency(0.1, 0), r"v_wall.*\(0, 1\]"),
        (lambda: gw.spectrum(**POINT | {"alpha": np.nan}), "alpha.*positive"),
        (lambda: gw.spectrum(alpha=0.1, T=100), "Missing: R_star_H, v_wall"),
        (lambda: gw.spectrum(event(), v_wall=0.5), "event sets v_wall"),
        (lambda: gw.spectrum(event(Code.no_percolation)), "no_percolation"),
        (lambda: gw.spectrum(SimpleNamespace(order=1)), "find_percolation"),
        (lambda: gw.snr(event()), "ctjax.gw.spectrum"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(CtjaxError, match=message):
        call()


@pytest.mark.parametrize(
    ("detector", "message"),
    [
        ("LIZA", "Did you mean 'LISA'"),
        (([1, 3, 2], [1, 1, 1]), "sorted"),
        (([1, 2], [1, 0]), "noise.*positive"),
        (([1, 2], [1, np.nan]), "noise.*nan"),
        (([0, 2], [1, 1]), "frequencies.*positive"),
        (([1, 2], [1, 1, 1]), "same length"),
        (np.ones((5, 2)), "Transpose"),
        (lambda f: -f, "positive"),
    ],
)
def test_bad_detectors(detector, message):
    with pytest.raises(CtjaxError, match=message):
        gw.snr(gw.spectrum(**POINT), detector)


def test_only_collisions_need_a_rising_rate():
    late = event()
    late.beta_over_H = -3.0
    assert gw.spectrum(late).peak == gw.spectrum(event()).peak
    with pytest.raises(CtjaxError, match="beta_over_H"):
        gw.spectrum(late, kappa_collision=0.1)


def test_a_plasma_without_a_speed_of_sound_is_refused():
    with pytest.raises(CtjaxError, match="soft_plasma"):
        gw.spectrum(event(cs2_true=1e-3))
