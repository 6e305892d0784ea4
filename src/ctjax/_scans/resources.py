"""The cores that this process may really use, and the one thread of a worker."""

import contextlib
import math
import os
from collections.abc import Iterator
from pathlib import Path

import jax

_CGROUPS, _OWN_CGROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)


def _cgroup_folders() -> Iterator[Path]:
    """Those of this process and of all above it, in both versions of cgroups."""
    own = ["/"]
    with contextlib.suppress(OSError):
        entries = (line.split(":", 2) for line in _OWN_CGROUPS.read_text().splitlines())
        own += [path for _, kinds, path in entries if not kinds or "cpu" in kinds.split(",")]
    for path in (Path(path.lstrip("/")) for path in own):
        for root in (_CGROUPS, _CGROUPS / "cpu", _CGROUPS / "cpu,cpuacct"):
            yield from (root / folder for folder in (path, *path.parents))


def _quotas() -> Iterator[float]:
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
    linux = hasattr(os, "sched_getaffinity")
    cores = len(os.sched_getaffinity(0)) if linux else os.cpu_count() or 1
    return max(1, round(min(cores, _slurm_allocation(), *_quotas())))


def has_devices() -> bool:
    """Whether JAX has more here than the one CPU device that a worker would get."""
    return jax.default_backend() != "cpu" or jax.local_device_count() > 1


def start_jax_on_one_thread() -> None:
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
