"""`jittable` gives a plain call's values and gradients under every transformation, and returns."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ctjax
from ctjax._compilation import rounds


def temperatures(E):
    """No barrier is left at E = 0, and so no first-order transition."""
    history = ctjax.find_transitions(ctjax.models.high_t, {"E": E})
    step = [t for t in history.transitions if t.order == 1][0]
    return {"T_crit": step.T_crit, "T_nuc": step.T_nuc}


def T_crit(E):
    return 80 / jnp.sqrt(1 - 100 * E**2)


def picky(x, y):
    """Plain Python, which fails for a negative x."""
    if x < 0:
        raise ctjax.CtjaxError("No.")
    return x**2 * y, {"count": len(y), "large": bool(x > 1), "phase": jnp.exp(1j * x)}


def test_a_history_under_jit_vmap_and_grad():
    f = ctjax.jittable(temperatures, 0.04)
    E = np.array([0.04, 0.0, 0.03])
    values, slopes = jax.jit(jax.vmap(lambda x: (f(x), jax.jacrev(f)(x))))(E)
    assert values["T_nuc"][0] == pytest.approx(85.4557973)
    assert slopes["T_nuc"][0] == pytest.approx(273.740462)
    np.testing.assert_allclose(values["T_crit"], np.where(E > 0, T_crit(E), np.nan), rtol=1e-9)
    np.testing.assert_allclose(slopes["T_crit"], jax.vmap(jax.grad(T_crit))(E), rtol=1e-7)


@pytest.mark.slow
def test_many_elements_are_solved_together():
    f, E = ctjax.jittable(lambda E: temperatures(E)["T_crit"], 0.04), np.linspace(0.02, 0.04, 20)
    before = rounds.TALLY.rounds, rounds.TALLY.requests
    found = jax.jit(jax.vmap(jax.value_and_grad(f)))(E)
    np.testing.assert_allclose(found, jax.vmap(jax.value_and_grad(T_crit))(E), rtol=1e-7)
    assert rounds.TALLY.requests - before[1] > 5 * (rounds.TALLY.rounds - before[0]) > 0


@pytest.mark.parametrize("outer", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_pytrees_loops_and_both_modes(outer):
    f, y = ctjax.jittable(picky, 1, np.ones(3)), np.arange(3.0)
    first = lambda x, y: f(x, y)[0]
    for mode in (jax.jacfwd, jax.jacrev):
        np.testing.assert_allclose(outer(mode(first))(2.0, y), 4 * y)
        np.testing.assert_allclose(outer(mode(first, 1))(2.0, y), 4 * np.eye(3))
    assert outer(jax.grad(lambda x: f(x, y)[1]["phase"].imag))(2.0) == pytest.approx(np.cos(2))
    step = lambda x, _: (first(x, y)[1], None)
    assert outer(jax.grad(lambda x: jax.lax.scan(step, x, length=2)[0]))(2.0) == 32
    grid = outer(jax.vmap(jax.vmap(first, (0, None)), (None, 0)))(y, np.stack([y, 2 * y]))
    np.testing.assert_allclose(grid, np.einsum("a,b,c->abc", [1, 2], y**2, y))


def test_a_failed_element_is_marked_and_spoils_no_gradient():
    f, x = ctjax.jittable(picky, 1.0, np.ones(1)), np.array([2.0, -1.0, 0.5])
    values, rest = jax.lax.map(lambda x: f(x, np.ones(1)), x)
    np.testing.assert_array_equal(values[:, 0], [4, np.nan, 0.25])
    assert rest["count"].tolist() == [1, -1, 1] and rest["large"].tolist() == [True, False, False]
    loss = lambda y: jnp.sum(jax.vmap(f, (0, None))(x, y)[0] ** 2)  # One weight is NaN.
    assert jax.jit(jax.grad(loss))(np.ones(1))[0] == 2 * (2**4 + 0.5**4)


def test_a_result_that_is_nan_leaves_the_others_their_gradient():
    f = ctjax.jittable(lambda x: (x[0] * x[1], jnp.sqrt(x[0])), np.ones(2))
    np.testing.assert_array_equal(jax.jacrev(f)(np.array([-1.0, 3.0])), [[3, -1], [0, 0]])


def test_one_inside_another_and_a_global_that_changes():
    factor = [2.0]
    inner = jax.jit(ctjax.jittable(lambda x: factor[0] * x, 1.0))
    outer = jax.jit(jax.value_and_grad(ctjax.jittable(lambda x: inner(x) ** 2, 1.0)))
    assert outer(3.0) == (36, 24)
    factor[0] = 1.0
    assert outer(3.0) == (9, 6)


def cube(x):
    return ctjax.jittable(lambda x: x**3, 1.0)(x)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: jax.hessian(cube)(1.0), "first derivatives only"),
        (lambda: jax.jit(jax.grad(jax.jit(jax.grad(cube))))(1.0), "first derivatives only"),
        (lambda: cube(np.ones(2)), "use `jax.vmap`"),
        (lambda: cube(1j), "were real"),
        (lambda: ctjax.jittable(picky, -1.0, [1.0]), "at which the function succeeds"),
        (lambda: ctjax.jittable(lambda x: "text", 1.0), "not str"),
        (lambda: ctjax.jittable(lambda x: np.ones(int(x)), 1.0)(2.0), "must keep the form"),
        (lambda: jax.grad(lambda a: ctjax.jittable(lambda x: a * x, 1.0)(a))(1.0), "closes over"),
    ],
)
def test_refusals(attempt, message):
    with pytest.raises(ctjax.CtjaxError, match=message):
        attempt()


# Sorts of long arrays make XLA share both the outer and the inner program among its threads. With
# a bare `pure_callback` in place of `jittable`, the first of these never returns.
CROWDED = """
import jax, jax.numpy as jnp, numpy as np, ctjax
wide = jax.jit(lambda x: sum(jnp.sort(jnp.sin(i * x)).sum() for i in range(1, 12)))
x = np.linspace(0, 1, 20_000)
f = ctjax.jittable(wide, x)
many = lambda f: jax.jit(lambda x: sum(f(jnp.sort(jnp.cos(i * x))) for i in range(1, 13)))
np.testing.assert_allclose(many(f)(x), sum(wide(np.cos(i * x)) for i in range(1, 13)), rtol=1e-9)

two = jnp.full(20, 2.0)  # The main runtime has to hand this over.
g = ctjax.jittable(lambda x: (x / two)[0], 1.0)
step, y = jax.jit(lambda y: g(y) + jnp.sort(y + x)[0]), 1.0
for _ in range(100):  # More calls than XLA lets run at once, and none is waited for.
    y = step(y)
assert np.isclose(y, 1.5**100)

def T_crit(E):
    return ctjax.find_phases(ctjax.models.high_t, {"E": E}).critical_points[0].T_crit
h, E = ctjax.jittable(T_crit, 0.04), np.linspace(0.02, 0.04, 6)
found = jax.jit(lambda E: jnp.stack([h(jnp.sort(one + x)[0]) for one in E]))(E)
np.testing.assert_allclose(found, 80 / np.sqrt(1 - 100 * E**2))
"""


@pytest.mark.parametrize(
    "threads", [1, *(pytest.param(n, marks=pytest.mark.slow) for n in (2, 16))]
)
def test_many_calls_in_one_program_never_deadlock(threads):
    env = os.environ | {"PJRT_NPROC": str(threads)}
    assert subprocess.run([sys.executable, "-c", CROWDED], env=env, timeout=600).returncode == 0


@pytest.mark.slow
def test_nuts_samples_a_known_posterior():
    blackjax = pytest.importorskip("blackjax")
    solve = lambda E: ctjax.find_phases(ctjax.models.high_t, {"E": E}).critical_points[0].T_crit
    densities = [
        lambda x, f=f: -((f(0.04 + 1e-3 * x) - T_crit(0.04)) ** 2) / (2 * 0.4**2)
        for f in (ctjax.jittable(solve, 0.04), T_crit)
    ]

    def chain(density):
        nuts = blackjax.nuts(density, 0.5, np.ones(1), max_num_doublings=3)
        step = lambda state, key: (new := nuts.step(key, state)[0], new.position)
        keys = jax.random.split(jax.random.key(0), 8)
        return jax.lax.scan(step, nuts.init(jnp.zeros(())), keys)[1]

    found, exact = map(chain, densities)
    assert np.ptp(exact) > 0.5
    np.testing.assert_allclose(found, exact, atol=1e-5)
