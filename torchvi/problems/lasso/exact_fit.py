"""The LASSO at a penalty or noise level of 0, where A has full column rank.

The norm then plays no part, and x = A⁺y. The general optimality condition would square the
condition number, and would hold the zeros of x fixed though they are no kinks.
"""

import torch
from torch import Tensor

from torchvi._core.devices import decompose
from torchvi._core.jacobian import Jacobian
from torchvi._core.linalg.whitening import in_float64
from torchvi._core.vectors import divide, norm, positive_or, times
from torchvi.problems.base import Condition, Iterate
from torchvi.problems.lasso.misfit import Misfit
from torchvi.problems.lasso.regulariser import Regulariser

_ENTRIES = 2**20


def exact_fit_condition(
    data: Misfit, regulariser: Regulariser, level: Tensor, point: Iterate
) -> Condition | None:
    """Newton's step for the normal equations, which is the error in x. None for any other LASSO."""
    x, (m, n) = point.x, data.A.shape
    if m < n or data.l2 is not None or not data.can_write_out(_ENTRIES) or level.any():
        return None
    ones = torch.ones_like(x)
    if (regulariser.restrict(ones) != ones).any() or regulariser.positive:
        return None
    A, y = data.unweighted(x)
    matrix = in_float64(A.to_dense(x).detach())
    # A square system has the same answer in any units of its rows.
    rows = 1 / positive_or(norm(matrix), 1.0) if m == n else torch.ones_like(matrix[..., :1])
    columns = 1 / positive_or(norm((rows * matrix).mT), 1.0)
    U, values, Vh = decompose(torch.linalg.svd, rows * matrix * columns.mT, full_matrices=False)
    if not (values[..., -1] > n * torch.finfo(x.dtype).eps * values[..., 0]).all():
        return None
    inverse = (columns * (Vh.mT / values.unsqueeze(-2)) @ (rows * U).mT).to(x)

    # To first order the level moves x along (AᵀA)⁻¹ times the norm's gradient.
    pull = times(inverse.mT, Jacobian(regulariser.norm, x).transposed(ones[..., :1]))
    pull = divide(pull, norm(pull)) if point.multiplier.shape[-1] else pull

    def function(u: Tensor) -> Tensor:
        residual = A.matvec(u) - y
        if m > n:  # A change of A also turns the part of the residual that no x can fit.
            unfitted = residual - times(matrix.to(x), times(inverse, residual))
            turned = A.rmatvec(unfitted) - times(matrix.mT.to(x), unfitted)
            residual = residual + times(inverse.mT, turned - turned.detach())
        return times(inverse, residual + level * pull)

    return Condition(x, function, lambda u: Iterate(u, point.multiplier))
