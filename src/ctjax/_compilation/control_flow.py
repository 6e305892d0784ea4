"""Keep a kernel's outer loops apart, so that it compiles sooner.

`runtime.py` lets XLA, JAX's compiler, merge a whole loop into one machine function. A loop opts out
by wrapping its condition: `lax.while_loop(lambda i: unmerged(i < n), body, 0)`.
"""

import jax
import jax.numpy as jnp

from .._arrays import Flag


def unmerged(flag: Flag) -> Flag:
    """`flag`, by a route that stops XLA from merging the loop around it into one function.

    Merging speeds up inner loops, but LLVM's time grows faster than the size of a function:
    merged outer loops double the time to compile and gain nothing. XLA cannot merge a sort.
    """
    return jax.lax.sort(jnp.stack([flag, True]).astype(jnp.int32))[0] > 0
