"""Translate between the state of a running theory (`beta.py`) and the user's own parameters.

The state u is a function of the parameters p. So the beta functions of the parameters solve

    (∂u/∂p) β_p = β(u)

in the entries of u that some parameter moves. They exist if that system has exactly one solution.
The vacuum energy is left out of it, unless a parameter stands for nothing else.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._arrays import Array, Flag, Scalar
from .._compilation.tracers import concrete, is_traced, now
from .._numerics.linalg import pseudo_inverse
from .._potential.blocks import connected
from .beta import Running
from .expansion import COUPLINGS, Expansion
from .flow import State, run_to
from .polynomial import Polynomial
from .reading import Shapes

Flat = Float[Array, " parameters"]  # all parameters end to end, in the order of their names

# An equation holds if it fails by less than this share of its terms. That is far above their
# rounding, and far below what a coupling of the theory could contribute.
_HOLDS = 1e-9
_BALANCINGS = 12
_NEWTON_STEPS = 30
_TRIALS = 20


class _Solution(NamedTuple):
    x: Flat
    is_unique: Flag
    fails: Array  # for each equation


def _solve(matrix: Float[Array, "rows columns"], right: Array, sizes: Array) -> _Solution:
    """Solve matrix · x = right. `sizes` are those of the terms that `right` was summed from."""
    rows, columns = jnp.ones(matrix.shape[0]), jnp.ones(matrix.shape[1])
    magnitudes = jnp.abs(jax.lax.stop_gradient(matrix))
    root = lambda largest: jnp.sqrt(jnp.where(largest > 0, largest, 1.0))

    def balance(_: int, scales: tuple[Array, Array]) -> tuple[Array, Array]:
        """Ruiz's scaling brings each row and column near one, so that units decide nothing."""
        scaled = magnitudes * scales[0][:, None] * scales[1]
        return scales[0] / root(scaled.max(axis=1)), scales[1] / root(scaled.max(axis=0))

    rows, columns = jax.lax.fori_loop(0, _BALANCINGS, balance, (rows, columns))
    balanced = matrix * rows[:, None] * columns
    inverse = pseudo_inverse(balanced)
    x = inverse @ (rows * right)
    for _ in range(2):  # Refining keeps the rounding of a large entry out of the small ones.
        x += inverse @ (rows * right - balanced @ x)
    terms = jnp.abs(balanced) @ jnp.abs(x) + rows * sizes
    fails = ~(jnp.abs(balanced @ x - rows * right) <= _HOLDS * terms + _HOLDS**3 * jnp.max(terms))
    is_unique = jnp.trace(inverse @ balanced) > len(x) - 0.5  # The trace is the rank.
    return _Solution(x=columns * x, is_unique=is_unique, fails=fails)


class Names:
    """A running theory as a function of the user's parameters.

    Each method takes the `constants` of the traced Lagrangian (`reading.py`).

    Attributes:
        rows: The entries of the state that the parameters move.
        columns: The parameters that move them, as places in the flat vector.
        problem: Why the parameters have no beta functions, or None if they have.
    """

    def __init__(
        self, running: Running, expansion: Expansion, shapes: Shapes, constants: Sequence[Array]
    ) -> None:
        self.running, self.expansion, self.shapes = running, expansion, shapes
        self.count = sum(int(np.prod(shape)) for shape in shapes.values())
        with now():
            trial, known, slopes = self._trial_point(constants)
            is_constant = np.array([name == "constant" for name in running.names], bool)
            moves = slopes != 0
            is_needed = np.any(moves[is_constant] & ~moves[~is_constant].any(axis=0))
            moves[is_constant] &= is_needed
            self.rows, self.columns = (np.flatnonzero(moves.any(axis=axis)) for axis in (1, 0))
            self.problem = self.explain(concrete(self.betas(known, trial)[1]))

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return type(None), ()

    def split(self, flat: Flat) -> dict[str, Array]:
        """The parameters by name."""
        ends = np.cumsum([0, *(np.prod(shape, dtype=int) for shape in self.shapes.values())])
        parts = (flat[start:stop] for start, stop in zip(ends, ends[1:]))
        return {
            name: part.reshape(shape) for (name, shape), part in zip(self.shapes.items(), parts)
        }

    def _state(self, constants: Sequence[Array], flat: Flat) -> State:
        return self.running.state_of(
            self.expansion.couplings(constants, *self.split(flat).values())
        )

    def _trial_point(self, constants: Sequence[Array]) -> tuple[Flat, list[Array], np.ndarray]:
        """Parameters and constants at which no relation holds by chance, and ∂u/∂p there."""
        slopes_at, rng = jax.jit(jax.jacfwd(self._state, 1)), np.random.default_rng(0)
        for attempt in range(_TRIALS):  # Later ones range wider, to find where a root is real.
            draw = lambda shape, spread=1 + attempt: (
                0.7 * np.exp(rng.uniform(-1, 1, shape) * spread / 3)
            )
            known = [draw(np.shape(x)).astype(x.dtype) if is_traced(x) else x for x in constants]
            slopes = np.asarray(slopes_at(known, trial := draw(self.count)))
            if np.all(np.isfinite(slopes)):
                break
        return trial, known, slopes

    def _in_parameters(
        self, constants: Sequence[Array], flat: Flat, right: State, sizes: State
    ) -> _Solution:
        """The change of all parameters that changes the state by `right`."""
        if not len(self.columns):
            return _Solution(x=jnp.zeros(self.count), is_unique=np.True_, fails=np.zeros(0, bool))
        slopes = jax.jacfwd(self._state, 1)(constants, flat)[np.ix_(self.rows, self.columns)]
        found = _solve(slopes, right[self.rows], sizes[self.rows])
        return found._replace(x=np.eye(self.count)[:, self.columns] @ found.x)

    @functools.partial(jax.jit, static_argnums=0)
    def betas(self, constants: Sequence[Array], flat: Flat) -> tuple[State, _Solution]:
        """The state, and the beta functions of the parameters."""
        state = self._state(constants, flat)
        terms = self.running.beta_of.terms(state)
        return state, self._in_parameters(constants, flat, terms.sum(0), jnp.abs(terms).sum(0))

    def explain(self, solution: _Solution) -> str | None:
        """Why a solution does not give the beta functions of the parameters, if it does not."""
        if np.any(solution.fails):
            tied = ", ".join(map(self.running.describe, self.rows[solution.fails]))
            return f"they tie together the coefficients of {tied}, which run apart"
        return None if solution.is_unique else "the Lagrangian does not fix each of them"

    @functools.partial(jax.jit, static_argnums=0)
    def run(self, constants: Sequence[Array], flat: Flat, t: Scalar) -> tuple[Flat, Scalar, Flag]:
        """The parameters after running by t = ln(μ/μ₀), or NaN if no values give that state.

        Also returns the t that the state has reached, and whether that is the end.
        """
        start = self._state(constants, flat)
        goal, reached = run_to(self.running, start, t)
        sizes = jnp.abs(goal) + jnp.abs(start)

        def newton(_: int, now: Flat) -> Flat:
            return (
                now
                + self._in_parameters(constants, now, goal - self._state(constants, now), sizes).x
            )

        found = jax.lax.fori_loop(0, _NEWTON_STEPS, newton, flat)
        couplings = self.expansion.couplings(constants, *self.split(found).values())
        terms = self.running.state_of.terms(couplings)
        is_met = jnp.abs(terms.sum(0) - goal) <= _HOLDS * (jnp.abs(terms).sum(0) + sizes)
        return jnp.where(jnp.all(is_met[self.rows]), found, np.nan), reached, jnp.isfinite(goal[0])


def linear_parameters(
    entries: Sequence[Polynomial], count: int, ties_hold: bool = False
) -> dict[int, dict[int, float]]:
    """The parameters that are plain sums of some entries, as λ is six times the entry λ/6.

    The parameters are the first `count` couplings of the polynomials `entries`. For each that is
    such a sum, the result has its place and the weight of each entry.

    One parameter may stand in several entries, as one Yukawa coupling for three generations. It is
    their mean, but only if `ties_hold`, which says that those entries stay equal.
    """
    matrix, is_linear = np.zeros((len(entries), count)), np.ones(len(entries), bool)
    holds = np.zeros(matrix.shape, bool)
    for row, entry in enumerate(entries):
        for monomial, value in entry.terms.items():
            own = [number - COUPLINGS for number in monomial if number < COUPLINGS + count]
            holds[row, own], matrix[row, own] = True, value.real
            is_linear[row] &= len(own) == len(monomial) == 1
    found: dict[int, dict[int, float]] = {}
    for columns in map(list, connected(holds.T @ holds)):
        rows = np.flatnonzero(holds[:, columns].any(axis=1))
        block = matrix[np.ix_(rows, np.array(columns))]
        is_square = len(rows) == len(columns)
        is_wanted = is_square or (ties_hold and len(rows) > len(columns))
        if is_wanted and np.linalg.matrix_rank(block) == len(columns) and is_linear[rows].all():
            inverse = np.linalg.inv(block) if is_square else np.linalg.pinv(block)
            is_rounding = np.abs(inverse) < 1e-14 * np.abs(inverse).max(axis=1, keepdims=True)
            weights = np.where(is_rounding, 0.0, inverse).tolist()  # or it would print as a term
            found |= {k: dict(zip(rows.tolist(), own)) for k, own in zip(columns, weights)}
    return found
