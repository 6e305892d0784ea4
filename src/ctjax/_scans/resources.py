"""The cores and devices that a scan may use, and what a worker is told about them.

A worker is a process that solves some of a scan's points (`workers.py`). There is one for each
usable core, so each is held to one thread. Fewer cores may be usable than the machine has: Linux
limits a container through its control groups (cgroups), and SLURM limits a job. XLA is the compiler
and runtime beneath JAX.
"""

import contextlib
import math
import os
import platform
from collections.abc import Iterator
from pathlib import Path

import jax

from .._compilation.devices import chosen_device, core_count
from .._reporting.errors import InputError

_CGROUPS, _OWN_CGROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
# XLA sizes its pools by the first of these, and linear algebra by one of the others.
_THREAD_COUNTS = (
    "PJRT_NPROC", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)  # fmt: skip


def _cgroup_folders() -> Iterator[Path]:
    """The folders of this process's cgroup and of all above it, in both versions of cgroups."""
    own = ["/"]
    with contextlib.suppress(OSError):
        entries = (line.split(":", 2) for line in _OWN_CGROUPS.read_text().splitlines())
        own += [path for _, kinds, path in entries if not kinds or "cpu" in kinds.split(",")]
    for path in (Path(path.lstrip("/")) for path in own):
        for root in (_CGROUPS, _CGROUPS / "cpu", _CGROUPS / "cpu,cpuacct"):
            yield from (root / folder for folder in (path, *path.parents))


def _quotas() -> Iterator[float]:
    """Each limit on CPU time that a cgroup sets, as a number of cores."""
    for folder in _cgroup_folders():
        for files in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with contextlib.suppress(OSError, ValueError, ZeroDivisionError):
                words = " ".join((folder / file).read_text() for file in files).split()
                quota, period = map(int, words)
                yield quota / period if quota > 0 else math.inf


def _slurm_allocation() -> float:
    for name in ("SLURM_CPUS_PER_TASK", "SLURM_CPUS_ON_NODE"):
        if (value := os.environ.get(name, "")).isdigit():
            return int(value)
    return math.inf


def count_cores() -> int:
    """The least of the affinity, any cgroup's quota and SLURM's allocation."""
    return max(1, round(min(core_count(), _slurm_allocation(), *_quotas())))


def check_device(device: str) -> None:
    """Refuse `"cpu"` or `"gpu"` if JAX has no such device here."""
    try:
        jax.local_devices(backend=device)
    except RuntimeError:
        raise InputError(
            f"The device is {device!r}, but JAX finds none on the machine {platform.node()}. "
            "Install JAX for that hardware and check JAX_PLATFORMS, or choose the other device."
        ) from None


def _chosen_platform() -> str | None:
    """The kind of device that the user's `jax.default_device` names, if there is one."""
    chosen = chosen_device()
    return getattr(chosen, "platform", chosen)


def usual_device() -> str:
    """`"cpu"`, unless `jax.default_device` or `JAX_PLATFORMS` rules that out, and then `"gpu"`."""
    platforms = _chosen_platform() or jax.config.values["jax_platforms"] or "cpu"
    return "cpu" if "cpu" in platforms else "gpu"


def default_device_for(device: str) -> "jax.Device | str | None":
    """The value of `jax.default_device` under which batches run on devices of this kind."""
    if _chosen_platform() == device:
        return chosen_device()
    return None if jax.default_backend() == device else device


def worker_environment(device: str, card: str | None = None) -> dict[str, str]:
    """The variables that keep a worker to one thread, and to the CPU or to the GPU `card`."""
    environment = dict.fromkeys(_THREAD_COUNTS, "1") | {"JAX_NUM_CPU_DEVICES": "1"}
    if device == "cpu":
        return environment | {"JAX_PLATFORMS": "cpu"}
    environment["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
    return environment if card is None else environment | {"CUDA_VISIBLE_DEVICES": card}


def start_jax_on_one_thread() -> None:
    """Start JAX while the process is pinned to one core, and then release the pin.

    Some of XLA's thread pools ignore `PJRT_NPROC`, and count the cores that they see at the start.
    """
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
