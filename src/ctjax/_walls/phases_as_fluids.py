"""The model's own equation of state, tabulated along two phases so that V stays out of the flow.

The flow about a wall needs w(T) and p(T) of both phases at many temperatures. So V is minimised
once at a grid of temperatures, the knots, and the entropy and heat capacity there are interpolated
(`fluids.py`). Integrating the entropy gives each pressure up to a constant. The two constants are
tied together by the drop V_false − V_true at one temperature. `smooth_table` builds the same table
with its derivatives in the couplings.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from .._arrays import Array, Integer, Scalar
from .._compilation.function import Function
from .._compilation.kernels import kernel
from .._nucleation.decay import plasmas_at
from .._nucleation.derivatives import smooth_plasmas
from .._nucleation.pair import Ground, Pair, smooth_ground_energy
from .._numerics.differences import difference
from .._numerics.implicit import only_if
from .._numerics.linalg import norm
from .._numerics.loops import pick
from .._numerics.minimise import Outcome
from .._phases.continuation import on_track
from .._phases.critical import minima_on, overlap
from .._phases.minima import Minima, settle_all
from .._plasma.equation_of_state import Plasma, is_counted, plasma, strengths
from .._potential.model import Theory
from .._reporting.status import Code, first_failure
from .fluids import KNOTS, EquationOfState, Grid, Tabulated, grid_between, tabulated


class Knots(NamedTuple):
    """The minima behind a table. The second axis is that of the false and the true phase."""

    grids: tuple[Grid, Grid]
    minima: Float[Array, "knots 2 n"]
    is_stable: Bool[Array, "knots 2"]
    tied: Float[Array, "2 n"]  # both minima at the grids' `unit`, where the pressures are tied
    ground: Ground


@kernel
def _plan(
    light_dof: Function, pair: Pair, T: Scalar, here: Minima, coldest: Scalar, hottest: Scalar
) -> tuple[tuple[Grid, Grid], Float[Array, "knots 2 n+2"], Integer]:
    """Choose each phase's grid of temperatures, and list the minimisations at its knots.

    The grids hold every flow of the template model twice over. The last result is a status code.

    A flow changes the temperature by a share of order √α.
    """
    false, true = plasmas_at(light_dof, T, here)
    root = jnp.sqrt(jnp.abs(strengths(false, true, here.drop)[0]))
    hot = hottest * (1 + 6 * root) ** 0.55
    thinner = jnp.clip(false.entropy / true.entropy, 1.0, 1e4) ** 0.25
    wanted = ((0.99 * coldest, hot), (coldest * jnp.maximum(0.05, 1 - 3 * root), hot * thinner))
    tracks, grids, tasks = (pair.false, pair.true), [], []
    radius = 1e-3 * norm(here.first.x - here.second.x)
    for i, (track, (cold, hot)) in enumerate(zip(tracks, wanted)):
        cold, hot = jnp.maximum(cold, track.T[0] * (1 + 1e-7)), jnp.minimum(hot, track.T[-1])
        grids.append(grid := grid_between(cold, hot, T, *pick(pair.steps, i)))
        knots = grid.temperature(grid.knots)
        tasks.append(jnp.column_stack([on_track(track, knots), knots, radius * np.ones(KNOTS)]))
    low, high = overlap(*tracks)
    code = first_failure(
        (~((T >= low) & (T <= high)), Code.no_coexistence),
        (~is_counted(false, true), Code.missing_light_dof),
    )
    return (grids[0], grids[1]), jnp.where(code == Code.ok, jnp.stack(tasks, axis=1), np.nan), code


def _fluid(knots: Knots, plasmas: Plasma, phase: int) -> Tabulated:
    """A table holds between the nearest knots on either side of T that have no stable plasma."""
    grid, is_stable, index = knots.grids[phase], knots.is_stable[:, phase], np.arange(KNOTS)
    T = grid.temperature(grid.knots)
    first = jnp.max(jnp.where(~is_stable & (T < grid.unit), index + 1, 0))
    last = jnp.min(jnp.where(~is_stable & (T > grid.unit), index - 1, KNOTS - 1))
    entropy, heat_capacity = (
        jnp.where(is_stable, x[:, phase], 0.0) for x in (plasmas.entropy, plasmas.heat_capacity)
    )
    return tabulated(grid, entropy, heat_capacity, jnp.stack([T[first], T[last]]))


def _equation_of_state(
    knots: Knots, plasmas: Plasma, drop: Scalar, energy: Scalar
) -> EquationOfState:
    false, true = _fluid(knots, plasmas, 0), _fluid(knots, plasmas, 1)
    return EquationOfState(false=false, true=true, T=false.grid.unit, drop=drop, energy=energy)


def _temperatures(grids: tuple[Grid, Grid]) -> Float[Array, "knots 2"]:
    return jnp.stack([grid.temperature(grid.knots) for grid in grids], axis=1)


@kernel
def _table(
    light_dof: Function,
    grids: tuple[Grid, Grid],
    found: Minima,
    here: Minima,
    ground: Ground,
    code: Integer,
) -> tuple[EquationOfState, Integer, Knots]:
    """Build the equation of state from the minima `found` at the knots, and check that it holds
    at T.
    """
    both, T = found.both, grids[0].unit
    plasmas = jax.vmap(jax.vmap(lambda *own: plasma(light_dof, *own)))(
        _temperatures(grids), both.value, both.gradient, both.hessian
    )
    is_stable = (
        (both.outcome == Outcome.minimum) & (plasmas.entropy > 0) & (plasmas.heat_capacity > 0)
    )
    knots = Knots(grids=grids, minima=both.x, is_stable=is_stable, tied=here.both.x, ground=ground)
    energy = plasmas_at(light_dof, T, here)[0].energy - ground.energy
    table = _equation_of_state(knots, plasmas, here.drop, energy)
    holds = [(side.valid[0] <= T) & (T <= side.valid[1]) for side in (table.false, table.true)]
    code = first_failure((code != Code.ok, code), (~(holds[0] & holds[1]), Code.phase_ends))
    return table, code, knots


def tabulate_phases(
    theory: Theory, pair: Pair, T: Scalar, coldest: Scalar, hottest: Scalar
) -> tuple[EquationOfState, Integer, Knots]:
    """Tabulate both phases for walls that move into plasma between `coldest` and `hottest`.

    It returns the table, a status code, and the `Knots` that `smooth_table` needs.
    """
    here = minima_on(theory.V, pair.false, pair.true, T, pair.scales)
    grids, tasks, code = _plan(theory.light_dof, pair, T, here, coldest, hottest)
    found = settle_all(theory.V, tasks, pair.scales, compare=False)
    return _table(theory.light_dof, grids, found, here, pair.ground, code)


def smooth_table(knots: Knots, theory: Theory) -> EquationOfState:
    """The table, moving with the couplings. Its knots keep their temperatures."""
    T, is_stable = knots.grids[0].unit, knots.is_stable
    # The last row is that of the tie, which also stands in for knots that have no plasma.
    places = jnp.append(
        jnp.where(is_stable[..., None], knots.minima, knots.tied), knots.tied[None], 0
    )
    temperatures = jnp.append(jnp.where(is_stable, _temperatures(knots.grids), T), T * np.ones(2))
    moved, plasmas = smooth_plasmas(theory, temperatures, places.reshape(-1, places.shape[-1]))
    plasmas = jax.tree.map(lambda x: x.reshape(-1, 2), plasmas)
    drop = difference(lambda phi: theory.V(phi, T), *moved[-2:])[0]
    energy = plasmas.energy[-1, 0] - smooth_ground_energy(theory.V, knots.ground)
    at_knots = only_if(is_stable, jax.tree.map(lambda x: x[:-1], plasmas))
    return _equation_of_state(knots, at_knots, drop, energy)
