"""Worker processes on this machine.

They are started with `subprocess`: a fork can deadlock in JAX, and the spawning of
`multiprocessing` runs the user's script again unless it has a guard.
"""

import contextlib
import json
import os
import pickle
import queue
import subprocess
import sys
import threading
from collections.abc import Callable
from typing import Any

import jax

from .._reporting.errors import CtjaxError
from .points import Columns
from .task import evaluate_safely, unpack

# A pool reports the rows of a chunk, None if its worker died, or an exception that ends the scan.
Report = Callable[[Any], None]

_START_ATTEMPTS = 3
# Replies get a descriptor of their own, so that a model can print.
_BOOT = (
    "import json, os, sys; replies = os.dup(1); os.dup2(2, 1); "
    "sys.path[:] = json.loads(sys.argv[1]); "
    f"from {__name__} import serve; serve(replies)"
)
_ENVIRONMENT = {
    "JAX_PLATFORMS": "cpu",
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
    "VECLIB_MAXIMUM_THREADS": "1",
}
_BROKEN = (OSError, EOFError, ValueError, pickle.UnpicklingError)


def count_cores() -> int:
    """The cores that this process may use, within a container's quota."""
    linux = hasattr(os, "sched_getaffinity")
    cores = len(os.sched_getaffinity(0)) if linux else os.cpu_count() or 1
    with contextlib.suppress(OSError, ValueError), open("/sys/fs/cgroup/cpu.max") as file:
        quota, period = map(int, file.read().split())
        cores = min(cores, max(1, round(quota / period)))
    return cores


def _start_jax_on_one_thread() -> None:
    """XLA sizes its thread pools by the cores it sees at its start, so show it one."""
    if not hasattr(os, "sched_setaffinity"):
        return
    cores = os.sched_getaffinity(0)
    with contextlib.suppress(OSError):
        os.sched_setaffinity(0, {sorted(cores)[os.getpid() % len(cores)]})
        jax.devices()
    # Staying pinned would make the workers of two scans share a core while others idle.
    with contextlib.suppress(OSError):
        os.sched_setaffinity(0, cores)
        for thread in os.listdir("/proc/self/task"):
            os.sched_setaffinity(int(thread), cores)


def serve(descriptor: int) -> None:
    """The life of a worker: load the task, then answer chunks until the parent goes."""
    requests: queue.SimpleQueue[Any] = queue.SimpleQueue()
    source, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(descriptor, "wb")

    def listen() -> None:
        try:
            while True:
                requests.put(pickle.load(source))
        finally:
            os._exit(0)  # The pipe closes when the parent dies, however it dies.

    def reply(value: Any) -> None:
        replies.write(pickle.dumps(value))
        replies.flush()

    threading.Thread(target=listen, daemon=True).start()
    _start_jax_on_one_thread()
    try:
        evaluate = unpack(requests.get())
    except CtjaxError as error:
        return reply(error)
    reply(None)
    while True:
        reply(evaluate_safely(evaluate, requests.get()))


def _ask(process: "subprocess.Popen[bytes]", request: Any) -> Any:
    assert process.stdin is not None and process.stdout is not None
    process.stdin.write(pickle.dumps(request))
    process.stdin.flush()
    return pickle.load(process.stdout)


def _end(process: "subprocess.Popen[bytes]") -> None:
    process.kill()
    process.wait()
    for pipe in filter(None, (process.stdin, process.stdout)):
        with contextlib.suppress(OSError):
            pipe.close()


class LocalPool:
    """`count` processes, each tended by a thread that replaces it when it dies."""

    def __init__(self, packed: bytes, count: int) -> None:
        self._packed = packed
        self._jobs: queue.SimpleQueue[tuple[Columns, Report] | None] = queue.SimpleQueue()
        self._processes: dict[int, subprocess.Popen[bytes]] = {}
        self._lock = threading.Lock()
        self._closed = False
        self._threads = [
            threading.Thread(target=self._tend, args=(slot,), daemon=True) for slot in range(count)
        ]
        for thread in self._threads:
            thread.start()

    def capacity(self) -> int:
        """How many chunks to keep submitted."""
        return 2 * len(self._threads)

    def submit(self, chunk: Columns, report: Report) -> None:
        """Queue a chunk. `report` is called once, from another thread."""
        self._jobs.put((chunk, report))

    def close(self) -> None:
        """End the workers at once."""
        with self._lock:
            self._closed = True
            for process in self._processes.values():
                process.kill()
        for _ in self._threads:
            self._jobs.put(None)
        for thread in self._threads:
            thread.join()

    def _start(self, slot: int) -> "subprocess.Popen[bytes]":
        for _ in range(_START_ATTEMPTS):
            with self._lock:
                if self._closed:
                    raise CtjaxError("The scan has stopped.")
                process = self._processes[slot] = subprocess.Popen(
                    [sys.executable, "-P", "-c", _BOOT, json.dumps([str(p) for p in sys.path])],
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    env=os.environ | _ENVIRONMENT,
                    start_new_session=True,  # Ctrl-C is for the parent to handle.
                )
            try:
                error = _ask(process, self._packed)
            except _BROKEN:
                _end(process)
                continue
            if error is None:
                return process
            _end(process)
            raise error
        raise CtjaxError(
            f"A worker died {_START_ATTEMPTS} times while starting (exit code "
            f"{process.returncode}). If memory is short, ask for fewer `workers`."
        )

    def _tend(self, slot: int) -> None:
        process = None
        while (job := self._jobs.get()) is not None:
            chunk, report = job
            try:
                process = process or self._start(slot)
            except Exception as error:
                report(error)
                continue
            try:
                report(_ask(process, chunk))
            except Exception as error:
                _end(process)
                process = None
                report(None if isinstance(error, _BROKEN) else error)
        if process is not None:
            _end(process)
