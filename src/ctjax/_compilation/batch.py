"""A kernel compiled for many points at once, which are shared among the devices.

A scan calls the same kernel for many parameter points. `rounds.py` collects those calls, and a
`Batch` answers them in one call of compiled code. Its input is a matrix with one row, or *lane*,
for each point. A row holds a flag that says whether it is in use, and then the point's arguments
end to end. The matrix always has the same shape, so it compiles once for any number of points.
"""

import math
import threading
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._arrays import Array, Integer
from .control_flow import unmerged
from .devices import Place, batch_devices, place_of
from .executable import Executable, FlatFunction
from .packing import Packer, Types, Unpacker, pack, size_of, types_of, unpack

_ALIGNMENT = 64  # bytes, at which a CPU reads NumPy's memory without a copy


class _Scratch(threading.local):
    """A buffer for the input matrix, which is reused since fresh pages cost more than filling."""

    memory = np.empty(0)


_scratch = _Scratch()


def side_by_side() -> bool:
    """Whether a device should run its points at once, by `vmap`, rather than in a loop.

    A GPU runs a batch at the cost of its slowest lane. A CPU is quicker taking each in turn.
    """
    return batch_devices()[0].platform != "cpu"


def lanes_per_device() -> int:
    """The points that one device holds."""
    return 256 if side_by_side() else 32


class Layout(NamedTuple):
    """All that the shape of a batch depends on."""

    places: tuple[Place, ...]
    lanes_per_device: int
    side_by_side: bool


def layout() -> Layout:
    """The layout for the devices that are chosen now."""
    return Layout(
        places=tuple(map(place_of, batch_devices())),
        lanes_per_device=lanes_per_device(),
        side_by_side=side_by_side(),
    )


def on_one_device(
    function: Callable[[Array], Array], rows: Float[Array, "lanes inputs"]
) -> Float[Array, "lanes outputs"]:
    """Apply `function` to each row that is in use, without the flag in its first column.

    The rows in use come first and have the flag 1. The results of the others mean nothing.
    """
    is_used, vectors = rows[:, :1] > 0, rows[:, 1:]
    if side_by_side():
        return jax.vmap(function)(jnp.where(is_used, vectors, vectors[0]))
    jitted = jax.jit(function, inline=True)  # It is traced once, for its shape and for the loop.
    result = jitted.eval_shape(jax.ShapeDtypeStruct(vectors.shape[1:], float))

    def one(carry: tuple[Integer, Array]) -> tuple[Integer, Array]:
        i, results = carry
        vector = jax.lax.dynamic_slice(rows, (i, 0 * i + 1), (1, vectors.shape[1]))[0]
        return i + 1, jax.lax.dynamic_update_index_in_dim(results, jitted(vector), i, 0)

    blank = jnp.zeros((len(rows), *result.shape))
    count = jnp.sum(is_used)
    return jax.lax.while_loop(lambda carry: unmerged(carry[0] < count), one, (0 * count, blank))[1]


class Batch(Executable):
    """A compiled function of a matrix of fixed shape, with a row for each point."""

    def __init__(self, function: FlatFunction, types: Types) -> None:
        def packed(vector: Float[Array, " inputs"]) -> Float[Array, " outputs"]:
            results = [jnp.asarray(x) for x in function(*unpack(vector, types))]
            self._unpack = Unpacker(types_of(results))
            return pack(results)

        self.devices, self._pack = len(batch_devices()), Packer(types)
        self.shape = (self.devices * lanes_per_device(), 1 + size_of(types))
        whole = lambda rows: on_one_device(packed, rows)
        sharding = None
        if self.devices > 1:
            mesh = jax.sharding.Mesh(batch_devices(), ("points",))
            split = jax.P("points")
            whole = jax.shard_map(
                whole, mesh=mesh, in_specs=split, out_specs=split, check_vma=False
            )
            sharding = jax.NamedSharding(mesh, split)
        self._start(whole, jax.ShapeDtypeStruct(self.shape, np.float64, sharding=sharding))

    def _devices(self) -> list[jax.Device]:
        return batch_devices()

    def run(self, requests: Sequence[Sequence[Array]]) -> list[list[Array]]:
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
            self._pack(arrays, rows[place, 1:])
        rows[len(requests) * lanes :: lanes, 1:] = rows[0, 1:]  # for devices that have no point
        found = self.on_vector(rows)
        assert self._unpack is not None
        return [self._unpack(found[place].copy()) for place in places]
