"""Mass matrices as polynomials in the background, in Landau gauge, and the checks on the way.

With real scalars x and the couplings inside the generators T:

    (M_V²)_AB = (T_A x)·(T_B x)        Π_scalar = ∂² [tr M_S² + 3 tr M_V² + tr M_F†M_F] T²/24

The scalars have M_S² = ∂²V, and the fermions' M_F is the second derivative of the Yukawa terms in
the fermions. The bracket over 24 is the T² term of the potential, called `heat` here. All are found
for general x, and then restricted to the *line*, the values of x that the model's fields span
(`directions.py`). A *bare* mass is one without its thermal part Π.
"""

import itertools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from .._reporting.errors import InputError
from .directions import Line, scalars_along
from .fields import Content, fermion_number
from .polynomial import Polynomial, total
from .tadpoles import check_tadpoles

Matrix = dict[tuple[int, int], Polynomial]  # the entries that are not zero
ZERO = Polynomial()


class Sector(NamedTuple):
    """The squared masses of one kind of particle, and their thermal parts over T²."""

    kind: str
    labels: list[str]
    bare: Matrix
    thermal: Matrix


def _hessian(polynomial: Polynomial, numbers: Sequence[int]) -> Matrix:
    """The second derivatives of a polynomial in the variables with these `numbers`."""
    index = {number: i for i, number in enumerate(numbers)}
    return {
        (index[a], index[b]): entry
        for a, slope in polynomial.gradient().items()
        if a in index
        for b, entry in slope.gradient().items()
        if b in index
    }


def _turned(turn: np.ndarray, numbers: Sequence[int]) -> dict[int, Polynomial]:
    """The change δxᵢ = Σⱼ turn[i, j] xⱼ of each variable that a generator moves, by its number."""
    return {
        numbers[i]: Polynomial(
            ((numbers[j],), turn[i, j]) for j in np.flatnonzero(turn[i]).tolist()
        )
        for i in np.flatnonzero(np.any(turn, axis=1)).tolist()
    }


def is_invariant(slopes: Mapping[int, Polynomial], moves: Mapping[int, Polynomial]) -> bool:
    """Whether Σ (∂P/∂xᵢ) δxᵢ vanishes, for a polynomial's `slopes` and the `moves` δx."""
    return not total(slopes[number] * move for number, move in moves.items() if number in slopes)


def check_terms(content: Content, potential: Polynomial, yukawa: Polynomial) -> None:
    """Refuse a potential or Yukawa terms that have the wrong form or break gauge invariance."""
    scalars = range(len(content.scalar_labels))
    fermions = list(map(fermion_number, range(len(content.fermion_labels))))
    if any(number < 0 for monomial in potential.terms for number in monomial):
        raise InputError("The potential holds a fermion. Put its mass terms into `yukawa`.")
    if potential - potential.conjugate():
        raise InputError("The potential is not real. Add the conjugate of each complex term.")
    for monomial in yukawa.terms:
        own = [number for number in monomial if number < 0]
        if len(own) != 2 or any(number % 2 for number in own):
            raise InputError(
                "The Yukawa terms are not bilinear in the fermions: each needs exactly two, and "
                "neither conjugated. The Hermitian conjugate is added for you."
            )
    for what, terms in (("The potential is", potential), ("The Yukawa terms are", yukawa)):
        slopes = terms.gradient()
        for group, turn, charge in zip(
            content.group_of, content.scalar_turns, content.fermion_charges
        ):
            if not is_invariant(slopes, _turned(turn, scalars) | _turned(1j * charge, fermions)):
                N = content.ranks[group]
                hint = (
                    ' A complex triplet D has the components +, 0, −, unless it is "cartesian". '
                    "As a matrix it is [[D[1]/√2, −D[0]], [D[2], −D[1]/√2]]."
                ) * (N == 2)
                name = "U(1)" if N == 1 else f"SU({N})"
                raise InputError(
                    f"{what} not gauge invariant under {group!r}, the {name}. Check the charges, "
                    f"the conjugates and how the indices are contracted.{hint}"
                )


def symmetries(content: Content, potential: Polynomial) -> np.ndarray:
    """The gauge generators, and those of `Content.global_turns` that leave the potential alone.

    Their Goldstone bosons are no sign of an instability.
    """
    slopes, scalars = potential.gradient(), range(len(content.scalar_labels))
    held = [turn for turn in content.global_turns() if is_invariant(slopes, _turned(turn, scalars))]
    return np.array([*content.scalar_turns, *held]).reshape(-1, len(scalars), len(scalars))


def _gram(columns: Sequence[Mapping[int, Polynomial]]) -> Matrix:
    """M†M, from the columns of M."""
    pairs = itertools.product(enumerate(columns), repeat=2)
    found = {
        (i, j): total(a[k].conjugate() * b[k] for k in a.keys() & b.keys())
        for (i, a), (j, b) in pairs
    }
    return {place: entry for place, entry in found.items() if entry}


def _trace(matrix: Matrix) -> Polynomial:
    return total(entry for (i, j), entry in matrix.items() if i == j)


def masses_along(
    content: Content,
    potential: Polynomial,
    yukawa: Polynomial,
    gauge_couplings: Mapping[str, Polynomial],
    line: Line,
) -> tuple[Polynomial, list[Sector]]:
    """The T² term of the potential in all the scalars, and the masses along the line."""
    scalars = range(len(content.scalar_labels))
    x = scalars_along(line)
    along = lambda matrix: {
        place: e for place, entry in matrix.items() if (e := entry.substituted(x))
    }

    g = [gauge_couplings[group] for group in content.group_of]
    moves = [
        {i: move * g_A for i, move in _turned(turn, scalars).items()}
        for turn, g_A in zip(content.scalar_turns, g)
    ]
    count = len(content.fermion_labels)
    M_F = _hessian(yukawa, list(map(fermion_number, range(count))))
    columns: list[dict[int, Polynomial]] = [{} for _ in range(count)]
    for (i, j), entry in M_F.items():
        columns[j][i] = entry
    M_S, M_V, M_F = _hessian(potential, scalars), _gram(moves), _gram(columns)
    heat = (_trace(M_S) + _trace(M_V) * 3 + _trace(M_F)) * (1 / 24)
    check_tadpoles(content, {"The potential": potential, "The thermal loop": heat}, line)
    factors = content.debye_factors()
    debye = {(a, b): g[a] * g[b] * factors[a, b] for a, b in np.argwhere(factors).tolist()}
    sectors = [
        Sector("scalar", content.scalar_labels, along(M_S), along(_hessian(heat, scalars))),
        Sector("transverse", content.vector_labels, along(M_V), {}),
        Sector("longitudinal", content.vector_labels, along(M_V), debye),
        Sector("fermion", content.fermion_labels, along(M_F), {}),
    ]
    return heat, sectors
