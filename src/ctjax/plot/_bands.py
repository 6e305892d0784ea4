"""Curves with the band of their theoretical uncertainty."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import ArrayLike, Float

from .._history.uncertainty import Uncertainty
from .._numerics.inputs import as_array
from .._reporting.errors import InputError
from ._style import axes, colour

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _edge(
    name: str, x: Float[np.ndarray, " k"], bands: Uncertainty | Sequence[Uncertainty]
) -> np.ndarray:
    """The attribute `name` of the bands, at each x."""
    if isinstance(bands, Uncertainty):
        values = own(x) if callable(own := getattr(bands, name)) else own
    elif isinstance(bands, Sequence) and all(isinstance(own, Uncertainty) for own in bands):
        values = [getattr(own, name) for own in bands]
    else:
        raise InputError("`bands` must be a result of `ctjax.uncertainty`, or a list of those.")
    if np.shape(values) != x.shape or np.asarray(values).dtype.kind not in "fiu":
        raise InputError(
            f"`bands` must give one number for each of the {len(x)} values of `x`, not the shape "
            f"{np.shape(values)}. Let the observable return one number, array or function."
        )
    return np.asarray(values, float)


def shade(
    ax: "Axes", x: Float[np.ndarray, " k"], bands: Uncertainty | Sequence[Uncertainty], ink: str
) -> None:
    """Fill between the edges of a band. It is left open where it has none."""
    low, high = (_edge(name, x, bands) for name in ("low", "high"))
    ax.fill_between(x, low, high, color=ink, alpha=0.25, linewidth=0)


def band(
    x: ArrayLike | Sequence[float],
    bands: Uncertainty | Sequence[Uncertainty],
    ax: "Axes | None" = None,
    *,
    label: str | None = None,
) -> "Axes":
    """A curve, and the band from `low` to `high` around it. Each call takes the next colour.

    A point whose status is not ok, such as `pattern_changes`, is marked with a cross.

    Args:
        x: The values on the horizontal axis.
        bands: A result of `uncertainty` for each x, or one whose observable is an array or a
            function of x, such as a spectrum.
        ax: The axes to draw on. By default, those of a new figure.
        label: The name of the curve in the legend.

    Example:
        >>> T = np.linspace(1000.0, 2000.0, 5)
        >>> vev = lambda history: [history.final_phase(t)[0] for t in T]
        >>> ax = ctjax.plot.band(T, ctjax.uncertainty(ctjax.models.b_minus_l, None, vev))
    """
    x = as_array(x, "x", 1)
    values, ax = _edge("value", x, bands), axes(ax)
    ink = colour(sum(line.get_gid() == "band" for line in ax.lines))
    ax.plot(x, values, color=ink, label=label, gid="band")
    shade(ax, x, bands, ink)
    is_ok = bands.ok if isinstance(bands, Uncertainty) else [own.ok for own in bands]
    if np.any(doubtful := ~np.broadcast_to(is_ok, x.shape)):
        ax.plot(x[doubtful], values[doubtful], "x", color=ink, markevery=1 + len(x) // 40)
    if label is not None:
        ax.legend()
    return ax
