"""`find_bounce`: check the input, call the kernel, attach the derivatives.

The kernel, in `kernel.py`, is the compiled solver. It is given `frozen` inputs, which carry no
derivatives, so JAX never differentiates its iterations. `attach` then gives the result the
derivatives that follow from the bounce equation (`derivatives.py`). A result that is not accurate
enough is solved once more, on a mesh with four times the elements.
"""

import functools
import numbers
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float

from .._arrays import Array, FieldPoint, Scalar
from .._compilation.deferred import Named
from .._compilation.function import Function
from .._compilation.staging import shortest_length, stage
from .._numerics.eager import is_known_that
from .._numerics.implicit import attach, frozen
from .._numerics.inputs import as_array, as_vacua, check_args
from .._numerics.interpolation import linear
from .._potential.model import stage_rough
from .._reporting.errors import InputError, raise_if_failed
from .._reporting.status import Code, Status
from .kernel import Settings, smooth_solution, solve
from .mesh import Profile, remeshed
from .result import Bounce
from .solver import Guess, elements_for, no_guess
from .tabulated import with_table_error

# These failures may be those of too coarse a mesh, so a finer one is tried.
_RETRIED = (Code.inaccurate, Code.not_converged)


@functools.partial(jax.jit, static_argnums=3)
def _as_guess(profile: Profile, false: FieldPoint, true: FieldPoint, elements: int) -> Guess:
    """An earlier bounce as a warm start, on a mesh of so many `elements`."""
    known = len(profile.edges) - 1
    if known != elements:
        edges = linear(np.linspace(0, known, elements + 1), jnp.arange(known + 1.0), profile.edges)
        profile = remeshed(profile, edges)
    return Guess(profile=profile, chord=true - false, usable=jnp.isfinite(jnp.sum(profile.u)))


def _check(
    dim: object,
    rtol: object,
    args: object,
    path: Float[Array, "points n"] | None,
    guess: object,
    n: int,
) -> None:
    if not isinstance(dim, numbers.Real) or dim not in (1, 2, 3, 4):
        raise InputError(f"`dim` must be 1, 2, 3 (finite temperature) or 4 (T = 0), not {dim!r}.")
    if not isinstance(rtol, numbers.Real) or not 1e-12 <= float(rtol) < 1:
        raise InputError(f"`rtol` must be a plain number from 1e-12 to below 1, not {rtol!r}.")
    check_args(args)
    if path is not None and path.shape[1] != n:
        raise InputError(f"`path` must have shape (points, {n}), not {path.shape}.")
    if guess is not None and not (isinstance(guess, Bounce) and guess.false_vacuum.shape == (n,)):
        raise InputError(f"`guess` must be one earlier `Bounce` with {n} field(s).")


def find_bounce(
    V: Callable[..., Scalar],
    *,
    false_vacuum: ArrayLike | list[float],
    true_vacuum: ArrayLike | list[float],
    dim: int,
    args: tuple[Any, ...] = (),
    rtol: float = 1e-6,
    path: ArrayLike | list[list[float]] | None = None,
    guess: Bounce | None = None,
    throw: bool = True,
    finish: bool = True,
    keep_paths: bool = False,
) -> Bounce:
    """Solve φ″ + (d − 1) φ′/r = ∇V with φ′(0) = 0 and φ(∞) at the false vacuum.

    The action is S = ∫ dᵈx [φ′²/2 + V(φ) − V(φ_false)].
    It works under `jit`, `vmap`, `grad` and `hessian`, through `args` and through closures.

    Args:
        V: The potential `V(phi, *args)` at one field point of shape (n,).
        false_vacuum: A guess of the false vacuum.
        true_vacuum: A guess of the true vacuum or, if there is none, a point past the barrier.
        dim: 3 at finite temperature and 4 at zero temperature; 1 and 2 work too.
        args: Further arguments of `V`.
        rtol: The relative error allowed in the action.
        path: Points of a first path from the false towards the true vacuum.
        guess: An earlier `Bounce` to start from.
        throw: Whether a failed solve raises `CtjaxError`. Under `jit` and `vmap` it never does.
        finish: If false, give the result of path deformation alone. `error` then holds its
            distance from the converged action, and `rtol` does not apply.
        keep_paths: Keep the path of each round of deformation, for `ctjax.plot.deformation`.

    Example:
        >>> def V(phi, delta):
        ...     x, y = phi
        ...     return (x**2 + y**2) * (1.8 * (x - 1) ** 2 + 0.2 * (y - 1) ** 2 - delta)
        >>> b = ctjax.find_bounce(V, false_vacuum=[0, 0], true_vacuum=[1, 1], dim=3, args=(0.4,))
        >>> print(f"{b.action:.5f}")
        12.94240
    """
    false, true = as_vacua(false_vacuum, true_vacuum)
    n, waypoints = len(false), None if path is None else as_array(path, "path", 2)
    _check(dim, rtol, args, waypoints, guess, n)
    potential = stage(
        V, ((n,),), tuple(args), "The potential", shortest_length(frozen(true - false))
    )
    return bounce_in(
        potential,
        Settings(dim=int(dim), rtol=float(rtol), finish=bool(finish), keep_paths=bool(keep_paths)),
        false,
        true,
        waypoints=waypoints,
        guess=guess,
        rough=stage_rough(V, ((n,),), tuple(args)),
        throw=throw,
    )


def bounce_in(
    potential: Function,
    settings: Settings,
    false: Float[Array, " n"],
    true: Float[Array, " n"],
    *,
    waypoints: Float[Array, "points n"] | None = None,
    guess: Bounce | None = None,
    rough: tuple[Function, ...] | None = None,
    throw: bool = True,
) -> Bounce:
    """`find_bounce` for input that has been checked, and a potential that has been read.

    `rough` are a table's other splines, whose distance enters the error.
    """
    dim, rtol, finish, keep_paths = settings
    fixed, false, true, waypoints = frozen((potential, false, true, waypoints))

    # With concrete values, too coarse a mesh is replaced. Under `jit` its size is fixed.
    for factor in (1, 4):
        elements = factor * elements_for(rtol)
        if guess is None or keep_paths or not finish:
            start = no_guess(elements, len(false))
        else:
            known = (guess._profile, guess.false_vacuum, guess.true_vacuum)
            start = _as_guess(*frozen(known), elements)
        found = solve(settings, fixed, false, true, waypoints, start)
        if not is_known_that(lambda code: int(code) in _RETRIED, found.code):
            break

    error, code = found.error, found.code
    if rough is not None:
        action, false, _, profile = found.values
        error, code = with_table_error(
            dim, fixed, frozen(rough), false, profile, action, error, code
        )
    status = Status(code)
    if throw:
        raise_if_failed(status, "The bounce")
    solved = (found.values, found.has_true_minimum)
    values = attach(found.values, Named(smooth_solution, (dim,)), solved, potential, found.ok)
    return Bounce(
        action=values.action,
        error=error,
        status=status,
        false_vacuum=values.false,
        true_vacuum=values.true,
        _profile=values.profile,
        paths=found.paths,
        dim=dim,
    )
