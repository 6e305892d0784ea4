"""Minima of a thermal potential at one temperature."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float

from .._numerics.arrays import Array
from .._numerics.kernels import kernel
from .._numerics.linalg import matvec, second_order, solve_curved
from .._numerics.minimise import Descent, descend, difference
from .._numerics.staging import Function

COLDEST = 1e-10  # This share of the field scale stands for T = 0, where m²/T² cannot be formed.


class Scales(NamedTuple):
    """The largest and the smallest vev that the model is known to have."""

    large: Float[Array, ""]
    small: Float[Array, ""]


def scales_of(points: Float[Array, "k n"], xp: Any = jnp) -> Scales:
    """The scales of some field points. `xp` is `numpy` for concrete ones."""
    sizes = xp.abs(points)
    large = xp.max(sizes)
    return Scales(large, xp.min(xp.where(sizes > 1e-7 * large, sizes, large)))


def expand(V: Function, phi: Float[Array, " n"], T: Any) -> tuple[Any, Any, Any]:
    """V, its gradient and its Hessian, with T as the last variable."""
    return second_order(lambda x: V(x[:-1], x[-1]), jnp.append(phi, T))


def minimum_at(
    V: Function, start: Float[Array, " n"], T: Any, scales: Scales, radius: Any, **options: Any
) -> Descent:
    """Descend at temperature `T`. Vevs may grow with T, so that counts towards the scale."""
    scale = jnp.maximum(scales.large, T)
    return descend(lambda x: expand(V, x, T), start, scale, radius, extra=1, **options)


def drift(hessian: Float[Array, "n+1 n+1"]) -> Float[Array, " n"]:
    """dφ/dT = −M⁻¹ ∂(∇V)/∂T."""
    M = hessian[:-1, :-1]
    return jax.lax.custom_linear_solve(
        lambda x: matvec(M, x),
        -hessian[:-1, -1],
        lambda _, right: solve_curved(jax.lax.stop_gradient(M), right),
        symmetric=True,
    )


class TwoMinima(NamedTuple):
    """Two descents, with V of the first minus V of the second and its rounding error."""

    first: Descent
    second: Descent
    drop: Float[Array, ""]
    noise: Float[Array, ""]


@kernel
def settle_two(
    V: Function, starts: Float[Array, "2 n"], T: Float[Array, "2"], radius: Any, scales: Scales
) -> TwoMinima:
    """Descend from two points. Every search calls this, so the model compiles into it once."""
    both = jax.lax.map(lambda a: minimum_at(V, a[0], a[1], scales, radius), (starts, T))
    first, second = (jax.tree.map(lambda x, i=i: x[i], both) for i in range(2))
    return TwoMinima(first, second, *difference(lambda x: V(x, T[0]), first.x, second.x))


def are_images(a: Descent, b: Descent, xp: Any = jnp) -> Any:
    """Whether two minima at one temperature are the same, or related by some symmetry.

    No symmetry has to be known: images agree in depth, in entropy and in all their masses.
    """
    stiff = xp.abs(a.curvatures)
    masses = xp.abs(a.curvatures - b.curvatures) <= 1e-5 * stiff + 1e-12 * xp.max(stiff)
    energy = xp.max(stiff) * xp.sum(a.x**2 + b.x**2)
    depth = xp.abs(a.value - b.value) <= 1e-13 * (xp.abs(a.value) + energy)
    s_a, s_b = a.gradient[-1], b.gradient[-1]
    slack = 1e-8 * xp.abs(s_a) + 1e-9 * xp.sum(xp.abs(a.hessian[-1, :-1]) * xp.max(xp.abs(a.x)))
    return xp.all(masses) & depth & (xp.abs(s_a - s_b) <= slack)
