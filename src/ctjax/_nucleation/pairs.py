"""Take the two phases of a transition that a user hands back."""

import numpy as np

from .._compilation.tracers import is_concrete, is_staging, on_host
from .._numerics.implicit import frozen
from .._phases.minima import settle_two
from .._potential.model import Theory
from .._reporting.errors import CtjaxError, InputError
from .._reporting.status import Code, status_of
from .decay import Pair
from .transition import Stalled, Transition


def pair_of(transition: Transition | Stalled, caller: str) -> Pair:
    """The two phases of a first-order transition."""
    if not isinstance(transition, Transition | Stalled):
        raise InputError(
            f"`{caller}` takes a `Transition` or a `Stalled`, not {type(transition).__name__}."
        )
    if transition._pair is None:
        status = status_of(Code.not_first_order)
        raise CtjaxError(f"`{caller}` failed ({status.name}). {status.message}", status)
    if np.ndim(transition._pair.T_hot):
        raise InputError(f"`{caller}` takes one transition. For a batch, call it inside `vmap`.")
    return frozen(transition._pair)


def check_parameters(theory: Theory, pair: Pair, caller: str) -> None:
    """Refuse phases that were found at other parameters, but not for a finite difference."""
    if is_staging() or not is_concrete((theory, pair)) or not np.isfinite(pair.T_crit):
        return
    T, starts = float(pair.T_crit), np.asarray(pair.at_crit)
    radius = 1e-3 * np.linalg.norm(starts[0] - starts[1])
    found = on_host(settle_two(frozen(theory.V), starts, np.array([T, T]), radius, pair.scales))
    latent_heat = T * abs(found.first.gradient[-1] - found.second.gradient[-1])
    merged = np.linalg.norm(found.first.x - found.second.x) < radius
    if merged or abs(found.drop) > 1e-3 * latent_heat + 10 * found.noise:
        raise InputError(
            f"`{caller}` was given a transition of another model or of other `params`: its phases "
            f"are not degenerate at its T_crit = {T:.6g}. Pass the `params` at which it was found."
        )
