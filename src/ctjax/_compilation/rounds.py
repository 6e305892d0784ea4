"""Many solves at once. Each is steered by its own Python, and they share their calls of kernels.

A solve runs in a lane, a coroutine, until it needs a kernel. When every lane waits, the kernel that
most of them wait for runs as one batch: that is a round. A lane that ends takes the next solve at
once. No lane sees the numbers of another, so no result depends on its neighbours.
"""

import dataclasses
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from greenlet import greenlet

from .batch import Batch, layout
from .stopwatch import Stopwatch, TimeUp


@dataclasses.dataclass
class Tally:
    """What the rounds of this process have done. Each has one transfer to the host."""

    rounds: int = 0
    requests: int = 0
    seconds: float = 0.0


TALLY = Tally()


class _Active(threading.local):
    scheduler: Any = None


_active = _Active()


def in_rounds() -> bool:
    """Whether this code runs in a lane whose kernels are batched."""
    return _active.scheduler is not None


def request(batch: Batch, arrays: Sequence[Any]) -> list[Any]:
    """Wait for the round that runs `batch`, and return this lane's results."""
    return _active.scheduler.switch(batch, arrays)


class _Lane(greenlet):
    def __init__(self, key: Any, solve: Callable[[], Any], limit: float) -> None:
        super().__init__()
        self.key, self.solve, self.watch = key, solve, Stopwatch(limit)

    def run(self) -> Any:  # type: ignore[override]
        try:
            with np.errstate(all="ignore"):
                return self.solve()
        except TimeUp as reason:
            return reason


class Rounds:
    """Yields `(key, result)` for each `(key, solve)` as it ends; `TimeUp` if it took too long."""

    def __init__(
        self, solves: Iterator[tuple[Any, Callable[[], Any]]], limit: float, is_batched: bool
    ) -> None:
        self._solves, self._limit, self._is_batched = solves, limit, is_batched
        self._waiting: dict[Batch, list[tuple[_Lane, Sequence[Any]]]] = {}
        self._busy: tuple[list[Any], Stopwatch] = ([], Stopwatch(limit))
        self.is_cancelled = False

    def overdue(self, grace: float) -> list[Any]:
        """The keys whose call has not returned, `grace` seconds past its limit."""
        keys, watch = self._busy
        return keys if watch.excess > grace else []

    def _resume(self, lane: _Lane, *results: Any) -> Iterator[tuple[Any, Any]]:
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

    def _round(self) -> Iterator[tuple[Any, Any]]:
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

    def __iter__(self) -> Iterator[tuple[Any, Any]]:
        devices, lanes, _ = layout() if self._is_batched else (1, 1, False)
        _active.scheduler = greenlet.getcurrent() if self._is_batched else None
        try:
            while not self.is_cancelled:
                has_room = sum(map(len, self._waiting.values())) < devices * lanes
                if has_room and (following := next(self._solves, None)) is not None:
                    yield from self._resume(_Lane(*following, self._limit))
                elif self._waiting:
                    yield from self._round()
                else:
                    return
        finally:
            _active.scheduler = None
            self._waiting.clear()
