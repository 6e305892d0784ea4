"""Process-wide settings: double precision, XLA's loop flag and the compilation cache."""

import functools
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import jax

from .tracers import is_staging, is_traced

Function = TypeVar("Function", bound=Callable[..., Any])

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


@functools.cache
def _compiler_options() -> dict[str, Any]:
    """Options under which long programs compile a third faster, where XLA still has them."""
    has_old_emitters = jax.default_backend() == "cpu" and jax.__version_info__ < (0, 11)
    return {"xla_cpu_use_fusion_emitters": False} if has_old_emitters else {}


def kernel(function: Function, **options: Any) -> Function:
    """`jax.jit`, with our compiler options when it is not called inside another transformation."""
    nested = jax.jit(function, **options)
    outermost = functools.cache(
        lambda: jax.jit(function, compiler_options=_compiler_options(), **options)
    )

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        return (nested if is_staging() or is_traced(args) else outermost())(*args)

    return cast(Function, call)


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
