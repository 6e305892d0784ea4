"""What theory asks of a scalar potential: that it is bounded below, and perturbatively unitary.

Both margins are linear in the potential's coefficients once it is known where they are attained.
NumPy finds those places, and by stationarity the first derivatives need nothing more.

The two *margins* are the least value of the quartic terms on the unit sphere of the scalars, and
the largest partial wave |a₀| of two scalars scattering. With V = Σ c_m x^m, each is Σ w_m c_m,
where the *weights* w follow from the worst direction or the worst scattering state. JAX
differentiates that sum with the weights held fixed.
"""

import itertools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Inexact

from .._arrays import Array, Flag, Scalar
from .._compilation.tracers import concrete, is_concrete, is_traced
from .._numerics.inputs import as_array
from .._potential.names import Params
from .._reporting.errors import InputError
from .._reporting.results import show, text_table
from .expansion import Expansion
from .fields import Content
from .masses import ZERO, check_terms
from .reading import Memory, Terms, coupling_values, expand_terms, shapes_of, trace_terms
from .scalar_potential import MOST_SCALARS, Coefficients, ScalarPotential

_UNITARY = 0.5  # the largest |Re a₀| that lies on the unitarity circle


class Constraints(eqx.Module):
    """What `Lagrangian.constraints` finds. Print it for a table.

    Attributes:
        bounded: Whether the tree potential is bounded below, along all scalars.
        least_quartic: The least value of its quartic part on the unit sphere of the real scalars.
        direction: The scalars' values there, by name. Any gauge image would do as well.
        largest_partial_wave: The largest |a₀| of two scalars scattering at high energy.
        unitary: Whether that is at most 1/2.
    """

    bounded: Flag
    least_quartic: Scalar
    direction: dict[str, Inexact[Array, "..."]]
    largest_partial_wave: Scalar
    unitary: Flag

    def __repr__(self) -> str:
        if not is_concrete(self):
            return "Constraints(traced)"
        sizes = {name: np.abs(concrete(x)) for name, x in self.direction.items()}
        return text_table(
            [
                ["bounded", str(concrete(self.bounded))],
                ["least_quartic", show(self.least_quartic, 6)],
                ["direction", describe_sizes(sizes)],
                ["largest_partial_wave", show(self.largest_partial_wave, 6)],
                ["unitary", str(concrete(self.unitary))],
            ]
        )


def describe_sizes(values: dict[str, np.ndarray]) -> str:
    """Write out the length of each multiplet that is not zero. Lengths are gauge invariant."""
    sizes = {name: float(np.linalg.norm(value)) for name, value in values.items()}
    least = 1e-6 * max(sizes.values())
    return ", ".join(f"|{name}| = {size:.4g}" for name, size in sizes.items() if not size <= least)


class _Extremes(NamedTuple):
    """Where the margins are attained. Each margin is its weights times the coefficients."""

    bounded: Flag
    direction: Float[Array, " n"]
    quartic_weights: Coefficients
    wave_weights: Coefficients


def _wave_weights(potential: ScalarPotential, c: Coefficients) -> Coefficients:
    """Return the weights w for which w · c is the largest |a₀|.

    The a₀ are the eigenvalues of λ_(ij),(kl)/32π, with λ_ijkl = ∂⁴V in real fields.
    """
    n, weights, is_quartic = potential.n, np.zeros(len(c)), potential.degrees == 4
    factors = np.array([m for m in potential.monomials if len(m) == 4], int).reshape(-1, 4)
    i, j, k, l = np.moveaxis(factors[:, list(itertools.permutations(range(4)))], -1, 0)
    matrix = np.zeros((n * n, n * n))
    np.add.at(matrix, (i * n + j, k * n + l), c[is_quartic, None])
    waves, states = np.linalg.eigh(matrix)
    largest = np.argmax(abs(waves))
    overlaps = np.sum(states[i * n + j, largest] * states[k * n + l, largest], axis=1)
    weights[is_quartic] = np.sign(waves[largest]) * overlaps / (32 * np.pi)
    return weights


def _extremes(potential: ScalarPotential, c: Coefficients) -> _Extremes:
    """Find the worst direction and the worst scattering state for the coefficients `c`."""
    c = np.asarray(c)
    if not np.all(np.isfinite(c)):  # No couplings give such inputs, so neither constraint is met.
        return _Extremes(np.False_, np.full(potential.n, np.nan), c * np.nan, c * np.nan)
    quartic = potential.least_on_sphere(c, 4)
    escape = potential.escape(c, quartic if potential.highest_degree(c) == 4 else None)
    return _Extremes(
        bounded=np.bool_(escape is None),
        direction=quartic.x,
        quartic_weights=potential.terms_at(quartic.x) * (potential.degrees == 4),
        wave_weights=_wave_weights(potential, c),
    )


def find_constraints(content: Content, terms: Terms, params: Params, memory: Memory) -> Constraints:
    """The constraints on the potential `terms`. `memory` keeps its expansions between calls."""
    if (count := len(content.scalar_labels)) > MOST_SCALARS:
        raise InputError(f"`constraints` takes up to {MOST_SCALARS} real scalars, not {count}.")
    shapes = shapes_of(params)
    tape = trace_terms(content, {"The potential": terms}, shapes)

    def expand() -> tuple[Expansion, ScalarPotential]:
        expansion = expand_terms(content, tape, list(shapes))
        check_terms(content, polynomial := expansion.outputs[0][()], ZERO)
        return expansion, ScalarPotential([polynomial], count)

    expansion, potential = memory.recall(memory.key_of(tape, shapes), expand)
    couplings = coupling_values(expansion, list(tape.constants.values()), params)
    xp = jnp if is_traced(couplings) else np
    (c,) = potential.coefficients((), xp.asarray(couplings), xp)
    if is_concrete(c):
        found = _extremes(potential, concrete(c))
    else:
        blank = _Extremes(np.False_, np.zeros(potential.n), np.zeros(len(c)), np.zeros(len(c)))
        search = lambda c: _extremes(potential, c)
        found = jax.pure_callback(search, blank, jax.lax.stop_gradient(c), vmap_method="sequential")
    return Constraints(
        bounded=found.bounded,
        least_quartic=c @ found.quartic_weights,
        direction=content.scalar_values(found.direction),
        largest_partial_wave=c @ found.wave_weights,
        unitary=c @ found.wave_weights <= _UNITARY,
    )


def checked_params(params: Params | None) -> Params:
    """The parameters as arrays of numbers."""
    if params is not None and not hasattr(params, "items"):
        raise InputError("`params` must be a dict of names and values.")
    return {name: as_array(value, name) for name, value in (params or {}).items()}
