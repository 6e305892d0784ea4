"""The energy of a spherical configuration of the gauge field f(r) and the scalars φ(r).

    E = 4π ∫ dr { [4 f′² + 8 f² (1 − f)²/r²]/g² + r² [φ′²/2 + V(φ) − V_vacuum] + (1 − f)² φ·C φ }

C is `Isospin.coupling`, and acts on φ − φ_centre. The sphaleron is the least of E.

To use the bounce's mesh and its linear solver, f is written as a fixed profile f₀ and a remainder:

    f = f₀ + κ r w        f₀ = 1 − (1 + μr) exp(−μr)        κ = g/√8.

Then w has the kinetic term r² w′²/2 of one more scalar, and f(0) = 0 holds exactly. The unknowns
u = (w, φ − φ_vacuum) all vanish far away, and after an integration by parts

    E/4π = μ/g² + ∫ dr { r² u′²/2 + r² (V − V_vacuum) − r f₀″ w/κ + (1 − f)² [(f/κr)² + φ·C φ] }.

The last two terms are the *gauge density*. Past the last edge R, each u counts as a massless field,
whose energy there is R u²/2. That is exact for w, and a massive scalar has decayed by then. All
energies in this package, apart from the final result, are in units of 4π.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from .._arrays import Array, Integer, Scalar
from .._bounce import elimination
from .._bounce.action import Operators, heights, kinetic
from .._bounce.mesh import (
    DEGREE,
    Profile,
    Quadrature,
    assemble,
    by_element,
    by_node,
    lobatto,
    measure,
    radii,
)
from .._compilation.function import Function
from .._numerics.linalg import TINY, matmul, matvec, second_order
from .isospin import Isospin

Unknowns = Float[Array, "nodes n+1"]  # w, and then φ − φ_vacuum

FINE = 2 * DEGREE  # the degree of the quadrature that gives the final energy
# The gauge density at r = 0 is weighted by this factor. It vanishes there in the solution, so the
# factor moves nothing, and only pins the charged fields to zero.
_CENTRE_PENALTY = 1e6


class Problem(NamedTuple):
    """All that the energy depends on besides the profile."""

    V: Function
    T: Scalar
    g: Scalar
    vacuum: Float[Array, " n"]
    isospin: Isospin
    mu: Scalar  # the inverse size of f₀
    quiet_radius: Scalar  # Past it, V − V_vacuum is mostly rounding, and is integrated from ∇V.

    def potential(self, phi: Float[Array, " n"]) -> Scalar:
        return self.V(phi, self.T)


def vev(isospin: Isospin, phi: Float[Array, " n"]) -> Scalar:
    """The root of the sum of the doublets' squares."""
    return jnp.sqrt(jnp.sum(matvec(isospin.doublets, phi - isospin.centre) ** 2))


def gauge_profile(mu: Scalar, g: Scalar, r: Array, w: Array) -> Array:
    """f = f₀ + κ r w."""
    return -jnp.expm1(-mu * r) - mu * r * jnp.exp(-mu * r) + g / np.sqrt(8) * r * w


def gauge_density(problem: Problem, r: Scalar, u: Float[Array, " n+1"]) -> Scalar:
    """−r f₀″ w/κ + (1 − f)² [(f/κr)² + φ·C φ], at one radius."""
    mu, kappa, w = problem.mu, problem.g / np.sqrt(8), u[0]
    fixed = gauge_profile(mu, problem.g, r, 0.0)
    bend = mu**2 * (1 - mu * r) * jnp.exp(-mu * r)
    gap = (1 + mu * r) * jnp.exp(-mu * r) - kappa * r * w  # 1 − f, with all its digits far away
    phi = problem.vacuum + u[1:] - problem.isospin.centre
    magnetic = (fixed / jnp.maximum(r, TINY**0.25) / kappa + w) ** 2
    scalar = jnp.sum(phi * matvec(problem.isospin.coupling, phi))
    return gap**2 * (magnetic + scalar) - r * bend * w / kappa


def operators(edges: Float[Array, " elements+1"]) -> Operators:
    """The kinetic matrices and the weights of V. Unlike a bounce's, they allow a slope at r = 0."""
    exact = lobatto(DEGREE + 2)
    weights = measure(edges, 3, exact) / jnp.diff(edges)[:, None] ** 2
    products = exact.slopes[:, :, None] * exact.slopes[:, None, :]
    volumes = assemble(measure(edges, 3, lobatto()))
    return Operators(
        stiffness=jnp.sum(weights[:, :, None, None] * products, axis=1),
        weights=volumes,
        boundary=edges[-1] * (np.arange(len(volumes)) == len(volumes) - 1),
    )


def potential_density(
    problem: Problem,
    profile: Profile,
    rule: Quadrature,
    values: Float[Array, "elements points"],
    gradients: Float[Array, "elements points n"],
    floor: Scalar,
) -> Float[Array, "elements points"]:
    """V − V_vacuum at the points of a rule, from V and ∇V there. `floor` is V_vacuum."""
    is_quiet: Bool[Array, "elements points"] = radii(profile.edges, rule.x) >= problem.quiet_radius
    scalars = Profile(edges=profile.edges, u=profile.u[:, 1:])
    return heights(scalars, rule, values, gradients, floor, is_quiet)


class Expansion(NamedTuple):
    """The energy at the nodal values u, its gradient, and its Hessian without the kinetic part."""

    u: Unknowns
    energy: Scalar
    gradient: Unknowns
    blocks: Float[Array, "nodes n+1 n+1"]


def expand(problem: Problem, profile: Profile, ops: Operators) -> Expansion:
    """Expand the energy to second order, with the nodes as the points of the quadrature."""
    edges, u = profile
    points = jnp.concatenate([problem.vacuum + u[:, 1:], problem.vacuum[None]])
    values, forces, masses = jax.vmap(lambda phi: second_order(problem.potential, phi))(points)
    local = by_element(values[:-1]), by_element(forces[:-1])
    height = by_node(potential_density(problem, profile, lobatto(), *local, values[-1]))

    gauge = lambda r, u: second_order(lambda u: gauge_density(problem, r, u), u)
    density, slopes, curvatures = jax.vmap(gauge)(by_node(radii(edges)), u)
    lengths = assemble(measure(edges, 1, lobatto()))
    lengths *= np.where(np.arange(len(u)) == 0, _CENTRE_PENALTY, 1.0)

    K, dK = kinetic(ops, u)
    forces = jnp.pad(forces[:-1], ((0, 0), (1, 0)))
    masses = jnp.pad(masses[:-1], ((0, 0), (1, 0), (1, 0)))
    return Expansion(
        u=u,
        energy=problem.mu / problem.g**2 + K + jnp.sum(ops.weights * height + lengths * density),
        gradient=dK + ops.weights[:, None] * forces + lengths[:, None] * slopes,
        blocks=ops.weights[:, None, None] * masses + lengths[:, None, None] * curvatures,
    )


def solve_linear(
    ops: Operators, blocks: Float[Array, "nodes n+1 n+1"], damping: Scalar, right: Unknowns
) -> tuple[Unknowns, Integer]:
    """Solve with the Hessian, its kinetic part times 1 + `damping`, and count negative modes."""
    outside = (1 + damping) * ops.boundary[:, None, None] * np.eye(right.shape[1])
    x, negative = elimination.solve(
        (1 + damping) * ops.stiffness, blocks + outside, right[..., None]
    )
    return x[..., 0], negative


class Sample(NamedTuple):
    """A profile at the points of a quadrature, with what the energy needs there."""

    r: Float[Array, "elements points"]
    u: Float[Array, "elements points n+1"]
    height: Float[Array, "elements points"]  # V − V_vacuum
    force: Float[Array, "elements points n"]  # ∇V
    gauge: Float[Array, "elements points"]  # the gauge density
    lengths: Float[Array, "elements points"]  # the weights of ∫ dr

    def energy_by_element(self) -> Float[Array, " elements"]:
        """The energy without μ/g² and the kinetic term."""
        return jnp.sum(self.lengths * (self.r**2 * self.height + self.gauge), axis=1)


def sample(problem: Problem, profile: Profile, *rules: Quadrature) -> list[Sample]:
    """Sample a profile for each of some quadratures, in one call of the potential."""
    u = jnp.concatenate([matmul(rule.values, by_element(profile.u)) for rule in rules], axis=1)
    offsets = jnp.pad(u[..., 1:].reshape(-1, len(problem.vacuum)), ((0, 1), (0, 0)))
    values, forces = jax.vmap(jax.value_and_grad(problem.potential))(problem.vacuum + offsets)
    arrays = u, values[:-1].reshape(u.shape[:2]), forces[:-1].reshape(*u.shape[:2], -1)
    cuts = np.cumsum([len(rule.x) for rule in rules])[:-1]

    def of_rule(rule: Quadrature, u: Array, own: Array, force: Array) -> Sample:
        r = radii(profile.edges, rule.x)
        return Sample(
            r=r,
            u=u,
            height=potential_density(problem, profile, rule, own, force, values[-1]),
            force=force,
            gauge=jax.vmap(jax.vmap(lambda r, u: gauge_density(problem, r, u)))(r, u),
            lengths=measure(profile.edges, 1, rule),
        )

    return list(map(of_rule, rules, *(jnp.split(x, cuts, axis=1) for x in arrays)))
