"""The forward pass.

A round solves exactly for the correction that the true residuals ask for, with the factor of
P + shift. So it is a step of iterative refinement if P is regular, and a proximal step if not.
"""

import math
from typing import NamedTuple

from torchvi._kernels.jit import integer
from torchvi._kernels.pointers import Vector, part, pointer_kernel, sample, subroutine
from torchvi._kernels.qp.factors import Factors, add_row, row_value, solve_equalities
from torchvi._kernels.qp.residuals import Residuals, evaluate
from torchvi._kernels.qp.stopping import (
    Tolerances,
    is_infeasible,
    is_optimal,
    remove_noise,
    violation,
)
from torchvi._kernels.qp.triangular import axpy, dot
from torchvi._kernels.qp.working_set import (
    BASIS,
    LOWER,
    OUTSIDE,
    REDUNDANT,
    UPPER,
    Constraints,
    WorkingSet,
    append,
    consider,
    is_singular,
    make_tight,
)

# The values of `Status`.
CONVERGED, UNFINISHED, INFEASIBLE = 0, 1, 4
_ROUNDS = 40
# A sample is given up after so many rounds in which neither the set changed nor the step halved.
_STALLS = 3
# A violation below this share of the round's longest step may be its rounding error.
_ROUNDING = 1e-12
# A bound of this size stands for infinity.
_INFINITE = 1e20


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
    """The states to start from."""


class Answers(NamedTuple):
    x: Vector
    y: Vector
    states: Vector
    status: Vector
    steps: Vector
    """The number of changes to the working set, or 0 if they led to no result."""
    residual: Vector
    size: Vector
    """With `members` and `R`, the last working set, if it is kept. Otherwise −1."""
    members: Vector
    R: Vector


class Workspace(NamedTuple):
    constraints: Constraints
    working: WorkingSet
    residuals: Residuals
    scores: Vector
    dy: Vector


@pointer_kernel
def solve(
    start: int,
    stop: int,
    factors: Factors,
    vectors: Vectors,
    answers: Answers,
    workspace: Workspace,
    t: Tolerances,
) -> None:
    """Fill in `answers`, which start as those of a sample that is left unfinished at zero."""
    c, w, r, scores, dy = sample(workspace, 0)
    for k in range(start, stop):
        f, v, out = sample(factors, k), sample(vectors, k), sample(answers, k)
        if not _load(f, v, c, w, r):
            continue
        for i in range(f.constraints):  # The warm start.
            state = UPPER if c.lower[i] == c.upper[i] else int(v.guess[i])
            bound = c.upper[i] if state == UPPER else c.lower[i]
            if state != OUTSIDE and c.states[i] == OUTSIDE and abs(bound) < math.inf:
                consider(f, c, w, i)
                append(w, f.packed, i, 0.0)
                singular = is_singular(w, f.packed)
                w.counts[0] -= singular
                c.states[i] = OUTSIDE if singular else state

        x, steps, stalls, last_reach, optimal, changes = out.x, 0, 0, math.inf, False, 0
        for count in range(_ROUNDS):
            for i in range(f.constraints):
                dy[i] = c.upper[i] - r.values[i] if c.states[i] == BASIS else 0.0
                c.states[i] = OUTSIDE if c.states[i] == REDUNDANT else c.states[i]
            reach, first_step = 0.0, steps
            for turn in range(2 * t.max_steps + 3):
                deferring = w.complete and turn > 0 and changes > 0
                if deferring:
                    _update_values(f, c, w, r)
                else:
                    reach = max(reach, _update_x(f, x, c, w, r, dy))
                if turn == 0 and w.counts[0]:
                    changes = _tighten_members(w, c, r, f.packed, t.noise)
                    steps += changes
                    continue
                _score(f, c, r, scores, _ROUNDING * reach, t.tight)
                changes = _add_violated(f, c, w, r, scores, t.noise, t.max_steps - steps)
                if changes < 0 and not is_infeasible(f, x, c, w, r, dy, t.noise):
                    w.counts[0] -= 1
                    changes, c.states[w.members[w.counts[0]]] = -changes, REDUNDANT
                steps += abs(changes)
                if changes < 0 or not (changes or deferring):
                    break
            boldly = count % 2 == 0
            remove_noise(f, x, c, max(reach, last_reach) if boldly and count else reach, boldly)
            slope = evaluate(f, v.q, x, c.y, r)
            optimal, out.residual[0] = is_optimal(f, v.q, x, c, r, slope, t)
            stalls += steps == first_step and not reach < last_reach / 2
            last_reach = reach
            if optimal or changes < 0 or stalls > _STALLS or steps >= t.max_steps:
                break
        out.status[0] = INFEASIBLE if changes < 0 else CONVERGED if optimal else UNFINISHED
        out.steps[0] = 0 if out.status[0] == UNFINISHED else min(steps, t.max_steps)
        _store(f, c, w, out, answers.R.shape[1] > 0)


@subroutine
def _load(f: Factors, v: Vectors, c: Constraints, w: WorkingSet, r: Residuals) -> bool:
    """Start a sample at x = 0 and y = 0, and tell whether its data are valid."""
    valid = v.price[0] > 0 and f.rank[0] >= 0
    for i in range(f.constraints):
        if i < v.equalities:
            lower = upper = v.b[i]
        else:
            lower = -math.inf if i < f.rows else v.lb[i - f.rows]
            upper = v.h[i - v.equalities] if i < f.rows else v.ub[i - f.rows]
            lower = -math.inf if lower <= -_INFINITE else lower
            upper = math.inf if upper >= _INFINITE else upper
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


@subroutine
def _store(f: Factors, c: Constraints, w: WorkingSet, out: Answers, keep: bool) -> None:
    """Write out a finite point within the bounds, and the working set if it is to be kept."""
    finite = out.residual[0] < math.inf
    if out.status[0] == UNFINISHED:  # The next method must be able to start there, in float32.
        finite &= dot(f.n, out.x, out.x) + dot(f.constraints, c.y, c.y) < _INFINITE * _INFINITE
    for j in range(f.n):
        out.x[j] = out.x[j] if finite else 0.0
    for i in range(f.constraints):
        out.y[i] = c.y[i] if finite and out.status[0] != INFEASIBLE else 0.0
        out.states[i] = LOWER if c.states[i] == UPPER and c.y[i] < 0 else c.states[i]
        if i >= f.rows:
            out.x[i - f.rows] = min(max(out.x[i - f.rows], c.lower[i]), c.upper[i])
    if keep and out.status[0] == CONVERGED:
        out.size[0] = w.counts[0]
        for j in range(w.counts[0]):
            out.members[j] = w.members[j]
        for j in range(f.packed[w.counts[0]]):
            out.R[j] = w.R[j]


@subroutine
def _update_x(
    f: Factors, x: Vector, c: Constraints, w: WorkingSet, r: Residuals, dy: Vector
) -> float:
    """Move x in answer to `r.dual`, to `dy` in the basis and to the change in y. Clear those.

    Return the length of the move, in `units`.
    """
    dx, reach, w.counts[1] = r.dual, 0.0, 0
    for i in range(f.constraints):
        if c.change[i] + c.deferred[i] != 0:
            add_row(f, i, -c.change[i] - c.deferred[i], dx)
    solve_equalities(f, dx, dy)
    for j in range(f.n):
        reach = max(reach, abs(dx[j]) / f.units[j])
        x[j], dx[j] = x[j] + dx[j], 0.0
    for i in range(f.constraints):
        if c.states[i] == BASIS:
            c.y[i], dy[i] = c.y[i] + dy[i], 0.0
        else:
            r.values[i] = row_value(f, i, x)
        c.change[i] = c.deferred[i] = 0.0
    return reach


@subroutine
def _update_values(f: Factors, c: Constraints, w: WorkingSet, r: Residuals) -> None:
    """Move Cx in answer to the change in y, and leave x for later."""
    m, w.counts[1] = f.constraints, 0
    for i in range(m):
        if c.change[i] != 0:
            axpy(m, -c.change[i], part(w.products, i * m, m), r.values)
            c.deferred[i], c.change[i] = c.deferred[i] + c.change[i], 0.0


@subroutine
def _tighten_members(
    w: WorkingSet, c: Constraints, r: Residuals, packed: Vector, noise: float
) -> int:
    """Bring the members back to their bounds, and return how many had to leave."""
    for j in range(w.counts[0]):
        i = w.members[j]
        w.excess[j] = r.values[i] - (c.upper[i] if c.states[i] == UPPER else c.lower[i])
    return max(make_tight(w, c, packed, noise), 0)


@subroutine
def _score(
    f: Factors, c: Constraints, r: Residuals, scores: Vector, floor: float, share: float
) -> None:
    """Give each row that is violated beyond rounding its distance from x, and the others 0."""
    for i in range(f.constraints):
        excess = abs(violation(c, i, r.values[i]))
        wanted = excess > floor * f.norms[i] + share * r.value_terms[i] / 2
        scores[i] = excess / (f.norms[i] + 1e-150) if wanted & (c.states[i] == OUTSIDE) else 0.0


@subroutine
def _add_violated(
    f: Factors,
    c: Constraints,
    w: WorkingSet,
    r: Residuals,
    scores: Vector,
    noise: float,
    allowed: int,
) -> int:
    """Add violated rows, the worst first, for as long as that order stays roughly right.

    This spares most updates of x. Return the number of changes, negated if the last row to be
    added cannot be made tight.
    """
    changes = misses = 0
    while changes < allowed and misses <= 1 + changes // 4:
        i, score = integer(0), 0.0
        for j in range(f.constraints):
            if scores[j] > score:
                i, score = j, scores[j]
        if score == 0:
            break
        excess, scores[i] = violation(c, i, r.values[i] + consider(f, c, w, i)), 0.0
        if not abs(excess) > score * f.norms[i] / 2:
            misses += 1
            continue
        c.states[i] = UPPER if c.y[i] > 0 or (c.y[i] == 0 and excess > 0) else LOWER
        append(w, f.packed, i, excess)
        left = make_tight(w, c, f.packed, noise)
        if left < 0:
            return -changes - 1
        changes += 1 + left
    return changes
