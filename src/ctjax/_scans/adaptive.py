"""An adaptive scan, which adds points near the edge at which an answer changes.

The user's points are scanned first. `edges.py` then chooses new points from all results so far, and
those are scanned in turn, until it asks for no more. Each such round is a generation. It is stored
as an ordinary scan in a folder of its own, so a stopped run resumes with the same points.
"""

import dataclasses
import warnings
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from .edges import Edge, Refinement, join_generations
from .points import Columns, FilePath
from .store import end_refinement, generation_folder, stored_points

if TYPE_CHECKING:
    import pandas as pd

_MOST_GENERATIONS = 200


def refine_scan(
    run: Callable[..., "pd.DataFrame"],
    points: Columns,
    description: Mapping[str, Any],
    refine: Refinement,
    out: FilePath | None,
) -> "pd.DataFrame":
    """The table of `points` and of all that are added. `run` is `run_scan`, with its options."""
    import pandas as pd

    settings = description["settings"] | {"refine": dataclasses.asdict(refine)}
    tables = [run(points, description={**description, "settings": settings}, out=out)]
    for generation in range(1, _MOST_GENERATIONS + 1):
        folder = None if out is None else generation_folder(out, generation)
        added = None if folder is None else stored_points(folder)
        if added is None:
            edge = Edge(pd.concat(tables), list(points), len(tables[0]), refine)
            new = edge.next_points(generation)
            if not (count := len(new[refine.axes[0]])):
                break
            added = {name: new.get(name, np.full(count, "", object)) for name in points}
        tables.append(run(added, description=description, out=folder))
    else:
        warnings.warn("The edge is not settled: the answer is ragged along it.", stacklevel=3)
    if out is not None:
        end_refinement(out, len(tables))
    return join_generations(tables, list(points), refine)
