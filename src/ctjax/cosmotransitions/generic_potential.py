"""The base class of a CosmoTransitions model. Its potential is NumPy's, and ctjax solves it.

The methods call each other as they do in CosmoTransitions, so a subclass may override any of them.
"""

import inspect
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from .._numerics import differences as stencils
from . import helper_functions, transitionFinder
from ._further_phases import add_further_phases
from ._phase import Phases
from ._plots import Plots
from ._potentials import is_inherited
from ._rules import FailedAssertion, warn
from ._types import FieldFunction, Options, Point, Points, Record, Temperatures, Values
from .finiteT import Jb_spline as Jb
from .finiteT import Jf_spline as Jf

__all__ = ["Jb", "Jf", "funcOnModels", "generic_potential", "helper_functions", "transitionFinder"]

Masses = Float[np.ndarray, "... species"]  # squared
PerSpecies = float | Float[np.ndarray, " species"]
Bosons = tuple[Masses, PerSpecies, PerSpecies]  # masses, degrees of freedom, and constants c
Fermions = tuple[Masses, PerSpecies]
Matrices = Float[np.ndarray, "... n n"]

_ROUNDING = 1e-13  # of V, with a margin for the sum over its terms
_SAME_ENTROPY = 1e-4  # Two forms of one thermal potential agree far better than this.


def _floats(X: ArrayLike, T: ArrayLike) -> tuple[Points, Values]:
    return np.asanyarray(X, dtype=float), np.asanyarray(T, dtype=float)


def _with_radiation(method: FieldFunction, is_included: bool) -> FieldFunction:
    """`method(X, T)`, with `include_radiation` if the subclass has kept that argument."""
    if len(inspect.signature(method).parameters) > 2:
        return lambda X, T: method(*_floats(X, T), is_included)
    return lambda X, T: method(*_floats(X, T))


class generic_potential(Plots):
    """A one-loop thermal potential. A subclass gives `init`, `V0`, `boson_massSq` and so on.

    Points X have the shape (..., Ndim), and T broadcasts against the rest of that shape.

    Attributes:
        Ndim: The number of fields, which `init` must set.
        renormScaleSq: The square of the renormalisation scale.
        Tmax: The temperature at which the history starts.
        x_eps: The step of `gradV`, `d2V` and `massSqMatrix`. The solvers do not use it.
        T_eps: The step of `dgradV_dT` and `energyDensity`.
        deriv_order: Ignored. Differences are always of fourth order.
        num_boson_dof: All bosonic degrees of freedom, if `boson_massSq` leaves some out.
        num_fermion_dof: The same for fermions.
        phases: The result of `getPhases`. A script may edit it, and later calls keep to it.
        TcTrans: The result of `calcTcTrans`.
        TnTrans: The result of `findAllTransitions`.
    """

    def __init__(self, *args: Any, **dargs: Any) -> None:
        self.Ndim, self.renormScaleSq, self.Tmax = 0, 1e6, 1e3
        self.x_eps, self.T_eps, self.deriv_order = 1e-3, 1e-3, 4
        self.num_boson_dof: float | None = None
        self.num_fermion_dof: float | None = None
        self.phases: Phases | None = None
        self.transitions = None
        self.TcTrans: list[Record] | None = None
        self.TnTrans: list[Record] | None = None
        self.init(*args, **dargs)
        if self.Ndim < 1:
            raise ValueError("`init` must set `self.Ndim`, the number of fields.")

    def init(self, *args: Any, **dargs: Any) -> None:
        """Set `Ndim` and the couplings."""

    def V0(self, X: Points) -> Values:
        """The tree-level potential."""
        return 0.0 * np.asanyarray(X)[..., 0]

    def boson_massSq(self, X: Points, T: Temperatures) -> Bosons:
        """Squared masses along a last axis, their degrees of freedom, and their constants c."""
        return 0.0 * np.asanyarray(X)[..., :1], np.zeros(1), np.zeros(1)

    def fermion_massSq(self, X: Points) -> Fermions:
        """Squared masses along a last axis, and their degrees of freedom."""
        return 0.0 * np.asanyarray(X)[..., :1], np.zeros(1)

    def V1(self, bosons: Bosons, fermions: Fermions) -> Values:
        """The loop at T = 0 in MS-bar: Σ ± n m⁴ (ln(|m²|/μ²) − c) / 64π²."""

        def loop(mass_sq: Masses, dof: PerSpecies, c: PerSpecies) -> Values:
            logarithm = np.log(np.abs(mass_sq) / self.renormScaleSq + 1e-100)
            return np.sum(dof * mass_sq**2 * (logarithm - c), axis=-1)

        return (loop(*bosons) - loop(fermions[0], fermions[1], 1.5)) / (64 * np.pi**2)

    def V1T(
        self, bosons: Bosons, fermions: Fermions, T: Temperatures, include_radiation: bool = True
    ) -> Values:
        """The thermal loop, T⁴/2π² Σ n J(m²/T²).

        With `include_radiation`, the particles that the masses leave out count as massless.
        """
        T = np.asanyarray(T, dtype=float)
        total: float | Values = 0.0
        for J, mass_sq, dof, declared, massless in (
            (Jb, bosons[0], bosons[1], self.num_boson_dof, -(np.pi**4) / 45),
            (Jf, fermions[0], fermions[1], self.num_fermion_dof, -7 * np.pi**4 / 360),
        ):
            total = total + np.sum(dof * J(mass_sq / (T[..., None] ** 2 + 1e-100)), axis=-1)
            if include_radiation and declared is not None:
                total = total + (declared - np.sum(dof)) * massless
        return total * T**4 / (2 * np.pi**2)

    def V1T_from_X(self, X: Points, T: Temperatures, include_radiation: bool = True) -> Values:
        """`V1T` at field points."""
        X, T = _floats(X, T)
        return self.V1T(self.boson_massSq(X, T), self.fermion_massSq(X), T, include_radiation)

    def Vtot(self, X: Points, T: Temperatures, include_radiation: bool = True) -> Values:
        """The whole potential, `V0` + `V1` + `V1T`."""
        X, T = _floats(X, T)
        species = self.boson_massSq(X, T), self.fermion_massSq(X)
        return self.V0(X) + self.V1(*species) + self.V1T(*species, T, include_radiation)

    def DVtot(self, X: Points, T: Temperatures) -> Values:
        """`Vtot` less its value at the origin."""
        V = _with_radiation(self.Vtot, False)
        return V(X, T) - V(np.zeros(self.Ndim), T)

    def gradV(self, X: Points, T: Temperatures) -> Points:
        """The gradient of `Vtot`."""
        V = _with_radiation(self.Vtot, False)
        return stencils.gradient(lambda Y: V(Y, T), X, self.x_eps)

    def massSqMatrix(self, X: Points) -> Matrices:
        """The Hessian of `V0`."""
        return stencils.hessian(self.V0, X, self.x_eps)

    def d2V(self, X: Points, T: Temperatures) -> Matrices:
        """The Hessian of `Vtot`."""
        V = _with_radiation(self.Vtot, False)
        return stencils.hessian(lambda Y: V(Y, T), X, self.x_eps)

    def _slope_in_T(self, V: FieldFunction, X: Points, T: Temperatures) -> Values:
        return stencils.derivative(lambda t: V(X, t), np.asanyarray(T), self.T_eps) / self.T_eps

    def _thermal_part(self, X: Points, T: Temperatures, include_radiation: bool) -> FieldFunction:
        """The function whose slope in T is taken for that of the potential.

        CosmoTransitions always takes `V1T_from_X`, and so misses any other dependence on T. Here
        it is `Vtot`, unless the subclass has written its own `V1T_from_X`.
        """
        whole, thermal = (
            _with_radiation(f, include_radiation) for f in (self.Vtot, self.V1T_from_X)
        )
        right, theirs = (self._slope_in_T(V, X, T) for V in (whole, thermal))
        allowed = _SAME_ENTROPY * np.abs(right) + _ROUNDING * np.abs(whole(X, T)) / self.T_eps
        is_own = not is_inherited(self.V1T_from_X)
        if np.any(np.abs(right - theirs) > allowed):
            warn(
                "`V1T_from_X` does not hold all of the dependence of `Vtot` on T. `energyDensity`, "
                "`Delta_rho` and `dgradV_dT` "
                + (
                    "follow it all the same, as in CosmoTransitions."
                    if is_own
                    else "follow `Vtot`, where CosmoTransitions follows `V1T_from_X`. For its "
                    "numbers, give the subclass a `V1T_from_X` that returns the inherited one's."
                )
            )
        return thermal if is_own else whole

    def dgradV_dT(self, X: Points, T: Temperatures) -> Points:
        """The derivative of `gradV` in T."""
        V = self._thermal_part(X, T, False)
        return stencils.gradient(lambda Y: self._slope_in_T(V, Y, T), X, self.x_eps)

    def energyDensity(self, X: Points, T: Temperatures, include_radiation: bool = True) -> Values:
        """ρ = V − T ∂V/∂T."""
        slope = self._slope_in_T(self._thermal_part(X, T, include_radiation), X, T)
        return _with_radiation(self.Vtot, include_radiation)(X, T) - T * slope

    def approxZeroTMin(self) -> list[Point]:
        """Rough minima at T = 0, from which the phases are traced."""
        return [np.full(self.Ndim, np.sqrt(self.renormScaleSq))]

    def forbidPhaseCrit(self, X: Point) -> bool:
        """Whether a phase that begins or ends at X is to be left out."""
        return False

    def findMinimum(self, X: ArrayLike | None = None, T: float = 0.0) -> Point:
        """The minimum near X, or near the first of `approxZeroTMin`.

        It uses SciPy and compiles nothing, so that `init` may call it.
        """
        from scipy.optimize import minimize

        start = np.array(self.approxZeroTMin()[0] if X is None else X, float).reshape(self.Ndim)
        size = np.max(np.abs(start)) or T or 1.0
        options = {"xatol": 1e-8 * size, "fatol": np.inf, "maxiter": 1000 * self.Ndim}
        return minimize(self.Vtot, start, (T,), "Nelder-Mead", options=options).x

    def findT0(self) -> float:
        """The temperature at which the hot minimum loses its curvature, or 0 if it never does."""
        from scipy.optimize import brentq

        hot = self.findMinimum(np.zeros(self.Ndim), self.Tmax)
        softest = lambda T: np.linalg.eigvalsh(self.d2V(hot, T))[0]
        return 0.0 if softest(0.0) > 0 else brentq(softest, 0.0, self.Tmax)

    def getPhases(self, tracingArgs: Options | None = None) -> Phases:
        """Trace the phases from T = 0 to `Tmax`, and keep them as `phases`.

        First come those that `approxZeroTMin` leads to. Any other minimum that could change the
        history follows under the next key, with a warning.

        Args:
            tracingArgs: Optional arguments of `transitionFinder.traceMultiMin`.
        """
        options = {"forbidCrit": self.forbidPhaseCrit} | dict(tracingArgs or {})
        vacua = np.array(self.approxZeroTMin(), float).reshape(-1, self.Ndim)
        phases = transitionFinder.traceMultiMin(
            self.Vtot,
            self.dgradV_dT,
            self.d2V,
            [(X, 0.0) for X in vacua],
            tLow=0.0,
            tHigh=self.Tmax,
            deltaX_target=100 * self.x_eps,
            **options,  # type: ignore[arg-type]
        )
        if len(vacua):
            add_further_phases(phases, self.Vtot, vacua, self.Tmax, options["forbidCrit"])
        self.phases = phases
        return phases

    def _present_phases(self) -> Phases:
        """`phases` as they stand. They are traced only if there are none yet."""
        if self.phases is None:
            self.getPhases()
        if self.phases is None:
            raise FailedAssertion("The subclass's `getPhases` must set `self.phases`.")
        return self.phases

    def _released(self, density: FieldFunction, step: Record, T: float) -> Values:
        """How much higher a density is in the old phase than in the new one."""
        of = _with_radiation(density, False)
        return of(step["high_vev"], T) - of(step["low_vev"], T)

    def calcTcTrans(self, startHigh: bool = False) -> list[Record]:
        """Find the critical points of `phases`, hottest first, and keep them as `TcTrans`.

        Beside the keys of `findCriticalTemperatures`, each has the latent heat `Delta_rho`.
        """
        phases = self._present_phases()
        self.TcTrans = transitionFinder.findCriticalTemperatures(phases, self.Vtot, startHigh)
        for point in self.TcTrans:
            point["Delta_rho"] = self._released(self.energyDensity, point, point["Tcrit"])
        return self.TcTrans

    def findAllTransitions(self, tunnelFromPhase_args: Options | None = None) -> list[Record]:
        """Find the transitions through `phases`, hottest first, and keep them as `TnTrans`.

        Beside the keys of `tunnelFromPhase`, each has its critical point `crit_trans`, and the
        differences `Delta_rho` and `Delta_p` of the energy density and of the pressure.

        Args:
            tunnelFromPhase_args: Optional arguments of `transitionFinder.tunnelFromPhase`.
        """
        phases = self._present_phases()
        steps = self.TnTrans = transitionFinder.findAllTransitions(
            phases, self.Vtot, self.gradV, tunnelFromPhase_args or {}
        )
        if self.TcTrans is None:
            self.calcTcTrans()
        transitionFinder.addCritTempsForFullTransitions(phases, self.TcTrans or [], steps)
        for step in steps:
            step["Delta_rho"] = self._released(self.energyDensity, step, step["Tnuc"])
            step["Delta_p"] = self._released(self.Vtot, step, step["Tnuc"])
        return steps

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


def funcOnModels(f: Callable[[Any], Any], models: Sequence[Any]) -> np.ndarray:
    """`f` of each model in nested lists, as an array of that shape with NaN where `f` raises."""

    def of(item: Any) -> Any:
        try:
            return funcOnModels(f, item) if isinstance(item, list | tuple) else f(item)
        except Exception:
            return np.nan

    return np.array(list(map(of, models)))
