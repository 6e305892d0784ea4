"""Names for what the old interface takes and returns. All of it is NumPy's."""

from collections.abc import Callable, Hashable
from typing import Any, TypeAlias

import numpy as np
from jaxtyping import Float

Point: TypeAlias = Float[np.ndarray, " n"]
Points: TypeAlias = Float[np.ndarray, "... n"]
Values: TypeAlias = Float[np.ndarray, "..."]
Temperatures: TypeAlias = float | Values  # They broadcast against the leading axes of points.

# A script's function of X, or of X and T: a potential or one of its derivatives.
FieldFunction: TypeAlias = Callable[..., Values]
Criterion: TypeAlias = Callable[[float, float], float]  # of S and T; negative once bubbles form
Forbids: TypeAlias = Callable[[Point], bool | np.ndarray]  # true where a minimum is to be left out

Key: TypeAlias = Hashable  # of a phase
Options: TypeAlias = dict[str, Any]  # keyword arguments for another function
Record: TypeAlias = dict[str, Any]  # a transition, with keys such as "Tnuc" and "low_vev"
