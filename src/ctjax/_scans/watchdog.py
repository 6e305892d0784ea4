"""Solve a chunk in another thread, so that this one can give up on a point that never returns.

A chunk is a group of a scan's points. `Rounds` (`_compilation/rounds.py`) runs their solves, and
stops one that has passed the time limit at its next call of a kernel, a compiled function. A solve
that never gets to such a call cannot be stopped so. That is a `Stall`, and `runner.py` deals with
it.
"""

import ctypes
import functools
import queue
import threading
import time
from collections.abc import Generator
from typing import TypeAlias

import jax

from .._compilation.drivers import driver
from .._compilation.rounds import Rounds
from .._compilation.stopwatch import TimeUp
from .points import Columns, split_points, take
from .resources import default_device_for
from .table import Row, error_row, failed_row
from .task import Task

Finished: TypeAlias = dict[int, Row]  # by the place in a chunk

_GRACE = 1.0  # seconds in which a point that is merely slow reaches its next kernel, and stops
# Rows are handed over this often: it is what an interruption costs.
_MOST_SECONDS, _MOST_ROWS = 2.0, 256


class Stall(Exception):
    """A call has not returned, and its thread is lost. One of the `suspects` is to blame."""

    def __init__(self, suspects: list[int]) -> None:
        super().__init__(suspects)
        self.suspects = suspects


def timed_out(limit: float) -> Row:
    """The row of a point that passed its limit."""
    message = f"The point took more than {limit:g} s. Raise `time_limit`, and `retry` it."
    return failed_row("timed_out", message)


def _row(task: Task, chunk: Columns, place: int) -> Row:
    """Solve one point of a chunk. An exception becomes that point's row, and spares the others."""
    try:
        return task.solve(*split_points(take(chunk, slice(place, place + 1))))
    except Exception as error:
        return error_row(error)


def solve_chunk(task: Task, chunk: Columns, limit: float) -> Generator[Finished, None, None]:
    """The rows of a chunk as they come, and at least every few seconds. It may raise `Stall`."""
    places = range(len(next(iter(chunk.values()))))
    solves = ((place, functools.partial(_row, task, chunk, place)) for place in places)
    with driver(task.driver):
        rounds, device = Rounds(solves, limit, task.is_batched), default_device_for(task.device)
    # The thread sends rows, and at last `StopIteration` or the exception that has ended it.
    messages: queue.SimpleQueue[Finished | BaseException] = queue.SimpleQueue()

    def work() -> None:
        try:
            with jax.default_device(device):
                for place, row in rounds:
                    messages.put({place: timed_out(limit) if isinstance(row, TimeUp) else row})
            messages.put(StopIteration())
        except BaseException as error:
            messages.put(error)

    thread = threading.Thread(target=work, daemon=True)
    thread.start()
    finished: Finished = {}
    handed, ending = time.monotonic(), None
    try:
        while ending is None:
            try:
                message = messages.get(timeout=0.2)
            except queue.Empty:
                message = Stall(suspects) if (suspects := rounds.overdue(_GRACE)) else {}
            if isinstance(message, BaseException):
                ending = message
            else:
                finished |= message
            if ending or len(finished) >= _MOST_ROWS or time.monotonic() > handed + _MOST_SECONDS:
                yield finished
                finished, handed = {}, time.monotonic()
        if not isinstance(ending, StopIteration):
            raise ending
    finally:
        rounds.is_cancelled = True
        if isinstance(ending, Stall) and thread.is_alive():  # This ends a loop in Python.
            identity = ctypes.c_ulong(thread.ident or 0)
            ctypes.pythonapi.PyThreadState_SetAsyncExc(identity, ctypes.py_object(SystemExit))
        else:
            thread.join(_GRACE)
