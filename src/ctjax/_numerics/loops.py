"""Control flow that stays cheap under `vmap`, and that is quick to compile outside `jit`.

Compiled code cannot use Python's `if` and `while` on its values, and these functions replace them.
A *state* is a record, or any nest of containers, whose arrays are its *leaves*. A value is *traced*
if it is one of JAX's placeholders, and *concrete* if Python can read it. A *kernel* is a solver
that is compiled as a unit (`_compilation/kernels.py`).
"""

from collections.abc import Callable
from typing import Protocol, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from .._arrays import Flag, Integer
from .._compilation.tracers import is_staging, is_traced


class Stoppable(Protocol):
    """The state of a loop, which says itself when the loop is over."""

    @property
    def done(self) -> Flag: ...


State = TypeVar("State")
LoopState = TypeVar("LoopState", bound=Stoppable)


def choose(condition: Flag, yes: State, no: State) -> State:
    """`jnp.where` on every leaf."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes, no)


def pick(stack: State, index: Integer) -> State:
    """One row of every leaf."""
    return jax.tree.map(lambda rows: rows[index], stack)


def put(stack: State, index: Integer, row: PyTree) -> State:
    """`stack` with one row of every leaf replaced."""
    return jax.tree.map(
        lambda rows, new: jax.lax.dynamic_update_index_in_dim(rows, new, index, 0), stack, row
    )


def when(condition: Flag, update: Callable[[State], State], state: State) -> State:
    """Return `update(state)` if `condition`, and otherwise `state`. It is for use inside a kernel.

    It is a loop that runs once or not at all. So under `vmap`, unlike `lax.cond`, it is skipped
    when no element of the batch needs it.
    """
    return jax.lax.while_loop(
        lambda carry: carry[0], lambda carry: (False, update(carry[1])), (condition, state)
    )[1]


def iterate(
    step: Callable[[LoopState], LoopState], state: LoopState, *context: PyTree
) -> LoopState:
    """Repeat `state = step(state)` until `state.done`.

    With concrete values Python drives the loop, so that every search shares the kernels which
    `step` calls, compiled once. `context` is whatever else `step` closes over.
    """
    if is_staging() or is_traced((state, context)):
        return jax.lax.while_loop(lambda now: ~now.done, step, state)
    while not state.done:
        state = step(state)
    return state


def provided(condition: Flag, update: Callable[[State], State], state: State) -> State:
    """`when` for the step of an `iterate`: Python decides if it knows the condition."""
    if is_staging() or is_traced(condition):
        return when(condition, update, state)
    return update(state) if condition else state
