"""`Sphaleron`, the result of `sphaleron`.

Its hidden `Profile` holds the unknowns of `energy.py` as a polynomial on each interval of the
radius. A result that comes out of `jax.vmap` holds a batch of profiles along leading axes.
"""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .._arrays import Scalar
from .._bounce.mesh import Profile, evaluate
from .._numerics.eager import over_axes
from .._numerics.inputs import real
from .._reporting.field_names import FieldNames
from .._reporting.results import Result
from .._reporting.status import Status
from .energy import gauge_profile


@jax.jit
def _at(profile: Profile, vacuum: Array, mu: Array, g: Array, r: Array) -> tuple[Array, Array]:
    """f and φ at the radii `r`, for each sphaleron of a batch."""

    def one(profile: Profile, vacuum: Array, mu: Scalar, g: Scalar) -> tuple[Array, Array]:
        # Past the mesh f has long reached one, and a scalar that is left is a massless one.
        end = profile.edges[-1]
        inside = jnp.where(r > end, end, r)
        u, decay = evaluate(profile, inside), end / jnp.where(r > end, r, end)
        return gauge_profile(mu, g, inside, u[..., 0]), vacuum + u[..., 1:] * decay[..., None]

    return over_axes(one, mu.ndim)(profile, vacuum, mu, g)


class Sphaleron(Result):
    """An electroweak sphaleron. `found(r)` gives the fields at any radius, and `found.f(r)` f.

    Attributes:
        energy: E, the height of the barrier between vacua of different baryon number.
        energy_over_T: E/T. The rate of washout falls as exp(−E/T).
        v: The root of the sum of the doublets' squares in the vacuum.
        v_over_T: v/T.
        T: The temperature.
        g: The gauge coupling.
        vacuum: The refined minimum, which the fields approach far away.
        error: The estimated relative error of `energy`.
        status: How the solve ended; `ok` is true if it succeeded.
        fields: The names of the model's fields, or None.
    """

    energy: Float[Array, "*batch"]
    energy_over_T: Float[Array, "*batch"]
    v: Float[Array, "*batch"]
    v_over_T: Float[Array, "*batch"]
    T: Float[Array, "*batch"]
    g: Float[Array, "*batch"]
    vacuum: Float[Array, "*batch n"]
    error: Float[Array, "*batch"]
    status: Status
    _profile: Profile
    _mu: Float[Array, "*batch"]
    fields: FieldNames = eqx.field(static=True, default=None)
    _shown: ClassVar = ("energy", "energy_over_T", "v", "v_over_T", "T", "g", "vacuum", "error")

    def _at(self, r: Float[ArrayLike, "..."]) -> tuple[Array, Array]:
        r = jnp.asarray(real(r, "r"), float)
        return _at(self._profile, self.vacuum, self._mu, self.g, jnp.where(r < 0, -r, r))

    def __call__(self, r: Float[ArrayLike, "..."]) -> Float[Array, "... n"]:
        """The model's fields at the radius `r`."""
        return self._at(r)[1]

    def f(self, r: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
        """The profile of the gauge field, which rises from 0 at the centre to 1 far away."""
        return self._at(r)[0]
