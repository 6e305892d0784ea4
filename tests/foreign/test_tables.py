"""`from_table`, against the functions that were tabulated."""

import jax.numpy as jnp
import numpy as np
import pytest

import ctjax

ENDS = {"false_vacuum": [0.0], "true_vacuum": [1.0], "dim": 3}
X = np.linspace(-0.3, 1.3, 30)


def quartic(x):
    return 0.3 * x**2 - x**3 + 0.6 * x**4


def wavy(x):
    return jnp.sin(jnp.pi * x) ** 2 * jnp.exp(-x) - 0.2 * jnp.sin(jnp.pi * x / 2) ** 2


@pytest.mark.parametrize("f", [quartic, wavy])
@pytest.mark.parametrize(("points", "rtol"), [(300, 1e-5), (30, 1e-2)])
def test_the_action_and_an_error_that_admits_its_miss(f, points, rtol):
    x = np.linspace(-0.3, 1.3, points)
    found = ctjax.find_bounce(ctjax.from_table([x], f(x)), **ENDS)
    miss = abs(found.action / ctjax.find_bounce(lambda phi: f(phi[0]), **ENDS).action - 1)
    assert miss < rtol and miss < found.error + 2e-8


@pytest.mark.parametrize("count", [4, 5, 6, 9])
def test_few_temperatures_give_an_honest_error_or_a_refusal(count):
    """The second potential is even about the middle of the table, so odd differences vanish."""
    T, taken = np.linspace(-1, 1, count), 0
    for mass in (lambda t: 0.3 + 0.02 * np.sin(2 * t + 1), lambda t: 0.3 + 0.02 * np.cos(2 * t)):
        table = ctjax.from_table([X, T], quartic(X[:, None]) + (mass(T) - 0.3) * X[:, None] ** 2)
        for t in (-0.8, 0.15, 0.6):
            found = ctjax.find_bounce(table, **ENDS, args=(t,), throw=False)
            exact = lambda phi, m: quartic(phi[0]) + (m - 0.3) * phi[0] ** 2
            right = ctjax.find_bounce(exact, **ENDS, args=(mass(t),)).action
            assert found.status == "inaccurate" or abs(found.action / right - 1) < 3 * found.error
            taken += bool(found.ok)
    assert taken > 3


def test_two_fields():
    V = lambda phi: quartic(phi[0]) + (phi[1] - 0.3 * jnp.sin(3 * phi[0])) ** 2
    y, ends = np.linspace(-0.6, 0.8, 25), {"false_vacuum": [0, 0], "true_vacuum": [1, 0], "dim": 3}
    table = ctjax.from_table([X, y], V(np.meshgrid(X, y, indexing="ij")))
    actions = [ctjax.find_bounce(f, **ends).action for f in (table, V)]
    assert actions[0] == pytest.approx(actions[1], rel=1e-6)


def test_a_history_with_beta():
    model, phi, T = ctjax.models.high_t, np.linspace(-60, 400, 80), np.linspace(60, 110, 30)
    values = model.potential(np.array([phi[:, None]]), T, model.params)
    V = ctjax.from_table([phi, T], values)
    table = ctjax.Model(V, params={}, vacua=[[250]], light_dof=model.light_dof)
    (found,), (right,) = (ctjax.find_transitions(m).transitions for m in (table, model))
    for name in ("T_crit", "T_nuc", "beta_over_H", "alpha"):
        assert getattr(found, name) == pytest.approx(getattr(right, name), rel=1e-5)


def test_leaving_the_table_is_a_status():
    x = np.linspace(-0.3, 0.5, 30)
    found = ctjax.find_bounce(ctjax.from_table([x], quartic(x)), **ENDS, throw=False)
    assert found.status == "outside_table"


def test_axes_are_put_in_order():
    x = np.random.default_rng(0).permutation(np.append(X, X[3]))
    assert ctjax.from_table([x], quartic(x))([0.41]) == pytest.approx(quartic(0.41), rel=1e-10)


@pytest.mark.parametrize(
    ("axes", "values", "message"),
    [
        ([X], np.where(X == X[4], np.nan, X), r"values\[4\] is nan"),
        ([np.append(X, X[0])], np.arange(31.0), r"axes\[0\] has the point -0.3 twice"),
        ([X, X[:9]], np.zeros((9, 30)), "indexing"),
        ([X[:3]], X[:3], "four or more"),
        ([np.arange(9e3)] * 3, np.broadcast_to(0.0, (9000,) * 3), "at most 30,000,000"),
        ([range(9000)] * 3, [[[0.0] * 9000] * 9000] * 9000, "at most 30,000,000"),
        ([range(10**10)], X, r"axes\[0\] has 10,000,000,000 entries"),
    ],
)
def test_bad_tables(axes, values, message):
    with pytest.raises(ctjax.CtjaxError, match=message):
        ctjax.from_table(axes, values)
