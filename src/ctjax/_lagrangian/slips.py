"""Explain the slips that are commonly made in writing the terms of a Lagrangian.

JAX runs the user's `potential` and `yukawa` on placeholders for the fields and parameters. Code
such as `np.abs(f["H"])` fails on those, with an error about JAX's insides. `explained_call`
replaces it by one that says what to write instead.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from .._arrays import Array
from .._reporting.errors import InputError

_ADVICE: dict[type, str] = {
    jax.errors.TracerArrayConversionError: (
        "calls NumPy on a field or a coupling, which JAX cannot follow. Write `jnp.abs(x)` for "
        "`np.abs(x)`, and so on, after `import jax.numpy as jnp`."
    ),
    jax.errors.TracerBoolConversionError: (
        "uses a Python `if`, `max` or `min` on a coupling or a field. For a coupling, write "
        "`jnp.where(condition, a, b)`, `jnp.maximum` or `jnp.minimum`."
    ),
    jax.errors.ConcretizationTypeError: (
        "turns a field or a coupling into a Python number, as `float`, `complex` and the `math` "
        "module do. Write `jnp.sqrt(x)` for `math.sqrt(x)`, and `a + 1j * b` for `complex(a, b)`."
    ),
    jax.errors.TracerIntegerConversionError: (
        "uses a parameter as a count or an index. Write that number into the function instead."
    ),
}


class TermsFailed(InputError):
    """An error in the user's terms that may only be due to the shapes of the parameters."""


def explained_call(what: str, function: Callable[..., Array], *args: object) -> jax.Array:
    """The result of one of the user's functions. `what` names it if it fails."""
    try:
        result = function(*args)
        if result is None:
            raise InputError(f"{what} returns nothing. Add a `return`.")
        return jnp.asarray(result)
    except InputError:
        raise
    except Exception as error:
        for cause in (error, error.__cause__):
            if type(cause) in _ADVICE:
                raise InputError(f"{what} {_ADVICE[type(cause)]}") from error
        raise TermsFailed(
            f"{what} raised {type(error).__name__}: {str(error).rstrip('.')}. A field has an axis "
            "for its copies, if it has any, and then one for each SU(N) that turns it."
        ) from error
