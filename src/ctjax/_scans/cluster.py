"""Workers on a Dask cluster.

Each thread of a Dask worker hands its chunks to a process of ours. That runs one thread, claims no
GPU unasked, and can be ended when a point stalls it, none of which a Dask task can see to itself.

A chunk is a group of a scan's points, and `packed` is the scan's task as bytes (`task.py`).
`runner.py` submits chunks to a `DaskPool`. On the cluster `run_packed` passes each to a `Worker`,
the same kind of process that a local scan uses (`workers.py`).
"""

import contextlib
import os
import threading
import time
import uuid
from typing import TYPE_CHECKING

from .._reporting.errors import CtjaxError, InputError
from .._reporting.progress import LOGGER
from .points import Columns
from .resources import worker_environment
from .workers import Outcome, Reply, Report, Worker

if TYPE_CHECKING:
    from distributed import Client, Future, Scheduler

# A backlog tells an adaptive cluster to grow, even while it has no workers.
_LEAST_BACKLOG = 64
_PATIENCE = 5.0  # seconds
# The processes of one Dask worker, which all its threads share.
_idle: list[Worker] = []
_busy: list[Worker] = []
_lock = threading.Lock()


def connect(address: str) -> "Client":
    """A Dask client for the scheduler at `address`."""
    try:
        from distributed import Client
    except ImportError:
        raise CtjaxError("A cluster needs Dask: pip install 'ctjax[cluster]'.") from None
    try:
        return Client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise CtjaxError(f"Cannot reach a Dask scheduler at {address}: {error}") from None


def _count_slots(client: "Client", device: str | None) -> int:
    """How many chunks the cluster can work on at once."""
    if device != "gpu":
        return sum(client.nthreads().values())

    def count(dask_scheduler: "Scheduler") -> int:
        workers = dask_scheduler.workers.values()
        return sum(min(one.nthreads, int(one.resources.get("GPU", 0))) for one in workers)

    return client.run_on_scheduler(count)


def check_client(client: "Client", device: str | None) -> None:
    """Refuse what is not a Dask client, and a cluster whose workers all lack the device."""
    if not (hasattr(client, "submit") and hasattr(client, "nthreads")):
        raise InputError(
            f"`client` must be a dask.distributed.Client, not a {type(client).__name__}. "
            "Make one with Client(cluster) or Client(address)."
        )
    if client.nthreads() and not _count_slots(client, device):
        raise InputError(
            "The device is 'gpu', but no worker of the cluster has the resource `GPU`. Start "
            'them with `--resources GPU=1`, or `resources={"GPU": 1}`.'
        )


def _free_environment(device: str) -> dict[str, str]:
    """The environment variables for one more process. On a GPU it gets the least used card."""
    if device == "cpu":
        return worker_environment(device)
    taken = [worker.environment.get("CUDA_VISIBLE_DEVICES") for worker in _busy]
    visible = os.environ.get("CUDA_VISIBLE_DEVICES")
    cards = visible.split(",") if visible is not None else map(str, range(len(taken) + 1))
    return worker_environment(device, min(cards, key=taken.count))


def run_packed(packed: bytes, chunk: Columns, limit: float, device: str) -> Reply | None:
    """A Dask task. Its process stays for the next chunk, until another scan comes."""
    with _lock:
        environment = _free_environment(device)
        fitting = [w for w in _idle if (w.packed, w.environment) == (packed, environment)]
        stale = [] if fitting else [w for w in _idle if w.packed != packed][:1]
        for one in fitting[:1] + stale:
            _idle.remove(one)
        _busy.append(worker := fitting[0] if fitting else Worker(packed, environment))
    try:
        for one in stale:
            one.end()
        return worker.solve(chunk, limit)
    finally:
        with _lock:
            _busy.remove(worker)
            _idle.append(worker)


class DaskPool:
    """The interface of `LocalPool`, on the workers of a client that stays the user's to close."""

    def __init__(self, packed: bytes, client: "Client", device: str) -> None:
        self._packed, self._client, self._device = packed, client, device
        self._futures: set[Future] = set()
        self._last_staffed: float | None = time.monotonic()

    def slots(self) -> int:
        """How many chunks the cluster works on at once."""
        return _count_slots(self._client, self._device)

    def watch(self) -> None:
        """Say so, once, each time that the cluster has been without workers for a while."""
        if self.slots():
            self._last_staffed = time.monotonic()
        elif self._last_staffed is not None and time.monotonic() > self._last_staffed + _PATIENCE:
            self._last_staffed = None
            LOGGER.warning(
                f"The Dask cluster has no workers{' with a GPU' * (self._device == 'gpu')}, so the "
                "scan waits for some. If none are queued, start them, as with `cluster.scale(n)`."
            )

    def capacity(self) -> int:
        """How many chunks to keep submitted."""
        return max(_LEAST_BACKLOG, 3 * self.slots())

    def submit(self, chunk: Columns, limit: float, report: Report) -> None:
        """Queue a chunk. `report` is called once, from another thread."""
        from distributed import KilledWorker

        def finish(future: "Future") -> None:
            outcome: Outcome
            try:
                outcome = future.result()
            except KilledWorker:
                outcome = None
            except CtjaxError as error:
                outcome = error
            except BaseException as error:
                outcome = CtjaxError(f"The cluster failed: {type(error).__name__}: {error}")
            self._futures.discard(future)
            report(outcome)

        # The task goes with every chunk, because scattered data would die with its worker.
        key = f"ctjax-scan-{uuid.uuid4().hex}"
        resources = {"GPU": 1} if self._device == "gpu" else None
        arguments = (self._packed, chunk, limit, self._device)
        future = self._client.submit(run_packed, *arguments, key=key, resources=resources)
        self._futures.add(future)
        future.add_done_callback(finish)

    def close(self) -> None:
        """Withdraw the chunks that have not finished."""
        if futures := list(self._futures):
            with contextlib.suppress(Exception):  # The scheduler may be what has failed.
                self._client.cancel(futures)
