"""A `Bounce` in the shapes of the old results, and its failures as the old exceptions."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._bounce.api import find_bounce
from .._bounce.result import Bounce
from .._foreign.numpy_function import from_numpy
from .._reporting.errors import CtjaxError, InputError
from .._reporting.results import show
from .._reporting.status import Status
from ._rules import refuse, warn
from ._types import FieldFunction, Point, Points, Values
from .helper_functions import IntegrationError

# The statuses that say that there is no bounce, and the words by which scripts tell them apart.
REASONS = {
    "stable_vacuum": "stable, not metastable",
    "degenerate_vacua": "stable, not metastable",
    "no_barrier": "no barrier",
    "same_minimum": "no barrier",
}
_TAIL = 1e-6  # A profile ends where the field is within this share of the false vacuum.
_LEAST_BARRIER = 1e-6  # of the depth: far above rounding, and far below any barrier that holds


class PotentialError(CtjaxError):
    """There is no bounce. The second of its `args` is "no barrier" or "stable, not metastable"."""

    def __init__(self, message: str, reason: str = "", status: Status | None = None) -> None:
        super().__init__(message, status)
        self.args = (message, reason)


class DeformationError(CtjaxError):
    """The bounce of several fields was not found."""


class Profile1D(NamedTuple):
    """A field and its slope against the radius. `Rerr` is always None: a failure raises."""

    R: Float[np.ndarray, " points"]
    Phi: Float[np.ndarray, " points"]
    dPhi: Float[np.ndarray, " points"]
    Rerr: None


class Instanton(NamedTuple):
    """The bounce of several fields."""

    profile1D: Profile1D  # of the distance along the path from the true vacuum
    Phi: Float[np.ndarray, "points n"]  # the fields at the same radii
    action: float
    fRatio: float  # the relative error of the action
    saved_steps: list[list[Points]]  # the path after each round of deformation


class Request(NamedTuple):
    """Those of a script's options for a bounce that change the result."""

    dim: int
    points: int  # of the profile
    keeps_paths: bool = False


def dimensions(alpha: float) -> int:
    """The number of dimensions in which the bounce equation has the friction α φ′/r."""
    if alpha not in (0, 1, 2, 3):
        refuse(f"`alpha` = {alpha!r}", "0, 1, 2 or 3, for one to four dimensions")
    return int(alpha) + 1


def old_error(bounce: Bounce, what: str = "The bounce") -> CtjaxError:
    """The exception that a script expects of a bounce that has failed."""
    status = bounce.status
    message = f"{what} failed ({status.name}). {status.message}"
    if status.name in REASONS:
        return PotentialError(message, REASONS[status.name], status)
    return (DeformationError if len(bounce.false_vacuum) > 1 else IntegrationError)(message, status)


def solve(V: FieldFunction, path: Points, request: Request) -> Bounce:
    """The bounce of V(X) near a path from the false to the true vacuum."""
    bounce = find_bounce(
        from_numpy(V),
        false_vacuum=path[0],
        true_vacuum=path[-1],
        dim=request.dim,
        path=path[1:-1] if len(path) > 2 else None,
        keep_paths=request.keeps_paths,
        throw=False,
    )
    if not bounce.ok:
        raise old_error(bounce)
    if _has_barrier(V, path[-1], np.asarray(bounce.true_vacuum), path[0]):
        warn(
            f"The bubble's centre rolls into the minimum at {show(bounce.true_vacuum, 5)}, not "
            f"into the one at {show(path[-1], 5)}. CosmoTransitions may find another solution."
        )
    return bounce


def _has_barrier(V: FieldFunction, asked: Point, reached: Point, false: Point) -> bool:
    """Whether V has a maximum on the line between the vacuum asked for and the one reached."""
    heights = np.ravel([np.real(V(X) - V(false)) for X in np.linspace(asked, reached, 50)])
    lowest_before, lowest_after = (np.minimum.accumulate(h) for h in (heights, heights[::-1]))
    rise = heights - np.maximum(lowest_before, lowest_after[::-1])
    return bool(np.max(rise) > _LEAST_BARRIER * np.max(np.abs(heights)))


def sampled(bounce: Bounce, count: int) -> tuple[Values, Points, Points]:
    """Even radii out to where the field has arrived, with the field and its slope there."""
    from scipy.interpolate import CubicHermiteSpline

    if count < 2:
        raise InputError(f"`npoints` must be at least 2, not {count}.")
    r, phi, slope = map(np.asarray, (bounce.r, bounce.phi, bounce.dphi))
    distance = np.linalg.norm(phi - np.asarray(bounce.false_vacuum), axis=1)
    R = np.linspace(0, r[np.flatnonzero(distance > _TAIL * distance[0])[-1]], count)
    curve = CubicHermiteSpline(r, phi, slope)
    return R, curve(R), curve(R, 1)


def instanton(bounce: Bounce, count: int) -> Instanton:
    """A bounce as `fullTunneling` returns it, at `count` radii."""
    R, Phi, slope = sampled(bounce, count)
    steps = np.diff(Phi, axis=0, prepend=np.asarray(bounce.true_vacuum)[None])
    distance = np.cumsum(np.linalg.norm(steps, axis=1))
    paths = [] if bounce.paths is None else list(np.asarray(bounce.paths))
    return Instanton(
        profile1D=Profile1D(R=R, Phi=distance, dPhi=np.linalg.norm(slope, axis=1), Rerr=None),
        Phi=Phi,
        action=float(bounce.action),
        fRatio=float(bounce.error),
        saved_steps=[[path[::-1]] for path in paths],
    )
