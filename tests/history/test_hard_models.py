"""Models as they come from papers: the right history, or a plain refusal."""

import jax
import jax.numpy as jnp
import large_matrices
import light_higgs
import numpy as np
import pytest
from marks import slow_where

import ctjax
from ctjax._history import cooling
from ctjax._phases import survey
from ctjax._phases.phase_ends import End

T_NUC = 85.4557973  # of `high_t`


def quartic(h, T, cube=None):
    return 0.2 * (T**2 - 6400) * h**2 - 0.04 * T * (h**3 if cube is None else cube) + h**4 / 80


def T_nuc(V, vacuum, **options):
    history = ctjax.find_transitions(ctjax.Model(V, params={}, vacua=[vacuum], **options))
    return history.transitions[-1].T_nuc


@pytest.mark.parametrize(
    "cube",
    [
        lambda phi: (phi[0] ** 2) ** 1.5,
        lambda phi: jnp.sqrt(phi[0] ** 2) ** 3 + (0 * phi[0] ** 2) ** 1.5,
        lambda phi: jnp.linalg.norm(phi) ** 3,
        lambda phi: jnp.maximum(phi[0] ** 2, 0) ** 1.5 + jnp.maximum(-1 - phi[0] ** 2, 0) ** 1.5,
        lambda phi: jnp.abs(phi[0]) ** 3 + 1e-16 * phi[0] ** 4 * jnp.log(phi[0] ** 2),
    ],
)
def test_powers_and_logarithms_need_no_guard(cube):
    assert T_nuc(lambda phi, T, p: quartic(phi[0], T, cube(phi)), [226]) == pytest.approx(T_NUC)


def test_the_gradient_through_a_singular_origin():
    V = lambda phi, T, p: quartic(phi[0], T, (p["g"] ** 2 * phi[0] ** 2) ** 1.5)
    model = ctjax.Model(V, params={"g": 1.0}, vacua=[[226]])
    slope = jax.grad(lambda g: ctjax.find_transitions(model, {"g": g}).transitions[0].T_nuc)(1.0)
    assert slope == pytest.approx(3 * 0.04 * 273.74, rel=1e-4)


def test_masses_that_split_at_the_origin_keep_their_curvature():
    def V(phi, T, p):  # The eigenvalues 1 ± |h| add h² in the sum of their squares.
        split = jnp.sqrt(phi[0] ** 2)
        return (T**2 - 3) * phi[0] ** 2 + ((1 + split) ** 2 + (1 - split) ** 2) / 2 + phi[0] ** 4

    assert T_nuc(V, [1]) == pytest.approx(np.sqrt(2), rel=1e-6)


def test_a_photon_whose_mass_is_a_difference():
    def V(phi, T, p):
        W, B = (g**2 * (phi[0] ** 2 / 4 + 2 * T**2) for g in (0.6531, 0.3497))
        photon = (W + B - jnp.sqrt((W - B) ** 2 + (0.6531 * 0.3497 * phi[0] ** 2 / 2) ** 2)) / 2
        return quartic(phi[0], T) - 1e-9 * T * photon**1.5

    assert T_nuc(V, [226]) == pytest.approx(T_NUC)


def test_a_cusp_is_named():
    V = lambda phi, T, p: quartic(phi[0], T) + 1e4 * jnp.sqrt((phi[0] - 226) ** 2)
    with pytest.raises(ctjax.CtjaxError, match=r"phi = \(226\)"):
        T_nuc(V, [226])


def two_scales(w, angle=0.0):
    turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])

    def V(phi, T, p):
        h, s = phi @ p["turn"] if angle else phi
        return quartic(h, T) + (s**2 - p["w"] ** 2) ** 2 / 40 + (T * s) ** 2 / 20

    model = ctjax.Model(V, params={"w": w, "turn": turn}, vacua=[turn @ [226, w]], light_dof=100)
    return ctjax.find_transitions(model, throw=False)


@pytest.mark.parametrize("w", [1e5, 1e8, 1e10, 1e12])
def test_a_transition_far_below_another(w):
    assert [t.T_nuc for t in two_scales(w).transitions] == pytest.approx([w, T_NUC])


@pytest.mark.parametrize(
    "case", slow_where(lambda case: case != (1, 0), [(0, 226), (1, 226), (0, 0), (1, 0)])
)
def test_any_hierarchy_is_solved_or_named(case):
    light, guess = case

    def V(phi, T, p):
        h, s = phi[light], phi[1 - light]
        portal = 300 * h**2 * (s**2 / p["w"] ** 2 - 1)
        return quartic(h, T) + (s**2 - p["w"] ** 2) ** 2 / 40 + (T * s) ** 2 / 20 + portal

    for w in (3.3e10, 7.1e14, 2.3e17, 1.2e19, 4.4e23):
        model = ctjax.Model(V, params={"w": w}, vacua=[np.roll([guess, w], light)], light_dof=100)
        history = ctjax.find_transitions(model, throw=False)
        if history.ok or w < 1e20:
            assert [t.T_nuc for t in history.transitions] == pytest.approx([w, T_NUC])
        else:
            assert history.status == "hierarchy"


@pytest.mark.parametrize("w", [1e4, 1e6, 1e7, 1e8, 1e9, 1e10, 1e13, 1e16, 1e20])
def test_a_hierarchy_that_rounding_hides_is_named(w):
    history = two_scales(w, angle=0.6)
    if history.ok or w == 1e4:
        assert [t.T_nuc for t in history.transitions] == pytest.approx([w, T_NUC], rel=1e-5)
    else:
        assert history.status == "hierarchy"


@pytest.mark.parametrize("guess", [314.0, -314.0, 2200.0])
def test_a_periodic_potential_decays_through_its_lower_barrier(guess):
    def V(phi, T, p):
        angle = phi[0] / 100
        waves = (1 - T**2 / 1e4) * jnp.cos(angle) - jnp.cos(2 * angle) / 10 + jnp.sin(angle) / 20
        return 1e8 * waves

    assert T_nuc(V, [guess]) == pytest.approx(91.636402)  # from an independent solver


def test_a_polynomial_whose_second_bounce_goes_round_the_origin():
    def V(phi, T, p):
        x, y = phi
        squares = (0.57543 * T**2 - 26636.7) * x**2 + (0.21167 * T**2 - 26547.2) * y**2
        cubes = (1.5568 + 0.037067 * T) * x**3 + (0.0432 * T - 0.2078) * y**3
        mixed = x * y * (572.887 - 0.4325 * y - 0.5534 * x + 0.55354 * x * y / 2)
        own = (0.30019 * x**4 + 0.44509 * y**4) / 4 - T**2 * (0.52483 * x + 0.92624 * y)
        return squares / 2 + cubes + mixed + own

    history = ctjax.find_transitions(ctjax.Model(V, params={}, vacua=[[298, 0], [0, 244]]))
    assert history.transitions[0].T_nuc == pytest.approx(319.196, rel=1e-5) and history.trapped


def valid_above(T_min):
    V = lambda phi, T, p: quartic(phi[0], T) + jnp.where(T < T_min, np.nan, 0.0) * phi[0] ** 2
    return ctjax.Model(V, params={}, vacua=[[200]], T_min=T_min, light_dof=100)


def test_the_history_stops_at_T_min():
    history = ctjax.find_transitions(valid_above(60.0))
    assert history.transitions[0].T_nuc == pytest.approx(T_NUC) and "T_min = 60" in str(history)
    assert (history.final_phase.cold_end, history.final_phase.T_min) == ("T_min", 60)
    assert ctjax.find_percolation(valid_above(60.0), None, history.transitions[0]).ok
    with pytest.raises(ctjax.CtjaxError, match="exists from"):
        history.final_phase(50.0)


def test_nucleation_below_T_min_is_out_of_range():
    model = valid_above(86.0)
    (stalled,) = ctjax.find_transitions(model).stalled
    assert "T_min" in stalled.reason
    assert ctjax.find_percolation(model, None, stalled).status == "out_of_range"
    pair = ctjax.find_nucleation(model, false_vacuum=[0], true_vacuum=[160], T_guess=70.0)
    assert pair.status == "out_of_range" and pair.T_crit == pytest.approx(87.2871561)
    with pytest.raises(ctjax.CtjaxError, match="`T_min` must"):
        ctjax.Model(model.potential, params={}, vacua=[[1]], T_min=5.0, T_max=4.0)


def test_whole_mass_matrices():
    diagram = ctjax.find_phases(large_matrices.with_edit())
    assert pytest.approx(large_matrices.T_CRIT) in [c.T_crit for c in diagram.critical_points]


def inner_well(phi, T, p):
    """Minima near 100 and 200. The inner one is the deeper above T = 100."""
    x = phi[0] - p["origin"]
    u = (x / 100) ** 2
    return 1e6 * ((u - 1) ** 2 * (u - 4) ** 2 + 0.1 * (T - 100) * u)


@pytest.mark.parametrize("origin", [0.0, -209.0, 3000.0])
@pytest.mark.parametrize("T_max", [101.0, 110.0, 125.0, 200.0, None])
def test_a_deeper_minimum_inside_the_vev(T_max, origin):
    model = ctjax.Model(inner_well, params={"origin": origin}, vacua=[[origin + 209]], T_max=T_max)
    last = ctjax.find_transitions(model).transitions[-1]
    assert last.T_nuc == pytest.approx(88.539, abs=2e-3)


@pytest.mark.parametrize("place", [30.0, 77.0, 118.0, 160.0])
def test_a_narrow_well_between_the_origin_and_the_vev(place):
    def V(phi, T, p):  # The well exists only while it is warm, so no end of a phase leads to it.
        depth = 4e7 * jnp.exp(-(((T - 45) / 25) ** 4))
        return quartic(phi[0], T) - depth * jnp.exp(-(((phi[0] - p["place"]) / 6) ** 2))

    phases = ctjax.find_phases(ctjax.Model(V, params={"place": place}, vacua=[[226]]))
    present = [phase(45.0)[0] for phase in phases if phase.T_min < 45 < phase.T_max]
    assert pytest.approx(place, abs=1) in present


@pytest.mark.parametrize("daisy", ["arnold-espinosa", "parwani"])
@pytest.mark.parametrize(
    "written", ["by_hand", pytest.param("from_lagrangian", marks=pytest.mark.slow)]
)
def test_a_light_higgs_has_one_transition(written, daisy):
    for m_h in (30.0, 37.5, 45.0, 50.0, 65.0, 80.0):
        history = ctjax.find_transitions(getattr(light_higgs, written)(daisy), {"m_h": m_h})
        assert (len(history.phases), history.pattern, history.trapped) == (2, "(0) => (v)", False)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*(coexist only|does not hold all)")
def test_a_light_higgs_as_a_class():
    for m_h in (30.0, 37.5, 45.0, 50.0, 65.0, 80.0):
        (step,) = light_higgs.LightHiggs(m_h).findAllTransitions()
        (right,) = ctjax.find_transitions(light_higgs.by_hand("parwani"), {"m_h": m_h}).transitions
        assert step["Tnuc"] == pytest.approx(right.T_nuc, rel=1e-6)


def test_the_hop_of_a_light_higgs_gets_a_note():
    history = ctjax.find_transitions(light_higgs.by_hand("arnold-espinosa"))
    # The value is from SciPy's quadrature and minimiser.
    assert history.transitions[0].T_crit == pytest.approx(63.27825, rel=1e-6)
    assert any("jumps slightly" in note and "54.95" in note for note in history.notes)


def test_only_fields_that_leave_zero_turn_on():
    def V(phi, T, p):
        h, s = phi - p["origin"]
        return quartic(h, T) + 0.01 * (165**2 - h**2) * s**2 + s**4 / 4

    for s, fields, words in ((0.0, (1,), "phi[1] turns on"), (50.0, (), "passes continuously")):
        model = ctjax.Model(V, params={"origin": np.array([0, s])}, vacua=[[226, 20 + s]])
        history = ctjax.find_transitions(model)
        assert history.transitions[-1].turns_on == fields and words in " ".join(history.notes)


def test_a_wrong_story_fails_its_check(monkeypatch):
    follow = survey.Survey.follow

    def past_its_end(self, found, T):
        traced = follow(self, found, T)
        if np.any(traced.track.phi):
            return traced
        stretched = np.where(traced.track.T == traced.track.T[0], self.T_cold, traced.track.T)
        return traced._replace(track=traced.track._replace(T=stretched), ends=np.full(2, End.limit))

    monkeypatch.setattr(survey.Survey, "follow", past_its_end)
    monkeypatch.setattr(cooling.Cooling, "_try_channels", lambda self: [])
    assert ctjax.find_transitions(ctjax.models.high_t, throw=False).status == "inconsistent"
