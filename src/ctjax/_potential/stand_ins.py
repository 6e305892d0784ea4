"""Let another potential stand in for a model's own, for the length of one calculation.

`uncertainty` varies the scales of a potential, and then runs the user's observable. That may solve
on with the user's own `Model`, which must then have the varied potential too. The replacement is
seen only by the thread or the coroutine that has made it.
"""

import contextlib
import contextvars
from collections.abc import Iterator

from .._compilation.staging import Snapshot
from .names import Potential

_replaced: contextvars.ContextVar[tuple[Potential, Potential] | None] = contextvars.ContextVar(
    "replaced", default=None
)


def _itself(V: Potential) -> Potential:
    """A potential without the wrapper that a scan puts around it."""
    return V.function if isinstance(V, Snapshot) else V


@contextlib.contextmanager
def standing_in(V: Potential, other: Potential | None) -> Iterator[None]:
    """A context in which each model with the potential `V` has `other`, unless that is None."""
    before = _replaced.set(None if other is None else (_itself(V), other))
    try:
        yield
    finally:
        _replaced.reset(before)


class Replaceable:
    """The attribute `Model.potential`."""

    def __get__(self, model: object, _: type | None = None) -> Potential:
        if model is None:
            raise AttributeError("Only a model has a potential, and not its class.")
        V, replaced = vars(model)["potential"], _replaced.get()
        return replaced[1] if replaced is not None and replaced[0] is _itself(V) else V

    def __set__(self, model: object, V: Potential) -> None:
        vars(model)["potential"] = V
