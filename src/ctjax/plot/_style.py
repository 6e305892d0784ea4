"""What the figures share."""

from typing import TYPE_CHECKING

from .._reporting.field_names import FieldNames

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's colours, which stay apart under every common colour blindness.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#F0E442", "#D55E00")
LINES = ("-", "--", "-.", ":")


def axes(ax: "Axes | None") -> "Axes":
    """The given axes, or those of a new figure."""
    from matplotlib import pyplot

    return pyplot.subplots(figsize=(6, 4.2), layout="constrained")[1] if ax is None else ax


def colour(index: int) -> str:
    """A colour for the lines of a series. Yellow is too pale for a line."""
    strong = COLOURS[:5] + COLOURS[6:]
    return strong[index % len(strong)]


def field(index: int, names: FieldNames) -> str:
    """The label of a field: its name as it was given, or else φ with its index."""
    return rf"$\phi_{{{index}}}$" if names is None else names[index]
