"""The bounce of least action between two known vacua.

A warm start comes first, and else the given path. Further starts are tried if those fail, or show
a sign of more than one bounce: a potential with steps along the path, or a ridge under it.
"""

import enum
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from .._arrays import Array
from .._numerics.linalg import TINY, matvec, norm
from .._numerics.loops import choose, when
from .._numerics.minimise import MOST_STEPS, Descent, Outcome, Scales, stationary_point
from .._reporting.status import Code
from .finish import Finished, decay_lengths, finish
from .mesh import DEGREE, Profile
from .routes import ridge, valley
from .start import ROUGH, Effort, Start, blank_start, cold_start, even_path

_CLOSE_SECOND = 1.2  # Shooting ranks two bounces reliably if their actions differ by more.


class _Try(enum.IntEnum):
    """The starts, in their order."""

    warm = 0
    path = 1
    least_on_path = 2
    next_on_path = 3
    valley = 4
    one_side = 5
    other_side = 6


class Rivals(enum.IntEnum):
    """What is known of other bounces between the same vacua."""

    none = 0
    suspected = 1
    found = 2


class _Contest(NamedTuple):
    best: Finished
    start: Start
    arrives: Bool[Array, ""]  # whether the best one ends in the vacuum that was asked for
    rivals: Int[Array, ""]
    side: Float[Array, " n"]
    left: Bool[Array, " tries"]


class Guess(NamedTuple):
    """An earlier profile, with the step from its false to its true vacuum."""

    profile: Profile
    chord: Float[Array, " n"]
    usable: Bool[Array, ""]
    suffices: Bool[Array, ""] = np.True_  # whether no other start need be tried if it converges


def no_guess(elements: int, n: int) -> Guess:
    """A guess that asks for a cold start."""
    profile = Profile(np.zeros(elements + 1), np.zeros((elements * DEGREE + 1, n)))
    return Guess(profile, np.zeros(n), np.array(False))


def elements_for(rtol: float) -> int:
    """A number of elements with room to spare for `rtol`."""
    return max(10, math.ceil(14 * (1e-6 / rtol) ** 0.085))


def _arrives(V: Callable[[Array], Any], centre: Array, false: Array, true: Array) -> Any:
    """Whether the centre of a bubble rolls into `true`."""
    size = norm(true - false)
    end = stationary_point(V, centre, jnp.zeros(0), Scales(size, size), 0.02 * size, MOST_STEPS)
    return (norm(end.x - true) < 0.03 * size) | (end.outcome == Outcome.runaway)


def _next_tries(left: Array, tried: Any, start: Start, ok: Any, on_ridge: Any, free: Any) -> Array:
    """Which starts are still worth trying. `free` allows other paths than the given one."""
    was_first = tried == _Try.path
    wanted = {
        _Try.path: (tried == _Try.warm) & ~ok,
        _Try.least_on_path: was_first & start.several,
        _Try.next_on_path: (tried == _Try.least_on_path) & (start.runner_up < _CLOSE_SECOND),
        _Try.valley: was_first & free & (start.several | ~ok),
        _Try.one_side: free & ((was_first & on_ridge) | ((tried == _Try.valley) & ~ok)),
        _Try.other_side: tried == _Try.one_side,
    }
    return (left | jnp.array([wanted.get(kind, False) for kind in _Try])) & (
        np.arange(len(_Try)) > tried
    )


def solve_between(
    potential: Callable[[Float[Array, " n"]], Any],
    false: Descent,
    path: Float[Array, "k n"],
    drop: Any,
    guess: Guess,
    dim: int,
    rtol: Any,
    skip: Any,
    effort: Effort = ROUGH,
    free: Any = True,
) -> tuple[Finished, Start, Int[Array, ""]]:
    """The bounce from the minimum `false`, its start, and its `Rivals`.

    `drop` is V_false − V_true. Unless `free`, only `path` is tried.
    """
    elements, n, ends = len(guess.profile.edges) - 1, len(false.x), (path[0], path[-1])
    curvatures = jnp.where(false.flat, jnp.inf, false.curvatures)
    mass = jnp.sqrt(jnp.where(jnp.isfinite(jnp.min(curvatures)), jnp.min(curvatures), 0.0))
    free = jnp.asarray(free) & (n > 1)

    def V(phi: Array) -> Any:
        """On a very heavy field, the force that rounding leaves would outweigh all others."""
        return potential(phi) - jnp.sum(false.gradient[:n] * (phi - false.x))

    # The inside of a warm start moves with the true vacuum.
    share = matvec(guess.profile.u, guess.chord) / (jnp.sum(guess.chord**2) + TINY)
    u = guess.profile.u + share[:, None] * (path[-1] - path[0] - guess.chord)
    warm = blank_start(Profile(guess.profile.edges, u), path, effort)

    def start_cold(tried: Any, side: Array) -> Start:
        route = path
        if n > 1:
            route, bow = (
                even_path(path),
                1.0 * (tried == _Try.one_side) - (tried == _Try.other_side),
            )
            route = when(
                tried >= _Try.valley, lambda r: valley(V, *ends, bow * side, len(r)), route
            )
        rank = jnp.where(tried <= _Try.next_on_path, tried - int(_Try.least_on_path), -1)
        return cold_start(V, route, drop, mass, decay_lengths(rtol), dim, elements, effort, rank)

    def attempt(now: _Contest) -> _Contest:
        tried, on_ridge, side = jnp.argmax(now.left), jnp.array(False), now.side
        start = when(tried != _Try.warm, lambda _: start_cold(tried, side), warm)
        failed = start.code != Code.ok
        new = finish(V, false.x, false.value, mass, start.profile, dim, rtol, failed)
        new = new._replace(code=jnp.where(failed, start.code, new.code))
        if n > 1:
            on_ridge, side = when(
                free & (tried == _Try.path), lambda _: ridge(V, *ends), (on_ridge, side)
            )

        # Where kinks keep the error above `rtol`, a bounce still takes part.
        usable = lambda x: (x.code == Code.ok) | ((x.code == Code.inaccurate) & (x.error < 1e-2))
        had_one, has_one = usable(now.best), usable(new)
        settled = jnp.where(tried == _Try.warm, new.code == Code.ok, had_one | has_one)
        left = _next_tries(now.left, tried, start, settled, on_ridge, free)
        is_contested = has_one & (had_one | jnp.any(left))
        centre = false.x + new.profile.u[0]
        arrives = when(is_contested, lambda _: _arrives(V, centre, *ends), jnp.array(True))
        differs = jnp.abs(new.action / now.best.action - 1) > 3 * (
            new.error + now.best.error + rtol
        )
        is_better = jnp.where(differs, new.action < now.best.action, new.code < now.best.code)
        is_better = jnp.where(arrives == now.arrives, is_better, arrives)
        wins = jnp.where(had_one, has_one & is_better, has_one | (tried <= _Try.path))

        is_rival = (had_one & has_one & differs & arrives & now.arrives) | (start.runner_up < 1e20)
        rivals = jnp.where(is_rival, int(Rivals.found), start.several | on_ridge)
        kept = choose(wins, (new, start, arrives), now[:3])
        return _Contest(*kept, jnp.maximum(now.rivals, rivals).astype(jnp.int32), side, left)

    nan, none = jnp.array(jnp.nan, float), jnp.int32(0)
    blank = Finished(warm.profile, nan, nan, jnp.int32(Code.not_converged), none)
    first = [guess.usable, ~(guess.usable & guess.suffices), *[False] * (len(_Try) - 2)]
    contest = _Contest(blank, warm, jnp.array(False), none, jnp.zeros(n), jnp.array(first) & ~skip)
    last = jax.lax.while_loop(lambda now: jnp.any(now.left), attempt, contest)
    return last.best, last.start, last.rivals
