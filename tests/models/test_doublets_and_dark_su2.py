"""`cp_two_doublets` and `dark_su2` against their own inputs, and the first against BSMPT."""

import math

import jax
import numpy as np
import pytest
from scipy.interpolate import CubicSpline
from scipy.special import zeta

import ctjax
from ctjax.models import _cp_two_doublets as doublets
from ctjax.models import _dark_su2
from ctjax.models import _standard_model as sm


def test_the_doublets_have_their_masses_and_violate_cp():
    p = doublets.model.params | {"m_A": 390.0, "cos_beta_alpha": 0.03, "alpha_cp": 0.2}
    tree, vacuum = doublets.theory.along(doublets.directions)[0], np.array(doublets.vacuum(p))
    slope, curvature = jax.jit(lambda x: (jax.grad(tree)(x, p), jax.hessian(tree)(x, p)))(vacuum)
    # In this gauge a mode that is partly a Goldstone boson is stretched by 1/sin β.
    stretch = sm.v / vacuum[2] * np.array([1, 0, 0, 1]) + [0, 1, 1, 0]
    masses = np.sqrt(np.linalg.eigvalsh(curvature * np.outer(stretch, stretch)))
    assert masses == pytest.approx([sm.m_h, 200, 390, 420]) and abs(curvature[1, 3]) > 1e3
    np.testing.assert_allclose(slope, 0, atol=1e-6)


def test_the_dark_su2_has_its_masses():
    p = {"m_X": 5e3, "g": 1.3}
    table = _dark_su2.theory.along(_dark_su2.directions).table(p, _dark_su2.vacuum(p))
    assert "5000" in table and "125.25" in table


@pytest.mark.slow
@pytest.mark.parametrize("name", ["cp_two_doublets", "dark_su2"])
def test_the_history_ends_in_the_given_vacuum(name):
    model = getattr(ctjax.models, name)
    history = ctjax.find_transitions(model, criterion="rate")
    assert history.transitions[0].order == 1 and "counterterms" not in " ".join(history.notes)
    assert history.final_phase(0.0) == pytest.approx(model.vacua(model.params)[0], abs=1e-3)


def error_of_series(x, is_boson):
    """BSMPT's thermal function minus the exact one.

    It joins a few terms of the series at small x, shifted by a constant, to four at large x.
    For negative x, it takes a cubic spline through the integers.
    """
    orders, joint = ((2, 3), 9.469230596) if is_boson else ((2, 3, 4), 2.216079120)

    def small(x):
        log = np.log(x + 1e-300) - 1.5 + 2 * np.euler_gamma - 2 * np.log(np.pi * 4**is_boson)
        total = -(np.pi**4) / 45 + np.pi**2 * x / 12 - np.pi * x**1.5 / 6 - x**2 * log / 32
        if not is_boson:
            total = -7 * np.pi**4 / 360 + np.pi**2 * x / 24 + x**2 * log / 32
        for l in orders:
            K = math.prod(range(2 * l - 3, 0, -2)) * zeta(2 * l - 1)
            K /= math.prod(range(2 * l, 0, -2)) * (l + 1)
            total += (
                np.pi**2
                * x
                * K
                * (-x / (4 * np.pi**2)) ** l
                * (1 if is_boson else 1 - 2 ** (2 * l - 1))
            )
        return total

    def large(x):
        series = 1 + 15 / 8 * x**-0.5 + 105 / 128 / x - 315 / 1024 * x**-1.5
        return -np.exp(-np.sqrt(x)) * np.sqrt(np.pi / 2) * x**0.75 * series

    exact = ctjax.J_boson if is_boson else ctjax.J_fermion
    below = small(np.clip(x, 0, joint))
    if is_boson:
        nodes = np.arange(4.0)
        real_parts = [*exact(-nodes), -3.46485227, -3.351032801]  # Ours is held below −3.7.
        spline = CubicSpline(
            [*nodes, 4, 5], real_parts, bc_type=((1, -(np.pi**2) / 12), "not-a-knot")
        )
        below = np.where(x < 0, spline(-x), below)
    below += large(joint) - small(joint)
    return np.where(x < joint, below, large(np.maximum(x, joint))) - exact(x)


@pytest.mark.slow
def test_the_doublets_meet_bsmpt_in_its_conventions():
    """The example point of its C2HDM, for which its tests store T_crit and the vevs."""
    v, tan_beta = 246.21965, 4.64487
    vacuum = np.array([0, 1, tan_beta, 0]) * v / np.hypot(1, tan_beta)
    lambdas = (3.29771, 0.274365, 4.71019, -2.23056, -2.43487 + 0.124948j)

    def yukawa(f, p):
        H, Q = f["H"], f["Q"]
        up = lambda i: (Q[i, :, 0] * H[1] - Q[i, :, 1] * H[0]) @ f["u"][i]
        down, tau = f["d"][2] @ Q[2] @ H.conj(), f["e"][2] * f["l"][2] @ H.conj()
        return 2**0.5 / vacuum[2] * (172.5 * up(2) + 1.51 * up(1) + 4.92 * down + 1.77682 * tau)

    g, g_prime = 2 * 80.385 / v, 2 * (91.1876**2 - 80.385**2) ** 0.5 / v
    tree, species = doublets.theory.extended(
        gauge={"L": ("SU(2)", g), "Y": ("U(1)", g_prime)},
        potential=lambda f, p: doublets.potential_of(f, vacuum, 2706.86, lambdas),
        yukawa=yukawa,
        replace=["potential", "yukawa"],
    ).along(doublets.directions)
    on_shell = ctjax.Counterterms(vacuum, doublets.terms, goldstone_mass_sq=v**2)
    V = ctjax.one_loop_potential(
        tree, species, renorm_scale=v, daisy="arnold-espinosa", counterterms=on_shell
    )
    diagram = ctjax.find_phases(ctjax.Model(V, params={}, vacua=[vacuum], T_max=300.0))
    point = next(point for point in diagram.critical_points if point.order == 1)
    T, ends = float(point.T_crit), (point.false_vacuum, point.true_vacuum)

    def their_error(phi):
        total = 0.0
        for s in species:
            m = np.asarray(s.mass_sq(phi, {}))
            m = np.linalg.eigvalsh(m) if m.ndim > 1 else m.reshape(-1, 1)
            errors = error_of_series(m / T**2, isinstance(s, ctjax.Bosons))
            total += np.sum(np.asarray(s.dof) * np.sum(errors, axis=1))
        return total * T**4 / (2 * np.pi**2)

    # To first order, a change of V moves T_crit by the change of the gap over the gap's slope.
    gap = jax.jit(lambda T: V(ends[0], T, {}) - V(ends[1], T, {}))
    shift = -(their_error(ends[0]) - their_error(ends[1])) / (
        (gap(T + 0.01) - gap(T - 0.01)) / 0.02
    )
    assert T == pytest.approx(143.701, rel=1e-3)
    assert T + shift == pytest.approx(143.701, abs=0.01)  # the width at which it stops bisecting
    charged, h1, h2, odd = np.abs(point.true_vacuum)
    assert [np.hypot(h1, odd), h2, charged] == pytest.approx([49.3619, 194.206, 0], rel=0.01)
    assert odd / h1 == pytest.approx(1.30785 / 194.202, rel=0.05)
