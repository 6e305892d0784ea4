"""How the walls set the plasma moving: by the solved flow, or by a fit to the bag model."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool

from .._arrays import Array, Values
from .._numerics.eager import over_axes, xp_of
from .._percolation.api import Percolation, setting_of
from .._reporting.errors import InputError
from .._reporting.status import Code
from .._walls.api import Medium, full_flow, template_flow
from .._walls.solver import Rule
from .._walls.wall import Wall

# No plasma that holds radiation is softer; that of QCD comes down to 0.14. As c² vanishes α
# diverges, though the energy that is released does not.
_SOFTEST = 0.05


class Flow(NamedTuple):
    """What the sound waves take from a solved wall."""

    kappa: Values
    thickness: Values
    cs2_false: Values
    enthalpy_share: Values | None  # w over the universe's energy density; None for the bag's


def medium_of(event: Percolation | None) -> Medium:
    """The medium of an event. Without one it is the bag's."""
    return Medium(*(getattr(event, name, x) for name, x in Medium._field_defaults.items()))


def solve_motion(
    hydrodynamics: str,
    event: Percolation | None,
    alpha: Values,
    v_wall: Values,
    live: Bool[Array, "*batch"],
) -> Wall:
    """The wall behind a spectrum, solved where it is `live`."""
    _, pair, theory, rule = setting_of(event)
    medium = medium_of(event)
    xp = xp_of((live, rule, medium))
    code = xp.where(live, np.int32(Code.ok), np.int32(Code.bad_input))
    # The Jouguet speed of an event is the bag's. Its flow is that of its own Jouguet point.
    rule = xp.where(rule == int(Rule.jouguet), np.int32(Rule.jouguet), np.int32(Rule.given))
    if hydrodynamics == "template":
        code = xp.where(medium.cs2_true < _SOFTEST, np.int32(Code.soft_plasma), code)
        return template_flow(alpha, medium, v_wall, rule, code)
    if event is None or pair is None or theory is None or theory.V.program is None:
        raise InputError(
            '`hydrodynamics="full"` needs an event from `find_percolation` in this process, for '
            "its model's equation of state."
        )
    return over_axes(full_flow, np.ndim(v_wall))(theory, pair, event.T_perc, v_wall, rule, code)


def kinetic_share(kappa: Values, alpha: Values, enthalpy_share: Values | None) -> Values:
    """K = 3καw/4e. In the bag model, which `None` stands for, w/e = 4/(3 + 3α)."""
    return kappa * alpha * (1 / (1 + alpha) if enthalpy_share is None else 0.75 * enthalpy_share)


def shell(thickness: Values, v_wall: Values, cs2_false: Values) -> Values:
    """Δ_w: the range of r/t in which the fluid moves, over the bubble's speed of growth."""
    return thickness / jnp.maximum(v_wall, jnp.sqrt(cs2_false))
