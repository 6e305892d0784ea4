"""XLA compiles a function anew at each place that calls it, so the places are counted here."""

import collections

import jax
import pytest
from jax.extend.core import jaxprs_in_params
from jax.interpreters.partial_eval import dce_jaxpr

import ctjax


def operations(jaxpr):
    """The names of all operations after inlining. Of a linear solve, only the solve is compiled."""
    for equation in jaxpr.eqns:
        yield equation.params.get("name", equation.primitive.name)
        is_solve = equation.primitive.name == "custom_linear_solve"
        inner = {"solve": equation.params["jaxprs"].solve} if is_solve else equation.params
        for own in jaxprs_in_params(inner):
            yield from operations(own)


def T_nuc(m1):
    guess = {"false_vacuum": [230.0, -130.0], "true_vacuum": [280.0, 380.0], "T_guess": 100.0}
    return ctjax.find_nucleation(ctjax.models.two_scalar, {"m1": m1}, **guess).T_nuc


def snr(g):
    model, guess = ctjax.models.dark_u1, {"false_vacuum": [0], "true_vacuum": [1e3], "T_guess": 100}
    transition = ctjax.find_nucleation(model, {"g": g}, **guess, criterion="rate")
    event = ctjax.find_percolation(model, {"g": g}, transition)
    return ctjax.gw.snr(ctjax.gw.spectrum(event), "LISA", years=4)


@pytest.mark.parametrize(
    ("function", "descents", "most"),
    [(T_nuc, 3, 29_500), pytest.param(snr, 4, 50_500, marks=pytest.mark.slow)],
)
def test_a_jitted_gradient_holds_one_bounce_and_few_copies_of_the_model(function, descents, most):
    program = jax.make_jaxpr(jax.value_and_grad(function))(1.0).jaxpr
    counts = collections.Counter(operations(dce_jaxpr(program, [True, True])[0]))
    assert (counts["bounce_between"], counts["trace"], counts["settle_pairs"]) == (1, 1, descents)
    assert counts.total() < most
