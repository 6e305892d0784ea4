"""Beta functions and running couplings, against independent values and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reduced_models import (
    CASES,
    DOUBLET,
    REAL,
    electroweak,
    higgs,
    params_of,
    square,
    theory_of,
    top,
)

import ctjax

LOOP = 16 * np.pi**2
SM = ctjax.models.standard_model


def quartic_scalar(potential):
    return ctjax.Lagrangian(scalars={"s": REAL}, potential=lambda f, p: potential(f["s"], p))


@pytest.mark.parametrize("name", CASES)
def test_reference_beta_functions(name):
    params, case = params_of(name), CASES[name]
    beta = theory_of(name).beta_functions(params)
    assert set(beta) == set(params)
    found = {**beta, "constant": beta.by_operator["constant"]}
    found |= {f"{g}^2": 2 * params[g] * beta[g] for g in params}
    if name == "two_photons":
        mixing = params["ga"] * beta.by_operator["g_a,b"] + params["gb"] * beta.by_operator["g_b,a"]
        found["ga gb"] = mixing
        assert beta.generated == ("kinetic mixing of 'a' and 'b'",)
    for key, value in case["beta"].items():
        assert found.get(key, 0.0) == pytest.approx(value, rel=1e-10), key
    assert beta.anomalous_dimensions == pytest.approx(case["anomalous_dimension"], rel=1e-10)


@pytest.mark.parametrize("name", ["yukawa", pytest.param("singlet_mixed", marks=pytest.mark.slow)])
def test_reference_running(name):
    params, case = params_of(name), CASES[name]
    for row in case["matching"]:
        hot = theory_of(name).run(params, from_scale=case["mu0"], to_scale=row["mu"])
        assert list(hot) == list(params)
        for key, value in hot.items():
            expected = row["running"].get(key) or row["running"][f"{key}^2"] ** 0.5
            assert value == pytest.approx(expected, rel=1e-10), key


def two_doublets(f, p):
    a, b, mixed = square(f["H"]), square(f["D"]), jnp.vdot(f["H"], f["D"])
    own = p["m11"] * a + p["m22"] * b + p["l1"] * a**2 / 2 + p["l2"] * b**2 / 2 + p["l3"] * a * b
    return own + p.get("l4", 0) * abs(mixed) ** 2 + p.get("l5", 0) * (mixed**2).real


def test_two_doublets_have_the_published_beta_functions():
    """Branco et al., arXiv:1106.0034, with the top coupled to the first doublet."""
    theory = electroweak(two_doublets, D=DOUBLET)
    names = "g3 g2 g1 y_t m11 m22 l1 l2 l3 l4 l5".split()
    p = dict(zip(names, np.random.default_rng(1).uniform(0.2, 1.2, len(names))))
    _, g, h, y, _, _, l1, l2, l3, l4, l5 = p.values()
    mixed, gauge = 4 * l3**2 + 4 * l3 * l4 + 2 * l4**2 + 2 * l5**2, 9 * g**2 + 3 * h**2
    source = lambda sign: 3 / 4 * (3 * g**4 + h**4 + sign * 2 * g**2 * h**2)
    expected = {
        "g2": -3 * g**3,
        "g1": 7 * h**3,
        "l1": 12 * l1**2 + mixed + source(1) - gauge * l1 + 12 * y**2 * l1 - 12 * y**4,
        "l2": 12 * l2**2 + mixed + source(1) - gauge * l2,
        "l3": (l1 + l2) * (6 * l3 + 2 * l4)
        + mixed
        - 4 * l3 * l4
        + source(-1)
        + (6 * y**2 - gauge) * l3,
        "l4": (2 * (l1 + l2) + 8 * l3 + 4 * l4 + 6 * y**2 - gauge) * l4
        + 8 * l5**2
        + 3 * g**2 * h**2,
        "l5": (2 * (l1 + l2) + 8 * l3 + 12 * l4 + 6 * y**2 - gauge) * l5,
    }
    beta = theory.beta_functions(p)
    assert {name: LOOP * beta[name] for name in expected} == pytest.approx(expected, rel=1e-12)
    assert not beta.generated and "16 pi^2 beta(g1) = 7 g1^3" in str(beta)

    without = {name: value for name, value in p.items() if name not in ("l4", "l5")}
    beta = theory.beta_functions(without)
    assert beta.generated == ("|H* D|^2",) and "Running generates |H* D|^2" in str(beta)
    assert LOOP * beta.by_operator["|H* D|^2"] == pytest.approx(3 * g**2 * h**2)
    with pytest.raises(ValueError, match=r"generates \|H\* D\|\^2: add it"):
        theory.run(without, 100.0, 200.0)


def test_numbers_run_as_operators_but_not_by_name():
    portal = lambda f, p: (
        (p["m_s"] ** 2 + p["k"] * square(f["H"]) + p["l"] * f["s"] ** 2) * f["s"] ** 2
    )
    theory = SM.extended(scalars={"s": REAL}, potential=portal)
    beta = theory.beta_functions(p := {"m_s": 70.0, "k": 0.2, "l": 0.1, "unused": 3.0})
    assert set(beta) == {"m_s", "k", "l"}
    assert 2 * 70.0 * beta["m_s"] == pytest.approx(beta.by_operator["s^2"], rel=1e-12)
    assert LOOP * beta.by_operator["g_C"] == pytest.approx(-7 * 1.218**3)
    with pytest.raises(
        ValueError, match=r"give a parameter to the gauge coupling of 'C'.*\|H\|\^4"
    ):
        theory.run(p, 100.0, 200.0)


def test_names_that_cannot_hold_the_running():
    tied = electroweak(lambda f, p: higgs(f, p) + p["lam"] * f["s"] ** 4, s=REAL)
    beta = tied.beta_functions(p := params_of("standard_model"))
    assert not beta and "tie together" in beta.notes[0] and "s^4" in str(beta)
    with pytest.raises(KeyError, match="tie together"):
        beta["lam"]
    with pytest.raises(ValueError, match="tie together"):
        tied.run(p, 100.0, 200.0)
    twice = quartic_scalar(lambda s, p: (p["a"] + p["b"]) * s**4)
    assert "does not fix each" in twice.beta_functions({"a": 0.1, "b": 0.2}).notes[0]


def test_a_symmetry_between_copies_generates_nothing():
    potential = lambda f, p: p["m2"] * square(f["s"]) / 2 + p["lam"] * square(f["s"]) ** 2 / 4
    theory = ctjax.Lagrangian(scalars={"s": {**REAL, "copies": 5}}, potential=potential)
    beta = theory.beta_functions({"m2": 2e18, "lam": 0.3})  # as if in eV
    assert LOOP * beta["lam"] == pytest.approx(2 * (5 + 8) * 0.3**2, rel=1e-12)
    assert LOOP * beta["m2"] == pytest.approx(2 * (5 + 2) * 0.3 * 2e18, rel=1e-12)


def test_one_coupling_for_three_generations_is_printed_by_its_name():
    theory = ctjax.Lagrangian(
        scalars={"s": REAL},
        fermions={"n": {"copies": 3}},
        potential=lambda f, p: p["lam"] * f["s"] ** 4 / 24,
        yukawa=lambda f, p: p["y"] / 2 * f["s"] * f["n"] @ f["n"],
    )
    lines = str(theory.beta_functions({"lam": 0.1, "y": 0.3})).splitlines()
    # For N Majorana fermions, β_y = (N + 3) y³ and β_λ = 3λ² + 4Nλy² − 24Ny⁴.
    assert "16 pi^2 beta(y) = 6 y^3" in lines
    assert "16 pi^2 beta(lam) = 3 lam^2 + 12 y^2 lam - 72 y^4" in lines


def test_a_long_formula_is_wrapped_between_its_terms():
    beta = SM.beta_functions({})
    lines = str(beta).splitlines()
    continued = [line for line in lines if line.startswith("  ")]
    assert continued and all(line.startswith(("  + ", "  - ")) for line in continued)
    assert all(line.count("[") == line.count("]") and len(line) <= 100 for line in lines)


def test_a_matrix_of_yukawa_couplings():
    def yukawa(f, p):
        doublets = f["Q"][..., 0] * f["H"][1] - f["Q"][..., 1] * f["H"][0]
        return jnp.einsum("ij,ic,jc", p["Y"], doublets, f["u"])

    p = params_of("singlet_z2")
    Y = np.random.default_rng(2).normal(size=(3, 3)) / 2
    beta = electroweak(higgs, yukawa).beta_functions(p | {"Y": Y})
    gauge = 8 * p["g3"] ** 2 + 9 / 4 * p["g2"] ** 2 + 17 / 12 * p["g1"] ** 2
    expected = 3 / 2 * Y @ Y.T @ Y + (3 * np.sum(Y * Y) - gauge) * Y
    np.testing.assert_allclose(LOOP * beta["Y"], expected, rtol=1e-11)


def test_running_up_to_a_landau_pole():
    """λ = λ₀/(1 − 3κλ₀t) and m² ∝ λ^(1/3), for λ s⁴/4!."""
    theory = quartic_scalar(lambda s, p: p["m"] ** 2 * s**2 / 2 + p["lam"] * s**4 / 24)
    exact = lambda lam, t: lam / (1 - 3 * lam * t / LOOP)
    pole = LOOP / 3 / 4.0
    for t in (-60.0, 0.0, 0.99 * pole):
        hot = theory.run({"m": -2.0, "lam": 4.0}, 10.0, 10.0 * np.exp(t))
        assert hot["lam"] == pytest.approx(exact(4.0, t), rel=1e-9)
        assert hot["m"] == pytest.approx(-2.0 * (exact(4.0, t) / 4) ** (1 / 6), rel=1e-9)
    with pytest.raises(
        ctjax.CtjaxError, match=f"near the scale {np.exp(pole):.3g}".replace("+", ".")
    ) as error:
        theory.run({"m": 2.0, "lam": 4.0}, 1.0, 1e7)
    assert error.value.status == "landau_pole"
    with pytest.raises(ValueError, match="`to_scale` must be positive"):
        theory.run({"m": 2.0, "lam": 4.0}, 1.0, 0.0)

    lam = jnp.array([1.0, 4.0])
    hot = lambda lam: theory.run({"m": 2.0, "lam": lam}, 1.0, 1e7)["lam"]
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(hot)))(lam)
    assert values[0] == pytest.approx(exact(1.0, np.log(1e7)), rel=1e-11) and np.isnan(values[1])
    assert slopes[0] == pytest.approx(exact(1.0, np.log(1e7)) ** 2, rel=1e-10) and slopes[1] == 0
    beta = lambda lam: theory.beta_functions({"m": 2.0, "lam": lam})["lam"]
    np.testing.assert_allclose(jax.jit(jax.vmap(jax.grad(beta)))(lam), 6 * lam / LOOP, rtol=1e-12)


def test_a_mass_that_runs_below_zero_is_refused():
    theory = quartic_scalar(
        lambda s, p: p["t"] * s + p["m"] ** 2 * s**2 + p["a"] * s**3 + p["lam"] * s**4
    )
    with pytest.raises(ValueError, match="No real parameters"):
        theory.run({"t": 0.0, "m": 0.1, "a": 5.0, "lam": 0.1}, 100.0, 1.0)


def test_a_term_above_dimension_four_is_refused():
    with pytest.raises(ValueError, match=r"term in s\^6, of dimension 6"):
        quartic_scalar(lambda s, p: s**6).beta_functions()
    weinberg = lambda f, p: top(f, p) * square(f["H"])
    with pytest.raises(ValueError, match="of dimension 6"):
        electroweak(higgs, weinberg).beta_functions(params_of("standard_model"))
