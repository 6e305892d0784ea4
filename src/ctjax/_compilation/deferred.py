"""Derivatives that are traced and compiled only for the results that the user goes on to use.

Outside `jit`, nothing prunes the forward pass of `grad`. So the whole tangent of a solution is
recorded as one linear operation, whose transpose learns which results have a weight.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.interpreters import ad, batching, mlir
from jaxtyping import PyTree

from .kernels import kernel
from .tracers import is_traced

Smooth = Callable[[PyTree, PyTree], PyTree]


@dataclasses.dataclass(frozen=True)
class _Slice:
    """`smooth(held, inputs)`, from the input leaves that are `moving` to the `used` outputs."""

    smooth: Smooth  # its `repr` names it in every process
    moving: tuple[int, ...]
    used: tuple[int, ...]

    def around(self, held: PyTree, inputs: PyTree) -> tuple[Callable[..., Any], list[Any]]:
        leaves, structure = jax.tree.flatten(inputs)

        def function(*values: Any) -> list[Any]:
            changed = dict(zip(self.moving, values))
            moved = jax.tree.unflatten(
                structure, [changed.get(i, leaf) for i, leaf in enumerate(leaves)]
            )
            outputs = jax.tree.leaves(self.smooth(held, moved))
            return [outputs[i] for i in self.used]

        return function, [leaves[i] for i in self.moving]


@functools.partial(kernel, static=1, on_device=True)
def _push(part: _Slice, held: PyTree, inputs: PyTree, moves: list[Any]) -> list[Any]:
    return jax.jvp(*part.around(held, inputs), moves)[1]


@functools.partial(kernel, static=1, on_device=True)
def _pull(part: _Slice, held: PyTree, inputs: PyTree, weights: list[Any]) -> tuple[Any, ...]:
    function, values = part.around(held, inputs)
    return jax.vjp(function, *values)[1](weights)


def _forward(*args: Any, part: _Slice, known: Any, types: Any) -> list[Any]:
    count = len(known.gaps)
    held, inputs = known.filled(args[:count])
    return _push(part, held, inputs, list(args[count:]))


def _transpose(weights: Any, *args: Any, part: _Slice, known: Any, types: Any) -> list[Any]:
    used = tuple(i for i, weight in enumerate(weights) if not isinstance(weight, ad.Zero))
    count = len(known.gaps)
    if not used:
        return [None] * len(args)
    own = dataclasses.replace(part, used=used)
    held, inputs = known.filled(args[:count])
    found = _pull(own, held, inputs, [weights[i] for i in used])
    wanted = map(ad.is_undefined_primal, args[count:])
    return [None] * count + [x if keep else None for x, keep in zip(found, wanted)]


def _higher_order(primals: Any, tangents: Any, **params: Any) -> Any:
    moving = [i for i, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]

    def function(*values: Any) -> list[Any]:
        changed = dict(zip(moving, values))
        return _forward(*(changed.get(i, x) for i, x in enumerate(primals)), **params)

    return jax.jvp(function, [primals[i] for i in moving], [tangents[i] for i in moving])


def _batched(args: Sequence[Any], axes: Sequence[Any], **params: Any) -> Any:
    function, front = functools.partial(_forward, **params), [0] * len(params["types"])
    if is_traced(args):
        return jax.vmap(function, tuple(axes))(*args), front
    size = next(x.shape[axis] for x, axis in zip(args, axes) if axis is not None)
    rows = [
        function(
            *(x if axis is None else np.take(np.asarray(x), i, axis) for x, axis in zip(args, axes))
        )
        for i in range(size)
    ]
    return [jnp.asarray(np.array(column)) for column in zip(*rows)], front


_tangent = core.Primitive("deferred_tangent")
_tangent.multiple_results = True
_tangent.def_impl(_forward)
_tangent.def_abstract_eval(lambda *_, types, **__: [jax.core.ShapedArray(*t) for t in types])
mlir.register_lowering(_tangent, mlir.lower_fun(_forward, multiple_results=True))
ad.primitive_jvps[_tangent], ad.primitive_transposes[_tangent] = _higher_order, _transpose
batching.primitive_batchers[_tangent] = _batched


class _Untraced:
    """`(held, inputs)` with gaps for their tracers. JAX spends time on each leaf that it sees."""

    def __init__(self, held: PyTree, leaves: list[Any], structure: Any) -> None:
        self._leaves = [None if isinstance(x, jax.core.Tracer) else x for x in leaves]
        self._structure, first = structure, len(jax.tree.leaves(held))
        self.gaps = [i for i, leaf in enumerate(self._leaves) if leaf is None]
        self.in_inputs = [i - first for i in self.gaps]  # negative for one of `held`

    def filled(self, values: Sequence[Any]) -> tuple[PyTree, PyTree]:
        rest = iter(values)
        return self._structure.unflatten([next(rest) if x is None else x for x in self._leaves])


def with_derivatives_of(smooth: Smooth, value: PyTree, held: PyTree, inputs: PyTree) -> PyTree:
    """`value`, with the derivatives of `smooth(held, inputs)` in `inputs`."""
    leaves, structure = jax.tree.flatten((held, inputs))
    known = _Untraced(held, leaves, structure)
    return _attached(smooth, known, value, [leaves[i] for i in known.gaps])


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _attached(smooth: Smooth, known: _Untraced, value: PyTree, traced: list[Any]) -> PyTree:
    return value


def _rule(smooth: Smooth, known: _Untraced, primals: Any, tangents: Any) -> tuple[PyTree, PyTree]:
    value = _attached(smooth, known, *primals) if is_traced(primals) else primals[0]
    outputs, shape = jax.tree.flatten(value)
    # Inputs that stand still are left out: their derivatives may be NaN, and cost time.
    moves = {
        i: move
        for i, move in zip(known.in_inputs, tangents[1])
        if i >= 0
        and not isinstance(move, jax.custom_derivatives.SymbolicZero)
        and move.dtype != jax.dtypes.float0
    }
    if not moves:
        return value, jax.tree.map(jnp.zeros_like, value)
    part = _Slice(smooth, tuple(moves), tuple(range(len(outputs))))
    types = tuple((np.shape(x), np.result_type(x.dtype)) for x in outputs)
    found = _tangent.bind(*primals[1], *moves.values(), part=part, known=known, types=types)
    return value, jax.tree.unflatten(shape, found)


_attached.defjvp(_rule, symbolic_zeros=True)


@dataclasses.dataclass(frozen=True)
class Named:
    """A function of a module with its first arguments, under a name that every process shares."""

    function: Callable[..., Any]
    first: tuple[Any, ...] = ()

    def __call__(self, *args: Any) -> Any:
        return self.function(*self.first, *args)

    def __repr__(self) -> str:
        return f"{self.function.__module__}.{self.function.__qualname__}{self.first}"
