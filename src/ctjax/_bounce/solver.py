"""The bounce between two known vacua: a warm start if there is one, else a cold one."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from .._arrays import Array
from .._numerics.linalg import TINY, matvec
from .._numerics.loops import when
from .._numerics.minimise import Descent
from .._reporting.status import Code
from .finish import Finished, decay_lengths, finish
from .mesh import DEGREE, Profile
from .start import ROUGH, Effort, Start, blank_start, cold_start


class Guess(NamedTuple):
    """An earlier profile, with the step from its false to its true vacuum."""

    profile: Profile
    chord: Float[Array, " n"]
    usable: Bool[Array, ""]


def no_guess(elements: int, n: int) -> Guess:
    """A guess that asks for a cold start."""
    profile = Profile(np.zeros(elements + 1), np.zeros((elements * DEGREE + 1, n)))
    return Guess(profile, np.zeros(n), np.array(False))


def elements_for(rtol: float) -> int:
    """A number of elements with room to spare for `rtol`."""
    return max(10, math.ceil(14 * (1e-6 / rtol) ** 0.085))


def solve_between(
    V: Callable[[Float[Array, " n"]], Any],
    false: Descent,
    path: Float[Array, "k n"],
    drop: Any,
    guess: Guess,
    dim: int,
    rtol: Any,
    skip: Any,
    effort: Effort = ROUGH,
) -> tuple[Finished, Start]:
    """The bounce from the minimum `false`, first along `path`. `drop` is V_false − V_true."""
    elements = len(guess.profile.edges) - 1
    curvatures = jnp.where(false.flat, jnp.inf, false.curvatures)
    mass = jnp.sqrt(jnp.where(jnp.isfinite(jnp.min(curvatures)), jnp.min(curvatures), 0.0))

    # The inside of a warm start moves with the true vacuum.
    share = matvec(guess.profile.u, guess.chord) / (jnp.sum(guess.chord**2) + TINY)
    u = guess.profile.u + share[:, None] * (path[-1] - path[0] - guess.chord)
    warm = blank_start(Profile(guess.profile.edges, u), path, effort)

    def attempt(carry: Any) -> Any:
        _, start, is_cold, _ = carry
        start = when(
            is_cold,
            lambda _: cold_start(V, path, drop, mass, decay_lengths(rtol), dim, elements, effort),
            start,
        )
        failed = start.code != Code.ok
        result = finish(V, false.x, false.value, mass, start.profile, dim, rtol, failed)
        result = result._replace(code=jnp.where(failed, start.code, result.code))
        return result, start, True, is_cold | (result.code == Code.ok)

    nan = jnp.array(jnp.nan, float)
    blank = Finished(warm.profile, nan, nan, jnp.int32(Code.not_converged), jnp.int32(0))
    first = (blank, warm, ~guess.usable, jnp.asarray(skip))
    return jax.lax.while_loop(lambda carry: ~carry[3], attempt, first)[:2]
