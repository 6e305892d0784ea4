"""Nearly all the tests' time is compilation, so compiled programs are kept between runs."""

import os
from pathlib import Path

os.environ.setdefault("MPLBACKEND", "agg")
# For the tests that use `jit`: unoptimised code compiles three times faster. The first notebook
# runs with XLA's defaults.
os.environ.setdefault(
    "XLA_FLAGS",
    "--xla_backend_optimization_level=0 "
    "--xla_disable_hlo_passes=while-loop-invariant-code-motion,simplify-while-loops",
)
os.environ["XDG_CACHE_HOME"] = str(Path(__file__).parents[1] / ".pytest_cache" / "compiled")

import jax  # noqa: E402
import pytest  # noqa: E402

from ctjax._compilation.kernels import forget_kernels  # noqa: E402

# pytest 9.2 reads `.flat` of what is expected, which JAX's arrays refuse.
_approx = pytest.approx
pytest.approx = lambda expected, *args, **options: _approx(
    jax.device_get(expected) if isinstance(expected, jax.Array) else expected, *args, **options
)


@pytest.fixture(autouse=True, scope="module")
def _bounded_memory():
    """Linux allows a process 65,530 memory maps, and every compiled program holds hundreds."""
    yield
    with open("/proc/self/maps") if os.path.exists("/proc/self/maps") else open(os.devnull) as maps:
        if sum(1 for _ in maps) > 30_000:
            jax.clear_caches()
            forget_kernels()
