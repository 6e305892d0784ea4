"""Compile our kernels quickly, and for the command line keep them on disk.

JAX's own cache spares the compiler but not the tracing, which takes as long. A stored kernel is
keyed by the model's whole traced program, our source and JAX's version, so it is never stale.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
import sys
import uuid
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.serialize_executable import deserialize_and_load, serialize

from .fingerprint import fingerprint_source
from .tracers import is_staging, is_traced

Kernel = TypeVar("Kernel", bound=Callable[..., Any])
OPAQUE = "opaque"  # in the name of a program that its fingerprint does not fully describe
# These two passes copy a loop's body for each change they make, and our loops nest deeply.
_SLOW_PASSES = "while-loop-invariant-code-motion,simplify-while-loops"
_folder: Path | None = None


def prepare_single_run(folder: Path | None) -> None:
    """Favour the time to the first result: optimise less, and keep the kernels in `folder`.

    It must be called before JAX's backend starts.
    """
    global _folder
    _folder = folder
    flags = f"--xla_backend_optimization_level=0 --xla_disable_hlo_passes={_SLOW_PASSES}"
    os.environ["XLA_FLAGS"] = f"{flags} {os.environ.get('XLA_FLAGS', '')}"
    jax.config.update("jax_traceback_in_locations_limit", 0)


def _compiler_options() -> dict[str, Any]:
    """Options that halve the time to compile our kernels on a CPU, at no cost when they run."""
    if jax.default_backend() != "cpu":
        return {}
    options: dict[str, Any] = {"xla_disable_hlo_passes": _SLOW_PASSES}
    if jax.__version_info__ < (0, 11):
        options["xla_cpu_use_fusion_emitters"] = False
    if hasattr(os, "sched_getaffinity") and len(os.sched_getaffinity(0)) == 1:
        options["xla_cpu_parallel_codegen_split_count"] = 1
    return options


@functools.cache
def _environment() -> str:
    versions = [sys.modules[name].__version__ for name in ("jax", "jaxlib", "diffrax")]
    # Machine code suits only the processor that it was made on, and homes are often shared.
    machine = (platform.node(), platform.machine(), jax.local_devices()[0].device_kind)
    settings = sorted(item for item in os.environ.items() if item[0].startswith(("XLA_", "JAX_")))
    return f"{fingerprint_source()} {versions} {machine} {settings}"


def _store(path: Path, content: bytes) -> None:
    with contextlib.suppress(OSError):  # A full or read-only disk only costs time.
        path.parent.mkdir(parents=True, exist_ok=True)
        partial = path.with_suffix(f".{uuid.uuid4().hex}")
        partial.write_bytes(content)
        os.replace(partial, path)


def _load(path: Path) -> tuple[Any, Any]:
    """A stored executable and the structure of its results."""
    (code, in_tree, out_tree), skeleton = pickle.loads(zlib.decompress(path.read_bytes()))
    if b"lapack" in code:  # JAX links LAPACK when it first lowers a call to it.
        jax.jit(jnp.linalg.cholesky).lower(np.eye(2))
    executable = deserialize_and_load(code, in_tree, out_tree, execution_devices=jax.devices()[:1])
    return executable, jax.tree.structure(skeleton)


def _from_disk(function: Callable[..., Any], structure: Any, types: Any) -> Callable[..., Any]:
    """`function` of flat leaves, compiled by this process or by an earlier one."""
    name = f"{function.__module__}.{function.__name__} {structure} {types} {_environment()}"
    path = Path(str(_folder), hashlib.sha256(name.encode()).hexdigest())
    try:
        executable, results = _load(path)
    except Exception:  # missing or damaged

        def flat(*leaves: Any) -> list[Any]:
            nonlocal results
            outputs, results = jax.tree.flatten(function(*structure.unflatten(leaves)))
            return outputs

        lowered = jax.jit(flat).lower(*(jax.ShapeDtypeStruct(*entry) for entry in types))
        executable = lowered.compile(_compiler_options())
        skeleton = results.unflatten(range(results.num_leaves))
        _store(path, zlib.compress(pickle.dumps((serialize(executable), skeleton)), 1))
    return lambda *leaves: results.unflatten(executable(*leaves))


def kernel(function: Kernel, static_argnums: int | tuple[int, ...] = ()) -> Kernel:
    """`jax.jit`, with our compiler options when it is not called inside another transformation."""
    nested = jax.jit(function, static_argnums=static_argnums)
    stored = functools.cache(functools.partial(_from_disk, function))
    storable = functools.cache(lambda structure: OPAQUE not in str(structure))

    @functools.cache
    def outermost() -> Any:
        options = _compiler_options()
        return jax.jit(function, static_argnums=static_argnums, compiler_options=options)

    def run(*args: Any) -> Any:
        if _folder is not None and static_argnums == ():
            leaves, structure = jax.tree.flatten(args)
            if storable(structure):
                leaves = [x if hasattr(x, "dtype") else np.asarray(x) for x in leaves]
                types = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
                return stored(structure, types)(*leaves)
        return outermost()(*args)

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        if is_staging() or is_traced(args):
            return nested(*args)
        with jax.core.eval_context():  # Inside `grad`, JAX would take its slow path for nothing.
            return run(*args)

    return cast(Kernel, call)
