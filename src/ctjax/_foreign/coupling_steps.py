"""Derivatives in couplings by differences, for what Python computes out of JAX's sight.

A coupling's own size is no safe guide to its step: 1e-14 may be the natural size of 1/Λ², or what
rounding has left of a zero. So a step is judged by what it does to the potential.

`slope` takes one finite difference, `coupling_step` chooses its step, and `by_differences` hands
such derivatives to `jax.grad`. The *flaw* of a step is the third difference of V, plus its
rounding, over the first difference. It is small if V changes measurably and almost linearly.
"""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Float

from .._arrays import Array, Scalar
from .._compilation.tracers import concrete, is_concrete, is_staging
from .._numerics.differences import OFFSETS, first_difference
from .._numerics.linalg import EPS

Couplings = Float[np.ndarray, " couplings"]
OfCouplings = Callable[[Couplings], np.ndarray]

# A step, over the scale of its variable. Truncation leaves its fourth power in a derivative, and
# rounding EPS over it in a gradient and EPS over its square in a Hessian: 1e-13 to 1e-10 of V.
STEP = 1e-3
# A step's flaw is its third differences over its first. That is p² STEP² for a power p, so powers
# up to the tenth are good at once. Past the second value, the differences are noise or a kink.
_GOOD, _USELESS = 1e-4, 0.1
_ROUNDING = 1e5 * EPS  # of V, with room for what differences in the fields make of it
_GROWTH = 16  # from one trial step to the next
_MOST_TRIALS = 40


def slope(
    function: Callable[[np.ndarray], np.ndarray], x: np.ndarray, i: int, step: float | np.ndarray
) -> np.ndarray:
    """∂function/∂xᵢ, from one side if the other is not finite."""

    def at(offset: int) -> np.ndarray:
        moved = x.copy()
        moved[..., i] += offset * step
        return np.asarray(function(moved))

    a, b, c, d = map(at, OFFSETS)
    size = np.reshape(step, np.shape(step) + (1,) * (a.ndim - np.ndim(step)))
    found = first_difference(a, b, c, d) / size
    if not np.all(np.isfinite(found)):
        for near, far, sign in ((a, c, 1), (b, d, -1)):
            one_sided = sign * (4 * near - far - 3 * at(0)) / (2 * size)
            found = np.where(np.isfinite(found), found, one_sided)
    return found


def coupling_step(V: OfCouplings, couplings: Couplings, i: int, length: float) -> float:
    """A step in coupling `i` that changes V well above its noise, and still smoothly.

    `V` gives the potential at a few points, and `length` is the scale of the fields. The first
    trial is a thousandth of the coupling. If that is flawed, the step grows while it gains.
    """
    centre = V(couplings)
    finite = np.isfinite(centre)
    level = np.max(np.abs(centre[finite]), initial=0.0)

    def trial(step: float) -> tuple[float, float]:
        """The change of V and the step's flaw, from one side if the other is not finite."""
        line = step * (np.arange(len(couplings)) == i)
        for offsets in (range(-2, 3), range(5), range(-4, 1)):
            values = np.array([V(couplings + k * line)[finite] for k in offsets])
            if values.size and np.isfinite(values).all():
                change, third = (np.max(np.abs(np.diff(values, k, axis=0))) for k in (1, 3))
                return change, (third + _ROUNDING * level) / change if change else np.inf
        return np.inf, np.inf

    first = STEP * (abs(couplings[i]) or STEP)
    change, least = trial(first)
    # Zero has no size of its own, so there the first step may just as well be too long.
    is_too_long = couplings[i] == 0 and change > STEP * level
    longest = STEP * max(1.0, abs(couplings[i]), length**4)  # No coupling's dimension exceeds V's.
    step = best = first
    for _ in range(_MOST_TRIALS):
        step *= 1 / _GROWTH if is_too_long else _GROWTH if change else _GROWTH**3
        if least < _GOOD or step > longest or (np.isinf(change) and not is_too_long):
            break
        change, flaw = trial(step)
        if flaw < least:
            best, least = step, flaw
        elif least < _USELESS:
            break
    return best if least < _USELESS else first


def by_differences(
    function: OfCouplings, step: Callable[[Couplings, int], float], size: int, at: Sequence[Scalar]
) -> Float[Array, " size"]:
    """Return the vector `function(at)`, in a form that JAX can differentiate in `at`.

    `function` is plain Python and gives `size` numbers. Its derivatives are finite differences,
    with the step `step(couplings, i)` in coupling i.
    """

    def ask(method: OfCouplings, shape: tuple[int, ...], values: Sequence[Scalar]) -> Array:
        on_host = lambda x: method(np.array(x, float))
        if is_concrete(values) and not is_staging():
            return on_host(concrete(values))
        blank, x = jax.ShapeDtypeStruct(shape, np.float64), jnp.asarray(values, float)
        return jax.pure_callback(on_host, blank, jax.lax.stop_gradient(x), vmap_method="sequential")

    @jax.custom_jvp
    def vector(*values: Scalar) -> Array:
        return ask(function, (size,), values)

    def rule(primals: Sequence[Scalar], tangents: Sequence[Scalar]) -> tuple[Array, Array]:
        moving = [i for i, move in enumerate(tangents) if not isinstance(move, SymbolicZero)]
        jacobian = lambda x: np.stack([slope(function, x, i, step(x, i)) for i in moving])
        move = jnp.stack([tangents[i] for i in moving])
        return vector(*primals), move @ ask(jacobian, (len(moving), size), primals)

    vector.defjvp(rule, symbolic_zeros=True)
    return vector(*at)
