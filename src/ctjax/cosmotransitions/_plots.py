"""The figures of a `generic_potential`, drawn on matplotlib's present axes."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ._phase import Phase, Phases
from ._types import FieldFunction, Options, Values


class Plots:
    """The plotting methods of `generic_potential`. Further keywords go to matplotlib."""

    if TYPE_CHECKING:  # What the figures use of the model.
        Ndim: int

        @property
        def V0(self) -> FieldFunction: ...
        @property
        def Vtot(self) -> FieldFunction: ...
        @property
        def DVtot(self) -> FieldFunction: ...
        def _present_phases(self) -> Phases: ...

    def plot2d(
        self,
        box: tuple[float, float, float, float],
        T: float = 0,
        treelevel: bool = False,
        offset: ArrayLike = 0,
        xaxis: int = 0,
        yaxis: int = 1,
        n: int = 50,
        clevs: int = 200,
        cfrac: float = 0.8,
        **contourParams: Any,
    ) -> None:
        """Show contours of the potential in the plane of two fields.

        Args:
            box: The least and the greatest x, and then the same for y.
            T: The temperature.
            treelevel: Whether to draw `V0` in place of `Vtot`.
            offset: A point that is added to the plane, which sets the other fields.
            xaxis: The index of the field along x.
            yaxis: The index of the field along y.
            n: The number of points along each side.
            clevs: The number of contours.
            cfrac: The share of the potential's range that they cover, from its lowest value.
        """
        from matplotlib import pyplot

        x, y = np.meshgrid(np.linspace(box[0], box[1], n), np.linspace(box[2], box[3], n))
        fields = np.eye(self.Ndim)
        X = x[..., None] * fields[xaxis] + y[..., None] * fields[yaxis] + offset
        V = self.V0(X) if treelevel else self.Vtot(X, T)
        if "lw" in contourParams:
            contourParams["linewidths"] = contourParams.pop("lw")
        levels = np.min(V) + np.ptp(V) * np.linspace(0, cfrac, clevs)
        pyplot.contour(x, y, V, levels, **contourParams)
        pyplot.axis(box)
        pyplot.show()

    def plot1d(
        self,
        x1: ArrayLike,
        x2: ArrayLike,
        T: float = 0,
        treelevel: bool = False,
        subtract: bool = True,
        n: int = 500,
        **plotParams: Any,
    ) -> None:
        """Draw the potential from `x1` to `x2`, less its value at the origin if `subtract`."""
        from matplotlib import pyplot

        X = np.linspace(np.atleast_1d(x1), np.atleast_1d(x2), n)
        if treelevel:
            V = self.V0(X) - self.V0(0 * X) if subtract else self.V0(X)
        else:
            V = self.DVtot(X, T) if subtract else self.Vtot(X, T)
        along = X[:, 0] if self.Ndim == 1 else np.linalg.norm(X - X[0], axis=1)
        pyplot.plot(along, V, **plotParams)
        pyplot.gca().set(xlabel=r"$\phi$", ylabel=r"$V(\phi)$")

    def _plot_phases(self, curve: Callable[[Phase], Values], label: str, style: Options) -> None:
        from matplotlib import pyplot

        for phase in self._present_phases().values():
            pyplot.plot(phase.T, curve(phase), **style)
        pyplot.gca().set(xlabel="$T$", ylabel=label)

    def plotPhasesV(self, useDV: bool = True, **plotArgs: Any) -> None:
        """Draw the free energy of each phase against T, less that of the origin if `useDV`."""
        V = self.DVtot if useDV else self.Vtot
        curve = lambda phase: np.array([V(X, T) for X, T in zip(phase.X, phase.T)])
        self._plot_phases(curve, "$V - V(0)$" if useDV else "$V$", plotArgs)

    def plotPhasesPhi(self, **plotArgs: Any) -> None:
        """Draw the size of the field in each phase against T."""
        self._plot_phases(lambda phase: np.linalg.norm(phase.X, axis=1), r"$|\phi|$", plotArgs)
