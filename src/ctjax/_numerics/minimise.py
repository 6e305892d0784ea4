"""Slide into the nearest local minimum by Newton's method in a trust region.

Everything is judged along the Hessian's own directions, each against its own rounding. So no
step depends on the basis, and fields may differ by many decades. The size of the coordinates
enters only where it is the size of their rounding.

This is how ctjax finds the vacuum near a guess. A *trust region* limits each step to a radius,
which grows after a step that lowers the function and shrinks after one that does not. The
*directions* are the eigenvectors of the Hessian, the *curvatures* its eigenvalues, and the *force*
is minus the gradient. `f` takes m variables: the n fields, and then any that stay *fixed*, such as
T.

`stationary_point` goes downhill until no force is left. `descend` also tests what it has reached,
and leaves a saddle. `smooth_minimum` gives the result its derivatives in the parameters.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, PyTree

from .._arrays import Array, FieldPoint, Flag, Integer, Potential, Scalar
from .implicit import Along, symmetric_root_tangent, with_tangent
from .linalg import (
    EPS,
    FLAT,
    eigenvalue_rounding,
    eigh,
    matmul,
    matvec,
    norm,
    second_order,
    solve_curved,
)
from .loops import choose, pick

MOST_STEPS = 150
RUNAWAY = 1e3  # A descent that travels this many field scales has found no minimum.
# Newton's steps shrink fast until rounding takes over, which it does by this share of a coordinate.
_SLIGHT = 1e-8
# At a cusp, a nudge of FLAT changes the gradient by 1/FLAT times what the Hessian predicts, and at
# a smooth point by once that. This lies half way between the two.
_CUSP = 1e6
# Two values are compared only if they differ by this many roundings of their terms. Below that, the
# mean gradient along the step decides, which is the more accurate the shorter the step.
_CLEAR_CHANGE = 1e3
# Along a flat direction, a force counts only past this many times its rounding. Rounding over
# rounding would make a long step along a symmetry.
_FLAT_MARGIN = 30.0


class Scales(NamedTuple):
    """The longest and the shortest distance in field space that is known to matter."""

    large: Scalar
    small: Scalar


class Outcome:
    """Where a descent stopped. These are plain numbers: NumPy is slow to compare with an `Enum`."""

    minimum, saddle, runaway, not_finite, moving = range(5)


class Descent(NamedTuple):
    """The last point of a descent. `gradient` and `hessian` also cover the fixed variables."""

    x: FieldPoint
    value: Scalar
    gradient: Float[Array, " m"]
    hessian: Float[Array, "m m"]
    curvatures: Float[Array, " n"]
    directions: Float[Array, "n n"]
    noise: Float[Array, " n"]  # the rounding of the force along each direction
    flat: Bool[Array, " n"]  # the directions whose curvature is rounding, as along a symmetry
    outcome: Integer


def blank_descent(start: FieldPoint, fixed: int) -> Descent:
    """A placeholder, to start a loop."""
    n, m = len(start), len(start) + fixed
    return Descent(
        x=start,
        value=jnp.zeros(()),
        gradient=jnp.zeros(m),
        hessian=jnp.zeros((m, m)),
        curvatures=jnp.zeros(n),
        directions=jnp.zeros((n, n)),
        noise=jnp.zeros(n),
        flat=jnp.zeros(n, bool),
        outcome=jnp.int32(Outcome.moving),
    )


def _examine(f: Potential, x: Array, fixed: Array) -> Descent:
    """Evaluate `f` and its derivatives at `x`, with the Hessian's directions and their rounding."""
    n, point = len(x), jnp.concatenate([x, fixed])
    value, gradient, hessian = second_order(f, point)
    curvatures, directions = eigh(hessian[:n, :n])
    noise = 4 * EPS * matvec(jnp.abs(directions.T), matvec(jnp.abs(hessian[:n]), jnp.abs(point)))
    flat = jnp.abs(curvatures) <= eigenvalue_rounding(hessian[:n, :n], directions)
    return Descent(
        x=x,
        value=value,
        gradient=gradient,
        hessian=hessian,
        curvatures=curvatures,
        directions=directions,
        noise=noise,
        flat=flat,
        outcome=jnp.int32(Outcome.moving),
    )


def _is_lower(new: Descent, old: Descent, fixed: Array) -> Flag:
    """Whether `new` is no higher than `old`. If rounding hides that, the gradients decide."""
    n, sizes = len(new.x), jnp.abs(jnp.concatenate([new.x, fixed]))
    terms = jnp.abs(new.value) + jnp.sum(sizes * matvec(jnp.abs(old.hessian), sizes))
    change = new.value - old.value
    by_slopes = jnp.sum((new.gradient + old.gradient)[:n] * (new.x - old.x)) / 2
    return jnp.where(jnp.abs(change) > _CLEAR_CHANGE * EPS * terms, change, by_slopes) <= 0


def _newton_step(here: Descent) -> FieldPoint:
    """The step −∂ᵢf/|λᵢ| along each direction. With |λᵢ| it goes downhill beside a saddle too."""
    n, stiffness = len(here.x), jnp.abs(here.curvatures)
    force = matvec(here.directions.T, -here.gradient[:n])
    margin = jnp.where(stiffness < 100 * FLAT * jnp.max(stiffness), _FLAT_MARGIN, 1.0)
    rounding = eigenvalue_rounding(here.hessian[:n, :n], here.directions)
    return jnp.where(jnp.abs(force) > margin * here.noise, force, 0.0) / (stiffness + rounding)


class _Region(NamedTuple):
    """The trust region about the lowest point so far."""

    best: Descent
    move: FieldPoint  # the step to try next
    is_slight: Flag  # whether that is so short that rounding may have taken over
    radius: Scalar
    steps: Integer


def stationary_point(
    f: Potential,
    start: FieldPoint,
    fixed: Float[Array, " m-n"],
    scales: Scales,
    radius: Scalar,
    max_steps: Integer,
    suffices: Callable[[Descent], FieldPoint] | None = None,
) -> Descent:
    """Go downhill in the first variables of `f` until no force is left, at first by `radius`.

    It also stops if Newton's step is shorter than what `suffices` along each direction. That step
    is then taken, but the derivatives are those from before it.
    """

    def snapped(x: Array) -> Array:
        return jnp.where(jnp.abs(x) < FLAT * scales.small, 0.0, x)  # A symmetry holds exactly.

    def step(now: _Region) -> _Region:
        best, move, was_slight, radius, count = now
        x = snapped(best.x + move)
        trial, length = _examine(f, x, fixed), norm(move)
        finite = jnp.isfinite(trial.value + jnp.sum(trial.gradient[: len(x)] + trial.curvatures))
        accept = (count == 0) | (finite & (was_slight | _is_lower(trial, best, fixed)))
        was_cut_short = length >= 0.999 * radius
        radius = jnp.where(accept, jnp.maximum(radius, 2 * length), length / 4)
        best = choose(accept, trial, best)

        newton, size = _newton_step(best), matvec(jnp.abs(best.directions.T), jnp.abs(best.x))
        slight = _SLIGHT * (size + jnp.minimum(scales.small, 1e-4 * scales.large))
        stalled = accept & was_slight & jnp.all(jnp.abs(newton) < slight)
        stalled &= norm(newton) > length / 2
        # Steps that the radius cuts short do not shrink either, but they keep their direction.
        stalled &= ~(was_cut_short & (jnp.sum(matvec(best.directions, newton) * move) > 0))
        least = 2 * EPS * size + FLAT * scales.small / 10 + (suffices(best) if suffices else 0.0)
        still = stalled | jnp.all(jnp.abs(newton) <= least)
        newton = jnp.clip(newton, -radius, radius)

        unstable = jnp.any((best.curvatures < 0) & ~best.flat)
        outcome = jnp.where(unstable, Outcome.saddle, Outcome.minimum)
        outcome = jnp.where(still, outcome, Outcome.moving)
        escaped = norm(best.x - start) > RUNAWAY * scales.large
        outcome = jnp.where(escaped, Outcome.runaway, outcome)
        outcome = jnp.where(~finite & ((count == 0) | was_slight), Outcome.not_finite, outcome)
        best = best._replace(outcome=outcome.astype(jnp.int32))
        is_slight = jnp.all(jnp.abs(newton) < slight)
        move = matvec(best.directions, newton)
        return _Region(best=best, move=move, is_slight=is_slight, radius=radius, steps=count + 1)

    blank, radius = blank_descent(start, len(fixed)), jnp.asarray(radius, float)
    first = _Region(best=blank, move=0 * start, is_slight=False, radius=radius, steps=0)
    is_moving = lambda now: (now.best.outcome == Outcome.moving) & (now.steps < max_steps)
    last = jax.lax.while_loop(is_moving, step, first)
    return last.best._replace(x=snapped(last.best.x + last.move)) if suffices else last.best


def _classify(found: Descent, nudged: Descent) -> Descent:
    """Judge a stationary point by its neighbour, some hundred roundings away.

    The curvature along a symmetry is the leftover force over the orbit's radius, so the nudge
    changes it by more than itself. That of a light field, however light, stays.
    """
    n, shift = len(found.x), nudged.x - found.x
    change = matmul((nudged.hessian - found.hessian)[:n, :n], found.directions)
    flat = jnp.abs(found.curvatures) < jnp.abs(jnp.sum(found.directions * change, axis=0))
    flat |= found.flat
    expected = norm(matvec(jnp.abs(found.hessian[:n, :n]), jnp.abs(shift))) + norm(found.noise)
    jump = norm((nudged.gradient - found.gradient)[:n])
    cusp = (jump > _CUSP * expected) & (jump > _CUSP * norm(matvec(nudged.hessian[:n, :n], shift)))
    unstable = jnp.any((found.curvatures < 0) & ~flat)
    outcome = jnp.where(unstable, Outcome.saddle, Outcome.minimum)
    outcome = jnp.where(cusp, Outcome.not_finite, outcome)
    outcome = jnp.where(found.outcome <= Outcome.saddle, outcome, found.outcome)
    return found._replace(flat=flat, outcome=outcome.astype(jnp.int32))


class _Attempt(NamedTuple):
    """The state of `descend`, which starts again each time that it ends on a saddle."""

    found: Descent
    restart: FieldPoint  # a point off `found` along its softest direction, should it be a saddle
    tries: Integer


def descend(
    f: Potential,
    start: FieldPoint,
    scales: Scales,
    radius: Scalar,
    *,
    fixed: Float[Array, " m-n"] = (),
    leave_saddles: Flag = True,
    max_steps: Integer = MOST_STEPS,
) -> Descent:
    """Descend from `start` to a minimum, at fixed values of the last variables of `f`."""
    n = len(start)

    def converge_and_nudge(point: tuple[Array, Array], steps: Integer) -> tuple[PyTree, Descent]:
        # One loop serves both, since each call of `f` is compiled separately.
        found = stationary_point(f, point[0], point[1], scales, radius, steps)
        size = matvec(jnp.abs(found.directions.T), jnp.abs(found.x)) + 2 * n * scales.small
        # Unequal weights keep the nudge off any symmetry plane.
        nudge = matvec(found.directions, FLAT * size * np.sqrt(np.arange(1, n + 1)))
        return (found.x + nudge, point[1] * (1 + FLAT)), found

    def attempt(now: _Attempt) -> _Attempt:
        _, start, count = now
        steps = jnp.stack([max_steps, 1])
        both = jax.lax.scan(converge_and_nudge, (start, jnp.asarray(fixed, float)), steps)[1]
        found = _classify(pick(both, 0), pick(both, 1))
        curvatures = jnp.where(found.flat, jnp.inf, found.curvatures)
        steepest = np.arange(n) == jnp.argmin(curvatures)
        kick = jnp.maximum(radius * 3.0**count, 100 * found.noise / jnp.abs(curvatures))
        restart = found.x + matvec(found.directions, jnp.where(steepest, kick, 0.0))
        return _Attempt(found=found, restart=restart, tries=count + 1)

    def on_saddle(now: _Attempt) -> Flag:
        found, _, count = now
        return (count == 0) | (leave_saddles & (found.outcome == Outcome.saddle) & (count < n + 3))

    first = _Attempt(found=blank_descent(start, len(fixed)), restart=start, tries=0)
    return jax.lax.while_loop(on_saddle, attempt, first).found


def _minimum_rule(x: FieldPoint, held: tuple[()], function: PyTree, along: Along) -> FieldPoint:
    hessian = jax.hessian(jax.lax.stop_gradient(function))
    return symmetric_root_tangent(
        lambda point, f: jax.grad(f)(point),
        lambda right: solve_curved(hessian(jax.lax.stop_gradient(x)), right),
        x,
        function,
        along,
    )


def smooth_minimum(function: PyTree, x: FieldPoint) -> FieldPoint:
    """Return the known minimum `x`, with its derivative dx/dθ = −M⁻¹ ∂(∇V)/∂θ.

    `function` is V, as a callable whose arrays are the parameters θ. M is its Hessian at `x`.
    """
    return with_tangent(_minimum_rule, x, (), function)
