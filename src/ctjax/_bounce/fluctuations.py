"""The prefactor A = (S/2π)^(d/2) exp(−D/2) of a bounce: refine it, tabulate W, sum the waves.

S is the action, and D is the logarithm of the ratio of fluctuation determinants (`determinant.py`).
W(r) is the matrix of squared masses along the bounce. The bounce is first solved again, more
accurately. W is then evaluated at the points that `partial_waves.py` needs, the stages of its
radial steps. Last, D is summed over the partial waves. A bubble of radius R whose heaviest mass is
m_max needs a number of waves proportional to m_max R.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from .._arrays import Array, Flag, Integer, Scalar
from .._compilation.deferred import Named
from .._compilation.kernels import kernel, result_kernel
from .._numerics.implicit import attach, blank_unless, frozen
from .._numerics.linalg import eigh, second_order
from .._numerics.minimise import smooth_minimum
from .._reporting.status import Code, first_failure
from .derivatives import smooth_action, smooth_profile
from .determinant import Operator, determinant, negative_eigenvalue
from .finish import decay_lengths, finish
from .mesh import (
    Profile,
    by_node,
    evaluate,
    follow_wall,
    path_length,
    radii,
    remeshed,
    winding_share,
)
from .partial_waves import stage_radii

# A is not stationary in the profile, so its error is about the root of the action's.
_RTOL = 1e-10
WAVES_PER_RADIUS = 7.0  # The fit to the high waves holds past this many times m_max R.
_FEWEST_PER_RADIUS = 2.5  # Below this the estimate of the fit's error cannot be trusted either.
_USABLE = 1e-5  # A bounce that misses `_RTOL` but reaches this serves: its error is carried along.
_WORST_ERROR = 0.05  # in ln A, besides a thousandth of D


class Effort(NamedTuple):
    """The sizes that the compiled code is made for: dimensions, partial waves and mesh elements."""

    dim: int
    waves: int
    elements: int = 32


class Refined(NamedTuple):
    """A bounce on a finer mesh."""

    false: Float[Array, " n"]
    profile: Profile
    action: Scalar


@functools.partial(kernel, static=2)
def refine(
    dim: int, elements: int, V: PyTree, false: Array, rough: Profile, code: Integer
) -> tuple[Refined, Scalar, Integer, Flag]:
    """The bounce of the callable pytree `V` near a known one, its error, a code, and its `ok`."""
    floor, gradient, hessian = second_order(V, false)
    mass = jnp.sqrt(jnp.abs(eigh(hessian)[0][0]))
    arc, r = path_length(rough.u), by_node(radii(rough.edges))
    edges = follow_wall(
        r, arc, mass, decay_lengths(_RTOL) + 3, elements, winding_share(arc, rough.u)
    )
    level = lambda phi: V(phi) - jnp.sum(gradient * (phi - false))
    found = finish(level, false, floor, mass, remeshed(rough, edges), dim, _RTOL, code != Code.ok)
    usable = (found.code == Code.inaccurate) & (found.error < _USABLE)
    code = first_failure((code != Code.ok, code), (~usable, found.code))
    refined = Refined(false=false, profile=found.profile, action=found.action)
    return refined, found.error, code, code == Code.ok


def smooth_refined(dim: int, solved: Refined, V: PyTree) -> Refined:
    """A refined bounce, moving with its potential."""
    false = smooth_minimum(V, solved.false)
    profile = smooth_profile(V, false, solved.profile, dim)
    action = smooth_action(V, false, profile, solved.action, dim)
    return Refined(false=false, profile=profile, action=action)


def steps_of(bounce: Refined) -> Float[Array, " steps+1"]:
    """The edges of the radial steps, which cut each element of the mesh in two."""
    edges = bounce.profile.edges
    return jnp.append(radii(edges, np.array([0.0, 0.5])).ravel(), edges[-1])


def places_of(bounce: Refined) -> Float[Array, "points n"]:
    """The field at the stages of each step, and last the false vacuum."""
    u = evaluate(bounce.profile, stage_radii(steps_of(bounce)).ravel())
    return bounce.false + jnp.pad(u, ((0, 1), (0, 0)))


def as_operator(bounce: Refined, matrices: Float[Array, "points n n"]) -> Operator:
    """The operator −∇² + W, from the matrices W at the `places_of` the bounce."""
    edges = steps_of(bounce)
    W = matrices[:-1].reshape(len(edges) - 1, -1, *matrices.shape[1:])
    return Operator(edges=edges, W=W, false=matrices[-1])


def own_operator(V: PyTree, bounce: Refined) -> Operator:
    """The Hessian of the potential along its bounce."""
    return as_operator(bounce, jax.vmap(lambda x: second_order(V, x)[2])(places_of(bounce)))


known_operator = kernel(own_operator)


class Fluctuations(NamedTuple):
    """The numbers of a `Prefactor` that have derivatives."""

    log_prefactor: Scalar
    log_rate: Scalar
    negative_eigenvalue: Scalar
    log_det: Scalar


class Inputs(NamedTuple):
    """All that the sum over waves takes. It holds no model."""

    own: Operator
    extra: list[tuple[Operator, Array]]  # other scalars with their degrees of freedom, in stacks
    action: Scalar
    T: Scalar | None
    scale: Scalar


class Summed(NamedTuple):
    """The outcome of a sum over waves."""

    values: Fluctuations
    error: Scalar  # in ln A
    needed: Scalar  # m_max R, to which the number of waves must be proportional
    code: Integer
    ok: Flag


def fluctuations(effort: Effort, inputs: Inputs) -> Summed:
    """ln A = (d/2) ln(S/2π) − D/2, and ln Γ = ln A − S, where S is S₃/T if there is a T.

    In three dimensions Γ has the further factor √|λ₋|/2π, the rate at which the bubble grows.
    """
    dim, waves, _ = effort
    D, error, needed, code = determinant(dim, waves, True, inputs.own, inputs.scale)
    for stack, dof in inputs.extra:
        more = jax.lax.map(lambda one: determinant(dim, waves, False, one, inputs.scale), stack)
        D, error = D + jnp.sum(dof * more.log), error + jnp.sum(jnp.abs(dof) * more.error)
        needed = jnp.maximum(needed, jnp.max(more.needed))
        code = jnp.where(code == Code.ok, jnp.max(more.code), code)
    eigenvalue = negative_eigenvalue(dim, inputs.own)
    exponent = inputs.action if inputs.T is None else inputs.action / inputs.T
    log_A = dim / 2 * jnp.log(exponent / (2 * np.pi)) - D / 2
    growth = jnp.log(-eigenvalue) / 2 - np.log(2 * np.pi) if dim == 3 else 0.0
    values = Fluctuations(
        log_prefactor=log_A,
        log_rate=log_A + growth - exponent,
        negative_eigenvalue=eigenvalue,
        log_det=D,
    )
    return Summed(values=values, error=error / 2, needed=needed, code=code, ok=code == Code.ok)


@functools.partial(result_kernel, static=1)
def summed(effort: Effort, inputs: Inputs, bounce_error: Scalar, code: Integer) -> Summed:
    """`fluctuations`, with the bounce's share of the error, and NaN unless the result is sharp."""
    values, error, needed, own_code, _ = fluctuations(effort, inputs)
    # Against solved cases, the profile's share of the error stays below this.
    error += jnp.sqrt(bounce_error) * (1 + needed ** (effort.dim - 1)) / 10
    is_sharp = error < _WORST_ERROR + 1e-3 * jnp.abs(values.log_det)
    code = first_failure(
        (code != Code.ok, code),
        (own_code != Code.ok, own_code),
        (effort.waves < _FEWEST_PER_RADIUS * needed, Code.too_thin),
        (~is_sharp & (effort.waves < WAVES_PER_RADIUS * needed), Code.too_thin),
        (~is_sharp | ~jnp.isfinite(values.log_rate + values.negative_eigenvalue), Code.inaccurate),
    )
    values, error = blank_unless(code == Code.ok, (values, error))
    return Summed(values=values, error=error, needed=needed, code=code, ok=code == Code.ok)


def _smooth_fluctuations(effort: Effort, _: tuple[()], inputs: Inputs) -> Fluctuations:
    return fluctuations(effort, inputs).values


def with_waves(effort: Effort, inputs: Inputs, bounce_error: Scalar, code: Integer) -> Summed:
    """`summed`, with the derivatives of its values."""
    found = summed(effort, frozen(inputs), bounce_error, code)
    smooth = Named(_smooth_fluctuations, (effort,))
    return found._replace(values=attach(found.values, smooth, (), inputs, found.ok))
