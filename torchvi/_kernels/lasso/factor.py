"""Triangular solves with a Cholesky factor L, whose diagonal holds reciprocals, and its update."""

import numpy as np

from torchvi._kernels.jit import never_inline, routine
from torchvi._kernels.lasso.workspace import Array


@routine
def dot(u: Array, v: Array, size: int) -> float:
    never_inline()
    total = 0.0
    for i in range(size):
        total += u[i] * v[i]
    return total


@routine
def solve_lower(L: Array, v: Array, size: int) -> None:
    """v ← L⁻¹v."""
    never_inline()
    for i in range(size):
        total = v[i]
        for j in range(i):
            total -= L[i, j] * v[j]
        v[i] = total * L[i, i]


@routine
def solve_upper(L: Array, v: Array, size: int) -> None:
    """v ← L⁻ᵀv."""
    never_inline()
    for i in range(size - 1, -1, -1):
        v[i] = entry = v[i] * L[i, i]
        for j in range(i):
            v[j] -= entry * L[i, j]


@routine
def delete(L: Array, place: int, size: int) -> None:
    """Take a row and its column out of the factored matrix, by Givens rotations."""
    for i in range(place, size - 1):
        for j in range(i + 2):
            L[i, j] = L[i + 1, j]
    for j in range(place, size - 1):
        a, b = L[j, j], 1 / L[j, j + 1]
        L[j, j] = inverse = 1 / np.sqrt(a * a + b * b)
        cos, sin = a * inverse, b * inverse
        for i in range(j + 1, size - 1):
            a, b = L[i, j], L[i, j + 1]
            L[i, j], L[i, j + 1] = cos * a + sin * b, cos * b - sin * a
