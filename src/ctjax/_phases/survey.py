"""Find every phase of a model: descend from many points, and trace each new minimum.

The first seeds are the vacua that the user lists. Each trace adds the minima that lie beyond its
ends. Further descents then probe field space at the highest and the lowest temperature, and between
the ends found so far, until a round of them finds nothing new.

A descent is a numerical minimisation of V at fixed T. To trace a minimum is to follow it in T
(`continuation.py`). That gives a `Trace`, whose `track` is the table of φ against T, and each phase
is kept as a `Branch` around its trace. An image is an equally deep minimum that a symmetry makes of
a phase. It is called a copy if that symmetry is not in the known `group`. A hop is a small jump of
a minimum within one phase (`phase_ends.py`). `frame.py` defines the scales.
"""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from .._compilation.function import Function
from .._numerics.minimise import Descent, Outcome
from .._potential.model import Settings
from .._reporting.errors import CtjaxError, InputError, failure
from .._reporting.field_names import FieldNames
from .._reporting.results import show
from .._reporting.status import Code
from .branch import Branch, mirrored
from .continuation import Trace, trace
from .frame import find_frame
from .hierarchy import check_flat_directions, check_resolution
from .landscape import CREEPING, ON_TRACK, SEARCHING, Landscape, Point, Points, Rows, guess_at
from .lines import lines_through, wells_on
from .minima import are_images, blur, settle_two, unstacked
from .phase_ends import End
from .starts import Starts, between_events
from .symmetries import Group, find_group

_MOST_PHASES = 64
_COPIES_AT_ONCE = 4  # Further ones, as in a periodic potential, are traced when they are needed.
_MOST_ROUNDS = 3  # of probing between the ends of the phases found so far
# Past a second-order point both sides are equally near. With a cubic term, one is nearer by about
# the ratio of the hop to the phases' coexistence.
_LOPSIDED = 30.0
# Below this ratio of scales, a heavy field's rounding can reach the digits that a bounce needs.
_HIERARCHY = 1e-4
_ROLLED = 0.25  # of a vev: ten times what a track misses by, and far more than any hop


class Survey:
    """The phases of a potential whose couplings are plain numbers. Making one runs the search.

    The result is `branches`. Later stages may add a phase that they come upon, by `discover`.
    """

    def __init__(
        self,
        V: Function,
        vacua: Points,
        settings: Settings,
        declared: Sequence[np.ndarray],
        fields: FieldNames = None,
    ) -> None:
        T_min, T_max, self._allows = settings.T_min, settings.T_max, settings.allows
        self.V, self.n, self.has_T_min = V, vacua.shape[1], bool(T_min)
        self.fields = fields  # their names, for messages
        self.frame = frame = find_frame(V, vacua, T_min, T_max)
        self.scales, self.T_cold, self.T_max = frame.scales, frame.T_cold, frame.T_max
        self.landscape = Landscape(V, frame.scales)
        self.branches: list[Branch] = []
        self.runaway: tuple[float, Point] | None = None  # a temperature and a direction
        self.undefined: tuple[float, Point] | None = None  # where a descent met a NaN or a cusp
        self.forbidden: list[tuple[float, Point]] = []  # minima of which the user allows no image
        self._landings: dict[tuple[float, bytes], Descent] = {}  # beyond the ends
        self._ground: tuple[Branch, Descent] | None = None
        self.listed = self._settle_listed(vacua)
        check_resolution(self.landscape, self.listed, self.T_cold, fields)
        self.group = find_group(V, frame, declared)
        self._starts = Starts(frame, self.group)
        self._lines = lines_through(frame, self.group, vacua, is_cut_off=T_max is not None)
        self.add([(found, self.T_cold) for found in self.listed])
        self._probe([self.T_max, self.T_cold])
        for _ in range(_MOST_ROUNDS):
            known = list(self.branches)
            self._probe(between_events(self.branches, frame))
            if self.branches == known:
                break
        if not any(branch.holds(self.T_max) for branch in self.branches):
            if any(T == self.T_max for T, _ in self.forbidden):
                raise InputError(
                    f"`forbidPhaseCrit` forbids every minimum at T = {self.T_max:.6g}."
                )
            code = Code.unbounded if self.runaway else Code.not_finite
            raise failure(code, f"There is no minimum at T = {self.T_max:.6g}.{self.trouble}")

    def most_allowed(self, group: Group, points: Points) -> tuple[np.ndarray, bool]:
        """The matrix of `group` that gives the image of `points` to report, and whether it is
        allowed.

        A user's `forbidPhaseCrit` can forbid minima. The image with the most allowed points is
        taken, and counts as allowed if one point is. Ties go to the canonical image of the last
        point.
        """
        first = group.to_canonical(points[-1:])[0]
        if self._allows is None:
            return group.matrices[first], True
        count = lambda i: sum(map(self._allows, group.orbit(points)[i]))  # type: ignore[arg-type]
        if count(first) == len(points):
            return group.matrices[first], True
        best = max([first, *range(len(group.matrices))], key=count)
        return group.matrices[best], count(best) > 0

    def left_out(self) -> list[tuple[float, Point]]:
        """The forbidden minima that are not images of a phase that was found later."""
        found = self.landscape.settle(((x, T) for T, x in self.forbidden), CREEPING)
        return [
            own for own, end in zip(self.forbidden, found) if self.identify(end, own[0]) is None
        ]

    @property
    def trouble(self) -> str:
        """A sentence on where the potential was found to be undefined, if anywhere."""
        if self.undefined is None:
            return ""
        T, phi = self.undefined
        place = show(phi, fields=self.fields)
        return f" V or its derivatives have no finite limit at phi = {place}, T = {T:.6g}."

    def blame(self, error: CtjaxError) -> CtjaxError:
        """Name the cause of a failure, if the survey has seen one."""
        status = error.status
        if status is None or status.is_physics or status.name in ("hierarchy", "missing_light_dof"):
            return error
        if self.scales.small < _HIERARCHY * self.scales.large:
            sizes = f"{self.scales.small:.3g} to {self.scales.large:.3g}"
            return failure(Code.hierarchy, f"{error} The model's scales run from {sizes}.")
        return CtjaxError(f"{error}{self.trouble}", status)

    def _settle_listed(self, vacua: Points) -> list[Descent]:
        """The minima below the user's vacua, where the potential must be defined."""
        listed = self.landscape.settle(((phi, self.T_cold) for phi in vacua), SEARCHING)
        for vacuum, found in zip(vacua, listed):
            if found.outcome in (Outcome.not_finite, Outcome.moving):
                part = "potential" if not np.isfinite(found.value) else "potential's derivative"
                place, start = (show(x, fields=self.fields) for x in (found.x, vacuum))
                raise failure(
                    Code.not_finite,
                    f"The {part} is NaN, infinite or broken at phi = {place} and "
                    f"T = {self.T_cold if self.has_T_min else 0:g}, on the way down from the "
                    f"vacuum {start}. A mass matrix that is not Hermitian does that, and "
                    "so do `Counterterms` whose `terms` cannot hold the vacuum and its masses. If "
                    "V holds only above some temperature, give `Model` that `T_min`.",
                )
        return listed

    def settle(self, starts: Rows, radius: float) -> tuple[Descent, list[Branch | None]]:
        """Descend from rows (φ, T), and give the known phase that each reaches, or None."""
        temperatures = dict.fromkeys(starts[:, -1].tolist())
        known = [(b, T) for T in temperatures for b in self.branches if b.holds(T)]
        found, minima = self.landscape.settle_beside(
            starts, radius, [b.row_at(T) for b, T in known]
        )
        reached: list[Branch | None] = [None] * len(starts)
        if known:
            for (branch, T), minimum in zip(known, unstacked(minima)):
                branch.minima[T] = minimum
            rows, own = (starts[:, -1:] == [T for _, T in known]).nonzero()
            is_at = self.landscape.are_at(minima, own, self.group.orbit(found.x[rows]))
            is_at &= found.outcome[rows] == Outcome.minimum
            for row, i in zip(rows[is_at].tolist(), own[is_at].tolist()):
                reached[row] = reached[row] or known[i][0]
        return found, reached

    def _probe(self, temperatures: Sequence[float]) -> None:
        """Descend from points all over field space, for phases that no end leads to."""
        if not temperatures:
            return
        starts = self._starts.at(temperatures, self.branches)
        starts = np.concatenate([starts, self._wells(temperatures)])
        found, reached = self.settle(starts, SEARCHING)
        unknown = [i for i, branch in enumerate(reached) if branch is None]
        for T in dict.fromkeys(temperatures):
            if own := [i for i in unknown if starts[i, -1] == T]:
                new = unstacked(Descent._make(part[own] for part in found))
                self.add([(descent, T) for descent in self._distinct(new)])

    def _wells(self, temperatures: Sequence[float]) -> Rows:
        """Rows (φ, T) in the wells along the lines, but for those that hold a known phase."""
        wells, widths = wells_on(self.V, self._lines, temperatures)
        rows = [b.row_at(T) for T in temperatures for b in self.branches if b.holds(T)]
        known = np.reshape(rows, (-1, self.n + 1))
        offsets = self.group.orbit(known[:, :-1])[:, :, None] - wells[:, :-1]
        is_near = (np.sum(offsets**2, axis=-1) < widths**2) & (known[:, -1:] == wells[:, -1])
        return wells[~is_near.any(axis=(0, 1))]

    def _distinct(self, descents: list[Descent]) -> list[Descent]:
        """One of those that ended at each place or at an image of it, the most central first."""
        offsets = self.group.canonical(np.array([d.x for d in descents])) - self.frame.centre
        places = np.round(offsets / self.scales.small, 6).tolist()
        order = np.argsort(np.linalg.norm(offsets, axis=1), kind="stable")
        return list({(*places[i], int(descents[i].outcome)): descents[i] for i in order}.values())

    def _refine_known(self, temperatures: Sequence[float], also: Branch | None = None) -> None:
        """Fill in the `minima` of each phase that exists at these temperatures."""
        pairs = itertools.product(self.branches + ([also] if also else []), temperatures)
        missing = [(branch, T) for branch, T in pairs if T not in branch.minima and branch.holds(T)]
        refined = self.landscape.refine([(branch.track, T) for branch, T in missing])
        for (branch, T), own in zip(missing, refined):
            branch.minima[T] = own

    def _match(self, found: Descent, T: float) -> tuple[Branch | None, bool]:
        """The phase of a minimum, and whether it takes an unknown symmetry to get there."""
        self._refine_known([T])
        present = [branch for branch in self.branches if branch.holds(T)]
        if not present:
            return None, True
        orbit = self.group.orbit(found.x)
        for branch in present:
            if self.landscape.is_at(branch.minima[T], orbit):
                return branch, False
        return next((b for b in present if are_images(b.minima[T], found, np)), None), True

    def identify(self, found: Descent, T: float) -> Branch | None:
        """The known phase of which a minimum at `T` is a point, or an image of one."""
        return self._match(found, T)[0]

    def add(self, seeds: list[tuple[Descent, float]]) -> None:
        """Trace the minima that are new, and whatever lies beyond their ends."""
        while seeds:
            found, T = seeds.pop(0)
            if found.outcome == Outcome.runaway and self.runaway is None:
                away = found.x - self.frame.centre
                self.runaway = (T, away / np.max(np.abs(away)))
            if found.outcome == Outcome.not_finite and self.undefined is None:
                self.undefined = (T, found.x)
            if found.outcome != Outcome.minimum or found.flat.all():
                continue
            known, is_copy = self._match(found, T)
            if known is not None and (not is_copy or self._keep_copy(known, found, T)):
                continue
            if self._allows and not self.most_allowed(self.group, found.x[None])[1]:
                self.forbidden.append((T, found.x))  # V may be nonsense there, so it is not traced.
            elif (branch := self._new_branch(found, T)) is not None:
                seeds += self._beyond_ends(branch.trace)

    def _beyond_ends(self, traced: Trace) -> list[tuple[Descent, float]]:
        """Where the field lands past the ends of a trace, unless in a known phase."""
        sides = [side for side in (0, 1) if traced.ends[side] != End.limit]
        if not sides:
            return []
        starts = np.concatenate([traced.beyond, traced.T_beyond[:, None]], axis=1)[sides]
        found, reached = self.settle(starts, CREEPING)
        landings = list(zip(unstacked(found), starts[:, -1].tolist()))
        for side, (landing, T) in zip(sides, landings):
            self._landings[T, traced.beyond[side].tobytes()] = landing
        return [landing for landing, branch in zip(landings, reached) if branch is None]

    def places(self, branch: Branch, T: float) -> Points:
        """Roughly where the traced images of a phase are."""
        own = np.array([guess_at(traced.track, T) for traced in (branch.trace, *branch.copies)])
        return self.group.orbit(own).reshape(-1, self.n)

    def passes_through(self, branch: Branch, phi: Point, T: float) -> bool:
        """Whether a traced image of a phase passes through its minimum `phi`."""
        miss = np.min(np.linalg.norm(self.places(branch, T) - phi, axis=1))
        return bool(miss <= ON_TRACK * self.scales.small)

    def _keep_copy(self, branch: Branch, found: Descent, T: float) -> bool:
        """Record an image under an unknown symmetry. Return False if it is one at this T only."""
        if branch.trace.flat or self.passes_through(branch, found.x, T):
            return True
        if len(branch.copies) >= _COPIES_AT_ONCE:
            branch.untraced.append((found, T))
            return True
        copy = Branch(self.follow(found, T))
        is_true = copy.covers(branch) and branch.covers(copy)
        branch.copies += [copy.trace] * is_true
        return is_true

    def discover(self, found: Descent, T: float) -> bool:
        """Trace one more minimum if it is new, and say whether that changed the list of phases."""
        known = list(self.branches)
        self.add([(found, T)])
        return self.branches != known

    def follow(self, found: Descent, T: float) -> Trace:
        """The trace through a minimum."""
        limits = np.array([self.T_cold, self.T_max])
        return self._choose_side(trace(self.V, found, np.float64(T), limits, self.scales))

    def _choose_side(self, traced: Trace) -> Trace:
        """Where a minimum turns into a maximum, a cubic term decides to which side it rolls.

        The tracer saw only one side of a seemingly second-order cold end, so this looks at the
        other. If the minimum there is far away, the end becomes a spinodal. If it is near but
        deeper, the field goes there.
        """
        if traced.ends[0] != End.second_order:
            return traced
        here, T = traced.track.phi[0], float(traced.T_beyond[0])
        near, step = traced.beyond[0], traced.beyond[0] - here
        starts, radius = np.array([near, here - 2 * step]), CREEPING * self.scales.small
        sides = settle_two(self.V, starts, T, radius, self.scales)
        far, least = sides.second, _LOPSIDED * math.hypot(*step)
        if far.outcome != Outcome.minimum:
            return traced
        is_jump = math.dist(far.x, near) > least + 1e3 * math.hypot(*blur(far, np))
        if not is_jump and sides.drop <= 10 * sides.noise:
            return traced
        ends = np.array([End.spinodal if is_jump else End.second_order, traced.ends[1]])
        return traced._replace(ends=ends, beyond=np.array([far.x, traced.beyond[1]]))

    def has_rolled_away(self, end: Point, guess: Point) -> bool:
        """Whether a descent from a point of a track went too far for that to be a minimum."""
        size = max(self.scales.large, math.dist(guess, self.frame.centre))
        return math.dist(end, guess) > _ROLLED * size

    def _coincide(self, new: Branch, known: Branch) -> bool:
        """Whether one of two traces spans the other, and is the same phase in the middle of it."""
        if not (new.covers(known) or known.covers(new)):
            return False
        middle = (max(new.cold, known.cold) + min(new.hot, known.hot)) / 2
        if not (new.holds(middle) and known.holds(middle)):
            return False
        self._refine_known([middle], also=new)
        if self.has_rolled_away(known.minima[middle].x, guess_at(known.track, middle)):
            return False  # That track holds no minimum here, and the history's check will say so.
        return self.identify(new.minima[middle], middle) is known

    def _new_branch(self, found: Descent, T: float) -> Branch | None:
        """Trace a minimum and list it as a phase, unless it turns out to be none of its own."""
        if len(self.branches) >= _MOST_PHASES:
            context = f"The model has more than {_MOST_PHASES} phases. Declare its `symmetries`."
            raise failure(Code.phase_lost, context)
        traced = self.follow(found, T)
        points = np.array([traced.track.phi[0], traced.track.phi[-1], found.x])
        matrix = self.most_allowed(self.group, points)[0]
        branch = Branch(mirrored(traced, self.group.centre, matrix))
        if branch.hot <= branch.cold * (1 + 1e-7):
            return None  # flat to rounding, as is the origin of a conformal model at T = 0
        # Near a hop two minima coexist, and the trace of the second repeats a known phase.
        twins = [other for other in self.branches if self._coincide(branch, other)]
        if any(twin.covers(branch) for twin in twins):
            return None
        self.branches = [b for b in self.branches if not (b in twins and branch.covers(b))]
        if found.flat.any():
            check_flat_directions(self.landscape, found, T, self.fields)
        self.branches.append(branch)
        self._ground = None
        return branch

    def deepest_at(self, T: float) -> tuple[Branch, Descent] | None:
        """The phase of least free energy, and its minimum."""
        self._refine_known([T])
        best = None
        for branch in filter(lambda branch: branch.holds(T), self.branches):
            if best is None or self.landscape.is_above(best[1].x, branch.minima[T].x, T):
                best = (branch, branch.minima[T])
        return best

    @property
    def ground(self) -> tuple[Branch, Descent] | None:
        """The deepest phase at the lowest temperature, and its minimum."""
        self._ground = self._ground or self.deepest_at(self.T_cold)
        return self._ground

    def successor(self, traced: Trace) -> Branch | None:
        """The phase that the field rolls into where a trace ends on the cold side."""
        if traced.ends[0] not in (End.spinodal, End.second_order):
            return None
        T = float(traced.T_beyond[0])
        if (key := (T, traced.beyond[0].tobytes())) not in self._landings:
            self._landings[key] = self.landscape.settle([(traced.beyond[0], T)], CREEPING)[0]
        return self.identify(self._landings[key], T)
