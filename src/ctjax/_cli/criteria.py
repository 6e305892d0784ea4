"""The `keep` and `columns` that `ctjax scan` has built in: theory's constraints, and the sphaleron.

Each is a `functools.partial` whose arguments are the options. A scan's folder compares those, and
so refuses to resume under others.
"""

import functools
from collections.abc import Iterable, Sequence

import numpy as np

from .._history.history import History
from .._lagrangian.constraints import Constraints, describe_sizes
from .._lagrangian.reading import Memory
from .._potential.model import Model, vacua_of
from .._potential.one_loop import carried_by, omitted_by
from .._reporting.errors import CtjaxError, InputError
from .._scans.own_functions import Column, Excluded, Keep, PairHistory
from .._scans.points import Params
from .._scans.rows import strongest
from .._sphaleron.api import sphaleron
from .._sphaleron.isospin import weak_sector

CUTS = ("bounded", "unitary")
# The columns of the sphaleron, and the attributes that fill them.
_SPHALERON = {"v_over_T": "v_over_T", "E_sph_over_T": "energy_over_T"}


def _passes_cuts(model: Model, cuts: tuple[str, ...], params: Params) -> bool:
    """True, unless the point fails one of the `cuts`. The exception then says how."""
    omitted = omitted_by(model.potential)
    assert omitted is not None
    limits: Constraints = omitted.constraints(params)
    reasons = []
    if "bounded" in cuts and not limits.bounded:
        towards = f", towards {describe_sizes(limits.direction)}" * bool(limits.least_quartic < 0)
        reasons.append(f"The tree-level potential is unbounded below{towards}.")
    if "unitary" in cuts and not limits.unitary:
        reasons.append(f"A partial wave of {limits.largest_partial_wave:.4g} violates unitarity.")
    if reasons:
        raise Excluded(" ".join(reasons))
    return True


def cut_of(model: Model, cuts: Iterable[str]) -> Keep:
    """The `keep` for the names that follow `--keep`."""
    if omitted_by(model.potential) is None:
        raise InputError(
            "--keep needs a model whose potential comes from a `ctjax.Lagrangian`, since the "
            "constraints involve all of its scalars. For any other, give `ctjax.scan` your own "
            "`keep`."
        )
    return functools.partial(_passes_cuts, model, tuple(sorted(set(cuts))))


def _sphaleron_cell(
    model: Model,
    doublets: list[int | str] | None,
    g: float | str | None,
    memory: Memory,
    attribute: str,
    history: History | PairHistory,
    params: Params,
) -> float | None:
    """One number of the sphaleron after the transition that the row shows, if there is one."""
    if (transition := strongest(history.transitions)) is None:
        return None
    point = tuple(np.asarray(value).tobytes() for value in params.values())
    solve = lambda: sphaleron(model, params, transition, doublets=doublets, g=g)
    found = memory.recall(point, solve)  # The columns share one solve.
    if not found.ok:
        raise CtjaxError(str(found.status))
    return float(getattr(found, attribute))


def sphaleron_columns(
    model: Model, params: Params, doublets: Sequence[str] | None, g: float | str | None
) -> dict[str, Column]:
    """The `columns` for `--sphaleron`. What would fail at every point is refused here."""
    if carried_by(model.potential, "background") is None and (doublets is None or g is None):
        raise InputError(
            "This model does not come from a Lagrangian, so --sphaleron needs --doublets, the "
            "fields that are neutral parts of SU(2) doublets, and the gauge coupling --g."
        )
    listed: list[int | str] | None = None
    if doublets is not None:
        listed = [
            int(x) if x.isdecimal() and x not in (model.fields or ()) else x for x in doublets
        ]
    weak_sector(model, params, vacua_of(model, params).shape[1], listed, g)
    cell = functools.partial(_sphaleron_cell, model, listed, g, Memory())
    return {name: functools.partial(cell, attribute) for name, attribute in _SPHALERON.items()}
