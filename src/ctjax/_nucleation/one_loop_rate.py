"""How far the one-loop prefactor moves ln Γ from T⁴ (S₃/2πT)^(3/2) exp(−S₃/T).

The bounce is solved again in the potential that lacks its own fields' static loop, and the
determinant about it takes that loop's place.

The static loop is the term −T (m² + Π)^(3/2)/12π of zero Matsubara frequency, for the fields that
the bounce runs through (`_potential/own_loop.py`). Left in V, it would be counted twice. The
rounding is a small term that smooths the kinks which other scalars put into V, and its effect on
the action is taken out again to first order. The resulting change of ln Γ is called the shift.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._arrays import Array, Flag, Integer, Scalar
from .._bounce.derivatives import potential_action
from .._bounce.fluctuations import (
    Effort,
    Inputs,
    Refined,
    fluctuations,
    known_operator,
    own_operator,
    refine,
    smooth_refined,
    summed,
)
from .._bounce.mesh import DEGREE, Profile
from .._bounce.prefactor import refuse_on_two_loops
from .._compilation.function import Function
from .._compilation.kernels import kernel
from .._compilation.staging import Snapshot, stage
from .._numerics.linalg import norm
from .._phases.continuation import on_track
from .._phases.critical import overlap
from .._phases.minima import settle_two
from .._potential.model import Model, Theory, at_temperature
from .._potential.names import Params, Potential
from .._potential.one_loop import Loop, loop_of
from .._potential.own_loop import loop_parts
from .._reporting.errors import InputError, unknown_name
from .._reporting.status import Code, first_failure
from .decay import PRECISE, Decay, Request, bounce_between
from .pair import Pair
from .rate import GivenCriterion, log_rate


def _effort(n: int) -> Effort:
    """Several fields need shorter steps, for the heaviest in the tail of the lightest."""
    return Effort(dim=3, waves=96, elements=32 if n == 1 else 64)


def is_one_loop(prefactor: str | None, criterion: GivenCriterion = "rate") -> bool:
    """Check the user's choice of a prefactor."""
    if prefactor not in (None, "one-loop"):
        raise unknown_name("prefactor", prefactor, ["one-loop"])
    if prefactor and not isinstance(criterion, str):
        raise InputError('`prefactor="one-loop"` needs the criterion "rate" or "integral".')
    return bool(prefactor)


@kernel
def _vacua(pair: Pair) -> Float[Array, "2 n"]:
    """The false and the true minimum, roughly, in the middle of the range in which both exist."""
    T = sum(overlap(pair.false, pair.true)) / 2
    return jnp.stack([on_track(pair.false, T), on_track(pair.true, T)])


def _without_static_loop(
    V: Potential,
    loop: Loop,
    phi: Float[Array, " n"],
    T: Scalar,
    params: Params,
    ends: Float[Array, "2 n"],
) -> Scalar:
    """V without the static loop of its own fields, which the determinant replaces."""
    part = loop_parts(loop.read, phi, T, params, ends)
    return V(phi, T, params) - part("static") + part("rounding")


def _rounding(
    _: Potential,
    loop: Loop,
    phi: Float[Array, " n"],
    T: Scalar,
    params: Params,
    ends: Float[Array, "2 n"],
) -> Scalar:
    """What that potential has gained by rounding off its kinks. The rate gives it back."""
    return loop_parts(loop.read, phi, T, params, ends)("rounding")


@functools.lru_cache(maxsize=8)
def _read_once(V: Snapshot, part: Callable[..., Scalar]) -> Snapshot:
    return Snapshot(functools.partial(part, V, loop_of(V)))


def with_determinant(theory: Theory, model: Model, params: Params, pair: Pair) -> Theory:
    """The theory whose rate has the one-loop prefactor. A bare V is taken as it is."""
    refuse_on_two_loops(theory.V)
    V, loop = model.potential, loop_of(model.potential)
    if loop is None:
        return theory._replace(fluctuating=(theory.V, None))
    shapes, args = ((pair.n,), ()), (dict(params), _vacua(pair))
    own = lambda part: (
        _read_once(V, part) if isinstance(V, Snapshot) else functools.partial(part, V, loop)
    )
    without, rounding = (
        stage(own(part), shapes, args, "The potential", pair.scales.small)
        for part in (_without_static_loop, _rounding)
    )
    return theory._replace(fluctuating=(without, rounding))


class Shift(NamedTuple):
    """ln of the one-loop rate over the usual one, and the bounce behind it."""

    value: Scalar
    bounce: Refined
    code: Integer


def no_shift(n: int) -> Shift:
    """A placeholder, to start a loop."""
    elements = _effort(n).elements
    profile = Profile(np.zeros(elements + 1), np.zeros((elements * DEGREE + 1, n)))
    bounce = Refined(false=np.zeros(n), profile=profile, action=np.float64(0))
    return Shift(value=np.float64(0), bounce=bounce, code=np.int32(Code.ok))


def _difference(
    rounding: Function | None, T: Scalar, bounce: Refined, one_loop: Scalar, usual_action: Scalar
) -> Scalar:
    """The shift, from ln Γ at one loop and the action in the whole potential."""
    if rounding is not None:
        one_loop += (
            potential_action(at_temperature(rounding, T), bounce.false, bounce.profile, 3) / T
        )
    return one_loop - log_rate(usual_action / T, T, 1.0)


@kernel
def _begin(found: Decay, skip: Flag) -> tuple[Float[Array, "2 n"], Scalar]:
    """Where to look for the two vacua, and the first step. From NaN nothing is solved."""
    ends = jnp.stack([found.values.false, found.values.true])
    return jnp.where(skip, np.nan, ends), 1e-3 * norm(found.chord)


@kernel
def _own_code(code: Integer) -> Integer:
    """Without their own loop the phases may not be as they were: the expansion then fails."""
    is_lost = (code == Code.stable_vacuum) | (code == Code.no_barrier) | (code == Code.same_minimum)
    return first_failure((is_lost, Code.loop_dominates), (True, code))


@kernel
def _collect(
    rounding: Function | None, found: Decay, bounce: Refined, one_loop: Scalar, code: Integer
) -> Shift:
    """The `Shift` of a decay, from its ln Γ at one loop."""
    values = found.values
    value = _difference(rounding, values.T, bounce, one_loop, values.action)
    return Shift(value=value, bounce=bounce, code=code)


def shift_at(theory: Theory, pair: Pair, found: Decay, skip: Flag = np.False_) -> Shift:
    """The shift for a solved decay."""
    assert theory.fluctuating is not None
    (V, rounding), T = theory.fluctuating, found.values.T
    starts, radius = _begin(found, skip)
    vacua = settle_two(V, starts, T, radius, pair.scales)
    request = Request(T=T, rtol=np.float64(PRECISE), warm=found)
    rough = bounce_between(V, vacua, request, pair.scales.small)
    here, effort = at_temperature(V, T), _effort(pair.n)
    bounce, error, code, _ = refine(
        3, effort.elements, here, vacua.first.x, rough.profile, _own_code(rough.code)
    )
    inputs = Inputs(known_operator(here, bounce), [], bounce.action, T, np.float64(1))
    values, _, _, code, _ = summed(effort, inputs, error, code)
    return _collect(rounding, found, bounce, values.log_rate, code)


def smooth_shift(theory: Theory, T: Scalar, action: Scalar, solved: Shift) -> Scalar:
    """The shift, moving with the couplings, with `T` and with the usual `action`."""
    assert theory.fluctuating is not None
    V, rounding = theory.fluctuating
    bounce = smooth_refined(3, solved.bounce, here := at_temperature(V, T))
    inputs = Inputs(own_operator(here, bounce), [], bounce.action, T, 1.0)
    return _difference(
        rounding,
        T,
        bounce,
        fluctuations(_effort(len(bounce.false)), inputs).values.log_rate,
        action,
    )
