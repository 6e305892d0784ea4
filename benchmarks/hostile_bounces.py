"""Seeded random potentials that are hard on purpose: how many bounces converge?

python benchmarks/hostile_bounces.py [POINTS]

Walls run from a thousandth of the radius to no wall at all, in one to four dimensions. A point is
solved again in a turned and shifted basis, and two actions that are both ok must agree.
"""

import collections
import sys

import common
import jax.numpy as jnp
import numpy as np
from potentials import q

import ctjax


def depth(rng):
    """The quartic's `a`: half of the walls are thin, and a quarter have hardly any barrier."""
    thin, shallow = 0.5 + 10 ** rng.uniform(-3.3, -1), 0.75 - 10 ** rng.uniform(-3, -1)
    return rng.choice([thin, thin, shallow, rng.uniform(0.55, 0.7)])


def steps(x, p):
    """One field, with a wiggle and a ledge on the way."""
    window = x[0] ** 2 * (1 - x[0]) ** 2
    wiggle = p["wiggle"] * jnp.sin(p["k"] * x[0] + p["phase"])
    return q(x[0], p["a"]) + window * (3 - 4 * p["a"]) * wiggle / 2


def draw_steps(rng):
    wiggle = {"wiggle": rng.uniform(0, 0.9), "k": rng.uniform(3, 25), "phase": rng.uniform(0, 7)}
    return {"a": depth(rng), **wiggle}


def valleys(x, p):
    """A valley with up to three bends in each further field, from soft to very stiff."""
    floor = p["height"] * jnp.sin(np.pi * p["bends"] * x[0])
    return q(x[0], p["a"]) + p["stiffness"] @ (x[1:] - floor) ** 2 / 2


def draw_valleys(rng, n):
    shape = {"height": rng.uniform(0, 0.5, n - 1), "bends": rng.integers(1, 4, n - 1) * 1.0}
    return {"a": depth(rng), "stiffness": 10 ** rng.uniform(-0.5, 2.5, n - 1), **shape}


def hills(x, p):
    """Three hills beside or on the straight path."""
    bumps = jnp.exp(-jnp.sum((x - p["places"]) ** 2, axis=1) / p["widths"] ** 2)
    window = x[0] ** 2 * (1 - x[0]) ** 2
    return q(x[0], p["a"]) + p["stiffness"] @ x[1:] ** 2 / 2 + window * p["heights"] @ bumps


def draw_hills(rng, n):
    places = np.column_stack([rng.uniform(0.2, 0.8, 3), rng.normal(0, 0.15, (3, n - 1))])
    shape = {"places": places, "widths": rng.uniform(0.1, 0.3, 3), "heights": rng.uniform(0, 8, 3)}
    return {"a": depth(rng), "stiffness": 10 ** rng.uniform(-1, 1, n - 1), **shape}


FAMILIES = {
    "steps, 1 field": (steps, 1, lambda rng, n: draw_steps(rng)),
    "valleys, 2 fields": (valleys, 2, draw_valleys),
    "valleys, 4 fields": (valleys, 4, draw_valleys),
    "hills, 2 fields": (hills, 2, draw_hills),
}


def solve(name, dim, seed, turned):
    V, n, draw = FAMILIES[name]
    rng = np.random.default_rng([seed, dim])
    params, turn, shift = draw(rng, n), np.linalg.qr(rng.normal(size=(n, n)))[0], rng.normal(size=n)
    turn, shift = (turn, shift) if turned else (np.eye(n), 0 * shift)
    return ctjax.find_bounce(
        lambda phi, p, turn, shift: V((phi - shift) @ turn, p),
        false_vacuum=shift,
        true_vacuum=shift + turn[:, 0],
        dim=dim,
        args=(params, turn, shift),
        throw=False,
    )


def main(points=100, dims=(1, 2, 3, 4), names=FAMILIES):
    common.header("Family", "d", "Converged", "Failures", "Disagreements")
    for name in names:
        for dim in dims:
            statuses, disagreements = collections.Counter(), 0
            for seed in range(points):
                a, b = (solve(name, dim, seed, turned) for turned in (False, True))
                statuses.update([a.status.name, b.status.name])
                differ = bool(a.ok and b.ok and abs(a.action / b.action - 1) > 1e-5)
                disagreements += differ
                if differ or not (a.ok and b.ok):
                    shown = [f"{x.status.name} {x.action:.7g}" for x in (a, b)]
                    print(name, dim, seed, *shown, file=sys.stderr)
            converged = f"{statuses.pop('ok', 0)} of {2 * points}"
            failures = ", ".join(f"{count} `{status}`" for status, count in statuses.items())
            common.row(name, dim, converged, failures or "none", disagreements)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
