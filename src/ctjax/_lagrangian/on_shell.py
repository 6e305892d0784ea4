"""Counterterms in a Lagrangian's own fields, which hold the tadpole and the mass of every scalar.

`ctjax.Counterterms` knows only the model's fields φ. Here the operators O_k(x) are polynomials in
all the real scalars x, and their coefficients solve

    ∂_i [V_loop + Σ c_k O_k] = 0        ∂_i ∂_j [V_loop + Σ c_k O_k] = 0        for all i and j

at the tree-level vacuum. V_loop is the Coleman-Weinberg potential in MS-bar and Landau gauge. It is
built from the mass matrices at general x, and `_potential/counterterms.py` differentiates it and
regulates its Goldstone logarithm, as it does for φ.

Where the conditions leave freedom, the counterterms change the interactions as little as they can.
With ΔV = Σ c_k O_k, that is the least Σ_d L^2d |∂^d ΔV|²/d! over the derivatives of order d ≥ 3 at
the vacuum. L is the length of the charged scalars' vev, or the renormalisation scale if they have
none. So the choice depends on the space that the operators span, and not on how they are written,
nor on the basis, the units or the origin of the fields.

A potential other than `one_loop_potential` needs two methods of `OnShell`, which both work under
`jit`, `vmap` and `grad`:

- `operators(params)` lists an `Operator` for each k, with its `name` and its `polynomial` in x.
  The coefficients of the polynomial are plain numbers. Only the shapes of `params` are read.
- `coefficients(params, renorm_scale)` gives the array of the c_k. Where there are none it raises,
  or under `jit` and `vmap` gives NaN.

`check_background` refuses a tree or species other than those that the counterterms were made for.
"""

import functools
import math
from collections import Counter
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._arrays import Array, Flag, Scalar
from .._compilation.tape import sealed
from .._compilation.tracers import concrete, is_concrete
from .._numerics.inputs import as_array
from .._numerics.linalg import FLAT, norm
from .._potential.conditions import (
    System,
    free_combinations,
    least_change,
    meet_conditions,
    system_of,
)
from .._potential.counterterms import (
    DerivedCounterterms,
    far_from_minimum,
    freedom_note,
    loop_conditions,
    tree_minimum,
    unit_of,
)
from .._potential.loops import Spectrum, spectrum_of
from .._potential.names import OfParams, Params
from .._potential.species import Masses
from .._reporting.errors import InputError
from .blocks import blocks_of
from .derivation import Derivation, Reader
from .directions import BACKGROUND, scalars_along
from .expansion import COUPLINGS
from .fields import Content
from .masses import ZERO, check_terms
from .operators import Invariants, Operator
from .polynomial import Monomial, Polynomial, variable
from .reading import Memory, expand_terms, shapes_of, trace_terms
from .tables import Evaluable, SparseTable
from .unmet import unmet_conditions

OperatorTerms = Callable[[dict[str, Array]], Array | Sequence[Array] | Mapping[str, Array]]

_MOST_SCALARS = 32  # The Hessian of the loop takes memory as the fifth power of their number.
# At this ratio of two vevs, a light squared mass keeps four digits beside a heavy one.
_WIDEST_HIERARCHY = 1e-6
# The states and the constant c of each eigenvalue. A vector's three have the mean of 1/2, 1/2, 3/2.
_IN_THE_LOOP = {"scalar": (1.0, 1.5), "transverse": (1.5, 5 / 6), "fermion": (1.0, 1.5)}


def _array(polynomials: Sequence[Polynomial]) -> np.ndarray:
    return np.fromiter(polynomials, object, len(polynomials))


def _interactions(
    operators: Sequence[Operator], derivation: Derivation
) -> tuple[SparseTable, list]:
    """The Taylor coefficients of order d ≥ 3 of each operator about φ, and the order of each row.

    The coefficient of δx^m is weighted by √(m₁! m₂! ...), so that the squares sum to |∂^d O|²/d!.
    """
    shifted = {i: x + variable(i) for i, x in scalars_along(derivation.line).items()}
    rows: dict[Monomial, list[list[tuple[Monomial, complex]]]] = {}
    for k, op in enumerate(operators):
        for monomial, value in op.polynomial.substituted(shifted).terms.items():
            if len(steps := tuple(v for v in monomial if v < BACKGROUND)) >= 3:
                weight = math.prod(map(math.factorial, Counter(steps).values())) ** 0.5
                row = rows.setdefault(steps, [[] for _ in operators])
                row[k].append((monomial[len(steps) :], weight * value))
    table = _array([Polynomial(terms) for row in rows.values() for terms in row])
    return SparseTable(table.reshape(len(rows), len(operators))), list(map(len, rows))


class _Tables:
    """All that is known of the conditions before the couplings have values."""

    def __init__(self, content: Content, derivation: Derivation, operators: list[Operator]) -> None:
        self.operators, self.line, self.tree = operators, derivation.line, derivation.tree
        is_turned, groups = np.any(content.scalar_turns, axis=1), np.array(content.group_of)
        self.is_charged = np.any(is_turned, axis=0)
        self._feels = [np.any(is_turned[groups == name], axis=0) for name in content.ranks]
        sizes = [len(field.labels()) * (2 - field.is_real) for field in content.scalars]
        multiplet = np.repeat(np.arange(len(sizes)), sizes)
        self._are_partners = multiplet[:, None] == multiplet
        in_terms_of = lambda x: _array([op.polynomial.substituted(x) for op in operators])
        self.along = Evaluable(in_terms_of(scalars_along(derivation.line)))
        self.everywhere = SparseTable(in_terms_of(scalars_along(derivation.all_scalars)))
        self.interactions, self.orders = _interactions(operators, derivation)
        self._blocks = [
            (block, SparseTable(block.bare if len(block.bare) > 1 else block.bare[0, 0, ...]))
            for sector in derivation.general_sectors
            if sector.kind in _IN_THE_LOOP
            for block in blocks_of(sector)
            if any(block.bare.flat)
        ]

    def terms(self, x: Float[Array, " scalars"]) -> Float[Array, " terms"]:
        """The operators at any value of the real scalars."""
        return self.everywhere(x, np.zeros(0))

    def spectrum(self, couplings: Array, x: Float[Array, " scalars"]) -> Spectrum:
        """Every mass in the loop, at any value of the real scalars."""
        species = []
        for block, table in self._blocks:
            states, c = _IN_THE_LOOP[block.kind]
            values, dof = table(x, couplings)[None], np.array([states * block.dof])
            is_boson = block.kind != "fermion"
            species.append(Masses(values=values, dof=dof, c=np.array([c]), boson=is_boson))
        return spectrum_of(species)

    def system(self, x: Float[Array, " scalars"], unit: Scalar) -> System:
        """The conditions' matrix, in which each multiplet is measured by its own vev."""
        own = jnp.sqrt(self._are_partners @ jax.lax.stop_gradient(x) ** 2)
        lengths = jnp.where(own > _WIDEST_HIERARCHY * unit, own, unit)
        return system_of(self.terms, x, lengths, hold_masses=True)

    def least_vev(self, x: Float[Array, " scalars"], unit: Scalar) -> Scalar:
        """The lowest scale at which a gauge group is broken, or `unit` if none is."""
        x, unit = jax.lax.stop_gradient((x, unit))
        vevs = jnp.array([unit, *(norm(x * feels) for feels in self._feels)])
        return jnp.min(jnp.where(vevs > FLAT * unit, vevs, unit))

    def vacuum(self, couplings: Array, guess: Float[Array, " n"]) -> tuple[Array, Array, Flag]:
        """The tree's minimum as φ and as x, and whether the guess was near it."""
        tree = jax.tree_util.Partial(lambda own, phi: self.tree(phi, own, jnp), couplings)
        phi, is_near = tree_minimum(tree, guess)
        return phi, self.line[0] + phi @ self.line[1:], is_near


class _Solution(NamedTuple):
    coefficients: Float[Array, " terms"]
    is_near: Flag
    is_resolved: Flag  # whether no vev that matters is lost beside the largest
    x: Float[Array, " scalars"]  # the vacuum
    loop: Float[Array, " rows"]  # the gradient and the Hessian of V_loop there
    unit: Scalar


@functools.partial(sealed, static_argnums=0)
def _solve(
    tables: _Tables, couplings: Array, guess: Array, scale_sq: Scalar, infrared_sq: Scalar
) -> _Solution:
    phi, x, is_near = tables.vacuum(couplings, guess)
    unit, spectrum = unit_of(x, scale_sq), functools.partial(tables.spectrum, couplings)
    least_vev, system = tables.least_vev(x, unit), tables.system(x, unit)
    loop = loop_conditions(spectrum, x, scale_sq, infrared_sq, True, least_vev=least_vev)
    found = meet_conditions(tables.terms, system, loop, unit, hold_masses=True)
    if tables.orders:
        length = unit_of(x * tables.is_charged, scale_sq)
        sizes = length ** np.array(tables.orders)[:, None] * tables.interactions(phi, couplings)
        found = least_change(system, found, sizes)
    is_resolved = least_vev > _WIDEST_HIERARCHY * unit
    found = jnp.where(is_near & is_resolved, found, np.nan)
    return _Solution(
        coefficients=found, is_near=is_near, is_resolved=is_resolved, x=x, loop=loop, unit=unit
    )


@functools.partial(jax.jit, static_argnums=0)
def _system(tables: _Tables, couplings: Array, guess: Array, scale_sq: Scalar) -> System:
    x = tables.vacuum(couplings, guess)[1]
    return tables.system(x, unit_of(x, scale_sq))


def _checked_operator(content: Content, k: int, polynomial: Polynomial) -> Polynomial:
    """One of the user's operators, if it could be a term of the potential."""
    if any(v >= COUPLINGS for monomial in polynomial.terms for v in monomial):
        raise InputError(f"`terms[{k}]` holds a traced value. An operator holds only the fields.")
    try:
        check_terms(content, polynomial, ZERO)
    except InputError as error:
        raise InputError(str(error).replace("The potential", f"`terms[{k}]`")) from None
    return polynomial


class OnShell(DerivedCounterterms):
    """What `Background.counterterms` gives, for `counterterms=` of a potential."""

    def __init__(
        self,
        reader: Reader,
        vacuum: OfParams,
        terms: OperatorTerms | None,
        goldstone_mass_sq: OfParams | None,
    ) -> None:
        if (count := len(reader.content.scalar_labels)) > _MOST_SCALARS:
            raise InputError(
                f"`counterterms` holds the masses of up to {_MOST_SCALARS} real scalars, not "
                f"{count}. `ctjax.Counterterms` holds those along the directions alone."
            )
        if terms is not None and not callable(terms):
            raise InputError("`terms` must be a function of the fields that lists the operators.")
        self.vacuum, self.goldstone_mass_sq = vacuum, goldstone_mass_sq
        self._reader, self._terms, self._memory = reader, terms, Memory()
        if not callable(vacuum):
            self._guess({})
        if not callable(goldstone_mass_sq):
            self._infrared_sq({}, 1.0)
        self._listed()

    def __repr__(self) -> str:
        return "Counterterms in a Lagrangian's fields. Print `V.counterterms(params)` for them."

    def _guess(self, params: Params) -> Float[Array, " n"]:
        guess = as_array(self.vacuum(params) if callable(self.vacuum) else self.vacuum, "vacuum", 1)
        if len(guess) != self._reader.n:
            raise InputError(
                f"The directions have {self._reader.n} field(s), but `vacuum` has {len(guess)}."
            )
        return guess

    def _infrared_sq(self, params: Params, scale_sq: Scalar) -> Scalar:
        given = self.goldstone_mass_sq
        if given is None:
            return scale_sq
        value = as_array(given(params) if callable(given) else given, "goldstone_mass_sq", 0)
        if is_concrete(value) and concrete(value) <= 0:
            raise InputError(f"`goldstone_mass_sq` must be positive, not {concrete(value)}.")
        return value

    def _listed(self) -> tuple[Hashable, list[Operator] | None]:
        """The user's operators as they stand now, after a key that changes when they do."""
        if (terms := self._terms) is None:
            return None, None
        content, given_names = self._reader.content, list[str]()

        def listed(fields: dict[str, Array], _: Params) -> Array:
            found = terms(fields)
            if isinstance(found, Mapping):
                given_names.extend(map(str, found))
                return list(found.values())
            return found

        def expand() -> list[Operator]:
            polynomials = expand_terms(content, tape, []).outputs[1]
            if polynomials.ndim > 1 or not polynomials.size:
                raise InputError("`terms` must return a list of operators, each a single number.")
            invariants, found = Invariants(content), list[Operator]()
            for k, polynomial in enumerate(polynomials.flat):
                polynomial = _checked_operator(content, k, polynomial)
                name = given_names[k] if given_names else invariants.name_of(polynomial)
                is_new = name and name not in (op.name for op in found)
                found.append(Operator(name if name and is_new else f"terms[{k}]", polynomial))
            return found

        tape = trace_terms(content, {"": lambda f, p: 0.0, "`terms`": listed}, {})
        key = (Memory.key_of(tape, {}), *given_names)
        return key, self._memory.recall(key, expand)

    def _read(self, params: Params) -> tuple[_Tables, Callable[[Params], Array]]:
        """The tables for the Lagrangian as it stands now, and the function for its couplings."""
        reading, (key, listed) = self._reader(shapes_of(params)), self._listed()
        content, derivation = self._reader.content, reading.derivation

        def tabulate() -> _Tables:
            operators = listed or Invariants(content).of_potential(
                derivation.potential, derivation.heat, derivation.expansion.names
            )
            if not operators:
                raise InputError("The potential has no operators. List some as `terms`.")
            return _Tables(content, derivation, operators)

        return self._memory.recall((reading.key, key), tabulate), reading.couplings

    def read_as(self, *args: Array) -> tuple["OnShell", Callable[[], Hashable]]:
        """Tell `_compilation/transcript.py` how to check that the operators have not changed."""
        return self, lambda: (self._listed()[0],)

    def check_background(self, tree: object, species: Sequence[object]) -> None:
        """Refuse any tree and species but those of the Lagrangian and its directions."""
        background = getattr(tree, "background", None)
        if (
            background is None
            or not self._reader.is_like(background.reader)
            or not background.is_all_of(tree, species)
        ):
            raise InputError(
                "`background.counterterms` cancels the loop of that background alone, but the "
                "tree or the species are others. Put every term and field into the Lagrangian, "
                "or use `ctjax.Counterterms`."
            )

    def operators(self, params: Params) -> list[Operator]:
        """The operators O_k, as polynomials in all the real scalars."""
        return self._read(params)[0].operators

    def names(self, params: Params) -> list[str]:
        """What each operator is called."""
        return [op.name for op in self.operators(params)]

    def along(self, phi: Float[Array, " n"], params: Params) -> Float[Array, " terms"]:
        """The operators at a value of the model's fields."""
        return self._read(params)[0].along(phi, np.zeros(0), jnp)

    def coefficients(self, params: Params, renorm_scale: Scalar) -> Float[Array, " terms"]:
        """The coefficients c_k, for the MS-bar loop at the scale Q = `renorm_scale`."""
        (tables, couplings), guess = self._read(params), self._guess(params)
        scale_sq = jnp.asarray(renorm_scale, float) ** 2
        infrared_sq = self._infrared_sq(params, scale_sq)
        values = couplings(params)
        found = _solve(tables, values, guess, scale_sq, infrared_sq)
        if is_concrete(found) and np.all(np.isfinite(concrete(values))):
            known = concrete(found)
            if not known.is_near:
                raise far_from_minimum(guess)
            if not known.is_resolved:
                raise InputError(
                    f"A gauge group is broken below {_WIDEST_HIERARCHY:g} of the largest vev, "
                    "whose rounding hides the light fields' loop. Integrate the heavy ones out."
                )
            if np.any(np.isnan(known.coefficients)) and np.all(np.isfinite(known.loop)):
                content = self._reader.content
                raise unmet_conditions(content, tables.operators, known.x, known.loop, known.unit)
        return found.coefficients

    def notes(self, params: Params, renorm_scale: Scalar) -> list[str]:
        """A sentence on the freedom that the conditions leave, if they leave any."""
        tables, couplings = self._read(params)
        system = _system(tables, couplings(params), self._guess(params), renorm_scale**2)
        if not np.all(np.isfinite(system.matrix)):
            return []
        return freedom_note(
            list(free_combinations(system)),
            [op.name for op in tables.operators],
            "Those were taken that change the interactions least. To choose the scheme yourself, "
            "list fewer `terms`.",
        )
