"""Grow the bubbles until they meet, judge the outcome, and give it derivatives.

The false vacuum's share of space is exp(−I). `grow` tabulates S₃ and I across the window of
temperatures in which bubbles form (`_nucleation/window.py`), for walls at the speed of light. It
finds the walls' speed by the user's `rule`, scales I by its cube, and reads off T_perc
(`moment.py`). Last comes the reheating (`reheating.py`). The result is called an event.
`smooth_event` computes its numbers again from the solved bounces, for their derivatives.
"""

import functools
import operator
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._arrays import Array, Flag, Integer, Scalar
from .._bounce.mesh import Profile, by_node, radii
from .._compilation.function import Function
from .._compilation.kernels import kernel, result_kernel
from .._nucleation.decay import plasmas_at
from .._nucleation.derivatives import BothPhases, smooth_phases
from .._nucleation.pair import Pair, smooth_ground_energy
from .._nucleation.rate_integrals import (
    GRID,
    Samples,
    derivative,
    integrate,
    smooth_samples,
    value_at,
)
from .._nucleation.window import MOST_SLOPE_ERROR, Table, Target, tabulate
from .._numerics.implicit import blank_unless
from .._numerics.linalg import EPS, norm
from .._phases.minima import Minima
from .._plasma.equation_of_state import is_counted, is_swamped, strengths
from .._potential.model import Theory
from .._reporting.status import Code, first_failure
from .._walls.solver import Rule
from .equilibrium import SLOWEST, Equilibrium, equilibrium_speed, smooth_speed
from .moment import COMPLETE, PERCOLATED, Meeting, Moment, jouguet_wall, meeting, moment_of
from .reheating import Reheated, reheat, smooth_reheating

# The statuses of an event that has its values at T_perc.
WITH_VALUES = ("ok", "no_completion", "reheats_to_coexistence", "large_bubbles", "heavy_field")
# Bubbles are taken to grow from nothing. Born with this share of their separation, they would
# change I by about a percent. That takes a temperature above 1e11 GeV or so.
_LARGEST_BIRTH = 3e-3
_NOISIEST_ENERGY = 1e-4  # The rounding of V may be this share of the energy density.


class Course(NamedTuple):
    """The attributes of a `Percolation` that have no derivatives, and whether it has values."""

    shrinking: Flag
    T: Float[Array, " points"]
    false_fraction: Float[Array, " points"]
    code: Integer
    has_values: Flag


class Grown(NamedTuple):
    """What the derivatives of an event need of its solution."""

    samples: Samples
    T_perc: Scalar
    pair: Pair  # without its tracks
    minima: Float[Array, "2 n"]
    reheated: Reheated
    equilibrium: Equilibrium | None


def has_values(code: Integer) -> Flag:
    """Whether an event with this code has its values at T_perc."""
    return functools.reduce(operator.or_, (code == int(Code[name]) for name in WITH_VALUES))


@kernel
def _target(is_found: Flag, v_wall: Scalar, rule: Integer) -> tuple[Target, Integer]:
    """The window must reach completion for the slowest wall that the rule can give."""
    slowest = jnp.stack([v_wall, np.sqrt(1 / 3), SLOWEST])[rule]
    is_valid = is_found & (v_wall > 0) & (v_wall <= 1)
    target = Target(level=COMPLETE - 3 * jnp.log(slowest), by_count=jnp.array(False))
    return target, first_failure((~is_valid, Code.bad_input))


@kernel
def _meet(table: Table, v_wall: Scalar, wall_code: Integer, rule: Integer) -> tuple[Meeting, Flag]:
    """The meeting, and whether the window failed. Where the wall did, light's speed stands in."""
    at_jouguet = jouguet_wall(table.curves, table.window.samples.values.alpha)
    v_wall = jnp.where(rule == Rule.jouguet, at_jouguet, jnp.where(wall_code == Code.ok, v_wall, 1))
    return meeting(table.curves, v_wall), table.code != Code.ok


def _birth_size(table: Table, met: Meeting) -> Scalar:
    """The radius at half height of a bubble born at T_perc, over the bubbles' separation."""

    def radius(profile: Profile) -> Scalar:
        is_inside = norm(profile.u) >= norm(profile.u[0]) / 2
        return jnp.max(jnp.where(is_inside, by_node(radii(profile.edges)), 0.0))

    curves, nodes = table.curves, table.window.samples.values
    R = jax.vmap(radius)(nodes.profile)[jnp.argmin(jnp.abs(nodes.T - met.T_perc))]
    return R * curves.H_hot * jnp.exp(value_at(curves.log_H, met.position)) / met.R_star_H


def _window_code(table: Table, pair: Pair, completes: Flag) -> Integer:
    """The status of the window itself: ok if bubbles that move at the speed of light would meet."""
    log_volume, never = table.curves.log_volume[-1], table.code == Code.no_nucleation
    is_cut_short = ~completes & (table.window.cold < 1.01 * pair.T_cold) & ~pair.reaches_zero
    return first_failure(
        (pair.stops_at_T_min & (never | is_cut_short), Code.out_of_range),
        (never, Code.no_percolation),
        (table.window.opens_late, Code.never_metastable),
        (table.code != Code.ok, table.code),
        (~jnp.isfinite(log_volume), Code.not_finite),
        (is_cut_short, Code.phase_lost),
        (log_volume < PERCOLATED, Code.no_percolation),
    )


@result_kernel
def _summarise(
    theory: Theory,
    pair: Pair,
    table: Table,
    met: Meeting,
    minima: Minima,
    reheated: Reheated,
    wall: tuple[Integer, Integer],
) -> tuple[Moment, Course]:
    """The numbers of an event, and its status: the first of the listed conditions that applies.

    `wall` holds the rule for the walls' speed, and the code of the search for that speed.
    """
    curves, (rule, wall_code) = table.curves, wall
    false, true = plasmas_at(theory.light_dof, met.T_perc, minima)
    alpha, alpha_trace = strengths(false, true, minima.drop)
    log_volume = curves.log_volume + 3 * jnp.log(met.v_wall)
    completes = log_volume[-1] >= COMPLETE
    noise = EPS * jnp.abs(false.pressure) / (false.energy - pair.ground.energy)
    window_code = _window_code(table, pair, completes)
    code = first_failure(
        (window_code != Code.ok, window_code),
        (wall_code != Code.ok, wall_code),
        (log_volume[-1] < PERCOLATED, Code.no_percolation),
        (is_swamped(false, minima.drop), Code.inaccurate),
        (~is_counted(false, true), Code.missing_light_dof),
        ((rule == Rule.jouguet) & (alpha <= 0), Code.inverse_transition),
        (~reheated.found, Code.phase_lost),
        (~(table.error < MOST_SLOPE_ERROR) | (noise > _NOISIEST_ENERGY), Code.inaccurate),
        (~completes, Code.no_completion),
        (reheated.coexists, Code.reheats_to_coexistence),
        (_birth_size(table, met) > _LARGEST_BIRTH, Code.large_bubbles),
    )
    phases = BothPhases(
        false=false, true=true, true_vacuum=minima.second.x, alpha=alpha, alpha_trace=alpha_trace
    )
    met = met._replace(T_complete=jnp.where(completes & ~reheated.coexists, met.T_complete, np.nan))
    beta = curves.panels.across(table.window.samples.values.beta_over_H, met.position)
    moment = moment_of(theory, met, beta, phases, reheated, pair.ground.energy)
    # The false vacuum's physical volume, a³ exp(−I), shrinks if dI/d ln a exceeds 3.
    growth = value_at(derivative(log_volume) / derivative(curves.log_a), met.position)
    course = Course(
        shrinking=has_values(code) & (np.exp(PERCOLATED) * growth > 3),
        T=curves.temperature(GRID),
        false_fraction=jnp.exp(-jnp.exp(log_volume)),
        code=code,
        has_values=has_values(code),
    )
    return blank_unless(course.has_values, moment), course


def grow(theory: Theory, pair: Pair, v_wall: Scalar, rule: Rule) -> tuple[Moment, Course, Grown]:
    """Solve an event. Nothing here has derivatives."""
    table = tabulate(theory, pair, *_target(pair.is_found, v_wall, np.int32(rule)))
    equilibrium, wall_code, limits = None, np.int32(Code.ok), pair.without_tracks()
    if rule == Rule.lte:
        v_wall, wall_code, equilibrium = equilibrium_speed(theory, pair, table)
    met, has_failed = _meet(table, v_wall, wall_code, np.int32(rule))
    minima, reheated = reheat(theory, pair, met.T_perc, has_failed)
    # Without V the kernel is the same for every model.
    plasma_only = theory._replace(V=cast(Function, None), rough=None, fluctuating=None)
    wall = (np.int32(rule), wall_code)
    moment, course = _summarise(plasma_only, limits, table, met, minima, reheated, wall)
    grown = Grown(
        samples=table.window.samples.trimmed(),
        T_perc=moment.T_perc,
        pair=limits,
        minima=minima.both.x,
        reheated=reheated,
        equilibrium=equilibrium,
    )
    return moment, course, grown


def smooth_event(rule: Rule, grown: Grown, inputs: tuple[Theory, Scalar]) -> Moment:
    """An event's numbers, moving with the couplings and with the walls' given speed."""
    theory, v_wall = inputs
    samples = smooth_samples(theory, grown.samples, grown.T_perc)
    ground_energy = smooth_ground_energy(theory.V, grown.pair.ground)
    curves = integrate(theory, samples, ground_energy)
    if rule == Rule.jouguet:
        known = grown.samples.values
        vacua = jnp.stack([known.false, known.true], axis=1)
        alphas = jax.vmap(lambda T, own: smooth_phases(theory, T, own).alpha)(
            samples.values.T, vacua
        )
        v_wall = jouguet_wall(curves, alphas)
    if grown.equilibrium is not None:
        v_wall = smooth_speed(grown.equilibrium, theory, curves)
    met = meeting(curves, v_wall)
    phases = smooth_phases(theory, met.T_perc, grown.minima)
    reheated = smooth_reheating(theory, grown.reheated, grown.pair, phases.false.energy)
    return moment_of(theory, met, curves.beta_over_H(met.position), phases, reheated, ground_energy)
