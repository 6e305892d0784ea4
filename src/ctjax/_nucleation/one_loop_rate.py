"""How far the one-loop prefactor moves ln Γ from T⁴ (S₃/2πT)^(3/2) exp(−S₃/T).

The bounce is solved again in the potential that lacks its own fields' static loop, and the
determinant about it takes that loop's place.
"""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from .._arrays import Array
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
from .._compilation.kernels import kernel
from .._compilation.staging import Snapshot, stage
from .._numerics.linalg import norm
from .._phases.continuation import on_track
from .._phases.critical import overlap
from .._phases.minima import settle_two
from .._potential.model import Model, Theory, at_temperature
from .._potential.one_loop import loop_of
from .._potential.own_loop import loop_parts
from .._reporting.errors import InputError, unknown_name
from .._reporting.status import Code, first_failure
from .decay import PRECISE, Decay, Pair, bounce_between
from .rate import log_rate


def _effort(n: int) -> Effort:
    """Several fields need shorter steps, for the heaviest in the tail of the lightest."""
    return Effort(dim=3, waves=96, elements=32 if n == 1 else 64)


def is_one_loop(prefactor: Any, criterion: Any = "rate") -> bool:
    """Check the user's choice of a prefactor."""
    if prefactor not in (None, "one-loop"):
        raise unknown_name("prefactor", prefactor, ["one-loop"])
    if prefactor and not isinstance(criterion, str):
        raise InputError('`prefactor="one-loop"` needs the criterion "rate" or "integral".')
    return bool(prefactor)


@kernel
def _vacua(pair: Pair) -> Float[Array, "2 n"]:
    T = sum(overlap(pair.false, pair.true)) / 2
    return jnp.stack([on_track(pair.false, T), on_track(pair.true, T)])


def _without_static_loop(V: Any, loop: Any, phi: Array, T: Any, params: Any, ends: Array) -> Array:
    part = loop_parts(loop.read, phi, T, params, ends)
    return V(phi, T, params) - part("static") + part("rounding")


def _rounding(_: Any, loop: Any, phi: Array, T: Any, params: Any, ends: Array) -> Array:
    return loop_parts(loop.read, phi, T, params, ends)("rounding")


@functools.lru_cache(maxsize=8)
def _read_once(V: Snapshot, part: Callable[..., Any]) -> Snapshot:
    return Snapshot(functools.partial(part, V, loop_of(V)))


def with_determinant(theory: Theory, model: Model, params: Mapping[str, Any], pair: Pair) -> Theory:
    """The theory whose rate has the one-loop prefactor. A bare V is taken as it is."""
    V, loop = model.potential, loop_of(model.potential)
    if loop is None:
        return theory._replace(fluctuating=(theory.V, None))
    shapes, args = ((len(pair.ground),), ()), (dict(params), _vacua(pair))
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

    value: Float[Array, ""]
    bounce: Refined
    code: Int[Array, ""]


def no_shift(n: int) -> Shift:
    """A placeholder, to start a loop."""
    elements = _effort(n).elements
    profile = Profile(np.zeros(elements + 1), np.zeros((elements * DEGREE + 1, n)))
    return Shift(np.float64(0), Refined(np.zeros(n), profile, np.float64(0)), np.int32(Code.ok))


def _difference(rounding: Any, T: Any, bounce: Refined, one_loop: Any, usual_action: Any) -> Any:
    if rounding is not None:
        one_loop += (
            potential_action(at_temperature(rounding, T), bounce.false, bounce.profile, 3) / T
        )
    return one_loop - log_rate(usual_action / T, T, 1.0)


@kernel
def _begin(found: Decay, skip: Any) -> Any:
    ends = jnp.stack([found.values.false, found.values.true])
    return jnp.where(skip, np.nan, ends), 1e-3 * norm(found.chord)


@kernel
def _own_code(code: Any) -> Any:
    """Without their own loop the phases may not be as they were: the expansion then fails."""
    is_lost = (code == Code.stable_vacuum) | (code == Code.no_barrier) | (code == Code.same_minimum)
    return first_failure((is_lost, Code.loop_dominates), (True, code))


@kernel
def _collect(rounding: Any, found: Decay, bounce: Refined, one_loop: Any, code: Any) -> Shift:
    values = found.values
    return Shift(_difference(rounding, values.T, bounce, one_loop, values.action), bounce, code)


def shift_at(theory: Theory, pair: Pair, found: Decay, skip: Any = np.False_) -> Shift:
    """The shift for a solved decay."""
    assert theory.fluctuating is not None
    (V, rounding), T = theory.fluctuating, found.values.T
    starts, radius = _begin(found, skip)
    vacua = settle_two(V, starts, T, radius, pair.scales)
    rough = bounce_between(V, vacua, T, found, np.float64(PRECISE), pair.scales.small)[0]
    here, effort = at_temperature(V, T), _effort(len(pair.ground))
    bounce, error, code, _ = refine(
        3, effort.elements, here, vacua.first.x, rough.profile, _own_code(rough.code)
    )
    inputs = Inputs(known_operator(here, bounce), [], bounce.action, T, np.float64(1))
    values, _, _, code, _ = summed(effort, inputs, error, code)
    return _collect(rounding, found, bounce, values.log_rate, code)


def smooth_shift(theory: Theory, T: Any, action: Any, solved: Shift) -> Float[Array, ""]:
    """The shift, moving with the couplings, with `T` and with the usual `action`."""
    assert theory.fluctuating is not None
    V, rounding = theory.fluctuating
    bounce = smooth_refined(3, solved.bounce, here := at_temperature(V, T))
    inputs = Inputs(own_operator(here, bounce), [], bounce.action, T, 1.0)
    return _difference(
        rounding, T, bounce, fluctuations(_effort(len(bounce.false)), inputs)[0].log_rate, action
    )
