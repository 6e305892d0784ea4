"""Sphalerons against reference values, an independent solver, limits and their own symmetries."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import simpson
from sphalerons import CASES, by_collocation, model_of, singlet

import ctjax

G = 0.65
DOUBLET, SINGLET = model_of(CASES[0]), model_of(CASES[2])
CONDENSING = {"m": 200.0, "a1": 0.0, "a2": 6.0, "b4": 62.0}  # s = 0 is a saddle in the core


def cold(model, params=None, where=None, **options):
    where = model.vacua[0] if where is None else where
    return ctjax.sphaleron(model, params, where, **{"T": 0.0, "doublets": [0], "g": G} | options)


def potential_of(model, params):
    return lambda phi: model.potential(phi, 0.0, model.params | params)


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["family"])
def test_reference_energies_and_gradients(case):
    model, ((name, slope),) = model_of(case), case["gradient"].items()

    def energy(x):
        params = case["params"] | {name: x}
        T, rough = params.pop("T", 0.0), 1.03 * np.array(case["vacuum"])
        found = ctjax.sphaleron(model, params, rough, T, case["doublets"], case["g"])
        return found.energy, found

    (value, found), gradient = jax.value_and_grad(energy, has_aux=True)(case["params"][name])
    assert found.ok and found.v == pytest.approx(case["v"], rel=1e-7)
    assert value == pytest.approx(case["energy"], rel=1e-8)
    assert gradient == pytest.approx(slope, rel=1e-5)


@pytest.mark.parametrize(("ratio", "reach"), [(1e-3, 600.0), (100.0, 40.0)])
def test_light_and_heavy_higgs_bosons(ratio, reach):
    params, r = {"lam": ratio * G**2}, np.geomspace(1e-4, 0.1, 7)
    found = cold(DOUBLET, params)
    energy, profile = by_collocation(potential_of(DOUBLET, params), [246.22], [0], G, reach=reach)
    assert found.energy == pytest.approx(energy, rel=1e-7)
    assert found.f(r) == pytest.approx(profile(r)[:, 0], abs=1e-5)
    assert found(r) == pytest.approx(profile(r)[:, 1:], abs=1e-2)
    assert found(np.array([0.0, np.inf]))[:, 0] == pytest.approx([0, 246.22], abs=1e-8)
    assert found.f(np.array([0.0, np.inf])) == pytest.approx([0, 1], abs=1e-5)


def test_the_energy_rises_between_its_known_limits():
    """E = (4πv/g) B, where B runs from 1.520 to 2.706 as λ/g² runs from 0 to ∞."""
    energies = [cold(DOUBLET, {"lam": x * G**2}).energy for x in np.logspace(-14, 10, 13)]
    B = np.array(energies) * G / (4 * np.pi * 246.22)
    assert np.all(np.diff(B) > 0) and B[[0, -1]] == pytest.approx([1.520, 2.706], abs=5e-4)


def test_units_and_a_constant_do_not_matter():
    expected = CASES[0]["energy"] / 246.22
    for v in (1e-12, 1e15):
        assert cold(DOUBLET, {"v": v}, [v]).energy / v == pytest.approx(expected, rel=1e-8)
    lifted = lambda phi, T, p: DOUBLET.potential(phi, T, p) + 1e22
    model = ctjax.Model(lifted, params=DOUBLET.params, vacua=[[246.0]])
    assert cold(model).energy == pytest.approx(CASES[0]["energy"], rel=1e-8)


def test_the_profile_meets_the_virial_identity():
    found, r = cold(SINGLET), np.geomspace(1e-7, 1.0, 4001)
    f, phi = np.asarray(found.f(r)), np.asarray(found(r))
    df, dphi = (np.gradient(x, np.log(r), axis=0).T / r for x in (f, phi))
    integral = lambda density: 4 * np.pi * simpson(r * density, x=np.log(r))
    gauge = integral(4 * df**2 + 8 * (f * (1 - f) / r) ** 2) / G**2
    gradient = integral(r**2 * np.sum(dphi**2, axis=0) / 2 + ((1 - f) * phi[:, 0]) ** 2)
    potential = integral(r**2 * singlet(phi.T, 0.0, SINGLET.params))
    assert gauge + gradient + potential == pytest.approx(found.energy, rel=1e-5)
    assert gradient + 3 * potential == pytest.approx(gauge, rel=1e-5)


def test_a_heavy_singlet_decouples():
    found = cold(SINGLET, {"m": 1e7, "a1": 0.9e7})
    lowered = cold(DOUBLET, {"v": 246.0, "lam": 0.15 - 0.9**2 / 8})
    assert found.energy == pytest.approx(lowered.energy, rel=1e-8)


def test_a_light_singlet_has_its_long_tail():
    light = lambda m: {"m": m, "a1": m / 2, "a2": 1.0, "b4": 2.0}
    V = potential_of(SINGLET, light(10.0))
    lower, upper = (by_collocation(V, [246, 0], [0], G, s, reach=400.0)[0] for s in (100, -100))
    assert upper > 1.03 * lower  # The core has two wells.
    assert cold(SINGLET, light(10.0)).energy == pytest.approx(lower, rel=1e-7)
    mirrored = cold(SINGLET, light(10.0) | {"a1": -5.0})
    assert mirrored.energy == pytest.approx(lower, rel=1e-7) and mirrored(0.0)[1] < 0
    massless = cold(SINGLET, light(0.0))
    assert cold(SINGLET, light(1e-4)).energy == pytest.approx(massless.energy, rel=1e-6)


def test_a_singlet_condenses_in_the_core():
    found, V = cold(SINGLET, CONDENSING), potential_of(SINGLET, CONDENSING)
    saddle, least = (by_collocation(V, [246, 0], [0], G, s, reach=60.0)[0] for s in (0, 50))
    assert found.energy == pytest.approx(least, rel=1e-7) and least < 0.995 * saddle
    heavier = cold(SINGLET, CONDENSING | {"m": 300.0})
    assert heavier.energy == pytest.approx(saddle, rel=1e-7) and abs(heavier(0.0)[1]) < 1e-4


def test_the_origin_of_a_singlet_and_the_basis_of_the_doublets_do_not_matter():
    shifted = lambda phi, T, p: singlet(jnp.array([-phi[1], phi[0] - 3e3]), T, p)
    model = ctjax.Model(shifted, params=SINGLET.params, vacua=[[3e3, -246]], fields=["s", "h"])
    found = cold(model, doublets=["h"])
    assert found.energy == pytest.approx(CASES[2]["energy"], rel=1e-8)
    assert "(s=3000, h=-246)" in str(found)
    case, turn = CASES[3], np.array([[0.6, 0.8], [-0.8, 0.6]])
    plain = model_of(case)
    turned = lambda phi, T, p: plain.potential(turn @ phi, T, p)
    model = ctjax.Model(turned, params=plain.params, vacua=[turn.T @ case["vacuum"]])
    assert cold(model, doublets=[0, 1]).energy == pytest.approx(case["energy"], rel=1e-8)


def test_a_core_that_grows_into_a_deeper_phase_is_an_answer():
    """The sphaleron ends in a fold at b4 = 20.2008, where its core moves as a square root."""
    at = lambda b4: cold(SINGLET, CONDENSING | {"b4": b4})
    assert at(20.2).status == "seeds_decay" and np.isnan(at(20.2).energy)
    cores = [abs(at(20.200815 + d)(0.0)[1]) for d in (1e-4, 4e-4, 16e-4)]
    assert np.diff(cores)[1] / np.diff(cores)[0] == pytest.approx(2, rel=0.05)


def test_derivatives_in_g_and_of_the_profile():
    def values(x):
        found = cold(DOUBLET, {"lam": 0.129 * x[0], "v": 246.0 * x[1]}, g=x[2], T=100 * x[3])
        return jnp.array([found.energy_over_T, found.v_over_T, found(0.01)[0], found.f(0.01)])

    x, steps = np.array([1.0, 1.0, G, 1.0]), 1e-5 * np.eye(4)
    differences = np.transpose([(values(x + d) - values(x - d)) / 2e-5 for d in steps])
    assert jax.jacrev(values)(x) == pytest.approx(differences, rel=1e-4, abs=1e-6)


def test_a_transition_and_a_percolation():
    model, weak = ctjax.models.high_t, {"doublets": 0, "g": G}
    history = ctjax.find_transitions(model)
    transition = history.transitions[0]
    event = ctjax.find_percolation(model, None, transition)
    for where, T, expected in (
        (transition, None, transition.T_nuc),
        (event, None, event.T_perc),
        (transition, transition.T_crit, transition.T_crit),
    ):
        found = ctjax.sphaleron(model, None, where, T, **weak)
        plain = ctjax.sphaleron(model, None, [150.0], expected, **weak)
        assert found.T == expected and found.energy == pytest.approx(plain.energy, rel=1e-9)
    assert found.v_over_T == pytest.approx(2 * model.params["E"] / model.params["lam"])
    with pytest.raises(ctjax.CtjaxError, match="the true phase is known only from"):
        ctjax.sphaleron(model, None, transition, 200.0, **weak)
    with pytest.raises(ctjax.CtjaxError, match="other `params`"):
        ctjax.sphaleron(model, {"E": 0.05}, transition, **weak)
    with pytest.raises(ctjax.CtjaxError, match="not Phase"):
        ctjax.sphaleron(model, None, history.phases[1], 80.0, **weak)


@pytest.mark.slow
@pytest.mark.parametrize("percolates", [False, True])
def test_gradients_through_a_history(percolates):
    model = ctjax.models.high_t

    def washout(E):
        where = ctjax.find_transitions(model, {"E": E}).transitions[0]
        where = ctjax.find_percolation(model, {"E": E}, where) if percolates else where
        return ctjax.sphaleron(model, {"E": E}, where, doublets=[0], g=G).energy_over_T

    difference = (washout(0.04 + 4e-6) - washout(0.04 - 4e-6)) / 8e-6
    assert jax.grad(washout)(0.04) == pytest.approx(difference, rel=1e-5)


@pytest.mark.slow
def test_a_failure_under_jit_and_vmap_spares_its_neighbours():
    case = CASES[4]
    at = lambda E, T: cold(model_of(case), {"E": E}, T=T)
    T = jnp.array([case["params"]["T"], 95.0, np.nan, -1.0])

    def total(E, T):
        found = jax.vmap(at, (None, 0))(E, T)
        return jnp.sum(jnp.where(found.ok, found.energy, 0.0)), found

    (_, found), slopes = jax.jit(jax.value_and_grad(total, (0, 1), has_aux=True))(0.04, T)
    assert found.status.name.tolist() == ["ok", "no_vev", "bad_input", "bad_input"]
    assert found.energy[0] == pytest.approx(case["energy"]) and np.all(np.isnan(found.v[1:]))
    assert slopes[1] == pytest.approx([case["gradient"]["T"], 0, 0, 0], rel=1e-5)
    assert slopes[0] == pytest.approx(jax.grad(lambda E: at(E, T[0]).energy)(0.04))
    assert found(np.ones(3)).shape == (4, 3, 1) and found.f(1.0).shape == (4,)


@pytest.mark.slow
def test_second_derivatives():
    slope = jax.grad(lambda lam: cold(DOUBLET, {"lam": lam}).energy)
    difference = (slope(0.13 + 1e-5) - slope(0.13 - 1e-5)) / 2e-5
    assert jax.jacfwd(slope)(0.13) == pytest.approx(difference, rel=1e-5)


@pytest.mark.slow
def test_a_core_that_breaks_a_continuous_symmetry():
    def V(phi, T, p):
        h, size = phi[0], phi[1] ** 2 + phi[2] ** 2
        mass_sq = p["m"] ** 2 + p["a2"] * (h**2 - 246.0**2) / 2
        return 0.15 * (h**2 - 246.0**2) ** 2 / 4 + mass_sq * size / 2 + p["b4"] * size**2 / 4

    model = ctjax.Model(V, params=CONDENSING, vacua=[[246, 0, 0]])
    both = [
        jax.value_and_grad(lambda m, own=own: cold(own, CONDENSING | {"m": m}).energy)(200.0)
        for own in (model, SINGLET)
    ]
    assert np.array(both[0]) == pytest.approx(np.array(both[1]), rel=1e-7)


@pytest.mark.slow
def test_a_potential_in_numpy():
    V = ctjax.from_numpy(lambda phi, T, p: float(DOUBLET.potential(np.asarray(phi), T, p)))
    model = ctjax.Model(V, params=DOUBLET.params, vacua=[[246.0]])
    assert cold(model, T=1.0).energy == pytest.approx(CASES[0]["energy"], rel=1e-6)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"doublets": None}, "needs both `doublets`"),
        ({"g": None}, "needs both `doublets`"),
        ({"doublets": [2]}, "Unknown field 2"),
        ({"doublets": ["h"]}, "have no names"),
        ({"doublets": [0, 0]}, r"phi\[0\] twice"),
        ({"doublets": []}, "is empty"),
        ({"doublets": [1]}, "No doublet has a vev"),
        ({"g": 0.0}, "must not be zero"),
        ({"g": "gL"}, "Unknown parameter 'gL'"),
        ({"T": None}, "needs the temperature"),
        ({"T": -1.0}, "potential holds from 0"),
        ({"T": [1.0, 2.0]}, "must be a number"),
        ({"where": [246.0]}, "has 2 field"),
        ({"where": [np.nan, 0.0]}, "must be finite"),
    ],
    ids=str,
)
def test_bad_input_is_named(changes, words):
    with pytest.raises(ctjax.CtjaxError, match=words):
        cold(SINGLET, **changes)


def test_a_symmetric_phase_and_a_broken_potential_have_a_status():
    assert cold(model_of(CASES[4]), T=95.0, throw=False).status == "no_vev"
    broken = lambda phi, T, p: DOUBLET.potential(phi, T, p) + jnp.log(phi[0] - 100)
    with pytest.raises(ctjax.CtjaxError, match=r"not_finite.*doublets vanish"):
        cold(ctjax.Model(broken, params=DOUBLET.params, vacua=[[246.0]]))
