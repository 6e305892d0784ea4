"""The built-in models against other codes' points, and against their own inputs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq, minimize_scalar

import ctjax
from ctjax.models import _singlet, _two_doublets
from ctjax.models import _standard_model as sm

singlet, dark_u1 = ctjax.models.singlet, ctjax.models.dark_u1
YUKAWAS = np.array([sm.y_t, sm.y_b, sm.y_tau]) ** 2
GAUGE = np.array([sm.g**2, sm.g**2 + sm.g_prime**2])
DOF = np.array([1, 1, 1, 1, 1, 6, 3, -12, -12, -4])


def log(x):
    return jnp.log(jnp.abs(x) + 1e-100)


def goldstone_shift(phi, p, Q):
    """PhaseTracer adds the one-loop self-energy to the Goldstones' mass."""
    h_sq, scalars = phi[0] ** 2, jnp.diag(jax.hessian(_singlet.tree)(phi, p))
    masses = jnp.hstack([scalars, YUKAWAS * h_sq / 2, GAUGE * h_sq / 4])
    weights = jnp.hstack(
        [3 * _singlet.lam_h, p["lam_hs"] / 2, -YUKAWAS * [6, 6, 2], GAUGE * [1.5, 0.75]]
    )
    constants = np.array([1, 1, 1, 1, 1, 1 / 3, 1 / 3])
    return jnp.sum(weights * masses * (log(masses / Q**2) - constants)) / (16 * np.pi**2)


def sorted_masses(phi, p, Q):
    """It pairs each scalar with a mass in the vacuum by their order."""
    (a, b), (_, c) = jax.hessian(_singlet.tree)(phi, p)
    split = jnp.sqrt((a - c) ** 2 / 4 + b**2)
    goldstone = _singlet.goldstone(phi, p) + goldstone_shift(phi, p, Q)
    scalars = jnp.sort(
        jnp.hstack([(a + c) / 2 - split, (a + c) / 2 + split, goldstone * np.ones(3)])
    )
    return jnp.hstack([scalars, GAUGE * phi[0] ** 2 / 4, YUKAWAS * phi[0] ** 2 / 2])


def test_singlet_meets_phasetracer_in_its_conventions():
    p, vacuum = singlet.params, np.array([sm.v, 0.0])

    def ms_bar(h, Q):
        m, c = sorted_masses(jnp.array([h, 0.0]), p, Q), np.where(np.isin(DOF, (6, 3)), 5 / 6, 1.5)
        return jnp.sum(DOF * m**2 * (log(m / Q**2) - c))

    slope = jax.grad(ms_bar)
    Q = brentq(jax.jit(lambda Q: jax.grad(slope)(sm.v, Q) - slope(sm.v, Q) / sm.v), 10, 500)

    @jax.jit
    def V(phi, T):
        m, m0 = sorted_masses(phi, p, Q), sorted_masses(vacuum, p, Q)
        cold = jnp.sum(DOF * m * (m * (log(m / m0) - 1.5) + 2 * m0)) / (64 * np.pi**2)

        def goldstones(m_sq):
            cube = lambda x: jnp.maximum(x, 0) ** 1.5
            ring = cube(m_sq + _singlet.debye(phi, T, p)[0, 0]) - cube(m_sq)
            return 3 * (
                T**4 * ctjax.J_boson(m_sq / T**2) / (2 * np.pi**2) - T * ring / (12 * np.pi)
            )

        plain = _singlet.goldstone(phi, p)
        ours = singlet.potential(phi, T, p) - singlet.potential(phi, 0.0, p)
        shifted = goldstones(plain + goldstone_shift(phi, p, Q)) - goldstones(plain)
        return _singlet.tree(phi, p) + cold + ours + shifted

    def minimum(axis, T):
        return minimize_scalar(lambda x: float(V(x * np.eye(2)[axis], T)), bounds=(170, 260))

    T_crit = brentq(lambda T: minimum(0, T).fun - minimum(1, T).fun, 100.0, 125.0)
    assert T_crit == pytest.approx(111.6821, rel=1e-5)
    assert [minimum(axis, T_crit).x for axis in (0, 1)] == pytest.approx(
        [205.986, 213.084], rel=1e-5
    )


def test_singlet_takes_two_steps_to_the_electroweak_vacuum():
    history = ctjax.find_transitions(singlet)
    assert history.pattern == "(0,0) -> (0,v) => (v,0)"
    np.testing.assert_allclose(history.final_phase(0.0), [sm.v, 0], rtol=1e-9)
    assert history.transitions[1].T_crit == pytest.approx(111.6821, rel=0.02)  # the scheme's effect


@pytest.mark.parametrize("point", [(54.757, 0.44269, 0.45829), (56.699, 0.39075, 0.93118)])
def test_an_image_behind_a_mirror_does_not_spoil_the_history(point):
    # From (0, s) no bounce leads directly to (h, -s): the minima (h, s) and (0, -s) are in the way.
    history = ctjax.find_transitions(singlet, dict(zip(("m_s", "lam_hs", "lam_s"), point)))
    assert history.pattern == "(0,0) -> (0,v) => (v,v) -> (v,0)"
    step = history.transitions[1]
    assert step.false_vacuum[1] * step.true_vacuum[1] > 0
    assert step.action / step.T_nuc == pytest.approx(140, rel=1e-6)


@pytest.mark.parametrize("name", ["singlet", "two_doublets"])
def test_a_hot_plasma_is_counted_once(name):
    model, T = getattr(ctjax.models, name), 1e5
    module = {"singlet": _singlet, "two_doublets": _two_doublets}[name]
    massless = {key: 0.0 for key in model.params if key.startswith("lam")}
    V = jax.jit(model.potential)(np.zeros(2), T, model.params | massless)
    extra = 1 if module is _singlet else 4
    # The ring terms, which are interactions, change the pressure by a few degrees of freedom.
    assert model.light_dof - V * 90 / (np.pi**2 * T**4) == pytest.approx(106.75 + extra, abs=5)


def test_two_doublets_has_the_masses_it_is_given_and_its_full_matrix():
    p = ctjax.models.two_doublets.params | {"cos_beta_alpha": 0.1, "m_Hpm": 380.0}
    m11, m22, l1, l2, l3, l4, l5 = _two_doublets.couplings(p)

    def full(x):
        first, second = (x[::2] + 1j * x[1::2]).reshape(2, 2) / np.sqrt(2)
        a, b, mixed = (
            jnp.vdot(first, first).real,
            jnp.vdot(second, second).real,
            jnp.vdot(first, second),
        )
        quartic = l1 * a**2 / 2 + l2 * b**2 / 2 + l3 * a * b + l4 * (mixed * mixed.conj()).real
        return m11 * a + m22 * b - 2 * p["m12_sq"] * mixed.real + quartic + l5 * (mixed**2).real

    def spectrum(phi):
        blocks = np.linalg.eigvalsh(_two_doublets.scalars(jnp.asarray(phi), p))
        return np.sort(np.concatenate([*blocks, blocks[2]]))

    point = np.array([0, 0, 70.0, 0, 0, 0, -130.0, 0])
    np.testing.assert_allclose(
        spectrum([70.0, -130.0]), np.linalg.eigvalsh(jax.hessian(full)(point))
    )
    expected = np.array([0, 0, 0, sm.m_h, 200, 380, 380, 420]) ** 2
    np.testing.assert_allclose(spectrum(_two_doublets.vacuum(p)), expected, atol=1e-8)


def dark_event(v_wall=1.0, **params):
    guess = {"false_vacuum": [0], "true_vacuum": [params.get("v", 0.1)], "criterion": "rate"}
    transition = ctjax.find_nucleation(
        dark_u1, params, **guess, T_guess=0.05 * params.get("v", 0.1)
    )
    return transition, ctjax.find_percolation(dark_u1, params, transition, v_wall)


def test_dark_u1_meets_transitionlistener():
    transition, event = dark_event()
    assert transition.T_crit == pytest.approx(21.734e-3, rel=1e-4)
    assert event.T_perc == pytest.approx(2.212e-3, rel=3e-4)
    assert transition.T_nuc == pytest.approx(2.570e-3, rel=0.05)
    # Its T_nuc is where a sphere of radius 1/H holds one bubble: Γ/H⁴ = (β/H − 4) 3/4π.
    slope = float(transition.beta_over_H) - 4
    later = transition.T_nuc * (3 * slope / (4 * np.pi)) ** (-1 / slope)
    assert later == pytest.approx(2.570e-3, rel=3e-3)
    assert (event.T_reheat, event.R_star_H) == pytest.approx((10.26e-3, 0.0707), rel=1e-2)
    assert any('criterion="rate"' in note for note in ctjax.find_transitions(dark_u1).notes)


@pytest.mark.parametrize("g", [0.66, 0.62, 0.52])
def test_strong_supercooling_reheats_to_the_vacuum_energy(g):
    _, event = dark_event(g=g, v=1000.0)
    assert event.ok and event.alpha > 1e4
    released = event.alpha_trace * event.dof * event.T_perc**4
    assert event.dof_reheat * event.T_reheat**4 == pytest.approx(float(released), rel=0.1)
    assert np.isfinite(ctjax.gw.snr(ctjax.gw.spectrum(event)))


def test_slow_transitions_say_how_far_they_get():
    assert dark_event(g=0.58, v=1000.0)[1].shrinking
    growing = dark_event(g=0.53, v=1000.0)[1]
    assert growing.ok and not growing.shrinking
    events = [dark_event(v_wall, g=0.8, v=1e11) for v_wall in (1.0, 0.024, 0.001)]
    assert all(transition.ok for transition, _ in events)
    stages = list(dict.fromkeys(event.status.name for _, event in events))
    assert stages == ["ok", "no_completion", "no_percolation"]
