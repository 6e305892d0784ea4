"""The `keep` and `columns` that `ctjax scan` has built in: theory's constraints, and the sphaleron.

Each is a `functools.partial` whose arguments are the options. A scan's folder compares those, and
so refuses to resume under others.
"""

import functools
from collections.abc import Iterable

from .._lagrangian.constraints import Constraints, describe_sizes
from .._potential.model import Model
from .._potential.one_loop import loop_of
from .._reporting.errors import InputError
from .._scans.own_functions import Excluded, Keep
from .._scans.points import Params

CUTS = ("bounded", "unitary")


def _passes_cuts(model: Model, cuts: tuple[str, ...], params: Params) -> bool:
    """True, unless the point fails one of the `cuts`. The exception then says how."""
    loop = loop_of(model.potential)
    assert loop is not None and loop.omitted is not None
    limits: Constraints = loop.omitted.constraints(params)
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
    if (loop := loop_of(model.potential)) is None or loop.omitted is None:
        raise InputError(
            "--keep needs a model whose potential comes from a `ctjax.Lagrangian`, since the "
            "constraints involve all of its scalars. For any other, give `ctjax.scan` your own "
            "`keep`."
        )
    return functools.partial(_passes_cuts, model, tuple(sorted(set(cuts))))
