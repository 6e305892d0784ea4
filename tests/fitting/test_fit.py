"""Fits and contours on functions whose answers are known."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.optimize import minimize

from ctjax import CtjaxError
from ctjax._fitting.contour import follow_contour
from ctjax._fitting.fit import fit


def rosenbrock(p):
    return [10 * (p["y"] - p["x"] ** 2), 1 - p["x"]]


def squared(residuals):
    return lambda p: sum(r**2 for r in residuals(p))


def observables(p):
    """Three nearly parallel power laws, all met at a = 2, b = 0.5, c = 100."""
    a, b, c = p["a"] / 2, p["b"] / 0.5, p["c"] / 100
    return [a * b**2 / c - 1, 5 * (a**1.2 * b**2 / c - 1), a * b**1.5 / c**1.1 - 1]


def bowl(p):
    return [p["x"] - 3, 2 * (p["y"] + 1) + 0.5 * (p["x"] - 3)]


FORMS = pytest.mark.parametrize("form", [lambda f: f, squared], ids=["residuals", "number"])
START = {"a": 1.5, "b": 0.7, "c": 130.0}


@FORMS
def test_rosenbrock(form):
    best = fit(form(rosenbrock), {"x": -1.2, "y": 1})
    assert best.ok and best.status == "ok"
    assert best.params == pytest.approx({"x": 1, "y": 1}, abs=1e-6)
    assert best.trail["x"][0] == -1.2 and len(best.trail["y"]) == len(best.losses)
    assert np.all(np.diff(best.losses) < 0)
    assert "x=1" in repr(best)


@pytest.mark.parametrize(("form", "gain"), [(lambda f: f, 20), (squared, 5)])
def test_fewer_evaluations_than_nelder_mead(form, gain):
    losses = []

    def recorded(x):
        losses.append(squared(observables)(dict(zip(START, x))))
        return losses[-1]

    minimize(recorded, [*START.values()], method="Nelder-Mead", tol=1e-12, options={"maxfev": 5000})
    needed = np.flatnonzero(np.array(losses) <= 1e-8)[0] + 1
    best = fit(form(observables), START, log=START, target=1e-8)
    assert best.ok and best.loss <= 1e-8
    assert gain * best.evaluations <= needed


def test_fewer_residuals_than_parameters():
    best = fit(lambda p: observables(p)[:2], START)
    assert best.ok and best.loss < 1e-16


@FORMS
def test_minimum_that_is_not_zero(form):
    residuals = lambda p: [p["x"] ** 2 + 1, p["x"] + p["y"] - 2, p["x"] + p["y"] - 4]
    best = fit(form(residuals), {"x": 1.0, "y": 1.0})
    assert best.ok and best.loss == pytest.approx(3, rel=1e-9)
    assert not fit(form(residuals), {"x": 1.0, "y": 1.0}, target=1e-8).ok


@FORMS
def test_bounds_hold_and_are_met_exactly(form):
    seen = []

    def watched(p):
        seen.append(float(jax.lax.stop_gradient(p["x"])))
        return bowl(p)

    best = fit(form(watched), {"x": 0.3, "y": 1.0}, bounds={"x": (0.1, 2.1)}, log="x")
    assert best.ok and best.params["x"] == 2.1
    assert best.params["y"] == pytest.approx(-0.775, abs=1e-6)
    assert 0.1 <= min(seen) and max(seen) <= 2.1 and len(seen) == best.evaluations


@FORMS
@pytest.mark.parametrize("unit", [1e-12, 1e15])
def test_units_do_not_matter(form, unit):
    scaled = lambda p: [r * unit for r in bowl({name: x / unit for name, x in p.items()})]
    best = fit(form(scaled), {"x": unit, "y": unit})
    assert best.ok
    assert [x / unit for x in best.params.values()] == pytest.approx([3, -1], rel=1e-6)


@FORMS
@pytest.mark.parametrize("start", [1e-40, 1e-17, 1e-5, 1e9, -1e20])
@pytest.mark.parametrize("residual", [lambda x: x - 3, lambda x: x**2 - 9], ids=["line", "square"])
def test_the_size_of_the_start_does_not_matter(form, start, residual):
    best = fit(
        form(lambda p: [residual(p["x"]), p["y"] - 2]), {"x": start, "y": 1.0}, max_steps=400
    )
    assert best.ok
    assert (abs(best.params["x"]), best.params["y"]) == pytest.approx((3, 2), rel=1e-4)


@FORMS
@pytest.mark.parametrize(
    ("start", "options"),
    [
        (1e-40, {"log": "x"}),
        (1e9, {"bounds": {"x": (0, 1e12)}}),
        (1.0, {"bounds": {"x": (0.5, 1e20)}}),
        (0.0, {}),  # a maximum along x
    ],
)
def test_neither_do_logarithms_wide_bounds_or_a_saddle(form, start, options):
    best = fit(form(lambda p: [p["x"] ** 2 - 9, p["y"] - 2]), {"x": start, "y": 1.0}, **options)
    assert best.ok and abs(best.params["x"]) == pytest.approx(3, rel=1e-4)


@FORMS
def test_a_curved_valley_from_far_away_is_ok_only_at_its_bottom(form):
    best = fit(form(rosenbrock), {"x": 1e6, "y": 1e9})
    assert not best.ok or best.params == pytest.approx({"x": 1, "y": 1}, abs=1e-4)


@FORMS
@pytest.mark.parametrize(
    "residuals",
    [
        lambda p: [p["x"], p["y"] - 1],
        lambda p: [p["x"] ** 2, p["y"] - 1],
        lambda p: [p["x"] + p["y"] - 1, jnp.sin(p["x"] - p["y"] + 1)],
    ],
)
def test_an_answer_of_zero_is_ok(form, residuals):
    best = fit(form(residuals), {"x": 0.7, "y": 1.3, "unused": 2.0})
    assert best.ok and best.params == pytest.approx({"x": 0, "y": 1, "unused": 2}, abs=1e-5)
    assert best.evaluations < 100


def raise_ctjax_error():
    raise CtjaxError("no transition")


@FORMS
@pytest.mark.parametrize("failure", [raise_ctjax_error, lambda: [][0], lambda: [jnp.nan]])
def test_failed_steps_are_taken_back(form, failure):
    failures = []

    def steered(p):
        if p["x"] > 1.11:
            failures.append(p)
            return failure()
        return [p["x"] ** 8 - 1.1**8]

    best = fit(form(steered), {"x": 1.0})
    assert failures and best.ok
    assert best.params["x"] == pytest.approx(1.1, rel=1e-6)


@pytest.mark.parametrize(
    ("form", "optimizer"), [(lambda f: f, None), (squared, None), (squared, optax.sgd(0.1))]
)
def test_minimum_behind_a_failing_region_is_not_ok(form, optimizer):
    walled = lambda p: [p["x"] - 3] if p["x"] < 2 else raise_ctjax_error()
    best = fit(form(walled), {"x": 1.0}, optimizer=optimizer)
    assert not best.ok and "no transition" in best.status.message
    assert best.params["x"] == pytest.approx(2, abs=1e-4)


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.lbfgs(),
        optax.adam(0.2),
        optax.lbfgs(linesearch=optax.scale_by_backtracking_linesearch(20)),
        optax.chain(optax.sgd(1.0), optax.scale_by_zoom_linesearch(20)),
    ],
    ids=["lbfgs", "adam", "backtracking", "zoom"],
)
def test_optax_optimisers_on_a_loss_that_cannot_be_traced(optimizer):
    loss = lambda p: squared(bowl)(p) if p["x"] < 4 else jnp.nan
    best = fit(loss, {"x": 1.0, "y": 1.0}, optimizer=optimizer, max_steps=600)
    assert best.ok and best.params == pytest.approx({"x": 3, "y": -1}, abs=1e-4)


def test_stopping_short_is_not_ok():
    start = {"x": 1.0, "y": 1.0}
    best = fit(squared(bowl), start, optimizer=optax.sgd(1e-9), max_steps=5)
    assert best.status == "not_converged" and "max_steps" in str(best.status)
    assert "exactly zero" in fit(lambda p: 1.0, start).status.message


def test_several_starts():
    wells = lambda p: (p["x"] ** 2 - 1) ** 2 + 0.1 * p["x"] + 0 * jnp.sqrt(5 - p["x"])
    best = fit(wells, [{"x": 9.0}, {"x": 1.5}, {"x": -1.5}])
    low, _, high = np.sort(np.roots([4, 0, -4, 0.1]))
    assert best.params["x"] == pytest.approx(low)
    assert best.others[0].params["x"] == pytest.approx(high)
    assert best.others[1].status == "not_finite"
    with pytest.raises(CtjaxError, match="fails at the start.*IndexError"):
        fit(lambda p: [][0], {"x": 1.0})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"start": []}, "must be a dict"),
        ({"start": {"x": np.nan}}, "one finite number"),
        ({"start": [{"x": 1}, {"y": 1}]}, "same names"),
        ({"bounds": {"X": (0, 1)}}, "Did you mean 'x'"),
        ({"bounds": {"x": (2, 3)}}, "outside its bounds"),
        ({"bounds": {"x": (3, 0)}}, "low < high"),
        ({"start": {"x": -1}, "log": ["x"]}, "start positive"),
        ({"optimizer": optax.adam}, "optax.adam"),
        ({"loss": lambda p: jnp.eye(2) * p["x"]}, "number or a vector"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(CtjaxError, match=message):
        fit(**{"loss": lambda p: p["x"] ** 2, "start": {"x": 1.0}, **options})


BOX = {"x": (-2, 2), "y": (-2, 2)}


@pytest.mark.parametrize("aspect", [1.0, 0.1])
def test_contour_closes_after_one_turn(aspect):
    ellipse = lambda p: p["x"] ** 2 + (p["y"] / p["aspect"]) ** 2
    curve = follow_contour(ellipse, {"x": 0.3, "y": 0.2, "aspect": aspect}, level=1, bounds=BOX)
    z = curve.points["x"] + 1j * curve.points["y"] / aspect
    assert curve.ok and curve.ends == ("closed", "closed") and z[0] == z[-1]
    np.testing.assert_allclose(abs(z), 1, atol=4e-6 / aspect)
    assert np.angle(z[1:] / z[:-1]).sum() == pytest.approx(-2 * np.pi)


@pytest.mark.parametrize("log", [(), ("x", "y")])
def test_contour_ends_on_the_bounds(log):
    box = {"x": (0.1, 10), "y": (0.2, 5)}
    curve = follow_contour(
        lambda p: p["x"] * p["y"], {"x": 3, "y": 3}, level=4, bounds=box, log=log
    )
    x, y = curve.points.values()
    assert curve.ends == ("bounds", "bounds") and (y[0], x[-1]) == (5, 10)
    assert np.all(np.diff(x) > 0) and curve.evaluations < 3 * len(x) + 10
    np.testing.assert_allclose(x * y, 4, rtol=3e-5)


def test_contour_ends_where_the_function_fails():
    line = lambda p: p["y"] - p["x"] / 2 if p["x"] < 1 else raise_ctjax_error()
    curve = follow_contour(line, {"x": 0, "y": 1}, level=0, bounds=BOX)
    assert curve.ok and curve.ends == ("bounds", "function_failed")
    assert curve.points["x"][-1] == pytest.approx(1, abs=2e-3)
    assert "no transition" in repr(curve)


def test_contour_that_is_cut_short_is_not_ok():
    jump = lambda p: p["y"] + (p["x"] > 1)
    curve = follow_contour(jump, {"x": 0, "y": 0}, level=0, bounds=BOX)
    assert not curve.ok and curve.ends == ("bounds", "stalled")
    assert not follow_contour(
        lambda p: p["y"], {"x": 0, "y": 0}, level=0, bounds=BOX, max_points=2
    ).ok


def test_contour_errors():
    plane, start = lambda p: p["x"] + p["y"], {"x": 0, "y": 0}
    with pytest.raises(CtjaxError, match="nearest value is 4"):
        follow_contour(plane, start, level=9, bounds=BOX)
    with pytest.raises(CtjaxError, match="two parameters"):
        follow_contour(plane, start, level=0, bounds={"x": (0, 1)})
    with pytest.raises(CtjaxError, match="must be finite"):
        follow_contour(plane, start, level=0, bounds={"x": (0, 1), "y": (0, None)})
