"""What stands in for SciPy's splines and for `np.interp`: each is a piecewise polynomial."""

from typing import TYPE_CHECKING

import numpy as np

from .arithmetic import record, select, where
from .variables import Operand, as_unknowns, demoted, gather, recording_in, results

if TYPE_CHECKING:
    from scipy.interpolate import PPoly

# A spline with more numbers than this is part of the formula, so a new one compiles again.
_LARGEST_COUPLED_TABLE = 2000


def _polynomial_pieces(polynomial: "PPoly", x: Operand, order: int = 0) -> Operand:
    """The derivative of the given order of a piecewise polynomial."""
    polynomial = polynomial.derivative(order) if order else polynomial
    kept = np.diff(polynomial.x) > 0
    if polynomial.c.ndim != 2 or not np.any(kept) or polynomial.extrapolate == "periodic":
        raise recording_in(x).refuse("calls a spline that ctjax cannot follow")
    table = np.vstack([polynomial.x[:-1], polynomial.c])[:, kept]
    recording, x = recording_in(x), as_unknowns(x)
    if table.size > _LARGEST_COUPLED_TABLE:
        found = record("spline", x, detail=Pieces(table))
    else:
        places = gather(recording, list(x.flat)), recording.constant(table.ravel())
        found = results(recording, recording.add("spline", places, x.size, table.shape), x.shape)
    inside = (x >= polynomial.x[0]) & (x <= polynomial.x[-1])
    return as_unknowns(found if polynomial.extrapolate else where(inside, found, np.nan))


class Pieces:
    """The left ends of a spline's pieces over their coefficients, which compare by content."""

    def __init__(self, table: np.ndarray) -> None:
        self.table, self._content = table, (table.shape, table.tobytes())

    def __hash__(self) -> int:
        return hash(self._content)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Pieces) and self._content == other._content


def fitted_spline(x: Operand, tck: Operand, der: int = 0, ext: int = 0) -> Operand:
    """`splev`. Past the ends, `ext` from 0 to 3 continues, gives zero, fails, or stays level."""
    from scipy.interpolate import PPoly

    pieces = PPoly.from_spline(demoted(tck))
    low, high, x = pieces.x[0], pieces.x[-1], as_unknowns(x)
    found = _polynomial_pieces(pieces, np.clip(x, low, high) if ext == 3 else x, der)
    return (
        where((x >= low) & (x <= high), found, (0.0, np.nan)[ext - 1]) if ext in (1, 2) else found
    )


def interpolated(
    x: Operand, xp: Operand, fp: Operand, left: float | None = None, right: float | None = None
) -> Operand:
    """`np.interp`."""
    from scipy.interpolate import make_interp_spline

    (xp, fp), x = demoted((xp, fp)), as_unknowns(x)
    inside = fitted_spline(x, make_interp_spline(xp, fp, 1).tck)
    ends = [fp[0] if left is None else left, fp[-1] if right is None else right]
    return select([x < xp[0], x > xp[-1]], ends, inside)


def spline_object(spline: object, x: Operand, nu: int = 0) -> Operand:
    """The `nu`-th derivative of one of SciPy's interpolants in one variable; else None."""
    from scipy import interpolate

    if isinstance(spline, interpolate.PPoly):
        return _polynomial_pieces(spline, x, nu)
    if isinstance(spline, interpolate.BSpline):
        return _polynomial_pieces(interpolate.PPoly.from_spline(spline, spline.extrapolate), x, nu)
    if isinstance(spline, interpolate.UnivariateSpline):
        knots, coefficients = spline.get_knots(), spline.get_coeffs()
        k = len(coefficients) - len(knots) + 1
        tck = np.pad(knots, k, "edge"), np.pad(coefficients, (0, k + 1)), k
        return fitted_spline(x, tck, nu, spline.ext)
    if not isinstance(spline, interpolate.interp1d) or spline.y.ndim > 1:
        return None
    # Its degree is private, so it is found by trial.
    middles = (spline.x[1:] + spline.x[:-1]) / 2
    for degree in (1, 3, 2):
        trial = interpolate.make_interp_spline(spline.x, spline.y, degree)
        if np.allclose(trial(middles), spline(middles), rtol=1e-11, atol=0):
            found, x = fitted_spline(x, trial.tck, nu), as_unknowns(x)
            if isinstance(spline.fill_value, str):
                return found
            ends = np.broadcast_to(np.nan if spline.bounds_error else spline.fill_value, 2)
            return select([x < spline.x[0], x > spline.x[-1]], ends, found)
    return None
