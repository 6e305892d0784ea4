"""`find_bounce` beside CosmoTransitions, on one core.

python benchmarks/bounces.py [FIGURE.png]
python benchmarks/bounces.py plain     # only the table of plain calls
"""

import functools
import resource
import sys

import common
import jax
import numpy as np
import peer
from potentials import BOUNCES, bowl, unpack

import ctjax


def solver(case, rtol=1e-6):
    V, params, where = unpack(case)
    solve = lambda p, guess=None: ctjax.find_bounce(V, **where, args=(p,), guess=guess, rtol=rtol)
    return solve, jax.device_put(params)


def compare(case):
    """Prints a row, and returns (time, error) for both codes."""
    solve, params = solver(case)
    first, bounce = common.seconds(solve, params)
    action = jax.jit(lambda p, guess=None: solve(p, guess).action)
    with_gradient = jax.jit(jax.value_and_grad(action))
    nearby = solve(
        jax.tree.map(lambda x: x * np.linspace(1.01, 1.0, x.size).reshape(x.shape), params)
    )
    plain = {name: np.asarray(value) for name, value in params.items()}
    if case["family"] == "bowl":
        theirs = peer.bowl_action(**plain)
    else:
        theirs = peer.one_field_action(plain["coefficients"], float(bounce.true_vacuum[0]))
    calls = (lambda: action(params), lambda: action(params, nearby), lambda: with_gradient(params))
    cold, warm, both = common.typical(*calls, rounds=15, span=0.05)
    beside, slow = common.typical(calls[0], theirs, rounds=3)
    ours, their_error = (abs(float(S) / case["action"] - 1) for S in (bounce.action, theirs()))
    ratios = (round(slow / beside), cold / warm, both / cold)
    common.row(len(case["centre"]), 1e3 * beside, ours, 1e3 * slow, their_error, *ratios, first)
    return beside, ours, slow, their_error


def bowl_by_operators(phi, p):
    """`bowl` without a call of `jnp`."""
    return (phi @ phi) * (p["c"] @ (phi - 1) ** 2 - p["delta"])


def plain_calls():
    """Calls without `jit`, each of which reads the potential, in both ways of writing it."""
    common.header(
        "Fields", "With `jnp` (ms)", "With operators (ms)", "CosmoTransitions (ms)",
        "With `jnp`, faster by",
    )  # fmt: skip
    gains = []
    for case in BOUNCES[20:27]:
        _, params, where = unpack(case)
        solve = lambda V, p=params, where=where: ctjax.find_bounce(V, **where, args=(p,)).action
        calls = [functools.partial(solve, V) for V in (bowl, bowl_by_operators)]
        times = common.typical(*calls, peer.bowl_action(**params), rounds=3)
        gains.append(times[2] / times[0])
        common.row(len(case["centre"]), *(1e3 * time for time in times), round(gains[-1]))
    print(f"\nGeometric mean of plain calls with `jnp`: {np.exp(np.log(gains).mean()):.0f} times")


def scaling():
    common.header("Fields", "Time (ms)")
    counts, calls = (1, 2, 4, 8, 12, 20), []
    for n in counts:
        where = {"false_vacuum": np.zeros(n), "true_vacuum": np.ones(n), "dim": 3}
        c = np.linspace(0.2, 0.865, n)
        solve = jax.jit(lambda p, where=where: ctjax.find_bounce(bowl, **where, args=(p,)).action)
        calls.append(functools.partial(solve, {"c": c, "delta": min(0.9, 0.3 * c.sum())}))
    for n, time in zip(counts, common.typical(*calls, rounds=10)):
        common.row(n, 1e3 * time)


def batch(size=10_000, chunk=50):
    solve, params = solver(BOUNCES[14])
    action = lambda delta: solve(params | {"delta": delta}).action
    deltas = np.random.default_rng(0).uniform(0.02, 0.4, size)
    one, many = jax.jit(action), jax.jit(lambda d: jax.lax.map(action, d, batch_size=chunk))
    actions = many(deltas).block_until_ready()
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    few = deltas[: 4 * chunk]
    times = common.typical(lambda: [one(delta) for delta in few], lambda: many(few), rounds=15)
    common.header(
        "Bounces", "Failed", "Loop (ms each)", "Chunks of 50 (ms each)", "Peak memory (GB)"
    )
    common.row(size, int(np.isnan(actions).sum()), *(1e3 * t / len(few) for t in times), memory)


def draw(results, path):
    from matplotlib import pyplot

    _, ax = pyplot.subplots(figsize=(6, 4), layout="constrained")
    ax.loglog(results[:, 0], results[:, 1], "o", color="#0072B2", label="ctjax")
    ax.loglog(results[:, 2], results[:, 3], "s", color="#E69F00", label="CosmoTransitions 2.0.7")
    ax.set(xlabel="time for one bounce (s)", ylabel="relative error of the action")
    ax.legend(title="1 to 8 fields")
    ax.figure.savefig(path, dpi=110)


if __name__ == "__main__":
    common.machine()
    plain_calls()
    if sys.argv[1:] == ["plain"]:
        sys.exit()
    batch()
    common.header(
        "Fields", "ctjax (ms)", "Error", "CosmoTransitions (ms)", "Error", "Faster by",
        "Gain from `guess`", "Cost with gradient", "First call (s)",
    )  # fmt: skip
    results = np.array([compare(case) for case in [BOUNCES[0], *BOUNCES[20:27]]])
    mean = np.exp(np.log(results[1:, 2] / results[1:, 0]).mean())
    print(f"\nGeometric mean, 2 to 8 fields: {mean:.0f} times faster")
    scaling()
    if len(sys.argv) > 1:
        draw(results, sys.argv[1])
