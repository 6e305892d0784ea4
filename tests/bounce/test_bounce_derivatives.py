"""The bounce under JAX's transformations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from potentials import q

import ctjax
from ctjax._bounce import kernel
from ctjax._compilation import kernels


def V(phi, delta, tilt):
    x, y = phi
    return (x**2 + y**2) * (1.8 * (x - 1) ** 2 + 0.2 * (y - 1) ** 2 - delta) + tilt * x


def solve(theta, **options):
    where = {"false_vacuum": [0, 0], "true_vacuum": [1, 1], "dim": 3}
    return ctjax.find_bounce(V, **where, args=(theta[0], theta[1]), **options)


def observables(theta, **options):
    b = solve(theta, **options)
    parts = (b.action, b.radius, b.wall_thickness, b(1.5), b.phi[0], b.false_vacuum, b.true_vacuum)
    return jnp.hstack(parts)


def differences(function, theta, step):
    moves = step * np.eye(len(theta))
    return np.stack([function(theta + d) - function(theta - d) for d in moves], -1) / (2 * step)


@pytest.mark.parametrize("theta", [(0.4, 0.01), (0.03, 0.002)], ids=["thick", "thin"])
def test_profile_radius_and_vacua(theta):
    theta = np.array(theta)
    precise = lambda t: observables(t, rtol=1e-9)
    wide, narrow = (differences(precise, theta, step * theta[0]) for step in (1e-2, 5e-3))
    expected = (4 * narrow - wide) / 3
    np.testing.assert_allclose(jax.jacfwd(precise)(theta), expected, rtol=1e-4, atol=1e-5)
    # At the default `rtol` the action's gradient has six digits, and the profile's four.
    forward = jax.jacfwd(observables)(theta)
    np.testing.assert_allclose(forward[0], expected[0], rtol=1e-6)
    np.testing.assert_allclose(forward, expected, rtol=1e-4, atol=1e-4)
    weights = np.linspace(1, 2, len(forward))
    reverse = jax.grad(lambda t: weights @ observables(t))(theta)
    np.testing.assert_allclose(reverse, weights @ forward, rtol=1e-9)


@pytest.mark.parametrize("theta", [(0.4, 0.01), (0.003, 0.0)], ids=["thick", "thin"])
def test_second_derivatives(theta):
    theta, action = np.array(theta), lambda t: solve(t).action
    hessian = jax.hessian(action)(theta)
    expected = differences(jax.grad(action), theta, 1e-3 * theta[0])
    np.testing.assert_allclose(hessian, expected, rtol=1e-4)
    assert hessian[0, 1] == pytest.approx(float(hessian[1, 0]), rel=1e-6)


def one_field(a, scale=1.0):
    """Both couplings reach the solver through a closure."""
    potential = lambda phi: scale * q(phi[0], a)
    return ctjax.find_bounce(potential, false_vacuum=[0], true_vacuum=[1], dim=3)


def test_reverse_over_reverse_through_a_closure():
    # S ∝ scale^(−1/2) in three dimensions.
    second = jax.grad(jax.grad(lambda scale: one_field(0.6, scale).action))(4.0)
    assert second == pytest.approx(0.75 * 7.486935356 * 4**-2.5, rel=1e-6)


def test_a_failure_leaves_its_neighbours_alone():
    def total(scale, a):
        bounces = jax.vmap(one_field, (0, None))(a, scale)
        return jnp.sum(jnp.where(bounces.ok, bounces.action, 0.0)), bounces

    a = np.array([0.6, 0.4, 0.8, np.nan, 0.72])
    gradient = jax.jit(jax.grad(total, (0, 1), has_aux=True))
    (in_scale, in_a), bounces = gradient(1.0, a)
    assert list(bounces.status.name) == ["ok", "stable_vacuum", "no_barrier", "not_finite", "ok"]
    expected = [7.486935356, np.inf, np.nan, np.nan, 0.2372913982]
    np.testing.assert_allclose(bounces.action, expected, rtol=1e-6)
    np.testing.assert_allclose(in_a, [-180.1611, 0, 0, 0, -13.23561], rtol=1e-5)
    assert in_scale == pytest.approx(-(expected[0] + expected[-1]) / 2, rel=1e-6)
    assert bounces.phi.shape[::2] == (5, 1) and bounces(np.zeros(3)).shape == (5, 3, 1)
    assert "callback" not in gradient.lower(1.0, a).as_text()


def test_new_couplings_compile_nothing(monkeypatch):
    monkeypatch.setattr(kernels._Variant, "_pays_to_fuse", lambda _: False)
    traces = []

    def counted(phi, a):
        traces.extend([a] * ("Tracer" in type(a).__name__))  # `isinstance` would force a trace.
        return q(phi[0], a)

    call = {"false_vacuum": [0], "true_vacuum": [1], "dim": 3}
    ctjax.find_bounce(counted, **call, args=(0.6,))
    one_field(0.6, 3.0)
    monkeypatch.setattr(kernel, "solve_between", None)  # Tracing the solver again would fail.
    for a in (0.61, np.float64(0.62), jnp.asarray(0.72)):
        action = ctjax.find_bounce(counted, **call, args=(a,)).action
    assert len(traces) <= 1
    assert action == pytest.approx(0.2372913982, rel=1e-6)
    assert one_field(0.72, 4.0).action == pytest.approx(0.2372913982 / 2, rel=1e-6)
