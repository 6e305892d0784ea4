"""Derive a theory's potential and masses along given directions.

A `Derivation` holds the algebra: the tree potential and all mass matrices, as polynomials in the
background fields and the couplings. It is slow to make. A `Reader` therefore looks at the user's
functions on every call, and derives again only if they have changed. It returns a `Reading`: the
derivation, with the numbers that are needed to evaluate it.

The *line* is the set of scalar values that the directions span (`directions.py`). A *sector* is the
mass matrix of one kind of particle (`masses.py`), and a *block* a part of it that does not mix with
the rest (`blocks.py`). Blocks of one size and type form a *stack*, and are evaluated together.
"""

import functools
from collections.abc import Hashable
from fractions import Fraction
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._arrays import Array
from .._compilation.tracers import is_traced
from .._potential.names import OfParams, Params
from .blocks import Block, blocks_of, submatrix
from .directions import BACKGROUND, Directions, Line, read_line, scalars_along
from .expansion import Expansion
from .fields import Content
from .masses import Sector, check_terms, masses_along, symmetries
from .polynomial import total
from .reading import Memory, Shapes, Terms, coupling_values, expand_terms, shapes_of, trace_terms
from .scalar_potential import ScalarPotential
from .slips import TermsFailed
from .tables import Evaluable


class Stack(NamedTuple):
    """The blocks that make one species, with their squared masses and their Π/T²."""

    blocks: list[Block]
    bare: Evaluable
    thermal: Evaluable


def _stack(blocks: list[Block]) -> Stack:
    def evaluable(matrices: list[np.ndarray]) -> Evaluable:
        stacked = np.array(matrices)
        return Evaluable(stacked[:, 0, 0] if stacked.shape[1] == 1 else stacked)

    bare, thermal = [block.bare for block in blocks], [block.thermal for block in blocks]
    return Stack(blocks=blocks, bare=evaluable(bare), thermal=evaluable(thermal))


class SortedMasses:
    """The masses of some sectors, sorted into blocks and stacks. `ghosts` counts the vectors."""

    def __init__(self, sectors: list[Sector], ghosts: int) -> None:
        self.sectors, self._ghosts = sectors, ghosts
        self.blocks = [block for sector in sectors for block in blocks_of(sector)]
        alike: dict[Hashable, list[Block]] = {}
        for block in (block for block in self.blocks if not block.is_massless):
            kind = (block.kind == "fermion", len(block.bare), block.is_resummed)
            alike.setdefault(kind, []).append(block)
        self.stacks = list(map(_stack, alike.values()))

    @property
    def layout(self) -> list[tuple[str, list[str], bool, bool]]:
        """All that the list of species depends on."""
        return [(b.kind, b.members, b.is_massless, b.is_resummed) for b in self.blocks]

    def radiation(self, is_fermion: bool) -> int:
        """Count the massless states of the fermions, or of the bosons.

        In Landau gauge each vector has three states, and its ghost takes one away.
        """
        own = [b for b in self.blocks if b.is_massless and (b.kind == "fermion") == is_fermion]
        return sum(block.dof * len(block.bare) for block in own) - self._ghosts * (not is_fermion)


class Derivation(SortedMasses):
    """The polynomials that follow from the terms of a Lagrangian and one line of directions."""

    def __init__(self, content: Content, expansion: Expansion, line: Line) -> None:
        potential, yukawas, *couplings = expansion.outputs
        self._content, self.potential = content, potential[()]
        self.expansion, self.line = expansion, line
        check_terms(content, self.potential, yukawa := total(yukawas.flat))
        gauge = {name: g[()] for name, g in zip(content.ranks, couplings)}
        self._masses_along = functools.partial(masses_along, content, self.potential, yukawa, gauge)
        self.heat, sectors = self._masses_along(line)
        super().__init__(sectors, ghosts=len(content.group_of))
        self.tree_terms = self.potential.substituted(scalars_along(line))
        self.tree = Evaluable(np.full((), self.tree_terms, object))

    @functools.cached_property
    def whole(self) -> dict[str, Stack]:
        """Each sector as one matrix, by its kind."""
        dense = lambda sector, matrix: Evaluable(submatrix(matrix, range(len(sector.labels))))
        return {
            sector.kind: Stack([], dense(sector, sector.bare), dense(sector, sector.thermal))
            for sector in self.sectors
        }

    @property
    def all_scalars(self) -> Line:
        """The line on which φ is the vector of all real scalars."""
        return np.eye(self.line.shape[1] + 1, self.line.shape[1], -1)

    @functools.cached_property
    def general_sectors(self) -> list[Sector]:
        """The mass matrices at any value of the scalars, that is along `all_scalars`."""
        return self._masses_along(self.all_scalars)[1]

    @functools.cached_property
    def symmetries(self) -> Float[np.ndarray, "generators x x"]:
        """The continuous symmetries of the potential, as they turn the real scalars."""
        return symmetries(self._content, self.potential)

    @functools.cached_property
    def whole_potential(self) -> ScalarPotential:
        """The tree potential and its T² term, in all the scalars."""
        return ScalarPotential([self.potential, self.heat], n=self.line.shape[1])

    @functools.cached_property
    def kept_potential(self) -> ScalarPotential:
        """The tree potential and its T² term, in the background fields alone."""
        along = [self.tree_terms, self.heat.substituted(scalars_along(self.line))]
        return ScalarPotential(along, n=len(self.line) - 1, first=BACKGROUND)


class Reading(NamedTuple):
    """A derivation, with the numbers that the user's functions hold now."""

    key: Hashable
    shapes: Shapes
    derivation: Derivation
    constants: list[Array]

    def couplings(self, params: Params) -> Float[Array, " couplings"]:
        """The values of the variables that stand for couplings in the polynomials."""
        return coupling_values(self.derivation.expansion, self.constants, params)


def gauge_coupling(given: OfParams | str, fields: dict[str, Array], params: Params) -> Array:
    """The value of a gauge coupling that is given as a name, a number or a function."""
    if isinstance(given, str):
        return params[given]
    if isinstance(given, Fraction):
        return float(given)
    return given(params) if callable(given) else given


def terms_of(content: Content, potential: Terms, yukawa: Terms) -> dict[str, Terms]:
    """All of a Lagrangian's functions, by what an error calls each."""
    return {"The potential": potential, "`yukawa`": yukawa} | {
        f"The coupling of {group!r}": functools.partial(gauge_coupling, coupling)
        for group, coupling in content.couplings.items()
    }


class Reader:
    """Reads the Lagrangian at every call, and derives again only if something has changed."""

    def __init__(
        self, content: Content, potential: Terms, yukawa: Terms, directions: Directions
    ) -> None:
        self.content, self._directions, self._memory = content, directions, Memory()
        self.potential = potential
        self._functions = terms_of(content, potential, yukawa)
        self.n = len(read_line(content, directions)) - 1
        self._latest: Reading | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_latest": None}

    def __call__(self, shapes: Shapes) -> Reading:
        content = self.content
        tape = trace_terms(content, self._functions, shapes)
        line, constants = self.line, [*tape.constants.values()]
        key = (Memory.key_of(tape, shapes), line.tobytes())
        derive = lambda: Derivation(content, expand_terms(content, tape, list(shapes)), line)
        derivation = self._memory.recall(key, derive)
        reading = Reading(key=key, shapes=shapes, derivation=derivation, constants=constants)
        self._latest = None if is_traced(constants) else reading
        return reading

    @property
    def line(self) -> Line:
        """The directions as they stand now."""
        return read_line(self.content, self._directions, self.n)

    def is_like(self, other: "Reader") -> bool:
        """Whether another reader has the same Lagrangian and the same directions."""
        return self.content is other.content and np.array_equal(self.line, other.line)

    def latest_for(self, params: Params) -> Reading:
        """The reading that a solve with these parameters has just made."""
        latest, shapes = self._latest, shapes_of(params)
        return latest if latest and latest.shapes == shapes else self(shapes)

    def guess_parameters(self) -> Shapes | None:
        """Find the names of the parameters by watching which ones the user's functions ask for.

        Each is taken to be a single number. The result is None if the functions then fail.
        """
        names: Shapes = {}

        class Asked(dict):
            def __missing__(self, name: str) -> Array:
                names[name] = ()
                return jnp.full((), 0.5)

            def get(self, name: str, default: object = None) -> Array:
                return self[name]

        try:
            trace_terms(self.content, self._functions, {}, Asked)
        except TermsFailed:
            if not names:
                raise
            return None
        return dict(sorted(names.items()))
