"""Unbatched work stays on the CPU, and `jax.default_device` is honoured. No GPU takes part."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ctjax
from ctjax._compilation import batch, devices, lapack

ON_THE_SECOND = """
import jax, numpy as np, ctjax
from ctjax._compilation import batch, kernels, rounds, staging
first, second = jax.devices()
slope = kernels.result_kernel(lambda V, x: jax.grad(V)(x))
V = staging.stage(lambda phi: phi[0] ** 3, ((1,),), (), "V")
for device in (second, first, second):
    for driver in ("stepped", "fused", "plain"):
        with jax.default_device(device), ctjax.driver(driver):
            found = slope(V, np.ones(1))
            assert found == 3 and found.devices() == {device}
with jax.default_device(second):
    assert [place.number for place in batch.layout().places] == [1]
    lanes = rounds.Rounds(iter([(0, lambda: (slope(V, np.ones(1)), batch.layout()))]), 9e9, True)
    ((_, (found, shape)),) = lanes
assert found == 3 and len(shape.places) == 1 and len(batch.layout().places) == 2
"""


def test_the_default_device_is_honoured_also_by_the_disk_cache(tmp_path):
    def entries_after_a_run():
        env = os.environ | {"CTJAX_CACHE_DIR": str(tmp_path), "JAX_NUM_CPU_DEVICES": "2"}
        subprocess.run([sys.executable, "-c", ON_THE_SECOND], env=env, check=True)
        return {(path.name, path.stat().st_ino) for path in tmp_path.iterdir()}

    first = entries_after_a_run()
    assert first and entries_after_a_run() == first


def test_beside_a_gpu_only_the_cpu_takes_matrices_in_turn(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert devices.home_device().platform == "cpu"
    factor = jax.jit(jax.vmap(lambda m: lapack.one_at_a_time(jnp.linalg.cholesky, m)))
    matrices = np.arange(1.0, 8)[:, None, None] ** 2 * np.eye(9)
    text = lambda platform: factor.trace(matrices).lower(lowering_platforms=(platform,)).as_text()
    assert "stablehlo.while" in text("cpu") and "stablehlo.while" not in text("cuda")
    np.testing.assert_allclose(factor(matrices), np.sqrt(matrices))


@pytest.mark.slow
def test_a_batch_of_solves_lowers_for_cuda(monkeypatch):
    monkeypatch.setattr(batch, "side_by_side", lambda: True)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    guess = {"false_vacuum": [0], "true_vacuum": [160], "T_guess": 85.0}
    T_nuc = lambda x: ctjax.find_nucleation(ctjax.models.high_t, {"E": x[0]}, **guess).T_nuc
    rows = jax.jit(lambda rows: batch.on_one_device(jax.grad(T_nuc), rows))
    text = rows.trace(np.ones((4, 2))).lower(lowering_platforms=("cuda",)).as_text()
    assert "stablehlo.while" in text and "callback" not in text and "lapack_" not in text
