"""Counterterms at a rounded vacuum, and the blocks of mass matrices."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ctjax
from ctjax._potential import one_loop

V_EW, M_H = 246.22, 125.0
LAM = M_H**2 / (2 * V_EW**2)
T_CRIT = 109.905953  # from an independent one-loop potential

higgs = ctjax.Model(
    ctjax.one_loop_potential(
        lambda phi, p: LAM / 4 * (phi[0] ** 2 - V_EW**2) ** 2,
        [
            ctjax.Bosons(lambda phi, p: LAM * (3 * phi[0] ** 2 - V_EW**2)),
            ctjax.Bosons(lambda phi, p: LAM * (phi[0] ** 2 - p["goldstone"] ** 2), dof=3),
            ctjax.Bosons(lambda phi, p: phi[0] ** 2 * np.array([0.1066, 0.1372]), [6, 3], 5 / 6),
            ctjax.Bosons(lambda phi, p: 2500 + 1.2 * phi[0] ** 2, dof=4),
            ctjax.Fermions(lambda phi, p: (0.7 * phi[0]) ** 2, dof=12),
        ],
        renorm_scale=V_EW,
        counterterms=ctjax.Counterterms(lambda p: [p["vacuum"]], goldstone_mass_sq=M_H**2),
    ),
    params={"vacuum": V_EW, "goldstone": V_EW},
    vacua=[[246]],
)


def T_crit(**params):
    return ctjax.find_phases(higgs, params).critical_points[0].T_crit


@pytest.mark.parametrize("vacuum", [V_EW, 246.0, 246.2196, 250.0])
def test_a_rounded_vacuum_is_refined(vacuum):
    assert T_crit(vacuum=vacuum) == pytest.approx(T_CRIT, rel=1e-8)


def test_a_goldstone_that_is_not_quite_massless():
    for miss in (1e-9, 4e-4, 0.22):
        assert T_crit(goldstone=V_EW - miss) == pytest.approx(T_CRIT, rel=1e-7 + miss / V_EW)
    slope = jax.grad(lambda v: T_crit(goldstone=v))(245.0)
    assert slope == pytest.approx(
        (T_crit(goldstone=245.001) - T_crit(goldstone=244.999)) / 2e-3, rel=1e-4
    )


def test_a_far_vacuum_is_refused():
    with pytest.raises(ctjax.CtjaxError, match=r"\(174\), is not near a minimum"):
        T_crit(vacuum=174.0)


def test_blocks_are_found_and_change_nothing(monkeypatch):
    def matrix(phi, p):
        h, s, mixed = phi[0], phi[1], p["mix"] * phi[0] * phi[1]
        rows = [[h**2, 0, mixed, 0], [0, 2 + s**2, 0, 0], [mixed, 0, 1 + s**2, 0], [0, 0, 0, h**2]]
        return jnp.array(rows)

    found, find = [], one_loop.find_blocks
    V = ctjax.one_loop_potential(lambda phi, p: 0.0, [ctjax.Bosons(matrix)], renorm_scale=1.0)
    hessian = lambda: jax.jit(jax.hessian(lambda x: V(x, 0.8, {"mix": 0.3})))(jnp.array([0.7, 0.4]))
    monkeypatch.setattr(
        one_loop, "find_blocks", lambda *args: found.append(find(*args)) or found[-1]
    )
    split = hessian()
    assert found[0] == (((0, 2), (1,), (3,)),)
    monkeypatch.setattr(one_loop, "find_blocks", lambda *args: (None,))
    np.testing.assert_allclose(split, hessian(), rtol=1e-10)
