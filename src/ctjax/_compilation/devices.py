"""Where compiled code runs.

One solve is thousands of short calls and loop trips, on each of which a GPU would wait for the
host. So it runs on the CPU whatever JAX's default backend is, and only batches go to that backend.
A user's `jax.default_device` decides both.
"""

import functools
import os
from typing import Any, NamedTuple

import jax

_config: Any = jax.config  # Its options are made at run time.


class Place(NamedTuple):
    """All that machine code depends on in a device."""

    platform: str
    number: int
    kind: str
    version: str


@functools.cache
def place_of(device: jax.Device) -> Place:
    """The `Place` of a device. Those of two CPU runtimes are equal."""
    return Place(
        platform=device.platform,
        number=device.id,
        kind=device.device_kind,
        version=device.client.platform_version,
    )


@functools.cache
def _first_device(platform: str | None) -> jax.Device:
    try:
        return jax.local_devices(backend=platform or "cpu")[0]
    except RuntimeError:
        if platform is not None:
            raise
        return jax.local_devices()[0]  # `JAX_PLATFORMS` leaves the CPU out.


def chosen_device() -> "jax.Device | str | None":
    """The device or the platform that `jax.default_device` names, if any."""
    return _config.jax_default_device


def home_device() -> jax.Device:
    """The device for work that is not batched."""
    chosen = chosen_device()
    return _first_device(chosen) if chosen is None or isinstance(chosen, str) else chosen


def batch_devices() -> list[jax.Device]:
    """The devices among which a batch is shared."""
    chosen = chosen_device()
    if chosen is None or isinstance(chosen, str):
        return jax.local_devices(backend=chosen)
    return [chosen]


def core_count() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
