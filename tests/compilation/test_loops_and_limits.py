"""Limits at singular points are taken wherever the root stands, and loops work or are refused."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ctjax
from ctjax._compilation.staging import coupling_slopes, stage

WEIGHTS = np.array([0.25, 0.75])
cube = lambda x: (x**2) ** 1.5


def in_carry(x):
    """The field reaches the root only in the second turn."""
    step = lambda carry, _: ((x**2, carry[1] + carry[0] ** 1.5), None)
    return jax.lax.scan(step, (0.0, 0.0), length=2)[0][1]


CUBES = {
    "map": lambda x: jax.lax.map(lambda n: n * cube(x), WEIGHTS).sum(),
    "mapped masses": lambda x: jax.lax.map(lambda m2: m2**1.5, WEIGHTS ** (2 / 3) * x**2).sum(),
    "fori_loop": lambda x: jax.lax.fori_loop(0, 2, lambda _, y: y + cube(x) / 2, 0.0),
    "carry": in_carry,
    "cond": lambda x: jax.lax.cond(x > -5, cube, lambda y: y, x),
    "nested": lambda x: jax.lax.map(
        lambda n: jax.lax.cond(n > 0.5, lambda: x**2 * jnp.sqrt(x**2), lambda: 0.0), WEIGHTS
    ).sum(),
    "checkpoint": jax.checkpoint(cube),
    "beside an unused root": lambda x: (jnp.sqrt(3.0 + x**2), cube(x))[1],
}


def derivatives(V, x, driver="auto"):
    with ctjax.driver(driver):
        f = stage(V, ((1,),), (), "V")
    orders = jax.jit(
        lambda phi: jnp.stack([f(phi), jax.grad(f)(phi)[0], jax.hessian(f)(phi)[0, 0]])
    )
    return [orders(np.array([one], float)) for one in x]


@pytest.mark.parametrize("way", CUBES)
def test_a_cube_has_its_limit(way):
    found = derivatives(lambda phi: phi[0] ** 2 + CUBES[way](phi[0]), [0, 2])
    np.testing.assert_allclose(found, [[0, 0, 2], [12, 16, 14]], atol=1e-7)


def test_the_plain_driver_takes_the_limit_at_a_point_and_refuses_a_region():
    found = derivatives(lambda phi: phi[0] ** 2 + CUBES["map"](phi[0]), [0, 2], "plain")
    np.testing.assert_allclose(found, [[0, 0, 2], [12, 16, 14]], atol=1e-7)
    with pytest.raises(ctjax.CtjaxError, match="plain driver cannot"):
        derivatives(lambda phi: jnp.maximum(phi[0] ** 2 - 9, 0) ** 1.5, [0], "plain")


def fixed_point(source):
    """m² = source + m²/2, by iteration."""
    far = lambda m2: jnp.abs(source - m2 / 2) > 1e-14
    return jax.lax.while_loop(far, lambda m2: source + m2 / 2, 0.0)


@pytest.mark.parametrize("driver", ["auto", "plain"])
def test_a_while_loop_is_refused_with_advice_that_works(driver):
    with pytest.raises(ctjax.CtjaxError, match="while_loop.*custom_root"):
        derivatives(lambda phi: fixed_point(phi[0] ** 2), [1], driver)

    def V(phi):
        gap, solve = lambda m2: phi[0] ** 2 - m2 / 2, lambda *_: fixed_point(phi[0] ** 2)
        return jax.lax.custom_root(gap, 0.0, solve, lambda slope, y: y / slope(1.0))

    np.testing.assert_allclose(derivatives(V, [0, 1], driver), [[0, 0, 4], [2, 4, 4]], atol=1e-12)


def test_the_root_of_a_zero_parameter_spoils_no_other_slope():
    V = lambda phi, p: (3 * p["E"] + jnp.sqrt(p["g_sq"])) * phi[0]
    for names in (["E"], ["E", "g_sq"]):
        slopes = coupling_slopes(V, ((1,),), {"E": 0.04, "g_sq": 0.0}, np.float64(1), names)
        assert slopes[0].sum() == 3 and np.isinf(slopes[1:].sum(axis=1)).all()
