"""The user's own functions in a scan: the cut `keep`, and the `columns`.

`keep(params)` says whether a point is worth solving, and each of `columns` is a function
`f(history, params)` that gives a number. This file checks them before the scan, and calls them at
each point, so that whatever goes wrong in one of them stays in that point's row.
"""

import dataclasses
import inspect
import math
import numbers
import reprlib
from collections.abc import Callable, Collection, Mapping
from typing import Any, NoReturn, TypeAlias

import numpy as np

from .._history.history import History
from .._nucleation.transition import Transition
from .._potential.names import OwnParams
from .._reporting.errors import CtjaxError, InputError
from .points import Params
from .table import EXCLUDED, Row, error_row, failed_row

Keep: TypeAlias = Callable[[OwnParams], Any]
Column: TypeAlias = Callable[[Any, OwnParams], Any]  # of the history and the parameters


class Excluded(Exception):
    """What a built-in cut raises in place of returning False, so that the row says why."""


@dataclasses.dataclass(frozen=True)
class PairHistory:
    """What a column sees of a scan with `pair`: that pair's transition, if it happens.

    It is no `History`, since one without phases would seem to say that there are no others.
    """

    transitions: list[Transition]
    trapped: bool

    def __getattr__(self, name: str) -> NoReturn:
        raise AttributeError(
            f"A scan with `pair` has no whole history, and so no `{name}`. It has only "
            "`transitions` and `trapped`."
        )


def _check_function(function: Any, what: str, *arguments: str) -> None:
    """Raise unless `function` can be called with so many `arguments`."""
    form = f"{what} must be a function of ({', '.join(arguments)})"
    if not callable(function):
        raise InputError(f"{form}, not {reprlib.repr(function)}.")
    try:
        signature = inspect.signature(function, follow_wrapped=False)
    except (TypeError, ValueError):  # A compiled function may not say what it takes.
        return
    try:
        signature.bind(*arguments)
    except TypeError:
        raise InputError(f"{form}, but it takes {signature}.") from None


def read_keep(keep: Keep | None) -> Keep | None:
    """The cut, if it is a function of the parameters."""
    if keep is not None:
        _check_function(keep, "`keep`", "params")
    return keep


def read_columns(columns: Mapping[str, Column] | None) -> dict[str, Column]:
    """The user's columns, if each has a name and is a function of a history and the parameters."""
    if not isinstance(columns, Mapping | None):
        raise InputError(
            '`columns` must be a dict of functions by name, as in {"steps": lambda history, '
            f"params: len(history.transitions)}}, not {reprlib.repr(columns)}."
        )
    for name, function in (columns or {}).items():
        if not isinstance(name, str) or not name.strip():
            raise InputError(f"Each of `columns` needs a name that is text, not {name!r}.")
        _check_function(function, f"The column {name!r}", "history", "params")
    return dict(columns or {})


def check_column_names(
    names: Collection[str], results: Collection[str], inputs: Collection[str]
) -> None:
    """Refuse a column that would take the place of one of the `results`, or of the `inputs`."""
    for name in names:
        if name in results or name in inputs:
            other = "a result" if name in results else "a column of the points"
            raise InputError(f"The column {name!r} has the name of {other}. Give it another.")


def _as_single(value: object, kinds: str) -> Any:
    """The only entry of a number or an array with a dtype of one of NumPy's `kinds`; else None."""
    if not (isinstance(value, numbers.Number) or hasattr(value, "__array__")):
        return None
    array = np.asarray(value)
    return array.item() if array.size == 1 and array.dtype.kind in kinds else None


def _describe_value(value: object) -> str:
    if shape := getattr(value, "shape", ()):
        return f"an array of shape {shape}"
    is_short = isinstance(value, numbers.Number | str | None) or hasattr(value, "shape")
    return reprlib.repr(value) if is_short else f"a {type(value).__name__}"


def rejection(keep: Keep, params: Params) -> Row | None:
    """The row of a point that is not to be solved, or None if `keep` lets it pass."""
    try:
        answer = keep(dict(params))
    except Excluded as reason:
        return failed_row(EXCLUDED, str(reason))
    except Exception as error:
        return failed_row("error", f"`keep` failed: {error_row(error)['message']}")
    # Python would take a margin of −0.3 for true, and a forgotten `return` for false.
    if (verdict := _as_single(answer, "biu")) not in (0, 1):
        message = f"`keep` must return True or False, not {_describe_value(answer)}."
        return failed_row("bad_input", message)
    return None if verdict else failed_row(EXCLUDED, "`keep` rejects this point.")


def _as_number(value: object) -> float:
    """What a column's function has returned, as its cell. None stands for no value."""
    if value is None:
        return math.nan
    if (number := value if isinstance(value, numbers.Real) else _as_single(value, "biuf")) is None:
        raise CtjaxError(f"It must return one real number or None, not {_describe_value(value)}.")
    return float(number)


def with_own_columns(
    row: Row, columns: Mapping[str, Column], history: History | PairHistory, params: Params
) -> Row:
    """`row` with the user's columns. One that fails is NaN, and adds a sentence to the message."""
    cells, sentences = Row(), [str(row["message"])]
    for name, function in columns.items():
        # Each gets its own list and dict, so that a `pop` in one does not reach the next.
        own = dataclasses.replace(history, transitions=list(history.transitions))
        try:
            cells[name] = _as_number(function(own, dict(params)))
        except Exception as error:
            cells[name], cause = math.nan, str(error_row(error)["message"]).rstrip(".")
            if isinstance(error, IndexError) and not history.transitions:
                cause += ". This point has no transition"
            sentences.append(f"The column {name!r} failed: {cause}.")
    return row | cells | {"message": " ".join(sentences).strip()}
