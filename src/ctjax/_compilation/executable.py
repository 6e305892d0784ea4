"""Compile functions of flat arrays to machine code that can be pickled."""

import contextlib
import copyreg
import functools
import gc
import math
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.serialize_executable import deserialize_and_load, serialize

from .packing import Types, Unpacker, pack, types_of, unpack
from .stopwatch import uncounted

# These two passes copy a loop's body for each change they make, and our loops nest deeply.
_SLOW_PASSES = "while-loop-invariant-code-motion,simplify-while-loops"
_FRAMES = "jax_traceback_in_locations_limit"  # Recording where each operation stands is slow.
_this_thread = threading.local()


@contextlib.contextmanager
def quick_tracing() -> Iterator[None]:
    """Tracing makes millions of objects, and collecting them on the way takes seconds."""
    was_on, frames = gc.isenabled(), jax.config.values[_FRAMES]
    gc.disable()
    jax.config.update(_FRAMES, 0)
    try:
        with jax.disable_jit(False), uncounted():
            yield
    finally:
        jax.config.update(_FRAMES, frames)
        if was_on:
            gc.enable()


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _options(optimised: bool) -> dict[str, Any]:
    """Options that halve the time to compile on a CPU, at no cost when the code runs."""
    if jax.default_backend() != "cpu":
        return {}
    options: dict[str, Any] = {"xla_disable_hlo_passes": _SLOW_PASSES}
    if jax.__version_info__ < (0, 11):
        options["xla_cpu_use_fusion_emitters"] = False
    if not optimised:
        options["xla_backend_optimization_level"] = 0
    if _cores() == 1 or not optimised:
        options["xla_cpu_parallel_codegen_split_count"] = 1
    return options


@functools.cache
def _watch_jax_cache() -> None:
    def listen(event: str, **_: Any) -> None:
        _this_thread.has_hit |= event == "/jax/compilation_cache/cache_hits"

    jax.monitoring.register_event_listener(
        lambda event, **_: listen(event) if hasattr(_this_thread, "has_hit") else None
    )


@contextlib.contextmanager
def _without_false_alarms() -> Iterator[None]:
    """On some processors, old versions log errors for each program they load (jax issue 38445)."""
    from jaxlib import utils

    set_level = getattr(utils, "absl_set_min_log_level", None)
    is_chosen = jax.config.values["jax_logging_level"] not in (None, "NOTSET")
    if jax.__version_info__ >= (0, 12) or set_level is None or is_chosen:
        yield
        return
    set_level(3)
    try:
        yield
    finally:
        level = os.environ.get("TF_CPP_MIN_LOG_LEVEL", "1")
        set_level(int(level) if level.isdigit() else 1)


@functools.cache
def _link_lapack() -> None:
    """JAX links LAPACK when it first lowers a call to it."""
    jax.jit(jnp.linalg.cholesky).lower(np.eye(2))


def _usual_layout() -> Any:
    return getattr(jax.core.ShapedArray((), np.float32), "layout", None)


# JAX 0.12 tells this mark by identity. A loaded program would give its results a copy of it.
if _usual_layout() is not None:
    copyreg.pickle(type(_usual_layout()), lambda _: (_usual_layout, ()))


def _as_one_loop(function: Callable[[Any], Any], size: int, vector: Any) -> Any:
    """XLA makes one machine function of a loop, but one for each operation outside any. So a loop
    that runs once is quicker to load and to call. `size` is the length of the result."""
    body = lambda _: (False, function(vector))
    return jax.lax.while_loop(lambda carry: carry[0], body, (True, jnp.zeros(size)))[1]


class Executable:
    """A compiled function from real arrays to a list of them: NumPy's, unless `on_device`."""

    devices = 1

    def __init__(
        self,
        function: Callable[..., Any],
        types: Types,
        on_device: bool = False,
        loop_size: int | None = None,
    ) -> None:
        self._unpack: Unpacker | None = None

        def packed(vector: Any) -> Any:
            results = [jnp.asarray(x) for x in function(*unpack(vector, types))]
            self._unpack = None if on_device else Unpacker(types_of(results))
            return [x.astype(x.dtype) for x in results] if on_device else pack(results)

        size = sum(math.prod(shape) for shape, _ in types)
        vector = jax.ShapeDtypeStruct((size,), np.float64)
        whole = packed if loop_size is None else functools.partial(_as_one_loop, packed, loop_size)
        self._lowered: Any = jax.jit(whole).lower(vector)

    def compile(self, optimised: bool) -> None:
        _watch_jax_cache()
        _this_thread.has_hit = False
        self._compiled = self._lowered.compile(_options(optimised))
        # What JAX has loaded from its own cache serialises without complaint, and then crashes.
        self._is_storable, self._lowered = not _this_thread.has_hit, None

    def __call__(self, *arrays: Any) -> Sequence[Any]:
        found = self._compiled(np.concatenate(arrays or [()], axis=None, dtype=float))
        return found if self._unpack is None else self._unpack(np.asarray(found))

    def on_vector(self, vector: np.ndarray) -> np.ndarray:
        """The same for arguments and results that are packed."""
        return np.asarray(self._compiled(vector))

    def __getstate__(self) -> Any:
        if not self._is_storable:
            raise ValueError("This program came from JAX's own cache.")
        return serialize(self._compiled), {k: v for k, v in vars(self).items() if k != "_compiled"}

    def __setstate__(self, state: Any) -> None:
        code, rest = state
        vars(self).update(rest)
        if b"lapack" in code[0]:
            _link_lapack()
        with _without_false_alarms():
            devices = jax.local_devices()[: self.devices]
            self._compiled = deserialize_and_load(
                code[0], code[1], code[2], execution_devices=devices
            )


@contextlib.contextmanager
def compiling() -> Iterator[Callable[[Callable[..., Any], Types, int], Executable]]:
    """Gives a function that starts a quick compilation. All run beside the tracing."""
    with ThreadPoolExecutor(max(1, min(_cores(), 8))) as pool:
        jobs = []

        def start(function: Callable[..., Any], types: Types, size: int) -> Executable:
            executable = Executable(function, types, loop_size=size)
            jobs.append(pool.submit(executable.compile, False))
            return executable

        yield start
        for job in jobs:
            job.result()


def compile_one(
    function: Callable[..., Any], types: Types, optimised: bool, on_device: bool = False
) -> Executable:
    """Compile at once. Unless `optimised`, that is three times quicker and the code slower."""
    with uncounted():
        executable = Executable(function, types, on_device)
        executable.compile(optimised)
    return executable
