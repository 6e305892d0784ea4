"""Scans on one core, beside CosmoTransitions and beside another release; and their memory.

python benchmarks/scans.py rates MODEL [THE src FOLDER OF ANOTHER RELEASE]
python benchmarks/scans.py memory MODEL POINTS WORKERS
python benchmarks/scans.py edge
"""

import os
import resource
import signal
import subprocess
import sys
import tempfile

import common
import numpy as np
import peer

import ctjax

BOUNDS = {
    "high_t": {"E": (0.02, 0.04), "lam": (0.05, 0.1)},
    "singlet_high_t": {"m_s": (90, 105), "lam_hs": (0.7, 0.92), "lam_s": (0.9, 1.3)},
    "singlet": {"m_s": (55, 75), "lam_hs": (0.25, 0.35), "lam_s": (0.1, 0.3)},
    "inert_doublet": {"m_H": (55, 75), "m_A": (250, 350), "m_Hpm": (250, 350)},
}
SIZE, ROUNDS = 128, 3
MOST_SECONDS = 120  # for one point of CosmoTransitions


def scan_seconds(name, gradients=False):
    model, points = getattr(ctjax.models, name), ctjax.sobol(BOUNDS[name], SIZE)
    return common.seconds(lambda: ctjax.scan(model, points, workers=1, gradients=gradients))[0]


def serve():
    """Another release's part: it scans each model that it is told."""
    for name in sys.stdin:
        print(scan_seconds(name.strip()), flush=True)


def with_hints(point):
    """A point of `singlet`, with what `peer.singlet` is told beforehand and outside its time."""
    model = ctjax.models.singlet
    with ctjax.driver("stepped"):
        T_max = 0.95 * float(ctjax.find_transitions(model, point).transitions[0].T_nuc)
    return point | {"shifts": np.array(model.potential.counterterms(point).array), "T_max": T_max}


def rates(name, release=None):
    """All codes take turns on the same points."""
    other = release and subprocess.Popen(
        [sys.executable, __file__, "serve"],
        env=os.environ | {"PYTHONPATH": release},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    )

    def released(name):
        if not other:
            return np.nan
        print(name, file=other.stdin, flush=True)
        return float(other.stdout.readline())

    def cut_off(*_):
        raise TimeoutError

    def cosmotransitions(points):
        signal.signal(signal.SIGALRM, cut_off)
        for point in points:
            signal.alarm(MOST_SECONDS)
            try:
                getattr(peer, name)(**point)
            except Exception:  # Its time up to there counts.
                print(f"CosmoTransitions failed or was cut off at {point}", file=sys.stderr)
            signal.alarm(0)

    common.header(
        "Model", "Points a second", "Cost with gradients", "Other release", "CosmoTransitions",
        "Compiling (s)",
    )  # fmt: skip
    turns, has_peer = [], hasattr(peer, name)
    for share in np.arange(4 * (ROUNDS + 1)).reshape(-1, 4):
        points = ctjax.sobol(BOUNDS[name], SIZE).iloc[share].to_dict("records")
        if name == "singlet":
            points = [with_hints(points[0])]  # Each takes the package tens of seconds.
        theirs = common.seconds(cosmotransitions, points)[0] if has_peer else np.nan
        turns.append((scan_seconds(name), scan_seconds(name, True), released(name), theirs))
    ours, both, old, theirs = np.mean(turns[1:], axis=0)
    common.row(
        f"`{name}`", SIZE / ours, both / ours, SIZE / old, len(points) / theirs, turns[0][0] - ours
    )


def memory(name, size, workers):
    os.sched_setaffinity(0, sorted(common.ALL_CORES)[-int(workers) :])
    points = ctjax.sobol(BOUNDS[name], int(size))
    with tempfile.TemporaryDirectory() as out:
        options = {"workers": int(workers), "out": out}
        time, table = common.seconds(
            lambda: ctjax.scan(getattr(ctjax.models, name), points, **options)
        )
    usages = map(resource.getrusage, (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    common.header("Points", "Workers", "Failed", "Points a second", "Memory per process (GB)")
    peak = max(usage.ru_maxrss for usage in usages) / 2**20
    common.row(size, workers, int((~table.ok).sum()), int(size) / time, peak)


def edge():
    """The miss is that of straight lines between the points on the edge, over the range."""
    model, ranges = ctjax.models.singlet_high_t, {"m_s": (60, 140), "lam_hs": (0.4, 1.4)}
    points = ctjax.grid({name: np.linspace(*ends, 8) for name, ends in ranges.items()})
    table = ctjax.scan(model, points, refine="nucleation", workers=1)
    # Trapped points end again at larger `lam_hs`, where the singlet's vacuum is the deepest.
    line = table[table.on_edge & table.T_nuc.notna()].sort_values("m_s")
    m_s = np.linspace(line.m_s.min(), line.m_s.max(), 102)[1:-1]
    lam_hs = np.interp(m_s, line.m_s, line.lam_hs)
    common.header("Points", "Generations", "Failed", "Of 100 places, within 1e-3", "Within 3e-4")
    within = []
    for miss in (1e-3, 3e-4):
        beside = {"m_s": np.tile(m_s, 2), "lam_hs": np.hstack([lam_hs - miss, lam_hs + miss])}
        below, above = ctjax.scan(model, beside, workers=1).trapped.to_numpy().reshape(2, -1)
        within.append(int(np.sum(below != above)))
    common.row(len(table), table.generation.max(), int((~table.ok).sum()), *within)


if __name__ == "__main__":
    if sys.argv[1] != "serve":
        common.machine()
    {"rates": rates, "memory": memory, "edge": edge, "serve": serve}[sys.argv[1]](*sys.argv[2:])
