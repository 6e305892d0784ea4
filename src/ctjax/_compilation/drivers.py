"""Which driver runs the kernels. All give the same answers, and differ only in what they compile.

- `stepped` compiles next to nothing for a new model: Python alternates solver and model.
- `fused` compiles each kernel together with the model, which takes long and then runs far faster.
- `auto` steps, and fuses a kernel once that is expected to pay.
- `plain` gives each kernel to `jax.jit`, and uses only JAX's public interface.
"""

import contextlib
import contextvars
import os
from collections.abc import Iterator

from .._reporting.errors import unknown_name
from .internals import MISSING

NAMES = ("auto", "stepped", "fused", "plain")
_chosen: contextvars.ContextVar[str | None] = contextvars.ContextVar("driver", default=None)
broken_assumptions = list(MISSING)  # `self_check.py` adds to these. Any of them forces `plain`.
_default = os.environ.get("CTJAX_DRIVER", "").strip().lower() or "auto"


def current_driver() -> str:
    """The name of the driver in use."""
    name = _chosen.get() or _default
    if name not in NAMES:
        raise unknown_name("driver in CTJAX_DRIVER,", name, NAMES)
    return "plain" if broken_assumptions else name


def is_plain() -> bool:
    """Whether only JAX's public interface may be used."""
    return bool(broken_assumptions) or (_chosen.get() or _default) == "plain"


@contextlib.contextmanager
def _using(name: str) -> Iterator[None]:
    before = _chosen.set(name)
    try:
        yield
    finally:
        _chosen.reset(before)


def driver(name: str) -> contextlib.AbstractContextManager[None]:
    """Choose how the solvers are compiled, inside a `with` block. The answers stay the same.

    Outside any such block the choice is `CTJAX_DRIVER`, as it stood when ctjax was imported.

    Args:
        name: `"stepped"` gives a new formula's first answer soonest. `"fused"` compiles for up to
            a minute, and then solves several times faster. `"auto"`, the default, steps until
            fusing is expected to pay. `"plain"` is slow and uses only JAX's public interface: it
            is there to check the others.

    Example:
        >>> with ctjax.driver("stepped"):
        ...     print(f"{ctjax.find_phases(ctjax.models.high_t).critical_points[0].T_crit:.4f}")
        87.2872
    """
    if name not in NAMES:
        raise unknown_name("driver", name, NAMES)
    return _using(name)
