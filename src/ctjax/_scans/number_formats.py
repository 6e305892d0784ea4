"""Numbers as people, spreadsheets and Fortran write them."""

import math
import re
from collections.abc import Sequence

from .._reporting.errors import InputError

_NUMBER = re.compile(r"([+-]?)([.,]?\d[\d.,' ]*?)(?:[eEdD]([+-]?\d+))?", re.ASCII)
# Fortran leaves out the letter where the exponent has three digits: 1.0-100.
_BARE_EXPONENT = re.compile(r"(?<=\.)(\d+)([+-]\d{3})$")
_PLAIN = re.compile(r"\d+\.?\d*|\.\d+")
_TYPESET = str.maketrans({"\u2212": "-", "\u2019": "'", "\xa0": " ", "\u202f": " ", "\u2009": " "})
_TYPESET |= {code: chr(code - 0xFEE0) for code in range(0xFF01, 0xFF5F)}  # Full-width forms.
_OTHER = {".": ",", ",": "."}
_REMEDY = "Give the decimal mark with `decimal` (--decimal on the command line)."


def _parts(text: str) -> tuple[str, str, str] | None:
    """The sign, digits and exponent of a number."""
    match = _NUMBER.fullmatch(_BARE_EXPONENT.sub(r"\1e\2", text.translate(_TYPESET)))
    return (match[1], match[2], match[3] or "") if match else None


def is_number(text: str) -> bool:
    """Whether `text` looks like a number, with either decimal mark."""
    return _parts(text) is not None


def _value(parts: tuple[str, str, str], decimal: str) -> float | None:
    sign, digits, exponent = parts
    whole, mark, fraction = digits.partition(decimal)
    if not exponent and re.fullmatch(r"[1-9]\d{0,2}([.,' ])\d{3}(\1\d{3})*", whole):
        whole = re.sub(r"\D", "", whole)
    if _OTHER[decimal] in whole + fraction:
        return None
    digits = whole + "." * len(mark) + fraction
    return float(f"{sign}{digits}e{exponent or 0}") if _PLAIN.fullmatch(digits) else None


def read_numbers(
    cells: Sequence[tuple[int, str, str]], decimal: str | None, *, usual: str | None
) -> list[float]:
    """The values of all `(line, column, text)` cells of a file, which share one decimal mark.

    A cell such as 1,234 has two readings. It takes the decimal mark that other cells show, or
    failing that the `usual` one. Its mark groups thousands only where `decimal`, or a cell such
    as 1,234.5, leaves no doubt.
    """
    readings = []
    shown: dict[str, tuple[int, str]] = {}
    grouped = False
    cells = [(line, column, text.translate(_TYPESET)) for line, column, text in cells]
    for line, column, text in cells:
        parts = _parts(text)
        both = {mark: _value(parts, mark) if parts else None for mark in decimal or ".,"}
        valid = {m: v for m, v in both.items() if v is not None and math.isfinite(v)}
        if not valid:
            with_mark = f" with the decimal mark {decimal!r}" if decimal and parts else ""
            raise InputError(
                f"line {line}: {text!r} in column {column!r} is not a finite number{with_mark}."
            )
        if len(valid) == 1:
            (mark,) = valid
            shown.setdefault(mark, (line, text))
            grouped |= _OTHER[mark] in text
        readings.append(valid)
    if len(shown) == 2:
        (first, one), (second, other) = shown.values()
        raise InputError(
            f"line {second}: {other!r} has another decimal mark than {one!r} on line {first}. "
            "Use one of the two throughout."
        )
    chosen = decimal or next(iter(shown), usual)
    for (line, column, text), valid in zip(cells, readings):
        if len(set(valid.values())) > 1 and not (chosen and (chosen in text or grouped)):
            low, high = sorted(valid.values())
            raise InputError(
                f"line {line}: {text!r} in column {column!r} is ambiguous: "
                f"it could be {low:g} or {high:g}. {_REMEDY}"
            )
    return [valid[chosen or "."] for valid in readings]
