"""The model's own equation of state, tabulated along two phases so that V stays out of the flow."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._arrays import Array
from .._compilation.function import Function
from .._compilation.kernels import kernel
from .._nucleation.decay import Pair, plasmas_at, smooth_ground, smooth_plasmas
from .._numerics.differences import difference
from .._numerics.implicit import only_if
from .._numerics.linalg import norm
from .._numerics.minimise import Outcome
from .._phases.continuation import on_track
from .._phases.critical import minima_on, overlap
from .._phases.minima import Minima, settle_all
from .._plasma.equation_of_state import Plasma, is_counted, strengths
from .._potential.model import Theory
from .._reporting.status import Code, first_failure
from .fluids import KNOTS, EquationOfState, knot_temperatures, tabulated


@kernel
def _plan(light_dof: Function, pair: Pair, T: Any, here: Minima, coldest: Any, hottest: Any) -> Any:
    """The ranges, which hold every flow of the template model twice over, and the descents."""
    false, true = plasmas_at(light_dof, T, here)
    root = jnp.sqrt(jnp.abs(strengths(false, true, here.drop)[0]))
    hot = hottest * (1 + 6 * root) ** 0.55
    thinner = jnp.clip(false.entropy / true.entropy, 1.0, 1e4) ** 0.25
    wanted = ((0.99 * coldest, hot), (coldest * jnp.maximum(0.05, 1 - 3 * root), hot * thinner))
    tracks, grids, tasks = (pair.false, pair.true), [], []
    radius = 1e-3 * norm(here.first.x - here.second.x)
    for track, (cold, hot) in zip(tracks, wanted):
        grid = (jnp.maximum(cold, track.T[0] * (1 + 1e-7)), jnp.minimum(hot, track.T[-1]), T)
        knots = knot_temperatures(*grid)
        grids.append(jnp.stack(grid))
        tasks.append(jnp.column_stack([on_track(track, knots), knots, radius * np.ones(KNOTS)]))
    low, high = overlap(*tracks)
    code = first_failure(
        (~((T >= low) & (T <= high)), Code.no_coexistence),
        (~is_counted(false, true), Code.missing_light_dof),
    )
    rows = jnp.where(code == Code.ok, jnp.stack(tasks, axis=1), np.nan)
    return jnp.stack(grids), rows, code, false.energy - pair.ground_value


def _assembled(grids: Array, plasmas: Plasma, good: Array, *tie: Any) -> EquationOfState:
    """A table holds between the nearest knots on either side of T that have no stable plasma."""
    sides = []
    for i, grid in enumerate(grids):
        T, index = knot_temperatures(*grid), np.arange(KNOTS)
        first = jnp.max(jnp.where(~good[:, i] & (T < grid[2]), index + 1, 0))
        last = jnp.min(jnp.where(~good[:, i] & (T > grid[2]), index - 1, KNOTS - 1))
        entropy, heat = (jnp.where(good[:, i], x[:, i], 0.0) for x in plasmas[2:])
        sides.append(tabulated(grid, entropy, heat, jnp.stack([T[first], T[last]])))
    return EquationOfState(sides[0], sides[1], *tie)


@kernel
def _table(
    light_dof: Function, grids: Array, tasks: Array, found: Minima, code: Any, *tie: Any
) -> Any:
    def plasmas(row: Array, T: Array) -> Plasma:
        both = [plasmas_at(light_dof, T[i], Minima(row))[i] for i in range(2)]
        return jax.tree.map(lambda *x: jnp.stack(x), *both)

    knots = jax.vmap(plasmas)(found.rows, tasks[..., -2])
    good = (found.both.outcome == Outcome.minimum) & (knots.entropy > 0) & (knots.heat_capacity > 0)
    table = _assembled(grids, knots, good, *tie)
    holds = [(side.valid[0] <= tie[0]) & (tie[0] <= side.valid[1]) for side in table[:2]]
    code = first_failure((code != Code.ok, code), (~(holds[0] & holds[1]), Code.phase_ends))
    return table, code, code == Code.ok, good


def tabulate_phases(
    theory: Theory, pair: Pair, T: Any, coldest: Any, hottest: Any
) -> tuple[Any, ...]:
    """The `EquationOfState` for walls that move into plasma between two temperatures about `T`.

    Then a code, whether that is ok, and what `smooth_table` needs.
    """
    here = minima_on(theory.V, pair.false, pair.true, T, pair.scales)
    grids, tasks, code, energy = _plan(theory.light_dof, pair, T, here, coldest, hottest)
    found = settle_all(theory.V, tasks, pair.scales, compare=False)
    table, code, ok, good = _table(
        theory.light_dof, grids, tasks, found, code, T, here.drop, energy
    )
    slim = pair._replace(false=None, true=None)
    return table, code, ok, (grids, found.both.x, good, here.both.x, slim)


def smooth_table(solved: Any, theory: Theory) -> EquationOfState:
    """The table, moving with the couplings. Its knots keep their temperatures."""
    grids, minima, good, here, pair = solved
    T = grids[0, 2]
    knots = jax.vmap(lambda grid: knot_temperatures(*grid), out_axes=1)(grids)
    places: Float[Array, "knots+1 2 n"] = jnp.where(good[..., None], minima, here)
    places, knots = (
        jnp.append(places, here[None], 0),
        jnp.append(jnp.where(good, knots, T), T * np.ones((1, 2)), 0),
    )
    moved, plasmas = smooth_plasmas(theory, knots.ravel(), places.reshape(-1, places.shape[-1]))
    plasmas = jax.tree.map(lambda x: x.reshape(-1, 2), plasmas)
    drop = difference(lambda phi: theory.V(phi, T), *moved[-2:])[0]
    energy = plasmas.energy[-1, 0] - smooth_ground(theory.V, pair)
    return _assembled(
        grids, only_if(good, jax.tree.map(lambda x: x[:-1], plasmas)), good, T, drop, energy
    )
