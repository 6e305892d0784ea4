"""Control flow that stays cheap under `vmap` and quick to compile outside `jit`."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, PyTree

from .._arrays import Array
from .._compilation.tracers import is_staging, is_traced, on_host

State = TypeVar("State")


def choose(condition: Any, yes: State, no: State) -> State:
    """`jnp.where` on every leaf."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes, no)


def when(condition: Any, update: Callable[[State], State], state: State) -> State:
    """`update(state)` if `condition`. Under `vmap`, unlike `lax.cond`, it is skipped when no
    element of the batch needs it."""
    return jax.lax.while_loop(
        lambda carry: carry[0], lambda carry: (False, update(carry[1])), (condition, state)
    )[1]


def iterate(step: Callable[[Any], Any], state: Any, *context: PyTree) -> Any:
    """Repeat `state = step(state)` until `state.done`.

    With concrete values Python drives the loop, so that every search shares the kernels which
    `step` calls, compiled once. `context` is whatever else `step` closes over.
    """
    if is_traced((state, context)) or is_staging():
        return jax.lax.while_loop(lambda s: ~s.done, step, state)
    while not state.done:
        state = step(state)
    return state


class _Pending(NamedTuple):
    state: PyTree
    done: Bool[Array, ""]


def provided(
    condition: Bool[Array, ""], update: Callable[[State], State], state: State, *context: PyTree
) -> State:
    """`when`, but decided by Python with concrete values, as the loop of `iterate` is."""
    once = lambda now: _Pending(state=update(now.state), done=np.True_)
    return iterate(once, _Pending(state=state, done=~condition), *context).state


def repeat(function: Callable[[Any], State], inputs: PyTree, *context: PyTree) -> State:
    """`lax.map`, but driven by Python with concrete values, as `iterate` is."""
    if is_traced((inputs, context)) or is_staging():
        return jax.lax.map(function, inputs)
    inputs = on_host(inputs)
    count = len(jax.tree.leaves(inputs)[0])
    results = [function(jax.tree.map(lambda x, i=i: x[i], inputs)) for i in range(count)]
    return jax.tree.map(lambda *rows: np.stack(rows), *results)
