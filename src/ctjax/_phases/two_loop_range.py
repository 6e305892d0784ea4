"""The limits of a two-loop potential (`_two_loop/limits.py`), as they bear on a model's phases.

The survey must stay in the range of T in which the running couplings are small. Each critical point
gets a note if a field is heavy there, or if the transition is too weak.
"""

import contextlib
from collections.abc import Iterable, Iterator

from .._potential.model import Settings
from .._reporting.errors import CtjaxError, InputError
from .._reporting.results import show
from .._two_loop.limits import Limits
from .landscape import Points
from .phase import CriticalPoint

# The search for the hot phase starts at about the size of the vacua, and doubles T a few times.
_HEATED = 16.0
_NEAR_POLE = 10.0  # Within this factor in T, the one-loop running itself is a rough guide.
_CUT_SHORT = "the search for the hot phase needs more. Give the model a lower `T_max`"


@contextlib.contextmanager
def within_range(limits: Limits | None, settings: Settings, vacua: Points) -> Iterator[None]:
    """A context for a survey. If that fails at a Landau pole or a heavy field, it says so."""
    if limits is None:
        yield
        return
    for name, T in (("T_min", settings.T_min), ("T_max", settings.T_max)):
        if T is not None and not limits.holds_at(T):
            raise limits.landau_pole(f"the model's `{name}` is {show(T, 6)}")
    try:
        yield
    except CtjaxError as error:
        hottest = settings.T_max or _HEATED * max(abs(vacua).max(), settings.T_min or 0.0)
        if not isinstance(error, InputError) and not limits.holds_at(hottest):
            raise limits.landau_pole(_CUT_SHORT) from error
        raise limits.blame(error, vacua[0], settings.T_min or 0.0) from error.__cause__


def check_heating(limits: Limits | None, settings: Settings, T_max: float) -> None:
    """Raise if it was a Landau pole that ended the search for `T_max`."""
    if limits is not None and settings.T_max is None and not limits.holds_at(2 * T_max):
        raise limits.landau_pole(_CUT_SHORT)


def pole_note(limits: Limits, T_max: float) -> Iterator[str]:
    """A sentence if the couplings grow large not far above the hottest temperature."""
    if not limits.holds_at(_NEAR_POLE * T_max):
        yield (
            "The couplings run towards a Landau pole, and are too large for perturbation theory "
            f"above T = {show(limits.temperatures[1], 3)}. See `uncertainty` for what that costs."
        )


def critical_notes(limits: Limits, points: Iterable[CriticalPoint], heavy: bool) -> Iterator[str]:
    """Sentences on critical points that are weak, and if asked on those with a `heavy` field."""
    for point in points:
        doubts = limits.doubts(point.T_crit, point.false_vacuum, point.true_vacuum)
        yield from doubts.notes() if heavy else doubts.weak_note()
