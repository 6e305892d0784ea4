"""`vacuum_lifetime`: quantum tunnelling out of the vacuum that the universe ends in."""

import dataclasses
import functools
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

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
from .._potential.one_loop import loop_of
from .._potential.own_loop import loop_parts
from .._reporting.errors import InputError, raise_if_failed, unknown_name
from .._reporting.results import show, text_story
from .._reporting.status import Code, Status, status_of
from .api import History, find_transitions

_LOG_LIGHT_CONE = 383.3  # ln of 0.123 GeV⁴/H₀⁴, our past light cone for Ω_m = 0.315 and h = 0.674
_LOG_YEARS = np.log(6.582119569e-25 / (365.25 * 86400))  # ln of 1/GeV in years
_ALONG_A_RAY = 128
# The determinant puts back to first order a loop that V holds to all orders. Past this share of the
# action, as near degeneracy, the second order exceeds a percent, and V's own action is the better.
_NONLINEAR = 0.1
_PREFACTORS = ("one-loop", "dimensional")


class Channel(NamedTuple):
    """One way out: into a deeper `phase`, or with None down a direction that has no listed one."""

    phase: int | None
    bounce: Bounce | None  # None where the potential is scale invariant, and has none
    centre: Point
    action: Any
    log_rate: Any  # with all its mirror images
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
    """

    action: Any
    log_rate: Any
    log_bubbles: Any
    log10_years: Any
    outlives_universe: bool
    prefactor: str
    channels: list[Channel]
    notes: list[str]
    status: Status

    @property
    def ok(self) -> bool:
        """Whether every channel was solved."""
        return bool(self.status == "ok")

    @property
    def lifetime(self) -> Any:
        """Γ^(−1/4) in years. It overflows to infinity past 1e308."""
        return jnp.exp(np.log(10) * self.log10_years)

    def __repr__(self) -> str:
        if not self.ok or not self.channels:
            return text_story(
                ["The vacuum is stable." if self.ok else f"No lifetime: {self.status}", *self.notes]
            )
        rows = [["decay at T = 0 into", "centre", "S4", "ln(rate/GeV^4)", "prefactor"]] + [
            [
                "a runaway" if c.phase is None else f"phase {c.phase}",
                *(show(x, 6) for x in (c.centre, c.action, c.log_rate)),
                c.prefactor,
            ]
            for c in self.channels
        ]
        verdict = "outlives the universe" if self.outlives_universe else "would have decayed by now"
        return text_story(
            [
                rows,
                f"The vacuum lasts 10^{show(self.log10_years, 4)} years: it {verdict}.",
                *self.notes,
            ]
        )


def _steepest_runaway(survey: Survey, here: Point, limit: float) -> tuple[Point, Any] | None:
    """A point past the barrier, within `limit`, from which no listed phase is reached. If the
    effective quartic still falls at the limit, the point there comes with it."""
    frame, T, n = survey.frame, np.float64(survey.T_cold), survey.n
    rays = [
        *(np.vstack([np.eye(n), -np.eye(n), np.ones(n), -np.ones(n)]) @ frame.axes.T),
        here - frame.centre,
    ]
    rays += [] if survey.runaway is None else [survey.runaway[1]]
    reach = np.geomspace(survey.scales.small / 10, limit, _ALONG_A_RAY)
    found = []
    for ray in (ray / np.linalg.norm(ray) for ray in rays if np.any(ray)):
        points = np.vstack([here, frame.centre + reach[:, None] * ray])
        values = values_at(survey.V, points, T)
        distance = np.linalg.norm(points[1:] - here, axis=1)
        # The most negative effective quartic has the least action.
        quartic = np.nan_to_num(
            (values[1:] - values[0] + 1e-12 * abs(values[0])) / (distance + reach[0]) ** 4
        )
        if np.min(quartic) < 0:
            start = points[1 + np.argmax(quartic < np.min(quartic) / 2)]
            is_falling = quartic[-1] < np.min(quartic) * (1 - 1e-6)
            found.append((np.min(quartic), start, points[-1] if is_falling else None))
    for _, point, last in sorted(found, key=lambda entry: entry[0]):
        (end,) = survey.landscape.settle([(point, T)], SEARCHING)
        if end.outcome != Outcome.minimum or survey.identify(end, T) is None:
            return point, last
    return None


def _targets(
    history: History, here: Point, limit: float
) -> Iterator[tuple[int | None, Point, Any]]:
    survey = survey_of(history.phases[0])
    for phase in (phase for phase in history.phases if phase.cold_end == "zero"):
        branch, T = branch_of(phase), survey.T_cold
        if phase is not history.final_phase and survey.landscape.is_above(
            here, branch.track.phi[0], T
        ):
            yield from (
                (phase.index, image.track.phi[0], None) for image in images(survey, branch, here, T)
            )
    if (runaway := _steepest_runaway(survey, here, limit)) is not None:
        yield None, *runaway


def _scale_invariant(model: Model, args: Any, here: Point, centre: Point) -> Channel:
    """Fubini's bubble in λφ⁴/4 with the λ at `centre`: S = 8π²/3|λ|, and R² = 8/|λ|φ²."""
    V, reach = stage(model.potential, (here.shape, ()), args[1:], "V"), np.sum((centre - here) ** 2)
    values = values_at(V, np.array([here, centre]), args[0])
    quartic = 4 * (values[0] - values[1]) / reach**2
    S = 8 * np.pi**2 / (3 * quartic)
    log_rate = 2 * jnp.log(S / (2 * np.pi)) + 2 * jnp.log(quartic * reach / 8) - S
    return Channel(None, None, centre, S, log_rate, "scale-invariant")


def _multiplicity(survey: Survey, here: Point, centre: Point) -> int:
    """How many distinct images a bubble has under the symmetries that its false vacuum keeps."""
    near = 1e-4 * np.linalg.norm(centre - here)
    keeps = np.linalg.norm(survey.group.orbit(here) - here, axis=1) < near
    same = np.linalg.norm(survey.group.orbit(centre)[keeps] - centre, axis=1) < near
    return int(np.sum(keeps) // np.sum(same))


def _at_zero(V: Any, phi: Any, T: Any, params: Any, ends: Any) -> Any:
    """V without its own fields' loop, if it is known to hold that."""
    loop = loop_of(V)
    own = 0.0 if loop is None else loop_parts(loop.read, phi, T, params, ends)("vacuum")
    return V(phi, T, params) - own


def _one_loop_rate(model: Model, args: Any, bounce: Bounce, scale: Any) -> tuple[Any, Status]:
    known = frozen(bounce)
    V, args = (
        functools.partial(_at_zero, model.potential),
        (*args, np.stack([known.false_vacuum, known.true_vacuum])),
    )
    vacua = {"false_vacuum": known.false_vacuum, "true_vacuum": known.true_vacuum}
    own = find_bounce(V, **vacua, dim=4, args=frozen(args), guess=known, throw=False)
    found = determinant(V, own, args, renorm_scale=scale, throw=False)
    return found.log_rate, found.status


def vacuum_lifetime(
    model: Model,
    params: Mapping[str, Any] | None = None,
    *,
    history: History | None = None,
    prefactor: str | None = None,
    renorm_scale: Any = None,
    throw: bool = True,
) -> Lifetime:
    """The decay at T = 0 of the vacuum that the universe ends in. Units must be GeV.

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
    status, channels, notes = history.status, [], []
    if (final := history.final_phase) is not None and final.cold_end != "zero":
        status = status_of(Code.out_of_range)
    elif final is not None:
        survey, here = survey_of(final), np.asarray(branch_of(final).track.phi[0])
        args, scale = (
            (np.float64(survey.T_cold), params),
            renorm_scale if loop is None else loop.scale(params),
        )
        # The logarithms of a loop at fixed order do not hold far from its scale.
        limit = max(PLANCK_MASS * (loop is None), RUNAWAY * survey.scales.large)
        for phase, point, last in _targets(history, here, limit):
            bounce = find_bounce(
                model.potential, false_vacuum=here, true_vacuum=point, dim=4, args=args, throw=False
            )
            if not bounce.ok and last is not None:
                channels.append(_scale_invariant(model, args, here, last))
                notes.append(
                    "A runaway has no bounce, since ever smaller bubbles cost less. Its action is "
                    f"estimated from the effective quartic at {show(last, 4)}."
                )
                continue
            if not bounce.ok:
                status = status if bounce.status == "degenerate_vacua" else bounce.status
                notes.append(
                    f"The bounce towards {show(point, 5)} ended with `{bounce.status.name}`."
                )
                continue
            centre = np.asarray(frozen(bounce).phi[0])
            if any(abs(concrete(c.action) / concrete(bounce.action) - 1) < 1e-5 for c in channels):
                continue  # It has ended where another did.
            S, used = bounce.action, "dimensional"
            log_rate = 2 * jnp.log(S / (2 * np.pi)) - 4 * jnp.log(bounce.radius) - S
            if prefactor == "one-loop" or (prefactor is None and scale is not None):
                better, outcome = _one_loop_rate(model, args, bounce, scale)
                share = abs(concrete(better) - concrete(log_rate)) / concrete(S)
                if outcome == "ok" and loop is not None and share > _NONLINEAR:
                    notes.append(
                        f"The determinant moves ln(rate) by {share:.2g} of the action, which is no "
                        "small correction."
                    )
                if outcome == "ok" and (prefactor or loop is None or share <= _NONLINEAR):
                    log_rate, used = better, "one-loop"
                elif outcome != "ok":
                    status = outcome if prefactor else status
                    notes.append(f"The one-loop prefactor ended with `{outcome.name}`.")
            log_rate += np.log(_multiplicity(survey, here, centre))
            channels.append(Channel(phase, bounce, centre, S, log_rate, used))
    if throw:
        raise_if_failed(status, "`vacuum_lifetime`", answers=["out_of_range"])
    return _summarise(channels, notes, status)


def _summarise(channels: list[Channel], notes: list[str], status: Status) -> Lifetime:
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
        action, log_rate, bubbles, years, bool(concrete(bubbles) < 0), used, channels, notes, status
    )
