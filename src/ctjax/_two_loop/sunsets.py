"""The two-loop integrals with three lines, in three dimensions and Landau gauge.

Each function gives what a vertex contributes to V₂ for each unit of its squared coupling. It takes
the masses a, b and c of the lines in units of the scale μ₃, and is symmetric in the first two. With
H(s) = 1/2 − ln s, a subscript lists the masses that are summed in H, and H alone has all three.

These forms divide by the masses of the vectors, which the regulator keeps from zero
(`mass_basis.py`). A vector's mass is at least gT/4π in modulus, and each quotient comes with the
factor g²T²/16π². So its rounding stays near that of the tree potential, and no series is needed.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Complex

from .._arrays import Array

Masses = Complex[Array, " vertices"]  # each with a positive real part


@jax.custom_jvp
def _inverse(z: Masses) -> Masses:
    """1/z. XLA's own complex division guards against overflow, and is several times slower."""
    size = 1 / (z.real**2 + z.imag**2)
    return jax.lax.complex(z.real * size, -z.imag * size)


@_inverse.defjvp
def _inverse_jvp(primals: tuple[Masses], tangents: tuple[Masses]) -> tuple[Masses, Masses]:
    inverse = _inverse(*primals)
    return inverse, -(inverse * inverse) * tangents[0]


@jax.custom_jvp
def _H(s: Masses) -> Masses:
    """1/2 − ln s."""
    return jax.lax.complex((1 - jnp.log(s.real**2 + s.imag**2)) / 2, -jnp.arctan2(s.imag, s.real))


@_H.defjvp
def _H_jvp(primals: tuple[Masses], tangents: tuple[Masses]) -> tuple[Masses, Masses]:
    return _H(*primals), -_inverse(*primals) * tangents[0]


def three_scalars(a: Masses, b: Masses, c: Masses) -> Masses:
    """−H/12, for the vertex U_IJK."""
    return _H(a + b + c) * (-1 / 12)


def two_scalars(a: Masses, b: Masses, c: Masses) -> Masses:
    """Two scalars and the vector c, for the vertex (T_A)_IJ. It includes their figure of eight.

    [(2a² + 2b² − c²) H + (a² − b²)² (H_ab − H)/c² − (a − b)² (a + b)/c + ab + (a + b) c]/4
    """
    both, ab = a + b, a * b
    H, split = _H(both + c), (a - b) * _inverse(c)
    logarithms = (2 * both * both - 4 * ab - c * c) * H + (split * both) ** 2 * (_H(both) - H)
    return (logarithms + (c - split * (a - b)) * both + ab) * (1 / 4)


def two_vectors(a: Masses, b: Masses, c: Masses) -> Masses:
    """Two vectors and the scalar c, for the vertex ∂_I W_AB.

    [2 − 6H + (a² − 2c²)(H_ac − H)/b² + (b² − 2c²)(H_bc − H)/a² + c⁴ (H_ac + H_bc − H − H_c)/a²b²
     + (c² + (a + b) c − a² − b²)/ab]/16
    """
    H, over, a_sq, b_sq, c_sq = _H(a + b + c), _inverse(a * b), a * a, b * b, c * c
    without_b, without_a = _H(a + c) - H, _H(b + c) - H
    logarithms = (a_sq - c_sq) ** 2 * without_b + (b_sq - c_sq) ** 2 * without_a
    logarithms += c_sq**2 * (H - _H(c))
    return (2 - 6 * H + (logarithms * over + c_sq + (a + b) * c - a_sq - b_sq) * over) * (1 / 16)


def three_vectors(a: Masses, b: Masses, c: Masses) -> Masses:
    """Three vectors, for the vertex f_ABC. It includes their figure of eight, and the ghosts.

    The sum over all orders of the lines makes it symmetric in c too.

    [5c² H + (a² − 2b²)(2a² − b²)(H_ab − H)/2c² + c⁶ (H_ac + H_bc − H − H_c)/4a²b² + c⁴/4ab
     − 5 (a + b)(a − b)²/4c − 3c²/2 + ab/2 + c² H_c/2]/4
    """
    H, H_c, ab, c_sq, over_c = _H(a + b + c), _H(c), a * b, c * c, _inverse(c)
    ratio, split = c_sq * _inverse(ab), (a - b) * (a + b)
    with_c = 5 * H + H_c / 2 - 1.5 + ratio * (1 + ratio * (_H(a + c) + _H(b + c) - H - H_c)) / 4
    over = (split * split - ab * ab / 2) * (_H(a + b) - H) * over_c - 1.25 * split * (a - b)
    return (c_sq * with_c + over * over_c + ab / 2) * (1 / 4)
