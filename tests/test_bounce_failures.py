"""Each way in which there is no bounce gets its own status, and bad input a clear error."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from potentials import q

import ctjax


def V(phi, a, hole):
    return q(phi[0], a) + 0 * jnp.sqrt((phi[0] - 0.5) ** 2 - hole)


@pytest.mark.parametrize(
    ("a", "hole", "false", "true", "status", "action"),
    [
        (0.5, -1.0, 0.0, 1.0, "degenerate_vacua", np.inf),
        (0.6, -1.0, 1.0, 0.0, "stable_vacuum", np.inf),
        (0.6, -1.0, 0.9, 1.1, "same_minimum", np.nan),
        (0.6, -1.0, 0.0, 0.0, "same_minimum", np.nan),
        (0.8, -1.0, 0.0, 1.0, "no_barrier", np.nan),
        (0.75, -1.0, 0.0, 1.0, "no_barrier", np.nan),
        (0.6, -1.0, 0.25, 1.0, "no_barrier", np.nan),
        (0.6, 0.01, 0.0, 1.0, "not_finite", np.nan),
        (np.nan, -1.0, 0.0, 1.0, "not_finite", np.nan),
    ],
)
def test_status(a, hole, false, true, status, action):
    call = {"false_vacuum": [false], "true_vacuum": [true], "dim": 3, "args": (a, hole)}
    bounce = ctjax.find_bounce(V, **call, throw=False)
    assert bounce.status.name == status and not bounce.ok
    np.testing.assert_equal(float(bounce.action), action)
    assert bounce.status.is_physics == (status not in ("same_minimum", "not_finite"))
    with pytest.raises(ctjax.CtjaxError, match=status) as caught:
        ctjax.find_bounce(V, **call)
    assert caught.value.status == status


def test_a_potential_without_a_bounce_is_not_marked_ok():
    # In four dimensions this bubble lowers its action for ever by shrinking.
    quartic = lambda phi: phi[0] ** 2 / 2 - phi[0] ** 4 / 4
    solve = lambda: ctjax.find_bounce(quartic, false_vacuum=[0], true_vacuum=[5], dim=4)
    bounce = jax.jit(solve)()
    assert not bounce.ok and not bounce.status.is_physics and np.isnan(bounce.action)


def with_if(phi):
    return phi[0] if phi[0] > 0 else 0.0


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"V": lambda phi: phi**2}, "real scalar"),
        ({"V": lambda phi: None}, "must return a scalar"),
        ({"V": lambda phi: np.log(phi[0])}, "jnp.log"),
        ({"V": lambda phi: math.log(phi[0])}, "jnp.log"),
        ({"V": with_if}, "jnp.where"),
        ({"V": lambda phi: phi[0] * phi[1]}, "length|field"),
        ({"V": lambda phi, missing: phi[0]}, "missing"),
        ({"true_vacuum": [1, 1]}, "length 1 but .* length 2"),
        ({"false_vacuum": [np.nan]}, "finite"),
        ({"false_vacuum": [[0.0]]}, "one number for each field"),
        ({"dim": 5}, "`dim` must be"),
        ({"rtol": 0}, "`rtol` must be"),
        ({"args": 0.4}, r"args=\(value,\)"),
        ({"path": [[0, 1]]}, "`path` must have shape"),
        ({"guess": 3.0}, "`guess` must be"),
    ],
)
def test_bad_input(change, message):
    call = {"V": lambda phi: q(phi[0], 0.6), "false_vacuum": [0], "true_vacuum": [1], "dim": 3}
    with pytest.raises(ctjax.CtjaxError, match=message):
        ctjax.find_bounce(**(call | change), throw=False)
