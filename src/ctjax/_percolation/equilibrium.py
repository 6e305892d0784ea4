"""Walls in local equilibrium at T_perc, which itself depends on their speed.

Their speed is the root of v − v_LTE(T_perc(v)), which rises with v.

v_LTE(T) is the speed of a wall that makes no entropy, in plasma at T (`_walls/solver.py`). Each
trial v gives a T_perc from the `Curves`, the integrals of the rate across the window of
temperatures in which bubbles form (`_nucleation/rate_integrals.py`). The wall is then solved at
that T_perc, with an equation of state that is tabulated once.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._arrays import Array, Flag, Integer, Scalar
from .._compilation.kernels import kernel
from .._nucleation.pair import Pair
from .._nucleation.rate_integrals import Curves
from .._nucleation.window import Table
from .._numerics.loops import iterate
from .._numerics.roots import Bracket, first_bracket, narrow
from .._potential.model import Theory
from .._reporting.status import Code, first_failure
from .._walls.fluids import EquationOfState, Fluids
from .._walls.measures import smooth_flow
from .._walls.phases_as_fluids import Knots, smooth_table, tabulate_phases
from .._walls.solver import Rule
from .._walls.wall import SolvedWall, solve_wall
from .moment import PERCOLATED, position_at

SLOWEST = 0.003  # The window of temperatures is wide enough for walls this slow.
_SETTLED = 1e-9


class Equilibrium(NamedTuple):
    """What the derivatives of the speed need of its solution."""

    knots: Knots
    wall: SolvedWall


class _Speed(NamedTuple):
    """The state of the search."""

    bracket: Bracket
    fluids: Fluids  # at T_perc of the next trial
    wall: SolvedWall
    code: Integer
    done: Flag


def _T_perc(curves: Curves, v_wall: Scalar) -> Scalar:
    return curves.temperature(position_at(curves, PERCOLATED, v_wall))


@kernel
def _temperatures(curves: Curves, T_hot: Scalar) -> Float[Array, "3"]:
    """T_perc for a typical, the slowest and the fastest wall."""
    speeds = np.array([0.5, SLOWEST, 1.0])
    return jnp.nan_to_num(jax.vmap(lambda v: _T_perc(curves, v))(speeds), nan=T_hot)


@kernel
def _begin(curves: Curves, phases: EquationOfState, window_code: Integer, own: Integer) -> _Speed:
    """The state before the first wall is solved. The first trial speed is that of light."""
    code = first_failure((window_code != Code.ok, window_code), (True, own))
    bracket, fluids = first_bracket((1e-6, 1.0), 1.0, 1.0), phases.at(_T_perc(curves, 1.0))
    shapes = jax.eval_shape(solve_wall, fluids, bracket.x, np.int32(Rule.lte), code)
    wall = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
    return _Speed(bracket=bracket, fluids=fluids, wall=wall, code=code, done=code != Code.ok)


@kernel
def _improve(now: _Speed, wall: SolvedWall, curves: Curves, phases: EquationOfState) -> _Speed:
    """Take in the wall that was solved at one trial's T_perc, and choose the next trial speed."""
    code = wall.solution.code
    speed = jnp.where(code == Code.passes_jouguet, wall.v_jouguet, wall.measures.v_wall)
    miss = now.bracket.x - speed
    bracket = narrow(now.bracket, miss, _SETTLED)
    # A bracket also closes on a jump, as where the wall starts to pass the Jouguet speed.
    is_settled = bracket.last.found & (jnp.abs(miss) < 1e3 * _SETTLED)
    return _Speed(
        bracket=bracket,
        fluids=phases.at(_T_perc(curves, bracket.x)),
        wall=wall,
        code=first_failure((code != Code.ok, code), (~is_settled, Code.not_converged)),
        done=bracket.done,
    )


def equilibrium_speed(
    theory: Theory, pair: Pair, table: Table
) -> tuple[Scalar, Integer, Equilibrium]:
    """The speed, a code, and what `smooth_speed` needs."""
    curves = table.curves
    phases, code, knots = tabulate_phases(theory, pair, *_temperatures(curves, pair.T_hot))

    def step(now: _Speed) -> _Speed:
        wall = solve_wall(now.fluids, np.float64(1), np.int32(Rule.lte), np.int32(Code.ok))
        return _improve(now, wall, curves, phases)

    last = iterate(step, _begin(curves, phases, table.code, code), theory)
    return last.wall.measures.v_wall, last.code, Equilibrium(knots=knots, wall=last.wall)


def _at_percolation(
    inputs: tuple[Curves, EquationOfState], v_wall: Scalar
) -> tuple[Fluids, Scalar]:
    curves, phases = inputs
    return phases.at(_T_perc(curves, v_wall)), 1.0


def smooth_speed(solved: Equilibrium, theory: Theory, curves: Curves) -> Scalar:
    """The speed, moving with the couplings."""
    inputs, wall = (curves, smooth_table(solved.knots, theory)), solved.wall
    return smooth_flow(_at_percolation, wall.solution, wall.measures, inputs)[1].v_wall
