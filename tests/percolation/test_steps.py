"""A phase that changes continuously is still the same phase, from nucleation to the spectrum.

The spectator s has V = λ (s² − m² (1 − T²/T_s²))²/4 up to a term that is the same for all fields,
so it condenses at T_s. If it does not couple to h, then S₃ is exactly that without it.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ctjax

QUARTIC = {"D": 0.2, "E": 0.04, "lam": 0.05, "T0": 80.0}
SPECTATOR = {"T_s": 85.3, "sign": 1.0, "share": 1e-5, "portal": 0.0}


def quartic(phi, T, p):
    h = phi[0]
    return p["D"] * (T**2 - p["T0"] ** 2) * h**2 - p["E"] * T * h**3 + p["lam"] * h**4 / 4


def with_spectator(phi, T, p):
    """With `sign` = −1 the field melts on cooling. Its energy is about `share` times T⁴."""
    h, s = phi
    mass_sq = p["sign"] * jnp.tanh((T**2 - p["T_s"] ** 2) / 60**2) * 60**2 + p["portal"] * h**2
    return quartic(phi, T, p) + p["share"] * (2 * mass_sq * s**2 + s**4)


alone = ctjax.Model(quartic, params=QUARTIC, vacua=[[226.0]], light_dof=106.75)
beside = ctjax.Model(
    with_spectator, params=QUARTIC | SPECTATOR, vacua=[[226.0, 60.0]], light_dof=106.75
)


def main_transition(model, params):
    (transition,) = [t for t in ctjax.find_transitions(model, params).transitions if t.order == 1]
    return transition


def guessed(model, params, s=0.0):
    ends = np.array([[0.0, s], [160.0, s]])[:, : 1 + (model is beside)]
    return ctjax.find_nucleation(
        model, params, false_vacuum=ends[0], true_vacuum=ends[1], T_guess=87.0
    )


def chain(model, params, transition):
    event = ctjax.find_percolation(model, params, transition, v_wall=0.9)
    wall = ctjax.find_wall(model, params, event, v_wall=0.5)
    spectrum = ctjax.gw.spectrum(event)
    assert event.ok and wall.ok and spectrum.ok
    return {
        "T_crit": transition.T_crit,
        "T_nuc": transition.T_nuc,
        **{name: getattr(event, name) for name in ("T_perc", "T_reheat", "alpha", "R_star_H")},
        "beta_over_H": event.beta_over_H,
        "kappa": wall.kappa,
        "f_peak": spectrum.f_peak,
        "peak": spectrum.peak,
    }


# The transition has T_crit = 87.29, T_nuc = 85.46, T_perc = 85.26 and T_reheat = 86.2.
_random = np.random.default_rng(22)
STEPS = [
    {"T_s": float(_random.uniform(*limits)), "sign": sign}
    for limits in [(86.3, 87.2), (85.5, 86.0), (85.28, 85.44), (85.1, 85.25), (70, 85), (88, 120)]
    for sign in (1.0, -1.0)
]


@pytest.mark.parametrize("step", STEPS, ids=lambda step: f"{step['sign']:+.0f}@{step['T_s']:.2f}")
def test_a_spectator_that_condenses_or_melts_moves_nothing(step):
    right = chain(alone, None, main_transition(alone, None))
    s = 20.0 * (step["sign"] * (step["T_s"] - 87.0) > 0)
    for transition in (main_transition(beside, step), guessed(beside, step, s)):
        for name, value in chain(beside, step, transition).items():
            assert value == pytest.approx(right[name], rel=SPECTATOR["share"]), name
    assert not ctjax.find_transitions(beside, step).stalled


def entropy(T, params):
    """That of the false phase, in closed form."""
    mass_sq = lambda T: jnp.tanh((T**2 - params["T_s"] ** 2) / 60**2) * 60**2
    pressure = lambda T: (
        np.pi**2 / 90 * 106.75 * T**4 + params["share"] * jnp.minimum(mass_sq(T), 0) ** 2
    )
    return jax.grad(pressure)(T)


def test_a_heavy_spectator_slows_the_cooling_as_a_plain_integration_says():
    """Below its step the heat capacity is 40% greater, so the bubbles have that much more time."""
    params = {"T_s": 85.33, "share": 7.0}
    transition = main_transition(beside, params)
    event = ctjax.find_percolation(beside, params, transition)

    S3 = ctjax.action_curve(alone, None, main_transition(alone, None))
    nodes = np.linspace(85.1, 85.7, 9)
    fit = np.polynomial.Chebyshev.fit(nodes, np.log(np.asarray(S3(nodes)) / nodes), 8)
    edges = np.linspace(85.7, 85.1, 6001)
    T, exponent = (edges[1:] + edges[:-1]) / 2, np.exp(fit((edges[1:] + edges[:-1]) / 2))
    s = np.asarray(jax.vmap(lambda T: entropy(T, params))(edges))
    log_a = np.log(s[0] / s) / 3
    condensate = np.minimum(np.tanh((T**2 - params["T_s"] ** 2) / 60**2) * 60**2, 0) ** 2
    pressure = np.pi**2 / 90 * 106.75 * T**4 + params["share"] * condensate
    ground = (
        -((0.2 * 80**2) ** 2) / 0.05 - params["share"] * (np.tanh(85.33**2 / 60**2) * 60**2) ** 2
    )
    H = np.sqrt((T * (s[1:] + s[:-1]) / 2 - pressure - ground) / 3) / 2.435e18
    dt, a = np.diff(log_a) / H, np.exp((log_a[1:] + log_a[:-1]) / 2)
    eta = np.cumsum(dt / a) - dt / a / 2
    births = T**4 * (exponent / 2 / np.pi) ** 1.5 * np.exp(-exponent) * a**3 * dt
    volume = np.array(
        [4 * np.pi / 3 * births[:i] @ (eta[i] - eta[:i]) ** 3 for i in range(3, 6000)]
    )
    at = np.log(-np.log(0.71)), np.log(volume)
    density = np.cumsum(survivors := births[3:] * np.exp(-volume)) - survivors / 2
    assert event.T_perc == pytest.approx(np.interp(*at, T[3:]), rel=1e-7)
    assert event.R_star_H == pytest.approx(np.interp(*at, (H * a)[3:] / np.cbrt(density)), rel=1e-4)


# With a portal the true phase has its step elsewhere, near √(T_s² − portal h²).
COUPLED = [
    {"T_s": 85.5, "portal": 0.02, "share": 0.02},
    {"T_s": 89.0, "portal": 0.02, "share": 0.02},
]


def test_the_separation_of_bubbles_moves_with_a_step_inside_its_window():
    def R_star_H(T_s):
        own = COUPLED[0] | {"T_s": T_s}
        return ctjax.find_percolation(beside, own, main_transition(beside, own)).R_star_H

    assert jax.grad(R_star_H)(85.5) == pytest.approx(
        (R_star_H(85.52) - R_star_H(85.48)) / 0.04, rel=5e-3
    )


@pytest.mark.slow
@pytest.mark.parametrize("params", COUPLED)
def test_gradients_through_a_step_match_differences(params):
    def outputs(T_s):
        own = params | {"T_s": T_s}
        transition = main_transition(beside, own)
        event = ctjax.find_percolation(beside, own, transition)
        wall = ctjax.find_wall(beside, own, event, v_wall=0.5)
        return jnp.stack(
            [transition.T_crit, event.T_perc, event.T_reheat, event.R_star_H, wall.kappa]
        )

    T_s, step = params["T_s"], 0.02
    differences = (outputs(T_s + step) - outputs(T_s - step)) / (2 * step)
    np.testing.assert_allclose(jax.jacfwd(outputs)(T_s), differences, rtol=5e-3, atol=1e-9)


@pytest.mark.slow
def test_steps_are_followed_under_jit_and_vmap():
    def T_reheat(T_s):
        return ctjax.find_percolation(beside, {"T_s": T_s}, guessed(beside, {"T_s": T_s})).T_reheat

    right = ctjax.find_percolation(alone, None, main_transition(alone, None)).T_reheat
    np.testing.assert_allclose(
        jax.jit(jax.vmap(T_reheat))(jnp.array([60, 85.3, 86.5])), right, rtol=1e-6
    )


def dark_sector(g, m_X, with_higgs):
    """A scale-invariant dark SU(2). At one loop the Higgs condenses by a very weak jump."""
    w, square = 2 * m_X / g, lambda x: jnp.vdot(x, x).real

    def potential(f, p):
        H, S = square(f["H"]), square(f["S"])
        return 0.13 * H**2 - 0.26 * (246 / w) ** 2 * H * S + 3 * g**4 / (256 * np.pi**2) * S**2

    theory = ctjax.models.standard_model.extended(
        gauge={"X": ("SU(2)", g)}, scalars={"S": {"X": 2}}, potential=potential, replace="potential"
    )
    both = lambda x: {"H": [0, x[0] / 2**0.5], "S": [0, x[1] / 2**0.5]}
    background = theory.along(both if with_higgs else lambda x: {"S": [0, x[0] / 2**0.5]})
    V = ctjax.one_loop_potential(*background, renorm_scale=m_X, daisy="arnold-espinosa")
    return ctjax.Model(V, params={}, vacua=[[246.0, w] if with_higgs else [w]])


@pytest.mark.parametrize(("g", "m_X"), [(1.0, 1e4), pytest.param(1.5, 1e3, marks=pytest.mark.slow)])
def test_the_electroweak_step_changes_a_dark_transition_only_by_its_share(g, m_X):
    events = []
    for model in (dark_sector(g, m_X, True), dark_sector(g, m_X, False)):
        history = ctjax.find_transitions(model, criterion="rate")
        events.append(ctjax.find_percolation(model, None, history.transitions[0]))
        assert events[-1].ok and np.isfinite(history.transitions[0].T_crit) and not history.stalled
    for name, rtol in {"T_perc": 2e-4, "T_reheat": 2e-3, "R_star_H": 2e-3}.items():
        assert getattr(events[0], name) == pytest.approx(getattr(events[1], name), rel=rtol)
