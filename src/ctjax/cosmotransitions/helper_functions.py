"""The helpers that models and scripts use."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from .._foreign import stencils
from .._reporting.errors import CtjaxError
from ._missing import refusals

__all__ = ["IntegrationError", "clampVal", "gradientFunction", "hessianFunction", "setDefaultArgs"]
__getattr__ = refusals(
    {
        "rkqs rkqs2": "`scipy.integrate.solve_ivp` or diffrax",
        "deriv14 deriv14_const_dx deriv1n deriv23 deriv23_const_dx": "`numpy.gradient`",
        "makeInterpFuncs cubicInterpFunction": "`scipy.interpolate.CubicHermiteSpline`",
        "Nbspl Nbspld1 Nbspld2": "`scipy.interpolate.BSpline`",
        "monotonicIndices": "`numpy.maximum.accumulate`",
    }
)


class IntegrationError(CtjaxError):
    """The bounce equation was not solved."""


class gradientFunction:
    """The gradient of `f(X, ...)`, by differences of fourth order with steps `eps`."""

    _rule = staticmethod(stencils.gradient)

    def __init__(self, f: Callable[..., Any], eps: Any, Ndim: int, order: int = 4) -> None:
        self.f, self.eps, self.Ndim = f, eps, Ndim

    def __call__(self, x: Any, *args: Any, **options: Any) -> Any:
        # Callers give their arrays axes for the old stencil, which are not needed here.
        x = np.asanyarray(x, dtype=float)
        spare = lambda a: isinstance(a, np.ndarray) and a.ndim >= x.ndim and a.shape[-1] == 1
        own = list(args)
        while any(map(spare, own)):
            own = [a[..., 0] if spare(a) else a for a in own]
        return self._rule(lambda X: self.f(X, *own, **options), x, self.eps)


class hessianFunction(gradientFunction):
    """The Hessian of `f(X, ...)`, in the same way."""

    _rule = staticmethod(stencils.hessian)


def clampVal(x: Any, a: Any, b: Any) -> Any:
    """`x`, or the nearer of `a` and `b` if it does not lie between them."""
    return np.clip(x, np.minimum(a, b), np.maximum(a, b))


def setDefaultArgs(func: Any, **kwargs: Any) -> None:
    """Change the defaults of a function. Those that ctjax ignores need not exist."""
    function = getattr(func, "__func__", func)
    given = inspect.signature(function).parameters.values()
    optional = [p for p in given if p.default is not p.empty and p.kind != p.KEYWORD_ONLY]
    function.__defaults__ = tuple(kwargs.get(p.name, p.default) for p in optional)
