"""Match each transition with its critical point, which may belong to ancestors of its phases."""

from collections.abc import Sequence

from ._phase import Phases
from ._types import Key, Record


def _ancestors(key: Key, critical: Sequence[Record]) -> list[Key]:
    """A phase, and then those from which critical points lead to it, the coldest first."""
    line = [key]
    for point in reversed(critical):
        if point["low_phase"] in line and point["high_phase"] not in line:
            line.append(point["high_phase"])
    return line


def _first_shared(line: list[Key], other: list[Key]) -> int:
    """The place in one line of ancestors at which it joins another, or else its length."""
    return next((index for index, key in enumerate(line) if key in other), len(line))


def addCritTempsForFullTransitions(
    phases: Phases, crit_trans: Sequence[Record], full_trans: Sequence[Record]
) -> None:
    """Give each of `full_trans` the key `crit_trans`: its critical point, or None.

    While a phase supercools it may turn into another, so the critical point may belong to
    ancestors of the two phases. It is the coldest one above `Tnuc` that leads from the old phase's
    line into the new phase's, after the two lines have parted.
    """
    for step in full_trans:
        old, new = (_ancestors(step[end], crit_trans) for end in ("high_phase", "low_phase"))
        old_part, new_part = old[: _first_shared(old, new) + 1], new[: _first_shared(new, old)]
        fitting = (
            point
            for point in reversed(crit_trans)
            if point["Tcrit"] >= step["Tnuc"]
            and point["high_phase"] in old_part
            and point["low_phase"] in new_part
        )
        step["crit_trans"] = next(fitting, None)
