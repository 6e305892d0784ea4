"""The real singlet beside SingletEWPT, the public code of arXiv:2103.07467 and arXiv:2408.15912.

The values are the output of github.com/niemilau/SingletEWPT at 603d8f8, and no paper's table. The
point is that code's own example: m_h2 = 600 GeV, sin θ = 0.12, a2 = 4, b3 = −75 GeV and b4 = 0.5.
Its scan brackets T_crit between 119.4 and 119.5 GeV, and the digits here come from solving for the
degenerate minima of its potential. `docs/two-loops.md` has the size of each difference.
"""

import numpy as np
import pytest
from reduced_models import background_of

import ctjax

T_MATCHED = 119.45
MATCHING_SCALE = 4 * np.pi * np.exp(-np.euler_gamma)
# Their MS-bar couplings at μ = MATCHING_SCALE × T_MATCHED. They hold the strong coupling fixed, so
# starting from the Z mass would compare two ways of running.
PARAMS = {
    "g1": 0.1314840770789391**0.5,
    "g2": 0.4084738203215831**0.5,
    "g3": 1.4840883695558182**0.5,
    "y_t": 0.7384717110762921**0.5,
    "m2": -9306.039147779607,
    "lam": 0.24647760403820837,
    "b1": -11677888.881036963,
    "b2": 219388.15628019188,
    "b3": -37.84809263933664,
    "b4": 1.3875378745853475,
    "a1": 274.73640195133083,
    "a2": 6.075381215407562,
}
# Their static theory at T_MATCHED, before they integrate out the temporal scalars.
COUPLINGS = {
    "lam": 30.641612478227664,
    "a1": 2885.8850244634177,
    "a2": 697.4762587710487,
    "b3": -413.65385409573696,
    "b4": 165.74139911921978,
}
MASSES = {"m2": -418.29944446923093, "b2": 234248.2426694121, "b1": -1049835.9965511383}
GAUGE = {"L": 47.47662077322504, "Y": 15.4640561470863}
TEMPORAL = {
    "H^2 A_L^2": 12.13381603970958,
    "H^2 A_Y^2": 3.7690318359415147,
    "H^2 A_L A_Y": 13.830121703520053,
    "H^2 A_C^2": -1.658021075309739,
    "s^2 A_L^2": 0.9385862586066216,
    "s^2 A_Y^2": 0.3021225396396484,
    # Both these and the two above come from the Higgs mass term (a1 s + a2 s²)/2, so they must be
    # in the ratio a1/a2. Theirs are twice that.
    "s A_L^2": 7.767008536326772 / 2,
    "s A_Y^2": 2.500130726270701 / 2,
}


def logarithms_they_drop(g3_sq):
    """The terms of order g⁶ in the masses: κc₃ [tr(D N_V) − (∂D)²/4], for the loop-induced D."""
    gluons = TEMPORAL["H^2 A_C^2"]
    x_L, x_Y, y_L, y_Y = (TEMPORAL[f"{s} A_{group}^2"] for s in ("s", "s^2") for group in "LY")
    terms = {
        "m2": 48 * g3_sq * gluons - 16 * gluons**2,
        "b2": 24 * GAUGE["L"] * y_L - 8 * (3 * y_L**2 + y_Y**2),
        "b1": 12 * GAUGE["L"] * x_L - 4 * (3 * x_L * y_L + x_Y * y_Y),
    }
    c_3 = np.log(3) - 0.3487227363522909
    return {name: c_3 * term / (16 * np.pi**2) for name, term in terms.items()}


@pytest.mark.slow
def test_the_example_point_of_singlet_ewpt():
    V = ctjax.two_loop_potential(
        background_of("singlet_mixed"), MATCHING_SCALE * T_MATCHED, MATCHING_SCALE
    )
    static = V.effective_theory(T_MATCHED, PARAMS)
    dropped = logarithms_they_drop(float(static.gauge_couplings_sq["C"]))
    masses = {name: value + dropped[name] for name, value in MASSES.items()}
    for ours, theirs in (
        (static.couplings, COUPLINGS | masses),
        (static.gauge_couplings_sq, GAUGE),
        (static.operators, TEMPORAL),
    ):
        assert {name: float(ours[name]) for name in theirs} == pytest.approx(theirs, rel=1e-9)

    # The potentials differ beyond order g⁴, by terms that add up to −0.14 GeV in T_crit.
    model = ctjax.Model(V, params=PARAMS, vacua=[[200, 25]], T_min=105.0, T_max=135.0)
    (point,) = ctjax.find_phases(model).critical_points
    T, false, true = point.T_crit, point.false_vacuum, point.true_vacuum
    assert T == pytest.approx(119.4384, abs=0.15)
    np.testing.assert_allclose(np.abs(true) / T, [1.26034, 0.30224], rtol=5e-3)
    np.testing.assert_allclose(false / T, [0, 0.42226], rtol=5e-3, atol=1e-6)
    gap = lambda T: V(true, T, PARAMS) - V(false, T, PARAMS)
    latent_heat = T * (gap(T + 0.01) - gap(T - 0.01)) / 0.02
    assert latent_heat / T**4 == pytest.approx(0.66756, rel=5e-3)
