"""The time of `theory.constraints` for one point, in plain calls and in a jitted batch.

python benchmarks/constraints.py
"""

import common
import jax
import jax.numpy as jnp
import numpy as np
from lagrangians import SM, square

POINTS = 20


def singlet(f, p):
    return p["lam"][0] * f["s"] ** 4 + p["lam"][1] * square(f["H"]) * f["s"] ** 2


def doublet(f, p):
    H, D, mixed = square(f["H"]), square(f["D"]), jnp.vdot(f["H"], f["D"])
    return p["lam"] @ jnp.array([D**2, H * D, abs(mixed) ** 2, (mixed**2).real])


def compare(name, theory):
    couplings = np.random.default_rng(0).uniform([0, -1, -1, -1], 2, (POINTS, 4))
    at = lambda lam: theory.constraints({"lam": lam}).least_quartic
    batched = jax.jit(jax.vmap(at))
    times = common.typical(lambda: list(map(at, couplings)), lambda: batched(couplings))
    common.row(name, *(1e3 * time / POINTS for time in times))


if __name__ == "__main__":
    common.machine()
    common.header("Scalars", "Plain call (ms)", "Under `jit` and `vmap` (ms)")
    compare(
        "A doublet and a singlet", SM.extended(scalars={"s": {"real": True}}, potential=singlet)
    )
    compare("Two doublets", SM.extended(scalars={"D": {"L": 2, "Y": 0.5}}, potential=doublet))
