"""The backward pass: [P, Cᵀ; C, 0] (v, w) = (∂loss/∂x, ∂loss/∂y) on the active constraints.

This is a QP with equalities alone, and it is refined to the same standard as the forward pass:
each equation holds to a tiny fraction of its own terms. The gradient in C multiplies v by the
multipliers, so an error that is merely small beside w would not do.
"""

import math
from typing import NamedTuple

from torchvi._kernels.jit import is_set, kernel, merged
from torchvi._kernels.qp.accuracy import HARMLESS, estimate_error, largest_term
from torchvi._kernels.qp.active_set import Answers
from torchvi._kernels.qp.factors import Factors, length_of
from torchvi._kernels.qp.stopping import evaluate, measure, remove_noise
from torchvi._kernels.qp.triangular import axpy, largest
from torchvi._kernels.qp.working_set import (
    BASIS,
    OUTSIDE,
    REDUNDANT,
    UPPER,
    Constraints,
    Residuals,
    WorkingSet,
    Workspace,
    append,
    consider,
    solve_tight,
)
from torchvi._kernels.views import Vector, sample, viewed

_ROUNDS = 40
# The relative residual at which refinement stops, and that above which it has failed.
_GOAL, _UNSOLVED = 1e-12, 1e-6
# Of the two terms of the gradient in C, one below this fraction of the other counts as zero.
_NEGLIGIBLE = 1e-6


class Adjoints(NamedTuple):
    q: Vector
    """−∂loss/∂x."""
    g: Vector
    """∂loss/∂y. The kernel subtracts Cv from it."""
    v: Vector
    w: Vector
    error: Vector
    """An estimate of the relative error of v and of w, or infinity if there is no solution."""


@kernel
def solve(
    start: int,
    stop: int,
    factors: Factors,
    answers: Answers,
    adjoints: Adjoints,
    workspace: Workspace,
) -> None:
    """Fill in the last three fields of `adjoints`, which start as zeros."""
    c, w, r, e = work = viewed(workspace)
    for k in range(start, stop):
        f, found, a = sample(factors, k), sample(answers, k), sample(adjoints, k)
        if found.size[0] < 0 or not _load(f, found, a, c, w, r):
            continue
        last_reach, relative = math.inf, 0.0
        for count in range(_ROUNDS):
            if is_set(f.flag):
                return
            for i in range(f.constraints):
                e.side[i] = c.upper[i] - r.values[i]
            reach = solve_tight(f, w, r.dual, e.side, e.dx, e.dy)
            axpy(f.n, 1.0, e.dx, a.v)
            axpy(f.constraints, 1.0, e.dy, c.y)
            boldly = count % 2 == 0
            remove_noise(f, a.v, c, max(reach, last_reach) if boldly and count else reach, boldly)
            evaluate(f, a.q, a.v, c.y, r)
            relative = measure(f, c, r)[1]
            if relative <= _GOAL or (count > 2 and not boldly and not reach < 0.7 * last_reach):
                break
            last_reach = reach
        for i in range(f.constraints):
            a.w[i], a.g[i] = c.y[i], a.g[i] - r.values[i]
        bound = found.condition[0] * relative * largest_term(f, w, r)
        solved = relative <= _UNSOLVED
        a.error[0] = _relative_error(f, found, a.v, work, bound) if solved else math.inf


@merged
def _relative_error(f: Factors, found: Answers, v: Vector, work: Workspace, bound: float) -> float:
    """Estimate the larger of those of v and of w, given a `bound` of both errors in `units`."""
    c, w, r, e = work
    # The gradient in C is −(yvᵀ + wxᵀ), which sets the scale of v against that of w.
    x, y = length_of(f, found.x), largest(f.constraints, found.y, f.norms)
    ratio = x / y if x > 0 and y > 0 else 1.0
    size_v, size_w = length_of(f, v), largest(f.constraints, c.y, f.norms)
    scale_v = max(size_v, _NEGLIGIBLE * size_w * ratio) if size_v > 0 else math.inf
    scale_w = max(size_w, _NEGLIGIBLE * size_v / ratio) if size_w > 0 else math.inf
    if bound <= HARMLESS * min(scale_v, scale_w) < math.inf:
        return bound / min(scale_v, scale_w)
    estimate_error(f, c, w, r, e)
    return max(length_of(f, e.dx) / scale_v, largest(f.constraints, e.dy, f.norms) / scale_w)


@merged
def _load(
    f: Factors, found: Answers, a: Adjoints, c: Constraints, w: WorkingSet, r: Residuals
) -> bool:
    """Start a sample at zero, on its last working set. Tell whether the gradient is finite."""
    total = 0.0
    for j in range(f.n):
        r.dual[j], total = -a.q[j], total + a.q[j]
    for i in range(f.constraints):
        c.lower[i], c.upper[i], c.price[i], c.states[i] = -math.inf, math.inf, math.inf, OUTSIDE
        c.y[i], c.change[i], r.values[i], total = 0.0, 0.0, 0.0, total + a.g[i]
        if found.states[i] == REDUNDANT and found.y[i] != 0:
            # If this active row does depend on the members, v meets it too. The residual checks it.
            c.lower[i] = c.upper[i] = a.g[i]
        if not w.shared:
            w.lengths[i] = -1.0
    if not abs(total) < math.inf:  # Such a gradient is passed on, as any layer would.
        for j in range(f.n):
            a.v[j] = math.nan
        for i in range(f.constraints):
            a.w[i] = math.nan
        return False
    size, kept = found.size[0], len(found.R) > 0
    for j in range(size + f.rank[0]):
        i = found.members[j] if j < size else f.basis[j - size]
        c.lower[i], c.upper[i], c.states[i] = a.g[i], a.g[i], UPPER if j < size else BASIS
    w.counts[0], w.counts[1] = size * kept, 0
    for j in range(f.packed[size] * kept):
        w.R[j] = found.R[j]
    for j in range(size):
        w.members[j] = found.members[j]
        if not (kept or is_set(f.flag)):
            consider(f, c, w, w.members[j])
            append(w, f.packed, w.members[j], 0.0)
    return True


@kernel
def outer_products(
    start: int, stop: int, a: Vector, b: Vector, c: Vector, d: Vector, out: Vector
) -> None:
    """out = abᵀ + cdᵀ for each sample. torch is slow on many small products."""
    for k in range(start, stop):
        for i in range(out.shape[1]):
            for j in range(out.shape[2]):
                out[k, i, j] = a[k, i] * b[k, j] + c[k, i] * d[k, j]
