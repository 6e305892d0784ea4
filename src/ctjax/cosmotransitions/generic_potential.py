"""The base class of a CosmoTransitions model. Its potential is NumPy's, and ctjax solves it."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from .._foreign import stencils
from .._foreign.potential_class import from_cosmotransitions
from .._history.api import find_transitions
from .._phases.diagram import find_phases
from .._potential.model import Model
from . import _records, helper_functions, transitionFinder
from ._missing import NotOffered
from ._plots import Plots
from ._records import Phase, Record
from .finiteT import Jb_spline as Jb
from .finiteT import Jf_spline as Jf

__all__ = ["Jb", "Jf", "funcOnModels", "generic_potential", "helper_functions", "transitionFinder"]


def _floats(X: Any, T: Any) -> tuple[Any, Any]:
    return np.asanyarray(X, dtype=float), np.asanyarray(T, dtype=float)


def _with_radiation(method: Callable[..., Any], is_included: bool) -> Callable[[Any, Any], Any]:
    """`method(X, T)`, with its third argument if the subclass has kept that."""
    has_third = len(inspect.signature(method).parameters) > 2
    return lambda X, T: method(X, T, *[is_included] * has_third)


class generic_potential(Plots):
    """Subclass it with `init`, which sets `Ndim`, and with `V0`, `boson_massSq` and so on.

    Points X have the shape (..., Ndim), and T broadcasts against the rest of that.
    """

    def __init__(self, *args: Any, **keywords: Any) -> None:
        self.Ndim, self.renormScaleSq, self.Tmax = 0, 1e6, 1e3
        self.x_eps, self.T_eps, self.deriv_order = 1e-3, 1e-3, 4
        self.num_boson_dof: Any = None
        self.num_fermion_dof: Any = None
        self.phases: Any = None
        self.transitions: Any = None
        self.TcTrans: Any = None
        self.TnTrans: Any = None
        self.init(*args, **keywords)
        if self.Ndim < 1:
            raise ValueError("`init` must set `self.Ndim`, the number of fields.")

    def init(self, *args: Any, **keywords: Any) -> None:
        """Set `Ndim` and the couplings."""

    def V0(self, X: Any) -> Any:
        """The tree-level potential."""
        return 0.0 * np.asanyarray(X)[..., 0]

    def boson_massSq(self, X: Any, T: Any) -> Any:
        """Squared masses along a last axis, their degrees of freedom, and their constants c."""
        return 0.0 * np.asanyarray(X)[..., :1], np.zeros(1), np.zeros(1)

    def fermion_massSq(self, X: Any) -> Any:
        """Squared masses along a last axis, and their degrees of freedom."""
        return 0.0 * np.asanyarray(X)[..., :1], np.zeros(1)

    def V1(self, bosons: Any, fermions: Any) -> Any:
        """The loop at T = 0, in MS-bar."""

        def loop(mass_sq: Any, dof: Any, c: Any) -> Any:
            logarithm = np.log(np.abs(mass_sq) / self.renormScaleSq + 1e-100)
            return np.sum(dof * mass_sq**2 * (logarithm - c), axis=-1)

        return (loop(*bosons) - loop(fermions[0], fermions[1], 1.5)) / (64 * np.pi**2)

    def V1T(self, bosons: Any, fermions: Any, T: Any, include_radiation: bool = True) -> Any:
        """The thermal loop, with the radiation of the particles that the masses leave out."""
        T, total = np.asanyarray(T, dtype=float), 0.0
        for J, (mass_sq, dof, *_), declared, massless in (
            (Jb, bosons, self.num_boson_dof, -(np.pi**4) / 45),
            (Jf, fermions, self.num_fermion_dof, -7 * np.pi**4 / 360),
        ):
            total = total + np.sum(dof * J(mass_sq / (T[..., None] ** 2 + 1e-100)), axis=-1)
            if include_radiation and declared is not None:
                total = total + (declared - np.sum(dof)) * massless
        return total * T**4 / (2 * np.pi**2)

    def V1T_from_X(self, X: Any, T: Any, include_radiation: bool = True) -> Any:
        """`V1T` at field points."""
        X, T = _floats(X, T)
        return self.V1T(self.boson_massSq(X, T), self.fermion_massSq(X), T, include_radiation)

    def Vtot(self, X: Any, T: Any, include_radiation: bool = True) -> Any:
        """The whole potential."""
        X, T = _floats(X, T)
        species = self.boson_massSq(X, T), self.fermion_massSq(X)
        return self.V0(X) + self.V1(*species) + self.V1T(*species, T, include_radiation)

    def _field_part(self, X: Any, T: Any) -> Any:
        return _with_radiation(self.Vtot, False)(*_floats(X, T))

    def DVtot(self, X: Any, T: Any) -> Any:
        """`Vtot` less its value at the origin."""
        return self._field_part(X, T) - self._field_part(np.zeros(self.Ndim), T)

    def gradV(self, X: Any, T: Any) -> Any:
        """The gradient of `Vtot`, by differences of `x_eps`."""
        return stencils.gradient(lambda Y: self._field_part(Y, T), X, self.x_eps)

    def dgradV_dT(self, X: Any, T: Any) -> Any:
        """Its derivative in T."""
        along = stencils.derivative(lambda t: self.gradV(X, t), np.asanyarray(T), self.T_eps)
        return along / self.T_eps

    def massSqMatrix(self, X: Any) -> Any:
        """The Hessian of `V0`."""
        return stencils.hessian(self.V0, X, self.x_eps)

    def d2V(self, X: Any, T: Any) -> Any:
        """The Hessian of `Vtot`."""
        return stencils.hessian(lambda Y: self._field_part(Y, T), X, self.x_eps)

    def energyDensity(self, X: Any, T: Any, include_radiation: bool = True) -> Any:
        """V − T ∂V/∂T, with all of V's dependence on T."""
        (X, T), V = _floats(X, T), _with_radiation(self.Vtot, include_radiation)
        return V(X, T) - T * stencils.derivative(lambda t: V(X, t), T, self.T_eps) / self.T_eps

    def approxZeroTMin(self) -> list[Any]:
        """Rough minima at T = 0."""
        return [np.full(self.Ndim, np.sqrt(self.renormScaleSq))]

    def forbidPhaseCrit(self, X: Any) -> Any:
        """Whether a minimum is not to be reported."""
        return False

    def findMinimum(self, X: Any = None, T: float = 0.0) -> np.ndarray:
        """The minimum near X. It needs no compiling, so that `init` may call it."""
        from scipy.optimize import minimize

        start = np.array(self.approxZeroTMin()[0] if X is None else X, float).reshape(self.Ndim)
        size = np.max(np.abs(start)) or np.max(np.abs(self.approxZeroTMin()))
        options = {"xatol": 1e-8 * size, "fatol": np.inf, "maxiter": 1000 * self.Ndim}
        return minimize(self.Vtot, start, (T,), "Nelder-Mead", options=options).x

    def findT0(self) -> float:
        """Where the hot minimum loses its curvature; 0 if it never does."""
        from scipy.optimize import brentq

        hot = self.findMinimum(np.zeros(self.Ndim), self.Tmax)
        softest = lambda T: np.linalg.eigvalsh(self.d2V(hot, T))[0]
        return 0.0 if softest(0.0) > 0 else brentq(softest, 0.0, self.Tmax)

    def _model(self) -> Model:
        return from_cosmotransitions(self)

    def _keep(self, found: Any) -> None:
        self.phases, self._critical = _records.phases_of(found), _records.critical_records(found)

    def _with_energy(self, records: list[Record], key: str) -> list[Record]:
        for step in records:
            high, low = (
                self.energyDensity(step[end], step[key], False) for end in ("high_vev", "low_vev")
            )
            step["Delta_rho"] = high - low
        return records

    def getPhases(self, tracingArgs: Any = None) -> dict[int, Phase]:
        """Find `phases`, by key, hottest first. Mirror images count once."""
        own = self
        if (forbids := (tracingArgs or {}).get("forbidCrit")) is not None:
            own = object.__new__(type(self))
            vars(own).update(vars(self), forbidPhaseCrit=forbids)
        self._keep(find_phases(own._model()))
        return self.phases

    def calcTcTrans(self, startHigh: bool = False) -> list[Record]:
        """Find `TcTrans`, the critical points, hottest first."""
        if startHigh:
            raise NotOffered(
                "`startHigh` is not offered. Use `findAllTransitions` for the history."
            )
        if self.phases is None or "_critical" not in vars(self):
            self._keep(find_phases(self._model()))
        is_kept = lambda step: {step["low_phase"], step["high_phase"]} <= set(self.phases)
        self.TcTrans = self._with_energy(list(filter(is_kept, self._critical)), "Tcrit")
        return self.TcTrans

    def findAllTransitions(self, tunnelFromPhase_args: Any = None) -> list[Record]:
        """Find `TnTrans`, the thermal history, and with it `phases` and `TcTrans`."""
        criterion = _records.criterion_of(tunnelFromPhase_args)
        history = find_transitions(self._model(), criterion=criterion)
        self._keep(history)
        self.TcTrans = self._with_energy(self._critical, "Tcrit")
        self.TnTrans = self._with_energy(_records.transition_records(history), "Tnuc")
        _records.add_critical(self.TcTrans, self.TnTrans)
        for step in self.TnTrans:
            high, low = (
                self._field_part(step[end], step["Tnuc"]) for end in ("high_vev", "low_vev")
            )
            step["Delta_p"] = high - low
        return self.TnTrans

    def prettyPrintTnTrans(self) -> None:
        """Print `TnTrans`."""
        if self.TnTrans is None:
            raise RuntimeError("There is nothing to print before `findAllTransitions`.")
        for step in self.TnTrans:
            T, order = step["Tnuc"], ("First", "Second")[step["trantype"] - 1]
            print(f"{order}-order transition at Tnuc = {T:.4g}")
            for side in ("high", "low"):
                print(f"  {side}-T phase {step[f'{side}_phase']}, vev = {step[f'{side}_vev']}")
            print(f"  Delta_p = {step['Delta_p']:.4g}, Delta_rho = {step['Delta_rho']:.4g}")
            print(f"  Action = {step['action']:.4g}, Action / Tnuc = {step['action'] / T:.6g}\n")
        if not self.TnTrans:
            print("There is no transition.")


def funcOnModels(f: Callable[[Any], Any], models: Any) -> np.ndarray:
    """`f` of each model in nested lists, with NaN where it raises."""

    def of(item: Any) -> Any:
        try:
            return funcOnModels(f, item) if isinstance(item, list | tuple) else f(item)
        except Exception:
            return np.nan

    return np.array(list(map(of, models)))
