"""Find every phase of a model. How many there are is discrete, so Python steers the kernels."""

import dataclasses
import functools
import itertools
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from .._compilation.staging import Function
from .._compilation.tracers import on_host
from .._numerics.minimise import Descent, Outcome
from .._reporting.errors import CtjaxError, InputError
from .._reporting.results import show
from .._reporting.status import Code, status_of
from .continuation import End, Trace, Track, trace
from .critical import ROWS, differences
from .minima import COLDEST, are_images, scales_of, settle_all
from .symmetries import find_group, reflections

_MOST_PHASES = 64
_MOST_COPIES = 8
_MOST_DOUBLINGS = 14

Point = Float[np.ndarray, " n"]


def guess_at(track: Track, T: float) -> Point:
    """A track's minimum at `T`, roughly and without a kernel."""
    return np.array([np.interp(T, track.T, column) for column in np.asarray(track.phi).T])


def mirrored(track: Track, matrix: np.ndarray) -> Track:
    """The image of a track under a symmetry."""
    return Track(track.T, track.phi @ matrix.T + 0.0, track.slope @ matrix.T)


@dataclasses.dataclass(eq=False)
class Branch:
    """One phase: its trace, and copies under symmetries that were neither found nor declared."""

    trace: Trace
    copies: list[Track]
    minima: dict[float, Descent] = dataclasses.field(default_factory=dict)  # as they are refined

    @property
    def track(self) -> Track:
        return self.trace.track

    @property
    def cold(self) -> float:
        return float(self.track.T[0])

    @property
    def hot(self) -> float:
        return float(self.track.T[-1])

    def end(self, side: int) -> End:
        """Why it ends on the cold (0) or the hot (1) side."""
        return End(int(self.trace.ends[side]))

    def holds(self, T: float) -> bool:
        return self.cold * (1 - 1e-11) <= T <= self.hot * (1 + 1e-11)


class Survey:
    """The phases of a potential with concrete couplings."""

    def __init__(
        self, V: Function, vacua: np.ndarray, T_max: float | None, declared: Sequence[np.ndarray]
    ) -> None:
        if not np.any(vacua) and T_max is None:
            raise InputError(
                "`vacua` holds only the origin, which sets no scale. Add a point of the size of "
                "the expected vev, or give `T_max`."
            )
        self.V, self.vacua, self.n = V, vacua, vacua.shape[1]
        self.scales = scales_of(vacua if np.any(vacua) else np.array([[T_max]], float), np)
        self.T_cold = COLDEST * min(float(self.scales.large), T_max or np.inf)
        self.branches: list[Branch] = []
        self.runaway: tuple[float, Point] | None = None  # a temperature and a direction
        self.listed = self._settle_listed()
        self.group = find_group(self._rise_when_warm, self._field_sizes(), declared)
        self.T_max = self._find_hot_enough() if T_max is None else float(T_max)
        self.add([(found, self.T_cold) for found in self.listed])
        self._probe([self.T_max, self.T_cold])
        self._probe(self._between_events())
        if not any(branch.holds(self.T_max) for branch in self.branches):
            code = Code.unbounded if self.runaway else Code.not_finite
            message = f"There is no minimum at T = {self.T_max:.6g}. {status_of(code).message}"
            raise CtjaxError(message, status_of(code))

    def settle(self, starts: Iterable[tuple[Point, float]], radius: float = 0.1) -> list[Descent]:
        """Descend from each point at its temperature."""
        tasks = np.array([(*phi.tolist(), T) for phi, T in starts], float)
        return settle_all(self.V, tasks, radius * self.scales.small, self.scales)

    def refine(self, points: Iterable[tuple[Track, float]]) -> list[Descent]:
        """The exact minimum of each track at its temperature."""
        return self.settle(((guess_at(track, T), T) for track, T in points), radius=1e-3)

    def rise(self, a: np.ndarray, b: np.ndarray, T: Any) -> tuple[np.ndarray, np.ndarray]:
        """V(a) − V(b) and its rounding error for rows of points."""
        T, chunks = (
            np.broadcast_to(T, len(a)),
            np.resize(np.arange(len(a)), (-(-len(a) // ROWS), ROWS)),
        )
        gap, noise = np.concatenate([differences(self.V, a[i], b[i], T[i]) for i in chunks], axis=1)
        return gap[: len(a)], noise[: len(a)]

    def _rise_when_warm(self, a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.rise(a, b, 0.37 * np.max(np.abs(a), axis=1))

    def _settle_listed(self) -> list[Descent]:
        listed = self.settle((vacuum, self.T_cold) for vacuum in self.vacua)
        for vacuum, found in zip(self.vacua, listed):
            if found.outcome == Outcome.not_finite:
                part = "potential" if not np.isfinite(found.value) else "potential's derivative"
                raise CtjaxError(
                    f"The {part} is NaN or infinite at phi = {show(found.x)} and T near 0, on the "
                    f"way down from the vacuum {show(vacuum)}. Look for the root or logarithm of a "
                    "negative number or of zero, a mass matrix that is not Hermitian, or "
                    "`Counterterms` whose `terms` cannot hold the vacuum and its masses.",
                    status_of(Code.not_finite),
                )
        return listed

    def _field_sizes(self) -> Point:
        """The size of each field: its largest known vev, else that of the smallest field."""
        minima = [found.x for found in self.listed if found.outcome == Outcome.minimum]
        ends = [branch.track.phi[0] for branch in self.branches]
        sizes = np.max(np.abs([*self.vacua, *minima, *ends]), axis=0)
        return np.where(sizes > 1e-7 * self.scales.large, sizes, self.scales.small)

    def _find_hot_enough(self) -> float:
        """Double T until one minimum is left and heating further changes nothing in kind."""
        previous, T = None, float(self.scales.large)
        for _ in range(_MOST_DOUBLINGS):
            found = self.settle((start, T) for start in [*self.vacua, np.zeros(self.n)])
            minima = [f for f in found if f.outcome == Outcome.minimum]
            if not minima and previous is not None:
                return T / 2
            if previous is not None and all(are_images(minima[0], m, np) for m in minima):
                before, now = previous.curvatures, minima[0].curvatures
                slack = 1e-9 * np.max(now)
                thermal = np.all((now >= 3 * before - slack) & (now <= 5.5 * before + slack))
                resting = np.max(np.abs(minima[0].x - previous.x)) < 1e-9 * self.scales.small
                moving = abs(minima[0].hessian[-1, -1]) + np.max(np.abs(now - before)) > 0
                if (
                    thermal
                    or (resting and np.all(now >= before) and np.any(now > 2 * before))
                    or not moving
                ):
                    return T
            previous, T = (minima[0] if minima else None), 2 * T
        return T / 2

    def _probe(self, temperatures: Sequence[float]) -> None:
        """Descend from points all over field space, for phases that no end leads to."""
        sizes, n = self._field_sizes(), self.n
        rng = np.random.default_rng(1)
        axes = np.vstack([np.zeros(n), np.eye(n), -np.eye(n), np.ones(n), -np.ones(n)])
        batches = []
        for T in temperatures:
            starts = [axes, rng.uniform(-1.5, 1.5, (2 * n, n))]
            if T == self.T_cold:
                spread = rng.normal(size=(3 * n, n))
                starts += [0.3 * axes, 3 * axes, 2 * spread, 10 * axes, 40 * axes]
            points = self._canonical(sizes * np.vstack(starts))
            batches.append(np.array(sorted(set(map(tuple, points.tolist())))))
        descents = iter(self.settle((x, T) for xs, T in zip(batches, temperatures) for x in xs))
        self._refine_known(temperatures)
        for batch, T in zip(batches, temperatures):
            own = list(itertools.islice(descents, len(batch)))
            self.add([(found, T) for found in self._distinct(own)])

    def _distinct(self, descents: list[Descent]) -> list[Descent]:
        """Without those that ended where an earlier one did, or at an image of that."""
        places = np.round(self._canonical(np.array([d.x for d in descents])) / self.scales.small, 6)
        return list(
            {(*place, int(d.outcome)): d for place, d in zip(places.tolist(), descents)}.values()
        )

    def _between_events(self) -> list[float]:
        """A temperature between each two ends of phases, and a few below the last."""
        ends = {
            T for branch in self.branches for T in (branch.cold, branch.hot) if T > self.T_cold * 2
        }
        marks = sorted(ends | {self.T_max})
        between = [np.sqrt(a * b) for a, b in itertools.pairwise(marks) if b > 1.02 * a]
        top = marks[-2] if len(marks) > 1 else self.T_max / 2
        return [*between, *(top * np.array([0.25, 0.5, 0.75, 1.2]))]

    def _canonical(self, points: Float[np.ndarray, "k n"]) -> Float[np.ndarray, "k n"]:
        """For each point, the image in which the earliest fields are positive."""
        images = points @ self.group.mT
        sizes = np.max(np.abs(points), axis=1, keepdims=True) + 1e-300
        keys = np.moveaxis(-np.round(images / sizes, 7), -1, 0)[::-1]
        return images[np.lexsort(keys, axis=0)[0], np.arange(len(points))] + 0.0

    def _coincide(self, a: Point, b: Point, share: float) -> bool:
        miss = np.min(np.max(np.abs(self.group @ a - b), axis=1))
        return bool(miss <= share * self.scales.small + 1e-10 * np.max(np.abs(a)))

    def _refine_known(self, temperatures: Sequence[float]) -> None:
        """Fill in the `minima` of each phase that exists at these temperatures."""
        pairs = itertools.product(self.branches, temperatures)
        missing = [(branch, T) for branch, T in pairs if branch.holds(T) and T not in branch.minima]
        for (branch, T), own in zip(missing, self.refine((b.track, T) for b, T in missing)):
            branch.minima[T] = own

    def identify(self, found: Descent, T: float) -> Branch | None:
        """The known phase of which a minimum at `T` is a point, or an image of one."""
        self._refine_known([T])
        for branch in filter(lambda branch: branch.holds(T), self.branches):
            own = branch.minima[T]
            if self._coincide(found.x, own.x, 1e-6) or are_images(own, found, np):
                return branch
        return None

    def add(self, seeds: list[tuple[Descent, float]]) -> None:
        """Trace the minima that are new, and whatever lies beyond their ends."""
        while seeds:
            found, T = seeds.pop(0)
            if found.outcome == Outcome.runaway and self.runaway is None:
                self.runaway = (T, found.x / np.max(np.abs(found.x)))
            if found.outcome != Outcome.minimum or T > self.T_max or np.max(found.curvatures) <= 0:
                continue
            if (twin := self.identify(found, T)) is not None:
                self._keep_copy(twin, found.x, T)
            elif (branch := self._new_branch(found.x, T)) is not None:
                ends = zip(branch.trace.beyond, branch.trace.T_beyond, branch.trace.ends)
                beyond = [(x, float(T)) for x, T, end in ends if end != End.limit]
                seeds += zip(self.settle(beyond, radius=1e-5), (T for _, T in beyond))

    def _trace(self, phi: Point, T: float) -> Trace:
        limits = np.array([self.T_cold, self.T_max])
        return on_host(trace(self.V, phi, np.float64(T), limits, self.scales))

    def _keep_copy(self, branch: Branch, phi: Point, T: float) -> None:
        tracks = [branch.track, *branch.copies]
        if branch.trace.flat or len(tracks) > _MOST_COPIES:
            return
        share = 0.02 * np.max(np.abs(phi)) / self.scales.small + 1e-3
        if not any(self._coincide(phi, guess_at(track, T), share) for track in tracks):
            branch.copies.append(self._trace(phi, T).track)

    def _new_branch(self, phi: Point, T: float) -> Branch | None:
        if len(self.branches) >= _MOST_PHASES:
            message = f"The model has more than {_MOST_PHASES} phases. Declare its `symmetries`."
            raise CtjaxError(message, status_of(Code.phase_lost))
        branch = Branch(self._trace(self._canonical(phi[None])[0], T), [])
        if branch.hot <= branch.cold * (1 + 1e-7):
            return None  # flat to rounding, as is the origin of a conformal model at T = 0
        # Near a jump two minima coexist, and the trace of the second repeats a known phase.
        middle = (branch.cold + branch.hot) / 2
        twin = self.identify(self.refine([(branch.track, middle)])[0], middle)
        if twin is not None:
            if twin.cold <= branch.cold * (1 + 1e-6) and twin.hot >= branch.hot * (1 - 1e-6):
                return None
            if branch.cold <= twin.cold * (1 + 1e-6) and branch.hot >= twin.hot * (1 - 1e-6):
                self.branches.remove(twin)
        self._choose_side(branch)
        self.branches.append(branch)
        self.__dict__.pop("ground", None)
        return branch

    def _choose_side(self, branch: Branch) -> None:
        """Where a minimum turns into a maximum, a cubic term decides to which side it rolls."""
        trace = branch.trace
        if branch.end(0) != End.second_order:
            return
        here, T = trace.track.phi[0], float(trace.T_beyond[0])
        near, far = self.settle([(trace.beyond[0], T), (2 * here - trace.beyond[0], T)], 1e-7)
        distances = [np.linalg.norm(found.x - here) for found in (near, far)]
        if (
            far.outcome == Outcome.minimum
            and distances[1] > 30 * distances[0] + 1e-3 * self.scales.small
        ):
            ends, beyond = (
                np.array([End.spinodal, trace.ends[1]]),
                np.array([far.x, trace.beyond[1]]),
            )
            branch.trace = trace._replace(ends=ends, beyond=beyond)

    def deepest_at(self, T: float) -> tuple[Branch, Descent] | None:
        """The phase of least free energy, and its minimum."""
        known = [branch for branch in self.branches if branch.holds(T)]
        if not known:
            return None
        self._refine_known([T])
        minima = [branch.minima[T] for branch in known]
        best = 0
        for i in range(1, len(known)):
            gap, noise = self.rise(minima[best].x[None], minima[i].x[None], T)
            best = i if gap[0] > noise[0] else best
        return known[best], minima[best]

    @functools.cached_property
    def ground(self) -> tuple[Branch, Descent] | None:
        """The deepest phase at zero temperature, and its minimum."""
        return self.deepest_at(self.T_cold)

    def images(self, branch: Branch, seen_from: Track, T: float) -> list[Track]:
        """The images of a phase that differ as seen from a track, the nearest first.

        Those behind a mirror plane are left out. Folded at the plane, a bounce into one of them
        keeps its action and ends on the near side, so the far side is never reached first.
        """
        here = guess_at(seen_from, T)
        tolerance = 1e-5 * self.scales.small
        fixing = self.group[np.max(np.abs(self.group @ here - here), axis=1) <= tolerance]
        normals = here - reflections(self.group) @ here
        lengths = np.linalg.norm(normals, axis=1, keepdims=True)
        normals = np.where(lengths > tolerance, normals / np.maximum(lengths, tolerance), 0.0)
        kept: list[tuple[Point, Track]] = []
        for track in (branch.track, *branch.copies):
            point = guess_at(track, T)
            for matrix in self.group:
                if np.any(normals @ (matrix @ point) < -tolerance):
                    continue
                orbit = fixing @ (matrix @ point)
                if all(np.min(np.max(np.abs(orbit - x), axis=1)) > tolerance for x, _ in kept):
                    kept.append((matrix @ point, mirrored(track, matrix)))
        return [track for _, track in sorted(kept, key=lambda k: np.linalg.norm(k[0] - here))]
