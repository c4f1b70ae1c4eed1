"""Vectors, and lower triangular matrices that are stored row after row.

Row i runs from `starts[i]` up to `starts[i + 1]`, and ends on the diagonal. Its leading zeros need
not be stored, so a diagonal or banded matrix costs only its band.
"""

import math

from torchvi._kernels.jit import routine
from torchvi._kernels.views import Vector, part


@routine
def dot(n: int, u: Vector, v: Vector) -> float:
    total = 0.0
    for j in range(n):
        total += u[j] * v[j]
    return total


@routine
def axpy(n: int, a: float, u: Vector, v: Vector) -> None:
    """v += a · u."""
    for j in range(n):
        v[j] += a * u[j]


@routine
def clear(n: int, v: Vector) -> None:
    for j in range(n):
        v[j] = 0.0


@routine
def largest(n: int, v: Vector, weights: Vector) -> float:
    """The largest of |vⱼ| · weightsⱼ. NaN is ignored."""
    most = 0.0
    for j in range(n):
        if abs(v[j]) * weights[j] > most:
            most = abs(v[j]) * weights[j]
    return most


@routine
def leading_zeros(n: int, v: Vector) -> int:
    j = 0
    while j < n and v[j] == 0:
        j += 1
    return j


@routine
def forward_substitute(n: int, L: Vector, starts: Vector, x: Vector) -> None:
    """x ← L⁻¹x, for the first n rows of L."""
    first = leading_zeros(n, x)
    for i in range(first, n):
        diagonal = starts[i + 1] - 1
        width, inverse = min(diagonal - starts[i], i - first), 1 / L[diagonal]
        known = dot(width, part(L, diagonal - width, width), part(x, i - width, width))
        x[i] = (x[i] - known) * inverse


@routine
def back_substitute(n: int, L: Vector, starts: Vector, x: Vector) -> None:
    """x ← L⁻ᵀx, for the first n rows of L."""
    for k in range(n):
        i = n - 1 - k
        width = starts[i + 1] - 1 - starts[i]
        x[i] /= L[starts[i] + width]
        if x[i] != 0:
            axpy(width, -x[i], part(L, starts[i], width), part(x, i - width, width))


@routine
def inverse_norm(n: int, L: Vector, starts: Vector, x: Vector) -> float:
    """An estimate of ‖L⁻¹ diag(x)‖, as in LINPACK. It overwrites x.

    Forward substitution gives each entry of x the sign that makes the solution grow.
    """
    square = 0.0
    for i in range(n):
        width = starts[i + 1] - 1 - starts[i]
        known = dot(width, part(L, starts[i], width), part(x, i - width, width))
        x[i] = (known + math.copysign(x[i], known)) * (-1 / L[starts[i] + width])
        square += x[i] * x[i]
    return math.sqrt(square)


@routine
def delete_row(n: int, L: Vector, starts: Vector, gone: int, cos: Vector, sin: Vector) -> None:
    """Update a full Cholesky factor of n rows, by Givens rotations, for a row that goes."""
    for i in range(gone, n - 1):
        old, new = part(L, starts[i + 1], i + 2), part(L, starts[i], i + 1)
        for j in range(gone):
            new[j] = old[j]
        carried = old[gone]
        for j in range(gone, i):
            new[j] = cos[j] * carried + sin[j] * old[j + 1]
            carried = cos[j] * old[j + 1] - sin[j] * carried
        new[i] = math.sqrt(carried * carried + old[i + 1] * old[i + 1])
        cos[i], sin[i] = carried / new[i], old[i + 1] / new[i]
