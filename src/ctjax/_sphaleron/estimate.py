"""The energy of a relaxed profile at a finer quadrature, and the checks on it.

The error has three parts: the change of the energy under that quadrature, the gain ρ²/2k from each
polynomial of higher degree with the residual ρ and the stiffness k of the field equations, and the
tail past the mesh.

The virial identity is an independent test. Stretching the radius by λ multiplies the gauge field's
energy by 1/λ, the scalars' gradient energy by λ and their potential energy by λ³, so a solution has

    −E_gauge + E_gradient + 3 E_potential = 0.

Here the energies are integrated from f itself, not in the form that was minimised.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float

from .._arrays import Array, Scalar
from .._bounce.estimate import higher_modes
from .._bounce.mesh import Profile, lobatto, slopes
from .._numerics.linalg import TINY, matmul, matvec, norm
from .energy import FINE, Problem, Sample, gauge_density, gauge_profile, sample


class Estimate(NamedTuple):
    """The energy over 4π, and the parts of its relative error."""

    energy: Scalar
    by_element: Float[Array, " elements"]
    tail: Scalar
    virial: Scalar  # the left side of the identity, over the energy

    @property
    def error(self) -> Scalar:
        """The energy is stationary, so a miss of the virial identity counts in second order."""
        return jnp.sum(self.by_element) + self.tail + self.virial**2


def _gain(problem: Problem, fine: Sample, speed: Array, widths: Array) -> Float[Array, " elements"]:
    """What polynomials of higher degree would gain in each element."""
    modes, mode_slopes = higher_modes()
    pull = jax.vmap(jax.vmap(jax.grad(lambda r, u: gauge_density(problem, r, u), 1)))
    lengths, area = fine.lengths[..., None], fine.r[..., None] ** 2
    force = area * jnp.pad(fine.force, ((0, 0), (0, 0), (1, 0))) + pull(fine.r, fine.u)
    residual = matmul(mode_slopes, lengths * area * speed) / widths + matmul(modes, lengths * force)
    stiffness = matmul(mode_slopes**2, lengths * area) / widths**2
    return jnp.sum(residual**2 / stiffness, axis=(1, 2)) / 2


def estimate(problem: Problem, profile: Profile) -> Estimate:
    """Integrate the energy as it is defined, and estimate its error."""
    coarse, fine = sample(problem, profile, lobatto(), lobatto(FINE))
    r, speed, g = fine.r, slopes(profile, lobatto(FINE)), problem.g
    integral = lambda density: jnp.sum(fine.lengths * density)
    r_end, u_end = profile.edges[-1], profile.u[-1, 1:]

    gauge_field = lambda r, w: gauge_profile(problem.mu, g, r, w)
    f, slope = jax.jvp(gauge_field, (r, fine.u[..., 0]), (jnp.ones_like(r), speed[..., 0]))
    gauge = integral(4 * slope**2 + 8 * (f * (1 - f) / jnp.maximum(r, TINY)) ** 2) / g**2
    phi = problem.vacuum + fine.u[..., 1:] - problem.isospin.centre
    angular = (1 - f) ** 2 * jnp.sum(phi * matvec(problem.isospin.coupling, phi), axis=-1)
    gradient = integral(r**2 * jnp.sum(speed[..., 1:] ** 2, axis=-1) / 2 + angular)
    gradient += r_end * jnp.sum(u_end**2) / 2
    potential = integral(r**2 * fine.height)
    energy = gauge + gradient + potential

    quadrature = jnp.abs(fine.energy_by_element() - coarse.energy_by_element())
    gain = _gain(problem, fine, speed, jnp.diff(profile.edges)[:, None, None])
    # A field of mass m has the energy m R² u²/2 past R, beyond that of a massless one.
    tail = r_end**2 * norm(u_end) * jnp.sqrt(jnp.abs(jnp.sum(fine.force[-1, -1] * u_end)))
    return Estimate(
        energy=energy,
        by_element=(quadrature + 2 * gain) / jnp.abs(energy),
        tail=tail / jnp.abs(energy) + (1 - f[-1, -1]) ** 2,
        virial=(gradient + 3 * potential - gauge) / energy,
    )
