"""Walls in local equilibrium at T_perc, which itself depends on their speed."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from .._arrays import Array
from .._compilation.kernels import kernel
from .._nucleation.decay import Pair
from .._nucleation.rate_integrals import Curves, Table, position_of
from .._numerics.loops import iterate
from .._potential.model import Theory
from .._reporting.status import Code, first_failure
from .._walls.fluids import EquationOfState, Fluids
from .._walls.measures import smooth_flow
from .._walls.phases_as_fluids import smooth_table, tabulate_phases
from .._walls.solver import Rule
from .._walls.wall import solve_wall

PERCOLATED = np.log(-np.log(0.71))  # ln I
SLOWEST = 0.003  # The window of temperatures is wide enough for walls this slow.
_MOST_ROUNDS, _SETTLED = 30, 1e-9


def percolation_temperature(curves: Curves, v_wall: Any) -> Any:
    """T_perc for walls of a given speed."""
    return curves.temperature(position_of(curves.log_volume, PERCOLATED - 3 * jnp.log(v_wall)))


class _Guess(NamedTuple):
    """The secant method on v_LTE(T_perc(v)) − v, which falls with v."""

    v: Float[Array, ""]
    last: Float[Array, "2"]  # the speed before, and its miss
    fluids: Fluids
    wall: Any  # the solution and its measures
    rounds: Int[Array, ""]
    code: Int[Array, ""]
    done: Bool[Array, ""]


@kernel
def _temperatures(curves: Curves, pair: Pair) -> Any:
    speeds = np.array([0.5, SLOWEST, 1.0])
    return jnp.nan_to_num(
        jax.vmap(lambda v: percolation_temperature(curves, v))(speeds), nan=pair.T_hot
    )


@kernel
def _start(curves: Curves, phases: EquationOfState, window_code: Any, table_code: Any) -> _Guess:
    code = first_failure((window_code != Code.ok, window_code), (True, table_code))
    v, fluids = jnp.ones(()), phases.at(percolation_temperature(curves, 1.0))
    blank = jax.eval_shape(solve_wall, fluids, v, np.int32(Rule.lte), code)[:2]
    wall = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), blank)
    return _Guess(v, jnp.full(2, np.nan), fluids, wall, jnp.int32(0), code, code != Code.ok)


@kernel
def _improve(now: _Guess, solved: Any, curves: Curves, phases: EquationOfState) -> _Guess:
    solution, measures, v_jouguet, *_ = solved
    passes = solution.code == Code.passes_jouguet
    miss = jnp.where(passes, v_jouguet, measures.v_wall) - now.v
    slope = (miss - now.last[1]) / (now.v - now.last[0])
    v = now.v - miss / jnp.where(slope < -0.5, slope, -1.0)
    v = jnp.clip(v, now.v / 10, 1.0)
    settled = jnp.abs(miss) < _SETTLED
    done = settled | ~jnp.isfinite(v) | (now.rounds >= _MOST_ROUNDS)
    code = first_failure((solution.code != Code.ok, solution.code), (~settled, Code.not_converged))
    fluids = phases.at(percolation_temperature(curves, v))
    return _Guess(v, jnp.stack([now.v, miss]), fluids, solved[:2], now.rounds + 1, code, done)


def equilibrium_speed(theory: Theory, pair: Pair, table: Table) -> tuple[Any, Any, Any]:
    """The speed, a code, and what `smooth_speed` needs."""
    curves = table.curves
    T = _temperatures(curves, pair._replace(false=None, true=None))
    phases, code, _, tabulated = tabulate_phases(theory, pair, T[0], T[1], T[2])

    def step(now: _Guess) -> _Guess:
        solved = solve_wall(now.fluids, np.float64(1), np.int32(Rule.lte), np.int32(Code.ok))
        return _improve(now, solved, curves, phases)

    last = iterate(step, _start(curves, phases, table.window.code, code), theory)
    return last.v, last.code, (tabulated, last.wall)


def _at_percolation(inputs: tuple[Curves, EquationOfState], v_wall: Any) -> tuple[Fluids, Any]:
    return inputs[1].at(percolation_temperature(inputs[0], v_wall)), 1.0


def smooth_speed(solved: Any, theory: Theory, curves: Curves) -> Any:
    """That speed, moving with the couplings."""
    tabulated, (solution, measures) = solved
    inputs = (curves, smooth_table(tabulated, theory))
    return smooth_flow(_at_percolation, solution, measures, inputs)[1].v_wall
