"""Testing x = 0 as a point of its own, which no iteration reaches to a relative tolerance."""

import torch

from torchvi._core.vectors import join
from torchvi.engine.options import Controls
from torchvi.engine.solution import Status
from torchvi.engine.stopping import check_convergence
from torchvi.problems.base import Iterate
from torchvi.problems.qp.problem import QP


def zeroed(problem: QP, point: Iterate, options: Controls) -> Iterate:
    """The point, with x = 0 wherever its multiplier proves that to be a solution."""
    data, zero = problem.vectors(point.x), torch.zeros_like(point.x)
    met = join([data.rhs >= 0, (data.rhs == 0) | ~data.equal, data.lb <= 0, data.ub >= 0])
    if not (feasible := met.all(-1)).any():
        return point
    solved = (
        check_convergence(problem, point._replace(x=zero), zero, options).status == Status.CONVERGED
    )
    return point._replace(x=zero.where((feasible & solved).unsqueeze(-1), point.x))
