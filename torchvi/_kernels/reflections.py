"""Peaceman and Rachford's steps on a box, for samples that share a small matrix."""

from typing import Any

import numpy as np

from torchvi._kernels.jit import kernel

# Samples step in blocks that stay in the cache, and that are too small for BLAS to start threads.
_BLOCK = 16


@kernel
def reflect(
    start: int,
    stop: int,
    matrix: Any,
    offset: Any,
    lower: Any,
    upper: Any,
    relaxation: Any,
    tolerance: float,
    every: int,
    limit: int,
    u: Any,
    steps: Any,
) -> None:
    """Repeat u ← u + relaxation · ((2 · clamp(u) − u) @ matrix + offset − u) for each row of u.

    A sample stops at the first multiple of `every` steps that moves it by at most tolerance · ‖u‖,
    or at the `limit`. `steps` must start at zero, and receives that count.
    """
    n = len(matrix)
    reflected, image = np.zeros((_BLOCK, n), u.dtype), np.zeros((_BLOCK, n), u.dtype)
    for first in range(start, stop, _BLOCK):
        size = left = min(_BLOCK, stop - first)
        for count in range(1, limit + 1):
            for k in range(size):
                i = np.uint64(first + k)  # Unsigned, which spares a test for a negative index.
                for j in range(n):
                    x = min(max(u[i, j], lower[i, j]), upper[i, j])
                    reflected[k, j] = x + x - u[i, j]
            np.dot(reflected, matrix, image)
            for k in range(size):
                i = np.uint64(first + k)
                if steps[i]:
                    continue
                moved = square = 0.0
                for j in range(n):
                    image[k, j] = relaxation * (image[k, j] + offset[i, j] - u[i, j])
                    u[i, j] += image[k, j]
                for j in range(0 if count % every else n):
                    moved += np.float64(image[k, j]) ** 2
                    square += np.float64(u[i, j]) ** 2
                if count == limit or not (count % every or moved > tolerance**2 * square):
                    steps[i], left = count, left - 1
            if left == 0:
                break
