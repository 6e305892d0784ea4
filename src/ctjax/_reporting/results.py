"""What all results share: `ok`, and a table as their printed form."""

import dataclasses
import functools
import html
import textwrap
from collections.abc import Sequence
from typing import Any, ClassVar, TypeVar

import equinox as eqx
import numpy as np
from jaxtyping import Bool

from .._arrays import Array
from .values import is_readable, readable

Kind = TypeVar("Kind", bound=eqx.Module)
Rows = Sequence[Sequence[str]]  # a table, with its header first


def show(
    value: Array | str | eqx.Module, digits: int = 8, fields: Sequence[str] | None = None
) -> str:
    """A number or a field point in a few characters: `(246, 0)`, or `(h=246, s=0)` with names."""
    if isinstance(value, str | eqx.Module):
        return str(value)
    if np.asarray(readable(value)).dtype == bool:
        return "yes" if value else "no"
    array = np.asarray(readable(value), float)
    if array.ndim == 0:
        return "-" if np.isnan(array) else f"{float(array):.{digits}g}"
    array = np.where(np.abs(array) < 1e-9 * np.max(np.abs(array), initial=0.0), 0.0, array)
    entries = [show(entry + 0.0, min(digits, 6)) for entry in array]
    if fields is not None:
        entries = [f"{name}={entry}" for name, entry in zip(fields, entries, strict=True)]
    return f"({', '.join(entries)})"


def text_table(rows: Rows) -> str:
    """Rows in aligned columns."""
    widths = [max(len(cell) for cell in column) for column in zip(*rows)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def html_table(rows: Rows) -> str:
    """Rows as an HTML table, the first as its header."""

    def line(row: Sequence[str], tag: str) -> str:
        cells = "".join(f'<{tag} style="text-align:left">{html.escape(c)}</{tag}>' for c in row)
        return f"<tr>{cells}</tr>"

    return f"<table>{line(rows[0], 'th')}{''.join(line(row, 'td') for row in rows[1:])}</table>"


class Result(eqx.Module):
    """A pytree with a `status`, which prints the attributes named in `_shown`.

    Any vector among those is a field point, and is printed with the names in its `fields`.
    """

    _shown: ClassVar[tuple[str, ...]]

    @property
    def ok(self: Any) -> Bool[Array, "*batch"]:
        """Whether the solve succeeded."""
        return self.status == "ok"

    def _rows(self: Any) -> list[list[str]] | None:
        if not is_readable(self) or np.ndim(self.status._code):
            return None
        fields = getattr(self, "fields", None)
        rows = [[name, show(getattr(self, name), fields=fields)] for name in self._shown]
        return [[type(self).__name__, "ok" if self.ok else str(self.status)], *rows]

    def __repr__(self: Any) -> str:
        rows = self._rows()
        batch = np.shape(self.status._code)
        if not rows:
            return f"{type(self).__name__}(batch shape {batch})"
        return text_story([rows, *self._footnotes()])

    def _repr_html_(self) -> str | None:
        rows = self._rows()
        return html_story([rows, *self._footnotes()]) if rows else None

    def _footnotes(self) -> list[str]:
        return [f"Note: {note}" for note in getattr(self, "notes", ())]


@functools.cache
def _defaults(kind: type) -> dict[str, Any]:
    return {field.name: field.default for field in dataclasses.fields(kind)}


def assemble(kind: type[Kind], *values: Any, **named: Any) -> Kind:
    """`kind(*values, **named)` without Equinox's checks, which cost more than some kernels do."""
    result, fields = object.__new__(kind), _defaults(kind)
    vars(result).update(fields | dict(zip(fields, values)) | named)
    return result


def with_changes(result: Kind, **changes: Any) -> Kind:
    """A copy of a result, with some attributes replaced."""
    return assemble(type(result), **(vars(result) | changes))


def shown_names(kind: type[Result]) -> tuple[str, ...]:
    """The attributes that a kind of result prints."""
    return kind._shown


def text_story(parts: Sequence[Rows | str]) -> str:
    """Tables and sentences, one below the other. A blank line sets each table apart."""
    text = ""
    for before, part in zip([None, *parts], parts):
        if before is not None:
            text += "\n" if isinstance(before, str) and isinstance(part, str) else "\n\n"
        if isinstance(part, str):
            text += textwrap.fill(part, 100, subsequent_indent="  ")
        else:
            text += text_table(part)
    return text


def html_story(parts: Sequence[Rows | str]) -> str:
    """Tables and sentences as HTML."""
    return "".join(
        f"<p>{html.escape(p)}</p>" if isinstance(p, str) else html_table(p) for p in parts
    )
