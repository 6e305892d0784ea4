"""The Standard Model's pressure, and what follows from it by differentiation."""

import jax
import numpy as np
import pytest
from numpy.polynomial.polynomial import polyval
from scipy.integrate import cumulative_trapezoid

from ctjax._plasma import dof
from ctjax._plasma.dof import published_entropy_dof, standard_model_dof


def pressure(T):
    return standard_model_dof(T) * T**4


entropy = jax.jit(jax.vmap(jax.grad(pressure)))


def energy_dof(T):
    return (T * entropy(T) - pressure(T)) / (3 * T**4)


def test_entropy_follows_the_published_fit():
    T = np.geomspace(1e-8, 1e16, 3000)
    np.testing.assert_allclose(entropy(T) / (4 * T**3), published_entropy_dof(T), rtol=1e-3)


def test_energy_follows_the_published_fits():
    T = np.geomspace(1e-8, 1e16, 30000)
    g_s = published_entropy_dof(T)
    g_p = (g_s[0] * T[0] ** 4 + 4 * cumulative_trapezoid(g_s * T**4, np.log(T), initial=0)) / T**4
    g_rho, implied = np.asarray(energy_dof(T)), (4 * g_s - g_p) / 3
    np.testing.assert_allclose(g_rho, implied, rtol=1.5e-3)

    # The published g_rho is a separate fit. In the QCD crossover it misses the e = Ts - p of the
    # published g_s by over 1.5%, so no single pressure can match both there.
    hot = T > 0.12
    published = polyval(np.log(T[hot]), dof._A) / polyval(np.log(T[hot]), dof._B)
    crossover = T[hot] < 0.3
    assert 0.015 < np.abs(implied[hot] / published - 1)[crossover].max() < 0.02
    np.testing.assert_allclose(g_rho[hot][~crossover], published[~crossover], rtol=5e-3)


def test_plateaus_count_the_particles():
    photons_electrons_neutrinos = 2 + 7 / 8 * (4 + 6)
    assert energy_dof(np.array([6e-3]))[0] == pytest.approx(photons_electrons_neutrinos, rel=3e-3)
    assert standard_model_dof(0) == pytest.approx(2 + 7 / 8 * 6 * 4 / 11, rel=1e-2)
    hot = standard_model_dof([1e4, 1e10, 1e19])
    assert np.all((hot > 104) & (hot < 106.75))


def test_sound_speed_is_sane_and_softest_at_the_qcd_crossover():
    T = np.geomspace(1e-10, 1e19, 20000)
    speed_sq = entropy(T) / (T * jax.vmap(jax.grad(jax.grad(pressure)))(T))
    assert 0.1 < speed_sq.min() and speed_sq.max() < 0.335
    assert 0.13 < T[np.argmin(speed_sq)] < 0.18


def test_four_derivatives_are_finite_and_match_differences():
    T, function = np.array([0, 1e-30, 1e-8, 2e-4, 0.12, 0.15, 100, 1e19]), standard_model_dof
    for _ in range(4):
        difference = (function(0.12 + 1e-7) - function(0.12 - 1e-7)) / 2e-7
        function = jax.grad(function)
        values = jax.jit(jax.vmap(function))(T)
        assert np.all(np.isfinite(values))
        assert values[4] == pytest.approx(float(difference), rel=1e-5)
