"""How the walls set the plasma moving: by the solved flow, or by a fit to the bag model."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._arrays import Array
from .._percolation.api import setting_of
from .._reporting.errors import InputError
from .._reporting.status import Code
from .._walls.api import full_flow, template_flow
from .._walls.solver import Rule
from .._walls.wall import Wall, xp_of

HYDRODYNAMICS = ("template", "full", "fit")
# No plasma that holds radiation is softer; that of QCD comes down to 0.14. As c² vanishes α
# diverges, though the energy that is released does not.
_SOFTEST = 0.05


class Medium(NamedTuple):
    """What the flow needs besides α and the wall's speed. By default it is the bag's."""

    cs2_false: Float[Array, "*batch"] = 1 / 3
    cs2_true: Float[Array, "*batch"] = 1 / 3
    psi: Float[Array, "*batch"] = 1.0


def medium_of(event: Any) -> Medium:
    """That of an event, or of None."""
    return Medium(*(getattr(event, name, x) for name, x in Medium._field_defaults.items()))


def solve_motion(hydrodynamics: str, event: Any, alpha: Any, v_wall: Any, live: Any) -> Wall:
    """The wall behind a spectrum, solved where it is `live`."""
    _, pair, theory, rule = setting_of(event)
    medium = medium_of(event)
    xp = xp_of((live, rule, medium))
    code = xp.where(live, np.int32(Code.ok), np.int32(Code.bad_input))
    # The Jouguet speed of an event is the bag's. Its flow is that of its own Jouguet point.
    rule = xp.where(rule == int(Rule.jouguet), np.int32(Rule.jouguet), np.int32(Rule.given))
    if hydrodynamics == "template":
        code = xp.where(medium.cs2_true < _SOFTEST, np.int32(Code.soft_plasma), code)
        return template_flow(rule, alpha, v_wall, *medium, code)
    if theory is None or theory.V.program is None:
        raise InputError(
            '`hydrodynamics="full"` needs an event from `find_percolation` in this process, for '
            "its model's equation of state."
        )
    solve = full_flow
    for _ in range(np.ndim(v_wall)):
        solve = jax.vmap(solve)
    return solve(theory, pair, event.T_perc, v_wall, rule, code)


def kinetic_share(kappa: Any, alpha: Any, enthalpy_share: Any) -> Any:
    """K = 3καw/4e. In the bag model, which `None` stands for, w/e = 4/(3 + 3α)."""
    return kappa * alpha * (1 / (1 + alpha) if enthalpy_share is None else 0.75 * enthalpy_share)


def shell(thickness: Any, v_wall: Any, cs2_false: Any) -> Any:
    """Δ_w: the range of r/t in which the fluid moves, over the bubble's speed of growth."""
    return thickness / jnp.maximum(v_wall, jnp.sqrt(cs2_false))
