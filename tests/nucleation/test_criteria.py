"""A user's function as the criterion is honoured if it has a slope at its zero, or else refused."""

import jax.numpy as jnp
import pytest
from marks import slow_where

import ctjax

high_t = ctjax.models.high_t
SMOOTH = {
    "flat far away": lambda S, T: jnp.tanh(S / T - 140),
    "falling": lambda S, T: jnp.exp(-S / T) - jnp.exp(-140.0),
    "overflowing": lambda S, T: jnp.exp(5 * (S / T - 140)) - 1,
    "with a second zero": lambda S, T: (S / T - 140) * (S / T - 3),
}
JUMPING = {"sign": lambda S, T: jnp.sign(S / T - 140), "truth": lambda S, T: S / T < 140}


@pytest.mark.parametrize(
    "name", slow_where(lambda name: name in ("falling", "with a second zero"), SMOOTH)
)
def test_any_smooth_function_with_the_same_zero_gives_the_same_temperature(name):
    right = ctjax.find_transitions(high_t).transitions[0].T_nuc
    found = ctjax.find_transitions(high_t, criterion=SMOOTH[name]).transitions[0]
    assert found.T_nuc == pytest.approx(right, rel=1e-8)


@pytest.mark.parametrize("name", JUMPING)
def test_a_criterion_that_gives_only_a_sign_is_refused(name):
    with pytest.raises(ValueError, match="criterion"):
        ctjax.find_transitions(high_t, criterion=JUMPING[name])
    history = ctjax.find_transitions(high_t, criterion=JUMPING[name], throw=False)
    assert history.status == "bad_criterion"
