"""The images of a phase under the model's symmetries, as seen from the phase that decays.

An image is an equally deep minimum that a symmetry makes of a phase. Seen from the false vacuum,
called `here`, two images can lie at different distances and so need different bounces. `images`
lists those that are worth solving, each as a `Trace`: its position against T (`continuation.py`).

Most come from the known symmetries, `survey.group`. A copy is an image under a symmetry that is not
in that group, such as the shift of a periodic potential, and has to be followed in T itself.
"""

import numpy as np

from .._numerics.minimise import Outcome
from .branch import Branch, mirrored
from .continuation import Trace
from .landscape import CREEPING, ON_TRACK, SEARCHING, Point, guess_at
from .survey import Survey
from .symmetries import Group

_MOST_COPIES = 24
_ON_PLANE = 1e-5  # of the small scale: far above rounding, and far below any vev
# An image hides another if the way through it is no more than this much longer.
_DETOUR = 1.05


def _is_hidden(point: Point, here: Point, others: list[Point]) -> bool:
    """Whether an equal minimum lies on the way, as in a periodic potential."""
    length = np.linalg.norm(point - here)
    legs = [(np.linalg.norm(x - here), np.linalg.norm(point - x)) for x in others]
    return any(a + b < _DETOUR * length and a + b / 2 < length * (1 - _ON_PLANE) for a, b in legs)


def _trace_copies(survey: Survey, branch: Branch, here: Point, T: float) -> None:
    """Look around `here` for copies of a phase, and trace those that no other hides."""
    frame, n = survey.frame, survey.n
    steps = np.vstack([np.eye(n), -np.eye(n), np.ones(n), -np.ones(n)])
    across = 2 * here - survey.places(branch, T)
    starts = [*frame.place(np.vstack([steps / 2, steps, 2 * steps]), here), *across]
    for found in survey.landscape.settle(((x, T) for x in starts), SEARCHING):
        if found.outcome == Outcome.minimum and survey.identify(found, T) is branch:
            branch.untraced.append((found, T))
    for found, T_seen in sorted(branch.untraced, key=lambda seen: np.linalg.norm(seen[0].x - here)):
        places = survey.places(branch, T_seen)
        is_needed = not survey.passes_through(branch, found.x, T_seen) and not _is_hidden(
            found.x, here, [*places]
        )
        if is_needed and len(branch.copies) < _MOST_COPIES:
            branch.copies.append(survey.follow(found, T_seen))


def images(survey: Survey, branch: Branch, here: Point, T: float) -> list[Trace]:
    """The images of a phase that differ as seen from `here`, the nearest first.

    Those behind a mirror plane are left out. Folded at the plane, a bounce into one of them
    keeps its action and ends on the near side, so the far side is never reached first.
    """
    if any(other.copies for other in survey.branches) and not branch.trace.flat:
        _trace_copies(survey, branch, here, T)
    group, tolerance = survey.group, _ON_PLANE * survey.scales.small
    moves = here - group.orbit(here)
    lengths = np.linalg.norm(moves, axis=1)
    fixing, mirrors = lengths <= tolerance, group.is_reflection & (lengths > tolerance)
    normals = moves[mirrors] / lengths[mirrors, None]
    kept: list[tuple[Point, Trace, np.ndarray]] = []
    for traced in (branch.trace, *branch.copies):
        for point, matrix in zip(group.orbit(guess_at(traced.track, T)), group.matrices):
            if np.any(normals @ (point - group.centre) < -tolerance):
                continue
            alike = group.orbit(point)[fixing]
            if all(np.min(np.linalg.norm(alike - x, axis=1)) > tolerance for x, *_ in kept):
                kept.append((point, traced, matrix))
    kept.sort(key=lambda entry: np.linalg.norm(entry[0] - here))
    places = [point for point, *_ in kept]
    return [
        mirrored(traced, group.centre, matrix)
        for point, traced, matrix in kept
        if not _is_hidden(point, here, places)
    ]


def preferred_image(survey: Survey, phi: Point, here: Point) -> Point:
    """Of the images of `phi` that look alike from `here`, the one that is reported."""
    group = survey.group
    fixing = np.linalg.norm(group.orbit(here) - here, axis=1) <= _ON_PLANE * survey.scales.small
    matrix = survey.most_allowed(Group(group.centre, group.matrices[fixing]), phi[None])[0]
    return group.centre + matrix @ (phi - group.centre) + 0.0


def image_through(survey: Survey, branch: Branch, phi: Point, T: float) -> Trace:
    """The image of a phase that passes through its minimum `phi`."""
    for traced in (branch.trace, *branch.copies):
        misses = np.linalg.norm(survey.group.orbit(guess_at(traced.track, T)) - phi, axis=1)
        if np.min(misses) <= ON_TRACK * survey.scales.small or traced.flat:
            return mirrored(traced, survey.group.centre, survey.group.matrices[np.argmin(misses)])
    branch.copies.append(survey.follow(survey.landscape.settle([(phi, T)], CREEPING)[0], T))
    return branch.copies[-1]
