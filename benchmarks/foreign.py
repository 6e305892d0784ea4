"""Unedited classes under ctjax and under CosmoTransitions, on one core.

python benchmarks/foreign.py
"""

import logging
import os
import subprocess
import sys
import types
from pathlib import Path

import common
import numpy as np

SOURCE = (Path(__file__).parents[1] / "tests/shared/classes.py").read_text()
CASES = {"TwoScalars": ("mu", 25.0)}
CLASSES = SOURCE[: SOURCE.index("def _gauged")].replace("import jax.numpy as jnp", "")
CLASSES = CLASSES.replace("ctjax.cosmotransitions", "cosmoTransitions").replace("import ctjax", "")
# This hides the class from the tracer, and costs the class nothing.
OPAQUE = """
def opaque(kind):
    class Opaque(kind):
        def Vtot(self, X, T, include_radiation=True):
            ctypes.c_double(np.ravel(X)[0])
            return kind.Vtot(self, X, T, include_radiation)
    return Opaque
"""
OURS = "import ctjax; assert ctjax.find_transitions(ctjax.from_cosmotransitions({})).ok"


def process(task):
    command, env = [sys.executable, "-c", task], os.environ | {"CTJAX_DRIVER": "auto"}
    run = lambda: subprocess.run(command, env=env, check=True, capture_output=True)
    return common.seconds(lambda: run().returncode)[0]


def main():
    import ctjax

    common.machine()
    logging.getLogger("ctjax").setLevel(logging.ERROR)
    module = sys.modules["users_classes"] = types.ModuleType("users_classes")
    exec(compile(CLASSES + OPAQUE, "users_classes.py", "exec"), vars(module))
    common.header(
        "Class", "Route", "First answer (s)", "CosmoTransitions (s)", "Then (ms)",
        "CosmoTransitions (ms)", "Faster by",
    )  # fmt: skip
    for name, (key, value) in CASES.items():
        # The machine has solved another model with as many fields.
        process("import ctjax; ctjax.find_transitions(ctjax.models.singlet_high_t)")
        for route, kind in (("traced", name), ("differences", f"opaque({name})")):
            tasks = (OURS.format(kind), f"{kind}().findAllTransitions()")
            first = [process(CLASSES + OPAQUE + task) for task in tasks]
            source = eval(kind, vars(module))
            model = ctjax.from_cosmotransitions(source, {key: value})
            for _ in range(common.WARM_UP_CALLS):
                ctjax.find_transitions(model)
            times = []
            for x in value * np.array([0.99, 1.0, 1.01]):
                ours = common.seconds(ctjax.find_transitions, model, {key: x})[0]
                with common.silence():
                    theirs = common.seconds(lambda: source(**{key: x}).findAllTransitions())[0]  # noqa: B023
                times.append((ours, theirs))
            ours, theirs = np.median(times, axis=0)
            common.row(f"`{name}`", route, *first, 1e3 * ours, 1e3 * theirs, theirs / ours)


if __name__ == "__main__":
    main()
