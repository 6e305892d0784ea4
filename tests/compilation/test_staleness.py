"""A coupling that changes outside a function's arguments is never read stale."""

import functools
import importlib
import types

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from potentials import q

import ctjax
from ctjax._compilation.staging import stage

A = 0.6
TABLE = {"a": [1.0, np.ones(2)]}
SETTINGS = types.SimpleNamespace(a=1.0)
MODULE = types.ModuleType("couplings")
MODULE.a = 1.0


class Toy:
    shared = 1.0

    def __init__(self):
        self.a = 1.0

    def __call__(self, phi):
        return self.a * self.shared * phi[0]


TOY = Toy()


def value(V):
    return float(stage(V, ((1,),), (), "V")(np.ones(1)))


def test_bounce_follows_a_global(monkeypatch):
    V = lambda phi: q(phi[0], A)
    action = lambda: ctjax.find_bounce(V, false_vacuum=[0], true_vacuum=[1], dim=3).action
    assert action() > 1
    monkeypatch.setitem(globals(), "A", 0.72)
    assert action() == pytest.approx(0.2372913982, rel=1e-6)


def nested(phi):
    return (lambda: TABLE["a"][0] * TABLE["a"][1][0] * SETTINGS.a * MODULE.a * TOY(phi))()


@pytest.mark.parametrize(
    "change",
    [
        lambda x: TABLE["a"].__setitem__(0, x),
        lambda x: TABLE["a"][1].fill(x),
        lambda x: setattr(SETTINGS, "a", x),
        lambda x: setattr(MODULE, "a", x),
        lambda x: setattr(TOY, "a", x),
        lambda x: setattr(Toy, "shared", x),
    ],
)
def test_changes_are_seen_through_helpers(change):
    gradient = functools.partial(jax.grad(nested))
    V = lambda phi: gradient(phi)[0]
    assert value(V) == 1
    change(3.0)
    try:
        assert value(V) == 3
    finally:
        change(1.0)


def test_a_closure_of_a_one_loop_potential():
    g = 1.0
    V = ctjax.one_loop_potential(
        lambda phi, p: 0 * phi[0], [ctjax.Bosons(lambda phi, p: g * phi[0], c=1)], renorm_scale=1.0
    )
    cold = lambda phi: 64 * np.pi**2 * V(phi, 0.0, {})
    assert value(cold) == pytest.approx(-1)
    g = 2.0
    assert value(cold) == pytest.approx(4 * (np.log(2) - 1))


class Slotted:
    __slots__ = ("a",)


class Computed:
    a = property(lambda self: SETTINGS.b, lambda self, value: setattr(SETTINGS, "b", value))


@pytest.mark.parametrize("holder", [Slotted(), Computed(), pd.Series({"a": 0.0})], ids=type)
@pytest.mark.parametrize("bump", [lambda x: 1 / (1 + x**2), lambda x: jnp.exp(-(x**2))])
def test_a_change_that_shows_at_one_point_only(holder, bump):
    V = lambda phi: phi[0] + holder.a * bump(1e12 * (phi[0] - 1))
    for a in (1.0, 2.0, 1.0):
        holder.a = a
        assert value(V) == 1 + a


def test_reloaded_code():
    V = lambda phi: 2 * phi[0]
    assert value(V) == 2
    V.__code__ = (lambda phi: phi[0] + 4).__code__
    assert value(V) == 5


def test_every_part_of_a_one_loop_potential_is_read_again():
    numbers = dict.fromkeys(("tree", "hessian", "debye", "dof", "c", "scale", "infrared"), 1.0)
    dof = [1.0]
    species = [
        ctjax.Bosons(
            jax.hessian(lambda phi, p: numbers["hessian"] * phi[0] ** 4),
            dof=lambda p: numbers["dof"],
            c=lambda p: numbers["c"],
            thermal_mass_sq=lambda phi, T, p: jnp.eye(1) * numbers["debye"] * T**2,
        ),
        ctjax.Bosons(lambda phi, p: phi[0] ** 2 - 1, dof=dof),
    ]
    V = ctjax.one_loop_potential(
        lambda phi, p: numbers["tree"] * (phi[0] ** 2 - 1) ** 2,
        species,
        renorm_scale=lambda p: numbers["scale"],
        daisy="parwani",
        counterterms=ctjax.Counterterms([1.0], goldstone_mass_sq=lambda p: numbers["infrared"]),
    )
    point = (np.array([0.6]), np.float64(0.9))
    for name in (None, *numbers, "list"):
        numbers[name], dof[0] = 1.5, 2.0 if name == "list" else 1.0
        assert stage(V, ((1,), ()), ({},), "V")(*point) == pytest.approx(
            float(V(*point, {})), rel=1e-12
        )


@pytest.mark.parametrize(
    "formula",
    [
        lambda a: lambda phi: jnp.sin(a) * phi[0],
        lambda a: lambda phi: jnp.where(phi[0] > a, a, jnp.maximum(phi[0], a)),
        lambda a: lambda phi: phi[0] ** (a + 0.25),
        lambda a: lambda phi: jnp.array([a, 2.0]) @ np.array([1.0, a]) * phi[0],
        lambda a: lambda phi: jax.jit(lambda x: a * jnp.cos(x))(phi[0]),
        lambda a: lambda phi: jax.lax.cond(phi[0] > 0, lambda x: a * x, lambda x: x - a, phi[0]),
        lambda a: lambda phi: jax.lax.fori_loop(0, 3, lambda _, x: a * x + 1, phi[0]),
    ],
)
def test_a_new_number_is_no_new_program(formula):
    staged = {a: stage(formula(a), ((1,),), (), "V") for a in (0.3, 1.0, 2.0)}
    assert len({function.program for function in staged.values()}) == 1
    for a, function in staged.items():
        assert function(np.array([0.7])) == pytest.approx(float(formula(a)(jnp.array([0.7]))))


def test_workers_solve_the_model_as_it_stands(tmp_path, monkeypatch):
    (tmp_path / "my_constants.py").write_text("E = 0.04\n")
    monkeypatch.syspath_prepend(tmp_path)
    constants = importlib.import_module("my_constants")
    base = ctjax.models.high_t
    V = lambda phi, T, p: ctjax.models.high_t.potential(phi, T, p | {"E": constants.E})
    model = ctjax.Model(V, params=base.params, vacua=[[226]])
    constants.E = 0.037
    assert ctjax.scan(model, {"lam": [0.05]}, workers=2).T_nuc[0] == pytest.approx(84.6688)


def test_workers_refuse_a_model_that_they_cannot_rebuild(monkeypatch):
    monkeypatch.setattr(np, "our_coupling", 0.037, raising=False)
    E = lambda: getattr(np, "our_coupling", 0.04)
    V = lambda phi, T, p: ctjax.models.high_t.potential(phi, T, p | {"E": E()})
    model = ctjax.Model(V, params=ctjax.models.high_t.params, vacua=[[226]])
    with pytest.raises(ctjax.CtjaxError, match="not the same on a worker"):
        ctjax.scan(model, {"lam": [0.05]}, workers=2)


def test_debug_print_prints(capfd):
    def V(phi):
        jax.debug.print("at {}", phi)
        return q(phi[0], 0.6)

    assert ctjax.find_bounce(V, false_vacuum=[0], true_vacuum=[1], dim=3).ok
    jax.effects_barrier()
    assert "at [1.]" in capfd.readouterr().out
    assert stage(V, ((1,),), (), "V").program is stage(V, ((1,),), (), "V").program
