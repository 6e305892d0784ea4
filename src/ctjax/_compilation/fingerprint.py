"""Hashes of what a traced function computes."""

import functools
import hashlib
import os
import types
import weakref
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.extend import core

from . import sources

_RULE_DEPTH = 3  # derivative rules are read to this order, the highest that a gradient needs
_PLAIN = (bool, int, float, str, np.dtype, type(None))
_known: "weakref.WeakKeyDictionary[Any, str]" = weakref.WeakKeyDictionary()
_callbacks: dict[int, Any] = {}  # keeps alive whatever is known by its address


def digest(description: Any) -> str:
    """A short name for anything with a stable `repr`."""
    return hashlib.sha256(repr(description).encode()).hexdigest()


def _describe(item: Any, depth: int = 0) -> Any:
    """A plain description of an equation's parameter, free of names and addresses."""
    if isinstance(item, _PLAIN):
        return item
    if isinstance(item, tuple | list):
        return tuple(_describe(part, depth) for part in item)
    if isinstance(item, core.ClosedJaxpr | core.Jaxpr):
        consts = getattr(item, "consts", ())
        values = tuple(None if isinstance(x, jax.core.Tracer) else np.asarray(x) for x in consts)
        return fingerprint_jaxpr(getattr(item, "jaxpr", item), depth), _describe(values)
    if isinstance(item, np.ndarray):
        return item.shape, item.dtype.name, hashlib.sha256(item.tobytes()).hexdigest()
    text = repr(item)
    return None if callable(item) or " at 0x" in text else text


def _callback_identity(item: Any, depth: int = 4) -> Any:
    """What a host callback is made of, so that one that is built anew on each trace is known."""
    parts: Any = ()
    if isinstance(item, types.FunctionType):
        cells = [cell.cell_contents for cell in item.__closure__ or ()]
        parts = (item.__code__, *cells, *(item.__defaults__ or ()))
    elif isinstance(item, functools.partial):
        parts = (item.func, *item.args, *item.keywords.values())
    elif hasattr(item, "callback_func"):
        parts = (item.callback_func,)
    elif isinstance(item, (*_PLAIN, jax.tree_util.PyTreeDef)):
        return repr(item)
    elif isinstance(item, dict | list | tuple):
        parts = (repr(type(item)), *(item.items() if isinstance(item, dict) else item))
    if parts and depth:
        return tuple(_callback_identity(part, depth - 1) for part in parts)
    _callbacks[id(item)] = item
    return id(item)


@functools.cache
def _trusted_folders() -> tuple[str, ...]:
    return str(Path(jax.__file__).parent) + os.sep, str(Path(__file__).parents[1]) + os.sep


def _source_of_rule(file: str) -> str:
    """A hash of the code that one of our own derivative rules can run inside a potential."""
    if Path(file) == sources.ROOT / "_numerics" / "implicit.py":  # Any solver may hand it a rule.
        return sources.fingerprint_source()
    own = {sources.module_of(file)} if Path(file).is_relative_to(sources.ROOT) else set()
    return sources.fingerprint_modules(sources.modules_under("_potential") | own)


def _derivative_rule(equation: Any, depth: int) -> Any:
    """What a user's `custom_jvp` computes as its derivative. Ours and JAX's go with the version."""
    parts = (equation.params["call_jaxpr"].jaxpr, equation.params.get("jvp_jaxpr_fun"))
    files = [getattr(getattr(p, "debug_info", None), "func_filename", "") or "" for p in parts]
    if depth >= _RULE_DEPTH:
        return None
    if all(file.startswith(_trusted_folders()) for file in files):
        return _source_of_rule(files[1])
    inputs: list[Any] = [core.Var(atom.aval) for atom in equation.invars]
    alone = [equation.replace(invars=inputs)]
    jaxpr = core.Jaxpr([], inputs, equation.outvars, alone, equation.effects, parts[0].debug_info)
    call = functools.partial(jax.core.eval_jaxpr, jaxpr, ())
    shapes = [jax.ShapeDtypeStruct(var.aval.shape, var.aval.dtype) for var in inputs]

    def derivative(*args: Any) -> Any:
        closed = equation.params["num_consts"]
        own = args[closed:]
        moves = [x if x.dtype.kind in "fc" else np.zeros(x.shape, jax.dtypes.float0) for x in own]
        return jax.jvp(functools.partial(call, *args[:closed]), own, tuple(moves))

    return _describe(jax.make_jaxpr(derivative)(*shapes), depth + 1)


def describe_parameters(equation: Any, depth: int = 0) -> tuple[Any, ...]:
    """All that an operation depends on besides its inputs."""
    params = equation.params
    if not params:
        return ()
    entries = [_describe(value, depth) for key, value in sorted(params.items()) if key != "name"]
    if equation.primitive.name == "custom_jvp_call":
        entries.append(_derivative_rule(equation, depth))
    if "callback" in params:
        entries.append(_callback_identity(params["callback"]))
    return tuple(entries)


def fingerprint_jaxpr(jaxpr: Any, depth: int = 0) -> str:
    """A hash of a jaxpr, apart from the values of its constants, the same in every process."""
    if depth == 0 and jaxpr in _known:
        return _known[jaxpr]
    numbers: dict[Any, int] = {}

    def name(atom: Any) -> Any:
        if isinstance(atom, core.Literal):
            return np.asarray(atom.val).tolist(), str(np.asarray(atom.val).dtype)
        return numbers.setdefault(atom, len(numbers)), atom.aval.shape, str(atom.aval.dtype)

    lines: list[Any] = [[name(var) for var in (*jaxpr.constvars, *jaxpr.invars)]]
    for eqn in jaxpr.eqns:
        atoms = [name(atom) for atom in (*eqn.invars, *eqn.outvars)]
        lines.append((eqn.primitive.name, describe_parameters(eqn, depth), atoms))
    found = digest((lines, [name(var) for var in jaxpr.outvars]))
    if depth == 0:
        _known[jaxpr] = found
    return found


def primitives_in(jaxpr: Any) -> set[str]:
    """The names of the operations in a jaxpr and in those that it calls."""
    inner = (primitives_in(j) for eqn in jaxpr.eqns for j in core.jaxprs_in_params(eqn.params))
    return {eqn.primitive.name for eqn in jaxpr.eqns}.union(*inner)


def fingerprint_function(function: Callable[..., Any], *example_args: Any) -> str:
    """A hash of what `function` computes, the constants that it closes over included."""
    return digest(_describe(jax.make_jaxpr(lambda *args: function(*args))(*example_args)))
