"""`prefactor` beside BubbleDet, and against the number of fields, on one core.

python benchmarks/prefactors.py
"""

import BubbleDet
import common
import determinants
import jax
import numpy as np
from cosmoTransitions.tunneling1D import SingleFieldInstanton

import ctjax


def bubbledet(a, dim):
    """ln A of the quartic, from a profile that is already solved."""
    V = lambda x: determinants.quartic([x], {"a": a})
    dV = lambda x: (3 - 4 * a) * x - 3 * x**2 + 4 * a * x**3
    d2V = lambda x: 3 - 4 * a - 6 * x + 12 * a * x**2
    instanton = SingleFieldInstanton(1.0, 0.0, V, dV, d2V, alpha=dim - 1)
    profile = instanton.findProfile(xtol=1e-9, phitol=1e-9, npoints=2000)

    def solve():
        bubble = BubbleDet.BubbleConfig.fromCosmoTransitions(instanton, profile)
        field = BubbleDet.ParticleConfig(W_Phi=d2V, spin=0, dof_internal=1, zero_modes="Higgs")
        scale = 1.0 if dim == 4 else None
        found = BubbleDet.BubbleDeterminant(bubble, field, renormalisation_scale=scale)
        return -found.findDeterminant()[0]

    return solve


def compiled(case):
    """The determinant about a bounce that is already solved."""
    bounce = determinants.bounce_of(case, case["params"])
    log_A = jax.jit(lambda p, b: determinants.prefactor_of(case, p, b).log_prefactor)
    return lambda: log_A(case["params"], bounce)


def main():
    common.machine()
    common.header(
        "Case", "ctjax (ms)", "Error in ln A", "BubbleDet (s)", "Error in ln A", "Faster by",
        "Compiling (s)",
    )  # fmt: skip
    for case in determinants.CASES[:4]:
        ours, right = compiled(case), case["log_prefactor"]
        first, found = common.seconds(ours)
        with common.silence():
            slow, other = common.seconds(bubbledet(case["params"]["a"], case["dim"]))
        (fast,) = common.typical(ours)
        cells = (1e3 * fast, abs(float(found) - right), slow, abs(other - right), slow / fast)
        common.row(f"{case['name']}, d = {case['dim']}", *cells, first)
    common.header("Fields", "Time (ms)", "Estimated error in ln A", "Compiling (s)")
    for n in (1, 2, 3, 4, 6, 8):
        c = np.linspace(0.5, 0.9, n)
        p = {"c": c, "delta": 0.3 * min(c.sum(), 2.0)}
        ends = {"false_vacuum": np.zeros(n), "true_vacuum": np.ones(n), "dim": 3}
        bounce = ctjax.find_bounce(determinants.bowl, **ends, args=(p,))
        solve = jax.jit(lambda p, b: ctjax.prefactor(determinants.bowl, b, (p,)))
        first, found = common.seconds(solve, p, bounce)
        assert found.ok
        time = min(common.seconds(solve, p, bounce)[0] for _ in range(3))
        common.row(n, 1e3 * time, float(found.error), first)


if __name__ == "__main__":
    main()
