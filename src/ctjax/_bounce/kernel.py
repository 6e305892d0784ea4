"""One bounce from two guessed vacua, as a pure compiled function.

The guesses are first refined into minima. `solver.py` then finds the bounce between them, and a
last descent from the bubble's centre shows which vacuum it really reaches.

A descent is a numerical minimisation of V. Compiled code cannot raise an exception, so a failure is
returned as a status `code`, and the action is then NaN or infinite.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arrays import FieldPoint, Flag, Integer, Scalar
from .._compilation.function import Function
from .._compilation.kernels import kernel
from .._numerics.differences import drop_between
from .._numerics.implicit import blank_unless
from .._numerics.linalg import norm
from .._numerics.loops import choose, pick
from .._numerics.minimise import MOST_STEPS, Descent, Outcome, Scales, descend, smooth_minimum
from .._reporting.status import Code, first_failure
from .derivatives import smooth_action, smooth_profile
from .estimate import estimate
from .mesh import Profile
from .solver import Guess, solve_between
from .start import CAREFUL, ROUGH, THOROUGH

# Two minima closer than this share of the guesses' distance are one. Descents end within 1e-8.
_SAME_MINIMUM = 1e-6
# Deformation alone has failed if its action misses the converged one by this share.
_WORST_DEFORMATION = 0.1
# The first steps of a descent, as shares of the distance to the other point. They are short, so
# that a descent does not leap the barrier.
_FIRST_STEP, _FIRST_STEP_FROM_CENTRE = 0.05, 0.1


class Settings(NamedTuple):
    """What a kernel is compiled for."""

    dim: int
    rtol: float
    finish: bool
    keep_paths: bool


class Smooth(NamedTuple):
    """The parts of a solution that have derivatives."""

    action: Scalar
    false: Float[Array, " n"]
    true: Float[Array, " n"]
    profile: Profile


class Solution(NamedTuple):
    """All that the kernel finds."""

    values: Smooth
    error: Scalar
    code: Integer
    ok: Flag
    has_true_minimum: Flag
    paths: Float[Array, "rounds points n"] | None


def _find_vacua(V: Function, false: Array, true: Array, scale: Scalar) -> tuple[Descent, Descent]:
    """Descend from both guesses, which lie `scale` apart.

    Beside a far larger gap the false vacuum would be lost in rounding, as is the electroweak one
    beside the Planck scale. It is then first sought on a scale of its own.
    """
    own = 1e3 * norm(false)
    is_lost = (own > 0) & (own < 1e-3 * scale)
    steps = jnp.array([jnp.where(is_lost, MOST_STEPS, 0), MOST_STEPS, MOST_STEPS])

    def settle(task: tuple[FieldPoint, Scalar, Flag, Integer]) -> Descent:
        start, size, leave, most = task
        return descend(
            V, start, Scales(size, size), _FIRST_STEP * size, leave_saddles=leave, max_steps=most
        )

    starts, sizes = jnp.stack([false, false, true]), jnp.stack([own, scale, scale])
    found = jax.lax.map(settle, (starts, sizes, jnp.array([False, False, True]), steps))
    close, far, end = (pick(found, i) for i in range(3))
    return choose(close.outcome == Outcome.minimum, close, far), end


def check_vacua(
    false: Descent, true: Descent, drop: Scalar, noise: Scalar, scale: Scalar
) -> Integer:
    """Why there is no bounce between two descents' ends, or `Code.ok`."""
    not_finite = (false.outcome == Outcome.not_finite) | (true.outcome == Outcome.not_finite)
    return first_failure(
        (not_finite, Code.not_finite),
        ((false.outcome == Outcome.saddle) | (false.outcome == Outcome.runaway), Code.no_barrier),
        (false.outcome != Outcome.minimum, Code.not_converged),
        (norm(true.x - false.x) <= _SAME_MINIMUM * scale, Code.same_minimum),
        (~jnp.isfinite(drop), Code.not_finite),
        (jnp.abs(drop) <= noise, Code.degenerate_vacua),
        (drop < 0, Code.stable_vacuum),
    )


def action_or_blank(action: Scalar, code: Integer) -> Scalar:
    """The action of a success, infinity for a stable vacuum, and NaN for any other failure."""
    stable = (code == Code.stable_vacuum) | (code == Code.degenerate_vacua)
    return jnp.where(code == Code.ok, action, jnp.where(stable, jnp.inf, jnp.nan))


@functools.partial(kernel, static=1, on_device=True)
def solve(
    settings: Settings,
    V: Function,
    false_guess: Float[Array, " n"],
    true_guess: Float[Array, " n"],
    waypoints: Float[Array, "k n"] | None,
    guess: Guess,
) -> Solution:
    """Refine the vacua, solve between them, and see where the bubble's centre rolls."""
    dim, rtol = settings.dim, settings.rtol
    scale = norm(true_guess - false_guess)
    scale = jnp.where(scale > 0, scale, norm(false_guess))

    false, true = _find_vacua(V, false_guess, true_guess, scale)
    drop, noise = drop_between(V, false, true)
    code = check_vacua(false, true, drop, noise, scale)

    # Without a true minimum, the path goes through the given point and on down the slope.
    bounded = true.outcome == Outcome.minimum
    via = jnp.where(bounded, (false.x + true.x) / 2, true_guess)[None]
    path = jnp.concatenate([false.x[None], via if waypoints is None else waypoints, true.x[None]])
    guess = guess._replace(chord=jnp.where(bounded, guess.chord, true.x - false.x))
    # In one and two dimensions Newton's method has nothing to descend, so it needs a closer start.
    effort = (ROUGH if dim > 2 else CAREFUL) if settings.finish else THOROUGH
    free, skip = bounded & (waypoints is None) & settings.finish, code != Code.ok
    result, start, _ = solve_between(V, false, path, drop, guess, dim, rtol, skip, effort, free)
    code = jnp.where(code == Code.ok, result.code, code)
    profile, action, error = result.profile, result.action, result.error
    if not settings.finish:  # Newton's result serves only to measure the error.
        profile = start.profile
        action = estimate(V, false.x, false.value, profile, dim, rtol).action
        error = error + jnp.abs(action / result.action - 1)
        is_far = ~(error < _WORST_DEFORMATION)
        code = jnp.where((code == Code.ok) & is_far, int(Code.not_converged), code)

    ok = code == Code.ok
    centre = jnp.where(ok, false.x + profile.u[0], true.x)
    reached = descend(
        V, centre, Scales(scale, scale), _FIRST_STEP_FROM_CENTRE * norm(centre - false.x)
    )
    has_minimum = reached.outcome == Outcome.minimum
    values = Smooth(
        action=action_or_blank(action, code),
        false=false.x,
        true=jnp.where(has_minimum, reached.x, true_guess),
        profile=blank_unless(ok, profile),
    )
    return Solution(
        values=values,
        error=blank_unless(ok, error),
        code=code,
        ok=ok,
        has_true_minimum=has_minimum,
        paths=start.paths if settings.keep_paths else None,
    )


def smooth_solution(dim: int, solved: tuple[Smooth, Flag], V: Function) -> Smooth:
    """The same values, with their derivatives in the couplings of `V` (`derivatives.py`)."""
    values, has_true_minimum = solved
    false = smooth_minimum(V, values.false)
    profile = smooth_profile(V, false, values.profile, dim)
    true = jnp.where(has_true_minimum, smooth_minimum(V, values.true), values.true)
    action = smooth_action(V, false, profile, values.action, dim)
    return Smooth(action=action, false=false, true=true, profile=profile)
