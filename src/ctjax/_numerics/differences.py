"""The difference of two values of a function, where a large constant may drown it."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._arrays import Array
from .linalg import EPS, matvec
from .loops import when
from .minimise import Descent

Scalar = Callable[[Float[Array, " n"]], Any]


def is_noisy(level: Any, difference: Any) -> Any:
    """Whether a difference of two values near `level` has fewer than ten good digits."""
    return jnp.abs(difference) < 1e10 * EPS * jnp.abs(level)


def chord(a: Float[Array, " n"], b: Float[Array, " n"]) -> Float[Array, " n"]:
    """a − b, without what is rounding. In a very heavy field, that would outweigh the rest."""
    step = a - b
    return step - jax.lax.stop_gradient(jnp.where(jnp.abs(step) < 16 * EPS * jnp.abs(b), step, 0.0))


def difference(
    function: Scalar, a: Float[Array, " n"], b: Float[Array, " n"]
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """`function(a) − function(b)` and its rounding error.

    Where that is more accurate, the gradient is integrated from `b` to `a`.
    """
    (x1, w1), (x2, w2) = (np.polynomial.legendre.leggauss(k) for k in (9, 12))
    t, step = np.concatenate([(x1 + 1) / 2, (x2 + 1) / 2]), chord(a, b)
    points = jnp.concatenate([jnp.stack([a, b]), b + t[:, None] * step])
    values, slopes = jax.vmap(lambda x: jax.jvp(function, (x,), (step,)))(points)
    direct, rounding = values[0] - values[1], 4 * EPS * jnp.max(jnp.abs(values))
    rough, fine = jnp.sum(w1 * slopes[2:11]) / 2, jnp.sum(w2 * slopes[11:]) / 2
    error = jnp.abs(fine - rough) + 16 * EPS * jnp.max(jnp.abs(slopes))
    integrate = (error < rounding / 100) & (jnp.abs(fine - direct) < 100 * rounding)
    rounding = jnp.where(jnp.isfinite(rounding), rounding, 4 * EPS * jnp.abs(values[0]))
    return jnp.where(integrate, fine, direct), jnp.where(integrate, error, rounding)


def drop_between(
    function: Scalar, a: Descent, b: Descent, wanted: Any = True
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """`difference` for two minima, whose values are known and nearly always suffice."""
    n, step = len(a.x), a.x - b.x
    level, direct = jnp.maximum(jnp.abs(a.value), jnp.abs(b.value)), a.value - b.value
    barrier = jnp.abs(jnp.sum(step * matvec(b.hessian[:n, :n], step))) / 32  # that of a quartic
    known = (direct, 4 * EPS * (level + barrier))
    unclear = wanted & is_noisy(level + barrier, direct)
    return when(unclear, lambda _: difference(function, a.x, b.x), known)
