"""The interface of CosmoTransitions 2, answered by ctjax. Change the package in your imports.

Results are NumPy's, with the old keys and shapes. Tolerances and step sizes are accepted and
ignored: every answer has ctjax's accuracy.
"""

from . import (
    finiteT,
    generic_potential,
    helper_functions,
    multi_field_plotting,
    pathDeformation,
    transitionFinder,
    tunneling1D,
)

__all__ = [
    "finiteT",
    "generic_potential",
    "helper_functions",
    "multi_field_plotting",
    "pathDeformation",
    "transitionFinder",
    "tunneling1D",
]
