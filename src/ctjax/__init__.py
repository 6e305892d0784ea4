"""Cosmological phase transitions in JAX."""

import jax

jax.config.update("jax_enable_x64", True)

from ._numerics.errors import CtjaxError  # noqa: E402
from ._numerics.status import Status  # noqa: E402

__version__ = "0.1.0"
__all__ = ["CtjaxError", "Status"]
