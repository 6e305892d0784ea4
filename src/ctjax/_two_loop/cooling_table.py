"""Functions of the running couplings, as tables in t = ln(μ/μ₀).

A solve evaluates the potential at thousands of temperatures. The running and the matching depend on
T only through t, so they are done once. The range of t is cut into intervals, the *panels* of
`_lagrangian/flow.py`, and on each a polynomial interpolates the results. What is left for each
evaluation is to find the panel and to sum that polynomial.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float
from numpy.polynomial import chebyshev

from .._arrays import Array, Flag, Scalar
from .._lagrangian.beta import Running
from .._lagrangian.flow import NODES, Panels, State, rate_of, solve

# The number of panels on either side of μ₀. They cover 85% of the distance in t to a Landau pole.
# If the couplings hardly run, they cover a factor of 1e27 in μ.
_PANELS = 4
# The rate ρ, the largest eigenvalue of ∂β/∂(couplings), says how fast the couplings run. Above this
# value they count as too large for perturbation theory, and their pole is within a factor e in μ.
# That happens at λ = 6.6 for λ|H|⁴, and at α_s = 1.2.
_FASTEST = 2.0


@functools.cache
def _to_powers() -> tuple[np.ndarray, np.ndarray]:
    """Two matrices: from values at the nodes to a Chebyshev series, and from that to powers.

    Their product would have large entries, and would lose five digits.
    """
    count = len(NODES)
    powers = [np.pad(chebyshev.cheb2poly([0] * k + [1]), (0, count - k - 1)) for k in range(count)]
    return np.linalg.inv(chebyshev.chebvander(NODES, count - 1)), np.transpose(powers)


class CoolingTable(NamedTuple):
    """A vector that depends on t. It is NaN where the couplings are too large."""

    edges: Float[Array, " panels+1"]
    limits: Float[Array, "2"]  # the least and the greatest t at which it holds
    series: Float[Array, "panels powers values"]  # in a variable that runs from −1 to 1 on each

    def __call__(self, t: Scalar) -> Float[Array, " values"]:
        panel = jnp.sum(t > self.edges[1:-1])
        low, high = jax.lax.dynamic_slice_in_dim(self.edges, panel, 2)
        holds = (t >= self.limits[0]) & (t <= self.limits[1])
        s = (2 * t - low - high) * jnp.where(holds, 1 / (high - low), np.nan)
        exponents, powers = np.arange(len(NODES)), jnp.ones(len(NODES))
        for bit in range((len(NODES) - 1).bit_length()):  # s^k is a product of s, s², s⁴ and s⁸.
            powers, s = powers * jnp.where(exponents >> bit & 1, s, 1.0), s * s
        series = jax.lax.dynamic_index_in_dim(self.series, panel, keepdims=False)
        return jnp.sum(series * powers[:, None], axis=0)


def _reach(running: Running, panels: Panels, holds: Bool[Array, " panels"]) -> Scalar:
    """The t at which the table ends: a panel fails `holds`, or the rate ρ reaches its limit.

    Towards a pole 1/ρ is linear in t, which places that limit within its panel.
    """
    slowness = 1 / jnp.append(panels.rates, rate_of(running, panels.states[-1, -1]))
    room = slowness - 1 / _FASTEST
    shares = jnp.where(room[1:] > 0, 1.0, room[:-1] / (room[:-1] - room[1:]))
    is_reached = jnp.cumsum(~(holds & (room[:-1] > 0))) == 0
    return jnp.sum(jnp.where(is_reached & jnp.isfinite(shares), shares * panels.widths, 0.0))


def tabulate(
    running: Running,
    start: State,
    function: Callable[[State], Float[Array, " values"]],
    holds: Callable[[State], Flag],
) -> CoolingTable:
    """Tabulate `function(state)` in t, for as long as `holds(state)` is true.

    The state is the vector of all running couplings, and is `start` at t = 0.
    """

    def one_way(sign: Scalar) -> tuple[Panels, Scalar]:
        panels = solve(running, start, sign * np.inf, _PANELS)
        return panels, _reach(running, panels, jax.vmap(jax.vmap(holds))(panels.states).all(axis=1))

    panels, limits = jax.vmap(one_way)(np.array([-1.0, 1.0]))
    ends = jnp.cumsum(panels.widths, axis=1)
    states = jnp.concatenate([panels.states[0, ::-1, ::-1], panels.states[1]])
    values = jax.vmap(function)(states.reshape(-1, len(start))).reshape(*states.shape[:2], -1)
    to_series, to_powers = _to_powers()
    return CoolingTable(
        edges=jnp.concatenate([ends[0, ::-1], jnp.zeros(1), ends[1]]),
        limits=jnp.where(limits[0] < limits[1], limits, np.nan),
        series=to_powers @ (to_series @ values),
    )
