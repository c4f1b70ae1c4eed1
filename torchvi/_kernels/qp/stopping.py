"""The residuals at a point, and when the iteration stops.

Each equation is held to a tiny fraction of its own terms. So a point that passes solves a problem
whose data differ from the user's by that fraction, entry by entry, whatever their units.
"""

import math
from typing import NamedTuple

from torchvi._kernels.jit import merged, routine
from torchvi._kernels.qp.factors import Factors, add_row, length_of, solve_equalities
from torchvi._kernels.qp.triangular import clear, largest
from torchvi._kernels.qp.working_set import (
    BASIS,
    LOWER,
    REDUNDANT,
    UPPER,
    Constraints,
    Residuals,
    WorkingSet,
)
from torchvi._kernels.views import Vector, part

# Multipliers that cancel excuse an error only up to this many times the objective's own terms.
_MOST_CANCELLED = 1e9
# An entry below this fraction of the others is tried as zero, which no relative test could reach.
_NEGLIGIBLE = 1e-13
# With a singular P, x may be so many times longer than the data explain.
_FARTHEST = 1e6
# A residual below this fraction of its terms is their rounding error.
_ROUNDING = 1e-15


class Tolerances(NamedTuple):
    """Fractions of the terms that a sum is made of, and what else is asked of the iteration."""

    tight: float
    """What a residual may be."""
    loose: float
    """What it may be if rows that depend on each other disagree by the data's rounding."""
    noise: float
    """What counts as zero in a combination of rows."""
    max_steps: int
    differentiable: bool
    """Whether the last working set is to serve the backward pass."""


@routine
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


@routine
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


@merged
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


@merged
def violation(c: Constraints, i: int, value: float) -> float:
    """By how much row i's value is too high for its multiplier, or too low if it is negative."""
    lower, upper, price, y = c.lower[i], c.upper[i], c.price[i], c.y[i]
    above = value - (lower if y < 0 else upper) if y < price else 0.0
    below = value - (upper if y > 0 else lower) if y > -price else 0.0
    return above if above > 0 else below if below < 0 else 0.0


@merged
def remove_noise(f: Factors, x: Vector, c: Constraints, reach: float, boldly: bool) -> None:
    """Put x on its active bounds, and set to zero what is negligible beside the last step.

    If `boldly`, so is what is negligible beside the other entries. The next round undoes a mistake.
    """
    length = max(reach, length_of(f, x)) if boldly else reach
    size = reach
    for i in range(f.rows * boldly):
        # The multiplier of a bound on one variable adds no noise to the others.
        size = max(size, abs(c.y[i]) * f.norms[i] * (f.widths[i] > 1))
    for j in range(f.n):
        x[j] = 0.0 if abs(x[j]) <= _NEGLIGIBLE * length * f.units[j] else x[j]
    for i in range(f.constraints):
        kept = (abs(c.y[i]) * f.norms[i] > _NEGLIGIBLE * size) | (abs(c.y[i]) == c.price[i])
        c.y[i] = c.y[i] if kept else 0.0
    for i in range(f.rows, f.constraints):
        j, lower, upper = i - f.rows, c.lower[i], c.upper[i]
        x[j] = upper if c.states[i] == UPPER else lower if c.states[i] == LOWER else x[j]


@merged
def measure(f: Factors, c: Constraints, r: Residuals) -> tuple[float, float, float]:
    """The largest residual, and the largest as a fraction of its own terms.

    The third number is that fraction without the redundant rows. All are infinite after overflow.
    """
    worst, total, relative, redundant = 0.0, 0.0, _ROUNDING, 0.0
    for j in range(f.n):
        error, terms = abs(r.dual[j]), r.dual_terms[j]
        worst, total = max(worst, error), total + terms
        if error > relative * terms:
            relative = error / terms
        # To correct a rounding error would drown smaller entries in noise.
        r.dual[j] = r.dual[j] if error > _ROUNDING * terms else 0.0
    for i in range(f.constraints):
        error, terms = abs(violation(c, i, r.values[i])), r.value_terms[i]
        worst, total = max(worst, error), total + terms
        if error > relative * terms:
            if c.states[i] == REDUNDANT:
                redundant = max(redundant, error / max(terms, error))
            else:
                relative = error / max(terms, error)
    if not total < math.inf:
        return math.inf, math.inf, math.inf
    return worst, max(relative, redundant), relative


@merged
def is_optimal(
    f: Factors, q: Vector, x: Vector, c: Constraints, r: Residuals, t: Tolerances
) -> tuple[bool, float, float]:
    """Evaluate `r`. Return whether it shows a solution, and the first two numbers of `measure`."""
    slope = evaluate(f, q, x, c.y, r)
    worst, relative, independent = measure(f, c, r)
    met = independent <= t.tight and largest(f.n, r.dual_terms, f.units) <= _MOST_CANCELLED * slope
    met = met and (f.shift[0] == 0 or not _is_far_out(f, q, x, c))
    if met and relative > t.tight:
        # Only redundant rows are violated. With x inside its bounds, all must hold loosely.
        for i in range(f.rows, f.constraints):
            x[i - f.rows] = min(max(x[i - f.rows], c.lower[i]), c.upper[i])
        evaluate(f, q, x, c.y, r)
        worst, relative, _ = measure(f, c, r)
        met = relative <= t.loose
    return met, worst, relative


@routine
def _is_far_out(f: Factors, q: Vector, x: Vector, c: Constraints) -> bool:
    """Whether x is far longer than q and the active bounds explain. Then rounding hides errors."""
    explained = largest(f.n, q, f.units)
    for i in range(f.constraints):
        if c.states[i] == LOWER or c.states[i] == UPPER or c.states[i] == BASIS:
            bound = c.lower[i] if c.states[i] == LOWER else c.upper[i]
            explained = max(explained, abs(bound) / f.norms[i])
    return length_of(f, x) > _FARTHEST * explained


@routine
def is_infeasible(
    f: Factors, x: Vector, c: Constraints, w: WorkingSet, r: Residuals, ray: Vector, noise: float
) -> bool:
    """Whether the working set's null direction is a Farkas vector.

    That vector is left in `ray`. `r.dual` serves as scratch: it must be zero, and is left so.
    """
    clear(f.constraints, ray)
    for j in range(w.counts[0]):
        ray[w.members[j]] = w.direction[j]
        add_row(f, w.members[j], -w.direction[j], r.dual)
    solve_equalities(f, r.dual, ray)
    least, margin, doubt = noise * largest(f.constraints, ray, f.norms), 0.0, 0.0
    for i in range(f.constraints):
        if c.states[i] == BASIS and abs(ray[i]) * f.norms[i] <= least:
            ray[i] = 0.0
        if ray[i] != 0:
            term = ray[i] * (c.upper[i] if ray[i] > 0 else c.lower[i])
            margin, doubt = margin - term, doubt + noise * abs(term)
    clear(f.n, r.dual)
    clear(f.n, r.dual_terms)
    subtract_constraints(f, x, ray, r)
    for j in range(f.n):
        vanishes = abs(r.dual[j]) <= noise * r.dual_terms[j]
        doubt, r.dual[j] = doubt + abs(r.dual[j] * x[j]) if vanishes else math.inf, 0.0
    clear(f.constraints, r.value_terms)  # This x may be far from the answer.
    return margin > 10 * doubt
