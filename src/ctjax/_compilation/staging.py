"""Turn a user's function into a `Function`, a pytree that kernels take and `grad` follows.

The function is read at every call, so a changed global is never stale. Whatever it closes over
becomes a coupling like its arguments, and is differentiated like them.

That is called *staging*, and `stage` does it. `function.py` explains the result, a formula and a
vector of couplings. To *read* a function is to find that formula. `transcript.py` and `reach.py`
first check cheaply whether it is one that has been read before. If not, `splitting.py` traces it,
or `plain.py` does under the plain driver.
"""

import contextvars
import dataclasses
import functools
from collections.abc import Callable, Hashable, Sequence
from types import ModuleType
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from .._arrays import Array, Scalar
from .._reporting.errors import InputError
from . import plain, splitting
from .deferred import Named, can_defer, with_derivatives_of
from .drivers import is_plain
from .function import Function, Program, Shapes, Unshared
from .kernels import kernel
from .memo import Memo
from .packing import types_of
from .reach import reach_of, with_leaves
from .settings import check_settings, without_debugging
from .stopwatch import uncounted
from .tracers import concrete, is_traced
from .transcript import transcript_of

# The couplings as a function of the field's scale and the arguments, and the program they feed.
Reading: TypeAlias = tuple[Function, Program]
_MOST_READINGS = 256
_readings: dict[Hashable, Reading] = {}  # by transcript or by reach
_records: Memo[Function] = Memo(_MOST_READINGS)
_field_scale: contextvars.ContextVar[Scalar] = contextvars.ContextVar("field_scale", default=1.0)


class Snapshot:
    """A function that is read only once in each process, for the many points of a scan."""

    def __init__(self, function: Callable[..., Scalar]) -> None:
        self.function = function
        self.readings: dict[Hashable, Reading] = {}

    def __call__(self, *args: PyTree) -> Scalar:
        return self.function(*args)

    def __reduce__(self) -> tuple[type, tuple[object]]:
        return Snapshot, (self.function,)


class Foreign:
    """The base class of functions that are not written for JAX, such as those in NumPy.

    `stage` calls `prepared` for each set of arguments, and stages what that returns. The subclasses
    are in `_foreign`.
    """

    rough: tuple[Callable[..., Scalar], ...] = ()  # other versions, whose distance is the error

    def source_code(self) -> list[str]:
        """A description that changes with any edit of the function."""
        raise NotImplementedError

    def prepared(
        self, shapes: Shapes, args: PyTree, length: Scalar
    ) -> tuple[Callable[..., Scalar], PyTree]:
        """The function of the same variables that is staged in its place, and its arguments."""
        raise NotImplementedError


@dataclasses.dataclass(frozen=True)
class Opaque:
    """A potential whose formula JAX cannot see, so that its derivatives are finite differences.

    It is called with the variables and then its couplings, which are scalars.
    """

    differences: Any  # Its class lies in `_foreign`, a later layer.
    length: Scalar | None = None  # the scale of the field, if it knows that better than its caller

    def __call__(self, *inputs: Array) -> Scalar:
        count = 1 + (self.differences.m > self.differences.n)
        length = field_scale() if self.length is None else self.length
        return self.differences(inputs[:count], length, inputs[count:])


@functools.lru_cache(maxsize=_MOST_READINGS)
def _opaque_program(differences: Any, shapes: Shapes, count: int) -> Program:
    """The program of an `Opaque` potential with `count` couplings. It calls back into Python."""

    def potential(couplings: Float[Array, " couplings"], *variables: Array) -> Scalar:
        return differences(variables, couplings[0], list(couplings[1 : count + 1]))

    program = Program(potential, Unshared("opaque"), shapes, operations=["pure_callback"])
    program.on_host = differences, count
    return program


def field_scale() -> Scalar:
    """The `length` of the potential that is being read, or 1."""
    return _field_scale.get()


def _reader() -> ModuleType:
    """The module that reads functions for the driver in use."""
    check_settings()
    return plain if is_plain() else splitting


def _is_numeric(leaf: object) -> bool:
    numeric = isinstance(leaf, jax.Array | np.ndarray | np.number | float | int)
    return numeric and not isinstance(leaf, bool)


def _as_strong(number: Array) -> Array:
    """A number with a fixed dtype, so that how it was written never decides what compiles."""
    if isinstance(number, int | float):
        return np.float64(number)
    if isinstance(number, jax.Array) and jax.typeof(number).weak_type:
        return jax.lax.convert_element_type(number, np.result_type(number.dtype, float))
    return number


def _numbers(args: PyTree) -> list[Array]:
    """The real arrays in `args`. Kernels take no others, so a complex one counts as two."""
    leaves = (_as_strong(leaf) for leaf in jax.tree.leaves(args) if _is_numeric(leaf))
    return [part for x in leaves for part in ((x.real, x.imag) if x.dtype.kind == "c" else (x,))]


def _by_reach(function: Callable[..., Scalar], shapes: Shapes, args: PyTree) -> Hashable:
    """A key for a function that leaves no transcript, from all that it can reach; or None."""
    # Numbers are inputs of the reading, so only their kinds count.
    kind_of = lambda x: ("number", np.shape(x), _as_strong(x).dtype.str) if _is_numeric(x) else x
    return reach_of((function, shapes, with_leaves(kind_of, args)))


def read(function: Callable[..., Scalar], shapes: Shapes, args: PyTree, what: str) -> Reading:
    """What `function(*variables, *args)` computes now. Messages call it `what`."""
    if not callable(function):
        raise InputError(f"{what} must be a function, not {type(function).__name__}.")
    reader = _reader()
    (leaves, structure), numbers = jax.tree.flatten(args), [np.float64(1), *_numbers(args)]

    def of_numbers(*inputs: Array) -> Scalar:
        """The function of the variables, the field's scale and the numbers in `args`."""
        rest = iter(inputs[len(shapes) + 1 :])
        whole = lambda leaf: next(rest) + 1j * next(rest) if np.iscomplexobj(leaf) else next(rest)
        merged = [whole(leaf) if _is_numeric(leaf) else leaf for leaf in leaves]
        before = _field_scale.set(inputs[len(shapes)])
        try:
            return function(*inputs[: len(shapes)], *jax.tree.unflatten(structure, merged))
        finally:
            _field_scale.reset(before)

    key: Hashable = None
    known = _readings
    with without_debugging():
        if isinstance(function, Snapshot):
            known, key = function.readings, (reader, shapes, structure, types_of(numbers))
        elif reader is splitting:
            transcript = transcript_of(of_numbers, [*map(np.zeros, shapes), *numbers])
            key = (len(shapes), transcript) if transcript else _by_reach(function, shapes, args)
        if (reading := known.get(key)) is not None:
            return reading
        with uncounted():
            reading = reader.read(of_numbers, shapes, numbers, what)
    if key is not None and not is_traced(reading[0]):
        if len(known) >= _MOST_READINGS:
            known.clear()
        known[key] = reading
    return reading


def _couplings(_: PyTree, inputs: tuple[Function, Scalar, list[Array]]) -> Array:
    """Compute the vector of couplings. The unused argument is the `held` of `deferred.py`."""
    prepare, length, numbers = inputs
    return prepare(length, *numbers)


_prepare = kernel(_couplings)


def _prepared(inputs: tuple[Function, Scalar, list[Array]]) -> Float[Array, " couplings"]:
    """The couplings of a `Function`, with their derivatives."""
    if not is_traced(inputs) or not can_defer(inputs):
        return _prepare((), inputs)
    return with_derivatives_of(Named(_couplings), _prepare((), concrete(inputs)), (), inputs)


def stage(
    function: Callable[..., Scalar],
    shapes: Shapes,
    args: PyTree,
    what: str,
    length: Scalar = np.float64(1),
) -> Function:
    """The scalar `function(*variables, *args)` as a `Function` of variables with given shapes.

    `length` is a scale of the field, for the limits that are taken at singular points.
    """
    if isinstance(function, Foreign):
        function, args = function.prepared(shapes, args, length)
    if isinstance(function, Opaque):
        own = [length if function.length is None else function.length, *args]
        couplings = jnp.asarray(own, float) if is_traced(own) else np.asarray(own, float)
        program = _opaque_program(function.differences, shapes, len(args))
        return Function(program, splitting.pack_couplings([couplings]))
    prepare, evaluate = read(function, shapes, args, what)
    return Function(evaluate, _prepared((prepare, length, _numbers(args))))


@functools.partial(kernel, static=1)
def _slopes(
    moving: tuple[int, ...], prepare: Function, length: Scalar, numbers: list[Array]
) -> Float[Array, "moving couplings"]:
    """The derivatives of the couplings in the `numbers` at the positions `moving`."""

    def at(steps: Float[Array, " moving"]) -> Float[Array, " couplings"]:
        shifts = dict(zip(moving, steps))
        return prepare(
            length, *(x + shifts[i] if i in shifts else x for i, x in enumerate(numbers))
        )

    return jax.jacfwd(at)(np.zeros(len(moving))).T


def coupling_slopes(
    function: Callable[..., Scalar],
    shapes: Shapes,
    params: dict[str, Array],
    length: Scalar,
    names: Sequence[str],
) -> Float[np.ndarray, "names couplings"]:
    """The derivatives of the couplings of `stage`, a row for each of `names` in `params`."""
    numbers = [np.asarray(x, float) for x in _numbers(params)]
    owners = [key for key in sorted(params) for _ in _numbers(params[key])]
    moving = tuple(map(owners.index, names))
    prepare = read(function, shapes, (params,), "The potential")[0]
    slopes = _slopes(moving, prepare, length, numbers)
    if np.isfinite(slopes).all():
        return slopes
    # An infinite slope in one parameter, as of a root at zero, has spoilt the others by 0 × ∞.
    return np.concatenate([_slopes((i,), prepare, length, numbers) for i in moving])


def record(function: Callable[..., PyTree], *variables: Array) -> tuple[Function, PyTree]:
    """Return a function with any results as a `Function`, unchanged, and its results' shapes."""
    return _reader().record(function, *variables)


def record_once(
    function: Callable[[Array], PyTree], x: Array, source: Callable[[Array], PyTree] | None
) -> Function:
    """`record` for a function that follows from `source` alone. It traces only after an edit."""
    key = transcript_of(source, [x]) or reach_of(source) if source else "no source"
    if key is None or is_plain():
        return record(function, x)[0]
    name = (getattr(function, "func", function), x.shape, key)
    return _records.get(name, lambda: record(function, x)[0])


def with_limits(function: Callable[[Array], PyTree], phi: Array, length: Scalar) -> PyTree:
    """`function(phi)`, with the limits that `stage` takes at singular points."""
    return _reader().with_limits(function, phi, length)


def shortest_length(points: Array) -> Scalar:
    """The least coordinate that is not zero, or 1: a `length` for `stage`."""
    xp: ModuleType = jnp if is_traced(points) else np
    sizes = xp.abs(xp.asarray(points))
    least = xp.min(xp.where(sizes > 1e-11 * xp.max(sizes), sizes, np.inf))
    return xp.where(xp.isfinite(least), least, 1.0)
