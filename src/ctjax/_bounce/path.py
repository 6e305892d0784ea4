"""A path through field space, and the table of the potential along it.

Along a fixed path the bounce is a problem in one field, the distance s from the false vacuum.
`shooting.py` solves it from the table alone, which keeps the model out of the ODE loop. The table
holds V and dV/ds at points called knots, with a cubic in each cell between two knots. If the
barrier is too close to the false vacuum to show, a zoom tabulates the first hundredth of the path
instead, and so on.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays import Flag, Integer, Potential, Scalar, Values
from .._numerics.differences import is_noisy
from .._numerics.interpolation import (
    cell_integrals,
    cubic_at,
    cubic_coefficients,
    hermite,
    running_sum,
)
from .._numerics.loops import choose
from .mesh import path_length

CELLS = 96
_VISIBLE = 1e-3  # Smaller wiggles of a table are those of the path, which is a spline.
# A path ends in a minimum if its last slope is below this share of the one before, where it would
# be about equal on a slope.
_LEVEL = 0.02
_ZOOM, _MOST_ZOOMS = 100, 16  # Together they find a barrier 30 decades below the path's length.
_GRID = np.linspace(0.0, 1.0, CELLS + 1)


def point_at(path: Float[Array, "k n"], distance: Values) -> Float[Array, "... n"]:
    """The points at given distances along a smooth curve through `path`.

    A polygon would leave the floor of a stiff valley between its corners.
    """
    arc = path_length(path)
    widths = jnp.diff(arc)[:, None] + 1e-12 * arc[-1]
    chords = jnp.diff(path, axis=0) / widths
    inner = (widths[1:] * chords[:-1] + widths[:-1] * chords[1:]) / (widths[1:] + widths[:-1])
    first, last = 2 * chords[:1] - inner[:1], 2 * chords[-1:] - inner[-1:]
    tangents = jnp.concatenate([first, inner, last] if len(path) > 2 else [chords, chords])
    return hermite(distance, arc, path, tangents)


class PathTable(NamedTuple):
    """V − V_false against s, the distance from the false vacuum in units of `length`.

    Knots lie at s = t⁴ for even t, which resolves a barrier close to the false vacuum.
    """

    length: Scalar
    heights: Float[Array, " cells+1"]
    slopes: Float[Array, " cells+1"]
    ends_in_minimum: Flag


def knots() -> Float[np.ndarray, " cells+1"]:
    """The values of s in a table."""
    return _GRID**4


def _tabulate_once(V: Potential, path: Float[Array, "k n"], length: Scalar) -> PathTable:
    """The table of V over the first `length` of a path.

    Where a large constant in V would drown its differences, they are integrated from the slopes.
    """
    inside = np.clip(knots(), 1e-100, 1 - 1e-14)  # The curve has no slope at its very ends.
    points, tangents = jax.jvp(lambda s: point_at(path, length * s), (inside,), (inside**0,))
    values, slopes = jax.vmap(lambda x, v: jax.jvp(V, (x,), (v,)))(points, tangents)
    rises = jnp.diff(values)
    integrated = cell_integrals(slopes * 4 * _GRID**3 / CELLS)
    heights = running_sum(jnp.where(is_noisy(1e-4 * values[0], rises), integrated, rises))
    is_level = jnp.abs(slopes[-1]) < _LEVEL * jnp.abs(slopes[-2])
    return PathTable(length=length, heights=heights, slopes=slopes, ends_in_minimum=is_level)


class Steepest(NamedTuple):
    """A point at which −V/φ^(2d/(d − 2)) peaks: in four dimensions, the most negative quartic."""

    distance: Scalar  # 0 if there is none
    depth: Scalar


def _steepest(table: PathTable, dim: int, otherwise: Steepest) -> Steepest:
    """The nearest `Steepest` point in the part of a table that a zoom cuts off, or `otherwise`."""
    if dim <= 2:
        return otherwise
    s, depth = knots()[CELLS // 4 :], -table.heights[CELLS // 4 :]
    coupling = depth / s ** (2 * dim / (dim - 2))
    peak = (coupling[1:-1] > jnp.maximum(coupling[:-2], coupling[2:])) & (depth[1:-1] > 0)
    nearest = jnp.min(jnp.where(peak, s[1:-1], 1.0))
    found = Steepest(nearest * table.length, jnp.sum(jnp.where(s == nearest, depth, 0.0)))
    return choose(nearest < 1, found, otherwise)


class _Zoom(NamedTuple):
    table: PathTable
    beyond: Steepest
    zooms: Integer


def tabulate(V: Potential, path: Float[Array, "k n"], dim: int) -> tuple[PathTable, Steepest]:
    """The table along a path, cut short while the barrier is too near its start to be seen."""

    def zoom(now: _Zoom) -> _Zoom:
        table = _tabulate_once(V, path, now.table.length / _ZOOM)
        return _Zoom(table=table, beyond=_steepest(now.table, dim, now.beyond), zooms=now.zooms + 1)

    def unresolved(now: _Zoom) -> Flag:
        falls_at_once = jnp.all(now.table.heights[CELLS // 12 : CELLS // 8] < 0)
        return (now.zooms == 0) | ((now.zooms < _MOST_ZOOMS) & falls_at_once)

    blank, zero, length = jnp.zeros(CELLS + 1), jnp.zeros(()), _ZOOM * path_length(path)[-1]
    table = PathTable(length=length, heights=blank, slopes=blank, ends_in_minimum=jnp.array(False))
    first = _Zoom(table=table, beyond=Steepest(distance=zero, depth=zero), zooms=0)
    return jax.lax.while_loop(unresolved, zoom, first)[:2]


def may_hold_several(table: PathTable) -> Flag:
    """Whether the potential along a path has more structure than one barrier and one descent.

    With two inflections, and a power d ln|V| / d ln s that only falls, there is one bounce.
    """
    s, heights, slopes = knots(), table.heights, table.slopes
    bends = jnp.diff(slopes)
    signs = jnp.where(jnp.abs(bends) > _VISIBLE * jnp.max(jnp.abs(slopes)), jnp.sign(bends), 0.0)
    hold = lambda last, sign: (jnp.where(sign == 0, last, sign), last * sign < 0)
    inflections = jnp.sum(jax.lax.scan(hold, jnp.zeros(()), signs)[1])
    falling = (heights < 0) & (slopes < 0) & (np.arange(len(s)) > jnp.argmax(heights))
    power = jnp.where(falling, s * slopes / heights, np.nan)
    return (inflections > 2) | jnp.any(jnp.diff(power) > _VISIBLE)


def cubics(table: PathTable) -> Float[Array, "cells 5"]:
    """For each cell, its left knot and the coefficients of V in powers of the distance from it."""
    s = knots()
    return jnp.stack([s[:-1], *cubic_coefficients(table.heights, table.slopes, np.diff(s))], axis=1)


def look_up(cells: Float[Array, "cells 5"], s: Scalar) -> tuple[Scalar, Scalar]:
    """V and dV/ds at one point."""
    s = jnp.clip(s, 0.0, 1.0)
    cell = (jnp.sqrt(jnp.sqrt(s)) * CELLS).astype(jnp.uint32)
    knot, *coefficients = jax.lax.dynamic_index_in_dim(cells, cell, keepdims=False)
    return cubic_at(s - knot, *coefficients)
