"""A potential that is left unknown while a kernel is traced, so that the kernel suits any model.

It is three operations, which an `Evaluator` later carries out at batches of points x:

- `expand` gives V, its gradient and its Hessian.
- `change` gives what their motion lacks beyond that: the Hessian's with x, and all three's with
  the couplings. It is linear in those two moves.
- `pull` is the transpose of `change`.

That is every derivative that a solver or a first derivative of its results needs.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.interpreters import ad, batching

expand, change, pull = (core.Primitive(f"potential_{n}") for n in ("expand", "change", "pull"))
OPERATIONS = {operation.name for operation in (expand, change, pull)}


@dataclasses.dataclass(frozen=True)
class UnknownPotential:
    """It stands where a `Program` would."""

    shapes: tuple[tuple[int, ...], ...]
    which: int  # of the kernel's potentials

    def run(self, couplings: Any, *variables: Any) -> Any:
        return expand.bind(couplings, jnp.hstack(variables).astype(float), which=self.which)[0]


def by_order(table: np.ndarray, m: int) -> list[np.ndarray]:
    """V, its gradient and its Hessian, from rows that hold all three."""
    hessians = table[..., m + 1 :].reshape(*table.shape[:-1], m, m)
    return [table[..., 0], table[..., 1 : m + 1], hessians]


def _expansion_types(couplings: Any, x: Any, *_: Any, which: int) -> list[Any]:
    shapes = (x.shape[:-1], x.shape, (*x.shape, x.shape[-1]))
    return [jax.core.ShapedArray(shape, np.float64) for shape in shapes]


def _expand_jvp(primals: Any, tangents: Any, which: int) -> Any:
    found = expand.bind(*primals, which=which)
    rest = change.bind(*primals, *map(ad.instantiate_zeros, tangents), which=which)
    is_coupled, moves = (not isinstance(tangent, ad.Zero) for tangent in tangents)
    lower = []
    for order in range(2):
        along = tangents[1][..., None, :] if order and moves else tangents[1]
        terms = [jnp.sum(found[order + 1] * along, axis=-1)] if moves else []
        terms += [rest[order]] if is_coupled else []
        lower.append(sum(terms[1:], terms[0]))
    return found, [*lower, rest[2]]


def _change_jvp(primals: Any, _: Any, which: int) -> Any:
    """Nested derivatives ask for this, and then do not use it."""
    found = change.bind(*primals, which=which)
    return found, [ad.Zero(jax.typeof(x)) for x in found]


def _change_transpose(weights: Any, couplings: Any, x: Any, *moves: Any, which: int) -> Any:
    used = [not isinstance(weight, ad.Zero) for weight in weights]
    if not any(used):
        return [None] * 4
    found = pull.bind(couplings, x, *map(ad.instantiate_zeros, weights[: 2 + used[2]]), which=which)
    wanted = (ad.is_undefined_primal(moves[0]), ad.is_undefined_primal(moves[1]) and used[2])
    return [None, None, *(part if keep else None for part, keep in zip(found, wanted))]


def _over_points(operation: Any) -> Any:
    """Points are batched freely. Couplings, which come before each, never are."""

    def rule(args: Any, axes: Any, which: int) -> Any:
        size = next(x.shape[axis] for x, axis in zip(args, axes) if axis is not None)
        assert all(axis is None for axis in axes[::2])
        in_front = lambda i: batching.bdim_at_front(args[i], axes[i], size) if i % 2 else args[i]
        return operation.bind(*map(in_front, range(len(args))), which=which), [0] * 3

    return rule


for _operation in (expand, change, pull):
    _operation.multiple_results = True
for _operation in (expand, change):
    _operation.def_abstract_eval(_expansion_types)
    batching.primitive_batchers[_operation] = _over_points(_operation)
pull.def_abstract_eval(
    lambda *types, which: [jax.core.ShapedArray(t.shape, t.dtype) for t in types[:2]]
)
ad.primitive_jvps[expand], ad.primitive_jvps[change] = _expand_jvp, _change_jvp
ad.primitive_transposes[change] = _change_transpose
