"""Spectral elements in the radius: the basis, the profile on it, and where the edges go.

The radius is cut at `edges` into intervals, the elements. On each the profile is a polynomial, held
as its values at the nodes. These are the Gauss-Lobatto points: the element's two ends, and the
extrema of a Legendre polynomial in between. Neighbours share a node, so the profile is continuous.
Where the edges go sets only the error, which `estimate.py` measures afterwards.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from numpy.polynomial import legendre

from .._arrays import Array, Scalar
from .._numerics.interpolation import cell_of, linear, rows, running_sum
from .._numerics.linalg import TINY, matmul, norm

DEGREE = 6


class Quadrature(NamedTuple):
    """A quadrature on [0, 1], with the matrices that take nodal values to its points."""

    x: np.ndarray
    weights: np.ndarray
    values: np.ndarray  # from the values at the nodes to the polynomial at `x`
    slopes: np.ndarray  # from the same to its derivative at `x`
    integrals: np.ndarray  # from a function at the points to its integral from each point to 1


def _lobatto_points(degree: int) -> np.ndarray:
    inner = np.sort(legendre.Legendre.basis(degree).deriv().roots().real)
    return np.concatenate([[-1.0], inner, [1.0]])


@functools.cache
def _to_legendre() -> np.ndarray:
    """The matrix that takes the values at the nodes to the coefficients of a Legendre series."""
    return np.linalg.inv(legendre.legvander(_lobatto_points(DEGREE), DEGREE))


@functools.cache
def lobatto(degree: int = DEGREE) -> Quadrature:
    """The Gauss-Lobatto rule with `degree + 1` points. The default one is the nodes' own."""
    x = _lobatto_points(degree)
    weights = 1 / (degree * (degree + 1) * legendre.Legendre.basis(degree)(x) ** 2)
    values = legendre.legval(x, _to_legendre()).T
    slopes = 2 * legendre.legval(x, legendre.legder(_to_legendre())).T
    primitives = legendre.legint(np.linalg.inv(legendre.legvander(x, degree)), lbnd=1)
    integrals = -legendre.legval(x, primitives).T / 2
    return Quadrature(
        x=(x + 1) / 2, weights=weights, values=values, slopes=slopes, integrals=integrals
    )


class Profile(NamedTuple):
    """`u = φ − φ_false` at the nodes of the elements between `edges`."""

    edges: Float[Array, " elements+1"]
    u: Float[Array, "nodes n"]


def by_element(nodal: Float[Array, "nodes ..."]) -> Float[Array, "elements degree+1 ..."]:
    """Each element's nodes, with the shared ones repeated."""
    body = nodal[:-1].reshape(-1, DEGREE, *nodal.shape[1:])
    return jnp.concatenate([body, nodal[DEGREE::DEGREE, None]], axis=1)


def by_node(local: Float[Array, "elements points ..."]) -> Float[Array, "nodes ..."]:
    """The inverse of `by_element`, for values that agree where elements meet."""
    return jnp.concatenate([local[:, :-1].reshape(-1, *local.shape[2:]), local[-1:, -1]])


def assemble(local: Float[Array, "elements degree+1 ..."]) -> Float[Array, "nodes ..."]:
    """Add up the elements' shares of each node."""
    handed = jnp.concatenate([jnp.zeros_like(local[:1, -1:]), local[:-1, -1:]])
    return by_node(jnp.concatenate([local[:, :1] + handed, local[:, 1:]], axis=1))


def radii(
    edges: Float[Array, " elements+1"], x: np.ndarray | None = None
) -> Float[Array, "elements points"]:
    """The radii at fractions `x` of each element, by default those of the nodes."""
    return edges[:-1, None] + jnp.diff(edges)[:, None] * (lobatto().x if x is None else x)


def measure(
    edges: Float[Array, " elements+1"], dim: int, rule: Quadrature
) -> Float[Array, "e points"]:
    """The weights of ∫ r^(d−1) dr."""
    return jnp.diff(edges)[:, None] * rule.weights * radii(edges, rule.x) ** (dim - 1)


def slopes(profile: Profile, rule: Quadrature) -> Float[Array, "elements points n"]:
    """du/dr at the points of a rule."""
    local = by_element(profile.u)
    return matmul(rule.slopes, local - local[:, :1]) / jnp.diff(profile.edges)[:, None, None]


def evaluate(profile: Profile, r: Float[Array, "..."]) -> Float[Array, "... n"]:
    """The profile at any radius, continued past the last edge by the decay it shows there."""
    edges, local = profile.edges, by_element(profile.u)
    cell = cell_of(*jax.lax.stop_gradient((r, edges)))
    inside = jnp.where(r < edges[-1], r, edges[-1])
    x = (inside - rows(edges, cell)) / rows(jnp.diff(edges), cell)
    # The element's polynomial in powers of 2x − 1, which Horner's rule then sums.
    powers = rows(matmul(np.linalg.inv(np.vander(2 * lobatto().x - 1)), local), cell)
    u = powers[..., 0, :]
    for k in range(1, DEGREE + 1):
        u = u * (2 * x[..., None] - 1) + powers[..., k, :]
    # Outside, |u| falls as it does across the last element, and by at least a factor e per width.
    first, last = (jnp.sum(local[-1, j] ** 2) + TINY for j in (0, -1))
    rate = jnp.maximum(jnp.log(first / last) / 2, 1.0) / (edges[-1] - edges[-2])
    return u * jnp.exp(-rate * (r - inside))[..., None]


def follow_wall(
    r: Float[Array, " k"],
    arc: Float[Array, " k"],
    mass: Scalar,
    reach: Scalar,
    elements: int,
    winding: Scalar,
) -> Float[Array, " elements+1"]:
    """Edges for a profile that has covered the distance `arc` in field space at the radii `r`.

    Elements are narrow in the wall and grow geometrically on both sides. The last edge lies
    `reach` decay lengths past the wall, where `mass` is that of the lightest field in the false
    vacuum. The share `winding` of the elements is spread evenly along the path.

    The wall's middle is where half of the path is covered, and its width follows from the radii at
    20% and 80%. The other edges are evenly spaced in asinh((r − middle)/width). The numerical
    factors affect only how well the mesh fits.
    """
    share = arc / arc[-1]
    inner, middle, outer = linear(np.array([0.2, 0.5, 0.8]), share, r)
    width = jnp.minimum(1.3 * (outer - inner) / 2, 2 * (middle - inner))
    decay = 1 / jnp.maximum(mass, 0.03 / outer)  # The bound keeps it finite for a massless field.
    end = outer + reach * jnp.maximum(decay, width / 2)
    near, far = -jnp.arcsinh(middle / width), jnp.arcsinh((end - middle) / width)
    even = np.linspace(0.0, 1.0, 3 * elements + 1)
    trial = jnp.where(even > 0, middle + width * jnp.sinh(near + (far - near) * even), 0.0)
    # On these finer trial radii, blend that spacing with the distance covered, and cut evenly.
    covered = linear(trial, r, share)
    return linear(even[::3], (1 - winding) * even + winding * covered / covered[-1], trial)


def path_length(u: Float[Array, "k n"]) -> Float[Array, " k"]:
    """The distance along a line of field points."""
    return running_sum(norm(jnp.diff(u, axis=0)))


def winding_share(arc: Float[Array, " k"], u: Float[Array, "k n"]) -> Scalar:
    """For `follow_wall`: the more a path turns, the more elements it needs along its length.

    The turning is measured by the path's length over its greatest distance from the false vacuum.
    """
    return jnp.clip(0.2 + (arc[-1] / jnp.max(norm(u)) - 1.2), 0.2, 0.65)


def share_out_error(
    edges: Float[Array, " elements+1"], errors: Float[Array, " elements"]
) -> Float[Array, " elements+1"]:
    """New edges at which all elements have the same error.

    An element's error is taken to grow as its width to the power 2 × `DEGREE`.
    """
    weight = jnp.maximum(errors / jnp.max(errors), 1e-7) ** (1 / (2 * DEGREE))
    total = running_sum(weight)
    return linear(total[-1] * np.linspace(0.0, 1.0, len(edges)), total, edges)


def remeshed(profile: Profile, edges: Float[Array, " elements+1"]) -> Profile:
    """The same profile on other elements."""
    return Profile(edges=edges, u=evaluate(profile, by_node(radii(edges))))
