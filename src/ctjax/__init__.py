"""Cosmological phase transitions in JAX."""

from ._numerics.runtime import configure as _configure

_configure()

from ._bounce.api import find_bounce  # noqa: E402
from ._bounce.result import Bounce  # noqa: E402
from ._numerics.errors import CtjaxError  # noqa: E402
from ._numerics.status import Status  # noqa: E402

__version__ = "0.1.0"
__all__ = ["Bounce", "CtjaxError", "Status", "find_bounce"]
