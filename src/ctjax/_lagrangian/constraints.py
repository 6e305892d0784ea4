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
from .._compilation.drivers import is_plain
from .._compilation.reach import reach_of
from .._compilation.tracers import concrete, is_concrete, is_traced
from .._numerics.inputs import as_array
from .._potential.blocks import connected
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
        direction: The scalars' values there, by name. Any gauge image would do as well, so it
            carries no derivatives.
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


class _Scattering:
    """The matrix λ_(ij),(kl)/32π of the partial waves a₀, with λ_ijkl = ∂⁴V in real fields.

    Only states that are symmetric in i and j scatter. They fall into channels that do not mix, such
    as those of different charge, which are diagonalised one by one.
    """

    def __init__(self, potential: ScalarPotential) -> None:
        self._is_quartic = potential.degrees == 4
        factors = np.array([m for m in potential.monomials if len(m) == 4], int).reshape(-1, 4)
        i, j, k, l = np.moveaxis(factors[:, list(itertools.permutations(range(4)))], -1, 0)
        state = lambda a, b: np.maximum(a, b) * (np.maximum(a, b) + 1) // 2 + np.minimum(a, b)
        # Each ordering of a monomial's factors adds its coefficient to one entry, with this weight.
        self._rows, self._columns = state(i, j), state(k, l)
        self._weights = np.sqrt(0.5 ** (1.0 * (i != j) + (k != l))) / (32 * np.pi)
        self._size = potential.n * (potential.n + 1) // 2
        mixes = np.zeros((self._size,) * 2, bool)
        mixes[self._rows, self._columns] = True
        self._channels = [np.array(channel) for channel in connected(mixes)]

    def weights(self, c: Coefficients) -> Coefficients:
        """Return the weights w for which w · c is the largest |a₀|."""
        matrix, state, found = np.zeros((self._size,) * 2), np.zeros(self._size), np.zeros(len(c))
        np.add.at(matrix, (self._rows, self._columns), self._weights * c[self._is_quartic, None])
        solved = [(own, *np.linalg.eigh(matrix[own[:, None], own])) for own in self._channels]
        channel, waves, states = max(solved, key=lambda each: max(-each[1][0], each[1][-1]))
        state[channel] = states[:, largest := np.argmax(abs(waves))]
        overlaps = np.sum(self._weights * state[self._rows] * state[self._columns], axis=1)
        found[self._is_quartic] = np.sign(waves[largest]) * overlaps
        return found


@jax.custom_jvp
def _held(weights: Coefficients, c: Coefficients) -> Coefficients:
    """The weights, whose change with the coefficients only a second derivative would ask for."""
    return weights


@_held.defjvp
def _held_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    raise InputError("The margins of `constraints` have first derivatives, but no higher ones.")


@jax.custom_jvp
def _margin(weights: Coefficients, c: Coefficients) -> Scalar:
    """w · c. It is stationary in where it is attained, so its first derivative is w · δc."""
    return c @ weights


@_margin.defjvp
def _margin_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    return _margin(*primals), tangents[1] @ _held(*primals)


def _extremes(potential: ScalarPotential, scattering: _Scattering, c: Coefficients) -> _Extremes:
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
        wave_weights=scattering.weights(c),
    )


def find_constraints(content: Content, terms: Terms, params: Params, memory: Memory) -> Constraints:
    """The constraints on the potential `terms`. `memory` keeps its expansions between calls."""
    if (count := len(content.scalar_labels)) > MOST_SCALARS:
        raise InputError(f"`constraints` takes up to {MOST_SCALARS} real scalars, not {count}.")
    shapes = shapes_of(params)
    # Tracing takes as long as the search, so it is left out if nothing in reach has changed.
    trace = lambda: trace_terms(content, {"The potential": terms}, shapes)
    reach = None if is_plain() else reach_of((terms, shapes))
    tape = trace() if reach is None else memory.recall(reach, trace)

    def expand() -> tuple[Expansion, ScalarPotential, _Scattering]:
        expansion = expand_terms(content, tape, list(shapes))
        check_terms(content, polynomial := expansion.outputs[0][()], ZERO)
        potential = ScalarPotential([polynomial], count)
        return expansion, potential, _Scattering(potential)

    expansion, potential, scattering = memory.recall(memory.key_of(tape, shapes), expand)
    couplings = coupling_values(expansion, list(tape.constants.values()), params)
    xp = jnp if is_traced(couplings) else np
    (c,) = potential.coefficients((), xp.asarray(couplings), xp)
    if is_concrete(c):
        found = _extremes(potential, scattering, concrete(c))
    else:
        blank = _Extremes(np.False_, np.zeros(potential.n), np.zeros(len(c)), np.zeros(len(c)))
        search = lambda c: _extremes(potential, scattering, c)
        found = jax.pure_callback(search, blank, jax.lax.stop_gradient(c), vmap_method="sequential")
    margin = _margin if xp is jnp else np.dot
    wave = margin(found.wave_weights, c)
    return Constraints(
        bounded=found.bounded,
        least_quartic=margin(found.quartic_weights, c),
        direction=content.scalar_values(found.direction),
        largest_partial_wave=wave,
        unitary=wave <= _UNITARY,
    )


def checked_params(params: Params | None) -> Params:
    """The parameters as arrays of numbers."""
    if params is not None and not hasattr(params, "items"):
        raise InputError("`params` must be a dict of names and values.")
    return {name: as_array(value, name) for name, value in (params or {}).items()}
