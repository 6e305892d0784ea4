"""The hash of a scan's own function changes with what it computes, and with nothing else."""

import sys
import types

import pytest

import ctjax
from ctjax._scans.function_identity import hash_functions

HEAD = "import dataclasses, functools, jax, types, ctjax, numpy as np, pandas as pd\n"
# Each defines a function f, which another number in place of 1.5 would change.
READS_A_NUMBER = {
    "constant": "f = lambda p: p['x'] > 1.5",
    "global": "A = 1.5\nf = lambda p: A",
    "text": "A = '1.5'\nf = lambda p: A",
    "nested data": "A = {'a': [(1.5,)]}\nf = lambda p: A",
    "array": "A = np.append(np.zeros(5000), 1.5)\nf = lambda p: A",
    "jax array": "A = jax.numpy.array([1.5j])\nf = lambda p: A",
    "set": "A = {'a', 'b', 1.5}\nf = lambda p: p in A",
    "default": "f = lambda p, a=1.5: a",
    "keyword": "f = lambda p, *, a=1.5: a",
    "attribute": "f = lambda p: f.a\nf.a = 1.5",
    "closure": "f = (lambda a: lambda p: a)(1.5)",
    "comprehension": "A = 1.5\nf = lambda p: [A for x in p]",
    "partial": "f = functools.partial(lambda a, p: a, 1.5)",
    "helper": "A = 1.5\ng = lambda: A or g()\nf = lambda p: g()",
    "jit": "g = jax.jit(lambda x: 1.5 * x)\nf = lambda p: g(p)",
    "grad": "f = jax.grad(lambda x: 1.5 * x)",
    "cache": "f = functools.cache(lambda x: 1.5 * x)",
    "namespace": "A = types.SimpleNamespace(a=1.5)\nf = lambda p: A.a",
    "module": "m = types.ModuleType('m')\nm.a = 1.5\ng = lambda m: m.a\nf = lambda p: g(m)",
    "import": "import settings\nsettings.a = 1.5\ndef f(p):\n from settings import a\n return a",
    "instance": "@dataclasses.dataclass\nclass C:\n a: float\n def f(s, p): s.a\nf = C(1.5).f",
    "base": "class B:\n a = 1.5\nclass C(B):\n def __call__(s, p): s.a\nf = C()",
    "beside a counter": "A = {'n': 0, 'a': 1.5}\ndef f(p):\n A['n'] += 1\n return A['a']",
    "table": "A = pd.DataFrame({'a': [1.5]})\nf = lambda p: A.a[0]",
    "spline": "from scipy.interpolate import CubicSpline as S\nA = S([0, 1], [0, 1.5])\n"
    "f = lambda p: A(p)",
    "lagrangian": "A = 1.5\nt = ctjax.models.standard_model.extended(potential=lambda f, p: A)\n"
    "f = lambda p: t.constraints(p)",
    "other model": "m = ctjax.Model(lambda x, T, p: 1.5 * T, params={}, vacua=[[1]])\n"
    "f = lambda p: m",
}


def hashed(function, model=ctjax.models.high_t):
    return hash_functions({"f": function}, model, is_whole=True)


def defined(source):
    namespace = {"__name__": "script"}
    exec(HEAD + source, namespace)
    return namespace["f"]


@pytest.mark.parametrize("source", READS_A_NUMBER.values(), ids=READS_A_NUMBER)
def test_an_edit_is_noticed_wherever_it_is(source, monkeypatch):
    monkeypatch.setitem(sys.modules, "settings", types.ModuleType("settings"))
    first = hashed(defined(source))
    assert hashed(defined(f"# a comment\nunrelated = 1\n{source}")) == first
    assert hashed(defined(source.replace("1.5", "1.50000001"))) != first


def test_indentation_counts_and_layout_does_not():
    inside = "def f(p):\n if p:\n  g(1)\n  g(2)\n g(3)\n return p"
    assert hashed(defined(inside)) != hashed(defined(inside.replace("  g(2)", " g(2)")))
    one = "f = lambda p: all(p[x] > 0 for x in p)"
    other = "p = 5\ndef f(p):\n 'A docstring.'\n return all(\n  p[x] > 0\n  for x in p)"
    assert hashed(defined(one)) == hashed(defined(other))


def test_running_a_function_does_not_change_it():
    f = defined(
        """
seen, memo, count = [], {}, 0
class Limits:
    @functools.cached_property
    def most(self):
        return 1.0
limits, table, twice = Limits(), pd.DataFrame({"a": [1.0]}), jax.jit(lambda x: 2 * x)
theory = ctjax.models.standard_model
background = theory.along(lambda phi: {"H": [0, phi[0] / 2**0.5]})
V = ctjax.one_loop_potential(*background, renorm_scale=173.0, daisy="parwani")
def f(x):
    global count
    count += 1
    seen.append(x)
    memo[x] = limits.most + table.a[0] + twice(x)
    jax.eval_shape(V, np.ones(1), 1.0, {})
    return theory.constraints({}).bounded, background.table({})
"""
    )
    before = hashed(f)
    f(1.0)
    assert hashed(f) == before
