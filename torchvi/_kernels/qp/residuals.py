"""The optimality conditions at a point, each with the size of the terms that it is summed from."""

from typing import NamedTuple

from torchvi._kernels.pointers import Vector, part, subroutine
from torchvi._kernels.qp.factors import Factors
from torchvi._kernels.qp.triangular import largest


class Residuals(NamedTuple):
    dual: Vector
    """−(Px + q + Cᵀy)."""
    dual_terms: Vector
    values: Vector
    """Cx."""
    value_terms: Vector


@subroutine
def evaluate(f: Factors, q: Vector, x: Vector, y: Vector, r: Residuals) -> float:
    """Fill in `r`. Return the largest term of the objective's gradient, in `units`."""
    for i in range(f.n):
        width = f.starts[i + 1] - 1 - f.starts[i]
        row = part(f.P, f.starts[i], width + 1)
        total, size = _multiply(row, i - width, width, x, x[i], r)
        r.dual[i] = -(q[i] + total + row[width] * x[i])
        r.dual_terms[i] = abs(q[i]) + size + abs(row[width] * x[i])
    slope = largest(f.n, r.dual_terms, f.units)
    subtract_constraints(f, x, y, r)
    return slope


@subroutine
def subtract_constraints(f: Factors, x: Vector, y: Vector, r: Residuals) -> None:
    """Subtract Cᵀy from the dual residual, and set the values to Cx."""
    for i in range(f.rows):
        row = part(f.C, i * f.n + f.first[i], f.widths[i])
        r.values[i], r.value_terms[i] = _multiply(row, f.first[i], f.widths[i], x, y[i], r)
    for i in range(f.rows, f.constraints):
        j = i - f.rows
        r.values[i], r.value_terms[i] = x[j], abs(x[j])
        r.dual[j] -= y[i]
        r.dual_terms[j] += abs(y[i])


@subroutine
def _multiply(
    row: Vector, first: int, width: int, x: Vector, weight: float, r: Residuals
) -> tuple[float, float]:
    """Subtract weight · row from the dual residual, and return ⟨row, x⟩ and ⟨|row|, |x|⟩."""
    x, dual = part(x, first, width), part(r.dual, first, width)
    terms, total, size = part(r.dual_terms, first, width), 0.0, 0.0
    for j in range(width):
        total += row[j] * x[j]
        size += abs(row[j] * x[j])
    for j in range(width if weight != 0 else 0):
        dual[j] -= weight * row[j]
        terms[j] += abs(weight * row[j])
    return total, size
