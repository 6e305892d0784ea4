"""Overshoot and undershoot along a fixed path: s″ + (d − 1) s′/r = dV/ds.

Here s runs from 0 at the false vacuum to 1, and V is in units of its largest size near the
barrier. The result only has to start Newton's method, so tolerances are loose.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._numerics.interpolation import hermite
from .._numerics.linalg import TINY
from .._numerics.loops import choose
from .path import CELLS, Steepest, Table, cubics, knots, look_up

_MOST_STEPS = 160
_LOWEST_RELEASE = -3.2  # in asinh x: some millionths of the way down from the barrier
_SCANNED = 64  # evenly spaced release points, about as fine as the table
_NEAR = 1e-2  # Closer to the true vacuum than this, the motion is that of a Bessel function.
_THINNEST = 3e-3  # A smaller energy gap, against the barrier, is below the integrator's error.


class Shot(NamedTuple):
    """The last undershoot, in units of the path's length and of `unit` for the radius."""

    steps: Float[Array, "steps 3"]  # r, s and ds/dr; the last row repeats
    release: Float[Array, ""]  # s at the centre
    end: Float[Array, ""]  # s of the minimum that was aimed at
    inner_mass: Float[Array, ""]
    outer_mass: Float[Array, ""]
    unit: Float[Array, ""]
    found: Bool[Array, ""]
    runner_up: Float[Array, ""]  # after a scan, the second least action over the least


def blank_shot() -> Shot:
    """A placeholder, to start a loop."""
    zero = jnp.zeros(())
    return Shot(jnp.zeros((_MOST_STEPS, 3)), zero, zero, zero, zero, zero, jnp.array(False), zero)


def _log_bessel(z: Any, dim: int) -> tuple[Any, Any]:
    """ln of z^−ν I_ν(z), normalised to 1 at z = 0, and its slope I_(ν+1)/I_ν; ν = d/2 − 1.

    The slope is Amos's bound, exact for small and large z. In logarithms nothing overflows.
    """
    a, c = (dim - 1) / 2, (dim + 1) / 2
    root = jnp.sqrt(z * z + c * c)
    return root - c - a * jnp.log((a + root) / (a + c)), z / (a + root)


class _Target(NamedTuple):
    """The last descent of the table before a minimum: from `top` down to `end`."""

    top: Float[Array, ""]
    end: Float[Array, ""]
    depth: Float[Array, ""]
    mass: Float[Array, ""]  # 0 if `end` is not a minimum
    fallback: Float[Array, ""]  # an earlier minimum below the false vacuum, or 0


def _aim(table: Table, cells: Array, end: Any) -> _Target:
    s, height = knots(), table.heights
    rising = jnp.diff(height) > 0
    turn = s[1:-1] < end - 2 * end / CELLS
    top = jnp.max(jnp.where(turn & rising[:-1] & ~rising[1:], s[1:-1], 0.0))
    dips = (s[1:-1] < top) & ~rising[:-1] & rising[1:] & (height[1:-1] < -1e-4)  # not noise
    is_minimum = table.ends_in_minimum | (end < 1)

    def refine(_: Any, x: Any) -> Any:
        slope, curvature = jax.jvp(lambda y: look_up(cells, y)[1], (x,), (jnp.ones(()),))
        move = jnp.clip(slope / jnp.abs(curvature), -0.05 * x, 0.05 * x)
        return jnp.where(end < 1, jnp.minimum(x - move, 1.0), x)

    end = jax.lax.fori_loop(0, 4, refine, end)
    depth, gap = look_up(cells, end)[0], _NEAR * (end - top)
    mass = jnp.sqrt(2 * jnp.maximum(look_up(cells, end - gap)[0] - depth, 0.0)) / gap
    fallback = jnp.max(jnp.where(dips, s[1:-1], 0.0))
    return _Target(top, end, depth, jnp.where(is_minimum, mass, 0.0), fallback)


def _launch(cells: Array, aim: _Target, x: Any, dim: int) -> tuple[Any, Float[Array, "3"]]:
    """The release point for the thin-wall variable x, and the first (r, s, ds/dr)."""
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


def _fire(cells: Array, start: Float[Array, "3"], dim: int, tolerance: float) -> tuple[Any, Array]:
    """Integrate until the field passes the false vacuum or turns back. True if it passes."""
    import diffrax  # It is slow to import, and a kernel from the disk does not need it.

    def field(r: Any, y: Any, _: Any) -> Any:
        return jnp.stack([y[1], look_up(cells, y[0])[1] - (dim - 1) * y[1] / r])

    # The solver is stepped by hand: `diffeqsolve` with an event compiles several times slower.
    term, solver = diffrax.ODETerm(field), diffrax.Tsit5()
    rows = np.arange(_MOST_STEPS)[:, None]

    def advance(carry: Any) -> Any:
        now, dr, memory, steps, count, tries = carry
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
        return now, dr, memory, steps, count + keep, tries + 1

    def rolling(carry: Any) -> Any:
        now, *_, count, tries = carry
        return (now[1] > 0) & (now[2] < 0) & (count < _MOST_STEPS - 1) & (tries < 2 * _MOST_STEPS)

    dr = jnp.minimum(start[0], -0.01 * start[1] / start[2])
    memory = (jnp.array(False), field(start[0], start[1:], None))
    steps = jnp.broadcast_to(start, (_MOST_STEPS, 3))
    last, _, _, steps, count, _ = jax.lax.while_loop(
        rolling, advance, (start, dr, memory, steps, jnp.uint32(0), 0)
    )
    return last[1] <= 0, jnp.where(rows <= count, steps, last)


def _thicken(table: Table) -> tuple[Table, Any, Any]:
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
    return (
        table._replace(heights=heights, slopes=slopes),
        jnp.where(tilt > 0, _THINNEST, 0),
        barrier,
    )


def rough_action(steps: Float[Array, "steps 3"], dim: int) -> Float[Array, ""]:
    """∫ r^(d−1) s′² dr, to which the action of a bounce is proportional."""
    r, s, speed = steps.T
    width = jnp.diff(r)
    middle = 1.5 * jnp.diff(s) / (width + TINY) - (speed[:-1] + speed[1:]) / 4
    ends, centres = r ** (dim - 1) * speed**2, (r[:-1] + width / 2) ** (dim - 1) * middle**2
    return jnp.sum(width * (ends[:-1] + 4 * centres + ends[1:]))


def _brackets(cells: Array, aim: _Target, scan: Any, dim: int, tolerance: float) -> Any:
    """Ascending values of asinh x, and the cells between them that go from under- to overshoot.

    Without `scan`, one cell spans them all. A bounce in any other cell has two negative modes.
    """
    low, high = _LOWEST_RELEASE, jnp.where(aim.mass > 0, 10.0, 2.2)
    share = np.linspace(0, 1, _SCANNED + 1)[1:-1]
    even = np.arcsinh(np.log(share / (1 - share)))
    thin = even[-1] + (high - even[-1]) * np.linspace(0, 1, _SCANNED // 4)[1:]
    grid = jnp.concatenate([np.append(low, even), thin])

    def fire(carry: Any) -> Any:
        i, over = carry
        passes = _fire(cells, _launch(cells, aim, jnp.sinh(grid[i]), dim)[1], dim, tolerance)[0]
        return i + 1, over | (passes & (np.arange(len(grid)) == i))

    first = (1, jnp.asarray(np.arange(len(grid)) == len(grid) - 1))
    over = jax.lax.while_loop(lambda carry: scan & (carry[0] < len(grid) - 1), fire, first)[1]
    return jnp.where(scan | over, grid, low), ~over[:-1] & over[1:]


def shoot(table: Table, drop: Any, dim: int, shots: int, tolerance: float, rank: Any) -> Shot:
    """Bisect on the release point. `drop` is V_false − V_true.

    With a `rank` of 0 or 1, scan the release points for the bounce of least action or the next.
    Where no bounce reaches the end of the path, aim at the minimum before it.
    """
    table, tilted_gap, barrier = _thicken(table)
    cells = cubics(table)
    one = jnp.ones(())
    none = (one * np.inf, one, jnp.ones((_MOST_STEPS, 3)))  # an action, a release and its steps

    def attempt(carry: Any) -> Any:
        aim = _aim(table, cells, carry[0].fallback)
        grid, crossings = _brackets(cells, aim, rank >= 0, dim, tolerance)

        def bisect(_: Any, bracket: Any) -> Any:
            low, high, best = bracket
            middle = (low + high) / 2
            release, start = _launch(cells, aim, jnp.sinh(middle), dim)
            over, steps = _fire(cells, start, dim, tolerance)
            return choose(over, (low, middle, best), (middle, high, (release, steps)))

        def next_bounce(state: Any) -> Any:
            left, least, second = state
            i = jnp.argmax(left)
            release, steps = jax.lax.fori_loop(0, shots, bisect, (grid[i], grid[i + 1], none[1:]))[
                2
            ]
            # A jump between under- and overshoot, as on a plateau, is no bounce.
            action = rough_action(steps, dim) * jnp.where(steps[-1, 1] < 0.2 * release, 1.0, 1e30)
            new = (jnp.where(action > 0, action, 1e300), release, steps)
            second = choose(new[0] < second[0], new, second)
            least, second = choose(new[0] < least[0], (new, least), (least, second))
            return left & (np.arange(len(left)) != i), least, second

        found = jax.lax.while_loop(lambda s: jnp.any(s[0]), next_bounce, (crossings, none, none))
        return aim, found[1:], carry[2] + 1

    def stuck_behind(carry: Any) -> Any:
        aim, (least, _), count = carry
        return (aim.fallback > 0) & (least[2][-1, 1] > 0.8 * aim.fallback) & (count < 6)

    first = (_Target(one, one, one, one, one), (none, none), 0)
    aim, (least, second), _ = jax.lax.while_loop(stuck_behind, attempt, first)
    _, release, steps = choose(rank == 1, second, least)

    # A tilted table gave the wall's shape; the thin-wall formula gives its radius.
    thinner = jnp.where(tilted_gap > 0, tilted_gap * barrier / drop, 1.0)
    wall = steps[jnp.argmin(steps[:, 2]), 0]
    outwards = wall * (thinner - 1) if dim > 1 else jnp.log(thinner) / (2 * aim.mass)
    steps = steps + jnp.where(tilted_gap > 0, outwards, 0.0) * np.array([1.0, 0.0, 0.0])
    turn = steps[-1, 1]
    outer_mass = jnp.sqrt(jnp.maximum(look_up(cells, turn)[1] / turn, 1e-2 / steps[-1, 0] ** 2))
    found = jnp.all(jnp.isfinite(steps)) & (turn < 0.9 * release) & (aim.top > 0)
    unit = table.length / jnp.sqrt(barrier)
    return Shot(steps, release, aim.end, aim.mass, outer_mass, unit, found, second[0] / least[0])


def scale_invariant_shot(at: Steepest, dim: int) -> tuple[Shot, Float[Array, ""]]:
    """Fubini's bubble s = (1 + r²)^(1 − d/2), and the length that it covers in field space.

    Under a slowly running coupling the bounce is close to this, whatever the barrier, and its
    centre lies a little past the point where the coupling is most negative.
    """
    r = np.geomspace(0.05, 3e3, _MOST_STEPS)
    s = (1 + r * r) ** (1 - dim / 2)
    steps = jnp.asarray(np.stack([r, s, (2 - dim) * r * s / (1 + r * r)], axis=1))
    length, depth = 2 * at.distance, 2 ** (2 * dim / (dim - 2)) * at.depth
    one, unit = jnp.ones(()), (dim - 2) * length / jnp.sqrt(2 * depth)
    return Shot(steps, one, one, 0 * one, 0 * one, unit, jnp.array(True), one * np.inf), length


def distance_at(shot: Shot, r: Float[Array, " k"], dim: int) -> Float[Array, " k"]:
    """s at any radius: the Bessel centre, the integrated wall, and a decaying tail."""
    (r_start, s_start, _), (r_turn, s_turn, _) = shot.steps[0], shot.steps[-1]
    grown = (
        _log_bessel(shot.inner_mass * r, dim)[0] - _log_bessel(shot.inner_mass * r_start, dim)[0]
    )
    thin = shot.end - (shot.end - s_start) * jnp.exp(jnp.minimum(grown, 0.0))
    thick = shot.release + (s_start - shot.release) * (r / r_start) ** 2
    is_thin = (shot.inner_mass > 0) & (shot.end - shot.release < _NEAR * shot.end)
    wall = hermite(r, *shot.steps.T)
    s = jnp.where(r < r_start, jnp.where(is_thin, thin, thick), wall)

    # Where it turns, the growing and the decaying mode each make up half of the undershoot.
    half = s_turn / 2 * jnp.exp(-shot.outer_mass * jnp.abs(r - r_turn))
    spread = (r_turn / jnp.maximum(r, r_turn)) ** ((dim - 1) / 2)
    return jnp.where(r < r_turn, s - half, half * spread)
