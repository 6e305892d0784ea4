"""Where the false vacuum's share of space has fallen so far that the bubbles meet."""

import functools
import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._arrays import Array
from .._compilation.kernels import kernel, result_kernel
from .._nucleation.decay import Pair, plasmas_at, smooth_ground, smooth_strengths
from .._nucleation.rate_integrals import (
    Curves,
    Table,
    across,
    derivative,
    log_integral,
    moving_temperatures,
    position_of,
    smooth_curves,
    tabulate,
    value_at,
)
from .._numerics.implicit import blank_unless
from .._numerics.linalg import EPS
from .._phases.critical import minima_on
from .._phases.minima import Minima
from .._plasma.equation_of_state import Plasma, is_counted, is_swamped, jouguet, strengths
from .._plasma.visible_sector import extra_neutrinos, radiation, redshift
from .._potential.model import Theory
from .._reporting.status import Code, Status, first_failure
from .._walls.solver import Rule
from .equilibrium import PERCOLATED, SLOWEST, equilibrium_speed, smooth_speed
from .reheating import Reheating, reheat, smooth_reheating

_COMPLETE = np.log(-np.log(0.01))  # ln I
WITH_VALUES = ("ok", "no_completion", "reheats_to_coexistence")


class _Percolated(NamedTuple):
    position: Float[Array, ""]
    T_perc: Float[Array, ""]
    T_complete: Float[Array, ""]
    R_star_H: Float[Array, ""]
    v_wall: Float[Array, ""]


def _percolate(curves: Curves, v_wall: Any, alphas: Float[Array, " nodes"] | None) -> _Percolated:
    """With `alphas`, the walls move at the Jouguet speed of α at percolation."""

    def position(level: float, v: Any) -> Any:
        return position_of(curves.log_volume, level - 3 * jnp.log(v))

    if alphas is not None:
        faster = lambda _, v: jouguet(jnp.exp(across(jnp.log(alphas), position(PERCOLATED, v))))
        v_wall = jax.lax.fori_loop(0, 6, faster, v_wall)
    at = position(PERCOLATED, v_wall)
    survivors = curves.births * jnp.exp(-(v_wall**3) * jnp.exp(curves.log_volume))
    log_size = curves.log_H + curves.log_a - log_integral(survivors) / 3
    T_complete = curves.temperature(position(_COMPLETE, v_wall))
    return _Percolated(
        at, curves.temperature(at), T_complete, jnp.exp(value_at(log_size, at)), v_wall
    )


def has_values(code: Any) -> Any:
    """Whether an event with this code has its values at T_perc."""
    return functools.reduce(operator.or_, (code == int(Code[name]) for name in WITH_VALUES))


class Surroundings(NamedTuple):
    """What the signal needs to know of the plasma at T_perc, besides α."""

    cs2_false: Float[Array, ""]
    cs2_true: Float[Array, ""]
    psi: Float[Array, ""]
    alpha_total: Float[Array, ""]
    delta_N_eff: Float[Array, ""]
    enthalpy_share: Float[Array, ""]  # w of the false phase over the universe's energy density
    T_redshift: Float[Array, ""]  # with `dof_redshift`, the one plasma that redshifts alike
    dof_redshift: Float[Array, ""]


def _surroundings(
    theory: Theory, false: Plasma, true: Plasma, alpha: Any, ground: Any, reheated: tuple[Any, Any]
) -> Surroundings:
    energy, (T, dof), extra = false.energy - ground, reheated, 0 * alpha
    if (bath := theory.bath) is not None:
        visible, entropy = radiation(bath, false.entropy), 2 * np.pi**2 / 45 * dof * T**3
        energy += visible.energy
        alpha *= false.enthalpy / (false.enthalpy + visible.T * visible.entropy)
        extra = extra_neutrinos(bath, visible, entropy, theory.light_dof(0 * T))
        T, dof = redshift(bath, visible, energy, entropy)
    speeds = [phase.entropy / phase.heat_capacity for phase in (false, true)]
    psi = true.enthalpy / false.enthalpy
    return Surroundings(speeds[0], speeds[1], psi, alpha, extra, false.enthalpy / energy, T, dof)


@kernel
def _goal(code: Any, v_wall: Any, rule: Any) -> tuple[Any, Any]:
    slowest = jnp.stack([v_wall, np.sqrt(1 / 3), SLOWEST])[rule]
    usable = (code == Code.ok) | (code == Code.no_nucleation) | (code == Code.out_of_range)
    valid = usable & (v_wall > 0) & (v_wall <= 1)
    return _COMPLETE - 3 * jnp.log(slowest), first_failure((~valid, Code.bad_input))


@kernel
def _first_look(table: Table, v_wall: Any, jouguet_wall: Any) -> Any:
    alphas = table.window.nodes.values.alpha
    fastest = _percolate(table.curves, v_wall, alphas).v_wall
    percolated = _percolate(table.curves, jnp.where(jouguet_wall, fastest, v_wall), None)
    return percolated, table.window.code != Code.ok


@result_kernel
def _summarise(
    theory: Theory,
    wall_code: Any,
    table: Table,
    percolated: _Percolated,
    minima: Minima,
    heat: Reheating,
    pair: Pair,
) -> Any:
    curves, window = table.curves, table.window
    false, true = plasmas_at(theory.light_dof, percolated.T_perc, minima)
    log_volume = curves.log_volume + 3 * jnp.log(percolated.v_wall)
    completes = log_volume[-1] >= _COMPLETE
    cut_short = ~completes & (window.cold < 1.01 * pair.T_cold) & (pair.T_cold > 2 * pair.T_zero)
    noise = EPS * jnp.abs(false.pressure) / (false.energy - pair.ground_value)
    code = first_failure(
        (
            pair.stops_at_T_min & ((window.code == Code.no_nucleation) | cut_short),
            Code.out_of_range,
        ),
        (window.code == Code.no_nucleation, Code.no_percolation),
        (window.opens_late, Code.never_metastable),
        (window.code != Code.ok, window.code),
        (~jnp.isfinite(curves.log_volume[-1]), Code.not_finite),
        (cut_short, Code.phase_lost),
        (curves.log_volume[-1] < PERCOLATED, Code.no_percolation),
        (wall_code != Code.ok, wall_code),
        (log_volume[-1] < PERCOLATED, Code.no_percolation),
        (is_swamped(false, minima.drop), Code.inaccurate),
        (~is_counted(false, true), Code.missing_light_dof),
        (~heat.found, Code.phase_lost),
        (~(table.error < 1e-2) | (noise > 1e-4), Code.inaccurate),
        (~completes, Code.no_completion),
        (heat.coexists, Code.reheats_to_coexistence),
    )
    alphas = strengths(false, true, minima.drop)
    values = (
        percolated.T_perc,
        jnp.where(completes & ~heat.coexists, percolated.T_complete, np.nan),
        heat.T,
        *alphas,
        across(window.nodes.values.beta_over_H, percolated.position),
        percolated.R_star_H,
        percolated.v_wall,
        false.dof,
        heat.dof,
        _surroundings(theory, false, true, alphas[0], pair.ground_value, (heat.T, heat.dof)),
    )
    usable = has_values(code)
    growth = value_at(derivative(log_volume) / derivative(curves.log_a), percolated.position)
    shrinking = usable & (np.exp(PERCOLATED) * growth > 3)
    T = curves.temperature(np.linspace(0, 1, len(log_volume)))
    shown = (shrinking, T, jnp.exp(-jnp.exp(log_volume)), Status(code))
    return blank_unless(usable, values), shown, usable


@kernel
def _usable_speed(v_wall: Any, code: Any) -> Any:
    return jnp.where(code == Code.ok, v_wall, 1.0)


def grow(theory: Theory, pair: Pair, v_wall: Any, rule: Rule, code: Any) -> tuple[Any, ...]:
    """An event's values, its parts without derivatives, whether it has values, and its solution."""
    goal, code = _goal(code, v_wall, np.int32(rule))
    table, wall, wall_code = tabulate(theory, pair, goal, np.False_, code), None, np.int32(Code.ok)
    if rule == Rule.lte:
        v_wall, wall_code, wall = equilibrium_speed(theory, pair, table)
        v_wall = _usable_speed(v_wall, wall_code)
    slim = pair._replace(false=None, true=None)
    percolated, failed = _first_look(table, v_wall, np.bool_(rule == Rule.jouguet))
    minima = minima_on(theory.V, pair.false, pair.true, percolated.T_perc, pair.scales)
    heat = reheat(theory, pair, percolated.T_perc, minima, failed)
    light = theory._replace(V=None, rough=None, fluctuating=None)  # type: ignore[arg-type]
    values, shown, ok = _summarise(light, wall_code, table, percolated, minima, heat, slim)
    solved = (
        table.window.nodes.values,
        table.window.shifts,
        values[0],
        slim,
        minima.both.x,
        heat,
        wall,
    )
    return values, shown, ok, solved


def smooth_event(rule: Rule, solved: Any, inputs: tuple[Theory, Any]) -> tuple[Any, ...]:
    """An event's values, moving with the couplings and the wall's speed."""
    (nodes, shifts, T_perc, pair, minima, heat, wall), (theory, v_wall) = solved, inputs
    T = moving_temperatures(theory, nodes, T_perc)
    ground, alphas = smooth_ground(theory.V, pair), None
    curves = smooth_curves(theory, T, nodes, ground, shifts)
    if rule == Rule.jouguet:
        alphas = jax.vmap(lambda *a: smooth_strengths(theory, *a)[0])(T, nodes.false, nodes.true)
    met = _percolate(
        curves, smooth_speed(wall, theory, curves) if rule == Rule.lte else v_wall, alphas
    )
    alpha, alpha_trace, _, old, new = smooth_strengths(theory, met.T_perc, *minima)
    reheated = smooth_reheating(theory, heat, pair, old.energy)
    return (
        met.T_perc, met.T_complete, reheated[0], alpha, alpha_trace,
        curves.beta_over_H(met.position), met.R_star_H, met.v_wall, old.dof, reheated[1],
        _surroundings(theory, old, new, alpha, ground, reheated),
    )  # fmt: skip
