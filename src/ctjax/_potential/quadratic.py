"""The one-loop sum for masses that are quadratic in φ and T, with its derivatives in closed form.

In a renormalisable theory each mass matrix is M(x) = Σⱼ Cⱼ pⱼ(x), where x = (φ, T) and the pⱼ are
monomials of degree two at most. The coefficients Cⱼ are found once for each set of couplings. Let
F(m², T) be what one state adds to the potential (`thermal.py`), λᵢ the eigenvalues of M, and Dₐ the
matrix ∂M/∂xₐ in the eigenbasis. Perturbation theory then gives

    V = Σᵢ F(λᵢ),
    ∂ₐV = Σᵢ F′(λᵢ) Dₐ,ᵢᵢ,
    ∂ₐ∂_b V = Σᵢₖ F′[λᵢ, λₖ] Re(Dₐ,ᵢₖ D*_b,ᵢₖ) + tr[F′(M) ∂ₐ∂_b M],

with the divided difference F′[a, b] = (F′(b) − F′(a))/(b − a), plus the terms from F's own
dependence on T. That is all that the solvers ask for, and it is several times less work than
automatic differentiation. Higher derivatives, and those in the couplings, are taken of the general
sums in `loops.py`.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Float, Inexact, PyTree

from .._arrays import Array, Scalar
from .._compilation.degrees import Degrees
from .._numerics.linalg import matmul, matvec, second_order
from .._numerics.matrix_functions import checked_eigh, divided_difference
from .loops import Stacked, diagonalised, loop_sum
from .thermal import State, one_state

# A monomial is the product of two entries of (1, φ, T), and is written as their two indices.
Monomials = tuple[tuple[int, int], ...]
Expansion = tuple[Array, ...]  # V, then its gradient, then its Hessian, as far as they are wanted


def monomials_of(degrees: Degrees, n: int) -> Monomials:
    """All monomials in `n` fields and T that have one of these pairs of powers of φ and of T."""
    powers = np.array([(0, 0), *[(1, 0)] * n, (0, 1)])
    pairs = itertools.combinations_with_replacement(range(n + 2), 2)
    return tuple((a, b) for a, b in pairs if tuple(powers[a] + powers[b]) in degrees)


def _factors(monomials: Monomials, m: int) -> Float[np.ndarray, "2 monomials m"]:
    """The gradients of the two factors of each monomial in the m variables."""
    return np.eye(m + 1)[np.transpose(monomials), 1:]


def coefficients_of(function: Callable[[Array], PyTree], monomials: Monomials, m: int) -> PyTree:
    """The coefficients of a quadratic function of m variables, along a new first axis.

    They are its value and its derivatives at the origin.
    """

    def one(first: Array, second: Array, degree: Scalar, factor: Scalar) -> PyTree:
        with_slope = lambda x: jax.jvp(function, (x,), (second,))
        (value, slope), (_, bend) = jax.jvp(with_slope, (np.zeros(m),), (first,))
        pick = lambda *own: factor * jax.lax.select_n(degree, *own)
        return jax.tree.map(pick, value, slope, bend)

    degrees = np.count_nonzero(monomials, axis=1).astype(np.int32)
    factors = np.array([0.5 if a == b != 0 else 1.0 for a, b in monomials])
    firsts, seconds = _factors(monomials, m)
    return jax.vmap(one)(firsts, seconds, degrees, factors)


class Table(NamedTuple):
    """A spectrum at given couplings. Its stacks hold the Cⱼ, along a further first axis."""

    masses: Stacked
    scale_sq: Scalar


def _monomials_at(monomials: Monomials, x: Float[Array, " m"]) -> tuple[Array, Array, np.ndarray]:
    """The monomials, their gradients and their Hessians. The last axis counts the monomials."""
    (A, B), (is_a_one, is_b_one) = _factors(monomials, len(x)), np.transpose(monomials) == 0
    a, b = matvec(A, x) + 1.0 * is_a_one, matvec(B, x) + 1.0 * is_b_one
    outer = A.T[:, None] * B.T
    return a * b, A.T * b + B.T * a, outer + outer.swapaxes(0, 1)


def _combined(weights: Float[Array, "... j"], C: Inexact[Array, "j ..."]) -> Array:
    """Σⱼ weights[..., j] Cⱼ."""
    return jnp.sum(weights.reshape(*weights.shape, *[1] * (C.ndim - 1)) * C, axis=-C.ndim)


def _general(monomials: Monomials, order: int, table: Table, x: Float[Array, " m"]) -> Expansion:
    """The loop and its derivatives up to `order`, by automatic differentiation of `loops.py`."""

    def V(x: Float[Array, " m"]) -> Scalar:
        terms = _monomials_at(monomials, x)[0]
        stacks = [_combined(terms, C) for C in table.masses.stacks]
        spectrum = diagonalised(dataclasses.replace(table.masses, stacks=stacks))
        return loop_sum(spectrum, table.scale_sq, x[-1])

    if order == 2:
        return second_order(V, x)
    return jax.value_and_grad(V)(x) if order else (V(x),)


class _Share(NamedTuple):
    """What one stack of masses adds to the derivatives of V."""

    by_term: Float[Array, " monomials"]  # ∂V/∂pⱼ = tr[F′(M) Cⱼ]
    heated: Float[Array, " m"]  # Σ ∂²F/∂m²∂T ∂ₐλ
    bend: Float[Array, "m m"]  # the part of the Hessian that is of second order in ∂M


def _of_masses(C: Float[Array, "j k"], slopes: Float[Array, "m j"], F: State) -> _Share:
    """The share of single masses. `slopes` are the gradients of the monomials."""
    D = _combined(slopes, C)
    return _Share(by_term=matvec(C, F.m), heated=matvec(D, F.mT), bend=matvec(D[:, None] * D, F.mm))


def _of_matrices(
    C: Inexact[Array, "j k n n"], slopes: Float[Array, "m j"], F: State, values: Array, U: Array
) -> _Share:
    """The share of matrices with the eigenvalues `values` and the eigenvectors `U`."""
    total = lambda entries: jnp.sum(entries.real, axis=(-3, -2, -1))
    D = matmul(U.conj().mT, matmul(_combined(slopes, C), U))
    force = matmul(U.conj() * F.m[:, None], U.mT)  # the transpose of F′(M)
    return _Share(
        by_term=total(force * C),
        heated=total(F.mT[:, None] * np.eye(U.shape[-1]) * D),
        bend=total(divided_difference(values, F.m, F.mm) * D[:, None] * D.conj()),
    )


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _expansion(monomials: Monomials, order: int, table: Table, x: Float[Array, " m"]) -> Expansion:
    """The loop and its derivatives up to `order`, by the formulas at the top of this file."""
    masses, (terms, slopes, bends) = table.masses, _monomials_at(monomials, x)
    stacks = [_combined(terms, C) for C in masses.stacks]
    eigen = [checked_eigh(M) if M.ndim > 1 else (M, None) for M in stacks]
    joined = jnp.concatenate([values.ravel() for values, _ in eigen])
    F = one_state(joined, x[-1], masses.c, table.scale_sq, masses.boson, masses.rings, order)
    F = jax.tree.map(lambda part: masses.dof * part, F)

    shares, start = [], 0
    for C, (values, U) in zip(masses.stacks, eigen):
        stop = start + values.size
        own = jax.tree.map(lambda part: part[start:stop].reshape(values.shape), F)  # noqa: B023
        is_matrix, start = U is not None, stop
        shares.append(
            _of_matrices(C, slopes, own, values, U) if is_matrix else _of_masses(C, slopes, own)
        )
    by_term, heated, bend = (functools.reduce(jnp.add, parts) for parts in zip(*shares))
    along_T = np.eye(len(x))[-1]
    gradient = matvec(slopes, by_term) + along_T * jnp.sum(F.T)
    mixed = along_T[:, None] * (heated + along_T * jnp.sum(F.TT) / 2)
    hessian = bend + matvec(bends, by_term) + (mixed + mixed.T)
    return (jnp.sum(F.value), gradient, hessian)[: order + 1]


def _expansion_jvp(
    monomials: Monomials, order: int, primals: tuple[Table, Array], tangents: tuple[Table, Array]
) -> tuple[Expansion, Expansion]:
    """While only φ and T move, each order is the derivative of the one before."""
    is_still = lambda move: isinstance(move, SymbolicZero)
    if order < 2 and all(map(is_still, jax.tree.leaves(tangents[0]))):
        found = _expansion(monomials, order + 1, *primals)
        return found[:-1], tuple(jnp.sum(part * tangents[1], axis=-1) for part in found[1:])
    (leaves, structure), moves = jax.tree.flatten(primals), jax.tree.leaves(tangents)
    moving = {i: move for i, move in enumerate(moves) if not is_still(move)}

    def of_moving(changed: dict[int, Array]) -> Expansion:
        merged = [changed.get(i, leaf) for i, leaf in enumerate(leaves)]
        return _general(monomials, order, *jax.tree.unflatten(structure, merged))

    return jax.jvp(of_moving, ({i: leaves[i] for i in moving},), (moving,))


_expansion.defjvp(_expansion_jvp, symbolic_zeros=True)


def quadratic_loop(
    monomials: Monomials, table: Table, phi: Float[Array, " n"], T: Scalar
) -> Scalar:
    """The loop at T = 0 plus the thermal one."""
    return _expansion(monomials, 0, table, jnp.append(phi, T))[0]
