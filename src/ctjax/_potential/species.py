"""The particles that run in the loop.

A species is one `Bosons` or `Fermions` that the user gives to `one_loop_potential`. `masses_of`
evaluates it at a field point, checks the shapes, and returns `Masses`, the form that the sums in
`loops.py` take. The ring sum there is the daisy resummation of Arnold and Espinosa.
"""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Inexact

from .._arrays import Array, Scalar
from .._compilation.tracers import is_concrete
from .._numerics.inputs import real
from .._reporting.errors import InputError
from .names import OfParams, OwnParams, Params


@dataclasses.dataclass(frozen=True, eq=False)
class Bosons:
    """Bosons with field-dependent masses.

    Args:
        mass_sq: `mass_sq(phi, params)` gives one squared mass, a list of them, a real symmetric
            or Hermitian matrix of them, or a list of such matrices.
        dof: The degrees of freedom: one number, or one for each mass or matrix of a list.
        c: The constant in m⁴ [ln(m²/Q²) − c], in the same form: in MS-bar 3/2, but 1/2 for
            transverse gauge bosons, or 5/6 for all three polarisations together. Both `dof` and
            `c` may be functions of `params`.
        thermal_mass_sq: `thermal_mass_sq(phi, T, params)` gives the Debye term Π alone, in the
            shape of `mass_sq`. The resummed mass is m² + Π.

    Example:
        >>> W = ctjax.Bosons(lambda phi, p: (p["g"] * phi[0] / 2) ** 2, dof=6, c=5 / 6)
    """

    mass_sq: Callable[[Array, OwnParams], Array]
    dof: OfParams = 1
    c: OfParams = 1.5
    thermal_mass_sq: Callable[[Array, Scalar, OwnParams], Array] | None = None


@dataclasses.dataclass(frozen=True, eq=False)
class Fermions:
    """Fermions with field-dependent masses.

    Args:
        mass_sq: As for `Bosons`. For a mass matrix M, give M†M.
        dof: The degrees of freedom, a positive count: 2 for a Weyl fermion, 4 for a Dirac one.
        c: The constant in m⁴ [ln(m²/Q²) − c].

    Example:
        >>> top = ctjax.Fermions(lambda phi, p: (p["yt"] * phi[0]) ** 2 / 2, dof=12)
    """

    mass_sq: Callable[[Array, OwnParams], Array]
    dof: OfParams = 1
    c: OfParams = 1.5


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Masses:
    """A stack of squared masses, or of matrices of one size, with their `dof` and `c`."""

    values: Inexact[Array, "k ..."]
    dof: Float[Array, " k"]
    c: Float[Array, " k"]
    boson: bool = dataclasses.field(metadata={"static": True})
    # In the ring sum: −1 for a bare mass, +1 for a resummed one, which is in no other sum.
    ring: float = dataclasses.field(default=0.0, metadata={"static": True})


def _as_stack(raw: Array, name: str) -> Inexact[Array, "k ..."]:
    """A user's masses as a vector of k masses, or as a stack of k square matrices."""
    try:
        values = jnp.asarray(raw)
        values = values.astype(jnp.result_type(values, np.float64))
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must return masses or matrices of one shape.") from error
    if values.ndim > 3 or (values.ndim > 1 and values.shape[-1] != values.shape[-2]):
        raise InputError(f"{name} returned shape {values.shape}, but a mass matrix must be square.")
    if values.ndim < 2 and jnp.iscomplexobj(values):
        raise InputError(f"{name} returned a complex mass: write `jnp.abs(m) ** 2`.")
    values = values[None] if values.ndim in (0, 2) else values
    return values[:, 0, 0].real if values.shape[1:] == (1, 1) else values


def _per_mass(
    given: OfParams, params: Params | None, values: Array, what: str, name: str
) -> Float[Array, " k"]:
    """A species' `dof` or `c`, as one number for each of its masses or matrices."""
    given = real(given(params) if callable(given) else given, what)
    array = np.asarray(given, float) if is_concrete(given) else jnp.asarray(given, float)
    if values.ndim == 3 and array.shape == (values.shape[1],) != (len(values),):
        raise InputError(
            f"{name} has a mass matrix, whose eigenvalues have no fixed order, so `{what}` must be "
            "one number. Make a separate species of each block that has its own."
        )
    if array.shape not in ((), (len(values),)):
        raise InputError(
            f"{name} has {len(values)} mass(es) or matrices, but `{what}` has {array.size} "
            "entries. Give one number, or one for each."
        )
    return array * np.ones(len(values))


def masses_of(species: Bosons | Fermions, name: str, phi: Array, params: Params | None) -> Masses:
    """The tree-level masses of one species, checked against its `dof` and `c`."""
    values = _as_stack(species.mass_sq(phi, params), f"`mass_sq` of {name}")
    dof = _per_mass(species.dof, params, values, "dof", name)
    is_boson = isinstance(species, Bosons)
    if not is_boson and is_concrete(dof) and np.any(dof < 0):
        raise InputError(f"`dof` of {name} must be positive: the fermions' sign is built in.")
    return Masses(
        values=values, dof=dof, c=_per_mass(species.c, params, values, "c", name), boson=is_boson
    )


def debye_of(
    species: Bosons, name: str, bare: Masses, phi: Array, T: Scalar, params: Params | None
) -> Array:
    """The thermal masses of one species, in the shape of its `bare` ones."""
    assert species.thermal_mass_sq is not None
    debye = _as_stack(species.thermal_mass_sq(phi, T, params), f"`thermal_mass_sq` of {name}")
    if debye.shape != bare.values.shape:
        raise InputError(
            f"`thermal_mass_sq` of {name} must have the shape of its `mass_sq`. For a mass matrix, "
            "give a matrix, such as `jnp.diag(...)`."
        )
    return debye
