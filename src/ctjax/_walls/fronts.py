"""The conditions at a wall and at a shock: F = w γ² v and F v + p are continuous.

A speed near 1 is kept as its lag 1 − v, or as its rapidity, so that α may be as large as 1e20.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from .._arrays import Array
from .._numerics.roots import rising_root
from .fluids import Fluids, Tabulated

_SCANNED = 32
_EXACT = 2e-15  # in ln T
_HOTTEST = 12.0  # No flow has an enthalpy more than e to this times 1 + 3α.


def rapidity(lag: Any) -> Any:
    """artanh(1 − lag)."""
    return jnp.log((2 - lag) / lag) / 2


def search_range(fluid: Any, alpha: Any) -> tuple[Any, Any]:
    """The temperatures from a vanishing enthalpy to more than any flow has."""
    w, cs2 = fluid.state(0.0)
    power = 3.0 if isinstance(fluid, Tabulated) else 1 + 1 / cs2
    hot = (_HOTTEST + jnp.log1p(3 * alpha) - jnp.log(w)) / power
    return (-40 - jnp.log(w)) / power, jnp.minimum(hot, fluid.limits[1])


class Burnt(NamedTuple):
    """The true phase behind a detonation, against the plasma at rest: w = 1 and p = 0."""

    energy: Float[Array, ""]  # e₋ − e₊
    pressure: Float[Array, ""]  # p₋ − p₊
    cs2: Float[Array, ""]

    @property
    def slack(self) -> Any:
        """1 − v₊², for the wall that leaves this behind."""
        return (self.energy - self.pressure) / (self.energy * (1 + self.pressure))

    @property
    def v_minus_sq(self) -> Any:
        return self.pressure * (1 + self.pressure) / (self.energy * (1 + self.energy))

    @property
    def momentum_sq(self) -> Any:
        """γ²v² of the fluid, in the frame of the bubble's centre."""
        return self.energy * self.pressure / (1 + self.energy + self.pressure)

    def excess(self, lag: Any) -> Any:
        """Zero if a wall of this lag leaves it behind, and negative if it is too cold."""
        a, b = self.energy, self.pressure
        return (a - b - lag * (2 - lag) * a * (1 + b)) / (jnp.abs(a) + jnp.abs(b))


def burnt(fluids: Fluids, y: Any) -> Burnt:
    """The true phase at ln T = y."""
    (w, cs2), p = fluids.true.state(y), fluids.true.pressure(y)
    return Burnt(w - 1 - p, p, cs2)


def past_sonic(fluids: Fluids, y: Any) -> Any:
    """c² − v₋², which is zero at the Jouguet point."""
    behind = burnt(fluids, y)
    return behind.cs2 - behind.v_minus_sq


class Detonation(NamedTuple):
    """ln T behind a detonation at the wall's speed and behind the slowest, and which exist."""

    y: Float[Array, ""]
    y_jouguet: Float[Array, ""]
    jouguet_lag: Float[Array, ""]  # without a Jouguet point, that of the slowest there is
    exists: Bool[Array, ""]
    has_jouguet: Bool[Array, ""]


def lag_of(slack: Any) -> Any:
    """1 − v, from 1 − v²."""
    return slack / (1 + jnp.sqrt(1 - slack))


def detonation(fluids: Fluids, lag: Any) -> Detonation:
    """A wall at the speed of light leaves the coldest plasma, and the Jouguet wall the hottest."""
    cold, hot = search_range(fluids.true, fluids.alpha)

    def coldest(y: Any, _: Any) -> Any:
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
    return Detonation(y, top, most, exists, has_jouguet)


class Inflow(NamedTuple):
    """What enters the true phase behind a subsonic front."""

    flux: Float[Array, ""]
    momentum: Float[Array, ""]  # F v + p
    v_minus: Float[Array, ""]
    is_hybrid: Bool[Array, ""]

    def rapidity_before(self, fluids: Fluids, y_plus: Any) -> Any:
        """artanh v₊."""
        return jnp.arcsinh(2 * self.flux / fluids.false.state(y_plus)[0]) / 2

    def imbalance(self, fluids: Fluids, y_plus: Any) -> Any:
        """The momentum flux before the wall less that behind it."""
        v_plus = jnp.tanh(self.rapidity_before(fluids, y_plus))
        return self.flux * v_plus + fluids.false.pressure(y_plus) - self.momentum


def inflow(fluids: Fluids, lag: Any, y_minus: Any) -> Inflow:
    """The fluid leaves the wall at rest, or at its speed of sound if the wall is faster."""
    w, cs2 = fluids.true.state(y_minus)
    is_hybrid = (1 - lag) ** 2 > cs2
    v = jnp.where(is_hybrid, jnp.sqrt(cs2), 1 - lag)
    flux = w * v / (1 - v * v)
    return Inflow(flux, flux * v + fluids.true.pressure(y_minus), v, is_hybrid)


def heated(fluids: Fluids, behind: Inflow) -> tuple[Float[Array, ""], Bool[Array, ""]]:
    """ln T₊ on the subsonic branch, and whether there is one.

    The imbalance is convex in w₊, so Newton's method in w₊ descends onto that root from above.
    """

    def step(carry: Any) -> Any:
        y, _, _, count = carry
        (w, cs2), v = fluids.false.state(y), jnp.tanh(behind.rapidity_before(fluids, y))
        power = 1 + 1 / cs2
        slope = w * (1 / power - v * v / (1 + v * v))
        move = jnp.log(jnp.clip(1 - behind.imbalance(fluids, y) / slope, 0.01, 100.0)) / power
        return y + jnp.where(slope > 0, move, 0.0), jnp.abs(move), slope > 0, count + 1

    w = 8 * (jnp.abs(behind.momentum) + behind.flux) + 2
    first = (jnp.log(w) / (1 + 1 / fluids.false.state(0.0)[1]), np.inf, True, 0)
    going = lambda carry: (carry[1] > 1e-11) & carry[2] & (carry[3] < 60)
    y, move, is_subsonic, _ = jax.lax.while_loop(going, step, first)
    return y, is_subsonic & (move < 1e-9)
