"""List the masses and the vertices of the static theory along the model's fields, once.

The *fields* here are the scalars x, the temporal scalars and then the vectors, numbered in that
order. They fall into blocks that do not mix (`blocks.py`). The loops need each vertex in the basis
of the masses, v_ijk = v_IJK o_Ii o_Jj o_Kk, where the columns of o are the eigenvectors of a block.
A *turn* is that rotation on one index. The three turns are done in order, and results that are
equal are computed once. So the Standard Model's hundreds of two-loop diagrams become some forty.

There are two shapes of diagram. A *sunset* has two cubic vertices, joined by three lines. An
*eight* has one quartic vertex with two closed lines, each of which gives ρ = Σ m Re(o o†).

`loops.py` evaluates the tables that this file builds.
"""

import functools
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .._lagrangian.directions import Line, scalars_along
from .._lagrangian.expansion import COUPLINGS
from .._lagrangian.matrices import Matrix, sum_of_products
from .._lagrangian.polynomial import Polynomial, as_polynomial, total
from .._lagrangian.term_tables import Distinct, TermTable
from . import sunsets
from .blocks import Block, Blocks
from .matching import Matching

Tensor = Mapping[tuple[int, ...], Polynomial]  # the entries that are not zero
Integral = Callable[[sunsets.Masses, sunsets.Masses, sunsets.Masses], sunsets.Masses]

# A `Polynomial` knows its variables by number, so each kind gets a range of its own. These are the
# first numbers for the couplings along φ, and for the vertices after one, two and three turns. The
# entries of the eigenvectors, and those of ρ, are numbered from zero.
_ENTRIES, *_TURNED = (k * COUPLINGS for k in range(2, 6))


class Sunsets(NamedTuple):
    """The diagrams that share one kind of integral."""

    integral: Integral
    dimension: int  # the power of mass that the integral scales with
    lines: Int[np.ndarray, "3 diagrams"]  # the place of each line among the masses
    vertices: Int[np.ndarray, " diagrams"]  # the place of the coupling among the turned vertices
    weights: Float[np.ndarray, " diagrams"]


def _tensors(
    matching: Matching, U_IJ: Matrix, first_vector: int
) -> Iterator[tuple[Integral, int, Tensor]]:
    """Yield each integral with its dimension and its vertex, before x is set to the directions."""
    static, scalars, first_temporal = matching.static, range(first_vector), matching.temporal.start

    def entries(matrices: Mapping[int, Matrix], row: int, last: int) -> Tensor:
        """The tensor whose last index picks the matrix, with `row` and `last` as offsets."""
        pairs = matrices.items()
        return {
            (i + row, j + row, k + last): x for k, own in pairs for (i, j), x in own.entries.items()
        }

    turns = {
        **entries(static.T, 0, first_vector),
        **entries(static.f, first_temporal, first_vector),
    }
    yield sunsets.three_scalars, 0, entries(U_IJ.derivatives(scalars), 0, 0)
    yield sunsets.two_scalars, 2, turns
    yield sunsets.two_vectors, 0, entries(static.W.derivatives(scalars), first_vector, 0)
    yield sunsets.three_vectors, 2, entries(static.f, first_vector, first_vector)


class Vertices:
    """The tables for the loops of a static theory, along the model's directions `line`.

    Attributes:
        entries: Maps the `variables` to the entries of all mass matrices, and then the couplings.
        stacks: The blocks, grouped by size so that each group is diagonalised in one call.
        turns: Each takes the eigenvectors and the vertices, and turns one index of those.
        sunsets: The diagrams with three lines.
        eights: Σ U_IJKL ρ_IJ ρ_KL/8, from ρ and the couplings.
    """

    def __init__(self, matching: Matching, line: Line, variables: Sequence[int]) -> None:
        along, first_vector = scalars_along(line) | matching.no_temporal, matching.temporal.stop
        U_IJ = Matrix.hessian(matching.U, range(first_vector))
        vectors = (
            ((A + first_vector, B + first_vector), x)
            for (A, B), x in matching.static.W.entries.items()
        )
        masses = (U_IJ + Matrix(vectors)).substituted(along)
        found = Blocks(masses, first_vector, count=first_vector + len(matching.temporal))
        self._blocks, self.stacks, matrices = found.blocks, found.stacks, found.entries
        self._block_of = {i: k for k, block in enumerate(self._blocks) for i in block.fields}

        self._couplings, self._turned = Distinct(_ENTRIES), [Distinct(k) for k in _TURNED]
        self.sunsets = []
        for integral, dimension, tensor in _tensors(matching, U_IJ, first_vector):
            own = {place: x for place, entry in tensor.items() if (x := entry.substituted(along))}
            if diagrams := self._diagrams(own, is_symmetric=integral is sunsets.three_scalars):
                *lines, vertices = np.array(list(diagrams)).T
                weights = np.array(list(diagrams.values()))
                self.sunsets.append(
                    Sunsets(integral, dimension, np.array(lines), vertices, weights)
                )
        eights = self._eights(U_IJ, range(first_vector))

        self.entries = TermTable(matrices + self._couplings.polynomials, variables)
        inputs = [self._couplings.variables, *(own.variables for own in self._turned)]
        self.turns = [
            TermTable(own.polynomials, [*range(len(matrices)), *before])
            for own, before in zip(self._turned, inputs)
        ]
        self.eights = TermTable([eights], [*range(len(matrices)), *self._couplings.variables])

    def _diagrams(self, tensor: Tensor, is_symmetric: bool) -> dict[tuple[int, ...], float]:
        """The weight of each diagram of a vertex, by the places of its masses and its coupling.

        The squared vertex is symmetric in its first two lines, and in all if `is_symmetric`. So one
        order of those is kept, and counted as often as it occurs.
        """
        alike, found = 3 if is_symmetric else 2, dict[tuple[int, ...], float]()
        is_kept = lambda lines: list(lines[:alike]) == sorted(lines[:alike])
        triples = {tuple(self._block_of[i] for i in place) for place in tensor}
        for triple in filter(is_kept, sorted(triples)):
            blocks = [self._blocks[k] for k in triple]
            turned = self._turner(tensor, blocks)
            for states in itertools.product(*(range(len(block.fields)) for block in blocks)):
                if not is_kept(lines := list(zip(triple, states))):
                    continue
                masses = [block.first_mass + i for block, i in zip(blocks, states)]
                orders = len(set(itertools.permutations(lines[:alike])))
                for (number,), factor in turned((), states).terms.items():
                    key = (*sorted(masses[:alike]), *masses[alike:], number - _TURNED[-1])
                    found[key] = found.get(key, 0.0) + orders * factor.real**2
        return found

    def _turner(self, tensor: Tensor, blocks: list[Block]) -> Callable[..., Polynomial]:
        """A function `turned(fields, states)` for the vertex that joins three blocks.

        Its first indices are the `fields` as they were written, and the rest are mass eigenstates.
        """

        @functools.cache
        def turned(fields: tuple[int, ...], states: tuple[int, ...]) -> Polynomial:
            if not states:
                return self._couplings.stand_for(tensor.get(fields, Polynomial()))
            block, terms = blocks[len(fields)], []
            for row, (field, sign) in enumerate(zip(block.fields, block.signs)):
                o = block.entry(row, states[0]) if len(block.fields) > 1 else as_polynomial(1)
                terms.append((turned((*fields, field), states[1:]), o * sign))
            return self._turned[len(states) - 1].stand_for(sum_of_products(terms))

        return turned

    def _eights(self, U_IJ: Matrix, scalars: range) -> Polynomial:
        """Σ U_IJKL ρ_IJ ρ_KL/8, as a polynomial in the entries of ρ and in the couplings."""
        density = Matrix(
            ((i, j), block.entry(*sorted((row, column))) * (s * t))
            for block in self._blocks
            for (row, (i, s)), (column, (j, t)) in itertools.product(
                enumerate(zip(block.fields, block.signs)), repeat=2
            )
            if i in scalars
        )
        parts: dict[tuple[int, ...], list[Polynomial]] = {}
        for place, rho in density.entries.items():
            for other, quartic in Matrix.hessian(U_IJ[place], scalars).entries.items():
                for monomial, sign in (rho * density[other]).terms.items():
                    parts.setdefault(monomial, []).append(quartic * (sign / 8))
        return total(
            Polynomial([(m, 1)]) * self._couplings.stand_for(total(x)) for m, x in parts.items()
        )
