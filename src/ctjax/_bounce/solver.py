"""The bounce of least action between two known vacua.

A warm start comes first, and else the given path. Further starts are tried if those fail, or show
a sign of more than one bounce: a potential with steps along the path, or a ridge under it.

A start is a first profile, which Newton's method then converges (`finish.py`). A warm start is an
earlier bounce, such as that of a nearby temperature. A cold start is made by shooting along a path
and deforming it (`start.py`). The path lies on a ridge if V falls away to its sides, and
`routes.py` then offers others. Of several bounces, one that ends in the wanted vacuum is preferred,
and then the one of least action.
"""

import enum
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from .._arrays import Array, FieldPoint, Flag, Integer, Potential, Scalar
from .._numerics.linalg import TINY, matvec, norm
from .._numerics.loops import choose, when
from .._numerics.minimise import MOST_STEPS, Descent, Outcome, Scales, stationary_point
from .._reporting.status import Code
from .finish import Finished, decay_lengths, finish, unfinished
from .mesh import DEGREE, Profile
from .routes import ridge, valley
from .start import ROUGH, Start, StartEffort, blank_start, cold_start, even_path

_CLOSE_SECOND = 1.2  # Shooting ranks two bounces reliably if their actions differ by more.
_USABLE = 1e-2  # Where kinks keep the error above `rtol`, a bounce with less than this takes part.
_DISTINCT = 3  # Two actions belong to different bounces if they differ by this many errors.
# The descent from a bubble's centre starts with the first share of the distance between the vacua,
# so that it leaps no barrier. It has arrived if it ends within the second.
_FIRST_STEP, _ARRIVED = 0.02, 0.03


class _Try(enum.IntEnum):
    """The starts, in the order in which they are tried.

    After the warm start and the given path come the two bounces of least action that a scan along
    that path finds. The last three follow the nearest valley, from the straight line or from a path
    that is bowed to either side of it.
    """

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


class _Attempts(NamedTuple):
    """The best bounce so far, and the starts that are `left` to try."""

    best: Finished
    start: Start
    arrives: Flag  # whether the best one ends in the vacuum that was asked for
    rivals: Integer
    side: FieldPoint  # the direction in which paths are bowed off a ridge
    left: Bool[Array, " tries"]


class Guess(NamedTuple):
    """An earlier profile, with the step from its false to its true vacuum."""

    profile: Profile
    chord: Float[Array, " n"]
    usable: Flag
    suffices: Flag = np.True_  # whether no other start need be tried if it converges


def no_guess(elements: int, n: int) -> Guess:
    """A guess that asks for a cold start."""
    profile = Profile(np.zeros(elements + 1), np.zeros((elements * DEGREE + 1, n)))
    return Guess(profile=profile, chord=np.zeros(n), usable=np.array(False))


def elements_for(rtol: float) -> int:
    """Enough elements for `rtol`, with room to spare. The error falls as their 12th power."""
    return max(10, math.ceil(14 * (1e-6 / rtol) ** 0.085))


def _is_usable(found: Finished) -> Flag:
    return (found.code == Code.ok) | ((found.code == Code.inaccurate) & (found.error < _USABLE))


def _arrives(V: Potential, centre: Array, false: Array, true: Array) -> Flag:
    """Whether the centre of a bubble rolls into `true`."""
    size = norm(true - false)
    scales = Scales(large=size, small=size)
    end = stationary_point(V, centre, jnp.zeros(0), scales, _FIRST_STEP * size, MOST_STEPS)
    return (norm(end.x - true) < _ARRIVED * size) | (end.outcome == Outcome.runaway)


def _next_tries(
    left: Array, tried: Integer, start: Start, ok: Flag, on_ridge: Flag, free: Flag
) -> Array:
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
    left = left | jnp.array([wanted.get(kind, False) for kind in _Try])
    return left & (np.arange(len(_Try)) > tried)


def solve_between(
    potential: Potential,
    false: Descent,
    path: Float[Array, "k n"],
    drop: Scalar,
    guess: Guess,
    dim: int,
    rtol: Scalar,
    skip: Flag,
    effort: StartEffort = ROUGH,
    free: Flag = True,
) -> tuple[Finished, Start, Integer]:
    """The bounce from the minimum `false`, its start, and its `Rivals`.

    `drop` is V_false − V_true. Unless `free`, only `path` is tried.
    """
    elements, n, ends = len(guess.profile.edges) - 1, len(false.x), (path[0], path[-1])
    curvatures = jnp.where(false.flat, jnp.inf, false.curvatures)
    mass = jnp.sqrt(jnp.where(jnp.isfinite(jnp.min(curvatures)), jnp.min(curvatures), 0.0))
    free = jnp.asarray(free) & (n > 1)

    def V(phi: Array) -> Scalar:
        """The potential, less the force that rounding leaves at the false vacuum.

        On a very heavy field, that force would outweigh all others.
        """
        return potential(phi) - jnp.sum(false.gradient[:n] * (phi - false.x))

    # The inside of a warm start moves with the true vacuum.
    share = matvec(guess.profile.u, guess.chord) / (jnp.sum(guess.chord**2) + TINY)
    u = guess.profile.u + share[:, None] * (path[-1] - path[0] - guess.chord)
    warm = blank_start(Profile(guess.profile.edges, u), path, effort)

    def start_cold(tried: Integer, side: Array) -> Start:
        route = path
        if n > 1:
            bow = 1.0 * (tried == _Try.one_side) - (tried == _Try.other_side)
            bowed = lambda straight: valley(V, *ends, bow * side, len(straight))
            route = when(tried >= _Try.valley, bowed, even_path(path))
        rank = jnp.where(tried <= _Try.next_on_path, tried - int(_Try.least_on_path), -1)
        return cold_start(V, route, drop, mass, decay_lengths(rtol), dim, elements, effort, rank)

    def attempt(now: _Attempts) -> _Attempts:
        """Solve from the next start, keep the better bounce, and decide which starts remain."""
        tried, on_ridge, side = jnp.argmax(now.left), jnp.array(False), now.side
        start = when(tried != _Try.warm, lambda _: start_cold(tried, side), warm)
        failed = start.code != Code.ok
        new = finish(V, false.x, false.value, mass, start.profile, dim, rtol, failed)
        new = new._replace(code=jnp.where(failed, start.code, new.code))
        if n > 1:
            on_ridge, side = when(
                free & (tried == _Try.path), lambda _: ridge(V, *ends), (on_ridge, side)
            )

        had_one, has_one = _is_usable(now.best), _is_usable(new)
        settled = jnp.where(tried == _Try.warm, new.code == Code.ok, had_one | has_one)
        left = _next_tries(now.left, tried, start, settled, on_ridge, free)
        is_contested = has_one & (had_one | jnp.any(left))
        centre = false.x + new.profile.u[0]
        arrives = when(is_contested, lambda _: _arrives(V, centre, *ends), jnp.array(True))
        error = new.error + now.best.error + rtol
        differs = jnp.abs(new.action / now.best.action - 1) > _DISTINCT * error
        is_better = jnp.where(differs, new.action < now.best.action, new.code < now.best.code)
        is_better = jnp.where(arrives == now.arrives, is_better, arrives)
        wins = jnp.where(had_one, has_one & is_better, has_one | (tried <= _Try.path))

        is_rival = (had_one & has_one & differs & arrives & now.arrives) | (start.runner_up < 1e20)
        rivals = jnp.where(is_rival, int(Rivals.found), start.several | on_ridge)
        rivals = jnp.maximum(now.rivals, rivals).astype(jnp.int32)
        best, start, arrives = choose(
            wins, (new, start, arrives), (now.best, now.start, now.arrives)
        )
        return _Attempts(
            best=best, start=start, arrives=arrives, rivals=rivals, side=side, left=left
        )

    wanted = [guess.usable, ~(guess.usable & guess.suffices), *[False] * (len(_Try) - 2)]
    first = _Attempts(
        best=unfinished(warm.profile),
        start=warm,
        arrives=jnp.array(False),
        rivals=jnp.int32(Rivals.none),
        side=jnp.zeros(n),
        left=jnp.array(wanted) & ~skip,
    )
    last = jax.lax.while_loop(lambda now: jnp.any(now.left), attempt, first)
    return last.best, last.start, last.rivals
