"""Compile our kernels quickly, and keep their traces on disk beside JAX's compilation cache.

JAX's cache spares the compiler but not the tracing, which takes half as long. A stored trace is
keyed by the model's whole traced program, our source and JAX's version, so it is never stale.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import sys
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import jax
import jax.export
import jax.numpy as jnp
import numpy as np

from .tracers import is_staging, is_traced

Kernel = TypeVar("Kernel", bound=Callable[..., Any])
OPAQUE = "opaque"  # in the name of a program that its fingerprint does not fully describe
_single_run = False


def prepare_single_run() -> None:
    """Favour the time to the first result: optimise less, and store traces for the next process."""
    global _single_run
    _single_run = True
    jax.config.update("jax_traceback_in_locations_limit", 0)


def _compiler_options() -> dict[str, Any]:
    """Options that halve the time to compile our kernels on a CPU, at no cost when they run."""
    if jax.default_backend() != "cpu":
        return {}
    # These two passes copy a loop's body for each change they make, and our loops nest deeply.
    options: dict[str, Any] = {
        "xla_disable_hlo_passes": "while-loop-invariant-code-motion,simplify-while-loops"
    }
    if jax.__version_info__ < (0, 11):
        options["xla_cpu_use_fusion_emitters"] = False
    if _single_run:
        options["xla_backend_optimization_level"] = 0
    return options


@functools.cache
def _environment() -> str:
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(path.read_bytes())
    versions = [sys.modules[name].__version__ for name in ("jax", "jaxlib", "diffrax")]
    return f"{digest.hexdigest()} {versions} {jax.default_backend()}"


def _store(path: Path, content: bytes) -> None:
    with contextlib.suppress(OSError):  # A full or read-only disk only costs time.
        path.parent.mkdir(parents=True, exist_ok=True)
        partial = path.with_suffix(f".{uuid.uuid4().hex}")
        partial.write_bytes(content)
        os.replace(partial, path)


def _from_disk(function: Callable[..., Any], structure: Any, types: Any) -> Callable[..., Any]:
    """`function` of flat leaves, traced by this process or by an earlier one."""
    name = f"{function.__module__}.{function.__name__} {structure} {types}"
    key = hashlib.sha256(f"{name} {_environment()}".encode()).hexdigest()
    path = Path(jax.config.jax_compilation_cache_dir, "traces", key)  # type: ignore[attr-defined]
    try:
        content, results = pickle.loads(path.read_bytes())
        exported = jax.export.deserialize(content)
    except Exception:  # missing or damaged

        def flat(*leaves: Any) -> list[Any]:
            nonlocal results
            outputs, results = jax.tree.flatten(function(*structure.unflatten(leaves)))
            return outputs

        shapes = [jax.ShapeDtypeStruct(*entry) for entry in types]
        content = jax.export.export(jax.jit(flat))(*shapes).serialize()
        exported = jax.export.deserialize(content)
        _store(path, pickle.dumps((content, results)))
    compiled = jax.jit(exported.call, compiler_options=_compiler_options())
    return lambda *leaves: results.unflatten(compiled(*leaves))


def kernel(function: Kernel, static_argnums: int | tuple[int, ...] = ()) -> Kernel:
    """`jax.jit`, with our compiler options when it is not called inside another transformation."""
    nested = jax.jit(function, static_argnums=static_argnums)
    stored = functools.cache(functools.partial(_from_disk, function))
    storable = functools.cache(lambda structure: OPAQUE not in str(structure))

    @functools.cache
    def outermost() -> Any:
        options = _compiler_options()
        return jax.jit(function, static_argnums=static_argnums, compiler_options=options)

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        if is_staging() or is_traced(args):
            return nested(*args)
        if _single_run and static_argnums == () and jax.config.jax_compilation_cache_dir:  # type: ignore[attr-defined]
            leaves, structure = jax.tree.flatten(args)
            if storable(structure):
                types = tuple((np.shape(leaf), jnp.result_type(leaf).name) for leaf in leaves)
                return stored(structure, types)(*leaves)
        return outermost()(*args)

    return cast(Kernel, call)
