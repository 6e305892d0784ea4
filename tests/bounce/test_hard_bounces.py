"""Several bounces, winding valleys and singular vacua, against independent values."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import erf
from potentials import q, valley
from scipy.special import spence

import ctjax


def test_the_least_of_three_bounces():
    # Scanning the release point with SciPy finds the actions 122.41380, 122.99457 and 52.675767.
    def V(phi):
        (x,) = phi
        return x**2 * (0.5 - x * 0.83 / 3 + x**2 / 50) - 283 * erf((x - 7.1) / 0.46)

    found = ctjax.find_bounce(V, false_vacuum=[0], true_vacuum=[9], dim=3)
    assert found.action == pytest.approx(52.675767, rel=1e-6)


@pytest.mark.parametrize("side", [1, -1])
def test_the_better_side_of_a_hill(side):
    def V(phi, side):
        x, y = phi[0], side * phi[1]
        # The straight path slides off towards y > 0, where the ground is stiffer.
        hill = 9 * (x * (1 - x)) ** 2 * jnp.exp(-((y + 0.02) ** 2) / 0.02)
        return q(x, 0.58) + hill + y**2 * (1.3 + jnp.tanh(12 * y))

    solve = lambda **path: (
        ctjax.find_bounce(
            V, false_vacuum=[0, 0], true_vacuum=[1, 0], dim=3, args=(side,), **path
        ).action
    )
    better, worse = (solve(path=[[0.5, y * side]]) for y in (-0.35, 0.35))
    assert better < 0.9 * worse and solve() == pytest.approx(float(better), rel=1e-6)


@pytest.mark.parametrize(
    ("shape", "dim", "action"),
    [
        ((0.58, 250, 0.5, 2), 3, 135.777186),
        pytest.param((0.57, 80, 0.4, 3), 4, 15519.317, marks=pytest.mark.slow),
    ],
)
def test_a_winding_valley_needs_no_path(shape, dim, action):
    ends, params = {"false_vacuum": [0, 0], "true_vacuum": [1, 0]}, dict(zip("akhn", shape))
    found = ctjax.find_bounce(valley, **ends, dim=dim, args=(params,))
    assert found.action == pytest.approx(action, rel=1e-6)


@pytest.mark.parametrize("centre", [0.5, 0.8])
def test_a_curvature_that_diverges_at_the_false_vacuum(centre):
    def V(phi, c):  # arXiv:2312.12360
        (x,) = phi
        ratio = (1 - x) * c / ((1 - c) * x)
        return 2 * x**3 - 3 * x**2 + (x * (1 - x)) ** 2 * jnp.log(ratio**2)

    exact = -(np.pi**2) / 3 * (centre + spence(1 - centre / (centre - 1)))
    found = ctjax.find_bounce(V, false_vacuum=[0], true_vacuum=[0.9], dim=4, args=(centre,))
    assert found.action == pytest.approx(exact, rel=1e-6)


def test_a_gaussian_bubble():
    V = lambda phi: phi[0] ** 2 * (1 - jnp.log(phi[0] ** 2)) / 2
    found = ctjax.find_bounce(V, false_vacuum=[0], true_vacuum=[8], dim=3)
    assert found.action == pytest.approx(np.pi**1.5 * np.e**3 / 2, rel=1e-6)
