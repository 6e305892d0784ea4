"""Interpolation and integration of tables, for use inside compiled solvers.

A table gives values at ascending points, its *knots*. A *cell* is the interval between two
neighbouring knots. Nothing here sorts an array or writes to scattered indices, since either would
stop XLA, JAX's compiler, from merging the loop around it into one fast function.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, UInt

from .._arrays import Integer, Scalar, Values
from .linalg import TINY


def rows(table: Values, index: UInt[Array, "..."]) -> Array:
    """`table[index]` for unsigned indices that are in range, which needs no checks."""
    return jnp.asarray(table).at[index].get(mode="promise_in_bounds")


@jax.jit
def cell_of(x: Values, knots: Float[Array, " k"]) -> UInt[Array, "..."]:
    """The cell of ascending `knots` that holds `x`, by bisection."""
    last = np.uint32(len(knots) - 2)
    bits = int(last).bit_length()

    def narrow(carry: tuple[Array, Integer]) -> tuple[Array, Integer]:
        cell, bit = carry
        trial = jax.lax.min(cell + bit, last)
        return jax.lax.select(rows(knots, trial) < x, trial, cell), bit >> 1

    first = (jnp.zeros(jnp.shape(x), jnp.uint32), np.uint32((1 << bits) >> 1))
    return jax.lax.while_loop(lambda carry: carry[1] > 0, narrow, first)[0]


def bracket(x: Values, knots: Float[Array, " k"], values: Float[Array, "k m"]) -> tuple[Array, ...]:
    """The fraction of the way across the cell of `x`, its width, and the rows at its ends."""
    table = jnp.concatenate([knots[:, None], values], axis=1)
    cell = cell_of(*jax.lax.stop_gradient((x, knots)))
    left, right = rows(table, cell), rows(table, cell + 1)
    width = jnp.maximum(right[..., :1] - left[..., :1], TINY)
    t = jnp.clip((jnp.asarray(x)[..., None] - left[..., :1]) / width, 0.0, 1.0)
    return t, width, left[..., 1:], right[..., 1:]


@jax.jit
def linear(
    x: Values, knots: Float[Array, " k"], values: Float[Array, "k ..."]
) -> Float[Array, "..."]:
    """Straight lines through the table, constant beyond its ends."""
    t, _, left, right = bracket(x, knots, values.reshape(len(knots), -1))
    return (left + t * (right - left)).reshape(jnp.shape(x) + values.shape[1:])


@jax.jit
def hermite(
    x: Values,
    knots: Float[Array, " k"],
    values: Float[Array, "k ..."],
    slopes: Float[Array, "k ..."],
) -> Float[Array, "..."]:
    """Cubics with the given values y and slopes d, constant beyond the ends.

    At the fraction t of a cell of width h, with Δ = y₁ − y₀,

        y = y₀ + t Δ + t (1 − t) [(1 − t)(h d₀ − Δ) + t (Δ − h d₁)].
    """
    both = jnp.concatenate([table.reshape(len(knots), -1) for table in (values, slopes)], axis=1)
    t, width, left, right = bracket(x, knots, both)
    (y0, d0), (y1, d1) = jnp.split(left, 2, -1), jnp.split(right, 2, -1)
    rise = y1 - y0
    bend = (1 - t) * (width * d0 - rise) + t * (rise - width * d1)
    return (y0 + t * rise + t * (1 - t) * bend).reshape(jnp.shape(x) + values.shape[1:])


def cubic_coefficients(
    values: Float[Array, " k"], slopes: Float[Array, " k"], widths: Values
) -> list[Float[Array, " k-1"]]:
    """The cubics of `hermite`, as a + b x + c x² + d x³ in the distance x from each left knot."""
    mean, left, right = jnp.diff(values) / widths, slopes[:-1], slopes[1:]
    square, cube = (3 * mean - 2 * left - right) / widths, (left + right - 2 * mean) / widths**2
    return [values[:-1], left, square, cube]


def cubic_at(x: Values, a: Scalar, b: Scalar, c: Scalar, d: Scalar) -> tuple[Values, Values]:
    """a + b x + c x² + d x³, and its slope."""
    return a + x * (b + x * (c + x * d)), b + x * (2 * c + 3 * d * x)


def running_sum(steps: Float[Array, " k"]) -> Float[Array, " k+1"]:
    """Partial sums, starting from zero."""
    return jnp.concatenate([jnp.zeros(1), jnp.cumsum(steps)])


def cell_integrals(values: Float[Array, " k"]) -> Float[Array, " k-1"]:
    """The integral over each cell of a table with unit spacing, to fourth order.

    It is that of the cubic through the four nearest points: (−f₋₁ + 13 f₀ + 13 f₁ − f₂)/24 inside.
    """
    f = values
    first = (9 * f[0] + 19 * f[1] - 5 * f[2] + f[3]) / 24
    last = (9 * f[-1] + 19 * f[-2] - 5 * f[-3] + f[-4]) / 24
    return jnp.concatenate(
        [first[None], (13 * (f[1:-2] + f[2:-1]) - f[:-3] - f[3:]) / 24, last[None]]
    )
