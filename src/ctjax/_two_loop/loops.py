"""The one-loop and two-loop potential of the static theory, in Landau gauge.

The scalars I are x and the temporal ones together, with the masses m_I, and the vectors A have the
masses w_A. Every index is in the basis of those masses, and is summed over all its values:

    V₁ = −T (Σ m_I³ + 2 Σ w_A³)/12π
    V₂ = κT² [ Σ U_IIJJ m_I m_J/8 + Σ |U_IJK|² sss + Σ |(T_A)_IJ|² ssv
               + Σ |∂_I W̃_AB|² vvs + Σ |f̃_ABC|² vvv ]

Here κ = 1/16π², and U_IJK and U_IIJJ are derivatives of the static potential U. T_A are the gauge
generators on the scalars, W̃ is the vectors' mass matrix, and f̃ holds the structure constants times
the gauge coupling (`matching.py`). The integrals sss, ssv, vvs and vvv are named after their three
lines, scalar or vector, and are in `sunsets.py`.

The masses are complex (`mass_basis.py`), and the real part of each sum is taken. `vertices.py` has
listed which terms are not zero, and which are equal.
"""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._arrays import Array, Scalar
from .._lagrangian.tensors import KAPPA
from .mass_basis import modes_of
from .vertices import Vertices


def static_loops(
    tables: Vertices,
    variables: Float[Array, " variables"],
    delta_sq: Float[Array, "2"],
    T: Scalar,
    soft_scale: Scalar,
) -> tuple[Scalar, Scalar]:
    """V₁ and V₂, for the regulators δ² of the scalars and of the vectors, and the scale μ₃."""
    entries, start, modes = tables.entries(variables), 0, []
    for stack in tables.stacks:
        shape = (len(stack.states), stack.size, stack.size)
        blocks = entries[start : (start := start + math.prod(shape))].reshape(shape)
        modes.append(modes_of(blocks, jnp.where(stack.is_vector, delta_sq[1], delta_sq[0])))
    masses, vectors, density = (jnp.concatenate([x.ravel() for x in own]) for own in zip(*modes))
    states = np.concatenate([np.repeat(stack.states, stack.size) for stack in tables.stacks])
    one_loop = -T / (12 * math.pi) * jnp.sum(states * (masses * masses * masses).real)

    vertices = couplings = entries[start:] + 0j
    two_loops = tables.eights(jnp.concatenate([density, couplings]))[0].real
    for turn in tables.turns if tables.sunsets else ():
        vertices = turn(jnp.concatenate([vectors, vertices]))
    squares, scaled = vertices.real**2 + vertices.imag**2, masses * (1 / soft_scale)
    for own in tables.sunsets:
        integrals = own.integral(*(scaled[line] for line in own.lines)).real
        total = jnp.sum(own.weights * squares[own.vertices] * integrals)
        two_loops += total * soft_scale**own.dimension
    return one_loop, KAPPA * T**2 * two_loops
