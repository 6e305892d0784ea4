"""The flow about a wall of given speed, of the Jouguet speed, or in local equilibrium.

T₊ is the temperature just before the wall, and T₋ that just behind it. A detonation follows from
the conditions at the wall alone (`fronts.py`). A deflagration or a hybrid is found by shooting. A
trial T₋ fixes the flux through the wall, and so T₊. The flow is then integrated out to its shock
(`flow.py`), and T₋ is adjusted until the flux of energy is continuous there too.

In local equilibrium the wall makes no entropy, γ₊T₊ = γ₋T₋ (arXiv:2303.10171), and an outer search
finds the speed at which that holds. In the code y is ln T, u is ln(γv) of the fluid, `lag` is 1 −
v_wall, and a rapidity is artanh v.
"""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._arrays import Array, Flag, Integer, Scalar
from .._compilation.kernels import kernel
from .._numerics.loops import choose
from .._numerics.roots import Root, rising_root
from .._reporting.status import Code, first_failure
from .flow import STEPS, Passage, follow, shock_flux, shock_position
from .fluids import Fluids, Tabulated
from .fronts import burnt, detonation, heated, inflow, lag_of, rapidity, search_range

Unknowns = Float[Array, "4"]  # ln T₋, ln T₊, u at the shock and 1 − v_wall

_SHOT, _SPEED = 3e-11, 1e-10  # tolerances in ln T₋ and in the rapidity
_STRIDE = 0.2  # The slowest root is sought in steps of this share of the Jouguet rapidity.
# That search ends this share short of it. The flow ahead of the wall may vanish at the Jouguet
# speed, and this leaves one that is a thousand times larger than the shooting's tolerance.
_SHORT_OF_JOUGUET = 1e-7
_SLOWEST = 1e-6  # The search starts at this rapidity. A wall that is not pushed there stands still.
# A shock cannot lie behind the wall. A `shock_position` at the wall above this is more than the
# error of the shooting, and shows a false root.
_EARLY_SHOCK = 1e-6


class Rule(enum.IntEnum):
    """What sets the wall's speed."""

    given = 0
    jouguet = 1
    lte = 2


class Kind(enum.IntEnum):
    """The regimes of a flow."""

    none = 0
    deflagration = 1
    hybrid = 2
    detonation = 3


class Solution(NamedTuple):
    """The unknowns of a wall, and the flows on either side that go with them."""

    unknowns: Unknowns
    kind: Integer
    rule: Integer
    ends: Float[Array, "2 3"]  # the states at the shock and at the centre
    meshes: Float[Array, "2 steps+1"]  # u along those two flows, from the wall
    y_jouguet: Scalar  # NaN if there is no Jouguet point
    code: Integer


class _Shot(NamedTuple):
    """The flow ahead of the wall for one trial T₋. `is_matched` is false if there is none."""

    y_plus: Scalar
    u_wall: Scalar
    passage: Passage
    is_matched: Flag


def _blank_shot() -> _Shot:
    zero, no = jnp.zeros(()), jnp.array(False)
    passage = Passage(u=zero, state=jnp.zeros(3), mesh=jnp.zeros(STEPS), has_ended=no)
    return _Shot(y_plus=zero, u_wall=zero, passage=passage, is_matched=no)


def _shoot(fluids: Fluids, lag: Scalar, y_minus: Scalar) -> tuple[Scalar, _Shot]:
    """For a trial ln T₋, the mismatch of the flux at the shock, which rises with T₋, and the
    flow.
    """
    behind = inflow(fluids, lag, y_minus)
    y_plus, is_matched = heated(fluids, behind)
    push = rapidity(lag) - behind.rapidity_before(fluids, y_plus)
    is_matched &= push > 0
    u = jnp.log(jnp.sinh(jnp.where(is_matched, push, 1.0)))
    passage = follow(fluids.false, u, jnp.stack([lag, y_plus, 0 * lag]), True, ~is_matched)
    residual = shock_flux(fluids.false, passage.u, passage.state)
    # Far below the root the fluid is so fast that the flux vanishes.
    residual = jnp.nan_to_num(residual, nan=-np.inf)
    # Without a flow, the residual continues as that of a vanishing one, ln w₊ ≈ 4 ln T₊. But where
    # sound is faster ahead of a hybrid than behind it, T₊ peaks at v₊ = v₋ and then falls as T₋
    # rises. A T₋ that has no flow on that side of the peak is too hot, whatever T₊ is.
    is_past_peak = behind.is_hybrid & (rapidity(lag) - push > jnp.arctanh(behind.v_minus))
    is_past_peak &= fluids.false.state(y_plus)[1] > behind.v_minus**2
    without_flow = jnp.where(is_past_peak, jnp.abs(4 * y_plus) + jnp.abs(push), 4 * y_plus)
    residual = jnp.where(is_matched, residual, without_flow)
    is_matched &= passage.has_ended
    return residual, _Shot(y_plus=y_plus, u_wall=u, passage=passage, is_matched=is_matched)


def _subsonic(
    fluids: Fluids, lag: Scalar, start: Scalar, slope: Scalar, skip: Flag
) -> tuple[Root, Integer]:
    """The deflagration or hybrid of one speed, and a code."""
    cold, hot = search_range(fluids.true, fluids.alpha)
    if isinstance(fluids.true, Tabulated):
        # Near the end of a phase the flux chokes. The colder root is the one that is meant.
        grid = hot * (1 - np.linspace(1, 0, 40) ** 2)
        flux = jax.vmap(lambda y: inflow(fluids, lag, y).flux)(grid)
        hot = grid[jnp.argmax(flux)]
    shoot = lambda y, _: _shoot(fluids, lag, y)
    root = rising_root(shoot, (cold, hot), start, slope, _SHOT, _blank_shot(), skip, 2.0)
    shot = root.extra
    early = shock_position(fluids.false, shot.u_wall, jnp.stack([lag, shot.y_plus, 0 * lag]))
    is_outside = (root.x < fluids.true.limits[0]) | (shot.y_plus > fluids.false.limits[1])
    code = first_failure(
        (~root.found & (root.value > 0) & (root.x <= cold), Code.too_slow),
        (~root.found & (root.value < 0) & (root.x >= hot), Code.phase_ends),
        (is_outside, Code.phase_ends),
        (~root.found | ~shot.is_matched | (early > _EARLY_SHOCK), Code.not_converged),
    )
    return root, code


def entropy_made(fluids: Fluids, lag: Scalar, y_minus: Scalar, y_plus: Scalar) -> Scalar:
    """ln(γ₊T₊/γ₋T₋), which is positive while the wall is pushed."""
    behind = inflow(fluids, lag, y_minus)
    gamma_plus = jnp.cosh(behind.rapidity_before(fluids, y_plus))
    return y_plus - y_minus + jnp.log(gamma_plus) + jnp.log1p(-(behind.v_minus**2)) / 2


def _lag(rapidity: Scalar) -> Scalar:
    """1 − tanh χ, for the rapidity χ."""
    return 2 / (jnp.exp(2 * rapidity) + 1)


def _first_guess(fluids: Fluids) -> Scalar:
    """ln T₋ if the released energy all went into radiation: w₋ = 1 + α."""
    return jnp.log1p(fluids.alpha) / 4 - jnp.log(fluids.true.state(0.0)[0]) / 4


class _Trial(NamedTuple):
    """The flow at the last speed that was tried, from which the next one starts."""

    root: Root
    code: Integer
    speed: Scalar  # as a rapidity
    trend: Scalar  # d ln T₋/d speed


def _wall_speed(
    fluids: Fluids, lag: Scalar, top_lag: Scalar, is_free: Flag, skip: Flag
) -> tuple[Scalar, Root, Integer]:
    """The subsonic flow at `lag`, or if `is_free` the slowest that makes no entropy.

    The first is a search whose range is one point, so that the flow is compiled once.
    """
    top = rapidity(top_lag) * (1 - _SHORT_OF_JOUGUET)
    given = rapidity(jnp.where(skip | is_free, 0.5, lag))

    def friction(speed: Scalar, before: _Trial) -> tuple[Scalar, _Trial]:
        """Minus the entropy made by a wall of this rapidity. It is zero in local equilibrium."""
        last, last_code, last_speed, trend = before
        known = last_code == Code.ok
        start = jnp.where(known, last.x + trend * (speed - last_speed), _first_guess(fluids))
        own = jnp.where(is_free, _lag(speed), lag)
        root, code = _subsonic(fluids, own, start, jnp.where(known, last.slope, 4.0), False)
        trend = jnp.where(known & (code == Code.ok), (root.x - last.x) / (speed - last_speed), 0.0)
        value = -entropy_made(fluids, own, root.x, root.extra.y_plus)
        value = jnp.where(code == Code.ok, value, jnp.where(code == Code.too_slow, -np.inf, np.inf))
        return value, _Trial(root=root, code=code, speed=speed, trend=trend)

    zero = jnp.zeros(())
    blank = Root(x=zero, value=zero, slope=zero, extra=_blank_shot(), found=jnp.array(False))
    extra = _Trial(root=blank, code=jnp.int32(Code.not_converged), speed=zero, trend=zero)
    limits, start = choose(is_free, ((_SLOWEST, top), 2 * _STRIDE * top), ((given, given), given))
    found = rising_root(
        friction, limits, start, fluids.alpha / top, _SPEED, extra, skip, _STRIDE * top
    )
    root, code = found.extra.root, found.extra.code
    no_root = first_failure(
        ((found.value < 0) & (found.x >= top), Code.passes_jouguet),
        ((found.value > 0) & (found.x <= _SLOWEST), Code.stable_vacuum),
        (True, Code.phase_ends if isinstance(fluids.true, Tabulated) else Code.not_converged),
    )
    code = jnp.where(is_free & ~found.found & (code != Code.not_converged), no_root, code)
    return jnp.where(is_free, _lag(found.x), lag), root, code


def rarefaction_start(fluids: Fluids, kind: Integer, y_minus: Scalar, lag: Scalar) -> Scalar:
    """u just behind the wall. For a deflagration, where nothing moves, it is any number."""
    is_hybrid, detonates = kind == Kind.hybrid, kind == Kind.detonation
    behind = burnt(fluids, y_minus)
    behind = choose(detonates, behind, behind._replace(energy=1.0, pressure=1.0))
    sound = jnp.arctanh(jnp.sqrt(jnp.where(is_hybrid, behind.cs2, 0.1)))
    push = jnp.maximum(rapidity(jnp.where(is_hybrid, lag, 0.5)) - sound, 1e-15)
    return jnp.where(detonates, jnp.log(behind.momentum_sq) / 2, jnp.log(jnp.sinh(push)))


def find_flow(fluids: Fluids, v_wall: Scalar, rule: Integer, code: Integer) -> Solution:
    """Solve for the flow, unless `code` has failed."""
    alpha, (_, cs2_false), (_, cs2_true) = fluids.alpha, *(f.state(0.0) for f in fluids[:2])
    is_fluid = (cs2_false > 0) & (cs2_false < 1) & (cs2_true > 0) & (cs2_true < 1)
    is_valid = (alpha > 0) & (alpha < np.inf) & (v_wall > 0) & (v_wall <= 1)
    # In the template, the difference of pressures depends on ψ, which only local equilibrium uses.
    is_model = isinstance(fluids.true, Tabulated)
    is_shallower = (fluids.true.pressure(0.0) <= 0) & (is_model | (rule == Rule.lte))
    code = first_failure(
        (code != Code.ok, code),
        (~is_fluid, Code.soft_plasma),
        (is_shallower, Code.stable_vacuum),
        (is_model & (alpha <= 0), Code.inverse_transition),
        (~is_valid, Code.bad_input),
    )
    fast = detonation(fluids, 1 - v_wall)
    at_jouguet, is_free = rule == Rule.jouguet, rule == Rule.lte
    detonates = at_jouguet | (fast.exists & ~is_free)
    # Without a Jouguet point, the walls cease to exist below the slowest detonation.
    top = jnp.where(fast.jouguet_lag > 0, fast.jouguet_lag, 1e-3)
    skip = detonates | (code != Code.ok) | (~is_free & (v_wall == 1))
    lag, root, slow_code = _wall_speed(fluids, 1 - v_wall, top, is_free, skip)
    lag = jnp.where(at_jouguet, fast.jouguet_lag, lag)
    y_minus = jnp.where(detonates, jnp.where(at_jouguet, fast.y_jouguet, fast.y), root.x)
    is_hybrid = inflow(fluids, lag, y_minus).is_hybrid
    kind = jnp.where(detonates, int(Kind.detonation), int(Kind.deflagration) + is_hybrid)
    code = first_failure(
        (code != Code.ok, code),
        (~fast.has_jouguet & (at_jouguet | (~detonates & skip)), Code.phase_ends),
        (~fast.has_jouguet & (slow_code == Code.passes_jouguet), Code.phase_ends),
        (~detonates, slow_code),
    )
    u, shot = rarefaction_start(fluids, kind, y_minus, lag), root.extra
    is_still = (kind == Kind.deflagration) | (code != Code.ok)
    inside = follow(fluids.true, u, jnp.stack([lag, y_minus, 0 * lag]), False, is_still)
    code = first_failure(
        (code != Code.ok, code),
        (inside.state[1] < fluids.true.limits[0], Code.phase_ends),
        (~inside.has_ended | ~jnp.isfinite(jnp.sum(inside.state)), Code.not_converged),
    )
    shock = jnp.where(detonates, jnp.stack([lag, 0 * lag, 0 * lag]), shot.passage.state)
    meshes = [jnp.append(shot.u_wall, shot.passage.mesh), jnp.append(u, inside.mesh)]
    return Solution(
        unknowns=jnp.stack([y_minus, shot.y_plus, shot.passage.u, lag]),
        kind=jnp.where(code == Code.ok, kind, int(Kind.none)).astype(jnp.int32),
        rule=jnp.asarray(rule, jnp.int32),
        ends=jnp.stack([shock, inside.state]),
        meshes=jnp.stack(meshes),
        y_jouguet=jnp.where(fast.has_jouguet, fast.y_jouguet, np.nan),
        code=code,
    )


def jouguet_speed(fluids: Fluids, y_jouguet: Scalar) -> Scalar:
    """The speed of the detonation that leaves this temperature behind."""
    return 1 - lag_of(burnt(fluids, y_jouguet).slack)


@kernel
def slowest_speed(fluids: Fluids) -> Scalar:
    """v_min, at which v₊ and T₋ reach zero. NaN if a wall may be as slow as it likes."""
    cold = search_range(fluids.true, fluids.alpha)[0]
    top = rapidity(detonation(fluids, 0.0).jouguet_lag)
    shoot = lambda speed, _: (-_shoot(fluids, _lag(speed), cold)[0], ())
    root = rising_root(shoot, (_SLOWEST, top), top / 2, 1.0, _SPEED)
    return jnp.where(root.found, jnp.tanh(root.x), np.nan)
