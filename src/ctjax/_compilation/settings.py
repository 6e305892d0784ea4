"""JAX's settings as they stand when a solve starts: those that we refuse, and those set aside."""

import contextlib
import warnings
from collections.abc import Iterator
from typing import Any

import jax

from .._reporting.errors import InputError
from . import drivers

_config: Any = jax.config  # Its options are made at run time.
_NOTHING = contextlib.nullcontext()
_is_checked = False


def check_settings() -> None:
    """Refuse single precision and a misspelt driver. At first use, test JAX's internals."""
    global _is_checked
    if not _config.jax_enable_x64:
        raise InputError(
            "ctjax needs double precision, but `jax_enable_x64` has been turned off since it was "
            'imported. Call `jax.config.update("jax_enable_x64", True)`, or put the call inside '
            "`with jax.enable_x64(True):`."
        )
    if not _is_checked and (drivers.current_driver() != "plain" or drivers.broken_assumptions):
        from .self_check import check_assumptions  # It runs kernels, which ask this function.

        _is_checked = True
        check_assumptions()


def is_debugging() -> bool:
    """Whether one of JAX's switches for debugging is on."""
    return _config.jax_disable_jit or _config.jax_debug_nans or _config.jax_debug_infs


@contextlib.contextmanager
def _switches_off() -> Iterator[None]:
    warnings.warn(
        "`jax.disable_jit`, `jax_debug_nans` and `jax_debug_infs` do not reach into ctjax's "
        "solvers, which stay compiled and mark missing values with NaN. To debug a potential, call "
        "it and its `jax.hessian` yourself.",
        stacklevel=1,
    )
    with jax.disable_jit(False), jax.debug_nans(False), jax.debug_infs(False):
        yield


def without_debugging() -> contextlib.AbstractContextManager[None]:
    """A context for the solvers, which would take hours if they ran operation by operation."""
    return _switches_off() if is_debugging() else _NOTHING
