"""Eigenvalues of small matrices."""

import jax
import numpy as np
import pytest

from ctjax._numerics.linalg import eigh


@pytest.mark.parametrize("n", [2, 3, 4, 5, 8])
def test_eigenvalues(n):
    raw = np.random.default_rng(n).normal(size=(6, n, n))
    matrices = np.concatenate([raw + raw.mT, [np.eye(n), np.ones((n, n)), np.zeros((n, n))]])
    values, vectors = jax.jit(jax.vmap(eigh))(matrices)
    np.testing.assert_allclose(values, np.linalg.eigvalsh(matrices), atol=1e-13)
    np.testing.assert_allclose(vectors * values[:, None] @ vectors.mT, matrices, atol=1e-13)


def test_a_hierarchy_keeps_its_small_eigenvalues():
    sizes = np.array([1e-10, 1e10, 1.0])
    matrix = (np.eye(3) + 0.3) * np.outer(sizes, sizes)
    assert np.prod(eigh(matrix)[0]) == pytest.approx(1.9, rel=1e-13)


def test_lapack_never_sees_a_batch():
    text = jax.jit(jax.vmap(eigh)).lower(np.zeros((7, 8, 8))).as_text()
    calls = [line for line in text.splitlines() if "lapack" in line]
    assert calls and not any("7x8x8" in line for line in calls)
