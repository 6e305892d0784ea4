"""The bounce against independent values, closed forms and invariances."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from marks import slow_where
from potentials import BOUNCES, bowl, q, quartic, unpack
from scipy.integrate import quad, simpson
from scipy.linalg import eig_banded
from scipy.optimize import brentq

import ctjax

PAPER = {"false_vacuum": [0, 0], "true_vacuum": [1, 1], "dim": 3}
ONE_FIELD = {"false_vacuum": [0], "true_vacuum": [1]}


def paper(delta):
    return ({"c": np.array([1.8, 0.2]), "delta": np.float64(delta)},)


@pytest.mark.parametrize(
    "case",
    slow_where(lambda case: 3 < len(case["centre"]) < 8, BOUNCES),
    ids=lambda case: f"{case['name']}, d={case['dim']}",
)
def test_reference_action_centre_and_gradient(case):
    V, params, where = unpack(case)

    def action(p):
        bounce = ctjax.find_bounce(V, **where, args=(p,))
        return bounce.action, bounce

    gradient, bounce = jax.grad(action, has_aux=True)(params)
    missed = abs(bounce.action / case["action"] - 1)
    assert bounce.error < 1e-6
    assert missed < min(1e-6, 3 * bounce.error + 1e-8)  # the references are good to 1e-8
    centre = np.abs(bounce.false_vacuum + bounce._profile.u[0])
    np.testing.assert_allclose(centre, np.abs(case["centre"]), atol=3e-5 * max(case["centre"]))
    for name, expected in case["action_gradient"].items():
        np.testing.assert_allclose(gradient[name], expected, rtol=1e-5)


@pytest.mark.parametrize("a", [0.5005, 0.6, 0.7495])
def test_one_dimension_has_a_closed_form(a):
    turn = brentq(lambda x: q(x, a) / x**2, 1e-9, 1, xtol=1e-16)
    integrand = lambda t: 4 * turn * t * np.sqrt(2 * max(q(turn * (1 - t * t), a), 0))
    exact = quad(integrand, 0, 1, epsabs=0, epsrel=1e-12)[0]
    bounce = ctjax.find_bounce(quartic, **ONE_FIELD, dim=1, args=({"a": a},), rtol=1e-9)
    assert abs(bounce.action / exact - 1) < min(1e-9, 3 * bounce.error + 1e-12)
    assert bounce(0.0)[0] == pytest.approx(turn, rel=1e-6)


def test_two_dimensions_give_the_townes_soliton():
    V = lambda phi: phi[0] ** 2 / 2 - phi[0] ** 4 / 4
    bounce = ctjax.find_bounce(V, false_vacuum=[0], true_vacuum=[3], dim=2)
    assert bounce.action == pytest.approx(11.70089652 / 2, rel=1e-7)
    assert bounce.phi[0, 0] == pytest.approx(2.20620086, rel=1e-5)
    assert bounce.true_vacuum[0] == 3  # there is no true minimum


def test_infinite_curvature_at_the_false_vacuum():
    V = lambda phi: phi[0] ** 2 * (1 - jnp.log(phi[0] ** 2 + 1e-60)) / 2
    bounce = ctjax.find_bounce(V, false_vacuum=[0], true_vacuum=[10], dim=3)
    assert bounce.action == pytest.approx(np.pi**1.5 * np.e**3 / 2, rel=1e-6)
    r = np.array([0.0, 1.0, 2.5])
    np.testing.assert_allclose(bounce(r)[:, 0], np.exp((3 - r**2) / 2), rtol=1e-3)


def higgs(phi, b):
    """The electroweak vacuum in GeV, under a quartic that runs negative many decades away."""
    return (phi[0] ** 2 - 246.0**2) ** 2 / 4 * (-0.0143 + b * jnp.log(phi[0] / 2e17) ** 2)


@pytest.mark.parametrize("past", [1e16, 1e19, 1e22])
@pytest.mark.parametrize("b", [2e-5, 5e-5, 1e-4])
def test_a_running_quartic_gives_fubinis_bubble(b, past):
    # Weighted by φ⁴, ln(φ / centre) has the mean -5/6 and the variance 13/36 in that bubble.
    bounce = ctjax.find_bounce(higgs, false_vacuum=[250], true_vacuum=[past], dim=4, args=(b,))
    running = b / 0.0143
    action = 8 * np.pi**2 / (3 * 0.0143) * (1 + 13 / 36 * running)
    assert bounce.action == pytest.approx(action, rel=1e-6 + running**2 / 10)
    radius = np.sqrt(8 / 0.0143) / (2e17 * np.exp(5 / 6))
    assert bounce.radius / radius == pytest.approx(1, abs=2e-3 + running)
    assert bounce.false_vacuum[0] == pytest.approx(246, rel=1e-10)


@pytest.mark.parametrize("case", [BOUNCES[i] for i in (14, 16, 18)], ids=lambda c: c["name"])
def test_nine_digits(case):
    V, params, where = unpack(case)
    bounce = ctjax.find_bounce(V, **where, args=(params,), rtol=1e-9)
    assert bounce.error < 1e-9
    assert bounce.action == pytest.approx(case["action"], rel=1e-9)


def winding(phi, p):
    """A winding valley with a hill in it, rotated, shifted, rescaled and offset."""
    x, y = p["rotation"] @ (phi / p["field"] - p["shift"])
    hill = p["hill"] * x**2 * (1 - x) ** 2 * jnp.exp(-((y - 0.05) ** 2) / 0.1)
    shape = q(x, p["a"]) + p["k"] * (y - p["h"] * jnp.sin(jnp.pi * x)) ** 2 / 2 + hill
    return p["energy"] * (shape + p["offset"])


def solve_winding(p):
    place = lambda x: p["field"] * (p["rotation"].T @ np.array([x, 0.0]) + p["shift"])
    return ctjax.find_bounce(
        winding, false_vacuum=place(0.001), true_vacuum=place(0.98), dim=3, args=(p,)
    )


winding_hessians = jax.jit(jax.vmap(jax.hessian(winding), (0, None)))


def negative_modes(bounce, p):
    """By finite differences on r·δφ, which share nothing with the solver."""
    r = np.linspace(0, bounce.radius + 8 * bounce.wall_thickness, 1500)[1:]
    hessians, h = np.asarray(winding_hessians(bounce(r), p)), r[0]
    band = np.zeros((3, 2 * len(r)))
    band[0] = np.diagonal(hessians, axis1=1, axis2=2).ravel() + 2 / h**2
    band[1, ::2], band[2] = hessians[:, 1, 0], -1 / h**2
    return np.sum(eig_banded(band, True, True, select="i", select_range=(0, 3)) < 0)


@pytest.mark.parametrize("seed", range(20))
def test_random_potentials_in_any_frame(seed):
    rng = np.random.default_rng(seed)
    shape = {
        "a": rng.uniform(0.53, 0.74),
        "k": 10 ** rng.uniform(-0.5, 1.5),
        "h": rng.uniform(-0.4, 0.4),
        "hill": rng.uniform(0, 0.5),
    }
    frame = {"rotation": np.eye(2), "shift": np.zeros(2), "field": 1.0, "energy": 1.0}
    plain = shape | frame | {"offset": 0.0}
    bounce = solve_winding(plain)

    r, phi = np.asarray(bounce.r), np.asarray(bounce.phi)
    K = 4 * np.pi * simpson(r**2 * np.sum(np.asarray(bounce.dphi) ** 2, axis=1) / 2, x=r)
    U = 4 * np.pi * simpson(r**2 * np.asarray(jax.vmap(winding, (0, None))(phi, plain)), x=r)
    assert K == pytest.approx(-3 * U, rel=1e-3)
    assert K + U == pytest.approx(float(bounce.action), rel=1e-3)
    assert negative_modes(bounce, plain) == 1

    field = 10 ** np.linspace(-9, 16, 20)[seed]
    energy = field**4 * 10 ** rng.uniform(-2, 2)
    moved = shape | {
        "rotation": np.linalg.qr(rng.normal(size=(2, 2)))[0],
        "shift": 3 * rng.normal(size=2),
        "field": field,
        "energy": energy,
        "offset": 10 ** rng.uniform(-2, 9),
    }
    expected = bounce.action * field**3 / np.sqrt(energy)
    assert solve_winding(moved).action == pytest.approx(float(expected), rel=1e-6)


def three_minima(phi, first, second):
    """Minima at 0, 1 and 2, with barriers at `first` and `second`."""
    slope = jnp.poly(jnp.array([0.0, first, 1.0, second, 2.0]))
    return jnp.polyval(jnp.polyint(slope), phi[0])


@pytest.mark.parametrize(
    ("first", "second", "reached"),
    [(0.6, 1.3, 2), (0.3, 1.62, 1), (0.3, 1.49, 1), (0.42, 1.3, 2)],
    ids=["middle highest", "middle deepest", "no direct bounce", "direct bounce"],
)
def test_three_minima(first, second, reached):
    solve = lambda target: ctjax.find_bounce(
        three_minima, false_vacuum=[0], true_vacuum=[target], dim=3, args=(first, second)
    )
    bounce = solve(2)
    assert bounce.true_vacuum[0] == pytest.approx(reached, abs=1e-9)
    if reached == 1:
        assert bounce.action == pytest.approx(float(solve(1).action), rel=1e-6)


@pytest.mark.parametrize(("inner", "angle"), [(3.0, 0.0), (3.0, 0.15), (0.0, 0.7)])
def test_flat_directions(inner, angle):
    def V(phi, a, inner):
        safe = jnp.where(phi @ phi > 0, phi @ phi, 1.0)
        rho = jnp.where(phi @ phi > 0, jnp.sqrt(safe), 0.0)
        mass = (3 - 4 * a) * (phi @ phi - 2 * inner * rho + inner**2) / 2
        return mass - (rho - inner) ** 3 + a * (rho - inner) ** 4

    true = (inner + 1) * np.array([np.cos(angle + 0.4), np.sin(angle + 0.4)])
    false = inner * np.array([np.cos(0.4), np.sin(0.4)])
    action = lambda a: (
        ctjax.find_bounce(V, false_vacuum=false, true_vacuum=true, dim=3, args=(a, inner)).action
    )
    value, slope = jax.value_and_grad(action)(0.6)
    assert value == pytest.approx(7.486935356, rel=1e-6)
    assert slope == pytest.approx(-180.1611, rel=1e-5)


@pytest.mark.parametrize(("delta", "exact"), [(0.4, 12.94239915), (0.02, 2082.430776)])
def test_deformation_alone(delta, exact):
    bounce = ctjax.find_bounce(bowl, **PAPER, args=paper(delta), finish=False, keep_paths=True)
    missed = abs(float(bounce.action) / exact - 1)
    assert 1e-8 < missed < 3e-3
    assert bounce.error == pytest.approx(missed, rel=0.1)
    straight, last = np.asarray(bounce.paths[0]), np.asarray(bounce.paths[-1])
    assert np.linalg.matrix_rank(straight, tol=1e-9) == 1
    assert np.linalg.matrix_rank(last, tol=1e-2) == 2


def test_guess_and_path_give_the_same_answer():
    near = ctjax.find_bounce(bowl, **PAPER, args=paper(0.35), rtol=1e-9)
    far = ctjax.find_bounce(bowl, **PAPER, args=paper(0.002))
    failed = ctjax.find_bounce(bowl, **PAPER, args=paper(-0.1), throw=False)
    starts = [{"guess": near}, {"guess": far}, {"guess": failed}, {"path": [[0.6, 0.1], [1, 0.5]]}]
    for start in starts:
        bounce = ctjax.find_bounce(bowl, **PAPER, args=paper(0.4), **start)
        assert bounce.action == pytest.approx(12.94239915, rel=1e-6)


def test_a_thin_wall_has_the_textbook_shape():
    a = 0.500001
    bounce = ctjax.find_bounce(quartic, **ONE_FIELD, dim=3, args=({"a": a},))
    tension, gap = 1 / 6, a - 0.5
    assert bounce.action == pytest.approx(16 * np.pi * tension**3 / (3 * gap**2), rel=2e-5)
    assert bounce.radius == pytest.approx(2 * tension / gap, rel=1e-5)
    assert bounce.wall_thickness == pytest.approx(4, rel=1e-4)
    assert bounce(bounce.radius + 2)[0] == pytest.approx(1 / (1 + np.e**2), rel=1e-3)
    assert abs(bounce(1e9)[0]) < 1e-12
    assert "wall_thickness" in repr(bounce) and "<table>" in bounce._repr_html_()
