"""The two phases as fluids, in units in which the false one has T = 1 and w = 1 far away.

Temperatures are y = ln T. Pressures are counted from that of the false phase far away.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._arrays import Array
from .._numerics.interpolation import rows, running_sum

KNOTS = 72
# Knots are even in t = 1 − √(distance from the hot end), in which the entropy is smooth even where
# the phase ends in a fold. The last one stays half a cell short of that.
_CELL = 1 / (KNOTS - 0.5)
_GAUSS = np.polynomial.legendre.leggauss(3)
_SOFTEST_BEYOND = 0.1  # c² past the ends of a table, where only a search ever goes


class PowerLaw(NamedTuple):
    """A fluid with a constant speed of sound."""

    cs2: Float[Array, ""]
    enthalpy: Float[Array, ""]  # at T = 1, as is the pressure
    level: Float[Array, ""]

    @property
    def limits(self) -> tuple[Any, Any]:
        return -np.inf, np.inf

    def state(self, y: Any) -> tuple[Any, Any]:
        """w and c²."""
        return self.enthalpy * jnp.exp((1 + 1 / self.cs2) * y), self.cs2

    def pressure(self, y: Any) -> Any:
        power = 1 + 1 / self.cs2
        return self.level + self.enthalpy * jnp.expm1(power * y) / power


def knot_temperatures(cold: Any, hot: Any, unit: Any) -> Float[Array, " knots"]:
    """Where a phase is tabulated: evenly in T below `unit`, and in ln T above."""
    return _temperature(np.arange(KNOTS) * _CELL, cold, hot, unit)[0]


def _temperature(t: Any, cold: Any, hot: Any, unit: Any) -> tuple[Any, Any]:
    """T and dT/dt."""
    span = jnp.log((hot + unit) / (cold + unit))
    shifted = (hot + unit) * jnp.exp(-span * (1 - t) ** 2)
    return shifted - unit, 2 * span * (1 - t) * shifted


class Tabulated(NamedTuple):
    """A phase whose s/T³ is a cubic between knots. Its pressure is the integral of s."""

    grid: Float[Array, "3"]  # `cold`, `hot` and `unit`
    span: Float[Array, ""]
    cubics: Float[Array, "cells 4"]
    integrals: Float[Array, " knots"]
    T: Float[Array, ""]  # the unit of temperature
    scale: Float[Array, ""]  # the unit of pressure
    level: Float[Array, ""]
    valid: Float[Array, "2"]  # the temperatures between which the table holds

    @property
    def limits(self) -> tuple[Any, Any]:
        cold, hot = jnp.log(self.valid / self.T)
        return cold, hot

    def _place(self, T: Any) -> tuple[Any, Any]:
        root = jnp.sqrt(jnp.log((self.grid[1] + self.grid[2]) / (T + self.grid[2])) / self.span)
        return jnp.clip((1 - root) / _CELL, 0, KNOTS - 2).astype(jnp.uint32), 1 - root

    def _cubic(self, cell: Any, t: Any) -> tuple[Any, Any]:
        a, b, c, d = jnp.moveaxis(rows(self.cubics, cell), -1, 0)
        x = t / _CELL - cell
        return a + x * (b + x * (c + x * d)), (b + x * (2 * c + 3 * d * x)) / _CELL

    def integral(self, cell: Any, t: Any) -> Any:
        """∫ s dT from the start of a cell."""
        start = cell * _CELL
        nodes = start + (t - start) * (_GAUSS[0] + 1) / 2
        T, speed = _temperature(nodes, *self.grid)
        return jnp.sum(_GAUSS[1] * self._cubic(cell, nodes)[0] * T**3 * speed) * (t - start) / 2

    def _inside(self, y: Any) -> tuple[Any, ...]:
        """At the nearest valid T: w, c², its place, and by how much ln w differs at y."""
        free = self.T * jnp.exp(y)
        T = jnp.clip(free, *self.valid)
        cell, t = self._place(T)
        reduced, slope = self._cubic(cell, t)
        cs2 = 1 / (3 + T * slope / (reduced * 2 * self.span * (1 - t) * (T + self.grid[2])))
        cs2 = jnp.where(T == free, cs2, jnp.clip(cs2, _SOFTEST_BEYOND, 0.5))
        return reduced * T**4 / self.scale, cs2, cell, t, (1 + 1 / cs2) * jnp.log(free / T)

    def state(self, y: Any) -> tuple[Any, Any]:
        """w and c²."""
        w, cs2, _, _, beyond = self._inside(y)
        return w * jnp.exp(beyond), cs2

    def pressure(self, y: Any) -> Any:
        w, cs2, cell, t, beyond = self._inside(y)
        inside = (rows(self.integrals, cell) + self.integral(cell, t)) / self.scale
        return self.level + inside + w * jnp.expm1(beyond) / (1 + 1 / cs2)


def tabulated(grid: Array, entropy: Array, heat_capacity: Array, valid: Array) -> Tabulated:
    """A phase in the model's own units, from s and T ds/dT at its knots."""
    cold, hot, unit = grid
    T, speed = _temperature(np.arange(KNOTS) * _CELL, cold, hot, unit)
    values, slopes = entropy / T**3, (heat_capacity - 3 * entropy) / T**4 * speed * _CELL
    rise, left, right = jnp.diff(values), slopes[:-1], slopes[1:]
    cubics = [values[:-1], left, 3 * rise - 2 * left - right, left + right - 2 * rise]
    span, one = jnp.log((hot + unit) / (cold + unit)), jnp.ones(())
    fluid = Tabulated(grid, span, jnp.stack(cubics, axis=1), T, one, one, 0 * one, valid)
    cells = np.arange(KNOTS - 1, dtype=np.uint32)
    parts = jax.vmap(fluid.integral)(cells, (cells + 1) * _CELL)
    return fluid._replace(integrals=running_sum(parts))


class Fluids(NamedTuple):
    """Both phases, and the energy density of the false one, counted from the deepest vacuum."""

    false: Any  # a PowerLaw or Tabulated, as is `true`
    true: Any
    energy: Float[Array, ""]

    @property
    def alpha(self) -> Float[Array, ""]:
        """The strength, from the pseudotrace."""
        w, cs2 = self.true.state(0.0)
        return (1 - w + self.true.pressure(0.0) * (1 + 1 / cs2)) / 3


def template(alpha: Any, cs2_false: Any, cs2_true: Any, psi: Any) -> Fluids:
    """Two constant speeds of sound (arXiv:2010.09744)."""
    nu, one = 1 + 1 / cs2_true, np.float64(1)
    true = PowerLaw(cs2_true, psi, (3 * alpha + (psi - 1)) / nu)
    return Fluids(PowerLaw(cs2_false, one, 0 * one), true, 1 + (3 * alpha - 1) / nu)


class EquationOfState(NamedTuple):
    """Both phases in the model's own units, and what ties them together at one temperature."""

    false: Tabulated
    true: Tabulated
    T: Float[Array, ""]
    drop: Float[Array, ""]  # V_false − V_true
    energy: Float[Array, ""]  # of the false phase, counted from the deepest vacuum

    def at(self, T: Any) -> Fluids:
        """The fluids about a wall that moves into the false phase at `T`."""
        y = jnp.log(jnp.stack([self.T, T]))
        (p_f, p_t) = (jax.vmap(fluid.pressure)(y) for fluid in (self.false, self.true))
        w = jax.vmap(self.false.state)(y)[0]
        rise = p_f[1] - p_f[0]
        levels = (-p_f[1], self.drop - p_t[0] - rise)
        false, true = (
            fluid._replace(T=T, scale=w[1], level=level / w[1])
            for fluid, level in zip((self.false, self.true), levels)
        )
        return Fluids(false, true, (self.energy + (w[1] - w[0]) - rise) / w[1])
