"""Follow a Python `if` on an unknown both ways, and join the results by `where`.

While a function is recorded, the fields are *unknowns*, placeholders without a value
(`variables.py`), so `if phi[0] > 0` has no answer. The function is therefore run once with the
answer True and once with False. If these runs return a and b, the recorded result is `where(phi[0]
> 0, a, b)`. Several `if`s need a run for each way through them.
"""

import dis
from collections.abc import Callable

import numpy as np

from .arithmetic import record, where
from .recording import Recording, Run, is_users_file
from .variables import Operand, Real, Unknown, as_unknowns, demoted, recording_of

_MOST_RUNS = 64  # Six independent `if`s need so many, and each run adds to the formula.


class _Raised(Exception):
    """A branch ended in a `raise` of the user's own."""


def _is_deliberate(error: BaseException) -> bool:
    """Whether an error comes from a `raise` in the user's own code."""
    last = error.__traceback__
    assert last is not None
    while last.tb_next:
        last = last.tb_next
    code = last.tb_frame.f_code
    is_raise = dis.opname[code.co_code[last.tb_lasti]] == "RAISE_VARARGS"
    return is_raise and is_users_file(code.co_filename)


def _joined(condition: Unknown, yes: Operand, no: Operand) -> Operand:
    """The result that is `yes` or `no` by a condition. Where a branch raises, it is undefined."""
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


def both_ways(recording: Recording, run: Callable[[], Operand], is_fresh: bool) -> Operand:
    """Call `run` once for each way through its `if`s, and return the joined result.

    `is_fresh` says that each call of `run` makes its own copies of the user's objects. If it does
    not, a function that branches must not set an attribute, since the next run would see that.
    """
    runs, assignments = 0, recording.assignments

    def follow(planned: list[bool]) -> Operand:
        """Run with the `planned` answers first, and then try False at each further `if`."""
        nonlocal runs
        if (runs := runs + 1) > _MOST_RUNS:
            raise recording.refuse("branches in too many ways on the fields or the temperature")
        this_run, start, fixed = Run(answers=planned), len(recording.log), len(planned)
        recording.runs.append(this_run)
        try:
            found = run()
        except Exception as error:
            if not (this_run.conditions and _is_deliberate(error)):
                raise
            found = _Raised()
        finally:
            recording.runs.pop()
        if this_run.conditions and not is_fresh and recording.assignments != assignments:
            raise recording.refuse("sets an attribute and branches on a field or the temperature")
        for i in reversed(range(fixed, len(this_run.conditions))):
            if not recording.replay:  # Up to this `if`, the next run repeats this one.
                recording.replay.extend(recording.log[start : this_run.log_lengths[i]])
            condition = Real(recording, *this_run.conditions[i])
            found = _joined(condition, found, follow([*planned[:i], False]))
        return found

    found = follow([])
    if isinstance(found, _Raised):
        raise recording.refuse("raises an exception on every branch")
    return found
