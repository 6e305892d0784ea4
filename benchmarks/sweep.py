"""Seeded random points of each built-in model: how many end in an answer?

    python benchmarks/sweep.py [--signal] [--points N] [MODEL ...]

With `--signal`, each first-order transition goes on to its percolation, its spectrum and its
signal-to-noise ratio. An answer is then a ratio, or a fact about the model that says why there is
none. Every other point is printed with its cause.
"""

import argparse
import collections
import sys

import common
import numpy as np

import ctjax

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
    # The inputs that the model calls sensible. `draw` turns the last three into its own.
    "cp_two_doublets": {
        "m_H": (150, 300),
        "tan_beta": (2, 5),
        "cos_beta_alpha": (-0.05, 0.05),
        "alpha_cp": (-0.3, 0.3),
        "m_A": (0, 250),
        "m_Hpm": (0, 250),
        "m12_sq": (0.7, 1.0),
    },
    "dark_su2": {"m_X": (1e3, 1e5), "g": (0.9, 2.0)},
}
TO_THE_SIGNAL = ["cp_two_doublets", "dark_su2", "singlet", "inert_doublet", "b_minus_l"]


def draw(name, rng):
    """A random point. Two doublets stay perturbative only if their masses move together."""
    point = {key: rng.uniform(*limits) for key, limits in RANGES[name].items()}
    if name == "cp_two_doublets":
        m_H, tan_beta = point["m_H"], point["tan_beta"]
        point["m_A"] += m_H
        point["m_Hpm"] += m_H
        point["m12_sq"] *= m_H**2 * tan_beta / (1 + tan_beta**2)
    return point


def signal_of(model, params, transition, v_wall=0.95):
    """The status of the first stage that is not ok. A wall that is too slow is made luminal."""
    event = ctjax.find_percolation(model, params, transition, v_wall=v_wall, throw=False)
    if np.isnan(event.T_perc):
        return event.status
    spectrum = ctjax.gw.spectrum(event, throw=False)
    if spectrum.status == "too_slow" and v_wall < 1:
        return signal_of(model, params, transition, v_wall=1.0)
    if spectrum.ok and not np.isfinite(ctjax.gw.snr(spectrum, "LISA", years=4)):
        raise AssertionError(f"A spectrum is ok, but has no signal-to-noise ratio at {params}.")
    return spectrum.status


def outcome_of(model, params, to_signal):
    """A word for how a point ended, and whether that is an answer."""
    history = ctjax.find_transitions(
        model, params, criterion="rate" if to_signal else 140.0, throw=False
    )
    if not history.ok:
        return history.status.name, False
    bubbles = [t for t in history.transitions if t.bounce is not None] if to_signal else []
    statuses = [signal_of(model, params, transition) for transition in bubbles]
    for status in sorted(statuses, key=lambda status: (bool(status.is_physics), status == "ok")):
        return "signal" if status == "ok" else status.name, bool(status.is_physics)
    return "trapped" if history.trapped else "no bubbles" if to_signal else "not trapped", True


def main(names, points, to_signal):
    common.machine()
    common.header("Model", "Answers", "Of which", "Failures", "Median (s)", "Slowest (s)")
    listed = lambda counts: ", ".join(f"{count} {word}" for word, count in counts.most_common())
    for name in names:
        model, rng = getattr(ctjax.models, name), np.random.default_rng(0)
        for _ in range(common.WARM_UP_CALLS):
            outcome_of(model, None, to_signal)
        answers, failures, times = collections.Counter(), collections.Counter(), []
        for _ in range(points):
            params = draw(name, rng)
            time, (word, is_answer) = common.seconds(
                lambda m=model, p=params: outcome_of(m, p, to_signal)
            )
            (answers if is_answer else failures)[word] += 1
            times.append(time)
            if not is_answer:
                print(name, word, params, file=sys.stderr)
        cells = answers.total(), listed(answers), listed(failures) or "none"
        common.row(f"`{name}`", *cells, np.median(times), max(times))


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("models", nargs="*")
    parser.add_argument("--signal", action="store_true")
    parser.add_argument("--points", type=int, default=200)
    given = parser.parse_args()
    main(given.models or (TO_THE_SIGNAL if given.signal else RANGES), given.points, given.signal)
