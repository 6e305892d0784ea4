"""Turn a user's function into a pytree that is compiled once and differentiated.

The function is read at every call, and traced unless its transcript is a known one. The trace is
cut in two. What depends on the couplings alone, such as a counterterm, is computed once. The rest
becomes a `Function`, whose leaves are those results and whose static part compares by content. So
closures are differentiated like arguments, and neither a fresh lambda nor a new number inside it
compiles anything again.
"""

import contextvars
import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .._reporting.errors import InputError
from .deferred import Named, with_derivatives_of
from .fingerprint import digest
from .function import Function, Program
from .kernels import count_solve, kernel
from .packing import pack, types_of, unpack
from .singularities import at_the_limit
from .stopwatch import uncounted
from .tape import Tape, variables
from .tracers import concrete, is_concrete, is_staging, is_traced
from .tracing import trace_scalar
from .transcript import transcript_of

_MOST_REMEMBERED = 256
_LEAST_COUPLINGS = 512  # They are padded to a power of two, so that most models have one shape.


def _pack(arrays: Sequence[Any]) -> Any:
    size = sum(x.size * (1 + (x.dtype.kind == "c")) for x in arrays)
    return pack([*arrays, np.zeros(max(_LEAST_COUPLINGS, 1 << size.bit_length()) - size)])


class _Keyed:
    """A tape that equals any other with the same operations."""

    def __init__(self, tape: Tape) -> None:
        self.tape, self.key = tape, tape.key

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Keyed) and self.key == other.key


def _evaluator(tape: Tape, given: list[int], own: list[int]) -> tuple[Callable[..., Any], Any, Any]:
    """The tape's outputs from the slots `given`, a field scale and the variables, with limits."""
    jaxpr = tape.jaxpr(given + own, tape.outputs, effects=True)
    singular = tape.jaxpr(given + own, list(tape.singular))

    def evaluate(values: list[Any], length: Any, phi: Any, *rest: Any) -> Any:
        run = lambda part: lambda x: jax.core.eval_jaxpr(part, (), *values, x, *rest)
        if not singular.outvars:
            return run(jaxpr)(phi)
        return at_the_limit(run(jaxpr), run(singular), phi, length)

    return evaluate, jaxpr, singular


@functools.lru_cache(maxsize=_MOST_REMEMBERED)
def _split(keyed: _Keyed, count: int) -> tuple[Program, Program]:
    """The program of the couplings, and that of the first `count` inputs."""
    tape = keyed.tape
    own, numbers, constants = tape.inputs[:count], tape.inputs[count:], list(tape.constants)
    early = tape.depending_on(numbers + constants) - tape.depending_on(own)
    used = [s for step in tape.needed(early, tape.outputs, True) for s in variables(step.inputs)]
    handed = list(dict.fromkeys(s for s in used + variables(tape.outputs) if s in early))
    first = tape.jaxpr(constants + numbers, list(handed))
    evaluate, *jaxprs = _evaluator(tape, handed, own)
    types = lambda slots: types_of([tape.types[slot] for slot in slots])
    constant_types, handed_types = types(constants), types(handed)
    del keyed.tape  # Its constants may be large, or belong to a transformation that has ended.

    def prepare(fixed: Any, length: Any, *numbers: Any) -> Any:
        values = jax.core.eval_jaxpr(first, (), *unpack(fixed, constant_types), length, *numbers)
        return _pack([length, *map(jnp.asarray, values)])

    def potential(couplings: Any, *variables: Any) -> Any:
        return evaluate(unpack(couplings, handed_types, 1), couplings[0], *variables)[0]

    shapes = tuple(shape for shape, _ in types(own))
    return Program(prepare, first), Program(
        potential, *jaxprs, shapes=shapes if shapes[0] else None
    )


def _couplings(_: Any, inputs: tuple[Function, Any, list[Any]]) -> Any:
    prepare, length, numbers = inputs
    return prepare(length, *numbers)


_prepare = kernel(_couplings)


def _prepared(inputs: tuple[Function, Any, list[Any]]) -> Any:
    """The couplings of a `Function`, with their derivatives."""
    if not is_traced(inputs) or is_staging() or not is_concrete(inputs):
        return _prepare((), inputs)
    return with_derivatives_of(Named(_couplings), _prepare((), concrete(inputs)), (), inputs)


def _is_numeric(leaf: Any) -> bool:
    numeric = isinstance(leaf, jax.Array | np.ndarray | np.number | float | int)
    return numeric and not isinstance(leaf, bool)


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


def _numbers(args: PyTree) -> list[Any]:
    """The real arrays in `args`. Kernels take no others, so a complex one counts as two."""
    leaves = (_as_strong(leaf) for leaf in jax.tree.leaves(args) if _is_numeric(leaf))
    return [part for x in leaves for part in ((x.real, x.imag) if x.dtype.kind == "c" else (x,))]


def _constants(tape: Tape) -> list[Any]:
    return [x if is_traced(x) else np.asarray(x) for x in tape.constants.values()]


class Snapshot:
    """A function that is read only once in each process, for the many points of a scan."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        self.readings: dict[Any, tuple[Function, Program]] = {}

    def __call__(self, *args: Any) -> Any:
        return self.function(*args)

    def __reduce__(self) -> Any:
        return Snapshot, (self.function,)


class Foreign:
    """A function that Python has to prepare for each set of arguments."""

    rough: tuple[Callable[..., Any], ...] = ()  # other versions, whose distance is the error

    def source_code(self) -> list[str]:
        """A description that changes with any edit of the function."""
        raise NotImplementedError

    def prepared(self, shapes: Any, args: Any, length: Any) -> tuple[Any, Any]:
        """The function of the same variables that is staged in its place, and its arguments."""
        raise NotImplementedError


@dataclasses.dataclass(frozen=True)
class Opaque:
    """A potential of scalar couplings that is known by `Differences`, which Python can ask."""

    differences: Any
    length: Any = None  # the scale of the field, if it knows that better than its caller

    def __call__(self, *inputs: Any) -> Any:
        count = 1 + (self.differences.m > self.differences.n)
        length = field_scale() if self.length is None else self.length
        return self.differences(inputs[:count], length, inputs[count:])


@functools.lru_cache(maxsize=_MOST_REMEMBERED)
def _opaque_program(differences: Any, shapes: Any, count: int) -> Program:
    def potential(couplings: Any, *variables: Any) -> Any:
        return differences(variables, couplings[0], list(couplings[1 : count + 1]))

    variables = [np.zeros(shape) for shape in shapes]
    traced = jax.make_jaxpr(potential)(_pack([np.zeros(count + 1)]), *variables)
    program = Program(potential, traced.jaxpr, shapes=shapes)
    program.on_host = differences, count
    return program


_field_scale: contextvars.ContextVar[Any] = contextvars.ContextVar("field_scale", default=1.0)


def field_scale() -> Any:
    """The `length` of the potential that is being read, or 1."""
    return _field_scale.get()


_readings: dict[Any, tuple[Function, Program]] = {}  # by transcript


def read(
    function: Callable[..., Any], shapes: tuple[tuple[int, ...], ...], args: PyTree, what: str
) -> tuple[Function, Program]:
    """What `function` computes now: its couplings from the numbers in `args`, and its value."""
    if not callable(function):
        raise InputError(f"{what} must be a function, not {type(function).__name__}.")
    (leaves, structure), numbers = jax.tree.flatten(args), [np.float64(1), *_numbers(args)]

    def of_numbers(*inputs: Any) -> Any:
        rest = iter(inputs[len(shapes) + 1 :])
        whole = lambda leaf: next(rest) + 1j * next(rest) if np.iscomplexobj(leaf) else next(rest)
        merged = [whole(leaf) if _is_numeric(leaf) else leaf for leaf in leaves]
        before = _field_scale.set(inputs[len(shapes)])
        try:
            return function(*inputs[: len(shapes)], *jax.tree.unflatten(structure, merged))
        finally:
            _field_scale.reset(before)

    key: Any
    if isinstance(function, Snapshot):
        known, key = function.readings, (shapes, structure, types_of(numbers))
    else:
        known, key = _readings, transcript_of(of_numbers, [*map(np.zeros, shapes), *numbers])
        key = key and (len(shapes), key)
    if (reading := known.get(key)) is None:
        with uncounted():
            tape = Tape(trace_scalar(of_numbers, shapes, numbers, what), shapes[0] != ())
            prepare, evaluate = _split(_Keyed(tape), len(shapes))
        reading = Function(prepare, _pack(_constants(tape))), evaluate
        if len(known) >= _MOST_REMEMBERED:
            known.clear()
        if key is not None and not is_traced(reading[0]):
            known[key] = reading
    return reading


def stage(
    function: Callable[..., Any],
    shapes: tuple[tuple[int, ...], ...],
    args: PyTree,
    what: str,
    length: Any = np.float64(1),
) -> Function:
    """The scalar `function(*variables, *args)` as a `Function` of variables with given shapes.

    `length` is a scale of the field, for the limits that are taken at singular points.
    """
    if isinstance(function, Foreign):
        function, args = function.prepared(shapes, args, length)
    if isinstance(function, Opaque):
        count_solve()
        own = [length if function.length is None else function.length, *args]
        xp: Any = jnp if is_traced(own) else np
        program = _opaque_program(function.differences, shapes, len(args))
        return Function(program, _pack([xp.asarray(own, float)]))
    prepare, evaluate = read(function, shapes, args, what)
    if evaluate.shapes is not None:
        count_solve()
    return Function(evaluate, _prepared((prepare, length, _numbers(args))))


@kernel
def _slopes(prepare: Function, length: Any, numbers: list[Any], moves: list[Any]) -> Any:
    along = lambda move: jax.jvp(lambda x: prepare(length, *x), (numbers,), (move,))[1]
    return jax.vmap(along)(moves)


def coupling_slopes(
    function: Callable[..., Any], shapes: Any, params: Any, length: Any, names: Sequence[str]
) -> Any:
    """The derivatives of the couplings of `stage`, a row for each of `names` in `params`."""
    numbers = [np.asarray(x, float) for x in _numbers(params)]
    moves = [
        np.multiply.outer([key == name for name in names], np.ones(np.shape(x)))
        for key, x in zip(sorted(params), numbers, strict=True)
    ]
    return _slopes(read(function, shapes, (params,), "The potential")[0], length, numbers, moves)


@functools.lru_cache(maxsize=_MOST_REMEMBERED)
def _whole(keyed: _Keyed, structure: Any) -> Program:
    tape = keyed.tape
    jaxpr = tape.jaxpr([*tape.constants, *tape.inputs], tape.outputs, effects=True)
    del keyed.tape

    def recorded(couplings: Any, *variables: Any) -> Any:
        return structure.unflatten(jax.core.eval_jaxpr(jaxpr, (), *couplings, *variables))

    recorded.__name__ = f"recorded_{digest(structure)}"
    return Program(recorded, jaxpr)


def record(function: Callable[..., Any], *variables: Any) -> tuple[Function, PyTree]:
    """A function with any results, just as it is written, and their shapes."""
    traced, shapes = jax.make_jaxpr(lambda *x: function(*x), return_shape=True)(*variables)
    tape = Tape(traced, stand_ins=False)
    program = _whole(_Keyed(tape), jax.tree.structure(shapes))
    return Function(program, tuple(_constants(tape))), shapes


def with_limits(function: Callable[[Any], PyTree], phi: Any, length: Any) -> PyTree:
    """`function(phi)`, with the limits that `stage` takes at singular points."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(phi)
    tape = Tape(traced)
    evaluate = _evaluator(tape, list(tape.constants), tape.inputs)[0]
    return jax.tree.unflatten(jax.tree.structure(shapes), evaluate(_constants(tape), length, phi))


def shortest_length(points: Any) -> Any:
    """The least coordinate that is not zero, or 1: a `length` for `stage`."""
    xp: Any = jnp if is_traced(points) else np
    sizes = xp.abs(xp.asarray(points))
    least = xp.min(xp.where(sizes > 1e-11 * xp.max(sizes), sizes, np.inf))
    return xp.where(xp.isfinite(least), least, 1.0)
