"""Loading a sample, and choosing the rows that are active before or after its iteration."""

import math
from typing import NamedTuple

from torchvi._kernels.jit import is_set, merged, routine
from torchvi._kernels.qp.factors import (
    Factors,
    only_variable,
)
from torchvi._kernels.qp.working_set import (
    BASIS,
    LOWER,
    OUTSIDE,
    UPPER,
    Constraints,
    Residuals,
    WorkingSet,
    append,
    consider,
    is_singular,
)
from torchvi._kernels.views import Vector

INFINITE = 1e20
"""A bound of this size stands for infinity."""
# A cost this many times the smallest is there to forbid a choice.
_FORBIDDING = 1e8


class Vectors(NamedTuple):
    """The rest of the data."""

    equalities: int
    q: Vector
    b: Vector
    h: Vector
    lb: Vector
    ub: Vector
    price: Vector
    guess: Vector
    """The states to start from, if it has entries."""


@merged
def load(f: Factors, v: Vectors, c: Constraints, w: WorkingSet, r: Residuals) -> bool:
    """Start a sample at x = 0 and y = 0, and tell whether its data are valid."""
    valid = v.price[0] > 0 and f.rank[0] >= 0
    for i in range(f.constraints):
        if i < v.equalities:
            lower = upper = v.b[i]
        else:
            lower = -math.inf if i < f.rows else v.lb[i - f.rows]
            upper = v.h[i - v.equalities] if i < f.rows else v.ub[i - f.rows]
            lower = -math.inf if lower <= -INFINITE else lower
            upper = math.inf if upper >= INFINITE else upper
        valid &= (lower <= upper) & (lower < math.inf) & (upper > -math.inf)
        c.lower[i], c.upper[i], c.price[i] = lower, upper, v.price[0] if i < f.rows else math.inf
        c.y[i], c.change[i], c.states[i], r.values[i], r.value_terms[i] = 0, 0, OUTSIDE, 0, 0
        c.deferred[i] = 0.0
        if not w.shared:
            w.lengths[i] = -1.0
    for j in range(f.rank[0]):
        c.states[f.basis[j]] = BASIS
    for j in range(f.n):
        valid &= abs(v.q[j]) < math.inf
        r.dual[j] = -v.q[j]
    w.counts[0] = w.counts[1] = 0
    return valid


@merged
def absorb_huge_costs(f: Factors, c: Constraints, r: Residuals) -> None:
    """Start with each huge cost balanced by the multiplier of its variable's bound.

    It would otherwise pass into the multipliers of other rows, and round the small costs away.
    """
    least, most = math.inf, 0.0
    for j in range(f.n):
        cost = abs(r.dual[j]) * f.units[j]
        least, most = min(least, cost) if cost > 0 else least, max(most, cost)
    if not most > _FORBIDDING * least:
        return
    for i in range(f.hard, f.constraints):
        j = only_variable(f, i)
        if j >= 0:
            y = r.dual[j] if i >= f.rows else r.dual[j] / f.C[i * f.n + j]
            held = abs(c.upper[i] if y > 0 else c.lower[i]) < math.inf and abs(y) < c.price[i]
            if held and abs(r.dual[j]) * f.units[j] > _FORBIDDING * least:
                c.y[i], r.dual[j] = y, 0.0


@merged
def mark_touching(f: Factors, c: Constraints, w: WorkingSet, r: Residuals, states: Vector) -> bool:
    """Give a state to each row outside the set that is at a bound. Tell whether any may enter.

    Where the active rows depend on each other, one can hold x in place with a zero multiplier. The
    derivative must keep it active.
    """
    any_row = False
    for i in range(f.constraints):
        value, margin = r.values[i], f.dependent * r.value_terms[i]
        state = UPPER if c.upper[i] - value <= margin else OUTSIDE
        states[i] = LOWER if value - c.lower[i] <= margin else state
        any_row |= (c.states[i] == OUTSIDE) & ((states[i] != OUTSIDE) | (c.y[i] != 0))
    return any_row and f.rank[0] + w.counts[0] < f.n


@routine
def enter_known(f: Factors, c: Constraints, w: WorkingSet, guess: Vector) -> None:
    """Make members of the rows that have a multiplier or a `guess`, if they are independent."""
    for i in range(f.constraints):
        state = int(guess[i]) if len(guess) else OUTSIDE
        if c.y[i] != 0 or c.lower[i] == c.upper[i]:
            state = OUTSIDE if abs(c.y[i]) == c.price[i] else LOWER if c.y[i] < 0 else UPPER
        bound = c.upper[i] if state == UPPER else c.lower[i]
        if state != OUTSIDE and c.states[i] == OUTSIDE and abs(bound) < math.inf:
            if is_set(f.flag):
                return
            consider(f, c, w, i)
            append(w, f.packed, i, 0.0)
            singular = is_singular(w, f.packed)
            w.counts[0] -= singular
            c.states[i] = OUTSIDE if singular else state
