"""Ratios of radial determinants, by the theorem of Gelfand and Yaglom, for fields that mix.

With U″ + (2ν + 1) U′/r = W U and U(0) = 1, the ratio is det U over its value in the false vacuum,
at infinity. Each step is one of Radau's collocation, which is stable however large ν is. Only
Y = U′U⁻¹ is carried from step to step, so nothing overflows and no two columns become parallel.

The theorem gives the determinant of a radial operator from one solution of its differential
equation. Here the operator is −∇² + W(r) in the partial wave of angular momentum l, with ν = l +
d/2 − 1. W is the matrix of squared masses along the bounce, and U(r) is a matrix of solutions with
the factor r^l taken out. Radau's method is an implicit Runge-Kutta rule, and its stages are the
radii within a step at which it imposes the equation. `determinant.py` sums the waves.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float
from numpy.polynomial import legendre

from .._arrays import Array, Integer, Scalar
from .._compilation.lapack import one_at_a_time
from .._numerics.linalg import gauss_jordan_step
from .mesh import radii

STAGES = 7
_MOST_FIELDS_WITHOUT_LAPACK = 2


@functools.cache
def radau() -> tuple[np.ndarray, np.ndarray]:
    """Radau's nodes in (0, 1], and the matrix that integrates from 0 to each.

    Its last row holds the weights of the whole step.
    """
    x = np.sort(
        (legendre.Legendre.basis(STAGES) - legendre.Legendre.basis(STAGES - 1)).roots().real
    )
    primitives = legendre.legint(np.linalg.inv(legendre.legvander(x, STAGES - 1)), lbnd=-1)
    return (x + 1) / 2, legendre.legval(x, primitives).T / 2


def stage_radii(edges: Float[Array, " steps+1"]) -> Float[Array, "steps stages"]:
    """The radii of each step's collocation points, at which W is needed."""
    return radii(edges, radau()[0])


def _eliminate(
    matrix: Float[Array, "n n ..."], right: Float[Array, "n k ..."]
) -> tuple[Array, Array]:
    """Gauss's method on many systems at once, without pivoting. Also the determinants."""
    n, table = len(matrix), jnp.concatenate([matrix, right], axis=1)
    if n == 1:
        return right / matrix, matrix[0, 0]

    def sweep(k: Integer, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        table, pivot = gauss_jordan_step(carry[0], k)
        return table, carry[1] * pivot[0, 0]

    table, determinant = jax.lax.fori_loop(0, n, sweep, (table, jnp.ones(table.shape[2:])))
    return table[:, n:], determinant


def _product(a: Float[Array, "i j ..."], b: Float[Array, "j k ..."]) -> Float[Array, "i k ..."]:
    return jnp.sum(a[:, :, None] * b, axis=1)


def _solve(matrix: Float[Array, "n n waves"], right: Float[Array, "n k waves"]) -> Array:
    """Solve the linear equations of one step, for each wave.

    JAX differentiates this by one more solve, and not through the arithmetic of the elimination.
    """

    def solve(matrix: Array, right: Array) -> Array:
        if len(matrix) <= _MOST_FIELDS_WITHOUT_LAPACK * STAGES:
            return _eliminate(matrix, right)[0]
        by_wave = (jnp.moveaxis(x, -1, 0) for x in (matrix, right))
        return jnp.moveaxis(one_at_a_time(jnp.linalg.solve, *by_wave), 0, -1)

    fixed = jax.lax.stop_gradient(matrix)
    return jax.lax.custom_linear_solve(
        lambda x: _product(matrix, x),
        right,
        lambda _, b: solve(fixed, b),
        lambda _, b: solve(fixed.swapaxes(0, 1), b),
    )


class _Shot(NamedTuple):
    """What is kept of the solution U of each wave at one radius."""

    slope: Float[Array, "n n waves"]  # Y
    log_size: Float[Array, " waves"]  # ln |det U|
    sign: Float[Array, " waves"]
    has_node: Bool[Array, " waves"]


def _shoot(edges: Array, W: Float[Array, "steps stages n n"], nu: Array, shift: Array) -> _Shot:
    """Integrate U outwards through W + shift, for all waves at once.

    Each step rescales U to 1 at its start, and solves for U′ at its stages.
    """
    n, integrate = W.shape[-1], radau()[1]
    eye, differentiate = np.eye(n)[..., None], np.linalg.inv(integrate)
    on_stages = lambda matrix: np.kron(matrix, np.eye(n))[..., None]

    @jax.checkpoint
    def step(now: _Shot, own: tuple[Array, Scalar, Array]) -> tuple[_Shot, None]:
        r, h, W = own
        curvature = W[..., None] + shift * eye
        pull = curvature[:, :, None] * integrate[:, None, :, None, None]
        friction = jnp.repeat(h / r, n)[:, None, None] * (2 * nu + 1) * on_stages(np.eye(STAGES))
        matrix = (
            on_stages(differentiate) + friction - h * h * pull.reshape(STAGES * n, STAGES * n, -1)
        )
        right = h * curvature + differentiate.sum(axis=1)[:, None, None, None] * now.slope
        slopes = _solve(matrix, right.reshape(STAGES * n, n, -1)).reshape(STAGES, n, n, -1)
        U = eye + h * jnp.sum(integrate[-1, :, None, None, None] * slopes, axis=0)
        Y, size = _eliminate(U.swapaxes(0, 1), slopes[-1].swapaxes(0, 1))
        log_size, sign = now.log_size + jnp.log(jnp.abs(size)), now.sign * jnp.sign(size)
        slope, has_node = (Y + Y.swapaxes(0, 1)) / 2, now.has_node | (size < 0)
        return _Shot(slope=slope, log_size=log_size, sign=sign, has_node=has_node), None

    zero = jnp.zeros(len(nu))
    first = _Shot(slope=jnp.zeros((n, n, len(nu))), log_size=zero, sign=zero + 1, has_node=zero > 0)
    return jax.lax.scan(step, first, (stage_radii(edges), jnp.diff(edges), W))[0]


def _decay_rates(
    mass_sq: Float[Array, "n waves"], r: Scalar, nu: np.ndarray
) -> Float[Array, "n waves"]:
    """m K_(ν+1)(mr)/K_ν(mr), by the recurrence from ν = 1/2 or from ν = 0."""
    z = jnp.sqrt(jnp.maximum(mass_sq * r * r, 1e-30))
    lowest, rate = nu[0] % 1, z + 1
    if not lowest:  # K_ν(z) = ∫ exp(−z cosh t) cosh νt dt, for which the trapezoidal rule is best.
        t = jax.lax.stop_gradient(jnp.arccosh(1 + 40 / z))[..., None] * np.linspace(0, 1, 120)
        weights = jnp.exp(-2 * z[..., None] * jnp.sinh(t / 2) ** 2) * np.append(0.5, np.ones(119))
        rate = z * jnp.sum(weights * jnp.cosh(t), axis=-1) / jnp.sum(weights, axis=-1)
    climb = lambda k, rate: jnp.where(lowest + k < nu, z * z / rate + 2 * (lowest + k + 1), rate)
    return jax.lax.fori_loop(0, int(nu.max() - lowest), climb, rate) / r


class Ratios(NamedTuple):
    """For each wave ln |R|, the sign of R, and whether U passes through a zero."""

    log: Float[Array, " waves"]
    sign: Float[Array, " waves"]
    has_node: Bool[Array, " waves"]


def ratios(
    edges: Array,
    W: Float[Array, "steps stages n n"],
    mass_sq: Float[Array, " n"],
    nu: np.ndarray,
    shift: Array,
) -> Ratios:
    """R for each ν, with `shift` added to W and to the false vacuum's diagonal `mass_sq`.

    Past the last edge only the growing solution counts. With the rate k of the decaying one,

        R = det[U (Y + k)] / det[U_free (Y_free + k)].
    """
    n, free_sq = len(mass_sq), mass_sq[:, None] + shift
    shot = _shoot(edges, W, nu, shift)
    # The same steps in the false vacuum, so that their errors cancel where the bubble has ended.
    free = _shoot(edges, jnp.zeros((*W.shape[:2], 1, 1)), np.tile(nu, n), free_sq.ravel())
    k = _decay_rates(free_sq, edges[-1], nu)
    growing = (shot.slope + k * np.eye(n)[..., None]) / (free.slope.reshape(n, -1) + k)
    rest = _eliminate(growing, growing[:, :0])[1]
    log = shot.log_size - jnp.sum(free.log_size.reshape(n, -1), axis=0) + jnp.log(jnp.abs(rest))
    return Ratios(log=log, sign=shot.sign * jnp.sign(rest), has_node=shot.has_node | (rest < 0))
