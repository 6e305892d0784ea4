"""Split the masses into blocks that do not mix, and count equal blocks once.

A *sector* holds the mass matrix of all particles of one kind, with polynomials as its entries
(`masses.py`). Most entries are zero, so it falls into small *blocks*, which are cheaper to
diagonalise. In the Standard Model the three Goldstone bosons give three equal 1 × 1 blocks, and
these become one block with three degrees of freedom.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .._potential.blocks import connected
from .masses import ZERO, Matrix, Sector
from .polynomial import Polynomial

_STATES = {"scalar": 1, "transverse": 2, "longitudinal": 1, "fermion": 2}
_LARGEST_SIGNED = 8  # Larger blocks are merged only if they are equal as they stand.


class Block(NamedTuple):
    """A mass matrix that one or more sets of fields have in common.

    Attributes:
        kind: "scalar", "transverse", "longitudinal" or "fermion".
        members: The name of each set of fields that has this matrix.
        dof: The degrees of freedom of each eigenvalue, summed over the members.
        bare: The squared masses without their thermal part, as polynomials.
        thermal: The thermal masses Π/T², likewise.
    """

    kind: str
    members: list[str]
    dof: int
    bare: np.ndarray
    thermal: np.ndarray

    @property
    def is_massless(self) -> bool:
        """Whether it adds a function of T alone, and so is counted as radiation."""
        return not any(self.bare.flat) and (self.kind != "scalar" or not any(self.thermal.flat))

    @property
    def is_resummed(self) -> bool:
        """Whether it has a thermal mass."""
        return any(self.thermal.flat)


def submatrix(matrix: Matrix, indices: Sequence[int]) -> np.ndarray:
    """Some rows and columns of a sparse matrix, as a dense array of polynomials."""
    entries = (matrix.get(place, ZERO) for place in itertools.product(indices, indices))
    return np.fromiter(entries, object).reshape(len(indices), len(indices))


def _single(entry: Polynomial) -> np.ndarray:
    return np.full((1, 1), entry, object)


def _split(sector: Sector) -> Iterator[Block]:
    """Yield a block for each set of fields that mix, through either their masses or Π."""
    mixes = np.zeros((len(sector.labels),) * 2, bool)
    for place in (*sector.bare, *sector.thermal):
        mixes[place] = True
    for indices in connected(mixes):
        bare, thermal = submatrix(sector.bare, indices), submatrix(sector.thermal, indices)
        name, dof = ", ".join(sector.labels[i] for i in indices), _STATES[sector.kind]
        is_pair = len(indices) == 2 and not any(thermal.flat)
        if is_pair and not bare[0, 0] * bare[1, 1] - bare[0, 1] * bare[1, 0]:
            # The determinant vanishes, as for the Z and the photon, so the trace is the one mass.
            masses = {"heavy": bare[0, 0] + bare[1, 1], "light": ZERO}
            parts = {
                f"{which} ({name})": (_single(m), _single(ZERO)) for which, m in masses.items()
            }
        else:
            parts = {name if len(indices) == 1 else f"({name})": (bare, thermal)}
        for label, (own, heat) in parts.items():
            yield Block(kind=sector.kind, members=[label], dof=dof, bare=own, thermal=heat)


def _are_equal(a: Block, b: Block) -> bool:
    """Whether they agree, up to the signs of their fields."""
    if a.bare.shape != b.bare.shape or any(a.bare[i, i] - b.bare[i, i] for i in range(len(a.bare))):
        return False
    n = len(a.bare)
    for signs in itertools.product((1, -1) if n <= _LARGEST_SIGNED else (1,), repeat=n - 1):
        flips = np.outer((1, *signs), (1, *signs))
        pairs = zip(
            (*a.bare.flat, *a.thermal.flat), (*b.bare.flat, *b.thermal.flat), [*flips.flat] * 2
        )
        if not any(x - y * sign for x, y, sign in pairs):
            return True
    return False


def blocks_of(sector: Sector) -> list[Block]:
    """The distinct blocks of a sector."""
    found: list[Block] = []
    for block in _split(sector):
        twin = next((i for i, known in enumerate(found) if _are_equal(known, block)), None)
        if twin is None:
            found.append(block)
        else:
            known = found[twin]
            found[twin] = known._replace(
                members=known.members + block.members, dof=known.dof + block.dof
            )
    return found
