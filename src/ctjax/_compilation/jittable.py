"""`jittable`: call plain Python from inside a compiled program, with its first derivatives.

The program calls back into Python, and a `custom_jvp` asks the same way for the Jacobian J, so
that the tangent J δx is linear and JAX can transpose it.

XLA's threads wait while a callback runs. If the callback's own programs needed those threads, as
any large program does, then a few callbacks at once would leave none and sleep for ever. So the
callbacks of each device are answered by a runtime of their own, with its own threads.

This lets a user put a calculation that Python steers, such as `find_transitions`, inside `jax.jit`
or `jax.vmap`. A *callback* is a call from compiled code to Python, and `custom_jvp` is JAX's way to
give a function a hand-written derivative. An *element* is one set of arguments under `vmap`. An
input is *moving* if it is being differentiated. `__init__.py` defines JAX's other words.
"""

import functools
import math
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Float, PyTree

from .._arrays import Array
from .._reporting.errors import CtjaxError, InputError
from .devices import home_device
from .drivers import current_driver, driver
from .internals import new_cpu
from .packing import Structure, Types, Unpacker, pack, size_of, types_of
from .rounds import Rounds, is_worth_batching
from .settings import check_settings
from .tracers import concrete, is_concrete, is_staging, is_traced, now

Arrays: TypeAlias = list[Array]
Moving: TypeAlias = tuple[int, ...]  # the positions of the inputs that are differentiated
_FAILURES = (CtjaxError, IndexError)  # An index past the last transition is a failure too.
# JAX hands a callback an array of 100 kB or more by a copy in another of XLA's threads, and none
# may be free. So the inputs travel in pieces of this many numbers.
_LONGEST_PIECE = 8192
_CLOSES_OVER = (
    "The function given to `jittable` closes over a value that JAX is tracing, whose derivative "
    "would be lost. Make that value an argument."
)


def _as_array(leaf: object, role: str) -> Array:
    array = leaf if isinstance(leaf, jax.Array) else np.asarray(leaf)
    if getattr(array.dtype, "kind", "O") not in "biufc":
        raise InputError(
            f"The {role} of a `jittable` function must be numbers and arrays, or pytrees of them, "
            f"not {type(leaf).__name__}. Close over any other input, and return only the numbers "
            "that you need, such as `history.transitions[-1].T_nuc`."
        )
    return array


class _Form:
    """The structure and the shapes of a pytree, and its way to and from a list of real arrays."""

    def __init__(self, tree: PyTree, role: str) -> None:
        leaves = jax.tree.leaves(tree)
        self._structure: Structure = jax.tree.structure(tree)
        self._role, self._types = role, types_of([_as_array(leaf, role) for leaf in leaves])

    def flatten(self, tree: PyTree) -> Arrays:
        """The arrays of a tree of this form. A complex one gives two."""
        structure: Structure
        leaves, structure = jax.tree.flatten(tree)
        arrays = [_as_array(leaf, self._role) for leaf in leaves]
        shapes, known = [x.shape for x in arrays], [shape for shape, _ in self._types]
        if structure != self._structure or shapes != known:
            raise InputError(
                f"The {self._role} of a `jittable` function must keep the form that they had for "
                f"the example, {self._structure} with shapes {known}, but are {structure} with "
                f"shapes {shapes}. For many points, use `jax.vmap`."
            )
        flat = []
        for x, (_, dtype) in zip(arrays, self._types):
            if x.dtype.kind == "c" and dtype.kind != "c":
                raise InputError(f"The {self._role} are complex, but were real for the example.")
            if dtype.kind == "c":
                flat += [x.real.astype(float), x.imag.astype(float)]
            else:
                flat.append(x.astype(float) if "f" in (dtype.kind, x.dtype.kind) else x)
        return flat

    def unflatten(self, arrays: Sequence[Array]) -> PyTree:
        rest = iter(arrays)
        return self._structure.unflatten(
            [next(rest) + 1j * next(rest) if t.kind == "c" else next(rest) for _, t in self._types]
        )


def _blank(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """A result of a failed element. An integer is −1, since the status 0 would mean ok."""
    return np.full(shape, {"f": np.nan, "b": False}.get(dtype.kind, -1)).astype(dtype)


def _floats(arrays: Sequence[Array]) -> Arrays:
    return [x for x in arrays if x.dtype.kind == "f"]


def _cut(vector: Array, types: Types) -> Arrays:
    """Cut a vector into arrays with the shapes in `types`."""
    ends = np.cumsum([0, *(math.prod(shape) for shape, _ in types)])
    return [vector[a:b].reshape(shape) for a, b, (shape, _) in zip(ends, ends[1:], types)]


def _joined(arrays: Sequence[Array]) -> Float[np.ndarray, " size"]:
    return np.concatenate([(), *arrays], axis=None)


def _jacobian(
    function: Callable[..., Arrays], point: Arrays, outputs: Types
) -> tuple[Arrays, Float[np.ndarray, "outputs inputs"]]:
    """The results, and the derivatives of those entries that are finite floats; zero elsewhere."""

    def with_values(*inputs: Array) -> tuple[Arrays, Arrays]:
        # A result that is NaN is held still, or 0 × NaN would spoil the others.
        values = concrete(results := function(*inputs))
        pairs = zip(_floats(results), _floats(values))
        return [x if np.isfinite(value).any() else value for x, value in pairs], values

    floats = tuple(entry for entry in outputs if entry[1].kind == "f")
    jacobian = np.zeros((size_of(floats), size_of(types_of(point))))
    if len(jacobian) > jacobian.shape[1]:
        _, push, values = jax.linearize(with_values, *point, has_aux=True)
        try:
            for i, move in enumerate(np.eye(jacobian.shape[1])):
                jacobian[:, i] = _joined(push(*_cut(move, types_of(point))))
            jacobian[~np.isfinite(_joined(_floats(values)))] = 0
            return values, jacobian
        except (TypeError, NotImplementedError):  # A `custom_vjp` has no forward derivative.
            jacobian[:] = 0
    _, pull, values = jax.vjp(with_values, *point, has_aux=True)
    for i in np.flatnonzero(np.isfinite(_joined(_floats(values)))).tolist():
        jacobian[i] = _joined(pull(_cut(np.eye(1, len(jacobian), i)[0], floats)))
    return values, jacobian


@functools.cache
def _runtime_beside(device: jax.Device) -> Callable[[Callable[[], Arrays]], Arrays]:
    """Return a function that runs the callbacks of `device` in turn, on a CPU runtime of theirs."""
    try:
        spare = new_cpu(device.id if device in jax.local_devices(backend="cpu") else 0)
    except Exception as error:
        warnings.warn(
            f"jax {jax.__version__} gives `ctjax.jittable` no runtime of its own ({error}). "
            "A program that makes several calls at once may then never return.",
            stacklevel=1,
        )
        return lambda job: job()
    thread = ThreadPoolExecutor(1, "ctjax-jittable")

    def on_spare(job: Callable[[], Arrays]) -> Arrays:
        # The scope puts back JAX's stack of names, which the lanes of a batch leave in disorder.
        with jax.default_device(spare), jax.named_scope("jittable"):
            return job()

    return lambda job: thread.submit(on_spare, job).result()


class _Call(NamedTuple):
    """What is known of a call while JAX traces it."""

    moving: Moving
    types: Types  # those of one element's inputs
    driver: str
    device: jax.Device


class _Host:
    """A function of real arrays that Python evaluates, wherever JAX is asked for it."""

    def __init__(self, function: Callable[..., Arrays], outputs: Types) -> None:
        self._function, self._outputs = function, outputs
        # JAX knows a callback by its identity, and would compile again for each new one.
        self._callback = functools.cache(lambda *fixed: functools.partial(self._many, *fixed))

    def _types(self, moving: Moving, inputs: Types) -> Types:
        """Those of the results, and of their Jacobian if any input is `moving`."""
        rows = size_of(tuple(entry for entry in self._outputs if entry[1].kind == "f"))
        jacobian = (rows, size_of(tuple(inputs[i] for i in moving))), np.dtype(float)
        return (*self._outputs, jacobian) if moving else self._outputs

    def _one(self, moving: Moving, inputs: Arrays) -> Arrays:
        """Evaluate one element, with its Jacobian if any input moves. A failure gives blanks."""

        def of_moving(*values: Array) -> Arrays:
            changed = dict(zip(moving, values))
            return self._function(*(changed.get(i, x[()]) for i, x in enumerate(inputs)))

        try:
            if not moving:
                return concrete(of_moving())
            values, jacobian = _jacobian(of_moving, [inputs[i] for i in moving], self._outputs)
            return [*values, jacobian]
        except _FAILURES as error:
            if isinstance(error, _WrongResults):
                raise
            slopes = [np.zeros(self._types(moving, types_of(inputs))[-1][0])] if moving else []
            return [*(_blank(*entry) for entry in self._outputs), *slopes]

    def _many(self, call: _Call, batch: tuple[int, ...], *pieces: Array) -> Arrays:
        """The callback. The `pieces` hold the inputs, each with the axes of `batch` in front."""
        moving, types = call.moving, call.types
        stacked = tuple((batch + shape, dtype) for shape, dtype in types)
        stacks = Unpacker(stacked)(_joined(pieces))
        solves = (
            (index, functools.partial(self._one, moving, [np.asarray(x[index]) for x in stacks]))
            for index in np.ndindex(batch)
        )

        def solve_all() -> Arrays:
            tables = [np.empty(batch + shape, dtype) for shape, dtype in self._types(moving, types)]
            with driver(call.driver):
                is_batched = is_worth_batching(math.prod(batch))
                for index, found in Rounds(solves, math.inf, is_batched, reads_once=False):
                    for table, part in zip(tables, found):
                        table[index] = part
            return tables

        return _runtime_beside(call.device)(solve_all)

    def _call_back(self, call: _Call, batch: tuple[int, ...], *inputs: Array) -> Arrays:
        """Ask Python from inside a program. Each `vmap` adds one axis to the `batch`."""
        results = self._types(call.moving, call.types)
        blanks = [jax.ShapeDtypeStruct(batch + shape, dtype) for shape, dtype in results]

        @custom_vmap
        def in_pieces(*inputs: Array) -> Arrays:
            vector = pack(inputs)
            pieces = [vector[i : i + _LONGEST_PIECE] for i in range(0, len(vector), _LONGEST_PIECE)]
            return jax.pure_callback(self._callback(call, batch), blanks, *pieces)

        @in_pieces.def_vmap
        def _(size: int, are_mapped: list[bool], *inputs: Array) -> tuple[Arrays, list[bool]]:
            stacks = [
                x if is_mapped else jnp.broadcast_to(x, (size, *np.shape(x)))
                for x, is_mapped in zip(inputs, are_mapped)
            ]
            return self._call_back(call, (size, *batch), *stacks), [True] * len(blanks)

        return in_pieces(*inputs)

    def ask(self, moving: Moving, *inputs: Array) -> Arrays:
        """The results, and then their Jacobian in the `moving` inputs if there are any."""
        if is_concrete(inputs) and not is_staging():
            with now():
                return list(map(jnp.asarray, self._one(moving, list(concrete(inputs)))))
        call = _Call(
            moving=moving, types=types_of(inputs), driver=current_driver(), device=home_device()
        )
        return self._call_back(call, (), *inputs)


class _WrongResults(InputError):
    """The results have another form than for the example, which is no failure of one element."""


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _values(host: _Host, *inputs: Array) -> Arrays:
    """The function's results. JAX takes their derivative from `_first_derivative`."""
    return host.ask((), *inputs)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _values_and_jacobian(host: _Host, moving: Moving, *inputs: Array) -> Arrays:
    """The results and their Jacobian. `_second_derivative` refuses to differentiate these."""
    return host.ask(moving, *inputs)


def _moving(tangents: Sequence[Array]) -> Moving:
    """The positions of the inputs whose tangent is not known to be zero."""
    is_still = lambda move: isinstance(move, SymbolicZero) or move.dtype == jax.dtypes.float0
    return tuple(i for i, move in enumerate(tangents) if not is_still(move))


def _still(value: Array) -> Array:
    """A zero tangent for `value`, of the special dtype that JAX wants if it is not a float."""
    is_float = value.dtype.kind == "f"
    return jnp.zeros_like(value) if is_float else np.zeros(value.shape, jax.dtypes.float0)


def _first_derivative(host: _Host, inputs: Arrays, tangents: Arrays) -> tuple[Arrays, Arrays]:
    """Return the results and their change J δx, which is zero for a result that is not finite."""
    if not (moving := _moving(tangents)):
        return (values := _values(host, *inputs)), list(map(_still, values))
    *values, jacobian = _values_and_jacobian(host, moving, *inputs)
    if not (floats := _floats(values)):
        return values, list(map(_still, values))
    is_finite = jnp.isfinite(jnp.concatenate([x.ravel() for x in floats]))
    move = jnp.concatenate([jnp.ravel(tangents[i]) for i in moving])
    # Selecting on both sides gives a failed element a zero gradient, even under a weight of NaN.
    change = jnp.where(is_finite, jacobian @ jnp.where(is_finite.any(), move, 0.0), 0.0)
    changes = iter(_cut(change, types_of(floats)))
    return values, [next(changes) if x.dtype.kind == "f" else _still(x) for x in values]


def _second_derivative(
    host: _Host, moving: Moving, inputs: Arrays, tangents: Arrays
) -> tuple[Arrays, Arrays]:
    if _moving(tangents):
        raise InputError(
            "A `ctjax.jittable` function has first derivatives only, so it cannot give second or "
            "higher ones, as `jax.hessian` asks. Take differences of its gradient, or "
            "differentiate the function itself."
        )
    return (found := _values_and_jacobian(host, moving, *inputs)), list(map(_still, found))


_values.defjvp(_first_derivative, symbolic_zeros=True)
_values_and_jacobian.defjvp(_second_derivative, symbolic_zeros=True)


def _results_for(function: Callable[..., PyTree], example: PyTree) -> PyTree:
    """Call the function on the example, and explain the ways in which that can fail."""
    if not is_concrete(example):
        raise InputError("The example of `jittable` must be plain numbers: make it outside `jit`.")
    try:
        with now():
            results = function(*example)
    except jax.errors.UnexpectedTracerError as error:
        raise InputError(_CLOSES_OVER) from error
    except _FAILURES as error:
        raise CtjaxError(
            "`jittable` learns its shapes from an example at which the function succeeds, but "
            f"there it raised {type(error).__name__}: {error}",
            getattr(error, "status", None),
        ) from error
    if is_traced(results):
        raise InputError(_CLOSES_OVER)
    return results


def jittable(function: Callable[..., PyTree], *example: PyTree) -> Callable[..., PyTree]:
    """Make any function, even of a whole history, usable under `jit`, `vmap`, `scan` and `grad`.

    The solvers are not compiled into your program. It calls back into Python, where `function`
    runs as a plain call would, so it is ready in seconds. Under `vmap` the elements are solved
    together, like the points of a scan, so `function` must not change any shared state.

    Where `function` raises `CtjaxError` or `IndexError`, that element is NaN with a zero gradient;
    its integers are −1 and its flags false. There are first derivatives, forward and reverse, but
    no higher ones.

    Args:
        function: From pytrees of arrays to a pytree of arrays. It may use any Python.
        *example: Arguments at which it succeeds. It is called once, to learn the shapes.

    Example:
        >>> def T_nuc(E):
        ...     return ctjax.find_transitions(ctjax.models.high_t, {"E": E}).transitions[-1].T_nuc
        >>> f = ctjax.jittable(T_nuc, 0.04)
        >>> print("{:.2f} {:.2f}".format(*jax.jit(jax.value_and_grad(f))(0.04)))
        85.46 273.74
    """
    if not callable(function):
        raise InputError(f"`jittable` takes a function first, not {type(function).__name__}.")
    check_settings()
    arguments = _Form(example, "arguments")
    example = arguments.unflatten([x[()] for x in arguments.flatten(example)])
    example = concrete(example) if is_traced(example) and is_concrete(example) else example
    results = _Form(first := _results_for(function, example), "results")
    outputs = types_of(results.flatten(jax.tree.map(np.asarray, first)))

    def flat(*inputs: Array) -> Arrays:
        found = function(*arguments.unflatten(inputs))
        try:
            arrays = results.flatten(found)
        except InputError as error:
            raise _WrongResults(str(error)) from None
        if any(x.dtype.kind == "f" and t.kind != "f" for x, (_, t) in zip(arrays, outputs)):
            raise _WrongResults("A result is a float, but was an integer for the example.")
        return [x.astype(dtype) for x, (_, dtype) in zip(arrays, outputs)]

    host = _Host(flat, outputs)

    @functools.wraps(function, updated=())
    def jittable_function(*args: PyTree) -> PyTree:
        check_settings()
        return results.unflatten(_values(host, *arguments.flatten(args)))

    return jittable_function
