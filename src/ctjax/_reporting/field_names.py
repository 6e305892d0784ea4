"""The names of a model's fields, which tables, notes, errors and figures use in place of indices.

The names are text beside the numbers. No kernel sees them, so they cause no compilation. A result
that is a pytree keeps them in its structure, where they pass through `jit`, `vmap` and `grad`.
"""

from collections.abc import Iterable, Mapping, Set
from typing import TypeAlias

import numpy as np

from .errors import InputError, unknown_name

FieldNames: TypeAlias = tuple[str, ...] | None  # None for a model whose fields have no names


def as_field_names(fields: Iterable[str] | None) -> FieldNames:
    """Check the names that a user gives: distinct texts, in the order of `phi`."""
    if fields is None:
        return None
    if isinstance(fields, str | bytes | Set | Mapping) or not isinstance(fields, Iterable):
        raise InputError(
            f'`fields` must be a list of names in the order of `phi`, such as ["h", "s"], not '
            f"{fields!r}."
        )
    names = tuple(fields)
    for name in names:
        # In a history's `pattern`, 0 stands for a field without a vev.
        if not isinstance(name, str) or name.strip() in ("", "0") or not name.isprintable():
            raise InputError(f'Each of `fields` must be a name, such as "h", not {name!r}.')
        if names.count(name) > 1:
            raise InputError(f"`fields` has {name!r} twice. Each field needs a name of its own.")
    return tuple(map(str, names))


def check_name_count(fields: FieldNames, n: int) -> None:
    """Raise unless there is a name for each of `n` fields, or there are no names."""
    if fields is not None and len(fields) != n:
        raise InputError(
            f"`fields` has {len(fields)} name(s), {list(fields)}, but the vacua have {n} field(s). "
            "Give one name for each entry of `phi`."
        )


def field_name(index: int, fields: FieldNames) -> str:
    """What a sentence calls one field."""
    return f"phi[{index}]" if fields is None else fields[index]


def count_fields(n: int, fields: FieldNames) -> str:
    """How many fields a model has, and which, for an error: `2 field(s): h, s`."""
    return f"{n} field(s)" + ("" if fields is None else f": {', '.join(fields)}")


def field_index(field: int | str, n: int, fields: FieldNames) -> int:
    """The place in `phi` of one of `n` fields, which the user gave by its name or its index."""
    if isinstance(field, str):
        if fields is None:
            raise InputError(
                f"Unknown field {field!r}: these fields have no names. Give its index, or name "
                "them with `Model(..., fields=[...])`."
            )
        if field not in fields:
            raise unknown_name("field", field, fields)
        return fields.index(field)
    if np.ndim(field) or np.asarray(field).dtype.kind not in "iu" or not -n <= field < n:
        raise InputError(
            f"Unknown field {field!r}. Give a name, or an index from 0 to {n - 1}: the model has "
            f"{count_fields(n, fields)}."
        )
    return int(field) % n
