"""The helpers that models and scripts use: derivatives by differences, and a few small tools."""

import inspect
from collections.abc import Callable

import numpy as np
from jaxtyping import Int
from numpy.typing import ArrayLike

from .._reporting.errors import CtjaxError, unknown_name
from ._rules import FailedAssertion, refusals, warn
from ._types import FieldFunction, Points, Values

__all__ = [
    "IntegrationError",
    "clampVal",
    "gradientFunction",
    "hessianFunction",
    "monotonicIndices",
    "setDefaultArgs",
]
__getattr__ = refusals(
    {
        "rkqs rkqs2": "`scipy.integrate.solve_ivp` or diffrax",
        "deriv14 deriv14_const_dx deriv1n deriv23 deriv23_const_dx": "`numpy.gradient`",
        "makeInterpFuncs cubicInterpFunction": "`scipy.interpolate.CubicHermiteSpline`",
        "Nbspl Nbspld1 Nbspld2": "`scipy.interpolate.BSpline`",
    }
)

# Central differences of each order, as {offset in steps: weight}.
_SLOPE = {2: {-1: -1 / 2, 1: 1 / 2}, 4: {-2: 1 / 12, -1: -8 / 12, 1: 8 / 12, 2: -1 / 12}}
_CURVATURE = {
    2: {-1: 1.0, 0: -2.0, 1: 1.0},
    4: {-2: -1 / 12, -1: 16 / 12, 0: -30 / 12, 1: 16 / 12, 2: -1 / 12},
}


class IntegrationError(CtjaxError):
    """The bounce equation was not solved."""


class _Differences:
    """A derivative of `f(X, ...)`, by central differences of `order` 2 or 4 with steps `eps`."""

    def __init__(self, f: FieldFunction, eps: ArrayLike, Ndim: int, order: int = 4) -> None:
        if order not in _SLOPE:
            raise FailedAssertion(f"The `order` of differences must be 2 or 4, not {order!r}.")
        self.f, self.Ndim, self.order = f, Ndim, order
        self.eps = np.ones(Ndim) * np.asarray(eps)


class gradientFunction(_Differences):
    """The gradient of `f(X, ...)`, by central differences of `order` 2 or 4 with steps `eps`.

    `f` is called once, with two more axes before the last one of X. An array among the further
    arguments needs those two axes too.
    """

    def __call__(self, x: ArrayLike, *args: object, **kwargs: object) -> Points:
        offsets, weights = np.array(list(_SLOPE[self.order].items())).T
        stencil = np.asanyarray(x)[..., None, None, :] + offsets[:, None, None] * np.diag(self.eps)
        return np.sum(weights[:, None] * self.f(stencil, *args, **kwargs), axis=-2) / self.eps


class hessianFunction(_Differences):
    """The Hessian of `f(X, ...)`, in the same way. `f` sees one more axis before the last."""

    def __call__(self, x: ArrayLike, *args: object, **kwargs: object) -> Values:
        X, steps, slope = np.asanyarray(x), np.diag(self.eps), _SLOPE[self.order].items()
        hessian = np.zeros((*X.shape, self.Ndim))
        for i, j in zip(*np.tril_indices(self.Ndim)):
            if i == j:
                terms = [(a * steps[i], u) for a, u in _CURVATURE[self.order].items()]
            else:
                terms = [(a * steps[i] + b * steps[j], u * w) for a, u in slope for b, w in slope]
            moves, weights = map(np.array, zip(*terms))
            total = np.sum(weights * self.f(X[..., None, :] + moves, *args, **kwargs), axis=-1)
            hessian[..., i, j] = hessian[..., j, i] = total / (self.eps[i] * self.eps[j])
        return hessian


def clampVal(x: ArrayLike, a: ArrayLike, b: ArrayLike) -> Values:
    """`x`, or the nearer of `a` and `b` if it does not lie between them."""
    clamped = np.clip(x, np.minimum(a, b), np.maximum(a, b))
    if np.any(clamped != np.floor(clamped)):
        warn("`clampVal` keeps fractions. CosmoTransitions 2.0.7 rounds its result down.")
    return clamped


def monotonicIndices(x: ArrayLike) -> Int[np.ndarray, " kept"]:
    """The indices of a strictly rising run of `x`, from its lower end to its higher one."""
    values = np.asarray(x)
    order = np.arange(len(values))[:: -1 if values[0] > values[-1] else 1]
    below_end = order[np.append(True, values[order[1:]] < values[order[-1]])]
    is_record = np.append(True, np.diff(np.maximum.accumulate(values[below_end])) > 0)
    return np.append(below_end[is_record], order[-1])


def setDefaultArgs(func: Callable[..., object], **kwargs: object) -> None:
    """Change the defaults of a function or a method, for all later calls."""
    function = getattr(func, "__func__", func)
    parameters = inspect.signature(function).parameters.values()
    defaults = {
        p.name: p.default
        for p in parameters
        if p.default is not p.empty and p.kind != p.KEYWORD_ONLY
    }
    for name in kwargs:
        if name not in defaults:
            raise unknown_name(f"optional argument of `{function.__name__}`,", name, defaults)
    function.__defaults__ = tuple((defaults | kwargs).values())
