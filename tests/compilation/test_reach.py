"""A function that calls `jnp` is traced again exactly if something within its reach may differ."""

import functools
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ctjax
from ctjax._compilation import splitting
from ctjax._compilation.reach import reach_of
from ctjax._compilation.staging import stage

NUMBER, ARRAY, NESTED = 1.0, np.ones(2), {"a": [0.0, 1.0]}
module, holder = types.ModuleType("constants"), types.SimpleNamespace(a=1.0)
module.inner, module.a = module, 1.0


class Scaled(float):
    def __mul__(self, x):
        return NUMBER * x


def with_default(x, a=1.0, *, b=1.0):
    return a * b * x


def helper(x):
    return x


def by_import(x):
    import sys

    return sys.modules[__name__].NUMBER * x


def with_closure():
    a = 1.0
    return lambda x: sum(a * y for y in [x])


in_closure, curried, scaled = with_closure(), functools.partial(with_default, a=1.0), Scaled()
slope = jax.jacfwd(lambda x: NUMBER * x * x / 2)
set_number = lambda patch, a: patch.setitem(globals(), "NUMBER", a)

# Each function gives a x once its edit has set a. The last entry says whether its reach is known.
WAYS = {
    "global": (lambda x: NUMBER * x, set_number, True),
    "array in place": (lambda x: ARRAY[1] * x, lambda _, a: ARRAY.fill(a), True),
    "nested": (lambda x: NESTED["a"][1] * x, lambda _, a: NESTED["a"].__setitem__(1, a), True),
    "module": (lambda x: module.inner.a * x, lambda m, a: m.setattr(module, "a", a), True),
    "default": (with_default, lambda m, a: m.setattr(with_default, "__defaults__", (a,)), True),
    "keyword": (with_default, lambda m, a: m.setitem(with_default.__kwdefaults__, "b", a), True),
    "partial": (curried, lambda m, a: m.setitem(curried.keywords, "a", a), True),
    "derivative": (lambda x: slope(x), set_number, True),
    "closure": (
        in_closure,
        lambda _, a: setattr(in_closure.__closure__[0], "cell_contents", a),
        True,
    ),
    "new helper": (
        lambda x: helper(x),
        lambda m, a: m.setitem(globals(), "helper", lambda x: a * x),
        True,
    ),
    "new code": (
        lambda x: helper(x),
        lambda m, a: m.setattr(helper, "__code__", eval(f"lambda x: {a} * x").__code__),
        True,
    ),
    "patched library": (
        lambda x: jnp.cbrt(x),
        lambda m, a: m.setattr(jnp, "cbrt", lambda x: a * x),
        True,
    ),
    "object": (lambda x: holder.a * x, lambda m, a: m.setattr(holder, "a", a), False),
    "module handed on": (
        lambda x: (lambda own: own.a)(module) * x,
        lambda m, a: m.setattr(module, "a", a),
        False,
    ),
    "attribute of a function": (
        lambda x: helper.T * x,
        lambda m, a: m.setattr(helper, "T", a, raising=False),
        False,
    ),
    "subclass": (lambda x: scaled * x, set_number, False),
    "import": (by_import, set_number, False),
    "globals()": (lambda x: globals()["NUMBER"] * x, set_number, False),
}


@pytest.mark.parametrize("way", WAYS)
def test_an_edit_is_followed_and_nothing_else_is_traced(way, monkeypatch):
    (term, edit, is_known), traces, read = WAYS[way], [], splitting.read
    monkeypatch.setattr(splitting, "read", lambda *args: traces.append(1) or read(*args))
    V = lambda phi, b: jnp.sum(b * term(jnp.square(phi[0])))
    for a in (2.0, 3.0, 2.0):
        edit(monkeypatch, a)
        for b in (1.0, 5.0):
            traces.clear()
            assert stage(V, ((1,),), (b,), "V")(np.array([3.0])) == pytest.approx(9 * a * b)
        assert len(traces) == (not is_known)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: np.random.rand() * x,
        lambda x: jnp.load("table.npy") * x,
        lambda x: np.loadtxt("table.txt") * x,
        lambda x: print(x),
        lambda x: x.__class__,
    ],
)
def test_what_may_hide_a_state_has_no_description(function):
    assert reach_of(function) is None


def test_the_functions_of_two_doublets_are_all_known():
    from ctjax.models import _two_doublets as own

    assert all(map(reach_of, (own.tree, own.scalars, own.debye, own.vacuum, ctjax.J_boson)))
