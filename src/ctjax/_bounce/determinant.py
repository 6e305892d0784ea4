"""D = ln |det′(−∇² + W)/det(−∇² + W_f)| in MS-bar, from a table of W (arXiv:hep-th/0511156).

W(r) is the matrix of squared masses along the bounce, and W_f is its value in the false vacuum. The
prime leaves out the zero modes of translation. The determinant is a product over partial waves of
angular momentum l. R_l is the ratio for one wave, from `partial_waves.py`, which also defines the
radial steps and their stages. In m R and 1/R², however, R is the bubble's radius.

With ν = l + d/2 − 1, ln R_l tends to I₁/ν + I₃/ν³, where I₁ and I₃ are radial integrals of W that
`determinant` gives. Those terms are taken out, the rest is fitted to further odd powers, and
dimensional regularisation adds the divergent ones back.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._arrays import Array, Integer, Scalar
from .._numerics.differences import OFFSETS, first_difference
from .._numerics.implicit import Residual, smooth_root
from .._numerics.linalg import matmul
from .._numerics.matrix_functions import spread_eigh
from .._numerics.roots import rising_root
from .._reporting.status import Code, first_failure
from .partial_waves import radau, ratios, stage_radii

_POWERS, _FITTED_SHARE = 6, 0.6  # So many odd powers of 1/ν are fitted to this share of the waves.
# The shift of W by which R is differentiated, over the eigenvalues' spacing m/R. Its error is the
# fourth power of this.
_NUDGE = 4e-3
# An eigenvalue below this share of that shift is a zero mode, lifted only by the profile's error.
_ZERO_MODE = 1e-2
# A step over the heaviest field's Compton length. Radau's growth factor has a pole at 8.9.
_LONGEST_STEP = 6.0
_MASSLESS = 1e-8  # of the largest curvature: a field this light spreads far beyond the mesh


class Operator(NamedTuple):
    """−∇² + W on the steps of a bounce, and W in the false vacuum."""

    edges: Float[Array, " steps+1"]
    W: Float[Array, "steps stages n n"]
    false: Float[Array, "n n"]


class Determinant(NamedTuple):
    """D, its error, and the waves that the wall needs."""

    log: Scalar
    error: Scalar
    needed: Scalar  # m_max R, to which the number of waves must be proportional
    code: Integer


def _in_own_basis(operator: Operator) -> tuple[Array, Array]:
    """W along the false vacuum's mass eigenstates, and their masses squared."""
    axes = spread_eigh(operator.false)[1]
    turned = lambda matrix: matmul(axes.T, matmul(matrix, axes))
    return turned(operator.W), jnp.diag(turned(operator.false))


@functools.cache
def _sum_weights(dim: int, waves: int, used: int) -> np.ndarray:
    """The weights of the first `used` remainders in the sum, with its fitted tail."""
    from scipy.special import zeta

    nu, powers = np.arange(used) + dim / 2 - 1, 2 * dim - 3 + 2 * np.arange(_POWERS)
    weights = 2 * nu if dim == 3 else nu**2
    first = round(used * (1 - _FITTED_SHARE))
    fit = np.linalg.pinv((nu[-1] / nu[first:, None]) ** (powers - powers[0]), rcond=1e-15)
    tails = (2 if dim == 3 else 1) * zeta(powers - (dim - 2), nu[-1] + 1) * nu[-1] ** powers
    weights[first:] += tails @ fit * (nu[first:] / nu[-1]) ** powers[0]
    return np.pad(weights, (0, waves - used))


def _measure(edges: Float[Array, " steps+1"]) -> Float[Array, "steps stages"]:
    """The weights of ∫ r dr at the stages."""
    return jnp.diff(edges)[:, None] * radau()[1][-1] * stage_radii(edges)


def _bubble(edges: Array, W: Array, mass_sq: Array) -> tuple[Scalar, Scalar]:
    """The radius at which W − W_f weighs most, and the heaviest mass anywhere."""
    r, size = stage_radii(edges), lambda M: jnp.max(jnp.sum(jnp.abs(M), axis=-1), axis=-1)
    weights = _measure(edges) * size(W - jnp.diag(mass_sq))
    radius = jnp.sum(weights * r) / (jnp.sum(weights) + 1e-300)
    return jax.lax.stop_gradient((radius, jnp.sqrt(jnp.max(size(W)))))


def determinant(
    dim: int, waves: int, is_own: bool, operator: Operator, scale: Scalar
) -> Determinant:
    """D = Σ_l g_l ln |R_l|, with the degeneracy g_l = 2ν in three dimensions and ν² in four.

    If the operator `is_own`, that of the bounce's own fields, it has one negative mode and d zero
    modes. The zero modes are taken out by replacing R₁ with its slope in a shift of W. The error is
    the change when a quarter of the waves is left out. `scale` is that of MS-bar.
    """
    edges, (W, mass_sq) = operator.edges, _in_own_basis(operator)
    radius, heaviest = _bubble(edges, W, mass_sq)
    lightest = jnp.sqrt(jnp.abs(jax.lax.stop_gradient(jnp.min(mass_sq)))) if is_own else heaviest
    nudge = _NUDGE * lightest * jnp.minimum(lightest, 1 / (radius + 1e-300))
    nu = np.arange(waves) + dim / 2 - 1
    # Beside the waves themselves, R₀ is solved with a shift, which shows a zero mode of a symmetry,
    # and R₁ at the points of a stencil.
    extra = np.append(nu[0], np.full(4 * is_own, nu[1]))
    shifts = nudge * np.concatenate([np.zeros(waves), [1.0], OFFSETS[: 4 * is_own]])
    if is_own:  # Nothing is solved at the zero mode itself, whose logarithm has no derivative.
        shifts += nudge * (np.arange(len(shifts)) == 1)
    found = ratios(edges, W, mass_sq, np.append(nu, extra), shifts)
    logs = found.log[:waves]
    if is_own:
        near = found.sign[-4:] * jnp.exp(found.log[-4:] - found.log[1])
        slope = first_difference(*near) / nudge
        logs += jnp.where(np.arange(waves) == 1, jnp.log(jnp.abs(slope)), 0.0)

    # I₁ = ∫ r tr(W − W_f) dr/2, and I₃ = −∫ r³ tr(W² − W_f²) dr/8 in four dimensions.
    r, measure, change = stage_radii(edges), _measure(edges), W - jnp.diag(mass_sq)
    rest = logs - jnp.sum(measure * jnp.trace(change, axis1=-2, axis2=-1)) / (2 * nu)
    running: Scalar = 0.0
    if dim == 4:
        density = -measure * r**2 * jnp.sum(change * (W + jnp.diag(mass_sq)), axis=(-2, -1)) / 8
        rest -= jnp.sum(density) / nu**3
        running = jnp.sum(density * (jnp.log(scale * r / 2) + np.euler_gamma + 1))
    total, fewer = (
        jnp.sum(_sum_weights(dim, waves, used) * rest) for used in (waves, 3 * waves // 4)
    )

    has_extra = jnp.any(found.has_node[is_own:waves]) | (is_own & (found.sign[0] > 0))
    code = first_failure(
        (~jnp.isfinite(jnp.sum(W) + jnp.sum(mass_sq)), Code.not_finite),
        (jnp.min(mass_sq) < -_MASSLESS * heaviest**2, Code.no_barrier),
        (is_own & (jnp.min(mass_sq) < _MASSLESS * heaviest**2), Code.massless_vacuum),
        (jnp.max(jnp.diff(edges)) * heaviest > _LONGEST_STEP, Code.too_thin),
        (found.log[0] < found.log[waves] + math.log(_ZERO_MODE), Code.zero_mode),
        (has_extra, Code.extra_negative_mode),
    )
    return Determinant(
        log=total + running, error=jnp.abs(total - fewer), needed=radius * heaviest, code=code
    )


def _lowest_wave(dim: int, log_shift: Scalar, level: Scalar, operator: Operator) -> Scalar:
    """R₀ for W + exp(`log_shift`), over exp(`level`)."""
    W, mass_sq = _in_own_basis(operator)
    found = ratios(operator.edges, W, mass_sq, np.array([dim / 2 - 1]), jnp.exp(log_shift)[None])
    return (found.sign * jnp.exp(found.log - level))[0]


@functools.cache
def _lowest_wave_in(dim: int) -> Residual:
    return functools.partial(_lowest_wave, dim)


def negative_eigenvalue(dim: int, operator: Operator) -> Scalar:
    """Minus the shift of W at which R₀ vanishes. For a thin wall that is (d − 1)/R²."""
    fixed = jax.lax.stop_gradient(operator)
    W, mass_sq = _in_own_basis(fixed)
    radius, heaviest = _bubble(fixed.edges, W, mass_sq)
    top = 2 * jnp.log(heaviest)
    start = jnp.minimum(jnp.log((dim - 1) / radius**2), top - 1)

    def wave(log_shift: Scalar, level: Scalar) -> tuple[Scalar, Scalar]:
        found = ratios(fixed.edges, W, mass_sq, np.array([dim / 2 - 1]), jnp.exp(log_shift)[None])
        level = jnp.where(jnp.isnan(level), found.log[0], level)  # so that nothing overflows
        return found.sign[0] * jnp.exp(found.log[0] - level), level

    root = rising_root(wave, (top - 40, top), start, 3.0, 1e-10, top * np.nan, longest=1.0)
    # At the root itself the logarithm of R has no derivative, so one is taken just beside it.
    beside = smooth_root(_lowest_wave_in(dim), root.x + 1e-7, root.extra, operator)
    return jnp.where(root.found, -jnp.exp(beside - 1e-7), np.nan)
