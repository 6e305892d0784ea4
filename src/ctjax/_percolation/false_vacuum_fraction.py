"""Where the bubbles meet, and how far the true phase then reheats."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from .._arrays import Array
from .._compilation.kernels import kernel
from .._nucleation.decay import Pair, plasmas_at, smooth_plasmas, smooth_strengths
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
from .._numerics.implicit import blank_unless, smooth_root
from .._numerics.linalg import EPS
from .._numerics.loops import iterate
from .._numerics.minimise import Outcome
from .._phases.critical import guesses
from .._phases.minima import Minima, settle_two
from .._plasma.equation_of_state import is_counted, is_swamped, jouguet, strengths
from .._potential.model import Theory
from .._reporting.status import Code, Status, first_failure

_PERCOLATED, _COMPLETE = np.log(-np.log(0.71)), np.log(-np.log(0.01))  # values of ln I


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


class _Reheating(NamedTuple):
    """Newton's method in T⁴ on e_true(T) = e_false(T_perc)."""

    T: Float[Array, ""]
    true: Float[Array, " n"]
    dof: Float[Array, ""]
    iterations: Int[Array, ""]
    found: Bool[Array, ""]
    done: Bool[Array, ""]


@kernel
def _goal(code: Any, v_wall: Any, jouguet_wall: Any) -> tuple[Any, Any]:
    slowest = jnp.where(jouguet_wall, np.sqrt(1 / 3), v_wall)
    usable = (code == Code.ok) | (code == Code.no_nucleation)
    valid = usable & (v_wall > 0) & (v_wall <= 1)
    return _COMPLETE - 3 * jnp.log(slowest), first_failure((~valid, Code.bad_input))


@kernel
def _first_look(table: Table, v_wall: Any, jouguet_wall: Any, pair: Pair) -> Any:
    alphas = table.window.nodes.values.alpha
    fastest = _percolate(table.curves, v_wall, alphas).v_wall
    percolated = _percolate(table.curves, jnp.where(jouguet_wall, fastest, v_wall), None)
    skip, found = table.window.code != Code.ok, jnp.array(False)
    return percolated, _Reheating(
        percolated.T_perc, pair.ground, 0 * v_wall, jnp.int32(0), found, skip
    )


@kernel
def _reheat(
    now: _Reheating, minima: Minima, light_dof: Any, at_perc: Minima, T_perc: Any, pair: Pair
) -> _Reheating:
    true = plasmas_at(light_dof, now.T, minima)[1]
    missing = plasmas_at(light_dof, T_perc, at_perc)[0].energy - true.energy
    growth = jnp.clip(1 + 4 * missing / (now.T * true.heat_capacity), 0.1, 1e4) ** 0.25
    T = jnp.minimum(now.T * growth, (now.T + 3 * pair.true.T[-1]) / 4)
    noise = jnp.minimum(10 * EPS * jnp.abs(true.pressure / true.enthalpy), 1e-5)
    found = (jnp.abs(growth - 1) < 1e-10 + noise) & (minima.second.outcome == Outcome.minimum)
    done = found | (now.iterations >= 60) | ~jnp.isfinite(T)
    return _Reheating(T, minima.second.x, true.dof, now.iterations + 1, found, done)


@kernel
def _summarise(
    light_dof: Any,
    table: Table,
    percolated: _Percolated,
    minima: Minima,
    heat: _Reheating,
    pair: Pair,
) -> Any:
    curves, window = table.curves, table.window
    false, true = plasmas_at(light_dof, percolated.T_perc, minima)
    log_volume = curves.log_volume + 3 * jnp.log(percolated.v_wall)
    completes = log_volume[-1] >= _COMPLETE
    cut_short = ~completes & (window.cold < 1.01 * pair.T_cold) & (pair.T_cold > 2 * pair.T_zero)
    noise = EPS * jnp.abs(false.pressure) / (false.energy - pair.ground_value)
    code = first_failure(
        (window.code == Code.no_nucleation, Code.no_percolation),
        (window.code != Code.ok, window.code),
        (~jnp.isfinite(log_volume[-1]), Code.not_finite),
        (cut_short, Code.phase_lost),
        (log_volume[-1] < _PERCOLATED, Code.no_percolation),
        (is_swamped(false, minima.drop), Code.inaccurate),
        (~is_counted(false, true), Code.missing_light_dof),
        (~heat.found, Code.phase_lost),
        (~(table.error < 1e-2) | (noise > 1e-4), Code.inaccurate),
        (~completes, Code.no_completion),
    )
    values = (
        percolated.T_perc,
        jnp.where(completes, percolated.T_complete, np.nan),
        heat.T,
        *strengths(false, true, minima.drop),
        across(window.nodes.values.beta_over_H, percolated.position),
        percolated.R_star_H,
        percolated.v_wall,
        false.dof,
        heat.dof,
    )
    has_values = (code == Code.ok) | (code == Code.no_completion)
    growth = value_at(derivative(log_volume) / derivative(curves.log_a), percolated.position)
    shrinking = has_values & (np.exp(_PERCOLATED) * growth > 3)
    T = curves.temperature(np.linspace(0, 1, len(log_volume)))
    shown = (shrinking, T, jnp.exp(-jnp.exp(log_volume)), Status(code))
    return blank_unless(has_values, values), shown, has_values


def grow(theory: Theory, pair: Pair, v_wall: Any, jouguet_wall: bool, code: Any) -> tuple[Any, ...]:
    """An event's values, its parts without derivatives, whether it has values, and its solution."""

    def minima_at(T: Any) -> Minima:
        return settle_two(theory.V, *guesses(pair.false, pair.true, T), pair.scales)

    flag, light_dof = np.bool_(jouguet_wall), theory.light_dof
    goal, code = _goal(code, v_wall, flag)
    table = tabulate(theory, pair, goal, np.False_, code)
    percolated, heat = _first_look(table, v_wall, flag, pair)
    minima = minima_at(percolated.T_perc)
    heat = iterate(
        lambda now: _reheat(now, minima_at(now.T), light_dof, minima, percolated.T_perc, pair),
        heat,
        theory,
    )
    values, shown, ok = _summarise(light_dof, table, percolated, minima, heat, pair)
    slim = pair._replace(false=None, true=None)
    solved = (table.window.nodes.values, values[0], slim, minima.first.x, minima.second.x, heat)
    return values, shown, ok, solved


def _energy_miss(T: Any, true: Array, inputs: tuple[Theory, Any]) -> Any:
    return smooth_plasmas(inputs[0], T, true[None])[1].energy[0] - inputs[1]


@functools.cache
def smooth_event(jouguet_wall: bool) -> Any:
    """The function that gives an event's values their derivatives."""

    def smooth(solved: Any, inputs: tuple[Theory, Any]) -> tuple[Any, ...]:
        (nodes, T_perc, pair, false, true, heat), (theory, v_wall) = solved, inputs
        T = moving_temperatures(theory, nodes, T_perc)
        curves, alphas = smooth_curves(theory, T, nodes, pair), None
        if jouguet_wall:
            alphas = jax.vmap(lambda *a: smooth_strengths(theory, *a)[0])(
                T, nodes.false, nodes.true
            )
        met = _percolate(curves, v_wall, alphas)
        alpha, alpha_trace, _, old, _ = smooth_strengths(theory, met.T_perc, false, true)
        T_reheat = smooth_root(_energy_miss, heat.T, heat.true, (theory, old.energy))
        dof_reheat = smooth_plasmas(theory, T_reheat, heat.true[None])[1].dof[0]
        return (
            met.T_perc, met.T_complete, T_reheat, alpha, alpha_trace,
            curves.beta_over_H(met.position), met.R_star_H, met.v_wall, old.dof, dof_reheat,
        )  # fmt: skip

    return smooth
