"""Sort the fields of the static theory into blocks that do not mix, and find those that are alike.

Blocks whose mass matrices are equal up to the signs of their fields, such as the three Goldstone
bosons, are *twins*, and are diagonalised once. The distinct matrices of one size form a *stack*.
Unlike at one loop (`_lagrangian/blocks.py`), each block keeps its fields and their signs, since the
vertices must be turned with its eigenvectors.
"""

import itertools
from collections import Counter
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .._lagrangian.matrices import Matrix
from .._lagrangian.polynomial import Polynomial, variable
from .._lagrangian.term_tables import rounded
from .._potential.blocks import connected


class Block(NamedTuple):
    """Fields that mix. With these `signs` on them, their matrix is that of all their twins."""

    first_mass: int  # the place of that matrix among the masses of all stacks
    first_entry: int  # and its place among the entries of their matrices
    fields: tuple[int, ...]
    signs: tuple[int, ...]

    def entry(self, row: int, column: int) -> Polynomial:
        """The variable for an entry of the block's eigenvectors, or of its ρ."""
        return variable(self.first_entry + row * len(self.fields) + column)


class Stack(NamedTuple):
    """The distinct matrices of one size."""

    size: int
    is_vector: Bool[np.ndarray, " blocks"]
    states: Float[np.ndarray, " blocks"]  # of each eigenvalue, summed over the twins


class _Kind(NamedTuple):
    """What twins have in common."""

    size: int
    is_vector: bool
    entries: tuple[object, ...]


def _signs(matrix: Matrix, fields: tuple[int, ...]) -> tuple[int, ...]:
    """Signs for a block's fields that make the entries along a tree through it start positive."""
    signs, reached = {fields[0]: 1}, [fields[0]]
    for i in reached:
        for j in (j for j in fields if j not in signs and matrix[i, j]):
            signs[j] = signs[i] * int(np.sign(min(matrix[i, j].terms.items())[1].real))
            reached.append(j)
    return tuple(signs[i] for i in fields)


class Blocks:
    """The blocks of the squared `masses` of `count` fields, of which the last are vectors.

    Attributes:
        blocks: Every block, in the order of the stacks.
        stacks: The stacks, by ascending size.
        entries: The entries of all their matrices, one after the other.
    """

    def __init__(self, masses: Matrix, first_vector: int, count: int) -> None:
        mixes = np.zeros((count, count), bool)
        for place in masses.entries:
            mixes[place] = True
        members, matrices = [], {}
        for fields in sorted(connected(mixes), key=len):
            signs = _signs(masses, fields)
            pairs = itertools.product(zip(fields, signs), repeat=2)
            matrix = [masses[i, j] * (s * t) for (i, s), (j, t) in pairs]
            kind = _Kind(len(fields), fields[0] >= first_vector, tuple(map(rounded, matrix)))
            members.append((kind, fields, signs))
            matrices[kind] = matrix

        self.entries, places, first_mass = list[Polynomial](), {}, 0
        for kind, matrix in matrices.items():
            places[kind] = (first_mass, len(self.entries))
            self.entries, first_mass = self.entries + matrix, first_mass + kind.size
        self.blocks = sorted(Block(*places[kind], fields, signs) for kind, fields, signs in members)

        twins, self.stacks = Counter(kind for kind, _, _ in members), []
        for size, kinds in itertools.groupby(matrices, key=lambda kind: kind.size):
            is_vector, counts = np.array([(kind.is_vector, twins[kind]) for kind in kinds]).T
            # A vector has two states in three dimensions.
            self.stacks.append(
                Stack(size, is_vector=is_vector > 0, states=counts * (1 + is_vector))
            )
