"""Phases and critical points as users see them.

A `Phase` wraps a `Branch`, the record that `survey.py` keeps of it, whose `track` is the table of φ
against T. The survey works with plain numbers. Here `attach` gives those numbers their derivatives
in the couplings, so that `jax.grad` works on a position or on the end of a phase.

`side` is 0 for the cold end of a phase and 1 for the hot end.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float

from .._arrays import Array, Flag, Scalar
from .._compilation.function import Function
from .._compilation.tracers import concrete, is_concrete, is_traced
from .._numerics.implicit import attach, frozen
from .._numerics.inputs import as_array
from .._numerics.minimise import Outcome
from .._reporting.errors import InputError
from .._reporting.field_names import FieldNames
from .._reporting.results import show
from .branch import Branch
from .continuation import Track
from .critical import minima_on, smooth_end_temperature, smooth_vacuum
from .landscape import CREEPING
from .phase_ends import End
from .survey import Survey


def end_temperature(survey: Survey, V: Function, track: Track, side: int) -> Scalar:
    """The temperature at which a track loses its curvature, with its derivatives."""
    T, phi = np.float64(track.T[-side]), track.phi[-side]
    if not is_traced(V):
        return T
    # Flat directions are counted a little way off, where the soft one is not as flat.
    inside = float(T + (track.T[side - 1] - T) / 10)
    flat = int(np.sum(survey.landscape.refine([(track, inside)])[0].flat))
    (found,) = survey.landscape.settle([(phi, T)], CREEPING)
    soft = found.directions[:, min(flat, len(phi) - 1)]
    return attach(T, smooth_end_temperature, (T, (np.asarray(phi), soft)), V, np.True_)


def _smooth_vacuum(phi: Float[Array, " n"], inputs: tuple[Function, Scalar]) -> Float[Array, " n"]:
    return smooth_vacuum(inputs[0], phi, inputs[1])


def moving_vacuum(
    V: Function, phi: Float[Array, " n"], T: Scalar, ok: Flag = np.True_
) -> Float[Array, " n"]:
    """The known minimum `phi` at `T`, with its derivatives in both."""
    return attach(phi, _smooth_vacuum, phi, (V, T), ok)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Phase:
    """A minimum that moves continuously with temperature. `phase(T)` gives its position.

    Mirror images count as one phase. `cold_end` and `hot_end` say why it ends: `"zero"` (it
    reaches T = 0), the model's `"T_min"`, `"T_max"`, `"spinodal"` (its barrier vanishes),
    `"second_order"` (it joins another phase continuously), `"runaway"` (the field escapes) or
    `"lost"` (a numerical failure).

    Attributes:
        index: Its place in `history.phases`, hottest first.
    """

    index: int
    _branch: Branch
    _survey: Survey
    _V: Function

    def _end(self, side: int) -> str:
        end = self._branch.end(side)
        cold = "T_min" if self._survey.has_T_min else "zero"
        return (cold, "T_max")[side] if end == End.limit else End.names[end]

    def _limit(self, side: int) -> Scalar:
        """The temperature of one end: a limit of the range, or where the minimum itself ends."""
        if self._branch.end(side) == End.limit:
            survey = self._survey
            return np.float64((survey.T_cold * survey.has_T_min, survey.T_max)[side])
        return end_temperature(self._survey, self._V, self._branch.track, side)

    @property
    def fields(self) -> FieldNames:
        """The names of the model's fields, or None."""
        return self._survey.fields

    @property
    def cold_end(self) -> str:
        """Why the phase ends at `T_min`."""
        return self._end(0)

    @property
    def hot_end(self) -> str:
        """Why the phase ends at `T_max`."""
        return self._end(1)

    @property
    def T_min(self) -> Scalar:
        """The lowest temperature at which the phase exists."""
        return self._limit(0)

    @property
    def T_max(self) -> Scalar:
        """The highest temperature at which the phase exists, or where the history starts."""
        return self._limit(1)

    def __call__(self, T: Float[ArrayLike, "..."]) -> Float[Array, "... n"]:
        """The exact minimum at `T`. Outside the phase's range it raises, or is NaN under `jit`."""
        T, branch, survey = as_array(T, "T"), self._branch, self._survey
        if T.ndim:
            return jnp.stack([self(t) for t in T]) if is_concrete(T) else jax.vmap(self)(T)
        low = 0.0 if self.cold_end == "zero" else branch.cold * (1 - 1e-9)
        high = np.inf if self.hot_end == "T_max" else branch.hot * (1 + 1e-9)
        inside = (frozen(T) >= low) & (frozen(T) <= high)
        if is_concrete(T) and not inside:
            raise InputError(
                f"Phase {self.index} exists from T = {show(self.T_min)} to {show(self.T_max)}, "
                f"not at T = {show(concrete(T))}."
            )
        T = T + jnp.maximum(branch.cold - frozen(T), 0.0)
        found = minima_on(survey.V, branch.track, branch.track, frozen(T), survey.scales).first
        ok = inside & (found.outcome == Outcome.minimum)
        return moving_vacuum(self._V, jnp.where(ok, found.x, np.nan), T, ok)

    def _row(self) -> list[str]:
        """The cells of this phase in the printed table: its index, and T, cause and φ of each
        end.
        """
        branch, shown = self._branch, []
        for side in (0, 1):
            # A trace stops just short of a junction, where a vanishing vev is still a square root.
            joins = branch.end(side) == End.second_order
            phi, tiny = branch.track.phi[-side], 1e-7 * self._survey.scales.small
            tiny += 1e-2 * joins * np.max(np.abs(branch.track.phi), axis=0)
            shown.append(show(np.where(np.abs(phi) < tiny, 0.0, phi), 5, self.fields))
        cold, hot = shown
        return [
            str(self.index),
            *(show(self.T_max), self.hot_end, hot),
            *(show(self.T_min), self.cold_end, cold),
        ]

    def __repr__(self) -> str:
        return "Phase({}: from T = {} ({}) at {} to T = {} ({}) at {})".format(*self._row())


def branch_of(phase: Phase) -> Branch:
    """The trace behind a phase."""
    return phase._branch


def survey_of(phase: Phase) -> Survey:
    """The survey that found a phase."""
    return phase._survey


def cold_place(phase: Phase) -> str:
    """Where a phase is at its cold end, as the table shows it."""
    return phase._row()[-1]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class CriticalPoint:
    """A temperature at which two phases are degenerate (`order` 1) or join (`order` 2).

    `false_phase` and `true_phase` index `phases`; the true one is the deeper on the cold side.
    `fields` has the names of the model's fields, or is None.
    """

    order: int
    T_crit: Scalar
    false_phase: int
    true_phase: int
    false_vacuum: Float[Array, " n"]
    true_vacuum: Float[Array, " n"]
    fields: FieldNames = None

    def __repr__(self) -> str:
        texts = {name: repr(value) for name, value in vars(self).items() if name != "fields"}
        if self.fields is not None:
            for name in ("false_vacuum", "true_vacuum"):
                texts[name] = show(getattr(self, name), fields=self.fields)
        return f"CriticalPoint({', '.join(f'{name}={text}' for name, text in texts.items())})"
