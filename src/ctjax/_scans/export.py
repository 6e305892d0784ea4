"""Write a table as CSV that is safe to open in a spreadsheet, and read such a file back.

A spreadsheet runs text that begins with =, +, - or @ as a formula. Such text is written with a
leading apostrophe, which reading removes. `points_file.py` tries `read_export` first, and falls
back on its own guesses for any other file.
"""

import array
import os
import re
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from .atomic import write_atomically
from .points import Columns, FilePath
from .store import load_scan

if TYPE_CHECKING:
    import pandas as pd

_FORMULA = re.compile(r"'*\s*[=+\-@]|'*[\t\r]")
_TEXT = r'"[^"]*+(?:""[^"]*+)*+"'
_NUMBER = r"-?(?:\d+(?:\.\d+)?(?:e[+-]\d\d|e-\d{3}|e\+[12]\d\d|e\+30\d)?|inf)"
_HEADER = re.compile(rf"{_TEXT}(?:,{_TEXT})*\n")


def unescape(text: str) -> str:
    """Remove the apostrophe that `export_csv` puts before text that looks like a formula."""
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text


def _unquote(cell: str) -> str:
    return unescape(cell[1:-1].replace('""', '"')) if cell.startswith('"') else cell


def read_export(text: str, labels: list[str]) -> Columns | None:
    """The columns of a file that has exactly the form of `export_csv`; None for any other.

    Nothing has to be guessed in such a file, so spaces in text are kept, and an empty cell is NaN.
    """
    if not (header := _HEADER.match(text)):
        return None
    names = [_unquote(cell) for cell in re.findall(_TEXT, header[0])]
    if "" in names or len(set(names)) < len(names) or not set(labels) < set(names):
        return None
    cells = (f"({_TEXT}|True|False|{_NUMBER}|)" if n in labels else f"({_NUMBER}|)" for n in names)
    row, position = re.compile(",".join(cells) + "\n", re.ASCII), header.end()
    texts: dict[str, list[str]] = {name: [] for name in labels}
    numbers = {name: array.array("d") for name in names if name not in labels}
    while (found := row.match(text, position)) and any(found.groups()):
        for name, cell in zip(names, found.groups()):
            if name in texts:
                texts[name].append(_unquote(cell))
            else:
                numbers[name].append(float(cell or "nan"))
        position = found.end()
    if not header.end() < position == len(text):
        return None
    return {n: np.array(texts[n], object) if n in texts else np.array(numbers[n]) for n in names}


def _cell(value: object) -> str:
    """One value as CSV: a number with all its digits, or text that is quoted and cannot be run."""
    import pandas as pd

    if isinstance(value, float | np.floating) or value is pd.NA:
        return "" if pd.isna(value) else repr(float(value))  # type: ignore[arg-type]
    if isinstance(value, int | np.integer | np.bool_):
        return str(value)
    text = "" if value is None else str(value)
    return '"' + "'" * bool(_FORMULA.match(text)) + text.replace('"', '""') + '"'


def export_csv(table: "pd.DataFrame | FilePath", path: FilePath) -> None:
    """Write a table, or the finished scan in a folder, to the CSV file `path`, replacing it.

    Numbers keep every digit, and NaN is an empty cell. Text is always quoted, and text that a
    spreadsheet would run as a formula gets a leading apostrophe. The file is UTF-8, with a
    byte-order mark only if it is not plain ASCII.

    Example:
        >>> import pandas, pathlib
        >>> table = pandas.DataFrame({"id": ["007", "=1+1"], "T_nuc": [85.5, np.nan]})
        >>> ctjax.export_csv(table, "table.csv")
        >>> print(pathlib.Path("table.csv").read_text(), end="")
        "id","T_nuc"
        "007",85.5
        "'=1+1",
    """
    frame = load_scan(table) if isinstance(table, str | os.PathLike) else table
    lines = [",".join(_cell(str(name)) for name in frame.columns)]
    lines += [",".join(map(_cell, row)) for row in frame.itertuples(index=False, name=None)]
    text = "\n".join(lines) + "\n"
    write_atomically(Path(path), text.encode("ascii" if text.isascii() else "utf-8-sig"))
