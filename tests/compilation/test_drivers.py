"""Stepped and fused kernels give the same answers, and a new formula compiles next to nothing."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ctjax
from ctjax._compilation import executable, kernels


@pytest.fixture
def stepped(monkeypatch):
    """No kernel is hot, and none is known."""
    monkeypatch.setattr(kernels, "WARM_UP_SOLVES", 10**9)
    kernels.forget_kernels()


def edited(power):
    base = ctjax.models.singlet_high_t
    V = lambda phi, T, p: base.potential(phi, T, p) + 1e-3 * (phi[0] / 100) ** power
    return ctjax.Model(V, params=base.params, vacua=base.vacua, light_dof=100)


def outputs(model, lam_hs):
    step = ctjax.find_transitions(model, {"lam_hs": lam_hs}).transitions[-1]
    event = ctjax.find_percolation(model, {"lam_hs": lam_hs}, step)
    return jnp.stack([step.T_crit, step.T_nuc, step.alpha, step.beta_over_H, event.R_star_H])


@pytest.mark.slow
def test_both_drivers_agree(monkeypatch):
    def solve():
        values, pull_back = jax.vjp(lambda x: outputs(edited(6), x), 0.87)
        return np.append(values, pull_back(1 / values))

    with monkeypatch.context() as patch:
        patch.setattr(kernels._Variant, "fused", None)
        patch.setattr(kernels, "WARM_UP_SOLVES", 10**9)
        kernels.forget_kernels()
        by_steps = solve()
    kernels.forget_kernels()
    monkeypatch.setattr(kernels, "WARM_UP_SOLVES", -1)
    np.testing.assert_allclose(solve(), by_steps, rtol=1e-8)


def test_a_new_formula_compiles_only_its_evaluator(stepped, monkeypatch):
    outputs(edited(8), 0.87)
    compiled, compile = [], executable.Executable.compile
    record = lambda self, optimised: compiled.append(self) or compile(self, optimised)
    monkeypatch.setattr(executable.Executable, "compile", record)
    monkeypatch.setenv("CTJAX_CACHE_DIR", "off")
    outputs(edited(10), 0.87)
    assert len(compiled) == 1


def test_a_jitted_solve_holds_no_callback():
    guess = {"false_vacuum": [0], "true_vacuum": [160], "T_guess": 85.0}
    T_nuc = lambda E: ctjax.find_nucleation(ctjax.models.high_t, {"E": E}, **guess).T_nuc
    assert "callback" not in str(jax.make_jaxpr(jax.grad(T_nuc))(0.04))
