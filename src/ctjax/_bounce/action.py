"""The action on a mesh, S = Ω (λ^(d−2) K + λ^d U), with its gradient and Newton's matrix.

K and U are the kinetic and potential integrals, and λ stretches the mesh. Treating λ as an
unknown lets the mesh follow a thin wall. It duplicates one motion of the profile, so steps are
pinned: they may not shift the wall across the mesh.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._numerics.linalg import EPS, matmul, matvec
from . import elimination
from .mesh import DEGREE, Profile, Rule, assemble, by_element, by_node, lobatto, measure, slopes

Nodal = Float[Array, "nodes n"]
_CENTRE_PENALTY = 0.01


def solid_angle(dim: int) -> float:
    """The area of the unit sphere in `dim` dimensions."""
    return 2 * math.pi ** (dim / 2) / math.gamma(dim / 2)


class Operators(NamedTuple):
    """What the action needs of a mesh."""

    stiffness: Float[Array, "elements degree+1 degree+1"]
    weights: Float[Array, " nodes"]
    boundary: Float[Array, " nodes"]


def boundary_term(edges: Float[Array, " elements+1"], dim: int) -> Float[Array, ""]:
    """b such that b u²/2 is the kinetic energy past the last edge: exact for a massless field
    in more than two dimensions, and a massive one has decayed there."""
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
    return Operators(stiffness, nodal, boundary_term(edges, dim) * last)


def kinetic(ops: Operators, u: Nodal) -> tuple[Float[Array, ""], Nodal]:
    """K and its gradient."""
    local = by_element(u)
    local = local - local[:, :1]
    force = matmul(ops.stiffness, local)
    edge = ops.boundary[:, None] * u
    return (jnp.sum(local * force) + jnp.sum(edge * u)) / 2, assemble(force) + edge


def is_drowned(weights: Array, values: Array, floor: Any, rtol: Any) -> Any:
    """Whether a large constant in V leaves too few digits of ∫ (V − V_false)."""
    volume = jnp.sum(jnp.where(values != floor, weights, 0.0)) + 1e-3 * jnp.sum(weights)
    return EPS * jnp.abs(floor) * volume >= rtol / 10 * jnp.sum(weights * jnp.abs(values - floor))


def heights(
    profile: Profile,
    rule: Rule,
    values: Float[Array, "elements points"],
    gradients: Float[Array, "elements points n"],
    floor: Any,
    integrate: Any,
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
    floor: Any,
    rtol: Any,
) -> Float[Array, ""]:
    """U, from the potential and its gradient at the nodes."""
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
    corner: Float[Array, ""]
    pin: Nodal


def border(dim: int, K: Any, dK: Nodal, U: Any, dU: Nodal, pinned: Nodal) -> Border:
    """The border at λ = 1, from K, U and their gradients."""
    return Border((dim - 2) * dK + dim * dU, (dim - 2) ** 2 * K + dim**2 * U, pinned)


def solve_bordered(
    ops: Operators,
    curvature: Float[Array, "nodes n n"],
    rows: Border,
    right: Float[Array, "nodes n k"],
    right_border: Float[Array, "2 k"],
) -> tuple[Float[Array, "nodes n k"], Float[Array, "2 k"], Int[Array, ""]]:
    """Solve with Newton's matrix, and count the negative modes of the action."""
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
