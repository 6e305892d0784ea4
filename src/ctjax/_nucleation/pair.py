"""A pair of phases: all that nucleation, percolation and the walls need to know of a diagram.

Each phase is a `Track`, the table of its minimum against T (`_phases/continuation.py`). A step is a
point at which a phase changes continuously (`steps.py`), and the tracks run on through those. A
pair is made from a model's full list of phases (`surveyed_pair.py`) or from two guesses
(`guessed_pair.py`).
"""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jaxtyping import Float

from .._arrays import Array, Flag, Scalar
from .._compilation.function import Function
from .._numerics.minimise import Scales
from .._phases.continuation import Track
from .._phases.critical import smooth_vacuum
from .steps import Steps


class Ground(NamedTuple):
    """The deepest cold minimum. Energy densities are counted from it."""

    phi: Float[Array, " n"]
    energy: Scalar
    T: Scalar  # `T_zero`, or the model's `T_min`
    T_zero: Scalar  # the tiny temperature that stands for zero


class Pair(NamedTuple):
    """Two phases, each followed through its steps. The first can decay into the second between
    `T_hot` and `T_cold`."""

    false: Track
    true: Track
    steps: Steps
    T_hot: Scalar
    T_cold: Scalar
    T_crit: Scalar  # NaN if the two do not cross
    at_crit: Float[Array, "2 n"]  # the two minima at `T_crit`
    ground: Ground
    scales: Scales
    is_found: Flag  # False if two guesses led to no pair, which cannot raise under `jit`

    @property
    def n(self) -> int:
        """The number of fields."""
        return len(self.ground.phi)

    @property
    def stops_at_T_min(self) -> Flag:
        """Whether it is the model's `T_min` that ends the range on the cold side."""
        return (self.T_cold <= self.ground.T) & (self.ground.T > self.ground.T_zero)

    @property
    def reaches_zero(self) -> Flag:
        """Whether the decay stays possible down to T = 0."""
        return self.T_cold <= 2 * self.ground.T_zero

    def without_tracks(self) -> "Pair":
        """The pair without its large arrays, for kernels that do not read them."""
        return self._replace(false=cast(Track, None), true=cast(Track, None))


def vacuum_energy(value: Scalar, slope: Scalar, T: Scalar) -> Scalar:
    """V less its radiation: V − T V′/4, from V and V′ = ∂V/∂T. At T = 0 this is V."""
    return value - T * slope / 4


def smooth_ground_energy(V: Function, ground: Ground) -> Scalar:
    """The vacuum energy of the deepest cold minimum, moving with the couplings."""
    phi = smooth_vacuum(V, ground.phi, ground.T)
    value, slope = jax.jvp(lambda T: V(phi, T), (ground.T,), (jnp.ones_like(ground.T),))
    return vacuum_energy(value, slope, ground.T)
