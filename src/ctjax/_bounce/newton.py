"""Newton's method on the action, on one mesh.

For d > 2 the bounce minimises the action once that is maximised over λ, so every step is made
to descend. Where the matrix has more than one negative mode it is shifted until it has one, and
a stationary point with extra modes is left along the softest of them. With the
Hessian H and the gradient g in the nodal values and ln λ, a step solves

    (H + shift) step = −g,    and its decrement is |g · step|/K.

Lengths are shares of the profile's largest value. Only `_has_converged` decides the answer: the
other constants steer the way there.

`action.py` defines the kinetic and potential integrals K and U, and the stretch λ of the mesh. u is
φ − φ_false at the nodes. The merit is ln S at the best stretch, up to a constant. A step that
raises it is taken back, and tried again at a third of its length.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays import Flag, Integer, Potential, Scalar
from .._numerics.linalg import finite_or_zero, matvec, norm, second_order
from .._numerics.loops import choose
from .action import Nodal, border, kinetic, operators, pin, potential_energy, solve_bordered
from .mesh import Profile, by_node, lobatto, slopes

_LEAST_SHIFT = 1e-9  # Shifts are in units of the wall's curvature. This one lifts zero modes.
_SOFT = 1e-5  # A mode that a shift of this size lifts is not counted as negative.
_LONGEST_STEP = 0.3
_FIRST_DECREMENT = 1e-2  # A start from shooting has about this error in its action.
# The merit may rise by its rounding, and by this share of the gain that the step predicted.
_MERIT_ROUNDING, _MERIT_SLACK = 1e-9, 0.01
# A point with extra negative modes is a ridge once its decrement and its step are below the first
# two. Newton's method would converge onto it, so the profile is kicked off by the third.
_RIDGE_DECREMENT, _RIDGE_STEP, _KICK = 1e-4, 0.02, 0.05
# The mesh no longer fits once the profile has changed by this share, or (ln λ)² has reached this.
_STALE_PROFILE, _STALE_STRETCH_SQ = 0.3, 0.5


class Iterate(NamedTuple):
    """The state of Newton's method. The next trial is at `u + step`."""

    u: Nodal
    log_stretch: Scalar
    step: Nodal
    stretch_step: Scalar
    merit: Scalar  # ln S at the best stretch, up to a constant
    decrement: Scalar  # the relative change of the action that the step predicts
    shift: Scalar
    too_small: Scalar  # the last shift that left extra negative modes
    soft_mode: Nodal  # the softest mode, by inverse iteration
    bend: Scalar  # the second derivative of ln |U| in a, for the profiles eᵃ u
    iterations: Integer
    converged: Flag
    stop: Flag


def _has_converged(decrement: Scalar, step_sq: Scalar, rtol: Scalar) -> Flag:
    """Whether the action and the profile have both settled.

    The step may gain a third of `rtol`, which leaves the rest to the mesh. The action is
    stationary, so a step of about √rtol goes with that. A longer one shows a flat valley.
    """
    return (decrement < rtol / 3) & (step_sq < 10 * rtol)


def _lowered_shift(shift: Scalar, decrement: Scalar, on_ridge: Flag) -> Scalar:
    """After a usable step the shift falls as √decrement, which keeps the convergence fast.

    On a ridge it is only halved, so that it stays near the eigenvalue of the mode to leave along.
    """
    factor = jnp.where(on_ridge, 0.5, jnp.clip(3 * jnp.sqrt(decrement), 1e-3, 0.3))
    return jnp.maximum(shift * factor, _LEAST_SHIFT)


def _raised_shift(shift: Scalar, decrement: Scalar) -> Scalar:
    """With extra negative modes the shift grows fourfold, and at once to the profile's error."""
    return jnp.maximum(4 * shift, jnp.clip(jnp.sqrt(decrement), 1e-7, 0.1))


def newton(
    V: Potential,
    false: Float[Array, " n"],
    floor: Scalar,
    profile: Profile,
    dim: int,
    rtol: Scalar,
    max_steps: int,
) -> tuple[Profile, Iterate]:
    """Iterate until converged, or until the profile has moved enough to need a new mesh."""
    ops, (nodes, n) = operators(profile.edges, dim), profile.u.shape
    size, pinned = jnp.max(norm(profile.u)), pin(profile)
    steepness = norm(by_node(slopes(profile, lobatto())))
    unit = (jnp.max(steepness) / size) ** 2

    def step_once(now: Iterate) -> Iterate:
        """Try the pending step. Accept it and solve for the next, or shorten it."""
        u = now.u + now.step
        values, gradients, hessians = jax.vmap(lambda x: second_order(V, x))(false + u)
        K, dK = kinetic(ops, u)
        U = potential_energy(Profile(profile.edges, u), ops, values, gradients, floor, rtol)
        log_stretch = now.log_stretch + now.stretch_step
        if dim > 2:
            log_stretch = jnp.log((dim - 2) * K / (-dim * U)) / 2
            merit = jnp.log(K) + (dim - 2) * log_stretch
        else:
            merit = 0 * U
        accept = merit <= now.merit + _MERIT_ROUNDING + _MERIT_SLACK * now.decrement

        square = jnp.exp(2 * log_stretch)
        U, dU = square * U, square * ops.weights[:, None] * gradients
        gradient, virial = dK + dU, (dim - 2) * K + dim * U
        hessians = finite_or_zero(hessians)
        x, y, negative = solve_bordered(
            ops,
            square * hessians + now.shift * unit * np.eye(n),
            border(dim, K, dK, U, dU, pinned),
            jnp.stack([-gradient, ops.weights[:, None] * now.soft_mode], axis=-1),
            jnp.array([[-1.0, 0.0], [0.0, 0.0]]) * virial,
        )
        step, soft_mode, stretch_step = x[..., 0], x[..., 1], y[0, 0]
        length = jnp.max(norm(step)) / size
        decrement = (jnp.abs(jnp.sum(gradient * step)) + jnp.abs(virial * stretch_step)) / K
        usable = (negative <= 1) & jnp.isfinite(decrement)
        soft_mode = soft_mode / jnp.max(norm(soft_mode))
        soft_mode = jnp.where(usable & (now.shift > _SOFT), soft_mode, now.soft_mode)

        converged = accept & (negative == 1) & (now.shift <= _SOFT)
        converged &= _has_converged(decrement, length**2 + stretch_step**2, rtol)
        on_ridge = (decrement < _RIDGE_DECREMENT) & (now.too_small > _SOFT) & (length < _RIDGE_STEP)
        downhill = jnp.where(jnp.sum(step * soft_mode) < 0, -1.0, 1.0)
        step = step + jnp.where(on_ridge, _KICK * size * downhill, 0.0) * soft_mode
        longest = jnp.maximum(length, jnp.abs(stretch_step) if dim <= 2 else 0.0)
        damping = jnp.minimum(1.0, (_LONGEST_STEP if dim > 2 else _LONGEST_STEP / 3) / longest)

        lowered = _lowered_shift(now.shift, decrement, on_ridge)
        has_moved = jnp.max(norm(u - profile.u)) > _STALE_PROFILE * size
        rise = jnp.sum(dU * u)
        curvature = square * jnp.sum(ops.weights[:, None] * u * matvec(hessians, u))
        moved = Iterate(
            u=u,
            log_stretch=log_stretch,
            step=jnp.where(usable, damping * step, 0.0),
            stretch_step=jnp.where(usable, damping * stretch_step, 0.0),
            merit=merit,
            decrement=jnp.where(usable, decrement, now.decrement),
            shift=jnp.where(usable, lowered, _raised_shift(now.shift, now.decrement)),
            too_small=jnp.where(usable, 0.0, now.shift),
            soft_mode=soft_mode,
            bend=(rise + curvature) / U - (rise / U) ** 2,
            iterations=now.iterations + 1,
            converged=converged,
            stop=converged | has_moved | (log_stretch**2 > _STALE_STRETCH_SQ),
        )
        retreat = now._replace(
            step=now.step / 3,
            stretch_step=now.stretch_step / 3,
            iterations=now.iterations + 1,
            stop=now.iterations == 0,
        )
        return choose(accept, moved, retreat)

    zero, no = jnp.zeros(()), jnp.array(False)
    seed = np.random.default_rng(0).normal(size=n) * (steepness / jnp.max(steepness))[:, None]
    first = Iterate(
        u=profile.u,
        log_stretch=zero,
        step=jnp.zeros((nodes, n)),
        stretch_step=zero,
        merit=zero + jnp.inf,
        decrement=zero + _FIRST_DECREMENT,
        shift=zero + _LEAST_SHIFT,
        too_small=zero,
        soft_mode=seed,
        bend=zero,
        iterations=jnp.int32(0),
        converged=no,
        stop=no,
    )
    last = jax.lax.while_loop(lambda s: ~s.stop & (s.iterations < max_steps), step_once, first)
    log_stretch = last.log_stretch + jnp.where(last.converged, last.stretch_step, 0.0)
    u = last.u + jnp.where(last.converged, last.step, 0.0)
    return Profile(profile.edges * jnp.exp(log_stretch), u), last
