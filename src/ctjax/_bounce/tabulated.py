"""What a bounce owes to a potential that is only known on a grid."""

import functools
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from .._compilation.kernels import result_kernel
from .._numerics.implicit import blank_unless
from .._reporting.status import Code
from .derivatives import potential_action
from .mesh import Profile

_WORST_ERROR = 0.3  # Past this the estimate, which is of first order, says nothing.


def off_the_table(code: Any) -> Int[Array, ""]:
    """A table is smooth, and NaN only outside. So that is what stops a descent or a trace."""
    stopped = (code == Code.not_finite) | (code == Code.phase_lost)
    return jnp.where(stopped, jnp.int32(Code.outside_table), code)


@functools.partial(result_kernel, static=1)
def with_table_error(
    dim: int, smooth: PyTree, rough: PyTree, false: Float[Array, " n"], profile: Profile,
    action: Any, error: Any, code: Any,
) -> tuple[Any, Any]:  # fmt: skip
    """The error and the code, given how far a poorer interpolant would move the action."""
    shifts = [potential_action(V, false, profile, dim) for V in (smooth, rough)]
    error = error + jnp.abs((shifts[0] - shifts[1]) / action)
    code = jnp.where((code == Code.ok) & ~(error < _WORST_ERROR), int(Code.inaccurate), code)
    return blank_unless(code == Code.ok, error), off_the_table(code)
