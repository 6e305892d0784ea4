"""Slide into the nearest local minimum by Newton's method in a trust region."""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int, PyTree

from .._arrays import Array
from .implicit import Along, symmetric_root_tangent, with_tangent
from .linalg import EPS, FLAT, TINY, eigh, matmul, matvec, norm, solve_curved
from .loops import choose

MOST_STEPS = 150
RUNAWAY = 1e3  # A descent that travels this many field scales has found no minimum.


class Outcome(enum.IntEnum):
    """Where a descent stopped."""

    minimum = 0
    saddle = 1
    runaway = 2
    not_finite = 3
    moving = 4


class Descent(NamedTuple):
    """The last point of a descent. `gradient` and `hessian` may have more entries than `x`."""

    x: Float[Array, " n"]
    value: Float[Array, ""]
    gradient: Float[Array, " m"]
    hessian: Float[Array, "m m"]
    curvatures: Float[Array, " n"]
    directions: Float[Array, "n n"]
    outcome: Int[Array, ""]


def descend(
    local: Callable[[Float[Array, " n"]], tuple[Any, Any, Any]],
    start: Float[Array, " n"],
    scale: Any,
    radius: Any,
    *,
    leave_saddles: Any = True,
    max_steps: Any = MOST_STEPS,
    extra: int = 0,
) -> Descent:
    """Descend from `start`, with a first step no longer than `radius`.

    `local(x)` gives the value, gradient and Hessian, with `extra` trailing variables that stay
    fixed. It is called in one place, since every call is compiled separately.
    """
    n = len(start)

    def step(carry: Any) -> Any:
        best, move, radius, count = carry
        x = best.x + move
        x = jnp.where(jnp.abs(x) < 3e-14 * scale, 0.0, x)  # A symmetry holds exactly.
        value, gradient, hessian = local(x)
        curvatures, directions = eigh(hessian[:n, :n])
        finite = jnp.isfinite(value + jnp.sum(gradient[:n]) + jnp.sum(curvatures))

        # Where rounding hides the change in value, the gradients still show it.
        change, by_slopes = value - best.value, jnp.sum((gradient + best.gradient)[:n] * move) / 2
        change = jnp.where(jnp.abs(change) > 1e4 * EPS * jnp.abs(value), change, by_slopes)
        length, size = norm(move), scale + norm(x)
        accept = (count == 0) | (finite & ((change <= 0) | (length < 1e-9 * size)))
        radius = jnp.where(accept, jnp.maximum(radius, 2 * length), length / 4)
        trial = Descent(x, value, gradient, hessian, curvatures, directions, best.outcome)
        best = choose(accept, trial, best)

        force = matvec(best.directions.T, -best.gradient[:n])
        # Rounding is judged direction by direction, since fields may differ by many decades.
        spread, stiffness = jnp.abs(best.directions.T), jnp.abs(best.hessian[:n, :n])
        noise = 4 * EPS * matvec(spread, matvec(stiffness, jnp.abs(x)))
        softest = FLAT * jnp.sum(matmul(spread, stiffness) * spread, axis=1) + TINY
        newton = jnp.where(jnp.abs(force) > noise, force, 0.0)
        newton = jnp.clip(newton / jnp.maximum(jnp.abs(best.curvatures), softest), -size, size)
        reach, stiffest = norm(newton), jnp.max(jnp.abs(best.curvatures))
        slight = jnp.all(jnp.abs(newton) < 1e-8 * matvec(spread, jnp.abs(x)) + 1e-12 * size)
        stalled = accept & (count > 0) & slight & (reach > length / 2)
        still = (reach <= 1e-14 * size) | stalled
        unstable = best.curvatures[0] < -10 * FLAT * stiffest
        leave = still & unstable & leave_saddles & (radius > 1e-9 * size)
        newton = jnp.where(leave, radius * (np.arange(n) == 0), jnp.clip(newton, -radius, radius))

        outcome = jnp.where(unstable, int(Outcome.saddle), int(Outcome.minimum))
        outcome = jnp.where(still & ~leave, outcome, int(Outcome.moving))
        outcome = jnp.where(norm(best.x - start) > RUNAWAY * scale, int(Outcome.runaway), outcome)
        stuck = ~finite & ((count == 0) | (length < 1e-9 * size))
        outcome = jnp.where(stuck, int(Outcome.not_finite), outcome).astype(jnp.int32)
        return best._replace(outcome=outcome), matvec(best.directions, newton), radius, count + 1

    m = n + extra
    blank = [jnp.zeros(shape) for shape in ((), (m,), (m, m), (n,), (n, n))]
    first = Descent(start, *blank, jnp.int32(Outcome.moving))  # type: ignore[call-arg]
    return jax.lax.while_loop(
        lambda carry: (carry[0].outcome == Outcome.moving) & (carry[3] < max_steps),
        step,
        (first, jnp.zeros(n), jnp.asarray(radius, float), 0),
    )[0]


def _minimum_rule(x: Any, held: Any, function: PyTree, along: Along) -> Any:
    hessian = jax.hessian(jax.lax.stop_gradient(function))
    return symmetric_root_tangent(
        lambda point, f: jax.grad(f)(point),
        lambda right: solve_curved(hessian(jax.lax.stop_gradient(x)), right),
        x,
        function,
        along,
    )


def smooth_minimum(function: PyTree, x: Float[Array, " n"]) -> Float[Array, " n"]:
    """The minimum `x` of a callable pytree, with dx/dθ = −M⁻¹ ∂(∇V)/∂θ."""
    return with_tangent(_minimum_rule, x, (), function)


def is_noisy(level: Any, difference: Any) -> Any:
    """Whether a difference of two values near `level` has fewer than ten good digits."""
    return jnp.abs(difference) < 1e10 * EPS * jnp.abs(level)


def difference(
    function: Callable[[Float[Array, " n"]], Any], a: Float[Array, " n"], b: Float[Array, " n"]
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """`function(a) − function(b)` and its rounding error.

    Where a large constant drowns the difference, the gradient is integrated from `b` to `a`.
    """
    (x1, w1), (x2, w2) = (np.polynomial.legendre.leggauss(k) for k in (9, 12))
    t = np.concatenate([(x1 + 1) / 2, (x2 + 1) / 2])
    points = jnp.concatenate([jnp.stack([a, b]), b + t[:, None] * (a - b)])
    values, slopes = jax.vmap(lambda x: jax.jvp(function, (x,), (a - b,)))(points)
    direct, rounding = values[0] - values[1], 4 * EPS * jnp.max(jnp.abs(values))
    rough, fine = jnp.sum(w1 * slopes[2:11]) / 2, jnp.sum(w2 * slopes[11:]) / 2
    error = jnp.abs(fine - rough) + 16 * EPS * jnp.max(jnp.abs(slopes))
    integrate = (error < rounding / 100) & (jnp.abs(fine - direct) < 100 * rounding)
    rounding = jnp.where(jnp.isfinite(rounding), rounding, 4 * EPS * jnp.abs(values[0]))
    return jnp.where(integrate, fine, direct), jnp.where(integrate, error, rounding)
