"""Complex numbers are kept whole or refused, and so is input that would exhaust the memory."""

import jax
import numpy as np
import pytest

import ctjax

HIGH_T = ctjax.models.high_t
PHASE = 0.04 * np.exp(0.5j)


def quartic(phi, y):
    return 0.3 * phi[0] ** 2 - (y[0] * phi[0] ** 3).imag + 0.6 * phi[0] ** 4


def test_a_complex_argument_is_kept_whole():
    def action(y):
        ends = {"false_vacuum": [0], "true_vacuum": [1]}
        return ctjax.find_bounce(quartic, **ends, dim=3, args=(y,)).action

    assert action(np.array([2 + 1j])) == pytest.approx(7.4869, rel=1e-5)
    slope = (action(np.array([2 + 1.0001j])) - action(np.array([2 + 0.9999j]))) / 2e-4
    assert jax.grad(lambda y: action(2 + 1j * y[None]))(1.0) == pytest.approx(slope, rel=1e-4)


@pytest.mark.parametrize(
    "call",
    [
        lambda: ctjax.Model(HIGH_T.potential, params={"E": PHASE}, vacua=[[226]]),
        lambda: ctjax.Model(HIGH_T.potential, params={"y": [[1, PHASE]]}, vacua=[[226]]),
        lambda: ctjax.Model(HIGH_T.potential, params={}, vacua=np.array([[PHASE]])),
        lambda: ctjax.find_transitions(HIGH_T, {"E": PHASE}),
        lambda: jax.jit(lambda x: ctjax.J_boson(x))(PHASE),
        lambda: ctjax.standard_model_dof(PHASE),
        lambda: ctjax.scan(HIGH_T, {"E": np.array([0.04, PHASE], object)}),
        lambda: ctjax.scan(HIGH_T, {"E": [0.04]}, criterion=140 + PHASE),
        lambda: ctjax.fit(lambda p: p["x"] - PHASE, {"x": 1.0}),
        lambda: ctjax.fit(lambda p: p["x"], {"x": 1.0}, bounds={"x": (PHASE, 2)}),
    ],
)
def test_other_complex_numbers_are_refused(call):
    with pytest.raises(ctjax.CtjaxError, match="complex|positive number"):
        call()


@pytest.mark.parametrize(
    "call",
    [
        lambda: ctjax.Lagrangian(gauge={"X": ("SU(50)", "g")}, scalars={"S": {"X": 50}}),
        lambda: ctjax.Lagrangian(gauge={"X": ("SU(2)", "g")}, scalars={"S": {"X": 10**6}}),
        lambda: ctjax.Lagrangian(scalars={f"S{i}": {"real": True} for i in range(500)}),
        lambda: ctjax.Lagrangian(scalars={"S": {}}, fermions={"f": {"copies": 10**9}}),
        lambda: ctjax.Model(HIGH_T.potential, params={}, vacua=[np.ones(500)]),
        lambda: ctjax.find_bounce(sum, false_vacuum=np.zeros(500), true_vacuum=np.ones(500), dim=3),
    ],
)
def test_huge_theories_are_refused(call):
    with pytest.raises(ctjax.CtjaxError, match="at most"):
        call()
