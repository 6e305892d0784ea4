"""The determinant, against an independent solver's table and against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from determinants import CASES, bounce_of, prefactor_of, quartic, rotated
from marks import slow_where

import ctjax

QUICK = ("quartic", "curved path")
ENDS = {"false_vacuum": [0.0], "true_vacuum": [1.0]}
P = ({"a": 0.6},)


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_reference_values(case):
    found = prefactor_of(case)
    miss = abs(found.log_prefactor - case["log_prefactor"])
    assert miss < 1e-4 and miss < 3 * found.error + case["error"]
    assert found.negative_eigenvalue == pytest.approx(case["negative_eigenvalue"], rel=1e-6)


@pytest.mark.parametrize(
    "name", slow_where(lambda name: name not in QUICK, [case["name"] for case in CASES])
)
def test_reference_gradients(name):
    case = next(case for case in CASES if case["name"] == name)
    for key, right in (case["log_prefactor_gradient"] or {}).items():
        slope = jax.grad(lambda x, key=key: prefactor_of(case, {key: x}).log_prefactor)
        assert slope(case["params"][key]) == pytest.approx(right, rel=1e-3)


@pytest.mark.parametrize(
    ("dim", "right"), [(3, (20 + 9 * np.log(3)) / 54), (4, (27 - 2 * np.pi * 3**0.5) / 96)]
)
def test_thin_walls(dim, right):
    V = lambda phi, tilt: (phi[0] ** 2 - 1) ** 2 / 8 + tilt * phi[0]
    tilts, leading = np.array([0.015, 0.02, 0.03, 0.04]), []
    for tilt in tilts:
        bounce = ctjax.find_bounce(V, false_vacuum=[1], true_vacuum=[-1], dim=dim, args=(tilt,))
        found = ctjax.prefactor(V, bounce, (tilt,), renorm_scale=1.0)
        leading.append(-found.log_prefactor * tilt ** (dim - 1))
    # The zero modes add a power of the tilt to A.
    series = np.column_stack([tilts**0, tilts**2, tilts ** (dim - 1) * np.log(tilts), tilts**dim])
    assert np.linalg.solve(series, leading)[0] == pytest.approx(right, rel=1e-3)


def test_the_scale_enters_as_the_running_of_the_action_asks():
    bounce = ctjax.find_bounce(quartic, **ENDS, dim=4, args=P, rtol=1e-10)
    r = np.linspace(0, float(bounce.r[-1]), 20001)
    W = jax.vmap(lambda phi: jax.hessian(quartic)(phi, *P)[0, 0])(bounce(r))
    right = np.trapezoid(2 * np.pi**2 * r**3 * (W**2 - 0.6**2), r) / (32 * np.pi**2)
    log_A = lambda mu: ctjax.prefactor(quartic, bounce, P, renorm_scale=mu).log_prefactor
    assert log_A(np.e) - log_A(1.0) == pytest.approx(right, rel=1e-5)


def test_turning_shifting_and_rescaling_the_fields():
    case = next(case for case in CASES if case["family"] == "rotated" and case["dim"] == 3)
    p, rng = case["params"], np.random.default_rng(0)
    for angle, unit in zip(rng.uniform(0, 2 * np.pi, 3), (1.0, 1e-4, 1e5)):
        turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
        origin = unit * rng.normal(size=2)
        V = lambda phi, turn, origin, unit: unit**4 * rotated((phi - origin) @ turn / unit, p)
        true, args = origin + unit * turn @ case["true_vacuum_guess"], (turn, origin, unit)
        bounce = ctjax.find_bounce(V, false_vacuum=origin, true_vacuum=true, dim=3, args=args)
        found = ctjax.prefactor(V, bounce, args, T=unit).log_prefactor - 3 * np.log(unit)
        assert found == pytest.approx(case["log_prefactor"], abs=1e-4)


def test_a_heavy_field_that_mixes_meets_the_derivative_expansion():
    p, true = {"a": 0.7, "angle": 0.4, "M2": 10.0, "g": 5.0}, [np.cos(0.4), np.sin(0.4)]
    both = ctjax.find_bounce(rotated, false_vacuum=[0, 0], true_vacuum=true, dim=3, args=(p,))
    alone = ctjax.find_bounce(quartic, **ENDS, dim=3, args=(p,))
    r = np.linspace(0, float(alone.r[-1]), 20001)
    m_sq = 10 + 5 * np.asarray(alone(r))[:, 0] ** 2
    density = (10**1.5 - m_sq**1.5) / 12 + np.gradient(m_sq, r) ** 2 / (384 * m_sq**1.5)
    right = ctjax.prefactor(quartic, alone, (p,)).log_prefactor - np.trapezoid(
        4 * r**2 * density, r
    )
    assert ctjax.prefactor(rotated, both, (p,)).log_prefactor == pytest.approx(right, abs=1e-3)


@pytest.mark.slow
def test_under_jit_and_vmap_a_failure_spares_its_neighbours():
    def log_A(a):
        bounce = ctjax.find_bounce(quartic, **ENDS, dim=3, args=({"a": a},))
        found = ctjax.prefactor(quartic, bounce, ({"a": a},))
        return jnp.where(found.ok, found.log_prefactor, 0.0), found.status

    (values, status), slopes = jax.jit(jax.vmap(jax.value_and_grad(log_A, has_aux=True)))(
        np.array([0.6, 0.4])
    )
    assert list(status.name) == ["ok", "stable_vacuum"] and slopes[1] == 0
    assert values[0] == pytest.approx(CASES[0]["log_prefactor"], abs=1e-4)
    assert slopes[0] == pytest.approx(CASES[0]["log_prefactor_gradient"]["a"], rel=1e-3)


def symmetric(phi, p):
    x = phi @ phi
    return 0.3 * x - x**2 + 0.6 * x**3


def massless(phi, p):
    return quartic(phi, p) + (phi[0] * phi[1]) ** 2 + phi[1] ** 4


@pytest.mark.parametrize(
    ("V", "true", "a", "dim", "options", "status"),
    [
        (symmetric, [0.8, 0.6], 0.6, 3, {}, "zero_mode"),
        (massless, [1.0, 0.0], 0.6, 3, {}, "massless_vacuum"),
        (quartic, [1.0], 0.505, 3, {"waves": 32}, "too_thin"),
        (quartic, [1.0], 0.6, 4, {}, "missing_scale"),
    ],
)
def test_what_is_not_covered_has_its_status(V, true, a, dim, options, status):
    ends = {"false_vacuum": np.zeros(len(true)), "true_vacuum": true}
    bounce = ctjax.find_bounce(V, **ends, dim=dim, args=({"a": a},), throw=False)
    found = ctjax.prefactor(V, bounce, ({"a": a},), **options, throw=False)
    assert found.status == status and np.isnan(found.log_prefactor)


def test_a_bounce_of_another_potential_is_refused():
    with pytest.raises(ctjax.CtjaxError, match="no solution of `V`"):
        ctjax.prefactor(quartic, bounce_of(CASES[0], P[0]), ({"a": 0.61},))
