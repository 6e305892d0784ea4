"""Share points out, keep what comes back, and try again what a lost worker held."""

import contextlib
import dataclasses
import math
import os
import queue
import time
import warnings
from collections import deque
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from .._reporting.errors import CtjaxError
from .cluster import DaskPool
from .points import Columns
from .resources import count_cores, has_devices
from .store import Store
from .table import Schema, assemble, failed_row, failed_rows, points_table, results_table
from .task import pack
from .watchdog import Evaluate, Finished, Stall, is_pointwise, solve_chunk, take, timed_out
from .workers import LocalPool

if TYPE_CHECKING:
    import pandas as pd

# About what a worker takes to import and compile, and the points that surely repay it.
_START_SECONDS = 25.0
_MANY_POINTS = 1000
_MOST_JOINED = 8  # chunks that a worker gets at once, so that its lanes stay full
_DIED = (
    "The worker died each time it was given this point. "
    "Solve the point alone to see why; it may need more memory."
)


@dataclasses.dataclass
class _Work:
    """The points that have no row yet, and where rows go."""

    values: Columns
    done: np.ndarray
    chunk_size: int
    limit: float
    store: Callable[[np.ndarray, list[Any]], None]
    alone: set[int] = dataclasses.field(default_factory=set)  # suspected of a stall

    def chunks(self, size: int) -> list[np.ndarray]:
        """They start at multiples of `size`, so that resuming keeps the groups."""
        pending = np.setdiff1d(np.flatnonzero(~self.done), list(self.alone))
        edges = np.flatnonzero(np.diff(pending // size)) + 1
        singles = [np.array([i]) for i in sorted(self.alone) if not self.done[i]]
        return singles + (np.split(pending, edges) if len(pending) else [])

    def keep(self, index: np.ndarray, finished: Finished) -> None:
        if places := sorted(finished):
            self.store(index[places], [finished[place] for place in places])
            self.done[index[places]] = True

    def blame(self, suspects: np.ndarray) -> None:
        """One suspect of a stall is guilty. Each of several is tried again alone."""
        if len(suspects) == 1:
            self.keep(suspects, {0: timed_out(self.limit)})
        self.alone.update(suspects.tolist())


def _run_here(evaluate: Evaluate, work: _Work, cores: int) -> None:
    """Work in this process, until a point stalls it or sharing among `cores` would save time."""
    paces, last = [], time.monotonic()
    for index in work.chunks(len(work.done) if is_pointwise(evaluate) else work.chunk_size):
        stream: Any = solve_chunk(evaluate, take(work.values, index), work.limit)
        with contextlib.closing(stream):
            try:
                for finished in filter(None, stream):
                    work.keep(index, finished)
                    paces.append((time.monotonic() - last) / len(finished))
                    last, left = time.monotonic(), np.sum(~work.done)
                    saved = min(paces[-2:]) * left * (1 - 1 / cores)
                    # The first rows pay for compilation.
                    if len(paces) > 2 and saved > _START_SECONDS and left > work.chunk_size:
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
    finished: queue.SimpleQueue[tuple[np.ndarray, int, Any]] = queue.SimpleQueue()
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


def _run(evaluate: Evaluate, work: _Work, workers: int | None, client: Any) -> None:
    """Solve all that is pending, here or elsewhere. After a stall, a worker takes over."""
    if client is None:
        cores = workers or (1 if has_devices() else count_cores())
        if cores == 1 or (workers is None and np.sum(~work.done) < _MANY_POINTS):
            _run_here(evaluate, work, cores)
    else:
        cores = max(1, sum(client.nthreads().values()))
    if work.done.all():
        return
    joined = np.sum(~work.done) // (4 * cores * work.chunk_size) if is_pointwise(evaluate) else 1
    chunks = work.chunks(work.chunk_size * min(max(joined, 1), _MOST_JOINED))
    if client is not None:
        return _run_in_pool(DaskPool(pack(evaluate), client), work, chunks)
    try:
        _run_in_pool(LocalPool(pack(evaluate), min(cores, len(chunks))), work, chunks)
    except CtjaxError as error:
        if workers not in (None, 1):
            raise
        warnings.warn(f"{error} The scan goes on in this process.", stacklevel=4)
        while not work.done.all():
            _run_here(evaluate, work, 1)


@contextlib.contextmanager
def _progress_bar(total: int, done: int, show: bool | None) -> Iterator[Callable[[int], None]]:
    from rich import progress
    from rich.console import Console

    console = Console(stderr=True)
    if done == total or not (console.is_terminal or console.is_jupyter if show is None else show):
        yield lambda count: None
        return
    with progress.Progress(
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TextColumn("{task.fields[rate]}"),
        progress.TimeRemainingColumn(),
        progress.TextColumn("left"),
        console=console,
        refresh_per_second=2,
        speed_estimate_period=120,
        redirect_stdout=False,
    ) as bar:
        task = bar.add_task("", total=total, completed=done, rate="compiling")

        def advance(count: int) -> None:
            bar.advance(task, count)
            state = bar.tasks[0]
            speed = state.speed or (state.completed - done) / (state.elapsed or 1.0)
            bar.update(task, rate=f"{speed:,.1f} points/s")

        yield advance


def run_scan(
    evaluate: Evaluate,
    points: Columns,
    schema: Schema,
    description: Mapping[str, Any],
    *,
    chunk_size: int,
    out: str | os.PathLike[str] | None = None,
    workers: int | None = None,
    client: Any = None,
    progress: bool | None = None,
    time_limit: float = math.inf,
    retry: bool | Collection[str] = False,
) -> "pd.DataFrame":
    """The table of `evaluate` over `points`.

    `evaluate` takes the float columns of a chunk and gives a row for each point. `description`
    has the manifest's `model` and `settings`. `retry` names the statuses to solve again.
    """
    values = {name: column for name, column in points.items() if column.dtype != object}
    columns = {name: kind.__name__ for name, kind in schema.items()}
    store = None if out is None else Store.open(out, points, {**description, "columns": columns})
    parts = store.parts() if store else []
    done = np.zeros(len(next(iter(values.values()))), dtype=bool)
    for part in parts:
        done[part["row"].to_numpy()] = True
    if retry and parts:
        done[failed_rows(parts, None if retry is True else retry)] = False
    attempt = store.attempts() + 1 if store and retry else 0

    with _progress_bar(len(done), int(done.sum()), progress) as advance:

        def keep(index: np.ndarray, rows: list[Any]) -> None:
            parts.insert(0 if attempt else len(parts), part := results_table(index, rows, schema))
            if store:
                store.add(part, attempt)
            advance(len(index))

        _run(evaluate, _Work(values, done, chunk_size, time_limit, keep), workers, client)
    return assemble(points_table(points), parts)
