"""How far a point with small residuals may be from the solution on its working set.

The estimate is the next step of iterative refinement, with the residuals' own rounding error added
to them. That costs a solve, so a bound from the factors' condition numbers is tried first.
"""

import math

from torchvi._kernels.jit import merged, routine
from torchvi._kernels.qp.factors import Factors, length_of, only_variable
from torchvi._kernels.qp.triangular import clear, dot, inverse_norm, largest
from torchvi._kernels.qp.working_set import (
    LOWER,
    OUTSIDE,
    REDUNDANT,
    Constraints,
    Correction,
    Residuals,
    WorkingSet,
    Workspace,
    solve_tight,
)
from torchvi._kernels.views import Vector, part

HARMLESS = 1e-4
"""A relative error whose bound is below this needs no better estimate."""
# The error of a residual, as a fraction of its terms.
_ROUNDING = 2.0**-52
# Curvature below this fraction of P's diagonal is the rounding error of a singular P.
_FLAT = 1e-14
# Steps of inverse iteration. Each cuts the well-curved part of a vector by the size of the shift.
_ITERATIONS = 3
# An x below this fraction of the terms that it is computed from may stand for zero.
_ZERO = 1e-12


@merged
def condition_number(f: Factors, w: WorkingSet) -> float:
    """Roughly bound that of the working set's equations, in `units`. A shift hides it."""
    if f.shift[0] > 0:
        return math.inf
    for j in range(w.counts[0]):
        w.spare[j] = f.norms[w.members[j]]
    of_members = max(inverse_norm(w.counts[0], w.R, f.packed, w.spare), 1.0)
    root = f.inverse_norms[0] + max(f.inverse_norms[1], 1.0) * of_members
    return root * root


@merged
def largest_term(f: Factors, w: WorkingSet, r: Residuals) -> float:
    """That of the working set's equations, in `units`."""
    terms = largest(f.n, r.dual_terms, f.units)
    for j in range(w.counts[0] + f.rank[0]):
        i = w.members[j] if j < w.counts[0] else f.basis[j - w.counts[0]]
        terms = max(terms, r.value_terms[i] / f.norms[i])
    return terms


@merged
def error_of_answer(f: Factors, q: Vector, x: Vector, work: Workspace, bound: float) -> float:
    """Estimate ‖x − x*‖∞ / ‖x‖∞ in the user's units, given a `bound` of the error in `units`."""
    c, w, r, e = work
    size, unit = 0.0, 0.0
    for j in range(f.n):
        size, unit = max(size, abs(x[j])), max(unit, f.units[j])
    lost = _lost_costs(f, q, x, c, w, r) if f.shift[0] > 0 else 0.0
    error = bound * unit
    if not error <= HARMLESS * size:
        estimate_error(f, c, w, r, e)
        error = 0.0
        for j in range(f.n):
            error = max(error, abs(e.dx[j]))
    if error > HARMLESS * size and _is_rounded_zero(f, x, c, r):
        return 0.0
    return min(max(error / size, lost), 1.0) if size > 0 else 0.0


@routine
def _is_rounded_zero(f: Factors, x: Vector, c: Constraints, r: Residuals) -> bool:
    """Whether x = 0 meets the active rows, and solves the rest to within the data's rounding.

    No error is small beside such an x.
    """
    for i in range(f.constraints):
        bound = c.lower[i] if c.states[i] == LOWER else c.upper[i]
        if c.states[i] != OUTSIDE and c.states[i] != REDUNDANT and bound != 0:
            return False
    terms = 0.0
    for j in range(f.n):
        terms = max(terms, r.dual_terms[j] * f.units[j] * (x[j] != 0))
    return length_of(f, x) <= _ZERO * terms


@routine
def _lost_costs(
    f: Factors, q: Vector, x: Vector, c: Constraints, w: WorkingSet, r: Residuals
) -> float:
    """The largest part of a linear cost that multipliers round away, if it may decide a tie."""
    lost, doubt = 0.0, 0.0
    for j in range(f.n):
        if f.P[f.starts[j + 1] - 1] == 0 and x[j] != 0 and q[j] != 0:
            rounding = abs(r.dual[j]) + _ROUNDING * r.dual_terms[j]
            lost, doubt = max(lost, rounding / abs(q[j])), max(doubt, rounding * f.units[j])
    tied = f.rank[0] + w.counts[0] < f.n
    for j in range(w.counts[0]):
        tied |= HARMLESS * abs(c.y[w.members[j]]) * f.norms[w.members[j]] <= doubt
    return lost if tied else 0.0


@routine
def estimate_error(f: Factors, c: Constraints, w: WorkingSet, r: Residuals, e: Correction) -> bool:
    """Fill in `e` with a likely error of x and y, and tell whether P is flat along `e.flat`.

    It overwrites `r.dual`.
    """
    for j in range(f.n):
        r.dual[j] += _scatter(j) * _ROUNDING * r.dual_terms[j]
    for i in range(f.constraints):
        bound = c.lower[i] if c.states[i] == LOWER else c.upper[i]
        e.side[i] = bound - r.values[i] + _scatter(f.n + i) * _ROUNDING * r.value_terms[i]
        if only_variable(f, i) >= 0 and 0 < abs(c.y[i]) < c.price[i]:
            r.dual[only_variable(f, i)] = 0.0  # This multiplier takes it up, however large it is.
    solve_tight(f, w, r.dual, e.side, e.dx, e.dy)
    if f.shift[0] == 0 or f.rank[0] + w.counts[0] == f.n:
        return False
    # The shift shortens the step wherever P has less curvature, and inverse iteration isolates
    # that part. If P has none there, the solution is not unique and x is as good as any.
    clear(f.constraints, e.side)
    for count in range(_ITERATIONS):
        for j in range(f.n):
            r.dual[j] = _shift(f, j) * (e.flat[j] if count else e.dx[j])
        solve_tight(f, w, r.dual, e.side, e.flat, c.change)
        stretch = _shortening(f, e.flat)
        if not 1 < stretch < math.inf:
            break
    for j in range(f.n):
        e.dx[j] += e.flat[j] * (stretch if stretch < math.inf else -1.0)
    clear(f.constraints, c.change)
    return stretch == math.inf


@routine
def _shortening(f: Factors, x: Vector) -> float:
    """The shift's curvature along x over that of P, or infinity if P has none."""
    own, added = 0.0, 0.0
    for i in range(f.n):
        width = f.starts[i + 1] - 1 - f.starts[i]
        left = dot(width, part(f.P, f.starts[i], width), part(x, i - width, width))
        own += x[i] * (2 * left + f.P[f.starts[i] + width] * x[i])
        added += _shift(f, i) * x[i] * x[i]
    return added / own if own * f.shift[0] > _FLAT * added else math.inf


@routine
def _shift(f: Factors, j: int) -> float:
    """What was added to entry j of P's diagonal."""
    return 1 / (f.units[j] * f.units[j]) - f.P[f.starts[j + 1] - 1]


@routine
def _scatter(j: int) -> float:
    """A number of size 0.5 to 1.5, with a sign and a size that follow no pattern in j."""
    offset = (j + 1) * (j + 1) * 40503 % 65521 / 32760 - 1
    return offset + math.copysign(0.5, offset)
