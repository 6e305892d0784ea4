"""The linear conditions on the coefficients c of counterterms O, and the freedom that they leave.

    Σ c_k ∂O_k = −∂V_loop        Σ c_k ∂²O_k = −∂²V_loop        at the vacuum.

Operators differ in dimension and vevs by decades, so the rank of this system can be told only
after its rows and columns are scaled. The scales are read at generic points, never at the vacuum
or on a diagonal, where an operator may happen to vanish.

The counterterm potential is Σ c_k O_k(φ), and V_loop is the one-loop term at T = 0. The first
condition keeps the vacuum in place. The second keeps its masses, and is imposed only with
`hold_masses`. The matrix has a row for each condition and a column for each operator.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._arrays import Array, Scalar
from .._numerics.linalg import pseudo_inverse

Operators = Callable[[Float[Array, " n"]], Float[Array, " terms"]]

_GENERIC_POINTS = 8
# A vev below this share of the largest counts as zero. The quartic that it would fix shows in the
# conditions as the square of that share, which still leaves four digits above rounding.
_LEAST_VEV = 1e-6
_VANISHING = 1e-12  # An operator this far below its generic size is zero but for rounding.
# Conditions that can be met are met to rounding, and those that cannot are missed by order one.
# Likewise a dependent operator differs from a sum of the others only by the error of the vacuum.
_MET = 1e-7
_CORRECTIONS = 3  # Each gains all digits on a heavy field's rounding in a light one's conditions.


def conditions_at(
    function: Callable[[Array], Array], phi: Float[Array, " n"], hold_masses: bool
) -> Float[Array, "... rows"]:
    """The gradient of a function, followed by its flattened Hessian if the masses are held."""
    if not hold_masses:
        return jax.jacfwd(function)(phi)

    def gradient_twice(x: Array) -> tuple[Array, Array]:
        gradient = jax.jacrev(function)(x)
        return gradient, gradient

    hessian, gradient = jax.jacfwd(gradient_twice, has_aux=True)(phi)
    return jnp.concatenate([gradient, hessian.reshape(*gradient.shape[:-1], -1)], axis=-1)


def _row_lengths(lengths: Float[Array, " n"], hold_masses: bool) -> Float[Array, " rows"]:
    """The factors that give each condition the dimension of the potential."""
    return jnp.append(lengths, jnp.outer(lengths, lengths)) if hold_masses else lengths


class System(NamedTuple):
    """The conditions' matrix, whose scaled form is `rows[:, None] * matrix * columns`."""

    matrix: Float[Array, "rows terms"]
    elsewhere: Float[Array, "points rows terms"]  # the same at generic points
    rows: Float[Array, " rows"]
    columns: Float[Array, " terms"]


def _inverse(sizes: Array) -> Array:
    return 1 / jnp.where(sizes > 0, sizes, 1.0)


def system_of(
    terms: Operators, vacuum: Float[Array, " n"], unit: Scalar, hold_masses: bool
) -> System:
    """The left side of the conditions. `unit`, one number or n, is the length where no vev is."""
    vevs, unit = jax.lax.stop_gradient((vacuum, unit))
    lengths = jnp.where(jnp.abs(vevs) > _LEAST_VEV * unit, vevs, unit)
    points = lengths * np.random.default_rng(0).uniform(0.5, 1.5, (_GENERIC_POINTS, len(vacuum)))
    at = lambda phi: conditions_at(terms, phi, hold_masses).T
    matrices = jax.vmap(at)(jnp.vstack([vacuum, points]))
    elsewhere = jax.lax.stop_gradient(jnp.where(jnp.isfinite(matrices), matrices, 0.0)[1:])
    typical, rows = jnp.mean(jnp.abs(elsewhere), axis=0), _row_lengths(abs(lengths), hold_masses)
    columns = _inverse(jnp.max(rows[:, None] * typical, axis=0))
    largest = jnp.max(typical * columns, axis=1)
    rows = jnp.where(largest > 0, _inverse(largest), 0.0)
    return System(matrix=matrices[0], elsewhere=elsewhere, rows=rows, columns=columns)


def meet_conditions(
    terms: Operators,
    system: System,
    loop: Float[Array, " rows"],
    unit: Scalar,
    hold_masses: bool,
) -> Float[Array, " terms"]:
    """The coefficients that cancel `loop`; NaN if none do.

    The first guess has the least Σ (c_k O_k)² where every field equals `unit`, the length of the
    vacuum. That settles any freedom. The well-scaled system then corrects what the guess misses.
    """
    matrix, _, rows, columns = system
    ones = np.ones(math.isqrt(len(rows)) if hold_masses else len(rows))  # There are n + n² rows.
    sizes, weights = jnp.abs(terms(unit * ones)), _row_lengths(unit * ones, hold_masses)
    sizes = jnp.where(sizes * columns > _VANISHING, sizes, unit**4)
    found = -pseudo_inverse(weights[:, None] * matrix / sizes) @ (weights * loop) / sizes
    inverse = pseudo_inverse(rows[:, None] * matrix * columns)
    for _ in range(_CORRECTIONS):
        found -= columns * (inverse @ (rows * (matrix @ found + loop)))
    miss = jnp.max(weights * jnp.abs(matrix @ found + loop))
    return jnp.where(miss > _MET * jnp.max(weights * jnp.abs(loop)), np.nan, found)


def least_change(
    system: System, found: Float[Array, " terms"], sizes: Float[Array, "sizes terms"]
) -> Float[Array, " terms"]:
    """The coefficients c of least |sizes · c| that meet the same conditions as `found`."""
    scaled, eye = system.rows[:, None] * system.matrix * system.columns, np.eye(len(found))
    free = eye - pseudo_inverse(scaled) @ scaled  # It projects on what changes no condition.
    sizes /= jax.lax.stop_gradient(jnp.max(jnp.abs(sizes * system.columns)))
    # The lower rows ask for no step in the other directions, so that their rounding is not fitted.
    fit = pseudo_inverse(jnp.vstack([sizes * system.columns @ free, eye - free]))[:, : len(sizes)]
    for _ in range(_CORRECTIONS):
        found -= system.columns * (free @ (fit @ (sizes @ found)))
    return found


def _as_sum_of(others: np.ndarray, column: np.ndarray) -> np.ndarray | None:
    """The weights that make a scaled column out of others, or None if it is independent."""
    weights = np.linalg.lstsq(others, column)[0]
    return weights if np.max(np.abs(others @ weights - column)) < _MET else None


def free_combinations(system: System) -> Iterator[Float[np.ndarray, " terms"]]:
    """Independent sums of the operators that change no condition, but do change the potential."""
    matrix, elsewhere, rows, columns = map(np.asarray, system)
    at_vacuum = rows[:, None] * matrix * columns
    everywhere = (rows[:, None] * elsewhere * columns).reshape(-1, len(columns))
    distinct: list[int] = []
    fixed: list[int] = []
    for k in range(len(columns)):
        if _as_sum_of(everywhere[:, distinct], everywhere[:, k]) is not None:
            continue  # It repeats earlier operators, up to a constant.
        distinct.append(k)
        if (weights := _as_sum_of(at_vacuum[:, fixed], at_vacuum[:, k])) is None:
            fixed.append(k)
            continue
        combination = np.eye(len(columns))[k]
        combination[fixed] = np.where(np.abs(weights) < _MET, 0.0, -weights)
        yield combination * columns / columns[k]
