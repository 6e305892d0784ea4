"""The pure chain from couplings to the signal, its criteria and its derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import simpson

import ctjax

high_t, singlet = ctjax.models.high_t, ctjax.models.singlet_high_t
HIGH_T = {"false_vacuum": [0], "true_vacuum": [160], "T_guess": 85.0}
SINGLET = {"false_vacuum": [0, 120], "true_vacuum": [230, 0], "T_guess": 60.0}
M = 2.435e18


def central(function, x, step=1e-3):
    return np.asarray(function(x * (1 + step)) - function(x * (1 - step))) / (2 * step * x)


@pytest.mark.parametrize("T_guess", [5.0, 30.0, 60.0, 100.0, 180.0])
def test_only_one_phase_need_exist_at_the_guess(T_guess):
    found = ctjax.find_nucleation(singlet, None, **SINGLET | {"T_guess": T_guess})
    assert (found.T_crit, found.T_nuc) == pytest.approx((79.5378727, 56.1879248), rel=1e-7)


@pytest.mark.parametrize("T_guess", [20.0, 79.0, 95.0, 300.0])
def test_a_narrow_coexistence_is_found(T_guess):
    found = ctjax.find_nucleation(high_t, None, **HIGH_T | {"T_guess": T_guess})
    assert found.T_nuc == pytest.approx(85.4557973, rel=1e-7)


def test_trapped_is_an_answer_and_no_pair_is_an_error():
    trapped = ctjax.find_nucleation(singlet, {"lam_hs": 0.92}, **SINGLET)
    assert trapped.status == "no_nucleation" and trapped.status.is_physics
    assert trapped.T_crit == pytest.approx(69.5838924, rel=1e-7) and np.isnan(trapped.T_nuc)
    assert ctjax.find_percolation(singlet, {"lam_hs": 0.92}, trapped).status == "no_percolation"
    with pytest.raises(ctjax.CtjaxError, match="no_coexistence"):
        ctjax.find_nucleation(high_t, {"E": 0.0}, **HIGH_T)


def rates(T):
    """Γ and H of `high_t` in its symmetric phase, written out."""
    S3 = ctjax.action_curve(high_t, None, ctjax.find_nucleation(high_t, None, **HIGH_T))
    exponent, p = np.asarray(S3(T)) / T, high_t.params
    energy = np.pi**2 / 30 * 106.75 * T**4 + p["D"] ** 2 * p["T0"] ** 4 / p["lam"]
    return T**4 * (exponent / 2 / np.pi) ** 1.5 * np.exp(-exponent), np.sqrt(energy / 3) / M


def test_criteria():
    solve = lambda rule: float(ctjax.find_nucleation(high_t, **HIGH_T, criterion=rule).T_nuc)
    assert solve(lambda S3, T: S3 / T - 120) == pytest.approx(solve(120), rel=1e-9)
    gamma, H = rates(solve("rate"))
    assert gamma / H**4 == pytest.approx(1, rel=1e-4)
    T = solve("integral") + np.linspace(0, 0.12, 81)
    gamma, H = rates(T)
    assert simpson(gamma / H**4 / T, x=T) == pytest.approx(1, rel=2e-4)


@pytest.mark.parametrize("criterion", ["rate", pytest.param("integral", marks=pytest.mark.slow)])
def test_derivatives_of_a_transition(criterion):
    def outputs(E):
        t = ctjax.find_nucleation(high_t, {"E": E}, **HIGH_T, criterion=criterion)
        return jnp.hstack([t.T_crit, t.T_nuc, t.true_vacuum, t.beta_over_H, t.alpha, t.action])

    np.testing.assert_allclose(jax.jacfwd(outputs)(0.04), central(outputs, 0.04), rtol=1e-4)


@pytest.mark.slow
def test_derivatives_of_a_trapped_history():
    def outputs(lam_hs):
        history = ctjax.find_transitions(singlet, {"lam_hs": lam_hs})
        (s,), final = history.stalled, history.final_phase
        return jnp.hstack([s.least_action_over_T, s.T_of_least, final.T_max, final(20.0)[1]])

    np.testing.assert_allclose(jax.jacfwd(outputs)(0.92), central(outputs, 0.92, 3e-4), rtol=2e-3)


def test_action_curve():
    history = ctjax.find_transitions(high_t)
    (t,) = history.transitions
    for between in (t, tuple(history.phases[:2])):
        S3 = ctjax.action_curve(high_t, None, between)
        value, slope = jax.value_and_grad(S3)(t.T_nuc)
        assert slope - value / t.T_nuc == pytest.approx(10841.1, rel=1e-5)
    np.testing.assert_array_equal(S3([88.0, 90.0, 70.0]), [np.inf, np.nan, np.nan])


def chain(params, v_wall=0.9):
    transition = ctjax.find_nucleation(high_t, params, **HIGH_T)
    event = ctjax.find_percolation(high_t, params, transition, v_wall)
    return jnp.log(ctjax.gw.snr(ctjax.gw.spectrum(event)))


def test_the_chain_under_jit_vmap_and_grad():
    def total(E, T0):
        log_snr = jax.vmap(lambda E: chain({"E": E, "T0": T0}))(E)
        return jnp.sum(jnp.where(jnp.isfinite(log_snr), log_snr, 0.0)), log_snr

    E = np.array([0.04, 0.0, 0.05])
    (in_E, in_T0), values = jax.jit(jax.grad(total, (0, 1), has_aux=True))(E, 80.0)
    assert np.isnan(values[1]) and in_E[1] == 0
    for i in (0, 2):
        assert values[i] == pytest.approx(float(chain({"E": E[i]})), abs=1e-5)
        assert in_E[i] == pytest.approx(central(lambda x: chain({"E": x}), E[i]), rel=1e-3)
    expected = sum(central(lambda x, e=e: chain({"E": e, "T0": x}), 80.0, 5e-3) for e in E[::2])
    assert in_T0 == pytest.approx(expected, rel=1e-3)


@pytest.mark.slow
def test_smooth_along_a_coupling():
    def event(E):
        transition = ctjax.find_nucleation(high_t, {"E": E}, **HIGH_T)
        found = ctjax.find_percolation(high_t, {"E": E}, transition)
        return [found.beta_over_H, found.R_star_H, found.T_reheat]

    x = np.linspace(-1, 1, 200)
    values = np.log([event(0.04 + 0.01 * point) for point in x])
    fitted = np.polynomial.chebyshev.chebval(x, np.polynomial.chebyshev.chebfit(x, values, 10))
    assert np.max(np.abs(fitted.T - values)) < 1e-4


@pytest.mark.slow
def test_the_jouguet_wall():
    def event(E):
        transition = ctjax.find_nucleation(high_t, {"E": E}, **HIGH_T)
        return ctjax.find_percolation(high_t, {"E": E}, transition, "jouguet")

    found = event(0.04)
    assert found.v_wall == pytest.approx(float(ctjax.gw.jouguet_speed(found.alpha)), rel=1e-7)
    outputs = lambda E: (lambda e: jnp.stack([e.v_wall, e.R_star_H, e.beta_over_H]))(event(E))
    np.testing.assert_allclose(jax.jacfwd(outputs)(0.04), central(outputs, 0.04), rtol=1e-3)


def test_percolation_without_meeting_the_criterion():
    params = {"lam_hs": 0.88}
    never = ctjax.find_nucleation(singlet, params, **SINGLET, criterion=1e-30)
    assert never.status == "no_nucleation"
    assert ctjax.find_percolation(singlet, params, never).T_perc == pytest.approx(55.3866, rel=1e-5)


def test_a_transition_of_other_parameters_is_refused():
    (transition,) = ctjax.find_transitions(high_t, {"E": 0.05}).transitions
    for function in (ctjax.find_percolation, ctjax.action_curve):
        for params in (None, {"E": 0.055}):
            with pytest.raises(ctjax.CtjaxError, match="other `params`"):
                function(high_t, params, transition)
    nearby = ctjax.find_percolation(high_t, {"E": 0.05001}, transition)
    (own,) = ctjax.find_transitions(high_t, {"E": 0.05001}).transitions
    assert nearby.T_perc == pytest.approx(
        ctjax.find_percolation(high_t, {"E": 0.05001}, own).T_perc
    )


def test_percolation_refuses_what_it_cannot_use():
    second, first = ctjax.find_transitions(singlet).transitions
    for v_wall in (0.0, 1.2, "jouget"):
        with pytest.raises(ctjax.CtjaxError, match="v_wall|mean 'jouguet'"):
            ctjax.find_percolation(singlet, None, first, v_wall)
    with pytest.raises(ctjax.CtjaxError, match="not_first_order"):
        ctjax.find_percolation(singlet, None, second)
    assert ctjax.find_percolation(singlet, None, second, throw=False).status == "not_first_order"
    failed = ctjax.find_nucleation(high_t, {"E": 0.0}, **HIGH_T, throw=False)
    with pytest.raises(ctjax.CtjaxError, match="no_coexistence"):
        ctjax.find_percolation(high_t, {"E": 0.0}, failed)
    bare = ctjax.Model(high_t.potential, params=high_t.params, vacua=high_t.vacua)
    (transition,) = ctjax.find_transitions(bare).transitions
    with pytest.raises(ctjax.CtjaxError, match="light_dof"):
        ctjax.find_percolation(bare, None, transition)


def with_bump(phi, T, p):
    """`wall` raises the barrier and moves neither phase. Heat has no effect beyond `T_top`."""
    h, T = phi[0], T / (1 + (T / p["T_top"]) ** 40) ** (1 / 40)
    bump = p["wall"] * jnp.exp(-(((h - 40) / 8) ** 2))
    return 0.2 * (T**2 - 80**2) * h**2 - p["E"] * T * h**3 + 0.0125 * h**4 + bump


def test_every_kind_of_result_of_other_parameters_is_refused():
    model = ctjax.Model(with_bump, params={"E": 0.04, "wall": 0.0, "T_top": 1e4}, vacua=[[226]])
    history = ctjax.find_transitions(model)
    (transition,) = history.transitions
    phases = [history.phases[i] for i in (transition.false_phase, transition.true_phase)]
    uses = [
        lambda p: ctjax.action_curve(model, p, transition),
        lambda p: ctjax.action_curve(model, p, phases),
        lambda p: ctjax.vacuum_lifetime(model, p, history=history),
        lambda p: ctjax.find_percolation(model, p, transition),
        lambda p: ctjax.find_wall(model, p, transition),
    ]
    for other in ({"E": 0.041}, {"wall": 1e5}):
        for use in uses:
            with pytest.raises(ctjax.CtjaxError, match="other `params`"):
                use(other)
    for use in uses[:3]:
        use({"E": 0.04 * (1 + 1e-4)})

    cool = {"T_top": 86.5}
    uncrossed = ctjax.find_nucleation(model, cool, **HIGH_T, criterion=1e-30)
    assert np.isnan(uncrossed.T_crit)
    ctjax.action_curve(model, cool, uncrossed)
    with pytest.raises(ctjax.CtjaxError, match="no minima"):
        ctjax.action_curve(model, cool | {"E": 0.041}, uncrossed)
