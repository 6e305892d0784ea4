"""Scans of `singlet_high_t`: the rate beside CosmoTransitions, two workers, and memory.

python benchmarks/scans.py
"""

import os
import resource
import subprocess
import sys
import tempfile
import time

import common
import numpy as np
import peer

import ctjax

MODEL = ctjax.models.singlet_high_t
BOUNDS = {"m_s": (90, 105), "lam_hs": (0.7, 0.92), "lam_s": (0.9, 1.3)}
PAIR = {"false_vacuum": [0, 120], "true_vacuum": [230, 0], "T_guess": 60.0}


def one_scan(size, workers, batched):
    """Prints the seconds, the failures and the largest process's memory in GB."""
    os.sched_setaffinity(0, sorted(common.ALL_CORES)[-workers:])
    points, options = ctjax.sobol(BOUNDS, size), {"pair": PAIR} if batched else {}
    with tempfile.TemporaryDirectory() as out:
        start = time.perf_counter()
        table = ctjax.scan(MODEL, points, workers=workers, out=out, progress=False, **options)
        elapsed = time.perf_counter() - start
    usages = map(resource.getrusage, (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    print(elapsed, (~table.ok).sum(), max(usage.ru_maxrss for usage in usages) / 2**20)


def in_turns(size=64, rounds=16):
    """Both codes solve the same points: ctjax all of them in each round, the peer a share."""
    points = ctjax.sobol(BOUNDS, size)
    solve_all = lambda: ctjax.scan(MODEL, points, workers=1, progress=False)
    ours, theirs, raised = 0.0, 0.0, 0
    solve_all()
    for share in np.array_split(np.arange(size), rounds):
        ours += common.seconds(solve_all)[0] / rounds
        start = time.perf_counter()
        for i in share:
            try:
                peer.singlet_high_t(**{name: np.asarray(points[name])[i] for name in BOUNDS})
            except Exception:
                raised += 1
        theirs += time.perf_counter() - start
    common.header("Points a second", "CosmoTransitions", "Faster by", "CosmoTransitions raised")
    common.row(size / ours, size / theirs, round(theirs / ours), f"{raised} of {size}")


def main():
    common.machine()
    in_turns()
    common.header(
        "Mode", "Points", "Workers", "Failed", "Points a second, compilation included",
        "Memory per process (GB)",
    )  # fmt: skip
    os.sched_setaffinity(0, common.ALL_CORES)
    for run in ((1000, 1, 0), (10_000, 1, 0), (10_000, 2, 0), (10_000, 1, 1)):
        size, workers, batched = run
        output = subprocess.check_output([sys.executable, __file__, *map(str, run)])
        elapsed, failed, memory = map(float, output.split())
        rate, mode = size / elapsed, "one pair, batched" if batched else "histories"
        common.row(mode, size, workers, int(failed), rate, memory)


if __name__ == "__main__":
    one_scan(*map(int, sys.argv[1:])) if sys.argv[1:] else main()
