"""Whole processes on one core, from nothing to the first answer, beside CosmoTransitions'.

python benchmarks/first_answers.py

An edit adds a small term that no earlier run has had, so that the formula is new.
"""

import itertools
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import common
import numpy as np

PEER = "from cosmoTransitions.examples.testModel1 import model1; model1().findAllTransitions()"
MODEL = """
import time, jax, ctjax
base = ctjax.models.{name}
V = lambda phi, T, p: base.potential(phi, T, p) + 1e-6 * T**2 * (phi[0] / 1e3) ** {power}
model = ctjax.Model(V, params=base.params, vacua=base.vacua, light_dof=base.light_dof)
"""
LARGE = """
import ctjax
from large_matrices import with_edit
model = with_edit({power})
"""
HISTORY = "assert ctjax.find_transitions(model).ok"
GRADIENT = "jax.grad(lambda p: ctjax.find_transitions(model, p).transitions[-1].T_nuc)(base.params)"
JITTABLE = """
T_nuc = lambda mu: ctjax.find_transitions(model, {"mu": mu}).transitions[-1].T_nuc
T_nuc(mu := base.params["mu"])
start = time.process_time()
jax.block_until_ready(jax.jit(jax.value_and_grad(ctjax.jittable(T_nuc, mu)))(mu))
print(time.process_time() - start)
"""
LOOP = """
for i in range(40):
    assert ctjax.find_transitions(model, {"mu": base.params["mu"] * (1 + i / 1000)}).ok
    print(time.process_time())
"""
PEER_POINT = f"""
import time; from cosmoTransitions.examples import testModel1
start = time.process_time(); {PEER}
print(time.process_time() - start)
"""
POWERS = itertools.count(4, 2)


def process(arguments, cache, cores=None):
    """The wall time in seconds and the peak memory in GB of a Python process."""
    folders = [str(Path(__file__).parents[1] / "tests/shared"), os.environ.get("PYTHONPATH", "")]
    settings = {
        "XDG_CACHE_HOME": cache,
        "PYTHONPATH": os.pathsep.join(folders),
        "CTJAX_DRIVER": "auto",
    }

    def run():
        child = subprocess.Popen(
            [sys.executable, *arguments],
            env=os.environ | settings,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            preexec_fn=cores and (lambda: os.sched_setaffinity(0, cores)),
        )
        _, status, usage = os.wait4(child.pid, 0)
        assert status == 0
        return usage.ru_maxrss / 2**20

    return common.seconds(run)


def edited(cache, name, task, cores=None):
    """Run a task, or `ctjax run` if that is None, on a new edit of a model."""
    text = (LARGE if name == "large" else MODEL).format(name=name, power=next(POWERS))
    file = Path(cache, "model.py")
    file.write_text(text + (task or ""))
    return process([str(file)] if task else ["-m", "ctjax", "run", str(file)], cache, cores)


def printed(script, cache):
    """The numbers that a script prints on lines of their own."""
    env = os.environ | {"XDG_CACHE_HOME": cache, "CTJAX_DRIVER": "auto"}
    lines = subprocess.check_output([sys.executable, "-c", script], env=env, text=True).splitlines()
    return np.array([float(line) for line in lines if re.fullmatch(r"\d+\.\d+", line)])


def next_answers(cache):
    """CPU times of what follows the first answer, for new edits of `two_scalar`."""
    edit = lambda: MODEL.format(name="two_scalar", power=next(POWERS))
    common.header("After the first answer", "CPU time (s)", "Over CosmoTransitions")
    common.row("First jitted gradient by `jittable`", printed(edit() + JITTABLE, cache)[-1], "-")
    totals, peer = printed(edit() + LOOP, cache), printed(PEER_POINT, cache)[-1]
    ratios = totals / (peer * np.arange(1, len(totals) + 1))
    worst = 4 + np.argmax(ratios[4:])
    common.row(
        f"A loop, at its worst after point 4: point {worst + 1}", totals[worst], ratios[worst]
    )
    common.row("The same loop, at point 40", totals[-1], ratios[-1])


def main():
    common.machine()
    common.header("Whole process", "Time (s)", "CosmoTransitions (s)", "Ratio", "Memory (GB)")

    def compare(label, run, cache):
        before = process(["-c", PEER], cache)[0]
        time, memory = run()
        peer = float(np.mean([before, process(["-c", PEER], cache)[0]]))
        common.row(label, time, peer, time / peer, memory)

    for way, task in (("script", HISTORY), ("`ctjax run`", None)):
        with tempfile.TemporaryDirectory() as cache:
            run = lambda name="two_scalar", cores=None: edited(cache, name, task, cores)  # noqa: B023
            compare(f"First run on a machine, {way}", run, cache)
            for name in ("two_scalar", "singlet", "two_doublets"):
                compare(f"Edited `{name}`, {way}", lambda name=name: run(name), cache)  # noqa: B023
            if task:
                for label in ("first gradient on a machine", "with the gradient of T_nuc"):
                    gradient = lambda: edited(cache, "two_scalar", GRADIENT)
                    compare(f"Edited `two_scalar`, {label}", gradient, cache)
                large = lambda: edited(cache, "large", HISTORY)
                compare("Three fields with 8 × 8 matrices, first of its size", large, cache)
    with tempfile.TemporaryDirectory() as cache:
        run = lambda: edited(cache, "two_scalar", HISTORY, common.ALL_CORES)
        compare("First run on a machine, script, all cores", run, cache)
        next_answers(cache)


if __name__ == "__main__":
    main()
