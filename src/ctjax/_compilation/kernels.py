"""Kernels: pure functions of arrays and potentials, each with four ways to run.

- Inside the user's `jit` or `vmap`, a kernel is traced into their program, model and all.
- At first it is stepped (`stepping.py`), which compiles next to nothing for a new model.
- Once it is hot it is fused with the model and optimised, which takes long and runs far faster.
- In a long scan it is fused too, and runs for many points at once (`rounds.py`).
"""

import functools
import threading
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import numpy as np

from .._reporting.progress import report
from . import disk_cache
from .batch import Batch, layout
from .evaluator import evaluator_of
from .executable import compile_one, quick_tracing
from .function import programs_in, with_programs
from .packing import Types, types_of
from .rounds import in_rounds, request
from .stepping import plan_of
from .stopwatch import check_time
from .tracers import PLAIN, is_staging, is_traced, is_transforming, now
from .unknown_potential import UnknownPotential

Kernel = TypeVar("Kernel", bound=Callable[..., Any])

# A kernel is hot once it has served more solves than this, or been called more often. By then
# stepping has cost a good part of what fusing will.
WARM_UP_SOLVES, _WARM_UP_CALLS = 8, 2000
_MOST_VARIANTS = 64


class _Workload(threading.local):
    solves = 0


_workload = _Workload()


def count_solve() -> None:
    """Note that the user has asked for one more solve."""
    _workload.solves += 1


class _Variant:
    """A kernel for one set of static arguments, programs and shapes."""

    def __init__(
        self, name: Any, function: Callable[..., Any], structure: Any, types: Types, on_device: bool
    ) -> None:
        self.name, self.function, self.structure, self.types = name, function, structure, types
        self.on_device = on_device
        skeleton = structure.unflatten([0] * structure.num_leaves)
        programs = programs_in(skeleton)
        self.potentials = own = list(dict.fromkeys(p for p in programs if p.shapes is not None))
        unknown = lambda p: p if p.shapes is None else UnknownPotential(p.shapes, own.index(p))
        self.without_model = jax.tree.structure(with_programs(skeleton, unknown))
        self.is_storable = not any(p.calls_python for p in programs if p.shapes is None)
        # Fused, a potential is batched, and LAPACK must not be: see `lapack.py`.
        self.may_fuse = not any(p.calls_lapack or p.on_host for p in own)
        self.calls_python = any(p.calls_python for p in programs)
        self.may_batch = self.may_fuse and not self.calls_python
        self.solves, self.last_solve, self.calls = 0, -1, 0
        self.stepped: Any = None

    @functools.cached_property
    def fused(self) -> Any:
        """What an earlier process has fused needs no warm-up."""
        return disk_cache.load((self.name, self.structure, self.types, "fused"))

    @functools.cached_property
    def batched(self) -> Any:
        return self._build(layout())

    def _build(self, how: Any) -> Any:
        """A runner of flat arrays, and a pytree in the shape of its results."""
        is_stepped, results = how == "stepped", []
        structure = self.without_model if is_stepped else self.structure

        def flat(*leaves: Any) -> list[Any]:
            outputs, shape = jax.tree.flatten(self.function(*structure.unflatten(leaves)))
            results.append(jax.tree.unflatten(shape, range(len(outputs))))
            return outputs

        def build() -> Any:
            if is_stepped:
                traced = jax.make_jaxpr(flat)(*(jax.ShapeDtypeStruct(*t) for t in self.types))
                return plan_of(traced), results[0]
            if self.potentials:
                report(f"Compiling fast code for a model in steady use: {self.name[1].strip('_')}")
            if how == "fused":
                return compile_one(flat, self.types, True, self.on_device), results[0]
            (batch := Batch(flat, self.types)).compile(True)
            return batch, results[0]

        name = (self.name, structure, self.types, how)
        if self.is_storable and (is_stepped or not self.calls_python):
            built = (
                _shared_plan(_Named(name, build)) if is_stepped else disk_cache.fetch(name, build)
            )
        else:
            with quick_tracing():
                built = build()
        self.results = jax.tree.structure(built[1])
        return built

    def _is_hot(self) -> bool:
        self.solves += self.last_solve != _workload.solves
        self.last_solve, self.calls = _workload.solves, self.calls + 1
        return in_rounds() or self.solves > WARM_UP_SOLVES or self.calls > _WARM_UP_CALLS

    @functools.cached_property
    def results(self) -> Any:
        return jax.tree.structure(self.fused[1])

    def __call__(self, leaves: list[Any]) -> Any:
        check_time()
        if in_rounds() and self.may_batch:
            found = request(self.batched[0], leaves)
            return self.results.unflatten(found)
        is_hot = bool(self.fused) or self._is_hot()
        if is_hot and self.may_fuse:
            self.fused = self.fused or self._build("fused")
            return self.results.unflatten(self.fused[0](*leaves))
        self.stepped = self.stepped or self._build("stepped")
        evaluate = [evaluator_of(potential, is_hot) for potential in self.potentials]
        found = self.stepped[0](evaluate, leaves)
        return self.results.unflatten(jax.device_put(found) if self.on_device else found)


class _Named:
    """A recipe that equals any other of its name."""

    def __init__(self, name: Any, build: Callable[[], Any]) -> None:
        self.name, self.build = name, build

    def __hash__(self) -> int:
        return hash(self.name)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Named) and self.name == other.name


@functools.lru_cache(maxsize=512)
def _shared_plan(recipe: _Named) -> Any:
    return disk_cache.fetch(recipe.name, recipe.build)


_variants: list[Any] = []


def forget_kernels() -> None:
    """Free all that has been compiled, as `jax.clear_caches` does for JAX's own programs."""
    for cache in (*_variants, _shared_plan, evaluator_of):
        cache.cache_clear()


def kernel(
    function: Kernel, static: int = 0, on_device: bool = False, is_loop: bool = False
) -> Kernel:
    """Compile `function`, whose first `static` arguments are hashable and have a stable `repr`.

    Concrete results are NumPy's. Those that go to the user are `on_device`: JAX's. A kernel that
    `is_loop` calls others, and is compiled whole only for the rounds of a scan.
    """
    nested = jax.jit(function, static_argnums=tuple(range(static)))

    @functools.lru_cache(maxsize=_MOST_VARIANTS)
    def variant(fixed: tuple[Any, ...], structure: Any, types: Types) -> _Variant:
        name = (function.__module__, function.__name__, fixed)
        return _Variant(name, functools.partial(function, *fixed), structure, types, on_device)

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        if is_loop and not in_rounds():
            return function(*args)
        leaves, structure = jax.tree.flatten(args[static:])
        is_plain = PLAIN.issuperset(map(type, leaves))
        is_held = is_transforming()
        if (not is_plain and is_traced(leaves)) or (is_held and is_staging()):
            return function(*args) if is_loop else nested(*args)
        leaves = (
            leaves if is_plain else [x if hasattr(x, "shape") else np.asarray(x) for x in leaves]
        )
        chosen = variant(args[:static], structure, types_of(leaves))
        if is_loop and not chosen.may_batch:
            return function(*args)
        if not is_held:
            return chosen(leaves)
        with now():  # Inside `grad`, JAX would take its slow path for nothing.
            return chosen(leaves)

    _variants.append(variant)
    return cast(Kernel, call)


def loop_kernel(function: Kernel) -> Kernel:
    """A loop over other kernels, which Python drives unless a scan batches it."""
    return kernel(function, is_loop=True)


def result_kernel(function: Kernel, static: int = 0) -> Kernel:
    """A kernel whose results go to the user."""
    return kernel(function, static, on_device=True)
