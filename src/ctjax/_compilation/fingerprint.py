"""Hashes of what a traced function computes."""

import functools
import hashlib
import os
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.extend import core


def _describe(item: Any) -> Any:
    """A plain description of an equation's parameter, free of names and addresses."""
    if isinstance(item, core.ClosedJaxpr | core.Jaxpr):
        consts = [_describe(np.asarray(const)) for const in getattr(item, "consts", ())]
        return fingerprint_jaxpr(getattr(item, "jaxpr", item)), consts
    if isinstance(item, np.ndarray):
        return item.shape, item.dtype.name, hashlib.sha256(item.tobytes()).hexdigest()
    if isinstance(item, tuple | list):
        return [_describe(part) for part in item]
    if isinstance(item, bool | int | float | str | np.dtype | np.generic):
        return str(item)
    text = repr(item)
    return None if callable(item) or " at 0x" in text else text


def fingerprint_equations(inputs: Iterable[Any], equations: Iterable[Any], outputs: Any) -> str:
    """A hash of a list of equations that is the same in every process."""
    numbers: dict[Any, int] = {}

    def name(atom: Any) -> Any:
        if isinstance(atom, core.Literal):
            return _describe(np.asarray(atom.val))
        return numbers.setdefault(atom, len(numbers)), atom.aval.shape, str(atom.aval.dtype)

    lines: list[Any] = [[name(var) for var in inputs]]
    for eqn in equations:
        params = [(key, _describe(value)) for key, value in sorted(eqn.params.items())]
        params = [entry for entry in params if entry[0] != "name"]
        lines.append((eqn.primitive.name, params, [name(v) for v in (*eqn.invars, *eqn.outvars)]))
    lines.append([name(var) for var in outputs])
    return hashlib.sha256(repr(lines).encode()).hexdigest()


def fingerprint_jaxpr(jaxpr: Any) -> str:
    """A hash of a jaxpr, apart from the values of its constants."""
    return fingerprint_equations((*jaxpr.constvars, *jaxpr.invars), jaxpr.eqns, jaxpr.outvars)


def is_opaque(jaxpr: Any) -> bool:
    """Whether a jaxpr calls Python that no hash sees: a user's derivative rule or callback."""
    known = tuple(
        str(Path(file).parents[up]) + os.sep for file, up in ((jax.__file__, 0), (__file__, 1))
    )
    for eqn in jaxpr.eqns:
        name = eqn.primitive.name
        if name == "custom_jvp_call":
            parts = (eqn.params["call_jaxpr"].jaxpr, eqn.params.get("jvp_jaxpr_fun"))
            files = [getattr(getattr(p, "debug_info", None), "func_filename", "") for p in parts]
            if not all((file or "").startswith(known) for file in files):
                return True
        elif "callback" in name or name.startswith("custom_") and name != "custom_linear_solve":
            return True
        if any(map(is_opaque, core.jaxprs_in_params(eqn.params))):
            return True
    return False


@functools.cache
def fingerprint_source() -> str:
    """A hash of ctjax's own source."""
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()


def fingerprint_function(function: Callable[..., Any], *example_args: Any) -> str:
    """A hash of what `function` computes, the constants that it closes over included."""
    traced = jax.make_jaxpr(lambda *args: function(*args))(*example_args)
    return hashlib.sha256(repr(_describe(traced)).encode()).hexdigest()
