"""Convert and check the numbers that users pass."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from .._compilation.tracers import concrete, is_concrete, is_traced
from .._reporting.errors import InputError


def as_array(value: Any, name: str, ndim: int | None = None) -> Any:
    """`value` as a float64 array, on the host unless it is traced; `ndim` axes if given."""
    try:
        array = jnp.asarray(value, float) if is_traced(value) else np.asarray(value, float)
    except (TypeError, ValueError) as error:
        raise InputError(f"`{name}` must be an array of real numbers, not {value!r}.") from error
    if ndim == 1 and array.ndim == 0:
        array = array[None]
    if ndim is not None and (array.ndim != ndim or array.size == 0):
        wanted = ("a number", "a list with one number for each field", "a list of field points")
        raise InputError(f"`{name}` must be {wanted[ndim]}, but has shape {array.shape}.")
    if is_concrete(array) and not np.isfinite(concrete(array)).all():
        raise InputError(f"`{name}` must be finite, not {value!r}.")
    return array


def as_vacua(false_vacuum: Any, true_vacuum: Any) -> tuple[Any, Any]:
    """Two field points of one length."""
    false, true = as_array(false_vacuum, "false_vacuum", 1), as_array(true_vacuum, "true_vacuum", 1)
    if false.shape != true.shape:
        raise InputError(
            f"`false_vacuum` has length {len(false)} but `true_vacuum` has length {len(true)}: "
            "each needs one number for each field."
        )
    return false, true
