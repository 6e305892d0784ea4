"""Every private interface of JAX that ctjax imports, each with what we assume of it.

`self_check.py` tests these assumptions at first use. The plain driver needs none of them, so a
name that a new JAX lacks must not stop the import: it is only noted in `MISSING`.

Most of them concern the *jaxpr*, JAX's record of a traced function. That of `2 * sin(x)` is

    inputs a;   b = sin a;   c = mul 2.0 b;   outputs c

Each operation is an *equation* (`JaxprEqn`). It has a `primitive` such as `sin`, settings in
`params`, operands in `invars` and results in `outvars`. An operand is an *atom*: a variable (`Var`)
such as b, or a `Literal` such as 2.0. Its `aval` gives its shape and dtype. A *closed* jaxpr also
holds the values of the constant arrays that it uses. A loop or a branch is one equation, with the
jaxprs of its *bodies* among its `params`. The *carry* of a loop is the state that one pass hands to
the next. A *trace* is the object that JAX keeps for a running transformation.
"""

import contextlib
import copyreg
import functools
import importlib
import os
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from .._arrays import Array
from .function import SEALED

MISSING: list[str] = []


def _find(module: str, name: str) -> Any:
    """Import a name from JAX. If it is gone, note that in `MISSING` and return an empty class."""
    try:
        return getattr(importlib.import_module(module), name)
    except (ImportError, AttributeError):
        MISSING.append(f"{module}.{name}")
        return type(name, (), {})


if TYPE_CHECKING:
    # Their attributes differ between versions of JAX, so mypy is told only their names.
    class ShapedArray(Any): ...

    class Jaxpr(Any): ...

    ClosedJaxpr: TypeAlias = Any

    class JaxprEqn(Any): ...

    class Literal(Any): ...

    class Primitive(Any): ...

    class Var(Any): ...
else:
    ShapedArray = _find("jax.core", "ShapedArray")
    ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Primitive, Var = (
        _find("jax.extend.core", name)
        for name in ("ClosedJaxpr", "Jaxpr", "JaxprEqn", "Literal", "Primitive", "Var")
    )
Zero = _find("jax.interpreters.ad", "Zero")
instantiate_zeros = _find("jax.interpreters.ad", "instantiate_zeros")
is_undefined_primal = _find("jax.interpreters.ad", "is_undefined_primal")
bdim_at_front = _find("jax.interpreters.batching", "bdim_at_front")
eval_context = _find("jax.core", "eval_context")
_eval_jaxpr = _find("jax.core", "eval_jaxpr")
_find_top_trace = _find("jax.extend.core", "find_top_trace")
_jaxprs_in_params = _find("jax.extend.core", "jaxprs_in_params")
_dce_jaxpr = _find("jax.interpreters.partial_eval", "dce_jaxpr")
_serialize = _find("jax.experimental.serialize_executable", "serialize")
_deserialize = _find("jax.experimental.serialize_executable", "deserialize_and_load")

# Transformations.
# We assume that the running trace is known by the name of its class, that a tracer of `grad` holds
# its value as `primal`, and that one of `vmap` holds it as `val` if it has no `batch_dim`.

_IMMEDIATE = ("JVPTrace", "LinearizeTrace", "BatchTrace")


def is_outside_transformations() -> bool:
    """Whether no transformation at all is running."""
    return type(_find_top_trace(())).__name__ == "EvalTrace"


def is_surely_immediate() -> bool:
    """Whether operations are sure to be computed now, as under `grad` or `vmap` but not `jit`."""
    trace = _find_top_trace(())
    while type(trace).__name__ in _IMMEDIATE:
        trace = getattr(trace, "parent_trace", None)
    return type(trace).__name__ == "EvalTrace"


def value_of(leaf: Array) -> Array | None:
    """The value of an array, which is known under `grad`. None under `jit` and `vmap`."""
    while isinstance(leaf, jax.core.Tracer):
        if hasattr(leaf, "primal"):
            leaf = leaf.primal
        elif getattr(leaf, "batch_dim", 0) is None:  # `jacfwd` maps only the tangents.
            leaf = leaf.val
        else:
            return leaf.to_concrete_value()
    return leaf


# Jaxprs.
# We assume that one can be built by hand from the equations of others, and that calls, loops and
# branches keep their bodies under the names below.

Atom: TypeAlias = "Var | Literal"
Body: TypeAlias = Callable[..., list[Array]]
_CALLS = {
    "jit": "jaxpr",
    "pjit": "jaxpr",
    "checkpoint": "jaxpr",
    "remat2": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
}
_LOOPS = {"scan": ["jaxpr"], "while": ["cond_jaxpr", "body_jaxpr"]}


def run_jaxpr(jaxpr: Jaxpr, *inputs: Array) -> list[Array]:
    """The outputs of a jaxpr that has no constants."""
    return _eval_jaxpr(jaxpr, (), *inputs)


def opened(traced: ClosedJaxpr) -> tuple[Jaxpr, Sequence[Array]]:
    """A jaxpr and the values of its constants. It may be open already, and then has none."""
    return traced.jaxpr if hasattr(traced, "jaxpr") else traced, getattr(traced, "consts", ())


def build_jaxpr(
    like: Jaxpr, inputs: Sequence[Var], outputs: Sequence[Atom], equations: Sequence[JaxprEqn]
) -> Jaxpr:
    """A jaxpr of the given parts, which tracebacks attribute to the same function as `like`."""
    effects = frozenset().union(*(equation.effects for equation in equations))
    return Jaxpr([], inputs, outputs, equations, effects, like.debug_info.with_unknown_names())


def pruned(jaxpr: Jaxpr) -> Jaxpr:
    """A jaxpr without the operations that no output needs."""
    return _dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars), instantiate=True)[0]


def operations_in(equations: Sequence[JaxprEqn]) -> Iterator[str]:
    """The name of each operation, and of each that these call. A sealed call has its own name."""
    for equation in equations:
        callee = str(equation.params.get("name"))
        yield callee if callee.startswith(SEALED) else equation.primitive.name
        for inner in _jaxprs_in_params(equation.params):
            yield from operations_in(inner.eqns)


def callee_of(equation: JaxprEqn) -> tuple[ClosedJaxpr, Sequence[Atom]] | None:
    """If an operation only calls a function, return that function's jaxpr and its arguments.

    Any derivative rule of the call is left behind. For other operations the result is None.
    """
    name, params, given = equation.primitive.name, equation.params, equation.invars
    if name == "custom_linear_solve":
        ends = np.cumsum([*params["const_lengths"]])
        return params["jaxprs"].solve, [*given[ends[1] : ends[2]], *given[ends[3] :]]
    return (params[_CALLS[name]], given) if name in _CALLS else None


def bodies_of(equation: JaxprEqn) -> Sequence[ClosedJaxpr]:
    """The jaxprs inside a loop or a branch; none for any other operation."""
    params = equation.params
    if equation.primitive.name == "cond" and params.get("branches_platforms") is None:
        return params["branches"]
    return [params[name] for name in _LOOPS.get(equation.primitive.name, [])]


def operand_counts(loop: JaxprEqn) -> tuple[int, int]:
    """Return the lengths (a, b) of the first two of the three groups of a loop's operands.

    JAX passes all operands of a loop in one list:

        while:  a constants of the test,  b constants of the body,  the carry
        scan:   a constants of the body,  b arrays of the carry,    the arrays that are scanned

    For a scan they are counted from the shapes. An array that is scanned, or stacked as a result,
    has one axis more outside the body than inside. The constants and the carry have not.
    """
    if loop.primitive.name == "while":
        return loop.params["cond_nconsts"], loop.params["body_nconsts"]
    body = opened(loop.params["jaxpr"])[0]
    whole = lambda outer, inner: sum(a.aval.ndim == b.aval.ndim for a, b in zip(outer, inner))
    carried = whole(loop.outvars, body.outvars)
    return whole(loop.invars, body.invars) - carried, carried


def with_bodies(equation: JaxprEqn, bodies: Sequence[Body], args: list[Array]) -> list[Array]:
    """The same loop or branch around other bodies."""
    if equation.primitive.name == "cond":
        return jax.lax.switch(args[0], bodies, *args[1:])
    a, b = operand_counts(equation)
    first, second, rest = args[:a], args[a : a + b], args[a + b :]
    if equation.primitive.name == "while":
        test, body = lambda c: bodies[0](*first, *c)[0], lambda c: bodies[1](*second, *c)
        return jax.lax.while_loop(test, body, rest)

    def step(carry: list[Array], row: list[Array]) -> tuple[list[Array], list[Array]]:
        found = bodies[0](*first, *carry, *row)
        return found[:b], found[b:]

    params = equation.params
    carry, rows = jax.lax.scan(step, second, rest, params["length"], params["reverse"])
    return carry + rows


# Primitives.
# We assume that their rules are entered in these tables, and that JAX's own are all module-level
# names in JAX.


def define_primitive(
    name: str,
    *,
    types: Callable[..., list[ShapedArray]],
    value: Body | None = None,
    jvp: Callable[..., tuple[list[Array], list[Array]]] | None = None,
    transpose: Body | None = None,
    batch: Callable[..., tuple[list[Array], list[int]]] | None = None,
) -> Primitive:
    """Define a new kind of JAX operation, which returns a list of arrays.

    Args:
        name: What it is called in a jaxpr.
        types: Gives the shapes and dtypes of the results from those of the operands.
        value: Computes the results. Without it, the operation can be traced but not run by JAX.
        jvp: Gives the results and their forward derivatives.
        transpose: For a linear operation, carries weights of the results back to the operands.
        batch: Does the operation under `vmap`, and says which axis of each result is mapped.
    """
    try:
        from jax.interpreters import ad, batching, mlir

        primitive = Primitive(name)
        primitive.multiple_results = True
        primitive.def_abstract_eval(types)
        if value is not None:
            primitive.def_impl(value)
            mlir.register_lowering(primitive, mlir.lower_fun(value, multiple_results=True))
        if jvp is not None:
            ad.primitive_jvps[primitive] = jvp
        if transpose is not None:
            ad.primitive_transposes[primitive] = transpose
        if batch is not None:
            batching.primitive_batchers[primitive] = batch
    except Exception as error:
        MISSING.append(f"a way to define a primitive ({error})")
        return object.__new__(Primitive)
    return primitive


_own_primitives: set[Primitive] = set()


@functools.lru_cache(maxsize=1024)
def is_jaxs_own(primitive: Primitive) -> bool:
    """Whether JAX defines a primitive, so that its name and JAX's version say what it does."""
    if primitive not in _own_primitives:
        for name, module in list(sys.modules.items()):
            if name.startswith("jax._src."):
                values = list(vars(module).values())
                _own_primitives.update(x for x in values if issubclass(type(x), Primitive))
    return primitive in _own_primitives


# Machine code.
# We assume the names of XLA's options, that a compiled program can be turned into bytes, and that
# JAX announces a hit in its own cache by an event.

Code: TypeAlias = tuple[bytes, jax.tree_util.PyTreeDef, jax.tree_util.PyTreeDef]
Options: TypeAlias = dict[str, Any]
# These two passes copy a loop's body for each change they make, and our loops nest deeply.
_SLOW_PASSES = "while-loop-invariant-code-motion,simplify-while-loops"
_this_thread = threading.local()


def cpu_options(optimised: bool, cores: int) -> Options:
    """Options that halve the time to compile on a CPU, at no cost when the code runs."""
    options: Options = {"xla_disable_hlo_passes": _SLOW_PASSES}
    if jax.__version_info__ < (0, 11):
        options["xla_cpu_use_fusion_emitters"] = False
    if not optimised:
        options["xla_backend_optimization_level"] = 0
    if cores == 1 or not optimised:
        options["xla_cpu_parallel_codegen_split_count"] = 1
    return options


@functools.cache
def _watch_jax_cache() -> None:
    """Have JAX set `_this_thread.has_hit` whenever it takes a program from its own cache."""

    def listen(event: str, **_: object) -> None:
        if event == "/jax/compilation_cache/cache_hits":
            _this_thread.has_hit = True

    jax.monitoring.register_event_listener(listen)


def compile_to_code(
    lowered: jax.stages.Lowered, options: Options
) -> tuple[jax.stages.Compiled, Code | None]:
    """A compiled program, and the same as bytes unless it cannot be loaded from those."""
    _watch_jax_cache()
    _this_thread.has_hit = False
    compiled = lowered.compile(options)
    # What JAX has loaded from its own cache serialises without complaint, and then crashes.
    if not _this_thread.has_hit:
        with contextlib.suppress(Exception):  # One that calls Python has no such form.
            return compiled, _serialize(compiled)
    return compiled, None


@contextlib.contextmanager
def _without_false_alarms() -> Iterator[None]:
    """Silence XLA's log while a program loads, unless the user has chosen a level for it.

    On some processors, old versions log errors for each program they load (jax issue 38445).
    """
    from jaxlib import utils

    set_level = getattr(utils, "absl_set_min_log_level", None)
    is_chosen = jax.config.values["jax_logging_level"] not in (None, "NOTSET")
    if jax.__version_info__ >= (0, 12) or set_level is None or is_chosen:
        yield
        return
    set_level(3)
    try:
        yield
    finally:
        level = os.environ.get("TF_CPP_MIN_LOG_LEVEL", "1")
        set_level(int(level) if level.isdigit() else 1)


@functools.cache
def _link_lapack() -> None:
    """Make LAPACK available to loaded code. JAX links it only on first lowering a call to it."""
    with jax.default_device("cpu"):
        jax.jit(jnp.linalg.cholesky).lower(np.eye(2))


def load_code(code: Code, devices: Sequence[jax.Device]) -> jax.stages.Compiled:
    """The program that `compile_to_code` gave as bytes, on devices with the same numbers."""
    if b"lapack" in code[0]:
        _link_lapack()
    with _without_false_alarms():
        return _deserialize(*code, backend=devices[0].client, execution_devices=devices)


def _usual_layout() -> object:
    """Return the object by which JAX marks an array's default layout in memory, if it has one."""
    return None if MISSING else getattr(ShapedArray((), np.float32), "layout", None)


# JAX 0.12 recognises that object with `is`, so the copy that unpickling a program would make is not
# recognised. Pickle is told to call `_usual_layout` instead, which gives the original.
if _usual_layout() is not None:
    copyreg.pickle(type(_usual_layout()), lambda _: (_usual_layout, ()))  # type: ignore[arg-type,return-value]

# A second runtime.
# We assume that a new client has threads of its own, and that `jax.default_device` accepts its
# device.


def new_cpu(number: int) -> jax.Device:
    """A device of a new CPU runtime, which shares no thread with any other."""
    from jaxlib import xla_client

    client: Any = xla_client.make_cpu_client(asynchronous=False, num_devices=number + 1)
    return client.local_devices()[number]
