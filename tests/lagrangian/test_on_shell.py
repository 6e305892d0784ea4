"""Counterterms in a Lagrangian's own fields, against a plain loop in all the scalars."""

import doctest

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from lagrangians import SM, square

import ctjax
from ctjax._lagrangian.background import Background
from ctjax.models import _cp_two_doublets, _inert_doublet
from ctjax.models import _standard_model as sm

ROOT2, v = 2**0.5, 246.21965


def on_shell(background, vacuum, *args, scale=v, **options):
    terms = background.counterterms(vacuum, *args, **options)
    return ctjax.one_loop_potential(
        *background, renorm_scale=scale, daisy="arnold-espinosa", counterterms=terms
    )


def doublet_operators(f):
    A, B, C = square(f["H1"]), square(f["H"]), jnp.vdot(f["H1"], f["H"])
    return [A, B, C.real, A**2, B**2, A * B, (C**2).real, abs(C) ** 2]


def bsmpt_point():
    """The point BP1 of BSMPT's two doublets, whose couplings are all plain numbers."""
    v1 = v / np.hypot(1, 16.577896825228)
    v2, m12 = v1 * 16.577896825228, 18933.44079
    l1, l2, l3, l4, l5 = 6.93094377, 0.26305141, 1.28659500, 4.77213069, 4.72757220
    m11 = m12 * v2 / v1 - (l1 * v1**2 + (l3 + l4 + l5) * v2**2) / 2
    m22 = m12 * v1 / v2 - (l2 * v2**2 + (l3 + l4 + l5) * v1**2) / 2
    couplings = (m11, m22, -2 * m12, l1 / 2, l2 / 2, l3, l5, l4)

    def yukawa(f, p):
        H, Q = f["H"], f["Q"][2]
        top = (Q[:, 0] * H[1] - Q[:, 1] * H[0]) @ f["u"][2]
        bottom, tau = f["d"][2] @ Q @ H.conj(), f["e"][2] * f["l"][2] @ H.conj()
        return ROOT2 / v2 * (172.5 * top + 4.92 * bottom + 1.77682 * tau)

    g, g_prime = 2 * 80.385 / v, 2 * (91.1876**2 - 80.385**2) ** 0.5 / v
    theory = SM.extended(
        gauge={"L": ("SU(2)", g), "Y": ("U(1)", g_prime)},
        scalars={"H1": {"L": 2, "Y": 0.5}},
        potential=lambda f, p: sum(c * x for c, x in zip(couplings, doublet_operators(f))),
        yukawa=yukawa,
        replace=["potential", "yukawa"],
    )
    return theory.along(lambda x: {"H1": [0, x[0] / ROOT2], "H": [0, x[1] / ROOT2]}), [v1, v2]


@pytest.mark.slow
def test_two_directions_give_bsmpts_critical_temperature():
    background, vacuum = bsmpt_point()
    V = on_shell(background, vacuum, lambda f: doublet_operators(f)[:7], v**2)
    history = ctjax.find_transitions(ctjax.Model(V, params={}, vacua=[vacuum], T_max=300.0))
    assert history.transitions[-1].T_crit == pytest.approx(224.9947, rel=1e-5)
    assert not any("counterterm" in note for note in history.notes)


def toy_potential(f, p):
    """A charged scalar with a vev, and a neutral complex one whose imaginary part is omitted."""
    S, N, R = abs(f["S"]) ** 2 - p["v"] ** 2 / 2, (f["N"] * f["N"].conj()).real, (f["N"] ** 2).real
    return 0.3 * S**2 + (0.6 + p["k"] * S) * N + (0.2 + 0.3 * S) * R + 0.4 * N**2


TOY = ctjax.Lagrangian(
    gauge={"X": ("U(1)", "g")},
    scalars={"S": {"X": 1}, "N": {}},
    fermions={"a": {"X": -0.5}, "b": {"X": 0.5}},
    potential=toy_potential,
    yukawa=lambda f, p: 0.4 * f["S"] * f["a"] ** 2,
)
BACKGROUND = TOY.along(lambda phi: {"S": phi[0] / ROOT2, "N": phi[1] / ROOT2})
PARAMS = {"v": 1.0, "k": 0.9, "g": 0.7}
V_TOY = on_shell(BACKGROUND, lambda p: [1.02 * p["v"], 0.0], scale=1.3, goldstone_mass_sq=0.5)


def plain_loop(x, p):
    """The toy's loop from NumPy's eigenvalues, without its Goldstone boson."""
    fields = lambda x: {"S": (x[0] + 1j * x[1]) / ROOT2, "N": (x[2] + 1j * x[3]) / ROOT2}
    scalars = np.linalg.eigvalsh(jax.hessian(lambda x: toy_potential(fields(x), p))(x))[1:]
    term = lambda m, c: np.sum(m**2 * (np.log(m / 1.3**2) - c)) / (64 * np.pi**2)
    size = x[0] ** 2 + x[1] ** 2
    return term(scalars, 1.5) + 3 * term(p["g"] ** 2 * size, 5 / 6) - 2 * term(0.32 * size, 1.5)


def test_every_tadpole_and_mass_is_held():
    found, x0, step = V_TOY.counterterms(PARAMS), np.array([1.0, 0, 0, 0]), 1e-3
    assert set(found) == {
        *("|S|^2", "|N|^2", "Re(N^2)", "|S|^4", "|N|^4", "|S|^2 |N|^2", "|S|^2 Re(N^2)")
    }

    def whole(x):
        S, N = (x[0] ** 2 + x[1] ** 2) / 2, (x[2] + 1j * x[3]) / ROOT2
        added = found["|S|^2"] * S + found["|S|^4"] * S**2 + found["|N|^2"] * abs(N) ** 2
        return plain_loop(x, PARAMS) + added + found["Re(N^2)"] * (N**2).real

    # The Goldstone's m² = 0.3 (x₀² − 1) adds (∂m²)² ln(m²_IR/Q²)/32π² to the first curvature.
    goldstone = np.array([0.6**2 * np.log(0.5 / 1.3**2) / (32 * np.pi**2), 0, 0, 0])
    for move, own in zip(step * np.eye(4), goldstone):
        up, here, down = whole(x0 + move), whole(x0), whole(x0 - move)
        assert (up - down) / (2 * step) == pytest.approx(0, abs=1e-7)
        assert (up - 2 * here + down) / step**2 + own == pytest.approx(0, abs=1e-7)
    assert abs(found["Re(N^2)"]) > 1e-4
    for free in ("|N|^4", "|S|^2 |N|^2", "|S|^2 Re(N^2)"):
        assert found[free] == pytest.approx(0, abs=1e-14) and free in found.notes[0]
    assert "Re(N^2)  " in str(found) and "do not fix" in str(found)


@pytest.mark.slow
def test_the_potential_adds_them_and_has_their_derivatives():
    bare = ctjax.one_loop_potential(*BACKGROUND, renorm_scale=1.3, daisy="arnold-espinosa")
    found, phi = V_TOY.counterterms(PARAMS), np.array([0.6, 0.8])
    added = 0.18 * found["|S|^2"] + 0.18**2 * found["|S|^4"]
    added += 0.32 * (found["|N|^2"] + found["Re(N^2)"])
    assert V_TOY(phi, 0.5, PARAMS) - bare(phi, 0.5, PARAMS) == pytest.approx(added)
    at = lambda x: V_TOY.counterterms(PARAMS | {"v": x, "k": 0.9 * x}).array
    slopes = jax.jit(jax.vmap(jax.jacrev(at)))(jnp.array([1.0, 1.2]))
    assert slopes[1] == pytest.approx((at(1.2 + 1e-5) - at(1.2 - 1e-5)) / 2e-5, abs=1e-9)
    assert cloudpickle.loads(cloudpickle.dumps(V_TOY)).background.reader.n == 2


@pytest.mark.slow
def test_only_the_span_of_the_operators_matters():
    def mixed(f):
        S, N, R = abs(f["S"]) ** 2, abs(f["N"]) ** 2, (f["N"] ** 2).real
        return [1e3 * S, N + S * N, R, (S + N) ** 2, N**2, 1e-3 * S * N, R * (S - 3), S + R]

    V = on_shell(BACKGROUND, [1.0, 0.0], mixed, scale=1.3, goldstone_mass_sq=0.5)
    assert list(V.counterterms(PARAMS))[:2] == ["1000 |S|^2", "|N|^2 + |S|^2 |N|^2"]
    assert V([0.6, 0.8], 0.5, PARAMS) == pytest.approx(V_TOY([0.6, 0.8], 0.5, PARAMS), rel=1e-12)


def names(theory, directions, vacuum, params=None):
    return theory.along(directions).counterterms(vacuum).names(params or {})


def test_the_operators_of_a_potential():
    background, vacuum = bsmpt_point()
    assert set(background.counterterms(vacuum).names({})) == {
        *("|H|^2", "|H1|^2", "Re(H* H1)", "|H|^4", "|H1|^4", "|H|^2 |H1|^2", "|H* H1|^2"),
        "Re((H* H1)^2)",
    }
    pauli = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
    cubic = lambda f, p: p["a"] * (f["H"].conj() @ pauli @ f["H"]).real @ f["D"] + f["D"] @ f["D"]
    triplet = SM.extended(scalars={"D": {"L": 3, "real": True}}, potential=cubic)
    along = lambda phi: {"H": [0, phi[0] / ROOT2], "D": [0, 0, phi[1]]}
    found = names(triplet, along, [v, 0], {"a": 1.0})
    assert found == ["|H|^2", "|D|^2", "[H H D in V]/(a)", "|H|^4"]


def test_counterterms_keep_a_global_symmetry():
    scalars, along = {"s": {"real": True, "copies": 2}}, lambda phi: {"s": phi}
    turning = ctjax.Lagrangian(scalars=scalars, potential=lambda f, p: (f["s"] @ f["s"] - 1) ** 2)
    assert names(turning, along, [1, 0]) == ["s[0]^2 + s[1]^2", "s[0]^4 + s[1]^4 + 2 s[0]^2 s[1]^2"]
    square_lattice = lambda f, p: ((f["s"] ** 2 - 1) ** 2).sum() + 5 * f["s"].prod() ** 2
    exchanging = ctjax.Lagrangian(scalars=scalars, potential=square_lattice)
    assert len(names(exchanging, along, [1, 0])) == 3


def test_an_edited_operator_is_noticed():
    weight = [1.0]
    terms = BACKGROUND.counterterms([1, 0], lambda f: {"mass": weight[0] * abs(f["S"]) ** 2})
    before, weight[0] = (terms.read_as()[1](), terms.along(np.ones(2), PARAMS)), 2.0
    assert terms.read_as()[1]() != before[0] and terms.names(PARAMS) == ["mass"]
    assert terms.along(np.ones(2), PARAMS) == pytest.approx(2 * before[1])


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (([1.0],), "2 field.*`vacuum` has 1"),
        (([1, 0], lambda f: [f["s"] ** 2]), "Unknown field 's'"),
        (([1, 0], lambda f: [f["N"].real, f["N"] ** 2]), r"`terms\[1\]` is not real"),
        (([1, 0], lambda f: [f["S"].real]), r"`terms\[0\]` is not gauge invariant under 'X'"),
        (([1, 0], lambda f: [abs(f["S"])]), "polynomials"),
        (([1, 0], lambda f: []), "list of operators"),
        (([1, 0], ["S"]), "must be a function"),
        (([1, 0], None, 0.0), "must be positive"),
    ],
)
def test_bad_input_is_named(arguments, words):
    with pytest.raises(ctjax.CtjaxError, match=words):
        BACKGROUND.counterterms(*arguments)


def test_what_cannot_be_held_is_named():
    terms = lambda f: [abs(f["S"]) ** 2, abs(f["S"]) ** 4, abs(f["N"]) ** 2]
    with pytest.raises(ctjax.CtjaxError, match=r"mass of .. N\. .*together with Re\(N\^2\)\."):
        on_shell(BACKGROUND, [1, 0], terms).counterterms(PARAMS)
    (tree, species), held = BACKGROUND, BACKGROUND.counterterms([1, 0])
    for parts in ((tree, species[1:]), (lambda phi, p: tree(phi, p), species)):
        with pytest.raises(ctjax.CtjaxError, match="that background alone"):
            ctjax.one_loop_potential(*parts, renorm_scale=1, daisy="parwani", counterterms=held)
    with pytest.raises(ctjax.CtjaxError, match="no counterterms"):
        ctjax.one_loop_potential(tree, species, renorm_scale=1, daisy="none").counterterms(PARAMS)


@pytest.mark.slow
def test_they_agree_with_counterterms_along_directions_that_reach_every_scalar():
    model = _cp_two_doublets.model

    def terms(f):
        C = jnp.vdot(f["H1"], f["H"])
        return [*doublet_operators(f)[:7], C.imag, (C**2).imag, square(f["H1"]) * C.imag]

    background = model.potential.background
    V = on_shell(background, _cp_two_doublets.vacuum, terms, sm.m_h**2, scale=sm.v)
    phi = np.array([30.0, 80.0, 150.0, -40.0])
    expected = model.potential(phi, 100.0, model.params)
    assert V(phi, 100.0, model.params) == pytest.approx(expected, rel=1e-10)
    with pytest.raises(ctjax.CtjaxError, match=r"together with \|H1?\|\^2 Im"):
        on_shell(background, _cp_two_doublets.vacuum).counterterms(model.params)


@pytest.mark.slow
def test_the_splitting_of_a_real_triplet_is_a_prediction():
    potential = lambda f, p: (4e3 + 0.2 * square(f["H"]) + f["D"] @ f["D"]) * (f["D"] @ f["D"])
    theory = SM.extended(scalars={"D": {"L": 3, "real": True}}, potential=potential)
    with pytest.raises(ctjax.CtjaxError, match=r"mass of D\[.\]\. It may be a prediction"):
        on_shell(theory.along(lambda phi: {"H": [0, phi[0] / ROOT2]}), [sm.v]).counterterms({})


@pytest.mark.slow
def test_a_far_higher_scale_leaves_the_light_counterterms_alone():
    heavy = lambda f, p: 0.01 * (abs(f["S"]) ** 2 - p["w"] ** 2 / 2) ** 2
    theory = SM.extended(gauge={"X": ("U(1)", 0.3)}, scalars={"S": {"X": 1}}, potential=heavy)
    background = theory.along(lambda phi: {"H": [0, phi[0] / ROOT2], "S": phi[1] / ROOT2})
    V = on_shell(background, lambda p: [sm.v, p["w"]])
    near, far = (V.counterterms({"w": w}) for w in (1e3, 1e8))
    assert not far.notes
    for name in ("|H|^2", "|H|^4"):
        assert far[name] == pytest.approx(near[name], rel=1e-6)
    with pytest.raises(ctjax.CtjaxError, match="Integrate the heavy ones out"):
        V.counterterms({"w": 1e9})


@pytest.mark.slow
def test_a_history_has_the_note_and_refuses_a_wrong_vacuum():
    model = ctjax.Model(V_TOY, params=PARAMS, vacua=[[1.0, 0.0]])
    assert any("|N|^4" in note for note in ctjax.find_phases(model).notes)
    wrong = ctjax.Model(on_shell(BACKGROUND, [ROOT2, 0]), params=PARAMS, vacua=[[1.0, 0.0]])
    with pytest.raises(ctjax.CtjaxError, match="not near a minimum"):
        ctjax.find_phases(wrong)


@pytest.mark.slow
def test_counterterms_along_the_directions_print_too():
    model = _inert_doublet.model
    found = model.potential.counterterms(model.params)
    background = model.potential.background
    bare = ctjax.one_loop_potential(*background, renorm_scale=sm.v, daisy="arnold-espinosa")
    at = lambda V: V(np.array([100.0, 50.0]), 0.0, model.params)
    assert list(found) == ["terms[0]", "terms[1]", "terms[2]"]
    assert at(model.potential) - at(bare) == pytest.approx(found.array @ np.array([1e4, 1e8, 2500]))


@pytest.mark.slow
def test_the_example():
    text = Background.counterterms.__doc__
    test = doctest.DocTestParser().get_doctest(text, {"ctjax": ctjax}, "counterterms", None, 0)
    failed, attempted = doctest.DocTestRunner().run(test)
    assert attempted and not failed
