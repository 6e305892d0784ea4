"""Read a script's potential for ctjax's solvers, and check the derivatives that come with it."""

import copy
import functools
import types
from collections.abc import Callable, Sequence

import numpy as np

from .._compilation.function import Function
from .._foreign.potential_class import TREE_STEP, from_cosmotransitions
from .._numerics import differences as stencils
from .._potential.model import theory_of
from ._rules import NotOffered
from ._types import FieldFunction, Point, Points, Temperatures, Values

# A potential that goes by differences is asked for up to 0.3% below the temperature of a solve.
_LOWEST_ASKED = 0.99
_CHECKING_STEP = 1e-3  # of the field's scale
# A given derivative may be off by this share, which is the error of CosmoTransitions' own actions.
# Coarse differences and splines stay below it, and a term that is left out does not.
_DERIVATIVE_TOLERANCE = 1e-2


def is_inherited(method: object) -> bool:
    """Whether this is a method of `generic_potential` itself, and not one of a subclass."""
    return getattr(method, "__qualname__", "").startswith("generic_potential.")


def without_noise(V: FieldFunction, places: Points) -> FieldFunction:
    """`V`, but if it is a model's method, that of a copy whose `massSqMatrix` has no noise."""
    owner, scale = getattr(V, "__self__", None), np.max(np.abs(places))
    if not isinstance(V, types.MethodType) or not is_inherited(getattr(owner, "massSqMatrix", 0)):
        return V
    if not scale > 0:
        return V
    model = copy.copy(owner)
    tree = getattr(model, "V0")  # noqa: B009 (The owner can be of any class.)
    vars(model)["massSqMatrix"] = functools.partial(stencils.hessian, tree, step=TREE_STEP * scale)
    return types.MethodType(V.__func__, model)


class Potential:
    """A function V(X, T), with the few attributes that `from_cosmotransitions` reads."""

    def __init__(self, V: FieldFunction, places: Points, T_low: float, T_high: float) -> None:
        self.V, self.places, self.T_low, self.Tmax = V, places, T_low, T_high
        self.Ndim = places.shape[1]
        self.__name__ = getattr(V, "__name__", "V")  # This is how messages name the potential.

    def Vtot(self, X: Points, T: Temperatures) -> Values:
        """V, which is spared the trial temperatures of the reading that lie below its range."""
        if self.T_low > 0:
            T = np.where(T < _LOWEST_ASKED * self.T_low, self.T_low, T)[()]
        return self.V(X, T)

    def approxZeroTMin(self) -> Points:
        """Points that set the scale of the fields."""
        return self.places


def read_potential(V: FieldFunction, places: Points, T_low: float, T_high: float) -> Function:
    """V(X, T) as the solvers take it. `places` give the number and the size of the fields."""
    model = from_cosmotransitions(Potential(V, places, T_low, T_high), light_dof=0.0)
    return theory_of(model, {}, places).V


def are_of_one_model(V: FieldFunction, derivative: FieldFunction) -> bool:
    """Whether `derivative` is the one that `generic_potential` itself takes of this `Vtot`."""
    owner = getattr(derivative, "__self__", None)
    return is_inherited(derivative) and V in (getattr(owner, "Vtot", 0), getattr(owner, "DVtot", 0))


def check_derivative(
    name: str,
    given: Sequence[Values] | Values,
    differences: Callable[[float], Sequence[Values] | Values],
    scale: float,
) -> None:
    """Refuse a derivative whose values at some points are not those that the potential implies.

    ctjax differentiates the potential itself, which honours a script's derivative only if the two
    agree. `differences(step)` gives the potential's own at the same points. One point may disagree,
    since it may lie at a kink.
    """
    fine, coarse = (np.real(differences(k * _CHECKING_STEP * scale)) for k in (1, 2))
    size = lambda values: np.linalg.norm(np.reshape(values, (len(fine), -1)), axis=1)
    miss = size(np.reshape(np.real(given), fine.shape) - fine)
    allowed = _DERIVATIVE_TOLERANCE * np.median(size(fine)) + 3 * size(fine - coarse)
    if np.sum(miss > np.maximum(allowed, _DERIVATIVE_TOLERANCE * size(fine))) > 1:
        raise NotOffered(
            f"{name} is not the derivative of the potential: it is off by up to "
            f"{np.max(miss) / np.max(size(fine)):.0%}. ctjax differentiates the potential itself, "
            "so it cannot honour another. Correct it, pass None, or remove the method."
        )


def check_gradient(V: FieldFunction, dV: FieldFunction, name: str, a: Point, b: Point) -> None:
    """`check_derivative` for the gradient of V(X), on the line between two vacua."""
    line = np.linspace(a, b, 9)[1:-1]
    differences = lambda step: [stencils.gradient(V, X, step) for X in line]
    check_derivative(name, dV(line), differences, float(np.linalg.norm(a - b)))
