"""The tests for a solution and for infeasibility.

Each equation is held to a tiny share of its own terms. So a point that passes solves a problem
whose data differ from the user's by that share, entry by entry, whatever their units.
"""

import math
from typing import NamedTuple

from torchvi._kernels.pointers import Vector, subroutine
from torchvi._kernels.qp.factors import Factors, add_row, solve_equalities
from torchvi._kernels.qp.residuals import Residuals, evaluate, subtract_constraints
from torchvi._kernels.qp.triangular import clear, largest
from torchvi._kernels.qp.working_set import BASIS, LOWER, REDUNDANT, UPPER, Constraints, WorkingSet

# Multipliers that cancel excuse an error only up to this many times the objective's own terms.
_MOST_CANCELLED = 1e9
# An entry below this share of the others is tried as zero, which no relative test could reach.
_NEGLIGIBLE = 1e-13
# With a singular P, x may be so many times longer than the data explain.
_FARTHEST = 1e6
_ROUNDING = 1e-15


class Tolerances(NamedTuple):
    """Shares of the terms that a sum is made of, and the step limit."""

    tight: float
    """What a residual may be."""
    loose: float
    """What it may be if rows that depend on each other disagree by the data's rounding."""
    noise: float
    """What counts as zero in a combination of rows."""
    max_steps: int


@subroutine
def violation(c: Constraints, i: int, value: float) -> float:
    """By how much row i's value is too high for its multiplier, or too low if it is negative."""
    lower, upper, price, y = c.lower[i], c.upper[i], c.price[i], c.y[i]
    above = value - (lower if y < 0 else upper) if y < price else 0.0
    below = value - (upper if y > 0 else lower) if y > -price else 0.0
    return above if above > 0 else below if below < 0 else 0.0


@subroutine
def remove_noise(f: Factors, x: Vector, c: Constraints, reach: float, boldly: bool) -> None:
    """Put x on its active bounds, and set to zero what is negligible beside the last step.

    If `boldly`, so is what is negligible beside the other entries. The next round undoes a mistake.
    """
    length, size = reach, max(reach, largest(f.constraints * boldly, c.y, f.norms))
    for j in range(f.n * boldly):
        length = max(length, abs(x[j]) / f.units[j])
    for j in range(f.n):
        x[j] = 0.0 if abs(x[j]) <= _NEGLIGIBLE * length * f.units[j] else x[j]
    for i in range(f.constraints):
        if c.y[i] != 0 and abs(c.y[i]) * f.norms[i] <= _NEGLIGIBLE * size:
            c.y[i] = c.y[i] if abs(c.y[i]) == c.price[i] else 0.0
        if i >= f.rows and (c.states[i] == UPPER or c.states[i] == LOWER):
            x[i - f.rows] = c.upper[i] if c.states[i] == UPPER else c.lower[i]


@subroutine
def is_optimal(
    f: Factors, q: Vector, x: Vector, c: Constraints, r: Residuals, slope: float, t: Tolerances
) -> tuple[bool, float]:
    """Whether `r` shows a solution, and the largest residual, which is infinite after overflow."""
    met = largest(f.n, r.dual_terms, f.units) <= _MOST_CANCELLED * slope
    met &= f.shift[0] == 0 or not _is_far_out(f, q, x, c)
    worst, total, share, excused = 0.0, 0.0, t.tight, False
    for last in range(2):
        for j in range(f.n):
            error, terms = abs(r.dual[j]), r.dual_terms[j]
            met, worst, total = met & (error <= share * terms), max(worst, error), total + terms
            if error <= _ROUNDING * terms:  # To correct it would drown smaller entries in noise.
                r.dual[j] = 0.0
        for i in range(f.constraints):
            error, terms = abs(violation(c, i, r.values[i])), r.value_terms[i]
            worst, total = max(worst, error), total + terms
            if error > share * terms:
                met, excused = met & (c.states[i] == REDUNDANT) & (last == 0), True
        if last or not (met and excused):
            break
        # The rest is solved exactly. With x inside its bounds, all must hold to the looser share.
        for i in range(f.rows, f.constraints):
            x[i - f.rows] = min(max(x[i - f.rows], c.lower[i]), c.upper[i])
        evaluate(f, q, x, c.y, r)
        share = t.loose
    return (met, worst) if total < math.inf else (False, math.inf)


@subroutine
def _is_far_out(f: Factors, q: Vector, x: Vector, c: Constraints) -> bool:
    """Whether x is far longer than q and the active bounds explain. Then rounding hides errors."""
    explained, length = largest(f.n, q, f.units), 0.0
    for i in range(f.constraints):
        if c.states[i] == LOWER or c.states[i] == UPPER or c.states[i] == BASIS:
            bound = c.lower[i] if c.states[i] == LOWER else c.upper[i]
            explained = max(explained, abs(bound) / f.norms[i])
    for j in range(f.n):
        length = max(length, abs(x[j]) / f.units[j])
    return length > _FARTHEST * explained


@subroutine
def is_infeasible(
    f: Factors, x: Vector, c: Constraints, w: WorkingSet, r: Residuals, ray: Vector, noise: float
) -> bool:
    """Whether the working set's null direction is a Farkas vector.

    `ray` and `r.dual` serve as scratch. They must be zero, and are left so.
    """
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
    clear(f.constraints, ray)
    clear(f.constraints, r.value_terms)  # This x may be far from the answer.
    return margin > 10 * doubt
