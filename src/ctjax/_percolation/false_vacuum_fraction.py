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
from .._nucleation.decay import Pair, plasmas_at, smooth_strengths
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
from .._plasma.equation_of_state import is_counted, is_swamped, jouguet, strengths
from .._potential.model import Theory
from .._reporting.status import Code, Status, first_failure
from .reheating import Reheating, reheat, smooth_reheating

_PERCOLATED, _COMPLETE = np.log(-np.log(0.71)), np.log(-np.log(0.01))  # values of ln I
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
        faster = lambda _, v: jouguet(jnp.exp(across(jnp.log(alphas), position(_PERCOLATED, v))))
        v_wall = jax.lax.fori_loop(0, 6, faster, v_wall)
    at = position(_PERCOLATED, v_wall)
    survivors = curves.births * jnp.exp(-(v_wall**3) * jnp.exp(curves.log_volume))
    log_size = curves.log_H + curves.log_a - log_integral(survivors) / 3
    T_complete = curves.temperature(position(_COMPLETE, v_wall))
    return _Percolated(
        at, curves.temperature(at), T_complete, jnp.exp(value_at(log_size, at)), v_wall
    )


def has_values(code: Any) -> Any:
    """Whether an event with this code has its values at T_perc."""
    return functools.reduce(operator.or_, (code == int(Code[name]) for name in WITH_VALUES))


@kernel
def _goal(code: Any, v_wall: Any, jouguet_wall: Any) -> tuple[Any, Any]:
    slowest = jnp.where(jouguet_wall, np.sqrt(1 / 3), v_wall)
    usable = (code == Code.ok) | (code == Code.no_nucleation) | (code == Code.out_of_range)
    valid = usable & (v_wall > 0) & (v_wall <= 1)
    return _COMPLETE - 3 * jnp.log(slowest), first_failure((~valid, Code.bad_input))


@kernel
def _first_look(table: Table, v_wall: Any, jouguet_wall: Any, pair: Pair) -> Any:
    alphas = table.window.nodes.values.alpha
    fastest = _percolate(table.curves, v_wall, alphas).v_wall
    percolated = _percolate(table.curves, jnp.where(jouguet_wall, fastest, v_wall), None)
    return percolated, table.window.code != Code.ok


@result_kernel
def _summarise(
    light_dof: Any,
    table: Table,
    percolated: _Percolated,
    minima: Minima,
    heat: Reheating,
    pair: Pair,
) -> Any:
    curves, window = table.curves, table.window
    false, true = plasmas_at(light_dof, percolated.T_perc, minima)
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
        (~jnp.isfinite(log_volume[-1]), Code.not_finite),
        (cut_short, Code.phase_lost),
        (log_volume[-1] < _PERCOLATED, Code.no_percolation),
        (is_swamped(false, minima.drop), Code.inaccurate),
        (~is_counted(false, true), Code.missing_light_dof),
        (~heat.found, Code.phase_lost),
        (~(table.error < 1e-2) | (noise > 1e-4), Code.inaccurate),
        (~completes, Code.no_completion),
        (heat.coexists, Code.reheats_to_coexistence),
    )
    values = (
        percolated.T_perc,
        jnp.where(completes & ~heat.coexists, percolated.T_complete, np.nan),
        heat.T,
        *strengths(false, true, minima.drop),
        across(window.nodes.values.beta_over_H, percolated.position),
        percolated.R_star_H,
        percolated.v_wall,
        false.dof,
        heat.dof,
    )
    usable = has_values(code)
    growth = value_at(derivative(log_volume) / derivative(curves.log_a), percolated.position)
    shrinking = usable & (np.exp(_PERCOLATED) * growth > 3)
    T = curves.temperature(np.linspace(0, 1, len(log_volume)))
    shown = (shrinking, T, jnp.exp(-jnp.exp(log_volume)), Status(code))
    return blank_unless(usable, values), shown, usable


def grow(theory: Theory, pair: Pair, v_wall: Any, jouguet_wall: bool, code: Any) -> tuple[Any, ...]:
    """An event's values, its parts without derivatives, whether it has values, and its solution."""
    flag, light_dof = np.bool_(jouguet_wall), theory.light_dof
    goal, code = _goal(code, v_wall, flag)
    table = tabulate(theory, pair, goal, np.False_, code)
    percolated, failed = _first_look(table, v_wall, flag, pair)
    minima = minima_on(theory.V, pair.false, pair.true, percolated.T_perc, pair.scales)
    heat = reheat(theory, pair, percolated.T_perc, minima, failed)
    values, shown, ok = _summarise(light_dof, table, percolated, minima, heat, pair)
    slim = pair._replace(false=None, true=None)
    solved = (table.window.nodes.values, values[0], slim, minima.first.x, minima.second.x, heat)
    return values, shown, ok, solved


def smooth_event(jouguet_wall: bool, solved: Any, inputs: tuple[Theory, Any]) -> tuple[Any, ...]:
    """An event's values, moving with the couplings and the wall's speed."""
    (nodes, T_perc, pair, false, true, heat), (theory, v_wall) = solved, inputs
    T = moving_temperatures(theory, nodes, T_perc)
    curves, alphas = smooth_curves(theory, T, nodes, pair), None
    if jouguet_wall:
        alphas = jax.vmap(lambda *a: smooth_strengths(theory, *a)[0])(T, nodes.false, nodes.true)
    met = _percolate(curves, v_wall, alphas)
    alpha, alpha_trace, _, old, _ = smooth_strengths(theory, met.T_perc, false, true)
    T_reheat, dof_reheat = smooth_reheating(theory, heat, pair, old.energy)
    return (
        met.T_perc, met.T_complete, T_reheat, alpha, alpha_trace,
        curves.beta_over_H(met.position), met.R_star_H, met.v_wall, old.dof, dof_reheat,
    )  # fmt: skip
