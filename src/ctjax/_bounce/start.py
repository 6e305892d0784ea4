"""The paper's method: shoot along a path, deform the path, and repeat."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._numerics.interpolation import linear
from .._numerics.loops import unmerged, when
from .._numerics.status import Code, first_failure
from .deformation import POINTS, deform
from .mesh import Profile, by_node, follow_wall, path_length, radii
from .path import point_at, tabulate
from .shooting import Shot, blank_shot, distance_at, shoot

_BEYOND = 12  # points kept of the path between the release point and the true vacuum


class Effort(NamedTuple):
    """How hard to work."""

    rounds: int
    steps: int  # of deformation, in each round
    force: float  # the relative normal force that counts as converged
    shots: int
    tolerance: float  # of the integrator


ROUGH = Effort(rounds=3, steps=25, force=0.04, shots=13, tolerance=3e-5)
THOROUGH = Effort(rounds=24, steps=40, force=2e-3, shots=22, tolerance=1e-6)


class Start(NamedTuple):
    """A first profile, and the paths that led to it; unused rows repeat the last."""

    profile: Profile
    paths: Float[Array, "rounds points n"]
    code: Int[Array, ""]


class _Round(NamedTuple):
    path: Float[Array, "points n"]
    length: Float[Array, ""]
    shot: Shot
    paths: Float[Array, "rounds points n"]
    code: Int[Array, ""]
    count: Int[Array, ""]
    done: Bool[Array, ""]


def _respace(path: Float[Array, "k n"], release: Any) -> Float[Array, "points n"]:
    """Even points up to the release point, and a few that carry on to the path's end."""
    total = path_length(path)[-1]
    beyond = release + (total - release) * np.linspace(0, 1, _BEYOND + 1)[1:] ** 2
    return point_at(path, jnp.concatenate([release * np.linspace(0, 1, POINTS + 1), beyond]))


def _deform_round(V: Callable[[Array], Any], now: _Round, effort: Effort) -> _Round:
    shot = now.shot
    path = _respace(now.path, shot.release * now.length)
    s = shot.release * np.linspace(0, 1, POINTS + 1)[1:]
    known = jnp.concatenate([shot.steps[::-1, 1], shot.release[None]])
    speeds = jnp.concatenate([jnp.minimum(shot.steps[::-1, 2], 0.0), jnp.zeros(1)])
    speed_sq = (linear(s, known, speeds) * now.length / shot.unit) ** 2
    points, force = deform(V, path[: POINTS + 1], speed_sq, effort.force / 2, effort.steps)
    # The rest of the path follows the release point less and less, so that it has no corner.
    fade = 1 - np.linspace(0, 1, _BEYOND + 1)[1:, None] ** 2
    rest = path[POINTS + 1 :] + fade * (points[-1] - path[POINTS])
    done = ~(force > effort.force)
    return now._replace(path=jnp.where(done, now.path, jnp.concatenate([points, rest])), done=done)


def cold_start(
    V: Callable[[Float[Array, " n"]], Any],
    path: Float[Array, "k n"],
    drop: Any,
    mass: Any,
    reach: Any,
    dim: int,
    elements: int,
    effort: Effort,
) -> Start:
    """A profile from nothing but a path. `drop` is V_false − V_true."""
    one_field, false = path.shape[1] == 1, path[0]

    def aim_and_shoot(path: Array) -> tuple[Any, Shot, Any]:
        table = tabulate(V, path)
        shot = shoot(table, drop, dim, effort.shots, effort.tolerance)
        code = first_failure(
            (~jnp.isfinite(jnp.sum(table.heights + table.slopes)), Code.not_finite),
            (jnp.max(table.heights) <= 0, Code.no_barrier),
            (~shot.found, Code.not_converged),
        )
        return table.length, shot, code

    def one_round(now: _Round) -> _Round:
        length, shot, code = aim_and_shoot(now.path)
        later = np.arange(effort.rounds)[:, None, None] >= now.count
        done = (code != Code.ok) | (now.count + 1 >= effort.rounds)
        now = _Round(
            now.path, length, shot, jnp.where(later, now.path, now.paths), code, now.count + 1, done
        )
        return when(unmerged(~done), lambda state: _deform_round(V, state, effort), now)

    if one_field:
        length, shot, code = aim_and_shoot(path)
        paths = path[None]
    else:
        path = _respace(path, path_length(path)[-1] * (POINTS / (POINTS + _BEYOND / 2)))
        length, shot, code = jnp.zeros(()), blank_shot(), jnp.int32(0)
        paths = jnp.broadcast_to(path, (effort.rounds, *path.shape))
        first = _Round(path, length, shot, paths, code, jnp.int32(0), jnp.array(False))
        path, length, shot, paths, code, _, _ = jax.lax.while_loop(
            lambda now: ~now.done, one_round, first
        )

    r, s = shot.steps[:, 0], shot.steps[:, 1]
    edges = follow_wall(r * shot.unit, shot.release - s, mass, reach, elements)
    s = distance_at(shot, by_node(radii(edges)) / shot.unit, dim)
    return Start(Profile(edges, point_at(path, s * length) - false), paths, code)


def blank_start(profile: Profile, path: Float[Array, "k n"], effort: Effort) -> Start:
    """A given profile in the form that `cold_start` returns."""
    n = path.shape[1]
    shape = (1, *path.shape) if n == 1 else (effort.rounds, POINTS + 1 + _BEYOND, n)
    return Start(profile, jnp.full(shape, jnp.nan, float), jnp.int32(Code.ok))
