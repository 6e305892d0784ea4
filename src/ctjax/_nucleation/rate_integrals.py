"""How bubbles fill space: the integrals of the rate across a window of temperatures.

With the scale factor a, the conformal time η and walls at the speed of light,

    I(t) = (4π/3) ∫ dt′ Γ a³ (η − η′)³   and   N(t) = ∫ dt′ Γ/H³.

The false vacuum's share of space is exp(−I), and N counts the bubbles in a Hubble volume. Both run
on a fine grid over the interpolated ln(S₃/T), so they are smooth and cheap to differentiate.

The window is the range of T in which bubbles form (`window.py`). Bounces are solved at its nodes,
and interpolated by `panels.py`. A position runs from 0 at its hot end to 1 at its cold end, evenly
in ln T. A shift is the change of ln Γ by the one-loop prefactor.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._arrays import Array, Scalar
from .._bounce.derivatives import potential_action
from .._compilation.tracers import is_concrete
from .._numerics.interpolation import cell_integrals, hermite, running_sum
from .._numerics.loops import pick
from .._plasma.equation_of_state import hubble, light_pressure
from .._plasma.visible_sector import visible_energy
from .._potential.model import Theory, at_temperature
from .decay import Values
from .derivatives import smooth_bounce
from .one_loop_rate import Shift, smooth_shift
from .panels import NODES, Panels
from .rate import log_rate

GRID = np.linspace(0.0, 1.0, 320)  # positions in the window, from hot to cold
_SLOW = 30.0  # Below about this β/H, the nodes hardly follow the couplings.


class Samples(NamedTuple):
    """The solves at the nodes of a window."""

    panels: Panels
    values: Values
    shifts: Shift | None  # with the one-loop prefactor

    def trimmed(self) -> "Samples":
        """The first panel alone if it is known to be the only one, which speeds up gradients."""
        if not is_concrete(self.panels.used) or self.panels.used > 1:
            return self
        values, shifts = jax.tree.map(lambda rows: rows[:NODES], (self.values, self.shifts))
        panels = jax.tree.map(lambda x: x[:1] if np.ndim(x) else x, self.panels)
        return Samples(panels=panels, values=values, shifts=shifts)


class Curves(NamedTuple):
    """Functions of the position in the window, on `GRID`."""

    log_volume: Float[Array, " points"]  # ln I
    log_count: Float[Array, " points"]  # ln N
    births: Float[Array, " points"]  # Γ a³ dt for each step of the grid, in units of `H_hot`³
    log_a: Float[Array, " points"]  # relative to the hot end, as is `log_H`
    log_H: Float[Array, " points"]
    exponents: Float[Array, " nodes"]  # ln(S₃/T)
    panels: Panels
    T_hot: Scalar
    H_hot: Scalar
    width: Scalar  # in ln T

    def temperature(self, position: Float[Array, "..."]) -> Float[Array, "..."]:
        """T at a position."""
        return self.T_hot * jnp.exp(-self.width * position)

    def beta_over_H(self, position: Float[Array, "..."]) -> Float[Array, "..."]:
        """T d(S₃/T)/dT of the interpolated action."""
        exponent = lambda x: jnp.exp(self.panels.across(self.exponents, x))
        return -jax.jvp(exponent, (position,), (jnp.ones_like(position),))[1] / self.width


def blank_curves(panels: Panels) -> Curves:
    """A placeholder, to start a loop."""
    nan, curve = jnp.full((), np.nan, float), jnp.full(len(GRID), np.nan, float)
    return Curves(
        log_volume=curve,
        log_count=curve,
        births=curve,
        log_a=curve,
        log_H=curve,
        exponents=panels.nodes * nan,
        panels=panels,
        T_hot=nan,
        H_hot=nan,
        width=nan,
    )


def derivative(curve: Float[Array, " points"]) -> Float[Array, " points"]:
    """d/d(position) of a curve on the grid."""
    first, last = 4 * curve[1] - 3 * curve[0] - curve[2], 3 * curve[-1] - 4 * curve[-2] + curve[-3]
    return jnp.concatenate([first[None], curve[2:] - curve[:-2], last[None]]) / (2 * GRID[1])


def value_at(curve: Float[Array, " points"], position: Scalar) -> Scalar:
    """A curve between the points of the grid."""
    return hermite(position, GRID, curve, derivative(curve))


def position_of(curve: Float[Array, " points"], level: Scalar) -> Scalar:
    """Where a rising curve reaches `level`."""
    return hermite(level, curve, GRID, 1 / jnp.maximum(derivative(curve), 1e-6))


def log_integral(steps: Float[Array, " points"]) -> Float[Array, " points"]:
    """ln of the running integral of values that already hold the grid's spacing."""
    return jnp.log(jnp.maximum(running_sum(cell_integrals(steps)), 1e-100))


def integrate(theory: Theory, samples: Samples, ground_energy: Scalar) -> Curves:
    """The curves, from T, the action, the false vacuum and any shift of ln Γ at the nodes.

    The false phase keeps its entropy, so a ∝ s^(−1/3), and dt = d ln a / H.
    """
    panels, nodes, shifts = samples
    width, exponents = jnp.log(nodes.T[0] / nodes.T[-1]), jnp.log(nodes.action / nodes.T)
    T = nodes.T[0] * jnp.exp(-width * GRID)

    def entropy_and_energy(
        phi: Float[Array, " n"], drift: Float[Array, " n"], T: Scalar
    ) -> tuple[Scalar, Scalar]:
        # Taken along the phase, dV/dT does not feel an error of φ, which near a step is large.
        value, slope = jax.jvp(theory.V, (phi, T), (drift, jnp.ones_like(T)))
        pressure, entropy = light_pressure(theory.light_dof, T)
        entropy -= slope
        return entropy, T * entropy - pressure + value + visible_energy(theory.bath, entropy)

    false, drift = jax.jvp(lambda x: panels.across(nodes.false, x), (GRID,), (-1 / (width * T),))
    entropy, energy = jax.vmap(entropy_and_energy)(false, drift, T)
    H, log_a = hubble(energy, ground_energy), jnp.log(entropy[0] / entropy) / 3
    shift = 0.0 if shifts is None else panels.across(shifts.value, GRID)
    rate = jnp.exp(log_rate(jnp.exp(panels.across(exponents, GRID)), T, H[0]) + shift)
    H_hot, H, a = H[0], H / H[0], jnp.exp(log_a)
    dt = derivative(log_a) / H * GRID[1]
    births, conformal = rate * a**3 * dt, running_sum(cell_integrals(dt / a))
    # The integrand vanishes as a cube at its upper end, so this plain sum is of fourth order.
    volume = jnp.sum(births * jnp.maximum(conformal[:, None] - conformal, 0.0) ** 3, axis=1)
    return Curves(
        log_volume=jnp.log(jnp.maximum(4 * np.pi / 3 * volume, 1e-100)),
        log_count=log_integral(rate / H**3 * dt),
        births=births,
        log_a=log_a,
        log_H=jnp.log(H),
        exponents=exponents,
        panels=panels,
        T_hot=nodes.T[0],
        H_hot=H_hot,
        width=width,
    )


def _moving_temperatures(theory: Theory, nodes: Values, T_event: Scalar) -> Float[Array, " nodes"]:
    """The nodes' temperatures, moving with the couplings so that S₃/T near `T_event` stays put.

    Any motion gives the same derivatives. With none, they would be differences of terms as
    large as β/H, and would lose that many digits.
    """
    near = pick(nodes, jnp.argmin(jnp.abs(nodes.T - T_event)))
    action = potential_action(at_temperature(theory.V, near.T), near.false, near.profile, 3)
    change, beta = (action - jax.lax.stop_gradient(action)) / near.T, near.beta_over_H
    return nodes.T * jnp.exp(-change * beta / (beta**2 + _SLOW**2))


def smooth_samples(theory: Theory, solved: Samples, T_event: Scalar) -> Samples:
    """The samples, with all that `integrate` reads of them moving with the couplings."""
    nodes, shifts = solved.values, solved.shifts
    T = _moving_temperatures(theory, nodes, T_event)
    action, false, _ = jax.vmap(lambda t, node: smooth_bounce(theory.V, t, node))(T, nodes)
    if shifts is not None:
        moving = jax.lax.map(lambda own: smooth_shift(theory, *own), (T, action, shifts))
        shifts = shifts._replace(value=moving)
    return solved._replace(values=nodes._replace(T=T, action=action, false=false), shifts=shifts)
