"""Keep LAPACK from ever seeing a batch.

On a CPU, jaxlib shares a batch of matrices among XLA's threads and waits for them. When every
thread is itself waiting in such a call, the process sleeps for ever.

LAPACK is the library behind `jnp.linalg.eigh`, `solve` and their kin. Under `vmap` it would be
given a stack of matrices. The functions here hand it one matrix after the other instead.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.custom_batching import sequential_vmap
from jaxtyping import Array, Inexact, PyTree


def one_at_a_time(function: Callable[..., PyTree], *matrices: Inexact[Array, "... m n"]) -> PyTree:
    """`function` of single matrices, over their leading axes and those that `vmap` adds."""
    in_turn = sequential_vmap(function)

    def by_platform(*single: Array) -> PyTree:
        return jax.lax.platform_dependent(*single, cpu=in_turn, default=function)

    # Beside a GPU, nobody knows while tracing where the program will run.
    mapped: Callable[..., PyTree] = in_turn if jax.default_backend() == "cpu" else by_platform
    for _ in range(matrices[0].ndim - 2):
        mapped = jax.vmap(mapped)
    return mapped(*matrices)


@jax.custom_jvp
def eigh(matrix: Inexact[Array, "... n n"]) -> tuple[Array, Array]:
    """`jnp.linalg.eigh` of a Hermitian matrix, to stand in for it in a user's potential."""
    return one_at_a_time(lambda one: tuple(jnp.linalg.eigh(one)), matrix)


@eigh.defjvp
def _eigh_jvp(primals: tuple[Array], tangents: tuple[Array]) -> PyTree:
    """First-order perturbation theory."""
    values, vectors = eigh(*primals)
    change, eye = vectors.conj().mT @ tangents[0] @ vectors, jnp.eye(values.shape[-1])
    inverse_gaps = 1 / (values[..., None, :] - values[..., None] + eye) - eye
    shifts = jnp.sum(change.real * eye, axis=-1)
    return (values, vectors), (shifts, vectors @ (inverse_gaps * change))
