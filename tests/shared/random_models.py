"""Seeded thermal models, each also in a turned, shifted and rescaled basis."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import ctjax


def tree(x, p):
    sq = x * x
    return x @ p["mass"] @ x / 2 + x @ p["cubic"] @ sq + sq @ p["quartic"] @ sq / 4


def polynomial(x, T, p):
    ring = p["odd_ring"] @ x**3 - p["even_ring"] @ jnp.abs(x) ** 3
    return tree(x, p) + T**2 * (p["heat"] @ x**2 / 2 + p["tadpole"] @ x) + T * ring


one_loop = ctjax.one_loop_potential(
    tree,
    [
        ctjax.Bosons(lambda x, p: p["gauge"] @ x**2, dof=6, c=5 / 6),
        # A scalar whose m² crosses zero, as a Goldstone's does.
        ctjax.Bosons(lambda x, p: p["mass"][0, 0] + p["quartic"][0] @ x**2, dof=lambda p: p["dof"]),
        ctjax.Fermions(lambda x, p: p["yukawa"] @ x**2, dof=12),
    ],
    renorm_scale=246.0,
)


def in_basis(V, phi, T, p):
    unit = p["unit"]
    return unit**4 * V(p["turn"].T @ (phi - p["shift"]) / unit, T / unit, p)


POTENTIALS = {V: functools.partial(in_basis, V) for V in (polynomial, one_loop)}


def draw(seed, n, V):
    """One model, as written and in another basis."""
    rng = np.random.default_rng([seed, n])
    odd = rng.random(n) < rng.choice([0.0, 0.5, 1.0])  # the fields without a sign flip
    vevs, own = rng.uniform(100, 400, n), rng.uniform(0.03, 0.45, n)
    portals = np.triu(rng.uniform(-0.25 / n, 2.0, (n, n)), 1) * np.sqrt(np.outer(own, own))
    mixing = np.triu(rng.normal(0, 600, (n, n)), 1) * np.outer(odd, odd)
    signs = np.where((np.arange(n) > 0) & (rng.random(n) < 0.2), 1.0, -1.0)
    params = {
        "mass": np.diag(signs * own * vevs**2) + mixing + mixing.T,
        "quartic": np.diag(own) + portals + portals.T,
        "cubic": rng.normal(0, rng.choice([1.0, 5.0]), (n, n)) * odd[:, None],
        "heat": rng.uniform(0.15, 0.6, n),
        "tadpole": rng.normal(0, 0.7, n) * odd * rng.choice([0, 1]),
        "odd_ring": rng.uniform(-0.2, 0.2, n) * np.sqrt(own * 0.15) * odd,
        "even_ring": rng.uniform(0, 0.3, n) * np.sqrt(own * 0.15) * ~odd * (rng.random(n) < 0.6),
        "gauge": np.diag(rng.uniform(0.1, 0.7, n)) + rng.uniform(0, 0.05, (n, n)),
        "yukawa": rng.uniform(0, 0.25, n),
        "dof": rng.choice([0.0, 3.0]),
    }
    vacua, unit = np.diag(vevs), 10 ** rng.uniform(-6, 6)
    turn, away = np.linalg.qr(rng.normal(size=(n, n)))[0], rng.normal(size=n)
    shift = unit * away / np.linalg.norm(away) * rng.uniform(0, 30) * vevs.max()
    bases = (
        {"turn": np.eye(n), "shift": np.zeros(n), "unit": 1.0},
        {"turn": turn, "shift": shift, "unit": unit},
    )
    return [
        ctjax.Model(
            POTENTIALS[V],
            params=params | basis,
            vacua=basis["unit"] * vacua @ basis["turn"].T + basis["shift"],
            light_dof=100.0,
        )
        for basis in bases
    ]


def story(history, unit):
    """What no basis may change."""
    steps = [[t.order, t.T_crit / unit, t.T_nuc / unit] for t in history.transitions]
    return np.hstack([history.trapped, *steps])


def agree(a, b):
    return a.shape == b.shape and np.allclose(a, b, rtol=1e-5, atol=0, equal_nan=True)


@functools.partial(jax.jit, static_argnums=0)
def _lowest(V, starts, T, p):
    """Plain gradient descent, with a step that halves whenever it would climb."""

    def descend(x):
        def step(_, state):
            x, value, slope, rate = state
            trial = (x - rate * slope, *jax.value_and_grad(V)(x - rate * slope, T, p), 1.5 * rate)
            kept = (x, value, slope, rate / 2)
            return jax.tree.map(lambda a, b: jnp.where(trial[1] < value, a, b), trial, kept)

        return jax.lax.fori_loop(0, 40, step, (x, jnp.inf, 0 * x, 1e-5))[1]

    return jnp.min(jax.vmap(descend)(starts))


_value = jax.jit(lambda V, *point: V(*point), static_argnums=0)


def missed_minimum(model, history):
    """A temperature at which brute force gets below every listed phase, or None."""
    rng, V, p = np.random.default_rng(0), model.potential, model.params
    events = [float(t.T_nuc) for t in history.transitions]
    for T in [
        1e-3,
        *(0.999 * T for T in events),
        *rng.uniform(0, 1.2 * max(events, default=300), 3),
    ]:
        present = [phase for phase in history.phases if phase.T_min <= T <= phase.T_max]
        starts = rng.uniform(-600, 600, (48, len(model.vacua)))
        if T < history.phases[0].T_max:
            listed = min(_value(V, phase(T), T, p) for phase in present)
            if _lowest(V, starts, T, p) < listed - 1e-9 * (abs(listed) + 100.0**4):
                return T
    return None


def judge(seed, n, V):
    """`"ok"`, `"disagree"`, `"missed"`, or the status of a failure; and the two histories."""
    models = draw(seed, n, V)
    both = [ctjax.find_transitions(model, throw=False) for model in models]
    for history in both:
        if not history.ok:
            return history.status.name, both
    if not agree(*(story(h, model.params["unit"]) for h, model in zip(both, models))):
        return "disagree", both
    return "ok" if missed_minimum(models[0], both[0]) is None else "missed", both
