"""Notes on a thermal history: what its tables do not show.

Each public function reads a finished `Cooling` (`cooling.py`), and gives sentences for
`History.notes`. They tell of crossovers and second-order steps, of scalars that the model's fields
leave out, and of results that call for care. A phase is soft where its least m² is small, and its
track is the table of its position against T.
"""

from collections.abc import Iterator

import numpy as np

from .._nucleation.transition import Transition
from .._numerics.implicit import frozen
from .._phases.diagram import turning_off
from .._phases.landscape import guess_at
from .._phases.phase import Phase, branch_of, survey_of
from .._plasma.equation_of_state import PLANCK_MASS
from .._potential.model import Model
from .._potential.names import Params
from .._potential.one_loop import omitted_by
from .._reporting.field_names import field_name
from .cooling import Cooling

_CHECKS = 12  # temperatures in each phase
_DIP_POINTS = 3  # Fewer soft points of a track are a kink of the potential, and no crossover.
_LARGE_SHIFT = 0.5  # The next order is about the square of this: a quarter of the exponent.


def _crossovers(phase: Phase) -> Iterator[float]:
    """Temperatures at which a moving phase is much softer than on either side."""
    trace, rows = branch_of(phase).trace, branch_of(phase).rows
    T, soft = trace.track.T[rows], trace.softest[rows]
    rim = np.minimum(np.maximum.accumulate(soft), np.maximum.accumulate(soft[::-1])[::-1])
    if np.count_nonzero(soft < 0.5 * rim) < _DIP_POINTS:
        return
    speed = np.linalg.norm(trace.track.slope[rows], axis=1)
    hops = trace.track.T[trace.jumps > 0]
    near_hop = np.any(np.abs(np.log(T[:, None] / hops)) < 0.05, axis=1)
    dips = (soft < 0.5 * rim) & ~near_hop & (speed * T > 1e-3 * survey_of(phase).scales.small)
    if np.sum(dips) >= _DIP_POINTS:
        yield float(T[np.argmin(np.where(dips, soft / rim, np.inf))])


def _rate_exponent(transition: Transition) -> float:
    """Roughly the S₃/T at which Γ = H⁴, were the units GeV."""
    T, alpha, dof = map(float, frozen((transition.T_nuc, transition.alpha_trace, transition.dof)))
    density = np.pi**2 / 30 * (dof * (1 + max(alpha, 0)) if np.isfinite(alpha) else 100)
    exponent = 4 * np.log(PLANCK_MASS / T / np.sqrt(density / 3))
    return float(exponent + 1.5 * np.log(max(exponent, 2 * np.pi) / (2 * np.pi)))


def _continuous_step(step: Transition, old: Phase, new: Phase) -> str:
    """What happens at a second-order transition."""

    def turn(indices: tuple[int, ...]) -> str:
        names = " and ".join(field_name(i, old.fields) for i in indices)
        return f"{names} {'turns' if len(indices) == 1 else 'turn'}"

    if step.turns_on:
        return f"{turn(step.turns_on)} on continuously"
    if fields := turning_off(branch_of(old).track, branch_of(new).track):
        return f"phase {old.index} merges smoothly: {turn(fields)} off"
    return f"phase {old.index} passes continuously into phase {new.index}"


def omitted_scalars(cooling: Cooling, model: Model, params: Params) -> Iterator[str]:
    """Where a scalar of the Lagrangian that the model's fields leave out would not stay at zero."""
    if (omitted := omitted_by(model.potential)) is None or not cooling.stays:
        return
    T = np.array([np.linspace(stay.hot, stay.cold, _CHECKS + 1)[1:] for stay in cooling.stays])
    T += np.array([1e-3 * (stay.hot - stay.cold) for stay in cooling.stays])[:, None]
    phi = [guess_at(stay.image.track, t) for stay, row in zip(cooling.stays, T) for t in row]
    masses, names = omitted.softest(np.array(phi), T.ravel(), params)
    for k, phase in enumerate(cooling.visited[: len(T)]):
        for i in np.flatnonzero(masses.reshape(T.shape)[k] < 0)[:1]:
            yield (
                f"The omitted scalar {names[k * _CHECKS + i]} has a negative thermal mass squared "
                f"in phase {phase.index} by T = {T[k, i]:.4g}. Give it a direction in `along`."
            )


def deeper_elsewhere(cooling: Cooling, model: Model, params: Params) -> list[str]:
    """A sentence if the omitted scalars lead below every phase, where the history ends."""
    omitted, survey = omitted_by(model.potential), cooling.survey
    if omitted is None:
        return []
    note = omitted.way_down(survey.T_cold if survey.has_T_min else 0.0, params)
    return [note] if note else []


def history_notes(cooling: Cooling) -> Iterator[str]:
    """Sentences on the phases that the universe passed through."""
    survey, first = cooling.survey, branch_of(cooling.visited[0])
    hot = guess_at(first.track, survey.T_max)
    if (
        first.trace.flat
        or np.max(np.abs(survey.group.orbit(hot) - hot)) > 1e-5 * survey.scales.small
    ):
        yield f"The symmetry is not restored at T = {survey.T_max:.4g}, where the history starts."
    if sum(branch.holds(survey.T_max) for branch in survey.branches) > 1:
        yield f"Several phases exist at T = {survey.T_max:.4g}. The history starts in the deepest."

    if survey.has_T_min:
        yield f"The history stops at the model's T_min = {survey.T_cold:.6g}."

    limits = [survey.T_max, *(float(frozen(t.T_nuc)) for t in cooling.transitions), 0.0]
    for phase, above, below in zip(cooling.visited, limits, limits[1:]):
        for T in _crossovers(phase):
            if below < T < above:
                yield f"Phase {phase.index} goes through a smooth crossover near T = {T:.4g}."

    for t, old, new in zip(cooling.transitions, cooling.visited, cooling.visited[1:]):
        T = float(frozen(t.T_nuc))
        if t.order == 2:
            yield f"At T = {T:.6g}, {_continuous_step(t, old, new)}."
        if t.bounce is None:
            continue
        if not np.isfinite(frozen(t.alpha)):
            yield (
                f"alpha at T = {T:.6g} is NaN: a plasma has no enthalpy (set `light_dof`), or next "
                "to none beside the vacuum energy."
            )
        if np.isfinite(shift := float(t.prefactor_shift)):
            doubt = " That is no small correction: the loop expansion is failing." * (
                abs(shift) > _LARGE_SHIFT
            )
            change = f"the one-loop prefactor shifts ln(rate) by {shift:.3g} of S3/T"
            yield f"At T = {T:.6g} {change}.{doubt}"
        used, by_rate = float(frozen(t.action)) / T, _rate_exponent(t)
        if not cooling.by_rate and abs(by_rate / used - 1) > 0.2:
            yield (
                f"If T = {T:.6g} is in GeV, the decay rate reaches H^4 near S3/T = {by_rate:.0f}, "
                f'far from the {used:.0f} used here. Consider criterion="rate".'
            )
