"""The one-loop sums over a spectrum."""

from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._numerics.ladder import Ladder, in_eigenbasis, rung, trace
from .species import Masses
from .thermal import power_three_halves, square_log


def _symmetrised(matrices: Array) -> Array:
    """Hermitian matrices; NaN for those that are not so to rounding."""
    mirrored = matrices.conj().mT
    size = jnp.max(jnp.abs(matrices), axis=(1, 2), keepdims=True)
    skew = jax.lax.stop_gradient(jnp.abs(matrices - mirrored) - 1e-6 * size)
    return (matrices + mirrored) / 2 + jnp.where(skew > 0, np.nan, 0.0)


def gather(spectrum: Iterable[Masses]) -> list[Masses]:
    """Join masses of one shape, since each evaluation compiles separately; then diagonalise."""
    groups: dict[Any, list[Masses]] = {}
    for masses in spectrum:
        groups.setdefault((masses.values.shape[1:], masses.values.dtype), []).append(masses)
    joined = [Masses(*map(jnp.concatenate, zip(*group))) for group in groups.values()]
    return [
        m._replace(values=in_eigenbasis(_symmetrised(m.values))) if m.values.ndim > 1 else m
        for m in joined
    ]


def _each(f: Ladder, x: Array) -> Float[Array, " k"]:
    return rung(f, 0, x) if x.ndim == 1 else trace(f, x)


def coleman_weinberg(spectrum: list[Masses], scale_sq: Any) -> Float[Array, ""]:
    """Σ n m⁴ [ln(|m²|/Q²) − c] / 64π²."""
    total = 0.0
    for values, dof, c in spectrum:
        x = values * (1 / scale_sq)
        squares = x * x if x.ndim == 1 else jnp.sum((x * x.conj()).real, axis=(1, 2))
        total += jnp.sum(dof * (_each(square_log, x) - c * squares))
    return total * (scale_sq**2 / (64 * np.pi**2))


def thermal(spectrum: list[Masses], J: Ladder, T: Any) -> Float[Array, ""]:
    """Σ n T⁴ J(m²/T²) / 2π²."""
    inverse = 1 / jnp.where(T * T > 1e-140, T * T, 1.0)
    total = sum(jnp.sum(dof * _each(J, values * inverse)) for values, dof, _ in spectrum)
    return total * T**4 / (2 * np.pi**2)


def cubic(spectrum: list[Masses], T: Any) -> Float[Array, ""]:
    """−T Σ n Re (m²)^(3/2) / 12π."""
    total = sum(jnp.sum(dof * _each(power_three_halves, values)) for values, dof, _ in spectrum)
    return total * T / (-12 * np.pi)
