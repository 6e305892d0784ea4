"""A scan on all of JAX's devices. With a GPU, please run this and send us what it prints.

python benchmarks/devices.py [POINTS]
JAX_NUM_CPU_DEVICES=2 python benchmarks/devices.py
"""

import platform
import sys
import time

import jax

import ctjax
from ctjax._compilation.batch import lanes_per_device
from ctjax._compilation.rounds import TALLY

BOUNDS = {"m_s": (90, 105), "lam_hs": (0.7, 0.92), "lam_s": (0.9, 1.3)}


def timed(points):
    start = time.perf_counter()
    table = ctjax.scan(ctjax.models.singlet_high_t, points, workers=1, progress=False)
    return time.perf_counter() - start, table


def main(size):
    print(f"{jax.local_devices()}, {jax.local_devices()[0].device_kind}, {platform.platform()}")
    print(f"ctjax {ctjax.__version__}, jax {jax.__version__}, {lanes_per_device()} lanes a device")
    points = ctjax.sobol(BOUNDS, size)
    print(f"The first 64 points, with compilation: {timed(points[:64])[0]:.1f} s")
    TALLY.rounds, TALLY.requests, TALLY.seconds = 0, 0, 0.0
    seconds, table = timed(points)
    print(f"{size / seconds:.1f} points a second; {(~table.ok).sum()} of {size} failed")
    print(f"The sum of T_nuc, to compare between machines: {table.T_nuc.sum():.6f}")
    print(f"{TALLY.rounds / size:.2f} rounds a point, each with one transfer to the host")
    print(f"{TALLY.requests / TALLY.rounds:.1f} points a round")
    print(f"{TALLY.seconds / seconds:.0%} of the time in kernels and their transfers")


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 1024)
