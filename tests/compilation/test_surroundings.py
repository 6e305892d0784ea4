"""A coupling that changes outside a function's arguments is never read stale."""

import functools
import types

import jax
import numpy as np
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
