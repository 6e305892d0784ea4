"""The parts of JAX's loops and branches, read in a way that does not depend on its version."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp

Body = Callable[..., list[Any]]


def unmerged(flag: Any) -> Any:
    """`flag`, by a route that stops XLA from merging the loop around it into one function.

    Merging speeds up inner loops, but LLVM's time grows faster than the size of a function:
    merged outer loops double the time to compile and gain nothing. XLA cannot merge a sort.
    """
    return jax.lax.sort(jnp.stack([flag, True]).astype(jnp.int32))[0] > 0


def bodies_of(equation: Any) -> Sequence[Any]:
    """The jaxprs inside a loop or a branch; none for any other operation."""
    p = equation.params
    names = {"scan": ["jaxpr"], "while": ["cond_jaxpr", "body_jaxpr"]}
    if equation.primitive.name == "cond" and p.get("branches_platforms") is None:
        return p["branches"]
    return [p[name] for name in names.get(equation.primitive.name, [])]


def operand_counts(equation: Any) -> tuple[int, int]:
    """For a scan, how many operands are fixed and carried. For a while, the fixed ones of the test
    and of the body."""
    p = equation.params
    if equation.primitive.name == "while":
        return p["cond_nconsts"], p["body_nconsts"]
    body = getattr(p["jaxpr"], "jaxpr", p["jaxpr"])
    whole = lambda outer, inner: sum(a.aval.ndim == b.aval.ndim for a, b in zip(outer, inner))
    carried = whole(equation.outvars, body.outvars)
    return whole(equation.invars, body.invars) - carried, carried


def with_bodies(equation: Any, bodies: Sequence[Body], args: list[Any]) -> list[Any]:
    """The same loop or branch around other bodies."""
    if equation.primitive.name == "cond":
        return jax.lax.switch(args[0], bodies, *args[1:])
    a, b = operand_counts(equation)
    first, second, rest = args[:a], args[a : a + b], args[a + b :]
    if equation.primitive.name == "while":
        test, body = lambda c: bodies[0](*first, *c)[0], lambda c: bodies[1](*second, *c)
        return jax.lax.while_loop(test, body, rest)

    def step(carry: Any, row: Any) -> Any:
        found = bodies[0](*first, *carry, *row)
        return found[:b], found[b:]

    p = equation.params
    carry, rows = jax.lax.scan(step, second, rest, p["length"], p["reverse"])
    return carry + rows
