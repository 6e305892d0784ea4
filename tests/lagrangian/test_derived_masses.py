"""Masses from a Lagrangian, against those by hand, known thermal masses and gauge invariance."""

import warnings
from fractions import Fraction

import jax
import jax.numpy as jnp
import lagrangians
import numpy as np
import pytest
from lagrangians import SM, square
from scipy.linalg import expm

import ctjax
from ctjax.models import _complex_singlet
from ctjax.models import _standard_model as sm

HIGGS = lambda phi: {"H": [0, phi[0] / 2**0.5]}
PAULI = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])


def debye_masses(background, n=1, params=None):
    """The distinct values of Π/T² at the origin."""
    found = [
        np.asarray(s.thermal_mass_sq(np.zeros(n), 1.0, params or {}))
        for s in background[1]
        if getattr(s, "thermal_mass_sq", None)
    ]
    values = np.hstack([np.ravel(np.linalg.eigvalsh(x) if x.ndim > 1 else x) for x in found])
    return np.unique(values[values > 0].round(11)).tolist()


@pytest.mark.parametrize("name", ["singlet", "two_doublets"])
def test_the_potentials_by_hand_and_their_plasma(name):
    derived, by_hand = getattr(lagrangians, name)(), getattr(ctjax.models, name)
    rng = np.random.default_rng(0)
    phi, T = rng.uniform(-350, 350, (40, 2)), rng.uniform(1, 400, 40)

    def values(model):
        V = lambda phi, T: model.potential(phi, T, model.params)
        return jax.jit(jax.vmap(lambda phi, T: (V(phi, T) - V(0 * phi, T), V(0 * phi, T))))(phi, T)

    (found, plasma), (right, partial) = values(derived), values(by_hand)
    np.testing.assert_allclose(found, right, rtol=1e-9)
    light = (partial - plasma) * 90 / (np.pi**2 * T**4)
    # The rest is the gluons' ring term.
    gluons = 8 * (2 * 1.218**2) ** 1.5 / (12 * np.pi) * 90 / np.pi**2
    assert min(np.max(abs(light[T > 50] - by_hand.light_dof - x)) for x in (0, gluons)) < 1e-6


def test_thermal_masses_of_the_standard_model():
    lam = sm.m_h**2 / (2 * sm.v**2)
    higgs = (3 * sm.g**2 + sm.g_prime**2) / 16 + lam / 2
    higgs += (3 * sm.y_t**2 + 3 * sm.y_b**2 + sm.y_tau**2) / 12
    right = sorted([higgs, 11 / 6 * sm.g**2, 11 / 6 * sm.g_prime**2])
    assert debye_masses(SM.along(HIGGS)) == pytest.approx(right)


def triplet():
    def potential(f, p):
        return (p["mass_sq"] + 0.7 * square(f["H"]) + 0.3 * square(f["S"]) / 2) * square(f["S"]) / 2

    return SM.extended(scalars={"S": {"L": 3, "real": True}}, potential=potential)


def test_thermal_masses_of_a_real_triplet():
    own = sm.g**2 / 2 + 5 * 0.3 / 12 + 0.7 / 6
    higgs = debye_masses(SM.along(HIGGS))[1] + 0.7 / 8
    right = sorted([own, higgs, 13 / 6 * sm.g**2, 11 / 6 * sm.g_prime**2])
    assert debye_masses(triplet().along(HIGGS), params={"mass_sq": 1e4}) == pytest.approx(right)


def test_an_su3_with_a_fundamental_scalar():
    theory = ctjax.Lagrangian(
        gauge={"D": ("SU(3)", 0.8)},
        scalars={"S": {"D": 3}},
        potential=lambda f, p: 0.2 * (square(f["S"]) - 1 / 2) ** 2,
    )
    background = theory.along(lambda phi: {"S": [0, 0, phi[0] / 2**0.5]})
    assert debye_masses(background) == pytest.approx([0.8**2 / 3 + 2 * 0.2 / 3, 7 / 6 * 0.8**2])
    table = background.table({})
    assert all(f"{mass:.6g}" in table for mass in (0.4**0.5, 0.8 / 2, 0.8 / 3**0.5))
    V = ctjax.one_loop_potential(*background, renorm_scale=1.0, daisy="none")
    assert -V(np.zeros(1), 1e4, {}) * 90 / (np.pi**2 * 1e16) == pytest.approx(16 + 6)


@pytest.mark.parametrize("seed", range(2))
def test_a_gauge_transformation_moves_nothing(seed):
    theory, angles = triplet(), np.random.default_rng(seed).normal(size=4)
    U = expm(1j * np.tensordot(angles[:3], PAULI, 1) / 2) * np.exp(1j * angles[3] / 2)
    R = np.einsum("aij,jk,bkl,il->ab", PAULI, U, PAULI, U.conj()).real / 2

    def values(U, R):
        directions = lambda phi: {"H": U[:, 1] * phi[0] / 2**0.5, "S": R[:, 2] * phi[1]}
        V = ctjax.one_loop_potential(*theory.along(directions), renorm_scale=200.0, daisy="parwani")
        points = np.random.default_rng(0).uniform(10, 300, (5, 3))
        return jax.jit(jax.vmap(lambda x: V(x[:2], x[2], {"mass_sq": 1e4})))(points)

    np.testing.assert_allclose(values(U, R), values(np.eye(2), np.eye(3)), rtol=1e-10)


def abelian(**changes):
    return ctjax.Lagrangian(
        **{
            "gauge": {"X": ("U(1)", "g")},
            "scalars": {"S": {"X": 1}, "a": {"real": True}},
            "fermions": {"n": {"X": -0.5}, "m": {"X": 0.5}},
            "potential": lambda f, p: (abs(f["S"]) ** 2 - 1) ** 2 + f["a"] ** 2,
            "yukawa": lambda f, p: p["y"] / 2 * f["S"] * f["n"] * f["n"],
        }
        | changes
    )


ALONG_S = lambda phi: {"S": phi[0] / 2**0.5}


@pytest.mark.parametrize(
    ("changes", "directions", "message"),
    [
        ({"potential": lambda f, p: (f["S"] ** 2).real}, ALONG_S, "potential.*invariant.*'X'"),
        ({"yukawa": lambda f, p: f["S"] * f["m"] * f["m"]}, ALONG_S, "Yukawa.*invariant.*'X'"),
        ({"potential": lambda f, p: 1j * abs(f["S"]) ** 2}, ALONG_S, "not real"),
        ({"yukawa": lambda f, p: (f["n"] * f["m"]) ** 2}, ALONG_S, "bilinear"),
        ({"potential": lambda f, p: abs(f["s"]) ** 2}, ALONG_S, "field 's'"),
        ({"potential": lambda f, p: jnp.exp(f["a"])}, ALONG_S, "polynomials"),
        ({"scalars": {"S": {"Z": 1}}}, ALONG_S, "group of the scalar 'S'"),
        ({"gauge": {"X": ("SO(5)", 1.0)}}, ALONG_S, r"SO\(5\)"),
        ({"gauge": {"X": ("SU(3)", 1.0)}, "scalars": {"S": {"X": 6}}}, ALONG_S, "representation"),
        ({}, lambda phi: {"S": phi[0]}, "not canonically normalised"),
        ({"potential": lambda f, p: f["a"] * abs(f["S"]) ** 2}, ALONG_S, "tadpole"),
        ({"potential": lambda f, p: np.abs(f["S"]) ** 4}, ALONG_S, "potential calls NumPy"),
        ({"potential": lambda f, p: f["a"] ** 2 if p["k"] > 0 else 0.0}, ALONG_S, "Python `if`"),
        ({"yukawa": lambda f, p: float(p["y"]) * f["n"] * f["m"]}, ALONG_S, "`yukawa` turns"),
        ({"gauge": {"X": ("U(1)", lambda p: np.sqrt(p["e"]))}}, ALONG_S, "of 'X' calls NumPy"),
        ({"potential": lambda f, p: None}, ALONG_S, "returns nothing"),
    ],
)
def test_mistakes(changes, directions, message):
    with pytest.raises(ctjax.CtjaxError, match=message):
        abelian(**changes).along(directions)


@pytest.mark.parametrize(
    "term",
    [
        lambda f, p: f["S"][2] ** 2,
        lambda f, p: f["S"][-3] ** 2,
        lambda f, p: f["S"][np.array([1, 2])].sum(),
        lambda f, p: (f["S"] ** 2)[2],
        lambda f, p: f["S"].at[2].set(0.0).sum(),
    ],
)
def test_an_index_past_the_last_copy(term):
    theory = ctjax.Lagrangian(scalars={"S": {"real": True, "copies": 2}}, potential=term)
    with pytest.raises(ctjax.CtjaxError, match=r'past the end of f\["S"\].* 2 entries'):
        theory.along(lambda phi: {"S": [phi[0], phi[1]]})


def test_a_charge_may_be_a_fraction():
    exact = abelian(fermions={"n": {"X": Fraction(-1, 2)}, "m": {"X": Fraction(1, 2)}})
    assert exact.along(ALONG_S).table() == abelian().along(ALONG_S).table()


def test_an_anomaly_is_a_warning():
    with pytest.warns(UserWarning, match="X-X-X"):
        abelian(fermions={"n": {"X": -0.5}})
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        abelian(), SM.extended()


def test_a_history_notes_an_omitted_scalar_that_would_roll():
    def potential(f, p):
        S = abs(f["S"]) ** 2
        return 0.1 * (S - 1 / 2) ** 2 + (p["mass_sq"] + S + f["a"] ** 2 / 100) * f["a"] ** 2

    background = abelian(potential=potential).along(ALONG_S)
    V = ctjax.one_loop_potential(*background, renorm_scale=1.0, daisy="parwani")
    model = ctjax.Model(V, params={"g": 0.3, "y": 0.1, "mass_sq": 0.1}, vacua=[[1.0]])
    notes = [" ".join(ctjax.find_transitions(model, {"mass_sq": x}).notes) for x in (0.1, -0.1)]
    assert ["omitted scalar a " in text for text in notes] == [False, True]


def test_the_complex_singlet_meets_bsmpt_in_its_conventions():
    """BP3 of its example. It has c = 5/6 for every vector, and drops the Goldstones' logarithm."""
    v, v0 = 245.34120667, 246.21965
    p = {"m_s": (0.55 * v**2 / 4 - 8859 / 2) ** 0.5, "v_s": 0.0, "delta2": 0.55, "d2": 0.5}
    p |= {"m_a": p["m_s"]}
    g, g_prime = 2 * 80.385 / v0, 2 * (91.1876**2 - 80.385**2) ** 0.5 / v0
    y_t, y_b, y_c, y_tau = 2**0.5 / v * np.array([172.5, 4.92, 1.51, 1.77682])

    def yukawa(f, p):
        H, Q = f["H"], f["Q"]
        up = lambda i: (Q[i, :, 0] * H[1] - Q[i, :, 1] * H[0]) @ f["u"][i]
        down, tau = f["d"][2] @ Q[2] @ H.conj(), f["e"][2] * f["l"][2] @ H.conj()
        return y_t * up(2) + y_c * up(1) + y_b * down + y_tau * tau

    theory = _complex_singlet.theory.extended(
        gauge={"L": ("SU(2)", g), "Y": ("U(1)", g_prime)},
        potential=lambda f, p: _complex_singlet.potential(f, p, v, 15650**0.5),
        yukawa=yukawa,
        replace=["potential", "yukawa"],
    )
    tree, species = theory.along(lambda phi: {"H": [0, phi[0] / 2**0.5], "S": phi[1] / 2**0.5})
    on_shell = ctjax.Counterterms([v, 0.0], lambda x: [x[0] ** 2, x[0] ** 4, x[1] ** 2], v**2)
    V = ctjax.one_loop_potential(
        tree, species, renorm_scale=v, daisy="arnold-espinosa", counterterms=on_shell
    )
    points = ctjax.find_phases(ctjax.Model(V, params=p, vacua=[[v, 0.0]])).critical_points
    assert points[-1].T_crit == pytest.approx(126.0223716, rel=1e-3)
