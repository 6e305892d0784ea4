"""Read numbers as people, spreadsheets and Fortran write them, such as 1.5e3, 1.500,0 or 1.5D3.

The decimal mark may be a point or a comma, and the other may group thousands. One cell cannot
always tell which is meant, so `NumberReader` decides from all the cells of a file, and refuses what
stays ambiguous. `points_file.py` uses it.
"""

import array
import math
import re
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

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
    """The number if `decimal` is its decimal mark. None if that cannot be so."""
    sign, digits, exponent = parts
    whole, mark, fraction = digits.partition(decimal)
    if not exponent and re.fullmatch(r"[1-9]\d{0,2}([.,' ])\d{3}(\1\d{3})*", whole):
        whole = re.sub(r"\D", "", whole)
    if _OTHER[decimal] in whole + fraction:
        return None
    digits = whole + "." * len(mark) + fraction
    return float(f"{sign}{digits}e{exponent or 0}") if _PLAIN.fullmatch(digits) else None


class Cell(NamedTuple):
    """The text of a number, and where it stands."""

    line: int
    column: str
    text: str


class NumberReader:
    """Reads the numbers of one file, which share one decimal mark.

    A cell such as 1,234 has two readings. It takes the decimal mark that other cells show, or
    failing that the `usual` one. Its mark groups thousands only where `decimal`, or a cell such
    as 1,234.5, leaves no doubt. Until the file ends, each cell is kept as its two readings.
    """

    def __init__(self, decimal: str | None, usual: str | None) -> None:
        self._decimal, self._usual = decimal, usual
        self._readings = {mark: array.array("d") for mark in decimal or ".,"}
        self._shown: dict[str, Cell] = {}  # for each mark, the first cell that needs it
        self._ambiguous: dict[str, tuple[Cell, list[float]]] = {}  # the first with each mark
        self._has_groups = False

    def add(self, line: int, column: str, text: str) -> None:
        """Take the next cell."""
        cell = Cell(line=line, column=column, text=text.translate(_TYPESET))
        parts = _parts(cell.text)
        both = {mark: _value(parts, mark) if parts else None for mark in self._readings}
        valid = {
            m: value for m, value in both.items() if value is not None and math.isfinite(value)
        }
        if not valid:
            mark = f" with the decimal mark {self._decimal!r}" if self._decimal and parts else ""
            raise InputError(
                f"line {line}: {cell.text!r} in column {column!r} is not a finite number{mark}."
            )
        if len(valid) == 1:
            (mark,) = valid
            self._shown.setdefault(mark, cell)
            self._has_groups |= _OTHER[mark] in cell.text
        elif valid["."] != valid[","]:
            mark = "." if "." in cell.text else ","
            self._ambiguous.setdefault(mark, (cell, sorted(valid.values())))
        for mark, values in self._readings.items():
            values.append(valid.get(mark, math.nan))

    def values(self) -> Float[np.ndarray, " cells"]:
        """The value of each cell, in the order in which they came."""
        if len(self._shown) == 2:
            one, other = self._shown.values()
            raise InputError(
                f"line {other.line}: {other.text!r} has another decimal mark than {one.text!r} on "
                f"line {one.line}. Use one of the two throughout."
            )
        chosen = self._decimal or next(iter(self._shown), self._usual)
        for mark, (cell, (low, high)) in self._ambiguous.items():
            if not (chosen and (mark == chosen or self._has_groups)):
                raise InputError(
                    f"line {cell.line}: {cell.text!r} in column {cell.column!r} is ambiguous: "
                    f"it could be {low:g} or {high:g}. {_REMEDY}"
                )
        return np.array(self._readings[chosen or "."])
