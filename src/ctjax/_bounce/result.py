"""`Bounce`, the result of `find_bounce`, and the lengths that it reads off its profile.

The solver's `Profile` (`mesh.py`) holds u = φ − φ_false as a polynomial on each interval of the
radius. A `Bounce` that comes out of `jax.vmap` holds a batch of profiles along leading axes.
"""

import functools
from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._arrays import Integer, Scalar, Values
from .._numerics.eager import over_axes
from .._numerics.inputs import real
from .._numerics.interpolation import linear
from .._numerics.linalg import norm, with_slope
from .._reporting.field_names import FieldNames
from .._reporting.results import Result
from .._reporting.status import Status
from .mesh import Profile, by_node, evaluate, radii


def _grid(profile: Profile) -> Float[Array, " points"]:
    return by_node(radii(profile.edges, np.linspace(0, 1, 17)))


def _with_slope(profile: Profile, r: Values) -> tuple[Array, Array]:
    return with_slope(lambda x: evaluate(profile, x), r)


def _radius(profile: Profile) -> Scalar:
    """The root of |u(r)|² = |u(0)|²/4, from a first guess between the nodes."""
    fixed = jax.lax.stop_gradient(profile)
    distance = jax.lax.cummax(norm(fixed.u), reverse=True)
    r = linear(-distance[0] / 2, -distance, by_node(radii(fixed.edges)))

    def polish(_: Integer, r: Values) -> Scalar:  # Newton's steps carry the derivatives along.
        u, slope = _with_slope(profile, r)
        return r - (jnp.sum(u * u) - jnp.sum(profile.u[0] ** 2) / 4) / (2 * jnp.sum(u * slope))

    return jax.lax.fori_loop(0, 5, polish, r)


def _thickness(profile: Profile) -> Scalar:
    return norm(profile.u[0]) / norm(_with_slope(profile, _radius(profile))[1])


def _offsets(profile: Profile) -> Float[Array, "points n"]:
    return evaluate(profile, _grid(profile))


def _slopes(profile: Profile) -> Float[Array, "points n"]:
    r = _grid(profile)
    return jnp.where(r[:, None] == 0, 0.0, _with_slope(profile, r)[1])


@functools.partial(jax.jit, static_argnums=0)
def _each(function: Callable[..., Array], profile: Profile, *args: Array) -> Array:
    """`function` for each profile of a batch."""
    return over_axes(lambda one: function(one, *args), profile.edges.ndim - 1)(profile)


class Bounce(Result):
    """A critical bubble. `bounce(r)` gives the field at any radius.

    Attributes:
        action: The Euclidean action. It is infinite where the false vacuum is stable.
        error: The estimated relative error of `action`.
        status: How the solve ended; `ok` is true if it succeeded.
        false_vacuum: The refined false vacuum.
        true_vacuum: The minimum that the centre of the bubble rolls into, which need not be the
            one that was asked for. Where there is none, the point that was given.
        paths: With `keep_paths`, the path at each round of deformation, as (rounds, points, n).
        dim: The number of dimensions.
        fields: The names of the fields, if the bounce comes from a `Model` that has them.
    """

    action: Float[Array, "*batch"]
    error: Float[Array, "*batch"]
    status: Status
    false_vacuum: Float[Array, "*batch n"]
    true_vacuum: Float[Array, "*batch n"]
    _profile: Profile
    paths: Float[Array, "*batch rounds points n"] | None = None
    dim: int = eqx.field(static=True, default=3)
    fields: FieldNames = eqx.field(static=True, default=None)
    _shown: ClassVar = (
        "action", "error", "false_vacuum", "true_vacuum", "radius", "wall_thickness",
    )  # fmt: skip

    @property
    def r(self) -> Float[Array, "*batch points"]:
        """The solver's own grid of radii, from 0 into the tail."""
        return _each(_grid, self._profile)

    @property
    def phi(self) -> Float[Array, "*batch points n"]:
        """The field at `r`. The grid moves with the couplings: differentiate `bounce(r)`."""
        return self.false_vacuum[..., None, :] + _each(_offsets, self._profile)

    @property
    def dphi(self) -> Float[Array, "*batch points n"]:
        """dφ/dr at `r`."""
        return _each(_slopes, self._profile)

    @property
    def radius(self) -> Float[Array, "*batch"]:
        """Where |φ − φ_false| has fallen to half of its value at the centre."""
        return _each(_radius, self._profile)

    @property
    def wall_thickness(self) -> Float[Array, "*batch"]:
        """|φ(0) − φ_false| / |dφ/dr| at `radius`: 2δ for a wall tanh(r/δ)."""
        return _each(_thickness, self._profile)

    def __call__(self, r: Float[ArrayLike, "..."]) -> Float[Array, "... n"]:
        r = jnp.asarray(real(r, "r"), float)
        false = jnp.expand_dims(self.false_vacuum, tuple(range(-1 - r.ndim, -1)))
        return false + _each(evaluate, self._profile, jnp.where(r < 0, -r, r))


def profile_of(bounce: Bounce) -> Profile:
    """The solver's own form of a bounce."""
    return bounce._profile
