"""The table of a scan. Every row passes through Arrow, so its types never depend on its route.

Arrow is the library of typed tables behind Parquet files. Results arrive in parts, in any order.
Each part is a table whose column `row` gives the number of the point. `assemble` sorts them and
joins them to the points, as a pandas DataFrame.
"""

from collections.abc import Collection, Mapping, Sequence
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from .._reporting.errors import CtjaxError
from .points import Columns

if TYPE_CHECKING:
    import pandas as pd
    import pyarrow as pa

Row: TypeAlias = dict[str, float | bool | str]
Schema: TypeAlias = Mapping[str, type]  # the result columns, in order

EXCLUDED = "excluded"  # the status of a point that `keep` rejects. It has not failed.
_ARROW = {float: "float64", int: "int64", bool: "bool", str: "string"}
_MISSING = {float: np.nan, int: 0, bool: False, str: ""}


def gradient_name(quantity: str, parameter: str) -> str:
    """The column of a derivative."""
    return f"d{quantity}/d{parameter}"


def failed_row(status: str, message: str) -> Row:
    """The row of a point that has no result."""
    return {"ok": False, "status": status, "message": message}


def error_row(error: Exception) -> Row:
    """The row of a point whose solve raised `error`."""
    if isinstance(error, CtjaxError):
        return failed_row("bad_input" if error.status is None else error.status.name, str(error))
    return failed_row("error", f"{type(error).__name__}: {error}")


def points_table(points: Columns) -> "pa.Table":
    """The points, with text for labels and floats for parameters."""
    import pyarrow as pa

    return pa.table(
        {n: pa.array(c, "string" if c.dtype == object else "float64") for n, c in points.items()}
    )


def results_table(index: np.ndarray, rows: Sequence[Row], schema: Schema) -> "pa.Table":
    """The results of the points numbered `index`. What a row lacks is NaN, 0, False or empty."""
    import pyarrow as pa

    columns = {
        name: pa.array([kind(row.get(name, _MISSING[kind])) for row in rows], _ARROW[kind])
        for name, kind in schema.items()
    }
    return pa.table({"row": pa.array(index, "int64"), **columns})


def _latest(parts: Sequence["pa.Table"]) -> "pa.Table":
    """The results in the order of their points. A repeated row counts where it comes first."""
    import pyarrow as pa

    results = pa.concat_tables(parts)
    return results.take(np.unique(results["row"].to_numpy(), return_index=True)[1])


def failed_rows(parts: Sequence["pa.Table"], statuses: Collection[str] | None) -> np.ndarray:
    """The numbers of the points that failed with one of `statuses`, or with any."""
    results = _latest([part.select(["row", "ok", "status"]) for part in parts]).to_pandas()
    status = results["status"]
    chosen = ~results["ok"] & (status != EXCLUDED if statuses is None else status.isin(statuses))
    return results["row"][chosen].to_numpy()


def input_names(names: Sequence[str], results: Collection[str]) -> list[str]:
    """The names of the user's columns beside `results`. One that clashes gets `input_` in front."""
    found = list(names)
    for i, name in enumerate(names):
        if name in results:
            while name in results or name in found:
                name = f"input_{name}"
            found[i] = name
    return found


def assemble(points: "pa.Table", parts: Sequence["pa.Table"]) -> "pd.DataFrame":
    """Join results to their points, in order, indexed by the point's number."""
    import pyarrow as pa

    results = _latest(parts)
    index, results = results["row"].to_numpy(), results.drop_columns("row")
    names = input_names(points.column_names, results.column_names)
    columns = dict(zip(names, points.take(index).columns))
    frame = pa.table(columns | dict(zip(results.column_names, results.columns))).to_pandas()
    if len(index) < len(points):
        frame.index = index
    return frame
