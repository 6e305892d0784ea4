"""The two phases as fluids, in units in which the false one has T = 1 and w = 1 far away.

Temperatures are y = ln T. Pressures are counted from that of the false phase far away.

A fluid gives the enthalpy w, the pressure p and the squared speed of sound c² at any y. That is all
that the hydrodynamics needs. There are two kinds. `PowerLaw` has a constant c², and two of them
make the template model. `Tabulated` interpolates the entropy s of a real phase between temperatures
called knots, which `phases_as_fluids.py` fills in. A fold is the end of a phase at a spinodal, and
a step is a second-order point within it (`_nucleation/steps.py`).
"""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, UInt

from .._arrays import Array, Scalar
from .._numerics.interpolation import cubic_at, cubic_coefficients, rows, running_sum

KNOTS = 72
# The last knot stays half a cell short of t = 1, where the phase may end in a fold.
_CELL = 1 / (KNOTS - 0.5)
# A step of a phase is spread over at least this much of ln T on either side. The flow's steps then
# resolve it, and the entropy is still right to 1e-5.
_NARROWEST_STEP = 1e-3
_GAUSS = np.polynomial.legendre.leggauss(3)
_SOFTEST_BEYOND = 0.1  # c² past the ends of a table, where only a search ever goes


class PowerLaw(NamedTuple):
    """A fluid with a constant speed of sound: w ∝ T^(1 + 1/c²)."""

    cs2: Scalar
    enthalpy: Scalar  # at T = 1
    level: Scalar  # the pressure at T = 1

    @property
    def limits(self) -> tuple[Scalar, Scalar]:
        """The range of y in which the fluid exists."""
        return -np.inf, np.inf

    def state(self, y: Scalar) -> tuple[Scalar, Scalar]:
        """The enthalpy w and the squared speed of sound at y = ln T."""
        return self.enthalpy * jnp.exp((1 + 1 / self.cs2) * y), self.cs2

    def pressure(self, y: Scalar) -> Scalar:
        """p, from dp/dy = w."""
        power = 1 + 1 / self.cs2
        return self.level + self.enthalpy * jnp.expm1(power * y) / power


class Grid(NamedTuple):
    """The variable t of a table, which runs from 0 at `cold` to 1 at `hot`.

    1 − t is the root of the distance from the hot end, in which the entropy is smooth even at a
    fold. That distance is measured in T below `unit`, and in ln T above.
    """

    cold: Scalar
    hot: Scalar
    unit: Scalar
    knots: Float[Array, " knots"]  # in t

    @property
    def _span(self) -> Scalar:
        return jnp.log((self.hot + self.unit) / (self.cold + self.unit))

    def temperature(self, t: Float[Array, "..."]) -> Float[Array, "..."]:
        """T at t."""
        return (self.hot + self.unit) * jnp.exp(-self._span * (1 - t) ** 2) - self.unit

    def speed(self, t: Float[Array, "..."], T: Float[Array, "..."]) -> Float[Array, "..."]:
        """dT/dt."""
        return 2 * self._span * (1 - t) * (T + self.unit)

    def place(self, T: Float[Array, "..."]) -> Float[Array, "..."]:
        """t at T."""
        return 1 - jnp.sqrt(jnp.log((self.hot + self.unit) / (T + self.unit)) / self._span)

    def cell(self, t: Scalar) -> UInt[Array, ""]:
        """The cell that holds t. No knot is more than one cell from its even place."""
        even = jnp.clip(t / _CELL, 1, KNOTS - 3).astype(jnp.uint32)
        return even + (t >= rows(self.knots, even + 1)) - (t < rows(self.knots, even))


def grid_between(
    cold: Scalar,
    hot: Scalar,
    unit: Scalar,
    steps: Float[Array, " steps"],
    half_widths: Float[Array, " steps"],
) -> Grid:
    """Even knots, but for the two around each step of the phase, which close in on it."""
    even = np.arange(KNOTS) * _CELL
    grid, widths = Grid(cold, hot, unit, knots=even), jnp.maximum(half_widths, _NARROWEST_STEP)
    around = grid.place(jnp.minimum(steps * (1 + np.arange(-1, 2)[:, None] * widths), hot))
    before, at, after = around[..., None]
    cell, index = jnp.floor(at / _CELL), np.arange(KNOTS)
    moves = jnp.where(index == cell, jnp.maximum(before - even, -_CELL / 2), 0.0)
    moves += jnp.where(index == cell + 1, jnp.minimum(after - even, _CELL / 2), 0.0)
    is_inside = (cell >= 1) & (cell <= KNOTS - 3)
    knots = even + jnp.sum(jnp.where(is_inside, moves, 0.0), axis=0)
    # Two steps in neighbouring cells may pull a knot too far. The cubics then smooth both over.
    is_ordered = jnp.all(jnp.diff(knots) > 0) & jnp.all(jnp.abs(knots - even) < _CELL)
    return grid._replace(knots=jnp.where(is_ordered, knots, even))


class Tabulated(NamedTuple):
    """A phase whose s/T³ is a cubic in t between knots. Its pressure is the integral of s."""

    grid: Grid
    cubics: Float[Array, "cells 4"]  # in the distance from the start of each cell
    integrals: Float[Array, " knots"]
    T: Scalar  # the unit of temperature
    scale: Scalar  # the unit of pressure
    level: Scalar
    valid: Float[Array, "2"]  # the temperatures between which the table holds

    @property
    def limits(self) -> tuple[Scalar, Scalar]:
        """The range of y in which the fluid exists."""
        cold, hot = jnp.log(self.valid / self.T)
        return cold, hot

    def _cubic(self, cell: UInt[Array, ""], t: Float[Array, "..."]) -> tuple[Scalar, Scalar]:
        """s/T³ and its derivative in t."""
        return cubic_at(t - rows(self.grid.knots, cell), *rows(self.cubics, cell))

    def integral(self, cell: UInt[Array, ""], t: Scalar) -> Scalar:
        """∫ s dT from the start of a cell."""
        start = rows(self.grid.knots, cell)
        nodes = start + (t - start) * (_GAUSS[0] + 1) / 2
        T = self.grid.temperature(nodes)
        integrand = self._cubic(cell, nodes)[0] * T**3 * self.grid.speed(nodes, T)
        return jnp.sum(_GAUSS[1] * integrand) * (t - start) / 2

    def _inside(self, y: Scalar) -> tuple[Scalar, Scalar, Scalar, Scalar]:
        """At the nearest valid temperature: w, c², t, and by how much ln w differs at y."""
        free = self.T * jnp.exp(y)
        T = jnp.clip(free, *self.valid)
        t = self.grid.place(T)
        reduced, slope = self._cubic(self.grid.cell(t), t)
        cs2 = 1 / (3 + T * slope / (reduced * self.grid.speed(t, T)))  # d ln T/d ln s
        cs2 = jnp.where(T == free, cs2, jnp.clip(cs2, _SOFTEST_BEYOND, 0.5))
        return reduced * T**4 / self.scale, cs2, t, (1 + 1 / cs2) * jnp.log(free / T)

    def state(self, y: Scalar) -> tuple[Scalar, Scalar]:
        """The enthalpy w and the squared speed of sound at y = ln T."""
        w, cs2, _, beyond = self._inside(y)
        return w * jnp.exp(beyond), cs2

    def pressure(self, y: Scalar) -> Scalar:
        """p, continued past the table's ends with a constant speed of sound."""
        w, cs2, t, beyond = self._inside(y)
        cell = self.grid.cell(t)
        inside = (rows(self.integrals, cell) + self.integral(cell, t)) / self.scale
        return self.level + inside + w * jnp.expm1(beyond) / (1 + 1 / cs2)


Fluid: TypeAlias = PowerLaw | Tabulated


def tabulated(
    grid: Grid,
    entropy: Float[Array, " knots"],
    heat_capacity: Float[Array, " knots"],
    valid: Float[Array, "2"],
) -> Tabulated:
    """A phase in the model's own units, from s and T ds/dT at its knots."""
    T, widths, one = grid.temperature(grid.knots), jnp.diff(grid.knots), jnp.ones(())
    slopes = (heat_capacity - 3 * entropy) / T**4 * grid.speed(grid.knots, T)
    cubics = jnp.stack(cubic_coefficients(entropy / T**3, slopes, widths), axis=1)
    fluid = Tabulated(
        grid=grid, cubics=cubics, integrals=T, T=one, scale=one, level=0 * one, valid=valid
    )
    parts = jax.vmap(fluid.integral)(np.arange(KNOTS - 1, dtype=np.uint32), grid.knots[1:])
    return fluid._replace(integrals=running_sum(parts))


class Fluids(NamedTuple):
    """Both phases, and the energy density of the false one, counted from the deepest vacuum."""

    false: Fluid
    true: Fluid
    energy: Scalar

    @property
    def alpha(self) -> Scalar:
        """The strength α = Δ(e − p/c²)/3w at T = 1: false minus true, with the true phase's c²."""
        w, cs2 = self.true.state(0.0)
        return (1 - w + self.true.pressure(0.0) * (1 + 1 / cs2)) / 3


def template(alpha: Scalar, cs2_false: Scalar, cs2_true: Scalar, psi: Scalar) -> Fluids:
    """Two constant speeds of sound (arXiv:2010.09744)."""
    nu, one = 1 + 1 / cs2_true, np.float64(1)
    true = PowerLaw(cs2=cs2_true, enthalpy=psi, level=(3 * alpha + (psi - 1)) / nu)
    false = PowerLaw(cs2=cs2_false, enthalpy=one, level=0 * one)
    return Fluids(false=false, true=true, energy=1 + (3 * alpha - 1) / nu)


class EquationOfState(NamedTuple):
    """Both phases in the model's own units, and what ties them together at one temperature."""

    false: Tabulated
    true: Tabulated
    T: Scalar
    drop: Scalar  # V_false − V_true
    energy: Scalar  # of the false phase, counted from the deepest vacuum

    def at(self, T: Scalar) -> Fluids:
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
        return Fluids(false=false, true=true, energy=(self.energy + (w[1] - w[0]) - rise) / w[1])
