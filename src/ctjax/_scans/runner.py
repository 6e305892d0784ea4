"""Share points out, keep what comes back, and try again what a lost worker held.

A chunk is a group of points, and a worker is a process that turns chunks into rows. A pool is a set
of workers, on this machine (`workers.py`) or on a cluster (`cluster.py`). A short scan runs in this
process instead. Rows go to the scan's folder as they come (`store.py`).

A stall is a solve that has passed the time limit and does not return (`watchdog.py`). The points
that may have caused it, or the death of a worker, are suspects, and are tried again alone.
"""

import contextlib
import dataclasses
import math
import queue
import time
import warnings
from collections import deque
from collections.abc import Callable, Collection, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from .._reporting.errors import CtjaxError
from .cluster import DaskPool
from .points import Columns, FilePath, take
from .progress import progress_bar
from .resources import count_cores, worker_environment
from .store import Store
from .table import Row, Schema, assemble, failed_row, failed_rows, points_table, results_table
from .task import Task, pack
from .watchdog import Finished, Stall, solve_chunk, timed_out
from .workers import LocalPool, Outcome

if TYPE_CHECKING:
    import pandas as pd
    from distributed import Client

# About what a worker takes to import and compile, and the points that surely repay it.
_START_SECONDS = 25.0
_MANY_POINTS = 1000
# The fewest points that a worker gets, which hide its messages, and the most, which fill its batch.
_LEAST_CHUNK, _MOST_CHUNK = 16, {"cpu": 128, "gpu": 1024}
_DIED = (
    "The worker died each time it was given this point. "
    "Solve the point alone to see why; it may need more memory."
)


@dataclasses.dataclass
class _Work:
    """The points that have no row yet, and where rows go."""

    values: Columns
    done: np.ndarray
    limit: float
    store: Callable[[np.ndarray, list[Row]], None]
    alone: set[int] = dataclasses.field(default_factory=set)  # suspected of a stall

    def chunks(self, size: int) -> list[np.ndarray]:
        """The numbers of the points that are left, in groups. A suspect is a group by itself."""
        pending = np.setdiff1d(np.flatnonzero(~self.done), list(self.alone))
        singles = [np.array([i]) for i in sorted(self.alone) if not self.done[i]]
        return singles + [pending[i : i + size] for i in range(0, len(pending), size)]

    def keep(self, index: np.ndarray, finished: Finished) -> None:
        """Store the rows that a chunk of the points `index` has given."""
        if places := sorted(finished):
            self.store(index[places], [finished[place] for place in places])
            self.done[index[places]] = True

    def blame(self, suspects: np.ndarray) -> None:
        """Mark a lone suspect of a stall as `timed_out`. Of several, each is tried again alone."""
        if len(suspects) == 1:
            self.keep(suspects, {0: timed_out(self.limit)})
        self.alone.update(suspects.tolist())


def _run_here(task: Task, work: _Work, cores: int) -> None:
    """Work in this process, until a point stalls it or sharing among `cores` would save time."""
    paces, last = [], time.monotonic()
    for index in work.chunks(len(work.done)):
        with contextlib.closing(solve_chunk(task, take(work.values, index), work.limit)) as stream:
            try:
                for finished in filter(None, stream):
                    work.keep(index, finished)
                    paces.append((time.monotonic() - last) / len(finished))
                    last, left = time.monotonic(), np.sum(~work.done)
                    saved = min(paces[-2:]) * left * (1 - 1 / cores)
                    # The first rows pay for compilation.
                    if len(paces) > 2 and saved > _START_SECONDS and left > _LEAST_CHUNK:
                        return
            except Stall as stall:
                return work.blame(index[stall.suspects])


def _run_in_pool(pool: LocalPool | DaskPool, work: _Work, chunks: list[np.ndarray]) -> None:
    """Run every chunk. One that loses two workers is split, to find the point that kills them.

    Dask blames a death on all that a worker held, so a point has its last try with nothing else
    running.
    """
    waiting = deque((index, 0) for index in chunks)
    suspects: deque[np.ndarray] = deque()
    finished: queue.SimpleQueue[tuple[np.ndarray, int, Outcome]] = queue.SimpleQueue()
    running = 0

    def submit(index: np.ndarray, deaths: int) -> None:
        nonlocal running
        report = lambda outcome: finished.put((index, deaths, outcome))
        pool.submit(take(work.values, index), work.limit, report)
        running += 1

    with contextlib.closing(pool):
        while waiting or suspects or running:
            for _ in range(min(len(waiting), pool.capacity() - running)):
                submit(*waiting.popleft())
            if not running:
                submit(suspects.popleft(), 3)
            try:
                index, deaths, outcome = finished.get(timeout=1.0)
            except queue.Empty:
                pool.watch()
                continue
            running -= 1
            if isinstance(outcome, BaseException):
                raise outcome
            if outcome is not None:
                work.keep(index, outcome.finished)
                work.blame(blamed := index[outcome.suspects])
                rest = [np.setdiff1d(index, blamed), *blamed[:, None]]
                waiting.extend((i[~work.done[i]], deaths) for i in rest if not work.done[i].all())
            elif deaths == 0:
                waiting.appendleft((index, 1))
            elif deaths == 1 and len(index) > 1:
                waiting.extend((single, 2) for single in index[:, None])
            elif deaths < 3:
                suspects.append(index)
            else:
                work.keep(index, {0: failed_row("worker_died", _DIED)})


def _chunks(task: Task, work: _Work, cores: int) -> list[np.ndarray]:
    """About four chunks for each core, so that all finish together."""
    size = _LEAST_CHUNK * (np.sum(~work.done) // (4 * cores * _LEAST_CHUNK))
    return work.chunks(int(np.clip(size, _LEAST_CHUNK, _MOST_CHUNK[task.device])))


def _run_locally(task: Task, work: _Work, workers: int | None) -> None:
    """Solve here, in workers, or first here and then there. After a stall, a worker takes over."""
    cores = workers or (count_cores() if task.device == "cpu" else 1)
    if cores == 1 or (workers is None and np.sum(~work.done) < _MANY_POINTS):
        _run_here(task, work, cores)
    if not (chunks := _chunks(task, work, cores)):
        return
    try:
        packed, environment = pack(task, may_travel=False), worker_environment(task.device)
        _run_in_pool(LocalPool(packed, min(cores, len(chunks)), environment), work, chunks)
    except CtjaxError as error:
        if workers not in (None, 1):
            raise
        warnings.warn(f"{error} The scan goes on in this process.", stacklevel=4)
        while not work.done.all():
            _run_here(task, work, 1)


def run_scan(
    task: Task,
    points: Columns,
    schema: Schema,
    description: Mapping[str, Any],
    *,
    out: FilePath | None = None,
    workers: int | None = None,
    client: "Client | None" = None,
    progress: bool | None = None,
    time_limit: float = math.inf,
    retry: bool | Collection[str] = False,
) -> "pd.DataFrame":
    """The table of `task` over `points`.

    `description` has the manifest's `model` and `settings`. `retry` names the statuses to solve
    again. The other options are those of `scan`.
    """
    values = {name: column for name, column in points.items() if column.dtype != object}
    columns = {name: kind.__name__ for name, kind in schema.items()}
    description = {**description, "columns": columns}
    store = None if out is None else Store.open(out, points, description, task.identity)
    parts = store.parts() if store else []
    done = np.zeros(len(next(iter(values.values()))), dtype=bool)
    for part in parts:
        done[part["row"].to_numpy()] = True
    if retry and parts:
        done[failed_rows(parts, None if retry is True else retry)] = False
    attempt = store.attempts() + 1 if store and retry else 0

    with progress_bar(len(done), int(done.sum()), progress) as advance:

        def keep(index: np.ndarray, rows: list[Row]) -> None:
            parts.insert(0 if attempt else len(parts), part := results_table(index, rows, schema))
            if store:
                store.add(part, attempt)
            advance(len(index))

        work = _Work(values=values, done=done, limit=time_limit, store=keep)
        if client is None:
            _run_locally(task, work, workers)
        elif not done.all():
            pool = DaskPool(pack(task, may_travel=True), client, task.device)
            _run_in_pool(pool, work, _chunks(task, work, max(1, pool.slots())))
    return assemble(points_table(points), parts)
