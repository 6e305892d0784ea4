"""`from_numpy`: the idioms of NumPy, SciPy and compiled libraries."""

import ctypes
import ctypes.util
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import interpolate, optimize, special

import ctjax

ENDS = {"false_vacuum": [0.0], "true_vacuum": [1.0], "dim": 3}
KNOTS = np.linspace(-3, 3, 13)
CUBE = interpolate.CubicSpline(KNOTS, KNOTS**3)


def quartic(phi, a):
    return a * phi[0] ** 2 - phi[0] ** 3 + 0.6 * phi[0] ** 4


def masked(x):
    y = np.array([x[0], -x[1], x[0] * x[1]])
    y[y < 0] = 0.0
    return np.sum(y**3)


def aliased(x):
    M = np.zeros((2, 2))
    row = M[0]
    row += x
    M[1, 1] = x[0] ** 2
    return (M @ M.T).trace()


def branching(x):
    if x[0] > x[1]:
        return math.sin(x[0]) * x[1]
    return math.exp(x[1]) - x[0] ** 2


def spectrum(x, xp=np):
    matrix = xp.array([[x[0] ** 2, x[0] * x[1]], [x[0] * x[1], 2.0]])
    return xp.sum(xp.linalg.eigvalsh(matrix) ** 3)


IDIOMS = {
    "mask": (masked, lambda x: jnp.sum(jnp.maximum(jnp.array([x[0], -x[1], x[0] * x[1]]), 0) ** 3)),
    "view": (aliased, lambda x: x @ x + x[0] ** 4),
    "if": (
        branching,
        lambda x: jnp.where(x[0] > x[1], jnp.sin(x[0]) * x[1], jnp.exp(x[1]) - x[0] ** 2),
    ),
    "complex": (
        lambda x: (x[1] * np.log(x[0] + 0j)).real,
        lambda x: x[1] * jnp.log(jnp.abs(x[0])),
    ),
    "eigenvalues": (spectrum, lambda x: spectrum(x, jnp)),
    "spline": (lambda x: CUBE(x[0]) * x[1], lambda x: x[0] ** 3 * x[1]),
    "special": (
        lambda x: special.i0(x[0]) * x[1] ** 2,
        lambda x: jax.scipy.special.i0(x[0]) * x[1] ** 2,
    ),
}


@pytest.mark.parametrize("name", IDIOMS)
def test_values_gradients_and_hessians(name):
    ours, twin = ctjax.from_numpy(IDIOMS[name][0]), IDIOMS[name][1]
    for x in np.array([[0.7, -0.4], [-0.6, 0.9]]):
        for order in (lambda f: f, jax.grad, jax.hessian):
            np.testing.assert_allclose(order(ours)(x), order(twin)(x), rtol=1e-7, atol=1e-8)


def through_libm(phi, a):
    power = ctypes.CDLL(ctypes.util.find_library("m")).pow
    power.restype, power.argtypes = ctypes.c_double, [ctypes.c_double] * 2
    return a * power(phi[0], 2) - power(phi[0], 3) + 0.6 * power(phi[0], 4)


def through_a_solver(phi, a):
    x = optimize.brentq(lambda x: x - phi[0], -1e6, 1e6, xtol=1e-300)
    return quartic([x], a)


@pytest.mark.parametrize("f", [lambda x, a: np.polyval([0.6, -1, a, 0, 0], x[0]), through_libm])
def test_a_bounce_and_its_gradient(f):
    action = lambda V: lambda a: ctjax.find_bounce(V, **ENDS, args=(a,)).action
    found, right = (jax.value_and_grad(action(V))(0.3) for V in (ctjax.from_numpy(f), quartic))
    np.testing.assert_allclose(found, right, rtol=1e-6)


def test_differences_work_under_jit_and_vmap():
    V, a = ctjax.from_numpy(through_a_solver), jnp.array([0.2, 0.3])
    slopes = lambda V: jax.jit(jax.vmap(jax.grad(V, 1), (None, 0)))(jnp.array([0.5]), a)
    np.testing.assert_allclose(slopes(V), slopes(quartic), rtol=1e-7)


def with_counts(phi, n, powers, z):
    assert isinstance(n, int) and powers.dtype.kind == "i"
    return sum(phi[i] ** powers[i] for i in range(n)) + np.abs(z * phi[0]) ** 2


@pytest.mark.parametrize("is_traced", [True, False])
def test_integers_and_complex_numbers_reach_the_function_as_they_are(is_traced):
    hidden = lambda phi, *args: with_counts(
        np.array([ctypes.c_double(x).value for x in phi]), *args
    )
    V = ctjax.from_numpy(with_counts if is_traced else hidden)
    for n, right in ((1, [-96.0, 0.0]), (2, [-96.0, 6.0])):
        found = jax.grad(V)(np.array([-2.0, 3.0]), n, np.array([2, 2]), 23**0.5 * 1j)
        np.testing.assert_allclose(found, right, atol=1e-6)


def test_a_count_among_the_parameters_of_a_model():
    def V(phi, T, p):
        h, mass_sq = phi[0], 0.2 * (T**2 - p["T0"] ** 2)
        return mass_sq * h**2 - 0.04 * T * h**3 + sum(h**4 / 240 for _ in range(p["n"]))

    model = ctjax.Model(ctjax.from_numpy(V), params={"n": 3, "T0": 80}, vacua=[[226]])
    T_crit = lambda T0: ctjax.find_phases(model, {"T0": T0}).critical_points[0].T_crit
    right = 1 / np.sqrt(1 - 0.04**2 * 20 / 0.2)
    np.testing.assert_allclose(jax.value_and_grad(T_crit)(80.0), [80 * right, right], rtol=1e-7)


@pytest.mark.parametrize(
    ("term", "k", "right"),
    [
        (lambda k: 0.05 + k, -8.7e-18, 1.0),
        (lambda k: 0.05 + k, 1e-14, 1.0),
        (lambda k: (0.05 + k) - 0.05, 1e-14, 1.0),
        (lambda k: (1e4 + k) / 1e5, 2e-12, 1e-5),
        (lambda k: (1e7 + k) / 1e8, 0.0, 1e-8),
        (lambda k: np.sin(1e14 * k), 1e-14, 1e14 * np.cos(1)),
        (lambda k: np.sin(1e14 * k), 0.0, 1e14),
        (lambda k: math.sqrt(k) ** 2, 1e-17, 1.0),
    ],
)
def test_a_step_in_a_coupling_follows_from_its_effect(term, k, right):
    V = lambda phi, k: phi[0] ** 2 + term(ctypes.c_double(k).value) * phi[0] ** 4
    potential = ctjax.from_numpy(V).prepared([(1,)], (k,), 100.0)[0].differences
    found = potential.along_couplings([0], np.array([[100.0]]), 100.0, np.array([k]))[0, :, 0]
    np.testing.assert_allclose(found, right * np.array([1e8, 4e6, 12e4]), rtol=1e-3)


def test_light_eigenvalues_of_a_seesaw_keep_their_values():
    def V(x):
        matrix = np.array([[x[0] ** 2, 0, 0], [0, 3 * x[0] ** 2, x[0]], [0, x[0], 1e9]])
        return np.sum(np.linalg.eigvalsh(matrix)[:2] ** 2)

    assert jax.grad(ctjax.from_numpy(V))(np.array([1.0]))[0] == pytest.approx(40, rel=1e-3)


def test_a_light_pair_that_crosses_feels_no_force_from_a_heavy_state():
    V = lambda x: np.sum(np.linalg.eigvalsh(np.diag([1 + x[0], 1 - x[0], 3e3]))[:2] ** 2)
    for x in (1e-4, 1e-8):
        assert jax.grad(ctjax.from_numpy(V))(np.array([x]))[0] == pytest.approx(4 * x, rel=1e-6)


def test_differences_show_their_progress(monkeypatch, caplog):
    monkeypatch.setattr("ctjax._foreign.differences._QUIET_SECONDS", 0.0)
    jax.grad(ctjax.from_numpy(through_libm))(np.array([0.5]), 0.3)
    assert "By differences, `through_libm` has given" in caplog.text


def test_numpy_in_a_bare_potential_points_here():
    with pytest.raises(ctjax.CtjaxError, match="from_numpy"):
        ctjax.find_bounce(lambda phi: np.sin(phi[0]) ** 2 - 0.2 * phi[0], **ENDS)
