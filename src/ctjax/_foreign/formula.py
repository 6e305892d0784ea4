"""A recorded function, which runs in NumPy to be checked and in JAX to be solved.

Its derivatives are safe where NumPy's idioms would make them NaN: in the unused branch of a
`where`, at a zero mass, and at equal eigenvalues.
"""

import functools
import traceback
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._arrays import Array
from .._compilation.staging import Snapshot
from .._compilation.tape import sealed
from .._numerics.interpolation import cell_of, rows
from .._numerics.linalg import ranks
from .._numerics.matrix_functions import nth_derivative, spread_eigh
from .._potential.thermal import thermal_derivatives
from .branches import both_ways
from .recording import Operation, Recording, Untraceable, is_users_file
from .stand_ins import Copier
from .variables import as_unknowns, gather, parts, results

# The two carry out the same operations, in another order at most, so they differ by rounding. This
# allows for a million of them in the largest term.
_AGREEMENT = 1e-10
_LEAST_POSITIVE = 1e-100  # The inverse cube of a smaller number, as in a derivative, overflows.
_CONDITIONS = ("less", "less_equal", "equal")


@sealed
def _log(x: Array) -> Array:
    """At a zero mass it is constant: it multiplies m⁴ there."""
    fixed = jax.lax.stop_gradient(jnp.maximum(x, np.finfo(float).tiny))
    return jnp.log(jnp.where(x > _LEAST_POSITIVE, x, fixed))


@functools.partial(sealed, static_argnums=1)
def _steep_power(x: Array, p: float) -> Array:
    """xᵖ for p > 1, whose derivatives vanish with a mass squared."""
    positive = x > _LEAST_POSITIVE
    safe = jnp.where(positive, x, 1.0)
    return jnp.where(positive, jnp.sqrt(safe) * safe ** int(p), 0.0)


def _power(x: Array, p: float) -> Array:
    if p.is_integer():
        return x ** int(p)
    if p > 1:
        return _steep_power(x, p)
    root = jnp.sqrt(jnp.where(x < 0, 1.0, x))
    return root if p > 0 else root ** int(2 * p)


@functools.partial(sealed, static_argnums=1)
def _thermal(x: Array, kind: tuple[bool, int]) -> Array:
    return nth_derivative(thermal_derivatives(kind[0]), kind[1], x)


@sealed
def _eigenvalues(matrix: Float[Array, "n n"]) -> Float[Array, " n"]:
    """`np.linalg.eigvalsh`, which reads the lower triangle."""
    return spread_eigh(jnp.where(np.tri(len(matrix), dtype=bool), matrix, matrix.T))[0]


def _spline(step: Operation, xp: Any, x: Any, numbers: Any = None) -> Any:
    """The table has the left ends of the pieces as its first row, and then their coefficients."""
    if xp is np:
        table = step.detail.table if numbers is None else numbers[:, 0].reshape(step.detail)
        piece = table.T[np.maximum(np.searchsorted(table[0], x, "right") - 1, 0)]
    else:
        table = step.detail.table if numbers is None else numbers.reshape(step.detail)
        piece = rows(table.T, cell_of(*jax.lax.stop_gradient((x, jnp.append(table[0], np.inf)))))
    offset = x - piece[..., 0]
    return functools.reduce(lambda y, k: y * offset + piece[..., k], range(1, len(table)), 0.0)


def _in_jax(step: Operation, args: list[Any]) -> Any:
    name, x = step.name, args[0]
    rules: dict[str, Callable[[], Any]] = {
        "power": lambda: _power(x, step.detail),
        "pow": lambda: jnp.where(x < 0, 1.0, x) ** args[1],
        "log": lambda: _log(x),
        "exp": lambda: jnp.exp(jnp.minimum(x, 300.0)),  # as in an unused branch
        "erf": lambda: jax.scipy.special.erf(x),
        "thermal": lambda: _thermal(x, step.detail),
        "spline": lambda: sealed(lambda *own: _spline(step, jnp, *own))(*args),
        "eigenvalues": lambda: _eigenvalues(x.reshape(step.size, -1)),
        "sort": lambda: jnp.sum(x * (ranks(x) == np.arange(step.size)[:, None]), axis=1),
    }
    return rules[name]() if name in rules else getattr(jnp, name)(*args)


def _in_numpy(step: Operation, args: list[Any], original: Any) -> Any:
    """Each value has a last axis that runs over the points."""
    from scipy.special import erf

    name, x = (
        step.name,
        np.nan_to_num(args[0]) if step.name in ("thermal", "eigenvalues") else args[0],
    )
    rules: dict[str, Callable[[], Any]] = {
        "power": lambda: x**step.detail,
        "pow": lambda: x ** args[1],
        "erf": lambda: erf(x),
        "thermal": lambda: original(x, step.detail[1]),
        "spline": lambda: _spline(step, np, *args),
        "eigenvalues": lambda: np.linalg.eigvalsh(x.T.reshape(-1, step.size, step.size)).T,
        "sort": lambda: np.sort(x, axis=0),
    }
    return rules[name]() if name in rules else getattr(np, name)(*args)


def _carry_out(
    step: Operation, args: list[Any], flags: list[Any], xp: Any, original: Any
) -> tuple[Any, Any]:
    """A value, and where it is undefined. That is kept apart, since a NaN would spread to the
    derivatives of the branch that is used."""
    name, x, any_of = step.name, args[0], lambda flags: functools.reduce(xp.logical_or, flags)
    raised = [flag for flag in flags if flag is not None]
    undefined = any_of(raised) if raised else None
    full = lambda: [
        xp.broadcast_to(False if flag is None else flag, a.shape) for flag, a in zip(flags, args)
    ]
    if name == "slice":
        part = slice(step.detail, step.detail + step.size)
        return x[part], full()[0][part] if raised else None
    if name == "join":
        return xp.concatenate(args), xp.concatenate(full()) if raised else None
    if name == "require":
        return 0 * x, x == 0
    if name == "isnan":
        return 1.0 * any_of([xp.isnan(x), *raised]), None
    if name == "where":
        chosen = xp.where(x != 0, *(False if flag is None else flag for flag in flags[1:]))
        return xp.where(x != 0, *args[1:]), chosen if raised else None
    if name in ("sum", "sort", "eigenvalues") and raised:
        undefined = xp.any(undefined, axis=0, keepdims=True)
    if name == "sum":
        return xp.sum(x, axis=0, keepdims=True), undefined
    value = _in_numpy(step, args, original) if xp is np else _in_jax(step, args)
    if name in _CONDITIONS:
        return 1.0 * (value & ~undefined if raised else value), None  # type: ignore[operator]
    if name in ("log", "pow") or (name == "power" and not step.detail.is_integer()):
        undefined = any_of([x < 0, *raised])
    return value, undefined


class Formula(NamedTuple):
    """Operations, of which the last gives the function's value."""

    operations: tuple[Operation, ...]

    def run(self, inputs: Any, numbers: Any, xp: Any, originals: Any = None) -> Any:
        """The value, from the function's arguments in a row and from its own numbers."""
        needed, last = {len(self.operations) - 1}, len(self.operations) - 1
        for place in range(last, -1, -1):
            needed.update(self.operations[place].inputs if place in needed else ())
        known: dict[int, tuple[Any, Any]] = {}
        for place in sorted(needed):
            step = self.operations[place]
            if step.name == "input":
                known[place] = inputs[step.detail], None
            elif step.name == "numbers":
                known[place] = numbers[step.detail : step.detail + step.size], None
            else:
                args, flags = zip(*(known[i] for i in step.inputs))
                original = (originals or {}).get(place)
                known[place] = _carry_out(step, list(args), list(flags), xp, original)
        value, undefined = known[last]
        return (value if undefined is None else value * xp.where(undefined, np.nan, 1.0))[0]


@functools.lru_cache(maxsize=64)
def in_jax(formula: Formula) -> Snapshot:
    """The formula as a function of its arguments and then of its numbers. It never changes."""

    @jax.jit
    def function(*args: Any) -> Float[Array, ""]:
        return formula.run([jnp.ravel(x).astype(float) for x in args[:-1]], args[-1], jnp)

    return Snapshot(function)


class Traced(NamedTuple):
    """A function as it stood when it was read."""

    formula: Formula
    numbers: Float[np.ndarray, " numbers"]
    originals: dict[int, Callable[..., Any]]


def trace(call: Callable[..., Any], shapes: Sequence[tuple[int, ...]]) -> Traced:
    """Write down `call(copy, *arrays)`, in which `copy(f)` is to be called in place of `f`."""
    recording = Recording()

    def run() -> Any:
        places = [recording.add("input", (), int(np.prod(s)), i) for i, s in enumerate(shapes)]
        arrays = [results(recording, place, shape) for place, shape in zip(places, shapes)]
        value = as_unknowns(call(Copier(recording), *arrays))
        return parts(value)[0].reshape(())[()]

    try:
        with np.errstate(all="ignore"):
            place = gather(recording, [both_ways(recording, run, is_fresh=True)])
    except Exception as error:
        frames = [f for f in traceback.extract_tb(error.__traceback__) if is_users_file(f.filename)]
        line = f"{Path(frames[-1].filename).name}, line {frames[-1].lineno}" if frames else "it"
        reason = f"{line} raised {type(error).__name__} when it was traced ({error})"
        raise recording.refusal or Untraceable(reason) from None
    if recording.refusal is not None:
        raise recording.refusal
    formula = Formula(tuple(recording.operations[: place + 1]))
    return Traced(formula, np.array(recording.numbers), recording.originals)


def verify(traced: Traced, original: Callable[..., Any], points: Sequence[Sequence[Any]]) -> None:
    """Raise `Untraceable` unless the formula gives the original's values. Both use the same J."""

    def value_at(point: Sequence[Any]) -> float:
        try:
            return float(np.real(np.asarray(original(*(np.copy(x)[()] for x in point)))).item())
        except Exception:
            return np.nan

    columns = [np.reshape(column, (len(points), -1)).T for column in zip(*points)]
    numbers = traced.numbers[:, None] * np.ones(len(points))
    with np.errstate(all="ignore"):
        right = np.array([value_at(point) for point in points])
        ours, nudged = (
            traced.formula.run(columns, numbers * factor, np, traced.originals)
            for factor in (1.0, 1 + _AGREEMENT * np.cos(np.arange(len(numbers)))[:, None])
        )
        allowed = _AGREEMENT * np.abs(right) + np.nan_to_num(np.abs(nudged - ours))
        differs = np.isfinite(right) & ~(np.abs(ours - right) <= allowed)
    if np.any(differs) or not np.any(np.isfinite(right)):
        raise Untraceable("its traced copy does not give its values")
