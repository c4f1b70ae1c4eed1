"""Convex quadratic and linear programs in one call."""

from typing import Unpack

from torchvi._core.batching import batch_shape, dtype_like
from torchvi._core.tensors import Array, Value, has_float64, uncompiled
from torchvi.engine.options import Options
from torchvi.engine.solution import Solution
from torchvi.operators.convert import Matrix
from torchvi.operators.sparse import Sparse
from torchvi.problems.qp.entries import is_diagonal
from torchvi.problems.qp.problem import QP
from torchvi.problems.qp.system import Zero
from torchvi.solvers.qp.active_set import DualActiveSet
from torchvi.solvers.qp.cascade import Cascade
from torchvi.solvers.qp.solution import QPSolution, QPSolver

# The active-set method works on dense matrices, of up to so many entries a sample.
_ENTRIES = 2**23
# It beats sparse factors up to this many active constraints, or that many if samples share its own.
_ACTIVE, _ACTIVE_IF_SHARED = 300, 1_000
# Matrices count as dense if they store this share of their entries.
_DENSE = 0.1
# It cannot meet a tighter tolerance.
_TIGHTEST = 1e-14
# A solver has no state, and to build one is a twentieth of a small solve.
_DEFAULT = DualActiveSet()


@uncompiled
def qp(
    P: Matrix | None,
    q: Value,
    G: Matrix | None = None,
    h: Value | None = None,
    A: Matrix | None = None,
    b: Value | None = None,
    lb: Value | None = None,
    ub: Value | None = None,
    *,
    soft: Value | None = None,
    init: Array | Solution | None = None,
    **options: Unpack[Options],
) -> QPSolution:
    """Minimise ½xᵀPx + qᵀx subject to Gx ≤ h, Ax = b and lb ≤ x ≤ ub, for each sample.

    Any argument may have batch dimensions, and gradients reach all of them from x and from the
    multipliers. A matrix may be dense, sparse or an operator. A number stands for every entry of
    a vector. An infeasible or unbounded sample gets that status.

    Args:
        P: `(*batch, n, n)`, of which the symmetric part must be positive semidefinite. A number
            means that multiple of the identity, and None or 0 makes a linear program.
        q: `(*batch, n)`.
        G: `(*batch, m, n)`.
        h: `(*batch, m)`. An entry may be +inf.
        A: `(*batch, p, n)`. Its rows may be dependent.
        b: `(*batch, p)`.
        lb: `(*batch, n)`. An entry may be -inf.
        ub: `(*batch, n)`. An entry may be +inf.
        soft: the price of each unit by which a row of G or A is violated, `(*batch,)` or a number.
            With it no sample is infeasible. The bounds stay hard.
        init: a starting point, or an earlier `Solution`.
        **options: those of every solver.

    Returns:
        A `QPSolution`, with x of shape `(*batch, n)`.

    Examples:
        >>> import torch
        >>> solution = qp(torch.eye(2), torch.zeros(2), A=torch.ones(1, 2), b=2.0, ub=[0.5, 9])
        >>> solution.x, solution.equality, solution.bound
        (tensor([0.5000, 1.5000]), tensor([1.5000]), tensor([-1.,  0.]))

        No x has both x ≤ 0 and x ≥ 1, but one costs least:

        >>> qp(1.0, [-3.0], G=[[1.0], [-1.0]], h=[0.0, -1.0], soft=0.5).x
        tensor([2.5000])
    """
    problem = QP(P, q, G, h, A, b, lb, ub, soft=soft)
    return choose_qp(problem, options)(problem, init)


def choose_qp(problem: QP, options: Options) -> QPSolver:
    """The solver that `qp` and `solve` run on a quadratic program."""
    rtol, like = options.get("rtol"), dtype_like(problem)
    compiled = (
        (like is None or like.is_cpu or not has_float64(like.device))
        and options.get("backward") in (None, "implicit")
        and not options.get("history")
        and not (isinstance(rtol, float | int) and rtol < _TIGHTEST)
        and problem.matrices.have_entries()
        and _suits_active_set(problem)
    )
    if not compiled:
        return Cascade(**options)
    return DualActiveSet(**options) if options else _DEFAULT


def _suits_active_set(problem: QP) -> bool:
    matrices, n = problem.matrices, problem.size
    constraints = problem.multipliers + n * problem.boxed
    diagonal = isinstance(matrices.P, Zero) or is_diagonal(matrices.P)
    if n * max(constraints, n * (not diagonal)) > _ENTRIES:
        return False
    side = min(n, constraints) if diagonal else n
    if side <= _ACTIVE:
        return True
    given = [matrices.A, matrices.G] + [matrices.P] * (not diagonal)
    stored = sum(len(M.rows) if isinstance(M, Sparse) else M.shape[0] * n for M in given)
    shared = not batch_shape(matrices) and batch_shape(problem).numel() >= 8 and not diagonal
    return stored >= _DENSE * n * (n + problem.multipliers) or (
        shared and side <= _ACTIVE_IF_SHARED
    )
