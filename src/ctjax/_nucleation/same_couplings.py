"""Refuse a result that is handed back with other couplings than those at which it was found.

A result is held against the equations that define it, in the potential that comes with it. So a
changed closure or another model is noticed as well as changed `params`. The step of a finite
difference passes. Under `jit` and `vmap` the values are not known, and nothing is checked.

Functions such as `find_percolation` take a model, its `params` and an earlier transition. If those
do not belong together, the answer would be wrong with no sign of it. `check_parameters` tests that
the phases are still minima, that they are degenerate at T_crit, and that the bubble is a bounce.
"""

from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Float

from .._arrays import Array, Scalar
from .._bounce.derivatives import potential_action
from .._bounce.mesh import Profile
from .._bounce.result import profile_of
from .._compilation.function import Function
from .._compilation.kernels import kernel
from .._compilation.tracers import concrete, is_concrete, is_staging, on_host
from .._numerics.implicit import frozen
from .._phases.minima import settle_all, settle_two
from .._phases.phase import Phase, branch_of, survey_of
from .._potential.model import Theory, at_temperature
from .._reporting.errors import InputError
from .._reporting.field_names import count_fields
from .pair import Pair
from .transition import WITHOUT_NUCLEATION, Transition

# The shares by which a temperature may move, and by which a vacuum or a difference of V may. A step
# of 1e-4 in a coupling stays below both, and a change of a percent that matters exceeds one.
_SAME_TEMPERATURE, _SAME_VALUE = 1e-3, 5e-3
_PLACES = 128  # points at which two potentials are compared


def _refusal(caller: str, evidence: str) -> InputError:
    return InputError(
        f"`{caller}` was given a result of another model or of other `params`: {evidence}. "
        "Pass the `params` at which it was found."
    )


@kernel
def values_at(V: Function, points: Float[Array, "k n"], T: Scalar) -> Float[Array, " k"]:
    """V at several field points."""
    return jax.vmap(lambda phi: V(phi, T))(points)


def check_phases(V: Function, phases: Sequence[Phase], caller: str) -> None:
    """Phases know their own potential. It must equal `V` all around them, up to a constant."""
    survey = survey_of(phases[0])
    if V.program.shapes != survey.V.program.shapes:
        raise _refusal(caller, f"it has {count_fields(survey.n, survey.fields)}")
    # Between the phases lie the barriers, and beside them may lie phases that only `V` has.
    radii = np.geomspace(survey.scales.small / 10, survey.scales.large, _PLACES)
    scatter = np.random.default_rng(0).normal(size=(_PLACES, survey.n))
    scatter *= (radii / np.linalg.norm(scatter, axis=1))[:, None]
    for branch in map(branch_of, phases):
        T = np.float64(branch.cold + min(branch.hot - branch.cold, survey.scales.large) / 2)
        centre = np.array(branch.row_at(T)[:-1])
        points = centre + scatter
        points[0] = centre
        old, new = (np.asarray(values_at(one, points, T)) for one in (survey.V, V))
        rounding = 1e-12 * np.fmax(abs(old), abs(old[0]))
        old, new = old - old[0], new - new[0]
        size = np.fmax.accumulate(abs(old))  # of V within each radius
        if np.any(abs(new - old) > _SAME_VALUE * size + rounding):
            raise _refusal(caller, f"its potential at T = {T:.6g} is another one")


def _check_vacua(V: Function, pair: Pair, caller: str) -> None:
    """Both phases must be minima of `V`. Their ends are left out, where they move like √δθ."""
    tasks = []
    for share in (0.25, 0.5, 0.75):
        T = pair.T_cold + share * (pair.T_hot - pair.T_cold)
        rows = []
        for track in (pair.false, pair.true):
            nodes = np.unique(track.T, return_index=True)[1]
            inner = nodes[1:-1] if len(nodes) > 2 else nodes
            i = inner[np.argmin(abs(track.T[inner] - T))]
            rows.append([*track.phi[i], track.T[i], 1e-3 * pair.scales.small])
        tasks.append(rows)
    starts = np.array(tasks)
    found = on_host(settle_all(V, starts, pair.scales, compare=False)).both.x
    moves = np.linalg.norm(found - starts[..., :-2], axis=-1)
    distances = np.linalg.norm(starts[:, 0, :-2] - starts[:, 1, :-2], axis=-1)
    if np.median(moves.max(axis=1) - _SAME_VALUE * (distances + pair.scales.small)) > 0:
        raise _refusal(caller, "its phases are no minima of this potential")


def _check_degeneracy(V: Function, pair: Pair, caller: str) -> None:
    """Raise if the phases are not degenerate at T_crit, to δT/T = ΔV/L with the latent heat L."""
    T, starts = float(pair.T_crit), pair.at_crit
    radius = 1e-3 * np.linalg.norm(starts[0] - starts[1])
    found = on_host(settle_two(V, starts, T, radius, pair.scales))
    latent_heat = T * abs(found.first.gradient[-1] - found.second.gradient[-1])
    merged = np.linalg.norm(found.first.x - found.second.x) < radius
    if merged or abs(found.drop) > _SAME_TEMPERATURE * latent_heat + 10 * found.noise:
        raise _refusal(caller, f"its phases are not degenerate at its T_crit = {T:.6g}")


@kernel
def _potential_action(
    V: Function, T: Scalar, false: Float[Array, " n"], profile: Profile
) -> Scalar:
    return potential_action(at_temperature(V, T), false, profile, 3)


def _check_bubble(V: Function, transition: Transition, caller: str) -> None:
    """Raise if the bubble is no bounce of `V`. This notices a change of the barrier alone.

    A bounce has ∫ d³x (V − V_false) = −S₃/2. To first order, what that integral misses is δS₃.
    """
    assert transition.bounce is not None
    T, action = transition.T_nuc, transition.action
    found = _potential_action(V, T, transition.false_vacuum, profile_of(transition.bounce))
    allowed = _SAME_TEMPERATURE * abs(transition.beta_over_H) * T + _SAME_VALUE * action
    if abs(found + action / 2) > allowed:
        raise _refusal(caller, f"its bubble at T_nuc = {T:.6g} is no bounce of this potential")


def _has_failed(source: object) -> bool:
    """Whether a transition or a percolation may hold phases that were never found."""
    if isinstance(source, Transition):
        return source.status.name not in ("ok", "heavy_field", *WITHOUT_NUCLEATION)
    return bool(np.isnan(concrete(getattr(source, "T_perc", 0.0))))


def check_parameters(theory: Theory, pair: Pair, source: object, caller: str) -> None:
    """Raise unless `source`, of which `pair` are the phases, was found in `theory`."""
    if is_staging() or not is_concrete((theory, pair, source)):
        return
    V, pair = frozen(theory.V), concrete(pair)
    if isinstance(source, tuple | list):
        return check_phases(V, source, caller)
    if np.isfinite(pair.T_crit):
        _check_degeneracy(V, pair, caller)
    if not _has_failed(source):
        _check_vacua(V, pair, caller)
    if isinstance(source, Transition) and source.bounce is not None and source.ok:
        _check_bubble(V, concrete(source), caller)
