"""Reach a two-loop potential inside a model, even if the user has wrapped it in a function.

A user may write `lambda phi, T, p: V(phi, T, {**p, "m2": -p["m"] ** 2})`. The limits of the method
must still be checked with the arguments that `V` gets there, and its scales must still be varied.
So each call of `V` asks this file what is wanted of it. The user's own `jit` is switched off
meanwhile, since it would not run their function again.
"""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp

from .._arrays import FieldPoint, Scalar
from .._potential.names import Params, Potential
from .._potential.one_loop import carried_by
from .._reporting.errors import InputError

if TYPE_CHECKING:
    from .potential import TwoLoopPotential


class Variation(NamedTuple):
    """Factors on the two scales that are free, and the share of V₆ that is added."""

    matching: float = 1.0
    soft: float = 1.0
    sextic_share: float = 0.0


class Call(NamedTuple):
    """A two-loop potential with its arguments."""

    potential: "TwoLoopPotential"
    phi: FieldPoint
    T: Scalar
    params: Params
    variation: Variation


class _Wanted(NamedTuple):
    variation: Variation = Variation()
    calls: list[Call] | None = None  # If it is a list, calls are only noted down in it.


_wanted: contextvars.ContextVar[_Wanted | None] = contextvars.ContextVar("wanted", default=None)


@contextlib.contextmanager
def _wanting(**changes: Variation | list[Call]) -> Iterator[None]:
    before = _wanted.set((_wanted.get() or _Wanted())._replace(**changes))  # type: ignore[arg-type]
    try:
        with jax.disable_jit():
            yield
    finally:
        _wanted.reset(before)


def answer(call: Call, evaluate: Callable[[Call], Scalar]) -> Scalar:
    """What a two-loop potential returns for a call."""
    if (wanted := _wanted.get()) is None:
        return evaluate(call)
    call = call._replace(variation=wanted.variation)
    if wanted.calls is not None:
        wanted.calls.append(call)
        return jnp.zeros(())
    with jax.disable_jit(False):
        return evaluate(call)


def calls_in(V: Potential, phi: FieldPoint, T: Scalar, params: Params) -> list[Call]:
    """The calls of two-loop potentials that a model's potential makes at one point."""
    with _wanting(calls=(calls := list[Call]())):
        V(phi, T, params)
    if not calls:
        raise InputError(
            "The two-loop potential is hidden inside the model's function, so its limits cannot be "
            "checked. Call it directly there, and not through a cache or a compiled copy."
        )
    return calls


class Varied:
    """A model's potential, with a variation of every two-loop potential that it calls."""

    def __init__(self, V: Potential, variation: Variation) -> None:
        self._V, self._variation, self.background = V, variation, carried_by(V, "background")

    def __call__(self, phi: FieldPoint, T: Scalar, params: Params) -> Scalar:
        with _wanting(variation=self._variation):
            return self._V(phi, T, params)
