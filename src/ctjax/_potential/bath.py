"""A second plasma, at a temperature of its own.

A dark sector need not be in equilibrium with the visible one, but both drive the Hubble rate H.
`Bath` is the user's description of the visible sector. `Visible` is the same with the couplings
filled in, as a pytree: a container of arrays that JAX can pass into compiled code.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from .._arrays import Scalar
from .._compilation.function import Function
from .._compilation.tracers import concrete, is_concrete
from .._numerics.inputs import as_array
from .._reporting.errors import InputError
from .names import Dof, OfParams


@dataclasses.dataclass(frozen=True, eq=False)
class Bath:
    """The visible sector, for a `Model` of a dark one. It adds to H, and never meets the wall.

    Each sector keeps its own entropy, so the ratio of their temperatures drifts.

    Args:
        dof: Its degrees of freedom: a number, or a function of its own temperature in GeV.
        ratio: The model's temperature over the bath's, at the critical temperature of the
            transition. It may be a function of `params`.
        dilution: None if the dark sector stays apart as radiation. If it decays into the bath, the
            comoving entropy after that over the entropy before: 1 for a quick decay.

    Example:
        >>> visible = ctjax.Bath(dof=ctjax.standard_model_dof, ratio=0.5)
    """

    dof: Dof
    ratio: OfParams = 1.0
    dilution: OfParams | None = None

    def __post_init__(self) -> None:
        for name, least in (("dof", 0.0), ("ratio", 0.0), ("dilution", np.nextafter(1, 0))):
            if not callable(value := getattr(self, name)) and (value is not None or not least):
                number = as_array(value, name, 0)
                if is_concrete(number) and not concrete(number) > least:
                    bound = "at least 1" if least else "positive"
                    raise InputError(f"The `{name}` of a `Bath` must be {bound}, not {value}.")


class Visible(NamedTuple):
    """A `Bath` at given couplings, as a pytree."""

    dof: Function
    ratio: Scalar
    dilution: Scalar | None
    entropy_ratio: Scalar | None = None  # its entropy over the false phase's, once that is chosen
