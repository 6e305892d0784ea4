"""`vacuum_lifetime`: quantum tunnelling out of the vacuum that the universe ends in.

Each way out is a channel, with a four-dimensional bounce and the rate per volume Γ = A exp(−S). The
rates add up. The vacuum outlives the universe if Γ times our past light cone is below one.

A channel leads into a deeper vacuum, or down a runaway: a direction in which V falls below the
vacuum without reaching a known minimum. Runaways are sought along straight rays from the hot
minimum. The prefactor A is the one-loop determinant, or the estimate (S/2π)²/R⁴ for a bubble of
radius R. `here` is the position of the vacuum that decays.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._arrays import Array, FieldPoint, Scalar
from .._bounce.api import find_bounce
from .._bounce.prefactor import prefactor as determinant
from .._bounce.result import Bounce
from .._compilation.staging import stage
from .._compilation.tracers import concrete
from .._nucleation.same_couplings import check_phases, values_at
from .._numerics.implicit import frozen
from .._numerics.minimise import RUNAWAY, Outcome
from .._phases.images import images
from .._phases.landscape import SEARCHING, Point
from .._phases.phase import branch_of, survey_of
from .._phases.survey import Survey
from .._plasma.equation_of_state import PLANCK_MASS
from .._potential.model import Model, resolve_params, theory_of, vacua_of
from .._potential.names import Params
from .._potential.one_loop import loop_of
from .._potential.own_loop import loop_parts
from .._reporting.errors import InputError, raise_if_failed, unknown_name
from .._reporting.field_names import FieldNames
from .._reporting.results import show, text_story, with_changes
from .._reporting.status import Code, Status, status_of
from .api import find_transitions
from .history import History

_LOG_LIGHT_CONE = 383.3  # ln of 0.123 GeV⁴/H₀⁴, our past light cone for Ω_m = 0.315 and h = 0.674
_LOG_YEARS = np.log(6.582119569e-25 / (365.25 * 86400))  # ln of 1/GeV in years
_ALONG_A_RAY = 128
# The determinant puts back to first order a loop that V holds to all orders. Past this share of the
# action, as near degeneracy, the second order exceeds a percent, and V's own action is the better.
_NONLINEAR = 0.1
_PREFACTORS = ("one-loop", "dimensional")
# Two bounces whose actions agree to ten times the accuracy of each have ended in the same place.
_SAME_ACTION = 1e-5
# Images of a point coincide within this share of the bubble's amplitude. Distinct ones are of order
# one apart.
_SAME_PLACE = 1e-4
# Along a ray, V must fall by the first share of itself, which is more than its rounding. The
# effective quartic still falls at the end if it is within the second of its least value.
_CLEAR_FALL, _STILL_FALLING = 1e-12, 1e-6

_Arguments = tuple[Scalar, Params]  # those of the potential after the field: T and the couplings


class Channel(NamedTuple):
    """One way out: into a deeper `phase`, or with None down a direction that has no listed one."""

    phase: int | None
    bounce: Bounce | None  # None where the potential is scale invariant, and has none
    centre: Point
    action: Scalar
    log_rate: Scalar  # with all its mirror images
    prefactor: str


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Lifetime:
    """How long a vacuum lasts at T = 0, without gravity. Units are GeV.

    Attributes:
        action: The four-dimensional action of the quickest channel; infinite if there is none.
        log_rate: ln Γ, the rate per volume of all channels together.
        log_bubbles: ln of the bubbles expected in our past light cone.
        log10_years: log₁₀ of the lifetime Γ^(−1/4) in years.
        outlives_universe: Whether fewer than one bubble is expected.
        prefactor: That of the quickest channel: `"one-loop"`, `"dimensional"`, `"none"`, or
            `"scale-invariant"` where the action too is an estimate.
        channels: Each with its `phase`, `bounce`, `centre`, `action`, `log_rate` and `prefactor`.
        notes: Sentences on what was assumed.
        status: How the solve ended; `ok` is true if it succeeded.
        fields: The names of the model's fields, or None.
    """

    action: Scalar
    log_rate: Scalar
    log_bubbles: Scalar
    log10_years: Scalar
    outlives_universe: bool
    prefactor: str
    channels: list[Channel]
    notes: list[str]
    status: Status
    fields: FieldNames = None

    @property
    def ok(self) -> bool:
        """Whether every channel was solved."""
        return bool(self.status == "ok")

    @property
    def lifetime(self) -> Scalar:
        """Γ^(−1/4) in years. It overflows to infinity past 1e308."""
        return jnp.exp(np.log(10) * self.log10_years)

    def __repr__(self) -> str:
        if not self.ok or not self.channels:
            opening = "The vacuum is stable." if self.ok else f"No lifetime: {self.status}"
            return text_story([opening, *self.notes])
        rows = [["decay at T = 0 into", "centre", "S4", "ln(rate/GeV^4)", "prefactor"]]
        for c in self.channels:
            into = "a runaway" if c.phase is None else f"phase {c.phase}"
            numbers = (show(x, 6, self.fields) for x in (c.centre, c.action, c.log_rate))
            rows.append([into, *numbers, c.prefactor])
        verdict = "outlives the universe" if self.outlives_universe else "would have decayed by now"
        closing = f"The vacuum lasts 10^{show(self.log10_years, 4)} years: it {verdict}."
        return text_story([rows, closing, *self.notes])


class _Target(NamedTuple):
    """Where a bounce is aimed: at a deeper `phase`, or with None down a runaway direction."""

    phase: int | None
    point: Point
    far_end: Point | None = None  # where the search ended, if the effective quartic still falls


def _steepest_runaway(survey: Survey, here: Point, limit: float) -> _Target | None:
    """A point past the barrier, within `limit`, from which no listed phase is reached.

    Rays are ranked by their effective quartic ΔV/|Δφ|⁴, since the most negative has the least
    action.
    """
    frame, T, n = survey.frame, np.float64(survey.T_cold), survey.n
    along_axes = np.vstack([np.eye(n), -np.eye(n), np.ones(n), -np.ones(n)]) @ frame.axes.T
    rays = [*along_axes, here - frame.centre]
    rays += [] if survey.runaway is None else [survey.runaway[1]]
    reach = np.geomspace(survey.scales.small / 10, limit, _ALONG_A_RAY)
    found = []
    for ray in (ray / np.linalg.norm(ray) for ray in rays if np.any(ray)):
        points = np.vstack([here, frame.centre + reach[:, None] * ray])
        values = values_at(survey.V, points, T)
        distance = np.linalg.norm(points[1:] - here, axis=1)
        rise = values[1:] - values[0] + _CLEAR_FALL * abs(values[0])
        quartic = np.nan_to_num(rise / (distance + reach[0]) ** 4)
        if (least := np.min(quartic)) < 0:
            start = points[1 + np.argmax(quartic < least / 2)]
            far_end = points[-1] if quartic[-1] < least * (1 - _STILL_FALLING) else None
            found.append((least, _Target(phase=None, point=start, far_end=far_end)))
    for _, target in sorted(found, key=lambda entry: entry[0]):
        (end,) = survey.landscape.settle([(target.point, T)], SEARCHING)
        if end.outcome != Outcome.minimum or survey.identify(end, T) is None:
            return target
    return None


def _targets(history: History, here: Point, limit: float) -> Iterator[_Target]:
    """Each image of each deeper vacuum, and then the steepest runaway."""
    survey = survey_of(history.phases[0])
    for phase in history.phases:
        if phase.cold_end != "zero" or phase is history.final_phase:
            continue
        branch, T = branch_of(phase), survey.T_cold
        if survey.landscape.is_above(here, branch.track.phi[0], T):
            for image in images(survey, branch, here, T):
                yield _Target(phase=phase.index, point=image.track.phi[0])
    if (runaway := _steepest_runaway(survey, here, limit)) is not None:
        yield runaway


def _scale_invariant(model: Model, args: _Arguments, here: Point, centre: Point) -> Channel:
    """Fubini's bubble in λφ⁴/4 with the λ at `centre`: S = 8π²/3|λ|, and R² = 8/|λ|φ²."""
    V, reach = stage(model.potential, (here.shape, ()), args[1:], "V"), np.sum((centre - here) ** 2)
    values = values_at(V, np.array([here, centre]), args[0])
    quartic = 4 * (values[0] - values[1]) / reach**2
    S = 8 * np.pi**2 / (3 * quartic)
    log_rate = 2 * jnp.log(S / (2 * np.pi)) + 2 * jnp.log(quartic * reach / 8) - S
    return Channel(
        phase=None,
        bounce=None,
        centre=centre,
        action=S,
        log_rate=log_rate,
        prefactor="scale-invariant",
    )


def _multiplicity(survey: Survey, here: Point, centre: Point) -> int:
    """How many distinct images a bubble has under the symmetries that its false vacuum keeps."""
    near = _SAME_PLACE * np.linalg.norm(centre - here)
    keeps = np.linalg.norm(survey.group.orbit(here) - here, axis=1) < near
    same = np.linalg.norm(survey.group.orbit(centre)[keeps] - centre, axis=1) < near
    return int(np.sum(keeps) // np.sum(same))


def _at_zero(
    V: Callable[..., Scalar], phi: FieldPoint, T: Scalar, params: Params, ends: Float[Array, "2 n"]
) -> Scalar:
    """V without its own fields' loop, if it is known to hold that."""
    loop = loop_of(V)
    own = 0.0 if loop is None else loop_parts(loop.read, phi, T, params, ends)("vacuum")
    return V(phi, T, params) - own


def _one_loop_rate(
    model: Model, args: _Arguments, bounce: Bounce, scale: Scalar | None
) -> tuple[Scalar, Status]:
    """ln Γ from the bounce of V without its fields' loop, and the determinant that restores it."""
    known = frozen(bounce)
    false, true = known.false_vacuum, known.true_vacuum
    V, more = functools.partial(_at_zero, model.potential), (*args, np.stack([false, true]))
    own = find_bounce(
        V, false_vacuum=false, true_vacuum=true, dim=4, args=frozen(more), guess=known, throw=False
    )
    found = determinant(V, own, more, renorm_scale=scale, throw=False)
    return found.log_rate, found.status


@dataclasses.dataclass
class _Decay:
    """The channels that have been found out of the vacuum `here`, and what went wrong."""

    model: Model
    args: _Arguments
    survey: Survey
    here: Point
    prefactor: str | None
    scale: Scalar | None
    status: Status
    channels: list[Channel] = dataclasses.field(default_factory=list)
    notes: list[str] = dataclasses.field(default_factory=list)

    def solve(self, target: _Target) -> None:
        """Add the channel towards `target`, or a note on why there is none."""
        V, here, fields = self.model.potential, self.here, self.model.fields
        bounce = find_bounce(
            V, false_vacuum=here, true_vacuum=target.point, dim=4, args=self.args, throw=False
        )
        if bounce.ok:
            self._add(target.phase, with_changes(bounce, fields=fields))
        elif target.far_end is not None:
            self.channels.append(_scale_invariant(self.model, self.args, here, target.far_end))
            self.notes.append(
                "A runaway has no bounce, since ever smaller bubbles cost less. Its action is "
                f"estimated from the effective quartic at {show(target.far_end, 4, fields)}."
            )
        else:
            self.status = self.status if bounce.status == "degenerate_vacua" else bounce.status
            towards = show(target.point, 5, fields)
            self.notes.append(f"The bounce towards {towards} ended with `{bounce.status.name}`.")

    def _add(self, phase: int | None, bounce: Bounce) -> None:
        """Add the channel of a bounce, unless one with the same action is listed already."""
        S, centre = bounce.action, np.asarray(frozen(bounce).phi[0])
        if any(abs(concrete(c.action) / concrete(S) - 1) < _SAME_ACTION for c in self.channels):
            return
        log_rate, used = self._rate(bounce)
        log_rate += np.log(_multiplicity(self.survey, self.here, centre))
        self.channels.append(
            Channel(
                phase=phase,
                bounce=bounce,
                centre=centre,
                action=S,
                log_rate=log_rate,
                prefactor=used,
            )
        )

    def _rate(self, bounce: Bounce) -> tuple[Scalar, str]:
        """ln Γ and the name of its prefactor: the determinant, or else (S/2π)²/R⁴."""
        S = bounce.action
        estimate = 2 * jnp.log(S / (2 * np.pi)) - 4 * jnp.log(bounce.radius) - S
        if self.prefactor == "dimensional" or (self.prefactor is None and self.scale is None):
            return estimate, "dimensional"
        log_rate, outcome = _one_loop_rate(self.model, self.args, bounce, self.scale)
        share = abs(concrete(log_rate) - concrete(estimate)) / concrete(S)
        if outcome != "ok":
            self.status = outcome if self.prefactor else self.status
            self.notes.append(f"The one-loop prefactor ended with `{outcome.name}`.")
            return estimate, "dimensional"
        if loop_of(self.model.potential) is not None and share > _NONLINEAR:
            self.notes.append(
                f"The determinant moves ln(rate) by {share:.2g} of the action, which is no "
                "small correction."
            )
            if self.prefactor is None:
                return estimate, "dimensional"
        return log_rate, "one-loop"


def vacuum_lifetime(
    model: Model,
    params: Params | None = None,
    *,
    history: History | None = None,
    prefactor: str | None = None,
    renorm_scale: Scalar | None = None,
    throw: bool = True,
) -> Lifetime:
    """The decay at T = 0 of the vacuum that the universe ends in. Units must be GeV.

    The rate per volume is Γ = Σ A exp(−S) over the ways out, and the lifetime is Γ^(−1/4).

    It tries each deeper vacuum and the steepest runaway direction: up to the Planck mass, or in a
    one-loop potential up to 1000 vevs. Gravity is left out. It works under `grad`, but not under
    `jit` or `vmap`.

    Args:
        model: The model.
        params: Values that replace the model's defaults, by name.
        history: The result of `find_transitions` at these values. By default it is found.
        prefactor: `"one-loop"`, or `"dimensional"` for (S/2π)²/R⁴. By default the first is taken
            wherever there is a scale and the determinant is a small correction.
        renorm_scale: The scale of a bare potential's couplings. `one_loop_potential` has its own.
        throw: Whether a failed solve raises `CtjaxError`.

    Example:
        >>> def V(phi, T, p):
        ...     h = phi[0]
        ...     return (2500 + 0.1 * T**2) * h**2 / 2 - p["A"] * h**3 + h**4 / 8
        >>> decay = ctjax.vacuum_lifetime(ctjax.Model(V, params={"A": 27.0}, vacua=[[130]]))
        >>> print(f"{decay.action:.1f}", decay.prefactor, decay.outlives_universe)
        2692.9 dimensional True
    """
    if prefactor not in (None, *_PREFACTORS):
        raise unknown_name("prefactor", prefactor, _PREFACTORS)
    params, loop = resolve_params(model, params), loop_of(model.potential)
    if loop is not None and renorm_scale is not None:
        raise InputError("A potential from `one_loop_potential` has its own `renorm_scale`.")
    if history is None:
        history = find_transitions(model, frozen(params), throw=throw)
    elif not isinstance(history, History):
        raise InputError(f"`history` must be a `History`, not a {type(history).__name__}.")
    elif history.phases:
        theory = theory_of(model, frozen(params), vacua_of(model, frozen(params)))
        check_phases(theory.V, history.phases, "vacuum_lifetime")
    if (final := history.final_phase) is None or final.cold_end != "zero":
        status = history.status if final is None else status_of(Code.out_of_range)
        return _summarise([], [], status, model.fields, throw)
    survey, here = survey_of(final), np.asarray(branch_of(final).track.phi[0])
    decay = _Decay(
        model=model,
        args=(np.float64(survey.T_cold), params),
        survey=survey,
        here=here,
        prefactor=prefactor,
        scale=renorm_scale if loop is None else loop.scale(params),
        status=history.status,
    )
    # The logarithms of a loop at fixed order do not hold far from its scale.
    limit = max(PLANCK_MASS * (loop is None), RUNAWAY * survey.scales.large)
    for target in _targets(history, here, limit):
        decay.solve(target)
    return _summarise(decay.channels, decay.notes, decay.status, model.fields, throw)


def _summarise(
    channels: list[Channel], notes: list[str], status: Status, fields: FieldNames, throw: bool
) -> Lifetime:
    """Add up the channels' rates."""
    if throw:
        raise_if_failed(status, "`vacuum_lifetime`", answers=["out_of_range"])
    channels.sort(key=lambda channel: -concrete(channel.log_rate))
    action, log_rate, used = np.float64(np.inf), np.float64(-np.inf), "none"
    if status != "ok":
        action = log_rate = np.float64(np.nan)
    elif channels:
        action, used = channels[0].action, channels[0].prefactor
        log_rate = functools.reduce(jnp.logaddexp, (channel.log_rate for channel in channels))
        notes.append(f"The prefactor is {used}, and gravity is left out.")
    bubbles, years = log_rate + _LOG_LIGHT_CONE, (_LOG_YEARS - log_rate / 4) / np.log(10)
    return Lifetime(
        action=action,
        log_rate=log_rate,
        log_bubbles=bubbles,
        log10_years=years,
        outlives_universe=bool(concrete(bubbles) < 0),
        prefactor=used,
        channels=channels,
        notes=notes,
        status=status,
        fields=fields,
    )
