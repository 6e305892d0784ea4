"""Go downhill in the sphaleron's energy from one start, by Newton's method in a trust region.

Within the spherical ansatz the sphaleron is a minimum, so every step must lower the energy. Where
the Hessian has negative modes, its kinetic part is multiplied by 1 + d until it has none. That
*damping* d has no units, and treats all lengths alike. A result counts as converged only once it is
undamped, so a saddle is never taken for the sphaleron. One such saddle is a singlet that stays at
zero although it would condense in the core.

The *decrement* is the share of the energy that a whole Newton step is expected to gain.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._arrays import Flag, Integer, Scalar
from .._bounce.action import Operators
from .._bounce.mesh import Profile
from .._compilation.control_flow import unmerged
from .._numerics.linalg import norm
from .._numerics.loops import choose
from .energy import Expansion, Problem, Unknowns, expand, operators, solve_linear, vev

_MOST_STEPS = 80
# A negative mode that this damping hides would lower the energy by about its square. The damping
# never falls to zero, so that the zero mode of a symmetry that the core breaks does no harm.
_UNDAMPED, LEAST_DAMPING, _MOST_DAMPING = 1e-5, 1e-9, 1e12
_SETTLED = 1e-13  # This gain is next to rounding. The step is still taken, which squares its error.
_CLEAR_CHANGE = 1e-7  # A smaller change of the energy is judged by the gradients, not the values.
_FIRST_STEP = 0.3  # over the vev: short enough not to leap into another phase


class Relaxed(NamedTuple):
    """Where the descent ended."""

    profile: Profile
    decrement: Scalar
    is_minimum: Flag
    has_run_away: Flag  # whether the energy fell below the vacuum's
    is_finite: Flag


class _Step(NamedTuple):
    move: Unknowns
    damping: Scalar
    is_downhill: Flag  # whether the damped Hessian is positive


def _newton_step(ops: Operators, here: Expansion, hoped: Scalar, likely: Scalar) -> _Step:
    """The step at the `hoped` damping, or else at the `likely` one, or else at what it takes."""

    def attempt(before: _Step) -> _Step:
        damping = jnp.where(before.damping > 0, jnp.maximum(3 * before.damping, likely), hoped)
        move, negative = solve_linear(ops, here.blocks, damping, -here.gradient)
        return _Step(move=move, damping=damping, is_downhill=negative == 0)

    first = _Step(move=0 * here.u, damping=0 * hoped, is_downhill=np.False_)
    goes_on = lambda step: unmerged(~step.is_downhill & (step.damping < _MOST_DAMPING))
    return jax.lax.while_loop(goes_on, attempt, first)


class _Region(NamedTuple):
    """The trust region about the lowest profile so far."""

    best: Expansion
    move: Unknowns  # the step to try next
    damping: Scalar
    radius: Scalar
    decrement: Scalar
    steps: Integer
    done: Flag


def _is_lower(new: Expansion, old: Expansion) -> Flag:
    change = new.energy - old.energy
    by_slopes = jnp.sum((new.gradient + old.gradient) * (new.u - old.u)) / 2
    return jnp.where(jnp.abs(change) > _CLEAR_CHANGE * old.energy, change, by_slopes) <= 0


def _is_finite(found: Expansion) -> Flag:
    return jnp.isfinite(found.energy + jnp.sum(found.gradient) + jnp.sum(found.blocks))


def relax(problem: Problem, start: Profile) -> Relaxed:
    """Minimise the energy on the mesh of `start`."""
    ops = operators(start.edges)

    def step(now: _Region) -> _Region:
        trial = expand(problem, start._replace(u=now.best.u + now.move), ops)
        accept = (now.steps == 0) | (_is_finite(trial) & _is_lower(trial, now.best))
        best, length = choose(accept, trial, now.best), jnp.max(norm(now.move))
        radius = jnp.where(accept, jnp.maximum(now.radius, 2 * length), length / 4)

        likely = now.damping / 8
        hoped = jnp.maximum(jnp.minimum(likely, now.decrement), LEAST_DAMPING)
        newton = _newton_step(ops, best, hoped, likely)
        decrement = -jnp.sum(best.gradient * newton.move) / (2 * best.energy)
        share = jnp.minimum(1.0, radius / jnp.max(norm(newton.move)))
        is_settled = (share * decrement < _SETTLED) & (newton.damping <= _UNDAMPED)
        is_lost = ~(_is_finite(best) & newton.is_downhill & (best.energy > 0))
        return _Region(
            best=best,
            move=share * newton.move,
            damping=newton.damping,
            radius=radius,
            decrement=decrement,
            steps=now.steps + 1,
            done=is_settled | is_lost | (now.steps >= _MOST_STEPS),
        )

    zero, n = 0 * start.edges[0], start.u.shape[1]
    blank = Expansion(
        u=start.u, energy=zero, gradient=0 * start.u, blocks=jnp.zeros((len(start.u), n, n))
    )
    first = _Region(
        best=blank,
        move=0 * start.u,
        damping=zero + 0.5,
        radius=_FIRST_STEP * vev(problem.isospin, problem.vacuum),
        decrement=zero + 1.0,
        steps=0,
        done=np.False_,
    )
    last = jax.lax.while_loop(lambda now: unmerged(~now.done), step, first)
    return Relaxed(
        profile=start._replace(u=last.best.u + last.move),
        decrement=last.decrement,
        is_minimum=(last.damping <= _UNDAMPED) & (last.best.energy > 0),
        has_run_away=last.best.energy <= 0,
        is_finite=_is_finite(last.best),
    )
