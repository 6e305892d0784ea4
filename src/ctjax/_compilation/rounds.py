"""Many solves at once. Each is steered by its own Python, and they share their calls of kernels.

A solve runs in a lane, a coroutine, until it needs a kernel. When every lane waits, the kernel that
most of them wait for runs as one batch: that is a round. A lane that ends takes the next solve at
once. No lane sees the numbers of another, so no result depends on its neighbours.

A *solve* is the whole calculation for one parameter point. A *coroutine*, here a `greenlet`, is a
function call that can be paused and resumed, so the physics is written as if for one point. The
*scheduler* is the code that resumes the lanes, and `batch.py` runs their kernel.
"""

import contextvars
import dataclasses
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np
from greenlet import greenlet

from .._arrays import Array
from .batch import Batch, Layout, layout
from .drivers import current_driver
from .settings import is_debugging
from .stopwatch import Stopwatch, TimeUp

Key: TypeAlias = Any  # whatever the caller knows a solve by
Answer: TypeAlias = Any  # whatever a solve returns
# Up to so many solves, compiling the kernels for batches costs more than it saves.
_MOST_UNBATCHED = 16


@dataclasses.dataclass
class Tally:
    """What the rounds of this process have done. Each has one transfer to the host."""

    rounds: int = 0
    requests: int = 0
    seconds: float = 0.0


TALLY = Tally()


class _Active(threading.local):
    """The scheduler of this thread, if it is running batched rounds."""

    scheduler: greenlet | None = None
    reads_once = False
    layout: Layout | None = None


_active = _Active()


def in_rounds() -> bool:
    """Whether this code runs in a lane whose kernels are batched."""
    return _active.scheduler is not None


def layout_of_rounds() -> Layout | None:
    """The layout of the batches in these rounds."""
    return _active.layout


def is_worth_batching(solves: int) -> bool:
    """Whether so many solves repay compiling their kernels for batches."""
    return solves > _MOST_UNBATCHED


def in_scan() -> bool:
    """Whether this code runs in a batched lane, with a model that is fixed until all lanes end."""
    return in_rounds() and _active.reads_once


def request(batch: Batch, arrays: Sequence[Array]) -> list[Array]:
    """Wait for the round that runs `batch`, and return this lane's results."""
    assert _active.scheduler is not None
    return _active.scheduler.switch(batch, arrays)


class _Lane(greenlet):
    """One solve as a coroutine, with the stopwatch for its time limit."""

    def __init__(self, key: Key, solve: Callable[[], Answer], limit: float) -> None:
        super().__init__()
        self.key, self.solve, self.watch = key, solve, Stopwatch(limit)

    def run(self) -> Answer:  # type: ignore[override]
        try:
            with np.errstate(all="ignore"):
                return self.solve()
        except TimeUp as reason:
            return reason


class Rounds:
    """Yields `(key, answer)` for each `(key, solve)` as it ends; `TimeUp` if it took too long.

    The solves keep the driver of the thread that makes this object.

    Args:
        solves: The keys, each with a function that solves its point.
        limit: The seconds that one solve may take, without compilation.
        is_batched: Whether the solves share their calls of kernels, if the driver can do that.
        reads_once: Whether all solves have one model, which then need not be read for each.
    """

    def __init__(
        self,
        solves: Iterator[tuple[Key, Callable[[], Answer]]],
        limit: float,
        is_batched: bool,
        reads_once: bool = True,
    ) -> None:
        can_batch = current_driver() in ("auto", "fused") and not is_debugging()
        self._solves, self._limit, self._is_batched = solves, limit, is_batched and can_batch
        self._reads_once, self._context = reads_once, contextvars.copy_context()
        self._waiting: dict[Batch, list[tuple[_Lane, Sequence[Array]]]] = {}
        self._busy: tuple[list[Key], Stopwatch] = ([], Stopwatch(limit))
        self.is_cancelled = False

    def overdue(self, grace: float) -> list[Key]:
        """The keys whose call has not returned, `grace` seconds past its limit."""
        keys, watch = self._busy
        return keys if watch.excess > grace else []

    def _resume(self, lane: _Lane, *results: list[Array]) -> Iterator[tuple[Key, Answer]]:
        """Resume a lane. Yield its answer if it ends, or queue its request if it waits."""
        self._busy = ([lane.key], lane.watch)
        lane.watch.start()
        try:
            answer = lane.switch(*results)
        finally:
            lane.watch.stop()
            self._busy = ([], lane.watch)
        if lane.dead:
            yield lane.key, answer
        else:
            self._waiting.setdefault(answer[0], []).append((lane, answer[1]))

    def _round(self) -> Iterator[tuple[Key, Answer]]:
        """Run the kernel that most lanes wait for, and resume each of them with its results."""
        batch = max(self._waiting, key=lambda batch: len(self._waiting[batch]))
        lanes, requests = zip(*self._waiting.pop(batch))
        watch, start = Stopwatch(self._limit), time.perf_counter()
        self._busy = ([lane.key for lane in lanes], watch)
        watch.start()
        results = batch.run(requests)
        watch.stop()
        seconds = time.perf_counter() - start
        TALLY.rounds, TALLY.requests = TALLY.rounds + 1, TALLY.requests + len(lanes)
        TALLY.seconds += seconds
        for lane, own in zip(lanes, results):
            lane.watch.add(seconds / len(lanes))
            if not self.is_cancelled:
                yield from self._resume(lane, own)

    def __iter__(self) -> Iterator[tuple[Key, Answer]]:
        shape, before = layout(), (_active.scheduler, _active.reads_once, _active.layout)
        lanes = len(shape.places) * shape.lanes_per_device if self._is_batched else 1
        _active.scheduler = greenlet.getcurrent() if self._is_batched else None
        _active.reads_once, _active.layout = self._reads_once, shape
        try:
            yield from self._fill_and_run(lanes)
        finally:
            _active.scheduler, _active.reads_once, _active.layout = before
            self._waiting.clear()

    def _fill_and_run(self, lanes: int) -> Iterator[tuple[Key, Answer]]:
        """Start new solves while fewer than `lanes` are waiting, and otherwise run a round."""
        while not self.is_cancelled:
            has_room = sum(map(len, self._waiting.values())) < lanes
            if has_room and (following := next(self._solves, None)) is not None:
                lane = _Lane(*following, self._limit)
                lane.gr_context = self._context.copy()
                yield from self._resume(lane)
            elif self._waiting:
                yield from self._round()
            else:
                return
