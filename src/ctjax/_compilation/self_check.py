"""Notice a JAX that breaks what `internals.py` assumes, and fall back to the plain driver.

A toy kernel goes through all that a real one does, and its answers are known in closed form. Once
that has passed, the disk cache remembers it for these versions of JAX and ctjax.
"""

import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np

from .._arrays import Array, Scalar
from . import disk_cache, drivers
from .deferred import Named, with_derivatives_of
from .function import Function
from .kernels import kernel
from .staging import stage
from .stopwatch import uncounted
from .tracers import concrete, is_concrete, is_staging, is_transforming


def _transformations() -> bool:
    """Whether we can tell `grad` from `jit`, and read a value under the first."""
    seen = [(is_transforming(), is_staging())]

    def look(x: Scalar) -> Scalar:
        seen.append((is_transforming(), is_staging()))
        seen.append((is_concrete(x), is_concrete(x) and concrete(x) == 3))
        return x

    jax.jvp(look, (np.float64(3),), (np.float64(1),))
    jax.eval_shape(look, np.float64(3))
    return seen == [(False, False), (True, False), (True, True), (True, True), (False, False)]


def _toy_potential(phi: Array, a: Scalar) -> Scalar:
    """3 a φ², by way of a loop and a branch."""
    terms = jax.lax.map(lambda n: n * a * jnp.square(phi[0]), np.array([1.0, 2.0]))
    return jax.lax.cond(a > 0, jnp.sum, lambda x: x[0], terms)


def _toy_slope(start: Array, V: Function) -> Scalar:
    return jax.grad(V)(start)[0]


@kernel
def _toy_descent(V: Function, start: Array) -> Array:
    """Steps against the gradient, each of which halves φ if a = 1, until φ is below 1."""
    return jax.lax.while_loop(lambda x: x[0] >= 1, lambda x: x - jax.grad(V)(x) / 12, start)


def _kernels() -> bool:
    """Whether a potential is read, a kernel stepped and a derivative deferred correctly."""
    V = stage(_toy_potential, ((1,),), (1.0,), "The toy potential")
    end = _toy_descent(V, np.array([6.0]))
    slope = lambda moved: with_derivatives_of(Named(_toy_slope), np.float64(4.5), end, moved)
    # The slope is 6 a φ, and the couplings hold `a` once.
    change = jax.vjp(slope, V)[1](np.float64(1))[0].couplings
    return np.allclose(end, 0.75) and np.allclose(np.max(change), 4.5)


def _failure(check: Callable[[], bool]) -> str | None:
    """Run a check under the stepped driver. Return what went wrong, or None if it passed."""
    try:
        with drivers.driver("stepped"), jax.enable_x64(True):
            with jax.disable_jit(False), jax.debug_nans(False), jax.debug_infs(False):
                return None if check() else f"the test of {check.__name__.strip('_')} failed"
    except Exception as error:
        return f"{type(error).__name__}: {error}"


def _first_failure() -> str | None:
    """Run both checks, but skip that of the kernels if the disk cache says that it has passed."""
    name = (__name__, "passed")
    if (failure := _failure(_transformations)) or disk_cache.load(name):
        return failure
    if (failure := _failure(_kernels)) is None:
        disk_cache.store(name, True)
    return failure


def check_assumptions() -> None:
    """Run the tests. If one fails, say so and use the plain driver from now on."""
    if not drivers.broken_assumptions:
        # A new thread is outside whatever transformations the user has started.
        with uncounted(), ThreadPoolExecutor(1) as thread:
            failure = thread.submit(_first_failure).result()
        drivers.broken_assumptions += [failure] if failure else []
    if drivers.broken_assumptions:
        warnings.warn(
            f"jax {jax.__version__} does not work as ctjax assumes "
            f"({drivers.broken_assumptions[0]}). ctjax uses its plain driver instead, which gives "
            "the same answers but compiles for far longer. Update ctjax, or install an older jax.",
            stacklevel=1,
        )
