"""Worker processes on this machine.

They are started with `subprocess`: a fork can deadlock in JAX, and the spawning of
`multiprocessing` runs the user's script again unless it has a guard.

The parent talks to each worker in pickles over a pipe. It first sends the scan's task (`task.py`),
and then one chunk of points after another, for each of which it gets a `Reply`. `serve` is the
worker's side, `Worker` the parent's, and `LocalPool` shares chunks among several. A worker that
stalls, which is to hang past the time limit (`watchdog.py`), is ended and replaced.
"""

import contextlib
import faulthandler
import json
import os
import pickle
import queue
import subprocess
import sys
import threading
from collections.abc import Callable, Mapping
from typing import NamedTuple, TypeAlias, cast

from .._reporting.errors import CtjaxError
from .points import Columns
from .resources import start_jax_on_one_thread
from .task import Task, unpack
from .watchdog import Finished, Stall, solve_chunk


class Reply(NamedTuple):
    """The rows of a chunk. If some are missing, one of the `suspects` stalled the worker."""

    finished: Finished
    suspects: list[int]


# A pool reports a `Reply`, None if its worker died, or an exception that ends the scan.
Outcome: TypeAlias = Reply | BaseException | None
Report: TypeAlias = Callable[[Outcome], None]

_START_ATTEMPTS = 3
# Requests and replies get descriptors of their own. So a model can print, and no thread waits on
# standard input. On Windows, that would deadlock the import of SciPy (numpy/numpy#24290).
_BOOT = (
    "import json, os, sys; requests, replies = os.dup(0), os.dup(1); "
    "os.dup2(os.open(os.devnull, os.O_RDONLY), 0); os.dup2(2, 1); "
    "sys.path[:] = json.loads(sys.argv[1]); "
    f"from {__name__} import serve; serve(requests, replies)"
)
_BROKEN = (OSError, EOFError, ValueError, pickle.UnpicklingError)
_FROZEN = 120.0  # seconds past the limit, after which a worker whose threads all stand is ended


def _answer(task: Task, chunk: Columns, limit: float) -> Reply:
    """Solve a chunk in the worker. A timer ends the process if even the watchdog stops running."""
    # A compiled library may hold the interpreter's lock, and then the watchdog cannot run.
    arm = lambda: faulthandler.dump_traceback_later(min(limit, 1e6) + _FROZEN, exit=True)
    finished: Finished = {}
    try:
        arm()
        for rows in solve_chunk(task, chunk, limit):
            finished |= rows
            arm()
    except Stall as stall:
        return Reply(finished=finished, suspects=stall.suspects)
    finally:
        faulthandler.cancel_dump_traceback_later()
    return Reply(finished=finished, suspects=[])


def serve(reading: int, writing: int) -> None:
    """The life of a worker: load the task, then answer chunks until the parent goes."""
    requests: queue.SimpleQueue[tuple[Columns, float]] = queue.SimpleQueue()
    source, replies = os.fdopen(reading, "rb"), os.fdopen(writing, "wb")
    packed = pickle.load(source)

    def listen() -> None:
        try:
            while True:
                requests.put(pickle.load(source))
        finally:
            os._exit(0)  # The pipe closes when the parent dies, however it dies.

    def reply(value: Outcome) -> None:
        replies.write(pickle.dumps(value))
        replies.flush()

    threading.Thread(target=listen, daemon=True).start()
    start_jax_on_one_thread()
    try:
        task = unpack(packed)
    except CtjaxError as error:
        return reply(error)
    reply(None)
    while True:
        reply(_answer(task, *requests.get()))


class Worker:
    """One process at a time: it starts when it is needed, and again after a death or a stall."""

    def __init__(self, packed: bytes, environment: Mapping[str, str]) -> None:
        self.packed, self.environment = packed, environment
        self._process: subprocess.Popen[bytes] | None = None
        self._lock = threading.Lock()
        self._is_killed = False

    def _ask(self, request: bytes | tuple[Columns, float]) -> Outcome:
        assert self._process and self._process.stdin and self._process.stdout
        self._process.stdin.write(pickle.dumps(request))
        self._process.stdin.flush()
        return pickle.load(self._process.stdout)

    def _start(self) -> None:
        """Start the process and send it the task. If it dies meanwhile, try again."""
        for _ in range(_START_ATTEMPTS):
            with self._lock:
                if self._is_killed:
                    raise CtjaxError("The scan has stopped.")
                process = self._process = subprocess.Popen(
                    [sys.executable, "-P", "-c", _BOOT, json.dumps([str(p) for p in sys.path])],
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    env={**os.environ, **self.environment},
                    start_new_session=True,  # Ctrl-C is for the parent to handle.
                )
            try:
                error = self._ask(self.packed)
            except _BROKEN:
                self.end()
                continue
            if not isinstance(error, BaseException):
                return
            self.end()
            raise error
        raise CtjaxError(
            f"A worker died {_START_ATTEMPTS} times while starting (exit code "
            f"{process.returncode}). If memory is short, ask for fewer `workers`."
        )

    def solve(self, chunk: Columns, limit: float) -> Reply | None:
        """The reply to a chunk; None if the process died."""
        if self._process is None:
            self._start()
        reply = None
        try:
            with contextlib.suppress(*_BROKEN):
                reply = cast(Reply, self._ask((chunk, limit)))
        finally:
            if reply is None or reply.suspects:
                self.end()
        return reply

    def kill(self) -> None:
        """Stop for good, from any thread."""
        with self._lock:
            self._is_killed = True
            if self._process is not None:
                self._process.kill()

    def end(self) -> None:
        """End the present process, and free what it holds."""
        with self._lock:
            process, self._process = self._process, None
        if process is not None:
            process.kill()
            process.wait()
            for pipe in filter(None, (process.stdin, process.stdout)):
                with contextlib.suppress(OSError):
                    pipe.close()


class LocalPool:
    """`count` workers, each tended by a thread."""

    def __init__(self, packed: bytes, count: int, environment: Mapping[str, str]) -> None:
        self._jobs: queue.SimpleQueue[tuple[Columns, float, Report] | None] = queue.SimpleQueue()
        self._workers = [Worker(packed, environment) for _ in range(count)]
        self._threads = [
            threading.Thread(target=self._tend, args=(w,), daemon=True) for w in self._workers
        ]
        for thread in self._threads:
            thread.start()

    def capacity(self) -> int:
        """How many chunks to keep submitted."""
        return 2 * len(self._workers)

    def watch(self) -> None:
        """Do nothing. A cluster's pool warns here when it has no workers, which cannot happen
        locally.
        """

    def submit(self, chunk: Columns, limit: float, report: Report) -> None:
        """Queue a chunk. `report` is called once, from another thread."""
        self._jobs.put((chunk, limit, report))

    def close(self) -> None:
        """End the workers at once."""
        for worker in self._workers:
            worker.kill()
            self._jobs.put(None)
        for thread in self._threads:
            thread.join()

    def _tend(self, worker: Worker) -> None:
        """Hand queued chunks to one worker, and report each outcome, until the pool closes."""
        while (job := self._jobs.get()) is not None:
            chunk, limit, report = job
            try:
                report(worker.solve(chunk, limit))
            except Exception as error:
                report(error)
        worker.end()
