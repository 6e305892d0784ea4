"""The share of the released energy that sets the plasma moving (arXiv:1004.4187)."""

import math

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from .._plasma.equation_of_state import jouguet
from ._inputs import POSITIVE, SPEED, checked, or_nan

SOUND_SPEED = 1 / math.sqrt(3)


def jouguet_speed(alpha: ArrayLike) -> Float[Array, "*batch"]:
    """The speed of the slowest detonation, v_J = [1/√3 + √(α² + 2α/3)] / (1 + α).

    Args:
        alpha: The strength, which must be positive. Under `jit` or `vmap`, any other gives NaN.

    Example:
        >>> round(float(ctjax.gw.jouguet_speed(0.1)), 4)
        0.7766
    """
    return _jouguet_speed(checked("alpha", alpha, POSITIVE))


def efficiency(alpha: ArrayLike, v_wall: ArrayLike) -> Float[Array, "*batch"]:
    """κ, the kinetic energy of the plasma over the vacuum energy released.

    These are the bag-model fits of arXiv:1004.4187 for deflagrations (v_wall ≤ 1/√3), hybrids and
    detonations (v_wall ≥ v_J). At v_wall = 1, κ = α / (0.73 + 0.083 √α + α). Under `jit` or `vmap`,
    a value out of range gives NaN.

    Args:
        alpha: The strength, which must be positive.
        v_wall: The wall's speed, in (0, 1].

    Example:
        >>> round(float(ctjax.gw.efficiency(0.1, 1.0)), 4)
        0.1168
    """
    return _efficiency(checked("alpha", alpha, POSITIVE), checked("v_wall", v_wall, SPEED))


def _jouguet_gaps(alpha: Array) -> tuple[Array, Array]:
    """v_J − c and 1 − v_J, in forms that keep their digits at small and at large α."""
    root = jnp.sqrt(alpha) * jnp.sqrt(alpha + 2 / 3)
    above_sound = root - SOUND_SPEED * alpha
    below_light = 1 - SOUND_SPEED - (2 / 3) * alpha / (alpha + root)
    return above_sound / (1 + alpha), below_light / (1 + alpha)


@jax.jit
def _jouguet_speed(alpha: Array) -> Array:
    usable = POSITIVE.holds(alpha)
    return or_nan(usable, jouguet(jnp.where(usable, alpha, 1.0)))


@jax.jit
def _efficiency(alpha: Array, v_wall: Array) -> Array:
    usable = POSITIVE.holds(alpha) & SPEED.holds(v_wall)
    return or_nan(usable, kappa(jnp.where(usable, alpha, 1.0), jnp.where(usable, v_wall, 1.0)))


def kappa(alpha: Array, v_wall: Array) -> Array:
    """The efficiency, for inputs in range.

    The fits join four known values: κ_A for a slow wall, κ_B at the speed of sound, κ_C at the
    Jouguet speed, and κ_D at the speed of light.
    """
    c, root = SOUND_SPEED, jnp.sqrt(alpha)
    above_sound, below_light = _jouguet_gaps(alpha)
    v_J = 1 - below_light
    kappa_B = alpha**0.4 / (0.017 + (0.997 + alpha) ** 0.4)
    kappa_C = root / (0.135 + jnp.sqrt(0.98 + alpha))
    kappa_D = alpha / (0.73 + 0.083 * root + alpha)
    subsonic, detonates = v_wall <= c, v_wall >= v_J

    # Each fit sees only speeds of its own range, where it has no pole to spoil the gradient.
    v = jnp.where(subsonic, v_wall, c)
    kappa_A = 6.9 * alpha * v**1.2 / (1.36 - 0.037 * root + alpha)
    slow = c**2.2 * kappa_A * kappa_B / ((c**2.2 - v**2.2) * kappa_B + v * c**1.2 * kappa_A)

    excess = jnp.where(subsonic | detonates, 0.0, v_wall - c)
    slope = 0.9 * jnp.log1p(1 / root)
    cubic = (excess / above_sound) ** 3 * (kappa_C - kappa_B - above_sound * slope)
    hybrid = kappa_B + excess * slope + cubic

    v = jnp.where(detonates, v_wall, 1.0)
    share = ((1 - v) / below_light) ** 3
    mixed = (1 - share) * v_J**2.5 * kappa_C + share * kappa_D
    fast = (v_J / v) ** 2.5 * kappa_C * kappa_D / mixed

    return jnp.where(subsonic, slow, jnp.where(detonates, fast, hybrid))
