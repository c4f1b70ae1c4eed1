"""Convex quadratic and linear programs in one call."""

from typing import Unpack

from torchvi._core.tensors import Array, Value, uncompiled
from torchvi.auto.qp.driver import QPSolution, run
from torchvi.auto.qp.matrices import Matrices
from torchvi.engine.options import Options
from torchvi.engine.solution import Solution
from torchvi.operators.convert import Matrix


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
    init: Array | Solution | None = None,
    **options: Unpack[Options],
) -> QPSolution:
    """Minimise ½xᵀPx + qᵀx subject to Gx ≤ h, Ax = b and lb ≤ x ≤ ub, for each sample.

    Any argument may have batch dimensions, and gradients reach all of them from x and from the
    multipliers. A matrix may be dense, sparse or an operator. A number stands for every entry of
    a vector. An infeasible or unbounded sample gets that status.

    Args:
        P: `(n, n)`, of which the symmetric part must be positive semidefinite. None or 0 makes a
            linear program.
        q: `(*batch, n)`.
        G: `(m, n)`, with `h` of shape `(*batch, m)`, whose entries may be +inf.
        A: `(p, n)`, with `b` of shape `(*batch, p)`. Its rows may be dependent.
        lb: lower bounds, which may be -inf. `ub` holds the upper ones.
        init: a starting point, or an earlier `Solution`.

    >>> import torch
    >>> solution = qp(torch.eye(2), torch.zeros(2), A=torch.ones(1, 2), b=2.0, ub=[0.5, 9])
    >>> solution.x, solution.equality, solution.bound
    (tensor([0.5000, 1.5000]), tensor([1.5000]), tensor([-1., 0.]))
    """
    return run(Matrices(P, G, A, [q, lb, ub]), [q, h, b, lb, ub], init, options)
