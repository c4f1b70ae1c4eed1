"""What makes the error estimate of a first-order method's answer cheaper or sharper."""

import torch
from torch import Tensor

from torchvi._core.batching import batch_shape
from torchvi._core.part import shallow_copy
from torchvi._core.products import times
from torchvi._core.vectors import divide, norm
from torchvi.operators.dense import Dense
from torchvi.operators.diagonal import Diagonal
from torchvi.problems.error_bound import is_strongly_monotone
from torchvi.problems.lasso.misfit import Misfit
from torchvi.problems.lasso.regulariser import Regulariser

# The most entries of AᵀA, and of all the Hessians on the supports.
_GRAM_ENTRIES, _SUPPORT_ENTRIES = 2**24, 2**26


def is_well_conditioned(data: Misfit, x: Tensor, support: Tensor, fraction: Tensor) -> Tensor:
    """Whether the Hessian on the `support` has no eigenvalue below a `fraction` of its usual size.

    It is False for all samples unless they share a small dense A and its row weights.
    """
    size = int(support.sum(-1).max())
    weights = x.new_ones(1) if data.row_weights is None else data.read("row_weights", x)
    shared = batch_shape(data.A).numel() == weights.shape[:-1].numel() == 1
    small = data.size**2 <= _GRAM_ENTRIES and fraction.numel() * size**2 <= _SUPPORT_ENTRIES
    if not (isinstance(data.A, Dense) and shared and small and size):
        return torch.zeros_like(fraction, dtype=torch.bool)
    A = data.A.to_dense(x).reshape(data.A.shape)
    gram = times(A.mT * weights.flatten(), A.mT)
    used, index = support.to(x.dtype).topk(size, sorted=False)
    hessian = gram[index.unsqueeze(-1), index.unsqueeze(-2)]
    hessian *= used.unsqueeze(-1) * used.unsqueeze(-2)
    diagonal = hessian.diagonal(dim1=-2, dim2=-1)
    if data.l2 is not None:
        diagonal += data.read("l2", x)
    terms = norm(data.A.rmatvec(data.weighted(data.target(x))) * support)
    slope = divide(terms, norm(x)).maximum(diagonal.amax(-1, keepdim=True))
    diagonal += (1 - used) * slope
    return is_strongly_monotone(hessian, fraction * slope)


def with_unit_columns(
    data: Misfit, regulariser: Regulariser, lengths: Tensor
) -> tuple[Misfit, Regulariser]:
    """The objective in z = lengths · x, where columns have length 1. It has no groups or l2."""
    scaled = shallow_copy(regulariser)
    weights = 1.0 if regulariser.weights is None else regulariser.read("weights", lengths)
    scaled.__dict__["weights"] = weights / lengths
    rows = None if data.row_weights is None else data.read("row_weights", lengths)
    rows = rows if rows is None else rows.expand(*rows.shape[:-1], data.A.shape[0])
    return Misfit(data.A @ Diagonal(1 / lengths), data.read("y", lengths), rows, None), scaled
