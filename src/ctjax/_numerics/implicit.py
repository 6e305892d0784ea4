"""Give derivatives to values that a solver found: differentiate equations, never iterations.

Each rule is written with differentiable operations on its own output, so it holds to any order
and in both modes. The functions passed here must not close over traced values.

If a solver has found x with F(x, θ) = 0, then dx = −(∂F/∂x)⁻¹ (∂F/∂θ) dθ, however x was found. So
solvers run on `frozen` inputs, which carry no derivatives. A `smooth_*` function, such as
`smooth_root`, returns the known x with that formula as its derivative, and `attach` gives a
solver's results the derivatives of such a function.

A *tangent* is a small change such as dx, and a *rule* is a function that computes one. The two
*modes* are forward (`jax.jvp`) and reverse (`jax.grad`). A value is *traced* if JAX is following
it. In the arguments, `inputs` are the θ, and `held` or `solution` is whatever else the rule needs.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import PyTree

from .._arrays import Array, Flag, Scalar
from .._compilation.deferred import Named, can_defer, with_derivatives_of
from .._compilation.tracers import concrete, is_concrete, is_traced
from .linalg import with_slope

Residual = Callable[[Scalar, PyTree, PyTree], Scalar]  # of the root, the solution and the inputs
Along = Callable[[Callable[[PyTree], PyTree]], PyTree]
TangentRule = Callable[[PyTree, PyTree, PyTree, Along], PyTree]


def frozen(tree: PyTree) -> PyTree:
    """`tree` without its derivatives; concrete, if its values are known."""
    if not is_traced(tree):
        return tree
    return concrete(tree) if is_concrete(tree) else jax.lax.stop_gradient(tree)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def with_tangent(rule: TangentRule, value: PyTree, held: PyTree, inputs: PyTree) -> PyTree:
    """`value`, with the tangent `rule(value, held, inputs, along)`.

    `along(f)` is the derivative of `f(inputs)` in the direction in which `inputs` move. The
    motion of `held` counts only in higher derivatives.
    """
    return value


@functools.partial(jax.jit, static_argnums=0)
def _tangent(
    rule: TangentRule, value: PyTree, held: PyTree, inputs: PyTree, moves: list[PyTree]
) -> PyTree:
    """Call the rule. `moves` holds the change of each leaf of `inputs`, or None if it is fixed."""
    leaves, structure = jax.tree.flatten(inputs)
    moving = [i for i, move in enumerate(moves) if move is not None]

    def along(function: Callable[[PyTree], PyTree]) -> PyTree:
        def of_moving(*values: Array) -> PyTree:
            changed = dict(zip(moving, values))
            merged = [changed.get(i, leaf) for i, leaf in enumerate(leaves)]
            return function(jax.tree.unflatten(structure, merged))

        return jax.jvp(of_moving, [leaves[i] for i in moving], [moves[i] for i in moving])[1]

    return rule(value, held, inputs, along)


def _with_tangent_jvp(
    rule: TangentRule, primals: tuple[PyTree, ...], tangents: tuple[PyTree, ...]
) -> tuple[PyTree, PyTree]:
    value = with_tangent(rule, *primals)
    # Inputs that stand still are left out: their derivatives may be NaN, and cost time.
    moves = [
        None if isinstance(move, SymbolicZero) or move.dtype == jax.dtypes.float0 else move
        for move in jax.tree.leaves(tangents[2])
    ]
    if all(move is None for move in moves):
        return value, jax.tree.map(jnp.zeros_like, value)
    return value, _tangent(rule, value, primals[1], primals[2], moves)


with_tangent.defjvp(_with_tangent_jvp, symbolic_zeros=True)


def only_if(condition: Flag, tree: PyTree) -> PyTree:
    """Return `tree`, with zero derivatives unless `condition`, even where they would be NaN."""
    return jax.tree.map(lambda x: jnp.where(condition, x, jax.lax.stop_gradient(x)), tree)


def _guarded(smooth: Named, held: tuple[Flag, PyTree], inputs: PyTree) -> PyTree:
    """Call `smooth`, with zero derivatives if the solve has failed."""
    # Selecting on both sides keeps a failed element's NaN out of its neighbours' gradients.
    ok, solution = held
    return only_if(ok, smooth(solution, only_if(ok, inputs)))


@functools.cache
def _rule_of(guarded: Named) -> TangentRule:
    """The tangent rule that simply differentiates `guarded` in its inputs."""
    return lambda _, held, inputs, along: along(lambda moved: guarded(held, moved))


def attach(
    value: PyTree,
    smooth: Callable[[PyTree, PyTree], PyTree],
    solution: PyTree,
    inputs: PyTree,
    ok: Flag,
) -> PyTree:
    """`value`, with the derivatives of `smooth(solution, inputs)`, or zero where not `ok`.

    `smooth`, a function of a module or `Named`, is traced only when a derivative is asked for.
    """
    if not is_traced(inputs):
        return value
    guarded = Named(_guarded, (smooth if isinstance(smooth, Named) else Named(smooth),))
    if not can_defer((solution, inputs)):
        return with_tangent(_rule_of(guarded), value, (ok, solution), inputs)
    return with_derivatives_of(guarded, value, (ok, solution), inputs)


def symmetric_root_tangent(
    residual: Callable[[PyTree, PyTree], PyTree],
    solve: Callable[[PyTree], PyTree],
    root: PyTree,
    inputs: PyTree,
    along: Along,
) -> PyTree:
    """dx = −(∂F/∂x)⁻¹ dF at the root of F = `residual(root, inputs)`.

    The Jacobian ∂F/∂x must be symmetric, and `solve` applies its inverse.
    """
    push = jax.tree.map(jnp.negative, along(lambda moved: residual(root, moved)))
    return jax.lax.custom_linear_solve(
        lambda v: jax.jvp(lambda x: residual(x, inputs), (root,), (v,))[1],
        push,
        lambda _, right: solve(right),
        symmetric=True,
    )


def blank_unless(ok: Flag, tree: PyTree) -> PyTree:
    """NaN in place of every leaf, unless `ok`."""
    return jax.tree.map(lambda x: jnp.where(ok, x, np.nan), tree)


@functools.cache
def _root_rule(residual: Residual) -> TangentRule:
    def rule(root: Scalar, solution: PyTree, inputs: PyTree, along: Along) -> Scalar:
        slope = with_slope(lambda x: residual(x, solution, inputs), root)[1]
        return along(lambda moved: residual(root, solution, moved)) * (-1 / slope)

    return rule


def smooth_root(residual: Residual, root: Scalar, solution: PyTree, inputs: PyTree) -> Scalar:
    """The known scalar root of F = `residual(root, solution, inputs)`, with dx = −dF/F′."""
    return with_tangent(_root_rule(residual), root, solution, inputs)
