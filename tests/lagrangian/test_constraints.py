"""Boundedness and unitarity against closed forms, and what omitted scalars do to a history."""

import doctest

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from lagrangians import SM, square
from scipy.linalg import expm

import ctjax
from ctjax.models import _dark_su2, _inert_doublet


def singlet_terms(f, p):
    H, s = square(f["H"]), f["s"]
    lower = p.get("m", 0.0) * s**2 + p.get("a", 0.0) * s * H + p.get("b", 0.0) * s**3
    return p["h"] * H**2 + p["hs"] * H * s**2 / 2 + p["s"] * s**4 / 4 + lower


def doublet_terms(f, p):
    A, B, C = square(f["H"]), square(f["D"]), jnp.vdot(f["H"], f["D"])
    l1, l2, l3, l4, l5 = p["lam"]
    return (l1 * A**2 + l2 * B**2) / 2 + l3 * A * B + l4 * abs(C) ** 2 + l5 * (C**2).real


SINGLET = SM.extended(scalars={"s": {"real": True}}, potential=singlet_terms, replace="potential")
DOUBLETS = SM.extended(
    scalars={"D": {"L": 2, "Y": 0.5}}, potential=doublet_terms, replace="potential"
)


def margin(rng):
    """A distance from the boundary on either side, from 1e-8 to one."""
    return rng.choice([-1, 1]) * 10 ** rng.uniform(-8, 0)


def test_a_singlet_meets_its_closed_forms():
    rng = np.random.default_rng(0)
    for _ in range(200):
        (h, s), gap = 10 ** rng.uniform(-4, 0.7, 2), margin(rng)
        hs = -2 * np.sqrt(h * s) * (1 - gap)
        found = SINGLET.constraints({"h": h, "s": s, "hs": hs})
        assert found.bounded == (gap > 0)
        least = (h * s - hs**2 / 4) / (4 * (h + s - hs))
        assert found.least_quartic == pytest.approx(least, rel=1e-6, abs=1e-15)
        wave = (6 * h + 3 * s + np.hypot(6 * h - 3 * s, 2 * hs)) / (32 * np.pi)
        assert found.largest_partial_wave == pytest.approx(wave)


def test_two_doublets_meet_their_closed_forms():
    rng = np.random.default_rng(1)
    for _ in range(300):
        (l1, l2), (l4, l5), gap = rng.uniform(0.01, 8, 2), rng.uniform(-6, 6, 2), margin(rng)
        l3 = -np.sqrt(l1 * l2) - min(0, l4 - abs(l5)) + gap
        params = {"lam": np.array([l1, l2, l3, l4, l5])}
        found = DOUBLETS.constraints(params)
        assert found.bounded == (gap > 0)
        roots = [l3 + l4, l3 - l4, l3 + l5, l3 - l5, l3 + 2 * l4 + 3 * l5, l3 + 2 * l4 - 3 * l5]
        for k, mixing in ((3, 2 * l3 + l4), (1, l4), (1, l5)):
            roots.append((k * (l1 + l2) + np.hypot(k * (l1 - l2), 2 * mixing)) / 2)
        wave = np.max(np.abs(roots)) / (16 * np.pi)
        assert found.largest_partial_wave == pytest.approx(wave) and found.unitary == (wave <= 0.5)
    assert doublet_terms(found.direction, params) == pytest.approx(found.least_quartic)


def test_the_most_general_two_doublets_meet_their_closed_form():
    """V₄ = Λ_μν r^μ r^ν is bounded if Λ₀ exceeds zero and each Λ_i, in its diagonal frame."""

    def terms(f, p):
        A, B, C = square(f["H"]), square(f["D"]), jnp.vdot(f["H"], f["D"])
        r = jnp.array([A + B, 2 * C.real, 2 * C.imag, A - B])
        return r @ p["L"] @ r

    scalars, rng = {"D": {"L": 2, "Y": 0.5}}, np.random.default_rng(2)
    theory = SM.extended(scalars=scalars, potential=terms, replace="potential")
    for _ in range(40):
        gap, spatial, generator = margin(rng), rng.uniform(-3, 3, 3), rng.normal(size=(4, 4)) / 3
        frame = expm((generator - generator.T) * [1, -1, -1, -1])
        L = frame.T @ np.diag([max(*spatial, 0) + gap, *-spatial]) @ frame
        assert theory.constraints({"L": L}).bounded == (gap > 0)


def test_a_fit_can_respect_the_margins():
    margins = lambda lam: jnp.array(
        [(found := DOUBLETS.constraints({"lam": lam})).least_quartic, found.largest_partial_wave]
    )
    lam, steps = np.array([1.0, 0.3, -0.2, -0.6, 0.4]), 1e-6 * np.eye(5)
    differences = np.transpose([(margins(lam + d) - margins(lam - d)) / 2e-6 for d in steps])
    assert jax.jacrev(margins)(lam) == pytest.approx(differences, abs=1e-8)
    edge = lambda p: [SINGLET.constraints({"h": 0.1, "s": 0.4} | p).least_quartic]
    assert ctjax.fit(edge, {"hs": -0.1}).params["hs"] == pytest.approx(-0.4, rel=1e-5)
    with pytest.raises(ctjax.CtjaxError, match="no higher ones"):
        jax.hessian(margins)(lam)


@pytest.mark.parametrize(
    ("params", "bounded"),
    [
        ({"hs": 0.2, "m": 1e4}, True),
        ({"hs": 0.2, "m": -1e4}, False),
        ({"hs": 0.2, "m": 1e4, "b": 1e-2}, False),
        ({"hs": 0.2}, True),
        ({"a": 60.0, "m": 1e4}, True),  # The valley is curved, and holds while a² < 4 m λ.
        ({"a": 66.0, "m": 1e4}, False),
        ({"s": 0.4, "hs": -0.4, "m": 50.0}, True),
        ({"s": 0.4, "hs": -0.4, "m": -50.0}, False),
    ],
    ids=str,
)
def test_lower_terms_decide_along_a_flat_direction(params, bounded):
    found = SINGLET.constraints({"h": 0.1, "s": 0.0, "hs": 0.0, "m": 0, "a": 0, "b": 0} | params)
    assert found.bounded == bounded and found.least_quartic == pytest.approx(0, abs=1e-14)


def test_a_flat_valley_and_a_term_of_dimension_six():
    for m_X in (1e3, 1e5):
        assert _dark_su2.theory.constraints({"m_X": m_X, "g": 1.0}).bounded
    sixth = lambda f, p: -0.3 * square(f["H"]) ** 2 + p["c"] * square(f["H"]) ** 3
    theory = SM.extended(potential=sixth)
    found = [theory.constraints({"c": c}) for c in (1e-6, 0.0, -1e-6)]
    assert [bool(x.bounded) for x in found] == [True, False, False] and found[0].least_quartic < 0


def test_margins_under_grad_jit_and_vmap():
    at = lambda hs: SINGLET.constraints({"h": 0.2, "s": 0.2, "hs": hs})
    assert jax.grad(lambda hs: at(hs).least_quartic)(-0.1) == pytest.approx(1 / 16)
    slope = 4 * -0.1 / np.hypot(0.6, 0.2) / (32 * np.pi)
    assert jax.jit(jax.grad(lambda hs: at(hs).largest_partial_wave))(-0.1) == pytest.approx(slope)
    assert jax.vmap(at)(jnp.array([-0.39, -0.41])).bounded.tolist() == [True, False]


@pytest.mark.parametrize("name", ["extended", "along", "constraints"])
def test_the_example_of_each_method(name):
    text = getattr(ctjax.Lagrangian, name).__doc__
    test = doctest.DocTestParser().get_doctest(text, {"ctjax": ctjax}, name, None, 0)
    failed, attempted = doctest.DocTestRunner().run(test)
    assert attempted and not failed


def test_an_edited_or_traced_closure_is_noticed():
    quartic = [1.0]
    potential = lambda f, p: quartic[0] * jnp.square(f["s"]) ** 2
    theory = ctjax.Lagrangian(scalars={"s": {"real": True}}, potential=potential)

    def least(value):
        quartic[0] = value
        return theory.constraints().least_quartic

    assert [least(x) for x in (1.0, 1.0, -2.0)] == [1, 1, -2]
    assert jax.jit(jax.value_and_grad(least))(3.0) == (3, 1) and least(1.0) == 1


def test_bad_parameters_are_named():
    with pytest.raises(ctjax.CtjaxError, match="parameter 'hs'"):
        SINGLET.constraints({"h": 0.2, "s": 0.2})
    with pytest.raises(ctjax.CtjaxError, match="must be a dict"):
        SINGLET.constraints([0.2])
    with pytest.raises(ctjax.CtjaxError, match="up to 48 real scalars"):
        ctjax.Lagrangian(scalars={"S": {"copies": 25}}).constraints()


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({}, None),
        ({"m_H": 300.0, "m_A": 66.0}, "unbounded"),
        ({"m_H": 100.0, "m_A": 300.0, "m_Hpm": 60.0, "lam_L": 0.1, "lam_2": 1.0}, None),
    ],
    ids=str,
)
def test_omitted_parts_of_an_inert_doublet(changes, words):
    model = _inert_doublet.model
    note = model.potential.background[0].omitted.way_down(0.0, model.params | changes)
    assert note is None if words is None else words in note


def test_a_history_does_not_end_in_the_deepest_vacuum_if_an_omitted_scalar_leads_lower():
    def potential(f, p):  # At a = 0 the depth is 1/40, and at S = 0 it is m⁴/4λ.
        S, a = abs(f["S"]) ** 2, f["a"] ** 2
        return 0.1 * (S - 1 / 2) ** 2 + (-0.01 + 0.5 * S + p["lam"] * a) * a

    scalars = {"S": {"X": 1}, "a": {"real": True}}
    theory = ctjax.Lagrangian({"X": ("U(1)", 0.3)}, scalars, potential=potential)
    background = theory.along(lambda phi: {"S": phi[0] / 2**0.5})
    V = ctjax.one_loop_potential(*background, renorm_scale=1.0, daisy="parwani")
    model = ctjax.Model(V, params={"lam": 1.0}, vacua=[[1.0]])
    for lam, words in (
        (1.1e-3, None),
        (0.9e-3, "deeper minimum along omitted"),
        (-1e-3, "unbounded"),
    ):
        history = ctjax.find_transitions(model, {"lam": lam})
        assert history.ends_in_deepest == (words is None)
        assert words is None or words in " ".join(history.notes)
