"""Counterterms that keep the vacuum and its masses at their tree-level values.

The one-loop term V_loop shifts the minimum and its Hessian. Adding Σ c_k O_k(φ), for a list of
operators O_k, undoes that if the c_k cancel the loop's first and second derivatives there. This
file refines the tree-level vacuum and computes those derivatives, and `conditions.py` solves for
the c_k. A Goldstone boson makes the second derivative diverge as ln m², so its m² in that logarithm
is replaced by `infrared_sq`. `scale_sq` is the renormalisation scale Q².
"""

import abc
import dataclasses
from collections.abc import Callable, Iterator, Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._arrays import Array, Flag, Scalar
from .._compilation.tracers import is_concrete
from .._numerics.implicit import frozen
from .._numerics.linalg import norm, second_order, solve_curved
from .._numerics.minimise import smooth_minimum
from .._reporting.errors import InputError, unknown_name
from .._reporting.results import show, text_story
from .._reporting.values import is_readable
from .conditions import conditions_at, meet_conditions, system_of
from .loops import Spectrum, coleman_weinberg
from .names import OfParams, Params

_NEWTON_STEPS = 7
# A guess is near its minimum while the masses squared differ by less than this share, which for
# a quartic is a tenth of the vev. Rounding stays far below; a lost √2 lies far above.
_NEAR = 0.3
# A boson is a Goldstone if its m² vanishes within the first share of the vev, as when an input
# was rounded to three digits. Past the second it is massive, as is any gauge boson, at one half.
_GOLDSTONE, _MASSIVE = 2e-3, 1e-2


@dataclasses.dataclass(frozen=True, eq=False)
class Counterterms:
    """Ask `one_loop_potential` to cancel the gradient and the Hessian of the loop at a vacuum.

    The coefficients are solved for by autodiff. If the conditions fix them, only the space that
    the operators span matters. If they leave freedom, the coefficients are the smallest in units
    of the vev, and a note of the history says which combination is free. Where the conditions
    cannot be met, the potential is NaN and `find_phases` says why.

    Args:
        vacuum: The tree-level vacuum, or a function of `params` that gives it. It is refined to
            the tree's minimum, so it may be rounded. One that is far from there is refused.
        terms: `terms(phi)` lists the operators that may be added. By default they are every
            φᵢ² and φᵢ²φⱼ², which respect every sign flip.
        goldstone_mass_sq: A massless boson makes the Hessian diverge as ln m². In the conditions
            that m² is replaced by this number or function of `params`; by default by Q².
        hold_masses: If false, only the gradient is cancelled, and the loop moves the masses. A
            scale-invariant model needs that, since one of its masses comes from the loop alone.

    Example:
        >>> on_shell = ctjax.Counterterms([246, 0], lambda f: [f[0] ** 2, f[0] ** 4, f[1] ** 2])
    """

    vacuum: OfParams
    terms: Callable[[Array], Array | Sequence[Array]] | None = None
    goldstone_mass_sq: OfParams | None = None
    hold_masses: bool = True


class DerivedCounterterms(abc.ABC):
    """Counterterms that a Lagrangian solves for in all its scalars: `_lagrangian/on_shell.py`."""

    vacuum: OfParams
    goldstone_mass_sq: OfParams | None

    @abc.abstractmethod
    def check_background(self, tree: object, species: Sequence[object]) -> None:
        """Refuse a tree or species other than those that they were made for."""

    @abc.abstractmethod
    def names(self, params: Params) -> list[str]:
        """What each operator is called."""

    @abc.abstractmethod
    def along(self, phi: Float[Array, " n"], params: Params) -> Float[Array, " terms"]:
        """The operators at a value of the model's fields."""

    @abc.abstractmethod
    def coefficients(self, params: Params, renorm_scale: Scalar) -> Float[Array, " terms"]:
        """The coefficient of each operator."""

    @abc.abstractmethod
    def notes(self, params: Params, renorm_scale: Scalar) -> list[str]:
        """A sentence on the freedom that the conditions leave, if they leave any."""

    def solved(self, params: Params, renorm_scale: Scalar) -> "Coefficients":
        """The coefficients by name, with the notes if the values are known."""
        values = self.coefficients(params, renorm_scale)
        known = (params, renorm_scale)
        notes = self.notes(*frozen(known)) if is_concrete((values, known)) else []
        return Coefficients(values, tuple(self.names(params)), tuple(notes))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Coefficients(Mapping[str, Scalar]):
    """What `V.counterterms(params)` gives: the coefficient of each operator, by its name.

    Attributes:
        array: The same, in the order of the operators.
        names: The operators.
        notes: A sentence on any freedom that the conditions leave.
    """

    array: Float[Array, "*batch terms"]
    names: tuple[str, ...] = dataclasses.field(metadata={"static": True})
    notes: tuple[str, ...] = dataclasses.field(default=(), metadata={"static": True})

    def __getitem__(self, name: str) -> Scalar:
        if name not in self.names:
            raise KeyError(str(unknown_name("operator", name, self.names)))
        return self.array[..., self.names.index(name)]

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def __len__(self) -> int:
        return len(self.names)

    def __repr__(self) -> str:
        if not is_readable(self.array):
            return f"Coefficients(traced, of {', '.join(self.names)})"
        rows = [[name, show(value, 6)] for name, value in self.items()]
        return text_story([[["operator", "coefficient"], *rows], *self.notes])


def far_from_minimum(vacuum: Array) -> InputError:
    """The error for a `vacuum` that Newton's method could not refine."""
    return InputError(
        f"The `vacuum` of `Counterterms`, {show(vacuum)}, is not near a minimum of "
        "the tree-level potential. Check it, and the normalisation of the fields."
    )


def _as_text(combination: np.ndarray, names: Sequence[str]) -> str:
    """A sum of operators, beginning with the last, whose weight is one."""
    last, *others = np.flatnonzero(combination)[::-1]
    signs = np.where(combination < 0, "-", "+")
    grouped = [f"({name})" if " + " in name or " - " in name else name for name in names]
    rest = (f" {signs[k]} {abs(combination[k]):.6g} {grouped[k]}" for k in others)
    return names[last] + "".join(rest)


def freedom_note(free: Sequence[np.ndarray], names: Sequence[str], choice: str) -> list[str]:
    """A sentence on the `free` sums of operators, if there are any, followed by the `choice`."""
    if not free:
        return []
    listed = " or of ".join(f"[{_as_text(combination, names)}]" for combination in free)
    return [
        f"The conditions do not fix the counterterms: any multiple of {listed} can be added, and "
        f"changes the potential. {choice}"
    ]


def operators(counterterms: Counterterms, phi: Float[Array, " n"]) -> Float[Array, " terms"]:
    """The operators at a field point."""
    if counterterms.terms is not None:
        return jnp.atleast_1d(jnp.asarray(counterterms.terms(phi), float))
    squares = [x * x for x in phi]
    return jnp.stack(squares + [a * b for i, a in enumerate(squares) for b in squares[i:]])


def operator_names(counterterms: Counterterms, fields: list[str], count: int) -> list[str]:
    """What a note calls each of the `count` operators, given what it calls the fields."""
    if counterterms.terms is not None:
        return [f"terms[{k}]" for k in range(count)]
    squares, n = [f"{field}^2" for field in fields], len(fields)
    return squares + [
        f"{fields[i]}^4" if i == j else f"{squares[i]} {squares[j]}"
        for i in range(n)
        for j in range(i, n)
    ]


def tree_minimum(
    tree: Callable[[Array], Scalar], guess: Float[Array, " n"]
) -> tuple[Float[Array, " n"], Flag]:
    """Refine `guess` to a stationary point of `tree` by Newton's method, and say if it was near."""
    fixed, start = jax.lax.stop_gradient((tree, guess))

    def newton(phi: Array, _: None) -> tuple[Array, Array]:
        _, gradient, hessian = second_order(fixed, phi)
        return phi - solve_curved(hessian, gradient), hessian

    vacuum, hessians = jax.lax.scan(newton, start, length=_NEWTON_STEPS)
    changes = norm((hessians - hessians[-1]).reshape(_NEWTON_STEPS, -1))
    size = norm(hessians[-1].ravel())
    is_near = (changes[0] <= _NEAR * size) & (changes[-2] <= 1e-8 * size)
    # Along a flat direction of the tree, only the guess says where the vacuum lies. The term
    # for that is zero in value, but gives the vacuum the guess's derivatives along that direction.
    curved = jax.vmap(lambda column: solve_curved(hessians[-1], column), 1, 1)(hessians[-1])
    along_flat = (np.eye(len(guess)) - curved) @ (guess - start)
    return smooth_minimum(tree, vacuum) + along_flat, is_near


def _without_zeros(spectrum: Spectrum, tiny: Scalar) -> Spectrum:
    """Set squared masses below `tiny` to exactly zero, but keep their derivatives."""
    rounding = jnp.where(jnp.abs(spectrum.values) < tiny, spectrum.values, 0.0)
    return spectrum._replace(values=spectrum.values - jax.lax.stop_gradient(rounding))


def _eigenvalues(spectrum: Spectrum) -> Float[Array, " masses"]:
    """The squared masses to second order in the displacement d: m²_i + Σ |d_ij|²/(m²_i − m²_j).

    d is the change of a mass matrix from its present value, in its present eigenbasis. It is zero
    in value, and carries the derivatives. Its first axis counts the matrices of one size.
    """
    values = spectrum.values
    for start, d in spectrum.blocks:
        stop = start + d.shape[0] * d.shape[1]
        own = jax.lax.stop_gradient(values[start:stop]).reshape(*d.shape[:2], 1)
        apart = jnp.abs(own - own.mT) > 1e-6 * jnp.max(jnp.abs(own))
        shifts = (d * d.conj()).real * jnp.where(apart, 1 / (own - own.mT), 0.0)
        values += jnp.pad(jnp.sum(shifts, axis=-1).ravel(), (start, len(values) - stop))
    return values


def _goldstone_curvature(
    spectrum: Callable[[Array], Spectrum], vacuum: Array, unit: Scalar, infrared_sq: Scalar
) -> Float[Array, "n n"]:
    """What the Hessian gains when ln m² of nearly massless bosons fades into ln `infrared_sq`.

    That is Σ w n ∂m² ∂m² ln(m²_IR/m²)/32π², where w falls smoothly from 1 to 0 as m grows.
    """

    def masses(phi: Array) -> tuple[Array, tuple[Array, Array]]:
        found = spectrum(phi)
        return _eigenvalues(found), (found.values, found.dof * np.array(found.boson))

    slopes, (values, dof) = jax.jacfwd(masses, has_aux=True)(vacuum)
    reach_sq = jnp.sum(slopes**2, axis=1) * unit**2
    light = (values != 0) & (values**2 < _MASSIVE**2 * reach_sq)
    square = jnp.where(light, values, 1.0) ** 2
    log_share = jnp.log(square / jnp.where(light, reach_sq, 1.0)) / 2
    t = jnp.clip((np.log(_MASSIVE) - log_share) / np.log(_MASSIVE / _GOLDSTONE), 0.0, 1.0)
    weights = jnp.where(light, t * t * (3 - 2 * t) * dof * jnp.log(infrared_sq**2 / square), 0.0)
    return (slopes.T * weights) @ slopes / (64 * np.pi**2)


def unit_of(vacuum: Float[Array, " n"], scale_sq: Scalar) -> Scalar:
    """The length of the vacuum, or Q if that is zero."""
    size_sq = jnp.sum(vacuum**2)
    return jnp.sqrt(jnp.where(size_sq > 0, size_sq, scale_sq))


def loop_conditions(
    spectrum: Callable[[Float[Array, " n"]], Spectrum],
    vacuum: Float[Array, " n"],
    scale_sq: Scalar,
    infrared_sq: Scalar,
    hold_masses: bool,
    least_vev: Scalar | None = None,
) -> Float[Array, " rows"]:
    """The loop's gradient at the vacuum, followed by its regulated Hessian if masses are held.

    Whether a boson is massless is judged against `least_vev`, by default the vacuum's length.
    """
    unit = unit_of(vacuum, scale_sq) if least_vev is None else least_vev
    masses = lambda phi: _without_zeros(spectrum(phi), 1e-12 * unit**2)

    def regulated(phi: Array) -> Scalar:
        """The loop at T = 0, in which the logarithm of a zero mass reads `infrared_sq`."""
        found = masses(phi)
        c = found.c - jnp.log(infrared_sq / scale_sq)
        return coleman_weinberg(found._replace(c=c), infrared_sq)

    loop = conditions_at(regulated, vacuum, hold_masses)
    if hold_masses:
        goldstones = _goldstone_curvature(masses, vacuum, unit, infrared_sq)
        loop += jnp.pad(goldstones.ravel(), (len(vacuum), 0))
    return loop


def coefficients(
    terms: Callable[[Float[Array, " n"]], Float[Array, " terms"]],
    spectrum: Callable[[Float[Array, " n"]], Spectrum],
    vacuum: Float[Array, " n"],
    scale_sq: Scalar,
    infrared_sq: Scalar,
    hold_masses: bool,
) -> Float[Array, " terms"]:
    """The coefficients of `terms` that cancel the loop's gradient, and its Hessian if asked."""
    loop = loop_conditions(spectrum, vacuum, scale_sq, infrared_sq, hold_masses)
    unit = unit_of(vacuum, scale_sq)
    system = system_of(terms, vacuum, unit, hold_masses)
    return meet_conditions(terms, system, loop, unit, hold_masses)
