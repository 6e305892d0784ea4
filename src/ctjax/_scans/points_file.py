"""Read a table of points from a text file, however it was saved.

The bytes are decoded, and the header line and its delimiter are found by scoring each candidate.
Every line below is then split into cells, and `number_formats.py` reads the numbers. A label is a
column that is kept as text. Errors here begin in mid-sentence, because `read_points` puts the name
of the file before them.
"""

import codecs
import csv
import math
import os
import re
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import TYPE_CHECKING

import numpy as np

from .._potential.model import Model
from .._reporting.errors import InputError, unknown_name
from .export import read_export, unescape
from .number_formats import NumberReader, is_number
from .points import MAX_POINTS, Columns, FilePath, as_names, unknown_column

if TYPE_CHECKING:
    import pandas as pd

_BOMS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_BINARY = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"PAR1", b"\x1f\x8b", b"\x93NUMPY")
_DELIMITERS = ";\t,| "
# A spreadsheet's error values, such as #N/A, are cells.
_COMMENT = re.compile(r"\s*(?!#N/A|#NAME\?|#[A-Z/0]+!)(#+|%+|!+|//)")
_BLANK = re.compile(r'[\s,;|"]*|```\w*\s*')
_TOTAL = re.compile(r"(grand )?(total|sum|mean|average):?", re.IGNORECASE)
_UNDECODED = re.compile("[\udc80-\udcff]")
_MAX_TITLE_LINES = 200
# Reading takes up to ten times the memory of the file. This is a million points of 12 parameters.
_MOST_BYTES, _LONGEST_LINE = 250_000_000, 1_000_000


def _read_bytes(path: FilePath) -> bytes:
    with open(path, "rb") as file:
        # A pipe does not tell its size, so reading stops at the limit.
        if os.path.getsize(path) <= _MOST_BYTES:
            data = b"".join(islice(iter(lambda: file.read(10**6), b""), _MOST_BYTES // 10**6 + 1))
            if len(data) <= _MOST_BYTES:
                return data
    raise InputError(
        f"is too large: a points file may have at most {_MOST_BYTES // 10**6} MB. Split it, or "
        "read it with pandas and pass the table."
    )


def _lines(text: str) -> list[str]:
    if (count := max(text.count("\n"), text.count("\r"))) > MAX_POINTS + _MAX_TITLE_LINES:
        raise InputError(f"has {count:,} lines, and one scan takes at most {MAX_POINTS:,} points.")
    lines = re.split(r"\r\n|\r|\n", text)
    if max(map(len, lines)) > _LONGEST_LINE:
        raise InputError(f"is not a table: a line has more than {_LONGEST_LINE:,} characters.")
    return lines


def _decode(data: bytes, encoding: str | None) -> str:
    """The text of a file. A byte-order mark decides, then `encoding`, then a guess at UTF-16 or
    8.
    """
    if data.startswith(_BINARY):
        raise InputError("is a workbook or another binary file, not text. Save it as CSV.")
    encoding = next((name for bom, name in _BOMS if data.startswith(bom)), encoding)
    if encoding is None and 4 * data.count(0) > len(data):
        encoding = "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    try:
        # Bytes of an unknown code page do no harm in a comment, so only cells refuse them.
        text = data.decode(encoding) if encoding else data.decode("utf-8", "surrogateescape")
    except (UnicodeError, LookupError) as error:
        raise InputError(f"cannot be read as {encoding}: {error}.") from None
    return text.removeprefix("\ufeff")


def _split(lines: Iterable[str], delimiter: str) -> list[str]:
    """The cells of the first record in `lines`, without empty ones at its end."""
    if delimiter == " ":
        lines = (re.sub("[\t\xa0]", " ", line).strip() + "\n" for line in lines)
    cells = next(csv.reader(lines, delimiter=delimiter, skipinitialspace=True), [])
    cells = [cell.strip().strip("\u200b") for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _uncomment(line: str) -> str:
    match = _COMMENT.match(line)
    return line[match.end() :] if match else line


def _without_remark(cells: list[str], start: int) -> list[str]:
    """Drop a comment that follows the first `start` cells."""
    ends = (i for i in range(start, len(cells)) if cells[i].startswith(("#", "!")))
    return cells[: next(ends, len(cells))]


def _find_header(lines: list[str], known: list[str], labels: list[str]) -> tuple[int, str]:
    """The index of the line that names the columns, and the delimiter that it uses."""
    filled = (i for i, x in enumerate(lines) if not (_BLANK.fullmatch(x) or _COMMENT.match(x)))
    content = list(islice(filled, _MAX_TITLE_LINES + 1))
    if not content:
        raise InputError("has no points.")
    known = [name.lower() for name in known]
    candidates = []
    for i in range(content[:_MAX_TITLE_LINES][-1] + 1):
        commented = bool(_COMMENT.match(lines[i]))
        splits = {d: _split([_uncomment(lines[i])], d) for d in _DELIMITERS}
        if not commented and any(c and all(map(is_number, c)) for c in splits.values()):
            break
        below = next((lines[j] for j in content if j > i), "")
        for rank, (delimiter, names) in enumerate(splits.items()):
            named = [unescape(name) for name in names if name]
            if not named or any(map(is_number, named)):
                continue
            row = _without_remark(_split([below], delimiter), len(names))
            numeric = [
                is_number(c) for name, c in zip(names, row) if name and unescape(name) not in labels
            ]
            fits = len(row) == len(names) and all(numeric)
            share = sum(name.lower() in known for name in named) / len(named)
            # Known names count most, then numbers below; of equals, the comment nearest the data.
            score = (
                share > 0.5 and not commented and (len(named) > 1 or any(numeric)),
                share > 0.5 and fits,
                any(numeric) and not commented,
                share > 0,
                fits,
                any(numeric),
                i if commented else -i,
                len(named),
                -rank,
            )
            candidates.append((score, i, delimiter))
    if not candidates:
        raise InputError(
            f"line {content[0] + 1}: there is no header. Name the columns in a line above the "
            "first point, such as 'm_s,lam_hs'."
        )
    return max(candidates)[1:]


def _records(lines: list[str], start: int, delimiter: str) -> Iterator[tuple[int, bool, list[str]]]:
    """Each record from index `start`: its line number, whether it is a comment, and its cells."""
    rest = enumerate(lines[start:], start + 1)

    def continued(number: int, line: str) -> Iterator[str]:
        yield line + "\n"
        for _, more in rest:
            yield more + "\n"
        raise InputError(f"line {number}: a quotation mark is never closed.")

    for number, line in rest:
        if _COMMENT.match(line):
            yield number, True, _split([line], delimiter)
        elif not _BLANK.fullmatch(line):
            try:
                yield number, False, _split(continued(number, line), delimiter)
            except csv.Error:
                raise InputError(f"line {number}: a quotation mark is never closed.") from None


def _check_decoded(line: int, cells: list[str]) -> None:
    """Refuse cells that hold bytes which were not valid UTF-8."""
    if any(_UNDECODED.search(cell) for cell in cells):
        raise InputError(
            f"line {line}: the text is not UTF-8. Save the file as UTF-8, or give its code page, "
            "such as cp1252, with `encoding` (--encoding on the command line)."
        )


def _check_header(line: int, names: list[str], known: list[str] | None, labels: list[str]) -> None:
    _check_decoded(line, names)
    for label in labels:
        if label not in names:
            raise InputError(f"line {line}: {unknown_name('label column', label, names)}")
    for name in filter(None, names):
        if names.count(name) > 1:
            raise InputError(f"line {line}: the column {name!r} appears twice.")
        if known is not None and name not in known and name not in labels:
            raise unknown_column(name, known, f"line {line}: ")


def _check_not_a_total(line: int, columns: Columns, labels: list[str]) -> None:
    """Refuse a last row that a spreadsheet's user added, and that would pass for a point."""
    title = next((columns[name][-1] for name in labels if _TOTAL.fullmatch(columns[name][-1])), "")
    for name, column in columns.items():
        above, last = column[:-1], column[-1]
        if title and name not in labels and len(above) > 1:
            if any(math.isclose(last, above.sum() / n, rel_tol=1e-2) for n in (1, len(above))):
                raise InputError(
                    f"line {line}: {title!r} looks like a summary of the rows above, not a point. "
                    "Delete the line, or give the point another label."
                )


def _parse(
    lines: list[str], known: list[str] | None, labels: list[str], decimal: str | None
) -> Columns:
    """The columns of a file of any form. `known` are the model's parameters, if there is one."""
    if re.fullmatch(r'"?sep=.?"?[,;\s]*', lines[0]):
        lines[0] = ""
    start, delimiter = _find_header(lines, (known or []) + labels, labels)
    header = _split([_uncomment(lines[start])], delimiter)
    names = [unescape(name) for name in header]
    _check_header(start + 1, names, known, labels)
    texts: dict[str, list[str]] = {name: [] for name in labels}
    # Semicolons come from places that write a thousand as 1.000.
    numbers = NumberReader(decimal, usual=None if delimiter == ";" and len(names) > 1 else ".")
    last_line = 0
    for line, commented, cells in _records(lines, start + 1, delimiter):
        cells = _without_remark(cells, len(names))
        if commented:
            values = [cell for name, cell in zip(names, cells) if name not in labels]
            if names[0] in labels and values and all(map(is_number, values)):
                raise InputError(
                    f"line {line}: {cells[0]!r} could start a comment or be a label. "
                    "Put a label in double quotes, or delete the line."
                )
            continue
        if cells == header:
            continue
        _check_decoded(line, cells)
        if len(cells) > len(names):
            raise InputError(
                f"line {line}: there are {len(cells)} cells, but the header on line {start + 1} "
                f"names {len(names)} columns. Does a cell contain the delimiter {delimiter!r}?"
            )
        if len(cells) < len(names) and delimiter == " ":
            raise InputError(f"line {line}: a cell is missing, of the columns {', '.join(names)}.")
        cells += [""] * (len(names) - len(cells))
        for position, (name, cell) in enumerate(zip(names, cells), 1):
            if not name:
                # pandas and R put row numbers in a first column that has no name.
                if cell and not (position == 1 and cell.isdigit()):
                    raise InputError(f"line {line}: column {position} has a value but no name.")
            elif name in labels:
                texts[name].append(unescape(cell))
            elif not cell:
                raise InputError(f"line {line}: the cell in column {name!r} is empty.")
            else:
                numbers.add(line, name, cell)
                last_line = line
    if not last_line:
        raise InputError(f"has no points below its header on line {start + 1}.")
    numeric = [name for name in names if name and name not in labels]
    columns = dict(zip(numeric, numbers.values().reshape(-1, len(numeric)).T))
    columns |= {name: np.array(column, object) for name, column in texts.items()}
    _check_not_a_total(last_line, columns, labels)
    return {name: columns[name] for name in names if name}


def read_points(
    path: FilePath,
    model: Model | None = None,
    *,
    labels: str | Iterable[str] = (),
    decimal: str | None = None,
    encoding: str | None = None,
) -> "pd.DataFrame":
    """Read points from a text file with a header line and a point on each line below it.

    The delimiter, the decimal mark and Unicode encodings are detected; titles, comments and blank
    rows are skipped. Whatever is empty, ambiguous or not a number raises `CtjaxError` with its
    line. A file that `export_csv` wrote reads back exactly, NaN included. The limit is 250 MB.

    Args:
        path: The file.
        model: If given, every column must be one of its parameters or a label.
        labels: Columns to keep as text.
        decimal: `"."` or `","`, for a file in which it is ambiguous.
        encoding: The code page of a file that is not Unicode, such as `"cp1252"`.

    Example:
        >>> import pathlib
        >>> _ = pathlib.Path("points.csv").write_text("id;lam;E\\n007;0,05;4,0D-2\\n")
        >>> ctjax.read_points("points.csv", labels="id")
            id   lam     E
        0  007  0.05  0.04
    """
    import pandas as pd

    if decimal not in (None, ".", ","):
        raise InputError(f"`decimal` must be '.' or ',', not {decimal!r}.")
    known = None if model is None else list(model.params)
    try:
        text, labels = _decode(_read_bytes(path), encoding), as_names(labels)
        lines = _lines(text.replace("\ufeff", "").rstrip("\x1a\0"))
        columns = None if decimal == "," or _UNDECODED.search(text) else read_export(text, labels)
        if columns is None or (known is not None and columns.keys() - {*known, *labels}):
            columns = _parse(lines, known, labels, decimal)
        else:
            _check_not_a_total(len(lines) - 1, columns, labels)
        return pd.DataFrame({n: c.tolist() if n in labels else c for n, c in columns.items()})
    except OSError as error:
        raise InputError(f"Cannot read the points file {path}: {error.strerror}.") from None
    except csv.Error as error:
        raise InputError(f"{path} is not a table: {error}.") from None
    except InputError as error:
        joint = ", " if str(error).startswith("line") else " "
        raise InputError(f"{path}{joint}{error}") from None
