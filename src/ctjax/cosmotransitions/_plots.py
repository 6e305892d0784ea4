"""The figures of a `generic_potential`, on matplotlib's present axes."""

from typing import Any

import numpy as np


def _axes() -> Any:
    from matplotlib import pyplot

    return pyplot.gca()


class Plots:
    """The plotting methods of `generic_potential`."""

    def plot2d(
        self: Any, box: Any, T: float = 0, treelevel: bool = False, offset: Any = 0, xaxis: int = 0,
        yaxis: int = 1, n: int = 50, clevs: int = 200, cfrac: float = 0.8, **style: Any,
    ) -> None:  # fmt: skip
        """Contours in two fields, over the lowest share `cfrac` of the potential's range."""
        x, y = np.meshgrid(np.linspace(box[0], box[1], n), np.linspace(box[2], box[3], n))
        fields = np.eye(self.Ndim)
        X = x[..., None] * fields[xaxis] + y[..., None] * fields[yaxis] + offset
        V = self.V0(X) if treelevel else self.Vtot(X, T)
        if "lw" in style:
            style["linewidths"] = style.pop("lw")
        _axes().contour(x, y, V, np.min(V) + np.ptp(V) * np.linspace(0, cfrac, clevs), **style)
        _axes().axis(box)

    def plot1d(
        self: Any, x1: Any, x2: Any, T: float = 0, treelevel: bool = False, subtract: bool = True,
        n: int = 500, **style: Any,
    ) -> None:  # fmt: skip
        """The potential along a line, less its value at the origin if `subtract`."""
        X = np.linspace(np.atleast_1d(x1), np.atleast_1d(x2), n)
        V = self.V0 if treelevel else lambda points: self.Vtot(points, T)
        along = X[:, 0] if self.Ndim == 1 else np.linalg.norm(X - X[0], axis=1)
        _axes().plot(along, V(X) - V(0 * X) if subtract else V(X), **style)
        _axes().set(xlabel=r"$\phi$", ylabel=r"$V(\phi)$")

    def _each_phase(self: Any, curve: Any, label: str, style: Any) -> None:
        for phase in (self.getPhases() if self.phases is None else self.phases).values():
            _axes().plot(phase.T, curve(phase), **style)
        _axes().set(xlabel="$T$", ylabel=label)

    def plotPhasesV(self: Any, useDV: bool = True, **style: Any) -> None:
        """The free energy of each phase, less that of the origin if `useDV`."""
        V = self.DVtot if useDV else self.Vtot
        curve = lambda phase: [V(X, T) for X, T in zip(phase.X, phase.T)]
        self._each_phase(curve, "$V - V(0)$" if useDV else "$V$", style)

    def plotPhasesPhi(self: Any, **style: Any) -> None:
        """The size of the field in each phase."""
        self._each_phase(lambda phase: np.linalg.norm(phase.X, axis=1), r"$|\phi|$", style)
