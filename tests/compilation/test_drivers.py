"""Every driver gives the plain one's answers, and each compiles only what it should."""

import io
import os
import pickle
import subprocess
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ctjax
from ctjax._compilation import executable, kernels, rounds
from ctjax._compilation.staging import stage
from ctjax._reporting import progress

ENDS = {"false_vacuum": [0], "true_vacuum": [1], "dim": 3}
# Two ordinary bounces, a false vacuum that is the deeper one, and a potential that is NaN.
QUARTICS = np.array([0.6, 0.7, 0.9, np.nan])


def quartic(phi, lam):
    return 0.3 * phi[0] ** 2 - (phi[0] ** 2) ** 1.5 + lam * phi[0] ** 4


def action_and_status(lam):
    bounce = ctjax.find_bounce(lambda x: quartic(x, lam), **ENDS, throw=False)
    return bounce.action, bounce.status


def bounce_row(lam):
    (action, status), slope = jax.value_and_grad(action_and_status, has_aux=True)(lam)
    return action, slope, status


def in_rounds(solve, points):
    solves = ((i, lambda x=x: solve(x)) for i, x in enumerate(points))
    before, found = rounds.TALLY.rounds, dict(rounds.Rounds(solves, np.inf, is_batched=True))
    assert rounds.TALLY.rounds > before
    return [found[i] for i in range(len(points))]


def by_driver(name, solve, points):
    if name == "batched":
        return in_rounds(solve, points)
    if name == "traced":
        return list(map(jax.jit(solve), points))
    with ctjax.driver(name):
        return list(map(solve, points))


@pytest.fixture(scope="module")
def plain_bounces():
    return by_driver("plain", bounce_row, QUARTICS)


slow = lambda name: pytest.param(name, marks=pytest.mark.slow)


@pytest.mark.parametrize("name", ["stepped", "fused", slow("batched"), slow("traced")])
def test_bounces_are_those_of_the_plain_driver(name, plain_bounces):
    rows = by_driver(name, bounce_row, QUARTICS)
    assert [row[2].name for row in rows] == [row[2].name for row in plain_bounces]
    assert [row[2].name == "ok" for row in rows] == [True, True, False, False]
    numbers = [[row[:2] for row in table] for table in (rows, plain_bounces)]
    np.testing.assert_allclose(*np.array(numbers), rtol=1e-7)


def edited(power):
    base = ctjax.models.singlet_high_t
    V = lambda phi, T, p: base.potential(phi, T, p) + 1e-3 * (phi[0] / 100) ** power
    return ctjax.Model(V, params=base.params, vacua=base.vacua, light_dof=100)


def outputs(model, lam_hs):
    history = ctjax.find_transitions(model, {"lam_hs": lam_hs})
    step = history.transitions[-1]
    if history.trapped:
        return jnp.stack([history.stalled[0].T_crit, step.T_crit]), history.pattern
    event = ctjax.find_percolation(model, {"lam_hs": lam_hs}, step)
    numbers = [step.T_crit, step.T_nuc, step.alpha, step.beta_over_H, event.R_star_H]
    return jnp.stack(numbers), history.pattern


def history_row(lam_hs):
    values, pull_back, pattern = jax.vjp(lambda x: outputs(edited(6), x), lam_hs, has_aux=True)
    return np.append(values, pull_back(1 / values)), pattern


@pytest.mark.slow
@pytest.mark.parametrize("name", ["stepped", "fused", "batched"])
def test_histories_are_those_of_the_plain_driver(name):
    points = [0.87, 0.95]  # The second is trapped.
    for row, plain in zip(*(by_driver(own, history_row, points) for own in (name, "plain"))):
        assert row[1] == plain[1]
        np.testing.assert_allclose(row[0], plain[0], rtol=1e-6)


@pytest.fixture
def compiled(monkeypatch):
    """Whether each program that is compiled from now on is optimised."""
    found, compile = [], executable.Executable.compile
    record = lambda self, optimised: found.append(optimised) or compile(self, optimised)
    monkeypatch.setattr(executable.Executable, "compile", record)
    return found


def test_a_new_formula_compiles_only_its_evaluator(compiled, monkeypatch):
    with ctjax.driver("stepped"):
        outputs(edited(8), 0.87)
        compiled.clear()
        monkeypatch.setenv("CTJAX_CACHE_DIR", "off")
        outputs(edited(10), 0.87)
    assert compiled == [False]


def test_a_kernel_is_fused_once_stepping_has_cost_as_much(compiled, monkeypatch):
    V, clock = stage(lambda phi: jnp.cosh(phi[0]), ((1,),), (), "V"), iter(range(10**6))
    slope = kernels.kernel(lambda V, x: jax.grad(V)(x))
    monkeypatch.setenv("CTJAX_CACHE_DIR", "off")
    monkeypatch.setattr(kernels.time, "process_time", lambda: next(clock))  # A call takes 1 s.
    monkeypatch.setattr(kernels, "_SECONDS_AT_LEAST", 20.0)
    fused_after = []
    for _ in range(30):
        assert slope(V, np.ones(1)) == pytest.approx(np.sinh(1))
        fused_after.append(True in compiled)
    assert fused_after == [False] * 22 + [True] * 8


def test_a_jitted_solve_holds_no_callback():
    guess = {"false_vacuum": [0], "true_vacuum": [160], "T_guess": 85.0}
    T_nuc = lambda E: ctjax.find_nucleation(ctjax.models.high_t, {"E": E}, **guess).T_nuc
    assert "callback" not in str(jax.make_jaxpr(jax.grad(T_nuc))(0.04))


def test_a_misspelt_driver_and_single_precision_are_refused():
    with pytest.raises(ctjax.CtjaxError, match="Did you mean 'fused'"):
        ctjax.driver("fuse")
    with jax.enable_x64(False), pytest.raises(ctjax.CtjaxError, match="jax_enable_x64"):
        ctjax.find_bounce(quartic, args=(0.6,), **ENDS)


@pytest.mark.parametrize("switch", [jax.disable_jit, jax.debug_nans, jax.debug_infs])
def test_switches_for_debugging_leave_the_answer_alone(switch):
    T_nuc = lambda E: ctjax.find_transitions(ctjax.models.high_t, {"E": E}).transitions[0].T_nuc
    with switch(True), pytest.warns(UserWarning, match="do not reach into ctjax's solvers"):
        found = jax.value_and_grad(T_nuc)(0.04)
    assert np.array(found) == pytest.approx([85.4557973, 273.740462], rel=1e-7)


def test_a_pickled_phase_says_why_it_cannot_be_called():
    history = pickle.loads(pickle.dumps(ctjax.find_transitions(ctjax.models.high_t)))
    assert history.transitions[0].T_nuc == pytest.approx(85.4557973)
    with pytest.raises(ctjax.CtjaxError, match="has been pickled"):
        history.final_phase(50.0)


BROKEN = """
import jax.extend.core, jax.interpreters.partial_eval, numpy as np
{damage}
import ctjax
from ctjax._compilation import drivers, kernels, staging
slope = kernels.kernel(lambda V, x: jax.grad(V)(x))
for a in (1.0, 2.0):
    V = staging.stage(lambda phi, a: a * phi[0] ** 3, ((1,),), (a,), "V")
    assert slope(V, np.ones(1)) == 3 * a
assert drivers.current_driver() == "plain"
"""


@pytest.mark.parametrize(
    "damage",
    [
        "del jax.extend.core.find_top_trace, jax.extend.core.Var",
        "jax.interpreters.partial_eval.dce_jaxpr = lambda jaxpr, used: None",
        slow("type(jax.extend.core.find_top_trace(())).__name__ = 'Renamed'"),
    ],
)
def test_a_jax_that_breaks_an_assumption_is_noticed_once(damage):
    command = [sys.executable, "-c", BROKEN.format(damage=damage)]
    env = os.environ | {"CTJAX_CACHE_DIR": "off"}
    done = subprocess.run(command, env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert done.stderr.count("uses its plain driver instead") == 1


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize("stream", [Terminal, io.StringIO])
def test_a_long_wait_is_shown_on_a_terminal_and_then_wiped(stream, monkeypatch):
    monkeypatch.setattr(sys, "stderr", shown := stream())
    monkeypatch.setattr(progress, "PATIENCE", 0.01)

    @kernels.kernel
    def slow_to_trace(x):
        deadline = time.monotonic() + (60 if shown.isatty() else 0.1)
        while not shown.getvalue() and time.monotonic() < deadline:
            time.sleep(0.01)
        return 2 * x

    monkeypatch.setenv("CTJAX_CACHE_DIR", "off")
    assert slow_to_trace(np.float64(1)) == 2
    if shown.isatty():
        *_, line, blank, rest = shown.getvalue().split("\r")
        assert "compiling" in line and "slow to trace" in line and not rest
        assert blank == " " * len(line)
    else:
        assert not shown.getvalue()


def test_jacrev_traces_no_solver(monkeypatch):
    def both(lam):
        bounce = ctjax.find_bounce(quartic, args=(lam,), **ENDS)
        return jnp.stack([bounce.action, bounce.true_vacuum[0]])

    pull_back = jax.vjp(both, 0.6)[1]
    rows = [pull_back(weights)[0] for weights in jnp.eye(2)]
    monkeypatch.setattr(kernels, "warn_of_long_jit", None)
    np.testing.assert_allclose(jax.jacrev(both)(0.6), rows, rtol=1e-12)
