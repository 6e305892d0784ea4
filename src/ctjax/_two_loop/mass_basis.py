"""The masses of the static theory and their eigenvectors, smooth wherever the fields go.

Two things would make the two-loop potential singular, and each gets a small cure.

Where a scalar's m² vanishes, V₂ has a cusp or a logarithm, and its real part has false minima. So
every mass gets an imaginary part, m = √(m² + iδ²), and the real part of the total is taken. The
*regulator* is δ² = κT² tr J²/tr J, with J_ij = V₃,iklm V₃,jklm/12 + (C̃²)_ij for the scalars and
J = C̃² for the vectors. That is the size of a two-loop mass, below which the expansion means
nothing. A heavy mass errs by δ⁴/m⁴, and the scale μ₃ still cancels exactly.

Where two eigenvalues cross, the derivatives of the eigenvectors diverge. So each block M of n
fields that mix gets the Hermitian *twist* iηZ, with Z_ij = sign(j − i) and η = 2e-4
√(δ⁴ + tr M²/n). It keeps them apart, and as V is even in η the loops change by only
about 1e-8 of themselves.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Complex, Float

from .._arrays import Array
from .._compilation import lapack

# The value errs by the square of this share. At a crossing the k-th derivative loses k powers of it
# in rounding, which leaves nine digits of the loops' Hessian, and five of their third derivative.
_TWIST = 2e-4


class Modes(NamedTuple):
    """The eigenstates of a stack of blocks."""

    masses: Complex[Array, "blocks n"]
    vectors: Complex[Array, "blocks n n"]  # as columns
    density: Complex[Array, "blocks n n"]  # ρ = Σ m Re(o o†), from the tadpole loop of each


@jax.custom_jvp
def _root(real: Float[Array, "..."], imaginary: Float[Array, "..."]) -> Complex[Array, "..."]:
    """√(real + i imaginary), for an imaginary part that is positive."""
    large = jnp.sqrt((jnp.sqrt(real**2 + imaginary**2) + jnp.abs(real)) / 2)
    small = imaginary / (2 * large)
    return jax.lax.complex(jnp.where(real > 0, large, small), jnp.where(real > 0, small, large))


@_root.defjvp
def _root_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    root = _root(*primals)
    half_inverse = root.conj() * (0.5 * jax.lax.rsqrt(primals[0] ** 2 + primals[1] ** 2))
    return root, half_inverse * jax.lax.complex(*tangents)


def _pairs(M: Float[Array, "k 2 2"], eta: Float[Array, " k"]) -> tuple[Array, Array]:
    """The eigenvalues and eigenvectors of twisted 2 × 2 blocks, by the lesser of two rotations."""
    first, second, mixing = M[:, 0, 0], M[:, 1, 1], M[:, 0, 1]
    gap, size_sq = (first - second) / 2, mixing**2 + eta**2
    share = 1 / (gap + jnp.where(gap < 0, -1.0, 1.0) * jnp.sqrt(gap**2 + size_sq))
    shift, cos = size_sq * share, jax.lax.rsqrt(1 + size_sq * share**2)
    sin = jax.lax.complex(mixing * share * cos, eta * share * cos)
    vectors = jnp.stack([cos + 0j, -sin, sin.conj(), cos + 0j], axis=1).reshape(-1, 2, 2)
    return jnp.stack([first + shift, second - shift], axis=1), vectors


def modes_of(M: Float[Array, "k n n"], delta_sq: Float[Array, " k"]) -> Modes:
    """The eigenstates of blocks of squared masses, each with its regulator δ²."""
    n = M.shape[-1]
    if n == 1:
        masses = _root(M[:, 0], delta_sq[:, None])
        return Modes(masses=masses, vectors=np.ones(M.shape, complex), density=masses[:, None])
    eta = _TWIST * jnp.sqrt(delta_sq**2 + jnp.sum(M * M, axis=(1, 2)) / n)
    if n == 2:
        values, vectors = _pairs(M, eta)
    else:
        Z = np.sign(np.arange(n) - np.arange(n)[:, None])
        values, vectors = lapack.eigh(jax.lax.complex(M, eta[:, None, None] * Z))
    masses = _root(values, jnp.broadcast_to(delta_sq[:, None], values.shape))
    projectors = (vectors[:, :, None] * vectors[:, None].conj()).real
    return Modes(masses, vectors, density=jnp.sum(projectors * masses[:, None, None], axis=-1))
