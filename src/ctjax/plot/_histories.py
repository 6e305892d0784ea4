"""Figures of a thermal history."""

from typing import TYPE_CHECKING

import numpy as np

from .._arrays import Scalar
from .._history.history import History
from .._nucleation.action_curve import action_curve
from .._nucleation.pairs import pair_of
from .._nucleation.transition import Stalled, Transition
from .._phases.continuation import on_track
from .._phases.diagram import PhaseDiagram
from .._phases.phase import branch_of
from .._potential.model import Model
from .._potential.names import Params
from ._style import LINES, axes, colour, field

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _mark(ax: "Axes", T: Scalar, label: str | None, style: str) -> None:
    if np.isfinite(T):
        ax.axvline(float(T), color="0.45", linestyle=style, linewidth=0.9, label=label)


def phases(history: History | PhaseDiagram, ax: "Axes | None" = None) -> "Axes":
    """Each phase's minimum against temperature: a colour for each phase, a dash for each field.

    Args:
        history: The result of `find_transitions` or `find_phases`.
        ax: The axes to draw on. By default, those of a new figure.

    Example:
        >>> ax = ctjax.plot.phases(ctjax.find_phases(ctjax.models.high_t))
    """
    ax = axes(ax)
    ends = [float(p.T_max) for p in history.phases if p.hot_end != "T_max"]
    hottest = 1.2 * max(ends) if ends else max((float(p.T_max) for p in history.phases), default=1)
    for phase in history.phases:
        track = branch_of(phase).track
        T = np.linspace(track.T[0], min(track.T[-1], hottest), 200)
        T = np.sort(np.concatenate([T, np.clip(track.T, T[0], T[-1])]))
        for i, values in enumerate(np.asarray(on_track(track, T)).T):
            label = f"phase {phase.index}, {field(i, phase.fields)}"
            ax.plot(T, values, color=colour(phase.index), linestyle=LINES[i % 4], label=label)
    for k, point in enumerate(history.critical_points):
        _mark(ax, point.T_crit, None if k else r"$T_\mathrm{crit}$", ":")
    for k, transition in enumerate(t for t in getattr(history, "transitions", []) if t.order == 1):
        _mark(ax, transition.T_nuc, None if k else r"$T_\mathrm{nuc}$", "-")
    ax.set(xlabel="temperature $T$", ylabel="field at the minimum", xlim=(0, hottest))
    ax.legend(fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    return ax


def action(
    model: Model,
    params: Params | None,
    transition: Transition | Stalled,
    ax: "Axes | None" = None,
) -> "Axes":
    """S₃/T against T, from the critical temperature to past nucleation or the least value.

    Args:
        model: The model.
        params: The parameters at which `transition` was found.
        transition: A first-order `Transition`, or an entry of `history.stalled`.
        ax: The axes to draw on. By default, those of a new figure.

    Example:
        >>> transition = ctjax.find_transitions(ctjax.models.high_t).transitions[0]
        >>> ax = ctjax.plot.action(ctjax.models.high_t, None, transition)
    """
    pair, ax = pair_of(transition, "plot.action"), axes(ax)
    if isinstance(transition, Stalled):
        T_mark, level, name = transition.T_of_least, transition.least_action_over_T, "least value"
    else:
        T_mark, level, name = transition.T_nuc, transition.action / transition.T_nuc, "nucleation"
    hot, middle = float(pair.T_hot), float(np.nan_to_num(T_mark, nan=float(pair.T_hot) / 2))
    cold = max(float(pair.T_cold), middle * max(middle / hot, 0.3), 1e-6 * hot)
    T = np.geomspace(cold, hot, 62)[1:-1]
    S3 = np.asarray(action_curve(model, params, transition, throw=False)(T))
    ax.plot(T, S3 / T, color=colour(0), label="$S_3/T$")
    ax.plot(T_mark, level, "o", color=colour(5), label=name)
    _mark(ax, transition.T_crit, r"$T_\mathrm{crit}$", ":")
    ax.set(xlabel="temperature $T$", ylabel="$S_3/T$", yscale="log")
    ax.set_xscale("log" if hot > 20 * cold else "linear")
    if ax.get_xscale() == "linear":
        ax.ticklabel_format(axis="x", useOffset=False)
        ax.locator_params(axis="x", nbins=5)
    ax.legend()
    return ax
