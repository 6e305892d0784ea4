"""Seeded random points of each built-in model: how many end in an answer?

python benchmarks/sweep.py [MODEL ...]
"""

import collections
import sys

import common
import numpy as np

import ctjax

POINTS = 200
RANGES = {
    "high_t": {"D": (0.1, 0.5), "E": (0.005, 0.06), "lam": (0.04, 0.2), "T0": (10, 200)},
    "singlet_high_t": {"m_s": (40, 160), "lam_hs": (0.1, 1.5), "lam_s": (0.1, 2.0)},
    "two_scalar": {
        "m1": (90, 150),
        "m2": (35, 70),
        "mu": (10, 35),
        "yA2": (0.08, 0.14),
        "yB2": (0.05, 0.155),
    },
    "dark_u1": {"g": (0.5, 1.2), "y": (0.0, 0.4), "v": (0.01, 1000)},
    "singlet": {"m_s": (50, 130), "lam_hs": (0.1, 1.0), "lam_s": (0.05, 1.0)},
    "two_doublets": {
        "m_H": (150, 350),
        "m_A": (250, 500),
        "m_Hpm": (250, 500),
        "tan_beta": (1.5, 4),
        "cos_beta_alpha": (-0.1, 0.1),
        "m12_sq": (2000, 14000),
    },
    "inert_doublet": {
        "m_H": (55, 200),
        "m_A": (200, 400),
        "m_Hpm": (200, 400),
        "lam_L": (0.0, 0.1),
        "lam_2": (0.05, 1.0),
    },
    "complex_singlet": {
        "m_s": (40, 90),
        "m_a": (60, 200),
        "v_s": (1, 20),
        "delta2": (0.2, 0.8),
        "d2": (0.3, 1.5),
    },
    "b_minus_l": {"m_Zp": (5e3, 5e4), "g": (0.2, 0.6), "m_phi": (1500, 4000), "m_N": (0, 2000)},
}


def main(names):
    common.machine()
    common.header("Model", "Answers", "Of them trapped", "Failures", "Median (s)", "Slowest (s)")
    for name in names:
        model, rng = getattr(ctjax.models, name), np.random.default_rng(0)
        for _ in range(common.WARM_UP_CALLS):
            ctjax.find_transitions(model)
        statuses, trapped, times = collections.Counter(), 0, []
        for _ in range(POINTS):
            params = {key: rng.uniform(*limits) for key, limits in RANGES[name].items()}
            time, history = common.seconds(
                lambda m=model, p=params: ctjax.find_transitions(m, p, throw=False)
            )
            statuses[history.status.name] += 1
            trapped += history.trapped
            times.append(time)
            if not history.ok:
                print(name, params, history.notes[0], file=sys.stderr)
        answers = statuses.pop("ok", 0)
        failures = ", ".join(f"{count} `{status}`" for status, count in statuses.items())
        common.row(f"`{name}`", answers, trapped, failures or "none", np.median(times), max(times))


if __name__ == "__main__":
    main(sys.argv[1:] or RANGES)
