"""What stands in for SciPy's splines and for `np.interp`: each is a piecewise polynomial.

While a user's function is recorded (`recording.py`), it may call a spline on a placeholder for a
field or the temperature. SciPy cannot take that, so `library.py` sends the call here. The spline is
converted to SciPy's `PPoly` and written down as one operation, "spline", which `operations.py`
evaluates. Its table has a column for each piece: the left end, and then the coefficients.

Only the argument `x` may hold placeholders. `as_unknowns` makes an array that can hold them, and
`demoted` turns such an array back into a plain one for SciPy.
"""

from typing import TYPE_CHECKING

import numpy as np

from .arithmetic import record, select, where
from .variables import Operand, as_unknowns, demoted, gather, recording_in, results

if TYPE_CHECKING:
    from scipy.interpolate import PPoly

# A table up to this size is stored among the function's own numbers, so it may change with the
# couplings. A larger one is part of the formula, so a new one compiles again.
_LARGEST_COUPLED_TABLE = 2000


def _polynomial_pieces(polynomial: "PPoly", x: Operand, order: int = 0) -> Operand:
    """Record the derivative of the given order of a piecewise polynomial, at `x`.

    Pieces of no width, which repeated knots leave, are dropped. Outside its range the result is
    NaN, unless the polynomial extrapolates.
    """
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
    """A large spline's table, as the `detail` of an operation.

    Operations are hashed and compared, which an array does not allow. This does both by content.
    """

    def __init__(self, table: np.ndarray) -> None:
        self.table, self._content = table, (table.shape, table.tobytes())

    def __hash__(self) -> int:
        return hash(self._content)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Pieces) and self._content == other._content


def fitted_spline(x: Operand, tck: Operand, der: int = 0, ext: int = 0) -> Operand:
    """SciPy's `splev`: the `der`-th derivative of the spline `tck` = (knots, coefficients, degree).

    Past the ends, `ext` = 0 extrapolates, 1 gives zero, and 3 keeps the value at the end. For 2
    SciPy raises an error, and this gives NaN.
    """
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
    """`np.interp`, as a spline of degree 1 that is `left` and `right` beyond its ends."""
    from scipy.interpolate import make_interp_spline

    (xp, fp), x = demoted((xp, fp)), as_unknowns(x)
    inside = fitted_spline(x, make_interp_spline(xp, fp, 1).tck)
    ends = [fp[0] if left is None else left, fp[-1] if right is None else right]
    return select([x < xp[0], x > xp[-1]], ends, inside)


def spline_object(spline: object, x: Operand, nu: int = 0) -> Operand:
    """The `nu`-th derivative of one of SciPy's interpolants in one variable.

    The result is None for any other object, and for an `interp1d` that is no spline.
    """
    from scipy import interpolate

    if isinstance(spline, interpolate.PPoly):
        return _polynomial_pieces(spline, x, nu)
    if isinstance(spline, interpolate.BSpline):
        return _polynomial_pieces(interpolate.PPoly.from_spline(spline, spline.extrapolate), x, nu)
    if isinstance(spline, interpolate.UnivariateSpline):
        # Rebuild its `tck`, in which each end knot is repeated k more times for the degree k.
        knots, coefficients = spline.get_knots(), spline.get_coeffs()
        k = len(coefficients) - len(knots) + 1
        tck = np.pad(knots, k, "edge"), np.pad(coefficients, (0, k + 1)), k
        return fitted_spline(x, tck, nu, spline.ext)
    if not isinstance(spline, interpolate.interp1d) or spline.y.ndim > 1:
        return None
    # An `interp1d` keeps its degree private, so try which one gives its values between the points.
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
