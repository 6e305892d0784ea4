"""Write a table as CSV that is safe to open in a spreadsheet."""

import os
import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .atomic import write_atomically
from .store import load_scan

if TYPE_CHECKING:
    import pandas as pd

_FORMULA = re.compile(r"'*\s*[=+\-@]|'*[\t\r]")


def unescape(text: str) -> str:
    """Remove the apostrophe that `export_csv` puts before text that looks like a formula."""
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return "" if value != value else repr(float(value))
    if isinstance(value, int):
        return str(value)
    text = "" if value is None else str(value)
    return '"' + "'" * bool(_FORMULA.match(text)) + text.replace('"', '""') + '"'


def export_csv(
    table: "pd.DataFrame | str | os.PathLike[str]", path: str | os.PathLike[str]
) -> None:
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
