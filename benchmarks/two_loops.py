"""Histories at two loops beside those at one, and a sweep of the singlet model, on one core.

python benchmarks/two_loops.py            the first answer and a warm one
python benchmarks/two_loops.py sweep 200  random points of the singlet model

A folder after the count keeps the sweep, so that it can be resumed.
"""

import os

os.environ.setdefault("CTJAX_DRIVER", "auto")

import sys  # noqa: E402
import tempfile  # noqa: E402
import time  # noqa: E402

import common  # noqa: E402
import numpy as np  # noqa: E402
from first_answers import process  # noqa: E402
from reduced_models import background_of, params_of  # noqa: E402

import ctjax  # noqa: E402

MODELS = {"singlet_z2": (70.0, [230, 0]), "triplet": (80.0, [220, 0])}


def model_of(name, loops):
    """The Standard Model with a singlet or a triplet, with MS-bar couplings at 173 GeV."""
    background, (T_min, vacuum) = background_of(name), MODELS[name]
    if loops == 2:
        V = ctjax.two_loop_potential(background, renorm_scale=173.0)
    else:
        V = ctjax.one_loop_potential(*background, renorm_scale=173.0, daisy="arnold-espinosa")
    return ctjax.Model(V, params=params_of(name), vacua=[vacuum], T_min=T_min)


def histories():
    common.header("Model", "First history (s)", "Warm (s)", "Warm at one loop (s)", "Ratio")
    for name in MODELS:
        with tempfile.TemporaryDirectory() as cache:
            first = process([__file__, "once", name], cache)[0]
        solves = [lambda m=model_of(name, loops): ctjax.find_transitions(m).ok for loops in (2, 1)]  # noqa: B008
        two, one = common.typical(*solves, rounds=3)
        common.row(f"`{name}`", first, two, one, two / one)


def sweep(count, folder=None):
    """Singlets of 50 to 150 GeV at tree level, with portals up to those that trap the universe."""
    rng = np.random.default_rng(0)
    mass, b4 = rng.uniform(50, 150, count), rng.uniform(0.1, 1.0, count)
    a2 = 2 * (mass / 246) ** 2 + rng.uniform(0.0, 0.6, count) * np.sqrt(b4)
    points = {"a2": a2, "b4": b4, "b2": mass**2 - a2 * 246**2 / 2}
    start = time.process_time()
    table = ctjax.scan(model_of("singlet_z2", 2), points, workers=1, out=folder)
    common.header("Status", "Pattern", "Points")
    for (status, pattern), rows in table.fillna({"pattern": ""}).groupby(["status", "pattern"]):
        common.row(status, pattern, len(rows))
    print(f"\n{(time.process_time() - start) / count:.2f} CPU seconds a point, compiling included")
    print(table.loc[~table["ok"], [*points, "status"]].to_string())


if __name__ == "__main__":
    common.machine()
    if sys.argv[1:2] == ["sweep"]:
        sweep(int(sys.argv[2]), *sys.argv[3:])
    elif sys.argv[1:2] == ["once"]:  # the process whose first history is timed
        assert ctjax.find_transitions(model_of(sys.argv[2], 2)).ok
    else:
        histories()
