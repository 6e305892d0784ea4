"""Workers on a Dask cluster.

Each thread of a Dask worker hands its chunks to a process of ours. That runs one thread, claims no
GPU unasked, and can be ended when a point stalls it, none of which a Dask task can see to itself.
"""

import contextlib
import os
import threading
import time
import uuid
from typing import Any

from .._reporting.errors import CtjaxError, InputError
from .._reporting.progress import LOGGER
from .points import Columns
from .workers import Reply, Report, Worker

# A backlog tells an adaptive cluster to grow, even while it has no workers.
_LEAST_BACKLOG = 64
_PATIENCE = 5.0  # seconds
_idle: list[Worker] = []
_idle_lock = threading.Lock()


def connect(address: str) -> Any:
    """A Dask client for the scheduler at `address`."""
    try:
        from distributed import Client
    except ImportError:
        raise CtjaxError("A cluster needs Dask: pip install 'ctjax[cluster]'.") from None
    try:
        return Client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise CtjaxError(f"Cannot reach a Dask scheduler at {address}: {error}") from None


def check_client(client: Any) -> None:
    """Refuse what is not a Dask client."""
    if not (hasattr(client, "submit") and hasattr(client, "nthreads")):
        raise InputError(
            f"`client` must be a dask.distributed.Client, not a {type(client).__name__}. "
            "Make one with Client(cluster) or Client(address)."
        )


def _new_worker(packed: bytes) -> Worker:
    """One on the CPU, unless the Dask worker has the resource `GPU`: then on its first card."""
    from distributed import get_worker

    if not get_worker().state.total_resources.get("GPU"):
        return Worker(packed)
    card = os.environ.get("CUDA_VISIBLE_DEVICES", "0").split(",")[0]
    return Worker(packed, {"CUDA_VISIBLE_DEVICES": card, "XLA_PYTHON_CLIENT_PREALLOCATE": "false"})


def run_packed(packed: bytes, chunk: Columns, limit: float) -> Reply | None:
    """A Dask task. Its process stays for the next chunk, until another scan comes."""
    with _idle_lock:
        worker = next((w for w in _idle if w.packed == packed), _idle[0] if _idle else None)
        if worker is not None:
            _idle.remove(worker)
    if worker is not None and worker.packed != packed:
        worker.end()
        worker = None
    worker = worker or _new_worker(packed)
    try:
        return worker.solve(chunk, limit)
    finally:
        with _idle_lock:
            _idle.append(worker)


class DaskPool:
    """The interface of `LocalPool`, on the workers of a client that stays the user's to close."""

    def __init__(self, packed: bytes, client: Any) -> None:
        self._packed = packed
        self._client = client
        self._futures: set[Any] = set()
        self._last_staffed: float | None = time.monotonic()

    def watch(self) -> None:
        """Say so, once, each time that the cluster has been without workers for a while."""
        if self._client.nthreads():
            self._last_staffed = time.monotonic()
        elif self._last_staffed is not None and time.monotonic() > self._last_staffed + _PATIENCE:
            self._last_staffed = None
            LOGGER.warning(
                "The Dask cluster has no workers, so the scan waits for some. If none are queued, "
                "start them, as with `cluster.scale(n)`."
            )

    def capacity(self) -> int:
        """How many chunks to keep submitted."""
        return max(_LEAST_BACKLOG, 3 * sum(self._client.nthreads().values()))

    def submit(self, chunk: Columns, limit: float, report: Report) -> None:
        """Queue a chunk. `report` is called once, from another thread."""
        from distributed import KilledWorker

        def finish(future: Any) -> None:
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
        future = self._client.submit(run_packed, self._packed, chunk, limit, key=key)
        self._futures.add(future)
        future.add_done_callback(finish)

    def close(self) -> None:
        """Withdraw the chunks that have not finished."""
        if futures := list(self._futures):
            with contextlib.suppress(Exception):  # The scheduler may be what has failed.
                self._client.cancel(futures)
