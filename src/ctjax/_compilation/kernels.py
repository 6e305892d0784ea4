"""Kernels: pure functions of arrays and potentials, which the driver in use compiles and runs.

- Inside the user's `jit` or `vmap`, a kernel is traced into their program, model and all.
- At first it is stepped (`stepping.py`), which compiles next to nothing for a new model.
- Once stepping has cost as much as fusing is expected to, it is fused with the model.
- A few kernels are *groups* of others. Python calls their parts one by one at first, and then they
  are fused as a whole, which saves the time of those calls.
- In a long scan it is fused at once, and runs for many points together (`rounds.py`).
- With a *costly* model (`tape.sealed`) it is fused only on request. That takes many minutes, and
  saves little: nearly all the time of stepping is then the model's own.
- The plain driver hands it to `jax.jit`.

A solver becomes a kernel by the decorator `@kernel`, and is then called as before. *Stepped* means
that Python alternates between pieces of the solver and the model. *Fused* means that the two are
compiled together, which takes long and then runs faster. A *static* argument is no array but a
setting, such as a grid size, and each value of it is compiled separately.
"""

import contextvars
import functools
import time
from collections.abc import Callable, Hashable
from typing import Generic, NamedTuple, TypeVar, cast

import jax
import numpy as np
from jaxtyping import PyTree

from .._arrays import Array
from .._reporting.progress import compiling, warn_of_long_jit
from . import disk_cache
from .batch import Batch, Layout
from .devices import home_device, place_of
from .drivers import current_driver, is_plain
from .evaluator import evaluator_of
from .executable import Executable, FlatFunction, compile_one
from .function import programs_in, with_programs
from .memo import Memo, forget_all
from .packing import Structure, Types, types_of
from .plan import Plan
from .rounds import in_rounds, layout_of_rounds, request
from .settings import check_settings, without_debugging
from .stepping import plan_of
from .stopwatch import check_time, uncounted
from .tracers import NUMPY_TYPES, is_staging, is_traced, is_transforming, now
from .unknown_potential import UnknownPotential

Kernel = TypeVar("Kernel", bound=Callable[..., PyTree])
Runner = TypeVar("Runner", Plan, Executable, Batch)

# The CPU seconds that fusing takes: for any kernel, for each of its operations, and for each
# operation of the model at each place that calls it. They are fitted to `two_scalar`.
_SECONDS_AT_LEAST, _SECONDS_PER_OPERATION, _SECONDS_PER_MODEL_OPERATION = 0.1, 1.5e-3, 4e-3


class _Built(NamedTuple, Generic[Runner]):
    """What runs a kernel on flat arrays, and a pytree in the shape of its results."""

    run: Runner
    results: PyTree


_plans: Memo[_Built[Plan]] = Memo(512)  # Models of one size share them.
# The kernels that the running group has called.
_parts: contextvars.ContextVar["set[_Variant] | None"] = contextvars.ContextVar(
    "parts", default=None
)


class _Variant:
    """A kernel for one set of static arguments, programs and shapes, on one kind of device."""

    def __init__(
        self,
        function: Callable[..., PyTree],
        static: tuple[Hashable, ...],
        structure: Structure,
        types: Types,
        on_device: bool,
        is_group: bool,
    ) -> None:
        self._parts: set[_Variant] | None = set() if is_group else None
        self._function, self._title = functools.partial(function, *static), _title(function)
        self._name = (function.__module__, function.__name__, static, types, on_device)
        self._structure, self._types, self._on_device = structure, types, on_device
        skeleton = structure.unflatten([0] * structure.num_leaves)
        programs = programs_in(skeleton)
        self._potentials = own = list(dict.fromkeys(p for p in programs if p.shapes is not None))
        unknown = lambda p: p if p.shapes is None else UnknownPotential(p.shapes, own.index(p))
        self._without_model = jax.tree.structure(with_programs(skeleton, unknown))
        # Fused, a potential is batched, and LAPACK must not be: see `lapack.py`.
        self._may_fuse = not any(p.calls_lapack or p.on_host for p in own)
        self._is_costly = any(p.is_costly for p in own)
        is_alone = self._is_costly or any(p.calls_python for p in programs)
        self.may_batch = self._may_fuse and not is_alone
        self._seconds_stepped: float | None = None
        self._batches: dict[Layout | None, _Built[Batch]] = {}
        self._results: Structure | None = None

    def _build(
        self, structure: Structure, how: Hashable, compile_flat: Callable[[FlatFunction], Runner]
    ) -> _Built[Runner]:
        """Load or compile the kernel for arguments of this structure."""
        results = []

        def flat(*leaves: Array) -> list[Array]:
            outputs, shape = jax.tree.flatten(self._function(*structure.unflatten(leaves)))
            results.append(jax.tree.unflatten(shape, range(len(outputs))))
            return outputs

        build = lambda: _Built(run=compile_flat(flat), results=results[0])
        what = self._title if how == "stepped" else f"fast code for {self._title}"
        is_announced = how != "stepped" and bool(self._potentials)
        return disk_cache.fetch((*self._name, structure, how), build, what, is_announced)

    @functools.cached_property
    def _plan(self) -> _Built[Plan]:
        """The kernel cut into steps (`plan.py`). It holds no model, so models share it."""
        shapes = [jax.ShapeDtypeStruct(*entry) for entry in self._types]
        cut = lambda flat: plan_of(jax.make_jaxpr(flat)(*shapes))
        name = (self._name, self._without_model, place_of(home_device()))
        return _plans.get(name, lambda: self._build(self._without_model, "stepped", cut))

    @functools.cached_property
    def _fused(self) -> _Built[Executable] | None:
        """The fused code if an earlier process has stored it, or None until `_fuse` makes it."""
        return disk_cache.load((*self._name, self._structure, "fused"))

    def _fuse(self) -> _Built[Executable]:
        """Return the kernel compiled together with its model, compiling it the first time."""
        if self._fused is None:
            is_small = not self._potentials
            optimise = lambda flat: compile_one(flat, self._types, True, self._on_device, is_small)
            self._fused = self._build(self._structure, "fused", optimise)
        return self._fused

    def _batch(self) -> _Built[Batch]:
        """Return the fused kernel for many points at once, compiling it the first time."""

        def compile_batch(flat: FlatFunction) -> Batch:
            (batch := Batch(flat, self._types)).compile(True)
            return batch

        if (shape := layout_of_rounds()) not in self._batches:
            self._batches[shape] = self._build(self._structure, shape, compile_batch)
        return self._batches[shape]

    def _seconds_to_fuse(self) -> float:
        """The CPU time that fusing is expected to take."""
        if self._parts is not None:
            return sum(part._seconds_to_fuse() for part in self._parts)
        if self._seconds_stepped is None:  # It was fused by an earlier process, and is not known.
            return _SECONDS_AT_LEAST
        plan, model = self._plan.run, max((p.size for p in self._potentials), default=0)
        cost = _SECONDS_AT_LEAST + _SECONDS_PER_OPERATION * plan.operations
        return cost + _SECONDS_PER_MODEL_OPERATION * plan.calls * model

    def _pays_to_fuse(self) -> bool:
        """Whether stepping has taken as long as fusing will.

        However many calls are to come, this rule takes at most twice as long as the best choice.
        """
        return self._seconds_stepped is not None and self._seconds_stepped > self._seconds_to_fuse()

    def _count(self, start: float) -> None:
        """Add the time since `start` to that which `_pays_to_fuse` weighs.

        The first call is not counted, since it compiles the model's evaluator. Nor is the part of a
        group, which is fused with that group.
        """
        if self._seconds_stepped is None:
            self._seconds_stepped = 0.0
        elif _parts.get() is None:
            self._seconds_stepped += time.process_time() - start

    def _call_parts(self, leaves: list[Array]) -> PyTree:
        """Run a group in Python."""
        start, before = time.process_time(), _parts.set(self._parts if self._may_fuse else None)
        try:
            return self._function(*self._structure.unflatten(leaves))
        finally:
            _parts.reset(before)
            self._count(start)

    def _step(self, leaves: list[Array], optimised: bool) -> list[Array]:
        """Run the kernel step by step."""
        plan, start = self._plan.run, time.process_time()
        found = plan([evaluator_of(p, optimised) for p in self._potentials], leaves)
        self._count(start)
        return jax.device_put(found) if self._on_device else found

    def __call__(self, leaves: list[Array], driver: str) -> PyTree:
        """Run the kernel on the arrays of its arguments: batched, fused or stepped."""
        built: _Built
        if (siblings := _parts.get()) is not None:
            siblings.add(self)
        is_due = not self._is_costly and (in_rounds() or self._pays_to_fuse())
        is_hot = driver != "stepped" and (driver == "fused" or is_due or self._fused is not None)
        if is_hot and in_rounds() and self.may_batch:
            found = request((built := self._batch()).run, leaves)
        elif is_hot and self._may_fuse:
            found = list((built := self._fuse()).run(*leaves))
        elif self._parts is not None:
            return self._call_parts(leaves)
        else:
            built, found = self._plan, self._step(leaves, is_hot)
        self._results = self._results or jax.tree.structure(built.results)
        return self._results.unflatten(found)


def _title(function: Callable[..., PyTree]) -> str:
    """A kernel's name for the user, such as `bounce: solve`."""
    if function.__module__.endswith(".deferred"):
        return "the derivatives of a result"
    package = function.__module__.removeprefix("ctjax.").split(".")[0]
    return f"{package.strip('_')}: {function.__name__.strip('_').replace('_', ' ')}"


def forget_kernels() -> None:
    """Free all that has been compiled, as `jax.clear_caches` does for JAX's own programs."""
    forget_all()


def kernel(
    function: Kernel,
    static: int = 0,
    on_device: bool = False,
    is_loop: bool = False,
    is_group: bool = False,
) -> Kernel:
    """Compile `function`, whose first `static` arguments are hashable and have a stable `repr`.

    Concrete results are NumPy's. Those that go to the user are `on_device`: JAX's. A kernel that
    `is_loop` calls others, and is compiled whole only for the rounds of a scan. One that
    `is_group` calls others too, and is also fused whole.
    """
    jitted = jax.jit(function, static_argnums=tuple(range(static)))
    variants: Memo[_Variant] = Memo(64)

    def plainly(*args: PyTree) -> PyTree:
        with compiling(_title(function)), uncounted(), jax.default_device(home_device()):
            found = jitted(*args)
        return found if on_device else jax.tree.map(lambda x: np.array(x)[()], found)

    @functools.wraps(function)
    def call(*args: PyTree) -> PyTree:
        if (is_loop and not in_rounds()) or (is_group and is_plain()):
            return function(*args)
        check_settings()
        leaves, structure = jax.tree.flatten(args[static:])
        is_numpy, is_held = NUMPY_TYPES.issuperset(map(type, leaves)), is_transforming()
        if (not is_numpy and is_traced(leaves)) or (is_held and is_staging()):
            if any(getattr(p, "shapes", None) for p in programs_in(args[static:])):
                warn_of_long_jit()
            with without_debugging():
                return function(*args) if is_loop or is_group else jitted(*args)
        check_time()
        if not is_numpy:
            leaves = [x if hasattr(x, "shape") else np.asarray(x) for x in leaves]
        if (driver := current_driver()) == "plain":
            with without_debugging():
                return plainly(*args[:static], *jax.tree.unflatten(structure, leaves))
        own = (args[:static], structure, types_of(leaves))
        variant = variants.get(
            (own, place_of(home_device())), lambda: _Variant(function, *own, on_device, is_group)
        )
        if is_loop and not variant.may_batch:
            return function(*args)
        with without_debugging():
            if not is_held:
                return variant(leaves, driver)
            with now():  # Inside `grad`, JAX would take its slow path for nothing.
                return variant(leaves, driver)

    return cast(Kernel, call)


def loop_kernel(function: Kernel) -> Kernel:
    """A loop over other kernels, which Python drives unless a scan batches it."""
    return kernel(function, is_loop=True)


def group_kernel(function: Kernel) -> Kernel:
    """A few other kernels, which Python calls in turn until it pays to fuse them as one."""
    return kernel(function, is_group=True)


def result_kernel(function: Kernel, static: int = 0) -> Kernel:
    """A kernel whose results go to the user."""
    return kernel(function, static, on_device=True)
