"""Each stand-in of a NumPy function, against NumPy over the whole range of floats."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

from ctjax._foreign.formula import as_function
from ctjax._foreign.like_terms import collect_like_terms
from ctjax._foreign.tracing import trace
from ctjax._foreign.variables import UFUNCS

TINY = np.finfo(float).tiny  # XLA takes any smaller number for zero.
NOT_ENTRYWISE = {"matmul", "where", "reduce", "sort", "clip", "invert", "bitwise_and", "bitwise_or"}
FUNCTIONS = {
    name: getattr(np, name, None) or getattr(special, name)
    for name in sorted(UFUNCS.keys() - NOT_ENTRYWISE)
}
COMPOSITES = {
    **{f"x ** {p}": lambda x, y, p=p: x**p for p in (-2.5, -1, 0.3, 1.5, 3, 2.5, 1000)},
    "clip": lambda x, y: np.clip(x, -np.abs(y), np.abs(y)),
    "nan_to_num": lambda x, y: np.nan_to_num(np.sqrt(x) / y),
    "largest entry": lambda x, y: np.linalg.norm([x, y], np.inf),
    "complex modulus": lambda x, y: np.abs(x + 1j * y),
    "complex logarithm": lambda x, y: np.log(np.abs(x) + 2 + 1j * y).real,
    "complex quotient": lambda x, y: np.abs(1 / (x + 1j * y)),
    "small real factor": lambda x, y: ((x + 0j) * 1e-40).real,
    "small imaginary factor": lambda x, y: (x * 1e-40j).imag,
}


def floats(rng):
    """Both signs of every size, with more of those near 1 and where exp overflows."""
    sizes = [
        10 ** rng.uniform(-300, 300, 400),
        10 ** rng.uniform(-20, 3, 400),
        1 + rng.choice([-1, 1], 100) * 10 ** rng.uniform(-15, -1, 100),
        rng.uniform(250, 750, 100),
        rng.integers(1, 6, 100),
    ]
    return rng.permutation(np.concatenate(sizes)) * rng.choice([-1, 1], 1100)


def traced(function, count=2):
    found = trace(lambda copy, *args: copy(function)(*args), [()] * count)
    return lambda *args: as_function(found.formula)(*args, found.numbers)


@pytest.mark.parametrize("name", [*FUNCTIONS, *COMPOSITES])
def test_values(name):
    ufunc = FUNCTIONS.get(name)
    function = COMPOSITES.get(name) or (lambda *args: 1.0 * ufunc(*args[: ufunc.nin]))
    rng = np.random.default_rng(0)
    x, y = floats(rng), floats(rng)
    with np.errstate(all="ignore"):
        right = np.array([function(a, b) for a, b in zip(x, y)])
    # Near its overflow, an exponential has a thousand times the rounding of its argument.
    np.testing.assert_allclose(jax.vmap(traced(function))(x, y), right, rtol=3e-13, atol=TINY)


@pytest.mark.parametrize(
    ("function", "x", "slope", "bend"),
    [
        (lambda x: np.log(1 + np.exp(x)), 600.0, 1.0, 0.0),
        (lambda x: np.log1p(np.exp(x)), 600.0, 1.0, 0.0),
        (lambda x: np.log(np.exp(-x)), 400.0, -1.0, 0.0),
        (lambda x: x + x / (1 + np.exp(x)), 600.0, 1.0, 0.0),
        (lambda x: x + x / (1 + np.exp(x)), 900.0, 1.0, 0.0),
        (lambda x: np.where(x < 50, x * np.exp(x), x**2), 900.0, 1800.0, 2.0),
        (lambda x: np.where(np.exp(x) < 50, x * np.exp(x), x**2), 900.0, 1800.0, 2.0),
        (lambda x: np.sum(x * np.where([x < 0, x > 0], np.exp([x, 0 * x]) * x, 0)), 900.0, 1800, 2),
        (lambda x: np.where(x < 1, np.arctanh(x), x**2), 3.0, 6.0, 2.0),
        (lambda x: x + (x**2) ** 1.5 + x**4 * np.log(x**2 + 1e-100), 0.0, 1.0, 0.0),
        (lambda x: np.sum(x ** np.array([2.0, 3.0])), -2.0, 8.0, -10.0),
    ],
)
def test_derivatives_beside_an_overflow_or_outside_a_domain(function, x, slope, bend):
    ours = traced(function, 1)
    np.testing.assert_allclose([jax.grad(ours)(x), jax.hessian(ours)(x)], [slope, bend], atol=1e-12)


def many_ifs(x):
    masses, total, kept = x**2 - 1, 0, []
    for index, value in np.ndenumerate(masses):
        if np.abs(value) < 0.5:
            masses[index] += 0.5
    for m in masses:
        if m <= 0 or not -3 < m < 2:
            continue
        total += m**1.5
    for m in masses:
        if m > 1 and total > 0:
            weight = np.log(m)
        elif m > 0:
            weight = 2
        else:
            weight = -m
        if weight > 1:
            kept.append(weight * m)
        else:
            kept.append(m)
    return total + sum(kept)


def arrays_and_counts_in_branches(x):
    y, z = x.copy(), np.zeros(3)
    if x[0] > 0:
        n, view = 2, y
    else:
        n, view = 3, z
    view[0] = 7.0
    if x[1] > 0:
        y *= 2
    return sum(y[i] * (1 + z[i]) for i in range(n))


@pytest.mark.parametrize("function", [many_ifs, arrays_and_counts_in_branches])
def test_ifs_in_loops_take_the_branches_that_python_takes(function):
    found = trace(lambda copy, x: copy(function)(x), [(10,)])
    x = np.random.default_rng(1).uniform(-2, 2, (200, 10))
    with np.errstate(all="ignore"):
        ours = found.formula.in_numpy([x.T], found.numbers[:, None] * np.ones(200), [])[0]
    np.testing.assert_allclose(ours, [function(point) for point in x], rtol=1e-13)


def test_like_terms_are_collected_but_squares_are_not_expanded():
    def function(x, y):
        long = sum((k * x * y * 2.0 - y**2 / k + 3.0) * k - (-x) for k in np.arange(1.0, 20.0))
        return long * np.log(1 + (x**2 - 1e8) ** 2)

    found = trace(lambda copy, *args: copy(function)(*args), [(), ()])
    formula, numbers = collect_like_terms(found.formula, found.numbers)
    assert len(formula.operations) < len(found.formula.operations) / 5
    for point in ((1e4 + 2.0**-12, 2.0), (-0.3, 5.0)):
        ours = as_function(formula)(*jnp.array(point), numbers)
        assert ours == pytest.approx(function(*point), rel=1e-9)
