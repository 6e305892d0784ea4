"""The one-loop sums over a spectrum: the Coleman-Weinberg term and the thermal one.

A `Spectrum` lists each squared mass m² with its degrees of freedom n and its constant c. Q is the
renormalisation scale, and J the thermal function of `thermal.py`. The ring sum is the daisy term −T
Σ n [(m² + Π)^(3/2) − (m²)^(3/2)]/12π, with the thermal mass Π. All masses are joined in one vector,
because each evaluation of J is compiled separately.

Eigenvalues cannot be differentiated where they coincide, though the sums can. So a mass matrix is
turned into its eigenbasis at the present point, and its off-diagonal part there is kept as the
displacement d. That is zero in value, but its derivatives supply the mixing terms.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._arrays import Array, Scalar
from .._numerics.matrix_functions import Block, Derivatives, in_eigenbasis, mixing, nth_derivative
from .species import Masses
from .thermal import COLDEST_SQ, square_log, thermal_derivatives


class Spectrum(NamedTuple):
    """Every squared mass. Those that count only in the ring sum come last."""

    values: Float[Array, " masses"]
    dof: Float[Array, " masses"]
    c: Float[Array, " masses"]
    boson: tuple[bool, ...]  # for the masses that run in the loop
    rings: tuple[float, ...]  # each mass's sign in the ring sum
    blocks: list[tuple[int, Array]]  # where a stack of matrices starts, and its displacement


def _join(arrays: Sequence[Array]) -> Array:
    """Concatenate, in NumPy where possible, so that constants stay known."""
    return (np if all(isinstance(a, np.ndarray) for a in arrays) else jnp).concatenate(arrays)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Stacked:
    """A `Spectrum` before it is diagonalised. A stack holds masses, or matrices of one size."""

    stacks: list[Array]
    dof: Float[Array, " masses"]
    c: Float[Array, " masses"]
    boson: tuple[bool, ...] = dataclasses.field(metadata={"static": True})
    rings: tuple[float, ...] = dataclasses.field(metadata={"static": True})


def stacked(species: Sequence[Masses]) -> Stacked:
    """Sort the masses into as few stacks as their order in a `Spectrum` allows."""

    def kind(m: Masses) -> tuple[int, tuple[int, ...], str]:
        # Matrices lie between the loop's single masses and the rings', so one stack holds both.
        place = 1 if m.values.ndim > 1 else 2 * (m.ring > 0)
        return place, m.values.shape[1:], m.values.dtype.name

    ordered = sorted(species, key=lambda m: (m.ring > 0, kind(m)))
    stacks: list[list[Masses]] = []
    for masses in ordered:
        if stacks and kind(stacks[-1][0]) == kind(masses):
            stacks[-1].append(masses)
        else:
            stacks.append([masses])

    def each(m: Masses, value: Array) -> Array:
        return value.repeat(m.values.shape[1]) if m.values.ndim > 1 else value

    def labels(label: str, among: Sequence[Masses]) -> tuple:
        return tuple(getattr(m, label) for m in among for _ in each(m, np.ones(len(m.values))))

    return Stacked(
        stacks=[jnp.concatenate([m.values for m in stack]) for stack in stacks],
        dof=_join([each(m, m.dof) for m in ordered]),
        c=_join([each(m, m.c) for m in ordered]),
        boson=labels("boson", [m for m in ordered if m.ring <= 0]),
        rings=labels("ring", ordered),
    )


def diagonalised(masses: Stacked) -> Spectrum:
    """Diagonalise the mass matrices, those of one size together, and join all the masses."""
    values: list[Array] = []
    blocks: list[tuple[int, Array]] = []
    for stack in masses.stacks:
        if stack.ndim > 1:
            stack, displacement = in_eigenbasis(stack)
            blocks.append((sum(map(len, values)), displacement))
        values.append(stack.ravel())
    return Spectrum(
        values=jnp.concatenate(values),
        dof=masses.dof,
        c=masses.c,
        boson=masses.boson,
        rings=masses.rings,
        blocks=blocks,
    )


def spectrum_of(species: Sequence[Masses]) -> Spectrum:
    """The spectrum of these species."""
    return diagonalised(stacked(species))


def trace_of(
    f: Derivatives, spectrum: Spectrum, factor: Scalar, weights: Float[Array, " masses"]
) -> Scalar:
    """Σ weights · f(factor · m²), with the mixing terms that its derivatives need for matrices."""
    x = spectrum.values * factor
    total = jnp.sum(weights * nth_derivative(f, 0, x))
    for start, d in spectrum.blocks:
        own = weights[start : start + d.shape[0] * d.shape[1] : d.shape[1]]
        total += jnp.sum(own * mixing(Block(f, start), x, d * factor))
    return total


def coleman_weinberg(spectrum: Spectrum, scale_sq: Scalar) -> Scalar:
    """The one-loop potential at T = 0: ±Σ n m⁴ [ln(|m²|/Q²) − c] / 64π², with + for bosons."""
    signs = np.zeros(len(spectrum.values))
    signs[: len(spectrum.boson)] = np.where(spectrum.boson, 1, -1) / (64 * np.pi**2)
    weights = spectrum.dof * signs
    constants = weights * spectrum.c
    total = trace_of(square_log, spectrum, 1 / scale_sq, weights * scale_sq**2)
    total -= jnp.sum(constants * spectrum.values**2)
    for start, d in spectrum.blocks:
        own = constants[start : start + d.shape[0] * d.shape[1] : d.shape[1], None, None]
        total -= jnp.sum(own * (1 - np.eye(d.shape[1])) * (d * d.conj()).real)
    return total


def thermal(spectrum: Spectrum, T: Scalar) -> Scalar:
    """Σ n T⁴ J(m²/T²) / 2π², and the ring sum ∓T Σ n Re (m²)^(3/2) / 12π."""
    f = thermal_derivatives(spectrum.boson, spectrum.rings if any(spectrum.rings) else ())
    square = T * T
    inverse = 1 / jnp.where(square > COLDEST_SQ, square, 1.0)
    return trace_of(f, spectrum, inverse, spectrum.dof / (2 * np.pi**2)) * square**2


def loop_sum(spectrum: Spectrum, scale_sq: Scalar, T: Scalar) -> Scalar:
    """The loop at T = 0 plus the thermal one."""
    return coleman_weinberg(spectrum, scale_sq) + thermal(spectrum, T)
