"""The bounce between two traced phases at one temperature, and its derivatives."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from .._arrays import Array
from .._bounce.action import is_drowned, solid_angle
from .._bounce.derivatives import smooth_action, smooth_profile
from .._bounce.kernel import action_or_blank, check_vacua
from .._bounce.mesh import DEGREE, Profile, by_element, lobatto, measure, radii, slopes
from .._bounce.solver import Guess, Rivals, solve_between
from .._compilation.function import Function
from .._compilation.kernels import kernel
from .._numerics.differences import chord, difference
from .._numerics.implicit import attach, frozen, only_if
from .._numerics.linalg import norm
from .._numerics.minimise import Outcome, Scales
from .._phases.critical import minima_on, smooth_critical_temperature, smooth_vacuum
from .._phases.minima import Minima, are_images, drift, expand, settle_two
from .._plasma.equation_of_state import Plasma, light_pressure, plasma, strengths
from .._potential.model import Theory, at_temperature
from .._reporting.status import Code

ELEMENTS = 20
PRECISE, LOOSE = 1e-6, 3e-4  # tolerances of the action: for results, and for finding the way
# How far in ln T a warm start is trusted to be the least bounce, for each of `Rivals`.
_SEARCH_AGAIN = (0.7, 0.05, 0.0)


class Pair(NamedTuple):
    """Two phases, and the temperatures at which the first can decay into the second."""

    false: Any  # a Track, as is `true`; None where only derivatives are wanted
    true: Any
    T_hot: Float[Array, ""]
    T_cold: Float[Array, ""]
    T_crit: Float[Array, ""]  # NaN if the two do not cross
    at_crit: Float[Array, "2 n"]
    ground: Float[Array, " n"]  # the deepest minimum at `T_ground`
    ground_value: Float[Array, ""]  # its vacuum energy
    T_ground: Float[Array, ""]  # `T_zero`, or the model's `T_min`
    T_zero: Float[Array, ""]  # the temperature that stands for zero
    scales: Scales

    @property
    def stops_at_T_min(self) -> Bool[Array, ""]:
        """Whether it is the model's `T_min` that ends the range on the cold side."""
        return (self.T_cold <= self.T_ground) & (self.T_ground > self.T_zero)


class Values(NamedTuple):
    """What is known of a decay at one temperature."""

    T: Float[Array, ""]
    action: Float[Array, ""]
    beta_over_H: Float[Array, ""]
    alpha: Float[Array, ""]
    alpha_trace: Float[Array, ""]
    dof: Float[Array, ""]
    false: Float[Array, " n"]
    true: Float[Array, " n"]
    profile: Profile
    drift: Float[Array, " n"]  # dφ/dT of the false vacuum, which needs no derivatives


class Decay(NamedTuple):
    """One solve. `ends_elsewhere` says that the bubble's centre rolls into some other phase."""

    values: Values
    error: Float[Array, ""]
    code: Int[Array, ""]
    ends_elsewhere: Bool[Array, ""]
    chord: Float[Array, " n"]
    plasma: Plasma  # of the false phase
    rivals: Int[Array, ""]
    T_searched: Float[Array, ""]  # where other bounces were last looked for


def blank_decay(n: int) -> Decay:
    """A failed sample, from which the next solve starts cold."""
    nan: Any = np.float64(np.nan)
    point = np.full(n, np.nan)
    profile = Profile(np.full(ELEMENTS + 1, np.nan), np.full((ELEMENTS * DEGREE + 1, n), np.nan))
    values = Values(nan, nan, nan, nan, nan, nan, point, point, profile, point)
    code, none = np.int32(Code.not_converged), np.int32(Rivals.none)
    return Decay(values, nan, code, np.False_, point, Plasma(nan, nan, nan, nan), none, nan)


def _beta(V: Function, T: Any, false: Array, moves: Array, profile: Profile, action: Any) -> Any:
    """T d(S₃/T)/dT. The action is stationary, so only V's own dependence on T counts.

    The profile is carried along as the false vacuum `moves` with T. That changes nothing in
    exact arithmetic, and keeps the rounding of a much heavier field out of the result.
    """

    def heating(phi: Array) -> Any:
        return jax.jvp(V, (phi, T), (moves, jnp.ones_like(T)))[1]

    def with_last(nodal: Array) -> Array:
        return jnp.pad(nodal.reshape(-1, len(false)), ((0, 1), (0, 0)))

    points, speeds = false + with_last(by_element(profile.u)), with_last(slopes(profile, lobatto()))
    values, changes = jax.vmap(lambda x, v: jax.jvp(heating, (x,), (v,)))(points, speeds)
    weights = solid_angle(3) * measure(profile.edges, 3, lobatto()).ravel()
    direct = jnp.sum(weights * (values[:-1] - values[-1]))
    by_parts = -jnp.sum(weights * radii(profile.edges).ravel() * changes[:-1]) / 3
    drowned = is_drowned(weights, values[:-1], values[-1], 1e-5)
    return jnp.where(drowned, by_parts, direct) - action / T


@kernel
def bounce_between(V: Function, vacua: Minima, T: Any, warm: Decay, rtol: Any, small: Any) -> Any:
    """The bounce, its β/H, where to look for the minimum that it ends in, and its rivals."""
    false, true, drop, noise = vacua.first, vacua.second, vacua.drop, vacua.noise
    code = check_vacua(false, true, drop, noise, 1e-3 * small)
    path = jnp.stack([false.x, false.x + chord(true.x, false.x)])
    moved = jnp.abs(jnp.log(T / warm.T_searched))
    suffices = moved < jnp.asarray(_SEARCH_AGAIN)[warm.rivals]
    guess = Guess(warm.values.profile, warm.chord, jnp.isfinite(warm.error), suffices)
    result, _, rivals = solve_between(
        at_temperature(V, T), false, path, drop, guess, 3, rtol, code != Code.ok
    )
    code = jnp.where(code == Code.ok, result.code, code)
    # A kink in the potential can keep the error above `rtol`. Callers judge what they can use.
    code = jnp.where((code == Code.inaccurate) & (result.error < 1e-2), int(Code.ok), code)
    centre = jnp.where(code == Code.ok, false.x + result.profile.u[0], true.x)
    beta = _beta(V, T, false.x, drift(false.hessian), result.profile, result.action)
    basin = jnp.stack([false.x, centre]), 0.1 * norm(centre - false.x)
    rivals = (jnp.maximum(rivals, warm.rivals), jnp.where(suffices, warm.T_searched, T))
    return result._replace(code=code), beta, basin, rivals


def plasmas_at(light_dof: Function, T: Any, minima: Minima) -> list[Plasma]:
    """The plasmas in the first two minima."""
    both = (minima.first, minima.second)
    return [plasma(light_dof, T, m.value, m.gradient, m.hessian) for m in both]


@kernel
def _collect(
    light_dof: Function,
    T: Array,
    aimed: Minima,
    reached: Minima,
    result: Any,
    beta: Any,
    rivals: Any,
) -> Decay:
    ok = result.code == Code.ok
    false, true = plasmas_at(light_dof, T, reached)
    step = chord(aimed.second.x, aimed.first.x)
    arrived = norm(reached.second.x - aimed.second.x) < 0.03 * norm(step)
    arrived |= are_images(aimed.second, reached.second)
    values = Values(
        T,
        action_or_blank(result.action, result.code),
        jnp.where(ok, beta, np.nan),
        *strengths(false, true, reached.drop),
        false.dof,
        aimed.first.x,
        # Along a flat direction the bubble may have turned, at no cost. The vacuum holds still.
        jnp.where(arrived & jnp.any(aimed.second.flat), aimed.second.x, reached.second.x),
        result.profile,
        drift(aimed.first.hessian),
    )
    ends_elsewhere = ok & ~(arrived & (reached.second.outcome == Outcome.minimum))
    return Decay(
        values,
        jnp.where(ok, result.error, np.nan),
        result.code,
        ends_elsewhere,
        step,
        false,
        *rivals,
    )


def decay_at(theory: Theory, pair: Pair, T: Any, warm: Decay, rtol: Any) -> Decay:
    """Solve at `T`, starting from `warm` if that succeeded."""
    aimed = minima_on(theory.V, pair.false, pair.true, T, pair.scales)
    result, beta, (centre, step), rivals = bounce_between(
        theory.V, aimed, T, warm, rtol, pair.scales.small
    )
    reached = settle_two(theory.V, centre, T, step, pair.scales)
    return _collect(theory.light_dof, T, aimed, reached, result, beta, rivals)


def smooth_bounce(V: Function, T: Any, solved: Values) -> tuple[Any, Array, Profile]:
    """The action, the false vacuum and the profile, moving with the couplings and with `T`."""
    false = smooth_vacuum(V, solved.false, T)
    profile = smooth_profile(at_temperature(V, T), false, solved.profile, 3)
    return smooth_action(at_temperature(V, T), false, profile, solved.action, 3), false, profile


def smooth_plasmas(theory: Theory, T: Any, minima: Float[Array, "k n"]) -> tuple[Array, Plasma]:
    """Minima and their plasmas, moving with the couplings and with the temperatures `T`."""

    def one(phi: Array, T: Any) -> tuple[Array, Plasma]:
        phi = smooth_vacuum(theory.V, phi, T)
        return phi, plasma(theory.light_dof, T, *expand(theory.V, phi, T))

    return jax.vmap(one)(minima, T * jnp.ones(len(minima)))


def smooth_strengths(theory: Theory, T: Any, false: Array, true: Array) -> tuple[Any, ...]:
    """Both α, the true vacuum, and the plasmas of the false and the true phase."""
    minima, both = smooth_plasmas(theory, T, jnp.stack([false, true]))
    plasmas = [jax.tree.map(lambda x, i=i: x[i], both) for i in range(2)]
    drop = difference(lambda phi: theory.V(phi, T), *minima)[0]
    return *strengths(plasmas[0], plasmas[1], drop), minima[1], *plasmas


def smooth_beta(V: Function, T: Any, solved: Values) -> Float[Array, ""]:
    """β/H, moving with the couplings and with `T`."""
    action, false, profile = smooth_bounce(V, T, solved)
    return _beta(V, T, false, solved.drift, profile, action)


def smooth_values(theory: Theory, T: Any, solved: Values) -> Values:
    """`solved`, moving with the couplings and with `T`."""
    action, false, profile = smooth_bounce(theory.V, T, solved)
    beta = _beta(theory.V, T, false, solved.drift, profile, action)
    alpha, alpha_trace, true, hot, _ = smooth_strengths(theory, T, solved.false, solved.true)
    return Values(T, action, beta, alpha, alpha_trace, hot.dof, false, true, profile, solved.drift)


def _entropy_ratio(bath: Any, false: Plasma) -> Any:
    return light_pressure(bath.dof, false.T / bath.ratio)[1] / false.entropy


@kernel
def _anchor(pair: Pair) -> Any:
    return jnp.where(jnp.isfinite(pair.T_crit), pair.T_crit, pair.T_hot)


@kernel
def _known_entropy_ratio(theory: Theory, T: Any, minima: Minima) -> Any:
    ratio = _entropy_ratio(theory.bath, plasmas_at(theory.light_dof, T, minima)[0])
    return ratio, jnp.isfinite(ratio)


def _smooth_entropy_ratio(solved: Any, theory: Theory) -> Any:
    T, minima, T_crit = solved
    moving = smooth_critical_temperature((T, minima), only_if(jnp.isfinite(T_crit), theory.V))
    false = smooth_plasmas(theory, jnp.where(jnp.isfinite(T_crit), moving, T), minima[:1])[1]
    return _entropy_ratio(theory.bath, jax.tree.map(lambda x: x[0], false))


def anchored(theory: Theory, pair: Pair) -> Theory:
    """The theory with its bath's entropy, which `ratio` fixes where the pair's phases cross."""
    if theory.bath is None or theory.bath.entropy_ratio is not None:
        return theory
    T, fixed = _anchor(pair._replace(false=None, true=None)), frozen(theory)
    minima = minima_on(fixed.V, pair.false, pair.true, T, pair.scales)
    ratio, ok = _known_entropy_ratio(fixed, T, minima)
    ratio = attach(ratio, _smooth_entropy_ratio, (T, minima.both.x, pair.T_crit), theory, ok)
    return theory._replace(bath=theory.bath._replace(entropy_ratio=ratio))


def vacuum_energy(value: Any, slope: Any, T: Any) -> Float[Array, ""]:
    """V less its radiation, V − T V′/4, which at T = 0 is V."""
    return value - T * slope / 4


def smooth_ground(V: Function, pair: Pair) -> Float[Array, ""]:
    """The vacuum energy of the deepest cold minimum, moving with the couplings."""
    T = pair.T_ground
    phi = smooth_vacuum(V, pair.ground, T)
    value, slope = jax.jvp(lambda t: V(phi, t), (T,), (jnp.ones_like(T),))
    return vacuum_energy(value, slope, T)
