"""Figures of percolation, of the gravitational-wave signal, and of sensitivities."""

from typing import TYPE_CHECKING

import numpy as np

from .._percolation.api import Percolation
from ..gw import Spectrum, lisa_noise
from ._style import LINES, axes, colour

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes


def false_fraction(event: Percolation, ax: "Axes | None" = None) -> "Axes":
    """The share of space in the false vacuum against temperature.

    Example:
        >>> transition = ctjax.find_transitions(ctjax.models.high_t).transitions[0]
        >>> event = ctjax.find_percolation(ctjax.models.high_t, None, transition)
        >>> ax = ctjax.plot.false_fraction(event)
    """
    ax, T, share = axes(ax), np.asarray(event.T), np.asarray(event.false_fraction)
    shown = slice(max(int(np.argmax(share < 1 - 1e-5)) - 1, 0), None)
    ax.plot(T[shown], share[shown], color=colour(0), label="false vacuum")
    ax.plot(event.T_perc, 0.71, "o", color=colour(1), label="percolation")
    ax.plot(event.T_complete, 0.01, "s", color=colour(2), label="completion")
    ax.set(xlabel="temperature $T$ (GeV)", ylabel="share of space")
    if ax.get_xscale() == "linear":
        ax.ticklabel_format(axis="x", useOffset=False)
    ax.locator_params(axis="x", nbins=5)
    ax.legend()
    return ax


def spectrum(spectrum: Spectrum, ax: "Axes | None" = None) -> "Axes":
    """The spectrum, in total and by source, against LISA's noise.

    Example:
        >>> signal = ctjax.gw.spectrum(alpha=0.5, R_star_H=0.02, T=100.0, v_wall=1.0)
        >>> ax = ctjax.plot.spectrum(signal)
    """
    ax, f_peak, peak = axes(ax), float(spectrum.f_peak), float(spectrum.peak)
    f = np.geomspace(min(f_peak / 300, 1e-5), max(f_peak * 300, 1.0), 400)
    ax.loglog(f, spectrum(f), color=colour(0), linewidth=2.4, label="total")
    for k, source in enumerate(("sound", "turbulence", "collisions"), start=1):
        part = np.asarray(getattr(spectrum, source)(f))
        if np.any(part > 0):
            ax.loglog(f, part, color=colour(k), linestyle=LINES[k], label=source)
    band = np.geomspace(1e-5, 1.0, 200)
    ax.loglog(band, lisa_noise(band), color="black", linewidth=1, label="LISA noise")
    limits = (min(peak, 1e-11) * 1e-6, max(peak, 1e-9) * 100)
    ax.set(xlabel="frequency $f$ (Hz)", ylabel=r"$h^2\Omega$", ylim=limits)
    ax.legend()
    return ax


def sensitivities(table: "pd.DataFrame", ax: "Axes | None" = None) -> "Axes":
    """The table of `ctjax.sensitivities`, shaded by sign and size.

    Example:
        >>> ax = ctjax.plot.sensitivities(ctjax.sensitivities(ctjax.models.high_t))
    """
    from matplotlib.colors import SymLogNorm

    ax, values = axes(ax), table.to_numpy(dtype=float)
    largest = max(np.nanmax(np.abs(values)), 1.0)
    norm = SymLogNorm(1.0, vmin=-largest, vmax=largest)
    image = ax.imshow(values, cmap="PuOr_r", norm=norm, aspect="auto")
    for (row, column), value in np.ndenumerate(values):
        ink = "white" if abs(norm(value) - 0.5) > 0.3 else "black"
        text = f"{round(value, 4) + 0.0:.3g}"
        ax.text(column, row, text, ha="center", va="center", color=ink, fontsize="small")
    ax.set_xticks(range(values.shape[1]), table.columns, rotation=30, ha="right")
    ax.set_yticks(range(len(values)), table.index)
    ax.set(xlabel="result $X$", ylabel=r"parameter $\theta$")
    ax.figure.colorbar(image, ax=ax, label=r"$d\ln X / d\ln\theta$")
    return ax
