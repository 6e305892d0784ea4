"""Interpolation and integration of tables. Nothing here sorts or scatters, so loops merge."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .linalg import TINY


def locate(x: Any, knots: Float[Array, " k"]) -> tuple[Int[Array, "..."], Float[Array, "..."]]:
    """The cell of ascending `knots` that holds `x`, and the fraction of the way across it."""
    cell = jnp.sum(knots[1:-1] < jnp.asarray(x)[..., None], axis=-1)
    left, right = knots[cell], knots[cell + 1]
    return cell, jnp.clip((x - left) / jnp.maximum(right - left, TINY), 0.0, 1.0)


def _spread(weight: Any, values: Any) -> Any:
    return jnp.reshape(weight, jnp.shape(weight) + (1,) * (values.ndim - 1))


def linear(x: Any, knots: Float[Array, " k"], values: Float[Array, "k ..."]) -> Float[Array, "..."]:
    """Straight lines through the table, constant beyond its ends."""
    cell, t = locate(x, knots)
    return values[cell] + _spread(t, values) * (values[cell + 1] - values[cell])


def hermite(
    x: Any, knots: Float[Array, " k"], values: Float[Array, "k ..."], slopes: Float[Array, "k ..."]
) -> Float[Array, "..."]:
    """Cubics with the given values and slopes, constant beyond the ends."""
    cell, t = locate(x, knots)
    t, width = _spread(t, values), _spread(knots[cell + 1] - knots[cell], values)
    rise = values[cell + 1] - values[cell]
    bend = (1 - t) * (width * slopes[cell] - rise) + t * (rise - width * slopes[cell + 1])
    return values[cell] + t * rise + t * (1 - t) * bend


def running_sum(steps: Float[Array, " k"]) -> Float[Array, " k+1"]:
    """Partial sums, starting from zero."""
    return jnp.concatenate([jnp.zeros(1), jnp.cumsum(steps)])


def cell_integrals(values: Float[Array, " k"]) -> Float[Array, " k-1"]:
    """The integral over each cell of a table with unit spacing, to fourth order."""
    f = values
    first = (9 * f[0] + 19 * f[1] - 5 * f[2] + f[3]) / 24
    last = (9 * f[-1] + 19 * f[-2] - 5 * f[-3] + f[-4]) / 24
    return jnp.concatenate([first[None], (13 * (f[1:-2] + f[2:-1]) - f[:-3] - f[3:]) / 24, last[None]])
