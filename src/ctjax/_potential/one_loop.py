"""The one-loop effective potential at finite temperature."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, Literal

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._reporting.errors import InputError, unknown_name
from .counterterms import Counterterms, coefficients, of_params, operators
from .loops import coleman_weinberg, spectrum_of, thermal
from .species import Bosons, Fermions, Masses, masses_of, resummed

_DAISIES = ("none", "parwani", "arnold-espinosa")


def _check(species: Sequence[Any], daisy: str | None, counterterms: Any) -> None:
    is_species = lambda s: isinstance(s, Bosons | Fermions) and callable(s.mass_sq)
    if not species or not all(map(is_species, species)):
        raise InputError("`species` must list `Bosons` and `Fermions` with functions as masses.")
    if daisy is not None and daisy not in _DAISIES:
        raise unknown_name("daisy", daisy, _DAISIES)
    has_thermal_masses = any(getattr(s, "thermal_mass_sq", None) is not None for s in species)
    if has_thermal_masses and daisy is None:
        raise InputError(f"Thermal masses need a choice of `daisy`: one of {_DAISIES}.")
    if not has_thermal_masses and daisy not in (None, "none"):
        raise InputError(f"daisy={daisy!r} needs `Bosons` that have a `thermal_mass_sq`.")
    if not isinstance(counterterms, Counterterms | None):
        raise InputError("`counterterms` must be a `ctjax.Counterterms`.")


def one_loop_potential(
    tree: Callable[..., Any],
    species: Sequence[Bosons | Fermions],
    *,
    renorm_scale: float | Callable[..., Any],
    daisy: Literal["none", "parwani", "arnold-espinosa"] | None = None,
    counterterms: Counterterms | None = None,
) -> Callable[..., Float[Array, ""]]:
    """Build `V(phi, T, params)` = tree ± Σ n m⁴ [ln(|m²|/Q²) − c]/64π² + Σ n T⁴ J(m²/T²)/2π².

    Args:
        tree: The tree-level potential `tree(phi, params)`.
        species: The `Bosons` and `Fermions` in the loop.
        renorm_scale: Q, a number or a function of `params`.
        daisy: How thermal masses are resummed; required if any are given. `"parwani"` puts
            m² + Π in both sums. `"arnold-espinosa"` adds −T Σ n [(m² + Π)^(3/2) − (m²)^(3/2)]/12π.
        counterterms: Keep a vacuum and its masses at their tree values. Without them, MS-bar.

    Example:
        >>> tree = lambda phi, p: p["lam"] * (phi[0] ** 2 - 1) ** 2 / 4
        >>> photon = ctjax.Bosons(lambda phi, p: (p["g"] * phi[0]) ** 2, dof=3, c=5 / 6)
        >>> V = ctjax.one_loop_potential(tree, [photon], renorm_scale=1.0)
        >>> print(f"{V([1.0], 0.0, {'lam': 0.1, 'g': 1.0}):.6f}")
        -0.003958
    """
    species = [species] if isinstance(species, Bosons | Fermions) else list(species)
    _check(species, daisy, counterterms)
    named = [(s, f"{type(s).__name__} number {i + 1}") for i, s in enumerate(species)]

    def bare(phi: Array, params: Any) -> list[Masses]:
        return [masses_of(s, name, phi, params) for s, name in named]

    def with_daisies(phi: Array, T: Any, params: Any) -> Iterator[Masses]:
        for (s, name), masses in zip(named, bare(phi, params)):
            if not isinstance(s, Bosons) or s.thermal_mass_sq is None or daisy == "none":
                yield masses
            elif daisy == "parwani":
                yield resummed(s, name, masses, phi, T, params)
            else:
                yield masses._replace(ring=-1.0)
                yield resummed(s, name, masses, phi, T, params)._replace(ring=1.0)

    def V(phi: Any, T: Any, params: Any) -> Float[Array, ""]:
        phi, T = jnp.asarray(phi, float), jnp.asarray(T, float)
        scale_sq = of_params(renorm_scale, params) ** 2
        spectrum = spectrum_of(list(with_daisies(phi, T, params)))
        total = tree(phi, params) + coleman_weinberg(spectrum, scale_sq) + thermal(spectrum, T)
        if counterterms is None:
            return total
        at = lambda x: spectrum_of(bare(x, params))
        shifts = jax.jit(lambda: coefficients(counterterms, at, scale_sq, params))()
        return total + jnp.sum(shifts * operators(counterterms, phi))

    return V
