"""Histories at two loops, their bands, and the limits of the method."""

import functools
import json
import pickle

import cloudpickle
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from reduced_models import (
    CASES,
    REAL,
    ROOT,
    background_of,
    electroweak,
    higgs,
    params_of,
    potential_of,
    square,
    theory_of,
)

import ctjax
from ctjax._cli.main import main

slow = lambda *values: pytest.param(*values, marks=pytest.mark.slow)
COLD = {  # T_min, and a rough minimum there
    "yukawa": (6.0, [22]),
    "abelian_higgs": (70.0, [200]),
    "su2_doublet": (70.0, [200]),
    "singlet_z2": (70.0, [230, 0]),
    "singlet_mixed": (100.0, [210, 80]),
    "triplet": (80.0, [220, 0]),
}


@functools.cache
def model_of(name, wrap=lambda V: V, **options):
    params, (T_min, vacuum) = params_of(name) | {"mu": np.pi, "mu3": 1.0}, COLD[name]
    options = {"T_min": T_min, "vacua": [vacuum]} | options
    return ctjax.Model(wrap(potential_of(name)), params=params, **options)


def T_crit(history):
    return history.transitions[0].T_crit


@pytest.mark.parametrize("name", [x if x == "abelian_higgs" else slow(x) for x in COLD])
def test_reference_critical_temperature(name):
    model, expected = model_of(name), CASES[name]["transition"]
    ((coupling, slope),) = expected["gradient"].items()

    def nearest(value):
        points = ctjax.find_phases(model, {coupling: value}).critical_points
        point = min(points, key=lambda point: abs(point.T_crit - expected["T_crit"]))
        return point.T_crit, point.true_vacuum

    (T, true), gradient = jax.value_and_grad(nearest, has_aux=True)(model.params[coupling])
    assert T == pytest.approx(expected["T_crit"], rel=1e-7)
    assert gradient == pytest.approx(slope, rel=2e-5)
    np.testing.assert_allclose(np.abs(true), expected["true"], rtol=2e-5, atol=1e-3)


def test_every_reference_transition_is_tested():
    assert {name for name, case in CASES.items() if case.get("transition")} == set(COLD)


@pytest.mark.parametrize("name", ["abelian_higgs", slow("singlet_z2")])
def test_reference_band(name):
    expected = CASES[name]["transition"]
    band = ctjax.uncertainty(model_of(name), None, lambda h: h.transitions[-1].T_crit)
    varied = [*expected["varied"]["mu"], *expected["varied"]["mu3"]]
    assert band.ok and list(band.variations.values()) == pytest.approx(varied, rel=1e-7)
    assert (band.low, band.high) == pytest.approx((min(varied), max(varied)), rel=1e-7)
    assert band.truncation == pytest.approx(expected["sextic_shift"], rel=1e-3)
    assert "mu_3 x 2" in str(band)


@pytest.mark.slow
def test_band_of_a_spectrum_through_a_wrapper():
    """The observable solves on with the model, and the wrapper hides the potential behind `jit`."""
    model = model_of("abelian_higgs", jax.jit)

    def signal(history, params=None):
        event = ctjax.find_percolation(model, params, history.transitions[0], v_wall=0.9)
        return ctjax.gw.spectrum(event)

    band, f = ctjax.uncertainty(model, None, signal), np.geomspace(1e-3, 1e-1, 5)
    doubled = {"mu": 2 * np.pi}
    by_hand = signal(ctjax.find_transitions(model, doubled), doubled)
    np.testing.assert_allclose(band.variations["mu x 2"](f), by_hand(f), rtol=1e-6)
    assert np.all(band.low(f) < band.value(f)) and np.all(band.value(f) < band.high(f))
    assert len(ctjax.plot.spectrum(band).collections) == 1
    ax = ctjax.plot.band(f, band, label="two loops")
    np.testing.assert_allclose(ax.lines[0].get_ydata(), band.value(f))
    with pytest.raises(ValueError, match="one number for each"):
        ctjax.plot.band(f, [band])
    plt.close("all")


@pytest.mark.slow
def test_gradient_of_a_band():
    model = model_of("abelian_higgs")
    high = lambda g: ctjax.uncertainty(model, {"g": g}, T_crit).high
    doubled = lambda g: (
        ctjax.find_phases(model, {"g": g, "mu": 2 * np.pi}).critical_points[0].T_crit
    )
    difference = (doubled(0.7001) - doubled(0.6999)) / 2e-4
    assert jax.grad(high)(0.7) == pytest.approx(difference, rel=1e-5)


def test_a_heavy_field_is_no_plain_ok():
    """A smaller quartic at the input scale gives a larger vev, and so a heavier photon."""
    model, cold = model_of("abelian_higgs", T_min=100.0), model_of("abelian_higgs", T_min=8.0)
    warned = ctjax.find_transitions(model, {"g": 0.95, "lam": -0.026})
    transition = warned.transitions[0]
    g = theory_of("abelian_higgs").run(
        params_of("abelian_higgs") | {"g": 0.95}, 250, np.pi * transition.T_nuc
    )["g"]
    mass = g * transition.true_vacuum[0] / (np.pi * transition.T_nuc)
    assert warned.ok and f"a gauge boson has the mass {mass:.3g} pi T" in transition.notes[0]
    assert "loses accuracy" in warned.notes[-2] and "At T = 100 a gauge boson" in warned.notes[-1]

    params = {"g": 0.95, "lam": -0.04}
    history = ctjax.find_transitions(model, params)
    assert history.status == history.transitions[0].status == "heavy_field" and not history.ok
    assert any(
        "has the mass" in note for note in ctjax.find_phases(model, params | {"lam": -0.041}).notes
    )
    row = ctjax.scan(model, {name: [x] for name, x in params.items()}, workers=1).iloc[0]
    assert row["status"] == "heavy_field" and not row["ok"]
    assert row["T_crit"] == pytest.approx(T_crit(history))

    with pytest.raises(ctjax.CtjaxError, match="beyond the range of the potential") as error:
        ctjax.find_transitions(cold, {"g": 0.95})  # Far beyond it, the minimum runs away.
    assert error.value.status == "heavy_field"


@pytest.mark.slow
def test_the_later_stages_see_a_heavy_field_too():
    model, params = (
        model_of("abelian_higgs", T_min=100.0, light_dof=100.0),
        {"g": 0.95, "lam": -0.04},
    )
    guess = {"false_vacuum": [0], "true_vacuum": [1200], "T_guess": 200.0}
    transition = ctjax.find_nucleation(model, params, **guess)
    assert transition.status == "heavy_field" and "does not hold" in str(transition)
    event = ctjax.find_percolation(model, params, transition)
    assert event.status == "heavy_field" and event.T_perc < transition.T_nuc and event.notes
    assert ctjax.gw.spectrum(event, hydrodynamics="fit").status == "heavy_field"


def test_a_weak_transition_gets_a_note():
    model, params = model_of("abelian_higgs"), {"lam": 0.15, "m2": -3000.0}
    history = ctjax.find_transitions(model, params)
    for notes in (
        history.notes,
        history.transitions[0].notes,
        ctjax.find_phases(model, params).notes,
    ):
        assert any("cannot tell so weak a transition" in note for note in notes)
    assert "so weak" in str(pickle.loads(pickle.dumps(history.transitions[0])))


def test_a_landau_pole_is_named():
    model = model_of("abelian_higgs")
    for params in ({"lam": 3.5, "m2": -1e5}, {"lam": 30.0}):
        history = ctjax.find_transitions(model, params, throw=False)
        assert history.status == "landau_pole" and not history.phases
    with pytest.raises(ctjax.CtjaxError, match="running holds from T = .* but T is 1e"):
        model.potential([0.0], 1e9, model.params | {"lam": 1.0})
    with pytest.raises(ctjax.CtjaxError, match="`T_max` is 1e"):
        ctjax.find_phases(model_of("abelian_higgs", T_max=1e9), {"lam": 1.0})


def test_what_two_loops_refuse():
    V, background, model = (
        potential_of("abelian_higgs"),
        background_of("abelian_higgs"),
        model_of("abelian_higgs"),
    )
    with pytest.raises(ValueError, match="`T_min`"):
        ctjax.Model(V, params=model.params, vacua=[[200]])
    with pytest.raises(ValueError, match="`T_min`"):
        ctjax.find_phases(model_of("abelian_higgs", lambda V: lambda *x: V(*x), T_min=None))
    with pytest.raises(ValueError, match="count twice"):
        ctjax.find_transitions(model, criterion="rate", prefactor="one-loop")
    transition = ctjax.find_transitions(model).transitions[0]
    with pytest.raises(ValueError, match="count twice"):
        ctjax.find_percolation(model, None, transition, prefactor="one-loop")
    with pytest.raises(ValueError, match="count twice"):
        ctjax.prefactor(
            V, transition.bounce, args=(transition.T_nuc, model.params), T=transition.T_nuc
        )
    with pytest.raises(ValueError, match="one positive number"):
        V([1.0], 0.0, model.params)
    with pytest.raises(ValueError, match="as one argument"):
        ctjax.two_loop_potential(*background)
    with pytest.raises(ValueError, match="cannot run"):
        ctjax.two_loop_potential(background, 100.0, counterterms=ctjax.Counterterms([200.0]))
    with pytest.raises(ValueError, match="`soft_scale` must be positive"):
        ctjax.two_loop_potential(background, 100.0, soft_scale=-1.0)
    with pytest.raises(ValueError, match="Unknown parameter 'Mu'. Did you mean 'mu'"):
        ctjax.two_loop_potential(background, 100.0, "Mu")([1.0], 100.0, model.params)
    sextic = theory_of("abelian_higgs").extended(potential=lambda f, p: square(f["H"]) ** 3)
    with pytest.raises(ValueError, match="of dimension 6"):
        ctjax.two_loop_potential(sextic.along(lambda phi: {"H": phi[0] * ROOT}), 100.0)
    with pytest.raises(ValueError, match="needs them all from a `Lagrangian`"):
        ctjax.uncertainty(ctjax.models.high_t, None, T_crit)
    with pytest.raises(ValueError, match="Pick one attribute"):
        ctjax.uncertainty(model, None, lambda history: history.transitions[0])


def test_a_generated_term_that_leaves_the_directions_is_refused():
    """With ξ = 0 the tree potential and its thermal term have no tadpole, but running makes one."""

    def potential(f, p):
        a, b, s = f["a"], f["b"], f["s"]
        return (
            p["k"] * s * (a**2 - b**2)
            + p["m2"] * a**2
            + p["lam"] * (a**2 + b**2 + s**2 + f["h"] ** 2) ** 2
        )

    theory = ctjax.Lagrangian(scalars=dict.fromkeys("habs", REAL), potential=potential)
    V = ctjax.two_loop_potential(theory.along(lambda phi: {"h": phi[0]}), 1.0)
    with pytest.raises(ValueError, match="Running generates s.*omitted field s has a tadpole"):
        V([1.0], 1.0, {"k": 0.1, "m2": 0.1, "lam": 0.1})


def test_an_edit_is_seen_and_a_copy_works():
    numbers = {"lam": 0.02}
    potential = lambda f, p: higgs(f, {"m2": -1000.0, **numbers})
    theory = ctjax.Lagrangian({"X": ("U(1)", 0.7)}, {"H": {"X": 1}}, potential=potential)
    V = ctjax.two_loop_potential(theory.along(lambda phi: {"H": phi[0] * ROOT}), 250.0)
    model = ctjax.Model(V, params={}, vacua=[[200]], T_min=70.0)
    for lam in (0.02, 0.03):
        numbers["lam"] = lam
        expected = (
            ctjax.find_phases(model_of("abelian_higgs"), {"lam": lam}).critical_points[0].T_crit
        )
        assert ctjax.find_phases(model).critical_points[0].T_crit == pytest.approx(
            expected, rel=1e-10
        )
    assert cloudpickle.loads(cloudpickle.dumps(V))([60.0], 100.0, {}) == V([60.0], 100.0, {})


@pytest.mark.slow
def test_counterterms_are_added_to_the_lagrangian():
    def potential(f, p):
        return (
            higgs(f, p)
            + (p["b2"] + p["a2"] * square(f["H"]) + p["b4"] * f["s"] ** 2 / 2) * f["s"] ** 2 / 2
        )

    background = electroweak(potential, s=REAL).along(
        lambda phi: {"H": [0, phi[0] * ROOT], "s": phi[1]}
    )
    params = params_of("singlet_z2") | {"m2": -7844.0}
    V = ctjax.two_loop_potential(background, 173.0, counterterms=background.counterterms([247, 0]))
    shifts = V.counterterms(params)
    factors = {
        "m2": ("|H|^2", 1),
        "lam": ("|H|^4", 1),
        "b2": ("s^2", 2),
        "a2": ("|H|^2 s^2", 2),
        "b4": ("s^4", 4),
    }
    shifted = params | {name: params[name] + k * shifts[own] for name, (own, k) in factors.items()}
    assert -8900 < shifted["m2"] < -8300
    plain = ctjax.two_loop_potential(background, 173.0)
    assert V([200.0, 30.0], 100.0, params) == pytest.approx(
        plain([200.0, 30.0], 100.0, shifted), rel=1e-13
    )


@pytest.mark.slow
def test_nucleation_under_jit_vmap_and_grad():
    model, guess = (
        model_of("abelian_higgs"),
        {"false_vacuum": [0], "true_vacuum": [180], "T_guess": 108.0},
    )

    def T_nuc(lam):
        found = ctjax.find_nucleation(model, {"lam": lam}, **guess)
        return found.T_nuc, found.status

    (values, status), slopes = jax.jit(jax.vmap(jax.value_and_grad(T_nuc, has_aux=True)))(
        jnp.array([0.02, 30.0])
    )
    assert list(status.name) == ["ok", "landau_pole"] and np.isnan(values[1])
    plain = lambda lam: ctjax.find_transitions(model, {"lam": lam}).transitions[0].T_nuc
    assert values[0] == pytest.approx(plain(0.02), rel=1e-7)
    assert slopes[0] == pytest.approx((plain(0.02002) - plain(0.01998)) / 4e-5, rel=1e-4)


@pytest.mark.slow
def test_command_line(tmp_path, capsys):
    (tmp_path / "dark.py").write_text(
        "import ctjax\n"
        "potential = lambda f, p: p['m2'] * abs(f['H']) ** 2 + p['lam'] * abs(f['H']) ** 4\n"
        "theory = ctjax.Lagrangian({'X': ('U(1)', 'g')}, {'H': {'X': 1}}, potential=potential)\n"
        "V = ctjax.two_loop_potential(theory.along(lambda phi: {'H': phi[0] / 2**0.5}), 250.0)\n"
        f"model = ctjax.Model(V, params={params_of('abelian_higgs')}, vacua=[[200]], T_min=70.0)\n"
    )
    assert main(["run", str(tmp_path / "dark.py"), "--uncertainty", "--json"]) == 0
    band = json.loads(capsys.readouterr().out)["uncertainty"]
    assert band["ok"] and band["results"]["transition 0: T_crit"]["low"] == pytest.approx(111.07333)
    assert main(["run", str(tmp_path / "dark.py"), "--uncertainty"]) == 0
    assert "transition 0: snr LISA" in capsys.readouterr().out
    assert main(["run", "high_t", "--uncertainty"]) != 0
    assert "from a `Lagrangian`" in capsys.readouterr().err
