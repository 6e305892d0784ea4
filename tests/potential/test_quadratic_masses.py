"""The closed forms for quadratic masses, against automatic differentiation of the general sums."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from ctjax import Bosons, Fermions, one_loop_potential
from ctjax._compilation.staging import record
from ctjax._numerics.linalg import second_order


def scalars(f, p):
    h, s = f
    mixed = p["k"] * h * s + 0.2 * h
    return jnp.array([[3 * h**2 - 1 + p["k"] * s**2, mixed], [mixed, s * s - 0.3 + h**2 / 3]])


def dirac(f, p):
    mass = jnp.outer(jnp.array([1.0, 1j, 0.3]), jnp.array([0.5, 1j, 1.0])) + np.diag([1, 2, 0])
    return mass.conj().T @ mass * f[0] ** 2 + np.diag([0, 1.0, 2.0]) * f[1] ** 2


def potential(daisy, hide):
    """`hide` leaves a mass as it is, but may keep it from being known as a polynomial."""
    mixing = np.array([[4.0, -2.0], [-2.0, 1.0]])
    species = [
        Bosons(lambda f, p: hide(scalars(f, p)), 1, 1.5, lambda f, T, p: np.eye(2) * p["k"] * T**2),
        Bosons(lambda f, p: mixing * (f @ f), 1, 1.5, lambda f, T, p: np.diag([2, 1.0]) * T**2),
        Bosons(lambda f, p: f**2 - 0.5, lambda p: 3 * p["k"], [0.5, 1.5], lambda f, T, p: f * T),
        Fermions(lambda f, p: f[0] ** 2 / 2 - 0.1, dof=12),
        Fermions(dirac, dof=2),
    ]
    V = one_loop_potential(lambda f, p: 0.0, species, renorm_scale=lambda p: p["Q"], daisy=daisy)
    return lambda x, k=0.7, Q=1.3: V(x[:2], x[2], {"k": k, "Q": Q})


def both(daisy):
    return potential(daisy, lambda m: m), potential(daisy, lambda m: jnp.maximum(m, -np.inf))


@pytest.mark.parametrize("daisy", ["parwani", "arnold-espinosa"])
def test_value_gradient_and_hessian(daisy):
    rng = np.random.default_rng(0)
    points = rng.normal(size=(200, 3)) * 10 ** rng.uniform(-2, 1.5, (200, 3))
    special = [[0, 0, 1], [0, 0, 0], [1, 0, 0], [0, 0.3, 0.01], [0.4, 0.2, 1e-10], [1e-9, 0, 2]]
    points = np.vstack([points, special])
    assert "quadratic_loop" in str(jax.make_jaxpr(both(daisy)[0])(points[0]))
    assert "quadratic_loop" not in str(jax.make_jaxpr(both(daisy)[1])(points[0]))
    found, expected = (
        jax.jit(lambda X, V=V: jax.lax.map(lambda x: second_order(V, x), X))(points)
        for V in both(daisy)
    )
    for ours, theirs in zip(found, expected):
        ours, theirs = (np.reshape(x, (len(points), -1)) for x in (ours, theirs))
        assert np.all(np.abs(ours - theirs) <= 1e-9 * np.abs(theirs).max(axis=1, keepdims=True))


def test_derivatives_in_the_couplings_and_of_third_order():
    def bend(V, k, Q, t):
        slope = lambda x: jax.jvp(lambda y: V(y, k, Q), (x,), (np.array([1.0, 0.5, 0.2]),))[1]
        return jax.jvp(slope, (np.array([0.8, 0.3, 0.9]) * t,), (np.array([0.1, 1.0, -0.4]),))[1]

    V, arguments = both("arnold-espinosa")[0], np.array([0.7, 1.3, 1.0])
    of_vector = lambda a: bend(V, *a)
    at = jax.jit(of_vector)
    by_differences = [(at(arguments + h) - at(arguments - h)) / 2e-5 for h in 1e-5 * np.eye(3)]
    np.testing.assert_allclose(jax.jit(jax.grad(of_vector))(arguments), by_differences, rtol=1e-6)


@pytest.mark.parametrize(
    ("mass", "degrees"),
    [
        (lambda f, T: 2 * f[0] * f[1] - 1, {(2, 0), (0, 0)}),
        (lambda f, T: f @ np.eye(2) @ f / 3 + T * T, {(2, 0), (0, 2)}),
        (lambda f, T: jnp.where(np.array([True, False]), f * (f - 1), T), {(2, 0), (1, 0), (0, 1)}),
        (lambda f, T: jnp.sqrt(jnp.asarray(2.0)) * jnp.square(f[::-1]), {(2, 0)}),
        (lambda f, T: (f[0] - 1e6) ** 2, None),  # Multiplied out, it would lose its digits.
        (lambda f, T: f[0] ** 2 * T, None),
        (lambda f, T: T / f[0], None),
        (lambda f, T: jnp.abs(f[0]), None),
        (lambda f, T: jnp.where(f[0] > 0, f[0], 0.0), None),
        (lambda f, T: f[T.astype(int)], None),
        (lambda f, T: f.astype(int) * 1.0, None),
        (lambda f, T: jax.lax.stop_gradient(f), None),
    ],
)
def test_only_true_quadratics_are_taken_for_such(mass, degrees):
    assert record(mass, np.ones(2), np.float64(1))[0].program.degrees == [degrees]


def test_a_field_may_be_given_as_a_plain_number():
    V = one_loop_potential(lambda f, p: 0.0, [Bosons(lambda f, p: f**2)], renorm_scale=1.0)
    assert V(0.7, 1.0, {}) == pytest.approx(V([0.7], 1.0, {}), rel=1e-13)
