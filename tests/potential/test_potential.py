"""Thermal functions, the one-loop sum, mass matrices, daisies and counterterms."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest

import ctjax
from ctjax import Bosons, Counterterms, Fermions, J_boson, J_fermion, one_loop_potential

mpmath.mp.dps = 30


def integral(x, sign):
    """The real part of the defining integral; `sign` is +1 for bosons."""
    f = lambda y: sign * y**2 * mpmath.log(abs(1 - sign * mpmath.exp(-mpmath.sqrt(y * y + x))))
    return mpmath.quad(f, sorted({0, mpmath.sqrt(max(-x, 0)), 3, 10, 40, 140}))


def derivative(function, order):
    for _ in range(order):
        function = jax.grad(function)
    return function


KINDS = pytest.mark.parametrize(("J", "sign"), [(J_boson, 1), (J_fermion, -1)])


@KINDS
def test_values(J, sign):
    x = np.concatenate([[-3.7, -1, -1e-3, 0, 1e-8, 5.999, 6.001], np.geomspace(1e-2, 3e3, 20)])
    x = np.append(x, -6.8) if sign < 0 else x
    expected = [float(integral(mpmath.mpf(point), sign)) for point in x]
    np.testing.assert_allclose(J(x), expected, rtol=1e-11, atol=1e-17)


@KINDS
@pytest.mark.parametrize("x", [-2.0, 0.3, 7.0])
def test_four_derivatives(J, sign, x):
    h = mpmath.mpf("1e-4")
    table = [integral(x + k * h, sign) for k in range(-2, 3)]
    stencils = [(0, -0.5, 0, 0.5, 0), (0, 1, -2, 1, 0), (-0.5, 1, 0, -1, 0.5), (1, -4, 6, -4, 1)]
    for order, weights in enumerate(stencils, start=1):
        expected = float(mpmath.fdot(weights, table) / h**order)
        assert derivative(J, order)(x) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(("J", "lowest"), [(J_boson, -3.724026366), (J_fermion, -6.822001397)])
def test_held_constant_below_the_first_minimum(J, lowest):
    assert abs(jax.grad(J)(lowest + 1e-9)) < 1e-7
    assert J(-50.0) == J(lowest) and jax.grad(J)(-50.0) == 0
    assert J(np.inf) == 0 and np.isnan(J(np.nan))


def explicit(masses, dof, c, T, Q, J=J_boson, sign=1):
    masses = jnp.asarray(masses)
    cold = sign * masses**2 * (jnp.log(jnp.abs(masses) / Q**2) - c) / (64 * np.pi**2)
    return jnp.sum(dof * (cold + T**4 * J(masses / T**2) / (2 * np.pi**2)))


def test_origin_and_zero_temperature():
    species = [Bosons(lambda f, p: p * f @ f, dof=3), Fermions(lambda f, p: f[0] ** 2, dof=4)]
    V = one_loop_potential(lambda f, p: 0.0, species, renorm_scale=1.0)
    whole = lambda x: V(x[:2], x[2], 0.5)
    hessian = jax.jit(jax.hessian(whole))
    expected = np.diag([3 * 0.5 / 12 + 4 / 24, 3 * 0.5 / 12, -12 * (3 + 3.5) * np.pi**2 / 90])
    np.testing.assert_allclose(hessian(jnp.array([0.0, 0.0, 2.0])), 4 * expected, atol=1e-12)
    np.testing.assert_array_equal(hessian(jnp.zeros(3)), 0)
    cold, nearly = (hessian(jnp.array([1.0, 0.5, T])) for T in (0.0, 1e-3))
    np.testing.assert_allclose(cold, nearly, atol=1e-14)
    assert cold[0, 0] != 0


def along(V, direction, order):
    """A function of a point in (fields, T): V's derivatives 0 to `order` in a direction."""
    stack = lambda x: V(x[:-1], x[-1], None)[None]
    for _ in range(order):

        def stack(x, lower=stack):
            values, slopes = jax.jvp(lower, (x,), (np.array(direction),))
            return jnp.append(values, slopes[-1])

    return jax.jit(stack)


@pytest.mark.parametrize("n", [2, 3])
def test_matrices_to_fourth_order_at_equal_eigenvalues(n):
    # The eigenvectors turn with the fields, but the eigenvalues are known in closed form.
    def eigenvalues(f):
        return jnp.array([1 + f[0] + f[1] ** 2, 1 - f[0] * (1 + f[1]), 1 + 2 * f[0]])[:n]

    def matrix(f, p):
        v = jnp.array([1 + f[1], 0.5 - 2 * f[1] + f[0], 0.3 + 1j * f[1]][:n])
        mirror = jnp.eye(n) - 2 * jnp.outer(v, v.conj()) / jnp.vdot(v, v)
        return mirror * eigenvalues(f) @ mirror

    V = one_loop_potential(lambda f, p: 0.0, [Bosons(matrix, dof=2)], renorm_scale=1.3)
    known = lambda f, T, p: explicit(eigenvalues(f), 2, 1.5, T, 1.3)
    found, expected = (along(f, [0.7, 1.0, 0.4], 4) for f in (V, known))
    for split in (0.0, 1e-7, 1e-5, 1e-4, 1e-3, 1e-2, 0.6):
        point = np.array([split, 0.0, 0.8])
        np.testing.assert_allclose(found(point), expected(point), rtol=1e-5)


def test_fermion_matrix_with_a_massless_state():
    mass = lambda f: jnp.outer(jnp.array([f[0], 1j * f[1]]), jnp.array([1.0, f[0]]))
    fermions = Fermions(lambda f, p: mass(f).conj().T @ mass(f), dof=2)
    V = one_loop_potential(lambda f, p: 0.0, [fermions], renorm_scale=1.0)

    def known(f, T, p):
        massless = 2 * T**4 * J_fermion(0.0) / (2 * np.pi**2)
        return massless + explicit((f @ f) * (1 + f[0] ** 2), 2, 1.5, T, 1.0, J_fermion, -1)

    found, expected = (along(f, [1.0, -0.5, 0.3], 3)(np.array([0.6, 0.4, 0.9])) for f in (V, known))
    np.testing.assert_allclose(found, expected, rtol=1e-8)


@pytest.mark.parametrize("daisy", ["none", "parwani", "arnold-espinosa"])
def test_daisies_with_the_longitudinal_z_and_photon(daisy):
    g, g1, h, T = 0.65, 0.35, 1.5, 0.7
    mixing, debye = np.array([[g * g, -g * g1], [-g * g1, g1 * g1]]) / 4, np.diag([g * g, g1 * g1])
    species = [
        Bosons(lambda f, p: mixing * f[0] ** 2 + np.eye(2), 1, 1.5, lambda f, T, p: debye * T**2),
        Bosons(lambda f, p: f[0] ** 2, dof=2, c=0.5),
    ]
    V = one_loop_potential(lambda f, p: f[0], species, renorm_scale=2.0, daisy=daisy)
    bare, dressed = (np.linalg.eigvalsh(mixing * h**2 + np.eye(2) + debye * t**2) for t in (0, T))
    expected = h + explicit(h**2, 2, 0.5, T, 2.0)
    expected += explicit(dressed if daisy == "parwani" else bare, 1, 1.5, T, 2.0)
    if daisy == "arnold-espinosa":
        expected -= T * np.sum(dressed**1.5 - bare**1.5) / (12 * np.pi)
    assert V([h], T, {}) == pytest.approx(float(expected), rel=1e-13)


def tree(f, p):
    return 0.1 * (f[0] ** 2 - 4) ** 2 + f[1] ** 2 * (p["m"] + 0.3 * f[0] ** 2 + f[1] ** 2)


LOOP = [Bosons(jax.hessian(tree)), Fermions(lambda f, p: f[0] ** 2 / 2, dof=12)]


def test_counterterms_hold_the_vacuum_and_its_masses():
    V = one_loop_potential(tree, LOOP, renorm_scale=1.0, counterterms=Counterterms([2, 0]))
    vacuum, p = np.array([2.0, 0.0]), {"m": 0.7}
    np.testing.assert_allclose(jax.jit(jax.grad(V))(vacuum, 0.0, p), 0, atol=1e-12)
    hessian = jax.jit(jax.hessian(V))(vacuum, 0.0, p)
    np.testing.assert_allclose(hessian, jax.hessian(tree)(vacuum, p), atol=1e-12)


def test_the_goldstone_logarithm_reads_the_infrared_mass():
    goldstone = Bosons(lambda f, p: 0.3 * (f[0] ** 2 - 4), dof=3)
    terms = Counterterms([2], goldstone_mass_sq=0.25)
    V = one_loop_potential(lambda f, p: 0.0, [goldstone], renorm_scale=7.0, counterterms=terms)
    m_sq = 0.3 * (3.0**2 - 4)
    expected = 3 * m_sq**2 * (np.log(m_sq / 0.25) - 1.5) / (64 * np.pi**2)
    assert V([3.0], 0.0, {}) - V([2.0], 0.0, {}) == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize(
    ("species", "options", "message"),
    [
        (Bosons(lambda f, p: f**2, dof=[1, 2, 3]), {}, "2 mass.* `dof` has 3"),
        (Bosons(jax.hessian(tree), dof=[1, 3]), {}, "no fixed order"),
        (Bosons(lambda f, p: jnp.ones((2, 3))), {}, "square"),
        (Fermions(lambda f, p: f[0] ** 2, dof=-12), {}, "must be positive"),
        (Bosons(tree, thermal_mass_sq=lambda f, T, p: T), {}, "choice of `daisy`"),
        (Bosons(tree), {"daisy": "parwani"}, "thermal_mass_sq"),
        (Bosons(tree, thermal_mass_sq=lambda f, T, p: T), {"daisy": "Parwan"}, "mean 'parwani'"),
        (Bosons(tree, thermal_mass_sq=lambda f, T, p: f), {"daisy": "parwani"}, "shape of its"),
        (Bosons(lambda f, p: np.sqrt(f[0])), {}, "jnp"),
    ],
)
def test_bad_species(species, options, message):
    with pytest.raises(ctjax.CtjaxError, match=message):
        V = one_loop_potential(tree, [species], renorm_scale=1.0, **options)
        ctjax.find_phases(ctjax.Model(V, params={"m": 0.7}, vacua=[[2, 0]]))


def test_unusable_spectra_are_nan():
    too_few = Counterterms([2, 0], lambda f: [f[0] ** 2])
    skew = Bosons(lambda f, p: jnp.array([[1.0, f[0]], [0.0, 1.0]]))
    for species, terms in ((LOOP, too_few), ([skew], None)):
        V = one_loop_potential(tree, species, renorm_scale=1.0, counterterms=terms)
        assert np.isnan(jax.jit(V)(np.array([1.0, 1.0]), 1.0, {"m": 0.7}))
