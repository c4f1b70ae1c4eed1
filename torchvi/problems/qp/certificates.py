"""Programs that tell why another has no solution. Their norms are in equilibrated units."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchvi.operators.diagonal import Diagonal
from torchvi.problems.qp.elastic import padded
from torchvi.problems.qp.entries import Zero, stacked, symmetrised, written_out
from torchvi.problems.qp.matrices import Matrices
from torchvi.problems.qp.problem import QP


def least_violation(problem: QP, like: Tensor) -> QP:
    """Minimise ½‖t‖² subject to the rows, each relaxed by its entry of t.

    Unless t = 0, the multiplier is a Farkas vector.
    """
    matrices, n, (p, m) = problem.matrices, problem.size, problem.matrices.heights
    (_, c, lb, ub), e = problem.vectors(like), problem.system(like).units(like)[1]
    A = padded(matrices.A, (p, n + p + m), {n: -1.0}, like) if p else None
    G = padded(matrices.G, (m, n + p + m), {n + p: -1.0}, like) if m else None
    relaxed = Matrices(Diagonal(pad(e.square(), (n, 0))), G, A, cones=problem.cones)
    b, h = (t if t.shape[-1] else None for t in c.split([p, m], -1))
    lb, ub = pad(lb, (0, p + m), value=-torch.inf), pad(ub, (0, p + m), value=torch.inf)
    return QP(relaxed, 0.0, h=h, b=b, lb=lb, ub=ub)


def steepest_ray(problem: QP, like: Tensor) -> QP:
    """Minimise ½‖d‖² + qᵀd over the directions d that no constraint or curvature ever stops.

    Unless d = 0, the objective falls for ever along it.
    """
    matrices, (q, c, lb, ub) = problem.matrices, problem.vectors(like)
    flat = [] if isinstance(matrices.P, Zero) else [symmetrised(written_out(matrices.P, like))]
    A = stacked([written_out(matrices.A, like), *flat])
    P = Diagonal(problem.system(like).units(like)[0] ** -2)
    h, lb, ub = (t.where(t.isinf(), 0.0) for t in (c[..., matrices.heights[0] :], lb, ub))
    return QP(Matrices(P, matrices.G, A, cones=problem.cones), q, h=h, b=0.0, lb=lb, ub=ub)
