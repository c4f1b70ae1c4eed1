"""Projections onto the simplex and the ℓ1 ball, by Michelot's algorithm.

The threshold τ solves Σ max(v − τ, 0) = total. That sum is convex and piecewise linear in τ, so
Newton's method rises to the root from below, and ends when no more entries drop out. Each of its
few passes over a row is free of branches, and the row stays in the processor's cache.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchvi._kernels.jit import kernel

Array = NDArray[Any]


@kernel
def project(start: int, stop: int, x: Array, totals: Array, signed: bool, out: Array) -> None:
    """Write the projection of row i of `x` to `out`: onto the ℓ1 ball if `signed`.

    The arithmetic is in float64. A row with NaN or without a finite maximum gets NaN.
    """
    n = x.shape[1]
    values = np.empty(n)
    for i in range(start, stop):
        total, mass = np.float64(totals[i]), 0.0
        for j in range(n):
            values[j] = abs(x[i, j]) if signed else x[i, j]
            mass += abs(values[j])
        if signed and mass <= total:
            for j in range(n):
                out[i, j] = x[i, j]
            continue
        top = _maximum(values)
        if np.isnan(mass + total) or np.isinf(top):
            for j in range(n):
                out[i, j] = np.nan
            continue
        # Subtracting the largest entry keeps the threshold accurate when all entries are large.
        for j in range(n):
            values[j] -= top
        threshold = _threshold(values, total, max(-total, -top) if signed else -total)
        for j in range(n):
            size = max(values[j] - threshold, 0.0)
            out[i, j] = -size if signed and x[i, j] < 0 else size


@kernel
def _maximum(values: Array) -> float:
    """Four running maxima do not wait for each other, as one would for itself."""
    a = b = c = d = -np.inf
    for k in range(len(values) // 4):
        a, b = max(a, values[4 * k]), max(b, values[4 * k + 1])
        c, d = max(c, values[4 * k + 2]), max(d, values[4 * k + 3])
    for j in range(len(values) // 4 * 4, len(values)):
        a = max(a, values[j])
    return max(max(a, b), max(c, d))


@kernel
def _threshold(values: Array, total: float, lowest: float) -> float:
    """The root, given a lower bound of it."""
    threshold, before = lowest, len(values) + 1
    while True:  # The count falls in each pass but the last.
        mass, count = 0.0, 0
        for j in range(len(values)):
            mass += max(values[j] - threshold, 0.0)
            count += values[j] > threshold
        threshold = max(threshold + (mass - total) / max(count, 1), lowest)
        if count >= before:
            return threshold
        before = count
