"""What gradients buy: hit a target T_nuc and α to 1e-4 in the three couplings of `singlet`.

python benchmarks/fits.py
"""

import contextlib

import common
import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import minimize

import ctjax

MODEL, TOLERANCE, BUDGET = ctjax.models.singlet, 1e-4, 400
BOUNDS = {"m_s": (55.0, 75.0), "lam_hs": (0.25, 0.35), "lam_s": (0.08, 0.14)}
TARGET = {"T_nuc": 80.0, "alpha": 0.032}
GUESS = {"false_vacuum": [0, 215], "true_vacuum": [228, 0], "T_guess": 90.0}
LOW, HIGH = np.array(list(BOUNDS.values())).T


class Hit(Exception):
    """The target is met, or the budget spent."""


class Counted:
    """The relative misses of the targets, which stops the optimiser at the first hit."""

    def __init__(self):
        self.calls, self.best = 0, np.inf

    def __call__(self, params):
        found = ctjax.find_nucleation(MODEL, params, **GUESS, throw=False)
        misses = jnp.stack([jnp.log(getattr(found, name) / goal) for name, goal in TARGET.items()])
        self.calls += 1
        self.best = np.fmin(
            self.best, max(abs(miss.item()) for miss in jax.lax.stop_gradient(misses))
        )
        if self.best < TOLERANCE or self.calls >= BUDGET:
            raise Hit
        return misses

    def squared(self, unit):
        value = float(jnp.sum(self(dict(zip(BOUNDS, LOW + unit * (HIGH - LOW)))) ** 2))
        return value if np.isfinite(value) else 1e3


def gauss_newton(misses):
    ctjax.fit(misses, MODEL.params, bounds=BOUNDS)


def lbfgs(misses):
    ctjax.fit(lambda p: jnp.sum(misses(p) ** 2), MODEL.params, bounds=BOUNDS, tol=1e-12)


def nelder_mead(misses):
    start = (np.array([MODEL.params[name] for name in BOUNDS]) - LOW) / (HIGH - LOW)
    options = {"xatol": 0, "fatol": 0, "initial_simplex": start + 0.1 * np.eye(4, 3, -1)}
    minimize(misses.squared, start, method="Nelder-Mead", bounds=[(0, 1)] * 3, options=options)


def random_search(misses):
    for unit in np.random.default_rng(0).uniform(size=(BUDGET, 3)):
        misses.squared(unit)


def attempt(method):
    misses = Counted()
    with contextlib.suppress(Hit):
        method(misses)
    return misses


if __name__ == "__main__":
    common.machine()
    for method in (gauss_newton, lbfgs):
        attempt(method)  # compiles
    common.header("Method", "Evaluations", "Time (s)", "Largest relative miss")
    for label, method in (
        ("`fit` on residuals (Gauss-Newton)", gauss_newton),
        ("`fit` on their squared sum (L-BFGS)", lbfgs),
        ("Nelder-Mead", nelder_mead),
        ("Random search", random_search),
    ):
        time, misses = common.seconds(attempt, method)
        common.row(label, misses.calls, time, float(misses.best))
