"""The conditions at a wall and at a shock: F = w γ² v and F v + p are continuous.

A speed near 1 is kept as its lag 1 − v, or as its rapidity, so that α may be as large as 1e20.

F is the flux of energy, and v the fluid's speed in the frame of the front. w, p and e are the
enthalpy, pressure and energy densities, c is the speed of sound, and y = ln T (`fluids.py`). The
index + means just before the wall, and − just behind it. The rapidity is χ = artanh v.

A detonation runs into plasma at rest, so these conditions alone fix the state behind it, which is
called burnt. The slowest one, with v₋ = c, is the Jouguet detonation. Before a deflagration or a
hybrid the plasma is already heated. For those, `inflow` and `heated` give T₊ from a trial T₋.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._arrays import Flag, Integer, Scalar
from .._numerics.roots import rising_root
from .fluids import Fluid, Fluids, Tabulated

_SCANNED = 32
_EXACT = 2e-15  # in ln T
_HOTTEST = 12.0  # No flow has an enthalpy more than e to this times 1 + 3α.
_COLDEST = -40  # An enthalpy of e to this is below the rounding of that far away.
# Newton's method for ln T₊ stops at the first step, and has found a root if it came within the
# second.
_SETTLED, _FOUND, _MOST_STEPS = 1e-11, 1e-9, 60


def rapidity(lag: Scalar) -> Scalar:
    """artanh(1 − lag)."""
    return jnp.log((2 - lag) / lag) / 2


def search_range(fluid: Fluid, alpha: Scalar) -> tuple[Scalar, Scalar]:
    """The range of y = ln T to search: from a vanishing enthalpy to more than any flow has."""
    w, cs2 = fluid.state(0.0)
    power = 3.0 if isinstance(fluid, Tabulated) else 1 + 1 / cs2
    hot = (_HOTTEST + jnp.log1p(3 * alpha) - jnp.log(w)) / power
    return (_COLDEST - jnp.log(w)) / power, jnp.minimum(hot, fluid.limits[1])


class Burnt(NamedTuple):
    """The true phase behind a detonation, against the plasma at rest: w = 1 and p = 0."""

    energy: Scalar  # e₋ − e₊
    pressure: Scalar  # p₋ − p₊
    cs2: Scalar

    @property
    def slack(self) -> Scalar:
        """1 − v₊², for the wall that leaves this behind."""
        return (self.energy - self.pressure) / (self.energy * (1 + self.pressure))

    @property
    def v_minus_sq(self) -> Scalar:
        """v₋² = (Δp/Δe) (e₊ + p₋)/(e₋ + p₊), in the frame of the wall."""
        return self.pressure * (1 + self.pressure) / (self.energy * (1 + self.energy))

    @property
    def momentum_sq(self) -> Scalar:
        """γ²v² of the fluid, in the frame of the bubble's centre."""
        return self.energy * self.pressure / (1 + self.energy + self.pressure)

    def excess(self, lag: Scalar) -> Scalar:
        """The miss of v₊ = 1 − `lag`: zero for a wall of that speed, negative if this is too
        cold.
        """
        a, b = self.energy, self.pressure
        return (a - b - lag * (2 - lag) * a * (1 + b)) / (jnp.abs(a) + jnp.abs(b))


def burnt(fluids: Fluids, y: Scalar) -> Burnt:
    """The true phase at ln T = y."""
    (w, cs2), p = fluids.true.state(y), fluids.true.pressure(y)
    return Burnt(energy=w - 1 - p, pressure=p, cs2=cs2)


def past_sonic(fluids: Fluids, y: Scalar) -> Scalar:
    """c² − v₋², which is zero at the Jouguet point."""
    behind = burnt(fluids, y)
    return behind.cs2 - behind.v_minus_sq


class Detonation(NamedTuple):
    """ln T behind a detonation at the wall's speed and behind the slowest, and which exist."""

    y: Scalar
    y_jouguet: Scalar
    jouguet_lag: Scalar  # without a Jouguet point, that of the slowest there is
    exists: Flag
    has_jouguet: Flag


def lag_of(slack: Scalar) -> Scalar:
    """1 − v, from 1 − v²."""
    return slack / (1 + jnp.sqrt(1 - slack))


def detonation(fluids: Fluids, lag: Scalar) -> Detonation:
    """The detonation of a wall with this `lag`, and the slowest one.

    A wall at the speed of light leaves the coldest plasma, and the Jouguet wall, which has v₋ = c,
    the hottest. Those two are found first, and bracket the temperature behind any other.
    """
    cold, hot = search_range(fluids.true, fluids.alpha)

    def coldest(y: Scalar, _: tuple[()]) -> tuple[Scalar, tuple[()]]:
        behind = burnt(fluids, y)  # Its pseudotrace is that of the false phase.
        w = behind.energy + behind.pressure + 1
        return 1 - (1 + 2 * behind.pressure) / w, ()

    guess = jnp.log1p(6 * fluids.alpha) / 4 - jnp.log(fluids.true.state(0.0)[0]) / 4
    light = rising_root(coldest, (cold, hot), guess, 2.0, _EXACT, longest=1.0)
    # Before a phase ends its sound speed falls to zero, so the first sign change is sought.
    grid = light.x + (hot - light.x) * (1 - np.cos(np.linspace(0, np.pi, _SCANNED))) / 2
    passed = (jax.vmap(lambda y: past_sonic(fluids, y))(grid) > 0) & (np.arange(_SCANNED) > 0)
    first, has_jouguet = jnp.argmax(passed), jnp.any(passed) & light.found
    cell = (grid[first - 1], grid[first])
    sonic = lambda y, _: (past_sonic(fluids, y), ())
    root = rising_root(sonic, cell, sum(cell) / 2, 1.0, _EXACT, skip=~has_jouguet)
    top = jnp.where(has_jouguet, root.x, hot)
    most = jnp.where(light.found, lag_of(burnt(fluids, top).slack), 0.0)
    exists = light.found & (lag <= most * (1 + 1e-13))
    own = lambda y, _: (burnt(fluids, y).excess(lag), ())
    start = light.x + (top - light.x) * jnp.minimum(lag / most, 1.0) / 2
    y = rising_root(own, (light.x, top), start, 1.0, _EXACT, skip=~exists | (lag == 0)).x
    return Detonation(y=y, y_jouguet=top, jouguet_lag=most, exists=exists, has_jouguet=has_jouguet)


class Inflow(NamedTuple):
    """The fluxes of energy and momentum just behind the wall of a deflagration or a hybrid."""

    flux: Scalar
    momentum: Scalar  # F v + p
    v_minus: Scalar
    is_hybrid: Flag

    def rapidity_before(self, fluids: Fluids, y_plus: Scalar) -> Scalar:
        """χ₊ = artanh v₊, from F = w₊ sinh(2χ₊)/2."""
        return jnp.arcsinh(2 * self.flux / fluids.false.state(y_plus)[0]) / 2

    def imbalance(self, fluids: Fluids, y_plus: Scalar) -> Scalar:
        """The momentum flux before the wall less that behind it."""
        v_plus = jnp.tanh(self.rapidity_before(fluids, y_plus))
        return self.flux * v_plus + fluids.false.pressure(y_plus) - self.momentum


def inflow(fluids: Fluids, lag: Scalar, y_minus: Scalar) -> Inflow:
    """The fluid leaves the wall at rest, or at its speed of sound if the wall is faster."""
    w, cs2 = fluids.true.state(y_minus)
    is_hybrid = (1 - lag) ** 2 > cs2
    v = jnp.where(is_hybrid, jnp.sqrt(cs2), 1 - lag)
    flux = w * v / (1 - v * v)
    momentum = flux * v + fluids.true.pressure(y_minus)
    return Inflow(flux=flux, momentum=momentum, v_minus=v, is_hybrid=is_hybrid)


class _Heating(NamedTuple):
    """The state of Newton's method for y = ln T₊."""

    y: Scalar
    move: Scalar  # the size of the last step
    is_subsonic: Flag
    steps: Integer


def heated(fluids: Fluids, behind: Inflow) -> tuple[Scalar, Flag]:
    """ln T₊ on the subsonic branch, and whether there is one.

    The imbalance is convex in w₊, so Newton's method in w₊ descends onto that root from above.
    """

    def step(now: _Heating) -> _Heating:
        y = now.y
        (w, cs2), v = fluids.false.state(y), jnp.tanh(behind.rapidity_before(fluids, y))
        power = 1 + 1 / cs2
        slope = w * (1 / power - v * v / (1 + v * v))
        move = jnp.log(jnp.clip(1 - behind.imbalance(fluids, y) / slope, 0.01, 100.0)) / power
        y += jnp.where(slope > 0, move, 0.0)
        return _Heating(y=y, move=jnp.abs(move), is_subsonic=slope > 0, steps=now.steps + 1)

    w = 8 * (jnp.abs(behind.momentum) + behind.flux) + 2
    y = jnp.log(w) / (1 + 1 / fluids.false.state(0.0)[1])
    going = lambda now: (now.move > _SETTLED) & now.is_subsonic & (now.steps < _MOST_STEPS)
    last = jax.lax.while_loop(going, step, _Heating(y=y, move=np.inf, is_subsonic=True, steps=0))
    return last.y, last.is_subsonic & (last.move < _FOUND)
