"""Cool until a criterion is met, and take the hottest temperature at which it is.

The search runs in x = ln(T_hot/T) on h = √(needed/actual) − 1, where both are values of S₃/T.
Since S₃ ∝ (T_crit − T)⁻² at first, h starts at −1 and rises almost linearly, so Newton's method
with the exact dS₃/dT needs few bounces. A maximum of h below zero is refined, which both catches
a narrow window of nucleation and gives the least S₃/T.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from .._arrays import Array
from .._compilation.kernels import kernel
from .._numerics.loops import choose, iterate
from .._plasma.equation_of_state import hubble, is_counted
from .._potential.model import Theory
from .._reporting.status import Code, first_failure
from .decay import LOOSE, PRECISE, Decay, Pair, blank_decay, decay_at
from .rate import Criterion, needed_exponent

_MOST_SAMPLES = 90
_MOST_FAILURES = 4
_MARCHING, _CROSSED, _PEAKED = range(3)


class _Mark(NamedTuple):
    x: Float[Array, ""]
    h: Float[Array, ""]
    slope: Float[Array, ""]


class Search(NamedTuple):
    """The state of a search. When it is done, `found` is the crossing or else the nearest miss."""

    x: Float[Array, ""]  # where to solve next
    T: Float[Array, ""]
    rtol: Float[Array, ""]
    x_end: Float[Array, ""]
    tolerance: Float[Array, ""]
    left: _Mark  # the coldest mark before which nothing nucleates
    right: _Mark  # the other end of a bracket
    farthest: _Mark
    previous: _Mark
    mode: Int[Array, ""]
    warm: Decay
    found: Decay
    best: Float[Array, ""]  # the nearness of `found`
    at_once: Bool[Array, ""]  # whether the criterion is already met at T_hot
    is_peak: Bool[Array, ""]  # whether a nearest miss is a stationary point
    detour: Decay  # the last bounce that ended in another phase
    approaches: Int[Array, ""]
    failures: Int[Array, ""]
    iterations: Int[Array, ""]
    code: Int[Array, ""]
    done: Bool[Array, ""]


@kernel
def _begin(pair: Pair, T_stop: Any, tolerance: Any, warm: Decay, skip: Any) -> Search:
    x_end = jnp.log(pair.T_hot / jnp.maximum(pair.T_cold, T_stop)) * (1 - 1e-5)
    # Where the phases are not degenerate at T_hot, bubbles may form there at once.
    from_critical = pair.T_hot == pair.T_crit
    x = jnp.where(from_critical, jnp.minimum(0.3 * x_end, 0.15), 1e-5 * jnp.minimum(x_end, 0.01))
    zero, none, no = jnp.zeros(()), jnp.int32(0), jnp.array(False)
    origin = _Mark(zero, zero - 1, jnp.where(from_critical, 1.0, zero))
    blank = jax.tree.map(jnp.asarray, blank_decay(len(pair.ground)))
    return Search(
        x, pair.T_hot * jnp.exp(-x), zero + LOOSE, x_end, tolerance, origin, origin, origin, origin,
        none, warm, blank, zero - np.inf, no, no, blank, none, none, none,
        jnp.int32(Code.no_nucleation), skip | ~(x_end > 0),
    )  # fmt: skip


def _mark(x: Any, found: Decay, pair: Pair, criterion: Criterion) -> tuple[_Mark, Any]:
    """A sample's mark, and its nearness ln(1 + h), which keeps its digits where h is almost −1."""
    T, beta = found.values.T, found.values.beta_over_H
    exponent = found.values.action / T

    def root(dx: Any) -> Any:
        energy = found.plasma.energy - dx * T * found.plasma.heat_capacity
        H = hubble(energy, pair.ground_value)
        needed = needed_exponent(criterion, T * (1 - dx), H, beta, exponent)
        return jnp.sqrt(needed / (exponent - dx * beta))

    value, slope = jax.jvp(root, (0.0,), (1.0,))
    return _Mark(x, value - 1, slope), jnp.log(value)


def _along(mark: _Mark, x: Any) -> _Mark:
    return _Mark(x, mark.h + mark.slope * (x - mark.x), mark.slope)


def _is_spurious(now: Search, mark: _Mark, error: Any) -> Bool[Array, ""]:
    """Whether an inaccurate miss stands higher than the tangents at the bracket's ends allow.

    Just before a phase jumps, a bubble's tail settles in the slightly deeper minimum next door.
    The action then falls as the mesh grows, by far more than its estimated error.
    """
    highest = jnp.maximum(_along(now.left, mark.x).h, _along(now.right, mark.x).h)
    return (now.mode == _PEAKED) & (error > now.rtol) & (highest < mark.h) & (mark.h < 0)


def _is_peak_known(now: Search) -> Bool[Array, ""]:
    """Whether a bracketed maximum of h is a clear miss, and pinned to four digits of S₃/T."""
    known = now.warm.values
    change = jnp.abs(known.beta_over_H) * (now.right.x - now.left.x) / (known.action / known.T)
    return (now.mode == _PEAKED) & (change < 1e-4) & (now.best < -0.01)


def _inside(x: Any, left: _Mark, right: _Mark) -> Any:
    return jnp.where((x > left.x) & (x < right.x), x, (left.x + right.x) / 2)


def _march(mark: _Mark, x_end: Any, approaches: Any) -> tuple[Any, Any]:
    """The next point of the cooling, and whether the end of the range cut the step short."""
    longest = jnp.where(mark.x > 3, 1.5, jnp.minimum(0.7, 2 * mark.x + 0.02))
    step = jnp.minimum(jnp.where(mark.slope > 0, -mark.h / mark.slope, jnp.inf), longest)
    room = (x_end - mark.x) * jnp.where(approaches < 3, 0.85, 1.0)
    return mark.x + jnp.minimum(step, room), step > room


@kernel
def _update(now: Search, new: Decay, pair: Pair, criterion: Criterion) -> Search:
    solved = (new.code == Code.ok) & ~new.ends_elsewhere
    # In a high-temperature expansion the entropy runs out before T = 0, and H loses its meaning.
    uncounted = solved & criterion.by_rate & ~is_counted(new.plasma)
    overran = uncounted & jnp.isfinite(now.best)
    solved &= ~overran
    closed = (
        new.ends_elsewhere | (new.code == Code.stable_vacuum) | (new.code == Code.degenerate_vacua)
    )
    mark, nearness = _mark(now.x, new, pair, criterion)
    # A maximum often sits on a jump of a phase, where bounces fail. It is then left as it is.
    on_jump = ~solved & ~closed & _is_peak_known(now)
    mark = choose(solved, mark, choose(on_jump, now.previous, _Mark(now.x, -1.0, 0.0)))
    failed = ~solved & ~closed & ~on_jump
    spurious = solved & _is_spurious(now, mark, new.error)
    mark = choose(spurious, _along(choose(mark.slope < 0, now.right, now.left), now.x), mark)
    solved &= ~spurious

    crossed = mark.h > 0
    peaked = (mark.slope < 0) & (now.left.slope > 0) & (now.mode != _CROSSED)
    mode = jnp.where(crossed, _CROSSED, jnp.where(peaked, _PEAKED, now.mode))
    left, right = choose(crossed | peaked, (now.left, mark), (mark, now.right))
    farthest = choose(mark.x > now.farthest.x, mark, now.farthest)

    to_root = _inside(mark.x - mark.h / mark.slope, left, right)
    bend = (mark.slope - now.previous.slope) / (mark.x - now.previous.x)
    to_peak = _inside(jnp.where(now.previous.x > 0, mark.x - mark.slope / bend, 0.0), left, right)
    precise = now.rtol <= PRECISE
    at_peak = (mode == _PEAKED) & (jnp.abs(to_peak - mark.x) < 1e-5 * jnp.minimum(mark.x, 1.0))
    at_peak |= on_jump
    mode = jnp.where(at_peak, _MARCHING, mode)
    left = choose(at_peak, farthest, left)
    onwards, cut = _march(left, now.x_end, now.approaches)
    x = jnp.where(mode == _CROSSED, to_root, jnp.where(mode == _PEAKED, to_peak, onwards))

    at_once = crossed & (now.farthest.x == 0) & (pair.T_hot != pair.T_crit)
    # A bracket closes without a root where noise, or a change of channel, makes h jump.
    tight = (mode == _CROSSED) & (right.x - left.x < 1e-9 * right.x + 1e-13)
    noise = jnp.where(precise, jnp.minimum(new.error, 1e-6) / 4, 0.0)
    met = solved & ((jnp.abs(mark.h) < now.tolerance + noise) | at_once | (tight & crossed))
    again = (met & ~precise & (now.tolerance < LOOSE)) | (tight & ~met)
    x = jnp.where(again, jnp.where(met, mark.x, right.x), x)
    met &= ~again
    # Once S₃ has stopped changing, S₃/T can only grow.
    frozen = new.values.beta_over_H < -0.95 * new.values.action / new.values.T
    frozen &= (mark.h < -0.2) & (pair.T_cold < 2 * pair.T_zero) & (mark.x > 1)
    exhausted = (mode == _MARCHING) & (frozen | (left.x >= now.x_end * (1 - 1e-12)))
    careful = again | (mode == _PEAKED) | ((jnp.abs(mark.h) < 0.03) & (now.tolerance < LOOSE))
    better = solved & (met | (nearness > now.best - 1e-4 * at_peak))
    beside = jnp.abs(now.found.values.T / now.T - 1) < 1e-3
    code = first_failure(
        (uncounted & ~overran, Code.missing_light_dof),
        (solved & ~jnp.isfinite(mark.h + mark.slope), Code.bad_input),
        (~met & (now.iterations >= _MOST_SAMPLES), Code.not_converged),
        (~met, Code.no_nucleation),
    )
    moved = now._replace(
        x=x,
        rtol=jnp.where(careful, PRECISE, LOOSE),
        left=left,
        right=right,
        farthest=choose(at_once, now.farthest, farthest),
        previous=mark,
        mode=mode.astype(jnp.int32),
        warm=choose(solved, new, now.warm),
        found=choose(better, new, now.found),
        best=jnp.where(better, nearness, now.best),
        at_once=at_once,
        is_peak=jnp.where(better, at_peak, now.is_peak | (at_peak & beside)),
        detour=choose(new.ends_elsewhere, new, now.detour),
        approaches=now.approaches + (cut & (mode == _MARCHING)),
        failures=jnp.where(on_jump, 0, now.failures),
        code=code,
        done=(code != Code.no_nucleation) | (exhausted & ~again),
    )

    # After a failure, try nearer to what is known. Next to the end of a phase that ends the search.
    lost = (new.code == Code.no_barrier) | (new.code == Code.same_minimum)
    at_end = (now.mode == _MARCHING) & (now.x > now.x_end * (1 - 1e-4)) & (now.approaches > 2)
    give_up = (now.failures >= _MOST_FAILURES) | (now.iterations >= _MOST_SAMPLES)
    cause = jnp.where(lost, int(Code.phase_lost), new.code)
    untried = (now.left.x == 0) & (pair.T_hot != pair.T_crit)
    retreat = now._replace(
        x=jnp.where(untried, 10 * now.x, now.left.x + 0.4 * (now.x - now.left.x)),
        failures=now.failures + 1,
        code=jnp.where(at_end | overran, int(Code.no_nucleation), cause),
        done=at_end | give_up,
    )
    after = choose(failed, retreat, moved)
    return after._replace(T=pair.T_hot * jnp.exp(-after.x), iterations=now.iterations + 1)


def search(
    theory: Theory,
    pair: Pair,
    criterion: Criterion,
    *,
    T_stop: Any = np.float64(0),
    tolerance: Any = np.float64(1e-8),
    warm: Decay | None = None,
    skip: Any = np.False_,
) -> Search:
    """Cool from the pair's `T_hot`, no further than `T_stop`, until |h| < `tolerance`."""

    def step(now: Search) -> Search:
        return _update(now, decay_at(theory, pair, now.T, now.warm, now.rtol), pair, criterion)

    warm = blank_decay(len(pair.ground)) if warm is None else warm
    return iterate(step, _begin(pair, T_stop, tolerance, warm, skip), theory, criterion)
