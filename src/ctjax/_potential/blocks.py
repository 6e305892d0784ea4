"""Split mass matrices into the blocks that do not mix, which are far cheaper to differentiate.

`find_blocks` evaluates the user's mass matrices at random fields, temperatures and couplings. An
entry that is zero every time is taken to be zero always, and the others link the indices into
blocks. `split` then cuts the matrices up. A species is one `Bosons` or `Fermions`, and
`ingredients` is the recorded function of (φ, T) that gives their masses (`one_loop.py`).
"""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Inexact

from .._compilation.function import Function
from .._compilation.tracers import concrete, is_concrete, now
from .species import Masses

_SAMPLES = 64
_LARGEST_WHOLE = 2  # Such a matrix has closed forms, and gains nothing.

Blocks = tuple[tuple[int, ...], ...]  # the indices of each block
Partition = tuple[Blocks | None, ...]  # the blocks of each species, or None where it stays whole
_Outline = tuple[tuple[int, ...], np.dtype, bytes]  # a coupling's shape, its type and its zeros


def connected(mixes: Bool[np.ndarray, "n n"]) -> Blocks:
    """The sets of indices that mix, directly or through others."""
    linked = mixes | mixes.T | np.eye(len(mixes), dtype=bool)
    for _ in range(len(mixes).bit_length()):
        linked = linked @ linked
    return tuple(dict.fromkeys(tuple(np.flatnonzero(row).tolist()) for row in linked))


@functools.lru_cache(maxsize=256)
def _sample(program: Any, skeleton: tuple[_Outline, ...], n: int) -> Partition:
    """Evaluate with random numbers everywhere: an entry that is still zero is always zero."""
    rng = np.random.default_rng(0)

    def draw(shape: tuple[int, ...]) -> np.ndarray:  # Half of the samples are positive, for roots.
        values = rng.uniform(0.3, 1.7, (_SAMPLES, *shape))
        values[1::2] *= rng.choice([-1, 1], values[1::2].shape)
        return values

    couplings = []
    for shape, dtype, content in skeleton:
        known = np.broadcast_to(np.frombuffer(content, dtype).reshape(shape), (_SAMPLES, *shape))
        phase = draw(shape) + 1j * draw(shape) if dtype.kind == "c" else draw(shape)
        couplings.append(known * phase if dtype.kind in "fc" else known)
    matrices = lambda *inputs: program.run(*inputs).matrices()
    with now():
        found = jax.jit(jax.vmap(matrices))(tuple(couplings), draw((n,)), np.abs(draw(())))

    def blocks(stack: Array) -> Blocks | None:
        usable = np.asarray(stack)[np.isfinite(np.asarray(stack)).all(axis=(1, 2, 3))]
        return connected(np.any(usable != 0, axis=(0, 1))) if len(usable) else None

    return tuple(None if stack is None else blocks(stack) for stack in found)


def find_blocks(ingredients: Function, shapes: list[Masses], n: int) -> Partition:
    """The blocks of each species, or None where it stays whole."""
    if all(m.values.ndim < 3 or m.values.shape[-1] <= _LARGEST_WHOLE for m in shapes):
        return (None,) * len(shapes)

    def outline(value: Array) -> _Outline:
        """The zeros of an array are taken to stay. A single number may change to anything."""
        known = concrete(value) if is_concrete(value) else np.ones(value.shape, value.dtype)
        if known.dtype.kind in "fc":
            known = ((known != 0) | (known.ndim == 0)).astype(known.dtype)
        return known.shape, known.dtype, known.tobytes()

    return _sample(ingredients.program, tuple(map(outline, ingredients.couplings)), n)


def split(masses: Masses, blocks: Blocks | None) -> Iterator[Masses]:
    """The blocks of a stack of matrices. Should one mix with another after all, it is NaN."""
    if blocks is None or len(blocks) == 1:
        yield masses
        return
    values: Inexact[Array, "k n n"] = masses.values
    inside = np.zeros(values.shape[1:], bool)
    for block in blocks:
        inside[np.ix_(block, block)] = True
    leak = jnp.where(jnp.any(~inside & (values != 0)), np.nan, 0.0)
    for block in blocks:
        picked = [[values[:, i, j] for j in block] for i in block]
        part = jnp.moveaxis(jnp.array(picked), -1, 0) if len(block) > 1 else picked[0][0].real
        yield dataclasses.replace(masses, values=part + leak)
