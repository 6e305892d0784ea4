"""The pair of phases behind what a user hands back: a transition, an event, or two phases.

Functions such as `find_wall` and `action_curve` take an earlier result, and need the `Pair`
(`pair.py`) that is kept inside it. The functions here get that out, or raise a clear error. An
event is the result of `find_percolation`.
"""

from typing import Protocol, runtime_checkable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._arrays import Array, Integer, Scalar
from .._compilation.kernels import kernel
from .._numerics.implicit import frozen
from .._phases.continuation import on_track
from .._phases.critical import overlap
from .._phases.images import images
from .._phases.landscape import guess_at
from .._phases.phase import Phase, branch_of, survey_of
from .._phases.windows import Window
from .._potential.model import Model, Theory
from .._potential.names import Params
from .._reporting.errors import CtjaxError, InputError
from .._reporting.status import Code, Status, code_of, status_of
from .._two_loop.limits import Judged, judged, limits_of
from .pair import Pair
from .steps import no_steps
from .surveyed_pair import pair_in
from .transition import Stalled, Transition


@runtime_checkable
class Event(Protocol):
    """What this package needs of a `Percolation`, which is built on top of it."""

    @property
    def T_perc(self) -> Scalar: ...

    @property
    def status(self) -> Status: ...

    @property
    def _pair(self) -> Pair | None: ...


def pair_between(false: Phase, true: Phase) -> Pair:
    """Two phases as they are, with the image of the second that is nearest to the first."""
    survey, track, target = survey_of(false), branch_of(false).track, branch_of(true)
    cold, hot = map(float, overlap(track, target.track, np))
    middle = (cold + hot) / 2
    image = images(survey, target, guess_at(track, middle), middle)[0]
    return pair_in(survey, track, image.track, no_steps(), Window(hot, cold, crossing=None))


def places_of(pair: Pair) -> Float[Array, "1 n"]:
    """A point that gives the number and the size of a pair's fields."""
    return pair.scales.small * np.ones((1, pair.n))


@kernel
def _minima(pair: Pair, T: Scalar) -> Float[Array, "2 n"]:
    return jnp.stack([on_track(pair.false, T), on_track(pair.true, T)])


def within_limits(
    result: Judged, model: Model, params: Params, theory: Theory, pair: Pair, T: Scalar
) -> Judged:
    """A result for a pair of phases at `T`, judged by the limits of any two-loop potential."""
    if (limits := limits_of(model, params, theory)) is None:
        return result
    return judged(result, limits.doubts(T, *_minima(pair, frozen(T))))


def has_bubbles(transition: Transition | Stalled) -> bool:
    """Whether a transition comes with two phases to tunnel between."""
    return transition._pair is not None


def pair_of(transition: Transition | Stalled, caller: str) -> Pair:
    """The two phases of a first-order transition."""
    if not isinstance(transition, Transition | Stalled):
        raise InputError(
            f"`{caller}` takes a `Transition` or a `Stalled`, not {type(transition).__name__}."
        )
    return _checked(transition._pair, caller)


def _checked(pair: Pair | None, caller: str) -> Pair:
    if pair is None:
        status = status_of(Code.not_first_order)
        raise CtjaxError(f"`{caller}` failed ({status.name}). {status.message}", status)
    if np.ndim(pair.T_hot):
        raise InputError(f"`{caller}` takes one transition. For a batch, call it inside `vmap`.")
    return frozen(pair)


def pair_and_moment(
    source: Transition | Stalled | Event, caller: str
) -> tuple[Pair, Scalar, Integer]:
    """The two phases of a transition or of its percolation, its temperature, and its code."""
    if isinstance(source, Event):
        return _checked(source._pair, caller), source.T_perc, code_of(source.status)
    pair = pair_of(source, caller)
    if isinstance(source, Stalled):
        return pair, source.T_of_least, np.int32(Code.ok)
    return pair, source.T_nuc, code_of(source.status)
