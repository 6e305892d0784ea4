"""κ and the speed in local equilibrium beside WallGo, and the cost of the default spectrum.

python benchmarks/walls.py
"""

import functools
import json
import types
from pathlib import Path

import common
import jax
import numpy as np
import WallGo

import ctjax

CASES = json.loads((Path(__file__).parents[1] / "tests" / "data" / "walls.json").read_text())


class Template(WallGo.Thermodynamics):
    """Two constant speeds of sound, for WallGo's full solver."""

    def __init__(self, case):
        self.Tnucl, self.psi = 1.0, case["psi_n"]
        self.mu, self.nu = (1 + 1 / case[name] for name in ("cs2_false", "cs2_true"))
        self.vacuum = (3 * case["alpha_n"] - 1) / self.nu + 1 / self.mu
        self.freeEnergyHigh = self.freeEnergyLow = types.SimpleNamespace(
            minPossibleTemperature=[1e-3, False], maxPossibleTemperature=[1e3, False]
        )
        self.TMinHighT = self.TMinLowT = 1e-3
        self.TMaxHighT = self.TMaxLowT = 1e3

    pHighT = lambda self, T: T**self.mu / self.mu - self.vacuum
    dpHighT = lambda self, T: T ** (self.mu - 1)
    ddpHighT = lambda self, T: (self.mu - 1) * T ** (self.mu - 2)
    pLowT = lambda self, T: self.psi * T**self.nu / self.nu
    dpLowT = lambda self, T: self.psi * T ** (self.nu - 1)
    ddpLowT = lambda self, T: self.psi * (self.nu - 1) * T ** (self.nu - 2)


def flows():
    kappa = jax.jit(lambda v, x: ctjax.template_wall(x[0], v, *x[1:]).kappa)
    speed = jax.jit(lambda x: ctjax.template_wall(x[0], "lte", *x[1:]).v_wall)
    common.header(
        "Quantity", "Cases", "ctjax (ms)", "Worst error", "WallGo (ms)", "Median error",
        "Faster by", "Compiling (s)",
    )  # fmt: skip
    results = {"κ": [], "v_LTE": []}
    for case in (case for case in CASES if case["family"] in ("bag", "template")):
        x = np.array([case[name] for name in ("alpha_n", "cs2_false", "cs2_true", "psi_n")])
        peer = WallGo.Hydrodynamics(Template(case), 10.0, 0.01, 1e-6, 1e-10)
        tasks = [
            ("κ", functools.partial(kappa, v, x), functools.partial(peer.efficiencyFactor, v), k)
            for v, k in ((row["v_wall"], row.get("kappa")) for row in case["walls"])
            if k and v < 1
        ]
        if case["v_LTE"]:
            tasks.append(("v_LTE", functools.partial(speed, x), peer.findvwLTE, case["v_LTE"]))
        for name, ours, theirs, right in tasks:
            first, found = common.seconds(ours)
            with common.silence():
                slow, other = common.seconds(theirs)
            (fast,) = common.typical(ours, rounds=1, span=0.05)
            results[name].append(
                (fast, abs(found / right - 1), slow, abs(other / right - 1), first)
            )
    for name, rows in results.items():
        fast, error, slow, other, first = np.array(rows).T
        cells = (1e3 * fast.mean(), error.max(), 1e3 * slow.mean(), np.median(other))
        common.row(name, len(rows), *cells, slow.mean() / fast.mean(), first.max())


def spectra():
    common.header("History with its signal", "Fit (ms)", "Default (ms)", "Ratio")
    for name, v_wall in (("singlet_high_t", 1.0), ("singlet_high_t", 0.5)):
        model = getattr(ctjax.models, name)

        def signal(hydrodynamics, model=model, v_wall=v_wall):
            transition = ctjax.find_transitions(model).transitions[-1]
            event = ctjax.find_percolation(model, None, transition, v_wall)
            return ctjax.gw.snr(ctjax.gw.spectrum(event, hydrodynamics=hydrodynamics))

        calls = (functools.partial(signal, way) for way in ("fit", "template"))
        fit, flow = common.typical(*calls, rounds=20)
        common.row(f"`{name}`, v_wall = {v_wall}", 1e3 * fit, 1e3 * flow, flow / fit)


if __name__ == "__main__":
    common.machine()
    flows()
    spectra()
