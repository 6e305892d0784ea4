"""The action on a mesh, S = Ω (λ^(d−2) K + λ^d U), with its gradient and Newton's matrix.

K and U are the kinetic and potential integrals, and λ stretches the mesh. Treating λ as an
unknown lets the mesh follow a thin wall. It duplicates one motion of the profile, so steps are
pinned: they may not shift the wall across the mesh.

With u = φ − φ_false, they are K = ∫ r^(d−1) u′²/2 dr and U = ∫ r^(d−1) (V − V_false) dr. Ω is the
area of the unit sphere in d dimensions. `mesh.py` defines the mesh, with its elements and nodes.
Newton's matrix is the Hessian of S in the values of u at the nodes. Its border is two more rows and
columns, one for ln λ and one for the Lagrange multiplier of the pin. `floor` is V_false.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays import Flag, Integer, Scalar
from .._numerics.linalg import EPS, matmul, matvec
from . import elimination
from .mesh import (
    DEGREE,
    Profile,
    Quadrature,
    assemble,
    by_element,
    by_node,
    lobatto,
    measure,
    slopes,
)

Nodal = Float[Array, "nodes n"]
# The weight of u′(0)² in K. The true bounce has u′(0) = 0, so the value does not move the answer.
_CENTRE_PENALTY = 0.01


def solid_angle(dim: int) -> float:
    """The area of the unit sphere in `dim` dimensions."""
    return 2 * math.pi ** (dim / 2) / math.gamma(dim / 2)


class Operators(NamedTuple):
    """What the action needs of a mesh."""

    stiffness: Float[Array, "elements degree+1 degree+1"]
    weights: Float[Array, " nodes"]
    boundary: Float[Array, " nodes"]


def boundary_term(edges: Float[Array, " elements+1"], dim: int) -> Scalar:
    """The b for which b u²/2 is the kinetic energy past the last edge.

    It is exact for a massless field in more than two dimensions, and a massive one has decayed
    there.
    """
    return max(dim - 2, 1) * edges[-1] ** (dim - 2)


def operators(edges: Float[Array, " elements+1"], dim: int) -> Operators:
    """The kinetic matrices, which are exact, and the weights of the potential at the nodes."""
    exact = lobatto(DEGREE + 2)
    products = exact.slopes[:, :, None] * exact.slopes[:, None, :]
    weights = measure(edges, dim, exact) / jnp.diff(edges)[:, None] ** 2
    nodal = assemble(measure(edges, dim, lobatto()))
    last = np.arange(len(nodal)) == len(nodal) - 1
    # The factor r^(d−1) leaves the centre almost free, so the true u′(0) = 0 is added as a penalty.
    centre = np.zeros(weights.shape)
    centre[0, 0] = _CENTRE_PENALTY
    weights += centre * edges[1] ** (dim - 2)
    stiffness = jnp.sum(weights[:, :, None, None] * products, axis=1)
    return Operators(stiffness=stiffness, weights=nodal, boundary=boundary_term(edges, dim) * last)


def kinetic(ops: Operators, u: Nodal) -> tuple[Scalar, Nodal]:
    """K = ∫ r^(d−1) u′²/2 dr, and its gradient in the nodal values."""
    local = by_element(u)
    local = local - local[:, :1]
    force = matmul(ops.stiffness, local)
    edge = ops.boundary[:, None] * u
    return (jnp.sum(local * force) + jnp.sum(edge * u)) / 2, assemble(force) + edge


def is_drowned(weights: Array, values: Array, floor: Scalar, rtol: Scalar) -> Flag:
    """Whether a large constant in V leaves too few digits of ∫ (V − V_false).

    That is so once the rounding of V_false, over the bubble's volume, reaches a tenth of `rtol`.
    """
    volume = jnp.sum(jnp.where(values != floor, weights, 0.0)) + 1e-3 * jnp.sum(weights)
    return EPS * jnp.abs(floor) * volume >= rtol / 10 * jnp.sum(weights * jnp.abs(values - floor))


def heights(
    profile: Profile,
    rule: Quadrature,
    values: Float[Array, "elements points"],
    gradients: Float[Array, "elements points n"],
    floor: Scalar,
    integrate: Flag,
) -> Float[Array, "elements points"]:
    """V − V_false at a rule's points: by subtraction, or if `integrate` as ∫ ∇V · dφ."""
    direct = values - floor
    along = jnp.diff(profile.edges)[:, None] * jnp.sum(gradients * slopes(profile, rule), axis=-1)
    within = -matvec(rule.integrals, along)
    later = np.triu(np.ones((len(values),) * 2), 1)
    tail = jnp.sum(gradients[-1, -1] * profile.u[-1]) / 2
    integrated = within + matvec(later, within[:, 0])[:, None] + tail
    return jnp.where(integrate, integrated, direct)


def potential_energy(
    profile: Profile,
    ops: Operators,
    values: Float[Array, " nodes"],
    gradients: Nodal,
    floor: Scalar,
    rtol: Scalar,
) -> Scalar:
    """U = ∫ r^(d−1) (V − V_false) dr, from V and ∇V at the nodes. `floor` is V_false."""
    drowned = is_drowned(ops.weights, values, floor, rtol)
    height = heights(profile, lobatto(), by_element(values), by_element(gradients), floor, drowned)
    return jnp.sum(ops.weights * by_node(height))


def pin(profile: Profile) -> Nodal:
    """The direction in which the profile may not step: that of shifting the wall."""
    widths = jnp.diff(profile.edges)[:, None, None]
    return assemble(widths * lobatto().weights[:, None] * slopes(profile, lobatto()))


class Border(NamedTuple):
    """The rows of Newton's matrix for ln λ and for the pin."""

    stretch: Nodal
    corner: Scalar
    pin: Nodal


def border(dim: int, K: Scalar, dK: Nodal, U: Scalar, dU: Nodal, pinned: Nodal) -> Border:
    """The border at λ = 1: the derivatives of ∂S/∂ln λ = (d − 2) K + d U in u and in ln λ."""
    stretch, corner = (dim - 2) * dK + dim * dU, (dim - 2) ** 2 * K + dim**2 * U
    return Border(stretch=stretch, corner=corner, pin=pinned)


def solve_bordered(
    ops: Operators,
    curvature: Float[Array, "nodes n n"],
    rows: Border,
    right: Float[Array, "nodes n k"],
    right_border: Float[Array, "2 k"],
) -> tuple[Float[Array, "nodes n k"], Float[Array, "2 k"], Integer]:
    """Solve with Newton's matrix, and count the negative modes of the action.

    The matrix is [[A, B], [Bᵀ, C]], where A is the Hessian in the nodal values and B holds the two
    columns of the border. A is eliminated first, which leaves the 2 × 2 matrix C − Bᵀ A⁻¹ B. The
    negative eigenvalues of the two add up to those of the whole.
    """
    identity = np.eye(right.shape[1])
    blocks = ops.weights[:, None, None] * curvature + ops.boundary[:, None, None] * identity
    sides = jnp.stack([rows.stretch, rows.pin], axis=-1)
    x, negative = elimination.solve(ops.stiffness, blocks, jnp.concatenate([sides, right], -1))
    products = jnp.sum(sides[..., :, None] * x[..., None, :], axis=(0, 1))
    a, b, c = rows.corner - products[0, 0], -products[0, 1], -products[1, 1]
    determinant, (top, bottom) = a * c - b * b, right_border - products[:, 2:]
    y = jnp.stack([c * top - b * bottom, a * bottom - b * top]) / determinant
    negative += jnp.where(determinant < 0, 1, jnp.where(a < 0, 2, 0))
    return x[..., 2:] - matmul(x[..., :2], y), y, negative - 1  # one belongs to the pin
