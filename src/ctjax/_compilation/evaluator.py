"""The evaluator: the compiled function that gives a model's derivatives at a list of points.

Under the stepped driver the solvers are compiled without the model (`stepping.py`). Whenever one
needs V, ∇V or the Hessian H, it asks the evaluator, which is all that a new model has to compile.
The three requests, `expand`, `change` and `pull`, are defined in `unknown_potential.py`. A point x
holds the m variables: the fields, and then the temperature if V has one.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._arrays import Array, Integer, Scalar
from . import disk_cache
from .devices import home_device, place_of
from .executable import Executable, FlatFunction, compile_one
from .function import Program
from .memo import Memo
from .packing import types_of

_ROWS = 32  # points in one call

Couplings: TypeAlias = Float[Array, " couplings"]
Point: TypeAlias = Float[Array, " m"]  # the fields, and the temperature if V has one
Evaluate: TypeAlias = Callable[[str, Sequence[np.ndarray]], np.ndarray]


def _expand(program: Program, couplings: Couplings, x: Point, orders: int = 3) -> tuple[Array, ...]:
    """V, ∇V and the Hessian H, or only the first two `orders`."""

    def V(point: Point) -> Scalar:
        assert program.shapes is not None
        variables = (point,) if len(program.shapes) == 1 else (point[:-1], point[-1])
        return program.run(couplings, *variables)

    def gradient(point: Point) -> tuple[Point, tuple[Scalar, Point]]:
        both = jax.value_and_grad(V)(point)
        return both[1], both

    if orders == 2:
        return gradient(x)[1]
    hessian, lower = jax.jacfwd(gradient, has_aux=True)(x)
    return *lower, hessian


def _change(
    program: Program, couplings: Couplings, x: Point, shift: Couplings, move: Point
) -> tuple[Array, ...]:
    """δH = V‴ δx for a `move` δx, and the change of V, ∇V and H with a `shift` of the couplings."""
    expansion = functools.partial(_expand, program)
    (_, gradient, hessian), total = jax.jvp(expansion, (couplings, x), (shift, move))
    return total[0] - gradient @ move, total[1] - hessian @ move, total[2]


def _pull(program: Program, couplings: Couplings, x: Point, *weights: Array) -> tuple[Array, ...]:
    """The transpose of `_change`: from weights of V, ∇V and H to those of the couplings and x."""
    if len(weights) == 2:  # which spares the third derivatives
        return jax.vjp(lambda c: _expand(program, c, x, 2), couplings)[1](weights)[0], 0 * x
    (_, gradient, hessian), back = jax.vjp(functools.partial(_expand, program), couplings, x)
    total = back(weights)
    return total[0], total[1] - gradient * weights[0] - weights[1] @ hessian


_OPERATIONS: dict[str, FlatFunction] = {
    "potential_expand": _expand,
    "potential_change": _change,
    "potential_pull": _pull,
}


def _row_by_row(operation: str, program: Program, shared: Sequence[bool]) -> FlatFunction:
    """An operation for the first `count` rows of the arguments that are not `shared`.

    A loop compiles sooner than a `vmap`, costs nothing for unused rows, and batches no LAPACK call.
    """

    def over_rows(count: Integer, *args: Array) -> list[Array]:
        def one(i: Integer) -> Array:
            row = (x if same else x[i] for x, same in zip(args, shared))
            found = _OPERATIONS[operation](program, *row)
            return jnp.concatenate([part.ravel() for part in found])

        store = lambda i, rows: jax.lax.dynamic_update_index_in_dim(rows, one(i), i, 0)
        size, m = len(args[0]), args[1].shape[1]
        width = size + m if operation == "potential_pull" else 1 + m + m * m
        return [jax.lax.fori_loop(0, count, store, jnp.zeros((_ROWS, width)))]

    return over_rows


class Evaluator:
    """Carries out the operations of an `UnknownPotential` for one program.

    The results come as one vector: a row for each point, or for `pull` one result after the other.
    """

    def __init__(self, program: Program, optimised: bool) -> None:
        self._program, self._optimised = program, optimised
        self._compiled: dict[tuple[str, int], Executable] = {}

    def _compile(
        self, operation: str, shared: Sequence[bool], example: Sequence[np.ndarray]
    ) -> Executable:
        """Load or compile one operation, for arguments with the shapes of `example`."""
        function, types = _row_by_row(operation, self._program, shared), types_of(example)
        # One history of a costly potential already pays for optimising what it calls most.
        optimised = self._optimised or (self._program.is_costly and operation == "potential_expand")
        build = lambda: compile_one(function, types, optimised)
        name = (operation, self._program, types, optimised)
        return disk_cache.fetch(name, build, "the derivatives of the potential")

    def __call__(self, operation: str, args: Sequence[np.ndarray]) -> np.ndarray:
        """Carry out an operation. `args` are the couplings, the points and any further inputs.

        The compiled code takes `_ROWS` points, so the points are sent in padded groups.
        """
        batch, m = args[1].shape[:-1], args[1].shape[-1]
        if not batch and (known := self._compiled.get((operation, 2))):  # most calls by far
            vector = np.zeros(1 + len(args[0]) + _ROWS * m)
            vector[0], vector[1 : -_ROWS * m], vector[-_ROWS * m :][:m] = 1, args[0], args[1]
            return known.on_vector(vector)[: 1 + m + m * m]
        shared = [i == 0 or (i == 2 and operation == "potential_change") for i in range(len(args))]
        flat = [
            x if same else np.asarray(x).reshape(-1, *x.shape[len(batch) :])
            for x, same in zip(args, shared)
        ]
        found, key = [], (operation, len(args))
        for start in range(0, len(flat[1]), _ROWS):
            count = min(_ROWS, len(flat[1]) - start)
            rows = [
                x if same else _padded(x[start : start + count]) for x, same in zip(flat, shared)
            ]
            if key not in self._compiled:
                self._compiled[key] = self._compile(
                    operation, shared, [np.array(count, np.int32), *rows]
                )
            found.append(np.asarray(self._compiled[key](np.int32(count), *rows)[0])[:count])
        table = found[0] if len(found) == 1 else np.concatenate(found)
        if operation == "potential_pull":
            return np.append(table[:, :-m].sum(axis=0), table[:, -m:])
        return table.ravel()


def _padded(rows: np.ndarray) -> np.ndarray:
    padded = np.zeros((_ROWS, *rows.shape[1:]))
    padded[: len(rows)] = rows
    return padded


def _by_differences(
    differences: Any, count: int, operation: str, args: Sequence[np.ndarray]
) -> np.ndarray:
    """Carry out the same operations by finite differences, for a potential JAX cannot trace.

    `differences` is from `_foreign/differences.py`. The vector `args[0]` holds the scale of the
    field, and then the `count` couplings.
    """
    m = args[1].shape[-1]
    place = (args[1].reshape(-1, m), args[0][0], args[0][1 : count + 1])
    third = lambda: differences.along_variables(*place)[:, m + 1 :]
    if operation == "potential_pull":
        weights = np.hstack([w.reshape(len(place[0]), -1) for w in args[2:]])
        slopes = differences.along_couplings(range(count), *place)[:, : weights.shape[1]]
        pull = np.einsum("kw,kwc->c", weights, slopes)
        moved = 0 * place[0]
        if len(args) > 4:
            moved = np.einsum("kw,kwm->km", weights[:, m + 1 :], third())
        return np.append(np.pad(pull, (1, len(args[0]) - count - 1)), moved)
    if operation == "potential_change":
        shift = args[2][1 : count + 1]
        table = differences.along_couplings(np.flatnonzero(shift), *place) @ shift[shift != 0]
        table[:, m + 1 :] += np.einsum("kwm,km->kw", third(), args[3].reshape(-1, m))
    else:
        table = differences.expand(*place)
    return table.ravel()


_evaluators: Memo[Evaluator] = Memo(64)


def evaluator_of(program: Program, optimised: bool) -> Evaluate:
    """What carries out the operations of an `UnknownPotential` for one program."""
    if program.on_host is not None:
        return functools.partial(_by_differences, *program.on_host)
    optimised = optimised and not program.is_costly  # The evaluator then decides for itself.
    name = (program, optimised, place_of(home_device()))
    return _evaluators.get(name, lambda: Evaluator(program, optimised))
