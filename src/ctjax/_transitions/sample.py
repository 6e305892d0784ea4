"""The bounce between two traced phases at one temperature, and its derivatives."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._bounce.action import operators, solid_angle
from .._bounce.derivatives import smooth_action, smooth_profile
from .._bounce.kernel import action_or_blank, check_vacua
from .._bounce.mesh import DEGREE, Profile
from .._bounce.solver import Guess, solve_between
from .._cosmology.plasma import Plasma, hubble, plasma, strengths
from .._numerics.kernels import kernel
from .._numerics.linalg import norm
from .._numerics.minimise import Outcome, difference
from .._numerics.staging import Function
from .._numerics.status import Code
from .._phases.critical import guesses, smooth_vacuum
from .._phases.minima import Scales, TwoMinima, are_images, expand, settle_two
from .._phases.tracing import Track
from .._potential.model import Theory, at_temperature

ELEMENTS = 20
PRECISE, LOOSE = 1e-6, 3e-4  # tolerances of the action: for results, and for finding the way


class Pair(NamedTuple):
    """Two phases, and the temperatures at which the first can decay into the second."""

    false: Track
    true: Track
    T_hot: Float[Array, ""]
    T_cold: Float[Array, ""]
    T_crit: Float[Array, ""]  # NaN if the two do not cross
    at_crit: Float[Array, "2 n"]
    ground: Float[Array, " n"]  # the deepest minimum at zero temperature
    ground_value: Float[Array, ""]
    T_zero: Float[Array, ""]  # the temperature that stands for zero
    scales: Scales


class Values(NamedTuple):
    """What is known of a decay at one temperature. All of it has derivatives."""

    T: Float[Array, ""]
    action: Float[Array, ""]
    beta_over_H: Float[Array, ""]
    alpha: Float[Array, ""]
    alpha_trace: Float[Array, ""]
    dof: Float[Array, ""]
    false: Float[Array, " n"]
    true: Float[Array, " n"]
    profile: Profile


class Sample(NamedTuple):
    """One solve. `stray` says that the bubble's centre rolls into some other phase."""

    values: Values
    error: Float[Array, ""]
    code: Int[Array, ""]
    stray: Bool[Array, ""]
    chord: Float[Array, " n"]
    plasma: Plasma  # of the false phase


def blank_sample(n: int) -> Sample:
    """A failed sample, from which the next solve starts cold."""
    nan, point = np.float64(np.nan), np.full(n, np.nan)
    profile = Profile(np.full(ELEMENTS + 1, np.nan), np.full((ELEMENTS * DEGREE + 1, n), np.nan))
    values = Values(nan, nan, nan, nan, nan, nan, point, point, profile)
    return Sample(
        values, nan, np.int32(Code.not_converged), np.False_, point, Plasma(nan, nan, nan, nan)
    )


def _beta(V: Function, T: Any, false: Array, profile: Profile, action: Any) -> Float[Array, ""]:
    """T d(S₃/T)/dT. The action is stationary, so only V's own dependence on T counts."""
    points = jnp.concatenate([false + profile.u, false[None]])
    dV_dT = jax.vmap(lambda x: jax.jvp(lambda t: V(x, t), (T,), (jnp.ones_like(T),))[1])(points)
    weights = solid_angle(3) * operators(profile.edges, 3).weights
    return jnp.sum(weights * (dV_dT[:-1] - dV_dT[-1])) - action / T


@kernel
def _solve(V: Function, vacua: TwoMinima, T: Array, warm: Sample, rtol: Any) -> Any:
    false, true, drop, noise = vacua
    T, scale = T[0], norm(false.x) + norm(true.x)
    code = check_vacua(false, true, drop, noise, 1e-3 * scale)
    path = jnp.stack([false.x, true.x])
    guess = Guess(warm.values.profile, warm.chord, jnp.isfinite(warm.error))
    result, _ = solve_between(
        at_temperature(V, T), false, path, drop, guess, 3, rtol, code != Code.ok
    )
    code = jnp.where(code == Code.ok, result.code, code)
    # A kink in the potential can keep the error above `rtol`. Callers judge what they can use.
    code = jnp.where((code == Code.inaccurate) & (result.error < 1e-2), int(Code.ok), code)
    centre = jnp.where(code == Code.ok, false.x + result.profile.u[0], true.x)
    beta = _beta(V, T, false.x, result.profile, result.action)
    basin = jnp.stack([false.x, centre]), jnp.stack([T, T]), 0.1 * norm(centre - false.x)
    return result._replace(code=code), beta, basin


@kernel
def _collect(
    light_dof: Function, T: Array, aimed: TwoMinima, reached: TwoMinima, result: Any, beta: Any
) -> Sample:
    ok, T = result.code == Code.ok, T[0]
    false, true = (plasma(light_dof, T, m.value, m.gradient, m.hessian) for m in reached[:2])
    chord = aimed.second.x - aimed.first.x
    arrived = norm(reached.second.x - aimed.second.x) < 0.03 * norm(chord)
    arrived |= are_images(aimed.second, reached.second)
    values = Values(
        T,
        action_or_blank(result.action, result.code),
        jnp.where(ok, beta, np.nan),
        *strengths(false, true, reached.drop),
        false.dof,
        aimed.first.x,
        reached.second.x,
        result.profile,
    )
    stray = ok & ~(arrived & (reached.second.outcome == Outcome.minimum))
    return Sample(values, jnp.where(ok, result.error, np.nan), result.code, stray, chord, false)


def sample(theory: Theory, pair: Pair, T: Any, warm: Sample, rtol: Any) -> Sample:
    """Solve at `T`, starting from `warm` if that succeeded."""
    starts, both, radius = guesses(pair.false, pair.true, T)
    aimed = settle_two(theory.V, starts, both, radius, pair.scales)
    result, beta, basin = _solve(theory.V, aimed, both, warm, rtol)
    reached = settle_two(theory.V, *basin, pair.scales)
    return _collect(theory.light_dof, both, aimed, reached, result, beta)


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
    return *strengths(*plasmas, drop), minima[1], *plasmas


def smooth_beta(V: Function, T: Any, solved: Values) -> Float[Array, ""]:
    """β/H, moving with the couplings and with `T`."""
    action, false, profile = smooth_bounce(V, T, solved)
    return _beta(V, T, false, profile, action)


def smooth_values(theory: Theory, T: Any, solved: Values) -> Values:
    """`solved`, moving with the couplings and with `T`."""
    action, false, profile = smooth_bounce(theory.V, T, solved)
    beta = _beta(theory.V, T, false, profile, action)
    alpha, alpha_trace, true, hot, _ = smooth_strengths(theory, T, solved.false, solved.true)
    return Values(T, action, beta, alpha, alpha_trace, hot.dof, false, true, profile)


def smooth_ground(V: Function, pair: Pair) -> Float[Array, ""]:
    """V of the deepest minimum at zero temperature, moving with the couplings."""
    return V(smooth_vacuum(V, pair.ground, pair.T_zero), pair.T_zero)


def expansion_rate(found: Sample, pair: Pair) -> Float[Array, ""]:
    """H in the false phase."""
    return hubble(found.plasma.energy, pair.ground_value)
