"""Newton's method on the action, on one mesh.

For d > 2 the bounce minimises the action once that is maximised over λ, so every step is made
to descend. Where the matrix has more than one negative mode it is shifted until it has one, and
a stationary point with extra modes is left along the softest of them.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._numerics.linalg import matvec, norm, second_order
from .._numerics.loops import choose
from .action import Nodal, border, kinetic, operators, pin, potential_energy, solve_bordered
from .mesh import Profile, by_node, lobatto, slopes

_LEAST_SHIFT = 1e-9  # Shifts are in units of the wall's curvature. This one lifts zero modes.
_SOFT = 1e-5  # A mode that a shift of this size lifts is not counted as negative.
_LONGEST_STEP = 0.3


class Iterate(NamedTuple):
    """The state of Newton's method. The next trial is at `u + step`."""

    u: Nodal
    log_stretch: Float[Array, ""]
    step: Nodal
    stretch_step: Float[Array, ""]
    merit: Float[Array, ""]
    decrement: Float[Array, ""]  # the relative change of the action that the step predicts
    shift: Float[Array, ""]
    too_small: Float[Array, ""]  # the last shift that left extra negative modes
    soft_mode: Nodal
    bend: Float[Array, ""]  # the second derivative of ln |U| in a, for the profiles eᵃ u
    iterations: Int[Array, ""]
    converged: Bool[Array, ""]
    stop: Bool[Array, ""]


def newton(
    V: Callable[[Float[Array, " n"]], Any],
    false: Float[Array, " n"],
    floor: Float[Array, ""],
    profile: Profile,
    dim: int,
    rtol: Any,
    max_steps: Any,
) -> tuple[Profile, Iterate]:
    """Iterate until converged, or until the profile has moved enough to need a new mesh."""
    ops, (nodes, n) = operators(profile.edges, dim), profile.u.shape
    size, pinned = jnp.max(norm(profile.u)), pin(profile)
    steepness = norm(by_node(slopes(profile, lobatto())))
    unit = (jnp.max(steepness) / size) ** 2

    def step_once(now: Iterate) -> Iterate:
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
        accept = merit <= now.merit + 1e-9 + 0.01 * now.decrement

        square = jnp.exp(2 * log_stretch)
        U, dU = square * U, square * ops.weights[:, None] * gradients
        gradient, virial = dK + dU, (dim - 2) * K + dim * U
        hessians = jnp.where(jnp.isfinite(hessians), hessians, 0.0)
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
        converged &= (decrement < rtol / 3) & (length**2 + stretch_step**2 < 10 * rtol)
        on_ridge = (decrement < 1e-4) & (now.too_small > _SOFT) & (length < 0.02)
        downhill = jnp.where(jnp.sum(step * soft_mode) < 0, -1.0, 1.0)
        step = step + jnp.where(on_ridge, 0.05 * size * downhill, 0.0) * soft_mode
        longest = jnp.maximum(length, jnp.abs(stretch_step) if dim <= 2 else 0.0)
        damping = jnp.minimum(1.0, (_LONGEST_STEP if dim > 2 else _LONGEST_STEP / 3) / longest)

        lowered = now.shift * jnp.where(on_ridge, 0.5, jnp.clip(3 * jnp.sqrt(decrement), 1e-3, 0.3))
        raised = jnp.maximum(4 * now.shift, jnp.clip(jnp.sqrt(now.decrement), 1e-7, 0.1))
        rise = jnp.sum(dU * u)
        curvature = square * jnp.sum(ops.weights[:, None] * u * matvec(hessians, u))
        moved = Iterate(
            u=u,
            log_stretch=log_stretch,
            step=jnp.where(usable, damping * step, 0.0),
            stretch_step=jnp.where(usable, damping * stretch_step, 0.0),
            merit=merit,
            decrement=jnp.where(usable, decrement, now.decrement),
            shift=jnp.where(usable, jnp.maximum(lowered, _LEAST_SHIFT), raised),
            too_small=jnp.where(usable, 0.0, now.shift),
            soft_mode=soft_mode,
            bend=(rise + curvature) / U - (rise / U) ** 2,
            iterations=now.iterations + 1,
            converged=converged,
            stop=converged | (jnp.max(norm(u - profile.u)) > 0.3 * size) | (log_stretch**2 > 0.5),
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
        profile.u, zero, jnp.zeros((nodes, n)), zero, zero + jnp.inf, zero + 1e-2,
        zero + _LEAST_SHIFT, zero, seed, zero, jnp.int32(0), no, no,
    )  # fmt: skip
    last = jax.lax.while_loop(lambda s: ~s.stop & (s.iterations < max_steps), step_once, first)
    log_stretch = last.log_stretch + jnp.where(last.converged, last.stretch_step, 0.0)
    u = last.u + jnp.where(last.converged, last.step, 0.0)
    return Profile(profile.edges * jnp.exp(log_stretch), u), last
