"""Name a traced function by all that it computes, its derivative rules included.

Functions of one name share their machine code, also between runs. So whatever cannot be read, such
as the backward rule of a `custom_vjp`, makes the name `Unshared`. This file assumes the names under
which JAX's equations hold their parameters.

The name, or *fingerprint*, is a hash of the function's jaxpr, which is JAX's list of its operations
(`internals.py`). A *derivative rule* is a hand-written derivative, given by `jax.custom_jvp`. Two
functions with equal values can differ in it, so it is hashed too. In this file `depth` counts how
many such rules deep the reading is. `function.py` defines `Unshared`.
"""

import enum
import functools
import hashlib
import os
import types
import weakref
from collections.abc import Callable, Hashable
from pathlib import Path

import jax
import numpy as np
from jax.custom_batching import sequential_vmap
from jaxtyping import PyTree

from . import sources
from .function import Program, Shapes, Unshared, digest
from .internals import (
    Atom,
    ClosedJaxpr,
    Jaxpr,
    JaxprEqn,
    Literal,
    Var,
    build_jaxpr,
    is_jaxs_own,
    opened,
    operations_in,
    run_jaxpr,
)

_RULE_DEPTH = 3  # Derivative rules are read to this order, the highest that a gradient needs.
_SIMPLE = (bool, int, float, str, np.dtype, type(None))
# These parameters are functions that are read another way, or that change no result.
_READ_ELSEWHERE = {"jvp_jaxpr_fun", "callback", "computation", "ctx_mesh", "policy"}
_OUR_FOLDER, _JAX_FOLDER = (f"{path}{os.sep}" for path in (sources.ROOT, Path(jax.__file__).parent))
# The rules of JAX's mathematical functions go with its version. Its others wrap the user's code.
_MATHEMATICS = tuple(
    str(Path(_JAX_FOLDER, "_src", part)) for part in ("numpy", "scipy", "nn", "lax/other.py")
)
_names: "weakref.WeakKeyDictionary[Jaxpr, str]" = weakref.WeakKeyDictionary()
_rules: "weakref.WeakKeyDictionary[Jaxpr, tuple[object, Hashable]]" = weakref.WeakKeyDictionary()
_callbacks: dict[int, object] = {}  # This keeps alive whatever is known by its address.


def _describe(item: object, depth: int = 0) -> Hashable:
    """A description of an equation's parameter, free of names and addresses."""
    if isinstance(item, _SIMPLE):
        return item
    if isinstance(item, tuple | list):
        return tuple(_describe(part, depth) for part in item)
    if isinstance(item, ClosedJaxpr | Jaxpr):  # type: ignore[misc]
        jaxpr, constants = opened(item)
        values = [x if isinstance(x, jax.core.Tracer) else np.asarray(x) for x in constants]
        return fingerprint_jaxpr(jaxpr, depth), _describe(values)
    if isinstance(item, jax.core.Tracer):
        return Unshared("tracer")
    if isinstance(item, np.ndarray):
        return item.shape, item.dtype.name, hashlib.sha256(item.tobytes()).hexdigest()
    module = getattr(item, "__module__", None) or type(item).__module__
    if module == sequential_vmap.__module__:  # Its rule for `vmap` is fixed.
        return None
    # Only JAX's and NumPy's own small records are known to print all that they hold.
    is_record = module.split(".")[0] in ("jax", "jaxlib", "numpy", "builtins") and not callable(
        item
    )
    # A newer JAX holds some of its NumPy functions, such as `searchsorted`, in such records too.
    is_record |= isinstance(item, enum.Enum) or {"numpy", "hijax"} <= set(module.split("."))
    text = repr(item)
    return text if is_record and " at 0x" not in text and "..." not in text else Unshared("object")


def _callback_identity(item: object, depth: int = 4) -> Hashable:
    """What a host callback is made of, so that one that is built anew on each trace is known.

    Whatever can change, such as a list, is known by its address: the callback reads it as it runs.
    """
    parts: tuple[object, ...] = ()
    if isinstance(item, types.FunctionType):
        cells = [cell.cell_contents for cell in item.__closure__ or ()]
        parts = (item.__code__, *cells, *(item.__defaults__ or ()))
    elif isinstance(item, functools.partial):
        parts = (item.func, *item.args, *item.keywords.items())
    elif hasattr(item, "callback_func"):
        parts = (item.callback_func,)
    elif isinstance(item, (*_SIMPLE, jax.tree_util.PyTreeDef)):
        return repr(item)
    elif isinstance(item, tuple) or (isinstance(item, dict | list) and not item):
        parts = (repr(type(item)), *item)
    if parts and depth:
        return tuple(_callback_identity(part, depth - 1) for part in parts)
    _callbacks[id(item)] = item
    return id(item)


def _source_of_rule(file: str) -> str:
    """A hash of the code that one of our own derivative rules can run inside a potential."""
    if Path(file) == sources.ROOT / "_numerics" / "implicit.py":  # Any solver may hand it a rule.
        return sources.fingerprint_source()
    own = {sources.module_of(file)} if file.startswith(_OUR_FOLDER) else set()
    return sources.fingerprint_modules(sources.modules_under("_potential") | own)


def _traced_rule(equation: JaxprEqn, primal: Jaxpr, depth: int) -> Hashable:
    """Describe the derivative rule of one `custom_jvp` by tracing it.

    JAX then keeps the rule as it has been traced here.
    """
    inputs = [Var(atom.aval) for atom in equation.invars]
    alone = build_jaxpr(primal, inputs, equation.outvars, [equation.replace(invars=inputs)])

    def derivative(*args: jax.Array) -> PyTree:
        closed = equation.params["num_consts"]
        own = args[closed:]
        moves = [x if x.dtype.kind in "fc" else np.zeros(x.shape, jax.dtypes.float0) for x in own]
        return jax.jvp(functools.partial(run_jaxpr, alone, *args[:closed]), own, tuple(moves))

    shapes = [jax.ShapeDtypeStruct(var.aval.shape, var.aval.dtype) for var in inputs]
    try:
        return _describe(jax.make_jaxpr(derivative)(*shapes), depth + 1)
    except Exception:  # It will raise again if it is ever needed.
        return Unshared("rule")


def _derivative_rule(equation: JaxprEqn, depth: int) -> Hashable:
    """Describe the derivative rule of a `custom_jvp`.

    A rule of ctjax or of JAX's mathematical functions is known by a hash of source code. Any other
    is traced.
    """
    primal, rule = opened(equation.params["call_jaxpr"])[0], equation.params.get("jvp_jaxpr_fun")
    files = [
        getattr(getattr(part, "debug_info", None), "func_filename", "") or ""
        for part in (primal, rule)
    ]
    if depth >= _RULE_DEPTH:
        return None
    is_fixed = files[1].startswith((_OUR_FOLDER, *_MATHEMATICS))
    if is_fixed and files[0].startswith((_OUR_FOLDER, _JAX_FOLDER)):
        return _source_of_rule(files[1])
    if equation.params.get("symbolic_zeros"):  # It may differ with the inputs that move.
        return Unshared("rule")
    if depth == 0 and primal in _rules and _rules[primal][0] is rule:
        return _rules[primal][1]
    found = _traced_rule(equation, primal, depth)
    if depth == 0 and not isinstance(digest(found), Unshared):
        _rules[primal] = rule, found
    return found


def describe_parameters(equation: JaxprEqn, depth: int = 0) -> tuple[Hashable, ...]:
    """All that an operation depends on besides its name and its inputs."""
    primitive, params = equation.primitive, equation.params
    entries = [
        None if key in _READ_ELSEWHERE else _describe(value, depth)
        for key, value in sorted(params.items())
        if key != "name"
    ]
    if primitive.name == "custom_jvp_call":
        entries.append(_derivative_rule(equation, depth))
    if "callback" in params:
        entries.append(_callback_identity(params["callback"]))
    if primitive.name == "ffi_call" or not is_jaxs_own(primitive):
        entries.append(Unshared("primitive"))
    return tuple(entries)


def fingerprint_jaxpr(jaxpr: Jaxpr, depth: int = 0) -> str:
    """A hash of a jaxpr, apart from the values of its constants, the same in every process."""
    if depth == 0 and jaxpr in _names:
        return _names[jaxpr]
    numbers: dict[Var, int] = {}

    def name(atom: Atom) -> Hashable:
        if isinstance(atom, Literal):
            return np.asarray(atom.val).tolist(), str(np.asarray(atom.val).dtype)
        return numbers.setdefault(atom, len(numbers)), atom.aval.shape, str(atom.aval.dtype)

    lines: list[object] = [[name(var) for var in (*jaxpr.constvars, *jaxpr.invars)]]
    for equation in jaxpr.eqns:
        atoms = [name(atom) for atom in (*equation.invars, *equation.outvars)]
        lines.append((equation.primitive.name, describe_parameters(equation, depth), atoms))
    found = digest((lines, [name(var) for var in jaxpr.outvars]))
    if depth == 0 and not isinstance(found, Unshared):
        _names[jaxpr] = found
    return found


def program_of(
    function: Callable[..., PyTree], *jaxprs: Jaxpr, shapes: Shapes | None = None
) -> Program:
    """The `Program` of a function that runs `jaxprs`, of which the first gives its value."""
    name = digest([function.__name__, *map(fingerprint_jaxpr, jaxprs)])
    return Program(function, name, shapes, list(operations_in(jaxprs[0].eqns)))


def fingerprint_function(function: Callable[..., PyTree], *example_args: PyTree) -> str:
    """A hash of what can be read of `function`, with the constants that it closes over."""
    return str(digest(_describe(jax.make_jaxpr(lambda *args: function(*args))(*example_args))))
