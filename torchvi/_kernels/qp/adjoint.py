"""The backward pass: [P, Cᵀ; C, 0] (v, w) = (∂loss/∂x, ∂loss/∂y) on the active constraints."""

import math
from typing import NamedTuple

from torchvi._kernels.jit import kernel
from torchvi._kernels.pointers import Vector, pointer_kernel, sample
from torchvi._kernels.qp.factors import Factors, add_row, row_value, solve_equalities
from torchvi._kernels.qp.residuals import Residuals, evaluate
from torchvi._kernels.qp.triangular import back_substitute, clear, forward_substitute, largest

_ROUNDS = 40
# The relative residual at which refinement stops.
_GOAL = 1e-12


class Adjoints(NamedTuple):
    size: Vector
    """With `members` and `R`, the working set. It is −1 for a sample to be skipped."""
    members: Vector
    R: Vector
    q: Vector
    """−∂loss/∂x."""
    g: Vector
    """∂loss/∂y."""
    v: Vector
    w: Vector
    values: Vector
    """Cv."""
    error: Vector
    """The relative residual."""


@pointer_kernel
def solve(
    start: int, stop: int, factors: Factors, adjoints: Adjoints, workspace: Residuals, both: Vector
) -> None:
    """Fill in the last four fields of `adjoints`, which start as zeros, by iterative refinement."""
    dv, dual_terms, _, value_terms = sample(workspace, 0)
    dw, d = sample(both, 0), sample(both, 1)
    for k in range(start, stop):
        f, a = sample(factors, k), sample(adjoints, k)
        size, rank, r = a.size[0], f.rank[0], Residuals(dv, dual_terms, a.values, value_terms)
        total = 0.0
        for j in range(f.n):
            dv[j], total = -a.q[j], total + a.q[j]
        for i in range(f.rows):
            total += a.g[i]
        if not abs(total) < math.inf:  # Such a gradient is passed on, as any layer would.
            for j in range(f.n):
                a.v[j] = math.nan
            for i in range(f.constraints):
                a.w[i] = math.nan
            continue
        first = before = math.inf
        for count in range(_ROUNDS if size >= 0 else 0):
            error = largest(f.n, dv, f.units)
            clear(f.constraints, dw)
            for j in range(rank + size):
                i = f.basis[j] if j < rank else a.members[j - rank]
                error = max(error, abs(a.g[i] - a.values[i]) / f.norms[i])
                dw[i] = a.g[i] - a.values[i] if j < rank else 0.0
            first = first if count else error
            a.error[0] = error / first if error > 0 else 0.0
            if a.error[0] <= _GOAL or (count > 1 and not error < 0.7 * before):
                break
            before = error
            for stage in range(2 if size else 1):  # First the equalities, and then the members.
                if stage:
                    for j in range(size):
                        d[j] = row_value(f, a.members[j], a.v) - a.g[a.members[j]]
                    forward_substitute(size, a.R, f.packed, d)
                    back_substitute(size, a.R, f.packed, d)
                    for j in range(size):
                        add_row(f, a.members[j], -d[j], dv)
                        dw[a.members[j]] = d[j]
                solve_equalities(f, dv, dw)
                for j in range(f.n):
                    a.v[j], dv[j] = a.v[j] + dv[j], 0.0
                for i in range(f.constraints):
                    a.w[i], dw[i] = a.w[i] + dw[i], 0.0
            evaluate(f, a.q, a.v, a.w, r)


@kernel
def outer_products(
    start: int, stop: int, a: Vector, b: Vector, c: Vector, d: Vector, out: Vector
) -> None:
    """out = abᵀ + cdᵀ for each sample. torch is slow on many small products."""
    for k in range(start, stop):
        for i in range(out.shape[1]):
            for j in range(out.shape[2]):
                out[k, i, j] = a[k, i] * b[k, j] + c[k, i] * d[k, j]
