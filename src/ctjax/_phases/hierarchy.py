"""Refuse a model in which the rounding of a heavy field hides what a light one does.

That happens only where the two share coordinates. In their own basis, each has its own rounding.

Rounding leaves an error δF in the force, so a minimum is known only to δφ = δF/m² along each mass
eigenstate. That uncertainty is called its blur. Both checks here raise the status `hierarchy` if a
light direction cannot be told from rounding.
"""

import numpy as np

from .._numerics.linalg import eigenvalue_rounding
from .._numerics.minimise import Descent, Outcome
from .._reporting.errors import CtjaxError, failure
from .._reporting.field_names import FieldNames
from .._reporting.results import show
from .._reporting.status import Code
from .landscape import CREEPING, Landscape, Point
from .minima import blur, expand_all

# Without a hierarchy, a minimum is known to 1e-13 of the small scale, even 30 vevs from the origin.
_SHARP = 1e-9
# A mass must stay within a tenth over this many uncertainties of the minimum. The ends of phases
# are then blurred by less than the widest dip that the tracer knows for a bifurcation.
_RESOLVED = 1e5


def _lost(found: Descent, direction: Point, fields: FieldNames) -> CtjaxError:
    place, way = show(found.x, fields=fields), show(direction, 3, fields)
    return failure(Code.hierarchy, f"At phi = {place}, the force along {way} is lost in rounding.")


def check_resolution(
    landscape: Landscape, minima: list[Descent], T: float, fields: FieldNames
) -> None:
    """Raise unless V is harmonic far beyond the blur of each noticeably blurred minimum."""
    for found in (found for found in minima if found.outcome == Outcome.minimum):
        widths = blur(found, np)
        for i in np.flatnonzero(widths > _SHARP * landscape.scales.small):
            direction = found.directions[:, i]
            step = min(_RESOLVED * widths[i], landscape.scales.large) * direction
            hessian = expand_all(landscape.V, np.append(found.x + step, T)[None])[1][0, :-1, :-1]
            rounding = eigenvalue_rounding(hessian, found.directions)[i]
            change = abs(direction @ hessian @ direction - found.curvatures[i])
            if change > found.curvatures[i] / 10 + rounding:
                raise _lost(found, direction, fields)


def check_flat_directions(
    landscape: Landscape, found: Descent, T: float, fields: FieldNames
) -> None:
    """Raise if a direction only seems flat at a minimum because its curvature is lost in rounding.

    The field is moved far along each flat direction and let descend. With a true symmetry it stays
    away, or the flat direction has turned to follow the orbit. Otherwise it just comes back.
    """
    flat, length = found.directions[:, found.flat].T, 0.1 * landscape.scales.large
    ends = landscape.settle(((found.x + length * direction, T) for direction in flat), CREEPING)
    for direction, end in zip(flat, ends):
        has_turned = (
            np.any(end.flat) and np.linalg.norm(direction @ end.directions[:, end.flat]) < 0.99
        )
        if np.linalg.norm(end.x - found.x) < length / 10 and not has_turned:
            raise _lost(found, direction, fields)
