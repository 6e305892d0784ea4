"""The spectrum of each source today, from the templates of arXiv:2403.03723.

Every function takes ln(f / Hz), so that no power of a frequency overflows.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._numerics.linalg import with_slope


class Source(NamedTuple):
    """What a spectrum is made from, all in range and of one shape."""

    alpha: Array
    R_star_H: Array
    T: Array
    v_wall: Array
    dof: Array
    beta_over_H: Array
    turbulence: Array
    kappa_collision: Array
    K: Array  # the kinetic share of the energy in one bubble
    shell: Array  # Δ_w, the thickness of its sound shell


def _log_hubble(s: Source) -> Array:
    """The Hubble rate at the transition, redshifted to today."""
    return jnp.log(1.65e-5 * (s.T / 100) * (s.dof / 100) ** (1 / 6))


def _dilution(s: Source) -> Array:
    """h²Ω today of what held all the energy at the transition, and has redshifted as radiation."""
    return 1.64e-5 * (100 / s.dof) ** (1 / 3)


def _kinetic_fraction(s: Source) -> Array:
    """The share of the energy that is kinetic once the bubbles have collided."""
    return 0.6 * (1 - s.kappa_collision) * s.K


def _double_broken(log_f: Array, log_f1: Array, log_f2: Array, shape: tuple[float, ...]) -> Array:
    """S(f) / S(f₂), for slopes n₁, n₂, n₃ and breaks of sharpness a₁, a₂, where

    S(f) = f^n₁ [1 + (f/f₁)^a₁]^((n₂ − n₁)/a₁) [1 + (f/f₂)^a₂]^((n₃ − n₂)/a₂).
    """
    n1, n2, n3, a1, a2 = shape

    def log_S(x: Array) -> Array:
        first = (n2 - n1) / a1 * jax.nn.softplus(a1 * (x - log_f1))
        return n1 * x + first + (n3 - n2) / a2 * jax.nn.softplus(a2 * (x - log_f2))

    return jnp.exp(log_S(log_f) - log_S(log_f2))


def sound(s: Source, log_f: Array) -> Array:
    """h²Ω of sound waves, with breaks at f₁ = 0.2/R* and f₂ = 0.5/(R* Δ_w).

    The integral over ln f is 0.11 K² (H R*)(H τ), diluted. The waves last for τ = R*/√(3K/4), or
    for a Hubble time if that is shorter.
    """
    K, r = _kinetic_fraction(s), s.R_star_H
    log_f1, q = _log_hubble(s) + jnp.log(0.2 / r), 2.5 / s.shell
    lifetime = r / jnp.sqrt(jnp.maximum(r**2, 0.75 * K))
    integral = 0.11 * _dilution(s) * K**2 * r * lifetime
    at_f2 = integral * (math.sqrt(2) + 2 * q / (1 + q**2)) / math.pi
    return at_f2 * _double_broken(log_f, log_f1, log_f1 + jnp.log(q), (3, 1, -3, 2, 4))


def turbulence(s: Source, log_f: Array) -> Array:
    """h²Ω of turbulence that has the share Ω_s = εK of the energy.

    Its breaks lie at f₁ = √(3Ω_s)/4R* and f₂ = 2.2/R*, and at f₂ it is 4.37e-3 (Ω_s H R*)²,
    diluted.
    """
    energy, log_unit = s.turbulence * _kinetic_fraction(s), _log_hubble(s) - jnp.log(s.R_star_H)
    log_f1 = log_unit + jnp.log(3 * jnp.where(energy > 0, energy, 1.0) / 16) / 2
    at_f2 = 4.37e-3 * _dilution(s) * (energy * s.R_star_H) ** 2
    return at_f2 * _double_broken(log_f, log_f1, log_unit + math.log(2.2), (3, 1, -8 / 3, 4, 2.15))


def _log_collision_peak(s: Source) -> Array:
    return _log_hubble(s) + jnp.log(0.11 * s.beta_over_H)


def collisions(s: Source, log_f: Array) -> Array:
    """h²Ω of colliding walls, which peaks at f_p = 0.11 β with 0.05 [κ_col α/(1 + α)]² (H/β)².

    Its shape is x^2.4 [2/(1 + x^1.2)]⁴, where x = f/f_p.
    """
    x = log_f - _log_collision_peak(s)
    peak = 0.05 * _dilution(s) * (s.kappa_collision * s.alpha / (1 + s.alpha) / s.beta_over_H) ** 2
    return peak * jnp.exp(2.4 * x - 4 * (jax.nn.softplus(1.2 * x) - math.log(2)))


def total(s: Source, log_f: Array) -> Array:
    """h²Ω of all three."""
    return sound(s, log_f) + turbulence(s, log_f) + collisions(s, log_f)


def log_peak_frequency(s: Source) -> Array:
    """Where the total is greatest, for one source of scalars."""
    # Each source peaks inside this range, and the total rises below it and falls above it.
    held = jax.lax.stop_gradient(s)
    log_unit, walls = _log_hubble(held) - jnp.log(held.R_star_H), _log_collision_peak(held)
    grid = jnp.linspace(jnp.minimum(log_unit - 2, walls), jnp.maximum(log_unit + 14, walls), 1024)

    def slope(x: Array) -> Array:
        value, change = with_slope(lambda x: total(s, x), x)
        return change / value

    def newton(function: Callable[[Array], Array], start: Array) -> Array:
        def step(_: int, x: Array) -> Array:
            value, change = with_slope(function, x)
            return x - value / change

        return jax.lax.fori_loop(0, 5, step, start)

    start = grid[jnp.argmax(total(held, grid))]
    return jax.lax.custom_root(slope, start, newton, lambda line, y: y / line(jnp.ones_like(y)))
