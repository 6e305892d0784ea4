"""The potentials of `data/sphalerons.json`, and the sphaleron by SciPy's collocation."""

import json
from pathlib import Path

import jax
import numpy as np
from scipy.integrate import simpson, solve_bvp

import ctjax

CASES = json.loads((Path(__file__).parents[1] / "data/sphalerons.json").read_text())["cases"]


def doublet(phi, T, p):
    return p["lam"] * (phi[0] ** 2 - p["v"] ** 2) ** 2 / 4


def singlet(phi, T, p):
    h, s = phi
    portal = (h**2 - p["v"] ** 2) * (p["a1"] * s + p["a2"] * s**2) / 4
    return doublet(phi, T, p) + portal + p["m"] ** 2 * s**2 / 2 + p["b4"] * s**4 / 4


def two_doublets(phi, T, p):
    (a, b), v1, v2 = phi, p["v1"], p["v2"]
    own = p["l1"] * (a**2 - v1**2) ** 2 + p["l2"] * (b**2 - v2**2) ** 2
    return own / 4 + p["l3"] * (a * b - v1 * v2) ** 2 / 2


def high_t(phi, T, p):
    h = phi[0]
    return p["D"] * (T**2 - p["T0"] ** 2) * h**2 - p["E"] * T * h**3 + p["lam"] * h**4 / 4


def model_of(case):
    params = {name: value for name, value in case["params"].items() if name != "T"}
    return ctjax.Model(globals()[case["family"]], params=params, vacua=[case["vacuum"]])


def by_collocation(V, vacuum, doublets, g, core=0.0, reach=40.0, tol=1e-7):
    """Solve the field equations in x = g v r, and return E and a function for (f, φ) at r.

    `V(phi)` is the potential, and the singlets start from their vevs plus `core`.
    """
    vacuum = np.asarray(vacuum, float)
    n, is_doublet = len(vacuum), np.isin(np.arange(len(vacuum)), doublets)[:, None]
    v = np.linalg.norm(vacuum[doublets])
    compiled = jax.jit(jax.vmap(jax.value_and_grad(V)))

    def potential(h):  # The points are padded to a few sizes, each of which compiles once.
        points = np.resize(v * h.T, (2048 * (1 + h.shape[1] // 2048), n))
        values, slopes = (np.asarray(y)[: h.shape[1]] for y in compiled(points))
        return values / (g**2 * v**4), slopes.T / (g**2 * v**3)

    def equations(x, y):
        f, h, df, dh = y[0], y[1 : n + 1], y[n + 1], y[n + 2 :]
        mass_sq = np.sum(is_doublet * h**2, axis=0) / 4
        ddf = 2 * f * (1 - f) * (1 - 2 * f) / x**2 - mass_sq * (1 - f)
        ddh = -2 * dh / x + 2 * is_doublet * h * (1 - f) ** 2 / x**2 + potential(h)[1]
        return np.vstack([df, dh, ddf, ddh])

    def ends(a, b):  # Near the centre f ∝ x², a doublet ∝ x, and a singlet is constant.
        scalars = x[0] * a[n + 2 :] - is_doublet[:, 0] * a[1 : n + 1]
        far = b[1 : n + 1] - vacuum / v + reach * b[n + 2 :]
        return np.hstack([x[0] * a[n + 1] - 2 * a[0], scalars, b[0] - 1, far])

    x = np.geomspace(1e-3, reach, 400)
    rise = np.tanh(x / 2)
    h = np.where(is_doublet, vacuum[:, None] * rise, vacuum[:, None] + core * (1 - rise**2)) / v
    y = np.vstack([np.tanh(x / 3) ** 2, h])
    y = np.vstack([y, np.gradient(y, x, axis=1)])
    solved = solve_bvp(equations, ends, x, y, tol=tol, max_nodes=100_000)
    assert solved.success, solved.message

    x = np.geomspace(1e-3, reach, 2047)
    f, h, df, dh = np.split(solved.sol(x), [1, n + 1, n + 2])
    height = potential(h)[0] - potential(vacuum[:, None] / v)[0]
    density = 4 * df**2 + 8 * (f * (1 - f) / x) ** 2 + x**2 * (np.sum(dh**2, axis=0) / 2 + height)
    density += (1 - f) ** 2 * np.sum(is_doublet * h**2, axis=0)
    energy = simpson(x * density[0], x=np.log(x)) + reach * np.sum((h[:, -1] - vacuum / v) ** 2) / 2
    profile = lambda r: solved.sol(g * v * np.asarray(r))[: n + 1].T * np.append(1, [v] * n)
    return 4 * np.pi * v / g * energy, profile
