"""A `Bounce` in the shapes of the old results, and its failures as the old exceptions."""

from collections import namedtuple
from typing import Any

import numpy as np

from .._bounce.api import find_bounce
from .._bounce.result import Bounce
from .._reporting.errors import CtjaxError
from .helper_functions import IntegrationError

Profile1D = namedtuple("Profile1D", "R Phi dPhi Rerr")
Instanton = namedtuple("Instanton", "profile1D Phi action fRatio saved_steps")
_REASONS = {
    "stable_vacuum": "stable, not metastable",
    "degenerate_vacua": "stable, not metastable",
    "no_barrier": "no barrier",
    "same_minimum": "no barrier",
}


class PotentialError(CtjaxError):
    """There is no bounce. The second of its `args` is "no barrier" or "stable, not metastable"."""


class DeformationError(CtjaxError):
    """The path of a bounce in several fields was not found."""


def solve(V: Any, false: Any, true: Any, alpha: Any, **options: Any) -> Bounce:
    """`find_bounce`, for a friction term `alpha`/r."""
    try:
        return find_bounce(V, false_vacuum=false, true_vacuum=true, dim=alpha + 1, **options)
    except CtjaxError as error:
        if error.status is None:
            raise
        reason = _REASONS.get(error.status.name)
        kind = (
            PotentialError if reason else DeformationError if len(false) > 1 else IntegrationError
        )
        translated = kind(str(error), error.status)
        translated.args += (reason,) * bool(reason)
        raise translated from None


def sampled(bounce: Bounce, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Even radii out to where the field has arrived, with the field and its slope there."""
    from scipy.interpolate import CubicHermiteSpline

    r, phi, slope = map(np.asarray, (bounce.r, bounce.phi, bounce.dphi))
    distance = np.linalg.norm(phi - np.asarray(bounce.false_vacuum), axis=1)
    R = np.linspace(0, r[np.flatnonzero(distance > 1e-6 * distance[0])[-1]], count)
    curve = CubicHermiteSpline(r, phi, slope)
    return R, curve(R), curve(R, 1)


def instanton(bounce: Bounce, count: int = 500) -> Instanton:
    """The one-field profile runs along the path, from near zero in the true vacuum."""
    R, Phi, slope = sampled(bounce, count)
    steps = np.diff(Phi, axis=0, prepend=np.asarray(bounce.true_vacuum)[None])
    along = Profile1D(
        R, np.cumsum(np.linalg.norm(steps, axis=1)), np.linalg.norm(slope, axis=1), None
    )
    paths = [] if bounce.paths is None else [[path[::-1]] for path in np.asarray(bounce.paths)]
    return Instanton(along, Phi, float(bounce.action), float(bounce.error), paths)
