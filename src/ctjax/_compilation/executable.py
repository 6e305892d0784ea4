"""Compile functions of flat arrays to machine code that can be pickled.

ctjax compiles and loads its programs itself, rather than through `jax.jit`, so that `disk_cache.py`
can keep them and a later run need not even trace them. A *flat* function takes and returns plain
lists of arrays, with no nesting. Its arguments travel as one vector (`packing.py`). A `Place` is
the kind of device that the code is made for (`devices.py`).
"""

import contextlib
import functools
import gc
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._arrays import Array
from .._reporting.progress import compiling
from .devices import core_count, home_device
from .internals import Code, compile_to_code, cpu_options, load_code
from .packing import Packer, Types, Unpacker, pack, size_of, types_of, unpack
from .stopwatch import uncounted

FlatFunction: TypeAlias = Callable[..., Sequence[Array]]
_FRAMES = "jax_traceback_in_locations_limit"  # Recording where each operation stands is slow.
_MOST_THREADS = 8
_tracing = threading.Lock()  # The thread that holds it has changed the settings of the process.


@contextlib.contextmanager
def quick_tracing() -> Iterator[None]:
    """A context that speeds up tracing, and does not count against a solve's time limit.

    It pauses the garbage collector, since tracing makes millions of objects and collecting them on
    the way takes seconds. It also stops JAX from recording the source line of each operation.
    """
    with contextlib.ExitStack() as undo:
        undo.enter_context(uncounted())
        if _tracing.acquire(blocking=False):
            undo.callback(_tracing.release)
            if gc.isenabled():
                gc.disable()
                undo.callback(gc.enable)
            if (frames := jax.config.values.get(_FRAMES)) is not None:
                jax.config.update(_FRAMES, 0)
                undo.callback(jax.config.update, _FRAMES, frames)
        yield


def _as_one_loop(function: Callable[[Array], Array], size: int, vector: Array) -> Array:
    """Compute `function(vector)`, of length `size`, inside a loop that runs once.

    XLA makes one machine function of a loop, but one for each operation outside any. So the loop is
    quicker to load and to call.
    """
    body = lambda _: (False, function(vector))
    return jax.lax.while_loop(lambda carry: carry[0], body, (True, jnp.zeros(size)))[1]


class Executable:
    """A compiled function from real arrays to a list of them: NumPy's, unless `on_device`.

    It is made for one `Place`, and follows `jax.default_device` to any other device of that place.
    It is compiled as one loop if it `is_small`, or if the `loop_size` of its results is given.
    """

    def __init__(
        self,
        function: FlatFunction,
        types: Types,
        on_device: bool = False,
        loop_size: int | None = None,
        is_small: bool = False,
    ) -> None:
        def packed(vector: Float[Array, " size"]) -> Array | list[Array]:
            results = [jnp.asarray(x) for x in function(*unpack(vector, types))]
            self._unpack = None if on_device else Unpacker(types_of(results))
            return [x.astype(x.dtype) for x in results] if on_device else pack(results)

        self._pack, argument = Packer(types), jax.ShapeDtypeStruct((size_of(types),), np.float64)
        whole = packed if loop_size is None else functools.partial(_as_one_loop, packed, loop_size)
        if is_small:
            jitted = jax.jit(packed, inline=True)  # It is traced once, for its size and the loop.
            whole = functools.partial(_as_one_loop, jitted, jitted.eval_shape(argument).size)
        self._start(whole, argument)

    def _devices(self) -> list[jax.Device]:
        return [home_device()]

    def _start(self, function: Callable[[Array], object], argument: jax.ShapeDtypeStruct) -> None:
        """Trace and lower now. Compiling may follow in another thread."""
        self._code: Code | None = None
        self._loaded: dict[jax.Device, jax.stages.Compiled] = {}
        self._recipe = function, argument
        self._lower()

    def _lower(self) -> None:
        (function, argument), device = self._recipe, self._devices()[0]
        with jax.default_device(device):
            self._lowered = device, jax.jit(function).lower(argument)

    def compile(self, optimised: bool) -> None:
        """Make the machine code.

        Unless `optimised`, this is three times quicker, but the code runs slower.
        """
        device, lowered = vars(self).pop("_lowered")
        options = cpu_options(optimised, core_count()) if device.platform == "cpu" else {}
        self._loaded[device], self._code = compile_to_code(lowered, options)
        self._optimised = optimised
        if self._code is not None:
            del self._recipe

    def _compiled(self) -> jax.stages.Compiled:
        """Return the code for the present device, loading or compiling it there if need be."""
        devices = self._devices()
        if devices[0] not in self._loaded:
            if self._code is None:
                with quick_tracing(), compiling("a solver for another device"):
                    self._lower()
                    self.compile(self._optimised)
            else:
                with uncounted():
                    self._loaded[devices[0]] = load_code(self._code, devices)
        return self._loaded[devices[0]]

    def __call__(self, *arrays: Array) -> Sequence[Array]:
        found = self._compiled()(self._pack(arrays, np.empty(self._pack.size)))
        return found if self._unpack is None else self._unpack(np.asarray(found))

    def on_vector(self, vector: np.ndarray) -> np.ndarray:
        """Call the code with arguments that are already packed, and leave the results packed."""
        return np.asarray(self._compiled()(vector))

    def __getstate__(self) -> dict[str, object]:
        if self._code is None:
            raise ValueError("This program cannot be loaded from bytes.")
        return vars(self) | {"_loaded": {}}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state)
        self._compiled()  # What cannot be loaded must be a miss of the cache, not an error later.


@contextlib.contextmanager
def compiling_in_threads() -> Iterator[Callable[[FlatFunction, Types, int], Executable]]:
    """Compile in background threads while the caller goes on tracing.

    It yields `start(function, types, size)`, where `size` is the length of the packed results. The
    unoptimised `Executable` that this returns is ready once the `with` block has ended.
    """
    with ThreadPoolExecutor(min(core_count(), _MOST_THREADS)) as pool:
        jobs = []

        def start(function: FlatFunction, types: Types, size: int) -> Executable:
            executable = Executable(function, types, loop_size=size)
            jobs.append(pool.submit(executable.compile, False))
            return executable

        yield start
        for job in jobs:
            job.result()


def compile_one(
    function: FlatFunction,
    types: Types,
    optimised: bool,
    on_device: bool = False,
    is_small: bool = False,
) -> Executable:
    """Compile at once."""
    executable = Executable(function, types, on_device, is_small=is_small and not on_device)
    executable.compile(optimised)
    return executable
