"""The forward pass.

A round solves exactly for the correction that the true residuals ask for, with the factor of
P + shift. So it is a step of iterative refinement if P is regular, and a proximal step if not.
"""

import math
from typing import NamedTuple

from torchvi._kernels.jit import integer, is_set, kernel, merged
from torchvi._kernels.qp.accuracy import (
    condition_number,
    error_of_answer,
    estimate_error,
    largest_term,
)
from torchvi._kernels.qp.factors import (
    Factors,
    add_row,
    length_of,
    row_value,
    solve_equalities,
)
from torchvi._kernels.qp.sample import (
    INFINITE,
    Vectors,
    absorb_huge_costs,
    enter_known,
    load,
    mark_touching,
)
from torchvi._kernels.qp.stopping import (
    Tolerances,
    is_infeasible,
    is_optimal,
    remove_noise,
    violation,
)
from torchvi._kernels.qp.triangular import axpy, clear, dot
from torchvi._kernels.qp.working_set import (
    BASIS,
    LOWER,
    OUTSIDE,
    REDUNDANT,
    UPPER,
    Constraints,
    Residuals,
    WorkingSet,
    Workspace,
    append,
    consider,
    make_tight,
)
from torchvi._kernels.views import Vector, part, sample, viewed

_ROUNDS = 40
# A sample is given up after so many rounds in which neither the set changed nor the step halved.
_STALLS = 3
# A violation below this fraction of the round's longest step may be its rounding error.
_ROUNDING = 1e-12


class Answers(NamedTuple):
    x: Vector
    y: Vector
    states: Vector
    steps: Vector
    """The number of changes to the working set, or 0 if they led to no result."""
    residual: Vector
    """The largest residual of any equation. It is infinite unless the iteration ended."""
    scale: Vector
    """That of which `residual` is as large a fraction as any residual is of its own terms."""
    condition: Vector
    """The working set's `condition_number`."""
    error: Vector
    """An estimate of the relative error of x."""
    farkas: Vector
    """Multipliers of the rows that seem to prove that no x is feasible, or zeros."""
    ray: Vector
    """A direction in which the objective seems to fall for ever, or zeros."""
    size: Vector
    """With `members`, the working set at which the iteration ended. Otherwise −1."""
    members: Vector
    R: Vector
    """Its factor. This has no entries unless it is to be kept."""


@kernel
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
    c, w, r, e = work = viewed(workspace)
    for k in range(start, stop):
        f, v, out = sample(factors, k), sample(vectors, k), sample(answers, k)
        if not load(f, v, c, w, r):
            continue
        absorb_huge_costs(f, c, r)
        enter_known(f, c, w, v.guess)
        x, steps, stalls, last_reach, optimal, changes = out.x, 0, 0, math.inf, False, 0
        residual = relative = math.inf
        for count in range(_ROUNDS):
            for i in range(f.constraints):
                e.dy[i] = c.upper[i] - r.values[i] if c.states[i] == BASIS else 0.0
                c.states[i] = OUTSIDE if c.states[i] == REDUNDANT else c.states[i]
            reach, first_step = 0.0, steps
            for turn in range(2 * t.max_steps + 3):
                if is_set(f.flag):
                    return
                deferring = w.complete and turn > 0 and changes > 0
                if deferring:
                    _update_values(f, c, w, r)
                else:
                    reach = max(reach, _update_x(f, x, c, w, r, e.dy))
                if turn == 0 and w.counts[0]:
                    changes = _tighten_members(w, c, r, f.packed, t.noise)
                    steps += changes
                    continue
                _score(f, c, r, e.side, _ROUNDING * reach, t.tight)
                changes = _add_violated(f, c, w, r, e.side, t.noise, t.max_steps - steps)
                if changes < 0 and not is_infeasible(f, x, c, w, r, e.side, t.noise):
                    w.counts[0] -= 1
                    changes, c.states[w.members[w.counts[0]]] = -changes, REDUNDANT
                steps += abs(changes)
                if changes < 0 or not (changes or deferring):
                    break
            boldly = count % 2 == 0
            remove_noise(f, x, c, max(reach, last_reach) if boldly and count else reach, boldly)
            optimal, residual, relative = is_optimal(f, v.q, x, c, r, t)
            stalls += steps == first_step and not reach < last_reach / 2
            last_reach = reach
            if optimal or changes < 0 or stalls > _STALLS or steps >= t.max_steps:
                break
        out.steps[0] = min(steps, t.max_steps) if optimal or changes < 0 else 0
        if changes < 0:
            for i in range(f.rows):
                out.farkas[i] = e.side[i]
            clear(f.constraints, c.y)
        elif optimal:
            if t.differentiable and mark_touching(f, c, w, r, e.side):
                enter_known(f, c, w, e.side)
            out.residual[0], out.scale[0] = residual, residual / relative
            out.condition[0] = condition_number(f, w)
            bound = out.condition[0] * relative * largest_term(f, w, r)
            out.error[0] = error_of_answer(f, v.q, x, work, bound)
        elif f.shift[0] > 0 and stalls > _STALLS and estimate_error(f, c, w, r, e):
            for j in range(f.n):  # Added to an x that has run far along it, it would be rounded.
                out.ray[j], x[j] = e.flat[j], 0.0
        _store(f, c, w, out, residual < math.inf)


@merged
def _store(f: Factors, c: Constraints, w: WorkingSet, out: Answers, finite: bool) -> None:
    """Write out a finite point within the bounds, and the working set if the iteration ended."""
    ended = out.residual[0] < math.inf
    if not ended:  # The next method must be able to start there, in float32.
        finite &= dot(f.n, out.x, out.x) + dot(f.constraints, c.y, c.y) < INFINITE * INFINITE
    for j in range(f.n):
        out.x[j] = out.x[j] if finite else 0.0
    for i in range(f.constraints):
        out.y[i] = c.y[i] if finite else 0.0
        out.states[i] = LOWER if c.states[i] == UPPER and c.y[i] < 0 else c.states[i]
        if c.states[i] == OUTSIDE and 0 < abs(c.y[i]) < c.price[i]:
            out.states[i] = REDUNDANT  # It is active, and seemed to depend on the members.
        if i >= f.rows:
            out.x[i - f.rows] = min(max(out.x[i - f.rows], c.lower[i]), c.upper[i])
    if ended:
        out.size[0] = w.counts[0]
        for j in range(w.counts[0]):
            out.members[j] = w.members[j]
        for j in range(min(f.packed[w.counts[0]], len(out.R))):
            out.R[j] = w.R[j]


@merged
def _update_x(
    f: Factors, x: Vector, c: Constraints, w: WorkingSet, r: Residuals, dy: Vector
) -> float:
    """Move x in answer to `r.dual`, to `dy` in the basis and to the change in y. Clear those.

    Return the length of the move, in `units`.
    """
    dx, w.counts[1] = r.dual, 0
    for i in range(f.constraints):
        if c.change[i] + c.deferred[i] != 0:
            add_row(f, i, -c.change[i] - c.deferred[i], dx)
    solve_equalities(f, dx, dy)
    reach = length_of(f, dx)
    for j in range(f.n):
        x[j], dx[j] = x[j] + dx[j], 0.0
    for i in range(f.constraints):
        if c.states[i] == BASIS:
            c.y[i], dy[i] = c.y[i] + dy[i], 0.0
        else:
            r.values[i] = row_value(f, i, x)
        c.change[i] = c.deferred[i] = 0.0
    return reach


@merged
def _update_values(f: Factors, c: Constraints, w: WorkingSet, r: Residuals) -> None:
    """Move Cx in answer to the change in y, and leave x for later."""
    m, w.counts[1] = f.constraints, 0
    for i in range(m):
        if c.change[i] != 0:
            axpy(m, -c.change[i], part(w.products, i * m, m), r.values)
            c.deferred[i], c.change[i] = c.deferred[i] + c.change[i], 0.0


@merged
def _tighten_members(
    w: WorkingSet, c: Constraints, r: Residuals, packed: Vector, noise: float
) -> int:
    """Bring the members back to their bounds, and return how many had to leave."""
    for j in range(w.counts[0]):
        i = w.members[j]
        w.excess[j] = r.values[i] - (c.upper[i] if c.states[i] == UPPER else c.lower[i])
    return max(make_tight(w, c, packed, noise), 0)


@merged
def _score(
    f: Factors, c: Constraints, r: Residuals, scores: Vector, floor: float, fraction: float
) -> None:
    """Give each row that is violated beyond rounding its distance from x, and the others 0."""
    for i in range(f.constraints):
        excess = abs(violation(c, i, r.values[i]))
        wanted = excess > floor * f.norms[i] + fraction * r.value_terms[i] / 2
        scores[i] = excess / (f.norms[i] + 1e-150) if wanted & (c.states[i] == OUTSIDE) else 0.0


@merged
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
    while changes < allowed and misses <= 1 + changes // 4 and not is_set(f.flag):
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
