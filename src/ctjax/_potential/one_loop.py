"""The one-loop effective potential at finite temperature.

`one_loop_potential` builds V(phi, T, params) from a tree-level potential and a list of particles.
Each call evaluates the user's functions into `Ingredients`, adds the thermal (Debye) masses Π as
the `daisy` scheme says, and splits the mass matrices into blocks that do not mix (`blocks.py`). It
then takes the loop sums (`loops.py`), and adds any counterterms (`counterterms.py`).
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, Literal, NamedTuple, Protocol, cast, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from .._arrays import Array, Flag, Scalar
from .._compilation.function import Function
from .._compilation.staging import Snapshot, record, shortest_length, with_limits
from .._compilation.tape import sealed
from .._compilation.tracers import concrete, is_concrete
from .._compilation.transcript import Symbol, result_of
from .._numerics.inputs import real
from .._reporting.errors import InputError, unknown_name
from .._reporting.field_names import field_name
from .blocks import Partition, find_blocks, split
from .counterterms import (
    Coefficients,
    Counterterms,
    DerivedCounterterms,
    coefficients,
    far_from_minimum,
    operator_names,
    operators,
    tree_minimum,
)
from .loops import Stacked, loop_sum, spectrum_of, stacked, thermal
from .names import OfParams, Params, Potential, Tree
from .quadratic import Monomials, Table, coefficients_of, monomials_of, quadratic_loop
from .species import Bosons, Fermions, Masses, debye_of, masses_of

Daisy = Literal["none", "parwani", "arnold-espinosa"]
_DAISIES = get_args(Daisy)


def _check(species: Sequence[object], daisy: str | None, counterterms: object) -> None:
    is_species = lambda s: isinstance(s, Bosons | Fermions) and callable(s.mass_sq)
    if not species or not all(map(is_species, species)):
        raise InputError("`species` must list `Bosons` and `Fermions` with functions as masses.")
    if daisy is not None and daisy not in _DAISIES:
        raise unknown_name("daisy", daisy, _DAISIES)
    has_thermal_masses = any(getattr(s, "thermal_mass_sq", None) is not None for s in species)
    if has_thermal_masses and daisy is None:
        raise InputError(f"Thermal masses need a choice of `daisy`: one of {_DAISIES}.")
    if not has_thermal_masses and daisy not in (None, "none"):
        raise InputError(f"daisy={daisy!r} needs `Bosons` that have a `thermal_mass_sq`.")
    if not isinstance(counterterms, Counterterms | DerivedCounterterms | None):
        raise InputError(
            "`counterterms` must be a `ctjax.Counterterms`, or `background.counterterms(vacuum)`."
        )


class Ingredients(NamedTuple):
    """All that the user's own functions say at one point. Only they are read at every call."""

    tree: Scalar
    masses: list[Masses]
    debye: list[Array | None]
    scale_sq: Scalar
    operators: Float[Array, " terms"] | None = None
    vacuum: Float[Array, " n"] | None = None
    infrared_sq: Scalar | None = None

    def matrices(self) -> list[Array | None]:
        """For each species, its bare and thermal matrices in one stack."""
        both = ([m.values] + ([] if d is None else [d]) for m, d in zip(self.masses, self.debye))
        return [jnp.concatenate(stack) if stack[0].ndim == 3 else None for stack in both]


class Omitted(Protocol):
    """The scalars of a Lagrangian that a model's fields leave out: `_lagrangian/omitted.py`."""

    def softest(self, phi: np.ndarray, T: np.ndarray, params: Params) -> tuple[np.ndarray, list]:
        """At each point, their least m² + Π if it is negative, and the field that has it."""

    def way_down(self, T: float, params: Params) -> str | None:
        """A sentence on how they lead below all that the model's fields reach, if they do."""

    def constraints(self, params: Params) -> Any:
        """The `Constraints` of the Lagrangian. Their class lies in `_lagrangian`, a later layer."""


class Loop(NamedTuple):
    """What a potential from `one_loop_potential` knows beyond its values."""

    read: Callable[..., Ingredients]  # of params, φ and T
    scale: Callable[[Params], Scalar]  # Q, of params
    runaway_margin: Callable[[Array, Array, Scalar, Params], Scalar]
    tree: Tree
    species: list[Bosons | Fermions]
    daisy: Daisy | None
    counterterms: Counterterms | DerivedCounterterms | None
    shifts: Callable[[Params], Float[Array, " terms"]]  # the counterterms' coefficients, if any
    operators: Callable[[Array, Params], Float[Array, " terms"]]  # and their operators at φ


def carried_by(V: object, name: str) -> Any:
    """An attribute of a model's potential, or None. A wrapper that only copied it has none."""
    V = V.function if isinstance(V, Snapshot) else V
    return None if hasattr(V, "__wrapped__") else getattr(V, name, None)


def loop_of(V: object) -> Loop | None:
    """The `Loop` of a model's potential, if it has one."""
    return carried_by(V, "loop")


def omitted_by(V: object) -> Omitted | None:
    """The scalars that a model's fields leave out, if its potential comes from a Lagrangian."""
    background = carried_by(V, "background")
    return None if background is None else background[0].omitted


def _of_params(given: OfParams, params: Params) -> Float[Array, "..."]:
    return jnp.asarray(given(params) if callable(given) else given, float)


def _resummed(masses: Masses, debye: Array | None, daisy: str | None) -> Iterator[Masses]:
    """Parwani's m² + Π in place of m², or both of them with their signs in the ring sum."""
    if debye is None:
        yield masses
    elif daisy == "parwani":
        yield dataclasses.replace(masses, values=masses.values + debye)
    else:
        yield dataclasses.replace(masses, ring=-1.0)
        yield dataclasses.replace(masses, values=masses.values + debye, ring=1.0)


def _in_blocks(
    daisy: str | None, blocks: Partition, masses: list[Masses], debye: list[Array | None]
) -> list[Masses]:
    """All the masses in the sums, resummed as `daisy` says and split into their blocks."""
    return [
        part
        for bare, thermal_mass, own in zip(masses, debye, blocks)
        for whole in _resummed(bare, thermal_mass, daisy)
        for part in split(whole, own)
    ]


@functools.partial(sealed, static_argnums=(0, 1))
def _loop_sum(
    daisy: str | None,
    blocks: Partition,
    masses: list[Masses],
    debye: list[Array | None],
    scale_sq: Scalar,
    T: Scalar,
) -> Scalar:
    """The loop at T = 0 and the thermal one, resummed as `daisy` says."""
    return loop_sum(spectrum_of(_in_blocks(daisy, blocks, masses, debye)), scale_sq, T)


def _monomials(ingredients: Function, own: Ingredients, n: int) -> Monomials | None:
    """The terms that the masses can have, if they are all known to be quadratic in φ and T."""
    if (degrees := ingredients.program.degrees) is None:
        return None
    places = jax.tree.unflatten(jax.tree.structure(own), range(len(degrees)))
    found = [degrees[i] for i in jax.tree.leaves(([m.values for m in places.masses], places.debye))]
    return None if None in found else monomials_of(frozenset().union(*found), n)


@functools.partial(sealed, static_argnums=(0, 1, 2, 3))
def _table(
    daisy: str | None, blocks: Partition, monomials: Monomials, n: int, ingredients: Function
) -> Table:
    """The coefficients of quadratic masses, which depend on the couplings alone."""
    fixed = ingredients(np.zeros(n), np.float64(0))

    def masses(x: Float[Array, " n+1"]) -> tuple[list[Array], list[Array | None]]:
        found = ingredients(x[:-1], x[-1])
        return [m.values for m in found.masses], found.debye

    def of_one_term(values: list[Array], debye: list[Array | None]) -> Stacked:
        bare = [dataclasses.replace(m, values=own) for m, own in zip(fixed.masses, values)]
        return stacked(_in_blocks(daisy, blocks, bare, debye))

    found = jax.vmap(of_one_term)(*coefficients_of(masses, monomials, n + 1))
    return Table(dataclasses.replace(found, dof=found.dof[0], c=found.c[0]), fixed.scale_sq)


_quadratic_loop = sealed(quadratic_loop, static_argnums=0)


def _loop(
    daisy: str | None,
    blocks: Partition,
    ingredients: Function,
    own: Ingredients,
    phi: Float[Array, " n"],
    T: Scalar,
) -> Scalar:
    """The loop at (φ, T), where the ingredients are `own`, by the quickest way that holds."""
    is_one_point = (phi.ndim, np.ndim(T)) == (1, 0)
    if not is_one_point or (monomials := _monomials(ingredients, own, phi.size)) is None:
        return _loop_sum(daisy, blocks, own.masses, own.debye, own.scale_sq, T)
    table = _table(daisy, blocks, monomials, phi.size, ingredients)
    return _quadratic_loop(monomials, table, phi, T)


def _part(name: str, ingredients: Function, length: Scalar, phi: Array) -> PyTree:
    """One of the ingredients at T = 0, with its limits taken at singular points."""
    return with_limits(lambda x: getattr(ingredients(x, 0.0 * length), name), phi, length)


@functools.partial(sealed, static_argnums=(0, 1))
def _counterterms(
    blocks: Partition,
    hold_masses: bool,
    ingredients: Function,
    guess: Float[Array, " n"],
    scale_sq: Scalar,
    infrared_sq: Scalar,
) -> tuple[Float[Array, " terms"], Flag]:
    """The coefficients, and whether the guessed vacuum is near the tree's."""
    length = shortest_length(jax.lax.stop_gradient(guess))
    tree, terms, masses = (
        jax.tree_util.Partial(functools.partial(_part, name), ingredients, length)
        for name in ("tree", "operators", "masses")
    )
    vacuum, is_near = tree_minimum(tree, guess)
    spectrum = lambda phi: spectrum_of([p for m in zip(masses(phi), blocks) for p in split(*m)])
    found = coefficients(terms, spectrum, vacuum, scale_sq, infrared_sq, hold_masses)
    return jnp.where(is_near, found, np.nan), is_near


def one_loop_potential(
    tree: Tree,
    species: Sequence[Bosons | Fermions],
    *,
    renorm_scale: OfParams,
    daisy: Daisy | None = None,
    counterterms: Counterterms | DerivedCounterterms | None = None,
) -> Potential:
    """Build `V(phi, T, params)` = tree ± Σ n m⁴ [ln(|m²|/Q²) − c]/64π² + Σ n T⁴ J(m²/T²)/2π².

    Args:
        tree: The tree-level potential `tree(phi, params)`.
        species: The `Bosons` and `Fermions` in the loop.
        renorm_scale: Q, a number or a function of `params`.
        daisy: How thermal masses are resummed; required if any are given. `"parwani"` puts
            m² + Π in both sums. `"arnold-espinosa"` adds −T Σ n [(m² + Π)^(3/2) − (m²)^(3/2)]/12π.
        counterterms: Keep a vacuum and its masses at their tree values. Without them, MS-bar.
            They are a `Counterterms`, or for a Lagrangian `background.counterterms(vacuum)`.
            `V.counterterms(params)` then gives the solved coefficients, by operator.

    Example:
        >>> tree = lambda phi, p: p["lam"] * (phi[0] ** 2 - 1) ** 2 / 4
        >>> photon = ctjax.Bosons(lambda phi, p: (p["g"] * phi[0]) ** 2, dof=3, c=5 / 6)
        >>> V = ctjax.one_loop_potential(tree, [photon], renorm_scale=1.0)
        >>> print(f"{V([1.0], 0.0, {'lam': 0.1, 'g': 1.0}):.6f}")
        -0.003958
    """
    species = [species] if isinstance(species, Bosons | Fermions) else list(species)
    _check(species, daisy, counterterms)
    loop_terms, derived = counterterms, None
    if isinstance(counterterms, DerivedCounterterms):
        counterterms.check_background(tree, species)
        counterterms, derived = None, counterterms
    hold_masses = counterterms is None or bool(counterterms.hold_masses)
    named = [(s, f"{type(s).__name__} number {i + 1}") for i, s in enumerate(species)]

    def read(params: Params, phi: Array, T: Scalar) -> Ingredients:
        """Evaluate the user's functions at one field point and temperature."""
        masses = [masses_of(s, name, phi, params) for s, name in named]
        debye = [
            debye_of(s, name, bare, phi, T, params)
            if isinstance(s, Bosons) and s.thermal_mass_sq is not None and daisy != "none"
            else None
            for (s, name), bare in zip(named, masses)
        ]
        scale_sq = _of_params(renorm_scale, params) ** 2
        found = Ingredients(
            jnp.asarray(real(tree(phi, params), "tree"), float), masses, debye, scale_sq
        )
        if counterterms is None:
            return found
        infrared = counterterms.goldstone_mass_sq
        return found._replace(
            operators=operators(counterterms, phi),
            vacuum=jnp.atleast_1d(_of_params(counterterms.vacuum, params)),
            infrared_sq=scale_sq if infrared is None else _of_params(infrared, params),
        )

    def parts(phi: Array, T: Scalar, params: Params) -> Iterator[tuple[object, tuple]]:
        """All that `read` reads, with its arguments."""
        yield from ((tree, (phi, params)), (renorm_scale, (params,)))
        for s in species:
            yield from ((s.mass_sq, (phi, params)), (s.dof, (params,)), (s.c, (params,)))
            yield getattr(s, "thermal_mass_sq", None), (phi, T, params)
        if counterterms is not None:
            yield from ((counterterms.terms, (phi,)), (counterterms.vacuum, (params,)))
            yield counterterms.goldstone_mass_sq, (params,)
        if derived is not None:
            yield from (
                (x, (params,)) for x in (derived, derived.vacuum, derived.goldstone_mass_sq)
            )

    def solve(ingredients: Function, own: Ingredients, blocks: Partition) -> Array:
        """The coefficients of counterterms in the model's own fields."""
        shifts, is_near = _counterterms(
            blocks, hold_masses, ingredients, own.vacuum, own.scale_sq, own.infrared_sq
        )
        if is_concrete((is_near, own.vacuum)) and not concrete(is_near):
            raise far_from_minimum(own.vacuum)
        return shifts

    def recorded(phi: Array, T: Scalar, params: Params) -> tuple[Function, Ingredients, Partition]:
        """The ingredients as a function of φ and T, their values here, and their blocks."""
        ingredients, shapes = record(functools.partial(read, params), phi, T)
        blocks = find_blocks(ingredients, shapes.masses, phi.size)
        return ingredients, ingredients(phi, T), blocks

    def V(phi: Array, T: Scalar, params: Params) -> Scalar:
        if isinstance(phi, Symbol) and isinstance(T, Symbol):
            rule = (phi.number, T.number, daisy, hold_masses, *map(type, species))
            return cast(Scalar, result_of(phi, rule, list(parts(phi, T, params))))
        phi, T = jnp.asarray(real(phi, "phi"), float), jnp.asarray(real(T, "T"), float)
        ingredients, own, blocks = recorded(phi, T, params)
        total = own.tree + _loop(daisy, blocks, ingredients, own, phi, T)
        if derived is not None:
            return total + jnp.sum(shifts_at(params) * operators_at(phi, params))
        if counterterms is None:
            return total
        return total + jnp.sum(solve(ingredients, own, blocks) * own.operators)

    def shifts_at(params: Params) -> Float[Array, " terms"]:
        if derived is not None:
            return derived.coefficients(params, _of_params(renorm_scale, params))
        if counterterms is None:
            return jnp.zeros(0)
        vacuum = jnp.atleast_1d(_of_params(counterterms.vacuum, params))
        return solve(*recorded(vacuum, jnp.zeros(()), params))

    def operators_at(phi: Array, params: Params) -> Float[Array, " terms"]:
        if derived is not None:
            return derived.along(phi, params)
        return jnp.zeros(0) if counterterms is None else operators(counterterms, phi)

    def solved(params: Params) -> Coefficients:
        """The coefficient of each counterterm at these `params`, by its operator. It prints."""
        if not isinstance(params, Mapping):
            raise InputError("`params` must be a dict of names and values.")
        if derived is not None:
            return derived.solved(params, _of_params(renorm_scale, params))
        if counterterms is None:
            raise InputError("This potential has no counterterms: its parameters are MS-bar.")
        shifts, count = shifts_at(params), _of_params(counterterms.vacuum, params).size
        fields = [field_name(i, None) for i in range(count)]
        return Coefficients(shifts, tuple(operator_names(counterterms, fields, len(shifts))))

    def runaway_margin(false: Array, true: Array, T: Scalar, params: Params) -> Scalar:
        """(ΔV₀ − P)/|P|. P = Σ n Δm² T² J′(m²/T²)/2π² is the thermal loop's linear change."""
        before, after = (read(params, phi, T).masses for phi in (false, true))

        def thermal_loop(share: Scalar) -> Any:
            between = [
                dataclasses.replace(a, values=a.values + share * (b.values - a.values))
                for a, b in zip(before, after)
            ]
            return thermal(spectrum_of(between), T)

        pressure = jax.jvp(thermal_loop, (0.0,), (1.0,))[1]
        cold = jax.vmap(lambda phi: V(phi, 0.0, params))(jnp.stack([false, true]))
        return (cold[0] - cold[1] - pressure) / jnp.abs(pressure)

    backgrounds = (getattr(s.mass_sq, "background", None) for s in species)
    vars(V).update(counterterms=solved, background=next(filter(None, backgrounds), None))
    vars(V)["loop"] = Loop(
        read=read,
        scale=functools.partial(_of_params, renorm_scale),
        runaway_margin=runaway_margin,
        tree=tree,
        species=list(species),
        daisy=daisy,
        counterterms=loop_terms,
        shifts=shifts_at,
        operators=operators_at,
    )
    return V
