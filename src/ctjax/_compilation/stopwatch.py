"""The time that a solve has taken, without its compilation. Another thread may read it.

This enforces the time limit on each point of a scan. `rounds.py` starts a `Stopwatch` while a solve
runs, each call of a kernel asks `check_time`, and compilation happens inside `uncounted`.
"""

import contextlib
import threading
import time
from collections.abc import Iterator


class TimeUp(BaseException):
    """A solve has passed its limit. Like an interrupt, it is not for a solver to catch."""


class Stopwatch:
    """Seconds against a limit."""

    def __init__(self, limit: float) -> None:
        self.limit = limit
        self._state: tuple[float, float | None] = (0.0, None)  # spent, and running since

    @property
    def excess(self) -> float:
        """The seconds past the limit; negative before it."""
        spent, since = self._state
        return spent + (0.0 if since is None else time.monotonic() - since) - self.limit

    def start(self) -> None:
        self._state, _running.watch = (self._state[0], time.monotonic()), self

    def stop(self) -> None:
        self._state, _running.watch = (self.excess + self.limit, None), None

    def add(self, seconds: float) -> None:
        self._state = (self._state[0] + seconds, self._state[1])


class _Running(threading.local):
    watch: Stopwatch | None = None


_running = _Running()


def check_time() -> None:
    """Raise `TimeUp` if this thread's stopwatch has passed its limit."""
    if (watch := _running.watch) is not None and watch.excess > 0:
        raise TimeUp


@contextlib.contextmanager
def uncounted() -> Iterator[None]:
    """Stop this thread's stopwatch for a while."""
    if (watch := _running.watch) is not None:
        watch.stop()
    try:
        yield
    finally:
        if watch is not None:
            watch.start()
