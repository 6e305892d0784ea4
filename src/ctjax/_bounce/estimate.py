"""The action at a second resolution, and from it the error of the first.

For d > 2 the action is taken at the stretch that makes it stationary,

    S = Ω (2K/d) [(d − 2) K/(d |U|)]^(d/2 − 1).

Its error has four parts: the change of U under a finer quadrature, the gain r²/2k from each
polynomial of higher degree with residual r and stiffness k, the tail past the mesh, and rounding.

K and U are the kinetic and potential integrals of `action.py`, Ω is the area of the unit sphere,
and a stretch rescales the radius. The virial identity is (d − 2) K + d U = 0. The error is found
for each element of the mesh (`mesh.py`), so that `finish.py` knows where to refine it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial import legendre

from .._arrays import Potential, Scalar
from .._numerics.linalg import EPS, TINY, matmul, norm
from .action import boundary_term, heights, is_drowned, solid_angle
from .mesh import DEGREE, Profile, by_element, lobatto, measure, slopes

_FINE = 2 * DEGREE
_MORE_DEGREES = 4


class Estimate(NamedTuple):
    """The action and the parts of its relative error."""

    action: Scalar
    by_element: Float[Array, " elements"]
    tail: Scalar
    rest: Scalar  # rounding, and the miss of the virial identity
    rise: Scalar  # the derivative of ln |U| in a, for the profiles eᵃ u

    @property
    def error(self) -> Scalar:
        return jnp.sum(self.by_element) + self.tail + self.rest


def higher_modes() -> tuple[np.ndarray, np.ndarray]:
    """The next polynomials that vanish at an element's ends, and their slopes."""
    x, basis = 2 * lobatto(_FINE).x - 1, np.eye(DEGREE + _MORE_DEGREES)[:, DEGREE:]
    return legendre.legval(x, legendre.legint(basis, lbnd=-1)) / 2, legendre.legval(x, basis)


def estimate(
    V: Potential,
    false: Float[Array, " n"],
    floor: Scalar,
    profile: Profile,
    dim: int,
    rtol: Scalar,
) -> Estimate:
    """Integrate with twice the points, and ask what polynomials of higher degree would gain."""
    coarse, fine = lobatto(), lobatto(_FINE)
    local, widths = by_element(profile.u), jnp.diff(profile.edges)[:, None, None]
    points = jnp.concatenate([local, matmul(fine.values, local)], axis=1)
    values, gradients = jax.vmap(jax.value_and_grad(V))(false + points.reshape(-1, len(false)))
    values, gradients = values.reshape(points.shape[:2]), gradients.reshape(points.shape)
    split = DEGREE + 1
    weights, speed = measure(profile.edges, dim, fine), slopes(profile, fine)
    noisy = is_drowned(weights, values[:, split:], floor, rtol)
    at_nodes = heights(profile, coarse, values[:, :split], gradients[:, :split], floor, noisy)
    height = heights(profile, fine, values[:, split:], gradients[:, split:], floor, noisy)
    U_parts = jnp.sum(weights * height, axis=1)
    quadrature = U_parts - jnp.sum(measure(profile.edges, dim, coarse) * at_nodes, axis=1)
    u_end, r_end = profile.u[-1], profile.edges[-1]
    U = jnp.sum(U_parts)
    outside = boundary_term(profile.edges, dim) * jnp.sum(u_end**2)
    K = (jnp.sum(weights[..., None] * speed**2) + outside) / 2

    modes, mode_slopes = higher_modes()
    weights = weights[..., None]
    residual = matmul(mode_slopes, weights * speed) / widths
    residual += matmul(modes, weights * gradients[:, split:])
    stiffness = matmul(mode_slopes**2, weights) / widths**2
    gain = jnp.sum(residual**2 / stiffness, axis=(1, 2)) / 2

    # The action is stationary in λ: a miss of the virial identity counts in second order.
    virial = ((dim - 2) * K + dim * U) / K
    S = 2 * K / dim * ((dim - 2) * K / (dim * jnp.abs(U))) ** (dim / 2 - 1) if dim > 2 else K + U
    mass_sq = jnp.abs(jnp.sum(gradients[-1, -1] * u_end)) / (jnp.sum(u_end**2) + TINY)
    tail = r_end ** (dim - 1) * jnp.sum(u_end**2) * (jnp.sqrt(mass_sq) + (dim <= 2) / r_end)
    moved = norm(points[:, split:]) > 1e-4 * jnp.max(norm(profile.u))
    noise = jnp.abs(height) + jnp.where(noisy, 0.0, jnp.abs(floor) * (moved | (height != 0)))
    noise += jnp.sum(jnp.abs(gradients[:, split:] * (false + points[:, split:])), axis=-1)
    rounding = EPS * (jnp.sum(weights[..., 0] * noise) + 1e3 * K)
    return Estimate(
        action=solid_angle(dim) * S,
        by_element=(jnp.abs(quadrature) + 2 * gain) / S,
        tail=tail / S,
        rest=rounding / S + virial**2,
        rise=jnp.sum(weights * gradients[:, split:] * points[:, split:]) / U,
    )
