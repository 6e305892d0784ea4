"""Differences of functions that take a batch of points, as a CosmoTransitions class's do."""

from collections.abc import Callable
from typing import Any

import numpy as np

_SLOPE = ((-2, 1 / 12), (-1, -8 / 12), (1, 8 / 12), (2, -1 / 12))


def derivative(f: Callable[[Any], Any], x: Any, step: Any) -> Any:
    """The derivative in the direction `step`, times its length, to fourth order."""
    return sum(weight * f(x + offset * step) for offset, weight in _SLOPE)


def gradient(f: Callable[[Any], Any], X: Any, step: Any) -> Any:
    """The gradient at points of shape (..., n)."""
    X = np.asanyarray(X, dtype=float)
    steps = step * np.ones(X.shape[-1])
    return np.stack([derivative(f, X, line) / np.sum(line) for line in np.diag(steps)], axis=-1)


def hessian(f: Callable[[Any], Any], X: Any, step: Any) -> Any:
    """The Hessian at points of shape (..., n), to fourth order."""
    X = np.asanyarray(X, dtype=float)
    n, centre = X.shape[-1], f(X)
    steps = step * np.ones(n)
    lines = np.diag(steps)

    def bend(line: Any) -> Any:
        near, far = (f(X + k * line) + f(X - k * line) - 2 * centre for k in (1, 2))
        return (16 * near - far) / 12

    found = np.zeros((*X.shape, n))
    for i in range(n):
        found[..., i, i] = bend(lines[i]) / steps[i] ** 2
        for j in range(i):
            mixed = (bend(lines[i] + lines[j]) - bend(lines[i] - lines[j])) / 4
            found[..., i, j] = found[..., j, i] = mixed / (steps[i] * steps[j])
    return found
