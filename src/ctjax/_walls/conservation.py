"""Check a solved flow against the conservation laws that define it.

A root finder also stops at a jump of its function. So before a flow is ok, its fronts are put
into the laws themselves. In the frame of a front, with the rapidity χ = artanh v of the fluid,

    energy:     w γ² v      = w sinh χ cosh χ
    momentum:   w γ² v² + p = w sinh² χ + p

are the same on both sides. In local equilibrium so is the flux of entropy, s γ v = (w/T) sinh χ.

A front is the wall or the shock ahead of it. w, p, e and s are the enthalpy, pressure, energy and
entropy densities, in the units of `fluids.py`, and y = ln T. The index + means just before the
wall, and − just behind it. A lag is 1 − v, and `solver.py` defines the unknowns of a `Solution`.
"""

import jax.numpy as jnp
from jaxtyping import Float

from .._arrays import Array, Scalar
from .._reporting.status import Code
from .fluids import Fluids, PowerLaw, Tabulated
from .fronts import burnt, inflow, rapidity
from .solver import Kind, Rule, Solution

# The fluxes may differ by this share of the wall's strength, min(α, 1), and by their rounding.
# Solved flows stay a hundred times below it. A search that stops at a jump misses by about α.
_MISMATCH, _ROUNDING = 1e-5, 1e-9


def _fluxes(fluid: PowerLaw | Tabulated, y: Scalar, chi: Scalar) -> Float[Array, "3"]:
    """The fluxes of energy, momentum and entropy in a fluid at ln T = y that has the rapidity χ."""
    w, speed = fluid.state(y)[0], jnp.sinh(chi)
    return jnp.stack(
        [w * speed * jnp.cosh(chi), w * speed**2 + fluid.pressure(y), w * speed / jnp.exp(y)]
    )


def _mismatch(before: Float[Array, "3"], behind: Float[Array, "3"]) -> Float[Array, "3"]:
    """The relative differences of the fluxes. The enthalpy far away, 1, sets their least size."""
    return jnp.abs(before - behind) / jnp.array([before[0], 1 + jnp.abs(before[1]), before[2]])


def _subsonic_mismatch(fluids: Fluids, solved: Solution) -> Scalar:
    """The worst mismatch at the wall and at the shock of a deflagration or a hybrid."""
    y_minus, y_plus, u_shock, lag = solved.unknowns
    behind = inflow(fluids, lag, y_minus)
    at_wall = _mismatch(
        _fluxes(fluids.false, y_plus, behind.rapidity_before(fluids, y_plus)),
        _fluxes(fluids.true, y_minus, jnp.arctanh(behind.v_minus)),
    )
    shock_lag, y_shock, _ = solved.ends[0]
    chi = rapidity(shock_lag)
    at_shock = _mismatch(
        _fluxes(fluids.false, 0 * y_shock, chi),
        _fluxes(fluids.false, y_shock, chi - jnp.arcsinh(jnp.exp(u_shock))),
    )
    entropy = jnp.where(solved.rule == Rule.lte, at_wall[2], 0.0)
    return jnp.max(jnp.hstack([at_wall[:2], at_shock[:2], entropy]))


def mismatch(fluids: Fluids, solved: Solution) -> Scalar:
    """By how much a flow breaks its conservation laws, relative to the fluxes.

    A detonation may move at the speed of light, where the fluxes diverge. Its laws are taken in
    the form v₊² = (Δp/Δe) (e₋ + p₊)/(e₊ + p₋), which stays finite.
    """
    y_minus, lag = solved.unknowns[0], solved.unknowns[3]
    detonating = jnp.abs(burnt(fluids, y_minus).excess(lag))
    return jnp.where(solved.kind == Kind.detonation, detonating, _subsonic_mismatch(fluids, solved))


def checked(fluids: Fluids, solved: Solution) -> Solution:
    """The solution, with the status `not_converged` if it is ok but breaks its laws."""
    strength = jnp.where(solved.kind == Kind.detonation, 1.0, jnp.minimum(fluids.alpha, 1.0))
    holds = mismatch(fluids, solved) < _MISMATCH * strength + _ROUNDING
    fails = (solved.code == Code.ok) & ~holds
    return solved._replace(
        code=jnp.where(fails, jnp.int32(Code.not_converged), solved.code),
        kind=jnp.where(fails, jnp.int32(Kind.none), solved.kind),
    )
