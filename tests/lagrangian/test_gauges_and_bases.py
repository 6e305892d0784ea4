"""A gauge, a basis of the fields or a basis of the counterterms is a choice that moves nothing."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from marks import slow_where
from scipy.stats import unitary_group

import ctjax
from ctjax.models import _cp_two_doublets as doublets

ROOT_2 = 2**0.5


def values(V, points, params):
    """V at rows (φ, T)."""
    return jax.jit(jax.vmap(lambda x: V(x[:-1], x[-1], params)))(points)


def test_two_doublets_in_either_gauge():
    first_is_real = lambda x: {
        "H1": [0, x[1] / ROOT_2],
        "H": [x[0], x[2] + 1j * x[3]] / np.sqrt([2, 2]),
    }
    backgrounds = [doublets.theory.along(line) for line in (doublets.directions, first_is_real)]
    charged, h1, h2, odd = ours = np.array([30.0, 110.0, 190.0, 45.0])
    # These have the same H1†H1, H†H and H1†H.
    length = np.sqrt(charged**2 + h1**2 + odd**2)
    theirs = np.array([charged * h2, length**2, h1 * h2, -odd * h2]) / length

    def spectrum(background, phi):
        tree, species = background
        masses = [(np.asarray(s.mass_sq(phi, doublets.model.params)), s.dof) for s in species]
        powers = lambda m, k: np.sum(np.linalg.eigvalsh(m) ** k, axis=-1) if m.ndim > 1 else m**k
        traces = [sum(np.sum(np.multiply(n, powers(m, k))) for m, n in masses) for k in (1, 2, 3)]
        return [tree(phi, doublets.model.params), *traces]

    np.testing.assert_allclose(*map(spectrum, backgrounds, (ours, theirs)), rtol=1e-11)


@pytest.mark.parametrize(
    "directions",
    [
        lambda x: {"H1": [0, x[0] / ROOT_2], "H": [0, x[1] / ROOT_2]},  # The phase is left out.
        lambda x: {"H": [0, x[0] / ROOT_2]},
        lambda x: {"H1": [x[0] / ROOT_2, x[1] / ROOT_2], "H": [0, x[2] / ROOT_2]},
    ],
)
def test_a_real_tadpole_is_still_refused(directions):
    with pytest.raises(ctjax.CtjaxError, match="omitted field .* has a tadpole"):
        doublets.theory.along(directions)


def two_charges(seed, is_mixed):
    """Two scalars of one charge, in a fixed gauge, with the counterterms that hold every mass.

    If `is_mixed`, the Lagrangian is written in a random unitary basis of them, the fields of the
    model are turned, and the counterterms are random sums of the plain ones.
    """
    rng = np.random.default_rng(seed)
    (v1, v2), lam = rng.uniform(60, 140, 2), rng.uniform(0.02, 0.06, 5)
    U, turn, sums = np.eye(2), np.eye(3), np.eye(9)
    if is_mixed:
        U, turn = unitary_group.rvs(2, random_state=rng), np.linalg.qr(rng.normal(size=(3, 3)))[0]
        sums = rng.normal(size=(9, 9)) * np.repeat([1e4, 1.0], [4, 5])

    def potential(f, p):
        a, b = U.conj().T @ f["S"]
        A, B, C = abs(a) ** 2 - v1**2 / 2, abs(b) ** 2 - v2**2 / 2, a.conj() * b - v1 * v2 / 2
        mixed = lam[2] * C.real**2 + lam[3] * C.imag**2 + lam[4] * C.real * C.imag / 3
        return lam[0] * A**2 + lam[1] * B**2 + mixed

    def directions(phi):
        x = turn.T @ phi
        return {"S": U @ np.array([x[0], x[1] + 1j * x[2]]) / ROOT_2}

    def terms(phi):
        x = turn.T @ phi
        A, B, R, I = x[0] ** 2, x[1] ** 2 + x[2] ** 2, x[0] * x[1], x[0] * x[2]
        return sums @ jnp.array([A, B, R, I, A * A, B * B, R * R, R * I, A * I])

    theory = ctjax.Lagrangian({"X": ("U(1)", 0.9)}, {"S": {"X": 1, "copies": 2}}, None, potential)
    vacuum = turn @ [v1, v2, 0]
    V = ctjax.one_loop_potential(
        *theory.along(directions),
        renorm_scale=100.0,
        daisy="arnold-espinosa",
        counterterms=ctjax.Counterterms(vacuum, terms),
    )
    return theory, V, turn


@pytest.mark.parametrize("seed", slow_where(lambda seed: seed > 0, range(4)))
def test_a_change_of_basis_moves_nothing(seed):
    points = np.random.default_rng(seed).uniform(5, 200, (12, 4))
    found = []
    for theory, V, turn in (two_charges(seed, False), two_charges(seed, True)):
        limits, turned = theory.constraints(), np.c_[points[:, :3] @ turn.T, points[:, 3]]
        found.append([*values(V, turned, {}), limits.least_quartic, limits.largest_partial_wave])
    assert np.all(np.isfinite(found))
    np.testing.assert_allclose(*found, rtol=1e-8)


def portal(terms):
    tree = lambda x, p: 0.03 * (x[0] ** 2 - 100.0**2) ** 2 + (900 + x @ x / 10) * x[1] ** 2
    species = ctjax.Bosons(lambda x, p: 0.5 * x[0] ** 2 + 0.2 * x[1] ** 2, dof=6)
    held = ctjax.Counterterms([100.0, 0.0], terms)
    return ctjax.one_loop_potential(tree, species, renorm_scale=100.0, counterterms=held)


def test_an_operator_that_vanishes_on_the_diagonal():
    plain = lambda x: [x[0] ** 2, x[0] ** 4, x[1] ** 2]
    vanishing = lambda x: [x[0] ** 2 - x[1] ** 2, x[0] ** 4, x[1] ** 2]
    points = np.random.default_rng(0).uniform(5, 200, (4, 3))
    np.testing.assert_allclose(*(values(portal(t), points, {}) for t in (plain, vanishing)), 1e-10)


@pytest.mark.parametrize(
    ("terms", "free"),
    [
        (lambda x: [x[0] ** 2, x[0] ** 4, x[1] ** 2], None),
        (
            lambda x: [x[0] ** 2, x[0] ** 4, x[1] ** 2, (x[0] * x[1]) ** 2],
            "[terms[3] - 10000 terms[2]]",
        ),
        pytest.param(
            lambda x: [x[0] ** 2, x[0] ** 4, x[1] ** 2, x @ x], None, marks=pytest.mark.slow
        ),
        pytest.param(None, "[phi[1]^4]", marks=pytest.mark.slow),
    ],
)
def test_freedom_that_changes_the_potential_is_named(terms, free):
    notes = ctjax.find_phases(ctjax.Model(portal(terms), params={}, vacua=[[100, 0]])).notes
    told = [note for note in notes if "counterterms" in note]
    assert not told if free is None else free in told[0]
