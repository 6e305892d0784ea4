"""Counterterms that keep the vacuum and its masses at their tree-level values."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._numerics.linalg import TINY, second_order
from .loops import Spectrum, coleman_weinberg


@dataclasses.dataclass(frozen=True, eq=False)
class Counterterms:
    """Ask `one_loop_potential` to cancel the gradient and the Hessian of the loop at a vacuum.

    The coefficients are solved for by autodiff. Where the conditions leave freedom, they are
    the smallest in units of the vev; where they cannot be met, the potential is NaN and
    `find_phases` says why.

    Args:
        vacuum: The tree-level vacuum, or a function of `params` that gives it.
        terms: `terms(phi)` lists the operators that may be added. By default they are every
            φᵢ² and φᵢ²φⱼ², which respect every sign flip.
        goldstone_mass_sq: A massless boson makes the Hessian diverge as ln m². In the conditions
            that m² is replaced by this number or function of `params`; by default by Q².

    Example:
        >>> on_shell = ctjax.Counterterms([246, 0], lambda f: [f[0] ** 2, f[0] ** 4, f[1] ** 2])
    """

    vacuum: Any
    terms: Callable[..., Any] | None = None
    goldstone_mass_sq: Any = None


def of_params(given: Any, params: Any) -> Float[Array, "..."]:
    """A value that may be given as a function of the parameters."""
    return jnp.asarray(given(params) if callable(given) else given, float)


def operators(counterterms: Counterterms, phi: Float[Array, " n"]) -> Float[Array, " terms"]:
    """The operators at a field point."""
    if counterterms.terms is not None:
        return jnp.atleast_1d(jnp.asarray(counterterms.terms(phi), float))
    squares = [x * x for x in phi]
    return jnp.stack(squares + [a * b for i, a in enumerate(squares) for b in squares[i:]])


def _regulated(spectrum: Spectrum, scale_sq: Any, infrared_sq: Any, tiny: Any) -> Any:
    """The zero-temperature loop, in which the logarithm of a zero mass reads `infrared_sq`."""
    rounding = jnp.where(jnp.abs(spectrum.values) < tiny, spectrum.values, 0.0)
    values = spectrum.values - jax.lax.stop_gradient(rounding)
    c = spectrum.c - jnp.log(infrared_sq / scale_sq)
    return coleman_weinberg(spectrum._replace(values=values, c=c), infrared_sq)


def coefficients(
    counterterms: Counterterms,
    spectrum: Callable[[Float[Array, " n"]], Spectrum],
    scale_sq: Any,
    params: Any,
) -> Float[Array, " terms"]:
    """The coefficients of the operators."""
    vacuum = jnp.atleast_1d(of_params(counterterms.vacuum, params))
    infrared = counterterms.goldstone_mass_sq
    infrared_sq = scale_sq if infrared is None else of_params(infrared, params)
    size_sq = jnp.sum(vacuum**2)
    unit = jnp.sqrt(jnp.where(size_sq > 0, size_sq, scale_sq))

    def conditions(function: Callable[[Array], Any]) -> Float[Array, " conditions"]:
        _, gradient, hessian = second_order(function, vacuum)
        return jnp.concatenate([gradient * unit, hessian.ravel() * unit**2])

    loop = conditions(lambda phi: _regulated(spectrum(phi), scale_sq, infrared_sq, 1e-12 * unit**2))
    sizes = jnp.abs(operators(counterterms, unit * np.ones(len(vacuum)))) + TINY
    sizes = jnp.where(sizes > 2 * TINY, sizes, unit**4)
    matrix = jax.vmap(lambda w: conditions(lambda phi: w @ (operators(counterterms, phi) / sizes)))(
        np.eye(len(sizes))
    ).T
    solution = -jnp.linalg.pinv(matrix, rtol=1e-11) @ loop
    missed = jnp.max(jnp.abs(matrix @ solution + loop)) > 1e-7 * jnp.max(jnp.abs(loop))
    return jnp.where(missed, np.nan, solution / sizes)
