"""The factors of P and of the equalities, which serve every sample that has those matrices."""

import math
from typing import NamedTuple

from torchvi._kernels.jit import is_set, kernel, merged, routine
from torchvi._kernels.qp.triangular import (
    axpy,
    back_substitute,
    clear,
    dot,
    forward_substitute,
    inverse_norm,
    leading_zeros,
)
from torchvi._kernels.views import Vector, part, sample

# P counts as singular if a pivot falls to this fraction of its diagonal entry.
_SINGULAR = 1e-10
# Fractions of the diagonal that are added in turn, until P has a Cholesky factor.
_SHIFTS = (0.0, 1e-6, 1e-5)
# A row that keeps less than this fraction of its squared length is orthogonalised once more.
_CANCELLED = 0.1
# The relative error of a row that is orthogonalised, for each unit of ‖L⁻¹‖.
_ROUNDING = 1e-15


class Factors(NamedTuple):
    """P + shift = LLᵀ, and A L⁻ᵀ = TQ with orthonormal rows in Q, for the independent rows of A."""

    n: int
    hard: int
    """The number of equalities that must hold."""
    rows: int
    """That of the rows of A and G."""
    constraints: int
    """That of those rows and the bounds."""
    eps: float
    """The rounding error of the data."""
    dependent: float
    """A row depends on the equalities if only this fraction of it is orthogonal to them."""
    C: Vector
    first: Vector
    """With `widths`, the stretch of each row of C that holds its nonzero entries."""
    widths: Vector
    P: Vector
    """The lower triangle of its symmetric part."""
    L: Vector
    starts: Vector
    """Where the rows of both begin."""
    shift: Vector
    """The fraction of P's diagonal that was added to it."""
    units: Vector
    """1 / √diagonal of P + shift."""
    norms: Vector
    """The length of each constraint's row in those units."""
    Q: Vector
    ends: Vector
    """The column from which each row of Q, and all before it, are zero."""
    T: Vector
    basis: Vector
    """The independent rows of A."""
    rank: Vector
    """Their number, or −1 if P is indefinite or an entry is not finite."""
    inverse_norms: Vector
    """Estimates of ‖L⁻¹‖ and ‖T⁻¹‖, in the same units."""
    packed: Vector
    """Where the rows of a full triangle, such as T, begin."""
    flag: Vector
    """The pool's stop flag."""
    scratch: Vector
    """An entry for each variable. Each thread has its own."""


@kernel
def factor(start: int, stop: int, P: Vector, factors: Factors) -> None:
    """Fill in `factors`. P has n² entries a sample, or only the n on its diagonal."""
    for k in range(start, stop):
        f = sample(factors, k)
        _symmetrise(f, sample(P, k), P.shape[1] > f.n)
        f.rank[0] = 0 if _cholesky(f) and _measure_rows(f) else -1
        if f.rank[0] < 0:
            continue
        for j in range(f.n):
            f.scratch[j] = 1 / f.units[j]
        f.inverse_norms[0] = inverse_norm(f.n, f.L, f.starts, f.scratch)
        # To drop an independent equality would change the answer, so only rounding excuses it.
        dependent = min(f.dependent, max(4 * f.eps, _ROUNDING * max(f.inverse_norms[0], 100.0)))
        for i in range(f.hard):
            if is_set(f.flag):
                return
            rank = f.rank[0]
            z = part(f.Q, rank * f.n, f.n)
            length = reduce_row(f, i, z, dependent)
            if length > 0:
                end = f.n
                while end > (f.ends[rank - 1] if rank else 0) and z[end - 1] == 0:
                    end -= 1
                for j in range(end):
                    z[j] *= 1 / length
                for j in range(rank):
                    f.T[f.packed[rank] + j] = f.scratch[j]
                f.T[f.packed[rank] + rank] = length
                f.ends[rank], f.basis[rank], f.rank[0] = end, i, rank + 1
        for j in range(f.rank[0]):
            f.scratch[j] = f.norms[f.basis[j]]
        f.inverse_norms[1] = inverse_norm(f.rank[0], f.T, f.packed, f.scratch)


@kernel
def reduce_rows(start: int, stop: int, factors: Factors, Z: Vector, lengths: Vector) -> None:
    """Apply `reduce_row` to a range of the constraints, of matrices that all samples share."""
    f = sample(factors, 0)
    for i in range(start, stop):
        lengths[i] = reduce_row(f, i, sample(Z, i), f.dependent)


@merged
def _symmetrise(f: Factors, P: Vector, dense: bool) -> None:
    end = f.starts[0] = 0
    for i in range(f.n):
        begin = end
        for j in range(i if dense else 0):
            entry = (P[i * f.n + j] + P[j * f.n + i]) / 2
            if end > begin or entry != 0:
                f.P[end] = entry
                end += 1
        f.P[end] = P[i * f.n + i if dense else i]
        end = f.starts[i + 1] = end + 1


@merged
def _cholesky(f: Factors) -> bool:
    """Factor P with the least of the shifts that allows it, if one does."""
    typical = 0.0
    for i in range(f.n):
        typical += f.P[f.starts[i + 1] - 1] / f.n
    for shift in _SHIFTS:
        f.shift[0] = shift
        for i in range(f.n):
            width = f.starts[i + 1] - 1 - f.starts[i]
            given, row = part(f.P, f.starts[i], width + 1), part(f.L, f.starts[i], width + 1)
            size = given[width] if given[width] != 0 else typical if typical > 0 else 1.0
            diagonal = given[width] + shift * size
            for j in range(width):
                row[j] = given[j]
            forward_substitute(width, f.L, part(f.starts, i - width, width + 1), row)
            pivot = diagonal - dot(width, row, row)
            if not pivot > _SINGULAR * abs(diagonal) or is_set(f.flag):
                break
            row[width], f.units[i] = math.sqrt(pivot), 1 / math.sqrt(diagonal)
            if i == f.n - 1:
                return True
    return False


@merged
def _measure_rows(f: Factors) -> bool:
    """Fill in `first`, `widths` and `norms`, and tell whether all entries are finite."""
    total = 0.0
    for i in range(f.rows):
        row, square = part(f.C, i * f.n, f.n), 0.0
        first, last = leading_zeros(f.n, row), f.n
        while last > first and row[last - 1] == 0:
            last -= 1
        for j in range(first, last):
            square += (row[j] * f.units[j]) * (row[j] * f.units[j])
        f.first[i], f.widths[i], f.norms[i] = first, last - first, math.sqrt(square)
        total += square
    for j in range(f.constraints - f.rows):
        f.norms[f.rows + j] = f.units[j]
    return total < math.inf


@routine
def reduce_row(f: Factors, i: int, z: Vector, dependent: float) -> float:
    """Set z to the part of L⁻¹cᵢ that is orthogonal to Q, and `scratch` to the rest's coordinates.

    Return the length of z. Both are zero if at most the fraction `dependent` is left.
    """
    clear(f.n, z)
    add_row(f, i, 1.0, z)
    forward_substitute(f.n, f.L, f.starts, z)
    clear(f.rank[0], f.scratch)
    left = whole = dot(f.n, z, z)
    for _ in range(2 if f.rank[0] else 0):
        first = leading_zeros(f.n, z)
        for j in range(f.rank[0]):
            if f.ends[j] > first:
                row = part(f.Q, j * f.n, f.ends[j])
                along = dot(f.ends[j], row, z)
                if along != 0:
                    axpy(f.ends[j], -along, row, z)
                    f.scratch[j] += along
        left = dot(f.n, z, z)
        if left > _CANCELLED * whole:
            break
    if left <= dependent * dependent * whole:
        clear(f.n, z)
        return 0.0
    return math.sqrt(left)


@routine
def solve_equalities(f: Factors, x: Vector, y: Vector) -> None:
    """Solve [P + shift, Aᵀ; A, 0] in place. Only the entries of y in `basis` take part."""
    rank, t = f.rank[0], f.scratch
    for j in range(rank):
        t[j] = y[f.basis[j]]
    forward_substitute(rank, f.T, f.packed, t)
    forward_substitute(f.n, f.L, f.starts, x)
    for j in range(rank):
        row = part(f.Q, j * f.n, f.ends[j])
        t[j] = dot(f.ends[j], row, x) - t[j]
        axpy(f.ends[j], -t[j], row, x)
    back_substitute(f.n, f.L, f.starts, x)
    back_substitute(rank, f.T, f.packed, t)
    for j in range(rank):
        y[f.basis[j]] = t[j]


@merged
def add_row(f: Factors, i: int, weight: float, x: Vector) -> None:
    """x += weight · cᵢ."""
    if i >= f.rows:
        x[i - f.rows] += weight
        return
    first, width = f.first[i], f.widths[i]
    axpy(width, weight, part(f.C, i * f.n + first, width), part(x, first, width))


@merged
def row_value(f: Factors, i: int, x: Vector) -> float:
    """⟨cᵢ, x⟩."""
    if i >= f.rows:
        return x[i - f.rows]
    first, width = f.first[i], f.widths[i]
    return dot(width, part(f.C, i * f.n + first, width), part(x, first, width))


@merged
def only_variable(f: Factors, i: int) -> int:
    """The variable that constraint i bounds, or −1 unless its row has exactly one entry."""
    return i - f.rows if i >= f.rows else f.first[i] if f.widths[i] == 1 else -1


@merged
def length_of(f: Factors, x: Vector) -> float:
    """The largest entry of x, in `units`."""
    length = 0.0
    for j in range(f.n):
        length = max(length, abs(x[j]) / f.units[j])
    return length
