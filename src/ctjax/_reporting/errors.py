"""The exceptions that ctjax raises."""

import difflib
from collections.abc import Iterable

import numpy as np

from .status import Status, status_of
from .values import is_readable, readable


class CtjaxError(Exception):
    """Bad input, or a solve that failed. For a failed solve, `status` says how.

    Example:
        >>> try:
        ...     ctjax.find_bounce(lambda phi: phi @ phi, false_vacuum=[0], true_vacuum=[1], dim=3)
        ... except ctjax.CtjaxError as error:
        ...     print(error.status.name)
        same_minimum
    """

    def __init__(self, message: str, status: Status | None = None) -> None:
        super().__init__(message)
        self.status = status


class InputError(CtjaxError, ValueError):
    """Input that no solve could use.

    It is raised whatever `throw` says, unless only a solve can show the fault, as in a criterion.
    """


def _kind_of(status: Status) -> type[CtjaxError]:
    return InputError if status.name == "bad_criterion" else CtjaxError


def failure(code: int, context: str) -> CtjaxError:
    """The error of a solve that ended with `code`. `context` says where."""
    status = status_of(int(code))
    return _kind_of(status)(f"{context} ({status.name}) {status.message}", status)


def raise_if_failed(status: Status, what: str, *, answers: Iterable[str] = ()) -> None:
    """Raise unless `status` is ok, is one of `answers`, or is held back by `jit` or `vmap`."""
    if is_readable(status):
        known = status_of(int(np.asarray(readable(status._code))))
        if known.name not in ("ok", *answers):
            raise _kind_of(known)(f"{what} failed ({known.name}). {known.message}", known)


def unknown_name(kind: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a misspelt name, with the nearest match."""
    names = [str(option) for option in known]
    folded = {option.lower(): option for option in names}
    near = difflib.get_close_matches(str(name).lower(), folded, n=1, cutoff=0.5)
    hint = f" Did you mean {folded[near[0]]!r}?" if near else ""
    return InputError(f"Unknown {kind} {name!r}.{hint} Known: {', '.join(names) or 'none'}.")
