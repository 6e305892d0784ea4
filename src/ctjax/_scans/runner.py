"""Share points out in chunks, keep what comes back, and try again what a dead worker held."""

import contextlib
import os
import queue
import time
import warnings
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from .._reporting.errors import CtjaxError
from .cluster import DaskPool
from .points import Columns
from .store import Store
from .table import Row, Schema, assemble, failed_row, points_table, results_table
from .task import Evaluate, evaluate_safely, pack
from .workers import LocalPool, count_cores

if TYPE_CHECKING:
    import pandas as pd

Keep = Callable[[np.ndarray, list[Row]], None]

# About what a worker takes to import and compile, and the points that surely repay it.
_START_SECONDS = 25.0
_MANY_POINTS = 1000
_DIED = (
    "The worker died each time it was given this point. "
    "Solve the point alone to see why; it may need more memory."
)


def _take(values: Columns, index: np.ndarray) -> Columns:
    return {name: column[index] for name, column in values.items()}


def _run_here(
    evaluate: Evaluate, values: Columns, chunks: deque[np.ndarray], keep: Keep, cores: int
) -> None:
    """Take chunks in this process, until sharing the rest among `cores` would save time."""
    seconds: list[float] = []
    while chunks:
        start = time.monotonic()
        index = chunks.popleft()
        keep(index, evaluate_safely(evaluate, _take(values, index)))
        seconds.append(time.monotonic() - start)
        if cores > 1 and len(seconds) > 2:  # The first chunks pay for compilation.
            left = min(seconds[-2:]) * len(chunks)
            if left * (1 - 1 / cores) > _START_SECONDS and len(chunks) > 1:
                return


def _run_in_pool(
    pool: LocalPool | DaskPool, values: Columns, chunks: deque[np.ndarray], keep: Keep
) -> None:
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
        pool.submit(_take(values, index), lambda outcome: finished.put((index, deaths, outcome)))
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
                if isinstance(pool, DaskPool):
                    pool.watch()
                continue
            running -= 1
            if isinstance(outcome, BaseException):
                raise outcome
            if outcome is not None:
                keep(index, outcome)
            elif deaths == 0:
                waiting.appendleft((index, 1))
            elif deaths == 1 and len(index) > 1:
                waiting.extend((single, 2) for single in index[:, None])
            elif deaths < 3:
                suspects.append(index)
            else:
                keep(index, [failed_row("worker_died", _DIED)])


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
) -> "pd.DataFrame":
    """The table of `evaluate` over `points`.

    `evaluate` takes the float columns of a chunk and gives a row for each point. `description`
    has the manifest's `model` and `settings`. Chunks start at multiples of `chunk_size`, so a
    resumed scan groups its points as an unbroken one does.
    """
    values = {name: column for name, column in points.items() if column.dtype != object}
    columns = {name: kind.__name__ for name, kind in schema.items()}
    store = None if out is None else Store.open(out, points, {**description, "columns": columns})
    parts = store.parts() if store else []
    done = np.zeros(len(next(iter(values.values()))), dtype=bool)
    for part in parts:
        done[part["row"].to_numpy()] = True
    pending = np.flatnonzero(~done)
    edges = np.flatnonzero(np.diff(pending // chunk_size)) + 1
    chunks = deque(np.split(pending, edges) if len(pending) else [])

    with _progress_bar(len(done), int(done.sum()), progress) as advance:

        def keep(index: np.ndarray, rows: list[Row]) -> None:
            parts.append(results_table(index, rows, schema))
            if store:
                store.add(parts[-1])
            done[index] = True
            advance(len(index))

        cores = workers or count_cores()
        if client is None and (cores == 1 or (workers is None and len(pending) < _MANY_POINTS)):
            _run_here(evaluate, values, chunks, keep, cores)
        if chunks and client is not None:
            _run_in_pool(DaskPool(pack(evaluate), client), values, chunks, keep)
        elif chunks:
            try:
                pool = LocalPool(pack(evaluate), min(cores, len(chunks)))
                _run_in_pool(pool, values, chunks, keep)
            except CtjaxError as error:
                if workers is not None:
                    raise
                warnings.warn(f"{error} The scan goes on in this process.", stacklevel=3)
                _run_here(evaluate, values, deque(c for c in chunks if not done[c].all()), keep, 1)
    return assemble(points_table(points), parts)
