"""A kernel compiled for many points at once, on all of JAX's devices."""

import math
import threading
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .control_flow import unmerged
from .executable import Executable
from .packing import Types, Unpacker, pack, types_of, unpack

_ALIGNMENT = 64  # bytes, at which a CPU reads NumPy's memory without a copy


class _Scratch(threading.local):
    """Rounds share their memory, since fresh pages cost more than filling them."""

    memory = np.empty(0)


_scratch = _Scratch()


def side_by_side() -> bool:
    """A GPU runs a batch at the cost of its slowest lane. A CPU is quicker taking each in turn."""
    return jax.default_backend() != "cpu"


def lanes_per_device() -> int:
    """The points that one device holds."""
    return 256 if side_by_side() else 32


def layout() -> tuple[int, int, bool]:
    """All that the shape of a batch depends on."""
    return jax.local_device_count(), lanes_per_device(), side_by_side()


def _on_one_device(function: Callable[[Any], Any], rows: Any) -> Any:
    """The results of the leading rows whose first entry is 1. The others are padding."""
    is_used, vectors = rows[:, :1] > 0, rows[:, 1:]
    if side_by_side():
        return jax.vmap(function)(jnp.where(is_used, vectors, vectors[0]))
    traced = jax.make_jaxpr(function)(jax.ShapeDtypeStruct(vectors.shape[1:], float))

    def one(carry: Any) -> Any:
        i, results = carry
        vector = jax.lax.dynamic_slice(rows, (i, 0 * i + 1), (1, vectors.shape[1]))[0]
        (found,) = jax.core.eval_jaxpr(traced.jaxpr, traced.consts, vector)
        return i + 1, jax.lax.dynamic_update_index_in_dim(results, found, i, 0)

    blank = jnp.zeros((len(rows), *traced.out_avals[0].shape))
    count = jnp.sum(is_used)
    return jax.lax.while_loop(lambda carry: unmerged(carry[0] < count), one, (0 * count, blank))[1]


class Batch(Executable):
    """A compiled function of a matrix of fixed shape, with a row for each point."""

    def __init__(self, function: Callable[..., Any], types: Types) -> None:
        def packed(vector: Any) -> Any:
            results = [jnp.asarray(x) for x in function(*unpack(vector, types))]
            self._unpack = Unpacker(types_of(results))
            return pack(results)

        self.devices, lanes, _ = layout()
        self.shape = (self.devices * lanes, 1 + sum(math.prod(shape) for shape, _ in types))
        whole: Any = lambda rows: _on_one_device(packed, rows)
        sharding = None
        if self.devices > 1:
            mesh = jax.sharding.Mesh(jax.local_devices(), ("points",))
            split = jax.P("points")
            whole = jax.shard_map(
                whole, mesh=mesh, in_specs=split, out_specs=split, check_vma=False
            )
            sharding = jax.NamedSharding(mesh, split)
        self._lowered = jax.jit(whole).lower(
            jax.ShapeDtypeStruct(self.shape, np.float64, sharding=sharding)
        )

    def run(self, requests: Sequence[Sequence[Any]]) -> list[list[Any]]:
        """The results for each list of arrays: one transfer to the devices, and one back."""
        size, lanes = math.prod(self.shape), self.shape[0] // self.devices
        if len(_scratch.memory) < size + _ALIGNMENT // 8:
            _scratch.memory = np.empty(size + _ALIGNMENT // 8)
        memory = _scratch.memory
        rows = memory[-memory.ctypes.data % _ALIGNMENT // 8 :][:size].reshape(self.shape)
        places = [i % self.devices * lanes + i // self.devices for i in range(len(requests))]
        rows[:, 0] = 0
        rows[places, 0] = 1
        for place, arrays in zip(places, requests):
            np.concatenate(arrays or [()], axis=None, out=rows[place, 1:], casting="unsafe")
        rows[len(requests) * lanes :: lanes, 1:] = rows[0, 1:]  # for devices that have no point
        found = np.asarray(self._compiled(rows))
        assert self._unpack is not None
        return [self._unpack(found[place].copy()) for place in places]
