"""Ways to step downhill. Each yields the trials it accepts, and returns whether it converged.

They run in Python, because the loss cannot be traced and each trial costs far more than a step.

`fit.py` chooses among three: `gauss_newton` for a vector of residuals r with the Jacobian J,
`quasi_newton` for a single number, and `optax_steps` for an optimiser of the user's. All work in
the scaled parameters u of `search_space.py`. A `Trial` is one evaluation of the loss with its
gradient, and the `Objective` gives None where the loss fails.
"""

import functools
from collections.abc import Callable, Generator
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import ArrayLike, PyTree
from scipy.optimize import lsq_linear

from .search_space import Objective, Space, Trial, Vector

Steps: TypeAlias = Generator[Trial, None, bool]

# In the coordinates of `Space`, so that a first step changes no parameter by more than 30%.
_FIRST_STEP = 0.3
_MAX_TRIALS = 20  # in one line search
# Wolfe's conditions, with their usual constants: a step must gain this share of what the slope
# promises, and flatten the slope to this share.
_SUFFICIENT_GAIN, _FLATTENED = 1e-4, 0.9


def _pinned(space: Space, u: Vector, direction: Vector) -> np.ndarray:
    """Which parameters sit on a bound that `direction` would cross."""
    return ((u <= space.low) & (direction < 0)) | ((u >= space.high) & (direction > 0))


def _free_gradient(space: Space, here: Trial) -> Vector:
    """The gradient, with zero for each parameter that a bound holds."""
    return np.where(_pinned(space, here.u, -here.gradient), 0.0, here.gradient)


def gauss_newton(objective: Objective, here: Trial, tol: float) -> Steps:
    """Levenberg-Marquardt steps on residuals, inside a trust radius and the bounds.

    SciPy solves for each step. Its whole `least_squares` took as many evaluations without bounds,
    but 8 for our 5 with an active one.
    """
    space, radius = objective.space, 2 * _FIRST_STEP
    while np.any(_free_gradient(space, here)):
        full = _damped_step(space, here, np.inf)
        small = np.abs(full).max() <= tol
        failures = objective.failures
        while True:
            step = full if np.linalg.norm(full) <= radius else _damped_step(space, here, radius)
            length, change = float(np.linalg.norm(step)), here.derivative @ step
            promised = -(2 * here.value + change) @ change
            trial = objective(here.u + step) if promised > 0 else None
            gain = -1.0 if trial is None else (here.loss - trial.loss) / promised
            if gain < 0.25:
                radius = length / 2 if gain > 0 or trial is None else length / 4
            elif gain > 0.75:
                radius = max(radius, 2 * length)
            if trial is not None and gain > _SUFFICIENT_GAIN:
                break
            if small or radius < tol / 10:
                return small or (objective.failures == failures and _is_level(space, here, tol))
        here = trial
        yield here
        if small:
            break
    return True


def _is_level(space: Space, here: Trial, tol: float) -> bool:
    """Whether the gradient is so small beside the loss that noise may hide any further gain."""
    return bool(np.abs(_free_gradient(space, here)).max() <= np.sqrt(tol) * abs(here.loss))


def _is_stationary(space: Space, here: Trial, tol: float) -> bool:
    """Whether the loss is level, or so near zero that a step below `tol` would use it up."""
    is_spent = 0 <= here.loss <= tol * np.abs(_free_gradient(space, here)).max()
    return bool(is_spent) or _is_level(space, here, tol)


def _damped_step(space: Space, here: Trial, radius: float) -> Vector:
    """The step d that minimises |r + J d|² within the bounds and about `radius`."""
    size = np.linalg.norm(here.derivative, 2)
    J, r, identity = here.derivative / size, here.value / size, np.eye(here.u.size)
    box, right = (space.low - here.u, space.high - here.u), np.append(-r, np.zeros(here.u.size))

    def solve(log_damping: float) -> Vector:
        matrix = np.vstack([J, np.exp(log_damping) * identity])
        return lsq_linear(matrix, right, box, method="bvls", tol=1e-15).x

    # The least damping picks the shortest step where there are fewer residuals than parameters.
    low, high = -22.0, 30.0
    if radius == np.inf:
        return solve(low)
    for _ in range(12):
        middle = (low + high) / 2
        low, high = (middle, high) if np.linalg.norm(solve(middle)) > radius else (low, middle)
    return solve(high)


@functools.cache
def _lbfgs(memory: int) -> tuple[optax.TransformInitFn, optax.TransformUpdateFn]:
    """optax's inverse Hessian, as its first state and its update."""
    transformation = optax.scale_by_lbfgs(memory_size=memory)
    return jax.jit(transformation.init), jax.jit(transformation.update)


def quasi_newton(objective: Objective, here: Trial, tol: float, memory: int) -> Steps:
    """optax's L-BFGS on the parameters that no bound holds, with a line search."""
    space, reach, was_small, near = objective.space, _FIRST_STEP, False, False
    (start, update), state, held = _lbfgs(memory), None, None
    while np.any(gradient := _free_gradient(space, here)):
        # The memory holds for one set of free parameters.
        is_fresh = state is None or np.any(held != _pinned(space, here.u, -here.gradient))
        if is_fresh:
            held, unit = _pinned(space, here.u, -here.gradient), np.abs(gradient).max()
        uphill, state = update(gradient / unit, start(here.u) if is_fresh else state, here.u)
        direction = np.where(
            held | _pinned(space, here.u, -np.array(uphill)), 0.0, -np.array(uphill)
        )
        if is_fresh:
            direction = -gradient * (reach / unit)
        elif not direction @ gradient < 0:
            state = None
            continue
        else:
            near = np.abs(direction).max() <= 100 * tol
        failures = objective.failures
        first = min(1.0, 2 * reach / np.abs(direction).max())
        # On the sloping floor of a narrow valley, L-BFGS needs tiny steps to learn the way out.
        is_stationary = _is_stationary(space, here, tol)
        trial = _line_search(objective, here, direction, first, tol if is_stationary else tol**2)
        blocked = objective.failures > failures
        if trial is None:
            if not blocked and (near or is_stationary):
                return True
            if is_fresh:
                return False
            state, near = None, False
            continue
        length = np.abs(trial.u - here.u).max()
        reach = length if blocked else max(reach, length)
        # One short step proves little: it may only have crossed a narrow valley.
        small = not blocked and max(length, np.abs(direction).max()) <= tol
        here, near = trial, False
        yield here
        if small and was_small and _is_stationary(space, here, tol):
            break
        was_small = small
    return True


def _line_search(
    objective: Objective, here: Trial, direction: Vector, t: float, tol: float
) -> Trial | None:
    """A lower point on the line, which meets Wolfe's conditions unless something is in the way.

    optax's zoom search knows no bounds and depends on the loss's units: with an active bound it
    took 37 evaluations for our 8, and it did not move a loss of 1e-24.
    """
    space, slope, moving = objective.space, here.gradient @ direction, direction != 0
    wall = np.where(direction > 0, space.high, space.low)
    t_max = np.min((wall - here.u)[moving] / direction[moving])
    best, t_best, t = here, 0.0, min(t, t_max)
    for _ in range(_MAX_TRIALS):
        trial = objective(here.u + t * direction)
        if trial is not None and trial.loss < min(
            best.loss, here.loss + _SUFFICIENT_GAIN * t * slope
        ):
            if trial.gradient @ direction >= _FLATTENED * slope or t >= t_max:
                return trial
            best, t_best, t = trial, t, min(4 * t, t_max)
            continue
        if t_best > 0:
            return best
        if t * np.abs(direction).max() < tol / 10:
            return None
        t *= 0.4 if trial is None else _cubic_minimum(here, trial, t * direction)
        t_max = t
    return best if t_best > 0 else None


def _cubic_minimum(near: Trial, far: Trial, step: Vector) -> float:
    """Where the cubic through two trials is lowest, as a fraction of the step between them."""
    with np.errstate(all="ignore"):
        a, b, rise = near.gradient @ step, far.gradient @ step, far.loss - near.loss
        square, cube = 3 * rise - 2 * a - b, a + b - 2 * rise
        fraction = -a / (square + np.sqrt(square**2 - 3 * cube * a))
    return float(np.clip(fraction, 0.02, 0.7)) if np.isfinite(fraction) else 0.3


def lbfgs_memory(optimizer: optax.GradientTransformation, u: Vector) -> int | None:
    """The memory of `optax.lbfgs()` with its own line search, or None for any other optimiser."""
    state = optimizer.init(jnp.asarray(u))
    kinds = (optax.ScaleByLBFGSState, optax.EmptyState, optax.ScaleByZoomLinesearchState)
    if isinstance(state, tuple) and tuple(map(type, state)) == kinds:
        return len(state[0].diff_params_memory)
    return None


def optax_steps(
    objective: Objective, here: Trial, tol: float, optimizer: optax.GradientTransformation
) -> Steps:
    """The steps of any optax optimiser, clipped to the bounds and halved where the loss fails."""
    space, with_extras = objective.space, optax.with_extra_args_support(optimizer)
    seen: dict[bytes, Trial | None] = {}

    def evaluate(u: ArrayLike) -> Trial | None:
        u = space.clip(np.asarray(u))
        if u.tobytes() not in seen:
            with jax.disable_jit(False):
                seen[u.tobytes()] = objective(u)
        return seen[u.tobytes()]

    @jax.custom_jvp
    def value_fn(u: jax.Array) -> jax.Array:
        trial = evaluate(u)
        return jnp.asarray(np.inf if trial is None else trial.loss)

    @value_fn.defjvp
    def _(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple[jax.Array, jax.Array]:
        trial = evaluate(primals[0])
        gradient = np.zeros_like(here.u) if trial is None else _free_gradient(space, trial)
        return value_fn(primals[0]), tangents[0] @ gradient

    def plain(
        state: PyTree, u: ArrayLike, value: ArrayLike, grad: ArrayLike, **extra: object
    ) -> PyTree:
        return with_extras.update(grad, state, u, value=value, grad=grad, **extra)

    def searching(state: PyTree, *point: ArrayLike) -> PyTree:
        # Without jit, optax's line searches loop in Python and hand `value_fn` plain numbers.
        with jax.disable_jit():
            return plain(state, *map(jnp.asarray, point), value_fn=value_fn)

    state = optimizer.init(jnp.asarray(here.u))
    try:
        jax.eval_shape(plain, state, here.u, here.loss, here.gradient)
        advance: Callable[..., PyTree] = jax.jit(plain)
    except TypeError:  # It has a line search, which asks for `value_fn`.
        advance = searching
    while np.any(gradient := _free_gradient(space, here)):
        seen = {here.u.tobytes(): here}
        update, state = advance(state, here.u, np.float64(here.loss), gradient)
        step = np.array(update)
        if not np.all(np.isfinite(step)):
            return False
        while (trial := evaluate(here.u + step)) is None:
            step /= 2
            if np.abs(step).max() < tol / 10:
                return False
        # A short step may be a low learning rate or turning momentum, so ask the curvature.
        step, change = trial.u - here.u, trial.gradient - here.gradient
        here = trial
        yield here
        remaining = np.linalg.norm(_free_gradient(space, here)) * (step @ step)
        if step.any() and np.abs(step).max() <= tol and remaining <= tol * (step @ change):
            break
    return True
