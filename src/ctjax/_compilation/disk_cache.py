"""Keep compiled programs between runs.

An entry is named by what it computes, the source of ours that it can reach, the libraries'
versions, the device and the processor's features. So it is never stale, and the nodes of a cluster
can share a folder. Entries are written whole or not at all, so processes need no lock. Trouble with
the disk is a miss.

`fetch(name, build)` is the usual way in: it loads the entry of that name, or calls `build()` and
stores the result. A *miss* means that nothing is loaded, so the program is compiled again.
"""

import contextlib
import functools
import hashlib
import importlib.metadata
import os
import pickle
import platform
import re
import sys
import uuid
import zlib
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any, TypeVar

import jax

from .._reporting.progress import compiling, report
from .devices import home_device, place_of
from .executable import quick_tracing
from .function import Unshared, digest
from .sources import fingerprint_modules, modules_in

Entry = TypeVar("Entry")
MOST_BYTES = 2**30
_OFF = ("", "0", "off", "false", "no", "none")
_OURS = re.compile(r"[0-9a-f]{64}(\.[0-9a-f]{32})?")


def _is_private(status: os.stat_result) -> bool:
    """Whether only this user can write a file or folder. That matters, as entries are code."""
    return not hasattr(os, "getuid") or (
        status.st_uid == os.getuid() and not status.st_mode & 0o022
    )


def folder() -> Path | None:
    """Where programs are kept; None if that is turned off, impossible or unsafe."""
    config: Any = jax.config
    chosen = os.environ.get("CTJAX_CACHE_DIR", config.jax_compilation_cache_dir or None)
    if not config.jax_enable_compilation_cache or (chosen is not None and chosen.lower() in _OFF):
        return None
    try:
        home = os.environ.get("XDG_CACHE_HOME") or "~/.cache"
        path = (Path(chosen) if chosen else Path(home, "ctjax")).expanduser()
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        return path if _is_private(path.stat()) else None
    except (OSError, RuntimeError):
        return None


def _processor() -> str:
    """Describe the processor, by its list of features where the system gives one."""
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as lines:
        for line in lines:
            if line.startswith(("flags", "Features")):
                return line
    if sys.platform == "darwin":
        return os.popen("/usr/sbin/sysctl -n machdep.cpu.brand_string").read()
    return platform.processor() or platform.node()


@functools.cache
def _environment() -> str:
    """A hash of the library versions, XLA's flags and the machine, on which all entries depend."""
    versions = [importlib.metadata.version(name) for name in ("jax", "jaxlib", "diffrax", "numpy")]
    machine = (platform.machine(), _processor())
    software = (versions, sys.version_info[:2], os.environ.get("XLA_FLAGS"))
    return digest((software, machine))


def _path(name: Hashable) -> Path | None:
    """The file of an entry; None if there is no folder, or the name does not say everything."""
    home = folder()
    if home is None:
        return None
    source = fingerprint_modules(frozenset(modules_in((name, "ctjax._compilation.staging"))))
    file = digest((name, source, _environment(), place_of(home_device())))
    return None if isinstance(file, Unshared) else home / file


def _checksum(path: Path, content: bytes) -> bytes:
    """Hash the content with the file's name, so that an entry copied over another is refused."""
    return hashlib.sha256(path.name.encode() + content).digest()


def load(name: Hashable) -> Any:
    """The entry of this name, or None."""
    path = _path(name)
    if path is None:
        return None
    try:
        with open(path, "rb") as file:
            checksum, content = file.read(32), file.read()
            if not _is_private(os.fstat(file.fileno())) or checksum != _checksum(path, content):
                return None
        entry = pickle.loads(zlib.decompress(content))
    except Exception:
        return None
    with contextlib.suppress(OSError):
        os.utime(path)
    return entry


def _evict(home: Path) -> None:
    """Delete the entries that were used longest ago, until the rest fit."""
    entries = []
    for path in home.iterdir():
        with contextlib.suppress(OSError):
            if _OURS.fullmatch(path.name) or (
                home.name == "ctjax" and path.name.endswith("-cache")
            ):
                entries.append((path.stat(), path))
    total = 0
    for status, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
        total += status.st_size
        if total > MOST_BYTES:
            path.unlink(missing_ok=True)


def store(name: Hashable, entry: object) -> None:
    """Keep an entry, if the disk and the entry allow it."""
    path = _path(name)
    if path is None:
        return
    partial = path.with_suffix(f".{uuid.uuid4().hex}")
    try:
        content = zlib.compress(pickle.dumps(entry), 1)
        with open(partial, "wb", opener=lambda file, flags: os.open(file, flags, 0o600)) as file:
            file.write(_checksum(path, content) + content)
        os.replace(partial, path)
        _evict(path.parent)
    except Exception:
        with contextlib.suppress(OSError):
            partial.unlink()


def fetch(
    name: Hashable, build: Callable[[], Entry], what: str = "a solver", is_logged: bool = False
) -> Entry:
    """The entry of this name, built and stored if need be. The user is told `what` compiles."""
    with quick_tracing():
        entry = load(name)
        if entry is None:
            if is_logged:
                report(f"Compiling {what}")
            with compiling(what):
                store(name, entry := build())
    return entry
