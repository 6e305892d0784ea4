"""Derivatives that are traced and compiled only for the results that the user goes on to use.

A solver returns many results, and `jax.grad` of, say, T_nuc needs the derivative of only one. Under
`jit` JAX drops the unused ones, but outside `jit` it would compute them all.

So `with_derivatives_of` records the derivative of all results as one linear operation, `_tangent`,
which `grad` does not yet carry out. On its way back, `grad` hands that operation a weight for each
result, and marks those of the unused results as zero. Only then is the derivative of the others
compiled and computed, in `_transpose`. `__init__.py` defines tangent, weight and tracer.

Throughout, `smooth(held, inputs)` is a differentiable function that has the same results as the
solver. It is differentiated in `inputs`, while `held`, such as the solution itself, stays fixed.
"""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .._arrays import Array
from .drivers import is_plain
from .internals import ShapedArray, Zero, define_primitive, is_surely_immediate, is_undefined_primal
from .kernels import kernel
from .packing import Structure, Types, types_of
from .tracers import is_concrete, is_staging, is_traced

Smooth: TypeAlias = Callable[[PyTree, PyTree], PyTree]
Arrays: TypeAlias = Sequence[Array]


def can_defer(tree: PyTree) -> bool:
    """Whether `with_derivatives_of` serves for a result that depends on `tree`."""
    return not is_plain() and not is_staging() and is_concrete(tree)


@dataclasses.dataclass(frozen=True)
class _Slice:
    """`smooth(held, inputs)`, from the input leaves that are `moving` to the `used` outputs."""

    smooth: Smooth  # its `repr` names it in every process
    moving: tuple[int, ...]
    used: tuple[int, ...]

    def around(
        self, held: PyTree, inputs: PyTree
    ) -> tuple[Callable[..., list[Array]], list[Array]]:
        """Return this slice as a function of the moving leaves, and their present values."""
        leaves, structure = jax.tree.flatten(inputs)

        def function(*values: Array) -> list[Array]:
            changed = dict(zip(self.moving, values))
            moved = jax.tree.unflatten(
                structure, [changed.get(i, leaf) for i, leaf in enumerate(leaves)]
            )
            outputs = jax.tree.leaves(self.smooth(held, moved))
            return [outputs[i] for i in self.used]

        return function, [leaves[i] for i in self.moving]


@functools.partial(kernel, static=1, on_device=True)
def _push(part: _Slice, held: PyTree, inputs: PyTree, moves: list[Array]) -> list[Array]:
    """Return the change of the used outputs when the moving inputs change by `moves`."""
    return jax.jvp(*part.around(held, inputs), moves)[1]


@functools.partial(kernel, static=1, on_device=True)
def _pull(part: _Slice, held: PyTree, inputs: PyTree, weights: list[Array]) -> tuple[Array, ...]:
    """Return the gradient of Σ weight × output in the moving inputs."""
    function, values = part.around(held, inputs)
    return jax.vjp(function, *values)[1](weights)


def _forward(*args: Array, part: _Slice, known: "_Untraced", types: Types) -> list[Array]:
    """Carry out `_tangent`. `args` fill the gaps of `known`, and then give the inputs' changes."""
    count = len(known.gaps)
    held, inputs = known.filled(args[:count])
    return _push(part, held, inputs, list(args[count:]))


def _backward(*args: Array, part: _Slice, known: "_Untraced", types: Types) -> list[Array]:
    """Carry out `_cotangent`. `args` fill the gaps of `known`, and then give the weights."""
    count = len(known.gaps)
    held, inputs = known.filled(args[:count])
    return list(_pull(part, held, inputs, list(args[count:])))


def _transpose(
    weights: Arrays, *args: Array, part: _Slice, known: "_Untraced", types: Types
) -> list[Array]:
    """The backward rule of `_tangent`: differentiate only the results that have a weight."""
    used = tuple(i for i, weight in enumerate(weights) if not isinstance(weight, Zero))
    count = len(known.gaps)
    if not used:
        return [None] * len(args)
    own = dataclasses.replace(part, used=used)
    given = (*args[:count], *(weights[i] for i in used))
    moved = types_of([jax.typeof(args[known.in_inputs.index(i)]) for i in part.moving])
    params: dict[str, Any] = {"part": own, "known": known, "types": moved}
    # `jacrev` maps over the weights. Its rows are pulled back in turn, which compiles nothing new.
    is_mapped = is_surely_immediate() and not is_concrete(given)
    found = _cotangent.bind(*given, **params) if is_mapped else _backward(*given, **params)
    wanted = map(is_undefined_primal, args[count:])
    return [None] * count + [x if keep else None for x, keep in zip(found, wanted)]


def _higher_order(
    value: Callable[..., list[Array]], primals: Arrays, tangents: Arrays, **params: Any
) -> tuple[list[Array], list[Array]]:
    """The derivative of either operation, found by differentiating the function that does it."""
    moving = [i for i, tangent in enumerate(tangents) if not isinstance(tangent, Zero)]

    def function(*values: Array) -> list[Array]:
        changed = dict(zip(moving, values))
        return value(*(changed.get(i, x) for i, x in enumerate(primals)), **params)

    return jax.jvp(function, [primals[i] for i in moving], [tangents[i] for i in moving])


def _batched(
    value: Callable[..., list[Array]], args: Arrays, axes: Sequence[int | None], **params: Any
) -> tuple[list[Array], list[int]]:
    """The rule of either operation for `vmap`. Concrete rows are computed one by one in Python."""
    function, front = functools.partial(value, **params), [0] * len(params["types"])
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


_tangent, _cotangent = (
    define_primitive(
        name,
        types=lambda *_, types, **__: [ShapedArray(*entry) for entry in types],
        value=value,
        jvp=functools.partial(_higher_order, value),
        transpose=_transpose if value is _forward else None,
        batch=functools.partial(_batched, value),
    )
    for name, value in (("deferred_tangent", _forward), ("deferred_cotangent", _backward))
)


class _Untraced:
    """The leaves of `(held, inputs)` that are plain arrays, with gaps where the tracers were.

    JAX spends time on each leaf that it sees, so it is given only the tracers. `filled` puts values
    back into the gaps.
    """

    def __init__(self, held: PyTree, leaves: list[Array], structure: Structure) -> None:
        self._leaves = [None if isinstance(x, jax.core.Tracer) else x for x in leaves]
        self._structure, first = structure, len(jax.tree.leaves(held))
        self.gaps = [i for i, leaf in enumerate(self._leaves) if leaf is None]
        self.in_inputs = [i - first for i in self.gaps]  # negative for one of `held`

    def filled(self, values: Arrays) -> tuple[PyTree, PyTree]:
        rest = iter(values)
        return self._structure.unflatten([next(rest) if x is None else x for x in self._leaves])


def with_derivatives_of(smooth: Smooth, value: PyTree, held: PyTree, inputs: PyTree) -> PyTree:
    """`value`, with the derivatives of `smooth(held, inputs)` in `inputs`."""
    leaves, structure = jax.tree.flatten((held, inputs))
    known = _Untraced(held, leaves, structure)
    return _attached(smooth, known, value, [leaves[i] for i in known.gaps])


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _attached(smooth: Smooth, known: _Untraced, value: PyTree, traced: list[Array]) -> PyTree:
    """Return `value` unchanged. JAX takes its derivative from `_rule`."""
    return value


def _rule(
    smooth: Smooth, known: _Untraced, primals: PyTree, tangents: PyTree
) -> tuple[PyTree, PyTree]:
    """The derivative of `_attached`: one `_tangent` operation on the inputs that change."""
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

    function: Callable[..., PyTree]
    first: tuple[Hashable, ...] = ()

    def __call__(self, *args: PyTree) -> PyTree:
        return self.function(*self.first, *args)

    def __repr__(self) -> str:
        return f"{self.function.__module__}.{self.function.__qualname__}{self.first}"
