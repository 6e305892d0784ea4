"""A first profile: shoot along a path, deform the path, and repeat (arXiv:1109.4189).

A shot solves the bounce equation in one dimension, along a fixed path through field space
(`shooting.py`). Its release point is the field at the bubble's centre. Deformation then pushes the
path sideways, to where the forces across it balance (`deformation.py`). One of each is a round. The
last good shot is put on a mesh, from which Newton's method finds the accurate bounce.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays import Flag, Integer, Potential, Scalar
from .._compilation.control_flow import unmerged
from .._numerics.interpolation import linear
from .._numerics.loops import choose, when
from .._reporting.status import Code, first_failure
from .deformation import POINTS, deform
from .mesh import Profile, by_node, follow_wall, path_length, radii, winding_share
from .path import may_hold_several, point_at, tabulate
from .shooting import Shot, blank_shot, distance_at, rough_action, scale_invariant_shot, shoot

_BEYOND = 12  # points kept of the path between the release point and the true vacuum
_CLEARLY_MORE = 1.1  # Shooting knows an action to a few percent.
_ARRIVED = 0.15  # A shot that turns back above this share of its release point is too rough to use.
_AT_THE_END = 0.98  # A release past this share of a table that has no minimum lies beyond it.


class StartEffort(NamedTuple):
    """How hard to work on a first profile."""

    rounds: int
    steps: int  # of deformation, in each round
    force: float  # the relative normal force that counts as converged
    shots: int
    tolerance: float  # of the integrator


ROUGH = StartEffort(rounds=12, steps=25, force=0.04, shots=13, tolerance=3e-5)
CAREFUL = StartEffort(rounds=20, steps=40, force=0.02, shots=15, tolerance=1e-5)
THOROUGH = StartEffort(rounds=24, steps=40, force=2e-3, shots=22, tolerance=1e-6)


class Start(NamedTuple):
    """A first profile, and the paths that led to it; unused rows repeat the last."""

    profile: Profile
    paths: Float[Array, "rounds points n"]
    code: Integer
    several: Flag  # whether the first path may hold several bounces
    runner_up: Scalar  # as in `Shot`


class _Aimed(NamedTuple):
    """A shot with the path that it ran along."""

    path: Float[Array, "points n"]
    length: Scalar
    shot: Shot
    code: Integer
    several: Flag


class _Round(NamedTuple):
    """The state between two rounds: the path to shoot along next, and the last good shot."""

    upcoming: Float[Array, "points n"]
    best: _Aimed
    paths: Float[Array, "rounds points n"]
    iterations: Integer
    done: Flag


def _respace(path: Float[Array, "k n"], release: Scalar) -> Float[Array, "points n"]:
    """Even points up to the release point, and a few that carry on to the path's end."""
    total = path_length(path)[-1]
    beyond = release + (total - release) * np.linspace(0, 1, _BEYOND + 1)[1:] ** 2
    return point_at(path, jnp.concatenate([release * np.linspace(0, 1, POINTS + 1), beyond]))


def _deform_round(V: Potential, now: _Round, effort: StartEffort) -> _Round:
    """Deform the best path so far, at the speeds that its shot had."""
    path, length, shot, *_ = now.best
    path = _respace(path, shot.release * length)
    s = shot.release * np.linspace(0, 1, POINTS + 1)[1:]
    known = jnp.concatenate([shot.steps[::-1, 1], shot.release[None]])
    speeds = jnp.concatenate([jnp.minimum(shot.steps[::-1, 2], 0.0), jnp.zeros(1)])
    speed_sq = (linear(s, known, speeds) * length / shot.unit) ** 2
    points, force = deform(
        V, path[: POINTS + 1], speed_sq, path[-1], effort.force / 2, effort.steps
    )
    # The rest of the path follows the release point less and less, so that it has no corner.
    fade = 1 - np.linspace(0, 1, _BEYOND + 1)[1:, None] ** 2
    rest = path[POINTS + 1 :] + fade * (points[-1] - path[POINTS])
    straight = path[-1] + fade * (points[-1] - path[-1])
    rest = jnp.where(shot.release * length > 0.9 * path_length(path)[-1], straight, rest)
    return now._replace(upcoming=jnp.concatenate([points, rest]), done=~(force > effort.force))


def _is_worse(new: _Aimed, old: _Aimed, dim: int) -> Flag:
    """Whether deformation has clearly raised the action into the same minimum, as it must not."""
    S_new, S_old = (
        x.length**2 * x.shot.unit ** (dim - 2) * rough_action(x.shot.steps, dim) for x in (new, old)
    )
    return (S_new > _CLEARLY_MORE * S_old) & ((new.shot.end < 1) == (old.shot.end < 1))


def cold_start(
    V: Potential,
    path: Float[Array, "k n"],
    drop: Scalar,
    mass: Scalar,
    reach: Scalar,
    dim: int,
    elements: int,
    effort: StartEffort,
    rank: Integer,
) -> Start:
    """A profile from nothing but a path. `drop` and `rank` are as in `shoot`.

    `mass` is the lightest mass in the false vacuum, and the mesh extends `reach` decay lengths past
    the wall.
    """
    one_field, false = path.shape[1] == 1, path[0]

    def aim_and_shoot(path: Array) -> _Aimed:
        table, beyond = tabulate(V, path, dim)
        shot, length = shoot(table, drop, dim, effort.shots, effort.tolerance, rank), table.length
        if dim > 2:  # No one table holds both a barrier and a centre many decades past it.
            is_past = (beyond.distance > 0) & (shot.release > _AT_THE_END) & ~table.ends_in_minimum
            shot, length = choose(is_past, scale_invariant_shot(beyond, dim), (shot, length))
        code = first_failure(
            (~jnp.isfinite(jnp.sum(table.heights + table.slopes)), Code.not_finite),
            (jnp.max(table.heights) <= 0, Code.no_barrier),
            (~shot.found, Code.not_converged),
        )
        several = may_hold_several(table)
        return _Aimed(path=path, length=length, shot=shot, code=code, several=several)

    def one_round(now: _Round) -> _Round:
        aimed = aim_and_shoot(now.upcoming)
        # A deformed path can be too rough to shoot along. Newton's method then starts earlier.
        good = (aimed.code == Code.ok) & (aimed.shot.steps[-1, 1] < _ARRIVED * aimed.shot.release)
        good &= (now.iterations == 0) | ~_is_worse(aimed, now.best, dim)
        best = choose(good | (now.iterations == 0), aimed, now.best)
        several = jnp.where(now.iterations == 0, aimed.several, now.best.several)
        best = best._replace(several=several)
        is_later = np.arange(effort.rounds)[:, None, None] >= now.iterations
        paths = jnp.where(is_later, best.path, now.paths)
        done = ~good | (now.iterations + 1 >= effort.rounds)
        now = now._replace(best=best, paths=paths, iterations=now.iterations + 1, done=done)
        return when(unmerged(~done), lambda state: _deform_round(V, state, effort), now)

    if one_field:
        straight = jnp.stack([false, path[-1]])
        best, paths = aim_and_shoot(straight), straight[None]
    else:
        zero, no = jnp.int32(0), jnp.array(False)
        blank = _Aimed(path=path, length=jnp.zeros(()), shot=blank_shot(), code=zero, several=no)
        paths = jnp.broadcast_to(path, (effort.rounds, *path.shape))
        first = _Round(upcoming=path, best=blank, paths=paths, iterations=zero, done=no)
        _, best, paths, _, _ = jax.lax.while_loop(lambda now: ~now.done, one_round, first)

    path, length, shot, code, several = best
    r, s = shot.steps[:, 0], shot.steps[:, 1]
    winding = winding_share(path_length(path), path - false)
    edges = follow_wall(r * shot.unit, shot.release - s, mass, reach, elements, winding)
    s = distance_at(shot, by_node(radii(edges)) / shot.unit, dim)
    profile = Profile(edges=edges, u=point_at(path, s * length) - false)
    return Start(profile=profile, paths=paths, code=code, several=several, runner_up=shot.runner_up)


def blank_start(profile: Profile, path: Float[Array, "k n"], effort: StartEffort) -> Start:
    """A given profile in the form that `cold_start` returns."""
    n = path.shape[1]
    shape = (1, 2, 1) if n == 1 else (effort.rounds, POINTS + 1 + _BEYOND, n)
    paths, none = jnp.full(shape, jnp.nan, float), jnp.asarray(np.inf, float)
    ok = jnp.int32(Code.ok)
    return Start(profile=profile, paths=paths, code=ok, several=jnp.array(False), runner_up=none)


def even_path(path: Float[Array, "k n"]) -> Float[Array, "points n"]:
    """A polygon at the points that `cold_start` takes."""
    arc = path_length(path)
    return linear(np.linspace(0, 1, POINTS + 1 + _BEYOND) * arc[-1], arc, path)
