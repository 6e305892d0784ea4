"""Turn a user's function into a pytree that kernels can compile once and differentiate.

The function is traced and cut in two. What depends on the couplings alone, such as a
counterterm, is computed once. The rest becomes a `Function`, whose leaves are those results and
whose static part compares by content. So closures are differentiated like arguments, and neither
a fresh lambda nor a new number inside it compiles anything again.
"""

import dataclasses
import functools
import uuid
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend import core
from jaxtyping import PyTree

from .._reporting.errors import InputError
from .fingerprint import fingerprint_jaxpr, is_opaque
from .kernels import OPAQUE
from .surroundings import Surroundings
from .tracers import is_traced

_ARITHMETIC = {"add", "sub", "mul", "div"}
_FOLDABLE = {0.0, 1.0, -1.0, 2.0}  # XLA simplifies these, so they stay in the program.


class _Program:
    """A jaxpr without constants, compiled on demand and equal to any that computes the same."""

    def __init__(self, jaxpr: Any) -> None:
        self.key = fingerprint_jaxpr(jaxpr)
        self.name = f"{OPAQUE} {uuid.uuid4()}" if is_opaque(jaxpr) else self.key
        self.run = jax.jit(lambda *args: jax.core.eval_jaxpr(jaxpr, (), *args))

    def __hash__(self) -> int:
        return hash(self.name)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Program) and self.name == other.name

    def __repr__(self) -> str:
        return self.name


@functools.lru_cache(maxsize=512)
def _shared(program: _Program) -> _Program:
    """The first program that was equal to this one, which holds the compiled code."""
    return program


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Function:
    """A scalar function of its variables, with its couplings as leaves."""

    program: _Program = dataclasses.field(metadata={"static": True})
    couplings: tuple[Any, ...]

    def __call__(self, *variables: Any) -> Any:
        return self.program.run(*self.couplings, *variables)[0]


def _variables(atoms: Any) -> list[Any]:
    return [atom for atom in atoms if not isinstance(atom, core.Literal)]


def _subprogram(jaxpr: Any, inputs: list[Any], equations: list[Any], outputs: Any) -> _Program:
    """The part of `jaxpr` that leads from `inputs` to `outputs`."""
    needed, kept = set(_variables(outputs)), []
    for eqn in reversed(equations):
        if needed.intersection(eqn.outvars):
            needed.update(_variables(eqn.invars))
            kept.append(eqn)
    part = core.Jaxpr(
        [], inputs, list(outputs), kept[::-1], debug_info=jaxpr.debug_info.with_unknown_names()
    )
    return _shared(_Program(part))


def _lift_numbers(equations: Any) -> tuple[list[Any], dict[Any, Any]]:
    """Replace the numbers written in arithmetic by variables."""
    lifted: dict[Any, Any] = {}

    def lift(atom: Any) -> Any:
        is_number = isinstance(atom, core.Literal) and np.result_type(atom.val) == np.float64
        if not is_number or atom.aval.shape or float(atom.val) in _FOLDABLE:
            return atom
        var = core.Var(atom.aval)
        lifted[var] = np.float64(atom.val)
        return var

    return [
        eqn.replace(invars=[lift(atom) for atom in eqn.invars])
        if eqn.primitive.name in _ARITHMETIC
        else eqn
        for eqn in equations
    ], lifted


def _split(traced: Any, n_variables: int) -> tuple[_Program, _Program, list[Any]]:
    """The program of the couplings, the program of the variables, and the constants."""
    jaxpr = traced.jaxpr
    equations, lifted = _lift_numbers(jaxpr.eqns)
    variables = list(jaxpr.invars[:n_variables])
    inputs = [*jaxpr.constvars, *lifted, *jaxpr.invars[n_variables:]]
    varying, coupled = set(variables), set(inputs)
    early, late = [], []
    for eqn in equations:
        if varying.intersection(_variables(eqn.invars)):
            varying.update(eqn.outvars)
            late.append(eqn)
        elif coupled.intersection(_variables(eqn.invars)):
            coupled.update(eqn.outvars)
            early.append(eqn)
        else:
            early.append(eqn)
            late.append(eqn)
    used = [var for eqn in late for var in _variables(eqn.invars)] + _variables(jaxpr.outvars)
    handed = list(dict.fromkeys(var for var in used if var in coupled))
    return (
        _subprogram(jaxpr, inputs, early, handed),
        _subprogram(jaxpr, handed + variables, late, jaxpr.outvars),
        [*traced.consts, *lifted.values()],
    )


_TRACING_ADVICE: dict[Any, str] = {
    jax.errors.TracerArrayConversionError: (
        "calls NumPy, which JAX cannot differentiate. Write `jnp.log(x)` for `np.log(x)`, and so "
        "on, after `import jax.numpy as jnp`."
    ),
    jax.errors.TracerBoolConversionError: (
        "uses a Python `if`, `max` or `min` on a field, the temperature or a coupling. Write "
        "`jnp.where(condition, a, b)`, `jnp.maximum` or `jnp.minimum` instead."
    ),
    jax.errors.ConcretizationTypeError: (
        "turns a field or a coupling into a Python number, as `float` and the `math` module do. "
        "Write `jnp.log(x)` for `math.log(x)`, and so on, after `import jax.numpy as jnp`."
    ),
    jax.errors.TracerIntegerConversionError: (
        "uses an argument as a count or an index. Close over it instead of passing it."
    ),
}


def _trace(function: Callable[..., Any], shapes: Any, numbers: list[Any], what: str) -> Any:
    """Trace a scalar function, and explain the ways in which that commonly fails."""
    variables = [jax.ShapeDtypeStruct(shape, np.float64) for shape in shapes]
    fields = f"{shapes[0][0]} field(s)" if shapes[0] else "its arguments"

    def scalar(*inputs: Any) -> Any:
        result = function(*inputs)
        if not isinstance(result, jax.Array | np.ndarray | np.number | float | int):
            raise InputError(f"{what} must return a scalar, not {type(result).__name__}.")
        if np.shape(result) != () or np.iscomplexobj(result):
            raise InputError(
                f"{what} must return a real scalar, but returned {jax.typeof(result).str_short()}. "
                "It takes one field point `phi` of shape (n,): write `phi[0]` for a single field."
            )
        return jax.numpy.asarray(result, np.float64)

    try:
        traced = jax.make_jaxpr(scalar)(*variables, *numbers)
    except InputError:
        raise
    except Exception as error:
        for cause in (error, error.__cause__):
            if type(cause) in _TRACING_ADVICE:
                raise InputError(f"{what} {_TRACING_ADVICE[type(cause)]}") from error
        raise InputError(
            f"{what} raised {type(error).__name__}: {error}. It was called with {fields}: check "
            "the length of the vacua, its arguments and the names of its parameters."
        ) from error
    _check_indices(traced.jaxpr, what)
    return traced


def _check_indices(jaxpr: Any, what: str) -> None:
    """Refuse `phi[2]` of two fields, which JAX would silently read as `phi[1]`."""
    phi = jaxpr.invars[0]
    literals = {}  # JAX first wraps a negative index around, by a `select_n`.
    for eqn in jaxpr.eqns:
        if eqn.primitive.name == "select_n" and isinstance(eqn.invars[1], core.Literal):
            literals[eqn.outvars[0]] = eqn.invars[1]
        if eqn.primitive.name == "dynamic_slice" and eqn.invars[0] is phi:
            index, n = eqn.invars[1], phi.aval.shape[0]
            index = index if isinstance(index, core.Literal) else literals.get(index)
            if index is not None and not -n <= int(index.val) < n:
                raise InputError(
                    f"{what} reads phi[{int(index.val)}], but the vacua have length {n}."
                )


class _Key:
    """Lets any callable be a cache key, by identity."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function

    def __hash__(self) -> int:
        return id(self.function)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Key) and self.function is other.function


_STAGED: dict[Any, tuple[tuple[_Program, _Program, list[Any]], Surroundings]] = {}
_MOST_STAGED = 256


def _is_numeric(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray | np.number | float | int) and not isinstance(
        leaf, bool
    )


def _as_strong(number: Any) -> Any:
    """A number with a fixed dtype, so that how it was written never decides what compiles."""
    if isinstance(number, int | float):
        return np.float64(number)
    is_weak = isinstance(number, jax.Array) and jax.typeof(number).weak_type
    return (
        jax.lax.convert_element_type(number, np.result_type(number.dtype, float))
        if is_weak
        else number
    )


def stage(
    function: Callable[..., Any], shapes: tuple[tuple[int, ...], ...], args: PyTree, what: str
) -> Function:
    """`function(*variables, *args)` as a `Function` of variables with the given shapes."""
    if not callable(function):
        raise InputError(f"{what} must be a function, not {type(function).__name__}.")
    leaves, structure = jax.tree.flatten(args)
    fixed = tuple(None if _is_numeric(leaf) else (leaf,) for leaf in leaves)
    numbers = [_as_strong(leaf) for leaf in leaves if _is_numeric(leaf)]
    types = tuple((number.shape, number.dtype) for number in numbers)
    key = (_Key(function), shapes, structure, fixed, types)
    known = _STAGED.get(key)
    if known is not None and not known[1].have_changed():
        staged = known[0]
    else:

        def with_fixed(*inputs: Any) -> Any:
            rest = iter(inputs[len(shapes) :])
            merged = [next(rest) if entry is None else entry[0] for entry in fixed]
            return function(*inputs[: len(shapes)], *jax.tree.unflatten(structure, merged))

        surroundings = Surroundings((function, fixed))
        staged = _split(_trace(with_fixed, shapes, numbers, what), len(shapes))
        surroundings.ignore_changes()
        if not is_traced(staged[2]):
            if len(_STAGED) >= _MOST_STAGED:
                del _STAGED[next(iter(_STAGED))]
            with jax.ensure_compile_time_eval():
                staged = (*staged[:2], jax.device_put(staged[2]))
            _STAGED[key] = (staged, surroundings)
    prepare, evaluate, constants = staged
    return Function(evaluate, tuple(prepare.run(*constants, *numbers)))
