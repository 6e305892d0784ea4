"""The interface of CosmoTransitions 2.0.7, answered by ctjax. Change the package in your imports.

Whatever a script says is honoured, or refused by name. Only tolerances and step sizes are ignored,
since every answer has ctjax's accuracy. Where an answer is known to differ, a warning says so.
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
