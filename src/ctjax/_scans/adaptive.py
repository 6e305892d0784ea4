"""An adaptive scan: a row of ordinary ones, each with the points that those before it ask for."""

import warnings
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from .edges import Edge, join_generations
from .points import Columns
from .store import end_refinement, generation_folder, stored_points

if TYPE_CHECKING:
    import pandas as pd

_MOST_GENERATIONS = 200


def refine_scan(
    run: Callable[..., "pd.DataFrame"], points: Columns, description: Mapping[str, Any], out: Any
) -> "pd.DataFrame":
    """The table of `points` and of all that are added. `run` is `run_scan`, with its options."""
    import pandas as pd

    settings = dict(description["settings"])
    refine, plain = settings.pop("refine"), {**description, "settings": settings}
    tables = [run(points, description=description, out=out)]
    for generation in range(1, _MOST_GENERATIONS + 1):
        folder = None if out is None else generation_folder(out, generation)
        added = None if folder is None else stored_points(folder)
        if added is None:
            edge = Edge(pd.concat(tables), refine["axes"], len(tables[0]), refine)
            new = edge.next_points(generation)
            if not (count := len(new[refine["axes"][0]])):
                break
            added = {name: new.get(name, np.full(count, "", object)) for name in points}
        tables.append(run(added, description=plain, out=folder))
    else:
        warnings.warn("The edge is not settled: the answer is ragged along it.", stacklevel=3)
    if out is not None:
        end_refinement(out, len(tables))
    return join_generations(tables, description)
