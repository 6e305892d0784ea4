"""After any edit of a potential, the next reading is the plain driver's, and the formula's."""

import copy
import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ctjax
from ctjax._compilation.function import Unshared, digest
from ctjax._compilation.staging import read, stage

STATE = {"a": 1.0}
a = lambda: STATE["a"]


def guarded(attempt):
    def term(x):
        try:
            return attempt(x)
        except Exception:
            return 0 * x

    return term


def decorated(function):
    return functools.wraps(function)(lambda x: a() * function(x))


def with_jvp(x):
    square = jax.custom_jvp(lambda x: x * x)
    square.defjvp(lambda x, dx: (x[0] ** 2, 2 * a() * x[0] * dx[0]))
    return square(x)


def with_jvps(x):
    square = jax.custom_jvp(jnp.square)  # Both this and the wrapper of the rule are JAX's own.
    square.defjvps(lambda dx, _, x: 2 * a() * x * dx)
    return square(x)


def with_vjp(x):
    square, factor = jax.custom_vjp(lambda x: x * x), a()
    square.defvjp(lambda x: (x * x, x), lambda x, weight: (2 * factor * x * weight,))
    return square(x)


def with_root(x):
    """Only the equation holds the number, and so only the derivative does."""
    return jax.lax.custom_root(
        lambda y: y - a() * x * x, 0.0, lambda _, __: x * x, lambda g, y: y / g(1.0)
    )


# At x each has the slope 2 a x, by another way to the number a.
TERMS = {
    "global": lambda x: a() * x * x,
    "array": lambda x: (np.array([a(), 0.0]) * x * x)[0],
    "decorator": decorated(lambda x: x * x),
    "try around jnp": guarded(lambda x: a() * jnp.square(x)),
    "try around lax": guarded(lambda x: a() * jax.lax.mul(x, x)),
    "try around a method": guarded(lambda x: a() * x.sum() * x),
    "try around a comparison": guarded(lambda x: (x > 0) * a() * x * x),
    "try around a remainder": guarded(lambda x: a() * (x % 100.0) * x),
    "isinstance": lambda x: a() * x * x if isinstance(x, jax.Array) else x,
    "hasattr": lambda x: a() * x * x if hasattr(x, "dtype") else x,
    "deepcopy": lambda x: 0 * x + a() * copy.deepcopy(x) ** 2,
    "loop": lambda x: jax.lax.fori_loop(0, 2, lambda _, y: y + a() * x * x / 2, 0.0),
    "checkpoint": lambda x: jax.checkpoint(lambda y: a() * y * y)(x),
    "custom_jvp": with_jvp,
    "defjvps": with_jvps,
    "custom_vjp": with_vjp,
    "custom_root": with_root,
}


def slope_by(driver, V, x):
    with ctjax.driver(driver):
        return jax.grad(stage(V, ((1,),), (), "V"))(np.array([x]))[0]


@pytest.mark.parametrize("way", TERMS)
def test_the_next_reading_follows_an_edit(way, monkeypatch):
    rng = np.random.default_rng(list(TERMS).index(way))
    other = TERMS[rng.choice(["global", "array", "decorator"])]
    V = lambda phi: TERMS[way](phi[0]) + other(phi[0])
    first, second = rng.uniform(0.5, 2, 2)
    for value in (first, second, first):
        monkeypatch.setitem(STATE, "a", value)
        assert slope_by("auto", V, x := rng.uniform(1, 2)) == pytest.approx(4 * value * x)
    assert slope_by("plain", V, x) == pytest.approx(slope_by("auto", V, x), rel=1e-13)


@pytest.mark.parametrize("way", ["try around jnp", "isinstance"])
def test_an_edit_inside_a_mass_is_followed(way, monkeypatch):
    mass = ctjax.Bosons(lambda phi, p: TERMS[way](phi[0]), c=1)
    V = ctjax.one_loop_potential(lambda phi, p: 0 * phi[0], [mass], renorm_scale=1.0)
    for value in (1.0, 2.0):
        monkeypatch.setitem(STATE, "a", value)
        found = stage(V, ((1,), ()), ({},), "V")(np.ones(1), np.float64(0))
        assert 64 * np.pi**2 * found == pytest.approx(value**2 * (math.log(value) - 1))


def test_a_corrected_backward_rule_reaches_the_action(monkeypatch):
    V = lambda phi, m: with_vjp(m) * phi[0] ** 2 - phi[0] ** 3 + 0.6 * phi[0] ** 4
    ends = {"false_vacuum": [0], "true_vacuum": [1], "dim": 3}
    action = lambda m: ctjax.find_bounce(V, args=(m,), **ends).action
    by_differences = (action(0.55 + 1e-5) - action(0.55 - 1e-5)) / 2e-5
    for factor in (0.5, 1.0):
        monkeypatch.setitem(STATE, "a", factor)
        assert jax.grad(action)(0.55) == pytest.approx(factor * by_differences, rel=1e-5)


@pytest.mark.parametrize("name", ["two_scalar", "singlet"])
def test_the_built_in_models_are_read_in_full(name):
    """Otherwise they would be compiled again in every run."""
    model = getattr(ctjax.models, name)
    prepare, program = read(model.potential, ((2,), ()), (model.params,), "V")
    assert not isinstance(digest((prepare.program, program)), Unshared)


def test_the_usual_functions_of_jax_are_read_in_full():
    def V(phi):
        M, nodes = jnp.outer(phi, phi), np.linspace(0, 1, 5)
        of_matrix = jnp.linalg.det(M) + jnp.linalg.eigvalsh(M)[0] + jnp.linalg.solve(M, phi)[0]
        return of_matrix + jnp.interp(phi[0], nodes, nodes) + jax.nn.softplus(phi[1])

    assert not isinstance(digest(read(V, ((2,),), (), "V")[1]), Unshared)
