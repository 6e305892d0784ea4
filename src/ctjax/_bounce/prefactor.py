"""`prefactor`: the one-loop factor before exp(−S).

This is the entry point. It checks the input, reads the potential and any further scalars, and asks
`fluctuations.py` for more partial waves or elements until the wall is resolved.
"""

import functools
import numbers
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float

from .._arrays import Array, Flag, Integer, Scalar
from .._compilation.deferred import Named
from .._compilation.function import Function
from .._compilation.kernels import kernel
from .._compilation.staging import record, shortest_length, stage, with_limits
from .._compilation.tracers import concrete, is_concrete
from .._numerics.eager import is_known_that
from .._numerics.implicit import attach, frozen
from .._numerics.inputs import as_array, check_args
from .._potential.model import has_two_loops
from .._potential.species import Bosons, debye_of, masses_of
from .._reporting.errors import InputError, raise_if_failed
from .._reporting.results import Result
from .._reporting.status import Code, Status, code_of, first_failure
from .determinant import Operator
from .fluctuations import (
    WAVES_PER_RADIUS,
    Effort,
    Inputs,
    Refined,
    Summed,
    as_operator,
    known_operator,
    own_operator,
    places_of,
    refine,
    smooth_refined,
    with_waves,
)
from .result import Bounce

_FEWEST_WAVES, _WAVES_UNDER_JIT, _MOST_WAVES, _MOST_ELEMENTS = 64, 128, 1024, 256
# A potential whose bounce differs from the given one by this much in its action is another one.
_SAME_ACTION = 1e-2


class Prefactor(Result):
    """The one-loop factor A of a rate per volume, in the units of the potential.

    Attributes:
        log_prefactor: ln A, for the rate A exp(−S) in four dimensions.
        log_rate: ln Γ. In three dimensions Γ = (√|λ₋|/2π) A exp(−S₃/T).
        negative_eigenvalue: λ₋, the lowest eigenvalue of −∇² + V″ about the bounce.
        log_det: The logarithm of the ratio of determinants, with those of the extra `species`.
        error: The estimated absolute error of `log_prefactor`.
        status: How the solve ended; `ok` is true if it succeeded.
    """

    log_prefactor: Float[Array, "*batch"]
    log_rate: Float[Array, "*batch"]
    negative_eigenvalue: Float[Array, "*batch"]
    log_det: Float[Array, "*batch"]
    error: Float[Array, "*batch"]
    status: Status
    _shown: ClassVar = ("log_prefactor", "error", "log_rate", "negative_eigenvalue")


def _read_species(
    species: Sequence[Bosons], args: tuple[Any, ...], T: Scalar | None, n: int
) -> Function:
    """Record the further scalars as a function from φ to their mass matrices and their `dof`."""

    def with_args(given: Callable[..., Array] | Array, count: int) -> Callable[..., Array] | Array:
        return (lambda *first: given(*first[:count], *args)) if callable(given) else given

    def matrices(phi: Array) -> list[tuple[Array, Array]]:
        found = []
        for i, given in enumerate(species):
            own = Bosons(
                with_args(given.mass_sq, 1),
                with_args(given.dof, 0),
                1.5,
                with_args(given.thermal_mass_sq, 2),
            )
            masses = masses_of(own, name := f"`species[{i}]`", phi, None)
            values, dof = masses.values, masses.dof
            if T is not None and own.thermal_mass_sq is not None:
                values = values + debye_of(own, name, masses, phi, T, None)
            if jnp.iscomplexobj(values):
                values = jnp.block([[values.real, -values.imag], [values.imag, values.real]])
                dof = dof / 2
            stack = values.reshape(len(values), 1, 1) if values.ndim == 1 else values
            found.append((stack, jnp.asarray(dof)))
        return found

    return record(matrices, np.zeros(n))[0]


def _extra_operators(
    species: Function, bounce: Refined, length: Scalar
) -> list[tuple[Operator, Array]]:
    """The operators −∇² + m²(φ(r)) of the further scalars, each stack with its degrees of
    freedom.
    """
    found = jax.vmap(lambda phi: with_limits(species, phi, length))(places_of(bounce))
    stack = jax.vmap(functools.partial(as_operator, bounce), in_axes=1)
    return [(stack(matrices), dof[0]) for matrices, dof in found]


_known_extra_operators = kernel(_extra_operators)


def _smooth_operators(
    dim: int, solved: tuple[Refined, Scalar], inputs: tuple[Function, Function | None]
) -> tuple[Operator, list[tuple[Operator, Array]], Scalar]:
    """The bounce's own operator, those of further scalars and the action, with their
    derivatives.
    """
    (refined, length), (V, species) = solved, inputs
    bounce = smooth_refined(dim, refined, V)
    extra = [] if species is None else _extra_operators(species, bounce, length)
    return own_operator(V, bounce), extra, bounce.action


@kernel
def _is_the_same(refined: Refined, action: Scalar, code: Integer) -> Integer:
    """The code, which is `bad_input` if the bounce turns out to be another potential's."""
    other = (code == Code.ok) & (jnp.abs(refined.action / action - 1) > _SAME_ACTION)
    return first_failure((other, Code.bad_input), (True, code))


@kernel
def _first_code(code: Integer, lacks_scale: Flag, T: Scalar, scale: Scalar) -> Integer:
    """The status before any work: a failed bounce, a missing scale, or T or a scale not
    positive.
    """
    return first_failure(
        (code != Code.ok, code),
        (lacks_scale, Code.missing_scale),
        (~((T > 0) & (scale > 0)), Code.bad_input),
    )


def _more(effort: Effort, found: Summed, waves: int | None) -> Effort:
    """More waves for a thin wall, and more elements for that or for a heavy field."""
    wanted = np.nan_to_num(WAVES_PER_RADIUS * concrete(found.needed))
    if waves is None and wanted > effort.waves and effort.waves < _MOST_WAVES:
        waves = int(min(2 ** np.ceil(np.log2(wanted)), _MOST_WAVES))
        return effort._replace(waves=waves, elements=32 if waves <= 256 else 64)
    may_help = concrete(found.code) == Code.too_thin and wanted <= effort.waves
    return effort._replace(elements=min(effort.elements * (1 + int(may_help)), _MOST_ELEMENTS))


def _check(
    bounce: object, args: object, T: object, species: Sequence[object], waves: object
) -> None:
    if not isinstance(bounce, Bounce) or np.ndim(bounce.action):
        raise InputError("`prefactor` takes one `Bounce`. For a batch, call it inside `vmap`.")
    if bounce.dim not in (3, 4) or (T is not None and bounce.dim == 4):
        raise InputError("`prefactor` needs a bounce in three dimensions, or without `T` in four.")
    check_args(args)
    if not all(isinstance(entry, Bosons) for entry in species):
        raise InputError("`species` must list `Bosons`: the determinant covers scalars only.")
    if waves is not None and (not isinstance(waves, numbers.Integral) or int(waves) < 32):
        raise InputError(f"`waves` must be a plain count of 32 or more, not {waves!r}.")


def refuse_on_two_loops(V: Function) -> None:
    """Raise if a staged potential is at two loops, and so has the determinant's loop in it."""
    if has_two_loops(V):
        raise InputError(
            "The one-loop prefactor cannot be put on top of `two_loop_potential`, which holds the "
            "loops of the tunnelling fields already. They would count twice. Use the default one."
        )


def prefactor(
    V: Callable[..., Scalar],
    bounce: Bounce,
    args: tuple[Any, ...] = (),
    T: ArrayLike | None = None,
    renorm_scale: ArrayLike | None = None,
    species: Sequence[Bosons] = (),
    *,
    waves: int | None = None,
    throw: bool = True,
) -> Prefactor:
    """The determinant of the fluctuations about a bounce, in MS-bar, for fields that may mix.

        A = (S/2π)^(d/2) |det′(−∇² + V″(φ)) / det(−∇² + V″(φ_false))|^(−1/2),

    where the prime leaves out the d zero modes of translation.

    It is the whole loop of those fields, so `V` must not hold that loop too. It works under `jit`,
    `vmap` and `grad`, and its derivatives include those of the bounce.

    Args:
        V: The potential `V(phi, *args)` of which `bounce` is the solution.
        bounce: From `find_bounce` in three or four dimensions, or from a transition.
        args: Further arguments of `V` and of each `mass_sq`.
        T: The temperature, in three dimensions. The exponent is then S₃/T.
        renorm_scale: The scale μ at which the couplings of `V` are given. Four dimensions need it.
        species: Further scalars, as `Bosons` with `mass_sq(phi, *args)` and `dof`.
        waves: The number of partial waves. By default it grows as a thin wall needs, but under
            `jit` or `vmap` it is 128.
        throw: Whether a failed solve raises `CtjaxError`. Under `jit` and `vmap` it never does.

    Example:
        >>> V = lambda phi: 0.3 * phi[0] ** 2 - phi[0] ** 3 + 0.6 * phi[0] ** 4
        >>> bounce = ctjax.find_bounce(V, false_vacuum=[0], true_vacuum=[1], dim=4)
        >>> print(f"{ctjax.prefactor(V, bounce, renorm_scale=1.0).log_prefactor:.3f}")
        -29.289
    """
    species = [species] if isinstance(species, Bosons) else list(species)
    _check(bounce, args, T, species, waves)
    given = {"T": T, "renorm_scale": renorm_scale}
    heat, scale = (as_array(1.0 if x is None else x, name, 0) for name, x in given.items())
    for name, x in zip(given, (heat, scale)):
        if is_known_that(lambda value: value <= 0, x):
            raise InputError(f"`{name}` must be positive, not {concrete(x)}.")
    known, dim = frozen(bounce), bounce.dim
    n, length = len(known.false_vacuum), shortest_length(known.true_vacuum - known.false_vacuum)
    potential = stage(V, ((n,),), tuple(args), "The potential", length)
    refuse_on_two_loops(potential)
    others = _read_species(species, args, None if T is None else heat, n) if species else None
    code = _first_code(
        code_of(known.status), np.bool_(dim == 4 and renorm_scale is None), *frozen((heat, scale))
    )

    effort = Effort(dim, int(waves or _FEWEST_WAVES))
    if not is_concrete((potential, known, others)):
        count = int(waves or _WAVES_UNDER_JIT)
        effort = Effort(dim, count, min(max(count // 2, effort.elements), _MOST_ELEMENTS))
    fixed, smooth = frozen(potential), Named(_smooth_operators, (dim,))
    while True:
        refined, error, own_code, ok = refine(
            dim, effort.elements, fixed, known.false_vacuum, known._profile, code
        )
        extra = [] if others is None else _known_extra_operators(frozen(others), refined, length)
        tables = (known_operator(fixed, refined), extra, refined.action)
        own, extra, action = attach(tables, smooth, (refined, length), (potential, others), ok)
        inputs = Inputs(
            own=own, extra=extra, action=action, T=None if T is None else heat, scale=scale
        )
        found = with_waves(effort, inputs, error, _is_the_same(refined, known.action, own_code))
        if not is_concrete(found.needed) or effort == (more := _more(effort, found, waves)):
            break
        effort = more
    status = Status(found.code)
    if throw:
        if is_known_that(lambda code: code == Code.bad_input, found.code):
            raise InputError("`bounce` is no solution of `V` with these `args`.")
        raise_if_failed(status, "`prefactor`")
    return Prefactor(**found.values._asdict(), error=found.error, status=status)
