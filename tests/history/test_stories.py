"""Each kind of thermal history, in a small model of its own."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ctjax


def polynomial(phi, T, p):
    """One function for every story, so that it compiles once. Each coefficient is for (x, y)."""
    square = (p["m"] + p["c"] * T**2) * phi**2 / 2
    odd = p["tilt"] * phi - (p["e"] * T + p["k"]) * phi**3
    own = square + odd + p["lam"] * phi**4 / 4 + p["six"] * phi**6
    return jnp.sum(own) + p["portal"] * phi[0] ** 2 * phi[1] ** 2 / 4


def model(vacua, T_max=None, **given):
    params = {"m": (-1, 1), "c": (1, 1), "lam": (1, 1), "portal": 0.0}
    params |= dict.fromkeys(("tilt", "e", "k", "six"), (0, 0))
    return ctjax.Model(polynomial, params=params | given, vacua=vacua, T_max=T_max, light_dof=100)


def noted(history, words):
    return any(words in note for note in history.notes)


def test_second_order_steps_name_their_field():
    two_steps = model([[1, 2]], m=(-1, -4))
    history = ctjax.find_transitions(two_steps)
    assert history.pattern == "(0,0) -> (0,v) -> (v,v)"
    assert [t.turns_on for t in history.transitions] == [(1,), (0,)]
    assert [t.T_nuc for t in history.transitions] == pytest.approx([2, 1], rel=1e-7)
    assert noted(history, "phi[1] turns on") and history.ends_in_deepest
    np.testing.assert_allclose(history.final_phase([0, 0.5]), np.sqrt([[1, 4], [0.75, 3.75]]))
    T_crit = lambda m: ctjax.find_transitions(two_steps, {"m": m}).transitions[1].T_crit
    np.testing.assert_allclose(jax.grad(T_crit)(jnp.array([-1.0, -4.0])), [-0.5, 0], atol=1e-6)


def test_a_crossover_is_no_transition():
    history = ctjax.find_transitions(model([[1, 0]], tilt=(-0.003, 0)))
    assert not history.transitions and history.ends_in_deepest
    assert noted(history, "crossover near T = 1.0")


def test_branches_merge_smoothly_and_the_symmetry_is_never_restored():
    history = ctjax.find_transitions(model([[0.5, 0]], m=(1, 1), c=(-1, 1)))
    (step,) = history.transitions
    assert history.pattern == "(v,0) -> (0,0)" and step.T_crit == pytest.approx(1, rel=1e-7)
    assert noted(history, "not restored") and noted(history, "phi[0] turns off")


# In both, y turns on inside the true phase: continuously, or by a jump too large to be a step.
WITH_A_STEP = {"m": (1, 1.5), "lam": (-4, 4), "six": (0.25, 0), "portal": -1.6}
DEEPER_AT_BIRTH = WITH_A_STEP | {"lam": (-4, -0.1), "six": (0.25, 0.25)}


def test_a_true_phase_keeps_its_critical_temperature_through_a_step():
    """The phases along x alone cross at 1 + T² = 2."""
    history = ctjax.find_transitions(model([[1.6, 0.4]], **WITH_A_STEP), criterion=37.0)
    (transition,) = history.transitions
    assert history.pattern == "(0,0) => (v,v)" and not history.stalled
    assert transition.T_crit == pytest.approx(1, rel=1e-9)
    (never,) = ctjax.find_transitions(model([[1.6, 0.4]], **WITH_A_STEP), criterion=30.0).stalled
    assert never.T_crit == pytest.approx(1, rel=1e-9) and "never met" in never.reason


def test_a_phase_that_is_deeper_when_it_appears_after_one_that_ends_first():
    history = ctjax.find_transitions(model([[1.6, 0.4]], **DEEPER_AT_BIRTH), criterion=37.0)
    (transition,), (missed,) = history.transitions, history.stalled
    assert history.pattern == "(0,0) => (v,v)" and np.isnan(transition.T_crit)
    assert transition.T_nuc < history.final_phase.T_max < missed.T_crit
    assert transition.action / transition.T_nuc == pytest.approx(37, rel=1e-6)
    assert noted(history, "as soon as both exist") and "ends before it nucleates" in missed.reason


def test_the_least_action_does_not_depend_on_the_criterion():
    late = model([[1.6, 0.4]], **DEEPER_AT_BIRTH)
    (by_number,), (by_function,) = (
        ctjax.find_transitions(late, criterion=criterion).stalled
        for criterion in (37.0, lambda S3, T: S3 / T - 37)
    )
    assert by_function.least_action_over_T == pytest.approx(by_number.least_action_over_T, rel=1e-3)
    assert by_function.T_of_least == pytest.approx(by_number.T_of_least, rel=1e-5)


def test_a_phase_that_ends_before_it_nucleates():
    weak = model([[1, 0]], e=(0.1, 0))
    history = ctjax.find_transitions(weak, criterion=1e-30)
    (fall,) = history.transitions
    assert (fall.order, fall.bounce, fall.action) == (1, None, 0)
    assert (fall.T_nuc, fall.true_vacuum[0]) == pytest.approx((1, 0.3), rel=1e-6)
    assert noted(history, "without bubbles")


@pytest.mark.parametrize(("e_y", "winner"), [(0.05, "(0,v)"), (0.03, "(v,0)")])
def test_competing_true_vacua(e_y, winner):
    race = model([[4, 0], [0, 4]], m=(-1, -1), e=(0.04, e_y), lam=(0.05, 0.05), portal=3.0)
    history = ctjax.find_transitions(race)
    assert history.pattern == f"(0,0) => {winner}"
    alone = [
        ctjax.find_transitions(model([[4, 0]], e=(e, 0), lam=(0.05, 1))).transitions[0].T_nuc
        for e in (0.04, e_y)
    ]
    assert history.transitions[0].T_nuc == pytest.approx(float(max(alone)), rel=1e-7)


def test_a_deeper_minimum_that_was_not_listed():
    hidden = model([[1, 0]], m=(-1, 4), lam=(1, -1), six=(0, 0.006), c=(1, 10), portal=2.0)
    history = ctjax.find_transitions(hidden, criterion=1.0)
    assert history.trapped and not history.ends_in_deepest
    assert noted(history, "not among `vacua`") and len(history.stalled) == 1


def test_unbounded_far_away():
    history = ctjax.find_transitions(model([[1, 0]], six=(-1e-3, 0), T_max=2.0))
    assert history.ok and not history.ends_in_deepest and noted(history, "unbounded below")


def test_unbounded_under_the_universe():
    cliff = model([[1, 0]], lam=(-1, 1))
    history = ctjax.find_transitions(cliff, throw=False)
    assert history.status == "unbounded" and history.final_phase is None
    with pytest.raises(ctjax.CtjaxError, match="unbounded"):
        ctjax.find_transitions(cliff)


@pytest.mark.parametrize("portal", [0.0, 1e-12])
def test_vevs_four_decades_apart(portal):
    # Twice the model `high_t`, whose potential at the higher scale is 1e16 times that at the lower.
    T0 = np.array([80e4, 80.0])
    both = model([[226e4, 226]], m=-0.4 * T0**2, c=(0.4, 0.4), e=(0.04, 0.04), lam=(0.05, 0.05))
    shift = portal * 8 * T0[0] ** 2 / 2  # what the heavy vev adds to the light field's m²
    params = {"portal": portal, "m": both.params["m"] - [0, shift]}
    heavy, light = ctjax.find_transitions(both, params).transitions
    assert heavy.T_nuc == pytest.approx(85.4557973e4, rel=1e-6)
    assert (light.T_crit, light.T_nuc) == pytest.approx((87.2871561, 85.4557973), rel=1e-6)
    assert light.beta_over_H == pytest.approx(10841.1, rel=1e-4)


def test_second_order_steps_four_decades_apart():
    history = ctjax.find_transitions(model([[1e4, 1]], m=(-1e8, -1)))
    assert [(t.order, t.turns_on) for t in history.transitions] == [(2, (0,)), (2, (1,))]
    assert [t.T_crit for t in history.transitions] == pytest.approx([1e4, 1], rel=1e-6)


def test_a_declared_symmetry():
    twins = {"m": (-1, -1), "e": (0.04, 0.04), "lam": (0.05, 0.05), "portal": 3.0}
    params, swap = model([[4, 0]], **twins).params, [[0, 1], [1, 0]]
    for symmetries in ([swap], []):
        both = ctjax.Model(polynomial, params=params, vacua=[[4, 0]], symmetries=symmetries)
        history = ctjax.find_transitions(both)
        assert [point.order for point in history.critical_points].count(1) == 1
        assert noted(history, "`light_dof`") and np.isnan(history.transitions[0].alpha)
    with pytest.raises(ctjax.CtjaxError, match="does not leave the potential unchanged"):
        ctjax.find_phases(
            ctjax.Model(
                polynomial, params=params | {"e": (0, 1)}, vacua=[[4, 0]], symmetries=[swap]
            )
        )


def test_a_continuous_symmetry():
    shape = {"m": (-1, -1), "lam": (1, 1), "portal": 2.0}
    history = ctjax.find_transitions(model([[0.6, 0.8]], **shape))
    assert len(history.phases) == 2 and history.ends_in_deepest
    assert history.transitions[0].T_crit == pytest.approx(1, rel=1e-7)


def test_find_transitions_says_that_it_cannot_be_jitted():
    plain = model([[1, 0]])
    for transform in (jax.jit, jax.vmap):
        with pytest.raises(ctjax.CtjaxError, match="find_nucleation"):
            transform(lambda x: ctjax.find_transitions(plain, {"portal": x}).ok)(jnp.zeros(2))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ctjax.find_phases(model([[1, 0]]), {"portl": 1}), "Did you mean 'portal'"),
        (lambda: ctjax.find_phases(model([[1, 0]]), {"portal": np.nan}), "must be finite"),
        (lambda: ctjax.find_phases(model([[1, 0, 0]])), "length of the vacua"),
        (lambda: model([[1, 0], [1]]), "same length"),
        (lambda: ctjax.find_phases(model([[0, 0]])), "sets no scale"),
        (lambda: model([[1, 0]], T_max=-1.0), "positive"),
        (lambda: ctjax.find_transitions(model([[1, 0]]), criterion="rat"), "mean 'rate'"),
        (lambda: ctjax.find_transitions(model([[1, 0]]), criterion=-1), "positive"),
        (lambda: ctjax.find_transitions(polynomial), "Expected a `ctjax.Model`"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ctjax.CtjaxError, match=message):
        call()
