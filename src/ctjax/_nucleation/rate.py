"""The decay rate Γ = T⁴ (S₃/2πT)^(3/2) exp(−S₃/T), and the criteria for nucleation."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._compilation.function import Function
from .._compilation.staging import stage
from .._compilation.tracers import concrete, is_concrete
from .._numerics.inputs import as_array
from .._reporting.errors import InputError, unknown_name


def log_rate(exponent: Any, T: Any, H: Any) -> Float[Array, "..."]:
    """ln(Γ/H⁴), for `exponent` = S₃/T."""
    return 4 * jnp.log(T / H) + 1.5 * jnp.log(exponent / (2 * np.pi)) - exponent


class Criterion(NamedTuple):
    """Bubbles nucleate at S₃/T = `level`; or if `by_rate` at ln(Γ/H⁴) = `level` + `power` ln(β/H);
    or where `function(S3, T)` is zero."""

    level: Any
    by_rate: Any = np.False_
    power: Any = np.float64(0)
    function: Function | None = None


def rate_criterion(level: Any = 0.0, power: Any = 0.0) -> Criterion:
    """The criterion Γ/H⁴ = exp(level) (β/H)^power."""
    return Criterion(level + np.float64(0), np.True_, power + np.float64(0))


def as_criterion(criterion: float | str | Callable[..., Any]) -> Criterion | None:
    """A user's criterion. `"integral"` is not local in T, and gives None."""
    if isinstance(criterion, str):
        if criterion not in ("rate", "integral"):
            raise unknown_name("criterion", criterion, ("rate", "integral"))
        return rate_criterion() if criterion == "rate" else None
    if callable(criterion):
        return Criterion(np.float64(0), function=stage(criterion, ((), ()), (), "`criterion`"))
    level = as_array(criterion, "criterion", 0)
    if isinstance(criterion, bool) or (is_concrete(level) and not concrete(level) > 0):
        raise InputError(f"A number as `criterion` is S3/T and must be positive, not {criterion}.")
    return Criterion(level)


def needed_exponent(criterion: Criterion, T: Any, H: Any, beta: Any, near: Any) -> Float[Array, ""]:
    """The S₃/T that would meet the criterion at `T`. `near` is a first guess."""
    if (function := criterion.function) is not None:

        def improve(_: Any, exponent: Any) -> Any:
            value, slope = jax.jvp(lambda b: function(b * T, T), (exponent,), (jnp.ones(()),))
            return jnp.clip(exponent - value / slope, exponent / 4, 4 * exponent)

        return jax.lax.fori_loop(0, 60, improve, jnp.clip(jax.lax.stop_gradient(near), 1.0, 200.0))
    H = jnp.where(criterion.by_rate, H, T)
    level = criterion.level + criterion.power * jnp.log(jnp.maximum(beta, 1.0))
    exponent: Any = 100.0
    for _ in range(4):  # Newton's method on the falling side of Γ
        step = (log_rate(exponent, T, H) - level) / (1 - 1.5 / exponent)
        exponent = jnp.maximum(exponent + step, 2.0)
    return jnp.where(
        criterion.by_rate, jnp.where(exponent <= 2.0, 1e-30, exponent), criterion.level
    )
