"""Figures of percolation, of the gravitational-wave signal, and of sensitivities."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from .._detectors.strain import detector_named
from .._history.uncertainty import Uncertainty
from .._percolation.api import Percolation
from .._reporting.errors import InputError
from .._walls.wall import Wall
from ..gw import Spectrum, noise, sensitivity
from ._bands import shade
from ._style import LINES, axes, colour

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes


def false_fraction(event: Percolation, ax: "Axes | None" = None) -> "Axes":
    """The share of space in the false vacuum against temperature.

    Args:
        event: The result of `find_percolation`.
        ax: The axes to draw on. By default, those of a new figure.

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


def flow(wall: Wall, ax: "Axes | None" = None) -> "Axes":
    """The fluid's speed and temperature about a wall, against r/t.

    Args:
        wall: The result of `find_wall` or `template_wall`, for one speed.
        ax: The axes to draw on. By default, those of a new figure.

    Example:
        >>> ax = ctjax.plot.flow(ctjax.template_wall(alpha=0.1, v_wall=0.7, psi=0.75))
    """
    if not isinstance(wall, Wall) or np.ndim(wall.v_wall) or not wall.ok:
        raise InputError("This figure needs one `Wall` that has a flow.")
    front = float(np.fmax(wall.v_shock, wall.v_wall))
    shell = front - float(wall.thickness) * np.linspace(-0.01, 1.01, 500)
    ax, xi = axes(ax), np.sort(np.concatenate([np.linspace(0, 1.04, 300), shell]))
    v, T = map(np.asarray, wall(xi))
    ax.plot(xi, v, color=colour(0), label="speed $v$")
    ax.plot(xi, T - 1, color=colour(1), linestyle=LINES[1], label="heating $T/T_n - 1$")
    ax.axvline(float(wall.v_wall), color="0.5", linewidth=0.8, linestyle=LINES[3], label="wall")
    title = rf"{wall.regime}, $\kappa$ = {wall.kappa:.3g}"
    ax.set(xlabel=r"$\xi = r/t$", xlim=(0, 1.04), title=title)
    ax.legend()
    return ax


def spectrum(
    spectrum: Spectrum | Uncertainty,
    ax: "Axes | None" = None,
    *,
    detectors: str | Sequence[str] = "LISA",
    years: float = 4,
) -> "Axes":
    """The spectrum, in total and by source, against detectors' noise and `gw.sensitivity`.

    Args:
        spectrum: The result of `gw.spectrum`, or of `uncertainty` for an observable that gives one.
            The total then has its band.
        ax: The axes to draw on. By default, those of a new figure.
        detectors: One name that `gw.noise` knows, or several.
        years: The time of observation.

    Example:
        >>> signal = ctjax.gw.spectrum(alpha=0.5, R_star_H=0.02, T=100.0, v_wall=1.0)
        >>> ax = ctjax.plot.spectrum(signal)
    """
    band = spectrum if isinstance(spectrum, Uncertainty) else None
    if not isinstance(spectrum := spectrum if band is None else band.value, Spectrum):
        raise InputError("This figure needs the result of `gw.spectrum`, or its `uncertainty`.")
    ax, f_peak, peak = axes(ax), float(spectrum.f_peak), float(spectrum.peak)
    names = [detectors] if isinstance(detectors, str) else detectors
    shown = [detector_named(name) for name in names]
    ends = [f_peak / 300, f_peak * 300, *(end for detector in shown for end in detector.band)]
    f = np.geomspace(min(ends), max(ends), 400)
    ax.loglog(f, spectrum(f), color=colour(0), linewidth=2.4, label="total")
    if band is not None:
        shade(ax, f, band, colour(0))
        ax.set_title("" if band.ok else f"uncertainty: {band.status.name}")
    for k, source in enumerate(("sound", "turbulence", "collisions"), start=1):
        part = np.asarray(getattr(spectrum, source)(f))
        if np.any(part > 0):
            ax.loglog(f, part, color=colour(k), linestyle=LINES[k], label=source)
    floors = []
    for k, (name, _, limits) in enumerate(shown):
        own, ink = np.geomspace(*limits, 400), colour(k + 3) if k else "black"
        curve = sensitivity(name, own, years)
        ax.loglog(own, noise(name, own), color=ink, linewidth=0.6, alpha=0.6, label=f"{name} noise")
        ax.loglog(own, curve, color=ink, linewidth=1.3, label=f"{name}, SNR 10 in {years:g} y")
        floors.append(np.min(curve))
    bottom = min(peak * 1e-6, *(floor / 30 for floor in floors), 1e-17)
    limits = (bottom, max(peak, 1e-9, *floors) * 1e3)
    ax.set(xlabel="frequency $f$ (Hz)", ylabel=r"$h^2\Omega$", ylim=limits)
    ax.legend(fontsize="small", ncols=1 + len(shown) // 3)
    return ax


def sensitivities(table: "pd.DataFrame", ax: "Axes | None" = None) -> "Axes":
    """The table of `ctjax.sensitivities`, shaded by sign and size.

    Args:
        table: The derivatives d ln X / d ln θ, with a row for each parameter θ.
        ax: The axes to draw on. By default, those of a new figure.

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
