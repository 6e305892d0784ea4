"""One sphaleron from a rough vacuum, as a pure compiled function.

The vacuum is refined first. Its masses set the mesh, whose elements grow geometrically from the
shortest length to well past the longest. The energy is then minimised from a profile in which the
singlets keep their vevs. The core restores SU(2), and may offer a singlet another well on either
side. So each singlet is also started above and below its vev, and the lowest minimum wins. Last,
the mesh is adapted to that one until its error is small.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._arrays import Array, Flag, Integer, Scalar
from .._bounce.mesh import Profile, by_node, radii, remeshed, share_out_error
from .._compilation.control_flow import unmerged
from .._compilation.function import Function
from .._compilation.kernels import kernel
from .._numerics.implicit import blank_unless
from .._numerics.linalg import EPS, TINY, eigh, matmul, matvec, norm
from .._numerics.loops import choose
from .._numerics.minimise import Descent, Outcome, Scales, descend
from .._reporting.status import Code, first_failure
from .derivatives import Smooth, smooth_parts
from .energy import Problem, vev
from .estimate import Estimate, estimate
from .isospin import Isospin
from .relaxation import Relaxed, relax

_AIM, _RTOL = 1e-7, 1e-6  # The mesh is adapted down to the first error, and the second is ok.
_VIRIAL = 1e-4  # The identity is missed to first order in the profile's error, as gradients are.
_ROUGH_VIRIAL = 0.03  # Past this, a minimum leans on the end of the mesh, as a bubble would.
_MOST_ADAPTATIONS = 7
_REACH = 16.0  # decay lengths of the lightest field
_LIGHTEST = 0.01  # over m_W. For a lighter field the mesh is extended only if its tail matters,
_EXTENSION = 30.0  # by this factor each time.
# A vev below this share of its scale is zero. Descents end far closer, and no washout is as weak.
_ZERO = 1e-6
_QUIET = 1e-11  # the share of the energy that the rounding of V may reach


class Solution(NamedTuple):
    """All that the kernel finds."""

    values: Smooth
    problem: Problem  # with None in place of V
    error: Scalar
    code: Integer
    stray: Float[Array, " n"]  # the greatest value of the barred fields


class _Candidate(NamedTuple):
    relaxed: Relaxed
    estimate: Estimate

    @property
    def error(self) -> Scalar:
        return self.estimate.error + jnp.abs(self.relaxed.decrement)

    @property
    def is_sphaleron(self) -> Flag:
        return self.relaxed.is_minimum & (jnp.abs(self.estimate.virial) < _ROUGH_VIRIAL)


class _Sizes(NamedTuple):
    """The inverse lengths of a sphaleron, and what starts its singlets."""

    m_W: Scalar
    m_higgs: Scalar  # along the doublets' vev
    lightest: Scalar
    kicks: Float[Array, "starts n"]  # the shift of the fields in the core, for each start


def _sizes(isospin: Isospin, vacuum: Descent, g: Scalar) -> _Sizes:
    n, v = len(vacuum.x), vev(isospin, vacuum.x)
    hessian, along = vacuum.hessian[:n, :n], matvec(isospin.doublets, vacuum.x - isospin.centre) / v
    m_W, masses_sq = g * v / 2, jnp.where(vacuum.flat, jnp.inf, jnp.abs(vacuum.curvatures))
    kicks = jnp.zeros((1, n))
    if len(singlets := isospin.singlets):
        states = matmul(eigh(matmul(singlets, matmul(hessian, singlets.T)))[1].T, singlets)
        kicks = jnp.concatenate([kicks, states, -states])
    # No symmetry holds this slight shift back, so that a descent can leave any saddle.
    generic = 3e-3 * np.cbrt(np.arange(1, n + 1) / n)
    return _Sizes(
        m_W=m_W,
        m_higgs=jnp.sqrt(jnp.abs(jnp.sum(along * matvec(hessian, along)))),
        lightest=jnp.clip(jnp.sqrt(jnp.min(masses_sq)), _LIGHTEST * m_W, m_W),
        kicks=v * (kicks + generic),
    )


def _quiet_radius(vacuum: Descent, energy: Scalar) -> Scalar:
    """The radius at which the rounding of V, summed over the ball, begins to matter."""
    n, size = len(vacuum.x), jnp.abs(vacuum.x)
    terms = jnp.abs(vacuum.value) + jnp.sum(size * matvec(jnp.abs(vacuum.hessian[:n, :n]), size))
    return jnp.cbrt(_QUIET * energy / (EPS * terms + TINY))


def _edges(sizes: _Sizes, end: Scalar, elements: int) -> Float[Array, " elements+1"]:
    """Edges that are evenly spaced in the core, and in a geometric series outside it."""
    core = 1 / jnp.maximum(sizes.m_W, sizes.m_higgs)
    return core * jnp.sinh(np.linspace(0, 1, elements + 1) * jnp.arcsinh(end / core))


def _first_profile(problem: Problem, sizes: _Sizes, kick: Array, edges: Array) -> Profile:
    """f = f₀, with doublets that rise as a tanh, and the singlets moved by `kick` in the core."""
    r, isospin = by_node(radii(edges))[:, None], problem.isospin
    core = 1 - jnp.tanh((0.7 * sizes.m_W + 0.3 * sizes.m_higgs) * r)
    charged = matvec(isospin.doublets + isospin.barred, problem.vacuum + kick - isospin.centre)
    shift = core * (kick - charged) + core * (1 - core) * matvec(isospin.coupling, kick)
    return Profile(edges=edges, u=jnp.pad(shift, ((0, 0), (1, 0))))


class _Search(NamedTuple):
    best: _Candidate
    latest: _Candidate  # from which the mesh is adapted
    attempts: Integer
    done: Flag


def _least_energy(problem: Problem, sizes: _Sizes, elements: int, skip: Flag) -> _Candidate:
    """Try each start and then adapt the mesh, in one loop, so that V is compiled into it once."""
    starts, first_edges = len(sizes.kicks), _edges(sizes, _REACH / sizes.lightest, elements)

    def adapted(found: _Candidate) -> Profile:
        profile, errors = found.relaxed.profile, found.estimate.by_element
        longer = _edges(sizes, _EXTENSION * profile.edges[-1], elements)
        is_short = found.estimate.tail > jnp.sum(errors)
        return remeshed(profile, choose(is_short, longer, share_out_error(profile.edges, errors)))

    def attempt(now: _Search) -> _Search:
        is_start, best = now.attempts < starts, now.best
        fresh = _first_profile(problem, sizes, sizes.kicks[now.attempts % starts], first_edges)
        relaxed = relax(problem, choose(is_start, fresh, adapted(now.latest)))
        new = _Candidate(relaxed=relaxed, estimate=estimate(problem, relaxed.profile))
        is_lower = ~best.is_sphaleron | (new.estimate.energy < best.estimate.energy * (1 - _AIM))
        is_better = new.is_sphaleron & jnp.where(is_start, is_lower, ~(new.error > best.error))
        # A minimum that a longer mesh lets run away was held only by the end of the shorter one.
        best = choose(
            (now.attempts == 0) | is_better | (~is_start & relaxed.has_run_away), new, best
        )
        latest, attempts = choose(is_start, best, new), now.attempts + 1
        is_final = ~latest.relaxed.is_minimum | (best.error < _AIM)
        done = (attempts >= starts) & (is_final | (attempts >= starts + _MOST_ADAPTATIONS))
        return _Search(best=best, latest=latest, attempts=attempts, done=done)

    profile, one, no = _first_profile(problem, sizes, sizes.kicks[0], first_edges), 1.0, np.False_
    blank = _Candidate(
        relaxed=Relaxed(profile, decrement=one, is_minimum=no, has_run_away=no, is_finite=~no),
        estimate=Estimate(energy=one, by_element=jnp.ones(elements), tail=one, virial=one),
    )
    first = _Search(best=blank, latest=blank, attempts=0, done=skip)
    return jax.lax.while_loop(lambda now: unmerged(~now.done), attempt, first).best


def _greatest_barred(isospin: Isospin, phi: Float[Array, "points n"]) -> Float[Array, " n"]:
    barred = matvec(isospin.barred, phi - isospin.centre)
    return barred[jnp.argmax(norm(barred))]


@functools.partial(kernel, static=1, on_device=True)
def solve(
    elements: int,
    V: Function,
    guess: Float[Array, " n"],
    T: Scalar,
    g: Scalar,
    isospin: Isospin,
    code: Integer,
) -> Solution:
    """The sphaleron in the minimum below `guess`, unless the input's `code` has failed."""
    rough, size = vev(isospin, guess), norm(guess - isospin.centre)
    is_broken, stray = rough > _ZERO**2 * size, _greatest_barred(isospin, guess[None])
    is_valid = jnp.isfinite(size + T + g) & (T >= 0) & (g > 0)
    code = first_failure((code != Code.ok, code), (~is_valid, Code.bad_input))
    scales, potential = Scales(large=size, small=rough), lambda x: V(x[:-1], x[-1])
    goes_on = (code == Code.ok) & is_broken
    found = descend(
        potential, guess, scales, 0.05 * rough, fixed=T[None], max_steps=jnp.where(goes_on, 150, 0)
    )
    v = vev(isospin, found.x)
    stray = jnp.where(is_broken, _greatest_barred(isospin, found.x[None]), stray)
    code = first_failure(
        (code != Code.ok, code),
        (~is_broken & (norm(stray) > _ZERO * size), Code.other_representation),
        (~is_broken, Code.no_vev),
        (found.outcome == Outcome.not_finite, Code.not_finite),
        (found.outcome == Outcome.runaway, Code.unbounded),
        (norm(stray) > _ZERO * jnp.maximum(v, rough), Code.other_representation),
        (v < _ZERO * rough, Code.no_vev),
        (found.outcome != Outcome.minimum, Code.not_converged),
    )

    sizes = _sizes(isospin, found, g)
    problem = Problem(
        V=V,
        T=T,
        g=g,
        vacuum=found.x,
        isospin=isospin,
        mu=1.3 * sizes.m_W,  # With this, f₀ is one half where the Standard Model's f is.
        quiet_radius=_quiet_radius(found, energy=2 * v / g),
    )
    best = _least_energy(problem, sizes, elements, skip=code != Code.ok)
    profile = best.relaxed.profile
    in_core = _greatest_barred(isospin, found.x + profile.u[:, 1:])
    stray = jnp.where(code == Code.ok, in_core, stray)
    code = first_failure(
        (code != Code.ok, code),
        (~best.relaxed.is_finite, Code.not_finite),
        (best.relaxed.has_run_away, Code.seeds_decay),
        (~best.relaxed.is_minimum, Code.not_converged),
        # A field of the relative size x changes the energy by about x².
        (norm(stray) ** 2 > _AIM * v**2, Code.other_representation),
        (~(best.error < _RTOL) | ~(jnp.abs(best.estimate.virial) < _VIRIAL), Code.inaccurate),
    )
    values = smooth_parts(problem, profile, 4 * np.pi * best.estimate.energy)
    return Solution(
        values=blank_unless(code == Code.ok, values),
        problem=problem._replace(V=None),  # type: ignore[arg-type]
        error=blank_unless(code == Code.ok, best.error),
        code=code,
        stray=stray,
    )
