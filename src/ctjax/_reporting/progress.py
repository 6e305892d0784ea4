"""Say what a long computation is doing. The command line shows each step; programs may log them.

A wait for the compiler is also shown on standard error, if that is a terminal or a notebook.
"""

import contextlib
import functools
import logging
import sys
import threading
import time
from collections.abc import Iterator

LOGGER = logging.getLogger("ctjax")
PATIENCE = 2.0  # the seconds of waiting that pass without a word


def report(activity: str) -> None:
    """Log the start of a step."""
    LOGGER.info(activity)


def _is_watched() -> bool:
    """Whether a person is likely to be looking at standard error."""
    is_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    return is_notebook or bool(getattr(sys.stderr, "isatty", bool)())


def _write(text: str) -> None:
    with contextlib.suppress(OSError, ValueError):
        sys.stderr.write(text)
        sys.stderr.flush()


class _Wait(threading.local):
    """Compilations that follow each other closely are one wait."""

    is_open = False
    began = 0.0
    paused = -float("inf")


_wait = _Wait()


@contextlib.contextmanager
def _line_after(delay: float, line: str) -> Iterator[None]:
    """Show a line once `delay` seconds have passed, and wipe it at the end."""
    shown = threading.Event()
    is_beside_bar = hasattr(sys.stderr, "rich_proxied_file")  # There a line cannot be wiped.

    def show() -> None:
        _write(f"{line}\n" if is_beside_bar else f"\r{line}")
        shown.set()

    # The least delay keeps the briefest steps from flickering.
    timer = threading.Timer(max(delay, PATIENCE / 20), show)
    timer.daemon = True
    timer.start()
    try:
        yield
    finally:
        timer.cancel()
        timer.join()
        if shown.is_set() and not is_beside_bar:
            _write(f"\r{' ' * len(line)}\r")


@contextlib.contextmanager
def compiling(what: str) -> Iterator[None]:
    """Show `what` is being compiled, once the wait has lasted longer than `PATIENCE`."""
    if _wait.is_open:
        yield
        return
    if (now := time.monotonic()) > _wait.paused + PATIENCE:
        _wait.began = now
    line = _line_after(_wait.began + PATIENCE - now, f"ctjax is compiling {what} ...")
    _wait.is_open = True
    try:
        with line if _is_watched() else contextlib.nullcontext():
            yield
    finally:
        _wait.is_open, _wait.paused = False, time.monotonic()


@functools.cache
def _say_once(line: str) -> None:
    _write(f"{line}\n")


def warn_of_long_jit() -> None:
    """Say that a solver is going into a program that JAX compiles, which we cannot follow."""
    if not _wait.is_open and _is_watched():
        _say_once(
            "ctjax: compiling the solvers into a `jit` or `vmap` can take minutes. "
            "`ctjax.jittable` spares that."
        )
