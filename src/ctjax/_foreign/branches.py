"""Follow a Python `if` on an unknown both ways, and join the results by `where`."""

import dis
from collections.abc import Callable
from typing import Any

import numpy as np

from .arithmetic import record, where
from .recording import Branching, Recording, is_users_file
from .variables import Unknown, as_unknowns, demoted, recording_of

_MOST_RUNS = 64


class _Raised(Exception):
    """A branch ended in a `raise` of the user's own."""


def _is_deliberate(error: BaseException) -> bool:
    last: Any = error.__traceback__
    while last.tb_next:
        last = last.tb_next
    code = last.tb_frame.f_code
    is_raise = dis.opname[code.co_code[last.tb_lasti]] == "RAISE_VARARGS"
    return is_raise and is_users_file(code.co_filename)


def _joined(condition: Unknown, yes: Any, no: Any) -> Any:
    """Where a branch raises, the function has no value."""
    known = no if isinstance(yes, _Raised) else yes
    if isinstance(known, _Raised):
        return known
    if isinstance(known, tuple | list):
        yes, no = ([x] * len(known) if isinstance(x, _Raised) else x for x in (yes, no))
        return type(known)([_joined(condition, *pair) for pair in zip(yes, no, strict=True)])
    if not recording_of((yes, no)) and np.array_equal(demoted(yes), demoted(no)):
        return yes
    if isinstance(yes, _Raised) or isinstance(no, _Raised):
        valid = np.equal(condition, 0.0) if known is no else condition
        return known + record("require", valid) if known is not None else None
    found = where(condition, yes, no)
    return as_unknowns(found) if isinstance(yes, np.ndarray) else found


def both_ways(recording: Recording, run: Callable[[], Any], is_fresh: bool) -> Any:
    """The result of `run` on all its branches. Unless it `is_fresh`, it must keep no state."""
    runs, assignments = 0, recording.assignments

    def follow(planned: list[bool]) -> Any:
        nonlocal runs
        if (runs := runs + 1) > _MOST_RUNS:
            raise recording.refuse("branches in too many ways on the fields or the temperature")
        branching, start, fixed = Branching(planned), len(recording.log), len(planned)
        recording.branchings.append(branching)
        try:
            found = run()
        except Exception as error:
            if not (branching.conditions and _is_deliberate(error)):
                raise
            found = _Raised()
        finally:
            recording.branchings.pop()
        if branching.conditions and not is_fresh and recording.assignments != assignments:
            raise recording.refuse("sets an attribute and branches on a field or the temperature")
        for i in reversed(range(fixed, len(branching.conditions))):
            if not recording.replay:  # Up to this `if`, the next run repeats this one.
                recording.replay.extend(recording.log[start : branching.marks[i]])
            found = _joined(branching.conditions[i], found, follow([*planned[:i], False]))
        return found

    found = follow([])
    if isinstance(found, _Raised):
        raise recording.refuse("raises an exception on every branch")
    return found
