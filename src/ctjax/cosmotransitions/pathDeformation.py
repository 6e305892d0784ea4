"""The bounce of several fields."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._foreign.numpy_function import from_numpy
from ._instantons import DeformationError, Instanton, instanton, solve
from ._missing import NotOffered, refusals
from .tunneling1D import SingleFieldInstanton

__all__ = ["DeformationError", "fullTunneling"]
__getattr__ = refusals(
    {
        "Deformation_Spline Deformation_Points": "`ctjax.find_bounce(..., keep_paths=True)`",
        "SplinePath": "the `path` of `ctjax.find_bounce`",
    }
)


def fullTunneling(
    path_pts: Any,
    V: Callable[..., Any],
    dV: Any = None,
    maxiter: Any = None,
    fixEndCutoff: Any = None,
    save_all_steps: bool = False,
    verbose: Any = None,
    callback: Any = None,
    callback_data: Any = None,
    V_spline_samples: Any = None,
    tunneling_class: Any = SingleFieldInstanton,
    tunneling_init_params: Any = None,
    tunneling_findProfile_params: Any = None,
    deformation_class: Any = None,
    deformation_init_params: Any = None,
    deformation_deform_params: Any = None,
) -> Instanton:
    """The bounce near a path from the true to the false vacuum.

    The result has `profile1D`, `Phi`, `action`, `saved_steps`, and as `fRatio` the relative error
    of the action. `tunneling_init_params={"alpha": 3}` gives four dimensions.
    """
    if callback is not None or tunneling_class is not SingleFieldInstanton:
        raise NotOffered(
            "ctjax's `fullTunneling` takes no `callback` and no other `tunneling_class`. Use "
            "`save_all_steps=True` for the paths, or `ctjax.find_wall` for a wall in a plasma."
        )
    points = np.array(path_pts, float)[::-1].reshape(len(path_pts), -1)
    options = {"path": points[1:-1] if len(points) > 2 else None, "keep_paths": save_all_steps}
    alpha = (tunneling_init_params or {}).get("alpha", 2)
    bounce = solve(from_numpy(V), points[0], points[-1], alpha, **options)
    return instanton(bounce, (tunneling_findProfile_params or {}).get("npoints", 500))
