"""The error that a bounce inherits from a potential that is only known on a grid.

Such a table is interpolated by a spline, called `smooth` here. The `rough` splines are other
interpolations of the same table. How far they would move the action estimates the error.
"""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._arrays import Integer, Scalar
from .._compilation.kernels import result_kernel
from .._numerics.implicit import blank_unless
from .._numerics.linalg import EPS
from .._reporting.status import Code
from .action import operators, solid_angle
from .mesh import Profile

_WORST_ERROR = 0.3  # Past this the estimate, which is of first order, says nothing.


def off_the_table(code: Integer) -> Integer:
    """Report a NaN or a lost phase as `outside_table`: a table is smooth, and NaN only outside."""
    stopped = (code == Code.not_finite) | (code == Code.phase_lost)
    return jnp.where(stopped, jnp.int32(Code.outside_table), code)


@functools.partial(result_kernel, static=1)
def with_table_error(
    dim: int, smooth: PyTree, rough: Sequence[PyTree], false: Float[Array, " n"], profile: Profile,
    action: Scalar, error: Scalar, code: Integer,
) -> tuple[Scalar, Integer]:  # fmt: skip
    """The error and the code, given how far the `rough` splines would move the action.

    A change δV moves it by ∫ dᵈx [δV(φ) − δV(φ_false)]. The integrand's size is taken, since its
    signs could cancel by chance.
    """
    points = jnp.concatenate([false + profile.u, false[None]])
    values = jax.vmap(smooth)(points)
    changes = jnp.stack([jax.vmap(V)(points) - values for V in rough])
    sizes = jnp.abs(changes[:, :-1] - changes[:, -1:]) - 4 * EPS * jnp.abs(values[:-1])
    weights = solid_angle(dim) * operators(profile.edges, dim).weights
    error = error + jnp.max(jnp.sum(weights * jnp.maximum(sizes, 0.0), axis=1)) / jnp.abs(action)
    code = jnp.where((code == Code.ok) & ~(error < _WORST_ERROR), int(Code.inaccurate), code)
    return blank_unless(code == Code.ok, error), off_the_table(code)
