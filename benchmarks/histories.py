"""Thermal histories beside CosmoTransitions, and the cost of gradients, on one core.

python benchmarks/histories.py
"""

import sys
from functools import partial

import common
import jax
import numpy as np
import peer

import ctjax


def histories():
    common.header(
        "History at new couplings",
        "First call (s)",
        "Fusing (s)",
        "Then (ms)",
        "CosmoTransitions (s)",
    )
    for name, key in (("two_scalar", "mu"), ("singlet", "lam_hs"), ("two_doublets", "m_A")):
        model = getattr(ctjax.models, name)
        with ctjax.driver("stepped"):
            first, _ = common.seconds(ctjax.find_transitions, model)
        warm_up, _ = common.seconds(ctjax.find_transitions, model)
        values = model.params[key] * np.linspace(0.99, 1.01, 11)
        ours = [common.seconds(ctjax.find_transitions, model, {key: x})[0] for x in values]
        theirs = [common.seconds(peer.two_scalar, x)[0] for x in values[::5] if key == "mu"]
        common.row(
            f"`{name}`", first, warm_up, 1e3 * np.median(ours), np.median(theirs) if theirs else "-"
        )


def same_potential():
    common.header("`two_doublets`", "T_crit", "T_nuc")
    (ours,) = ctjax.find_transitions(ctjax.models.two_doublets).transitions
    theirs = peer.any_model(ctjax.models.two_doublets, 400.0)[-1]
    common.row("ctjax", f"{ours.T_crit:.5f}", f"{ours.T_nuc:.5f}")
    T_crit = theirs["crit_trans"]["Tcrit"]
    common.row("CosmoTransitions, same potential", f"{T_crit:.5f}", f"{theirs['Tnuc']:.5f}")


def gradients():
    paper, dark = ctjax.models.two_scalar, ctjax.models.dark_u1

    def history(p):
        return ctjax.find_transitions(paper, p).transitions[-1].T_nuc

    def pair(p):
        guess = {"false_vacuum": [230, -140], "true_vacuum": [285, 380], "T_guess": 85.0}
        return ctjax.find_nucleation(paper, p, **guess).T_nuc

    def signal(p):
        guess = {"false_vacuum": [0], "true_vacuum": [0.1], "T_guess": 0.005}
        transition = ctjax.find_nucleation(dark, p, **guess, criterion="rate")
        return ctjax.gw.snr(ctjax.gw.spectrum(ctjax.find_percolation(dark, p, transition)))

    common.header("Function", "Value (ms)", "With gradient (ms)", "Compiling the gradient (s)")
    for label, function, params, wrap in (
        ("`two_scalar`: T_nuc by `find_transitions`", history, paper.params, lambda f: f),
        ("`two_scalar`: T_nuc by `find_nucleation`, jitted", pair, paper.params, jax.jit),
        ("`dark_u1`: couplings to signal-to-noise, jitted", signal, dark.params, jax.jit),
    ):
        value, both = (partial(wrap(f), params) for f in (function, jax.value_and_grad(function)))
        value()
        first, _ = common.seconds(both)
        common.row(label, *(1e3 * time for time in common.typical(value, both, rounds=15)), first)


if __name__ == "__main__":
    common.machine()
    for part in (histories, same_potential, gradients):
        if part.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            part()
