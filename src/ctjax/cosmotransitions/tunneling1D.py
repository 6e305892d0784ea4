"""The bounce of one field."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._bounce.action import solid_angle
from .._foreign.numpy_function import from_numpy
from .._foreign.stencils import derivative
from ._instantons import PotentialError, Profile1D, sampled, solve
from ._missing import not_offered, refusals
from .helper_functions import IntegrationError

__all__ = ["IntegrationError", "PotentialError", "SingleFieldInstanton"]
__getattr__ = refusals({"WallWithConstFriction": "`ctjax.find_wall` for a wall in a plasma"})
_SAMPLES = 2001


class SingleFieldInstanton:
    """The bubble of `phi_absMin` in `phi_metaMin`, in `alpha` + 1 dimensions."""

    profile_rval = Profile1D

    def __init__(
        self,
        phi_absMin: float,
        phi_metaMin: float,
        V: Callable[..., Any],
        dV: Callable[..., Any] | None = None,
        d2V: Callable[..., Any] | None = None,
        phi_eps: float = 1e-3,
        alpha: int = 2,
        phi_bar: float | None = None,
        rscale: float | None = None,
    ) -> None:
        self.phi_absMin, self.phi_metaMin, self.V, self.alpha = phi_absMin, phi_metaMin, V, alpha
        self.phi_eps = phi_eps * abs(phi_absMin - phi_metaMin)
        vars(self).update({name: f for name, f in (("dV", dV), ("d2V", d2V)) if f is not None})
        if V(phi_metaMin) <= V(phi_absMin):
            raise _refusal(
                "`phi_metaMin` does not lie above `phi_absMin`.", "stable, not metastable"
            )
        self.phi_bar = self.findBarrierLocation() if phi_bar is None else phi_bar
        self.rscale = self.findRScale() if rscale is None else rscale
        self._solved: tuple[Any, float] = (None, np.nan)

    def dV(self, phi: Any) -> Any:
        """The slope of `V`."""
        return derivative(self.V, phi, self.phi_eps) / self.phi_eps

    def d2V(self, phi: Any) -> Any:
        """The curvature of `V`."""
        return derivative(self.dV, phi, self.phi_eps) / self.phi_eps

    def _heights(self) -> tuple[np.ndarray, np.ndarray]:
        """V − V_false at points that crowd towards the false vacuum."""
        phi = (
            self.phi_metaMin
            + (self.phi_absMin - self.phi_metaMin) * np.linspace(0, 1, _SAMPLES) ** 3
        )
        heights = np.array([np.asarray(self.V(x)).item() for x in phi])
        if not np.max(heights) > heights[0]:
            raise _refusal("No barrier lies between the two minima.", "no barrier")
        return phi, heights - heights[0]

    def findBarrierLocation(self) -> float:
        """Where V, past the barrier, is back at its value in the false vacuum."""
        from scipy.optimize import brentq

        phi, heights = self._heights()
        last, level = np.flatnonzero(heights > 0)[-1], self.V(phi[0])
        return brentq(lambda x: np.asarray(self.V(x) - level).item(), phi[last], phi[last + 1])

    def findRScale(self) -> float:
        """A typical length of the wall."""
        phi, heights = self._heights()
        return float(abs(phi[np.argmax(heights)] - phi[0]) / np.sqrt(6 * np.max(heights)))

    def findProfile(
        self, xguess: Any = None, xtol: Any = None, phitol: Any = None, thinCutoff: Any = None,
        npoints: int = 500, rmin: Any = None, rmax: Any = None, max_interior_pts: Any = None,
    ) -> Profile1D:  # fmt: skip
        """The bounce at `npoints` even radii."""
        V = self.V
        potential = from_numpy(lambda phi: V(phi[..., 0]))
        bounce = solve(potential, [self.phi_metaMin], [self.phi_absMin], self.alpha)
        R, Phi, slope = sampled(bounce, npoints)
        profile = Profile1D(R, Phi[:, 0], slope[:, 0], None)
        self._solved = (np.array(profile[:3]), float(bounce.action))
        return profile

    def findAction(self, profile: Profile1D) -> float:
        """The action of a profile. For that of `findProfile` it needs no quadrature."""
        from scipy.integrate import simpson

        if np.array_equal(self._solved[0], profile[:3]):
            return self._solved[1]
        R, Phi, slope = map(np.asarray, profile[:3])
        heights = np.ravel([self.V(x) for x in Phi]) - self.V(self.phi_metaMin)
        inside = heights[0] * R[0] ** (self.alpha + 1) / (self.alpha + 1)
        total = simpson((slope**2 / 2 + heights) * R**self.alpha, x=R) + inside
        return float(solid_angle(self.alpha + 1) * total)

    def evenlySpacedPhi(
        self, phi: Any, dphi: Any, npoints: int = 100, k: int = 1, fixAbs: bool = True
    ) -> tuple[np.ndarray, np.ndarray]:
        """The slope of a profile at even values of the field."""
        from scipy.interpolate import make_interp_spline

        first = [self.phi_absMin] * fixAbs
        phi, dphi = np.hstack([first, phi, self.phi_metaMin]), np.hstack([[0] * fixAbs, dphi, 0])
        even, (knots, kept) = (
            np.linspace(phi[0], phi[-1], npoints),
            np.unique(phi, return_index=True),
        )
        return even, make_interp_spline(knots, dphi[kept], k)(even)


for _step in """
    dV_from_absMin exactSolution initialConditions equationOfMotion integrateProfile
    integrateAndSaveProfile
""".split():
    setattr(SingleFieldInstanton, _step, not_offered(_step, "`findProfile` or `ctjax.find_bounce`"))


def _refusal(message: str, reason: str) -> PotentialError:
    error = PotentialError(message)
    error.args += (reason,)
    return error
