"""Interpolation across a window of temperatures, in panels that end at the steps of the phases.

A position runs from 0 (hot) to 1 (cold), evenly in ln T. Near a step at x = a, a field moves as
√(x − a). So between two steps a and b, functions are polynomials in the angle θ for which
x = a + (b − a) sin²θ. Each panel has its nodes at Chebyshev points of θ. Where there is no step,
a and b lie far away, and θ is as good as x. A straight line bridges the narrow gap at a step.

The window is the range of T in which bubbles form (`window.py`). A bounce is solved at each node,
and `Panels.across` interpolates the results. A step is a point at which a phase changes
continuously (`steps.py`). S₃(T) is not analytic there, so no one polynomial may span it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float
from numpy.polynomial import chebyshev

from .._arrays import Array, Integer, Scalar
from .steps import Steps

NODES = 16  # in each panel
MOST_PANELS = 4  # The last takes in any further steps, and the check of the slopes judges it.
_NODE_SHARES = (1 + chebyshev.chebpts2(NODES)) / 2
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(2 * _NODE_SHARES - 1, NODES - 1))
# These are shares of the window.
_FAR = 100.0  # A step is put this far away where there is none.
_WIDEST_GAP = 0.01  # No bubbles are lost if the window's edge moves this far, out of a gap.
_NARROWEST_PANEL = 1e-3  # A narrower one is bridged as part of the gap.


class Panels(NamedTuple):
    """The positions of each panel's ends, and of the steps about it. Spare ones repeat the last."""

    start: Float[Array, " panels"]
    end: Float[Array, " panels"]
    step_before: Float[Array, " panels"]
    step_after: Float[Array, " panels"]
    used: Integer

    @property
    def is_used(self) -> Bool[Array, " panels"]:
        return np.arange(len(self.start)) < self.used

    def _angle(self, x: Float[Array, "... panels"]) -> Float[Array, "... panels"]:
        return jnp.arctan2(jnp.sqrt(x - self.step_before), jnp.sqrt(self.step_after - x))

    @property
    def nodes(self) -> Float[Array, " nodes"]:
        """The positions of all nodes, panel after panel."""
        first, last = self._angle(self.start), self._angle(self.end)
        angles = first + (last - first) * _NODE_SHARES[:, None]
        x = self.step_before + (self.step_after - self.step_before) * jnp.sin(angles) ** 2
        return x.at[0].set(self.start).at[-1].set(self.end).T.ravel()

    def across(
        self, values: Float[Array, "nodes ..."], position: Float[Array, "..."]
    ) -> Float[Array, "..."]:
        """Interpolate values at the nodes. The result is the first value plus each panel's and
        each gap's change up to `position`."""
        rows, x = values.reshape(len(self.start), NODES, -1), jnp.asarray(position)[..., None]
        first, last = self._angle(self.start), self._angle(self.end)
        inside = jnp.where(x < self.start, self.start, jnp.where(x > self.end, self.end, x))
        t = (2 * (self._angle(inside) - first) / (last - first) - 1)[..., None]
        changes = _chebyshev_sum(jnp.einsum("kj,pjm->kpm", _TO_SERIES, rows - rows[:, :1]), t)
        total = rows[0, 0] + jnp.sum(jnp.where(self.is_used[:, None], changes, 0.0), axis=-2)
        if len(self.start) > 1:
            passed = jnp.clip((x - self.end[:-1]) / (self.start[1:] - self.end[:-1]), 0.0, 1.0)
            total += jnp.where(self.is_used[1:], passed, 0.0) @ (rows[1:, 0] - rows[:-1, -1])
        return total.reshape(jnp.shape(position) + values.shape[1:])


def _chebyshev_sum(
    series: Float[Array, "terms panels m"], t: Float[Array, "... panels 1"]
) -> Float[Array, "... panels m"]:
    """Σ series[k] T_k(t), by Clenshaw's recurrence."""
    zero = jnp.zeros(jnp.broadcast_shapes(t.shape, series.shape[1:]))
    recur = lambda b, c: ((c + 2 * t * b[0] - b[1], b[0]), None)
    (first, second), _ = jax.lax.scan(recur, (zero, zero), series[::-1])
    return first - t * second


def lay_out(steps: Steps, hot: Scalar, cold: Scalar) -> tuple[Panels, Scalar, Scalar]:
    """The panels between two temperatures, and those of their first and last node."""
    width = jnp.log(hot / cold)
    x = jnp.clip(jnp.log(hot / steps.T.ravel()) / width, -_FAR, _FAR)
    gaps = jnp.minimum(steps.half_width.ravel() / width, _WIDEST_GAP)
    order, far = jnp.argsort(x), np.array([_FAR])
    x, gaps = x[order], gaps[order]
    # These are the stretches before the first step, between any two, and after the last.
    before, after = jnp.append(-far, x), jnp.append(x, far)
    start = jnp.maximum(jnp.append(0.0, jax.lax.cummax(x + gaps)), 0.0)
    end = jnp.minimum(jnp.append(jax.lax.cummin(x - gaps, reverse=True), 1.0), 1.0)
    rank = jnp.cumsum(end - start > _NARROWEST_PANEL)
    count, slots = jnp.minimum(rank[-1], MOST_PANELS), np.arange(1, MOST_PANELS + 1)
    opening = jnp.sum(rank < jnp.minimum(slots, count)[:, None], axis=1)
    closing = jnp.where(slots < count, opening, jnp.sum(rank < rank[-1]))

    first, last = start[opening[0]], end[closing[-1]]
    rescaled = lambda x: (x - first) / (last - first)
    panels = Panels(
        start=rescaled(start[opening]),
        end=rescaled(end[closing]),
        step_before=rescaled(before[opening]),
        step_after=rescaled(after[closing]),
        used=count.astype(jnp.int32),
    )
    return panels, hot * jnp.exp(-width * first), hot * jnp.exp(-width * last)
