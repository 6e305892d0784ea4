"""The fields of a theory, component by component, and how the gauge group turns them.

`Content` turns the dictionaries that the user gives to `Lagrangian` into matrices. All scalars are
listed in one real vector x, in which a complex component z = (a + ib)/√2 takes the two entries a
and b. A gauge transformation changes x by δx = ε_A T_A x. The real antisymmetric matrices T_A are
called *turns*. The Weyl fermions stay complex, with Hermitian generators t_A. Neither includes the
gauge coupling.
"""

import math
import numbers
from collections.abc import Iterator, Mapping
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Complex, Float

from .._arrays import Array
from .._potential.names import OfParams
from .._reporting.errors import InputError, unknown_name
from .groups import rank_of, representation
from .polynomial import variable

Charges: TypeAlias = Mapping[str, float]  # by group, with the options of a field
Gauge: TypeAlias = Mapping[str, tuple[str, OfParams | str]]  # each group, with its coupling

_OPTIONS = ("real", "cartesian", "copies")
# Each generator is a dense matrix on all components, and anomalies need every triple of generators.
# The limits leave room for SU(12) beside the Standard Model, which has 45 fermion components.
_MOST_GENERATORS, _MOST_COMPONENTS = 160, 400


def _check_size(what: str, count: float, most: int) -> None:
    if count > most:
        raise InputError(
            f"The theory has {count:,.0f} {what}, and a Lagrangian may have at most {most}. "
            "Write the masses of a larger one as `Bosons` and `Fermions`, with their `dof`."
        )


def _count_components(charges: object, ranks: Mapping[str, int], is_scalar: bool) -> float:
    """The size of a multiplet, in real numbers for a scalar. `_multiplet` refuses bad entries."""
    if not isinstance(charges, Mapping):
        return 1
    keys = ["copies", *(group for group, N in ranks.items() if N > 1)]
    sizes = [abs(float(n)) for key in keys if isinstance(n := charges.get(key), numbers.Real)]
    return math.prod(sizes) * (2 if is_scalar and not charges.get("real") else 1)


class Multiplet(NamedTuple):
    """A field. Its axes are its copies, if any, and then one for each SU(N) that turns it."""

    name: str
    shape: tuple[int, ...]
    is_real: bool
    generators: Complex[np.ndarray, "generators size size"]  # of all groups, without couplings
    copies: int = 1

    def labels(self) -> list[str]:
        """The name of each component."""
        return [
            self.name + str(list(index)).replace(" ", "") * bool(index)
            for index in np.ndindex(self.shape)
        ]


def _multiplet(kind: str, name: str, charges: Charges, ranks: Mapping[str, int]) -> Multiplet:
    """Check one field's charges, and build the generators of all groups on its components."""
    if not isinstance(charges, Mapping):
        raise InputError(f"The {kind} {name!r} needs a dict of its charges; {{}} is a singlet.")
    for key in (key for key in charges if key not in (*ranks, *_OPTIONS)):
        raise unknown_name(f"group of the {kind} {name!r}:", key, [*ranks, *_OPTIONS])
    is_real, copies = bool(charges.get("real")), charges.get("copies", 1)
    if not isinstance(copies, int | np.integer) or copies < 1:
        raise InputError(f"The `copies` of {name!r} must be a positive count, not {copies!r}.")
    is_cartesian = is_real or bool(charges.get("cartesian"))
    own = [
        representation(
            N, charges.get(group, int(N > 1)), is_cartesian, f"The entry {group!r} of {name!r}"
        )
        for group, N in ranks.items()
    ]
    sizes, generators = [len(t[0]) for t in own], []
    for i, (group, t) in enumerate(zip(ranks, own)):
        if is_real and np.any(t.real):
            raise InputError(
                f"{name!r} is real, but its charge or representation of {group!r} is not."
            )
        before, after = np.eye(copies * math.prod(sizes[:i])), np.eye(math.prod(sizes[i + 1 :]))
        generators += [np.kron(np.kron(before, one), after) for one in t]
    shape = (int(copies),) * ("copies" in charges) + tuple(size for size in sizes if size > 1)
    stack = np.array(generators, complex).reshape(-1, *[math.prod(shape)] * 2)
    is_real = is_real and kind == "scalar"
    return Multiplet(name=name, shape=shape, is_real=is_real, generators=stack, copies=int(copies))


def _side_by_side(blocks: list[np.ndarray], count: int) -> np.ndarray:
    """Join the fields' matrices into one block-diagonal matrix for each of `count` generators."""
    ends = np.cumsum([0, *(block.shape[-1] for block in blocks)])
    found = np.zeros((count, ends[-1], ends[-1]), complex)
    for start, stop, block in zip(ends, ends[1:], blocks):
        found[:, start:stop, start:stop] = block
    return found


def _on_real_parts(field: Multiplet, turns: np.ndarray) -> np.ndarray:
    """A complex matrix on z = (x + iy)/√2, as a real one on (x, y) of each component."""
    return (
        turns.real
        if field.is_real
        else np.kron(turns.real, np.eye(2)) + np.kron(turns.imag, [[0, -1], [1, 0]])
    )


def fermion_number(component: int) -> int:
    """The number that stands for a fermion component in a `Polynomial`: −2, −4 and so on.

    The odd number above it is its conjugate. The real scalars count up from zero.
    """
    return -2 * component - 2


class Content:
    """The groups and fields of a theory, without its potential and Yukawa terms.

    Attributes:
        ranks: For each group, N of SU(N), or 1 for U(1).
        couplings: For each group, its coupling as the user gave it.
        group_of: For each generator, the name of its group.
        scalar_turns: For each generator, the matrix T_A on all real scalars.
        fermion_charges: For each generator, the matrix t_A on all fermion components.
    """

    def __init__(
        self, gauge: Gauge, scalars: Mapping[str, Charges], fermions: Mapping[str, Charges]
    ) -> None:
        for name, entry in gauge.items():
            if not isinstance(entry, tuple | list) or len(entry) != 2 or name in _OPTIONS:
                raise InputError(f'The gauge group {name!r} needs a pair such as ("U(1)", "g").')
        for name in scalars.keys() & fermions.keys():
            raise InputError(f"{name!r} names both a scalar and a fermion.")
        self.ranks = {name: rank_of(name, entry[0]) for name, entry in gauge.items()}
        generators = sum(max(N * N - 1, 1) for N in self.ranks.values())
        _check_size("gauge bosons", generators, _MOST_GENERATORS)
        for what, fields in (("real scalars", scalars), ("Weyl fermions", fermions)):
            sizes = (
                _count_components(x, self.ranks, what == "real scalars") for x in fields.values()
            )
            _check_size(what, sum(sizes), _MOST_COMPONENTS)
        self.couplings = {name: entry[1] for name, entry in gauge.items()}
        self.group_of = [name for name, N in self.ranks.items() for _ in range(max(N * N - 1, 1))]
        self.scalars = [_multiplet("scalar", *entry, self.ranks) for entry in scalars.items()]
        self.fermions = [_multiplet("fermion", *entry, self.ranks) for entry in fermions.items()]
        count = len(self.group_of)
        self.scalar_turns: Float[np.ndarray, "generators x x"] = _side_by_side(
            [_on_real_parts(field, 1j * field.generators) for field in self.scalars], count
        ).real
        self.fermion_charges = _side_by_side([field.generators for field in self.fermions], count)
        self.scalar_labels = [
            part + label
            for field in self.scalars
            for label in field.labels()
            for part in (("",) if field.is_real else ("Re ", "Im "))
        ]
        self.fermion_labels = [label for field in self.fermions for label in field.labels()]
        self.vector_labels = [
            name + str(a + 1) * (N > 1)
            for name, N in self.ranks.items()
            for a in range(max(N * N - 1, 1))
        ]

    def polynomials(self) -> dict[str, np.ndarray]:
        """Each field in terms of the canonical real scalars, or of the fermions' components."""
        found = {}
        scalars, fermions = (
            iter(range(len(labels))) for labels in (self.scalar_labels, self.fermion_labels)
        )
        real = lambda: variable(next(scalars))
        makers = [
            real if field.is_real else lambda: (real() + real() * 1j) * 0.5**0.5
            for field in self.scalars
        ]
        makers += [lambda: variable(fermion_number(next(fermions)))] * len(self.fermions)
        for field, make in zip((*self.scalars, *self.fermions), makers):
            found[field.name] = np.fromiter((make() for _ in field.labels()), object).reshape(
                field.shape
            )
        return found

    def real_components(self, values: Mapping[str, Array]) -> np.ndarray:
        """The real components of all scalars, from the values of some. The rest are zero."""
        names = [field.name for field in self.scalars]
        for name in (name for name in values if name not in names):
            raise unknown_name("scalar", name, names)
        parts = []
        for field in self.scalars:
            value = np.asarray(values.get(field.name, np.zeros(field.shape)), complex)
            if value.shape != field.shape or (field.is_real and np.any(value.imag)):
                kind = "real" if field.is_real else "complex"
                raise InputError(
                    f"{field.name!r} is {kind} with shape {field.shape}, and cannot be {value}."
                )
            flat = value.ravel()
            parts.append(
                flat.real
                if field.is_real
                else np.sqrt(2) * np.column_stack([flat.real, flat.imag]).ravel()
            )
        return np.concatenate(parts)

    def scalar_values(self, x: Float[Array, " scalars"]) -> dict[str, Array]:
        """Each scalar by name, from all the real components."""
        found, start = {}, 0
        for field in self.scalars:
            own = x[start : (start := start + math.prod(field.shape) * (2 - field.is_real))]
            flat = own if field.is_real else (own[::2] + 1j * own[1::2]) / np.sqrt(2)
            found[field.name] = flat.reshape(field.shape)
        return found

    def debye_factors(self) -> Float[np.ndarray, "generators generators"]:
        """Π_AB / (g_A g_B T²) = f_ACD f_BCD/3 + tr(T_AᵀT_B)/6 + tr(t_A t_B)/6."""
        own = np.diag([self.ranks[name] * (self.ranks[name] > 1) for name in self.group_of])
        matter = sum(
            np.einsum("aij,bij->ab", t, t.conj()).real
            for t in (self.scalar_turns, self.fermion_charges)
        )
        found = own / 3 + matter / 6
        return np.where(
            np.abs(found) < 1e-12 * np.sqrt(np.outer(*[np.diag(found)] * 2)), 0.0, found
        )

    def global_turns(self) -> Iterator[np.ndarray]:
        """Generators that may be symmetries too: each field's phase, and turns of real singlets."""
        size, start = len(self.scalar_labels), 0
        singlets: list[int] = []
        for field in self.scalars:
            block = _on_real_parts(field, 1j * np.eye(len(field.labels())))
            if field.is_real and not np.any(field.generators):
                singlets += range(start, start + len(block))
            elif not field.is_real:
                yield np.pad(block, (start, size - start - len(block)))
            start += len(block)
        for i, j in ((i, j) for i in singlets for j in singlets if i < j):
            turn = np.outer(np.eye(size)[i], np.eye(size)[j])
            yield turn - turn.T

    def anomalies(self) -> list[str]:
        """Name each anomaly that the fermions leave: gauge, mixed with gravity, or Witten's."""
        # An invariant of a group vanishes if it does on the commuting generators. In Gell-Mann's
        # order those are the third, the eighth, the fifteenth and so on.
        cartan = [
            self.group_of.index(name) + max(k * k - 2, 0)
            for name, N in self.ranks.items()
            for k in range(min(N, 2), N + 1)
        ]
        t, groups = self.fermion_charges[cartan], [self.group_of[a] for a in cartan]
        size = np.max(np.abs(t), axis=(1, 2), initial=0.0)
        triangle = np.einsum("abik,cki->abc", t[:, None] @ t, t).real
        uncancelled = np.abs(triangle) > 1e-9 * np.einsum("a,b,c", size, size, size) + 1e-300
        found = ["-".join(groups[a] for a in sorted(index)) for index in np.argwhere(uncancelled)]
        traces = np.abs(np.einsum("aii->a", t))
        found += [f"{groups[a]}-gravity" for a in np.flatnonzero(traces > 1e-9 * size)]
        for name in (name for name, N in self.ranks.items() if N == 2):
            a = groups.index(name)
            found += [f"{name} (Witten's)"] * (round(2 * np.trace(t[a] @ t[a]).real) % 2)
        return list(dict.fromkeys(found))
