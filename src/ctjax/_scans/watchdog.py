"""Solve a chunk in another thread, so that this one can give up on a point that never returns."""

import ctypes
import functools
import queue
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from .._compilation.rounds import Rounds
from .._compilation.stopwatch import TimeUp
from .points import Columns
from .table import Row, error_row, failed_row

Evaluate = Callable[[Columns], list[Row]]
Finished = dict[int, Row]  # by the place in a chunk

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


def take(values: Columns, index: Any) -> Columns:
    """Some of the points."""
    return {name: column[index] for name, column in values.items()}


def _safely(evaluate: Evaluate, chunk: Columns) -> list[Row]:
    """A row for each point of `chunk`. An exception costs only the point that raises it."""
    count = len(next(iter(chunk.values())))
    try:
        return evaluate(chunk)
    except Exception as error:
        if count == 1:
            return [error_row(error)]
    return [_safely(evaluate, take(chunk, [i]))[0] for i in range(count)]


def is_pointwise(evaluate: Evaluate) -> bool:
    """Whether `evaluate` wants its points one by one, each in a lane of its own."""
    return getattr(evaluate, "is_pointwise", False)


def _rounds(evaluate: Evaluate, chunk: Columns, limit: float) -> Rounds:
    places = np.arange(len(next(iter(chunk.values()))))
    groups = places[:, None] if is_pointwise(evaluate) else [places]
    solves = ((g.tolist(), functools.partial(_safely, evaluate, take(chunk, g))) for g in groups)
    return Rounds(solves, limit, getattr(evaluate, "is_batched", False))


def solve_chunk(evaluate: Evaluate, chunk: Columns, limit: float) -> Iterator[Finished]:
    """The rows of a chunk as they come, and at least every few seconds. It may raise `Stall`."""
    rounds = _rounds(evaluate, chunk, limit)
    messages: queue.SimpleQueue[Any] = queue.SimpleQueue()

    def work() -> None:
        try:
            for message in rounds:
                messages.put(message)
            messages.put(None)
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
                suspects = [place for places in rounds.overdue(_GRACE) for place in places]
                message = Stall(suspects) if suspects else ([], [])
            if message is None or isinstance(message, BaseException):
                ending = message or StopIteration()
            elif not isinstance(message[1], TimeUp):
                finished |= zip(*message)
            elif len(message[0]) == 1:
                finished[message[0][0]] = timed_out(limit)
            else:
                ending = Stall(message[0])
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
