"""Cool one pair of phases, and turn the outcome into a `Transition` with its derivatives.

`nucleate` finds T_nuc without derivatives. A criterion that is local in T is met by the search of
`search.py`. The criterion `"integral"` needs S₃ across a window of temperatures (`window.py`).
`first_order` then judges the result, and attaches the derivatives that keep the criterion met as
the couplings change. A shift is the change of ln Γ by the one-loop prefactor (`one_loop_rate.py`).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._arrays import Flag, Integer, Scalar
from .._bounce.result import Bounce
from .._bounce.tabulated import with_table_error
from .._compilation.kernels import kernel, result_kernel
from .._numerics.implicit import attach, blank_unless, frozen, smooth_root
from .._plasma.equation_of_state import hubble
from .._plasma.visible_sector import visible_energy
from .._potential.model import Theory, at_temperature
from .._reporting.results import assemble
from .._reporting.status import Code, Status, first_failure
from .anchoring import anchored
from .decay import PRECISE, Decay, Request, Values, beta_over_H, decay_at
from .derivatives import smooth_bounce, smooth_plasmas, smooth_values
from .one_loop_rate import Shift, shift_at, smooth_shift
from .pair import Ground, Pair, smooth_ground_energy
from .rate import Criterion, needed_exponent
from .rate_integrals import Samples, integrate, position_of, smooth_samples
from .search import Goal, Nearest, Search
from .shifted_search import cool
from .transition import Transition
from .window import MOST_SLOPE_ERROR, Table, Target, tabulate

# A transition is ok if its action has this relative error at most, and T_nuc the second.
_ROUGHEST_ACTION, _ROUGHEST_TEMPERATURE = 1e-4, 3e-6


class Nucleation(NamedTuple):
    """The outcome of cooling one pair of phases."""

    found: Decay
    code: Integer
    at_once: Flag  # whether the criterion was met already at the pair's `T_hot`
    samples: Samples | None  # those behind the criterion "integral"
    shift: Shift | None  # with the one-loop prefactor


def _first_of(code: Integer, later: Integer) -> Integer:
    """The earlier failure of two. This works on NumPy's and on JAX's numbers."""
    return code + later * (code == int(Code.ok))


@kernel
def _one_bubble(table: Table) -> tuple[Scalar, Integer]:
    """The temperature at which N = ∫ dt Γ/H³ reaches 1, and a code."""
    curves = table.curves
    code = first_failure(
        (table.code != Code.ok, table.code),
        (~(curves.log_count[-1] >= 0), Code.no_nucleation),
        (table.window.opens_late, Code.never_metastable),
        (~(table.error < MOST_SLOPE_ERROR), Code.inaccurate),
    )
    return curves.temperature(position_of(curves.log_count, 0.0)), code


def _by_integral(theory: Theory, pair: Pair, code: Integer) -> Nucleation:
    """Find where N = ∫ dt Γ/H³ reaches 1, and solve the bounce at that temperature."""
    table = tabulate(theory, pair, Target(level=np.float64(0), by_count=np.True_), code)
    T, code = _one_bubble(table)
    last = decay_at(theory, pair, Request(T=T, rtol=np.float64(PRECISE), warm=table.window.first))
    code, shift = _first_of(code, last.code), None
    if theory.fluctuating is not None:
        shift = shift_at(theory, pair, last, code != int(Code.ok))
        code = _first_of(code, shift.code)
    samples = table.window.samples.trimmed()
    return Nucleation(found=last, code=code, at_once=np.False_, samples=samples, shift=shift)


def nucleate(
    theory: Theory,
    pair: Pair,
    criterion: Criterion | None,
    code: Integer,
    T_stop: Scalar = np.float64(0),
) -> tuple[Nucleation, Search | None]:
    """Cool a pair, unless `code` has failed. A criterion of None is the integral."""
    if criterion is None:
        return _by_integral(theory, pair, code), None
    goal = Goal(criterion=criterion, T_stop=T_stop)
    search, _, shifting = cool(theory, pair, goal, skip=code != int(Code.ok))
    outcome = Nucleation(
        found=search.nearest.decay,
        code=_first_of(code, search.code),
        at_once=search.at_once,
        samples=None,
        shift=None if shifting is None else shifting.shift,
    )
    return outcome, search


class Solved(NamedTuple):
    """What the derivatives of a nucleation need of its solution."""

    values: Values
    ground: Ground
    at_once: Flag
    samples: Samples | None
    shift: Shift | None


class Moving(NamedTuple):
    """What a nucleation depends on. A criterion's `by_rate` is None here if it needs no H."""

    theory: Theory
    criterion: Criterion | None
    T_hot: Scalar


def _miss(T: Scalar, solved: Solved, inputs: tuple[Theory, Criterion]) -> Scalar:
    """ln of the needed over the actual S₃/T, which is zero at T_nuc."""
    theory, criterion = inputs
    action, H, by_rate = smooth_bounce(theory.V, T, solved.values).action, T, False
    if criterion.by_rate is not None:
        false, by_rate = smooth_plasmas(theory, T, solved.values.false[None])[1], True
        energy = false.energy[0] + visible_energy(theory.bath, false.entropy[0])
        H = hubble(energy, smooth_ground_energy(theory.V, solved.ground))
    shift = 0.0 if solved.shift is None else smooth_shift(theory, T, action, solved.shift)
    criterion = criterion._replace(level=criterion.level - shift, by_rate=by_rate)
    return jnp.log(needed_exponent(criterion, T, H, 1.0) * T / action)


def _moving_with(value: Scalar, other: Scalar) -> Scalar:
    """`value`, with the derivatives of `other`."""
    return value + (other - jax.lax.stop_gradient(other))


def smooth_nucleation(solved: Solved, inputs: Moving) -> Values:
    """The values at T_nuc, which moves so that the criterion stays met."""
    theory, T_known = inputs.theory, solved.values.T
    if solved.samples is None:
        T = smooth_root(_miss, T_known, solved, (theory, inputs.criterion))
    else:
        samples = smooth_samples(theory, solved.samples, T_known)
        curves = integrate(theory, samples, smooth_ground_energy(theory.V, solved.ground))
        T = _moving_with(T_known, curves.temperature(position_of(curves.log_count, 0.0)))
    T = jnp.where(solved.at_once, _moving_with(T_known, inputs.T_hot), T)
    return smooth_values(theory, T, solved.values)


@result_kernel
def _verdict(found: Decay, code: Integer) -> tuple[Values, Scalar, Integer, Flag]:
    """The values, the action's error, the code, and whether that is ok.

    An error δ of ln S₃ moves ln T_nuc by δ (S₃/T)/(β/H), so a fast transition forgives more.
    """
    values, error = found.values, found.error
    leverage = jnp.minimum(values.action / values.T / jnp.abs(values.beta_over_H), 1.0)
    is_precise = (error < _ROUGHEST_ACTION) & (error * leverage < _ROUGHEST_TEMPERATURE)
    code = jnp.where((code == Code.ok) & ~is_precise, int(Code.inaccurate), code)
    ok = code == Code.ok
    values = blank_unless(ok, values)
    action = jnp.where(code == Code.stable_vacuum, np.inf, values.action)
    return values._replace(action=action), blank_unless(ok, error), code, ok


def first_order(
    theory: Theory,
    pair: Pair,
    criterion: Criterion | None,
    outcome: Nucleation,
    *,
    by_rate: bool,
    T_crit: Scalar,
    T_hot: Scalar,
    phases: tuple[int | None, int | None] = (None, None),
) -> Transition:
    """The transition at the end of a search. `T_crit` and `T_hot` bring their own derivatives."""
    values, error, code, ok = _verdict(outcome.found, outcome.code)
    theory = anchored(theory, pair) if by_rate else theory._replace(bath=None)
    if theory.rough is not None:
        fine, *rough = (at_temperature(frozen(V), values.T) for V in (theory.V, *theory.rough))
        error, code = with_table_error(
            3, fine, rough, values.false, values.profile, values.action, error, code
        )
    if criterion is not None:
        criterion = criterion._replace(by_rate=np.True_ if by_rate else None)
    solved = Solved(
        values=values,
        ground=pair.ground,
        at_once=outcome.at_once,
        samples=outcome.samples,
        shift=outcome.shift,
    )
    inputs = Moving(theory=theory, criterion=criterion, T_hot=T_hot)
    moving: Values = attach(values, smooth_nucleation, solved, inputs, ok)
    status, shift = assemble(Status, code), np.float64(np.nan)
    if outcome.shift is not None:
        shift = outcome.shift.value * values.T / values.action
    bounce = assemble(
        Bounce, moving.action, error, status, moving.false, moving.true, moving.profile
    )
    return assemble(
        Transition,
        order=1,
        T_crit=T_crit,
        T_nuc=moving.T,
        false_vacuum=moving.false,
        true_vacuum=moving.true,
        action=moving.action,
        beta_over_H=moving.beta_over_H,
        alpha=moving.alpha,
        alpha_trace=moving.alpha_trace,
        dof=moving.dof,
        bounce=bounce,
        status=status,
        _pair=pair,
        false_phase=phases[0],
        true_phase=phases[1],
        prefactor_shift=shift,
    )


def _slope(T: Scalar, values: Values, theory: Theory) -> Scalar:
    """β/H as a function of T and the couplings. It is zero where S₃/T is least."""
    action, false, profile = smooth_bounce(theory.V, T, values)
    return beta_over_H(theory.V, T, false, values.drift, profile, action)


def _smooth_least(
    solved: tuple[Values, Flag], inputs: tuple[Theory, Scalar]
) -> tuple[Scalar, Scalar]:
    """The least S₃/T and its temperature, which moves with β/H = 0 or with the range's edge."""
    (values, is_peak), (theory, T_edge) = solved, inputs
    T_peak = smooth_root(_slope, values.T, values, theory)
    T = jnp.where(is_peak, T_peak, _moving_with(values.T, T_edge))
    return smooth_bounce(theory.V, T, values).action / T, T


def least_exponent(theory: Theory, nearest: Nearest, T_edge: Scalar) -> tuple[Scalar, Scalar]:
    """The least S₃/T and its temperature, which is `T_edge` unless β/H = 0 there."""
    values = nearest.decay.values
    if not np.isfinite(nearest.decay.error):
        return np.float64(np.inf), np.float64(np.nan)
    least = (np.float64(values.action) / np.float64(values.T), np.float64(values.T))
    return attach(least, _smooth_least, (values, nearest.is_peak), (theory, T_edge), np.True_)
