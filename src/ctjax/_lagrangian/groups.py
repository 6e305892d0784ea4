"""The generators of U(1) and SU(N), normalised to tr(t_a t_b) = δ_ab/2 in the fundamental.

The user names a representation by its dimension, such as 2 for a doublet or −3 for an antitriplet
of SU(3), and a U(1) by the charge. `representation` turns that into the matrices t_a. A *Cartesian*
basis is one in which a real representation has real components, such as (1, 2, 3) for a triplet of
SU(2) in place of (+, 0, −).
"""

import functools
import itertools
import re
from fractions import Fraction

import numpy as np
from jaxtyping import Complex

from .._arrays import Array
from .._reporting.errors import InputError

Generators = Complex[np.ndarray, "generators n n"]


def rank_of(name: str, group: object) -> int:
    """N for SU(N), and 1 for U(1)."""
    text = group.replace(" ", "").upper() if isinstance(group, str) else ""
    if text == "U(1)":
        return 1
    if (match := re.fullmatch(r"SU\((\d+)\)", text)) and int(match[1]) > 1:
        return int(match[1])
    raise InputError(f'The group of {name!r} is {group!r}. ctjax knows "U(1)" and "SU(N)".')


@functools.cache
def fundamental(N: int) -> Generators:
    """Gell-Mann's matrices over two, in his order."""
    found = []
    for k in range(1, N):
        for j, phase in itertools.product(range(k), (1, -1j)):
            upper = np.zeros((N, N), complex)
            upper[j, k] = phase / 2
            found.append(upper + upper.conj().T)
        found.append(np.diag([1] * k + [-k] + [0] * (N - k - 1)) / np.sqrt(2 * k * (k + 1)) + 0j)
    return np.array(found)


def _rounded(generators: Generators) -> Generators:
    re, im = (
        np.where(np.abs(part) < 1e-13, 0.0, part) for part in (generators.real, generators.imag)
    )
    return re + 1j * im


@functools.cache
def adjoint(N: int) -> Generators:
    """(t_a)_bc = −i f_abc, in Cartesian components."""
    t = fundamental(N)
    products = np.einsum("abik,cki->abc", t[:, None] @ t, t, optimize=True)
    return _rounded(-2 * (products - products.transpose(1, 0, 2)))


def _spin(size: int) -> Generators:
    """The generators of SU(2) in `size` dimensions, with components in descending order of t₃."""
    j, m = (size - 1) / 2, (size - 1) / 2 - np.arange(size)
    raising = np.diag(np.sqrt(j * (j + 1) - m[1:] * (m[1:] + 1)), 1)
    return np.array([(raising + raising.T) / 2, (raising - raising.T) / 2j, np.diag(m)])


def _real_spin(size: int) -> Generators:
    """The same for a whole spin, in the real basis of the real spherical harmonics.

    The components are the cosine and the sine of each m from the highest down, and then m = 0.
    """
    rows, eye = [], np.eye(size)
    for i in range(size // 2):
        sign = (-1) ** (size // 2 - i)
        rows += [
            (sign * eye[i] + eye[-1 - i]) / np.sqrt(2),
            (sign * eye[i] - eye[-1 - i]) * 1j / np.sqrt(2),
        ]
    turn = np.array([*rows, eye[size // 2]])
    return _rounded(turn @ _spin(size) @ turn.conj().T)


def representation(N: int, label: Array | Fraction, is_cartesian: bool, where: str) -> Generators:
    """The generators for a charge of U(1), or a dimension of SU(N), negative for the conjugate."""
    if isinstance(label, Fraction):
        label = float(label)
    if (
        isinstance(label, bool)
        or np.asarray(label).dtype.kind not in "iufc"
        or np.ndim(label)
        or not np.isreal(label)
        or not np.isfinite(label)
    ):
        raise InputError(f"{where} must be a number, not {label!r}.")
    if N == 1:
        return np.full((1, 1, 1), float(label), complex)
    size = abs(label)
    if size == 1:
        return np.zeros((N * N - 1, 1, 1), complex)
    if size == N * N - 1 and (N > 2 or is_cartesian):
        return adjoint(N)
    if size != N and not (N == 2 and size > 0 and size == int(size)):
        known = "a whole number" if N == 2 else f"1, {N}, {-N} or {N * N - 1}"
        raise InputError(f"{where} is {label}, but a representation of SU({N}) is {known}.")
    if N == 2 and is_cartesian and size % 2:
        return _real_spin(int(size))
    found = _spin(int(size)) if N == 2 else fundamental(N)
    return found if label > 0 else -found.conj()
