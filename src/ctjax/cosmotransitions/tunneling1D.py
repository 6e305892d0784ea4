"""The bounce of one field: φ″ + α φ′/r = V′(φ), with φ′(0) = 0 and φ(∞) at the false vacuum."""

from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from .._bounce.action import solid_angle
from .._numerics.differences import derivative
from . import helper_functions
from ._instantons import PotentialError, Profile1D, Request, dimensions, sampled, solve
from ._potentials import check_derivative
from ._rules import not_offered, refusals, refuse, refuse_replaced, warn
from ._types import FieldFunction, Values
from .helper_functions import IntegrationError, clampVal, monotonicIndices

__all__ = [
    "IntegrationError",
    "PotentialError",
    "SingleFieldInstanton",
    "clampVal",
    "helper_functions",
]
__getattr__ = refusals({"WallWithConstFriction": "`ctjax.find_wall` for a wall in a plasma"})

# Where V is sampled, as shares of the way from the false vacuum. A barrier may lie very near it.
_SHARES = np.linspace(0, 1, 2001) ** 3
# CosmoTransitions shoots from `phi_absMin` and towards `phi_metaMin` as they are given. To miss the
# minima by less than this share of their distance stays within its own error.
_AT_MINIMUM = 1e-2
# The steps of CosmoTransitions' shooting. They can be neither called nor overridden.
_STEPS_OF_SHOOTING = {
    name: not_offered(name, "`findProfile` or `ctjax.find_bounce`")
    for name in (
        "dV_from_absMin",
        "exactSolution",
        "initialConditions",
        "equationOfMotion",
        "integrateProfile",
        "integrateAndSaveProfile",
    )
}


class SingleFieldInstanton:
    """The bubble of one vacuum in another.

    Args:
        phi_absMin: The true vacuum.
        phi_metaMin: The false vacuum.
        V: The potential `V(phi)`.
        dV: Its slope. `findProfile` refuses one that does not belong to `V`.
        d2V: Its curvature, likewise.
        phi_eps: The step of the methods `dV` and `d2V`, over the distance between the vacua.
        alpha: The number of dimensions less one: 2 at finite temperature, and 3 at T = 0.
        phi_bar: Where V is back at its false value. It only starts CosmoTransitions' search.
        rscale: A typical length. It only sets CosmoTransitions' steps.
    """

    profile_rval: ClassVar[type[Profile1D]] = Profile1D

    def __init__(
        self,
        phi_absMin: float,
        phi_metaMin: float,
        V: FieldFunction,
        dV: FieldFunction | None = None,
        d2V: FieldFunction | None = None,
        phi_eps: float = 1e-3,
        alpha: int = 2,
        phi_bar: float | None = None,
        rscale: float | None = None,
    ) -> None:
        self.phi_absMin, self.phi_metaMin, self.V, self.alpha = phi_absMin, phi_metaMin, V, alpha
        self.phi_eps = phi_eps * abs(phi_absMin - phi_metaMin)
        vars(self).update({name: f for name, f in (("dV", dV), ("d2V", d2V)) if f is not None})
        if V(phi_metaMin) <= V(phi_absMin):
            raise PotentialError(
                "`phi_metaMin` does not lie above `phi_absMin`.", "stable, not metastable"
            )
        self.phi_bar = self.findBarrierLocation() if phi_bar is None else phi_bar
        self.rscale = self.findRScale() if rscale is None else rscale
        self._solved: tuple[float, float] | None = None  # a profile's quadrature, and its action

    def dV(self, phi: float | Values) -> Values:
        """The slope of `V`, by differences."""
        return derivative(self.V, phi, self.phi_eps) / self.phi_eps

    def d2V(self, phi: float | Values) -> Values:
        """The curvature of `V`, by differences."""
        slope = lambda x: derivative(self.V, x, self.phi_eps)
        return derivative(slope, phi, self.phi_eps) / self.phi_eps**2

    def _height(self, phi: float) -> float:
        return np.asarray(self.V(phi) - self.V(self.phi_metaMin)).item()

    def _heights(self) -> tuple[Values, Values]:
        """Points from the false to the true vacuum, and V − V_false at them."""
        phi = self.phi_metaMin + (self.phi_absMin - self.phi_metaMin) * _SHARES
        values = np.ravel([self.V(x) for x in phi])
        return phi, values - values[0]

    def findBarrierLocation(self) -> float:
        """Where V, past the barrier, is back at its value in the false vacuum."""
        from scipy.optimize import brentq

        phi, heights = self._heights()
        if not np.any(heights > 0):
            return self.phi_metaMin
        last = np.flatnonzero(heights > 0)[-1]
        return brentq(self._height, phi[last], phi[last + 1], xtol=1e-12 * np.ptp(phi))

    def findRScale(self) -> float:
        """A typical length of the wall: |φ_top − φ_false| / √(6 V_top), at the barrier's top."""
        from scipy.optimize import minimize_scalar

        phi, heights = self._heights()
        if not np.any(heights > 0):
            raise PotentialError("No barrier lies between the two minima.", "no barrier")
        around = np.sort(phi[np.argmax(heights) + np.array([-1, 1])])
        options = {"xatol": 1e-6 * np.ptp(around)}
        top = minimize_scalar(lambda x: -self._height(x), bounds=around, options=options)
        return float(abs(top.x - phi[0]) / np.sqrt(-6 * top.fun))

    def _check_derivatives(self) -> None:
        """Refuse a `dV` or a `d2V` that the script has given, unless it belongs to `V`."""
        line = np.linspace(self.phi_metaMin, self.phi_absMin, 9)[1:-1]
        slope = lambda step: lambda x: derivative(self.V, x, step) / step
        curvature = lambda step: lambda x: derivative(slope(step), x, step) / step
        for name, rule in (("dV", slope), ("d2V", curvature)):
            given = getattr(self, name)
            if getattr(given, "__func__", None) is not _OWN_DERIVATIVES[name]:
                differences = lambda step, rule=rule: list(map(rule(step), line))
                distance = abs(self.phi_absMin - self.phi_metaMin)
                check_derivative(f"`{name}`", list(map(given, line)), differences, distance)

    def findProfile(
        self,
        xguess: float | None = None,
        xtol: float = 1e-4,
        phitol: float = 1e-4,
        thinCutoff: float = 0.01,
        npoints: int = 500,
        rmin: float = 1e-4,
        rmax: float = 1e4,
        max_interior_pts: int | None = None,
    ) -> Profile1D:
        """The bounce at `npoints` even radii from r = 0, as `R`, `Phi`, `dPhi` and `Rerr`.

        The other arguments steer CosmoTransitions' shooting, and are ignored. Only if a third
        minimum lies between the vacua can `xguess` choose among solutions, and then it is refused.
        """
        refuse_replaced(self, _STEPS_OF_SHOOTING, "findProfile")
        self._check_derivatives()
        if xguess is not None and self._has_third_minimum():
            refuse("`xguess` to choose among several bounces", "each minimum as `phi_absMin`")
        V, ends = self.V, np.array([[self.phi_metaMin], [self.phi_absMin]], float).reshape(2, 1)
        request = Request(dim=dimensions(self.alpha), points=npoints)
        bounce = solve(lambda X: V(X[..., 0]), ends, request)
        R, Phi, slope = sampled(bounce, npoints)
        false_share, centre_share = (Phi[[-1, 0], 0] - ends[0]) / (ends[1] - ends[0])
        if abs(false_share) > _AT_MINIMUM or centre_share > 1 + _AT_MINIMUM:
            warn(
                f"The bounce runs from {Phi[0, 0]:.6g} to the minimum at {Phi[-1, 0]:.6g}. "
                "CosmoTransitions keeps between `phi_absMin` and `phi_metaMin`, and misses it."
            )
        profile = self.profile_rval(R, Phi[:, 0], slope[:, 0], None)
        self._solved = (self._quadrature(profile), float(bounce.action))
        return profile

    def _has_third_minimum(self) -> bool:
        heights = self._heights()[1]
        rises = np.diff(heights)
        signs = np.sign(rises[np.abs(rises) > 1e-9 * np.ptp(heights)])
        return np.sum(np.diff(signs) < 0) > 1  # It takes a second maximum to hold one.

    def _quadrature(self, profile: Profile1D) -> float:
        from scipy.integrate import simpson

        R, Phi, slope = map(np.asarray, (profile.R, profile.Phi, profile.dPhi))
        heights = np.ravel([self.V(x) for x in Phi]) - self.V(self.phi_metaMin)
        inside = heights[0] * R[0] ** (self.alpha + 1) / (self.alpha + 1)
        total = simpson((slope**2 / 2 + heights) * R**self.alpha, x=R) + inside
        return float(solid_angle(self.alpha + 1) * total)

    def findAction(self, profile: Profile1D) -> float:
        """S = Ω ∫ dr r^α (φ′²/2 + V − V_false), where Ω is the solid angle.

        For the profile of `findProfile` the solver's own, more accurate value is returned, unless
        the script has since changed anything that enters the integral.
        """
        action = self._quadrature(profile)
        return self._solved[1] if self._solved and self._solved[0] == action else action

    def evenlySpacedPhi(
        self, phi: ArrayLike, dphi: ArrayLike, npoints: int = 100, k: int = 1, fixAbs: bool = True
    ) -> tuple[Values, Values]:
        """`npoints` even values of the field, and a profile's slope at them.

        They end at the false vacuum, and begin at the true one if `fixAbs` is set, or else at the
        profile's first point. `k` is the degree of the spline between the profile's points.
        """
        from scipy.interpolate import make_interp_spline

        first = [self.phi_absMin] if fixAbs else []
        field = np.hstack([first, phi, self.phi_metaMin])
        slope = np.hstack([np.zeros(len(first)), dphi, 0.0])
        if not fixAbs and field[0] > field[-1]:
            warn("Without `fixAbs`, CosmoTransitions gives only zeros for a field that falls.")
        even, kept = np.linspace(field[0], field[-1], npoints), monotonicIndices(field)
        return even, make_interp_spline(field[kept], slope[kept], k)(even)


_OWN_DERIVATIVES = {"dV": SingleFieldInstanton.dV, "d2V": SingleFieldInstanton.d2V}
for _name, _stand_in in _STEPS_OF_SHOOTING.items():
    setattr(SingleFieldInstanton, _name, _stand_in)
