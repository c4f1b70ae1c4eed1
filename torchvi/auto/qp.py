"""Convex quadratic and linear programs in one call."""

from collections.abc import Iterator, Sequence
from typing import Any, Unpack

import torch
from torch import Tensor

from torchvi._core.errors import warn
from torchvi._core.substitution import slots
from torchvi._core.tensors import Array, Value, uncompiled
from torchvi.auto.entropic_qp import solve_entropic_qp
from torchvi.engine.driver import drive
from torchvi.engine.failure import ConvergenceError
from torchvi.engine.initial_state import Start
from torchvi.engine.method import Method
from torchvi.engine.options import Options, ResolvedOptions
from torchvi.engine.solution import Solution
from torchvi.operators.convert import Matrix
from torchvi.operators.sparse import Sparse
from torchvi.problems.qp.entries import Zero, is_diagonal
from torchvi.problems.qp.problem import QP
from torchvi.solvers.primal_dual import PrimalDual
from torchvi.solvers.qp.active_set import DualActiveSet
from torchvi.solvers.qp.interior_point import InteriorPoint
from torchvi.solvers.qp.solution import QPSolution, with_named_multipliers
from torchvi.solvers.qp.sparse import SparseInteriorPoint, is_sparse

# From so many unknowns on, sparse factors beat the active-set method at that fraction of nonzeros.
_UNKNOWNS, _SPARSE = 200, 0.05
# The tensor method makes sparse matrices dense up to so many unknowns and rows in all.
_MADE_DENSE = 2_500
# Beyond so many unknowns, to repeat the sparse method's steps with dense factors takes minutes.
_RETRIED_DENSE = 300
# A method has no state, and to build one is a twentieth of a small solve.
_ACTIVE_SET = DualActiveSet()
_SPARSE_METHODS = SparseInteriorPoint(), SparseInteriorPoint(wide=True)
_DENSE_METHODS = InteriorPoint(), InteriorPoint(wide=True)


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
    cones: Sequence[int] | None = None,
    entropy: Value | None = None,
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
        cones: sizes. The last rows of h − Gx lie in second-order cones of these sizes: in each,
            the first entry is at least the norm of the others.
        entropy: a positive weight, `(*batch,)` or a number. It adds entropy · Σ xᵢ log xᵢ to the
            objective, and so x ≥ 0. A linear program then has a useful gradient in q.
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

        The lowest point of the disc ‖x‖ ≤ 5 in the direction (3, 4):

        >>> qp(None, [3.0, 4.0], G=[[0.0, 0.0], [-1.0, 0.0], [0.0, -1.0]], h=[5, 0, 0], cones=[3]).x
        tensor([-3., -4.])
    """
    problem = QP(P, q, G, h, A, b, lb, ub, soft=soft, cones=cones)
    if entropy is not None:
        return solve_entropic_qp(problem, entropy, init, ResolvedOptions.of(options))
    return solve_qp(problem, init, ResolvedOptions.of(options))


def solve_qp(problem: QP, init: Array | Solution | None, options: ResolvedOptions) -> QPSolution:
    """Run the driver on a program, and name the multipliers of its answer."""
    if options.on_failure != "ignore" and _differentiates_only_a_linear_cost(problem):
        warn(
            "Only q requires a gradient, but a linear program's x is a vertex, whose gradient in q "
            "is zero. To train through it, smooth it with a small P, such as P=0.1, or with "
            "entropy=0.1. If you need only the gradient of the multipliers or of the cost qᵀx, "
            "pass on_failure='ignore' or solve with q.detach().",
            UserWarning,
        )
    try:
        return with_named_multipliers(problem, drive(qp_methods, problem, init, options))
    except ConvergenceError as error:
        error.solution = error.solution and with_named_multipliers(problem, error.solution)
        raise


def _differentiates_only_a_linear_cost(problem: QP) -> bool:
    q, linear = problem.q, isinstance(problem.matrices.P, Zero) and not problem.cones
    if not (linear and torch.is_grad_enabled() and isinstance(q, Tensor) and q.requires_grad):
        return False
    return sum(slot.tensor.requires_grad for slot in slots(problem)) == 1


def qp_methods(problem: QP, start: Start, options: ResolvedOptions) -> Iterator[Method[Any]]:
    """The compiled methods, and then dense factorisations in tensor operations.

    Matrices that cannot be factored, and gradients that are to be unrolled, need first-order steps.
    """
    if problem.cones:
        yield from _SPARSE_METHODS
    elif problem.size >= _UNKNOWNS and is_sparse(problem, _SPARSE):
        yield from (*_SPARSE_METHODS, _ACTIVE_SET)
    else:
        yield from (_ACTIVE_SET, *_SPARSE_METHODS)
    if problem.size > _RETRIED_DENSE and _SPARSE_METHODS[0].has_run(problem, start.like, options):
        return
    if options.backward in (None, "implicit") and _fits_dense_factors(problem):
        yield from _DENSE_METHODS
    else:
        yield PrimalDual()


def _fits_dense_factors(problem: QP) -> bool:
    matrices, n, rows = problem.matrices, problem.size, problem.multipliers
    diagonal = isinstance(matrices.P, Zero) or is_diagonal(matrices.P)
    if not any(isinstance(M, Sparse) for M in matrices.operators) or n + rows <= _MADE_DENSE:
        return matrices.have_entries()
    return matrices.have_entries() and diagonal and n * rows <= _MADE_DENSE**2
