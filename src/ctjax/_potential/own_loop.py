"""Take out of a one-loop potential what the determinant about a bounce puts back.

That determinant is the whole loop of the bounce's own fields. Their species are known by their
masses, which are the eigenvalues of the tree's Hessian.

The one-loop prefactor of a decay rate is such a determinant (`_bounce/prefactor.py`). If V already
holds the loop of those fields, it would be counted twice. `loop_parts` gives the terms to subtract.
At finite T that is the static mode, the term −T Re(m² + Π)^(3/2)/12π of zero Matsubara frequency,
where Π is the thermal mass.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._arrays import Array, Scalar
from .._compilation.function import Function
from .._compilation.staging import record
from .._compilation.tape import sealed
from .._numerics.linalg import eigh
from .blocks import Partition, find_blocks, split
from .loops import coleman_weinberg, spectrum_of, trace_of
from .names import Params
from .one_loop import Ingredients
from .species import Masses
from .thermal import power_three_halves

_SAME_MASS = 1e-7
# Where another scalar's m² crosses zero, its static mode puts a spike into V″. That is rounded off
# over this many T², the magnetic scale, and the difference is added back to first order.
_ROUNDING = 0.03


def _rounded_power(x: Array, k: int) -> Array:
    """The k-th derivative of Re (x + iδ)^(3/2) − Re x^(3/2)."""
    z = x + 1j * _ROUNDING
    rounded = math.prod(1.5 - j for j in range(k)) * (jnp.sqrt(z) * z ** (1 - k)).real
    return rounded - power_three_halves(x, k)


def _bosons(ingredients: Ingredients, blocks: Partition, is_resummed: bool) -> Iterator[Masses]:
    """The mass matrices of all bosons, block by block, with their thermal masses if
    `is_resummed`.
    """
    for masses, debye, own in zip(ingredients.masses, ingredients.debye, blocks):
        if masses.boson:
            values = masses.values + debye if is_resummed and debye is not None else masses.values
            yield from split(dataclasses.replace(masses, values=values), own)


def _eigenvalues(masses: Masses) -> Float[Array, "k size"]:
    return masses.values[:, None] if masses.values.ndim == 1 else eigh(masses.values)[0]


@functools.partial(sealed, static_argnums=0)
def _weights(
    blocks: Partition, ingredients: Function, ends: Float[Array, "2 n"]
) -> tuple[list[Array], ...]:
    """Two weights for each block of bosons, each 0 or 1.

    The first says that the block is of the bounce's own fields, and is NaN if only some of those
    are found. The second says that it has a negative m² somewhere between the two vacua `ends`.
    """
    ingredients, (start, stop) = jax.lax.stop_gradient((ingredients, ends))
    spectrum = lambda phi: list(map(_eigenvalues, _bosons(ingredients(phi, 0.0), blocks, False)))
    aside = np.sqrt(np.arange(2.0, len(start) + 2)) / 7 * jnp.linalg.norm(stop - start)
    points = jnp.stack([stop + aside, *(start + t * (stop - start) for t in (0.0, 0.3, 0.6, 0.9))])
    along = jax.vmap(spectrum)(points)
    tree = eigh(jax.hessian(lambda phi: ingredients(phi, 0.0).tree)(points[0]))[0]
    taken, own = jnp.zeros(len(tree), bool), []
    for stack in along:
        flags = []
        for values in stack[0]:
            matches = (jnp.abs(values[:, None] - tree) < _SAME_MASS * jnp.abs(tree)) & ~taken
            flags.append(jnp.all(jnp.any(matches, axis=1)))
            taken |= flags[-1] & jnp.any(matches, axis=0)
        own.append(jnp.array(flags) * 1.0)
    is_whole = jnp.where(jnp.all(taken) | ~jnp.any(taken), 1.0, np.nan)
    return [x * is_whole for x in own], [1.0 * jnp.any(stack < 0, axis=(0, 2)) for stack in along]


@functools.partial(sealed, static_argnums=(0, 1))
def _part(
    which: str,
    blocks: Partition,
    here: Ingredients,
    T: Scalar,
    own: list[Array],
    tachyonic: list[Array],
) -> Array:
    """The part of the potential that `loop_parts` calls `which`, from the two sets of
    `_weights`.
    """
    parts = list(_bosons(here, blocks, which != "vacuum"))
    in_ms_bar = lambda masses, dof: dataclasses.replace(masses, dof=dof, c=np.full(len(dof), 1.5))
    weighted = lambda dofs: spectrum_of(list(map(in_ms_bar, parts, dofs)))
    if which == "vacuum":
        return coleman_weinberg(weighted(own), here.scale_sq)
    others = [(m.dof - mine) * soft for m, mine, soft in zip(parts, own, tachyonic)]
    f, spectrum = (
        (power_three_halves, weighted(own))
        if which == "static"
        else (_rounded_power, weighted(others))
    )
    return -(T**4) / (12 * np.pi) * trace_of(f, spectrum, 1 / T**2, spectrum.dof)


def loop_parts(
    read: Callable[..., Ingredients], phi: Array, T: Scalar, params: Params, ends: Array
) -> Callable[[str], Array]:
    """A function that gives, by name, one of three parts of a potential.

    `"vacuum"` is the fields' own loop at T = 0, `"static"` their mode −T Re(m² + Π)^(3/2)/12π, and
    `"rounding"` what smooths the static modes of the other scalars. `ends` are two vacua.
    """
    ingredients, shapes = record(functools.partial(read, params), phi, T)
    blocks = find_blocks(ingredients, shapes.masses, phi.size)
    if not any(masses.boson for masses in shapes.masses):
        return lambda _: 0.0 * T
    weights = _weights(
        blocks, record(functools.partial(read, params), np.zeros(phi.shape), np.float64(0))[0], ends
    )
    return lambda which: _part(which, blocks, ingredients(phi, T), T, *weights)
