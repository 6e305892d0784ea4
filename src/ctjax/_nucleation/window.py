"""Sample S₃(T) across the temperatures that matter: from before the first bubble to the last.

Two searches find the hot and the cold edge of this window, and then its nodes are solved in turn.
If the bubbles have not filled enough space by the cold edge, the window is widened and solved
again. One loop does all this, so that `jit` compiles the bounce once.

The nodes are the temperatures at which a bounce is solved, and `panels.py` places them and
interpolates between them. `rate_integrals.py` then gives I, for which exp(−I) is the false vacuum's
share of space, and N, the number of bubbles in a Hubble volume. `search.py` finds each edge, and
defines h. A shift is the change of ln Γ by the one-loop prefactor.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._arrays import Array, Flag, Integer, Scalar
from .._compilation.kernels import kernel
from .._numerics.loops import choose, provided
from .._plasma.equation_of_state import is_counted
from .._potential.model import Theory
from .._reporting.status import Code, first_failure
from .anchoring import anchored
from .decay import PRECISE, Decay, Request, blank_decay, sample
from .one_loop_rate import Shift, no_shift, shift_at
from .pair import Pair
from .panels import MOST_PANELS, NODES, lay_out
from .rate import Criterion
from .rate_integrals import Curves, Samples, blank_curves, integrate
from .search import Goal
from .shifted_search import ShiftedSearch, advance, first_search

_FIRST_BUBBLES = -11.0  # Below this ln(Γ/H⁴), bubbles do not count.
_EDGE_TOLERANCE = 2e-3  # This error of h moves an edge by less than one e-fold of Γ.
_FROZEN = 5.0  # This many e-folds after the rate has peaked, expansion has frozen I.
_MOST_WIDENINGS = 6
# A table whose interpolated β/H is off by more than this anywhere is not used. At the event itself
# the error is far smaller, and T_perc, which rests on an integral, is better again.
MOST_SLOPE_ERROR = 1e-2
_HOT_EDGE, _COLD_EDGE, _FILLING, _FULL, _FINISHED = range(5)


class Target(NamedTuple):
    """The value that ln I, or if `by_count` ln N, must reach inside the window if it ever does."""

    level: Scalar
    by_count: Flag


class Window(NamedTuple):
    """A range of temperatures, and its samples as far as they are taken."""

    hot: Scalar
    cold: Scalar
    coldest: Scalar  # It is never widened past this.
    opens_late: Flag  # whether bubbles form already where the phases were cut off
    T: Float[Array, " nodes"]
    samples: Samples
    first: Decay  # the solve at the hot end, from which a wider window starts
    filled: Integer
    widenings: Integer


class Table(NamedTuple):
    """A filled window and its curves. `error` is the relative one of the interpolated β/H."""

    window: Window
    curves: Curves
    error: Scalar
    code: Integer


class _Sampling(NamedTuple):
    """The state of the loop."""

    request: Request
    edge: ShiftedSearch
    table: Table
    stage: Integer

    @property
    def done(self) -> Flag:
        return self.stage == _FINISHED


def _edge_goal(level: Scalar, power: Scalar) -> Goal:
    criterion = Criterion(level=level, by_rate=np.True_, power=power)
    return Goal(criterion=criterion, tolerance=np.float64(_EDGE_TOLERANCE))


def _cold_goal(target: Target) -> Goal:
    """The rate at which the target is passed with room to spare, if it grows exponentially.

    Then I = 8π Γ/β⁴, and N = Γ/(βH³).
    """
    level = target.level + jnp.where(target.by_count, 3.0, -1.0)
    return _edge_goal(level, jnp.where(target.by_count, 1.0, 4.0) + 0 * level)


def _emptied(window: Window, pair: Pair) -> Window:
    """The window with nodes between its present edges, of which none is solved."""
    panels, hot, cold = lay_out(pair.steps, window.hot, window.cold)
    return window._replace(
        T=hot * (cold / hot) ** panels.nodes,
        samples=window.samples._replace(panels=panels),
        filled=jnp.int32(0),
    )


def _ask(window: Window, warm: Decay) -> Request:
    """The request for a precise bounce at the next unsolved node, starting from `warm`."""
    T = window.T[window.filled % len(window.T)]
    return Request(T=T, rtol=jnp.zeros(()) + PRECISE, warm=warm)


@functools.partial(kernel, static=1)
def _begin(is_shifted: bool, pair: Pair, code: Integer) -> _Sampling:
    """The state before the first bounce: an empty window, and the search for its hot edge."""
    blank, nan = jax.tree.map(jnp.asarray, blank_decay(pair.n)), jnp.full((), np.nan, float)
    shift = no_shift(pair.n) if is_shifted else None
    at_nodes = lambda x: jnp.broadcast_to(x, (MOST_PANELS * NODES, *jnp.shape(x)))
    values, shifts = jax.tree.map(at_nodes, (blank.values, shift))
    panels = lay_out(pair.steps, pair.T_hot, pair.T_cold)[0]
    window = Window(
        hot=nan,
        cold=nan,
        coldest=nan,
        opens_late=jnp.array(False),
        T=values.T,
        samples=Samples(panels=panels, values=values, shifts=shifts),
        first=blank,
        filled=jnp.int32(0),
        widenings=jnp.int32(0),
    )
    goal = _edge_goal(np.float64(_FIRST_BUBBLES), np.float64(0))
    edge = first_search(pair, goal, blank, code != Code.ok, is_shifted)
    code = first_failure((code != Code.ok, code), (edge.done, Code.no_nucleation))
    return _Sampling(
        request=edge.request,
        edge=edge,
        table=Table(window=window, curves=blank_curves(panels), error=nan, code=code),
        stage=jnp.where(edge.done, jnp.int32(_FINISHED), _HOT_EDGE),
    )


@kernel
def _take_edge(now: _Sampling, pair: Pair, target: Target) -> _Sampling:
    """A search has ended. After the hot edge comes the cold one, and after that the nodes."""
    search, window, is_hot = now.edge.search, now.table.window, now.stage == _HOT_EDGE
    found = search.nearest.decay
    hot, first = choose(is_hot, (found.values.T, found), (window.hot, window.first))
    T = jnp.minimum(found.values.T, hot)
    short_of_end = pair.T_cold * (pair.T_hot / pair.T_cold) ** 1e-4
    coldest = jnp.maximum(short_of_end, T * np.exp(-_FROZEN))
    # If the rate peaks too low, the window reaches as far past the peak as it starts before it.
    past_peak = jnp.maximum(T * jnp.minimum(T / hot, 0.5), coldest)
    # Both tracks end at one temperature only if that is the limit to which they were followed.
    is_late = is_hot & search.at_once & (pair.false.T[-1] == pair.true.T[-1])
    window = window._replace(
        hot=hot,
        cold=jnp.where((search.code == Code.ok) & (T < hot), T, past_peak),
        coldest=coldest,
        opens_late=window.opens_late | is_late,
        first=first,
    )
    window = _emptied(window, pair)
    code = jnp.where(~is_hot & (search.code == Code.no_nucleation), int(Code.ok), search.code)
    edge = first_search(pair, _cold_goal(target), found, False, now.edge.shifting is not None)
    return _Sampling(
        request=choose(is_hot, edge.request, _ask(window, first)),
        edge=edge,
        table=now.table._replace(window=window, code=code),
        stage=jnp.where(code == Code.ok, now.stage + 1, _FINISHED),
    )


@kernel
def _record(
    window: Window, new: Decay, shift: Shift | None
) -> tuple[Window, Request, Integer, Integer]:
    """Keep a solve, also for the spare panels. Give the next request, a code and a stage."""
    samples, index = window.samples, np.arange(len(window.T))
    is_own = (index >= window.filled) & (index % NODES == window.filled % NODES)
    values, shifts = jax.tree.map(
        lambda rows, row: jnp.where(is_own.reshape(-1, *[1] * row.ndim), row, rows),
        (samples.values, samples.shifts),
        (new.values, shift),
    )
    window = window._replace(
        samples=samples._replace(values=values, shifts=shifts), filled=window.filled + 1
    )
    code = first_failure(
        (new.code != Code.ok, new.code),
        (new.ends_elsewhere, Code.phase_lost),
        (~is_counted(new.plasma), Code.missing_light_dof),
        (True, Code.ok if shift is None else shift.code),
    )
    is_full = (window.filled == NODES * samples.panels.used) | (code != Code.ok)
    return window, _ask(window, new), code, jnp.where(is_full, jnp.int32(_FULL), _FILLING)


def _slope_error(samples: Samples, curves: Curves) -> Scalar:
    """The worst relative error of the interpolated β/H at the nodes, away from each panel's ends.

    The exact slopes were not used in the interpolation, so they test it.
    """
    nodes = samples.values
    miss = jnp.abs(curves.beta_over_H(samples.panels.nodes) - nodes.beta_over_H)
    size = jnp.abs(nodes.beta_over_H) + nodes.action / nodes.T
    return jnp.max((miss / size).reshape(-1, NODES)[:, 2:-2])


@kernel
def _assess(
    theory: Theory, table: Table, pair: Pair, target: Target
) -> tuple[Table, Request, Integer]:
    """Integrate over a full window, and widen it if it falls short of the target."""
    window, code = table.window, table.code
    curves = integrate(theory, window.samples, pair.ground.energy)
    is_reached = jnp.where(target.by_count, curves.log_count, curves.log_volume)[-1] >= target.level
    done = is_reached | (code != Code.ok) | (window.cold <= window.coldest)
    done |= window.widenings >= _MOST_WIDENINGS
    # In a high-temperature expansion the entropy runs out before T = 0. The window stops short.
    overran = (code == Code.missing_light_dof) & (window.filled > 2)
    overran &= window.widenings <= _MOST_WIDENINGS
    done &= ~overran
    wider = jnp.maximum(window.cold * (window.cold / window.hot) ** 1.5, window.coldest)
    cold = jnp.where(overran, window.T[window.filled - 2], wider)
    again = window._replace(
        cold=cold, coldest=jnp.where(overran, cold, window.coldest), widenings=window.widenings + 1
    )
    again = _emptied(again, pair)
    table = Table(
        window=choose(done, window, again),
        curves=curves,
        error=_slope_error(window.samples, curves),
        code=jnp.where(done, code, int(Code.ok)),
    )
    return table, _ask(again, again.first), jnp.where(done, jnp.int32(_FINISHED), _FILLING)


def tabulate(theory: Theory, pair: Pair, target: Target, code: Integer) -> Table:
    """Fill the window of a pair, unless `code` has failed.

    If no bubble ever forms, the table's code is `no_nucleation`.
    """
    theory, limits = anchored(theory, pair), pair.without_tracks()
    without_prefactor = theory._replace(fluctuating=None, rough=None)

    def rule(now: _Sampling, new: Decay) -> _Sampling:
        def search_on(now: _Sampling) -> _Sampling:
            edge = advance(theory, pair, now.edge, new)
            now = now._replace(request=edge.request, edge=edge)
            return provided(edge.done, lambda now: _take_edge(now, pair, target), now)

        def record(now: _Sampling) -> _Sampling:
            shift = None if theory.fluctuating is None else shift_at(theory, pair, new)
            window, request, code, stage = _record(now.table.window, new, shift)
            table = now.table._replace(window=window, code=code)
            return now._replace(request=request, table=table, stage=stage)

        def assess(now: _Sampling) -> _Sampling:
            table, request, stage = _assess(without_prefactor, now.table, limits, target)
            return now._replace(request=request, table=table, stage=stage)

        is_filling = now.stage == _FILLING
        now = provided(is_filling, record, provided(~is_filling, search_on, now))
        return provided(now.stage == _FULL, assess, now)

    first = _begin(theory.fluctuating is not None, limits, code)
    return sample(theory, pair, first, rule, target).table
