"""Convert and check the numbers that users pass."""

from typing import Any

import numpy as np

from .._arrays import Array, FieldPoint, Values
from .._compilation.tracers import is_traced
from .._reporting.errors import InputError
from .eager import is_known_that, xp_of

# A bounce holds a dense block of (8n)² numbers for each element of its mesh, and a history takes
# Hessians at thousands of points. Published models have up to about 20 fields.
MOST_FIELDS = 100


def real(value: Any, name: str) -> Array:
    """`value` without its imaginary part, which must be zero. A cast would drop it in silence."""
    if isinstance(value, list | tuple):
        return [real(entry, name) for entry in value]
    if not (isinstance(value, complex) or getattr(getattr(value, "dtype", 0), "kind", "") == "c"):
        return value
    if is_traced(value) or np.any(value.imag):
        raise InputError(
            f"`{name}` must be real, not complex. For a coupling with a phase, pass its modulus "
            "and its phase as two parameters, and join them inside the potential."
        )
    return value.real


def check_field_count(count: int) -> None:
    """Refuse a potential of too many fields, before any memory is taken for it."""
    if count > MOST_FIELDS:
        raise InputError(
            f"{count:,} fields are too many: a potential may have at most {MOST_FIELDS}. Keep the "
            "fields that can have a vev, and count the others as `Bosons`."
        )


def as_array(value: object, name: str, ndim: int | None = None) -> Values:
    """`value` as a float64 array, on the host unless it is traced; `ndim` axes if given."""
    value = real(value, name)
    try:
        array = xp_of(value).asarray(value, float)
    except (TypeError, ValueError) as error:
        raise InputError(f"`{name}` must be an array of real numbers, not {value!r}.") from error
    if ndim == 1 and array.ndim == 0:
        array = array[None]
    if ndim is not None and (array.ndim != ndim or array.size == 0):
        wanted = ("a number", "a list with one number for each field", "a list of field points")
        raise InputError(f"`{name}` must be {wanted[ndim]}, but has shape {array.shape}.")
    if is_known_that(lambda x: ~np.isfinite(x), array):
        raise InputError(f"`{name}` must be finite, not {value!r}.")
    return array


def check_args(args: object) -> None:
    """Refuse further arguments of a potential that are not given as a tuple."""
    if not isinstance(args, tuple | list):
        raise InputError("`args` must be a tuple: for one argument, write `args=(value,)`.")


def as_vacua(false_vacuum: object, true_vacuum: object) -> tuple[FieldPoint, FieldPoint]:
    """Two field points of one length."""
    false, true = as_array(false_vacuum, "false_vacuum", 1), as_array(true_vacuum, "true_vacuum", 1)
    if false.shape != true.shape:
        raise InputError(
            f"`false_vacuum` has length {len(false)} but `true_vacuum` has length {len(true)}: "
            "each needs one number for each field."
        )
    check_field_count(len(false))
    return false, true
