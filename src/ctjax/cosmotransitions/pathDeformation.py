"""The bounce of several fields.

ctjax deforms the path in its own way and finishes with Newton's method, so the options of the
deformation are checked and then ignored, unless they ask for something other than the bounce.
"""

import sys
from collections.abc import Callable
from typing import NoReturn

import numpy as np
from numpy.typing import ArrayLike

from . import helper_functions, tunneling1D
from ._instantons import DeformationError, Instanton, Request, dimensions, instanton, solve
from ._potentials import check_gradient
from ._rules import FailedAssertion, UnknownKeyword, options_of, refusals, refuse, refuse_replaced
from ._types import FieldFunction, Options
from .tunneling1D import SingleFieldInstanton

__all__ = [
    "DeformationError",
    "Deformation_Points",
    "Deformation_Spline",
    "fullTunneling",
    "helper_functions",
    "tunneling1D",
]
__getattr__ = refusals({"SplinePath": "the `path` of `ctjax.find_bounce`"})


def _refuse_deformation() -> NoReturn:
    refuse(
        "`Deformation_Spline` or `Deformation_Points` on their own",
        "`fullTunneling(..., save_all_steps=True)` or `ctjax.find_bounce(..., keep_paths=True)`",
    )


class Deformation_Spline:
    """A `deformation_class`. It cannot be run: it only holds the names and defaults of options."""

    def __init__(
        self,
        phi: ArrayLike,
        dphidr: ArrayLike,
        dV: FieldFunction,
        nb: int = 10,
        kb: int = 3,
        v2min: float = 0.0,
        fix_start: bool = False,
        fix_end: bool = False,
        save_all_steps: bool = False,
    ) -> None:
        _refuse_deformation()

    def forces(self) -> NoReturn:
        """Not offered."""
        _refuse_deformation()

    def step(
        self,
        lastStep: float,
        maxstep: float = 0.1,
        minstep: float = 1e-4,
        reverseCheck: float = 0.15,
        stepIncrease: float = 1.5,
        stepDecrease: float = 5.0,
        checkAfterFit: bool = True,
        verbose: bool = False,
    ) -> NoReturn:
        """Not offered. Its keywords are those of `step_params`."""
        _refuse_deformation()

    def deformPath(
        self,
        startstep: float = 2e-3,
        fRatioConv: float = 0.02,
        converge_0: float = 5.0,
        fRatioIncrease: float = 5.0,
        maxiter: int = 500,
        verbose: bool = True,
        callback: Callable[..., object] | None = None,
        step_params: Options | None = None,
    ) -> NoReturn:
        """Not offered. Its keywords are those of `deformation_deform_params`."""
        _refuse_deformation()


class Deformation_Points:
    """The other `deformation_class`. Both lead to the same bounce."""

    def __init__(
        self,
        phi: ArrayLike,
        dphidr: ArrayLike,
        dV: FieldFunction,
        fix_start: bool = False,
        fix_end: bool = False,
        save_all_steps: bool = False,
    ) -> None:
        _refuse_deformation()

    def forces(self, phi: ArrayLike | None = None) -> NoReturn:
        """Not offered."""
        _refuse_deformation()

    def step(
        self, stepsize: float, minstep: float, diff_check: float = 0.1, step_decrease: float = 2.0
    ) -> NoReturn:
        """Not offered. Its keywords are those of `step_params`."""
        _refuse_deformation()

    def deformPath(
        self,
        startstep: float = 0.1,
        minstep: float = 1e-6,
        step_increase: float = 1.5,
        fRatioConv: float = 0.02,
        converge_0: float = 5.0,
        fRatioIncrease: float = 20.0,
        maxiter: int = 500,
        verbose: int = 1,
        callback: Callable[..., object] | None = None,
        step_params: Options | None = None,
    ) -> NoReturn:
        """Not offered. Its keywords are those of `deformation_deform_params`."""
        _refuse_deformation()


def fullTunneling(
    path_pts: ArrayLike,
    V: FieldFunction,
    dV: FieldFunction | None = None,
    maxiter: int = 20,
    fixEndCutoff: float = 0.03,
    save_all_steps: bool = False,
    verbose: bool = False,
    callback: Callable[..., object] | None = None,
    callback_data: object = None,
    V_spline_samples: int | None = 100,
    tunneling_class: type = SingleFieldInstanton,
    tunneling_init_params: Options | None = None,
    tunneling_findProfile_params: Options | None = None,
    deformation_class: type = Deformation_Spline,
    deformation_init_params: Options | None = None,
    deformation_deform_params: Options | None = None,
) -> Instanton:
    """Solve X″ + α X′/r = ∇V for the bubble near a path from the true to the false vacuum.

    Args:
        path_pts: Two points or more, the true vacuum first.
        V: The potential `V(X)`.
        dV: Its gradient, or None.
        save_all_steps: Whether to keep the path after each round of deformation.
        verbose: Whether to print the action and its error.
        tunneling_init_params: `{"alpha": 3}` gives four dimensions, in place of three.
        tunneling_findProfile_params: `{"npoints": 100}` sets the number of radii.

    Tolerances and step sizes are ignored. A callback, a class of the script's own, `fix_start` and
    a `maxiter` of 1 are refused.

    Returns:
        A named tuple of `profile1D`, `Phi`, `action`, `fRatio` and `saved_steps`. `fRatio` is the
        relative error of the action.
    """
    options = dict(locals())
    path = np.array(path_pts, float)[::-1]
    if len(path) < 2:
        raise FailedAssertion("`path_pts` needs the true and the false vacuum at least.")
    path = path.reshape(len(path), -1)
    request = _request(options, path.shape[1])
    if dV is not None:
        check_gradient(V, dV, "`dV`", path[0], path[-1])
    found = instanton(solve(V, path, request), request.points)
    if verbose:
        print(f"The action is {found.action:.7g}, with a relative error of {found.fRatio:.0e}.")
    return found


_FULL_TUNNELING = {"fullTunneling": fullTunneling}
_METHODS = {
    kind: {name: method for name, method in vars(kind).items() if callable(method)}
    for kind in (SingleFieldInstanton, Deformation_Spline, Deformation_Points)
}


def request_of(fullTunneling_params: Options | None, fields: int) -> Request:
    """What `tunnelFromPhase` is to ask of each bounce, in place of a call of `fullTunneling`."""
    refuse_replaced(sys.modules[__name__], _FULL_TUNNELING, "tunnelFromPhase")
    options = options_of(fullTunneling, fullTunneling_params, "fullTunneling_params")
    if options["dV"] is not None:
        raise UnknownKeyword("`dV` is an argument of `tunnelFromPhase`, not one to be passed on.")
    return _request(options, fields)


def _request(options: Options, fields: int) -> Request:
    """Check the arguments of `fullTunneling`, and return those that change the result."""
    tunnelling, deformation = options["tunneling_class"], options["deformation_class"]
    if tunnelling is not SingleFieldInstanton:
        refuse("another `tunneling_class`", "`ctjax.find_wall` for a wall in a plasma")
    if deformation not in (Deformation_Spline, Deformation_Points):
        refuse("another `deformation_class`", "`Deformation_Spline`")
    for kind in (tunnelling, deformation):
        refuse_replaced(kind, _METHODS[kind], "fullTunneling")

    nested = lambda function, name: options_of(function, options[name], name)
    equation = nested(tunnelling.__init__, "tunneling_init_params")
    profile = nested(tunnelling.findProfile, "tunneling_findProfile_params")
    path = nested(deformation.__init__, "deformation_init_params")
    steps = nested(deformation.deformPath, "deformation_deform_params")
    options_of(deformation.step, steps["step_params"], "step_params")

    if options["maxiter"] < 1:
        raise FailedAssertion(f"`maxiter` must be positive, not {options['maxiter']}.")
    if options["callback"] is not None or steps["callback"] is not None:
        refuse("a `callback` during the deformation", "`save_all_steps=True` for the paths")
    if equation["dV"] is not None or equation["d2V"] is not None:
        refuse("`dV` or `d2V` in `tunneling_init_params`", "the argument `dV` of `fullTunneling`")
    if fields > 1 and min(options["maxiter"], steps["maxiter"]) <= 1:
        refuse(
            "a `maxiter` of 1, which gives the action along the undeformed path",
            "`SingleFieldInstanton` on the potential along that path",
        )
    if fields > 1 and path["fix_start"]:
        refuse("`fix_start`, which pins the centre of the bubble", "the default, for the bounce")
    return Request(
        dim=dimensions(equation["alpha"]),
        points=profile["npoints"],
        keeps_paths=bool(options["save_all_steps"]),
    )
