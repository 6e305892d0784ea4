"""A potential that is left unknown while a kernel is traced, so that the kernel suits any model.

It is three operations, which an `Evaluator` later carries out at batches of points x:

- `expand` gives V, its gradient and its Hessian.
- `change` gives δH = V‴ δx, and the change of V, ∇V and H with the couplings at fixed x. It is
  linear in δx and in the shift of the couplings.
- `pull` is the transpose of `change`.

That is every derivative that a solver or a first derivative of its results needs.

The three are new JAX primitives, kinds of operation, that have shapes and derivative rules but no
code. They stay visible in the traced kernel, and `stepping.py` cuts it at each of them. Here x
holds the fields and the temperature, and H is the Hessian. The *transpose* is the backward form
that `grad` uses: it takes weights of V, ∇V and H, and returns those of the couplings and of x.
"""

import dataclasses
from collections.abc import Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from .._arrays import Array, Scalar
from .function import Shapes
from .internals import (
    Primitive,
    ShapedArray,
    Zero,
    bdim_at_front,
    define_primitive,
    instantiate_zeros,
    is_undefined_primal,
)

OPERATIONS = {"potential_expand", "potential_change", "potential_pull"}
Arrays: TypeAlias = Sequence[Array]


@dataclasses.dataclass(frozen=True)
class UnknownPotential:
    """The placeholder that takes the place of a model's `Program` while a kernel is traced."""

    shapes: Shapes
    which: int  # of the kernel's potentials

    def run(self, couplings: Array, *variables: Array) -> Scalar:
        return expand.bind(couplings, jnp.hstack(variables).astype(float), which=self.which)[0]


def by_order(table: np.ndarray, m: int) -> list[np.ndarray]:
    """V, its gradient and its Hessian, from rows that hold all three."""
    hessians = table[..., m + 1 :].reshape(*table.shape[:-1], m, m)
    return [table[..., 0], table[..., 1 : m + 1], hessians]


def _expansion_types(
    couplings: ShapedArray, x: ShapedArray, *_: ShapedArray, which: int
) -> list[ShapedArray]:
    """The shapes of V, ∇V and H at the points `x`."""
    shapes = (x.shape[:-1], x.shape, (*x.shape, x.shape[-1]))
    return [ShapedArray(shape, np.float64) for shape in shapes]


def _expand_jvp(primals: Arrays, tangents: Arrays, which: int) -> tuple[list[Array], list[Array]]:
    """The derivative of `expand`: δV = ∇V·δx and δ∇V = H δx, plus what `change` gives."""
    found = expand.bind(*primals, which=which)
    rest = change.bind(*primals, *map(instantiate_zeros, tangents), which=which)
    is_coupled, moves = (not isinstance(tangent, Zero) for tangent in tangents)
    lower = []
    for order in range(2):
        along = tangents[1][..., None, :] if order and moves else tangents[1]
        terms = [jnp.sum(found[order + 1] * along, axis=-1)] if moves else []
        terms += [rest[order]] if is_coupled else []
        lower.append(sum(terms[1:], terms[0]))
    return found, [*lower, rest[2]]


def _change_jvp(primals: Arrays, _: Arrays, which: int) -> tuple[list[Array], list[Array]]:
    """Give `change` a zero derivative. Nested derivatives ask for one, but do not use it."""
    found = change.bind(*primals, which=which)
    return found, [Zero(jax.typeof(x)) for x in found]


def _change_transpose(
    weights: Arrays, couplings: Array, x: Array, *moves: Array, which: int
) -> list[Array]:
    """The backward rule of `change`. It leaves out the weight of H if that is zero."""
    used = [not isinstance(weight, Zero) for weight in weights]
    if not any(used):
        return [None] * 4
    found = pull.bind(couplings, x, *map(instantiate_zeros, weights[: 2 + used[2]]), which=which)
    wanted = (is_undefined_primal(moves[0]), is_undefined_primal(moves[1]) and used[2])
    return [None, None, *(part if keep else None for part, keep in zip(found, wanted))]


def _over_points(
    operation: Primitive, args: Arrays, axes: Sequence[int | None], which: int
) -> tuple[list[Array], list[int]]:
    """The rule for `vmap`, which may map over points but never over couplings.

    The operands alternate: the couplings, the points, and for `change` the shift of each.
    """
    size = next(x.shape[axis] for x, axis in zip(args, axes) if axis is not None)
    assert all(axis is None for axis in axes[::2])
    in_front = lambda i: bdim_at_front(args[i], axes[i], size) if i % 2 else args[i]
    return operation.bind(*map(in_front, range(len(args))), which=which), [0] * 3


expand: Primitive = define_primitive(
    "potential_expand",
    types=_expansion_types,
    jvp=_expand_jvp,
    batch=lambda args, axes, which: _over_points(expand, args, axes, which),
)
change: Primitive = define_primitive(
    "potential_change",
    types=_expansion_types,
    jvp=_change_jvp,
    transpose=_change_transpose,
    batch=lambda args, axes, which: _over_points(change, args, axes, which),
)
pull = define_primitive(
    "potential_pull", types=lambda *types, which: [ShapedArray(t.shape, t.dtype) for t in types[:2]]
)
