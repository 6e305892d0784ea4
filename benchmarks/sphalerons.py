"""The CPU time of a compiled sphaleron, beside that of a bounce in the same potential.

python benchmarks/sphalerons.py
"""

import time

import common
import numpy as np

import ctjax

G = 0.6477
# Each built-in model with its doublets, and the parameters of a first-order transition.
MODELS = {
    "high_t": ([0], {}),
    "singlet_high_t": ([0], {}),
    "singlet": ([0], {"lam_hs": 0.88, "m_s": 140.0, "lam_s": 1.0}),
}


def cpu_seconds(*functions, rounds=15):
    """The median CPU time of each function. They take turns, after the calls that compile."""
    times = np.empty((common.WARM_UP_CALLS + rounds, len(functions)))
    for turn, k in np.ndindex(times.shape):
        start = time.process_time()
        common.seconds(functions[k])
        times[turn, k] = time.process_time() - start
    return np.median(times[common.WARM_UP_CALLS :], axis=0)


def compare(name, doublets, params):
    model = getattr(ctjax.models, name)
    params = model.params | params
    with ctjax.driver("stepped"):
        transition = ctjax.find_transitions(model, params).transitions[-1]
    T, false, true = transition.T_nuc, transition.false_vacuum, transition.true_vacuum
    sphaleron = lambda: ctjax.sphaleron(model, params, true, T, doublets, G)
    bounce = lambda: ctjax.find_bounce(
        model.potential, false_vacuum=false, true_vacuum=true, dim=3, args=(T, params)
    )
    own, theirs = cpu_seconds(sphaleron, bounce)
    found = sphaleron()
    values = (float(found.v_over_T), float(found.energy_over_T), f"{found.error:.0e}")
    common.row(f"`{name}`", *values, 1e3 * own, 1e3 * theirs, own / theirs)


if __name__ == "__main__":
    common.machine()
    common.header(
        "Model", "v/T", "E/T", "Estimated error", "Sphaleron (ms)", "Bounce (ms)", "Ratio"
    )
    for name, (doublets, params) in MODELS.items():
        compare(name, doublets, params)
