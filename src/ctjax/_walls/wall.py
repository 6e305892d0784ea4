"""`Wall`, the result of `find_wall` and `template_wall`, and the kernel that makes one.

`solve_wall` finds the flow (`solver.py`), checks it (`conservation.py`) and reads off its numbers
(`measures.py`), all without derivatives. `wall_in` then attaches those, and builds the result.
"""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Bool, Float, Int

from .._arrays import Array, Flag, Integer, Scalar, Values
from .._compilation.kernels import result_kernel
from .._compilation.tracers import concrete, is_concrete
from .._numerics.eager import is_known_that, over_axes
from .._numerics.implicit import attach, blank_unless, frozen
from .._numerics.inputs import as_array
from .._reporting.errors import InputError, unknown_name
from .._reporting.results import Result
from .._reporting.status import Code, Status
from .conservation import checked
from .fluids import Fluids
from .measures import Measures, measure, smooth_flow, smooth_jouguet
from .profile import profile
from .solver import Kind, Rule, Solution, find_flow, jouguet_speed, slowest_speed

# The statuses that say why a wall has no flow. They are facts, and raise nothing.
WITHOUT_FLOW = (
    "too_slow",
    "phase_ends",
    "passes_jouguet",
    "stable_vacuum",
    "soft_plasma",
    "inverse_transition",
)


class Regime(eqx.Module):
    """`"deflagration"`, `"hybrid"`, `"detonation"` or `"none"`. It compares equal to its `name`."""

    _kind: Int[Array, "*batch"]

    @property
    def name(self) -> Array:
        return np.array([kind.name for kind in Kind], dtype=object)[concrete(self._kind)]

    def __eq__(self, other: object) -> Bool[Array, "*batch"]:  # type: ignore[override]
        if isinstance(other, str):
            if other not in Kind.__members__:
                raise unknown_name("regime", other, Kind.__members__)
            return self._kind == int(Kind[other])
        return self._kind == other._kind if isinstance(other, Regime) else NotImplemented

    def __ne__(self, other: object) -> Bool[Array, "*batch"]:  # type: ignore[override]
        equal = self.__eq__(other)
        return equal if equal is NotImplemented else np.True_ ^ equal

    def __hash__(self) -> int:
        return hash(self.name)

    def __getitem__(self, index: int | slice | tuple | Array) -> "Regime":
        return Regime(self._kind[index])

    def __repr__(self) -> str:
        return str(self.name) if is_concrete(self) else "Regime(traced)"


class Wall(Result):
    """A wall and the fluid about it. `wall(xi)` gives the fluid's speed and temperature at r/t.

    Temperatures are over that far away. Without a flow the numbers are NaN, but for `v_jouguet`.

    Attributes:
        v_wall: The wall's speed.
        v_plus: The fluid's speed just before the wall, in the wall's frame.
        v_minus: Its speed just behind the wall.
        T_plus: The temperature just before the wall.
        T_minus: That just behind it.
        T_centre: That of the fluid at rest inside the bubble.
        v_shock: The speed of the shock; NaN for a detonation.
        thickness: The range of r/t in which the fluid moves.
        kappa: The kinetic energy over the energy released, 3αw/4.
        K: The kinetic energy over the total energy of the bubble's volume.
        v_jouguet: The speed of the slowest detonation; NaN if the true phase ends before that.
        runaway_margin: Under `passes_jouguet` in a one-loop model, (ΔV₀ − P)/P, with the pressure P
            of the plasma on a very fast wall. The wall can run away if it is positive.
        regime: `"deflagration"`, `"hybrid"`, `"detonation"` or `"none"`.
        status: How the solve ended; `ok` is true if it succeeded.
    """

    v_wall: Float[Array, "*batch"]
    v_plus: Float[Array, "*batch"]
    v_minus: Float[Array, "*batch"]
    T_plus: Float[Array, "*batch"]
    T_minus: Float[Array, "*batch"]
    T_centre: Float[Array, "*batch"]
    v_shock: Float[Array, "*batch"]
    thickness: Float[Array, "*batch"]
    kappa: Float[Array, "*batch"]
    K: Float[Array, "*batch"]
    v_jouguet: Float[Array, "*batch"]
    runaway_margin: Float[Array, "*batch"]
    regime: Regime
    status: Status
    _fluids: Fluids
    _solved: Solution
    _shown: ClassVar = (
        "regime", "v_wall", "v_jouguet", "v_plus", "v_minus", "T_plus", "T_minus", "v_shock",
        "thickness", "kappa", "K",
    )  # fmt: skip

    @property
    def v_min(self) -> Float[Array, "*batch"]:
        """The slowest wall that has a flow; NaN if there is no such bound. It has no gradient."""
        return over_axes(slowest_speed, np.ndim(self.v_wall))(frozen(self._fluids))

    def __call__(
        self, xi: Float[ArrayLike, "..."]
    ) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
        xi = as_array(xi, "xi")
        one = lambda fluids, solved: _profile(fluids, solved, solved.unknowns, xi.ravel())
        batch = np.shape(self.v_wall)
        v, T = over_axes(one, len(batch))(self._fluids, self._solved)
        return v.reshape(batch + xi.shape), T.reshape(batch + xi.shape)


_profile = result_kernel(profile)


def read_speed(v_wall: ArrayLike | str) -> tuple[Values, Rule]:
    """A checked speed, which is 1 where a rule is to find it."""
    if isinstance(v_wall, str):
        if v_wall not in ("jouguet", "lte"):
            raise unknown_name("wall speed", v_wall, ["jouguet", "lte"])
        return np.float64(1), Rule[v_wall]
    speed = as_array(v_wall, "v_wall")
    if is_known_that(lambda v: (v <= 0) | (v > 1), speed):
        raise InputError(f"`v_wall` must lie in (0, 1], in units of c, not {concrete(speed)}.")
    return speed, Rule.given


class SolvedWall(NamedTuple):
    """A flow without derivatives. Its measures are NaN unless it is ok."""

    solution: Solution
    measures: Measures
    v_jouguet: Scalar
    ok: Flag
    has_jouguet: Flag


@result_kernel
def solve_wall(fluids: Fluids, v_wall: Scalar, rule: Integer, code: Integer) -> SolvedWall:
    """Solve and check the flow, unless `code` has failed."""
    solved = checked(fluids, find_flow(fluids, v_wall, rule, code))
    ok, has_jouguet = solved.code == Code.ok, (code == Code.ok) & jnp.isfinite(solved.y_jouguet)
    return SolvedWall(
        solution=solved,
        measures=blank_unless(ok, measure(fluids, solved.kind, solved.unknowns, solved.ends)),
        v_jouguet=blank_unless(has_jouguet, jouguet_speed(fluids, solved.y_jouguet)),
        ok=ok,
        has_jouguet=has_jouguet,
    )


def _as_given(inputs: tuple[Fluids, Scalar], _: Scalar) -> tuple[Fluids, Scalar]:
    return inputs


def _smooth(wall: SolvedWall, inputs: tuple[Fluids, Scalar]) -> tuple[Float[Array, "4"], Measures]:
    return smooth_flow(_as_given, wall.solution, wall.measures, inputs)


def wall_in(fluids: Fluids, v_wall: Scalar, rule: Integer, code: Integer) -> Wall:
    """The wall in two fluids, with its derivatives in them and in its speed."""
    wall = solve_wall(frozen(fluids), frozen(v_wall), rule, code)
    solved, known = wall.solution, (wall.solution.unknowns, wall.measures)
    unknowns, measures = attach(known, _smooth, wall, (fluids, v_wall), wall.ok)
    return Wall(
        **measures._asdict(),
        v_jouguet=attach(
            wall.v_jouguet, smooth_jouguet, solved.y_jouguet, fluids, wall.has_jouguet
        ),
        runaway_margin=np.float64(np.nan),
        regime=Regime(solved.kind),
        status=Status(solved.code),
        _fluids=fluids,
        _solved=solved._replace(unknowns=unknowns),
    )
