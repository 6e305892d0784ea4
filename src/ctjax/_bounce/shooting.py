"""Overshoot and undershoot along a fixed path: s″ + (d − 1) s′/r = dV/ds.

Here s runs from 0 at the false vacuum to 1, and V is in units of its largest size near the
barrier. The result only has to start Newton's method, so tolerances are loose.

The equation is that of a ball with friction in the potential −V, with r as its time. A shot lets it
go from rest at a release point, the field at the bubble's centre. It overshoots if it passes the
false vacuum, and undershoots if it turns back before. Bisection on the release point finds the
bounce between the two. V comes from the table of `path.py`, as the cubics in `cells`.

A thin wall starts exponentially close to the true vacuum. So the bisection runs in asinh x, where x
sets the release point as `_launch` says.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from .._arrays import Flag, Integer, Scalar, Values
from .._numerics.interpolation import hermite
from .._numerics.linalg import TINY
from .._numerics.loops import choose
from .path import CELLS, PathTable, Steepest, cubics, knots, look_up

_MOST_STEPS = 160
_LOWEST_RELEASE = -3.2  # in asinh x: some millionths of the way down from the barrier
_SCANNED = 64  # evenly spaced release points, about as fine as the table
_NEAR = 1e-2  # Closer to the true vacuum than this, the motion is that of a Bessel function.
_THINNEST = 3e-3  # A smaller energy gap, against the barrier, is below the integrator's error.
_DIP = 1e-4  # A minimum that lies less far below the false vacuum, against the barrier, is noise.
# The last undershoot is a bounce if it turns back within the first share of its release point from
# the false vacuum. Within the second it still serves as a start, if there is nothing better.
_ARRIVED, _STARTED = 0.2, 0.9
_STUCK = 0.8  # A shot that turns back above this share of a minimum's s has been caught by it.
_MOST_TARGETS = 6


class Shot(NamedTuple):
    """The last undershoot, in units of the path's length and of `unit` for the radius."""

    steps: Float[Array, "steps 3"]  # r, s and ds/dr; the last row repeats
    release: Scalar  # s at the centre
    end: Scalar  # s of the minimum that was aimed at
    inner_mass: Scalar
    outer_mass: Scalar
    unit: Scalar
    found: Flag
    runner_up: Scalar  # after a scan, the second least action over the least


def blank_shot() -> Shot:
    """A placeholder, to start a loop."""
    zero = jnp.zeros(())
    return Shot(
        steps=jnp.zeros((_MOST_STEPS, 3)),
        release=zero,
        end=zero,
        inner_mass=zero,
        outer_mass=zero,
        unit=zero,
        found=jnp.array(False),
        runner_up=zero,
    )


def _log_bessel(z: Values, dim: int) -> tuple[Values, Values]:
    """ln of z^−ν I_ν(z), normalised to 1 at z = 0, and its slope I_(ν+1)/I_ν; ν = d/2 − 1.

    The slope is Amos's bound, exact for small and large z. In logarithms nothing overflows.
    """
    a, c = (dim - 1) / 2, (dim + 1) / 2
    root = jnp.sqrt(z * z + c * c)
    return root - c - a * jnp.log((a + root) / (a + c)), z / (a + root)


class _Target(NamedTuple):
    """The last descent of the table before a minimum: from `top` down to `end`."""

    top: Scalar
    end: Scalar
    depth: Scalar
    mass: Scalar  # 0 if `end` is not a minimum
    fallback: Scalar  # an earlier minimum below the false vacuum, or 0


def _aim(table: PathTable, cells: Array, end: Scalar) -> _Target:
    """The descent that leads to the minimum near `end`, which is 1 for the end of the path."""
    s, height = knots(), table.heights
    rising = jnp.diff(height) > 0
    turn = s[1:-1] < end - 2 * end / CELLS
    top = jnp.max(jnp.where(turn & rising[:-1] & ~rising[1:], s[1:-1], 0.0))
    dips = (s[1:-1] < top) & ~rising[:-1] & rising[1:] & (height[1:-1] < -_DIP)
    is_minimum = table.ends_in_minimum | (end < 1)

    def refine(_: Integer, x: Scalar) -> Scalar:
        slope, curvature = jax.jvp(lambda y: look_up(cells, y)[1], (x,), (jnp.ones(()),))
        move = jnp.clip(slope / jnp.abs(curvature), -0.05 * x, 0.05 * x)
        return jnp.where(end < 1, jnp.minimum(x - move, 1.0), x)

    end = jax.lax.fori_loop(0, 4, refine, end)
    depth, gap = look_up(cells, end)[0], _NEAR * (end - top)
    mass = jnp.sqrt(2 * jnp.maximum(look_up(cells, end - gap)[0] - depth, 0.0)) / gap
    fallback = jnp.max(jnp.where(dips, s[1:-1], 0.0))
    mass = jnp.where(is_minimum, mass, 0.0)
    return _Target(top=top, end=end, depth=depth, mass=mass, fallback=fallback)


def _launch(cells: Array, aim: _Target, x: Scalar, dim: int) -> tuple[Scalar, Float[Array, "3"]]:
    """The release point s₀ = top + (end − top)/(1 + e⁻ˣ), and the first (r, s, ds/dr).

    The friction is singular at r = 0, so the first stretch is taken in closed form. It is the
    parabola s = s₀ + V′r²/2d for a thick wall, and a Bessel function about the minimum for a thin
    one.
    """
    span = aim.end - aim.top
    log_gap = -jnp.logaddexp(0.0, x)
    gap = span * jnp.exp(log_gap)
    release = aim.top + span / (1 + jnp.exp(-x))
    pull = jnp.maximum(-look_up(cells, release)[1], TINY)
    fall = 0.02 * jnp.minimum(release, gap)
    r = jnp.sqrt(2 * dim * fall / pull)
    thick = jnp.stack([r, release - fall, -2 * fall / r])

    growth = jnp.maximum(np.log(_NEAR) - log_gap, 0.02)
    z = growth + jnp.sqrt(2 * dim * growth)
    for _ in range(2):
        value, slope = _log_bessel(z, dim)
        z = z - (value - growth) / slope
    near = _NEAR * span
    thin = jnp.stack([z / aim.mass, aim.end - near, -near * aim.mass * _log_bessel(z, dim)[1]])
    return release, jnp.where((gap < near) & (aim.mass > 0), thin, thick)


class _Rolling(NamedTuple):
    """The state of the integrator."""

    here: Float[Array, "3"]  # r, s and ds/dr
    dr: Scalar
    memory: PyTree  # diffrax's own
    steps: Float[Array, "steps 3"]
    kept: Integer
    tries: Integer


def _fire(cells: Array, start: Float[Array, "3"], dim: int, tolerance: float) -> tuple[Flag, Array]:
    """Integrate until the field passes the false vacuum or turns back. True if it passes."""
    import diffrax  # It is slow to import, and a kernel from the disk does not need it.

    def field(r: Scalar, y: Float[Array, "2"], _: None) -> Float[Array, "2"]:
        return jnp.stack([y[1], look_up(cells, y[0])[1] - (dim - 1) * y[1] / r])

    # The solver is stepped by hand: `diffeqsolve` with an event compiles several times slower.
    term, solver = diffrax.ODETerm(field), diffrax.Tsit5()
    rows = np.arange(_MOST_STEPS)[:, None]

    def advance(state: _Rolling) -> _Rolling:
        now, dr, memory, steps, count, tries = state
        y, error, _, new_memory, _ = solver.step(
            term, now[0], now[0] + dr, now[1:], None, memory, False
        )
        speed = jnp.maximum(jnp.abs(y[1]), jnp.abs(now[2]))
        scale = jnp.stack([now[1] + 0.03 * start[1], speed + 0.03 * start[1] / (now[0] + dr)])
        ratio = jnp.max(jnp.abs(error) / scale) / tolerance
        keep = ratio <= 1
        after = jnp.concatenate([(now[0] + dr)[None], y])
        now, memory = choose(keep, (after, new_memory), (now, memory))
        steps = jax.lax.dynamic_update_index_in_dim(steps, now, count + keep, 0)
        dr = dr * jnp.clip(0.85 / jnp.sqrt(jnp.sqrt(ratio)), 0.2, 4.0)
        return _Rolling(
            here=now, dr=dr, memory=memory, steps=steps, kept=count + keep, tries=tries + 1
        )

    def rolling(state: _Rolling) -> Flag:
        is_falling = (state.here[1] > 0) & (state.here[2] < 0)
        return is_falling & (state.kept < _MOST_STEPS - 1) & (state.tries < 2 * _MOST_STEPS)

    dr = jnp.minimum(start[0], -0.01 * start[1] / start[2])
    memory = (jnp.array(False), field(start[0], start[1:], None))
    steps = jnp.broadcast_to(start, (_MOST_STEPS, 3))
    first = _Rolling(here=start, dr=dr, memory=memory, steps=steps, kept=jnp.uint32(0), tries=0)
    last = jax.lax.while_loop(rolling, advance, first)
    return last.here[1] <= 0, jnp.where(rows <= last.kept, last.steps, last.here)


def _thicken(table: PathTable) -> tuple[PathTable, Scalar, Scalar]:
    """Scale the table, and tilt it if the wall is too thin to shoot.

    Returns it with the factor by which the energy gap grew, and the unit of energy.
    """
    s, barrier = knots(), jnp.maximum(jnp.max(table.heights), TINY)
    gap = jnp.maximum(-table.heights[-1] / barrier, 1e-15)
    is_deepest = table.heights[-1] <= jnp.minimum(jnp.min(table.heights), 0.0) + 1e-6 * barrier
    tilt = jnp.where(table.ends_in_minimum & is_deepest & (gap < _THINNEST), 1.0, 0.0)
    tilt *= _THINNEST + table.heights[-1] / barrier
    heights = table.heights / barrier - tilt * s * s * (3 - 2 * s)
    slopes = table.slopes / barrier - tilt * 6 * s * (1 - s)
    tilted_gap = jnp.where(tilt > 0, _THINNEST, 0)
    return table._replace(heights=heights, slopes=slopes), tilted_gap, barrier


def rough_action(steps: Float[Array, "steps 3"], dim: int) -> Scalar:
    """∫ r^(d−1) s′² dr, to which the action of a bounce is proportional."""
    r, s, speed = steps.T
    width = jnp.diff(r)
    middle = 1.5 * jnp.diff(s) / (width + TINY) - (speed[:-1] + speed[1:]) / 4
    ends, centres = r ** (dim - 1) * speed**2, (r[:-1] + width / 2) ** (dim - 1) * middle**2
    return jnp.sum(width * (ends[:-1] + 4 * centres + ends[1:]))


def _brackets(
    cells: Array, aim: _Target, scan: Flag, dim: int, tolerance: float
) -> tuple[Array, Array]:
    """Ascending values of asinh x, and the cells between them that go from under- to overshoot.

    Without `scan`, one cell spans them all. A bounce in any other cell has two negative modes.
    """
    low, high = _LOWEST_RELEASE, jnp.where(aim.mass > 0, 10.0, 2.2)
    share = np.linspace(0, 1, _SCANNED + 1)[1:-1]
    even = np.arcsinh(np.log(share / (1 - share)))
    thin = even[-1] + (high - even[-1]) * np.linspace(0, 1, _SCANNED // 4)[1:]
    grid = jnp.concatenate([np.append(low, even), thin])

    def fire(carry: tuple[Integer, Array]) -> tuple[Integer, Array]:
        i, over = carry
        passes = _fire(cells, _launch(cells, aim, jnp.sinh(grid[i]), dim)[1], dim, tolerance)[0]
        return i + 1, over | (passes & (np.arange(len(grid)) == i))

    first = (1, jnp.asarray(np.arange(len(grid)) == len(grid) - 1))
    over = jax.lax.while_loop(lambda carry: scan & (carry[0] < len(grid) - 1), fire, first)[1]
    return jnp.where(scan | over, grid, low), ~over[:-1] & over[1:]


class _Undershoot(NamedTuple):
    """The undershoot that a bisection ends with, and its action up to a factor."""

    action: Scalar
    release: Scalar
    steps: Float[Array, "steps 3"]


class _Ranking(NamedTuple):
    """The two least actions so far, and the brackets that are still to be bisected."""

    left: Bool[Array, " cells"]
    least: _Undershoot
    second: _Undershoot


class _Attempt(NamedTuple):
    """The minimum that was aimed at, and the two bounces of least action towards it."""

    aim: _Target
    least: _Undershoot
    second: _Undershoot
    tries: Integer


def shoot(
    table: PathTable, drop: Scalar, dim: int, shots: int, tolerance: float, rank: Integer
) -> Shot:
    """Bisect on the release point. `drop` is V_false − V_true.

    With a `rank` of 0 or 1, scan the release points for the bounce of least action or the next.
    Where no bounce reaches the end of the path, aim at the minimum before it.
    """
    table, tilted_gap, barrier = _thicken(table)
    cells = cubics(table)
    one = jnp.ones(())
    none = _Undershoot(action=one * np.inf, release=one, steps=jnp.ones((_MOST_STEPS, 3)))

    def attempt(before: _Attempt) -> _Attempt:
        aim = _aim(table, cells, before.aim.fallback)
        grid, crossings = _brackets(cells, aim, rank >= 0, dim, tolerance)

        def bisect(_: Integer, bracket: tuple[Scalar, Scalar, PyTree]) -> PyTree:
            low, high, best = bracket
            middle = (low + high) / 2
            release, start = _launch(cells, aim, jnp.sinh(middle), dim)
            over, steps = _fire(cells, start, dim, tolerance)
            return choose(over, (low, middle, best), (middle, high, (release, steps)))

        def next_bounce(now: _Ranking) -> _Ranking:
            i = jnp.argmax(now.left)
            bracket = (grid[i], grid[i + 1], (none.release, none.steps))
            release, steps = jax.lax.fori_loop(0, shots, bisect, bracket)[2]
            # A jump between under- and overshoot, as on a plateau, is no bounce, and ranks last.
            penalty = jnp.where(steps[-1, 1] < _ARRIVED * release, 1.0, 1e30)
            S = rough_action(steps, dim) * penalty
            new = _Undershoot(action=jnp.where(S > 0, S, 1e300), release=release, steps=steps)
            second = choose(new.action < now.second.action, new, now.second)
            least, second = choose(
                new.action < now.least.action, (new, now.least), (now.least, second)
            )
            left = now.left & (np.arange(len(now.left)) != i)
            return _Ranking(left=left, least=least, second=second)

        first = _Ranking(left=crossings, least=none, second=none)
        found = jax.lax.while_loop(lambda now: jnp.any(now.left), next_bounce, first)
        return _Attempt(aim=aim, least=found.least, second=found.second, tries=before.tries + 1)

    def stuck_behind(now: _Attempt) -> Flag:
        is_caught = now.least.steps[-1, 1] > _STUCK * now.aim.fallback
        return (now.aim.fallback > 0) & is_caught & (now.tries < _MOST_TARGETS)

    whole_path = _Target(top=one, end=one, depth=one, mass=one, fallback=one)
    first = _Attempt(aim=whole_path, least=none, second=none, tries=0)
    aim, least, second, _ = jax.lax.while_loop(stuck_behind, attempt, first)
    _, release, steps = choose(rank == 1, second, least)

    # A tilted table gave the wall's shape; the thin-wall formula gives its radius.
    thinner = jnp.where(tilted_gap > 0, tilted_gap * barrier / drop, 1.0)
    wall = steps[jnp.argmin(steps[:, 2]), 0]
    outwards = wall * (thinner - 1) if dim > 1 else jnp.log(thinner) / (2 * aim.mass)
    steps = steps + jnp.where(tilted_gap > 0, outwards, 0.0) * np.array([1.0, 0.0, 0.0])
    turn = steps[-1, 1]
    outer_mass = jnp.sqrt(jnp.maximum(look_up(cells, turn)[1] / turn, 1e-2 / steps[-1, 0] ** 2))
    return Shot(
        steps=steps,
        release=release,
        end=aim.end,
        inner_mass=aim.mass,
        outer_mass=outer_mass,
        unit=table.length / jnp.sqrt(barrier),
        found=jnp.all(jnp.isfinite(steps)) & (turn < _STARTED * release) & (aim.top > 0),
        runner_up=second.action / least.action,
    )


def scale_invariant_shot(at: Steepest, dim: int) -> tuple[Shot, Scalar]:
    """Fubini's bubble s = (1 + r²)^(1 − d/2), and the length that it covers in field space.

    Under a slowly running coupling the bounce is close to this, whatever the barrier, and its
    centre lies a little past the point where the coupling is most negative.
    """
    r = np.geomspace(0.05, 3e3, _MOST_STEPS)
    s = (1 + r * r) ** (1 - dim / 2)
    steps = jnp.asarray(np.stack([r, s, (2 - dim) * r * s / (1 + r * r)], axis=1))
    length, depth = 2 * at.distance, 2 ** (2 * dim / (dim - 2)) * at.depth
    one, unit = jnp.ones(()), (dim - 2) * length / jnp.sqrt(2 * depth)
    return Shot(
        steps=steps,
        release=one,
        end=one,
        inner_mass=0 * one,
        outer_mass=0 * one,
        unit=unit,
        found=jnp.array(True),
        runner_up=one * np.inf,
    ), length


def distance_at(shot: Shot, r: Float[Array, " k"], dim: int) -> Float[Array, " k"]:
    """s at any radius: the Bessel centre, the integrated wall, and a decaying tail."""
    (r_start, s_start, _), (r_turn, s_turn, _) = shot.steps[0], shot.steps[-1]
    here, there = (_log_bessel(shot.inner_mass * x, dim)[0] for x in (r, r_start))
    thin = shot.end - (shot.end - s_start) * jnp.exp(jnp.minimum(here - there, 0.0))
    thick = shot.release + (s_start - shot.release) * (r / r_start) ** 2
    is_thin = (shot.inner_mass > 0) & (shot.end - shot.release < _NEAR * shot.end)
    wall = hermite(r, *shot.steps.T)
    s = jnp.where(r < r_start, jnp.where(is_thin, thin, thick), wall)

    # Where it turns, the growing and the decaying mode each make up half of the undershoot.
    half = s_turn / 2 * jnp.exp(-shot.outer_mass * jnp.abs(r - r_turn))
    spread = (r_turn / jnp.maximum(r, r_turn)) ** ((dim - 1) / 2)
    return jnp.where(r < r_turn, s - half, half * spread)
