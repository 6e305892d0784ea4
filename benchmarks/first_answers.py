"""Whole processes on one core, from nothing to the first answer, beside CosmoTransitions'.

python benchmarks/first_answers.py

An edit adds a small term that no earlier run has had, so that the formula is new.
"""

import itertools
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import common
import numpy as np

PEER = "from cosmoTransitions.examples.testModel1 import model1; model1().findAllTransitions()"
MODEL = """
import jax, ctjax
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
POWERS = itertools.count(4, 2)


def process(arguments, cache, cores=None):
    """The wall time in seconds and the peak memory in GB of a Python process."""
    folders = [str(Path(__file__).parents[1] / "tests"), os.environ.get("PYTHONPATH", "")]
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


if __name__ == "__main__":
    main()
