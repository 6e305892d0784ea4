"""Process-wide settings: double precision, XLA's loop flag and the compilation cache."""

import os
from pathlib import Path

import jax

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


def enable_cache() -> None:
    """Keep compiled programs on disk, unless the user has chosen a cache or turned it off.

    An entry's key is the compiled program itself, so an edited model cannot meet a stale one.
    """
    if jax.config.jax_compilation_cache_dir is None:  # type: ignore[attr-defined]
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "ctjax"
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError:
            return  # With a read-only home, every run compiles.
        jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
