"""One bounce from two guessed vacua, as a pure compiled function."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._compilation.function import Function
from .._compilation.kernels import kernel
from .._numerics.differences import drop_between
from .._numerics.implicit import blank_unless
from .._numerics.linalg import norm
from .._numerics.loops import choose
from .._numerics.minimise import MOST_STEPS, Descent, Outcome, Scales, descend, smooth_minimum
from .._reporting.status import Code, first_failure
from .derivatives import smooth_action, smooth_profile
from .estimate import estimate
from .mesh import Profile
from .solver import Guess, solve_between
from .start import CAREFUL, ROUGH, THOROUGH


class Settings(NamedTuple):
    """What a kernel is compiled for."""

    dim: int
    rtol: float
    finish: bool
    keep_paths: bool


class Smooth(NamedTuple):
    """The parts of a solution that have derivatives."""

    action: Float[Array, ""]
    false: Float[Array, " n"]
    true: Float[Array, " n"]
    profile: Profile


class Solution(NamedTuple):
    """All that the kernel finds."""

    values: Smooth
    error: Float[Array, ""]
    code: Int[Array, ""]
    ok: Bool[Array, ""]
    has_true_minimum: Bool[Array, ""]
    paths: Float[Array, "rounds points n"] | None
    steps: Int[Array, ""]


def _find_vacua(V: Function, false: Array, true: Array, scale: Any) -> tuple[Descent, Descent]:
    """Descend from both guesses, which lie `scale` apart.

    Beside a far larger gap the false vacuum would be lost in rounding, as is the electroweak one
    beside the Planck scale. It is then first sought on a scale of its own.
    """
    own = 1e3 * norm(false)
    steps = jnp.array(
        [jnp.where((own > 0) & (own < 1e-3 * scale), MOST_STEPS, 0), *[MOST_STEPS] * 2]
    )

    def settle(task: Any) -> Descent:
        start, size, leave, most = task
        return descend(
            V, start, Scales(size, size), 0.05 * size, leave_saddles=leave, max_steps=most
        )

    starts, sizes = jnp.stack([false, false, true]), jnp.stack([own, scale, scale])
    found = jax.lax.map(settle, (starts, sizes, jnp.array([False, False, True]), steps))
    close, far, end = (jax.tree.map(lambda x, i=i: x[i], found) for i in range(3))
    return choose(close.outcome == Outcome.minimum, close, far), end


def check_vacua(false: Descent, true: Descent, drop: Any, noise: Any, scale: Any) -> Int[Array, ""]:
    """Why there is no bounce between two descents' ends, or `Code.ok`."""
    return first_failure(
        (
            (false.outcome == Outcome.not_finite) | (true.outcome == Outcome.not_finite),
            Code.not_finite,
        ),
        ((false.outcome == Outcome.saddle) | (false.outcome == Outcome.runaway), Code.no_barrier),
        (false.outcome != Outcome.minimum, Code.not_converged),
        (norm(true.x - false.x) <= 1e-6 * scale, Code.same_minimum),
        (~jnp.isfinite(drop), Code.not_finite),
        (jnp.abs(drop) <= noise, Code.degenerate_vacua),
        (drop < 0, Code.stable_vacuum),
    )


def action_or_blank(action: Any, code: Any) -> Float[Array, ""]:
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
        code = jnp.where((code == Code.ok) & ~(error < 0.1), int(Code.not_converged), code)

    ok = code == Code.ok
    centre = jnp.where(ok, false.x + profile.u[0], true.x)
    reached = descend(V, centre, Scales(scale, scale), 0.1 * norm(centre - false.x))
    has_minimum = reached.outcome == Outcome.minimum
    values = Smooth(
        action_or_blank(action, code),
        false.x,
        jnp.where(has_minimum, reached.x, true_guess),
        blank_unless(ok, profile),
    )
    paths = start.paths if settings.keep_paths else None
    return Solution(values, blank_unless(ok, error), code, ok, has_minimum, paths, result.steps)


def smooth_solution(dim: int, solved: tuple[Smooth, Any], V: Function) -> Smooth:
    """A solution's values, moving with the potential."""
    values, has_true_minimum = solved
    false = smooth_minimum(V, values.false)
    profile = smooth_profile(V, false, values.profile, dim)
    true = jnp.where(has_true_minimum, smooth_minimum(V, values.true), values.true)
    return Smooth(smooth_action(V, false, profile, values.action, dim), false, true, profile)
