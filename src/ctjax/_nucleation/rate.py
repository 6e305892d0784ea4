"""The decay rate Γ = T⁴ (S₃/2πT)^(3/2) exp(−S₃/T), and the criteria for nucleation.

`needed_exponent` brings every criterion that is local in T into one form: the value of S₃/T that
would meet it at that temperature. The search (`search.py`) compares that with the actual S₃/T.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._arrays import Array, Flag, Scalar
from .._compilation.function import Function
from .._compilation.staging import stage
from .._compilation.tracers import concrete, is_concrete
from .._numerics.inputs import as_array
from .._numerics.roots import rising_root
from .._reporting.errors import InputError, unknown_name

# What a user gives: a value of S₃/T, "rate", "integral", or a function of S₃ and T.
GivenCriterion: TypeAlias = float | str | Callable[[Scalar, Scalar], Scalar]
NEVER, ALWAYS = 1e-30, 1e30  # values of the needed S₃/T that no bounce reaches, and every one does
_TRIALS = 2.0 ** np.arange(-20, 28)  # the values of S₃/T at which a user's function is sampled
_SMOOTH = 1e-6  # At a true root, Newton's step is below this share of S₃/T. At a jump it is not.


def log_rate(
    exponent: Float[Array, "..."], T: Float[Array, "..."], H: Scalar
) -> Float[Array, "..."]:
    """ln(Γ/H⁴), for `exponent` = S₃/T."""
    return 4 * jnp.log(T / H) + 1.5 * jnp.log(exponent / (2 * np.pi)) - exponent


class Criterion(NamedTuple):
    """When bubbles nucleate.

    That is where `function(S3, T)` is zero, if there is one. Otherwise it is at
    ln(Γ/H⁴) = `level` + `power` ln(β/H) if `by_rate`, and else at S₃/T = `level`.
    """

    level: Scalar
    by_rate: Flag = np.False_
    power: Scalar = np.float64(0)
    function: Function | None = None


def as_criterion(criterion: GivenCriterion) -> Criterion | None:
    """A user's criterion. `"integral"` is not local in T, and gives None."""
    if isinstance(criterion, str):
        if criterion not in ("rate", "integral"):
            raise unknown_name("criterion", criterion, ("rate", "integral"))
        return Criterion(level=np.float64(0), by_rate=np.True_) if criterion == "rate" else None
    if callable(criterion):
        function = stage(criterion, ((), ()), (), "`criterion`")
        return Criterion(level=np.float64(0), function=function)
    level = as_array(criterion, "criterion", 0)
    if isinstance(criterion, bool) or (is_concrete(level) and not concrete(level) > 0):
        raise InputError(f"A number as `criterion` is S3/T and must be positive, not {criterion}.")
    return Criterion(level=level)


def _zero_of(function: Function, T: Scalar) -> Scalar:
    """The greatest S₃/T at which a user's function changes sign. NaN if it does so by a jump.

    A function that keeps its sign is never met, or always, by the end at which it is nearer zero.
    """
    fixed, T_fixed = jax.lax.stop_gradient((function, T))
    values = jax.lax.map(lambda exponent: fixed(exponent * T_fixed, T_fixed) * 1.0, _TRIALS)
    is_positive, is_number = values > 0, ~jnp.isnan(values)
    changes = (is_positive[1:] != is_positive[:-1]) & is_number[1:] & is_number[:-1]
    cell = jnp.max(jnp.where(changes, np.arange(len(changes)), 0))
    sign, low = jnp.where(is_positive[cell + 1], 1.0, -1.0), _TRIALS[0] * 2.0**cell

    def rising(exponent: Scalar, _: tuple[()]) -> tuple[Scalar, tuple[()]]:
        # Only the sign is used, since the function may span a hundred decades in the bracket.
        return jnp.where(sign * fixed(exponent * T_fixed, T_fixed) >= 0, np.inf, -np.inf), ()

    def newton(exponent: Scalar, _: None) -> tuple[Scalar, Flag]:
        value, slope = jax.jvp(lambda b: function(b * T, T) * 1.0, (exponent,), (jnp.ones(()),))
        return exponent - value / slope, jnp.abs(value) < _SMOOTH * low * jnp.abs(slope)

    root = rising_root(rising, (low, 2 * low), 1.5 * low, 0.0, 1e-12 * low, skip=~changes.any()).x
    # Newton's steps from the root move nothing, but they carry its derivatives.
    root, is_smooth = jax.lax.scan(newton, root, length=3)
    root = jnp.where(is_smooth[0], root, np.nan)
    first, last = (
        jnp.abs(values[jnp.argmax(is_number)]),
        jnp.abs(values[::-1][jnp.argmax(is_number[::-1])]),
    )
    without_root = jnp.where(first < last, NEVER, jnp.where(first > last, ALWAYS, np.nan))
    return jnp.where(changes.any(), root, without_root)


def needed_exponent(criterion: Criterion, T: Scalar, H: Scalar, beta_over_H: Scalar) -> Scalar:
    """The S₃/T that would meet the criterion at `T`."""
    if criterion.function is not None:
        return _zero_of(criterion.function, T)
    H = jnp.where(criterion.by_rate, H, T)
    level = criterion.level + criterion.power * jnp.log(jnp.maximum(beta_over_H, 1.0))
    # Newton's method runs on the falling side of Γ, whose maximum is at S₃/T = 3/2.
    exponent: Scalar = 100.0
    for _ in range(4):
        step = (log_rate(exponent, T, H) - level) / (1 - 1.5 / exponent)
        exponent = jnp.maximum(exponent + step, 2.0)
    return jnp.where(
        criterion.by_rate, jnp.where(exponent <= 2.0, NEVER, exponent), criterion.level
    )
