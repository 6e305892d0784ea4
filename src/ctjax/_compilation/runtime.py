"""Process-wide settings: double precision, XLA's loop flag and log, and the compilation cache."""

import logging
import os

import jax

from . import disk_cache
from .devices import core_count

_LOOP_OPTION = "xla_cpu_small_while_loop_byte_threshold"


def configure() -> None:
    """Turn on float64, and let XLA compile each CPU loop as one function.

    By default XLA's CPU runtime dispatches every operation of a loop separately, which costs
    many times the arithmetic of our small loops. The flag is read when the backend starts.
    """
    jax.config.update("jax_enable_x64", True)
    flags = os.environ.get("XLA_FLAGS", "")
    if "xla_backend_extra_options" not in flags and (not flags or flags.lstrip().startswith("-")):
        option = f"--xla_backend_extra_options={_LOOP_OPTION}=1000000000"
        os.environ["XLA_FLAGS"] = f"{flags} {option}".strip()
    # With one thread, running a program behind Python gains nothing. An older JAX would also need
    # that thread to hand an array to a `jittable` function, while the program is holding it.
    threads = os.environ.get("PJRT_NPROC") or os.environ.get("NPROC") or str(core_count())
    is_chosen = "JAX_CPU_ENABLE_ASYNC_DISPATCH" in os.environ
    if threads == "1" and jax.__version_info__ < (0, 12) and not is_chosen:
        jax.config.update("jax_cpu_enable_async_dispatch", False)


def quieten_xla() -> None:
    """Turn off XLA's own log, here and in child processes, unless `JAX_LOGGING_LEVEL` is set.

    On some processors, older versions log two false errors for each cached program that they load
    (jax issue 38445). Real failures are raised as exceptions, and JAX's warnings still show.
    """
    if jax.__version_info__ < (0, 12) and "JAX_LOGGING_LEVEL" not in os.environ:
        os.environ["TF_CPP_MIN_LOG_LEVEL"] = "3"
        jax.config.update("jax_logging_level", "CRITICAL")
        logging.getLogger("jax").setLevel(logging.WARNING)


def enable_cache() -> None:
    """Turn on JAX's compilation cache. Its key is the program itself, so it is never stale."""
    if (folder := disk_cache.folder()) is not None:
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
