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


@pytest.mark.parametrize("rtol", [pytest.param(1e-3, marks=pytest.mark.slow), 1e-6])
def test_a_nearly_scale_invariant_bubble_has_the_right_radius_or_fails(rtol):
    # The bubbles 3^(1/4) (rho + r²/rho)^(-1/2) of -φ⁶/6 all have the action √3 π²/4. The mass
    # adds 2√3 π rho and the last term 9π² c / (8 rho), so without that term there is no bounce.
    sextic = lambda phi, c: phi[0] ** 2 / 2 - phi[0] ** 6 / 6 + c * phi[0] ** 8

    @jax.jit
    def solve(past, c):
        ends = {"false_vacuum": [0], "true_vacuum": past[None]}
        return ctjax.find_bounce(sextic, **ends, dim=3, args=(c,), rtol=rtol)

    for past in (3.0, 7.0, 20.0):
        assert not solve(past, 0.0).ok
        for c in 10.0 ** -np.arange(6, 19, 2):
            bounce, rho = solve(past, c), math.sqrt(9 * math.pi * c / 16 / math.sqrt(3))
            assert bounce.ok or c < 1e-6
            if bounce.ok:
                action = math.sqrt(3) * math.pi * (math.pi / 4 + 4 * rho)
                assert bounce.action == pytest.approx(action, rel=rtol + 30 * c)
                assert bounce.radius == pytest.approx(math.sqrt(3) * rho, rel=0.02 + 2 * rtol**0.5)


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
