"""What the benchmarks share. Import it first: it confines the process to one core."""

import contextlib
import io
import os
import platform
import sys
import tempfile
import time
import warnings
from pathlib import Path

ALL_CORES = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else None
if ALL_CORES:
    os.sched_setaffinity(0, {max(ALL_CORES)})
os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
sys.path.append(str(Path(__file__).parents[1] / "tests/shared"))  # the reference potentials

# Times of compilation must not depend on earlier runs.
os.environ["XDG_CACHE_HOME"] = (_CACHE := tempfile.TemporaryDirectory()).name
# Most tables are of steady use. `first_answers.py` times what comes before that.
os.environ.setdefault("CTJAX_DRIVER", "fused")

import jax  # noqa: E402
import numpy as np  # noqa: E402

WARM_UP_CALLS = 2


def seconds(function, *args):
    """The time of one call, and its result."""
    start = time.perf_counter()
    result = jax.block_until_ready(function(*args))
    return time.perf_counter() - start, result


def typical(*functions, rounds=5, span=0.1):
    """The median time of each function, after the calls that compile.

    They take turns of at least `span` seconds, so that a drift in the machine's speed meets all.
    """
    for function in functions:
        for _ in range(WARM_UP_CALLS):
            seconds(function)
    times = [[] for _ in functions]
    for _ in range(rounds):
        for function, record in zip(functions, times):
            end = time.perf_counter() + span
            while time.perf_counter() < end:
                record.append(seconds(function)[0])
    return [float(np.median(record)) for record in times]


@contextlib.contextmanager
def silence():
    """CosmoTransitions prints as it works."""
    with contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


def row(*cells):
    """Print a row of a Markdown table."""
    text = (f"{float(f'{cell:.3g}'):g}" if isinstance(cell, float) else str(cell) for cell in cells)
    print("| " + " | ".join(text) + " |", flush=True)


def header(*cells):
    print()
    row(*cells)
    print("|---" * len(cells) + "|")


def machine():
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    name = next((line.split(":")[1] for line in lines if "model name" in line), platform.machine())
    print(f"{name.strip()}, Python {platform.python_version()}, jax {jax.__version__}")
